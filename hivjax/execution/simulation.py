"""Solving an ensemble tile by tile."""

import functools
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr

from hivjax.compiler.programs import Recipe, stored_program
from hivjax.compiler.runner import Runner
from hivjax.core.draws import Draws
from hivjax.core.model import Model
from hivjax.core.system import System
from hivjax.core.vectorized import STATES, for_solvers
from hivjax.execution import negativity
from hivjax.execution.hardware import Hardware, as_tiles, on_device, over_tiles, runner, tile_width
from hivjax.execution.progress import Advance, ignore
from hivjax.execution.results import all_ok, build_dataset
from hivjax.execution.retries import solve_apart
from hivjax.execution.schedules import Controls, find_stops
from hivjax.solvers.choice import choose_method
from hivjax.solvers.error_control import NOT_FINITE, SOLVED, TOO_MANY_STEPS
from hivjax.solvers.integrate import Path, Stepping, integrate
from hivjax.solvers.pieces import Drive, Tile
from hivjax.solvers.runge_kutta import RungeKutta
from hivjax.solvers.tolerance import Tolerance
from hivjax.status import NO_CONTROLS, OK, STARTS_NEGATIVE

_NEGATIVE_START = 3
_REASONS = {
    TOO_MANY_STEPS: "too many steps, even with a stiff solver; check the rates, or add output times",
    NOT_FINITE: "a rate or state is not finite; look for division by zero, unbounded growth, "
    "or a rate per person that is not multiplied by its state",
    _NEGATIVE_START: STARTS_NEGATIVE,
}
_MANY_MEMBERS = 4096  # that repay the time to compile long equations as one loop
_CALL_BYTES = 2**23  # enough to hide the cost of a call, and still in cache when copied out


def _reason(system: System, code: int) -> str:
    if code == TOO_MANY_STEPS and system.switches.thresholds:
        return (
            f"too many steps: {system.switches.describe_thresholds()}, and may be switching without end; "
            "smooth its test, as with jax.nn.sigmoid, or add output times"
        )
    return _REASONS.get(code, OK)


class _Solved(NamedTuple):
    path: Path
    faults: Any  # of each member, where its tile was solved


@stored_program
def program(
    system: System,
    keep: tuple[str, ...],
    method: RungeKutta | None,
    *,
    wide: bool,
    on_cpu: bool,
    in_parts: bool = False,
) -> Recipe:
    """A function of `((values, drive), (stops, n_intervals, reaches, tolerance), n_tiles)`.

    With no `method` it is implicit.
    """

    def solve(inputs: Any, shared: Any) -> _Solved:
        (values, drive), (stops, count, reaches, tolerance) = inputs, shared
        run = (
            runner(system, wide=wide, on_cpu=on_cpu)
            if method and not system.switches.thresholds
            else Runner()
        )
        stepping = Stepping(method=method, implicit=method is None, run=run)
        options = {"tolerance": tolerance, "n_intervals": count, "reaches": reaches}
        path = integrate(system, values, stops, drive, keep=keep, stepping=stepping, **options)
        fault = jnp.where(jnp.isfinite(path.objective), SOLVED, NOT_FINITE)
        return _Solved(
            path, jnp.where(system.starts_negative(Tile(system, values).x0), _NEGATIVE_START, fault)
        )

    return Recipe(over_tiles(solve, wide=wide), on_cpu=on_cpu, large=system.is_large, in_parts=in_parts)


