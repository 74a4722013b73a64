"""`evaluate`: from a result to all its economic tables."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from hivjax.economics import outcomes
from hivjax.economics.cascade import cascade_tables
from hivjax.economics.dominance import frontier
from hivjax.economics.runs import Array, Runs
from hivjax.economics.settings import Settings
from hivjax.economics.uncertainty import net_benefit, value_of_information
from hivjax.errors import HivjaxError, suggest

_NONE = "none"


def evaluate(result: xr.Dataset | Mapping[str, xr.Dataset], **settings: Any) -> dict[str, pd.DataFrame]:
    """The health, cost, cost-effectiveness and care cascade of each strategy, as tidy tables by name.

    | table | a row for each | holds |
    | --- | --- | --- |
    | `outcomes` | strategy, measure | the `mean`, `lower` and `upper` of each measure below |
    | `frontier` | strategy | mean `cost` and `effect`, their `average_ratio`, `status` and `icer` |
    | `plane` | strategy, draw | `cost` and `effect`: the cost-effectiveness plane |
    | `net_benefit` | threshold, strategy | as from `net_benefit`, with the acceptability curve |
    | `information` | threshold | the best strategy on average, its `probability`, and the `evpi` |
    | `cost_benefit` | strategy | `benefit`, `net_benefit`, `probability` of a gain, `benefit_cost_ratio` |
    | `cascade` | strategy, time, step | the step as % `of` all people with HIV, and of the step before |
    | `targets` | strategy, target | `first_time`, its `probability` and interval, `probability_by_end` |
    | `target_probability` | strategy, target, time | `probability` then, and `probability_by` then |
    | `members` | strategy | how many `draws` it had, how many `failed` and why, and how many were `used` |

    `outcomes` and `members` are always there. Those from `frontier` to `cost_benefit` need costs and several
    strategies, and measure against the comparator; `benefit` is the deaths averted at `value_of_life`. The
    other three need a step of the cascade. `first_time` is NaN if half the draws never meet the target, and
    so is its `upper` if too few do. A strategy that fails in every draw is left out. Draws in which the
    comparator or "none" misses a constraint are kept, and counted in `members` as `used_past_a_bound`.

    | measure | definition |
    | --- | --- |
    | `infections`, `deaths` | the flows marked `infection=True` and `death=True`, added up |
    | `person_years` | years lived in the infected states, treated ones included, or in `person_years_in` |
    | `dalys` | years lived with disability, plus years of life lost |
    | `<measure>_averted` | the comparator's less the strategy's, in the same draw; 0 if under a millionth |
    | `efficiency_index` | 100 * (1 - person-years with the strategy / person-years with the comparator) |
    | `programme_cost`, `care_cost` | the variables in `costs` and in `care_costs`, at their prices |

    Discounting multiplies by `(1 + rate) ** -years`, whatever the model's time unit, and takes a total as
    spread evenly over each period. Person-years come from Simpson's rule, with a warning if the trapezoid
    rule differs by over 1 %; a `Total` named `infected_time` that adds up the infected is used instead.

    Args:
        result: From `optimize`, `simulate` or `plan`, with or without draws; or a dict of single
            strategies' results by name, run on the same draws and times. A scenario may scale, shift or fix
            some drawn values. A warning says if two results share none.
        **settings: The fields of `Settings`.
    """
    known = [field.name for field in dataclasses.fields(Settings)]
    for name in settings.keys() - known:
        raise HivjaxError(f"economics has no setting {name!r}; {suggest(name, known)}")
    chosen = Settings(**settings)
    runs = Runs(result, chosen.start, references={_NONE, chosen.comparator or _NONE})
    comparator = _comparator(runs, chosen)

    found = outcomes.available(runs, chosen)
    effect = chosen.effect or next(iter(found), "infections")
    harm = outcomes.health(runs, chosen, effect, chosen.health_discount)
    # People are reported as they are; only DALYs and the effect that is set against money are discounted.
    rates = {name: chosen.health_discount if name == "dalys" else 0.0 for name in found}
    measures = {
        name: harm
        if (name, rate) == (effect, chosen.health_discount)
        else outcomes.health(runs, chosen, name, rate)
        for name, rate in rates.items()
    }
    if comparator is not None:
        measures = outcomes.with_averted(measures, comparator)
    costs = outcomes.money(runs, chosen)
    tables = {"outcomes": outcomes.outcomes_table(runs, measures | costs, chosen.level)}

    if comparator is not None and costs:
        cost = np.sum(list(costs.values()), axis=0)
        extra = cost - cost[comparator]
        tables |= _cost_effectiveness(runs, chosen, extra, outcomes.averted(harm, comparator), effect)
        if chosen.value_of_life is not None:
            deaths = outcomes.health(runs, chosen, "deaths", chosen.health_discount)
            saved = outcomes.averted(deaths, comparator)
            tables["cost_benefit"] = _cost_benefit(runs, extra, saved, chosen.value_of_life, chosen.level)
    elif chosen.thresholds is not None or chosen.value_of_life is not None:
        lack = "two or more strategies" if comparator is None else "costs; give prices in `costs`"
        raise HivjaxError(f"thresholds and value_of_life need {lack}")
    return tables | cascade_tables(runs, chosen) | {"members": runs.members}


def _comparator(runs: Runs, settings: Settings) -> int | None:
    if settings.comparator is None and len(runs.members) == 1:
        return None
    name = _NONE if settings.comparator is None else settings.comparator
    if name in runs.strategies:
        return runs.strategies.index(name)
    reasons = dict(zip(runs.members["strategy"], runs.members["reason"], strict=True))
    if name in reasons:
        raise HivjaxError(f"the comparator {name!r} failed ({reasons[name]}); solve it, or set another")
    raise HivjaxError(
        f"there is no strategy {name!r} to compare with; add it, or set comparator: "
        f"{suggest(name, runs.strategies)}"
    )


def _cost_effectiveness(
    runs: Runs, settings: Settings, cost: Array, averted: Array, effect: str
) -> dict[str, pd.DataFrame]:
    table = frontier(cost.T, averted.T, names=runs.strategies).rename_axis("strategy").reset_index()
    table["average_ratio"] = (table["cost"] / table["effect"]).where(table["effect"] > 0)
    table["measure"] = f"{effect}_averted"
    thresholds = _default_thresholds(table) if settings.thresholds is None else settings.thresholds
    benefits = net_benefit(cost.T, averted.T, thresholds, names=runs.strategies, level=settings.level)
    grid = pd.MultiIndex.from_product([runs.strategies, runs.draws], names=["strategy", "draw"])
    return {
        "frontier": table,
        "plane": pd.DataFrame({"cost": cost.ravel(), "effect": averted.ravel()}, grid).reset_index(),
        "net_benefit": benefits,
        "information": value_of_information(benefits),
    }


def _default_thresholds(table: pd.DataFrame) -> Array:
    """Wide enough to show every change of the best strategy."""
    icers = table["icer"].dropna().to_numpy()
    cost, effect = (np.abs(table[name].to_numpy()).max() for name in ("cost", "effect"))
    largest = icers.max() if len(icers) else cost / effect if cost and effect else 1.0
    return np.linspace(0, float(f"{2 * largest:.2g}"), 41)


def _cost_benefit(runs: Runs, cost: Array, saved: Array, value_of_life: float, level: float) -> pd.DataFrame:
    benefit = value_of_life * saved
    net = outcomes.summarise(benefit - cost, level)
    table = pd.DataFrame(
        {
            "strategy": runs.strategies,
            "cost": cost.mean(axis=1),
            "deaths_averted": saved.mean(axis=1),
            "benefit": benefit.mean(axis=1),
            "net_benefit": net["mean"],
            "lower": net["lower"],
            "upper": net["upper"],
            "probability": (benefit > cost).mean(axis=1),
        }
    )
    table["benefit_cost_ratio"] = (table["benefit"] / table["cost"]).where(table["cost"] > 0)
    return table
