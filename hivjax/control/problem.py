"""A tile's control problem on a grid: its objective, and the two independent routes to its gradient.

Controls are linear between the grid's nodes, and `u` is a vector of all their cells. A series is packed, with
a first axis over nodes. It has room for more nodes than are in use, and loops stop at `n`, so that one
compiled program serves many grids.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike

from hivjax.compiler.batching import over_members
from hivjax.compiler.reductions import sum_of_products
from hivjax.compiler.runner import Packed, Runner, blank_rows, row, set_row, unpacked
from hivjax.core.system import Arrays, System
from hivjax.solvers import events
from hivjax.solvers.hybrid import Hybrid
from hivjax.solvers.pieces import Piece, Ramp, Tile, ode
from hivjax.solvers.runge_kutta import hermite, scaled_by
from hivjax.solvers.steps import ODE, Span, fixed_step, member_step
from hivjax.solvers.tolerance import Integrals

T = TypeVar("T")
AtNode = Callable[[ArrayLike], Any]  # a node's index -> its controls, as a runner reads them

MAX_SUBSTEPS = 64


class Grid(NamedTuple):
    times: Any  # padded with the last
    n: Any  # intervals in use
    substeps: Any  # solver steps across the widest; the others take steps that are no longer


class Box(NamedTuple):
    lower: jax.Array
    upper: jax.Array

    def clip(self, u: jax.Array) -> jax.Array:
        """`jnp.clip` for bounds that are never NaN, in a quarter of the instructions."""
        return jnp.where(u < self.lower, self.lower, jnp.where(u > self.upper, self.upper, u))

    def about(self, u: jax.Array) -> "Box":
        """Those of a step from `u`."""
        return Box(self.lower - u, self.upper - u)


class Adjoint(NamedTuple):
    """The costates at a node, and the next interval's integral of dH/du, weighted to each of its ends."""

    costates: list[jax.Array]
    early: jax.Array
    late: jax.Array


class Evaluation(NamedTuple):
    objective: jax.Array
    terminal: jax.Array
    states: Packed[Integrals]
    adjoints: Packed[Adjoint]


class Ending(NamedTuple):
    """What the cost at the last node reads, beside the states and controls."""

    t: jax.Array
    p: Arrays
    toll: Any


class Substep(NamedTuple):
    """One solver step, over a `span` of a piece."""

    piece: Piece
    controls: Ramp
    p: Arrays
    span: Span

    @property
    def beginning(self) -> tuple[jax.Array, Any]:
        """The time, and the fraction of the interval that has passed."""
        return self.piece.start + self.span.start * self.piece.length, self.piece.fraction(self.span.start)

    def forwards(self, system: System) -> tuple[ODE[Integrals], Span]:
        return ode(system, self.piece, self.controls, self.p), self.span

    def over_thresholds(self, system: System, y: Integrals) -> Integrals:
        return events.fixed_steps(
            Hybrid(system, (), self.piece, unpacked(self.controls), self.p), y, 1, self.span
        )


StepBack = Callable[["Problem", Substep, Any, Any, Packed[Adjoint]], Packed[Adjoint]]


