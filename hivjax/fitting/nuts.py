"""NumPyro's NUTS, in coordinates where the posterior is close to a standard normal."""

import functools
import queue
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import lax
from numpyro.infer.hmc import hmc
from numpyro.infer.util import ParamInfo

from hivjax.compiler.programs import compiled, splitting_loops
from hivjax.execution.hardware import Hardware
from hivjax.execution.progress import track
from hivjax.fitting import ridges
from hivjax.fitting.laplace import covariance_root
from hivjax.fitting.posterior import Expansion, Posterior
from hivjax.fitting.transport import Affine, Transport, pulled_back

CHUNK = 10  # iterations in one call, between which the bar moves and Ctrl-C is heard
MAX_DEPTH = 10


def sample(
    posterior: Posterior,
    peaks: list[Expansion],
    starts: np.ndarray,
    *,
    warmup: int,
    draws: int,
    acceptance: float,
    seed: int,
    hardware: Hardware,
    progress: bool | None,
) -> dict[str, np.ndarray]:
    """`point` over (chain, draw, coordinate), and the sampler's statistics under ArviZ's names.

    The first half of the warm-up has a transport from the Laplace approximation, and all later steps one
    from all chains' first halves. That is far better known than any one chain's would be.
    """
    half = -(-warmup // (2 * CHUNK)) * CHUNK
    start_chain, advance_chain = _kernel(half, acceptance, posterior.is_large)
    keys = jax.random.split(jax.random.PRNGKey(seed), (2, len(starts)))

    def run(stage: int, points: np.ndarray, transport: Transport, length: int) -> dict[str, np.ndarray]:
        arguments = (posterior, transport)
        states, records = [], [[] for _ in points]
        for key, at in zip(keys[stage], map(posterior.expand, points), strict=True):
            position = transport.inverse(at.point)
            energy, gradient = compiled(pulled_back)(transport, position, at.energy, at.gradient)
            states.append(start_chain(ParamInfo(position, energy, gradient), key, arguments))

        def work(_: int) -> None:
            chain = waiting.get()
            try:
                states[chain], record = advance_chain(states[chain], arguments)
                records[chain].append(jax.device_get(record))
            finally:
                if len(records[chain]) < chunks:
                    waiting.put(chain)
            advance(CHUNK)

        # Each item is one chunk of whichever chain has waited longest, so that cores stay evenly busy.
        waiting: queue.SimpleQueue[int] = queue.SimpleQueue()
        chunks = -(-length // CHUNK)
        for chain in range(len(points)):
            waiting.put(chain)
        hardware.each(work, range(chunks * len(points)))
        return {
            name: np.array([np.concatenate([chunk[name] for chunk in chain])[:length] for chain in records])
            for name in records[0][0]
        }

    best, generator = peaks[0], np.random.default_rng([seed, 1])
    with track("Learning the posterior's shape", show=progress and posterior.is_large):
        examples = ridges.first_examples(posterior, peaks, generator, hardware)
        affine = Affine(best.point, covariance_root(best))
        transport = affine if examples is None else ridges.learn(best, examples, generator)
    total = len(starts) * (2 * half + -(-draws // CHUNK) * CHUNK)
    with track("Sampling", total, progress) as advance:
        early = run(0, starts, transport, half)["point"]
        settled = early[:, half // 5 :].reshape(-1, posterior.size)
        if examples is None:
            transport = affine.pooled(settled)
        else:
            examples = examples.plus(ridges.examples_at(posterior, best, settled, hardware))
            transport = ridges.learn(best, examples, generator)
        found = run(1, early[:, -1], transport, half + draws)
    return {name: array[:, half:] for name, array in found.items()}


@functools.cache
def _kernel(adapt_for: int, acceptance: float, large: bool) -> tuple[Callable[..., Any], Callable[..., Any]]:
    def potential(posterior: Posterior, transport: Transport) -> Any:
        def energy(position: jax.Array) -> jax.Array:
            point, log_determinant = transport(splitting_loops(position) if large else position)
            return posterior.energy(point) - log_determinant

        return energy

    initialise, step = hmc(potential_fn_gen=potential, algo="NUTS")

    def start_chain(at: ParamInfo, key: jax.Array, arguments: Any) -> Any:
        state = initialise(
            at,
            adapt_for,
            step_size=0.1,
            adapt_mass_matrix=False,
            target_accept_prob=acceptance,
            max_tree_depth=MAX_DEPTH,
            trajectory_length=None,  # pyright: ignore[reportArgumentType]
            model_args=arguments,
            rng_key=key,
        )
        return jax.tree.map(np.asarray, state)  # weakly typed numbers would compile a second program

    def advance_chain(state: Any, arguments: Any) -> Any:
        def iterate(state: Any, _: None) -> Any:
            state = step(state, model_args=arguments)
            point, log_determinant = arguments[1](state.z)
            return state, {
                "point": point,
                "lp": -state.potential_energy - log_determinant,
                "energy": state.energy,
                "diverging": state.diverging,
                "n_steps": state.num_steps,
                "acceptance_rate": state.accept_prob,
                "step_size": state.adapt_state.step_size,
            }

        return lax.scan(iterate, state, length=CHUNK)

    return start_chain, compiled(advance_chain, large)
