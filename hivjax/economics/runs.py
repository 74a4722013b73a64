"""A result as arrays over (strategy, draw, time): which runs count, and sums over time."""

from collections import Counter
from collections.abc import Collection, Iterator, Mapping
from itertools import combinations

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from hivjax.economics.strata import Part, cell_weights, find, part_of
from hivjax.errors import HivjaxError, suggest, warn
from hivjax.names import variable_of
from hivjax.status import OK, excused_members
from hivjax.units import known_years_in, years_in

Array = NDArray[np.float64]

_QUADRATURE_TOLERANCE = 0.01
_MOST_DISCOUNT_IN_A_PERIOD = 0.16


class Runs:
    """The strategies that were solved, on the draws that all of them solved, from `start` on.

    The `references` count as solved even where they cannot meet a bound.
    """

    def __init__(
        self, result: xr.Dataset | Mapping[str, xr.Dataset], start: float | None, references: Collection[str]
    ) -> None:
        data = _as_dataset(result)
        status = data["status"].expand_dims([dim for dim in ("strategy", "draw") if dim not in data.dims])
        self.members, solved, shared = _count_members(status, references)
        times, first = data["time"].values.astype(float), float(data.attrs["span"][0])
        self.start = first if start is None else float(start)
        at_start = np.isclose(times, self.start, rtol=0, atol=1e-9 * (times[-1] - first))
        if self.start != first and not at_start[:-1].any():
            raise HivjaxError(f"start is {self.start:g}; give an output time before {times[-1]:g}")
        self.start = float(times[at_start][0]) if at_start.any() else self.start
        self._data = data
        self._chosen = {"strategy": solved, "draw": shared, "time": times >= self.start}
        self.times = times[times >= self.start]
        self.strategies: list[str] = status["strategy"].values[solved].tolist()
        self.draws = status["draw"].values[shared]
        self.infected: list[str] = list(data.attrs.get("infected", ()))
        self._time_unit = str(data.attrs.get("time_unit"))

    def kind(self, name: str) -> str | None:
        """Whether a variable is a "total" for each period or a "level" (a state or output), if either."""
        kind = self._data[variable_of(name)].attrs.get("kind") if self.has(name) else None
        return "level" if kind in ("state", "level") else kind if kind == "total" else None

    def has_strata(self, name: str) -> bool:
        return bool(part_of(self._data, name).labels)

    def strata(self, *names: str) -> Iterator[list[Array]]:
        """These variables in each stratum of the axes that they all have."""
        parts = [part_of(self._data, name) for name in names]
        shared = [axis for axis in parts[0].free if all(axis in part.free for part in parts)]
        for cells in zip(*(part.names(shared) for part in parts), strict=True):
            yield [self.values({cell: 1}) for cell in cells]

    def values(self, weights: Mapping[str, float]) -> Array:
        """The weighted sum of variables or of their parts. Where parts overlap, the smaller one counts."""
        groups: dict[str, list[tuple[Part, float]]] = {}
        for name, weight in weights.items():
            groups.setdefault(variable_of(name), []).append((part_of(self._data, name), weight))
        return np.sum([self._weighted(parts) for parts in groups.values()], axis=0)

    def _weighted(self, parts: list[tuple[Part, float]]) -> Array:
        first = parts[0][0]
        whole = first if len(parts) == 1 else part_of(self._data, first.variable)
        weights = cell_weights(parts)[(*(whole.places.get(axis, slice(None)) for axis in whole.labels), ...)]
        counted = weights != 0  # a cell that has no weight may be NaN
        sums = [
            xr.Variable(
                block.dims[: block.ndim - weights.ndim], block.values[..., counted] @ weights[counted]
            )
            for _, block in whole.blocks(whole.free)
        ]
        variable = xr.Variable.concat(sums, "draw") if len(sums) > 1 else sums[0]
        values = variable.set_dims({dim: len(chosen) for dim, chosen in self._chosen.items()}).values
        return values[np.ix_(*self._chosen.values())]

    def has(self, name: str) -> bool:
        return isinstance(name, str) and variable_of(name) in self._data.data_vars

    def require(self, name: str, setting: str, kinds: tuple[str, ...] = ("total", "level")) -> None:
        part = find(self._data, name)
        if part and self.kind(name) in kinds:
            if not part.adds_up:
                raise HivjaxError(
                    f"{setting} names {name!r}, which has several cells and is no count to add up; "
                    f"name its cells, as in {part.names(part.free)[0]!r}"
                )
            return
        if part and part.array.attrs.get("kind") == "control":
            raise HivjaxError(f"{setting} names the control {name!r}; price it in the model's `spending`")
        known = [str(other) for other in self._data.data_vars if self.kind(str(other)) in kinds]
        what = "states, outputs or totals" if "total" in kinds else "states or outputs"
        raise HivjaxError(
            f"{setting} names {name!r}, which is none of the result's {what}; {suggest(name, known)}"
        )

    @property
    def years_in_unit(self) -> float:
        return years_in(self._time_unit)

    @property
    def in_years(self) -> bool:
        return known_years_in(self._time_unit) is not None

    @property
    def can_integrate(self) -> bool:
        return self.in_years and len(self.times) >= 3 and self.times[0] == self.start

    def weighted_sum(self, weights: Mapping[str, float], what: str, discount: float = 0.0) -> Array:
        """The sum over time of each variable times its weight: events for totals, person-years for levels."""
        amount = np.zeros((len(self.strategies), len(self.draws)))
        for kind, add_up in (("total", self.add_periods), ("level", self._integrate)):
            if terms := {name: weight for name, weight in weights.items() if self.kind(name) == kind}:
                amount += add_up(self.values(terms), what, discount)
        if not np.isfinite(amount).all():
            strategy = self.strategies[int(np.argmin(np.isfinite(amount).all(axis=1)))]
            raise HivjaxError(f"{what} of strategy {strategy!r} is not finite; check {', '.join(weights)}")
        return amount

    def add_periods(self, amounts: Array, what: str, discount: float) -> Array:
        """A period's amount is taken to be spread evenly over it."""
        later, force = self.times > self.start, np.log1p(discount)
        if not force:
            return amounts[..., later].sum(axis=-1)
        edges = force * self.years_in_unit * np.append(0, self.times[later] - self.start)
        if np.diff(edges).max() > max(_MOST_DISCOUNT_IN_A_PERIOD, force * (1 + 1e-9)):
            raise HivjaxError(f"the output times are too far apart to discount {what}; ask for yearly times")
        return amounts[..., later] @ (np.exp(-edges[:-1]) * -np.expm1(-np.diff(edges)) / np.diff(edges))

    def _integrate(self, levels: Array, what: str, discount: float) -> Array:
        from scipy.integrate import simpson, trapezoid

        years = (self.times - self.start) * self.years_in_unit
        if not self.can_integrate:
            raise HivjaxError(
                f"{what} needs three or more output times, from {self.start:g} on; ask for more"
            )
        levels = levels * np.exp(-np.log1p(discount) * years)
        fine, coarse = simpson(levels, x=years), trapezoid(levels, x=years)
        size = np.abs(fine).mean(axis=1)
        gap = (np.abs(fine - coarse).mean(axis=1) / np.where(size > 0, size, 1)).max()
        if gap > _QUADRATURE_TOLERANCE:
            warn(
                f"{what} is summed from output times so far apart that two rules differ by {gap:.0%}; "
                "ask for closer times"
            )
        return np.asarray(fine)


