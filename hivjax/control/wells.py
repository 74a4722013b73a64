"""The least of a function over a box, whatever its shape, for each member of a tile.

A lattice finds the wells, and the deepest few are followed down. No derivative is used, since the least
value may be at a kink or at the edge of a cliff. Points are over (..., coordinate, member).

One coordinate has 65 even levels and more near its bounds, and then bisection. Several that share a term have
the lattice of `_LEVELS`, then differential evolution, and then each is searched alone.
"""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from hivjax.compiler.runner import row

Height = Callable[[jax.Array], jax.Array]  # of points

_LEVELS = {2: 17, 3: 7, 4: 5, 5: 3, 6: 3}  # of a lattice, by its coordinates; more have only their bounds
_MOST_CORNERS = 1024
_WELLS_OF_ONE, _WELLS_OF_SEVERAL = 3, 2
_HALVINGS = 22
_POPULATION, _GENERATIONS = 12, 64


class Lowest(NamedTuple):
    point: jax.Array
    height: jax.Array


class _Lattice(NamedTuple):
    shares: np.ndarray  # of each range, over (point, coordinate)
    neighbours: np.ndarray  # over (direction, point); a point on the edge is its own
    spacing: np.ndarray  # by point


def lowest(
    height: Height,
    start: jax.Array,
    lower: jax.Array,
    upper: jax.Array,
    groups: Sequence[Sequence[int]],
    *,
    polish: bool,
) -> Lowest:
    """The function is a sum of one part for each group of coordinates. A tie stays at `start`.

    Without `polish`, a member for which the lattice shows one well, and nothing below `start`, stays there.
    """

    def search_group(best: Lowest, rows: jax.Array) -> tuple[Lowest, None]:
        is_own = rows[:, None] == np.arange(len(start))
        is_moved, place = is_own.any(axis=0)[:, None], is_own.argmax(axis=0)

        def whole(points: jax.Array) -> jax.Array:
            return jnp.where(is_moved, points if len(rows) == 1 else points[..., place, :], best.point)

        def within(points: jax.Array) -> jax.Array:
            return jnp.where(jnp.isfinite(found := height(whole(points))), found, jnp.inf)

        part = _search(within, Lowest(best.point[rows], best.height), lower[rows], upper[rows], polish)
        return Lowest(whole(part.point), part.height), None

    # A group's lattice is coarse, so each of its coordinates is then searched alone on a fine one.
    best, every = (
        Lowest(start, height(start)),
        [*(g for g in groups if len(g) > 1), *([i] for i in range(len(start)))],
    )
    for _, alike in itertools.groupby(sorted(every, key=len, reverse=True), len):
        best = lax.scan(search_group, best, jnp.array(list(alike)))[0]
    return best


def _search(height: Height, start: Lowest, lower: jax.Array, upper: jax.Array, polish: bool) -> Lowest:
    alone = len(lower) == 1
    lattice, dtype = _lattice(len(lower)), lower.dtype
    shares, spacing = jnp.asarray(lattice.shares, dtype), jnp.asarray(lattice.spacing, dtype)

    def place(shares: jax.Array) -> jax.Array:
        return jnp.clip(lower * (1 - shares) + upper * shares, lower, upper)

    heights = lax.optimization_barrier(height(place(shares[..., None])))
    order, depths = np.arange(len(shares)), heights
    for beside in lattice.neighbours:  # of a flat stretch, only the first point counts
        is_lower = jnp.where((beside < order)[:, None], heights < heights[beside], heights <= heights[beside])
        depths = jnp.where(is_lower, depths, jnp.inf)
    chosen, n_wells = [], jnp.isfinite(depths).sum(axis=0)
    for _ in range(_WELLS_OF_ONE if alone else _WELLS_OF_SEVERAL):
        chosen.append(depths.argmin(axis=0))
        depths = jnp.where(order[:, None] == chosen[-1], jnp.inf, depths)
    wells = jnp.stack(chosen)
    seeds = Lowest(
        jnp.concatenate([start.point[None], place(jnp.moveaxis(shares[wells], -1, -2))]),
        jnp.concatenate([start.height[None], jnp.take_along_axis(heights, wells, axis=0)]),
    )
    radius = jnp.concatenate([jnp.full_like(start.height, lattice.spacing.max())[None], spacing[wells]])
    noise = 16 * jnp.finfo(dtype).eps * jnp.abs(start.height)
    wanted = polish | (n_wells > 1) | (seeds.height[1] < start.height - noise)
    follow = _bisect if alone else _evolve
    ends = lax.cond(
        wanted.any(),
        lambda: _least(follow(height, seeds, radius[:, None] * (upper - lower), lower, upper)),
        lambda: start,
    )
    return _either(wanted & (ends.height < start.height - noise), ends, start)


