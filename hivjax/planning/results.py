"""`Plan`, and its tables."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from itertools import pairwise
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from hivjax.core.model import Model
from hivjax.core.system import System
from hivjax.core.variables import Selection
from hivjax.names import COST
from hivjax.planning.ensemble import INSTANT, Ensemble, at_worst, measure
from hivjax.planning.grid import PolicyGrid
from hivjax.planning.limits import Limit, Limits, Measure, over_plan
from hivjax.planning.scenarios import Pause
from hivjax.planning.search import TOLERANCE, Found
from hivjax.services import service
from hivjax.status import OK

if TYPE_CHECKING:
    from matplotlib.figure import Figure

OWN, HELD_OUT = "own", "held out"
PLAN, STATUS_QUO, CENTRAL, PERFECT = "plan", "status quo", "central values", "perfect knowledge"
GUARDED = "central values, within limits"
LAST_SHARE = 0.05
Runs = Mapping[str, Mapping[str, xr.Dataset]]  # by set of draws, then by policy


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Plan:
    """One policy for all draws. Pass it, or its `policy`, as `controls=` to `simulate`.

    `hivjax plan` writes each table as a CSV file of the same name, except that `draws` is `members.csv`.

    The status quo is today's effort throughout; with programmes, the same money each year. With perfect
    knowledge, a draw may spend what the plan spends in it and must reach what the plan reaches, apart from
    any room that the plan leaves overall, so it never does worse than the plan. An even cut spends what the
    plan does in each period, with the same share off every programme down to its floor. If that is more than
    today's it is an even rise, in which ART rises no higher than it can stay. Both ignore `max_rise`,
    `max_fall`, `programme_budgets` and targets.

    Attributes:
        policy: Each control over `time` and its axes. A value holds from its time until the next.
        model: The model, with its span lengthened to the horizon if need be.
        objective: What was minimised, on the plan's own draws: the mean, or the mean of the tail.
        status: "ok", or why the policy may not be the best. It meets its limits either way.
        comparison: The plan beside the status quo, the central-value plan and perfect knowledge: each one's
            objective, `gain` on the status quo with a standard error and a 95 % interval, cost, and worst
            `excess` over a limit as a share of the bound. With a willingness to pay, `with_money` is the sum
            that is minimised.
        outcomes: Every total over the plan's years and all its cells, for the same policies.
        limits: Each limit in each year, the value reached, the share of draws that meet it, and its
            `marginal_value`: the fall in what is minimised if it is eased by a unit. A target with `always`
            has the worst value from `always_from` to `always_until`, and with a probability only one row.
        spending: Each programme's effort and cost in each year, which is named by the time at its end. Each
            cell has a row; a cost that lacks one of its control's axes has a row of its own.
        curve: The objective against the budget, with its fall for one more unit of money (`marginal_value`).
            It is empty if no other budgets were planned for.
        draws: Each draw's `use` ("own", "held out" or "failed") and `status`.
        result: Paths from the plan's start, over `strategy`, on the held-out draws if there are any.
        today: What today's effort costs in the plan's first year, which shares such as "80%" are of.
        last_price: What a unit of the objective costs in the last twentieth of the effort that the plan adds.
            It is NaN with programmes, whose `curve` has that, and if the model has no `spending`.
        allocation: With programmes: each one's spending a year `today`, and as a mean over the plan's years
            in the `plan` and the `even` cut, with its `floor`, `ceiling` and coverage. `direction` is that of
            the shift, where under about 1 % counts as none. `agreement`, `share_down` and `share_up` are the
            shares of held-out draws whose own best allocation goes the same way, down and up, and `lower`
            and `upper` hold 95 % of those allocations. `allocation_by_group.csv` has the sums by group.
        impact: With programmes: what the plan, an even cut and a pause avert over the plan's years, draw by
            draw, with 95 % intervals. It has each total, whole and by the model's first axis.
        pause: With programmes: the multiple of its money that each one gets in the pause, and its length.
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
    today: float = np.nan
    last_price: float = np.nan
    allocation: pd.DataFrame = field(default_factory=pd.DataFrame)
    impact: pd.DataFrame = field(default_factory=pd.DataFrame)
    pause: Pause | None = None

    def summary(self) -> pd.DataFrame:
        return self.comparison.set_index(["draws", "policy"])

    def plot(self) -> "Figure":
        return service("plan_figure" if self.allocation.empty else "allocation_figure")(self)

    def __repr__(self) -> str:
        shown = self.comparison[["draws", "policy", "objective", "gain", "cost", "excess"]]
        text = f"Plan for model {self.model.name!r}: {self.status}\n{shown.to_string(index=False)}"
        if self.allocation.empty:
            return text
        shown: Any = self.allocation[["programme", "group", "today", "plan", "agreement"]].dropna(axis=1)
        formats: Any = dict.fromkeys(["today", "plan"], "{:,.0f}".format) | {"agreement": "{:.0%}".format}
        return f"{text}\n\n{shown.to_string(index=False, formatters=formats)}"


