"""The national model's values and priors, and how it meets a country's data.

The values are those of the simulated country. A fit starts from the priors, which are the same everywhere.
Their shapes are assumed. That of `survival` makes the median survival without ART about 10 years.
"""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from hivjax.core.calibration import LATEST, Calibration, Series
from hivjax.core.model import Model
from hivjax.errors import HivjaxError, warn
from hivjax.models._curves import Curve, projection_priors, projection_rows
from hivjax.models._table import ASSUMED, Row

START = 1989  # published series begin with the year 1990
# Persistence and drift act only with follow_trends. They were chosen by predicting 2013 to 2018.
TRANSMISSION = Curve("transmission", range(1990, 2027, 3), anchor=2005, persistence=0.25, drift_sd=0.07)
DIAGNOSIS = Curve("diagnosis", range(2000, 2026, 5), anchor=2015, persistence=0.5, drift_sd=0.25)
ART_START = Curve("art_start", range(1999, 2027, 3), anchor=2015, persistence=0.5, drift_sd=0.45)
SUPPRESSION = Curve("suppression", range(2015, 2026, 5), anchor=2020, persistence=0.5, drift_sd=0.1)
MORTALITY = Curve("mortality", range(1995, 2026, 5), anchor=2000, persistence=0.0, drift_sd=0.07)
# Where nearly all are on ART, coverage turns on how many stop, so a forecast must be unsure of that too.
DROPOUT = Curve("dropout", range(0), anchor=2020, drift_sd=0.2)
CURVES = (TRANSMISSION, DIAGNOSIS, ART_START, SUPPRESSION, MORTALITY, DROPOUT)

SURVIVAL = "Todd et al. 2007, AIDS 21 Suppl 6:S55: medians of 7.5 to 11.6 years in four groups of cohorts"
HPTN_052 = "Cohen et al. 2011, New England Journal of Medicine (HPTN 052): hazard ratio 0.04 with early ART"
RATES: dict[str, Row] = {
    "survival": (11.5, "years", "mean time from infection to AIDS death without ART", SURVIVAL),
    "early_mortality": (0.01, "1/year", "AIDS death in the early stage, as of infants", ASSUMED),
    "art_mortality": (0.03, "1/year", "AIDS death on ART, not suppressed", ASSUMED),
    "suppressed_mortality": (0.15, "ratio", "AIDS death when suppressed, against unsuppressed ART", ASSUMED),
    "other_mortality": (0.008, "1/year", "other deaths and net emigration of people with HIV", ASSUMED),
    "infectious_on_art": (0.5, "ratio", "infectiousness on ART, not suppressed", ASSUMED),
    "infectious_suppressed": (0.04, "ratio", "infectiousness when suppressed", HPTN_052),
    "transmission": (0.1, "1/year", "infections caused by an untreated person, in 2005", ASSUMED),
    "diagnosis": (0.15, "1/year", "diagnosis before the late stage, in 2015", ASSUMED),
    "late_diagnosis": (3, "ratio", "diagnosis in the late stage, against earlier", ASSUMED),
    "art_start": (0.25, "1/year", "starting ART before the late stage, in 2015", ASSUMED),
    "late_art_start": (3, "ratio", "starting ART in the late stage, against earlier", ASSUMED),
    "suppression": (1.5, "1/year", "becoming suppressed on ART, in 2020", ASSUMED),
    "rebound": (0.05, "1/year", "losing suppression on ART", ASSUMED),
    "dropout": (0.04, "1/year", "stopping ART", ASSUMED),
    "start_odds": (0.005, "ratio", "people with HIV for each person without, at the start", ASSUMED),
    "start_stage_ratio": (
        0.45,
        "ratio",
        "people in each stage against the one before, at the start",
        ASSUMED,
    ),
    "prevention_effect": (0.5, "fraction", "transmission removed by full prevention effort", ASSUMED),
    "testing_effect": (1.0, "1/year", "diagnosis added by full testing effort", ASSUMED),
    "linkage_effect": (2.0, "1/year", "starting ART added by full linkage effort", ASSUMED),
    "adherence_effect": (0.75, "fraction", "rebound and dropout removed by full adherence effort", ASSUMED),
}
NO_POPULATION = 12_345_678  # the simulated country's, and unlike any figure that a user would give
SETTINGS: dict[str, Row] = {
    "population": (NO_POPULATION, "people", "everybody, in population_year", "the data, or the user"),
    "population_year": (2024, "year", "when the population has that size", "the data"),
    "population_growth": (0.01, "1/year", "growth of the population", "the data; without them, assumed"),
    "background_mortality": (0.015, "1/year", "death of people without HIV", ASSUMED),
    "held_from": (2024, "year", "the time after which rates stay as they are", "the data's last year"),
}

