"""The common task for trajectories, and the loosest setting at which each solver does it well enough."""

from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.integrate import solve_ivp

import hivjax as hj
from hivjax.core.draws import read_draws

ERROR = 3e-6  # of each state's peak
N, N_CHECKED = 32768, 256
TOLERANCES = [m * 10.0**e for e in range(-5, -11, -1) for m in (10, 7, 5, 3, 2, 1.4)]


class Task:
    """`N` draws of a model with no control, at 41 times, with SciPy's DOP853 as the truth for some."""

    def __init__(self, model: hj.Model) -> None:
        self.model, self.draws = model, hj.sample(model, N)
        self.times = np.linspace(*model.span, 41)
        p, x0 = jax.vmap(model.system.start)(read_draws(model, self.draws).values().T)
        self.p, self.x0 = np.stack(p, axis=1), np.stack(x0, axis=1)
        shape = self.x0[:N_CHECKED].shape
        field = jax.jit(jax.vmap(self.field, (None, 0, 0)))

        def together(t: float, y: np.ndarray) -> np.ndarray:
            return np.ravel(field(t, y.reshape(shape), self.p[:N_CHECKED]))

        solved = solve_ivp(
            together, model.span, self.x0[:N_CHECKED].ravel(), "DOP853", self.times, rtol=1e-12
        )
        self.truth = solved.y.reshape(*shape, -1).transpose(0, 2, 1)

    def field(self, t: Any, x: Any, p: Any) -> jax.Array:
        return jnp.stack(self.model.system.derivative(t, tuple(x), self.model.baseline.tolist(), tuple(p)))

    def error(self, paths: np.ndarray) -> float:
        """Of paths over (draw, time, state)."""
        peaks = np.abs(self.truth).max(axis=1, keepdims=True)
        return float(np.max(np.abs(paths[:N_CHECKED] - self.truth) / np.where(peaks > 0, peaks, 1)))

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

        first = self.draws.isel(draw=slice(N_CHECKED))
        rtol = self.cheapest(TOLERANCES, lambda r: _states(simulate(first, r), self.model))
        return rtol, lambda: simulate(self.draws, rtol)


def _states(result: Any, model: hj.Model) -> np.ndarray:
    return np.stack([result[state].values for state in model.states], axis=-1)