def status_of(found: Found) -> str:
    return (
        OK if found.converged else f"not converged after {found.iterations} iterations; raise max_iterations"
    )


def interval(values: np.ndarray) -> dict[str, float]:
    """The central 95 % of the draws."""
    lower, upper = np.quantile(values, [0.025, 0.975])
    return {"lower": float(lower), "upper": float(upper)}


def total_cost(grid: PolicyGrid, run: xr.Dataset) -> float:
    return float(measure(run, [over_plan(grid, COST)]).mean()) if COST in run else np.nan


def last_price(own: Ensemble, goal: Measure, policy: np.ndarray) -> float:
    """Unlike a budget's multiplier, it is known when only the controls' bounds hold a plan back."""
    grid = own.grid
    added = np.maximum(policy - grid.status_quo, 0)
    if grid.accounts or not grid.model.spending or goal.name == COST or not added.any():
        return np.nan
    full, less = own.run(policy), own.run(policy - LAST_SHARE * added)
    gain = float((measure(less, [goal]) - measure(full, [goal])).mean())
    return (total_cost(grid, full) - total_cost(grid, less)) / gain if gain > 0 else np.nan


def first_year_cost(grid: PolicyGrid, run: xr.Dataset) -> float:
    """As a yearly rate, if the plan is shorter than a year."""
    if COST not in run:
        return np.nan
    first = over_plan(grid, COST)._replace(time=grid.years[1])
    return float(measure(run, [first]).mean() * grid.year / (grid.years[1] - grid.start))


def comparison(grid: PolicyGrid, limits: Limits, runs: Runs, notes: Mapping[str, str]) -> pd.DataFrame:
    """A policy under which any draw fails has no figures, since the others alone would flatter it."""
    rows = []
    for draws, by_policy in runs.items():
        idle = measure(by_policy[STATUS_QUO], [limits.goal.alone])[0]
        for policy, run in by_policy.items():
            values = measure(run, limits.measures)
            summary, outcome = limits.exact(values), measure(run, [limits.goal.alone])[0]
            gain = idle - outcome
            excess, failed = summary[1:].max(initial=0), int((run["status"] != OK).sum())
            rows.append(
                {"draws": draws, "policy": policy, "objective": outcome.mean(), **interval(outcome)}
                | ({"with_money": values[0].mean()} if limits.goal.plus else {})
                | ({"tail": summary[0]} if limits.tail else {})
                | {"gain": gain.mean(), "gain_error": pd.Series(gain).sem(skipna=False)}
                | {f"gain_{end}": value for end, value in interval(gain).items()}
                | {"cost": total_cost(grid, run), "excess": 0.0 if excess <= TOLERANCE else excess}
                | {"status": f"{failed} draws failed" if failed else notes.get(policy, OK)}
            )
    return pd.DataFrame(rows)


def outcomes(grid: PolicyGrid, runs: Runs) -> pd.DataFrame:
    rows, names = [], grid.model.system.totals
    totals = [over_plan(grid, name) for name in names]
    for draws, by_policy in runs.items() if names else ():
        for policy, run in by_policy.items():
            for name, values in zip(names, measure(run, totals), strict=True):
                rows.append((draws, policy, name, values.mean(), *interval(values).values()))
    return pd.DataFrame(rows, columns=["draws", "policy", "measure", "mean", "lower", "upper"])


