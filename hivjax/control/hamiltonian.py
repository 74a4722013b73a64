"""Minimising the Hamiltonian over the controls, and measuring how far a control is from doing so.

The integral of `H(u) - min H` is, to first order, what the objective could still gain. Taken over the
grid's nodes it says whether a search has converged; taken between them, whether the grid is fine enough.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from hivjax.compiler.runner import Packed, row, set_row
from hivjax.control.coupling import coupling
from hivjax.control.problem import Adjoint, AtNode, Box, Evaluation, Problem
from hivjax.core.system import Arrays
from hivjax.solvers.runge_kutta import Looped, Unrolled

_FEW_COLOURS = 8  # each has code of its own
_COUPLED_PASSES = 40
_MAX_NEWTON_STEPS = 400
_POINTS_BETWEEN_NODES = 4
# A first-order gain bounds the true one only in a convex problem. On media_awareness, which is not
# convex, finer grids gained up to 3.7 times as much.
_SAFETY = 4


class Shape(NamedTuple):
    """The problem's shape in the controls at a node."""

    going: jax.Array  # 1 if the controls interact, so that `step` may need another pass
    gain: jax.Array  # what the objective could still gain by the node's controls
    slope: jax.Array  # the objective's derivative by them, a unit of time: a local mean of dH/du
    gradient: jax.Array  # the Hamiltonian's, at the node itself
    curvature: jax.Array  # the diagonal of its Hessian
    step: jax.Array


class Descent(NamedTuple):
    """Newton's method at a node."""

    going: jax.Array
    failures: jax.Array
    started: jax.Array
    step: jax.Array


Repeated = TypeVar("Repeated", Shape, Descent)


class _Node(NamedTuple):
    t: jax.Array
    x: Arrays
    p: Arrays
    adjoint: Adjoint

    @classmethod
    def at(cls, problem: Problem, found: Evaluation, k: jax.Array) -> "_Node":
        return cls(row(problem.grid.times, k), found.states.at(k, "x"), problem.tile.p, found.adjoints.at(k))

    def height(self, problem: Problem, u: jax.Array) -> jax.Array:
        return problem.hamiltonian(self.t, self.x, u, self.p, self.adjoint.costates)


class _Quadratic(NamedTuple):
    """In one member's step. `crossed[c, i]` is its Hessian between control i and i's partner of colour c."""

    slope: jax.Array
    curvature: jax.Array
    crossed: jax.Array

    @classmethod
    def of(cls, problem: Problem, node: _Node, u: jax.Array) -> "_Quadratic":
        """The Hamiltonian's, about `u`."""
        colours = coupling(problem.system).colours
        own = colours == np.arange(colours.max() + 1)[:, None]
        gradient, along = jax.linearize(jax.grad(lambda u: node.height(problem, u)), u)
        hessian = jax.vmap(along)(own.astype(u.dtype))
        # Costs such as u**1.5 curve infinitely at a bound; there the slope alone sets the direction.
        hessian = jnp.where(jnp.isfinite(hessian), hessian, 0)
        return cls(gradient, jnp.where(own, hessian, 0).sum(axis=0), jnp.where(own, 0, hessian))

    @property
    def is_coupled(self) -> jax.Array:
        return jnp.abs(self.crossed).sum() > 0

    def improve(self, problem: Problem, step: jax.Array, room: Box) -> tuple[jax.Array, jax.Array]:
        """One Gauss-Seidel pass towards its minimum (exact unless it `is_coupled`), and its value there."""
        found = coupling(problem.system)
        colours, members = found.colours, found.membership.astype(step.dtype)

        def pull(colour: Any, step: jax.Array) -> jax.Array:
            return self.crossed[colour] * (members.T @ (members @ jnp.where(colours == colour, step, 0)))

        def move(carry: tuple[jax.Array, jax.Array], colour: Any) -> tuple[tuple[jax.Array, jax.Array], None]:
            step, cross = carry
            moved = jnp.where(colours == colour, best_step(self.slope + cross, self.curvature, room), step)
            return (moved, cross + pull(colour, moved - step)), None

        if len(self.crossed) == 1:
            step, cross = best_step(self.slope, self.curvature, room), 0
        else:
            loop, every = (
                (Unrolled() if len(self.crossed) <= _FEW_COLOURS else Looped()),
                range(len(self.crossed)),
            )
            cross = loop.scan(
                lambda cross, colour: (cross + pull(colour, step), None), jnp.zeros_like(step), every
            )[0]
            step, cross = loop.scan(move, (step, cross), every)[0]
        return step, jnp.sum(step * (self.slope + (self.curvature * step + cross) / 2))


