"""Rates that change smoothly over the years."""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np

from hivjax.core.parts import Named


@dataclass(frozen=True)
class Curve:
    """A quadratic spline in the logarithm of a rate, written as a sum of smooth steps.

    The parameter `NAME_change_YEAR` is the size of the step centred on that year, so independent priors on
    the steps are a random walk on the spline's coefficients. Knots are whole years, where solvers stop.
    """

    name: str
    years: range
    anchor: float  # the time at which the factor is 1

    @property
    def changes(self) -> list[str]:
        return [f"{self.name}_change_{year}" for year in self.years]

    def factor(self, t: Any, p: Named) -> Any:
        weights = self._steps(t, jnp) - self._steps(self.anchor, np)
        return jnp.exp(jnp.sum(jnp.stack([p[name] for name in self.changes]) * weights))

    def _steps(self, t: Any, xp: Any) -> Any:
        passed = xp.clip(
            (t - xp.asarray(np.array(self.years), dtype=xp.result_type(t))) / self.years.step, -1, 1
        )
        return passed * (1 - xp.abs(passed) / 2)