# For each curve: the prior mean and standard deviation of a step, and the simulated country's steps.
STEPS: dict[Curve, tuple[float, float, tuple[float, ...]]] = {
    TRANSMISSION: (-0.05, 0.3, (-0.2, -0.3, -0.35, -0.3, -0.2, -0.1, 0, 0.05, 0.05, 0, -0.05, -0.05, 0)),
    DIAGNOSIS: (0.2, 0.5, (0.5, 0.6, 0.5, 0.3, 0.2, 0.1)),
    ART_START: (0.4, 0.8, (0.8, 1.2, 1.2, 0.8, 0.5, 0.4, 0.4, 0.3, 0.1, 0)),
    SUPPRESSION: (0.2, 0.5, (0.4, 0.3, 0.2)),
    MORTALITY: (0.0, 0.15, (0, 0, 0, -0.05, -0.05, 0, 0)),
}
CHANGES: dict[str, Row] = {
    name: (step, "log ratio", f"change in {curve.name.replace('_', ' ')} around {year}", ASSUMED)
    for curve, (_, _, steps) in STEPS.items()
    for name, year, step in zip(curve.changes, curve.years, steps, strict=True)
}
FORECASTS: dict[str, Row] = {
    "follow_trends": (0, "0 or 1", "whether rates go on changing after the data", "the user"),
    **projection_rows(CURVES),
}

# Log-normal priors: the median, and the standard deviation of the logarithm.
LEVELS = {
    "survival": (11.5, 0.15),
    "transmission": (0.12, 0.7),
    "diagnosis": (0.15, 0.8),
    "late_diagnosis": (3, 0.5),
    "art_start": (0.25, 1.0),
    "late_art_start": (3, 0.5),
    "suppression": (1.0, 0.8),
    "start_odds": (3e-4, 3.0),
    "start_stage_ratio": (0.45, 0.4),
}
# Uniform priors. Deaths are linear in these, so a log-normal's long tail would be a funnel for the sampler.
RANGES = {"early_mortality": (0.0, 0.025), "art_mortality": (0.005, 0.07), "other_mortality": (0.0, 0.025)}
# Independent errors would make the posterior far too sure.
CORRELATION = 0.8  # published estimates come from a model, so their errors persist from year to year
# For Spectrum's results, which have no bounds: the sd as a share of each value, and of its series' largest.
ERROR_OF_EVENTS, ERROR_OF_LEVELS, LEAST_ERROR = 0.15, 0.05, 0.02
EVENTS = ("new_infections", "aids_deaths")

# With follow_trends. These are assumed, and were chosen by predicting 2013 to 2018 from fits up to 2012.
WIDER_STEPS = {TRANSMISSION: 0.4, DIAGNOSIS: 0.7, MORTALITY: 0.25}  # so that rates can bend to the last year
LATEST_ERRORS = {"lognormal": 0.02, "normal": 1.0}  # of the logarithm of a count, and in percentage points
HELD_TO_LATEST = (
    "So that forecasts set off from the latest figures, each series' last value is fitted again, as "
    f"latest_plhiv and so on, with an assumed error of {100 * LATEST_ERRORS['lognormal']:g} % for a "
    f"count and {LATEST_ERRORS['normal']:g} point for a percentage. So intervals show where these "
    "estimates are heading, and leave out most of the doubt about today's level that their bounds show."
)


def calibration(model: Model, data: Any) -> Calibration:
    from numpyro.distributions import LogNormal, Normal

    follows = model.parameters["follow_trends"]
    if follows not in (0, 1):
        raise HivjaxError(f"follow_trends is {follows}; give 1 to follow trends after the data, or 0 not to")
    free: dict[str, Any] = {name: LogNormal(math.log(median), sd) for name, (median, sd) in LEVELS.items()}
    free |= RANGES
    for curve, (mean, sd, _) in STEPS.items():
        free |= dict.fromkeys(curve.changes, Normal(mean, WIDER_STEPS.get(curve, sd) if follows else sd))
    population, data = _population(model, data), data[~_is_unusable(model, data)]
    present = set(data["indicator"])
    likelihoods: dict[str, str] = dict.fromkeys(("new_infections", "plhiv", "aids_deaths"), "lognormal")
    for step in ("diagnosed", "on_art", "suppressed"):
        # A count says the same as its percentage, so it stands in only where that is missing.
        if step in present and f"{step}_percent" not in present:
            likelihoods[step] = "lognormal"
        else:
            likelihoods[f"{step}_percent"] = "normal"
    series = {name: Series(name, kind, correlation=CORRELATION) for name, kind in likelihoods.items()}
    years = data["time"][data["indicator"].isin(list(series))]
    held = {"held_from": float(years.max())} if len(years) else {}
    rows, assumptions = _with_assumed_bounds(data, likelihoods)
    plain = Calibration(
        free=free, series=series, parameters=held | population, data=rows, assumptions=assumptions
    )
    return _for_forecasts(plain, data if rows is None else rows) if follows else plain