@dataclass(frozen=True)
class Simulation:
    """A checked request to simulate. It is a `Job`.

    `room` pads the stops to that many, so that runs with fewer share one compiled program. `width` is the
    members in a tile, if not those that suit a large ensemble. One that `is_repeated` is among many with
    the same compiled program.
    """

    model: Model
    draws: Draws
    controls: Controls
    times: np.ndarray
    keep: tuple[str, ...]
    tolerance: Tolerance
    hardware: Hardware
    room: int = 0
    width: int | None = None
    is_repeated: bool = False

    @functools.cached_property
    def system(self) -> System:
        return self.model.system.varying(self.draws.columns)

    @property
    def n_cells(self) -> int:
        return sum(self.model.system.reported[name].size for name in self.keep)

    @property
    def members_per_draw(self) -> int:
        return len(self.controls.strategies or (None,))

    @property
    def is_brief(self) -> bool:
        return not self.is_repeated and self.members_per_draw * len(self.draws) < _MANY_MEMBERS

    @property
    def bytes_per_draw(self) -> int:
        return self.members_per_draw * (self.hardware.dtype.itemsize * self.n_cells * len(self.times) + 16)

    @property
    def scratch_per_draw(self) -> int:
        return 0

    @property
    def identity(self) -> tuple[Any, ...]:
        schedules = [(each.times, each.values, each.linear) for each in self.controls.schedules]
        return "simulate", self.times, self.keep, self.tolerance, self.controls.strategies, schedules

    def chunk(self, rows: slice) -> "Simulation":
        controls = self.controls.for_draws(rows)
        return replace(self, draws=self.draws[rows], controls=controls, is_repeated=not self.is_brief)

    def solve(self, advance: Advance) -> xr.Dataset:
        found, notes = self.explained(advance)
        result = build_dataset(self.model, self.draws, self.controls.strategies, self.times, found)
        return result.assign_attrs(notes) if notes else result

    def explained(self, advance: Advance) -> tuple[dict[str, np.ndarray], dict[str, str]]:
        """The arrays, and what `explain` says of them."""
        found = self.arrays(advance)
        return found, self.explain(found.pop(negativity.MARKS))

    def explain(self, marks: np.ndarray) -> dict[str, str]:
        """A result's attributes, given marks over (strategy, draw). It looks closely at one marked member."""
        if not marks.any():
            return {}
        (strategy, draw), times = (
            map(int, np.argwhere(marks)[0]),
            np.linspace(*self.model.span, negativity.TIMES),
        )
        one = replace(self.chunk(slice(draw, draw + 1)), times=times, keep=self.model.states, room=0)
        found = one.arrays(ignore)
        cells = np.concatenate(
            [found[name][strategy, 0].reshape(len(times), -1) for name in one.keep], axis=1
        )
        return negativity.explain(self.model, one.draws, one.controls, strategy, times, cells.T)

    def faults(self) -> np.ndarray:
        """Each member's status before it is solved, over (strategy, draw)."""
        status, faults = (
            all_ok((self.members_per_draw, len(self.draws))),
            self.draws.faults(self.system.unsigned),
        )
        for strategy, row in enumerate(status):
            row[self.controls.gaps(strategy)] = NO_CONTROLS
            row[list(faults)] = list(faults.values())
        return status

    def arrays(self, advance: Advance) -> dict[str, np.ndarray]:
        """Each variable over (strategy, draw, time, its axes) or (strategy, draw), and `negativity.MARKS`."""
        with on_device(self.hardware.devices[0]):  # setting up computes a little too
            return _Run(self).solve(advance)

    def compile(self) -> None:
        """By solving one tile, whose results are dropped."""
        with on_device(self.hardware.devices[0]):
            run = _Run(self)
            run.call(0, np.zeros((1, run.width), int), run.method)