class Problem:
    parts = 1  # of an interval, each with all the `substeps`

    def __init__(self, system: System, run: Runner, values: jax.Array, grid: Grid, limits: jax.Array):
        self.system, self.run, self.tile, self.grid = system, run, Tile(system, values), grid
        self.bounds = lower, upper = Box(*jnp.unstack(limits))
        self.range, self.no_change = jnp.where(upper > lower, upper - lower, 1), jnp.zeros_like(lower)
        self.widths = jnp.diff(grid.times, append=grid.times[-1])
        self.weights = (self.widths + jnp.roll(self.widths, 1)) / 2
        self._substeps = jnp.ceil(grid.substeps * self.widths / self.widths.max() - 1e-3).clip(1).astype(int)

    def substeps(self, k: jax.Array) -> jax.Array:
        """In each piece of each part of interval k."""
        return row(self._substeps, k)

    def n_steps(self, k: jax.Array) -> jax.Array:
        return self.substeps(k) * self.tile.n_pieces * self.parts

    def hamiltonian(self, t: ArrayLike, x: Arrays, u: jax.Array, p: Arrays, costates: Arrays) -> jax.Array:
        """One member's."""
        changes, _, cost = self.system.slopes((), t, x, self.system.controls.split(u), p)
        return sum((term.sum() if term.ndim else term for term in map(jnp.multiply, costates, changes)), cost)

    def inner(self, a: jax.Array, b: jax.Array) -> jax.Array:
        """Each member's integral of `a · b` over time, for arrays over (node, control, member)."""

        def add(k: jax.Array, total: jax.Array) -> jax.Array:
            return total + row(self.weights, k) * row(a, k) * row(b, k)

        return sum_of_products([lax.fori_loop(0, self.grid.n + 1, add, jnp.zeros_like(a[0]))], [0])[0]

    def blank(self, like: T) -> Packed[T]:
        return blank_rows(self.run.zeros(like), len(self.grid.times))

    def blank_evaluation(self) -> Evaluation:
        zero, adjoint = self.tile.zero, Adjoint(self.tile.x0, self.no_change, self.no_change)
        return Evaluation(zero, zero, self.blank(self.tile.start()), self.blank(adjoint))

    def at_nodes(
        self, make: Callable[[jax.Array], Packed[T]], into: Packed[T], wanted: Any = True
    ) -> Packed[T]:
        """The series of `make(k)` for each node in use."""
        count = jnp.where(wanted, self.grid.n + 1, 0)
        return lax.fori_loop(0, count, lambda k, series: set_row(series, k, make(k)), into)

    def evaluate(self, u: AtNode, step_back: StepBack, into: Evaluation) -> Evaluation:
        """Integrate the states forwards, then go back with `costate_step` or `autodiff_step`."""
        tile, run, n = self.tile, self.run, self.grid.n
        step_back = _back_over_thresholds if tile.has_thresholds else step_back

        def forwards(k: jax.Array, carry: Any) -> Any:
            y = self.across(k, Ramp(u(k), u(k + 1)), carry[0])
            return y, set_row(carry[1], k + 1, y)

        y0 = run.pack(tile.start())
        final, states = lax.fori_loop(0, n, forwards, (y0, set_row(into.states, 0, y0)))
        terminal, pull_back = jax.vjp(self.final_costs, final.value.x, unpacked(u(n)))

        def backwards(done: jax.Array, carry: Any) -> Any:
            adjoint, inside, saved = carry
            k = n - 1 - done
            controls, count = Ramp(u(k), u(k + 1)), self.n_steps(k)
            inside = self.retrace(k, controls, states, inside)

            def retreat(done: jax.Array, adjoint: Packed[Adjoint]) -> Packed[Adjoint]:
                return self.retreat(step_back, k, count - 1 - done, controls, inside, adjoint)

            without_moments = jax.tree.map(lambda a, wanted: jnp.where(wanted > 0, a, 0), adjoint, is_costate)
            adjoint = lax.fori_loop(0, count, retreat, without_moments)
            return adjoint, inside, set_row(saved, k, adjoint)

        by_x, by_u = pull_back(tile.zero + 1)
        last = run.pack(Adjoint(by_x, by_u, self.no_change))
        is_costate = run.pack(Adjoint(list(map(jnp.ones_like, tile.x0)), self.no_change, self.no_change))
        start = last, self.room_inside(), set_row(into.adjoints, n, last)
        return Evaluation(
            final.value.cost + terminal, terminal, states, lax.fori_loop(0, n, backwards, start)[2]
        )

    def across(self, k: jax.Array, controls: Ramp, y: Packed[Integrals]) -> Packed[Integrals]:
        """From node k to the next."""
        return lax.fori_loop(0, self.n_steps(k), lambda i, y: self.advance(k, i, controls, y), y)

    def room_inside(self) -> Packed[Integrals]:
        return blank_rows(
            self.run.zeros(self.tile.start()), MAX_SUBSTEPS * self.tile.n_pieces * self.parts + 1
        )

    def retrace(
        self, k: jax.Array, controls: Ramp, states: Packed[Integrals], inside: Packed[Integrals]
    ) -> Packed[Integrals]:
        """The ends of an interval's steps. Only nodes were stored, so the steps are taken again."""

        def take(i: jax.Array, inside: Packed[Integrals]) -> Packed[Integrals]:
            return set_row(inside, i + 1, self.advance(k, i, controls, row(inside, i)))

        inside = lax.fori_loop(0, self.n_steps(k) - 1, take, set_row(inside, 0, row(states, k)))
        return set_row(inside, self.n_steps(k), row(states, k + 1))

    def advance(self, k: jax.Array, i: jax.Array, controls: Ramp, y: Packed[Integrals]) -> Packed[Integrals]:
        """Over step i of interval k."""
        step = self.substep(k, i, controls)
        if self.tile.has_thresholds:
            return self.run.pack(step.over_thresholds(self.system, y.value))
        return fixed_step(self.run, y, *step.forwards(self.system), compact=True)

    def retreat(
        self,
        step_back: StepBack,
        k: jax.Array,
        i: jax.Array,
        controls: Ramp,
        inside: Packed[Integrals],
        adjoint: Packed[Adjoint],
    ) -> Packed[Adjoint]:
        return step_back(self, self.substep(k, i, controls), inside.at(i), inside.at(i + 1), adjoint)

    def toll(self, k: jax.Array, i: jax.Array) -> Any:
        """What constraints charge at the start of a step. See `penalties`."""
        return None

    def levels(self, found: Evaluation, u: AtNode) -> jax.Array | None:
        """Of what constraints bound, laid out as their tolls are."""
        return None

    def normals(self, found: Evaluation, u: jax.Array, levels: Any) -> jax.Array | None:
        """Over (interval, constraint, control, member): the slopes of the constraints that are active."""
        return None

    @property
    def ending(self) -> Ending:
        return Ending(row(self.grid.times, self.grid.n), self.tile.p, self.toll(self.grid.n, jnp.int32(0)))

    def final_cost(self, x: Arrays, u: jax.Array, ending: Ending) -> jax.Array:
        """One member's."""
        return self.system.terminal_cost(ending.t, x, ending.p)

    def final_costs(self, x: Arrays, u: jax.Array) -> jax.Array:
        return over_members(self.final_cost, x, u, self.ending)

    def costates(self, found: Evaluation) -> jax.Array:
        """Over (node, cell, member)."""
        return jax.vmap(self.system.states.join)(found.adjoints.value.costates)

    def leap_at_thresholds(self, found: Evaluation, u: jax.Array) -> jax.Array:
        """The most that a control changes, as a share of its range, about the crossing of a threshold.

        A search cannot move such a leap, for moving either it or the crossing alone makes things worse.
        """
        origins, n, k = self.system.switches.thresholds.origins, self.grid.n, jnp.arange(len(u) - 1)
        if not (rows := [i for i, origin in enumerate(origins) if origin.states]):
            return self.tile.zero
        modes = jnp.asarray(found.states.value.modes)[:, rows]
        crossed = (jnp.abs(jnp.diff(modes, axis=0)) > 0).any(axis=1) & (k < n)[:, None]
        leaps = jnp.abs(u[jnp.minimum(k + 2, n)] - u[jnp.maximum(k - 1, 0)]) / self.range
        return jnp.where(crossed, leaps.max(axis=1), 0).max(axis=0)

    def substep(self, k: jax.Array, i: jax.Array, controls: Ramp) -> Substep:
        return self._substep_between(
            row(self.grid.times, k), row(self.grid.times, k + 1), self.substeps(k), i, controls
        )

    def _substep_between(
        self, start: jax.Array, end: jax.Array, count: jax.Array, i: jax.Array, controls: Ramp
    ) -> Substep:
        index, i = (0, i) if self.tile.n_pieces == 1 else (lax.div(i, count), lax.rem(i, count))
        span = Span(*(jnp.asarray(j, start.dtype) / count for j in (i, i + 1)))
        return Substep(self.tile.piece(start, end, index), controls, self.tile.p, span)