def _bisect(
    height: Height,
    seeds: Lowest,
    radius: jax.Array,
    lower: jax.Array,
    upper: jax.Array,
) -> Lowest:
    """Halve a bracket about each seed, in one coordinate."""

    def halve(_: jax.Array, carry: tuple[Lowest, jax.Array]) -> tuple[Lowest, jax.Array]:
        best, step = carry
        for point in [jnp.clip(best.point + side * step, lower, upper) for side in (-1, 1)]:
            best = _better(Lowest(point, height(point)), best)
        return best, step / 2

    return lax.fori_loop(0, _HALVINGS, halve, (seeds, radius / 2))[0]


def _evolve(
    height: Height,
    seeds: Lowest,
    radius: jax.Array,
    lower: jax.Array,
    upper: jax.Array,
) -> Lowest:
    """Differential evolution about each seed. Its steps line up with a ridge, as `minimum(a, b)` makes."""
    random, dtype = np.random.default_rng(0), lower.dtype
    scatter = random.uniform(-1, 1, (_POPULATION, 1, len(lower), 1))
    scatter[0] = 0
    first = np.stack([random.permutation(_POPULATION) for _ in range(_GENERATIONS)])
    partners = jnp.asarray(np.stack([first, np.roll(first, 1, axis=1)], axis=1))
    factors = jnp.asarray(random.uniform(0.4, 1.1, (_GENERATIONS, _POPULATION, 1, 1, 1)), dtype)

    def tried(points: jax.Array) -> Lowest:
        points = jnp.clip(points, lower, upper)
        return Lowest(points, height(points))

    def breed(generation: jax.Array, old: Lowest) -> Lowest:
        a, b = (old.point[each] for each in row(partners, generation))
        step = _least(old).point - old.point + a - b
        return _better(tried(old.point + row(factors, generation) * step), old)

    return _least(lax.fori_loop(0, _GENERATIONS, breed, tried(seeds.point + scatter.astype(dtype) * radius)))


def _either(test: jax.Array, a: Lowest, b: Lowest) -> Lowest:
    return Lowest(jnp.where(test[..., None, :], a.point, b.point), jnp.where(test, a.height, b.height))


def _better(new: Lowest, old: Lowest) -> Lowest:
    return _either(new.height < old.height, new, old)


def _least(many: Lowest) -> Lowest:
    """Along the first axis."""
    index = many.height.argmin(axis=0)[None]
    point = jnp.take_along_axis(many.point, index[..., None, :], axis=0)[0]
    return Lowest(point, many.height.min(axis=0))


@functools.cache
def _lattice(n: int) -> _Lattice:
    if 2**n > _MOST_CORNERS:
        corners = (
            np.random.default_rng(0).random((_MOST_CORNERS, n)) < np.linspace(0, 1, _MOST_CORNERS)[:, None]
        )
        return _Lattice(corners.astype(float), np.zeros((0, _MOST_CORNERS), int), np.ones(_MOST_CORNERS))
    levels = np.linspace(0, 1, _LEVELS.get(n, 2))
    if n == 1:  # closer towards the bounds, since a generous range may have all its shape near one
        near = 2.0 ** -np.arange(5.5, 16, 0.75)
        levels = np.unique([*np.linspace(0, 1, 65), *near, *(1 - near[::3])])
    index = np.arange(len(levels) ** n).reshape([len(levels)] * n)
    steps = [np.clip(np.arange(len(levels)) + side, 0, len(levels) - 1) for side in (-1, 1)]
    neighbours = np.stack([index.take(step, axis).ravel() for axis in range(n) for step in steps])
    shares = np.array(list(itertools.product(levels, repeat=n)))
    return _Lattice(shares, neighbours, np.abs(shares[neighbours] - shares).max(axis=(0, 2)))
