"""The outcome against the budget, and the marginal value of money."""

from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from hivjax.core.parts import finite_number
from hivjax.errors import HivjaxError
from hivjax.planning import results
from hivjax.planning.ensemble import measure
from hivjax.planning.limits import Limits
from hivjax.planning.planner import Planner

MAX_BUDGETS = 100
COLUMNS = ["budget", "kind", "objective", "lower", "upper", "gain", "cost", "marginal_value", "status"]


def read_curve(given: Any, own: Any) -> list[float]:
    """The budgets asked for, and the plan's own if it is one number."""
    if given is None:
        return []
    if isinstance(given, str) or not np.iterable(given) or not 0 < len(given := list(given)) <= MAX_BUDGETS:
        raise HivjaxError(f"curve must be a list of 1 to {MAX_BUDGETS} budgets, as in [2e8, 3e8, 4e8]")
    given += [own] * isinstance(own, Real)
    return sorted({finite_number(amount, "a budget of the curve") for amount in given})


def budget_curve(
    planner: Planner, variants: Mapping[float, Limits], group: str, start: np.ndarray
) -> pd.DataFrame:
    """One row for each budget, rising. A budget that cannot be met has the reason and no figures."""
    if not variants:
        return pd.DataFrame(columns=COLUMNS)
    grid, own, rows = planner.grid, planner.own, []
    batch = planner.for_each(list(variants.values()), [start] * len(variants))
    best, best_policy = np.inf, start
    idle = planner.limits.exact(measure(own.run(grid.status_quo), planner.limits.measures))[0]
    for (budget, limits), found in zip(variants.items(), batch, strict=True):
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
        row |= {"objective": best, **results.interval(values[0]), "gain": idle - best}
        rows.append(row | {"cost": results.total_cost(grid, run), "status": results.status_of(found)})
    return pd.DataFrame(rows, columns=COLUMNS)
