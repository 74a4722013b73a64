"""`Plan`, and its tables."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from hivjax.planning.ensemble import measure
from hivjax.planning.grid import Grid
from hivjax.planning.limits import COST, Limits, Measure
from hivjax.planning.search import TOLERANCE, Found
from hivjax.core.model import Model
from hivjax.execution.results import OK

if TYPE_CHECKING:
    from matplotlib.figure import Figure

OWN, HELD_OUT = "own", "held out"
PLAN, STATUS_QUO, CENTRAL, PERFECT = "plan", "status quo", "central values", "perfect knowledge"
GUARDED = "central values, within limits"
Runs = Mapping[str, Mapping[str, xr.Dataset]]  # by set of draws, then by policy


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Plan:
    """One policy for all draws. Pass it, or its `policy`, as `controls=` to `simulate`.

    Attributes:
        policy: Each control over `time`. A value holds from its time until the next.
        model: The model, with its span lengthened to the horizon if need be.
        objective: What was minimised, on the plan's own draws: the mean, or the mean of the tail.
        status: "ok", or why the policy may not be the best. It meets its limits either way.
        comparison: The plan beside the status quo, the central-value plan and perfect knowledge.
        outcomes: Every total over the plan's years, for the same policies.
        limits: Each limit in each year, what the plan reaches, and what easing it is worth.
        spending: Each programme's effort and cost in each year, which is named by the time at its end.
        curve: The outcome against the budget; empty unless `curve=` was given.
        draws: Each draw's `use` ("own", "held out" or "failed") and `status`.
        result: Paths from the plan's start, over `strategy`, on the held-out draws if there are any.
    """

    policy: xr.Dataset
    model: Model
    objective: float
    status: str
    iterations: int
    comparison: pd.DataFrame
    outcomes: pd.DataFrame
    limits: pd.DataFrame
    spending: pd.DataFrame
    curve: pd.DataFrame
    draws: pd.DataFrame
    result: xr.Dataset

    def summary(self) -> pd.DataFrame:
        return self.comparison.set_index(["draws", "policy"])

    def plot(self) -> "Figure":
        from hivjax.report.plan_figures import policy

        return policy(self)

    def __repr__(self) -> str:
        shown = self.comparison[["draws", "policy", "objective", "gain", "cost", "excess"]]
        return f"Plan for model {self.model.name!r}: {self.status}\n{shown.to_string(index=False)}"


def status_of(found: Found) -> str:
    return (
        OK if found.converged else f"not converged after {found.iterations} iterations; raise max_iterations"
    )


def interval(values: np.ndarray) -> dict[str, float]:
    """The central 95 % of the draws."""
    lower, upper = np.quantile(values, [0.025, 0.975])
    return {"lower": float(lower), "upper": float(upper)}


def total_cost(grid: Grid, run: xr.Dataset) -> float:
    return float(measure(run, [Measure(COST, grid.end, grid.start)]).mean()) if COST in run else np.nan


def comparison(grid: Grid, limits: Limits, runs: Runs, notes: Mapping[str, str]) -> pd.DataFrame:
    """A policy under which any draw fails has no figures, since the others alone would flatter it."""
    rows = []
    for draws, by_policy in runs.items():
        idle = measure(by_policy[STATUS_QUO], [limits.goal])[0]
        for policy, run in by_policy.items():
            values = measure(run, limits.measures)
            summary, gain = limits.exact(values), idle - values[0]
            excess, failed = summary[1:].max(initial=0), int((run["status"] != OK).sum())
            rows.append(
                {"draws": draws, "policy": policy, "objective": values[0].mean(), **interval(values[0])}
                | ({"tail": summary[0]} if limits.tail else {})
                | {"gain": gain.mean(), "gain_error": pd.Series(gain).sem(skipna=False)}
                | {"cost": total_cost(grid, run), "excess": 0.0 if excess <= TOLERANCE else excess}
                | {"status": f"{failed} draws failed" if failed else notes.get(policy, OK)}
            )
    return pd.DataFrame(rows)


def outcomes(grid: Grid, runs: Runs) -> pd.DataFrame:
    rows, names = [], grid.model.system.totals
    totals = [Measure(name, grid.end, grid.start) for name in names]
    for draws, by_policy in runs.items() if names else ():
        for policy, run in by_policy.items():
            for name, values in zip(names, measure(run, totals), strict=True):
                rows.append((draws, policy, name, values.mean(), *interval(values).values()))
    return pd.DataFrame(rows, columns=["draws", "policy", "measure", "mean", "lower", "upper"])


def limits_table(limits: Limits, runs: Runs, prices: np.ndarray) -> pd.DataFrame:
    columns: dict[str, Any] = {
        "limit": limits.groups,
        "output": [", ".join(each.name for each in item.measures) for item in limits.items],
        "year": [item.measures[0].time for item in limits.items],
        "kind": ["at most" if item.sign > 0 else "at least" for item in limits.items],
        "bound": limits.bound,
        "probability": [item.probability or np.nan for item in limits.items],
    }
    for draws, by_policy in runs.items():
        values, suffix = measure(by_policy[PLAN], limits.measures), "" if draws == OWN else "_held_out"
        columns[f"value{suffix}"] = limits.bound + limits.exact(values)[1:] * limits.unit
        columns[f"share_met{suffix}"] = (limits.by_draw(values) <= TOLERANCE).mean(axis=1)
    return pd.DataFrame(columns | {"marginal_value": prices / np.abs(limits.unit)})


def spending(grid: Grid, policy: np.ndarray, run: xr.Dataset) -> pd.DataFrame:
    """Yearly mean effort and cost by control. The programme "all" is their sum."""
    efforts, rows = grid.efforts(policy)[:-1], []
    for since, time in zip(grid.years[:-1], grid.years[1:], strict=True):
        overlap = np.diff(np.clip(grid.knots, since, time))
        by_control = zip(grid.model.controls, overlap @ efforts / overlap.sum(), strict=True)
        for name, effort, total in [*((n, e, f"spending_{n}") for n, e in by_control), ("all", np.nan, COST)]:
            costs = measure(run, [Measure(total, time, since)])[0] if total in run else np.array([np.nan])
            rows.append(
                {"year": time, "programme": name, "effort": effort, "cost": costs.mean(), **interval(costs)}
            )
    return pd.DataFrame(rows)


def paths(by_policy: Mapping[str, xr.Dataset]) -> xr.Dataset:
    names = pd.Index(list(by_policy), name="strategy", dtype=object)
    return xr.concat(list(by_policy.values()), names, data_vars="all", combine_attrs="override")