def limits_table(grid: PolicyGrid, limits: Limits, runs: Runs, prices: np.ndarray) -> pd.DataFrame:
    columns: dict[str, Any] = {
        "limit": limits.groups,
        "output": [", ".join(dict.fromkeys(each.name for each in item.measures)) for item in limits.items],
        "year": [_year_of(grid, item) for item in limits.items],
        "kind": ["at most" if item.sign > 0 else "at least" for item in limits.items],
        "bound": limits.bound,
        "probability": [item.probability or np.nan for item in limits.items],
    }
    always = any(item.always for item in limits.items)
    # The instants of a year make one row, which has the worst of them.
    keys = pd.DataFrame({name: columns[name] for name in ("limit", "output", "year")})
    rows = keys.groupby(list(keys), sort=False).ngroup().to_numpy() if always else np.arange(len(keys))
    if always:
        times = [_times_of(grid, *each) for each in zip(limits.items, columns["year"], strict=True)]
        columns["always_from"], columns["always_until"] = np.transpose(times)
    table = pd.DataFrame(columns).groupby(rows).first().reset_index(drop=True)
    bound, unit = table["bound"].to_numpy(), limits.unit[np.unique(rows, return_index=True)[1]]

    def worst(excess: np.ndarray) -> np.ndarray:
        found = np.full((len(table), *excess.shape[1:]), -np.inf)
        np.maximum.at(found, rows, excess)
        return found

    for draws, by_policy in runs.items():
        values, own = (at_worst(by_policy[PLAN], limits.measures, by_draw=each) for each in (False, True))
        suffix = "" if draws == OWN else "_held_out"
        table[f"value{suffix}"] = bound + worst(limits.exact(values)[1:]) * unit
        table[f"share_met{suffix}"] = (worst(limits.by_draw(own)) <= TOLERANCE).mean(axis=1)
    table["marginal_value"] = np.bincount(rows, prices, len(table)) / np.abs(unit)
    return table


def _year_of(grid: PolicyGrid, limit: Limit) -> float:
    if not limit.always:
        return limit.measures[0].time
    last = limit.measures[-1]
    # An instant that ends no stretch opens one, so at a year's end it is under the next year's policy.
    return grid.years[np.searchsorted(grid.years, last.time, "left" if last.stretch else "right")]


def _times_of(grid: PolicyGrid, limit: Limit, year: float) -> tuple[float, float]:
    """Between which the limit's row holds at every instant."""
    if not limit.always or limit.probability:
        return limit.always or (np.nan, np.nan)
    first, last = limit.always
    return max(first, grid.years[np.searchsorted(grid.years, year) - 1]), min(last, year)


def spending(grid: PolicyGrid, policy: np.ndarray, run: xr.Dataset) -> pd.DataFrame:
    """Yearly mean effort and cost by each of the controls' cells. The programme "all" is their sum."""
    years, rows = list(pairwise(grid.years)), []
    overlaps = np.array([np.diff(np.clip(grid.knots, *year)) for year in years])
    means = overlaps @ grid.efforts(policy)[:-1] / overlaps.sum(axis=1, keepdims=True)
    efforts, unknown = (
        dict(zip(grid.model.system.controls.cells, means.T, strict=True)),
        np.full(len(years), np.nan),
    )
    for name, cells in _costs(grid.model.system):
        costs = measure(run, [Measure(name, cells, t, since) for since, t in years]) if cells else unknown
        for (_, time), effort, cost in zip(years, efforts.get(name, unknown), costs, strict=True):
            rows.append(
                {"year": time, "programme": name, "effort": effort, "cost": cost.mean(), **interval(cost)}
            )
    return pd.DataFrame(rows).sort_values("year", kind="stable", ignore_index=True)


def _costs(system: System) -> Iterator[tuple[str, Selection | None]]:
    """By programme. A cost that lacks one of its control's axes cannot be shared out, so it stands alone."""
    for name, control in system.controls.items():
        cost = system.reported.get(f"spending_{name}")
        by_cell = cost if cost and set(control.dims) <= set(cost.dims) else None
        for cell, places in zip(control.cells, np.ndindex(control.sizes), strict=True):
            yield cell, by_cell and Selection(by_cell, dict(zip(control.dims, places, strict=True)))
        if cost and not by_cell:
            yield name, Selection(cost, {})
    yield "all", system.reported.select(COST)


def paths(grid: PolicyGrid, by_policy: Mapping[str, xr.Dataset]) -> xr.Dataset:
    added = grid.future.system.reported.keys() - grid.model.system.reported.keys()
    names = pd.Index(list(by_policy), name="strategy", dtype=object)
    runs = [run.drop_vars([*added, INSTANT], errors="ignore") for run in by_policy.values()]
    return xr.concat(runs, names, data_vars="all", combine_attrs="override")
