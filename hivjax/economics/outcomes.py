"""Health and money for each strategy and draw."""

import numpy as np
import pandas as pd

from hivjax.economics.runs import Array, Runs
from hivjax.economics.settings import EFFECTS, Settings
from hivjax.economics.uncertainty import interval
from hivjax.errors import HivjaxError, warn
from hivjax.units import discounted_years

_SOLVER_TOLERANCE = 1e-6
_TOTALS = {"infections": "new_infections", "deaths": "aids_deaths"}
_YEARS_LOST = "years_of_life_lost"
_NEEDS = {
    "dalys": "disability_weights or years_lost_per_death, or a total `dalys` in the result",
    "infections": "`new_infections` in the result; mark the model's flows with infection=True",
    "deaths": "`aids_deaths` in the result; mark the model's flows with death=True",
    "person_years": "the infected states in the result, at three or more times from the start",
}


def available(runs: Runs, settings: Settings) -> list[str]:
    """The measures of health that this result and these settings allow."""
    states = bool(runs.infected) and all(map(runs.has, runs.infected)) and runs.can_integrate
    found = {name: runs.kind(total) == "total" for name, total in _TOTALS.items()}
    exact = runs.kind("infected_time") == "total" and runs.in_years
    found["person_years"] = states or exact or settings.person_years_in is not None
    found["dalys"] = _weighted(settings) or (settings.effect == "dalys" and runs.kind("dalys") == "total")
    return [name for name in EFFECTS if found[name]]


def _weighted(settings: Settings) -> bool:
    return bool(settings.disability_weights) or settings.years_lost_per_death is not None


def health(runs: Runs, settings: Settings, measure: str, discount: float) -> Array:
    """One measure of harm, over (strategy, draw)."""
    if measure not in available(runs, settings):
        raise HivjaxError(f"counting {measure} needs {_NEEDS[measure]}")
    if measure in _TOTALS:
        return runs.weighted_sum({_TOTALS[measure]: 1}, measure, discount)
    if measure == "person_years":
        if settings.person_years_in is None and runs.kind("infected_time") == "total":
            return runs.weighted_sum({"infected_time": runs.years_in_unit}, measure, discount)
        states = settings.person_years_in or runs.infected
        for name in states:
            runs.require(name, "person_years_in", ("level",))
        return runs.weighted_sum(dict.fromkeys(states, 1), measure, discount)
    if not _weighted(settings):
        return _own_dalys(runs, discount)
    for name in settings.disability_weights:
        runs.require(name, "disability_weights", ("level",))
    dalys = runs.weighted_sum(settings.disability_weights, "time with disability", discount)
    if years := settings.years_lost_per_death:
        dalys += discounted_years(years, discount) * health(runs, settings, "deaths", discount)
    return dalys


def _own_dalys(runs: Runs, discount: float) -> Array:
    """The model's total, which is undiscounted, with the years after each death discounted as ours are."""
    dalys = runs.weighted_sum({"dalys": 1}, "dalys", discount)
    if not discount:
        return dalys
    has_deaths = runs.kind(_TOTALS["deaths"]) == "total"
    if runs.kind(_YEARS_LOST) != "total":
        if has_deaths or not all(map(runs.has, runs.infected)):  # or `keep` may have left the deaths out
            warn(
                f"the result has no total `{_YEARS_LOST}`, so any years that `dalys` counts for a death are "
                "not discounted after it, which overstates them; give the model that output (0 if there are "
                "none) and keep it with `aids_deaths`, or set disability_weights and years_lost_per_death"
            )
        return dalys
    if not has_deaths:
        raise HivjaxError(f"discounting `{_YEARS_LOST}` needs {_NEEDS['deaths']}, and keep that total")
    # For each draw, period and stratum, since the years that a death cuts off may differ with any of them.
    for lost, deaths in runs.strata(_YEARS_LOST, _TOTALS["deaths"]):
        each = np.divide(lost, deaths, out=np.zeros_like(lost), where=deaths > 0).clip(min=0)
        dalys -= runs.add_periods(deaths * (each - discounted_years(each, discount)), "dalys", discount)
    return dalys


def money(runs: Runs, settings: Settings) -> dict[str, Array]:
    """The discounted `programme_cost` and `care_cost`, where there are prices for them."""
    own = {"programme_cost": 1.0} if runs.kind("programme_cost") else {}
    amounts = {}
    for measure, setting, prices in (
        ("programme_cost", "costs", own if settings.costs is None else settings.costs),
        ("care_cost", "care_costs", settings.care_costs),
    ):
        for name in prices:
            runs.require(name, setting)
        if prices:
            amounts[measure] = runs.weighted_sum(prices, measure, settings.discount)
    return amounts


def averted(harm: Array, comparator: int) -> Array:
    """Differences are taken within a draw, so shared uncertainty cancels. Solver noise is no effect."""
    difference = harm[comparator] - harm
    return np.where(np.abs(difference) > _SOLVER_TOLERANCE * np.abs(harm[comparator]), difference, 0.0)


def with_averted(measures: dict[str, Array], comparator: int) -> dict[str, Array]:
    """Add what each strategy averts."""
    extended = dict(measures)
    for name in EFFECTS:
        if name in measures:
            extended[f"{name}_averted"] = averted(measures[name], comparator)
    years = measures.get("person_years")
    if years is not None and (years[comparator] > 0).all():
        extended["efficiency_index"] = 100 * (1 - years / years[comparator])
    return extended


def summarise(values: Array, level: float) -> dict[str, Array]:
    """The mean and interval over draws, which are the second axis."""
    lower, upper = np.quantile(values, interval(level), axis=1)
    return {"mean": values.mean(axis=1), "lower": lower, "upper": upper}


def outcomes_table(runs: Runs, measures: dict[str, Array], level: float) -> pd.DataFrame:
    index = pd.MultiIndex.from_product([runs.strategies, list(measures)], names=["strategy", "measure"])
    summary = summarise(np.stack(list(measures.values()), axis=-1), level)
    return pd.DataFrame({name: values.ravel() for name, values in summary.items()}, index).reset_index()
