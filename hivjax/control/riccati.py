"""The backward pass of differential dynamic programming: the best change to each node's controls.

Within interval k the cost still to come is a function of `z = (x, u[k], u[k + 1])`. Its slope by the controls
is the search's own, which is exact. Its curvature is carried back by the implicit midpoint rule, which
needs one Jacobian a step and suits stiff models. That rule's error can slow Newton's method, but cannot
move its answer.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from hivjax.compiler.batching import over_members, width_of
from hivjax.compiler.runner import blank_rows, row, set_row, unpacked
from hivjax.control.hamiltonian import Shape
from hivjax.control.problem import Box, Evaluation, Problem, Substep
from hivjax.core.system import Arrays, System
from hivjax.solvers.pieces import Ramp
from hivjax.solvers.steps import Span

T = TypeVar("T")

SMALL = 24  # entries of z; past this a library's matrix products are faster than loops over members
_UNROLLED = 12  # rows of a matrix to invert
_STRIDE = 4  # solver steps in one of the recursion's, which costs as much as thirty
_ACTIVE_SET_PASSES = 3
_KEPT = 2 / 3  # of a hat function's integral, in that of its square


class Value(NamedTuple):
    """The cost still to come, to second order in z. `gradient` is what later changes add to the costates."""

    costates: jax.Array
    gradient: jax.Array
    hessian: jax.Array


class Feedback(NamedTuple):
    """A node's controls change by `step + gain @ (δx, δu)`, with those changes taken at the node before."""

    step: jax.Array
    gain: jax.Array
    change: jax.Array  # that `step` is expected to make in the objective
    concavity: jax.Array  # zero if the objective is convex in the controls that move


def size_of(system: System) -> int:
    return system.states.size + 2 * system.controls.size


