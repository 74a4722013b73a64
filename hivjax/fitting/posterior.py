"""The posterior density as a pytree of arrays, and the programs that are compiled for it."""

import functools
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from hivjax.compiler.programs import compiled
from hivjax.core.system import System
from hivjax.execution.hardware import TILE
from hivjax.fitting.observed import Observed
from hivjax.fitting.priors import Priors
from hivjax.fitting.stages import solve

_NUDGE = 1e-6  # of a prior's standard deviation


class Sums(eqx.Module):
    """For each series, the cells to add up, as places among those of all the variables that are kept."""

    places: np.ndarray  # over (series, term). A shorter sum repeats a cell, with no weight.
    weights: np.ndarray

    @classmethod
    def of(cls, places: Sequence[np.ndarray]) -> "Sums":
        most = max(map(len, places))
        weights = np.arange(most) < np.array([len(each) for each in places])[:, None]
        return cls(np.stack([np.resize(each, most) for each in places]), weights.astype(float))

    def __call__(self, cells: jax.Array) -> jax.Array:
        """From (cell, stop, member) to (series, stop, member)."""
        return jnp.sum(cells[self.places] * self.weights[..., None, None], axis=1)


class Family(eqx.Module):
    """Series that differ in their numbers alone, such as one for each age, so that they share their code."""

    stacked: Observed
    outputs: Sums
    bases: Sums
    places: tuple[int, ...] = eqx.field(static=True)  # among all the series
    noise: tuple[str, ...] = eqx.field(static=True)  # each one's estimated error, or else empty


def as_families(series: Sequence[Observed], system: System) -> tuple[tuple[Family, ...], tuple[str, ...]]:
    """The families, and the variables that they read."""
    keep = tuple(dict.fromkeys(name for each in series for name in each.variables))
    first = dict(zip(keep, np.cumsum([0, *(system.reported[name].size for name in keep)]), strict=False))
    alike: dict[object, dict[int, Observed]] = {}
    for place, each in enumerate(series):
        alike.setdefault((each.likelihood, each.terms, each.noise is None, each.base is None), {})[place] = (
            each
        )

    def family(group: dict[int, Observed]) -> Family:
        outputs = [first[each.variable] + each.cells for each in group.values()]
        bases = [first[each.base] + each.base_cells for each in group.values() if each.base]
        unnamed = {"cells": None, "base_cells": None, "variable": "", "noise": None}
        numbers = (replace(each, base=each.base and "", **unnamed) for each in group.values())
        return Family(
            jax.tree.map(lambda *arrays: np.stack(arrays), *numbers),
            Sums.of(outputs),
            Sums.of(bases or outputs),
            tuple(group),
            tuple(each.noise for each in group.values() if each.noise),
        )

    return tuple(map(family, alike.values())), keep


class Likelihood(eqx.Module):
    """Its methods take `values` for these `names`, of cells and of errors. Of repeats, the last counts."""

    families: tuple[Family, ...]
    keep: tuple[str, ...] = eqx.field(static=True)
    central: np.ndarray  # the model's values
    baseline: Any
    stops: Any
    system: System = eqx.field(static=True)
    steps: int = eqx.field(static=True)  # between two stops

    def predict(self, names: Sequence[str], values: jax.Array) -> jax.Array:
        """Over (series, row, member), from values over (name, member)."""
        index = self.system.values.index
        given = {index[name]: place for place, name in enumerate(names) if name in index}
        rows, places = np.array([list(given), list(given.values())], dtype=int)
        cells = jnp.broadcast_to(self.central[:, None], (len(self.central), values.shape[1]))
        cells = cells.at[rows].set(values[places], unique_indices=True)
        path = solve(self.system.varying(names), cells, self.baseline, self.stops, self.keep, self.steps)
        shape = len(self.stops), -1, values.shape[1]
        read = jnp.concatenate([path[name].reshape(shape) for name in self.keep], axis=1).swapaxes(0, 1)
        found = [jax.vmap(Observed.predict)(f.stacked, f.outputs(read), f.bases(read)) for f in self.families]
        return jnp.concatenate(found)[np.argsort([place for each in self.families for place in each.places])]

    def log_density(self, predicted: jax.Array, names: Sequence[str], values: jax.Array) -> jax.Array:
        """Of one member, from its predictions over all series' rows."""
        by_series = predicted.reshape(-1, len(self.stops))

        def of(family: Family) -> jax.Array:
            noise = values[np.array(list(map(names.index, family.noise)))] if family.noise else None
            return jax.vmap(Observed.log_likelihood)(
                family.stacked, by_series[np.array(family.places)], noise
            )

        return jnp.concatenate(list(map(of, self.families))).sum()

    def __call__(self, names: Sequence[str], values: jax.Array) -> jax.Array:
        return self.log_density(self.predict(names, values[:, None]), names, values)