def _as_dataset(result: xr.Dataset | Mapping[str, xr.Dataset]) -> xr.Dataset:
    named = isinstance(result, Mapping) and not isinstance(result, xr.Dataset)
    parts = list(result.values()) if named else [result]
    datasets = [p for p in parts if isinstance(p, xr.Dataset) and "status" in p and "span" in p.attrs]
    if not parts or len(datasets) < len(parts) or any("time" not in part.dims for part in datasets):
        raise HivjaxError("give a whole result of simulate, optimize or plan, or a dict of them by name")
    for time in (part["time"] for part in datasets):
        if not np.array_equal(time, time.attrs.get("solved_at", time)[: len(time)]):
            raise HivjaxError(
                "some of the result's times were left out, and their share of its totals with them; "
                "pass it with all its times, and set start= to count from a later one"
            )
    # Scenarios may have different bounds, which would keep them from being joined.
    datasets = [part.drop_dims("constraint") if "constraint_bound" in part else part for part in datasets]
    data = datasets[0]
    if named:
        if any("strategy" in part.dims for part in datasets):
            raise HivjaxError("each result in the dict must be one strategy; pick it with .sel(strategy=...)")
        shared = [name for name in data.data_vars if all(name in part for part in datasets)]
        shapes = {(tuple(p.attrs["span"]), p.attrs.get("time_unit"), "draw" in p.dims) for p in datasets}
        # Joining would copy a variable to each label of an axis that it lacks, and so count it many times.
        if differing := [name for name in shared if len({_axes(part[name]) for part in datasets}) > 1]:
            raise HivjaxError(f"the results differ in the axes of {differing[0]!r}; sum it over them first")
        try:
            pieces = [part[shared].reset_coords(drop=True) for part in datasets]
            data = xr.concat(pieces, "strategy", data_vars="all", join="exact")
        except ValueError:
            shapes.clear()
        if len(shapes) != 1:
            what = "span, times" + ", labels" * ("axes" in data.attrs)
            raise HivjaxError(f"the results differ in their {what} or draws; run them with the same ones")
        data = data.assign_coords(strategy=np.array([str(name) for name in result], dtype=object))
        _warn_if_unpaired(dict(zip(map(str, result), datasets, strict=True)))
    if "strategy" not in data.coords:
        data = data.assign_coords(strategy="result")
    if extra := set(data["status"].dims) - {"strategy", "draw"}:
        raise HivjaxError(f"the result is also over {extra.pop()!r}; pick one value of it with .sel(...)")
    return data


