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

from hivjax.compiler.programs import compiled
from hivjax.execution.hardware import Hardware
from hivjax.execution.progress import track
from hivjax.fitting.laplace import covariance_root
from hivjax.fitting.posterior import Expansion, Posterior

CHUNK = 10  # iterations in one call, between which the bar moves and Ctrl-C is heard
MAX_DEPTH = 10


def sample(
    posterior: Posterior,
    best: Expansion,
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

    The first half of the warm-up is preconditioned by the Laplace approximation, and all later steps by
    the covariance of all chains' first halves. That is far better known than any one chain's would be.
    """
    half = -(-warmup // (2 * CHUNK)) * CHUNK
    start_chain, advance_chain = _kernel(half, acceptance, posterior.is_large)
    keys = jax.random.split(jax.random.PRNGKey(seed), (2, len(starts)))

    def run(stage: int, points: np.ndarray, root: np.ndarray, length: int) -> dict[str, np.ndarray]:
        arguments = (posterior, best.point, root)
        states, records = [], [[] for _ in points]
        for key, at in zip(keys[stage], map(posterior.expand, points), strict=True):
            position = np.linalg.solve(root, at.point - best.point)
            states.append(
                start_chain(ParamInfo(position, np.array(at.energy), at.gradient @ root), key, arguments)
            )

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
        found = {
            name: np.array([np.concatenate([chunk[name] for chunk in chain])[:length] for chain in records])
            for name in records[0][0]
        }
        return found | {"point": best.point + found["point"] @ root.T}

    total = len(starts) * (2 * half + -(-draws // CHUNK) * CHUNK)
    with track("Sampling", total, progress) as advance:
        root = covariance_root(best)
        early = run(0, starts, root, half)["point"]
        root = _pooled_root(early[:, half // 5 :].reshape(-1, posterior.size), root)
        found = run(1, early[:, -1], root, half + draws)
    return {name: array[:, half:] for name, array in found.items()}


def _pooled_root(points: np.ndarray, root: np.ndarray) -> np.ndarray:
    """The points' covariance, shrunk towards `root`'s as if that came from one point a coordinate."""
    count, size = points.shape
    white = np.linalg.solve(root, (points - points.mean(axis=0)).T)
    return root @ np.linalg.cholesky((white @ white.T + size * np.eye(size)) / (count + size))


@functools.cache
def _kernel(adapt_for: int, acceptance: float, large: bool) -> tuple[Callable[..., Any], Callable[..., Any]]:
    def potential(posterior: Posterior, centre: jax.Array, root: jax.Array) -> Any:
        return lambda position: posterior.energy(centre + root @ position)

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
            return state, {
                "point": state.z,
                "lp": -state.potential_energy,
                "energy": state.energy,
                "diverging": state.diverging,
                "n_steps": state.num_steps,
                "acceptance_rate": state.accept_prob,
                "step_size": state.adapt_state.step_size,
            }

        return lax.scan(iterate, state, length=CHUNK)

    return start_chain, compiled(advance_chain, large)