class _Run:
    """One simulation's result arrays, filled in by several threads."""

    def __init__(self, job: Simulation) -> None:
        self.job, self.dtype, self.width = job, job.hardware.dtype, job.width or tile_width(job.system)
        system, stops = job.system, find_stops(job.model, job.times, job.controls)
        breaks = find_stops(job.model, np.zeros(0), job.controls)
        self.method = choose_method(system, stops, breaks, job.tolerance.rtol)
        self.n_intervals = len(stops) - 1
        self.stops = np.pad(stops, (0, max(job.room - len(stops), 0)), mode="edge")
        after = np.searchsorted(breaks, self.stops[1:]).clip(1)
        reaches = np.searchsorted(stops, breaks[np.stack([after - 1, after], axis=1)])
        tolerance = job.tolerance.astype(self.dtype, system.states.size)
        self._shared = self.stops.astype(self.dtype), self.n_intervals, reaches, tolerance
        self.at_times = (
            slice(len(stops)) if len(stops) == len(job.times) else np.searchsorted(stops, job.times)
        )
        changing = sum(len(schedule.times) > 1 for schedule in job.controls.schedules)
        member_bytes = 8 * (
            (job.n_cells + system.states.size + 2 * changing) * len(self.stops) + system.values.size
        )
        on_cpu = int(np.clip(_CALL_BYTES // (member_bytes * self.width), 1, 64))
        self.n_tiles = job.hardware.tiles_per_call(on_cpu, 4 * member_bytes)
        # Members are last, as in a tile, so that results are copied out in whole cache lines.
        n_strategies, room = job.members_per_draw, -(-len(job.draws) // self.width) * self.width
        self.series = {
            name: np.empty((n_strategies, len(job.times), *system.reported[name].sizes, room), self.dtype)
            for name in job.keep
        }
        self.objective, self.negative = (
            np.empty((n_strategies, room), self.dtype),
            np.zeros((n_strategies, room), bool),
        )
        self.status = job.faults()
        self.failed = self.status != OK
        self._shared_drives: dict[tuple[int, int], Drive] = {}  # the latest, where every draw has the same

    def solve(self, advance: Advance) -> dict[str, np.ndarray]:
        job, n = self.job, len(self.job.draws)
        size = self.width * job.hardware.share(-(-n // self.width), self.n_tiles)

        def work(item: tuple[int, int]) -> None:
            strategy, first = item
            self._solve_run(strategy, first, ~self.failed[strategy, first : first + size])
            advance(min(size, n - first))

        job.hardware.each(work, [(s, first) for s in range(len(self.status)) for first in range(0, n, size)])
        variables = {name: np.moveaxis(array[..., :n], -1, 1) for name, array in self.series.items()}
        variables["objective"], failed = self.objective[:, :n], np.nonzero(self.failed)
        for array in variables.values():
            array[failed] = np.nan
        return variables | {"status": self.status, negativity.MARKS: self.negative[:, :n] & ~self.failed}

    def _solve_run(self, strategy: int, first: int, usable: np.ndarray) -> None:
        """Solve consecutive members. Places with no usable member are filled from the same tile."""
        real = np.zeros((-(-len(usable) // self.width), self.width), dtype=bool)
        real.flat[: len(usable)] = usable
        places = first + np.arange(real.size).reshape(real.shape)
        members = np.where(real, places, (places[:, 0] + real.argmax(axis=1))[:, None])
        (path, faults), run = self.call(strategy, members, self.method), slice(first, first + real.size)
        for name, array in path.series.items():
            into = self.series[name][strategy, ..., run]
            into.reshape(*into.shape[:-1], *real.shape)[...] = np.moveaxis(np.asarray(array), 0, -2)
        self.objective[strategy, run], self.negative[strategy, run] = (
            path.objective.ravel(),
            path.negative.ravel(),
        )
        for tile in np.flatnonzero(real.any(axis=1) & ((path.outcome != SOLVED) | faults.any(axis=1))):
            failures = solve_apart(members[tile, real[tile]], functools.partial(self._attempt, strategy))
            for member, code in failures.items():
                self._fail(strategy, member, code)

    def _attempt(self, strategy: int, members: np.ndarray, implicit: bool) -> int:
        tile = np.resize(members, (1, 1 if implicit else self.width))
        path, faults = self.call(strategy, tile, None if implicit else self.method)
        if path.outcome[0] != SOLVED:
            return _NEGATIVE_START if (faults == _NEGATIVE_START).all() else int(path.outcome[0])
        for lane, member in enumerate(members):
            for name, array in path.series.items():
                self.series[name][strategy, ..., member] = array[0, ..., lane]
            self.objective[strategy, member], self.negative[strategy, member] = (
                path.objective[0, lane],
                path.negative[0, lane],
            )
            if faults[0, lane]:
                self._fail(strategy, member, int(faults[0, lane]))
        return SOLVED

    def _fail(self, strategy: int, member: int, code: int) -> None:
        self.status[strategy, member], self.failed[strategy, member] = _reason(self.job.system, code), True

    def _drive(self, strategy: int, rows: np.ndarray, width: int, n_tiles: int) -> Drive:
        controls, key = self.job.controls, (strategy, width)
        if (drive := self._shared_drives.get(key)) is None:
            rows = rows if controls.by_draw else np.zeros(n_tiles * width, int)
            drive = controls.drive(self.stops[: self.n_intervals + 1], strategy, rows)
            room = n_tiles, 1 if len(drive.start) < self.n_intervals else len(self.stops) - 1
            drive = jax.tree.map(lambda end: as_tiles(end, width, self.dtype, room), drive)
            if not controls.by_draw:
                self._shared_drives = {key: drive}
        return drive

    def call(self, strategy: int, members: np.ndarray, method: RungeKutta | None) -> _Solved:
        """Solve members given over (tile, place). Series come back over (tile, time, their axes, place)."""
        job, system, (count, width) = self.job, self.job.system, members.shape
        rows, n_tiles = members.ravel(), self.n_tiles if method else 1
        values = as_tiles(job.draws.values(rows), width, self.dtype, (n_tiles,))
        # Hundreds of scalar states come back as one array, since each result has code of its own.
        compiled = for_solvers(system)
        keep = tuple(dict.fromkeys(name if name in compiled.reported else STATES for name in job.keep))
        target = {"wide": job.hardware.wide, "on_cpu": job.hardware.on_cpu}
        solve = program(compiled, keep, method, **target, in_parts=system.is_long and job.is_brief)
        solved = solve((values, self._drive(strategy, rows, width, n_tiles)), self._shared, count)
        path, faults = jax.tree.map(lambda array: np.asarray(array)[:count], solved)
        found = {name: array[:, self.at_times] for name, array in path.series.items()}
        series = {}
        for name in job.keep:
            array = found[name] if name in found else found[STATES][:, :, system.states.index[name]]
            series[name] = array.reshape(count, -1, *system.reported[name].sizes, width)
            if name in system.totals:
                with np.errstate(invalid="ignore"):
                    series[name] = np.diff(series[name], axis=1, prepend=self.dtype.type(0))
        return _Solved(path._replace(series=series), faults)
