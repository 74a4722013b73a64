"""Reading `controls=` and `times=`, and laying them out as stops and drives."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from hivjax.core.draws import Draws
from hivjax.core.model import Model
from hivjax.core.variables import Selection, as_labelled
from hivjax.errors import HivjaxError, suggest
from hivjax.names import broadest_first, variable_of
from hivjax.solvers.pieces import Drive

MAX_TIMES = 100_000


@dataclass(frozen=True)
class Schedule:
    """A control's `values` in one cell, over (strategy, draw, time); an axis of length one stands for all.

    The control is at `baseline` before the first time, and keeps its last value after the last.
    """

    times: np.ndarray
    values: np.ndarray
    linear: bool
    baseline: float

    def for_draws(self, rows: slice) -> "Schedule":
        return self if self.values.shape[1] == 1 else replace(self, values=self.values[:, rows])

    def between(self, stops: np.ndarray, strategy: int, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Its value at the start and end of each interval, over (interval, member or 1)."""
        values = self.values[strategy if len(self.values) > 1 else 0]
        values = values.T.take(rows, axis=1) if len(values) > 1 else values.T
        knot = np.searchsorted(self.times, stops[:-1], side="right") - 1
        after = np.minimum(knot + self.linear, len(self.times) - 1)
        gap = self.times[after] - self.times[knot]

        def at(times: np.ndarray) -> np.ndarray:
            passed = (times - self.times[knot]) / np.where(gap > 0, gap, np.inf)
            found, inside = values[np.where(passed == 1, after, knot)], (passed > 0) & (passed < 1)
            found[inside] += passed[inside, None] * (values[after[inside]] - found[inside])
            return found

        start, end = at(stops[:-1]), at(stops[1:])
        start[knot < 0] = end[knot < 0] = self.baseline
        return start, end


@dataclass(frozen=True)
class Controls:
    """A schedule for each cell of the controls, and the strategies' names if there are several sets."""

    schedules: tuple[Schedule, ...]
    strategies: tuple[str, ...] | None = None

    @property
    def by_draw(self) -> bool:
        return any(schedule.values.shape[1] > 1 for schedule in self.schedules)

    def for_draws(self, rows: slice) -> "Controls":
        return replace(self, schedules=tuple(schedule.for_draws(rows) for schedule in self.schedules))

    def drive(self, stops: np.ndarray, strategy: int, rows: np.ndarray) -> Drive:
        if all(len(each.times) == 1 and each.times[0] <= stops[0] for each in self.schedules):
            stops = stops[[0, -1]]
        linear = any(schedule.linear for schedule in self.schedules)
        ends = np.empty((2, len(stops) - 1, len(self.schedules), len(rows)))
        for index, schedule in enumerate(self.schedules):
            ends[0, :, index], ends[1, :, index] = schedule.between(stops, strategy, rows)
        return Drive(ends[0], ends[1] if linear else None)

    def gaps(self, strategy: int) -> list[int]:
        """The draws whose controls are missing, as a failed member's are in a result of `optimize`."""
        by_draw = [each.values[strategy if len(each.values) > 1 else 0] for each in self.schedules]
        return sorted({i for values in by_draw for i in np.flatnonzero(np.isnan(values[:, 0])).tolist()})


def read_times(model: Model, times: Any) -> np.ndarray:
    """By default every whole unit of time, so that totals are yearly; failing that, 101 even times."""
    first, last = model.span
    if times is None:
        length = last - first
        return np.linspace(first, last, int(length) + 1 if length % 1 == 0 and 5 <= length <= 1000 else 101)
    try:
        times = np.atleast_1d(np.asarray(times, dtype=float))
    except (TypeError, ValueError):
        raise HivjaxError("times are not numbers; give a list of times within the model's span") from None
    if times.ndim > 1 or not 0 < len(times) <= MAX_TIMES:
        raise HivjaxError(f"times have shape {times.shape}; give a flat list of 1 to {MAX_TIMES:,} times")
    _require_rising(times, "times")
    # np.arange can overshoot an end by a rounding error.
    slack = 1e-9 * (last - first)
    if times[0] < first - slack or times[-1] > last + slack:
        raise HivjaxError(
            f"times run from {times[0]:g} to {times[-1]:g}, outside the span {first:g} to {last:g}; "
            "shorten them, or use model.replace(span=...)"
        )
    return np.clip(times, first, last)


def find_stops(model: Model, times: np.ndarray, controls: Controls | None = None) -> np.ndarray:
    """Every time at which the solver stops: the ends, outputs, fixed switches and changes of control."""
    knots = [schedule.times for schedule in controls.schedules] if controls else []
    stops = np.unique(np.concatenate([model.span, times, model.system.switches.fixed(model.span), *knots]))
    return stops[(stops >= model.span[0]) & (stops <= model.span[1])]