def costate_step(
    problem: Problem, step: Substep, y0: Any, y1: Any, adjoint: Packed[Adjoint]
) -> Packed[Adjoint]:
    """Pontryagin: integrate λ' = -∂H/∂x backwards over one step, with ∂H/∂x from autodiff."""
    partials = jax.grad(problem.hamiltonian, argnums=(1, 2))

    def rises(step: Substep, *ends: Integrals) -> list[list[jax.Array]]:
        states, span = step.forwards(problem.system)
        pairs = zip(span, ends, strict=True)
        return [scaled_by(span.h * states.length, states.field(s, y, states.context).x) for s, y in pairs]

    def field(s: jax.Array, adjoint: Adjoint, context: tuple[Substep, Integrals, Integrals, Any]) -> Adjoint:
        step, y0, y1, rises = context
        x, fraction = (
            hermite(y0.x, y1.x, rises[0], rises[1], (s - step.span.start) / step.span.h),
            step.piece.fraction(s),
        )
        by_x, by_u = partials(step.piece.time(s), x, step.controls(fraction), step.p, adjoint.costates)
        return Adjoint(by_x, (1 - fraction) * by_u, fraction * by_u)

    costates = ODE(field, -step.piece.length, (step, y0, y1, problem.run(rises, step, y0, y1)))
    return fixed_step(problem.run, adjoint, costates, Span(step.span.end, step.span.start), compact=True)