class Expansion(NamedTuple):
    """The negative log posterior about a point, with the model's predictions taken as linear."""

    point: np.ndarray
    energy: float
    gradient: np.ndarray
    information: np.ndarray  # the data's part of the Gauss-Newton curvature
    prior_precision: np.ndarray  # the prior's part, which is diagonal
    predicted: np.ndarray  # over all series' rows
    jacobian: np.ndarray  # over (row, coordinate)
    weighted: np.ndarray  # the Jacobian, times the likelihood's curvature in the predictions


class Posterior(eqx.Module):
    likelihood: Likelihood
    priors: Priors

    @property
    def size(self) -> int:
        return len(self.priors.names)

    def energy(self, point: jax.Array) -> jax.Array:
        """The negative log posterior density."""
        values, log_prior = self.priors.constrain(point)
        return -log_prior - self.likelihood(self.priors.names, values)

    @property
    def is_large(self) -> bool:
        return self.likelihood.system.is_large

    def expand(self, point: np.ndarray) -> Expansion:
        predicted, jacobian = self._by_differences(point) if self.is_large else self._by_tangents(point)
        found = map(np.asarray, compiled(_curvature, self.is_large)(self, point, predicted, jacobian))
        energy, gradient, information, prior_precision, weighted = found
        usable = np.isfinite(energy) and np.isfinite(gradient).all() and np.isfinite(information).all()
        energy = float(energy) if usable else np.inf
        return Expansion(point, energy, gradient, information, prior_precision, predicted, jacobian, weighted)

    def predict(self, points: np.ndarray) -> np.ndarray:
        """From points over (draw, coordinate) to predictions over (draw, row), by `expand`'s program."""
        padded = np.resize(points, (-(-len(points) // self._width), self._width, self.size))
        if self.is_large:
            tiles = [compiled(_predict, True)(self, tile.T) for tile in padded]
        else:
            still = np.zeros((self.size, self._width))
            tiles = [compiled(_predict_and_slope)(self, tile.T, still)[0] for tile in padded]
        return np.concatenate([np.asarray(tile).T for tile in tiles])[: len(points)]

    def _by_tangents(self, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """One tile gives the whole Jacobian: each member is the same point, nudged along one coordinate."""
        tile = np.repeat(point[:, None], self._width, axis=1)
        predicted, slopes = compiled(_predict_and_slope)(self, tile, np.eye(*tile.shape))
        return np.asarray(predicted)[:, 0], np.asarray(slopes)[:, : self.size]

    def _by_differences(self, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Over large arrays, tangents take three times as long as this to run, and four to compile.

        Fixed steps make the predictions smooth, so central differences are good to about nine figures.
        """
        nudges = _NUDGE * np.eye(self.size)
        found = self.predict(np.concatenate([point[None], point + nudges, point - nudges]))
        above, below = np.split(found[1:], 2)
        with np.errstate(invalid="ignore"):
            return found[0], (above - below).T / (2 * _NUDGE)

    @property
    def _width(self) -> int:
        return TILE // 2 if self.is_large else max(TILE, -(-self.size // 8) * 8)


def _predict(posterior: Posterior, points: jax.Array) -> jax.Array:
    values = jax.vmap(lambda point: posterior.priors.constrain(point)[0], 1, 1)(points)
    return posterior.likelihood.predict(posterior.priors.names, values).reshape(-1, points.shape[1])


def _predict_and_slope(posterior: Posterior, points: jax.Array, directions: jax.Array) -> Any:
    return jax.jvp(functools.partial(_predict, posterior), (points,), (directions,))


def _curvature(posterior: Posterior, point: jax.Array, predicted: jax.Array, jacobian: jax.Array) -> Any:
    def misfit(predicted: jax.Array, point: jax.Array) -> jax.Array:
        priors = posterior.priors
        return -posterior.likelihood.log_density(predicted, priors.names, priors.constrain(point)[0])

    def slopes(shift: jax.Array) -> Any:
        value, both = jax.value_and_grad(misfit, (0, 1))(predicted + jacobian @ shift, point + shift)
        return both, (value, *both)

    (weighted, of_noise), (value, by_prediction, by_noise) = jax.jacfwd(slopes, has_aux=True)(0 * point)
    prior = jax.value_and_grad(lambda point: -posterior.priors.constrain(point)[1])
    (prior_value, prior_slope), (_, prior_precision) = jax.jvp(prior, (point,), (jnp.ones_like(point),))
    gradient = by_prediction @ jacobian + by_noise + prior_slope
    return value + prior_value, gradient, jacobian.T @ weighted + of_noise, prior_precision, weighted
