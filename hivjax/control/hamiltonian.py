"""Minimising the Hamiltonian over the controls, and measuring how far a control is from doing so.

The integral of `H(u) - min H` is, to first order, what the objective could still gain. Taken over the
grid's nodes it says whether a search has converged; taken between them, whether the grid is fine enough.
Functions that take lists are of one member.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from hivjax.control.problem import Evaluation, Problem
from hivjax.compiler.runner import Packed, row, set_row, split

_COUPLED_PASSES = 40
_MAX_NEWTON_STEPS = 400
_POINTS_BETWEEN_NODES = 4
# A first-order gain bounds the true one only in a convex problem. On media_awareness, which is not
# convex, finer grids gained up to 3.7 times as much.
_SAFETY = 4


class Shape(NamedTuple):
    """The problem's shape in the controls at a node, each by control."""

    slope: Any  # the objective's derivative by the node's control, a unit of time: a local mean of dH/du
    gradient: Any  # the Hamiltonian's, at the node itself
    curvature: Any  # the diagonal of its Hessian


class _Node(NamedTuple):
    t: Any
    x: Any
    p: Any
    adjoint: Any


def _node(problem: Problem, found: Evaluation, k: Any) -> _Node:
    return _Node(row(problem.grid.times, k), found.states.at(k), problem.tile.p, found.adjoints.at(k))


def _height(problem: Problem, node: _Node, u: Sequence[Any]) -> Any:
    return problem.hamiltonian(node.t, node.x, u, node.p, node.adjoint)


def _derivatives(problem: Problem, node: _Node, u: list[Any]) -> tuple[list[Any], list[list[Any]]]:
    """The Hamiltonian's gradient and Hessian."""
    gradient = jax.grad(functools.partial(_height, problem, node))

    def along(i: int) -> list[Any]:
        found = jax.jvp(lambda v: gradient([*u[:i], v, *u[i + 1 :]]), (u[i],), (jnp.ones_like(u[i]),))[1]
        # Costs such as u**1.5 curve infinitely at a bound; there the slope alone sets the direction.
        return [jnp.where(jnp.isfinite(h), h, 0) for h in found]

    return gradient(u), [along(i) for i in range(len(u))]


def best_step(slope: Any, curvature: Any, below: Any, above: Any) -> jax.Array:
    """The step in `[below, above]` that minimises `slope * step + curvature * step**2 / 2`."""
    newton = clip(-slope / jnp.where(curvature > 0, curvature, 1), below, above)
    down, up = (end * (slope + curvature * end / 2) for end in (below, above))
    end = jnp.where((down < 0) | (up < 0), jnp.where(down < up, below, above), 0)
    return jnp.where(curvature > 0, newton, end)


def clip(value: Any, lower: Any, upper: Any) -> jax.Array:
    """`jnp.clip` for bounds that are never NaN, in a quarter of the instructions."""
    return jnp.where(value < lower, lower, jnp.where(value > upper, upper, value))


def _improve(step: list[Any], slope: Any, hessian: Any, u: Any, limits: Any) -> tuple[list[Any], Any, Any]:
    """One pass, control by control, towards the minimum of a quadratic within the bounds.

    Returns the step, the change that it makes, and whether the controls interact. If not, one pass is exact.
    """
    step, controls = list(step), range(len(step))

    def cross(i: int) -> Any:
        return sum(hessian[i][j] * step[j] for j in controls if j != i)

    for i, (lower, upper) in enumerate(limits):
        step[i] = best_step(slope[i] + cross(i), hessian[i][i], lower - u[i], upper - u[i])
    change = sum(step[i] * (slope[i] + (hessian[i][i] * step[i] + cross(i)) / 2) for i in controls)
    return step, change, sum((jnp.abs(hessian[i][j]) for i in controls for j in range(i)), 0 * u[0]) > 0


def _repeat(
    problem: Problem, update: Callable[..., Any], state: Packed, limit: int, *arguments: Any
) -> Packed:
    """Update packed rows for as long as the first is positive for any member, and at least once."""

    def going(carry: Any) -> jax.Array:
        return (carry[1] == 0) | ((carry[1] < limit) & (carry[0].slots[0] > 0).any())

    return lax.while_loop(going, lambda c: (problem.run(update, c[0], *arguments), c[1] + 1), (state, 0))[0]


def examine(problem: Problem, found: Evaluation, u: Packed, into: Packed) -> Packed:
    """A series for `read_shape` and `read_gain`. `into` has `shape_rows(problem)` rows."""

    def update(state: list[Any], node: _Node, before: list[Any], u: list[Any], limits: Any, at: Any) -> Any:
        (weight, inner), (early, _), (_, late) = at, problem.moments(node.adjoint), problem.moments(before)
        slope = [(a + jnp.where(inner, b, 0)) / weight for a, b in zip(early, late, strict=True)]
        gradient, hessian = _derivatives(problem, node, u)
        step, change, coupled = _improve(state[-len(u) :], slope, hessian, u, limits)
        curvature = [each[i] for i, each in enumerate(hessian)]
        return [coupled.astype(change.dtype), -weight * change, *slope, *gradient, *curvature, *step]

    def at_node(k: Any) -> Packed:
        before, at = found.adjoints.at(jnp.maximum(k - 1, 0)), (row(problem.weights, k), k > 0)
        arguments = _node(problem, found, k), before, u.at(k, problem.n_controls), problem.limits, at
        return _repeat(problem, update, problem.zeros(shape_rows(problem)), _COUPLED_PASSES, *arguments)

    return problem.at_nodes(at_node, into)


