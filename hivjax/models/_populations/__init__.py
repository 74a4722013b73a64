"""A country by age, sex and key population, made to be fitted and planned on."""

import functools
from collections.abc import Callable, Iterable
from typing import Any

import jax.numpy as jnp

from hivjax.core.model import Model
from hivjax.core.parts import Named, Total
from hivjax.errors import HivjaxError, suggest
from hivjax.models._national_costs import DISCOUNT, ModelOfDalys
from hivjax.models._populations import values
from hivjax.models._populations.calibration import Calibrator
from hivjax.models._populations.equations import DalysByAge, Dynamics
from hivjax.models._populations.groups import END, KEY_POPULATIONS, START, KeyPopulation, Strata
from hivjax.models._populations.programmes import programmes
from hivjax.models._table import tabulate

NOTES = (
    "It does not replace official estimates: it is fitted to them, and they are themselves model output.",
    "Time Y is the end of year Y. The groups women and men hold those in no key population, children too.",
    "Today's coverage of every programme is assumed, as are most costs and effects, and costs are in the "
    "dollars of their sources' years. Give your own, in the spreadsheet that hivjax programmes writes, "
    "before acting on a plan.",
    "The objective is DALYs, discounted at an assumed 3 % a year, as are the years lost after each death. "
    "The output dalys is not discounted.",
)


def populations_with(*, drop: Iterable[str] | str = (), add: Iterable[KeyPopulation] = ()) -> Model:
    """`populations` with other key populations.

    Each gets its own services, and PrEP if it sells sex or has sex between men. If several match a group in
    the data, as `FSW` and `young_FSW` do, their sum is fitted.

    Args:
        drop: Some of "FSW", "clients", "MSM" and "PWID". To change one, drop it and add your own.
        add: More key populations.
    """
    drop, add = _several(drop), _several(add)
    names = [each.name for each in KEY_POPULATIONS]
    for name in (name for name in drop if name not in names):
        raise HivjaxError(f"populations has no key population {name!r} to drop; {suggest(name, names)}")
    keys = [each for each in KEY_POPULATIONS if each.name not in drop]
    for each in add:
        if not isinstance(each, KeyPopulation):
            raise HivjaxError(f"add holds {each!r:.60}; give each group as hj.models.KeyPopulation(...)")
        if each.name in (other.name for other in keys):
            raise HivjaxError(f"there is a group {each.name!r} already; drop it, or choose another name")
        keys.append(each)
    return _model(tuple(keys))


def _several(given: Any) -> list[Any]:
    return (
        list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given] * bool(given)
    )


@functools.lru_cache(8)
def _model(keys: tuple[KeyPopulation, ...]) -> Model:
    strata = Strata(keys)
    group, age, stage, _ = strata.axes
    dynamics, nobody = Dynamics(strata), group(0) * age(0)
    flows = dynamics.flows
    dalys = DalysByAge(flows, strata=strata)

    def starting(state: str, text: str) -> Any:
        return functools.partial(dynamics.start, state), "people", text, "worked out from the parameters"

    counts: dict[str, tuple[Callable[[Named], Any], str]] = {
        "population": (dynamics.population, "population"),
        "susceptible": (lambda x: x.S + x.C, "without HIV"),
        "plhiv": (dynamics.plhiv, "living with HIV"),
        "diagnosed": (lambda x: stage.sum(x.D) + x.T + x.V, "know their status"),
        "on_art": (lambda x: x.T + x.V, "on ART"),
        "suppressed": (lambda x: x.V, "virally suppressed"),
    }
    shares = {f"{step}_percent": (step, "plhiv") for step in ("diagnosed", "on_art", "suppressed")}
    shares["on_art_percent_of_diagnosed"] = "on_art", "diagnosed"
    shares["suppressed_percent_of_on_art"] = "suppressed", "on_art"

    def level(name: str) -> Any:
        return lambda t, x, u, p: counts[name][0](x)

    def percent(part: str, whole: str) -> Any:
        """Zero while there is nobody to take a share of."""
        return lambda t, x, u, p: (
            100 * counts[part][0](x).sum() / jnp.maximum(counts[whole][0](x).sum(), 1e-9)
        )

    totals = {
        "infections_passed_on": (dynamics.passed_on, "people", "infections passed on"),
        "exposed_births": (dynamics.exposed_births, "people", "births to mothers with HIV"),
        "dalys": (dalys.by_cell, "DALYs", "DALYs"),
        "years_of_life_lost": (dalys.years_of_life_lost, "years", "years of life lost"),
    }
    table = tabulate(
        initial={
            "S": starting("S", "susceptible, not circumcised"),
            "C": starting("C", "susceptible, circumcised"),
            "U": starting("U", "undiagnosed"),
            "D": (nobody * stage(0), "people", "diagnosed and not on ART", "there was no test yet"),
            "T": (nobody, "people", "on ART, not suppressed", "there was no ART yet"),
            "V": (nobody, "people", "on ART, virally suppressed", "there was no ART yet"),
        },
        rates=values.rates(strata),
        weights=values.constants(strata),
        controls={},
    )
    texts = {name: ("people", text) for name, (_, text) in counts.items()}
    wholes = {"plhiv": "people with HIV", "diagnosed": "those diagnosed", "on_art": "those on ART"}
    texts |= {name: (f"% of {wholes[of]}", counts[part][1]) for name, (part, of) in shares.items()}
    texts |= {name: (units, text) for name, (_, units, text) in totals.items()}
    texts |= {"new_infections": ("people", "new infections"), "aids_deaths": ("people", "AIDS deaths")}
    table["units"] |= {name: units for name, (units, _) in texts.items()} | {"objective": "discounted DALYs"}
    table["descriptions"] |= {name: text for name, (_, text) in texts.items()}
    return ModelOfDalys(
        name="populations",
        description="A country's epidemic and care cascade, by age, sex and key population",
        source="hivjax; until it is fitted, its values describe a simulated country",
        notes=NOTES,
        flows=flows,
        axes=strata.axes,
        running_cost=dalys,
        discount=DISCOUNT,
        span=(START, END),
        outputs={name: level(name) for name in counts}
        | {name: percent(*pair) for name, pair in shares.items()}
        | {name: Total(rate) for name, (rate, _, _) in totals.items()},
        calibration=Calibrator(strata),
        programmes=programmes(strata),
        **table,
    )


model = populations_with()