def cost_of(system: System) -> int:
    """Roughly, that of a step for each of a sweep's, as a multiple of the same for a small model."""
    return -(-size_of(system) // SMALL)


def backward_pass(
    problem: Problem,
    found: Evaluation,
    u: jax.Array,
    shapes: Shape,
    damping: jax.Array,
    trust: jax.Array,
    wanted: jax.Array,
) -> Feedback:
    """By node. `damping` is for a unit of time. `trust` scales all curvature but each control's own."""
    n, each = problem.grid.n, functools.partial(_for_each, problem)
    costates = problem.costates(found)

    def at_node(done: jax.Array, carry: Any) -> Any:
        value, inside, feedback = carry
        node = n - done
        k = jnp.maximum(node - 1, 0)
        controls, fine = Ramp(row(u, k), row(u, node)), problem.substeps(k)
        coarse = -(-fine // _STRIDE)
        count = jnp.where(node > 0, problem.n_steps(k) // fine * coarse, 0)
        inside = problem.retrace(k, controls, found.states, inside)

        def over_step(done: jax.Array, value: Value) -> Value:
            i, end = ((count - done - j) * fine // coarse for j in (1, 0))
            step, (x0, x1) = problem.substep(k, i, controls), (inside.at(j, "x") for j in (i, end))
            step = step._replace(span=Span(step.span.start, step.span.start + (end - i) * step.span.h))
            value = each(_over_step, value, step, x0, x1, trust)
            toll = problem.toll(k, i)
            return value if toll is None else each(_over_toll, value, step, x0, toll)

        value = lax.fori_loop(0, count, over_step, value._replace(costates=row(costates, node)))
        weight, room = row(problem.weights, node), problem.bounds.about(row(u, node))
        slope, curvature = row((shapes.slope, shapes.curvature), node)
        value, chosen = each(_choose, value, weight * slope, weight * curvature, weight * damping, room)
        return value, inside, set_row(feedback, node, chosen)

    last = each(_at_end, found.states.at(n, "x"), row(u, n), problem.ending)
    none, n_cells = problem.no_change, problem.system.states.size + len(problem.no_change)
    gain = jnp.zeros((len(none), n_cells, none.shape[-1]), none.dtype)
    start = (
        last,
        problem.room_inside(),
        blank_rows(Feedback(none, gain, problem.tile.zero, problem.tile.zero), len(u)),
    )
    return lax.fori_loop(0, jnp.where(wanted.any(), n + 1, 0), at_node, start)[2]


def _for_each(problem: Problem, function: Callable[..., T], *arguments: Any) -> T:
    arrays, function = unpacked(arguments), functools.partial(function, problem)
    if size_of(problem.system) <= SMALL:
        return lax.optimization_barrier(over_members(function, *arrays))
    width = width_of(map(jnp.asarray, jax.tree.leaves(arrays)))
    arrays = jax.tree.map(lambda a: jnp.broadcast_to(a, (*jnp.shape(a)[:-1], width)), arrays)
    return jax.vmap(function, -1, -1)(*arrays)


def _at_end(problem: Problem, x: Arrays, u: jax.Array, ending: Any) -> Value:
    states = problem.system.states

    def cost(w: jax.Array) -> jax.Array:
        return problem.final_cost(states.split(w[: states.size]), w[states.size :], ending)

    w = jnp.concatenate([states.join(x), u])
    return _one_node_earlier(jnp.zeros_like(w), _finite(jax.hessian(cost)(w)), states.size)


def _over_step(
    problem: Problem, value: Value, step: Substep, x0: Arrays, x1: Arrays, trust: jax.Array
) -> Value:
    system, n = problem.system, problem.system.states.size
    middle, h = (step.span.start + step.span.end) / 2, step.span.h * step.piece.length
    fraction = step.piece.fraction(middle)

    def field(w: jax.Array) -> jax.Array:
        """The states' rates of change and then the cost's, from w = (x, u)."""
        x, u = system.states.split(w[:n]), system.controls.split(w[n:])
        changes, _, cost = system.slopes((), step.piece.time(middle), x, u, step.p)
        return jnp.append(system.states.join(changes), cost)

    w = jnp.concatenate([(system.states.join(x0) + system.states.join(x1)) / 2, step.controls(fraction)])
    jacobian = h / 2 * _finite(jax.jacfwd(field)(w))
    f_x, f_u, cost_x = jacobian[:n, :n], jacobian[:n, n:], jacobian[n, :n]
    resolvent = _inverse(np.eye(n, dtype=w.dtype) - f_x)[0]
    costates = (value.costates + cost_x) @ resolvent
    h_ww = h * _finite(jax.hessian(lambda w: jnp.append(costates, 1) @ field(w))(w))
    is_own = np.diag(np.arange(len(w)) >= n) & (h_ww > 0)
    h_ww = jnp.where(is_own, h_ww, trust * h_ww)

    x_z = jnp.concatenate([resolvent, _by_ends(resolvent @ f_u, fraction)], axis=1)  # at the middle
    transition = 2 * x_z - np.eye(*x_z.shape, dtype=w.dtype)

    def through_step(a: jax.Array) -> jax.Array:
        return a[..., :n] @ transition + jnp.concatenate([jnp.zeros_like(a[..., :n]), a[..., n:]], axis=-1)

    def through_middle(a: jax.Array) -> jax.Array:
        return a[..., :n] @ x_z + _after_states(_by_ends(a[..., n:], fraction), n)

    def through_ramp(a: jax.Array) -> jax.Array:
        return _after_states(jnp.concatenate([-a, a], axis=-1), n)

    # The middle is blind to controls that rise at one end of the step as they fall at the other.
    ramp = (step.span.h * step.piece.share) ** 2 / 12 * h_ww[n:, n:]
    hessian = _both_sides(through_step, value.hessian) + _both_sides(through_middle, h_ww)
    hessian += _both_sides(through_ramp, ramp)
    return Value(2 * costates - value.costates, through_step(value.gradient), hessian)


def _over_toll(problem: Any, value: Value, step: Substep, x: Arrays, toll: Any) -> Value:
    """The start of a step at which constraints are charged for."""
    states, (t, fraction) = problem.system.states, step.beginning
    n = states.size

    def charge(w: jax.Array) -> jax.Array:
        return problem.charge(t, states.split(w[:n]), w[n:], step.p, toll)

    def through_point(a: jax.Array) -> jax.Array:
        return jnp.concatenate([a[..., :n], _by_ends(a[..., n:], fraction)], axis=-1)

    w = jnp.concatenate([states.join(x), step.controls(fraction)])
    kept = states.join(problem.tallies.after(toll, states.split(jnp.ones_like(w[:n]))))
    carried = jnp.concatenate([kept, jnp.ones_like(value.gradient[n:])])
    return Value(
        carried[:n] * value.costates + jax.grad(charge)(w)[:n],
        carried * value.gradient,
        carried * value.hessian * carried[:, None]
        + _both_sides(through_point, _finite(jax.hessian(charge)(w))),
    )


def _choose(
    problem: Problem, value: Value, slope: jax.Array, own: jax.Array, damping: jax.Array, room: Box
) -> tuple[Value, Feedback]:
    """Minimise over the last part of z, which leaves a function of the rest.

    Past a conjugate point the Riccati equation has no solution, and what is to come cancels a control's `own`
    curvature. Such a control takes a first-order step, with no feedback.
    """
    rest = len(value.gradient) - len(slope)
    q_u, q_uw = value.gradient[rest:] + slope, value.hessian[rest:, :rest]
    identity, least = np.eye(len(slope), dtype=slope.dtype), (jnp.maximum(own, 0) * _KEPT + damping) / 2
    q_uu = value.hessian[rest:, rest:] + damping * identity
    lacking = jnp.maximum(least - (q_uu * identity).sum(axis=0), 0)
    q_uu += 2 * lacking * identity
    step, inverse = _box_minimum(q_u, q_uu, room, lacking == 0)
    gain = -inverse @ q_uw
    gradient = value.gradient[:rest] + step @ q_uw + (q_u + q_uu @ step) @ gain
    hessian = value.hessian[:rest, :rest] + gain.T @ (q_uu @ gain + 2 * q_uw)
    earlier = _one_node_earlier(gradient, (hessian + hessian.T) / 2, problem.system.states.size)
    return earlier, Feedback(step, gain, step @ (q_u + q_uu @ step / 2), jnp.sum(lacking * step**2))


def _box_minimum(
    slope: jax.Array, hessian: jax.Array, room: Box, is_convex: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """By primal-dual active sets. Also the Hessian's inverse among the controls that end off their bounds."""
    identity = np.eye(len(slope), dtype=slope.dtype)
    reach = 1 / (hessian * identity).sum(axis=0)

    def improve(step: jax.Array) -> tuple[jax.Array, jax.Array]:
        alone = step - reach * (slope + hessian @ step)
        free = is_convex & (alone > room.lower) & (alone < room.upper)
        both, held = free & free[:, None], jnp.where(free, 0, room.clip(alone))
        inverse, is_definite = _inverse(jnp.where(both, hessian, identity), symmetric=True)
        inverse = jnp.where(both, jnp.where(is_definite, inverse, identity * reach), 0)
        return held - inverse @ (slope + hessian @ held), inverse

    step, inverse = improve(jnp.zeros_like(slope))
    for _ in range(_ACTIVE_SET_PASSES - 1 if len(slope) > 1 else 0):
        step, inverse = improve(step)
    return room.clip(step), inverse


def _inverse(matrix: jax.Array, *, symmetric: bool = False) -> tuple[jax.Array, jax.Array]:
    """And whether a symmetric matrix is positive definite.

    A small one goes by Gauss-Jordan with no pivoting, so the states' units have no effect.
    """
    if len(matrix) > _UNROLLED:
        is_definite = jnp.isfinite(jnp.linalg.cholesky(matrix)).all() if symmetric else jnp.bool_(True)
        return jnp.linalg.inv(matrix), is_definite
    is_definite = jnp.bool_(True)
    for i, unit in enumerate(np.eye(len(matrix), dtype=matrix.dtype)):
        pivot, column = matrix[i, i], matrix[:, i]
        scaled = (matrix[i] * (1 - unit) + unit) / pivot
        matrix = matrix * np.outer(1 - unit, 1 - unit) + (unit - column * (1 - unit))[:, None] * scaled
        is_definite &= pivot > 0
    return matrix, is_definite


def _one_node_earlier(gradient: jax.Array, hessian: jax.Array, n: int) -> Value:
    """From a function of (x, u[k]) to one of the z of interval k - 1."""

    def spread(a: jax.Array) -> jax.Array:
        return jnp.concatenate([a[..., :n], jnp.zeros_like(a[..., n:]), a[..., n:]], axis=-1)

    return Value(jnp.zeros_like(gradient[:n]), spread(gradient), _both_sides(spread, hessian))


def _both_sides(through: Callable[[jax.Array], jax.Array], symmetric: jax.Array) -> jax.Array:
    """`Eᵀ S E`, given the function `a -> a E`."""
    return through(through(symmetric).T)


def _by_ends(by_controls: jax.Array, fraction: Any) -> jax.Array:
    return jnp.concatenate([(1 - fraction) * by_controls, fraction * by_controls], axis=-1)


def _after_states(a: jax.Array, n: int) -> jax.Array:
    return jnp.concatenate([jnp.zeros((*a.shape[:-1], n), a.dtype), a], axis=-1)


def _finite(derivatives: jax.Array) -> jax.Array:
    """Costs such as u**1.5 curve infinitely at a bound; there the slope alone sets the direction."""
    return jnp.where(jnp.isfinite(derivatives), derivatives, 0)
