"""A tile's control problem on a grid: its objective, and the two independent routes to its gradient.

Controls are linear between the grid's nodes. Arrays are over (node, row, member). They have room for more
nodes than are in use, and loops stop at `n`, so that one compiled program serves a range of grids.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from hivjax.core.system import System
from hivjax.engine.solver import Blocks, Stretched, compact_step, fixed_step, pack, unpack
from hivjax.engine.tile import Piece, Tile, over_members, row, set_row

MAX_SUBSTEPS = 64


class Grid(NamedTuple):
    times: Any  # padded with the last
    n: Any  # intervals in use
    substeps: Any  # solver steps across each


class Evaluation(NamedTuple):
    objective: jax.Array
    size: jax.Array  # the sum of the costs' sizes, which cannot cancel as the objective can
    states: tuple[jax.Array, ...]  # blocks, with the cost so far as the last row
    adjoints: tuple[jax.Array, ...]  # blocks: the costates, then each interval's two moments of dH/du


class Step(NamedTuple):
    """One solver step, from `start` to `end` of a piece."""

    piece: Piece
    start: jax.Array
    end: jax.Array


class Problem:
    def __init__(self, system: System, values: jax.Array, grid: Grid, lower: jax.Array, upper: jax.Array):
        self.system, self.tile, self.grid = system, Tile(system, values), grid
        self.lower, self.upper = lower, upper
        self.n_states, self.n_controls = len(system.states), len(system.controls)
        self.steps_per_interval = grid.substeps * self.tile.n_pieces
        self.widths = jnp.diff(grid.times, append=grid.times[-1])[:, None, None]
        self.weights = (self.widths + jnp.roll(self.widths, 1, axis=0)) / 2
        self.range = jnp.where(upper > lower, upper - lower, 1)

    def hamiltonian(self, t: Any, x: Any, u: Any, p: Any, costates: Any) -> jax.Array:
        """One member's."""
        changes = self.system.derivative(t, x, u, p)
        terms = (a * b for a, b in zip(costates, changes, strict=True))
        return sum(terms, self.system.running_cost(t, x, u, p))

    def inner(self, a: jax.Array, b: jax.Array) -> jax.Array:
        """Each member's integral of `a · b` over time."""

        def add(k: Any, total: jax.Array) -> jax.Array:
            return total + row(self.weights, k) * row(a, k) * row(b, k)

        return sum(jnp.unstack(lax.fori_loop(0, self.grid.n + 1, add, jnp.zeros_like(a[0]))), self.tile.zero)

    def blank(self) -> Evaluation:
        zero, nodes = self.tile.zero, len(self.grid.times)
        states, adjoints = (
            tuple(jnp.zeros((nodes, *block.shape), zero.dtype) for block in pack([zero] * n_rows))
            for n_rows in (self.n_states + 1, self.n_states + 2 * self.n_controls)
        )
        return Evaluation(zero, zero, states, adjoints)

    def at_node(self, found: Evaluation, k: Any) -> tuple[jax.Array, tuple[Any, ...], tuple[Any, ...]]:
        """The time, states and costates."""
        x, costates = (tuple(unpack(_rows(blocks, k))[: self.n_states]) for blocks in found[2:])
        return row(self.grid.times, k), x, costates

    def split(self, found: Evaluation) -> tuple[jax.Array, jax.Array, jax.Array]:
        """The costates, and each interval's integral of dH/du weighted towards its start and its end."""
        rows = [series for block in found.adjoints for series in jnp.unstack(block, axis=1)]
        a, b = self.n_states, self.n_states + self.n_controls
        return jnp.stack(rows[:a], 1), jnp.stack(rows[a:b], 1), jnp.stack(rows[b:], 1)

    def slope(self, found: Evaluation) -> jax.Array:
        """The objective's derivative by each node's control, a unit of time: a local mean of dH/du."""
        _, early, late = self.split(found)
        before = jnp.concatenate([jnp.zeros_like(late[:1]), late[:-1]])
        return (early + before) / jnp.where(self.weights > 0, self.weights, 1)

    def evaluate(self, u: jax.Array, step_back: Callable[..., Blocks], into: Evaluation) -> Evaluation:
        """Integrate the states forwards, then go back with `costate_step` or `autodiff_step`."""
        tile, n, zero = self.tile, self.grid.n, self.tile.zero

        def forwards(k: Any, carry: Any) -> Any:
            y, size, saved = carry
            ends = row(u, k), row(u, k + 1)
            after = lax.fori_loop(
                0, self.steps_per_interval, lambda i, y: self.step(self._step(k, i), ends, y), y
            )
            return after, size + jnp.abs(after[-1][-1] - y[-1][-1]), _set_rows(saved, k + 1, after)

        y0 = pack([*tile.x0, zero])
        final, size, states = lax.fori_loop(0, n, forwards, (y0, zero, _set_rows(into.states, 0, y0)))
        *x, cost = unpack(final)
        terminal, pull_back = jax.vjp(lambda x: tile.terminal_cost(row(self.grid.times, n), x), x)

        def backwards(done: Any, carry: Any) -> Any:
            adjoint, inside, saved = carry
            k, count = n - 1 - done, self.steps_per_interval
            ends = row(u, k), row(u, k + 1)

            # Only nodes were stored, so the steps between them are taken again.
            def retrace(i: Any, inside: Any) -> Any:
                return _set_rows(
                    inside, i + 1, self.step(self._step(k, i), ends, _rows(inside, i), compact_step)
                )

            inside = lax.fori_loop(0, count - 1, retrace, _set_rows(inside, 0, _rows(states, k)))
            inside = _set_rows(inside, count, _rows(states, k + 1))

            def retreat(done: Any, adjoint: Blocks) -> Blocks:
                i = count - 1 - done
                return step_back(
                    self, self._step(k, i), ends, _rows(inside, i), _rows(inside, i + 1), adjoint
                )

            adjoint = lax.fori_loop(0, count, retreat, without_moments(unpack(adjoint)))
            return adjoint, inside, _set_rows(saved, k, adjoint)

        def without_moments(rows: Any) -> Blocks:
            return pack([*rows[: self.n_states], *[zero] * (2 * self.n_controls)])

        last = without_moments(pull_back(zero + 1)[0])
        inside = tuple(jnp.zeros((MAX_SUBSTEPS * tile.n_pieces + 1, *b.shape), b.dtype) for b in y0)
        adjoints = lax.fori_loop(0, n, backwards, (last, inside, _set_rows(into.adjoints, n, last)))[2]
        return Evaluation(cost + terminal, size + jnp.abs(terminal), states, adjoints)

    def step(
        self, step: Step, ends: tuple[jax.Array, jax.Array], y: Blocks, take: Any = fixed_step
    ) -> Blocks:
        return take(self.tile.term(step.piece, _between(*ends)), step.start, step.end, y)

    def _step(self, k: Any, i: Any) -> Step:
        times, count = self.grid.times, self.grid.substeps
        piece, i = (0, i) if self.tile.n_pieces == 1 else (lax.div(i, count), lax.rem(i, count))
        start, end = (jnp.asarray(j, times.dtype) / count for j in (i, i + 1))
        return Step(self.tile.piece(row(times, k), row(times, k + 1), piece), start, end)


