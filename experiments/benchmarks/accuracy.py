"""The common task for trajectories, and the loosest setting at which each solver does it well enough."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax
import numpy as np
from scipy.integrate import solve_ivp

import hivjax as hj
from hivjax.core.draws import read_draws

ERROR = 1e-5  # of each state's peak
N, N_CHECKED = 32768, 256
TOLERANCES = [m * 10.0**e for e in range(-4, -11, -1) for m in (10, 7, 5, 3, 2, 1.4)]


class Task:
    """`n` draws of a model with no control, at 41 times, with SciPy's DOP853 as the truth for some.

    A peer solves `field`, by default the model's own equations, in the best of these `batches`.
    """

    def __init__(
        self,
        model: hj.Model,
        n: int = N,
        field: Callable | None = None,
        batches: Sequence[int] = (256, 1024, 4096, 16384),
    ) -> None:
        self.model, self.draws, self.batches = model, hj.sample(model, n), batches
        self.times, self.field, system = np.linspace(*model.span, 41), field or self._own_field, model.system
        p, x0 = jax.vmap(system.start)(read_draws(model, self.draws).values().T)
        self.p, self.x0 = (
            np.asarray(jax.vmap(system.parameters.join)(p)),
            np.asarray(jax.vmap(system.states.join)(x0)),
        )
        checked = N_CHECKED if system.states.size < 100 else 64
        shape, field = self.x0[:checked].shape, jax.jit(jax.vmap(self.field, (None, 0, 0)))

        def together(t: float, y: np.ndarray) -> np.ndarray:
            return np.ravel(field(t, y.reshape(shape), self.p[:checked]))

        start = self.x0[:checked].ravel()
        solved = solve_ivp(together, model.span, start, "DOP853", self.times, rtol=1e-12, atol=1e-12)
        self.truth = solved.y.reshape(*shape, -1).transpose(0, 2, 1)

    def _own_field(self, t: Any, x: Any, p: Any) -> jax.Array:
        system = self.model.system
        u = self.model.baseline.tolist()
        return system.states.join(system.derivative(t, system.states.split(x), u, system.parameters.split(p)))

    def error(self, paths: np.ndarray) -> float:
        """Of paths over (draw, time, state)."""
        peaks = np.abs(self.truth).max(axis=1, keepdims=True)
        return float(np.max(np.abs(paths[: len(self.truth)] - self.truth) / np.where(peaks > 0, peaks, 1)))

    def cheapest(self, settings: Iterable[Any], solve: Callable[[Any], np.ndarray]) -> Any:
        for setting in settings:
            if self.error(solve(setting)) <= ERROR:
                return setting
        raise RuntimeError(f"no setting solves {self.model.name} to {ERROR:g}")

    def ours(self) -> tuple[float, Callable[[], Any]]:
        """hivjax's tolerance, and the whole public call at it."""

        def simulate(draws: Any, rtol: float) -> Any:
            return hj.simulate(
                self.model, draws, times=self.times, keep=self.model.states, rtol=rtol, progress=False
            )

        first = self.draws.isel(draw=slice(len(self.truth)))
        rtol = self.cheapest(TOLERANCES, lambda r: states_of(simulate(first, r), self.model))
        return rtol, lambda: simulate(self.draws, rtol)


def states_of(result: Any, model: hj.Model) -> np.ndarray:
    arrays = (result[state].values for state in model.states)
    return np.concatenate([array.reshape(*array.shape[:2], -1) for array in arrays], axis=-1)
