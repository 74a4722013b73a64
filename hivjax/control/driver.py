"""The search that every method shares: try a step, keep or shorten it, and stop member by member.

A member's path depends on no other member of its tile.
"""

from typing import Any, ClassVar, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import lax

from hivjax.compiler.programs import splitting_loops
from hivjax.compiler.runner import Packed, either, row, set_row
from hivjax.control import hamiltonian, landscape
from hivjax.control.hamiltonian import Shape
from hivjax.control.problem import AtNode, Box, Evaluation, Problem, StepBack

CONVERGED = 0.1  # the share of the tolerance that a residual must be below
_SHORTEST_STEP = 1e-9
_STEPS_AHEAD = 10  # as good as the last, that a search is taken to have left


class Aim(NamedTuple):
    """The residual at which a search stops.

    A control's error is the square root of the objective's, so a search that is converging quickly goes on
    well past what counts as converged.
    """

    early: Any
    late: Any

    def at(self, iterations: Any) -> Any:
        return self.early + (iterations >= 12) * self.late


class Iterate(NamedTuple):
    """A node's controls: those `tried`, the `best` before them, the slope there, and the step from there."""

    tried: jax.Array
    best: jax.Array
    slope: jax.Array
    direction: jax.Array


class Secant(NamedTuple):
    """Over (node, control, member). The last two are zero for a member that kept no step."""

    u: jax.Array
    slope: jax.Array
    curvature: jax.Array  # the Hamiltonian's
    move: jax.Array  # the step just kept
    slope_change: jax.Array


class Point(NamedTuple):
    """Where a search stands after a step, for a method to propose the next from."""

    controls: Packed[Iterate]
    found: Evaluation
    shapes: Packed[Shape]
    kept: jax.Array
    stiffness: jax.Array  # the objective's curvature beyond the Hamiltonian's own, by control
    scale: jax.Array
    residual: jax.Array
    count: jax.Array
    wanted: jax.Array  # the members that need a proposal

    def secant(self) -> Secant:
        shape, old = self.shapes.value, self.controls.value
        u, slope = either(self.kept, (old.tried, shape.slope), (old.best, old.slope))
        return Secant(
            u, slope, shape.curvature, u - old.best, jnp.where(self.count == 0, 0, slope - old.slope)
        )


class Proposal(NamedTuple):
    steps: AtNode
    state: Any  # the method's
    stuck: Any = False  # the members for which it has nothing more to try


def tried(controls: Packed[Iterate]) -> AtNode:
    return lambda k: controls.at(k, "tried")


class Method(Protocol):
    memory: ClassVar[int]  # how many past objectives a step is compared with; with 0 every step is kept
    pauses: ClassVar[tuple[int, ...]]  # the iterations at which its state may be dropped, to repack members

    @property
    def step_back(self) -> StepBack: ...

    def init(self, problem: Problem, u: jax.Array) -> Any: ...
    def propose(self, problem: Problem, point: Point, state: Any) -> Proposal: ...


class Start(NamedTuple):
    controls: Any
    iterations: Any
    floor: Any  # the least that errors are relative to
    tolls: Any = None  # for `penalties.Constrained`


class Optimum(NamedTuple):
    controls: jax.Array
    objective: jax.Array
    scale: jax.Array  # what errors are relative to
    floor: jax.Array
    iterations: jax.Array
    residual: jax.Array
    grid_errors: jax.Array  # by interval
    costates: jax.Array | None
    misjudged: jax.Array  # how much of the residual is beyond a local search, or is false
    leap: jax.Array  # see `Problem.leap_at_thresholds`
    levels: jax.Array | None = None


class _Search(NamedTuple):
    controls: Packed[Iterate]
    length: jax.Array
    recent: jax.Array
    found: Evaluation
    shapes: Packed[Shape]
    floor: jax.Array
    residual: jax.Array
    iterations: jax.Array
    done: jax.Array
    count: jax.Array
    state: Any


