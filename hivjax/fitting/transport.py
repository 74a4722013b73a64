"""Maps from a sampler's position, whose posterior should be near a standard normal, to a fit's point.

Any such bijection leaves the posterior exact. A better one only allows longer steps.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from hivjax.compiler.programs import compiled


class Affine(NamedTuple):
    centre: np.ndarray
    root: np.ndarray  # of a covariance

    def __call__(self, position: jax.Array) -> tuple[jax.Array, float]:
        """The point, and the log determinant of the Jacobian, up to a constant."""
        return jnp.matmul(self.root, position) + self.centre, 0.0

    def inverse(self, point: np.ndarray) -> np.ndarray:
        return np.linalg.solve(self.root, point - self.centre)

    def pooled(self, points: np.ndarray) -> "Affine":
        """With the points' covariance, shrunk towards this one as if it came from one point a coordinate."""
        white = np.linalg.solve(self.root, (points - points.mean(axis=0)).T).T
        return Affine(self.centre, self.root @ np.linalg.cholesky(shrunk_moments(white)))


class CouplingLayer(NamedTuple):
    """An affine coupling layer: a block of coordinates is shifted and stretched, given all before it."""

    weights: np.ndarray  # over (hidden unit, earlier coordinate)
    biases: np.ndarray
    to_shift: np.ndarray  # over (coordinate of the block, hidden unit)
    to_stretch: np.ndarray
    slope: np.ndarray  # over (coordinate of the block, earlier coordinate)
    intercept: np.ndarray

    @classmethod
    def identity(cls, block: slice, units: int, generator: np.random.Generator) -> "CouplingLayer":
        size = block.stop - block.start
        weights = generator.normal(0, 0.5 / np.sqrt(block.start), (units, block.start))
        outputs = (np.zeros(shape) for shape in [(size, units), (size, units), (size, block.start), size])
        return cls(weights, generator.normal(0, 0.5, units), *outputs)

    @property
    def block(self) -> slice:
        size, start = self.slope.shape
        return slice(start, start + size)

    def __call__(self, coordinates: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The block's shift, and the logarithm of its stretch."""
        earlier = coordinates[: self.block.start]
        rise, at = self.weights @ earlier, self.biases
        # Rates add up, and priors are on their logarithms, so ridges curve as a softplus does. Its tangent
        # is taken off, since the Laplace approximation has that right.
        hidden = jax.nn.softplus(at + rise) - jax.nn.softplus(at) - jax.nn.sigmoid(at) * rise
        # The factors put all weights on one scale for the optimiser.
        shift = 0.1 * self.to_shift @ hidden + 0.01 * (self.slope @ earlier + self.intercept)
        return jnp.asarray(shift), jnp.tanh(self.to_stretch @ hidden)


class CouplingFlow(NamedTuple):
    """From standard normal coordinates to the Laplace approximation's, which `layers` then bend.

    Its axes run from the least determined by the data to the best, so each follows those that move further.
    """

    centre: np.ndarray
    axes: np.ndarray  # orthonormal columns
    deviations: np.ndarray  # along each
    layers: tuple[CouplingLayer, ...]

    def __call__(self, normal: jax.Array) -> tuple[jax.Array, jax.Array]:
        coordinates, log_determinant = normal * self.deviations, jnp.zeros(())
        for layer in self.layers:
            shift, stretch = layer(coordinates)
            coordinates = coordinates.at[layer.block].set(coordinates[layer.block] * jnp.exp(stretch) + shift)
            log_determinant += stretch.sum()
        return jnp.matmul(self.axes, coordinates) + self.centre, log_determinant

    def inverse(self, point: jax.Array) -> jax.Array:
        coordinates = straight = jnp.matmul(point - self.centre, self.axes)
        for layer in self.layers:
            shift, stretch = layer(coordinates)
            straight = straight.at[layer.block].set((coordinates[layer.block] - shift) * jnp.exp(-stretch))
        return straight / self.deviations


class Curved(NamedTuple):
    """An affine map, then a flow."""

    affine: Affine
    flow: CouplingFlow

    def __call__(self, position: jax.Array) -> tuple[jax.Array, jax.Array]:
        return self.flow(self.affine(position)[0])

    def inverse(self, point: np.ndarray) -> np.ndarray:
        return self.affine.inverse(np.asarray(compiled(CouplingFlow.inverse)(self.flow, point)))


Transport = Affine | Curved


def pulled_back(
    transport: Transport | CouplingFlow, position: jax.Array, energy: float, gradient: np.ndarray
) -> tuple[jax.Array | float, jax.Array]:
    """The energy and its gradient at a position, from those at its point."""
    (_, log_determinant), transpose = jax.vjp(transport, position)
    return energy - log_determinant, transpose((gradient, -1.0))[0]


def shrunk_moments(rows: np.ndarray) -> np.ndarray:
    """Their second moments, with one row of a standard normal added for each coordinate."""
    count, size = rows.shape
    return (rows.T @ rows + size * np.eye(size)) / (count + size)