def best_step(slope: jax.Array, curvature: jax.Array, room: Box) -> jax.Array:
    """The step within `room` that minimises `slope * step + curvature * step**2 / 2`."""
    newton = room.clip(-slope / jnp.where(curvature > 0, curvature, 1))
    down, up = (end * (slope + curvature * end / 2) for end in room)
    end = jnp.where((down < 0) | (up < 0), jnp.where(down < up, *room), 0)
    return jnp.where(curvature > 0, newton, end)


def _repeat(
    problem: Problem, update: Callable[..., Repeated], like: Repeated, limit: int, *arguments: Any
) -> Packed[Repeated]:
    """Update from zeros for as long as any member is `going`, and at least once."""

    def going(carry: tuple[Packed[Repeated], Any]) -> jax.Array:
        state, count = carry
        return (count == 0) | ((count < limit) & (state.unordered.going > 0).any())

    start = problem.run.zeros(like), 0
    return lax.while_loop(going, lambda c: (problem.run(update, c[0], *arguments), c[1] + 1), start)[0]


def no_shape(problem: Problem) -> Shape:
    zero, none = problem.tile.zero, problem.no_change
    return Shape(zero, zero, none, none, none, none)


def no_descent(problem: Problem) -> Descent:
    zero = problem.tile.zero
    return Descent(zero, zero, zero, problem.no_change)


def examine(problem: Problem, found: Evaluation, u: AtNode, into: Packed[Shape]) -> Packed[Shape]:
    def update(
        last: Shape,
        node: _Node,
        before: Adjoint,
        u: jax.Array,
        bounds: Box,
        weight: jax.Array,
        is_inner: jax.Array,
    ) -> Shape:
        local, slope = (
            _Quadratic.of(problem, node, u),
            (node.adjoint.early + jnp.where(is_inner, before.late, 0)) / weight,
        )
        step, change = local._replace(slope=slope).improve(problem, last.step, bounds.about(u))
        return Shape(
            local.is_coupled.astype(change.dtype), -weight * change, slope, local.slope, local.curvature, step
        )

    def at_node(k: jax.Array) -> Packed[Shape]:
        node, before = _Node.at(problem, found, k), found.adjoints.at(jnp.maximum(k - 1, 0))
        rest = u(k), problem.bounds, row(problem.weights, k), k > 0
        return _repeat(problem, update, no_shape(problem), _COUPLED_PASSES, node, before, *rest)

    return problem.at_nodes(at_node, into)


