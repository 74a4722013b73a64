"""A tile's control problem on a grid: its objective, and the two independent routes to its gradient.

Controls are linear between the grid's nodes. A series is packed rows with a first axis over nodes. It has
room for more nodes than are in use, and loops stop at `n`, so that one compiled program serves many grids.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from hivjax.core.system import System
from hivjax.solvers import events
from hivjax.solvers.hybrid import Hybrid
from hivjax.solvers.pieces import Piece, Ramp, Tile, ode
from hivjax.compiler.runner import Packed, Runner, blank_rows, open_rows, row, set_row
from hivjax.solvers.solver import Stretched, fixed_step, member_step

MAX_SUBSTEPS = 64


class Grid(NamedTuple):
    times: Any  # padded with the last
    n: Any  # intervals in use
    substeps: Any  # solver steps across each


class Evaluation(NamedTuple):
    objective: jax.Array
    terminal: jax.Array
    states: Packed  # a series, then the thresholds' modes, with the cost so far as the last row
    adjoints: (
        Packed  # the costates, then each interval's integral of dH/du weighted to its start, and its end
    )


class Step(NamedTuple):
    """One solver step, from `start` to `end` of a piece."""

    piece: Piece
    controls: Ramp
    p: Any
    start: jax.Array
    end: jax.Array

    def forwards(self, system: System) -> tuple[Stretched, jax.Array, jax.Array]:
        return ode(system, self.piece, self.controls, self.p), self.start, self.end

    def over_thresholds(self, system: System, y: list[jax.Array]) -> list[jax.Array]:
        hybrid = Hybrid(system, (), self.piece, open_rows(self.controls), self.p)
        return events.fixed_steps(hybrid, y, 1, (self.start, self.end))


class Problem:
    def __init__(self, system: System, run: Runner, values: jax.Array, grid: Grid, limits: jax.Array):
        self.system, self.run, self.tile, self.grid = system, run, Tile(system, values), grid
        self.lower, self.upper = jnp.unstack(limits)
        self.limits = [tuple(pair) for pair in map(jnp.unstack, jnp.unstack(limits, axis=1))]
        self.n_states, self.n_controls = len(system.states), len(system.controls)
        self.steps_per_interval = grid.substeps * self.tile.n_pieces
        self.widths = jnp.diff(grid.times, append=grid.times[-1])
        self.weights = (self.widths + jnp.roll(self.widths, 1)) / 2
        self.range = jnp.where(self.upper > self.lower, self.upper - self.lower, 1)

    def hamiltonian(self, t: Any, x: Any, u: Any, p: Any, costates: Any) -> jax.Array:
        """One member's. `x` and `costates` may have more rows after their own."""
        changes = self.system.derivative(t, x[: self.n_states], u, p)
        terms = (a * b for a, b in zip(costates[: self.n_states], changes, strict=True))
        return sum(terms, self.system.running_cost(t, x[: self.n_states], u, p))

    def moments(self, adjoint: Sequence[Any]) -> tuple[Sequence[Any], Sequence[Any]]:
        middle = self.n_states + self.n_controls
        return adjoint[self.n_states : middle], adjoint[middle:]

    def inner(self, a: jax.Array, b: jax.Array) -> jax.Array:
        """Each member's integral of `a · b` over time, for arrays over (node, control, member)."""

        def add(k: Any, total: jax.Array) -> jax.Array:
            return total + row(self.weights, k) * row(a, k) * row(b, k)

        return sum(jnp.unstack(lax.fori_loop(0, self.grid.n + 1, add, jnp.zeros_like(a[0]))), self.tile.zero)

    def ramp(self, u: Packed, k: Any) -> Ramp:
        """The controls across an interval, from a series that has them as its first rows."""
        return Ramp(u.at(k, self.n_controls), u.at(k + 1, self.n_controls))

    def zeros(self, n_rows: int) -> Any:
        return self.run.zeros(n_rows, self.tile.zero)

    def blank(self, n_rows: int) -> Any:
        return blank_rows(self.zeros(n_rows), len(self.grid.times))

    def blank_evaluation(self) -> Evaluation:
        zero, n = self.tile.zero, self.n_states
        return Evaluation(
            zero, zero, self.blank(n + len(self.tile.no_modes) + 1), self.blank(n + 2 * self.n_controls)
        )

    def at_nodes(self, make: Callable[[Any], Packed], into: Packed) -> Packed:
        """The series of `make(k)` for each node in use."""
        return lax.fori_loop(0, self.grid.n + 1, lambda k, series: set_row(series, k, make(k)), into)

    def series(self, array: jax.Array) -> Packed:
        """From an array over (node, row, member)."""
        return self.at_nodes(lambda k: self.run(list, row(array, k)), self.blank(array.shape[1]))

    def evaluate(self, u: Packed, step_back: Callable[..., Packed], into: Evaluation) -> Evaluation:
        """Integrate the states forwards, then go back with `costate_step` or `autodiff_step`."""
        tile, run, n, zero = self.tile, self.run, self.grid.n, self.tile.zero
        count, step_back = self.steps_per_interval, _back_over_thresholds if tile.no_modes else step_back

        def forwards(k: Any, carry: Any) -> Any:
            controls = self.ramp(u, k)
            y = lax.fori_loop(0, count, lambda i, y: self._advance(self._step(k, i, controls), y), carry[0])
            return y, set_row(carry[1], k + 1, y)

        y0 = run.pack([*tile.x0, *tile.no_modes, zero])
        final, states = lax.fori_loop(0, n, forwards, (y0, set_row(into.states, 0, y0)))
        x, cost = final.rows[: self.n_states], final.rows[-1]
        terminal, pull_back = jax.vjp(lambda x: tile.terminal_cost(row(self.grid.times, n), x), x)

        def backwards(done: Any, carry: Any) -> Any:
            adjoint, inside, saved = carry
            k = n - 1 - done
            controls = self.ramp(u, k)

            # Only nodes were stored, so the steps between them are taken again.
            def retrace(i: Any, inside: Any) -> Any:
                return set_row(inside, i + 1, self._advance(self._step(k, i, controls), row(inside, i)))

            inside = lax.fori_loop(0, count - 1, retrace, set_row(inside, 0, row(states, k)))
            inside = set_row(inside, count, row(states, k + 1))

            def retreat(done: Any, adjoint: Packed) -> Packed:
                i = count - 1 - done
                return step_back(self, self._step(k, i, controls), inside.at(i), inside.at(i + 1), adjoint)

            without_moments = jax.tree.map(lambda a, wanted: jnp.where(wanted > 0, a, 0), adjoint, is_costate)
            adjoint = lax.fori_loop(0, count, retreat, without_moments)
            return adjoint, inside, set_row(saved, k, adjoint)

        no_moments = [zero] * (2 * self.n_controls)
        last = run.pack([*pull_back(zero + 1)[0], *no_moments])
        is_costate = run.pack([*[zero + 1] * self.n_states, *no_moments])
        inside = blank_rows(y0, MAX_SUBSTEPS * tile.n_pieces + 1)
        adjoints = lax.fori_loop(0, n, backwards, (last, inside, set_row(into.adjoints, n, last)))[2]
        return Evaluation(cost + terminal, terminal, states, adjoints)

    def leap_at_thresholds(self, found: Evaluation, u: jax.Array) -> jax.Array:
        """The most that a control changes, as a share of its range, about the crossing of a threshold.

        A search cannot move such a leap, for moving either it or the crossing alone makes things worse.
        """
        origins, n = self.system.switches.thresholds.origins, self.grid.n
        if not (rows := [self.n_states + i for i, origin in enumerate(origins) if origin.states]):
            return self.tile.zero
        modes, k = jnp.stack([found.states.rows[i] for i in rows], axis=1), jnp.arange(len(u) - 1)
        crossed = (jnp.abs(jnp.diff(modes, axis=0)) > 0).any(axis=1) & (k < n)[:, None]
        leaps = jnp.abs(u[jnp.minimum(k + 2, n)] - u[jnp.maximum(k - 1, 0)]) / self.range
        return jnp.where(crossed, leaps.max(axis=1), 0).max(axis=0)

    def _advance(self, step: Step, y: Packed) -> Packed:
        if self.tile.no_modes:
            return self.run.pack(step.over_thresholds(self.system, y.rows))
        return fixed_step(self.run, y, *step.forwards(self.system), compact=True)

    def _step(self, k: Any, i: Any, controls: Ramp) -> Step:
        times, count = self.grid.times, self.grid.substeps
        index, i = (0, i) if self.tile.n_pieces == 1 else (lax.div(i, count), lax.rem(i, count))
        start, end = (jnp.asarray(j, times.dtype) / count for j in (i, i + 1))
        return Step(
            self.tile.piece(row(times, k), row(times, k + 1), index), controls, self.tile.p, start, end
        )