class _Sums(NamedTuple):
    """Over the nodes. The step is the one just tried."""

    gain: jax.Array
    size: jax.Array  # of the costs, which cannot cancel as the objective can
    cost: jax.Array  # up to the last node that was added
    descent: jax.Array  # what the old slopes promised of the step
    distance: jax.Array  # the step's square, with each control scaled by its range
    surprise: (
        jax.Array
    )  # the step times the change of slope that the Hamiltonian's curvature does not explain


def search(
    problem: Problem,
    method: Method,
    start: Start,
    aim: Aim,
    max_iterations: Any,
    fewest: Any,
    surveys: Any = True,
    *,
    costates: bool,
) -> Optimum:
    """`improve` the controls, and measure the answer. Only a search that `surveys` looks for other wells."""
    end, scale = improve(problem, method, start, aim, max_iterations, fewest)
    u, adjoints = end.controls.value.tried, problem.costates(end.found) if costates else None
    answer = end.found, tried(end.controls)
    levels = problem.levels(*answer)
    off_grid = (
        hamiltonian.gain_between_nodes(problem, *answer, end.shapes, problem.normals(end.found, u, levels))
        / scale
    )
    gain, false_gain = (a / scale for a in landscape.unseen(problem, end.found, u, end.shapes.value, surveys))
    is_misled = ~(end.residual <= aim.late) & ~(false_gain < end.residual / 10)
    misjudged = gain + jnp.where(is_misled, false_gain, 0)
    figures = end.found.objective, scale, end.floor, end.iterations, end.residual + gain
    leap = problem.leap_at_thresholds(end.found, u)
    return Optimum(u, *figures, off_grid, adjoints, misjudged, leap, levels)


def improve(
    problem: Problem, method: Method, start: Start, aim: Aim, max_iterations: Any, fewest: Any = 0
) -> tuple[_Search, jax.Array]:
    """Until each member's residual is below its aim. It also returns what errors are relative to.

    A tile in which fewer than `fewest` members need improving is handed back as it came, to be packed anew.
    """
    zero = problem.tile.zero
    limits = jnp.finfo(zero.dtype)

    def iterate(carry: tuple[_Search, jax.Array]) -> tuple[_Search, jax.Array]:
        old = carry[0]
        starting, staying = old.count == 0, old.length == 0
        found = problem.evaluate(tried(old.controls), method.step_back, old.found)
        shapes = hamiltonian.examine(problem, found, tried(old.controls), old.shapes)
        sums = _sums(problem, found, old.controls, shapes)
        floor, scale = error_scale(found, sums.size, old.floor)

        finite = jnp.isfinite(found.objective + sums.gain)
        allowed = old.recent.max(axis=0) + 1e-4 * jnp.minimum(sums.descent, 0) + 16 * limits.eps * scale
        keep = staying | (finite & ((found.objective <= allowed) | (method.memory == 0)))
        # Along a flat valley the slope promises little, and yet step after step gains.
        fall = jnp.where(
            staying | (sums.gain <= aim.early * scale), 0, old.recent.min(axis=0) - found.objective
        )
        gain = jnp.maximum(sums.gain, _STEPS_AHEAD * fall)
        residual = jnp.where(keep, jnp.where(finite, gain / scale, jnp.nan), old.residual)
        iterations = old.iterations + ~staying
        spent, wanting = iterations >= max_iterations, residual > aim.at(iterations)
        done = old.done | (keep & (~wanting | spent | (staying & ~starting)))
        done |= starting & (wanting.sum() < fewest)

        # Barzilai and Borwein's estimate, for the curvature that reaches the objective through the states.
        along = jnp.where(keep & ~staying & (sums.surprise > 0), sums.surprise / sums.distance, 0)
        stiffness = along / problem.range**2
        point = Point(old.controls, found, shapes, keep, stiffness, scale, residual, old.count, keep & ~done)
        steps, state, stuck = method.propose(problem, point, old.state)
        done |= keep & stuck
        # A member that gives up stays put for one more round, so that `found` describes its answer.
        shorter = jnp.where(spent | (old.length < _SHORTEST_STEP), 0, old.length / 4)
        length = jnp.where(done, 0, jnp.where(keep, 1, shorter))
        length = splitting_loops(length)  # unchanged; the search then compiles in half the time
        latest = jnp.where(keep, found.objective, old.recent.max(axis=0))
        recent = jnp.where(starting, latest, set_row(old.recent, old.count % len(old.recent), latest))
        rest = length, recent, found, shapes, floor, residual, iterations, done, old.count + 1, state
        return _Search(_move(problem, point, steps, length, ~done.all()), *rest), scale

    def begin(u: jax.Array, bounds: Box) -> Iterate:
        return Iterate(*[bounds.clip(u)] * 4)

    first = _Search(
        controls=problem.at_nodes(
            lambda k: problem.run(begin, row(start.controls, k), problem.bounds),
            problem.blank(Iterate(*[problem.no_change] * 4)),
        ),
        length=zero,
        recent=jnp.stack([zero] * max(method.memory, 1)),
        found=problem.blank_evaluation(),
        shapes=problem.blank(hamiltonian.no_shape(problem)),
        floor=start.floor,
        residual=zero,
        iterations=start.iterations,
        done=zero.astype(bool),
        count=jnp.int32(0),
        state=method.init(problem, jnp.clip(start.controls, *problem.bounds)),
    )
    return lax.while_loop(lambda carry: ~carry[0].done.all(), iterate, (first, zero))


