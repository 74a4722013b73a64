"""Minimising the Hamiltonian over the controls, and measuring how far a control is from doing so.

The integral of `H(u) - min H` is, to first order, what the objective could still gain. Taken over the
grid's nodes it says whether a search has converged; taken between them, whether the grid is fine enough.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from hivjax.control.problem import Evaluation, Problem
from hivjax.engine.tile import over_members, row, set_row

_COUPLED_PASSES = 40
_MAX_NEWTON_STEPS = 30
_POINTS_BETWEEN_NODES = 4
# A first-order gain bounds the true one only in a convex problem. On media_awareness, which is not
# convex, finer grids gained up to 3.7 times as much.
_SAFETY = 4


class Shape(NamedTuple):
    """The Hamiltonian's shape in the controls, over (node, control, member)."""

    gradient: jax.Array
    curvature: jax.Array  # the Hessian's diagonal


class _Node:
    """The Hamiltonian at one node, as a function of controls over (control, member)."""

    def __init__(self, problem: Problem, found: Evaluation, k: Any) -> None:
        self.problem = problem
        self.t, self.x, self.costates = problem.at_node(found, k)

    def _apply(self, function: Callable[..., Any], u: jax.Array) -> Any:
        return over_members(
            function, self.t, self.x, tuple(jnp.unstack(u)), self.problem.tile.p, self.costates
        )

    def value(self, u: jax.Array) -> jax.Array:
        return self._apply(self.problem.hamiltonian, u)

    def derivatives(self, u: jax.Array) -> tuple[jax.Array, list[jax.Array]]:
        """The gradient, and the Hessian's rows."""

        def of_member(t: Any, x: Any, u: Any, p: Any, costates: Any) -> Any:
            gradient, along = jax.linearize(
                jax.grad(lambda u: self.problem.hamiltonian(t, x, u, p, costates)), u
            )
            units = [tuple(jnp.asarray(i == j, t.dtype) for j in range(len(u))) for i in range(len(u))]
            return gradient, [along(unit) for unit in units]

        gradient, hessian = self._apply(of_member, u)
        # Costs such as u**1.5 curve infinitely at a bound; there the slope alone sets the direction.
        rows = [jnp.stack([jnp.where(jnp.isfinite(h), h, 0) for h in each]) for each in hessian]
        return lax.optimization_barrier((jnp.stack(gradient), rows))


def best_step(slope: Any, curvature: Any, below: Any, above: Any) -> jax.Array:
    """The step in `[below, above]` that minimises `slope * step + curvature * step**2 / 2`."""
    newton = jnp.clip(-slope / jnp.where(curvature > 0, curvature, 1), below, above)
    down, up = (end * (slope + curvature * end / 2) for end in (below, above))
    end = jnp.where(jnp.minimum(down, up) < 0, jnp.where(down < up, below, above), 0)
    return jnp.where(curvature > 0, newton, end)


def _diagonal(hessian: list[jax.Array]) -> jax.Array:
    return jnp.stack([each[i] for i, each in enumerate(hessian)])


def _total(array: jax.Array) -> jax.Array:
    first, *rest = jnp.unstack(array)
    return sum(rest, first)