def _for_forecasts(plain: Calibration, data: Any) -> Calibration:
    """With drifts, and with each series' last value observed a second time, closely.

    Published bounds are wide and their errors persist, so a fit may run beside a series and end points away
    from it. A forecast would carry that gap on. A second series closes it, and leaves the bounds as given.

    In Thailand in 2024, the published shares of people with HIV who know their status, are on ART and are
    suppressed are 96, 88 and 86 %. A default fit by Laplace gives 89.1, 84.9 and 78.6, and this one by NUTS
    95.1, 89.1 and 84.7. Both have their median inside the bounds at all 134 points. This one passes every
    check, with R-hat 1.004, an effective size of 979 and no divergences.
    """
    rows = data[data["indicator"].isin(list(plain.series))].sort_values("time", kind="stable")
    # One row shows no period, so a count of events is repeated only where its series shows that it is annual.
    is_annual = rows.groupby("indicator")["time"].diff().round(6) == 1
    last = rows[~rows["indicator"].duplicated(keep="last") & (is_annual | ~rows["indicator"].isin(EVENTS))]
    names = LATEST + last["indicator"]
    last = last.assign(indicator=names, given=names, lower=np.nan, upper=np.nan)
    latest = {
        LATEST + name: Series(
            name, each.likelihood, sd=LATEST_ERRORS[each.likelihood], period=1 if name in EVENTS else None
        )
        for name, each in plain.series.items()
    }
    return replace(
        plain,
        free={**plain.free, **projection_priors(CURVES)},
        series={**plain.series, **latest},
        parameters={**plain.parameters, "follow_trends": 1.0},
        data=pd.concat([rows, last], ignore_index=True),
        assumptions=(*plain.assumptions, HELD_TO_LATEST),
    )


def _is_from_spectrum(data: Any) -> Any:
    """Only its rows say what time of year they are for. Nor has it any bounds."""
    rows = data.reindex(columns=["timing", "lower", "upper"])
    return (rows["timing"].fillna("") != "") & rows["lower"].isna() & rows["upper"].isna()


def _is_unusable(model: Model, data: Any) -> Any:
    """Spectrum starts in 1970, long before this model, and before there is anybody to count."""
    return _is_from_spectrum(data) & ((data["time"] - 1 < model.span[0]) | (data["value"] <= 0))


def _with_assumed_bounds(data: Any, likelihoods: dict[str, str]) -> tuple[Any, tuple[str, ...]]:
    rows = data[data["indicator"].isin(list(likelihoods))]
    if not (is_bare := _is_from_spectrum(rows)).any():
        return None, ()
    value, are_events = rows["value"], rows["indicator"].isin(EVENTS)
    relative = np.where(are_events, ERROR_OF_EVENTS, ERROR_OF_LEVELS)
    reach = 1.96 * np.hypot(relative * value, LEAST_ERROR * value.groupby(rows["indicator"]).transform("max"))
    is_logged, ratio = rows["indicator"].map(likelihoods) == "lognormal", np.exp(np.minimum(reach / value, 5))
    bounds = {
        "lower": (value / ratio).where(is_logged, value - reach),
        "upper": (value * ratio).where(is_logged, value + reach),
    }
    sentence = (
        "Spectrum gives no bounds, so errors are assumed. Their standard deviation is "
        f"{100 * ERROR_OF_EVENTS:g} % of each value for infections and deaths, and "
        f"{100 * ERROR_OF_LEVELS:g} % for people with HIV and the cascade, combined with "
        f"{100 * LEAST_ERROR:g} % of the series' largest value. "
        "The bounds that are shown, and the width of every interval, rest on that. "
        f"Projected years, zeros and years before {rows['year'][is_bare].min():g} are not fitted."
    )
    return rows.assign(**{end: rows[end].mask(is_bare, each) for end, each in bounds.items()}), (sentence,)


def _population(model: Model, data: Any) -> dict[str, float]:
    """The latest size, and the steady growth that leads to it from the model's start."""
    rows = data[(data["indicator"] == "population") & (data["value"] > 0)].sort_values("time")
    own = model.parameters["population"]
    if rows.empty:
        if own == NO_POPULATION:
            raise HivjaxError(
                "the national model needs the population: add a population file to the data, or give one "
                "figure, as --set population=21e6 or model.replace(parameters={'population': 21e6})"
            )
        found = {"population": own}
    else:
        years, sizes = rows["time"].to_numpy(), rows["value"].to_numpy()
        found = {"population": float(sizes[-1]), "population_year": float(years[-1])}
        if own not in (NO_POPULATION, sizes[-1]):
            warn(f"the data's population of {sizes[-1]:,.0f} is used, and not the model's {own:,.0f}")
        if years[first := np.argmin(np.abs(years - START))] < years[-1]:
            found["population_growth"] = float(np.log(sizes[-1] / sizes[first]) / (years[-1] - years[first]))
    most = data["value"][data["indicator"] == "plhiv"].max()
    if found["population"] <= 0 or found["population"] < 2 * most:
        raise HivjaxError(
            f"a population of {found['population']:,.0f} is too small for this epidemic; "
            "give it in people, not in thousands or millions"
        )
    return found