def costate_step(problem: Problem, step: Step, y0: Any, y1: Any, adjoint: Packed) -> Packed:
    """Pontryagin: integrate λ' = -∂H/∂x backwards over one step, with ∂H/∂x from autodiff."""
    n, partials = problem.n_states, jax.grad(problem.hamiltonian, argnums=(1, 2))

    def rises(step: Step, y0: list[Any], y1: list[Any]) -> list[Any]:
        term, start, end = step.forwards(problem.system)
        slopes = *term.field(start, y0, term.context)[:n], *term.field(end, y1, term.context)[:n]
        return [term.contr(start, end) * slope for slope in slopes]

    def field(s: Any, adjoint: list[Any], context: Any) -> list[Any]:
        # The states come from the cubic that matches their values and slopes at both ends of the step.
        step, y0, y1, rises = context
        z, fraction = (s - step.start) / (step.end - step.start), step.piece.fraction(s)
        a, b, c = z * z * (3 - 2 * z), z * (1 - z) ** 2, z * z * (z - 1)
        x = [y0[i] + a * (y1[i] - y0[i]) + b * rises[i] + c * rises[n + i] for i in range(n)]
        by_x, by_u = partials(step.piece.time(s), x, step.controls(fraction), step.p, adjoint)
        return [*by_x, *((1 - fraction) * g for g in by_u), *(fraction * g for g in by_u)]

    term = Stretched(field, -step.piece.length, (step, y0, y1, problem.run(rises, step, y0, y1)))
    return fixed_step(problem.run, adjoint, term, step.end, step.start, compact=True)