def _box_quadratic(
    slope: jax.Array, hessian: list[jax.Array], extra: Any, below: jax.Array, above: jax.Array
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Minimise a quadratic in a box, one control at a time. `extra` adds to the Hessian's diagonal.

    Returns the step, the change that it makes, and the members whose controls interact.
    """
    curvature, n = _diagonal(hessian) + extra, len(hessian)
    cross = [jnp.where(jnp.arange(n)[:, None] == i, 0, each) for i, each in enumerate(hessian)]
    coupled = sum((_total(jnp.abs(each)) for each in cross), jnp.zeros_like(slope[0])) > 0

    def sweep_controls(_: Any, carry: Any) -> Any:
        step = carry[0]
        for i in range(n):
            best = best_step(slope[i] + _total(cross[i] * step), curvature[i], below[i], above[i])
            step = lax.optimization_barrier(step.at[i].set(best))
        return step, sum((step[i] * _total(cross[i] * step) for i in range(n)), jnp.zeros_like(slope[0]))

    # With no interaction the first guess is exact, and the loop is skipped.
    start = jnp.where(coupled, 0, best_step(slope, curvature, below, above)), jnp.zeros_like(slope[0])
    step, shared = lax.fori_loop(0, jnp.where(coupled.any(), _COUPLED_PASSES, 0), sweep_controls, start)
    return step, _total(step * (slope + curvature * step / 2)) + shared / 2, coupled


def examine(
    problem: Problem, found: Evaluation, u: jax.Array, slope: jax.Array, into: Shape
) -> tuple[jax.Array, Shape]:
    """What the objective could still gain on this grid, and the Hamiltonian's shape."""

    def at_node(k: Any, carry: Any) -> Any:
        gain, shape = carry
        here = row(u, k)
        gradient, hessian = _Node(problem, found, k).derivatives(here)
        change = _box_quadratic(row(slope, k), hessian, 0, problem.lower - here, problem.upper - here)[1]
        shape = Shape(set_row(shape.gradient, k, gradient), set_row(shape.curvature, k, _diagonal(hessian)))
        return gain - row(problem.weights, k)[0] * change, shape

    return lax.fori_loop(0, problem.grid.n + 1, at_node, (problem.tile.zero, into))


def gain_between_nodes(problem: Problem, found: Evaluation, u: jax.Array, shape: Shape) -> jax.Array:
    """What the objective could gain in each interval if the controls were free of the grid."""
    _, early, late = problem.split(found)
    switches = problem.system.switches.present

    def in_interval(k: Any, gains: jax.Array) -> jax.Array:
        width, first, last = row(problem.widths, k), row(early, k), row(late, k)
        if switches:  # a node's own dH/du may belong to the other side of a jump
            start, end = (4 * first - 2 * last) / width, (4 * last - 2 * first) / width
        else:
            start, end = row(shape.gradient, k), row(shape.gradient, k + 1)
        bulge = 6 * ((first + last) / width - (start + end) / 2)  # of the parabola with the right mean

        def at_point(i: Any, gain: jax.Array) -> jax.Array:
            s = (jnp.asarray(i, gain.dtype) + 0.5) / _POINTS_BETWEEN_NODES
            here, curvature = ((1 - s) * row(a, k) + s * row(a, k + 1) for a in (u, shape.curvature))
            slope = (1 - s) * start + s * end + s * (1 - s) * bulge
            step = best_step(slope, curvature, problem.lower - here, problem.upper - here)
            return gain - step * (slope + curvature * step / 2) * width / _POINTS_BETWEEN_NODES

        gain = lax.fori_loop(0, _POINTS_BETWEEN_NODES, at_point, jnp.zeros_like(start))
        return set_row(gains, k, _SAFETY * _total(gain))

    return lax.fori_loop(0, problem.grid.n, in_interval, jnp.zeros_like(u[:, 0]))


def minimise(
    problem: Problem, found: Evaluation, u: jax.Array, tilt: jax.Array, tether: jax.Array, wanted: jax.Array
) -> jax.Array:
    """At each node, the `v` within bounds that minimises `H(v) + tilt·v + tether·(v - u)²/2`.

    It takes projected Newton steps, each checked against H itself, so H may have any shape.
    """

    def at_node(k: Any, best: jax.Array) -> jax.Array:
        node, origin, lean = _Node(problem, found, k), row(u, k), row(tilt, k)

        def value(v: jax.Array) -> jax.Array:
            return node.value(v) + _total((v - origin) * (lean + tether * (v - origin) / 2))

        def newton(carry: Any) -> Any:
            v, height, damping, going, count = carry
            gradient, hessian = node.derivatives(v)
            slope = gradient + lean + tether * (v - origin)
            step, expected, coupled = _box_quadratic(
                slope, hessian, tether, problem.lower - v, problem.upper - v
            )
            trial = lax.optimization_barrier(v + damping * step)
            new_height = value(trial)
            noise = 64 * jnp.finfo(v.dtype).eps * jnp.abs(height)
            change = new_height - height
            better = going & (change <= 0.1 * damping * expected + noise)
            as_expected = (damping == 1) & ~coupled & (jnp.abs(change - expected) <= noise - 1e-3 * expected)
            going &= ~as_expected & (expected < -noise)
            v, height = jnp.where(better, trial, v), jnp.where(better, new_height, height)
            return v, height, jnp.where(better, 1, damping / 4), going, count + 1

        start = origin, node.value(origin), problem.tile.zero + 1, wanted, 0
        v = lax.while_loop(lambda carry: carry[3].any() & (carry[4] < _MAX_NEWTON_STEPS), newton, start)[0]
        return set_row(best, k, v)

    return lax.fori_loop(0, jnp.where(wanted.any(), problem.grid.n + 1, 0), at_node, u)
