"""The posterior density as a pytree of arrays, and the programs that are compiled for it."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from hivjax.core.system import System
from hivjax.compiler.programs import compiled
from hivjax.execution.hardware import TILE
from hivjax.fitting.observed import Observed
from hivjax.fitting.priors import Priors
from hivjax.fitting.stages import solve


class Likelihood(eqx.Module):
    series: tuple[Observed, ...]
    central: Any  # the model's values
    baseline: Any
    stops: Any
    system: System = eqx.field(static=True)
    steps: int = eqx.field(static=True)  # between two stops

    def predict(self, given: Mapping[str, Any], width: int) -> jax.Array:
        """Over (series, row, member), with the `given` values, each over members, in place of the model's."""
        values = jnp.stack(
            [
                jnp.broadcast_to(given.get(name, central), width)
                for name, central in zip(self.system.value_names, jnp.unstack(self.central), strict=True)
            ]
        )
        keep = tuple(dict.fromkeys(each.output for each in self.series))
        path = solve(self.system, values, self.baseline, self.stops, keep, self.steps)
        return jnp.stack([each.predict(path[each.output]) for each in self.series])

    def log_density(self, predicted: jax.Array, given: Mapping[str, Any]) -> jax.Array:
        pairs = zip(self.series, jnp.unstack(predicted), strict=True)
        return jnp.sum(
            jnp.stack([each.log_likelihood(row, each.noise and given[each.noise]) for each, row in pairs])
        )

    def __call__(self, given: Mapping[str, Any]) -> jax.Array:
        return self.log_density(self.predict(given, 1)[..., 0], given)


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

    def named(self, values: jax.Array) -> dict[str, jax.Array]:
        return dict(zip(self.priors.names, jnp.unstack(values), strict=True))

    def energy(self, point: jax.Array) -> jax.Array:
        """The negative log posterior density."""
        values, log_prior = self.priors.constrain(point)
        return -log_prior - self.likelihood(self.named(values))

    def expand(self, point: np.ndarray) -> Expansion:
        """One tile gives the whole Jacobian: each member is the same point, nudged along one coordinate."""
        tile = np.repeat(point[:, None], self._width, axis=1)
        predicted, slopes = compiled(_predict_and_slope)(self, tile, np.eye(*tile.shape))
        predicted, jacobian = np.asarray(predicted)[:, 0], np.asarray(slopes)[:, : self.size]
        found = map(np.asarray, compiled(_curvature)(self, point, predicted, jacobian))
        energy, gradient, information, prior_precision, weighted = found
        usable = np.isfinite(energy) and np.isfinite(gradient).all() and np.isfinite(information).all()
        energy = float(energy) if usable else np.inf
        return Expansion(point, energy, gradient, information, prior_precision, predicted, jacobian, weighted)

    def predict(self, points: np.ndarray) -> np.ndarray:
        """From points over (draw, coordinate) to predictions over (draw, row), by `expand`'s program."""
        padded = np.resize(points, (-(-len(points) // self._width), self._width, self.size))
        still = np.zeros((self.size, self._width))
        tiles = [np.asarray(compiled(_predict_and_slope)(self, tile.T, still)[0]).T for tile in padded]
        return np.concatenate(tiles)[: len(points)]

    @property
    def _width(self) -> int:
        return max(TILE, -(-self.size // 8) * 8)


def _predict_and_slope(posterior: Posterior, points: jax.Array, directions: jax.Array) -> Any:
    def predict(points: jax.Array) -> jax.Array:
        values = jax.vmap(lambda point: posterior.priors.constrain(point)[0], 1, 1)(points)
        width = points.shape[1]
        return posterior.likelihood.predict(posterior.named(values), width).reshape(-1, width)

    return jax.jvp(predict, (points,), (directions,))


def _curvature(posterior: Posterior, point: jax.Array, predicted: jax.Array, jacobian: jax.Array) -> Any:
    def misfit(predicted: jax.Array, point: jax.Array) -> jax.Array:
        given = posterior.named(posterior.priors.constrain(point)[0])
        return -posterior.likelihood.log_density(
            predicted.reshape(len(posterior.likelihood.series), -1), given
        )

    def slopes(shift: jax.Array) -> Any:
        value, both = jax.value_and_grad(misfit, (0, 1))(predicted + jacobian @ shift, point + shift)
        return both, (value, *both)

    (weighted, of_noise), (value, by_prediction, by_noise) = jax.jacfwd(slopes, has_aux=True)(0 * point)
    prior = jax.value_and_grad(lambda point: -posterior.priors.constrain(point)[1])
    (prior_value, prior_slope), (_, prior_precision) = jax.jvp(prior, (point,), (jnp.ones_like(point),))
    gradient = by_prediction @ jacobian + by_noise + prior_slope
    return value + prior_value, gradient, jacobian.T @ weighted + of_noise, prior_precision, weighted
