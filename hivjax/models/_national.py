"""A whole country's epidemic and care cascade, made to be fitted. Time Y is the end of the year Y.

Each untreated stage lasts a third of `survival` on average, and diagnosis and starting ART are faster in the
last. `_national_values` has the priors, and `_national_costs` the costs and DALYs.
"""

from typing import Any

import jax.numpy as jnp

from hivjax.core.parts import Control, Flow, Named, Total
from hivjax.models import _national_costs as costs
from hivjax.models import _national_values as values
from hivjax.models._curves import Curve, capped
from hivjax.models._national_values import ART_START, DIAGNOSIS, MORTALITY, START, SUPPRESSION, TRANSMISSION
from hivjax.models._table import ASSUMED, tabulate

STAGES = (1, 2, 3)
UNDIAGNOSED, UNTREATED, ON_ART = ("U1", "U2", "U3"), ("D1", "D2", "D3"), ("T", "V")
INFECTED = (*UNDIAGNOSED, *UNTREATED, *ON_ART)
FIRST_ART = 1995  # ART spreads over the two years after this time


def count(x: Named, states: tuple[str, ...]) -> Any:
    return sum((x[state] for state in states[1:]), x[states[0]])


def flows(t: Any, x: Named, u: Named, p: Named) -> dict[str, Flow]:
    def factor(curve: Curve) -> Any:
        return curve.projected(t, p, on=p.follow_trends)

    people = x.S + count(x, INFECTED)
    infectious = count(x, UNDIAGNOSED + UNTREATED) + p.infectious_on_art * x.T + p.infectious_suppressed * x.V
    transmission = p.transmission * factor(TRANSMISSION) * (1 - p.prevention_effect * u.prevention)
    diagnosis = p.diagnosis * factor(DIAGNOSIS)
    available = jnp.clip((t - FIRST_ART) / 2, 0, 1)
    art_start = p.art_start * factor(ART_START)
    suppression = capped(p.suppression * factor(SUPPRESSION))
    lapsing = 1 - p.adherence_effect * u.adherence
    dropout = p.dropout * factor(values.DROPOUT)
    progression, mortality = len(STAGES) / p.survival, factor(MORTALITY)

    moves = {"infection": Flow("S", "U1", transmission * infectious * x.S / people, infection=True)}
    for stage in STAGES:
        late = stage == STAGES[-1]
        tested = capped(diagnosis * (p.late_diagnosis if late else 1)) + p.testing_effect * u.testing
        started = capped(art_start * (p.late_art_start if late else 1)) + p.linkage_effect * u.linkage
        moves[f"diagnosis_{stage}"] = Flow(f"U{stage}", f"D{stage}", tested * x[f"U{stage}"])
        moves[f"art_start_{stage}"] = Flow(f"D{stage}", "T", available * started * x[f"D{stage}"])
        for kind in "" if late else "UD":
            state = f"{kind}{stage}"
            moves[f"progression_{state}"] = Flow(state, f"{kind}{stage + 1}", progression * x[state])
    moves["suppressing"] = Flow("T", "V", suppression * x.T)
    moves["rebounding"] = Flow("V", "T", lapsing * p.rebound * x.V)
    moves["stopping_T"] = Flow("T", "D2", lapsing * dropout * x.T)
    moves["stopping_V"] = Flow("V", "D1", lapsing * dropout * x.V)

    fatal = {"U1": p.early_mortality, "D1": p.early_mortality, "U3": progression, "D3": progression}
    fatal |= {"T": p.art_mortality, "V": p.art_mortality * p.suppressed_mortality}
    exits = {
        f"aids_death_{s}": Flow(s, None, mortality * rate * x[s], death=True) for s, rate in fatal.items()
    }
    exits |= {f"death_{s}": Flow(s, None, p.other_mortality * x[s]) for s in INFECTED}
    exits["death_S"] = Flow("S", None, p.background_mortality * x.S)
    # Entries make up for every death, so that the population follows its known size.
    entry = p.population_growth * people + sum(flow.rate for flow in exits.values())
    return {"entry": Flow(None, "S", entry), **moves, **exits}


