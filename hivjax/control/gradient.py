"""Direct methods, on gradients from reverse-mode autodiff through the solver."""

import functools
from dataclasses import dataclass
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import lax

from hivjax.compiler.runner import row, set_row
from hivjax.control.driver import Point, Proposal
from hivjax.control.hamiltonian import best_step
from hivjax.control.problem import Problem, autodiff_step
from hivjax.errors import HivjaxError

_PAIRS = 8


@dataclass(frozen=True)
class QuasiNewton:
    """Two-metric projected L-BFGS, for every member of a tile at once.

    Controls that a scaled gradient step would carry to a bound go there; L-BFGS moves the rest.
    """

    memory: ClassVar[int] = 3
    pauses: ClassVar[tuple[int, ...]] = (2, 16)
    step_back = staticmethod(autodiff_step)

    def init(self, problem: Problem, u: jax.Array) -> tuple[jax.Array, jax.Array]:
        empty = jnp.zeros((_PAIRS, *u.shape), u.dtype)
        return empty, empty

    def propose(self, problem: Problem, point: Point, state: Any) -> Proposal:
        u, slope, bend, moved, slope_change = point.secant()
        moves = set_row(state[0], point.count % _PAIRS, moved)
        changes = set_row(state[1], point.count % _PAIRS, slope_change)
        room = below, above = problem.bounds.about(u)
        curvature = jnp.maximum(bend, 0) + point.stiffness
        plain = best_step(slope, curvature, room)
        free = (plain > below) & (plain < above) & (curvature > 0)
        n_pairs = jnp.where(point.wanted.any(), jnp.minimum(point.count, _PAIRS), 0)

        def pair(age: Any) -> tuple[jax.Array, jax.Array]:
            slot = (point.count - age) % _PAIRS
            return jnp.where(free, row(moves, slot), 0), jnp.where(free, row(changes, slot), 0)

        def newest_first(age: Any, carry: Any) -> Any:
            q, weights, inverses = carry
            s, y = pair(age)
            product = problem.inner(s, y)
            usable = product > 1e-6 * problem.inner(s, s * curvature)
            inverse = jnp.where(usable, 1 / jnp.where(usable, product, 1), 0)
            weight = inverse * problem.inner(s, q)
            return q - weight * y, set_row(weights, age, weight), set_row(inverses, age, inverse)

        def oldest_first(done: Any, r: jax.Array) -> jax.Array:
            age = n_pairs - 1 - done
            s, y = pair(age)
            return r + (row(weights, age) - row(inverses, age) * problem.inner(y, r)) * s

        blank = jnp.stack([problem.tile.zero] * _PAIRS)
        q, weights, inverses = lax.fori_loop(
            0, n_pairs, newest_first, (jnp.where(free, slope, 0), blank, blank)
        )
        newton = -lax.fori_loop(0, n_pairs, oldest_first, q / jnp.where(free, curvature, 1))
        step = jnp.where(free, jnp.clip(newton, below, above), plain)
        downhill = problem.inner(slope, step) < 0.01 * problem.inner(slope, plain)
        return Proposal(functools.partial(row, jnp.where(downhill, step, plain)), (moves, changes))


@dataclass(frozen=True)
class Optax:
    """The user's optax optimiser, one for each member, with its steps clipped to the bounds.

    It sees each control scaled to [0, 1], and the gradient of the objective relative to its own size.
    """

    optimizer: Any
    memory: ClassVar[int] = 0
    pauses: ClassVar[tuple[int, ...]] = ()
    step_back = staticmethod(autodiff_step)

    def init(self, problem: Problem, u: jax.Array) -> Any:
        return jax.vmap(self.optimizer.init, in_axes=-1)((u - problem.bounds.lower) / problem.range)

    def propose(self, problem: Problem, point: Point, state: Any) -> Proposal:
        u, slope, *_ = point.secant()
        span = problem.grid.times[-1] - problem.grid.times[0]
        gradient = (
            jnp.where(problem.bounds.upper > problem.bounds.lower, slope, 0)
            * problem.range
            * span
            / point.scale
        )
        scaled = (u - problem.bounds.lower) / problem.range
        try:
            update, state = jax.vmap(self.optimizer.update, (-1, 0, -1), (-1, 0))(gradient, state, scaled)
        except TypeError as error:
            raise HivjaxError(
                "the optimizer needs more than gradients (a line search, perhaps); "
                "choose one such as optax.adam, or leave it out for the built-in L-BFGS"
            ) from error
        return Proposal(
            functools.partial(row, jnp.clip(u + update * problem.range, *problem.bounds) - u), state
        )
