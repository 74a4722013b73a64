"""The Hamiltonian over the controls' whole range, where its slope and curvature may not describe it.

Unless `coupling` proves it a parabola or a line in each control, as in all the published models, each answer
is checked here at every node, which takes a few more seconds to compile. Under any method, a member with a
better well, or one stuck at a kink or a cliff, goes on by `needles`.

Controls here are arrays over (node, control, member), or over (control, member) at one time.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from hivjax.compiler.batching import over_members
from hivjax.compiler.runner import row, set_row
from hivjax.control import wells
from hivjax.control.coupling import coupling
from hivjax.control.hamiltonian import Shape, best_step
from hivjax.control.problem import Evaluation, Problem
from hivjax.solvers.runge_kutta import hermite, scaled_by

_SHARES = (1 / 2, 1 / 4, 1 / 16, 1 / 64)  # of a step, at which to see whether it leads steadily down
_POINTS_BETWEEN_NODES = 8


class Instant(NamedTuple):
    """All that the Hamiltonian reads but the controls."""

    t: jax.Array
    x: list[jax.Array]
    costates: list[jax.Array]


class Unseen(NamedTuple):
    """What a local search gets wrong, for each member, in the objective's units."""

    gain: jax.Array  # in other wells, or lost on the humps that the controls cross between nodes
    false_gain: jax.Array  # promised by the slope and curvature, but barred by a kink, a cliff or a hump


class Landscape:
    def __init__(self, problem: Problem, found: Evaluation) -> None:
        self.problem = problem
        self.nodes = Instant(problem.grid.times, found.states.value.x, found.adjoints.value.costates)

    def heights(self, at: Instant, u: jax.Array) -> jax.Array:
        """The controls may have leading axes, of points to try."""

        def of_tile(u: jax.Array) -> jax.Array:
            return over_members(self.problem.hamiltonian, at.t, at.x, u, self.problem.tile.p, at.costates)

        return jnp.vectorize(of_tile, signature="(c,m)->(m)")(u)

    def lowest(self, at: Instant, start: jax.Array, *, polish: bool = True) -> wells.Lowest:
        groups = coupling(self.problem.system).groups
        return wells.lowest(lambda u: self.heights(at, u), start, *self.problem.bounds, groups, polish=polish)

    def falls(self, at: Instant, u: jax.Array, step: jax.Array) -> jax.Array:
        """How far the Hamiltonian falls over several first parts of a step, as if kept up for all of it."""
        shares = jnp.asarray(_SHARES, u.dtype)[:, None]
        return (self.heights(at, u) - self.heights(at, u + shares[..., None] * step)) / shares

    def losses(self, u: jax.Array, best: jax.Array, *, search: bool) -> jax.Array:
        """Each interval's integral of `H(u) - min H`, given the `best` controls at the nodes.

        With `search`, the best controls are also sought at each interval's middle.
        """
        problem = self.problem
        shares = (jnp.arange(_POINTS_BETWEEN_NODES, dtype=u.dtype) + 0.5) / _POINTS_BETWEEN_NODES

        def in_interval(k: jax.Array, losses: jax.Array) -> jax.Array:
            ends, (first, last) = (row(u, k), row(u, k + 1)), (row(best, k), row(best, k + 1))
            between, middle = self._between(k, *ends), (first + last) / 2
            if search:
                middle = self.lowest(between(0.5), middle).point

            def loss(s: jax.Array) -> jax.Array:
                line = first + s * (last - first)
                curve = line + 4 * s * (1 - s) * (middle - (first + last) / 2)
                rivals = first, middle, last, line, jnp.clip(curve, *problem.bounds)
                heights = self.heights(between(s), jnp.stack([ends[0] + s * (ends[1] - ends[0]), *rivals]))
                return heights[0] - jnp.nanmin(heights, axis=0)

            return set_row(losses, k, row(problem.widths, k) * jax.vmap(loss)(shares).mean(axis=0))

        return lax.fori_loop(0, problem.grid.n, in_interval, jnp.zeros_like(u[:, 0]))

    def _between(self, k: jax.Array, u0: jax.Array, u1: jax.Array) -> Callable[[jax.Array | float], Instant]:
        """The instant at any share of an interval, from cubics with Hamilton's slopes at both ends."""
        first, last, width = row(self.nodes, k), row(self.nodes, k + 1), row(self.problem.widths, k)

        def rise(at: Instant, inwards: float, u: jax.Array) -> Instant:
            inside = at.t + inwards * width  # a rate may jump at the node itself
            by_x, by_costates = jax.grad(
                lambda *rest: self.heights(Instant(inside, *rest), u).sum(), argnums=(0, 1)
            )(at.x, at.costates)
            return Instant(width, scaled_by(width, by_costates), scaled_by(-width, by_x))

        rises = rise(first, 1e-3, u0), rise(last, -1e-3, u1)
        return lambda s: hermite(first, last, *rises, s)


def unseen(problem: Problem, found: Evaluation, path: jax.Array, shapes: Shape, wanted: Any) -> Unseen:
    """Both parts are zero where the Hamiltonian is smooth and convex in the controls."""
    zero, gradients, curvatures = problem.tile.zero, shapes.gradient, shapes.curvature
    if coupling(problem.system).is_quadratic:
        return Unseen(zero, jnp.where((curvatures < 0).any(axis=1), shapes.gain, 0).sum(axis=0))
    landscape = Landscape(problem, found)

    def add(k: jax.Array, sums: Unseen) -> Unseen:
        at, (u, gradient, curvature) = row(landscape.nodes, k), row((path, gradients, curvatures), k)
        after = row(path, jnp.minimum(k + 1, problem.grid.n))
        here, middle, there = landscape.heights(at, jnp.stack([u, (u + after) / 2, after]))
        noise = 16 * jnp.finfo(u.dtype).eps * jnp.abs(here)
        # A convex function lies above its tangents and below its chords.
        best = landscape.lowest(at, u, polish=False)
        tangent = here + jnp.fmin(jnp.nansum(gradient * (best.point - u), axis=0), 0)
        gain = jnp.fmax(tangent - best.height - noise, 0) + jnp.fmax(middle - (here + there) / 2 - noise, 0)

        step = best_step(gradient, curvature, problem.bounds.about(u))
        promise = -(step * (gradient + curvature * step / 2)).sum(axis=0)
        barred = (promise > noise) & ~(landscape.falls(at, u, step) > promise / 4).any(axis=0)
        is_smooth = jnp.isfinite(gradient).all(axis=0) | ~jnp.isfinite(here)
        false_gain = jnp.where(is_smooth, jnp.where(barred, promise, 0), jnp.inf)
        weight = row(problem.weights, k)
        return Unseen(sums.gain + weight * gain, sums.false_gain + weight * false_gain)

    return lax.fori_loop(0, jnp.where(wanted, problem.grid.n + 1, 0), add, Unseen(zero, zero))
