"""The efforts at which a model's rates or costs jump, as they do at a threshold or a set-up cost.

A gradient does not see a cliff, so a local search would step off it and stall. Each search is therefore
kept between the cliffs on either side of its start, and it is left to other starts to cross them.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from hivjax.planning.ensemble import Ensemble
from hivjax.core.system import System
from hivjax.compiler.programs import cached_program

_CELLS, _POINTS, _ZOOMS = 64, 9, 18  # each zoom narrows a bracket fourfold
_LEAST_JUMP = 1e-6  # of a rate's size
_CLEARANCE = 1e-10  # kept from a cliff, so that rounding cannot carry an effort over it
_OTHERS = (1.0, 0.93, 0.71)  # the other programmes' efforts; a cliff must stay put as they change
_BATCH = len(_OTHERS) * _CELLS * _POINTS


@cached_program
def _rates(system: System) -> Callable[..., jax.Array]:
    def rates(t: jax.Array, x: jax.Array, u: jax.Array, values: jax.Array) -> jax.Array:
        p = system.start(jnp.unstack(values))[0]
        return jnp.stack(system.integrands(t, jnp.unstack(x), jnp.unstack(u), p, system.totals))

    return jax.jit(jax.vmap(rates, (0, 0, 0, None)))


class Cliffs:
    """Sought along the path that the `central` values take at today's effort."""

    def __init__(self, central: Ensemble) -> None:
        self.grid, self._rates = central.grid, _rates(central.grid.future.system)
        times = np.quantile(self.grid.dates, [0.3, 0.6, 1], method="higher")
        path = central.run(self.grid.status_quo).sel(time=times)
        self._times, self._states = (
            times,
            np.stack([path[name].values[0] for name in self.grid.model.states], 1),
        )
        self._of_member = functools.cache(self._find)
        self.present = any(map(len, self._of_member(tuple(central.draws.values()[:, 0]))))

    def of(self, members: np.ndarray) -> list[np.ndarray]:
        """By programme, the efforts just below and above each cliff of any member, over (cliff, side)."""
        if not self.present:
            return [np.zeros((0, 2))] * self.grid.shape[1]
        found = [self._of_member(tuple(member)) for member in members.T]
        return [_distinct(np.concatenate(each)) for each in zip(*found, strict=True)]

    def _find(self, member: tuple[float, ...]) -> list[np.ndarray]:
        return [self._along(programme, np.array(member)) for programme in range(self.grid.shape[1])]

    def _along(self, programme: int, member: np.ndarray) -> np.ndarray:
        """Zoom in on the sharpest bend in each cell. Only at a jump does the bend not fade."""
        context, cell = np.indices((len(_OTHERS), _CELLS)).reshape(2, -1)
        low, high, sizes = cell / _CELLS, (cell + 1) / _CELLS, None
        for _ in range(_ZOOMS):
            levels = np.linspace(low, high, _POINTS, axis=1)
            rates = self._at(programme, levels.ravel(), context.repeat(_POINTS), member)
            rates = np.where(np.isfinite(rates), rates, 0).reshape(*levels.shape, -1)
            sizes = np.abs(rates).max(axis=(0, 1)) + 1e-300 if sizes is None else sizes
            bends = (np.abs(np.diff(rates, 2, axis=1)) / sizes).max(axis=2)
            rows = np.flatnonzero(bends.max(axis=1) > _LEAST_JUMP)
            sharpest, context = bends[rows].argmax(axis=1), context[rows]
            low, high = levels[rows, sharpest], levels[rows, sharpest + 2]
            if not len(rows):
                break
        agreed = ((np.abs(low - low[:, None]) < _CLEARANCE) & (context != context[:, None])).any(axis=1)
        return _distinct(np.clip(np.stack([low - _CLEARANCE, high + _CLEARANCE], axis=1)[agreed], 0, 1))

    def _at(self, programme: int, levels: np.ndarray, context: np.ndarray, member: np.ndarray) -> np.ndarray:
        grid, count = self.grid, len(levels)
        levels, context = np.resize(levels, _BATCH), np.resize(context, _BATCH)  # one size, compiled once
        shares = np.where(
            np.arange(grid.shape[1]) == programme, levels[:, None], np.take(_OTHERS, context)[:, None]
        )
        efforts = np.tile(grid.model.baseline, (_BATCH, 1))
        efforts[:, grid.columns] = grid.lower * (1 - shares) + grid.upper * shares
        return np.asarray(self._rates(self._times[context], self._states[context], efforts, member))[:count]


def between(cliffs: list[np.ndarray], policy: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The least and the most of each entry of a policy that cross no cliff."""
    ends = []
    for sides, efforts in zip(cliffs, policy.reshape(-1, len(cliffs)).T, strict=True):
        passed = np.searchsorted(sides.mean(axis=1), efforts)
        ends.append([np.append(0, sides[:, 1])[passed], np.append(sides[:, 0], 1)[passed]])
    least, most = np.transpose(ends, (1, 2, 0)).reshape(2, -1)
    return least, np.maximum(least, most)


def _distinct(sides: np.ndarray) -> np.ndarray:
    sides = sides[np.argsort(sides[:, 0])]
    return sides[np.diff(sides[:, 0], prepend=-1) > 4 * _CLEARANCE]
