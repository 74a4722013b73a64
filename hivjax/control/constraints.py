"""Reading the bounds that each draw must keep to, and laying them out on a grid."""

import contextlib
import functools
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from hivjax.control.targets import Target, listed_targets
from hivjax.core.model import Model
from hivjax.core.parts import finite_number
from hivjax.errors import HivjaxError, HivjaxWarning, SolveError
from hivjax.execution.simulate import simulate
from hivjax.names import COST
from hivjax.units import year_length

MOST_CONSTRAINTS = 64
_FIRM = 100


class Bounded(NamedTuple):
    """The sum of some cells of a state or output. For a total, it is what has built up since a reset."""

    name: str
    rows: tuple[int, ...]
    sign: int  # 1 for at most, -1 for at least
    is_total: bool


class Constraint(NamedTuple):
    """It holds at each of its `times`, or if it `is_path` at every instant between the two.

    A total is counted up to each of them `since` the time before, and its bound is cut to that time's `share`
    of a year.
    """

    label: str
    quantity: Bounded
    bound: float
    times: tuple[float, ...]
    is_path: bool = False
    since: float | None = None
    shares: tuple[float, ...] | None = None
    firmness: float = 1.0  # of two that conflict, the less firm tends to give way
    size: float = 1.0  # what an excess is relative to, if the bound is zero

    @property
    def resets(self) -> tuple[float, ...]:
        return () if self.since is None else (self.since, *self.times[:-1])


class Checkpoints:
    """Constraints at a grid's nodes and the middles of its intervals. Tables are over (point, constraint, 1).

    An excess is how far a bound is broken, as a share of the bound; it is negative where there is room.

    Attributes:
        weights: Zero where a constraint does not apply. Along a path they are Simpson's, and add up to 1.
        bounds, units: Both have the constraint's sign, as the levels that a search returns do.
        kept: Zero where a total is reset.
    """

    def __init__(self, constraints: Sequence[Constraint], nodes: np.ndarray) -> None:
        self.constraints, self.points = constraints, with_middles(nodes)
        self.weights = np.zeros((len(self.points), len(constraints), 1))
        self.kept, shares = np.ones_like(self.weights), np.ones_like(self.weights)
        for i, each in enumerate(constraints):
            at = 2 * nearest(nodes, each.times)
            self.kept[2 * nearest(nodes, each.resets), i] = 0
            if each.is_path and at[0] < at[1]:
                widths = np.diff(self.points[at[0] : at[1] + 1 : 2])
                for offset, share in enumerate((1 / 6, 4 / 6, 1 / 6)):
                    self.weights[at[0] + offset : at[1] + offset : 2, i, 0] += share * widths / widths.sum()
            else:
                self.weights[at, i], shares[at, i, 0] = 1, each.shares or 1
        self.applies = self.weights > 0
        self.asked = np.array([each.bound for each in constraints])[:, None]
        self.signs = np.array([each.quantity.sign for each in constraints])[:, None]
        self.firmness = np.array([each.firmness for each in constraints])[:, None]
        self.sizes = np.array([abs(each.bound) or each.size for each in constraints])[:, None]
        self.bounds = shares * self.signs * self.asked
        self.units = shares * self.sizes

    def excess(self, levels: np.ndarray) -> np.ndarray:
        """Zero where a constraint does not apply."""
        return np.where(self.applies, (levels - self.bounds) / self.units, 0)

    @property
    def along_paths(self) -> np.ndarray:
        """Over (interval, constraint, 1): whether a constraint holds all through an interval."""
        return self.applies[1::2]

    @property
    def sides(self) -> tuple[np.ndarray, np.ndarray]:
        """1 where a constraint also holds just before a node, and just after."""
        before, after = np.zeros((2, *self.weights.shape))
        before[2::2] = after[:-1:2] = self.along_paths
        return before, after


def with_middles(nodes: np.ndarray) -> np.ndarray:
    return np.insert(nodes, range(1, len(nodes)), (nodes[:-1] + nodes[1:]) / 2)


def nearest(nodes: np.ndarray, times: Any) -> np.ndarray:
    return np.searchsorted((nodes[:-1] + nodes[1:]) / 2, times)


