"""Derivatives of a path by forward-mode autodiff through the engine's solver.

Each lane of a tile carries one draw and one direction, so any number of parameters shares one program.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from hivjax.analysis.cases import require_few
from hivjax.analysis.next_generation import NEGATIVE_START, REASONS
from hivjax.compiler.programs import cached_program, tuned_jit
from hivjax.core.system import System
from hivjax.core.variables import Selection
from hivjax.execution import negativity
from hivjax.execution.hardware import TILE
from hivjax.execution.progress import Advance
from hivjax.execution.retries import solve_apart
from hivjax.execution.schedules import find_stops
from hivjax.execution.simulation import Simulation
from hivjax.solvers.error_control import SOLVED
from hivjax.solvers.integrate import Stepping, integrate
from hivjax.solvers.pieces import Drive, Tile
from hivjax.solvers.tolerance import Tolerance
from hivjax.status import OK

_TOLERANCE = Tolerance(1e-9)
_NUDGE = 0.01
_UNSOLVED = "its path could not be solved; see what simulate says of it"


class _Tangent(NamedTuple):
    value: Any  # over (stop, ..., lane)
    derivative: Any
    outcome: Any
    starts_negative: Any
    fell: Any


@cached_program
def _program(system: System, keep: tuple[str, ...], *, implicit: bool) -> Callable[..., _Tangent]:
    def differentiate(values: jax.Array, direction: jax.Array, stops: jax.Array, drive: Drive) -> _Tangent:
        def solve(values: jax.Array) -> Any:
            stepping = Stepping(implicit=implicit)
            path = integrate(system, values, stops, drive, keep=keep, stepping=stepping, tolerance=_TOLERANCE)
            return path.series[keep[0]] if keep else path.objective[None], (path.outcome, path.negative)

        value, derivative, (outcome, fell) = jax.jvp(solve, (values,), (direction,), has_aux=True)
        return _Tangent(value, derivative, outcome, system.starts_negative(Tile(system, values).x0), fell)

    return tuned_jit(differentiate)


def path_derivatives(
    job: Simulation, measured: Selection | None, names: tuple[str, ...], advance: Advance
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """What is `measured` (or else the objective) over (time, draw), the status, and its derivatives."""
    run = _Run(job, measured, names)
    usable = np.flatnonzero(np.repeat(run.status == OK, len(names)))

    def work(first: int) -> None:
        pairs = usable[first : first + TILE - 1]
        failed = solve_apart(pairs, run.attempt, pairs // len(names))
        run.status[[pair // len(names) for pair in failed]] = _UNSOLVED
        advance(len(pairs))

    job.hardware.each(work, range(0, len(usable), TILE - 1))
    negativity.report(job.explain((run.fell & (run.status == OK))[None]))
    return run.value, run.status, run.derivative


class _Run:
    """The result arrays. Work is numbered by pairs of a draw and a name."""

    def __init__(self, job: Simulation, measured: Selection | None, names: tuple[str, ...]) -> None:
        require_few(len(job.draws) * len(names) * len(job.times), "draws, parameters and times")
        self.job, self.measured, self.stops = job, measured, find_stops(job.model, job.times, job.controls)
        self.system = job.model.system.varying([*job.draws.columns, *names])
        self.rows = np.array([job.draws.variables.index[name] for name in names])
        self.value = np.full((len(job.times), len(job.draws)), np.nan)
        self.derivative = np.full((len(names), *self.value.shape), np.nan)
        self.status, self.fell = job.faults()[0], np.zeros(len(job.draws), bool)

    def attempt(self, pairs: np.ndarray, implicit: bool) -> int:
        draws, names = np.divmod(pairs, len(self.rows))
        found = self._call(pairs, pilot=not implicit, implicit=implicit)
        if found.outcome != SOLVED and not implicit and draws[0] == draws[-1]:
            found = self._call(pairs, pilot=False, implicit=False)
        if found.outcome == SOLVED:
            value, derivative = (
                self._at_times(each)[:, : len(pairs)] for each in (found.value, found.derivative)
            )
            self.value[:, draws], self.derivative[names, :, draws] = value, derivative.T
            self.status[draws[found.starts_negative[: len(pairs)]]] = REASONS[NEGATIVE_START]
            self.fell[draws[found.fell[: len(pairs)]]] = True
        return int(found.outcome)

    def _at_times(self, series: np.ndarray) -> np.ndarray:
        if self.measured is None:
            return series
        series = self.measured.total(series)[np.searchsorted(self.stops, self.job.times)]
        return (
            np.diff(series, axis=0, prepend=0)
            if self.measured.variable.name in self.system.totals
            else series
        )

    def _call(self, pairs: np.ndarray, *, pilot: bool, implicit: bool) -> _Tangent:
        draws, names = np.divmod(np.resize(pairs, 1 if implicit else TILE), len(self.rows))
        values = self.job.draws.values(draws)
        direction = np.zeros_like(values)
        direction[self.rows[names], np.arange(len(draws))] = 1
        if pilot:
            # Error control sees values, not derivatives, and a path at rest would let the steps grow freely.
            # So the last lane holds a nudged copy, whose path moves as the derivatives do.
            values[self.rows, -1] *= 1 - _NUDGE * np.linspace(1, 0.3, len(self.rows))
        keep = () if self.measured is None else (self.measured.variable.name,)
        drive = self.job.controls.drive(self.stops, 0, draws)
        return _Tangent(
            *map(
                np.asarray,
                _program(self.system, keep, implicit=implicit)(values, direction, self.stops, drive),
            )
        )
