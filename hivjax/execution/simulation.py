"""Solving an ensemble tile by tile, and keeping one bad member from spoiling its tile."""

from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr

from hivjax.core.draws import Draws
from hivjax.core.model import Model
from hivjax.core.system import System
from hivjax.execution import negativity
from hivjax.compiler.programs import cached_program, tuned_jit
from hivjax.execution.hardware import TILE, Hardware, as_tiles, over_tiles, runner
from hivjax.solvers.pieces import Drive, Tile
from hivjax.execution.progress import Advance
from hivjax.execution.results import all_ok, build_dataset
from hivjax.compiler.runner import Runner
from hivjax.execution.schedules import Controls, find_stops
from hivjax.solvers.solver import NOT_FINITE, SOLVED, TOO_MANY_STEPS
from hivjax.solvers.integrate import Stepping, integrate
from hivjax.solvers.tolerance import Tolerance

_NEGATIVE_START = 3
_REASONS = {
    TOO_MANY_STEPS: "too many steps, even with a stiff solver; check the rates, or add output times",
    NOT_FINITE: "a rate or state is not finite; look for division by zero or unbounded growth",
    _NEGATIVE_START: "a starting value works out negative; check the parameters that it depends on",
}
_CALL_BYTES = 2**23  # enough to hide the cost of a call, and still in cache when copied out


def _reason(system: System, code: int) -> str:
    if code == TOO_MANY_STEPS and system.switches.thresholds:
        return (
            f"too many steps: {system.switches.describe_thresholds()}, and may be switching without end; "
            "smooth its test, as with jax.nn.sigmoid, or add output times"
        )
    return _REASONS.get(code, "ok")


@cached_program
def program(system: System, keep: tuple[str, ...], *, implicit: bool, wide: bool, on_cpu: bool) -> Any:
    """The compiled solver, as a function of `((values, drive), (stops, n_intervals, tolerance), n_tiles)`."""

    def solve(inputs: Any, shared: Any) -> Any:
        (values, drive), (stops, count, tolerance) = inputs, shared
        stepping = Stepping(
            implicit=implicit, run=Runner() if implicit else runner(system, wide=wide, on_cpu=on_cpu)
        )
        path = integrate(
            system, values, stops, drive, keep=keep, stepping=stepping, tolerance=tolerance, n_intervals=count
        )
        negative = system.starts_negative(Tile(system, values).x0)
        alone = jnp.where(
            negative, _NEGATIVE_START, jnp.where(jnp.isfinite(path.objective), SOLVED, NOT_FINITE)
        )
        return path, alone

    return tuned_jit(over_tiles(solve, wide=wide), on_cpu=on_cpu)


@dataclass(frozen=True)
class Simulation:
    """A checked request to simulate. It is a `Job`.

    `room` pads the stops to that many, so that runs with fewer share one compiled program.
    """

    model: Model
    draws: Draws
    controls: Controls
    times: np.ndarray
    keep: tuple[str, ...]
    tolerance: Tolerance
    hardware: Hardware
    room: int = 0

    @property
    def members_per_draw(self) -> int:
        return len(self.controls.strategies or (None,))

    @property
    def bytes_per_draw(self) -> int:
        return self.members_per_draw * (self.hardware.dtype.itemsize * len(self.keep) * len(self.times) + 16)

    @property
    def scratch_per_draw(self) -> int:
        return 0

    @property
    def identity(self) -> tuple[Any, ...]:
        schedules = [(each.times, each.values, each.linear) for each in self.controls.schedules]
        return "simulate", self.times, self.keep, self.tolerance, self.controls.strategies, schedules

    def chunk(self, rows: slice) -> "Simulation":
        return replace(self, draws=self.draws[rows], controls=self.controls.for_draws(rows))

    def solve(self, advance: Advance) -> xr.Dataset:
        found, notes = self.explained(advance)
        result = build_dataset(self.model, self.draws, self.controls.strategies, self.times, found)
        return result.assign_attrs(notes) if notes else result

    def explained(self, advance: Advance) -> tuple[dict[str, np.ndarray], dict[str, str]]:
        """The arrays, and what `negativity.explain` says of them."""
        found = self.arrays(advance)
        return found, negativity.explain(self, found.pop(negativity.MARKS))

    def arrays(self, advance: Advance) -> dict[str, np.ndarray]:
        """Each variable over (strategy, draw, time) or (strategy, draw), and `negativity.MARKS`."""
        with jax.default_device(self.hardware.devices[0]):  # setting up computes a little too
            return _Run(self).solve(advance)


