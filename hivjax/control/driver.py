"""The search that every method shares: try a step, keep or shorten it, and stop member by member.

A member's path depends on no other member of its tile.
"""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import lax

from hivjax.control import hamiltonian, landscape
from hivjax.control.hamiltonian import clip, read_gain, read_shape
from hivjax.control.problem import Evaluation, Problem
from hivjax.compiler.runner import Packed, as_array, row, set_row, split

CONVERGED = 0.1  # the share of the tolerance that a residual must be below
_SHORTEST_STEP = 1e-9


class Aim(NamedTuple):
    """The residual at which a search stops.

    A control's error is the square root of the objective's, so a search that is converging quickly goes on
    well past what counts as converged.
    """

    early: Any
    late: Any

    def at(self, iterations: Any) -> Any:
        return self.early + (iterations >= 12) * self.late


class Point(NamedTuple):
    """Where a search stands after a step, for a method to propose the next from."""

    controls: Packed  # a series of those tried, the best before them, their slopes, and the step from them
    found: Evaluation
    examined: Packed
    kept: jax.Array
    stiffness: list[jax.Array]  # the objective's curvature beyond the Hamiltonian's own, by control
    scale: jax.Array
    count: jax.Array
    wanted: jax.Array  # the members that need a proposal

    def arrays(self) -> tuple[jax.Array, ...]:
        """Over (node, control, member): the controls, their slopes, the Hamiltonian's curvature, the step
        just kept and the change of slope that it made. The last two are zero for a member that kept none."""
        shape = read_shape(self.examined.rows)
        tried, old_u, old_slope = map(as_array, split(self.controls.rows, 4)[:3])
        u = jnp.where(self.kept, tried, old_u)
        slope = jnp.where(self.kept, as_array(shape.slope), old_slope)
        return (
            u,
            slope,
            as_array(shape.curvature),
            u - old_u,
            jnp.where(self.count == 0, 0, slope - old_slope),
        )


class Method(Protocol):
    memory: ClassVar[int]  # how many past objectives a step is compared with; with 0 every step is kept
    pauses: ClassVar[tuple[int, ...]]  # the iterations at which its state may be dropped, to repack members
    step_back: ClassVar[Callable[..., Packed]]

    def init(self, problem: Problem, u: jax.Array) -> Any: ...
    def propose(self, problem: Problem, point: Point, state: Any) -> tuple[Packed, Any]:
        """A series whose last rows are the step to take, and the method's next state."""
        ...


class Start(NamedTuple):
    controls: Any
    iterations: Any
    floor: Any  # the least that errors are relative to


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


class _Search(NamedTuple):
    controls: Packed
    length: jax.Array
    recent: jax.Array
    found: Evaluation
    examined: Packed
    floor: jax.Array
    residual: jax.Array
    iterations: jax.Array
    done: jax.Array
    count: jax.Array
    state: Any


class _Sums(NamedTuple):
    """Over the nodes. The step is the one just tried."""

    gain: Any
    size: Any  # of the costs, which cannot cancel as the objective can
    descent: Any  # what the old slopes promised of the step
    distance: Any  # the step's square, with each control scaled by its range
    surprise: Any  # the step times the change of slope that the Hamiltonian's curvature does not explain