def autodiff_step(
    problem: Problem, step: Substep, y0: Any, y1: Any, adjoint: Packed[Adjoint]
) -> Packed[Adjoint]:
    """Reverse-mode autodiff through the solver's own step, from the checkpoint `y0`."""
    system, plain = problem.system, Runner()

    def of_member(adjoint: Adjoint, y0: Integrals, step: Substep) -> Adjoint:
        return _pulled_back(lambda step, y: member_step(y, *step.forwards(system)), step, y0, adjoint)

    def of_tile(step: Substep, y: Integrals) -> Integrals:
        return fixed_step(plain, plain.pack(y), *step.forwards(system)).value

    whole = problem.run.whole(of_member, adjoint, y0, step)
    return problem.run.pack(_pulled_back(of_tile, *unpacked((step, y0, adjoint)))) if whole is None else whole


def _back_over_thresholds(
    problem: Problem, step: Substep, y0: Any, y1: Any, adjoint: Packed[Adjoint]
) -> Packed[Adjoint]:
    """Costates jump where the state crosses a threshold, and autodiff gives those jumps to either method."""
    found = _pulled_back(
        lambda step, y: step.over_thresholds(problem.system, y), *unpacked((step, y0, adjoint))
    )
    return problem.run.pack(found)


def _pulled_back(
    take: Callable[[Substep, Integrals], Integrals], step: Substep, y0: Integrals, adjoint: Adjoint
) -> Adjoint:
    def forwards(x: list[jax.Array], controls: Ramp) -> tuple[list[jax.Array], jax.Array]:
        y1 = take(step._replace(controls=controls), y0._replace(x=x))
        return y1.x, y1.cost

    by_x, by_ends = jax.vjp(forwards, y0.x, step.controls)[1]((adjoint.costates, jnp.ones_like(y0.cost)))
    return Adjoint(by_x, adjoint.early + by_ends.first, adjoint.late + by_ends.last)
