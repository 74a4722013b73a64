"""A model's states, and the people whom programmes count, from today on."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from hivjax.compiler.programs import cached_program
from hivjax.core.draws import Draws
from hivjax.core.model import Model
from hivjax.core.system import System
from hivjax.execution.simulate import simulate
from hivjax.programmes.coverage import Headcount

_TIMES = 5  # enough to see roughly how the people targeted will grow
_MOST_GROWTH = 4.0  # bounds that allowed for more would leave a search badly scaled
_BATCH = 32


class Census(NamedTuple):
    states: dict[str, np.ndarray]  # today, over (draw, its axes)
    counts: dict[str, np.ndarray]  # over (draw, time), from today to the span's end

    @property
    def people(self) -> dict[str, np.ndarray]:
        """Today's counts."""
        return {name: path[:, 0] for name, path in self.counts.items()}

    def growth(self, name: str) -> float:
        """A count's peak against today's."""
        return min(float(self.counts[name].max() / self.people[name].max()), _MOST_GROWTH)


def take_census(model: Model, draws: Draws, today: float, headcounts: Mapping[str, Headcount]) -> Census:
    """With the model's own controls at their baselines."""
    system, times = model.system, np.linspace(today, model.span[1], _TIMES)
    result = simulate(model, draws, times=times, keep=model.states)
    paths = {}
    for name, state in system.states.items():
        path = (
            result[name].transpose(..., "time", *state.dims).values.reshape(len(draws), _TIMES, *state.sizes)
        )
        paths[name] = np.maximum(path, 0) if name in system.unsigned else path
    cells = np.concatenate([path.reshape(len(draws), _TIMES, -1) for path in paths.values()], axis=-1)
    # Batches of one size share a compiled program.
    count, batches = (
        _counter(system, tuple(headcounts.values())),
        np.arange(-(-len(draws) // _BATCH) * _BATCH) % len(draws),
    )
    counts = np.concatenate(
        [
            count(times, cells[rows], model.baseline, draws.values(rows).T[:, : system.parameters.size])
            for rows in batches.reshape(-1, _BATCH)
        ]
    )[: len(draws)]
    by_name = dict(zip(headcounts, np.moveaxis(np.maximum(counts, 0), -1, 0), strict=True))
    return Census({name: path[:, 0] for name, path in paths.items()}, by_name)


@cached_program
def _counter(system: System, headcounts: tuple[Headcount, ...]) -> Callable[..., jax.Array]:
    def count(t: jax.Array, *cells: jax.Array) -> jax.Array:
        groups = zip((system.states, system.controls, system.parameters), cells, strict=True)
        named = system.named(*(group.split(values) for group, values in groups))
        return jnp.array([each(t, *named) for each in headcounts])

    return jax.jit(jax.vmap(jax.vmap(count, (0, 0, None, None)), (None, 0, None, 0)))
