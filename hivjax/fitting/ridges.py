"""Learning a transport that follows the posterior's curved ridges, from its gradients at some points.

Where the data fix a curved combination of vague values, no affine map lets a sampler take steps much longer
than the ridge is wide. The flow minimises the Fisher divergence of the posterior, pulled back through it,
from a normal. That needs no further solves of the model, and the points need not be draws of the posterior.
"""

import functools
import itertools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax

from hivjax.compiler.programs import compiled
from hivjax.execution.hardware import Hardware
from hivjax.fitting import laplace
from hivjax.fitting.posterior import Expansion, Posterior
from hivjax.fitting.transport import Affine, CouplingFlow, CouplingLayer, Curved, pulled_back, shrunk_moments

FIRST_POINTS = 2000
HIDDEN_UNITS, BATCH, STEPS_A_CALL, CALLS = 64, 64, 100, 40
_BENT = 2.0  # how far bending must move draws along some axis, in its standard deviations
_TAILS = 4.0  # standard deviations
_OPTIMISER = optax.chain(
    optax.clip_by_global_norm(1.0),
    optax.zero_nans(),
    optax.adamw(optax.cosine_decay_schedule(0.03, STEPS_A_CALL * CALLS), weight_decay=0.03),
)


class Examples(NamedTuple):
    """Over (example, coordinate). The gradients are of the energy."""

    points: np.ndarray
    gradients: np.ndarray

    def plus(self, other: "Examples") -> "Examples":
        return Examples(*map(np.concatenate, zip(self, other, strict=True)))


class _Trained(NamedTuple):
    """The layers, and the normal that they aim at."""

    layers: tuple[CouplingLayer, ...]
    mean: np.ndarray
    log_deviation: np.ndarray


def first_examples(
    posterior: Posterior, peaks: list[Expansion], generator: np.random.Generator, hardware: Hardware
) -> Examples | None:
    """None if an affine map will do, or if the model is so small that short steps cost less than learning."""
    if not posterior.is_large or posterior.size < 2:
        return None
    good = [peaks[0], *laplace.rivals(peaks)]
    tried = [(peak, _into_tails(peak, -(-FIRST_POINTS // len(good)), generator)) for peak in good]
    if not any(_is_curved(posterior, peak, normal[: len(normal) // 10 + 2]) for peak, normal in tried):
        return None
    points = np.vstack([laplace.bent(posterior, peak, normal) for peak, normal in tried])
    found = examples_at(posterior, peaks[0], points, hardware)
    return found if len(found.points) > FIRST_POINTS / 4 else None


def _is_curved(posterior: Posterior, peak: Expansion, normal: np.ndarray) -> bool:
    moves = laplace.standardised(laplace.bent(posterior, peak, normal), peak) - normal
    return moves.std(axis=0).max() > _BENT


def _into_tails(peak: Expansion, count: int, generator: np.random.Generator) -> np.ndarray:
    """Normal draws, each spread widely in one free value. A chain sticks where the flow has seen nothing."""
    along = generator.choice(laplace.covariance_root(peak), count)
    along /= np.linalg.norm(along, axis=1, keepdims=True)
    return generator.normal(size=along.shape) + generator.normal(0, _TAILS, (count, 1)) * along


def examples_at(posterior: Posterior, best: Expansion, points: np.ndarray, hardware: Hardware) -> Examples:
    """Points far into the posterior's tails are passed over."""
    energies, gradients = np.empty(len(points)), np.empty_like(points)

    def evaluate(index: int) -> None:
        energies[index], gradients[index] = compiled(_energy_and_gradient, True)(posterior, points[index])

    evaluate(0)  # compiled here, or each thread would
    hardware.each(evaluate, range(1, len(points)))
    usable = laplace.is_plausible(energies, best) & np.isfinite(gradients).all(axis=1)
    return Examples(points[usable], gradients[usable])


def learn(best: Expansion, examples: Examples, generator: np.random.Generator) -> Curved:
    precisions, axes = laplace.curvature(best)
    layers = tuple(CouplingLayer.identity(block, HIDDEN_UNITS, generator) for block in _blocks(len(axes)))
    flow = CouplingFlow(best.point, axes, precisions**-0.5, layers)
    trained = _Trained(layers, np.zeros(len(axes)), np.zeros(len(axes)))
    state = _OPTIMISER.init(trained)
    for rows in generator.integers(len(examples.points), size=(CALLS, STEPS_A_CALL, BATCH)):
        batches = Examples(*(each[rows] for each in examples))
        trained, state = jax.device_get(compiled(_train)(trained, state, flow, batches))
    flow = flow._replace(layers=trained.layers)
    return Curved(_whitening(Examples(*jax.device_get(compiled(_as_normal)(flow, examples)))), flow)


def _blocks(size: int) -> list[slice]:
    """They part off the 1, 3, 9, 27 ... best-determined axes, but never more than half of them."""
    counts = {min(3**power, size // 2) for power in range(size) if 3**power <= max(27, size / 2)}
    return [slice(*ends) for ends in itertools.pairwise(sorted(size - count for count in {0, *counts}))]


def _energy_and_gradient(posterior: Posterior, point: jax.Array) -> tuple[jax.Array, jax.Array]:
    return jax.value_and_grad(posterior.energy)(point)


@functools.partial(jax.vmap, in_axes=(None, 0))
def _as_normal(flow: CouplingFlow, example: Examples) -> tuple[jax.Array, jax.Array]:
    """The example as the flow's normal coordinates see it."""
    normal = flow.inverse(jnp.asarray(example.points))
    return normal, pulled_back(flow, normal, 0.0, example.gradients)[1]


def _train(
    trained: _Trained, state: optax.OptState, flow: CouplingFlow, batches: Examples
) -> tuple[_Trained, optax.OptState]:
    def divergence(trained: _Trained, batch: Examples) -> jax.Array:
        normal, gradient = _as_normal(flow._replace(layers=trained.layers), batch)
        deviation = jnp.exp(trained.log_deviation)
        squares = jnp.sum((gradient * deviation - (normal - trained.mean) / deviation) ** 2, axis=1)
        return jnp.mean(jnp.log1p(10 * squares / normal.shape[1]))  # or a few bad points would rule

    def step(carry: tuple[_Trained, optax.OptState], batch: Examples) -> tuple[Any, None]:
        trained, state = carry
        updates, state = _OPTIMISER.update(jax.grad(divergence)(trained, batch), state, trained)
        return (optax.apply_updates(trained, updates), state), None

    return lax.scan(step, (trained, state), batches)[0]


def _whitening(examples: Examples) -> Affine:
    """The affine map of least Fisher divergence.

    Its covariance is the geometric mean of the points' and the inverse of the gradients'. For a normal
    posterior their sampling errors cancel.
    """
    sizes = np.linalg.norm(examples.gradients, axis=1)
    examples = Examples(*(each[sizes < 10 * np.nanmedian(sizes)] for each in examples))  # one could rule
    mean = examples.points.mean(axis=0)
    root = np.linalg.cholesky(shrunk_moments(examples.points - mean))
    values, vectors = np.linalg.eigh(root.T @ shrunk_moments(examples.gradients) @ root)
    return Affine(mean, root @ vectors * values**-0.25)
