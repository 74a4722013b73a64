"""What a plan minimises, and the budgets and targets that it must keep to."""

import functools
import itertools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy.special import logsumexp, softmax

from hivjax.control.targets import Target, listed_targets, read_share, round_up
from hivjax.core.parts import finite_number
from hivjax.core.variables import Selection, Variable, Variables
from hivjax.errors import HivjaxError, suggest, warn
from hivjax.names import COST, variable_of
from hivjax.planning import risk
from hivjax.planning.grid import PolicyGrid
from hivjax.planning.instants import Stretch, held_instants, watch
from hivjax.planning.shares import read_amount
from hivjax.units import unit_name

_LIKE_A_SHARE = 500  # a budget as small as this, beside a far larger spending, was hardly meant as money
_JOINT_WIDTH = 2e-3  # smooths "the worst of several outputs", as a share of the bound


class Measure(NamedTuple):
    """One number for each draw: a total from `since` to `time`, or else a level at `time`."""

    name: str
    cells: Selection | None  # which are summed; None for the objective
    time: float
    since: float | None = None
    stretch: Stretch | None = None  # the times around it, if it stands for them too
    plus: "tuple[Measure, float] | None" = None  # another that is added to it, with its weight

    @property
    def alone(self) -> "Measure":
        return self._replace(plus=None)

    @property
    def terms(self) -> list[tuple["Measure", float]]:
        return [(self.alone, 1.0), *filter(None, [self.plus])]


class Summed(NamedTuple):
    """Some of a variable's cells, in a form that can be part of a program's key."""

    variable: str
    rows: tuple[int, ...]

    @classmethod
    def of(cls, cells: Selection) -> "Summed":
        return cls(cells.variable.name, tuple(cells.rows.tolist()))

    def over_time(self, series: Mapping[str, jax.Array]) -> jax.Array:
        found = series[self.variable]
        return found.reshape(len(found), -1, found.shape[-1])[:, np.array(self.rows)].sum(axis=1)


Today = Callable[[Measure], float]  # a measure's mean over the plan's own draws, at today's effort


def over_plan(grid: PolicyGrid, name: str) -> Measure:
    """A total over all the plan's years, or the objective."""
    return Measure(name, grid.model.system.reported.select(name), grid.end, grid.start)


class Limit(NamedTuple):
    """One constraint. Limits of one `group` were asked for together, and are refused together."""

    group: str
    measures: tuple[Measure, ...]
    bound: float
    sign: int  # 1 for at most, -1 for at least
    probability: float | None
    length: float = 1.0  # the bound is `length` times what was asked for, since a last year may be short
    always: tuple[float, float] | None = None  # the times between which it holds at every instant
    today: float | None = None  # what a budget's shares are of, if it was given as one
    is_budget: bool = False


