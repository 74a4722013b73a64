"""Totals whose rates read only controls and parameters, as a programme's budget line does.

Such a rate is constant through a period, so neither the total nor its gradient needs the ODE.
"""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np

from hivjax.compiler.programs import cached_program, hasty_jit
from hivjax.core.frozen import Frozen
from hivjax.core.system import System
from hivjax.execution.hardware import TILE
from hivjax.planning.grid import PolicyGrid
from hivjax.planning.limits import Measure, Summed


def is_direct(system: System, measure: Measure) -> bool:
    if measure.cells is None or measure.since is None or measure.plus:
        return False
    return all(
        isinstance(part, Frozen) and not part.reads_time and part.reads.isdisjoint(system.states)
        for part in system.parts(measure.cells.variable.name)
    )


@cached_program
def _program(system: System, sums: tuple[Summed, ...]) -> Callable[..., tuple[jax.Array, jax.Array]]:
    """The rates over (sum, period, member), and their slopes over (sum, period, control, member)."""

    def rates(efforts: jax.Array, values: jax.Array) -> jax.Array:
        (p, x), u = system.start(values), system.controls.split(efforts)
        found = (system.output(each.variable, 0.0, x, u, p).ravel()[np.array(each.rows)] for each in sums)
        return jnp.stack([cells.sum() for cells in found])

    def with_slopes(efforts: jax.Array, values: jax.Array) -> tuple[jax.Array, jax.Array]:
        return rates(efforts, values), jax.jacrev(rates)(efforts, values)

    return hasty_jit(jax.vmap(jax.vmap(with_slopes, (0, None), 1), -1, -1))


class DirectTotals:
    """Of members over (value, member), under efforts over (period, control, member)."""

    def __init__(self, grid: PolicyGrid, measures: Sequence[Measure]) -> None:
        own = [Summed.of(each.cells) for each in measures if each.cells]
        self._system, self._sums = grid.future.system, tuple(sorted(set(own)))
        self._sum_of = [self._sums.index(each) for each in own]
        edges = np.append(grid.knots, np.inf)  # the last period is the time after the plan
        self._overlaps = np.array([np.diff(np.clip(edges, each.since, each.time)) for each in measures])

    def values(self, members: np.ndarray, efforts: np.ndarray) -> np.ndarray:
        """Over (measure, member)."""
        return self._over_periods(self._rates(members, efforts)[0]).sum(axis=1)

    def slopes(self, members: np.ndarray, efforts: np.ndarray) -> np.ndarray:
        """Over (measure, period, control, member)."""
        return self._over_periods(self._rates(members, efforts)[1])

    def _rates(self, members: np.ndarray, efforts: np.ndarray) -> list[np.ndarray]:
        count = members.shape[1]
        padded = np.resize(np.arange(count), max(TILE, 1 << (count - 1).bit_length()))  # few sizes to compile
        found = _program(self._system, self._sums)(efforts[..., padded], members[:, padded])
        return [np.asarray(each)[..., :count] for each in found]

    def _over_periods(self, rates: np.ndarray) -> np.ndarray:
        lengths = np.expand_dims(self._overlaps, tuple(range(2, rates.ndim)))
        return lengths * np.where(lengths > 0, rates[self._sum_of], 0)