class _Run:
    """One simulation's result arrays, filled in by several threads."""

    def __init__(self, job: Simulation) -> None:
        self.job, self.dtype = job, job.hardware.dtype
        stops = find_stops(job.model, job.times, job.controls)
        self.n_intervals = len(stops) - 1
        self.stops = np.pad(stops, (0, max(job.room - len(stops), 0)), mode="edge")
        same = len(stops) == len(job.times)
        self.at_times = slice(len(stops)) if same else np.searchsorted(stops, job.times)
        changing = sum(len(schedule.times) > 1 for schedule in job.controls.schedules)
        n_rows = len(job.keep) + len(job.model.states) + 2 * changing
        member_bytes = 8 * n_rows * len(self.stops)
        on_cpu = int(np.clip(_CALL_BYTES // (member_bytes * TILE), 2, 64))
        self.n_tiles = job.hardware.tiles_per_call(on_cpu, 4 * member_bytes)
        # Members are last, as in a tile, so that results are copied out in whole cache lines.
        shape = job.members_per_draw, -(-len(job.draws) // TILE) * TILE
        self.series = {name: np.empty((shape[0], len(job.times), shape[1]), self.dtype) for name in job.keep}
        self.objective, self.status = np.empty(shape, self.dtype), all_ok(shape)
        self.negative = np.zeros(shape, bool)
        self._shared_drives: dict[tuple[int, int], Drive] = {}  # the latest, where every draw has the same

    def solve(self, advance: Advance) -> dict[str, np.ndarray]:
        job, n = self.job, len(self.job.draws)
        size = TILE * job.hardware.share(-(-n // TILE), self.n_tiles)
        faults = job.draws.faults(job.model.system.unsigned)
        usable = np.ones((job.members_per_draw, n), dtype=bool)
        for strategy in range(job.members_per_draw):
            gaps = dict.fromkeys(job.controls.gaps(strategy), "its controls are missing")
            for member, reason in (gaps | faults).items():
                self.status[strategy, member], usable[strategy, member] = reason, False

        def work(item: tuple[int, int]) -> None:
            strategy, first = item
            self._solve_run(strategy, first, usable[strategy, first : first + size])
            advance(min(size, n - first))

        job.hardware.each(work, [(s, first) for s in range(len(usable)) for first in range(0, n, size)])
        variables = {name: array[..., :n].transpose(0, 2, 1) for name, array in self.series.items()}
        variables["objective"] = self.objective[:, :n]
        failed = np.nonzero(self.status[:, :n] != "ok")
        for array in variables.values():
            array[failed] = np.nan
        self.negative[failed] = False
        return variables | {"status": self.status[:, :n], negativity.MARKS: self.negative[:, :n]}

    def _solve_run(self, strategy: int, first: int, usable: np.ndarray) -> None:
        """Solve consecutive members. Places with no usable member are filled from the same tile."""
        real = np.zeros((-(-len(usable) // TILE), TILE), dtype=bool)
        real.flat[: len(usable)] = usable
        places = first + np.arange(real.size).reshape(real.shape)
        members = np.where(real, places, (places[:, 0] + real.argmax(axis=1))[:, None])
        series, objective, negative, outcome, alone = self._call(strategy, members, implicit=False)
        run = slice(first, first + real.size)
        for name, array in series.items():
            self.series[name][strategy, :, run].reshape(-1, *real.shape)[...] = array.transpose(1, 0, 2)
        self.objective[strategy, run], self.negative[strategy, run] = objective.ravel(), negative.ravel()
        for tile in np.flatnonzero(real.any(axis=1) & ((outcome != SOLVED) | alone.any(axis=1))):
            self._solve_apart(strategy, members[tile, real[tile]])

    def _solve_apart(self, strategy: int, members: np.ndarray, implicit: bool = False) -> None:
        """Halve a failed tile until its bad members are alone; give stiff ones an implicit solver."""
        tile = np.resize(members, (1, 1 if implicit else TILE))
        series, objective, negative, outcome, alone = self._call(strategy, tile, implicit=implicit)
        if outcome[0] != SOLVED and len(members) > 1:
            for half in np.array_split(members, 2):
                self._solve_apart(strategy, half)
        elif outcome[0] == TOO_MANY_STEPS and not implicit:
            self._solve_apart(strategy, members, implicit=True)
        else:
            for lane, member in enumerate(members):
                for name, array in series.items():
                    self.series[name][strategy, :, member] = array[0, :, lane]
                self.objective[strategy, member] = objective[0, lane]
                self.negative[strategy, member] = negative[0, lane]
                code = alone[0, lane] if alone[0, lane] == _NEGATIVE_START else outcome[0] or alone[0, lane]
                self.status[strategy, member] = _reason(self.job.model.system, int(code))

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

    def _call(self, strategy: int, members: np.ndarray, *, implicit: bool) -> tuple[Any, ...]:
        """Solve members given over (tile, place). Series come back over (tile, time, place)."""
        job, (count, width) = self.job, members.shape
        rows, n_tiles = members.ravel(), 1 if implicit else self.n_tiles
        values = as_tiles(job.draws.values(rows), width, self.dtype, (n_tiles,))
        inputs = values, self._drive(strategy, rows, width, n_tiles)
        shared = (
            self.stops.astype(self.dtype),
            self.n_intervals,
            job.tolerance.astype(self.dtype, len(job.model.states)),
        )
        system, hardware = job.model.system, job.hardware
        solve = program(system, job.keep, implicit=implicit, wide=hardware.wide, on_cpu=hardware.on_cpu)
        path, alone = solve(inputs, shared, count)
        series = {name: np.asarray(array)[:count, self.at_times] for name, array in path.series.items()}
        with np.errstate(invalid="ignore"):
            for name in series.keys() & system.totals:
                series[name] = np.diff(series[name], axis=1, prepend=self.dtype.type(0))
        return series, *(
            np.asarray(array)[:count] for array in (path.objective, path.negative, path.outcome, alone)
        )