class Limits:
    """A goal and its limits. Values are over (measure, draw), with the goal's measure first.

    An excess is how far a limit is broken, as a share of its bound; it is negative where there is room.
    """

    def __init__(self, goal: Measure, tail: float | None, items: Sequence[Limit]) -> None:
        self.goal, self.tail, self.items = goal, tail, tuple(items)
        self.measures = (goal, *(measure for item in items for measure in item.measures))
        self.owner = np.repeat(np.arange(len(items)), [len(item.measures) for item in items]).astype(int)
        self.groups = np.array([item.group for item in items], dtype=object)
        self.is_budget = np.array([item.is_budget for item in items], dtype=bool)
        self.bound = np.array([item.bound for item in items])
        self.unit = np.array([item.sign * (abs(item.bound) or 1.0) for item in items])
        self._probable = [(i, item.probability) for i, item in enumerate(items) if item.probability]
        self.is_of_means = tail is None and not self._probable
        self._first = np.searchsorted(self.owner, np.arange(len(items)))

    def apart(self) -> "Limits":
        """One limit for each measure, as suits a single draw."""
        items = [item._replace(measures=(m,), probability=None) for item in self.items for m in item.measures]
        return Limits(self.goal, None, items)

    def by_measure(self, values: np.ndarray) -> np.ndarray:
        return (values[1:] - self.bound[self.owner, None]) / self.unit[self.owner, None]

    def by_draw(self, values: np.ndarray) -> np.ndarray:
        """Each limit's excess in each draw."""
        excess = self.by_measure(values)
        return np.maximum.reduceat(excess, self._first) if self.items else excess

    def exact(self, values: np.ndarray) -> np.ndarray:
        """The goal, then each limit's excess."""
        by_draw = self.by_draw(values)
        excess = by_draw.mean(axis=1)
        for index, probability in self._probable:
            excess[index] = risk.quantile(by_draw[index], probability)
        return np.append(risk.tail_mean(values[0], self.tail or 1), excess)

    def smooth(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A differentiable stand-in for `exact`, and each entry's derivative by its own measures' values."""
        by_measure, weights = self.by_measure(values), np.full(values.shape, 1 / values.shape[1])
        goal, weights[0] = risk.smooth_tail_mean(values[0], self.tail or 1)
        excess = by_measure[self._first].mean(axis=1)
        for index, probability in self._probable:
            rows = np.flatnonzero(self.owner == index)
            worst = _JOINT_WIDTH * np.asarray(logsumexp(by_measure[rows] / _JOINT_WIDTH, axis=0))
            excess[index], by_draw = risk.smooth_quantile(worst, probability)
            weights[1 + rows] = by_draw * softmax(by_measure[rows] / _JOINT_WIDTH, axis=0)
        weights[1:] /= self.unit[self.owner, None]
        return np.append(goal, excess), weights

    def gather(self, gradients: np.ndarray) -> np.ndarray:
        """From a row for each measure to a row for the goal and each limit."""
        return np.add.reduceat(gradients, np.append(0, 1 + self._first))

    def refusal(self, group: str, excess: np.ndarray) -> str:
        """What to say of a group that is out of reach, given the excesses of the policy that is nearest."""
        members = np.flatnonzero(self.groups == group)
        worst = int(members[np.argmax(excess[members])])
        item, others = self.items[worst], list(dict.fromkeys(self.groups[: members[0]]))
        nearest = item.sign * round_up(
            item.sign * (item.bound + excess[worst] * self.unit[worst]) / item.length
        )
        if np.ptp([self.items[i].bound / self.items[i].length for i in members]) > 1e-9 * abs(item.bound):
            asked, offer = "", f"{round_up(100 * excess[worst]):g} % more in every year"
        else:
            asked, offer = f" of {item.bound / item.length:,.10g}", f"{nearest:,.10g}"
            if item.today:
                asked = f" of {100 * item.bound / item.length / item.today:.4g} % of today's spending"
                offer += f" ({round_up(100 * nearest / item.today):g} %)"
        within = f" together with the {' and the '.join(others)}" if others else ""
        odds = f" with probability {item.probability:g}" if item.probability else ""
        return f"the {group}{asked} cannot be met{odds}{within}; the nearest that can be reached is {offer}"


def read_goal(grid: PolicyGrid, minimise: str) -> Measure:
    system = grid.model.system
    choices = [*["objective"] * system.has_cost, *system.totals]
    if minimise == "objective" and not system.has_cost:
        raise HivjaxError(
            f"model {grid.model.name!r} has no objective; give it a running_cost, or minimise a total"
        )
    part = system.reported.select(minimise)
    if (part.variable.name if part else minimise) not in choices:
        raise HivjaxError(f"cannot minimise {minimise!r}, which is no total; {suggest(minimise, choices)}")
    return over_plan(grid, minimise)


def read_budgets(
    grid: PolicyGrid, budget: Any, total_budget: Any, programme_budgets: Any, probability: Any, today: Today
) -> list[Limit]:
    probability, model = read_share(probability, "budget_probability"), grid.model
    if programme_budgets is not None and not isinstance(programme_budgets, Mapping):
        raise HivjaxError("programme_budgets must be a dict from control to the most that it spends a year")
    if (budget is not None or total_budget is not None) and COST not in model.system.totals:
        raise _no_costs(grid)
    limits = []
    for name, amount in (programme_budgets or {}).items():
        if variable_of(str(name)) not in model.spending:
            raise HivjaxError(
                f"programme_budgets names {name!r}, which has no cost in the model's spending; "
                + suggest(name, model.spending)
            )
        limits += _yearly(
            grid, f"yearly budget for {name}", _spending(grid, name), amount, probability, today
        )
    if budget is not None:
        limits += _yearly(grid, "yearly budget", over_plan(grid, COST), budget, probability, today)
    if total_budget is not None:
        whole, group = over_plan(grid, COST), "total budget"
        usual = functools.partial(todays_spending, grid, whole, today, in_total=True)
        amount = _amount(grid, total_budget, group, usual)
        of = usual() if isinstance(total_budget, str) else None
        limits.append(Limit(group, (whole,), amount, 1, probability, today=of, is_budget=True))
    if probability and not limits:
        raise HivjaxError("budget_probability has no budget to apply to; give one, or leave it out")
    return limits


def budget_steps(budget: Any, programme_budgets: Any) -> list[Any]:
    """The years in which a budget takes a new amount, as they were given."""
    budgets = [budget, *(programme_budgets.values() if isinstance(programme_budgets, Mapping) else ())]
    return [year for each in budgets if hasattr(each, "items") for year, _ in each.items()]


def todays_spending(grid: PolicyGrid, cost: Measure, today: Today, *, in_total: bool = False) -> float:
    """What today's effort costs in the plan's first year: for one year, or `in_total` for all the plan's."""
    if cost.cells is None:
        raise _no_costs(grid)
    rate = today(cost._replace(time=grid.years[1])) / (grid.years[1] - grid.start)
    if not rate > 0:
        raise HivjaxError(
            f"{cost.name} is {rate:g} at today's effort, so a share of it means nothing; give an amount"
        )
    return rate * (grid.end - grid.start) if in_total else rate / grid.in_years(1, "a share of spending")


def _no_costs(grid: PolicyGrid) -> HivjaxError:
    return HivjaxError(
        f"model {grid.model.name!r} has no costs to budget; give it spending={{control: cost}}"
    )


def _spending(grid: PolicyGrid, programme: str) -> Measure:
    """Labels are looked for on the control's axes as well as the cost's, or one could pass for the other."""
    system, name = grid.model.system, variable_of(programme)
    cost = system.reported[f"spending_{name}"]
    both = Variable.over(name, system.controls[name].dims + cost.dims, system.axes)
    places = (Variables([both]).select(programme) or Selection(both, {})).places
    for axis in places.keys() - cost.dims:
        raise HivjaxError(
            f"programme_budgets names {programme!r}, but the spending on {name!r} is not by {axis!r}; "
            f"budget all of {name!r}, or leave that axis unsummed in the model's spending"
        )
    return Measure(f"spending_{programme}", Selection(cost, places), grid.end, grid.start)


def _amount(grid: PolicyGrid, value: Any, group: str, today: Callable[[], float]) -> float:
    if (amount := read_amount(value, f"the {group}", today)) < 0:
        raise HivjaxError(f"the {group} is {amount:g}; give an amount of zero or more")
    spent = sum(each.money * each.baseline for each in grid.accounts.values())
    if not isinstance(value, str) and 0 < amount <= min(_LIKE_A_SHARE, spent / 1000):
        share = amount * (100 if amount <= _LIKE_A_SHARE / 100 else 1)
        warn(f"the {group} of {amount:g} is money; for a share of today's spending, write '{share:g}%'")
    return amount


def _yearly(
    grid: PolicyGrid, group: str, cost: Measure, given: Any, probability: float | None, today: Today
) -> list[Limit]:
    """A mapping gives steps: each amount holds from its year until the next one's."""
    if not hasattr(given, "items"):
        given = {grid.years[1]: given}
    usual = functools.partial(todays_spending, grid, cost, today)
    steps = sorted(
        (_year(grid, year, f"the {group}", or_start=True), _amount(grid, each, group, usual))
        for year, each in given.items()
    )
    if len(dict(steps)) < len(steps):
        raise HivjaxError(f"the {group} has two amounts for one year; {_year_ends(grid)}")
    if not steps or steps[0][0] != 1:
        raise HivjaxError(f"the {group} has no amount for the first year; add one for {grid.years[1]:g}")
    limits, of = [], usual() if any(isinstance(each, str) for _, each in given.items()) else None
    for index, (since, time) in enumerate(zip(grid.years[:-1], grid.years[1:], strict=True), start=1):
        amount = [each for first, each in steps if first <= index][-1]
        length = grid.in_years(time - since, f"the {group}")
        measures = (cost._replace(time=time, since=since),)
        limits.append(
            Limit(group, measures, amount * length, 1, probability, length, today=of, is_budget=True)
        )
    return limits


def _year(grid: PolicyGrid, time: Any, what: str, *, or_start: bool = False) -> int:
    """The place among the grid's years of the one that ends at this time, or else begins with it.

    A year is no whole number of days or weeks, so the nearest will do.
    """
    time, slack = finite_number(time, f"a year of {what}"), 1 - 1e-9 if grid.year > 1 else 1e-9
    gaps = np.abs(grid.years[1:] - time)
    if gaps.min() >= slack and or_start and grid.year > 1:
        gaps = np.abs(grid.years[:-1] + 1 - time)
    if gaps.min() >= slack:
        problem = (
            "the year {:g}, which is not in" if grid.year == 1 else "the time {:g}, which ends no year of"
        )
        raise HivjaxError(f"{what} names {problem.format(time)} the plan; {_year_ends(grid)}")
    return int(gaps.argmin()) + 1


def _year_ends(grid: PolicyGrid) -> str:
    if grid.year == 1:
        return f"choose one from {grid.years[1]:g} to {grid.years[-1]:g}"
    ends = ", ".join(f"{end:g}" for end in grid.years[1:5]) + " and so on" * (len(grid.years) > 5)
    return f"name each year by the {unit_name(grid.model.time_unit)} at which it ends: {ends}"


def _date(grid: PolicyGrid, time: float, what: str) -> float:
    gaps = np.abs(grid.dates[1:] - time)
    if gaps.min() >= 1e-9:
        raise HivjaxError(
            f"{what} names the {unit_name(grid.model.time_unit)} {time:g}, which is not in the plan; "
            f"choose one from {grid.dates[1]:g} to {grid.dates[-1]:g}"
        )
    return float(grid.dates[1 + gaps.argmin()])


def _checks(
    grid: PolicyGrid, target: Target, names: Sequence[str]
) -> list[tuple[tuple[Measure, ...], float]]:
    """What a target bounds at each time, and the share of its bound that applies.

    A total is bounded year by year. A level is also bounded at each date on which the policy changes.
    """
    what, system = f"the target on {names[0]!r}", grid.model.system
    cells = {name: system.measured(name, "a target") for name in names}
    totals = [name for name in names if variable_of(name) in system.totals]
    until = grid.end if target.until is None else target.until
    first, last = (
        grid.years[_year(grid, time, what)] if totals else _date(grid, time, what)
        for time in (until if target.by is None else target.by, until)
    )
    if first > last:
        raise HivjaxError(f"{what} ends before it begins; make until no earlier than by")
    if not totals:
        times = np.unique([first, last, *grid.years, *np.intersect1d(grid.dates, grid.knots)])
        return [
            (tuple(Measure(n, cells[n], time) for n in names), 1.0) for time in times if first <= time <= last
        ]
    checks = []
    for since, time in itertools.pairwise(grid.years):
        if first <= time <= last:
            length = grid.in_years(time - since, f"the bound on {totals[0]!r}")
            if len(totals) < len(names) and length < 0.99:
                raise HivjaxError(
                    f"{what} bounds totals and levels together in a part of a year; give each its own target"
                )
            measures = tuple(Measure(n, cells[n], time, since if n in totals else None) for n in names)
            checks.append((measures, length if len(totals) == len(names) else 1.0))
    return checks


def _stretch_of(grid: PolicyGrid, target: Target) -> tuple[float, float]:
    """The times between which a target that holds always does so."""
    return (
        grid.start if target.by is None else float(target.by),
        grid.end if target.until is None else float(target.until),
    )


def _checks_always(
    grid: PolicyGrid, target: Target, names: Sequence[str]
) -> list[tuple[tuple[Measure, ...], float]]:
    """With a probability, the same draws must keep to the bound throughout, so there is one check."""
    what, sign = f"the target on {names[0]!r}", target.sign
    first, last = _stretch_of(grid, target)
    for time in (first, last):
        if not grid.start <= time <= grid.end:
            raise HivjaxError(
                f"{what} names the time {time:g}, which is not in the plan; "
                f"choose one from {grid.start:g} to {grid.end:g}"
            )
    if first >= last:
        raise HivjaxError(
            f"{what} is to hold always from {first:g} to {last:g}, which is no stretch of time; "
            "make by earlier than until and the plan's end, or leave out always"
        )
    measures = []
    for name in names:
        cells = watch(grid, grid.model.system.measured(name, "a target"))  # type: ignore
        instants = held_instants(grid, cells, first, last, sign, by_draw=bool(target.probability))
        measures += [Measure(name, cells, time, stretch=stretch) for time, stretch in instants]
    return [(tuple(measures), 1.0)] if target.probability else [((each,), 1.0) for each in measures]


def read_targets(grid: PolicyGrid, targets: Any) -> list[Limit]:
    limits = []
    for number, target in enumerate(listed_targets(grid.model.system, targets), start=1):
        together = [target.outputs] if target.probability else [(name,) for name in target.outputs]
        read = _checks_always if target.always else _checks
        checks = [check for names in together for check in read(grid, target, names)]
        sign = target.sign
        kind, when = "ceiling" if sign > 0 else "target", f"by {checks[0][0][0].time:g}"
        always = _stretch_of(grid, target) if target.always else None
        if always:
            when = "always" if target.by is None else f"always from {target.by:g}"
            when += "" if target.until is None else f" until {target.until:g}"
        group = f"{kind} ({', '.join(target.outputs)} {when})"
        if any(limit.group == group for limit in limits):
            group += f" number {number}"
        for measures, length in checks:
            amount = target.bound * length
            limits.append(Limit(group, measures, amount, sign, target.probability, length, always))
    return limits
