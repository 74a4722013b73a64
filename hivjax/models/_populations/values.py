"""The values of `populations`, with their sources and priors.

Those that a fit estimates describe a simulated country. The priors are assumed, and the same everywhere.
"""

import math
from typing import Any

import pandas as pd

from hivjax.models._curves import Curve, projection_priors, projection_rows
from hivjax.models._national_costs import GBD
from hivjax.models._national_values import NO_POPULATION
from hivjax.models._populations import equations
from hivjax.models._populations.demography import stable
from hivjax.models._populations.groups import ADULTS, GOALS, PATEL, Strata
from hivjax.models._table import ASSUMED, Row

BELLAN = "Bellan et al. 2015, doi:10.1371/journal.pmed.1001801, for the acute stage; the others assumed"
NDUATI = "Nduati et al. 2000, doi:10.1001/jama.283.9.1167: 0.367 if breastfed, and 0.205 if not"
GLAUBIUS = "Glaubius et al. 2021, doi:10.1002/jia2.25784: median survival 12.5 years at 15-24, down to 7.2"
SURVIVAL = f"{GLAUBIUS}. Three equal stages with that median have a mean of 14"
DATA = "the data; in the simulated country, assumed"

# For each curve: the prior mean and standard deviation of each step, and the simulated country's steps.
STEPS: dict[Curve, list[tuple[float, float, float]]] = {
    equations.TRANSMISSION: [
        *((-0.25, 0.4, step) for step in (-0.3, -0.4, -0.35, -0.25)),
        *((-0.05, 0.25, step) for step in (-0.15, -0.1, -0.05, 0, 0, 0, -0.05, -0.05, 0)),
    ],
    equations.DIAGNOSIS: [(0.2, 0.5, step) for step in (0.5, 0.6, 0.5, 0.3, 0.2, 0.1)],
    equations.ART_START: [(0.4, 1.0, step) for step in (1.2, 1.2, 0.8, 0.5, 0.4, 0.4, 0.3, 0.1, 0)],
    equations.SUPPRESSION: [(0.2, 0.5, step) for step in (0.4, 0.3, 0.2)],
    equations.MORTALITY: [(0.0, 0.3, step) for step in (0, 0, -0.05, 0)],
    equations.INFANT_RISK: [(-0.15, 0.6, step) for step in (-0.1, -0.3, -0.2, -0.1, 0)],
}
# Log-normal priors: the median, and the standard deviation of the logarithm.
LEVELS = {
    "transmission": (2.0, 0.7),
    "risk_to_women": (0.0008, 0.4),
    "start_odds": (1e-3, 2.5),
    "survival": (14.0, 0.12),
    "art_mortality": (0.04, 0.6),
    "progression_by_age[0-14]": (1.5, 0.4),
    "fast_infants": (0.4, 0.2),
    "infant_risk": (0.367, 0.25),
    "infant_risk_suppressed": (0.1, 0.5),
    "ageing_with_hiv[0-14]": (1.5, 0.3),
    "ageing_with_hiv[15-24]": (1.8, 0.2),
    "ageing_with_hiv[25-34]": (1.1, 0.2),
    "ageing_with_hiv[35-49]": (0.9, 0.3),
    "diagnosis": (0.15, 0.8),
    "late_diagnosis": (3, 0.4),
    "art_start": (0.25, 1.0),
    "late_art_start": (3, 0.4),
    "suppression": (1.0, 0.8),
    "child_art_mortality": (1.0, 0.5),
    **{f"{who}_{step}": (0.7, 0.7) for who in ("men", "child") for step in ("diagnosis", "art_start")},
    **{f"{who}_suppression": (0.7, 0.5) for who in ("men", "child")},
}
RANGES = {"early_mortality": (0.0, 0.025), "other_mortality": (0.0, 0.02)}
ACTS = {"women": (0, 80, 70, 45, 12), "men": (0, 35, 70, 60, 22)}
SHARE_SD, RISK_SD, TREND_SD, REACH_SD, ACTS_SD = 0.5, 0.8, 0.2, 0.5, 0.4


