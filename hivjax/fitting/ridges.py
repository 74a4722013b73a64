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
from hivjax.fitting.transport import Affine, Coupling, Couplings, Curved, shrunk_moments

FIRST_POINTS = 2000
HIDDEN_UNITS, BATCH, STEPS_A_CALL, CALLS = 64, 64, 100, 40
_BENT = 2.0  # how far bending must move draws along some axis, in its standard deviations
_TAILS = 4.0  # standard deviations
_OPTIMISER = optax.chain(
    optax.clip_by_global_norm(1.0),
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

    layers: tuple[Coupling, ...]
    mean: np.ndarray
    log_deviation: np.ndarray


def first_examples(
    posterior: Posterior, peaks: list[Expansion], generator: np.random.Generator, hardware: Hardware
) -> Examples | None:
    """None if an affine map will do, or if the model is so small that short steps cost less than learning."""
    if not posterior.is_large or posterior.size < 2:
        return None
    good, points, moves = [peaks[0], *laplace.rivals(peaks)], [], []
    for peak in good:
        normal = _into_tails(peak, -(-FIRST_POINTS // len(good)), generator)
        points.append(laplace.bent(posterior, peak, normal))
        moves.append(laplace.standardised(points[-1], peak) - normal)
    if np.vstack(moves).std(axis=0).max() < _BENT:
        return None
    found = examples_at(posterior, peaks[0], np.vstack(points), hardware)
    return found if len(found.points) > FIRST_POINTS / 4 else None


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
    layers = tuple(Coupling.identity(block, HIDDEN_UNITS, generator) for block in _blocks(len(axes)))
    flow = Couplings(best.point, axes, precisions**-0.5, layers)
    trained = _Trained(layers, np.zeros(len(axes)), np.zeros(len(axes)))
    state = _OPTIMISER.init(trained)
    for rows in generator.integers(len(examples.points), size=(CALLS, STEPS_A_CALL, BATCH)):
        batches = Examples(*(each[rows] for each in examples))
        trained, state = jax.device_get(_train(trained, state, flow, batches))
    flow = flow._replace(layers=trained.layers)
    return Curved(_whitening(Examples(*jax.device_get(_pulled_back(flow, examples)))), flow)


def _blocks(size: int) -> list[slice]:
    """The best-determined axis alone, and blocks three times as long before it, over up to half the axes."""
    ends = [size, *(size - 3**power for power in range(size) if 3**power <= size / 2)]
    return [slice(start, stop) for stop, start in itertools.pairwise(ends)][::-1]


def _energy_and_gradient(posterior: Posterior, point: jax.Array) -> tuple[jax.Array, jax.Array]:
    return jax.value_and_grad(posterior.energy)(point)


@jax.jit
@functools.partial(jax.vmap, in_axes=(None, 0))
def _pulled_back(flow: Couplings, example: Examples) -> tuple[jax.Array, jax.Array]:
    """The example as the flow's normal coordinates see it."""
    normal = flow.inverse(jnp.asarray(example.points))
    _, transpose = jax.vjp(flow, normal)
    return normal, transpose((example.gradients, -1.0))[0]


@jax.jit
def _train(
    trained: _Trained, state: optax.OptState, flow: Couplings, batches: Examples
) -> tuple[_Trained, optax.OptState]:
    def divergence(trained: _Trained, batch: Examples) -> jax.Array:
        normal, gradient = _pulled_back(flow._replace(layers=trained.layers), batch)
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
    mean = examples.points.mean(axis=0)
    root = np.linalg.cholesky(shrunk_moments(examples.points - mean))
    values, vectors = np.linalg.eigh(root.T @ shrunk_moments(examples.gradients) @ root)
    return Affine(mean, root @ vectors * values**-0.25)