def search(
    problem: Problem,
    method: Method,
    start: Start,
    aim: Aim,
    max_iterations: Any,
    fewest: Any,
    *,
    costates: bool,
) -> Optimum:
    """Improve the controls until each member's residual is below its aim.

    A tile in which fewer than `fewest` members need improving is handed back as it came, to be packed anew.
    """
    zero, n_controls = problem.tile.zero, problem.n_controls
    limits = jnp.finfo(zero.dtype)

    def iterate(carry: tuple[_Search, jax.Array]) -> tuple[_Search, jax.Array]:
        old = carry[0]
        starting, staying = old.count == 0, old.length == 0
        found = problem.evaluate(old.controls, type(method).step_back, old.found)
        examined = hamiltonian.examine(problem, found, old.controls, old.examined)
        sums = _sums(problem, found, old.controls, examined)
        floor, scale = error_scale(found, sums.size, old.floor)

        finite = jnp.isfinite(found.objective + sums.gain)
        allowed = old.recent.max(axis=0) + 1e-4 * jnp.minimum(sums.descent, 0) + 16 * limits.eps * scale
        keep = staying | (finite & ((found.objective <= allowed) | (method.memory == 0)))
        residual = jnp.where(keep, jnp.where(finite, sums.gain / scale, jnp.nan), old.residual)
        iterations = old.iterations + ~staying
        spent, wanting = iterations >= max_iterations, residual > aim.at(iterations)
        done = old.done | (keep & (~wanting | spent | (staying & ~starting)))
        done |= starting & (wanting.sum() < fewest)

        # Barzilai and Borwein's estimate, for the curvature that reaches the objective through the states.
        along = jnp.where(keep & ~staying & (sums.surprise > 0), sums.surprise / sums.distance, 0)
        stiffness = list(jnp.unstack(along / problem.range**2))
        point = Point(old.controls, found, examined, keep, stiffness, scale, old.count, keep & ~done)
        steps, state = method.propose(problem, point, old.state)
        # A member that gives up stays put for one more round, so that `found` describes its answer.
        shorter = jnp.where(spent | (old.length < _SHORTEST_STEP), 0, old.length / 4)
        length = jnp.where(done, 0, jnp.where(keep, 1, shorter))
        latest = jnp.where(keep, found.objective, old.recent.max(axis=0))
        recent = jnp.where(starting, latest, set_row(old.recent, old.count % len(old.recent), latest))
        rest = length, recent, found, examined, floor, residual, iterations, done, old.count + 1, state
        return _Search(_move(problem, point, steps, length, ~done.all()), *rest), scale

    def begin(u: jax.Array, limits: Any) -> list[Any]:
        return [clip(a, *ends) for a, ends in zip(jnp.unstack(u), limits, strict=True)] * 4

    first = _Search(
        controls=problem.at_nodes(
            lambda k: problem.run(begin, row(start.controls, k), problem.limits),
            problem.blank(4 * n_controls),
        ),
        length=zero,
        recent=jnp.stack([zero] * max(method.memory, 1)),
        found=problem.blank_evaluation(),
        examined=problem.blank(hamiltonian.shape_rows(problem)),
        floor=start.floor,
        residual=zero,
        iterations=start.iterations,
        done=zero.astype(bool),
        count=jnp.int32(0),
        state=method.init(problem, jnp.clip(start.controls, problem.lower, problem.upper)),
    )
    end, scale = lax.while_loop(lambda carry: ~carry[0].done.all(), iterate, (first, zero))
    off_grid = hamiltonian.gain_between_nodes(problem, end.found, end.controls, end.examined) / scale
    adjoints = as_array(end.found.adjoints.rows[: problem.n_states]) if costates else None
    gain, false_gain = (a / scale for a in landscape.unseen(problem, end.found, end.controls, end.examined))
    is_misled = ~(end.residual <= aim.late) & ~(false_gain < end.residual / 10)
    misjudged = gain + jnp.where(is_misled, false_gain, 0)
    figures = end.found.objective, scale, end.floor, end.iterations, end.residual + gain
    u = as_array(end.controls.rows[:n_controls])
    return Optimum(u, *figures, off_grid, adjoints, misjudged, problem.leap_at_thresholds(end.found, u))


def error_scale(found: Evaluation, size: jax.Array, floor: jax.Array) -> tuple[jax.Array, jax.Array]:
    """A member's floor, set on first use, and what its errors are relative to.

    That is the objective, unless it is near zero or its terms, whose sizes add up to `size`, cancel.
    """
    objective = jnp.abs(found.objective)
    floor = jnp.where(floor > 0, floor, 1e-6 * objective + jnp.finfo(objective.dtype).tiny)
    return floor, jnp.maximum(jnp.maximum(objective, 1e-3 * (size + jnp.abs(found.terminal))), floor)


def _sums(problem: Problem, found: Evaluation, controls: Packed, examined: Packed) -> _Sums:
    def add(sums: list[Any], controls: list[Any], examined: list[Any], y: Any, scales: Any) -> Any:
        (u, old_u, old_slope, _), shape, (weight, ranges) = split(controls, 4), read_shape(examined), scales
        descent = distance = surprise = 0
        for i, extent in enumerate(ranges):
            moved = u[i] - old_u[i]
            descent += old_slope[i] * moved
            distance += (moved / extent) ** 2
            surprise += moved * (shape.slope[i] - old_slope[i] - shape.curvature[i] * moved)
        cost = y[-1]
        here = (
            read_gain(examined),
            jnp.abs(cost - sums[-1]),
            *(weight * a for a in (descent, distance, surprise)),
        )
        return [*(a + b for a, b in zip(sums[:-1], here, strict=True)), cost]

    ranges = jnp.unstack(problem.range)

    def at_node(k: Any, sums: Packed) -> Packed:
        here = (series.at(k) for series in (controls, examined, found.states))
        return problem.run(add, sums, *here, (row(problem.weights, k), ranges))

    return _Sums(
        *lax.fori_loop(0, problem.grid.n + 1, at_node, problem.zeros(len(_Sums._fields) + 1)).rows[:-1]
    )


def _move(problem: Problem, point: Point, steps: Packed, length: jax.Array, needed: jax.Array) -> Packed:
    """The next `Point.controls`."""

    def move(controls: list[Any], examined: list[Any], step: list[Any], limits: Any, member: Any) -> Any:
        (tried, *old), (keep, length) = split(controls, 4), member
        new = tried, read_shape(examined).slope, step[-len(tried) :]
        u, slope, direction = jax.tree.map(lambda a, b: jnp.where(keep > 0, a, b), list(new), old)
        moves = zip(u, direction, limits, strict=True)
        trial = [jnp.where(length == 0, a, clip(a + length * b, *ends)) for a, b, ends in moves]
        return [*trial, *u, *slope, *direction]

    def at_node(k: Any, controls: Packed) -> Packed:
        here = (series.at(k) for series in (controls, point.examined, steps))
        return set_row(controls, k, problem.run(move, *here, problem.limits, member))

    member = point.kept.astype(length.dtype), length
    return lax.fori_loop(0, jnp.where(needed, problem.grid.n + 1, 0), at_node, point.controls)