def read_constraints(model: Model, targets: Any, total_budget: Any) -> tuple[Model, tuple[Constraint, ...]]:
    """The model gains an output for each total whose rate is bounded."""
    system, found = model.system, []
    for target in listed_targets(system, targets):
        if target.probability is not None:
            raise HivjaxError(
                f"the target on {target.outputs[0]!r} has a probability, but optimize meets it in every "
                "draw; leave that out, or use plan"
            )
        found += [_from_target(model, target, name) for name in target.outputs]
    if total_budget is not None:
        if (amount := finite_number(total_budget, "total_budget")) < 0:
            raise HivjaxError(f"total_budget is {amount:g}; give an amount of zero or more")
        if COST not in system.totals:
            raise HivjaxError(
                f"model {model.name!r} has no costs to budget; give it spending={{control: cost}}"
            )
        found.append(
            Constraint("total budget", Bounded(COST, (0,), 1, True), amount, model.span[1:], firmness=_FIRM)
        )
    found = list(dict.fromkeys(found))
    if len(found) > MOST_CONSTRAINTS:
        raise HivjaxError(f"there are {len(found)} constraints; give at most {MOST_CONSTRAINTS}")
    for each in found if system.switches.thresholds else ():
        if each.quantity.is_total:
            raise HivjaxError(
                f"cannot keep to {each.label!r}, a total, as {system.switches.describe_thresholds()}; "
                "smooth that test, or use plan"
            )
    rates = {_rate_name(name): functools.partial(system.as_rate, name) for name in system.totals}
    named = {each.quantity.name for each in found}
    rates = {name: rate for name, rate in rates.items() if name in named and name not in system.reported}
    model = model.replace(outputs=rates) if rates else model
    return model, tuple(
        each if each.bound else each._replace(size=_usual_size(model, each)) for each in found
    )


def _usual_size(model: Model, constraint: Constraint) -> float:
    """The most that is bounded, under middling controls."""
    name, rows, _, is_total = constraint.quantity
    middling = {control: (each.lower + each.upper) / 2 for control, each in model.controls.items()}
    with warnings.catch_warnings(action="ignore", category=HivjaxWarning), contextlib.suppress(SolveError):
        series = simulate(model, controls=middling, keep=[name], progress=False)[name]
        sizes = np.abs(series.values.reshape(series.sizes["time"], -1)[:, rows].sum(axis=1))
        return float(np.nansum(sizes) / len(constraint.times) if is_total else np.nanmax(sizes)) or 1.0
    return 1.0


def _from_target(model: Model, target: Target, name: str) -> Constraint:
    system, (start, end), what = model.system, model.span, f"the target on {name!r}"
    cells: Any = system.measured(name, "a target")
    variable, is_total = cells.variable.name, cells.variable.name in system.totals
    sign, bound = target.sign, target.bound
    last = float(end if target.until is None else target.until)
    first = float((start if target.always else last) if target.by is None else target.by)
    for time in (first, last):
        if not start <= time <= end:
            raise HivjaxError(f"{what} names the time {time:g}; choose one from {start:g} to {end:g}")
    if first > last:
        raise HivjaxError(f"{what} ends before it begins; make until no earlier than by")
    when = f"at {last:g}" if first == last else f"from {first:g} to {last:g}"
    when = "always" if (first, last) == (start, end) and (target.always or not is_total) else when
    quantity = Bounded(variable, tuple(cells.rows.tolist()), sign, False)
    label = f"{name} at {'most' if sign > 0 else 'least'} {bound:.10g}"
    if is_total and not target.always:
        yearly = _years(model, first, last, what)
        return Constraint(f"{label} a year {when}", quantity._replace(is_total=True), bound, *yearly)
    reads = getattr(system.outputs.get(variable), "reads", ())
    if first == last and (is_total or any(control in reads for control in system.controls)):
        raise HivjaxError(
            f"{what} is for one instant, in which a control could do anything at no cost; "
            "give it a stretch of time, with an earlier by or with always=True"
        )
    if is_total:
        if _rate_name(variable) in system.reported:
            raise HivjaxError(f"{what} needs the name {_rate_name(variable)!r}; rename that in the model")
        label, quantity = f"rate of {label}", quantity._replace(name=_rate_name(variable))
    return Constraint(f"{label} {when}", quantity, bound, (first, last), first < last)


def _years(
    model: Model, first: float, last: float, what: str
) -> tuple[tuple[float, ...], bool, float, tuple[float, ...]]:
    """The rest of a `Constraint` on the years that end from `first` to `last`."""
    (start, end), year = model.span, year_length(model.time_unit)
    if (end - start) / year > 1000:
        raise HivjaxError(f"{what} is on each of over 1,000 years; bound its rate, with always=True")
    edges = np.append(np.arange(start, end - 1e-9 * year, year), end)
    places = nearest(edges, [first, last])
    # A year is no whole number of days or weeks, so the nearest will do.
    if places[0] == 0 or (np.abs(edges[places] - [first, last]) >= (1 if year > 1 else 1e-9)).any():
        ends = ", ".join(f"{each:g}" for each in edges[1:4]) + " and so on" * (len(edges) > 4)
        raise HivjaxError(
            f"{what} bounds each year's total, so by and until must end a year ({ends}); "
            "or bound its rate, with always=True"
        )
    edges = edges[places[0] - 1 : places[1] + 1]
    return tuple(edges[1:].tolist()), False, float(edges[0]), tuple((np.diff(edges) / year).tolist())


def _rate_name(total: str) -> str:
    return f"{total}_rate"