def rates(strata: Strata) -> dict[str, Row]:
    """What is uncertain before any fit."""
    group, age, _, _ = strata.axes
    sources = "; ".join(f"{each.name}: {each.source}" for each in strata.keys) or ASSUMED
    acts = f"{ASSUMED}, about the 70 a year of main partnerships in {GOALS}"
    by_step = {"diagnosis": (0.6, 0.7), "art_start": (0.8, 0.8), "suppression": (0.8, 0.4)}
    return {
        "transmission": (2.0, "ratio", "risk of an act in 2005, against the published risk", ASSUMED),
        "risk_to_women": (0.0008, "1/act", "risk to a woman of one act with a man", PATEL),
        "acts_of_women": (age(ACTS["women"]), "1/year", "acts with men that a woman seeks", acts),
        "acts_of_men": (age(ACTS["men"]), "1/year", "acts with women that a man seeks", acts),
        "share": (strata.by_key("share"), "fraction", "of the women or men aged 15 to 49", sources),
        "risk_ratio": (group(1), "ratio", "risk of a key population's own contacts, in 2005", ASSUMED),
        "start_odds": (0.004, "ratio", "odds of HIV at ages 25 to 34, at the start", ASSUMED),
        "survival": (14.0, "years", "mean time from infection at 15-24 to AIDS death, untreated", SURVIVAL),
        "early_mortality": (0.005, "1/year", "AIDS death before the late stage", ASSUMED),
        "art_mortality": (0.03, "1/year", "AIDS death on ART, not suppressed", ASSUMED),
        "child_art_mortality": (1.0, "ratio", "AIDS death on ART in children, against adults", ASSUMED),
        "other_mortality": (0.003, "1/year", "extra deaths and net emigration of people with HIV", ASSUMED),
        "infant_risk": (0.367, "fraction", "infants infected by an untreated mother, before 2000", NDUATI),
        "infant_risk_suppressed": (0.1, "ratio", "the same if she is suppressed, against that", ASSUMED),
        "fast_infants": (0.4, "fraction", "infected infants who begin in the late stage", ASSUMED),
        "diagnosis": (0.2, "1/year", "diagnosis of women before the late stage, in 2015", ASSUMED),
        "late_diagnosis": (3, "ratio", "diagnosis in the late stage, against earlier", ASSUMED),
        "reach": (group(1), "ratio", "diagnosis in a group, against others of its sex", ASSUMED),
        "art_start": (0.3, "1/year", "women starting ART before the late stage, in 2015", ASSUMED),
        "late_art_start": (3, "ratio", "starting ART in the late stage, against earlier", ASSUMED),
        "suppression": (1.5, "1/year", "women becoming suppressed on ART, in 2020", ASSUMED),
        **{
            f"{who}_{step}": (value, "ratio", f"{step} in {whom}, against women", ASSUMED)
            for step, values in by_step.items()
            for who, whom, value in zip(("men", "child"), ("men", "children"), values, strict=True)
        },
        "rebound": (0.05, "1/year", "losing suppression on ART", ASSUMED),
        "dropout": (0.04, "1/year", "stopping ART", ASSUMED),
    }  # fmt: skip