def error_scale(found: Evaluation, size: jax.Array, floor: jax.Array) -> tuple[jax.Array, jax.Array]:
    """A member's floor, set on first use, and what its errors are relative to.

    That is the objective, unless it is near zero or its terms, whose sizes add up to `size`, cancel.
    """
    objective = jnp.abs(found.objective)
    floor = jnp.where(floor > 0, floor, 1e-6 * objective + jnp.finfo(objective.dtype).tiny)
    return floor, jnp.maximum(jnp.maximum(objective, 1e-3 * (size + jnp.abs(found.terminal))), floor)


def _sums(problem: Problem, found: Evaluation, controls: Packed[Iterate], shapes: Packed[Shape]) -> _Sums:
    def add(
        sums: _Sums, u: Iterate, shape: Shape, cost: jax.Array, weight: jax.Array, extent: jax.Array
    ) -> _Sums:
        move = u.tried - u.best
        return _Sums(
            gain=sums.gain + shape.gain,
            size=sums.size + jnp.abs(cost - sums.cost),
            cost=cost,
            descent=sums.descent + weight * jnp.sum(u.slope * move),
            distance=sums.distance + weight * jnp.sum((move / extent) ** 2),
            surprise=sums.surprise
            + weight * jnp.sum(move * (shape.slope - u.slope - shape.curvature * move)),
        )

    def at_node(k: jax.Array, sums: Packed[_Sums]) -> Packed[_Sums]:
        here = controls.at(k), shapes.at(k), found.states.at(k, "cost")
        return problem.run(add, sums, *here, row(problem.weights, k), problem.range)

    start = problem.run.zeros(_Sums(*[problem.tile.zero] * len(_Sums._fields)))
    return lax.fori_loop(0, problem.grid.n + 1, at_node, start).value


def _move(
    problem: Problem, point: Point, steps: AtNode, length: jax.Array, needed: jax.Array
) -> Packed[Iterate]:
    def move(
        old: Iterate, slope: jax.Array, step: jax.Array, bounds: Box, kept: jax.Array, length: jax.Array
    ) -> Iterate:
        u, slope, direction = either(kept > 0, (old.tried, slope, step), old[1:])
        return Iterate(jnp.where(length == 0, u, bounds.clip(u + length * direction)), u, slope, direction)

    def at_node(k: jax.Array, controls: Packed[Iterate]) -> Packed[Iterate]:
        here = controls.at(k), point.shapes.at(k, "slope"), steps(k)
        return set_row(
            controls, k, problem.run(move, *here, problem.bounds, point.kept.astype(length.dtype), length)
        )

    return lax.fori_loop(0, jnp.where(needed, problem.grid.n + 1, 0), at_node, point.controls)