def gain_between_nodes(
    problem: Problem, found: Evaluation, u: AtNode, shapes: Packed[Shape], normals: jax.Array | None = None
) -> jax.Array:
    """What the objective could gain in each interval if the controls were free of the grid.

    They may move only along the constraints whose `normals` are given.
    """

    def gain(
        adjoint: Adjoint, ends: Arrays, first: Shape, last: Shape, bounds: Box, width: jax.Array, normals: Any
    ) -> jax.Array:
        _, early, late = adjoint
        if normals is not None:
            is_free = sum((u > bounds.lower) & (u < bounds.upper) for u in ends) > 0
            early, late = _along(normals, is_free * (bounds.upper - bounds.lower) ** 2, early, late)
        # A node's own dH/du may belong to the other side of a jump, and knows nothing of tolls.
        if problem.system.switches.present or normals is not None:
            start, end = (4 * early - 2 * late) / width, (4 * late - 2 * early) / width
        else:
            start, end = first.gradient, last.gradient
        bulge, total = (
            6 * ((early + late) / width - (start + end) / 2),
            0,
        )  # of the parabola with the right mean
        for point in range(_POINTS_BETWEEN_NODES):
            s = (point + 0.5) / _POINTS_BETWEEN_NODES
            curvature = (1 - s) * first.curvature + s * last.curvature
            slope = (1 - s) * start + s * end + s * (1 - s) * bulge
            step = best_step(slope, curvature, bounds.about((1 - s) * ends[0] + s * ends[1]))
            total -= step * (slope + curvature * step / 2)
        return _SAFETY / _POINTS_BETWEEN_NODES * width * jnp.sum(total)

    def in_interval(k: jax.Array, gains: Packed[jax.Array]) -> Packed[jax.Array]:
        ends = (u(k), u(k + 1)), shapes.at(k), shapes.at(k + 1)
        rest = problem.bounds, row(problem.widths, k), row(normals, k)
        return set_row(gains, k, problem.run(gain, found.adjoints.at(k), *ends, *rest))

    return lax.fori_loop(0, problem.grid.n, in_interval, problem.blank(problem.tile.zero)).value


def _along(normals: jax.Array, metric: jax.Array, *slopes: jax.Array) -> list[jax.Array]:
    """The `slopes` less their parts across the constraints, by Gram and Schmidt."""
    vectors = [*normals, *slopes]
    for _ in normals:
        normal, *vectors = vectors
        size = jnp.sum(metric * normal**2)
        vectors = [a - normal * jnp.sum(metric * normal * a) / jnp.where(size > 0, size, 1) for a in vectors]
    return vectors


def minimise(
    problem: Problem,
    found: Evaluation,
    u: AtNode,
    shapes: Packed[Shape],
    tether: jax.Array,
    wanted: jax.Array,
    into: Packed[Descent],
) -> Packed[Descent]:
    """At each node, the step to the `v` within bounds that minimises `H(v) + tilt·v + tether·(v - u)²/2`.

    A node's control acts on both intervals beside it, so the tilt gives H its mean slope there. Newton steps
    are projected, and checked against H itself, so H may have any shape.
    """

    def newton(
        last: Descent,
        node: _Node,
        u: jax.Array,
        shape: Shape,
        bounds: Box,
        tether: jax.Array,
        wanted: jax.Array,
    ) -> Descent:
        going, failures, moved = jnp.where(last.started > 0, last.going > 0, wanted), last.failures, last.step
        tilt, here = shape.slope - shape.gradient, bounds.clip(u + moved)

        def value(moved: jax.Array) -> jax.Array:
            return node.height(problem, bounds.clip(u + moved)) + jnp.sum(moved * (tilt + tether * moved / 2))

        local = _Quadratic.of(problem, node, here)
        local = local._replace(slope=local.slope + tilt + tether * moved, curvature=local.curvature + tether)
        step, expected = local.improve(problem, jnp.zeros_like(u), bounds.about(here))
        damping = 1 / (1 + failures)
        trial, height = moved + damping * step, value(moved)
        noise, change = 64 * jnp.finfo(height.dtype).eps * jnp.abs(height), value(trial) - height
        better = going & (change <= 0.1 * damping * expected + noise)
        as_expected = (
            (failures == 0) & ~local.is_coupled & (jnp.abs(change - expected) <= noise - 1e-3 * expected)
        )
        going &= ~as_expected & (expected < -noise) & (failures < 1e18)
        failures = jnp.where(better, 0, 4 * failures + 3)
        return Descent(
            going.astype(height.dtype), failures, jnp.ones_like(height), jnp.where(better, trial, moved)
        )

    def at_node(k: jax.Array) -> Packed[Descent]:
        here = _Node.at(problem, found, k), u(k), shapes.at(k)
        return _repeat(
            problem, newton, no_descent(problem), _MAX_NEWTON_STEPS, *here, problem.bounds, tether, wanted
        )

    return problem.at_nodes(at_node, into, wanted.any())
