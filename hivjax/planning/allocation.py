"""The tables of a plan with programmes: where money moves, how sure that is, and what it averts."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from hivjax.core.variables import Selection
from hivjax.planning.ensemble import measure
from hivjax.planning.grid import PolicyGrid
from hivjax.planning.limits import Measure, over_plan
from hivjax.planning.results import PLAN, STATUS_QUO, interval
from hivjax.planning.scenarios import EVEN_CUT, EVEN_RISE, PAUSE

UP, DOWN, SAME = "up", "down", "same"
_OF_ITS_OWN, _OF_ALL = 0.01, 1e-4  # shares of today's spending, which together make the least move
_MOST_LABELS = 12


def allocation(
    grid: PolicyGrid,
    money: Mapping[str, float],
    runs: Mapping[str, xr.Dataset],
    policies: Mapping[str, np.ndarray],
    best: np.ndarray | None,
) -> pd.DataFrame:
    """Spending a year, as a mean over the plan's years and draws. `best` has each draw's own best policy."""
    prices = np.array([*money.values()])
    accounts, columns = grid.accounts.values(), [grid.model.system.controls.index[n] for n in grid.accounts]
    weights = np.diff(grid.knots) / (grid.end - grid.start)

    def spent(policy: np.ndarray) -> np.ndarray:
        return prices * (weights @ grid.efforts(policy)[..., :-1, columns])

    def direction(amounts: np.ndarray) -> np.ndarray:
        slight = np.abs(amounts - today) <= _OF_ITS_OWN * today + _OF_ALL * today.sum()
        return np.where(slight, SAME, np.where(amounts > today, UP, DOWN))

    today, planned = spent(grid.status_quo), spent(policies[PLAN])
    even = policies.get(EVEN_CUT, policies.get(EVEN_RISE, grid.status_quo))
    table: dict[str, Any] = {"programme": list(grid.accounts), "group": [each.group for each in accounts]}
    table |= {"today": today, "plan": planned, "change": planned - today, "even": spent(even)}
    table |= {"floor": prices * [a.lower for a in accounts], "ceiling": prices * [a.upper for a in accounts]}
    table["direction"] = direction(planned)
    table |= dict.fromkeys(["agreement", "share_down", "share_up", "lower", "upper"], np.nan)
    if best is not None:
        for column, way in {"agreement": direction(planned), "share_down": DOWN, "share_up": UP}.items():
            table[column] = (direction(spent(best)) == way).mean(axis=0)
        table["lower"], table["upper"] = np.quantile(spent(best), [0.025, 0.975], axis=0)
    # A control changes at the plan's end, so coverage there is already that of the time after it.
    table["coverage_today"] = _coverage(grid, runs[STATUS_QUO], grid.dates[:1])
    table["coverage_plan"] = _coverage(grid, runs[PLAN], grid.dates[:-1])
    return pd.DataFrame(table)


def _coverage(grid: PolicyGrid, run: xr.Dataset, times: np.ndarray) -> list[float]:
    outputs = (run.get(f"coverage_{name}") for name in grid.accounts)
    return [np.nan if each is None else float(each.sel(time=times).values.mean()) for each in outputs]


def impact(grid: PolicyGrid, runs: Mapping[str, xr.Dataset]) -> pd.DataFrame:
    """What each policy averts against another, draw by draw, so that what they share cancels."""
    measures = list(_outcomes(grid))
    pairs = [(PLAN, STATUS_QUO), (PLAN, EVEN_CUT), (PLAN, EVEN_RISE)]
    pairs += [(policy, STATUS_QUO) for policy in (EVEN_CUT, EVEN_RISE, PAUSE)]
    rows = []
    for policy, against in (pair for pair in pairs if runs.keys() >= set(pair)):
        averted = measure(runs[against], measures) - measure(runs[policy], measures)
        for each, values in zip(measures, averted, strict=True):
            rows.append(
                {"policy": policy, "against": against, "measure": each.name, "averted": values.mean()}
                | interval(values)
            )
    return pd.DataFrame(rows)


def _outcomes(grid: PolicyGrid) -> Iterator[Measure]:
    """The objective, and each total: whole, and by the labels of the model's first axis."""
    system = grid.model.system
    if system.has_cost:
        yield over_plan(grid, "objective")
    for name in system.totals:
        if name.startswith("spending_"):
            continue
        yield (whole := over_plan(grid, name))
        variable = system.reported[name]
        for axis in (each for each in system.axes[:1] if each.name in variable.dims):
            for place, label in enumerate(axis.labels if len(axis) <= _MOST_LABELS else ()):
                yield whole._replace(name=f"{name}[{label}]", cells=Selection(variable, {axis.name: place}))