def constants(strata: Strata) -> dict[str, Row]:
    group, age, stage, _ = strata.axes
    # Over (her age, his age). Men are about five years the older, as in the Goals inputs.
    affinity = [[0, 0, 0, 0, 0], [0, 1.9, 1.3, 0.4, 0.1], [0, 0.3, 1.3, 1.4, 0.6], [0, 0.1, 0.3, 1.7, 2.2]]
    affinity += [[0, 0, 0.1, 0.5, 5]]
    sizes = pd.DataFrame({"time": [1984.0, 2024.0], "value": [NO_POPULATION / 2.4, NO_POPULATION]})
    people = stable(sizes).parameters(strata)
    years = "; ".join(f"{each.name}: {each.source}" for each in strata.keys) or ASSUMED
    return {
        "risk_to_men": (0.0004, "1/act", "risk to a man of one act with a woman", PATEL),
        "age_affinity": (age.pairs(affinity), "ratio", "pairs by her age and his, against chance", ASSUMED),
        "key_acts": (strata.by_key("acts"), "1/year", "unprotected acts of a group's own contact", ASSUMED),
        "key_risk": (strata.by_contact("risk"), "1/act", "risk of one such act", PATEL),
        "risk_trend": (group(0), "log ratio", "change in a group's own risk in ten years", ASSUMED),
        "years_in_group": (strata.by_key("years", 1), "years", "mean time in a key population", years),
        "general_risk": (1, "ratio", "factor on the risk of unpaid heterosexual sex", "1 by definition"),
        "susceptibility": (group(1) * age(1), "ratio", "factor on the risk of infection", "1 by definition"),
        "infectiousness": (group(1), "ratio", "factor on the risk of passing HIV on", "1 by definition"),
        "infectious_by_stage": (stage([5.3, 1, 1, 1]), "ratio", "infectiousness by stage", BELLAN),
        "infectious_on_art": (0.5, "ratio", "infectiousness on ART, not suppressed", ASSUMED),
        "infectious_suppressed": (0.0, "ratio", "infectiousness when suppressed", f"as quoted in {GOALS}"),
        "circumcision_effect": (0.6, "fraction", "risk removed by circumcision", f"as quoted in {GOALS}"),
        "circumcised_at_birth": (0.2, "fraction", "boys circumcised by custom", ASSUMED),
        "circumcision_rate": (0.01, "1/year", "medical circumcision at 15 to 34, from 2013", ASSUMED),
        "acute_years": (0.25, "years", "length of the acute stage", ASSUMED),
        "progression_by_age": (
            age([1.5, 1, 1.1, 1.35, 1.74]), "ratio", "speed of progression", f"{GLAUBIUS}; the rest assumed"
        ),
        "suppressed_mortality": (0.15, "ratio", "AIDS death on ART, suppressed against not", ASSUMED),
        "start_by_age": (age([0.02, 0.6, 1, 0.6, 0.15]), "ratio", "starting odds of HIV, by age", ASSUMED),
        "start_by_group": (group(5, women=1, men=1), "ratio", "starting odds of HIV, by group", ASSUMED),
        "fertility_by_age": (age([0, 0.85, 1, 0.35, 0]), "ratio", "fertility, against ages 25-34", ASSUMED),
        "fertility_with_hiv": (0.85, "ratio", "fertility with HIV, against without", ASSUMED),
        "ageing_with_hiv": (age([1.5, 1.8, 1.1, 0.9, 1]), "ratio", "leaving an age band with HIV", ASSUMED),
        "ageing_trend": (age(0), "log ratio", "change in that in ten years", ASSUMED),
        "background_mortality": (age([0.004, 0.002, 0.003, 0.006, 0.03]), "1/year", "other deaths", ASSUMED),
        "population_women": (people["population_women"], "people", "women and girls", DATA),
        "population_men": (people["population_men"], "people", "men and boys", DATA),
        "ageing": (people["ageing"], "1/year", "leaving an age band", DATA),
        "births": (people["births"], "1/year", "births", DATA),
        "disability": (
            stage([0.012, 0.012, 0.274, 0.582]), "weight", "disability without ART",
            f"{GBD}: early HIV, symptomatic, and AIDS without ART",
        ),
        "disability_on_art": (0.078, "weight", "disability on ART", f"{GBD}: on ART"),
        "years_lost": (age([62, 48, 40, 30, 17]), "years", "life lost with an AIDS death", ASSUMED),
        "held_from": (2024, "year", "the time after which rates are forecast", "the data's last year"),
        **{
            name: (step, "log ratio", f"change in {curve.name.replace('_', ' ')} around {year}", ASSUMED)
            for curve, steps in STEPS.items()
            for name, year, (_, _, step) in zip(curve.changes, curve.years, steps, strict=True)
        },
        **projection_rows(equations.CURVES),
    }  # fmt: skip


def priors(strata: Strata) -> dict[str, Any]:
    from numpyro.distributions import LogNormal, Normal

    levels = dict(LEVELS)
    for sex, acts in ACTS.items():
        by_age = dict(zip(ADULTS, acts[1:], strict=True))
        levels |= {f"acts_of_{sex}[{band}]": (n, ACTS_SD) for band, n in by_age.items() if band != "25-34"}
    for each in strata.keys:
        levels[f"share[{each.name}]"] = each.share, SHARE_SD
        levels[f"risk_ratio[{each.name}]"] = 1, RISK_SD
        levels[f"reach[{each.name}]"] = 1, REACH_SD
    free: dict[str, Any] = {name: LogNormal(math.log(median), sd) for name, (median, sd) in levels.items()}
    free |= RANGES | {f"risk_trend[{name}]": Normal(0.0, TREND_SD) for name in strata.names}
    free |= {f"ageing_trend[{band}]": Normal(0.0, TREND_SD) for band in ADULTS[:-1]}
    for curve, steps in STEPS.items():
        free |= {name: Normal(mean, sd) for name, (mean, sd, _) in zip(curve.changes, steps, strict=True)}
    return free | projection_priors(equations.CURVES)