def autodiff_step(problem: Problem, step: Step, y0: Any, y1: Any, adjoint: Packed) -> Packed:
    """Reverse-mode autodiff through the solver's own step, from the checkpoint `y0`."""
    n, system = problem.n_states, problem.system

    def back(take: Callable[..., Any], y: list[Any], step: Step, adjoint: list[Any]) -> list[Any]:
        def forwards(y: list[Any], controls: Ramp) -> Any:
            return take(y, *step._replace(controls=controls).forwards(system))

        by_y, by_ends = jax.vjp(forwards, y, step.controls)[1]([*adjoint[:n], jnp.ones_like(y[0])])
        moments = zip(adjoint[n:], (*by_ends.first, *by_ends.last), strict=True)
        return [*by_y[:n], *(a + b for a, b in moments)]

    whole = problem.run.whole(lambda a, y, step: back(member_step, y, step, a), adjoint, y0, step)
    if whole is not None:
        return whole

    def plain_step(y: list[Any], *stretch: Any) -> list[Any]:
        return fixed_step(Runner(), Runner().pack(y), *stretch).rows

    y, opened, rows = open_rows((y0, step, adjoint))
    return problem.run.pack(back(plain_step, y, opened, rows))


def _back_over_thresholds(problem: Problem, step: Step, y0: Any, y1: Any, adjoint: Packed) -> Packed:
    """Costates jump where the state crosses a threshold, and autodiff gives those jumps to either method."""
    n, (y, opened, rows) = problem.n_states, open_rows((y0, step, adjoint))

    def forwards(x: list[jax.Array], controls: Ramp) -> list[jax.Array]:
        after = opened._replace(controls=controls).over_thresholds(problem.system, [*x, *y[n:]])
        return [*after[:n], after[-1]]

    by_x, by_ends = jax.vjp(forwards, y[:n], opened.controls)[1]([*rows[:n], problem.tile.zero + 1])
    moments = zip(rows[n:], (*by_ends.first, *by_ends.last), strict=True)
    return problem.run.pack([*by_x, *(a + b for a, b in moments)])