def _axes(variable: xr.DataArray) -> frozenset[object]:
    return frozenset(variable.dims) - {"draw", "time"}


def _warn_if_unpaired(results: Mapping[str, xr.Dataset]) -> None:
    """A scenario may change some drawn values on purpose, so one name drawn alike is enough.

    `attrs["sample"]` marks each name by the order of its first few draws.
    """
    marks = {
        name: dict(word.rsplit(":", 1) for word in result.attrs.get("sample", "").split())
        for name, result in results.items()
    }
    for (one, ours), (other, theirs) in combinations(marks.items(), 2):
        if (both := ours.keys() & theirs.keys()) and all(ours[key] != theirs[key] for key in both):
            warn(
                f"{one!r} and {other!r} were run on different draws, so their differences are partly "
                "sampling noise, and intervals, probabilities and evpi are wrong; "
                "simulate every scenario with the same draws"
            )
            return


def _count_members(
    given: xr.DataArray, references: Collection[str]
) -> tuple[pd.DataFrame, NDArray[np.bool_], NDArray[np.bool_]]:
    """Strategies are compared draw by draw, so a draw that fails for one is left out for all."""
    status = given.transpose("strategy", "draw").values.astype(object)
    excused = excused_members(status, given["strategy"].values.tolist(), references)
    ok = (status == OK) | excused
    solved = ok.any(axis=1)
    shared = ok[solved].all(axis=0)
    reasons = [Counter(row[~good]).most_common(1) for row, good in zip(status, ok, strict=True)]
    members = pd.DataFrame(
        {
            "strategy": given["strategy"].values,
            "draws": ok.shape[1],
            "failed": (~ok).sum(axis=1),
            "used": np.where(solved, shared.sum(), 0),
            "reason": [str(reason[0][0]) if reason else "" for reason in reasons],
        }
    )
    if excused.any():
        members["used_past_a_bound"] = excused[:, shared].sum(axis=1)
    if not ok.all():
        example = f"{(~ok).sum()} of {ok.size} runs failed (such as: {status[~ok][0]})"
        if not (solved.any() and shared.any()):
            raise HivjaxError(f"{example}, and no draw is left to compare the strategies on; see `status`")
        lost = ", ".join(map(repr, given["strategy"].values[~solved].tolist()))
        warn(
            f"{example}, so the tables use {shared.sum()} of {len(shared)} draws"
            f"{f' and leave out {lost}' if lost else ''}; see the `members` table"
        )
    return members, solved, shared