def costate_step(problem: Problem, step: Step, ends: Any, y0: Blocks, y1: Blocks, adjoint: Blocks) -> Blocks:
    """Pontryagin: integrate λ' = -∂H/∂x backwards over one step, with ∂H/∂x from autodiff."""
    piece, n, controls = step.piece, problem.n_states, _between(*ends)
    term = problem.tile.term(piece, controls)
    rises = (
        term.prod(term.vf(s, y, None), term.contr(step.start, step.end))
        for s, y in zip(step[1:], (y0, y1), strict=True)
    )
    d0, d1 = lax.optimization_barrier(tuple(rises))
    partials = jax.grad(problem.hamiltonian, argnums=(1, 2))

    def field(s: Any, adjoint: Blocks) -> Blocks:
        # The states come from the cubic that matches their values and slopes at both ends of the step.
        z = (s - step.start) / (step.end - step.start)
        a, b, c = z * z * (3 - 2 * z), z * (1 - z) ** 2, z * z * (z - 1)
        y = jax.tree.map(lambda y0, y1, d0, d1: y0 + a * (y1 - y0) + b * d0 + c * d1, y0, y1, d0, d1)
        x, fraction = tuple(unpack(lax.optimization_barrier(y))[:n]), piece.fraction(s)
        costates = tuple(unpack(adjoint)[:n])
        by_x, by_u = over_members(partials, piece.time(s), x, controls(fraction), problem.tile.p, costates)
        return pack([*by_x, *((1 - fraction) * g for g in by_u), *(fraction * g for g in by_u)])

    return compact_step(Stretched(field, -piece.length), step.end, step.start, adjoint)


def autodiff_step(problem: Problem, step: Step, ends: Any, y0: Blocks, y1: Blocks, adjoint: Blocks) -> Blocks:
    """Reverse-mode autodiff through the solver's own step, from the checkpoint `y0`."""
    rows, n = unpack(adjoint), problem.n_states
    _, pull_back = jax.vjp(lambda ends, y: problem.step(step, ends, y), ends, y0)
    by_ends, by_y = pull_back(pack([*rows[:n], problem.tile.zero + 1]))
    return pack([*unpack(by_y)[:n], *(a + b for a, b in zip(rows[n:], unpack(by_ends), strict=True))])


def _between(first: jax.Array, last: jax.Array) -> Callable[[Any], tuple[jax.Array, ...]]:
    pairs = list(zip(jnp.unstack(first), jnp.unstack(last - first), strict=True))
    return lambda fraction: tuple(a + fraction * b for a, b in pairs)


def _rows(arrays: tuple[jax.Array, ...], index: Any) -> Blocks:
    return tuple(row(array, index) for array in arrays)


def _set_rows(arrays: tuple[jax.Array, ...], index: Any, blocks: Blocks) -> tuple[jax.Array, ...]:
    return tuple(set_row(array, index, block) for array, block in zip(arrays, blocks, strict=True))