def starting(state: str) -> Any:
    """The number in a state at the start, when nobody is on ART."""

    def number(p: Named) -> Any:
        susceptible = p.population * jnp.exp(p.population_growth * (START - p.population_year))
        susceptible /= 1 + p.start_odds
        if state == "S":
            return susceptible
        share = p.start_stage_ratio ** (int(state[1]) - 1) / (
            1 + p.start_stage_ratio + p.start_stage_ratio**2
        )
        return susceptible * p.start_odds * share

    return number


def level(states: tuple[str, ...]) -> Any:
    return lambda t, x, u, p: count(x, states)


def percent(states: tuple[str, ...], of: tuple[str, ...] = INFECTED) -> Any:
    """Zero while there is nobody to take a share of."""
    return lambda t, x, u, p: 100 * count(x, states) / jnp.maximum(count(x, of), 1e-9)


CASCADE = {
    "diagnosed": (UNTREATED + ON_ART, "know their status"),
    "on_art": (ON_ART, "on ART"),
    "suppressed": (("V",), "virally suppressed"),
}
STAGE_NAMES = {1: "early", 2: "middle", 3: "late"}
FROM_PARAMETERS = "worked out from the parameters"

table = tabulate(
    initial={
        "S": (starting("S"), "people", "susceptible", FROM_PARAMETERS),
        **{
            f"U{stage}": (starting(f"U{stage}"), "people", f"undiagnosed, {name} stage", FROM_PARAMETERS)
            for stage, name in STAGE_NAMES.items()
        },
        **{
            f"D{stage}": (0, "people", f"diagnosed and not on ART, {name} stage", ASSUMED)
            for stage, name in STAGE_NAMES.items()
        },
        "T": (0, "people", "on ART, not suppressed", "there was no ART yet"),
        "V": (0, "people", "on ART, virally suppressed", "there was no ART yet"),
    },
    rates=values.RATES | costs.COSTS,
    weights=values.CHANGES | values.SETTINGS | costs.WEIGHTS | values.FORECASTS,
    controls={
        "prevention": (Control(0, 1), "effort", "prevention beyond today's", ASSUMED),
        "testing": (Control(0, 1), "effort", "testing beyond today's", ASSUMED),
        "linkage": (Control(0, 1), "effort", "help to start ART, beyond today's", ASSUMED),
        "adherence": (Control(0, 1), "effort", "help to stay on ART and suppressed, beyond today's", ASSUMED),
    },
)
table["units"] |= dict.fromkeys(("plhiv", "new_infections", "aids_deaths", *CASCADE), "people")
table["units"] |= {f"{name}_percent": "% of people with HIV" for name in CASCADE}
table["units"] |= {
    "on_art_percent_of_diagnosed": "% of diagnosed",
    "suppressed_percent_of_on_art": "% of on ART",
}
table["units"] |= costs.UNITS
table["descriptions"] |= costs.DESCRIPTIONS
table["descriptions"] |= {
    "plhiv": "living with HIV",
    "new_infections": "new infections",
    "aids_deaths": "AIDS deaths",
    "on_art_percent_of_diagnosed": "on ART",
    "suppressed_percent_of_on_art": "virally suppressed",
    **{name + suffix: text for name, (_, text) in CASCADE.items() for suffix in ("", "_percent")},
}

model = costs.ModelOfDalys(
    name="national",
    description="A country's epidemic and care cascade, with rates that change smoothly over the years",
    source="hivjax; until it is fitted, its values describe a simulated country",
    notes=(
        "It has no age, sex or key populations, and does not replace official estimates.",
        "Time Y is the end of the year Y. After held_from, every rate keeps the level that it had then. To "
        "forecast, fit with follow_trends set to 1: rates then follow recent trends, and are uncertain.",
        *costs.NOTES,
    ),
    flows=flows,
    running_cost=costs.Dalys(flows),
    discount=costs.DISCOUNT,
    spending=costs.spending(flows),
    span=(START, 2050),
    outputs={
        "plhiv": level(INFECTED),
        **{name: level(states) for name, (states, _) in CASCADE.items()},
        **{f"{name}_percent": percent(states) for name, (states, _) in CASCADE.items()},
        "on_art_percent_of_diagnosed": percent(ON_ART, UNTREATED + ON_ART),
        "suppressed_percent_of_on_art": percent(("V",), ON_ART),
        "dalys": Total(costs.Dalys(flows)),
        "years_of_life_lost": Total(costs.Dalys(flows).years_of_life_lost),
    },
    calibration=values.calibration,
    **table,
)