def shape_rows(problem: Problem) -> int:
    return 2 + 4 * problem.n_controls


def read_shape(examined: Sequence[Any]) -> Shape:
    return Shape(*split(examined[2:], 4)[:3])


def read_gain(examined: Sequence[Any]) -> Any:
    """What the objective could still gain by the node's controls."""
    return examined[1]


def gain_between_nodes(problem: Problem, found: Evaluation, u: Packed, examined: Packed) -> jax.Array:
    """What the objective could gain in each interval if the controls were free of the grid."""

    def gain(adjoint: list[Any], ends: Any, examined: Any, limits: Any, width: Any) -> list[Any]:
        shapes, total = [read_shape(each) for each in examined], 0
        for i, (first, last, (lower, upper)) in enumerate(
            zip(*problem.moments(adjoint), limits, strict=True)
        ):
            if problem.system.switches.present:  # a node's own dH/du may belong to the other side of a jump
                start, end = (4 * first - 2 * last) / width, (4 * last - 2 * first) / width
            else:
                start, end = (shape.gradient[i] for shape in shapes)
            bulge = 6 * ((first + last) / width - (start + end) / 2)  # of the parabola with the right mean
            for point in range(_POINTS_BETWEEN_NODES):
                s = (point + 0.5) / _POINTS_BETWEEN_NODES
                here = (1 - s) * ends[0][i] + s * ends[1][i]
                curvature = (1 - s) * shapes[0].curvature[i] + s * shapes[1].curvature[i]
                slope = (1 - s) * start + s * end + s * (1 - s) * bulge
                step = best_step(slope, curvature, lower - here, upper - here)
                total -= step * (slope + curvature * step / 2)
        return [_SAFETY / _POINTS_BETWEEN_NODES * width * total]

    def in_interval(k: Any, gains: Packed) -> Packed:
        ends, shapes = problem.ramp(u, k), (examined.at(k), examined.at(k + 1))
        arguments = found.adjoints.at(k), ends, shapes, problem.limits, row(problem.widths, k)
        return set_row(gains, k, problem.run(gain, *arguments))

    return lax.fori_loop(0, problem.grid.n, in_interval, problem.blank(1)).rows[0]


def blank_steps(problem: Problem) -> Packed:
    return problem.blank(3 + problem.n_controls)


def minimise(
    problem: Problem,
    found: Evaluation,
    u: Packed,
    examined: Packed,
    tether: Any,
    wanted: jax.Array,
    into: Packed,
) -> Packed:
    """At each node, the step to the `v` within bounds that minimises `H(v) + tilt·v + tether·(v - u)²/2`.

    A node's control acts on both intervals beside it, so the tilt gives H its mean slope there. Newton steps
    are projected, and checked against H itself, so H may have any shape. The steps are the last rows.
    """

    def newton(state: list[Any], node: _Node, u: list[Any], examined: Any, limits: Any, member: Any) -> Any:
        (going, failures, started, *moved), shape, (tether, wanted) = state, read_shape(examined), member
        going, controls = jnp.where(started > 0, going > 0, wanted), range(len(u))
        tilt = [a - b for a, b in zip(shape.slope, shape.gradient, strict=True)]

        def value(moved: list[Any]) -> Any:
            extra = (moved[i] * (tilt[i] + tether[i] * moved[i] / 2) for i in controls)
            return sum(extra, _height(problem, node, within(moved)))

        def within(moved: list[Any]) -> list[Any]:
            return [clip(u[i] + moved[i], *limits[i]) for i in controls]

        gradient, hessian = _derivatives(problem, node, within(moved))
        slope = [gradient[i] + tilt[i] + tether[i] * moved[i] for i in controls]
        for i in controls:
            hessian[i][i] += tether[i]
        step, expected, coupled = _improve([0] * len(u), slope, hessian, within(moved), limits)
        damping = 1 / (1 + failures)
        trial, height = [moved[i] + damping * step[i] for i in controls], value(moved)
        noise, change = 64 * jnp.finfo(height.dtype).eps * jnp.abs(height), value(trial) - height
        better = going & (change <= 0.1 * damping * expected + noise)
        as_expected = (failures == 0) & ~coupled & (jnp.abs(change - expected) <= noise - 1e-3 * expected)
        going &= ~as_expected & (expected < -noise) & (failures < 1e18)
        moved = [jnp.where(better, a, b) for a, b in zip(trial, moved, strict=True)]
        return [
            going.astype(height.dtype),
            jnp.where(better, 0, 4 * failures + 3),
            jnp.ones_like(height),
            *moved,
        ]

    def at_node(k: Any, steps: Packed) -> Packed:
        arguments = (
            _node(problem, found, k),
            u.at(k, problem.n_controls),
            examined.at(k),
            problem.limits,
            (tether, wanted),
        )
        start = problem.zeros(3 + problem.n_controls)
        return set_row(steps, k, _repeat(problem, newton, start, _MAX_NEWTON_STEPS, *arguments))

    return lax.fori_loop(0, jnp.where(wanted.any(), problem.grid.n + 1, 0), at_node, into)
