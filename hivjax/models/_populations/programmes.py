"""The programmes that `populations` comes with. They show the method: a real plan needs a country's own."""

import statistics
from typing import Any

from hivjax.core.programmes import Programme, Programmes
from hivjax.models._national_costs import KARONGA
from hivjax.models._populations.groups import GOALS, KeyPopulation, Strata

_FOUR = "the median and range of Spectrum Goals files for South Africa, Zimbabwe, Ethiopia and Botswana, 2024"
_GUYANA = "Optima HIV study of Guyana, 2016; the range is assumed"
_PREP = "effect times adherence in South Africa's Spectrum file, which cites nothing; the range is assumed"
_MACARTHUR = "MacArthur et al. 2012, doi:10.1136/bmj.e5945, for opioid substitution"


def _of_four(*costs: float) -> tuple[Any, ...]:
    return statistics.median(costs), min(costs), max(costs), _FOUR


def _about(value: float, *source: str) -> tuple[Any, ...]:
    return value, 0.7 * value, 1.4 * value, *source


TEST = _of_four(4.54, 15.18, 2.96, 13.79)
CIRCUMCISION = _of_four(138.40, 61.68, 46.65, 228.61)
# Condoms remove 80 % of an act's risk. Those whom a programme covers are assumed to use them more.
CONDOMS, OUTREACH = (0.8, 0.7, 0.9), (0.5, 0.35, 0.7)
PREP = {
    "oral": (_about(70), (0.55, 0.35, 0.75, _PREP)),
    "long_acting": (_about(150), (0.03, 0.01, 0.2, _PREP)),
}
# By contact: the cost of reaching a person for a year, and the effect on the risk of that contact.
SERVICES = {
    "sells sex": (_of_four(63.02, 98.46, 69.20, 205.63), OUTREACH),
    "buys sex": (_about(10), CONDOMS),
    "sex between men": (_about(80.64, _GUYANA), OUTREACH),
    "injects": (_about(150), (0.46, 0.32, 0.67, _MACARTHUR)),
}


def programmes(strata: Strata) -> Programmes:
    """Today's coverage, saturation and all else that names no source are assumed.

    Circumcision's coverage is the share of the men targeted who are circumcised in one year.
    """
    everyone, men = ("+".join(labels) for labels in (strata.group.labels, strata.of_sex["men"]))
    adults = "15-24+25-34+35-49"
    found = {
        "art": Programme(
            description="ART",
            group="people with HIV",
            places=["T", "V"],
            unit_cost=_about(100, f"{KARONGA}; the range is assumed"),
        ),
        "testing": Programme(
            description="HIV testing",
            group="all adults",
            targets=[f"susceptible[{adults}]", "U"],
            unit_cost=TEST,
            coverage=_about(0.25),
            saturation=0.7,
            effects={f"reach[{everyone}]": {"ratio": (10, 5, 20)}},
        ),
        "adherence": Programme(
            description="support to stay suppressed",
            group="people with HIV",
            targets="on_art",
            unit_cost=_about(20),
            coverage=_about(0.3),
            saturation=0.8,
            effects={"dropout+rebound": {"ratio": (0.5, 0.3, 0.8)}},
        ),
        "pmtct": Programme(
            description="preventing transmission to infants",
            group="mothers with HIV",
            targets="exposed_births",
            unit_cost=_about(100),
            coverage=(0.75, 0.6, 0.85),
            saturation=0.95,
            effects={"infant_risk": {"ratio": (0.3, 0.15, 0.5)}},
        ),
        "condoms": Programme(
            description="condoms",
            group="all adults",
            targets=f"population[{adults}]",
            unit_cost=_about(3.87, f"general prevention in the {_GUYANA}"),
            coverage=_about(0.25),
            saturation=0.7,
            effects={"general_risk": {"ratio": CONDOMS}},
        ),
        "circumcision": Programme(
            description="medical circumcision",
            group="men 15-34",
            targets=f"S[{men},15-24+25-34]",
            unit_cost=CIRCUMCISION,
            coverage=0.01,
            saturation=0.15,
            effects={
                "circumcision_rate": {"adds": (1.0, f"by definition; its effect is as quoted in {GOALS}")}
            },
        ),
    }
    found |= _prep("young_women", "women 15-24", "women,15-24", saturation=0.3)
    for key in strata.keys:
        found[f"services_{key.name}"] = _services(key, strata)
        if key.contact in ("sells sex", "sex between men"):
            found |= _prep(key.name, key.name, key.name, saturation=0.5)
    return Programmes(found, overlaps={"susceptibility": "additive"})


def _services(key: KeyPopulation, strata: Strata) -> Programme:
    """A safer act is safer for both, so partners gain too, in the share of their acts that are with it."""
    cost, effect = SERVICES[key.contact]
    meets = strata.meets[strata.group.index(key.name)]
    partners = [label for label, met in zip(strata.group.labels, meets, strict=True) if met]
    others = [each for each in partners if each != key.name]
    acts = {each: each.share * each.acts for each in strata.keys if each.contact == key.contact}
    if len(acts) == 1 or not others:
        risks = {"+".join([key.name, *others]): effect}
    else:
        share = acts[key] / (sum(acts.values()) or 1)
        risks = {key.name: effect, "+".join(others): tuple(1 - share * (1 - ratio) for ratio in effect[:3])}
    return Programme(
        description=f"services for {key.name}",
        group=key.name,
        targets=f"population[{key.name}]",
        unit_cost=cost,
        coverage=_about(0.4 if key.contact == "sells sex" else 0.15),
        saturation=0.8,
        effects={
            **{f"risk_ratio[{cells}]": {"ratio": ratio} for cells, ratio in risks.items()},
            f"reach[{key.name}]": {"ratio": (2, 1.2, 3)},
        },
    )


def _prep(word: str, group: str, cells: str, *, saturation: float) -> dict[str, Programme]:
    return {
        f"{kind}_prep_{word}": Programme(
            description=f"{kind.replace('_', '-')} PrEP for {group}",
            group=group,
            targets=f"susceptible[{cells}]",
            unit_cost=cost,
            saturation=saturation,
            effects={f"susceptibility[{cells}]": {"ratio": effect}},
        )
        for kind, (cost, effect) in PREP.items()
    }