def read_controls(model: Model, controls: Any, draws: Draws) -> Controls:
    if not hasattr(controls, "keys"):
        controls = getattr(controls, "policy", controls)  # a plan
    if isinstance(controls, xr.Dataset):
        given = {
            str(name): controls[name]
            for name in controls.data_vars
            if variable_of(str(name)) in model.controls
        }
        if not given:
            raise HivjaxError(f"controls holds none of the model's controls ({', '.join(model.controls)})")
    elif controls is None or hasattr(controls, "keys"):
        given = {} if controls is None else dict(controls)
    else:
        raise HivjaxError("controls must be a dict such as {'u1': 0.5}, or a result of optimize or plan")
    known = model.system.controls
    chosen: dict[str, Selection] = {}
    for name in (*known, *given):
        if (selection := known.select(name)) is None:
            raise HivjaxError(f"model {model.name!r} has no control {name!r}; {suggest(name, known)}")
        chosen[name] = selection
    arrays = {
        name: _as_array(model, name, given[name] if name in given else model.controls[name].baseline)
        for name in chosen
    }
    named = {tuple(map(str, a["strategy"].values)) for a in arrays.values() if "strategy" in a.dims}
    if len(named) > 1:
        raise HivjaxError("the controls are given for different strategies; give each the same ones")
    schedules: dict[str, Schedule] = {}
    for name in broadest_first(chosen):
        schedules |= _schedules(model, name, chosen[name], arrays[name], draws)
    return Controls(tuple(schedules[cell] for cell in known.cells), next(iter(named), None))


def _as_array(model: Model, name: str, given: Any) -> xr.DataArray:
    if isinstance(given, xr.DataArray):
        return given
    # Keys that are numbers are times, unless a Series is named for an axis.
    if isinstance(given, Mapping | pd.Series) and (own := model.system.controls[variable_of(name)].axes):
        is_named = isinstance(given, pd.Series) and set(given.index.names) <= {axis.name for axis in own}
        if is_named or all(isinstance(key, str) for key, _ in given.items()):
            return xr.DataArray(as_labelled(given, own, f"control {name!r}"))
    try:
        if isinstance(given, Mapping | pd.Series):
            return _steps(model, name, given)
        if not isinstance(given, Sequence) and np.ndim(given) == 0:
            return xr.DataArray(float(given))
    except HivjaxError:
        raise
    except (TypeError, ValueError):
        pass
    raise HivjaxError(
        f"control {name!r} cannot be read; give a number, steps such as {{2025: 0.1, 2030: 0.5}}, "
        "or a DataArray over time or draw"
    )


def _steps(model: Model, name: str, given: Mapping[Any, Any] | pd.Series) -> xr.DataArray:
    """From values by time. For a control with axes, each may be a number or have labels."""
    variable, by_time = model.system.controls[variable_of(name)], dict(given.items())
    times, steps = sorted(by_time, key=float), []
    for time in times:
        cells = variable.by_label(by_time[time], f"control {name!r} at {time}", "")
        steps.append(float(by_time[time]) if cells is None else cells)
    values = np.stack(np.broadcast_arrays(*steps))
    coords = {"time": np.array(times, dtype=float)} | (variable.coords if values.ndim > 1 else {})
    return xr.DataArray(values, coords, list(coords), attrs={"interpolation": "step"})


def _schedules(
    model: Model, name: str, chosen: Selection, array: xr.DataArray, draws: Draws
) -> dict[str, Schedule]:
    """By cell."""
    control, outer = model.controls[chosen.variable.name], ("strategy", "draw", "time")
    own = [dim for dim in chosen.variable.dims if dim not in chosen.places]
    if set(array.dims) - {*outer, *own} or ("time" in array.dims and "time" not in array.coords):
        raise HivjaxError(
            f"control {name!r} is over {array.dims}; "
            f"use {''.join(f'{dim}, ' for dim in own)}strategy, draw, and time with its values"
        )
    if "draw" in array.dims:
        same = draws.labels is not None and array.sizes["draw"] == len(draws)
        if not same or ("draw" in array.coords and (array["draw"].values != draws.labels).any()):
            raise HivjaxError(
                f"control {name!r} is given for {array.sizes['draw']} draws that are not those in draws=; "
                "pass the same draws, or pick one control with .sel(draw=...)"
            )
    times = array["time"].values.astype(float) if "time" in array.dims else np.array(model.span[:1])
    _require_rising(times, f"the times of control {name!r}")
    if times[0] > model.span[1]:
        raise HivjaxError(
            f"control {name!r} starts at {times[0]:g}, after the span; use the model's own times"
        )
    values = chosen.variable.aligned(array, f"control {name!r}", outer).astype(float, copy=False)
    slack = 1e-6 * max(abs(control.lower), abs(control.upper))  # float32 results round the bounds
    outside = ~((values >= control.lower - slack) & (values <= control.upper + slack))
    if "draw" in array.dims:
        outside &= ~np.isnan(values).all(axis=2, keepdims=True)
    if outside.any():
        raise HivjaxError(
            f"control {name!r} is given as {values[outside][0]:g}; "
            f"keep it within its bounds, {control.lower:g} to {control.upper:g}"
        )
    linear = len(times) > 1 and array.attrs.get("interpolation", "linear") != "step"
    return {
        chosen.variable.cells[i]: Schedule(times, values[..., i], linear, control.baseline)
        for i in chosen.rows
    }


def _require_rising(times: np.ndarray, what: str) -> None:
    if not np.isfinite(times).all() or (np.diff(times) <= 0).any():
        raise HivjaxError(f"{what} are not finite and rising; sort them and remove repeats")
