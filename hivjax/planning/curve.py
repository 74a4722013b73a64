"""The outcome against the budget, and the marginal value of money."""

from collections.abc import Callable, Mapping
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from hivjax.errors import HivjaxError
from hivjax.planning import results, risk
from hivjax.planning.ensemble import measure
from hivjax.planning.funding import below_floors
from hivjax.planning.limits import Limits
from hivjax.planning.planner import Planner
from hivjax.planning.search import Found
from hivjax.planning.shares import Amount, read_amount

MAX_BUDGETS = 100
USUAL_CURVE = ("70%", "90%", "100%", "125%", "150%")
COLUMNS = ["budget", "kind", "objective", "lower", "upper", "gain", "cost", "marginal_value", "status"]


def read_curve(given: Any, own: Any, today: Callable[[], float]) -> dict[float, Amount]:
    """The budgets asked for, and the plan's own if it is one number, as they were given, by amount."""
    if given is None:
        return {}
    if isinstance(given, str) or not np.iterable(given) or len(given := list(given)) > MAX_BUDGETS:
        raise HivjaxError(f"curve must be a list of up to {MAX_BUDGETS} budgets, as in [2e8, 3e8, '150%']")
    given += [own] * (isinstance(own, Real | str) and bool(given))
    return dict(sorted({read_amount(each, "a budget of the curve", today): each for each in given}.items()))


def budget_curve(planner: Planner, variants: Mapping[float, Limits], group: str, plan: Found) -> pd.DataFrame:
    """One row for each budget, rising. A budget that cannot be met has the reason and no figures."""
    if not variants:
        return pd.DataFrame(columns=COLUMNS)
    grid, own = planner.grid, planner.own
    reasons = {budget: below_floors(own, limits) for budget, limits in variants.items()}
    rows = [{"budget": budget, "kind": group, "status": why} for budget, why in reasons.items() if why]
    variants = {budget: limits for budget, limits in variants.items() if not reasons[budget]}
    others = {
        budget: each
        for budget, each in variants.items()
        if not np.array_equal(each.bound, planner.limits.bound)
    }
    batch = dict(
        zip(others, planner.for_each(list(others.values()), [plan.policy] * len(others)), strict=True)
    )
    best, best_policy = np.inf, plan.policy
    goal, tail = [planner.limits.goal.alone], planner.limits.tail or 1
    idle = risk.tail_mean(measure(own.run(grid.status_quo), goal)[0], tail)
    for budget, limits in variants.items():
        found = batch.get(budget, plan)
        values = measure(run := own.run(found.policy), limits.measures)
        if np.isfinite(best) and (found.out_of_reach or limits.exact(values)[0] > best + 1e-7 * abs(best)):
            # A local optimum: the policy of a smaller budget is allowed here too, and does better.
            found = planner.for_each([limits], [best_policy])[0]
            values = measure(run := own.run(found.policy), limits.measures)
        summary, row = limits.exact(values), {"budget": budget, "kind": group}
        if found.out_of_reach is not None:
            rows.append(row | {"status": limits.refusal(found.out_of_reach, summary[1:])})
            continue
        best, best_policy = summary[0], found.policy
        members = limits.groups == group
        lengths = np.array([item.length for item in limits.items])[members]
        row["marginal_value"] = np.average((found.prices / limits.unit)[members], weights=lengths)
        outcome = risk.tail_mean(by_draw := measure(run, goal)[0], tail)
        row |= {"objective": outcome, **results.interval(by_draw), "gain": idle - outcome}
        rows.append(row | {"cost": results.total_cost(grid, run), "status": results.status_of(found)})
    return pd.DataFrame(sorted(rows, key=lambda row: row["budget"]), columns=COLUMNS)
