"""The cases of an analysis (strategies, draws and times), and running a kernel over all of them."""

import functools
import math
from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from hivjax.analysis.linear import SMALL
from hivjax.analysis.roles import Roles
from hivjax.compiler.programs import cached_program, tuned_jit
from hivjax.core.draws import Draws
from hivjax.core.model import Model
from hivjax.errors import HivjaxError, SolveError, suggest, warn
from hivjax.execution.hardware import Hardware
from hivjax.execution.results import all_ok, commonest
from hivjax.execution.schedules import MAX_TIMES, Controls
from hivjax.names import variable_of
from hivjax.status import NO_CONTROLS, OK

MAX_CASES = 50_000_000
_TILE_NUMBERS = 2**15  # a tile's matrices should stay in a core's second-level cache


@dataclass(frozen=True)
class Cases:
    """Every combination of strategy, draw and time, numbered in that order. `times` is 0-D for one time."""

    model: Model
    draws: Draws
    controls: Controls
    times: np.ndarray

    def __post_init__(self) -> None:
        require_few(len(self), "strategies, draws and times")

    @property
    def shape(self) -> tuple[int, int, int]:
        return len(self.controls.strategies or (None,)), len(self.draws), self.times.size

    def __len__(self) -> int:
        return int(np.prod(self.shape))

    def inputs(self, cases: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The time, values and controls of these cases, which are the last axis."""
        strategy, draw, time = np.unravel_index(cases, self.shape)
        u = np.empty((len(self._efforts), len(cases)))
        for index, effort in enumerate(self._efforts):
            u[index] = effort[strategy, draw, time]
        return self.times.reshape(-1)[time], self.draws.values(draw), u

    @functools.cached_property
    def _efforts(self) -> list[np.ndarray]:
        stops = np.clip(np.append(self.times, np.max(self.times)), *self.model.span)
        efforts = []
        for schedule in self.controls.schedules:
            strategies, rows = range(len(schedule.values)), np.arange(schedule.values.shape[1])
            efforts.append(np.stack([schedule.between(stops, s, rows)[0].T for s in strategies]))
        return [np.broadcast_to(effort, self.shape) for effort in efforts]

    def status(self, faults: np.ndarray, reasons: Mapping[int, str]) -> np.ndarray:
        """Each case's status, from a kernel's codes. A fault in the input is the better explanation."""
        status = all_ok(self.shape)
        for code, reason in reasons.items():
            status[faults.reshape(self.shape) == code] = reason
        for strategy in range(len(status)):
            status[strategy, self.controls.gaps(strategy)] = NO_CONTROLS
        for draw, reason in self.draws.faults(self.model.system.unsigned).items():
            status[:, draw] = reason
        return status.reshape(-1)

    def label(self, array: np.ndarray, *inner: str) -> xr.DataArray:
        """From (..., case), an array over (strategy)(draw)(time), then the `inner` axes."""
        axes = {"strategy": self.controls.strategies, "draw": self.draws.labels}
        coords: dict[str, Any] = {name: np.asarray(v) for name, v in axes.items() if v is not None}
        dims = [*coords, *["time"] * self.times.ndim]
        shape = [len(each) for each in coords.values()] + list(self.times.shape)
        coords["time"] = (["time"] * self.times.ndim, self.times, {"units": self.model.time_unit})
        data = np.moveaxis(array, -1, 0).reshape((*shape, *array.shape[:-1]))
        return xr.DataArray(data, coords, (*dims, *inner))


@cached_program
def _program(kernel: Callable[..., Any], roles: Roles) -> Any:
    return tuned_jit(functools.partial(kernel, roles))


def run_tiles(
    kernel: Callable[..., Any], roles: Roles, count: int, inputs: Callable[[np.ndarray], Any]
) -> dict[str, np.ndarray]:
    """Apply `kernel(roles, *inputs(members))` to `count` members, in tiles of one width, on every core."""
    hardware, program = Hardware(), _program(kernel, roles)
    n, (room, most) = roles.system.states.size, (256, 2**16) if hardware.wide else (1, 512)
    fitting = _TILE_NUMBERS * room // n**2
    # A large matrix fills a CPU's vectors by itself.
    width = min(
        2 ** int(np.log2(max(fitting, 16 if n <= SMALL else 1))), most if n <= SMALL or hardware.wide else 1
    )
    dtype, results = hardware.dtype, {}

    def work(first: int) -> None:
        members = np.minimum(np.arange(first, first + width), count - 1)
        for name, array in program(*(np.asarray(each, dtype) for each in inputs(members))).items():
            if name not in results:  # of threads that get here together, the first one's array stays
                results.setdefault(name, np.empty((*array.shape[:-1], count), array.dtype))
            results[name][..., first : first + width] = np.asarray(array)[..., : count - first]

    hardware.each(work, range(0, count, width))
    return results


def read_time(model: Model, time: Any) -> np.ndarray:
    """The times at which to freeze the rates. They may lie outside the span, to reach a limit."""
    try:
        times = np.asarray(model.span[0] if time is None else time, dtype=float)
    except (TypeError, ValueError):
        times = np.array(np.nan)
    if times.ndim > 1 or not 0 < times.size <= MAX_TIMES or not np.isfinite(times).all():
        raise HivjaxError(f"time must be one finite number, or a list of at most {MAX_TIMES:,} of them")
    return times


def read_along(
    model: Model, along: Any, draws: Draws, most: int, *, controls: bool = False
) -> dict[str, np.ndarray]:
    """The values to step through, by parameter, state or control. A name with several cells sets them all."""
    names = model.system.values + model.system.controls if controls else model.system.values
    if not isinstance(along, Mapping) or not 0 < len(along) <= most:
        wanted = "one name" if most == 1 else "one or two names"
        raise HivjaxError(
            f"along must map {wanted} to values, as in along={{{next(iter(names))!r}: [1, 2, 3]}}"
        )
    grids = {}
    for name, given in along.items():
        if not controls and variable_of(str(name)) in model.controls:
            raise HivjaxError(
                f"along names the control {name!r}, which only a sweep of R0, an output or the objective "
                "can step through; name a parameter or state"
            )
        if names.select(name) is None:
            raise HivjaxError(f"along names {name!r}, which is no parameter or state; {suggest(name, names)}")
        try:
            grids[name] = grid = np.asarray(given, dtype=float)
        except (TypeError, ValueError):
            grid = np.array(np.nan)
        if grid.ndim != 1 or not len(grid) or not np.isfinite(grid).all() or len(set(grid)) < len(grid):
            raise HivjaxError(f"the values of {name!r} in along must be a list of different finite numbers")
    require_few(len(draws) * math.prod(map(len, grids.values())), "draws and values")
    return grids


def cross(draws: Draws, grids: Mapping[str, np.ndarray]) -> Draws:
    """Every draw at every point of the grids, as one batch. Controls are left to the caller."""
    points, rows = grid_points(draws, grids)
    columns = {name: column[rows] for name, column in draws.columns.items()}
    values = {name: each for name, each in points.items() if variable_of(name) in draws.variables}
    columns |= draws.variables.expand(values, "along", "parameter or state")
    return replace(draws, columns=columns, labels=np.arange(len(rows)))


def grid_points(draws: Draws, grids: Mapping[str, np.ndarray]) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """For each member of `cross`: its value of each name, and its draw."""
    *points, rows = (each.ravel() for each in np.meshgrid(*grids.values(), range(len(draws)), indexing="ij"))
    return dict(zip(grids, points, strict=True)), rows


def uncross(result: xr.Dataset, model: Model, draws: Draws, grids: Mapping[str, np.ndarray]) -> xr.Dataset:
    """Undo `cross`. A state's axis is named `initial_<state>`, since the state itself is a variable."""
    axes = {
        (f"initial_{name}" if variable_of(name) in model.states else name): grid
        for name, grid in grids.items()
    }
    for name in axes.keys() & {*result.variables, *result.dims}:
        raise HivjaxError(f"parameter {name!r} has a name that this result needs; rename it")
    result.attrs["along"] = list(axes)
    axes |= {} if draws.labels is None else {"draw": draws.labels}
    sizes, variables = [len(axis) for axis in axes.values()], {}
    for name, variable in result.data_vars.items():
        rest = variable.transpose("draw", ...)
        variables[name] = ((*axes, *rest.dims[1:]), rest.values.reshape(*sizes, *rest.shape[1:]), rest.attrs)
    coords = {name: coord for name, coord in result.coords.items() if name != "draw"}
    return xr.Dataset(variables, coords | axes, result.attrs)


def named_axes(model: Model) -> dict[str, list[str]]:
    """For the attributes of a result that has the model's axes."""
    return {"axes": [axis.name for axis in model.axes]} if model.axes else {}


def require_few(count: float, what: str) -> None:
    if count > MAX_CASES:
        raise HivjaxError(f"the {what} make {count:,.0f} cases; ask for at most {MAX_CASES:,} at a time")


def report(model: Model, what: str, status: np.ndarray, *, fate: str = "marked in status") -> int:
    """A single case that failed raises. An ensemble counts its failures, and warns."""
    reasons = Counter(status[status != OK].tolist())
    if reasons and status.ndim == 0:
        raise SolveError(f"model {model.name!r} gives no {what}: {status.item()}")
    if reasons:
        warn(f"{reasons.total()} of {status.size} runs give no {what} and are {fate}: {commonest(reasons)}")
    return reasons.total()
