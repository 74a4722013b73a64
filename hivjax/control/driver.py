"""The search that every method shares: try a step, keep or shorten it, and stop member by member.

A member's path depends on no other member of its tile.
"""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import lax

from hivjax.control import hamiltonian
from hivjax.control.problem import Evaluation, Problem
from hivjax.engine.solver import Blocks
from hivjax.engine.tile import set_row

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

    u: jax.Array
    slope: jax.Array
    found: Evaluation
    shape: hamiltonian.Shape
    moved: jax.Array  # the step just kept, and zero for a member that kept none
    slope_change: jax.Array
    stiffness: jax.Array  # the objective's curvature beyond the Hamiltonian's own, by control
    scale: jax.Array
    count: jax.Array
    wanted: jax.Array  # the members that need a proposal


class Method(Protocol):
    memory: ClassVar[int]  # how many past objectives a step is compared with; with 0 every step is kept
    pause: ClassVar[int | None]  # the iteration at which its state may be dropped, to repack members
    step_back: ClassVar[Callable[..., Blocks]]

    def init(self, problem: Problem, u: jax.Array) -> Any: ...
    def propose(self, problem: Problem, point: Point, state: Any) -> tuple[jax.Array, Any]: ...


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
    costates: jax.Array


class _Search(NamedTuple):
    u: jax.Array
    slope: jax.Array
    direction: jax.Array
    length: jax.Array
    recent: jax.Array
    found: Evaluation
    shape: hamiltonian.Shape
    floor: jax.Array
    residual: jax.Array
    iterations: jax.Array
    done: jax.Array
    count: jax.Array
    state: Any


def search(problem: Problem, method: Method, start: Start, aim: Aim, max_iterations: Any) -> Optimum:
    """Improve the controls until each member's residual is below its aim."""
    u = jnp.clip(start.controls, problem.lower, problem.upper)
    zero, blank, limits = problem.tile.zero, jnp.zeros_like(u), jnp.finfo(u.dtype)
    eps = limits.eps

    def scale_of(found: Evaluation, floor: jax.Array) -> jax.Array:
        """The objective's size, unless its terms cancel or the optimum is near zero."""
        return jnp.maximum(jnp.maximum(jnp.abs(found.objective), 1e-3 * found.size), floor)

    def iterate(old: _Search) -> _Search:
        starting, staying = old.count == 0, old.length == 0
        stepped = jnp.clip(old.u + old.length * old.direction, problem.lower, problem.upper)
        trial = jnp.where(staying, old.u, stepped)
        found = problem.evaluate(trial, type(method).step_back, old.found)
        slope = problem.slope(found)
        gain, shape = hamiltonian.examine(problem, found, trial, slope, old.shape)
        floor = jnp.where(old.floor > 0, old.floor, 1e-6 * jnp.abs(found.objective) + limits.tiny)
        scale, moved = scale_of(found, floor), trial - old.u

        finite = jnp.isfinite(found.objective + gain)
        allowed = (
            old.recent.max(axis=0) + 1e-4 * jnp.minimum(problem.inner(old.slope, moved), 0) + 16 * eps * scale
        )
        keep = staying | (finite & ((found.objective <= allowed) | (method.memory == 0)))
        residual = jnp.where(keep, jnp.where(finite, gain / scale, jnp.nan), old.residual)
        iterations = old.iterations + ~staying
        spent = iterations >= max_iterations
        done = old.done | (keep & (~(residual > aim.at(iterations)) | spent | (staying & ~starting)))

        u, slope = jnp.where(keep, trial, old.u), jnp.where(keep, slope, old.slope)
        moved, slope_change = jnp.where(keep, moved, 0), jnp.where(starting, 0, slope - old.slope)
        stiffness = _stiffness(problem, moved, slope_change - shape.curvature * moved)
        point = Point(u, slope, found, shape, moved, slope_change, stiffness, scale, old.count, keep & ~done)
        target, state = method.propose(problem, point, old.state)
        # A member that gives up stays put for one more round, so that `found` describes its answer.
        shorter = jnp.where(spent | (old.length < _SHORTEST_STEP), 0, old.length / 4)
        length = jnp.where(done, 0, jnp.where(keep, 1, shorter))
        latest = jnp.where(keep, found.objective, old.recent.max(axis=0))
        recent = jnp.where(starting, latest, set_row(old.recent, old.count % len(old.recent), latest))
        direction = jnp.where(keep, target - u, old.direction)
        return _Search(
            u,
            slope,
            direction,
            length,
            recent,
            found,
            shape,
            floor,
            residual,
            iterations,
            done,
            old.count + 1,
            state,
        )

    first = _Search(
        u=u,
        slope=blank,
        direction=blank,
        length=zero,
        recent=jnp.stack([zero] * max(method.memory, 1)),
        found=problem.blank(),
        shape=hamiltonian.Shape(blank, blank),
        floor=start.floor,
        residual=zero,
        iterations=start.iterations,
        done=zero.astype(bool),
        count=jnp.int32(0),
        state=method.init(problem, u),
    )
    end = lax.while_loop(lambda search: ~search.done.all(), iterate, first)
    scale, costates = scale_of(end.found, end.floor), problem.split(end.found)[0]
    off_grid = hamiltonian.gain_between_nodes(problem, end.found, end.u, end.shape) / scale
    return Optimum(
        end.u, end.found.objective, scale, end.floor, end.iterations, end.residual, off_grid, costates
    )


def _stiffness(problem: Problem, moved: jax.Array, unexplained: jax.Array) -> jax.Array:
    """Barzilai and Borwein's estimate, for the curvature that reaches the objective through the states."""
    distance = problem.inner(moved, moved / problem.range**2)
    along = problem.inner(moved, unexplained) / jnp.where(distance > 0, distance, 1)
    return jnp.where(along > 0, along, 0) / problem.range**2
