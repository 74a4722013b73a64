"""Derivatives of a path by forward-mode autodiff through the engine's solver.

Each lane of a tile carries one draw and one direction, so any number of parameters shares one program.
"""

from typing import Any

import jax
import numpy as np

from hivjax.analysis.cases import require_few
from hivjax.analysis.next_generation import NEGATIVE_START, REASONS
from hivjax.core.system import System
from hivjax.execution import negativity
from hivjax.execution.simulation import Simulation
from hivjax.compiler.programs import cached_program, tuned_jit
from hivjax.execution.hardware import TILE
from hivjax.solvers.pieces import Tile
from hivjax.execution.progress import Advance
from hivjax.execution.results import OK, all_ok
from hivjax.execution.schedules import find_stops
from hivjax.solvers.solver import SOLVED, TOO_MANY_STEPS
from hivjax.solvers.integrate import Stepping, integrate
from hivjax.solvers.tolerance import Tolerance

_TOLERANCE = Tolerance(1e-9)
_NUDGE = 0.01
_UNSOLVED = "its path could not be solved; see what simulate says of it"


@cached_program
def _program(system: System, keep: tuple[str, ...], *, implicit: bool) -> Any:
    def differentiate(values: Any, direction: Any, stops: Any, drive: Any) -> Any:
        def solve(values: jax.Array) -> Any:
            stepping = Stepping(implicit=implicit)
            path = integrate(system, values, stops, drive, keep=keep, stepping=stepping, tolerance=_TOLERANCE)
            return path.series[keep[0]] if keep else path.objective[None], (path.outcome, path.negative)

        *series, (outcome, fell) = jax.jvp(solve, (values,), (direction,), has_aux=True)
        return *series, outcome, system.starts_negative(Tile(system, values).x0), fell

    return tuned_jit(differentiate)


def path_derivatives(
    job: Simulation, names: tuple[str, ...], advance: Advance
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The one kept output (or else the objective) over (time, draw), the status, and its derivatives."""
    run = _Run(job, names)
    usable = np.flatnonzero(np.repeat(run.status == OK, len(names)))

    def work(first: int) -> None:
        pairs = usable[first : first + TILE - 1]
        run.solve(pairs)
        advance(len(pairs))

    job.hardware.each(work, range(0, len(usable), TILE - 1))
    negativity.report(negativity.explain(job, (run.fell & (run.status == OK))[None]))
    return run.value, run.status, run.derivative


class _Run:
    """The result arrays. Work is numbered by pairs of a draw and a name."""

    def __init__(self, job: Simulation, names: tuple[str, ...]) -> None:
        require_few(len(job.draws) * len(names) * len(job.times), "draws, parameters and times")
        self.job, self.stops = job, find_stops(job.model, job.times, job.controls)
        self.rows = np.array([job.draws.names.index(name) for name in names])
        self.value = np.full((len(job.times), len(job.draws)), np.nan)
        self.derivative = np.full((len(names), *self.value.shape), np.nan)
        self.status, self.fell = all_ok((len(job.draws),)), np.zeros(len(job.draws), bool)
        self.status[job.controls.gaps(0)] = "its controls are missing"
        for draw, reason in job.draws.faults(job.model.system.unsigned).items():
            self.status[draw] = reason

    def solve(self, pairs: np.ndarray, *, pilot: bool = True, implicit: bool = False) -> None:
        """A failed tile is solved again draw by draw, then with no pilot, then as a stiff problem."""
        draws, names = np.divmod(pairs, len(self.rows))
        value, derivative, outcome, negative, fell = self._call(pairs, pilot=pilot, implicit=implicit)
        if outcome == SOLVED:
            self.value[:, draws], self.derivative[names, :, draws] = value, derivative.T
            self.status[draws[negative]] = REASONS[NEGATIVE_START]
            self.fell[draws[fell]] = True
        elif draws[0] != draws[-1]:
            for draw in np.unique(draws):
                self.solve(pairs[draws == draw])
        elif pilot:
            self.solve(pairs, pilot=False)
        elif outcome == TOO_MANY_STEPS and not implicit:
            for pair in pairs[:, None]:
                self.solve(pair, pilot=False, implicit=True)
        else:
            self.status[draws] = _UNSOLVED

    def _call(self, pairs: np.ndarray, *, pilot: bool, implicit: bool) -> tuple[Any, ...]:
        job, count = self.job, len(pairs)
        draws, names = np.divmod(np.resize(pairs, 1 if implicit else TILE), len(self.rows))
        values = job.draws.values(draws)
        direction = np.zeros_like(values)
        direction[self.rows[names], np.arange(len(draws))] = 1
        if pilot:
            # Error control sees values, not derivatives, and a path at rest would let the steps grow freely.
            # So the last lane holds a nudged copy, whose path moves as the derivatives do.
            values[self.rows, -1] *= 1 - _NUDGE * np.linspace(1, 0.3, len(self.rows))
        program = _program(job.model.system, job.keep, implicit=implicit)
        drive = job.controls.drive(self.stops, 0, draws)
        *series, outcome, negative, fell = map(np.asarray, program(values, direction, self.stops, drive))
        if job.keep:
            series = [each[np.searchsorted(self.stops, job.times)] for each in series]
        if set(job.keep) & set(job.model.system.totals) and outcome == SOLVED:
            series = [np.diff(each, axis=0, prepend=0) for each in series]
        return *(each[:, :count] for each in series), outcome, negative[:count], fell[:count]
