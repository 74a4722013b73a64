"""Rates that change smoothly over the years, and how they go on after the data.

A model that forecasts has a parameter `held_from`, which its calibration sets to the data's last time, and:

    CURVES = (Curve("transmission", range(1990, 2027, 3), anchor=2005), ...)
    rate = p.transmission * CURVES[0].projected(t, p)     # in its flows
    tabulate(weights=... | projection_rows(CURVES), ...)  # as weights, so that they get no spread
    Calibration(free=... | projection_priors(CURVES), ...)
"""

from collections.abc import Iterable
from dataclasses import KW_ONLY, dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np

from hivjax.core.parts import Named
from hivjax.models._table import ASSUMED, Row

FASTEST = 4.0  # a year: no step of the cascade takes under three months on average, at today's effort
RECENT = 4.0  # years before `held_from` over which a curve's slope is measured
TREND_YEARS = 5.0  # assumed; chosen on national's backtest that ends in 2018


@dataclass(frozen=True)
class Curve:
    """A quadratic spline in the logarithm of a rate, written as a sum of smooth steps.

    The parameter `NAME_change_YEAR` is the size of the step centred on that year, so independent priors on
    the steps are a random walk on the spline's coefficients. Knots are whole years, where solvers stop.
    With no years, as `range(0)`, the rate is steady until it is projected.
    """

    name: str
    years: range
    anchor: float  # the time at which the factor is 1
    _: KW_ONLY
    persistence: float = 0.5  # the value of `NAME_persistence`: the share of the recent slope that goes on
    drift_sd: float = 0.07  # of the prior of `NAME_drift`, in the logarithm a year

    @property
    def changes(self) -> list[str]:
        return [f"{self.name}_change_{year}" for year in self.years]

    @property
    def drift(self) -> str:
        return f"{self.name}_drift"

    def factor(self, t: Any, p: Named) -> Any:
        return jnp.exp(self._rise(self._steps(self.anchor, np), self._steps(t, jnp), p))

    def projected(self, t: Any, p: Named, on: Any = 1.0) -> Any:
        """The factor up to `p.held_from`, and a damped trend after it. With `on` at 0, it stays level.

        The logarithm sets off at a share of its recent slope plus the drift, and that pace fades with the
        time constant `p.trend_years`, so that no rate grows without bound. The drift acts only after the
        data, so a fit leaves it at its prior, and each draw gets a future of its own.
        """
        then = jnp.minimum(t, p.held_from)
        # The pace does not depend on time, so a compiler can lift it out of the solver's loop.
        recent = self._rise(self._steps(p.held_from - RECENT, jnp), self._steps(p.held_from, jnp), p)
        pace = on * (p[self.drift] + (p[f"{self.name}_persistence"] * recent / RECENT if self.years else 0))
        ahead = p.trend_years * (1 - jnp.exp((then - t) / p.trend_years))
        return jnp.exp(self._rise(self._steps(self.anchor, np), self._steps(then, jnp), p) + pace * ahead)

    def _rise(self, before: Any, after: Any, p: Named) -> Any:
        if not self.years:
            return 0.0
        return jnp.sum(jnp.stack([p[name] for name in self.changes]) * (after - before))

    def _steps(self, t: Any, xp: Any) -> Any:
        passed = xp.clip(
            (t - xp.asarray(np.array(self.years), dtype=xp.result_type(t))) / self.years.step, -1, 1
        )
        return passed * (1 - xp.abs(passed) / 2)


def capped(rate: Any) -> Any:
    return rate / (1 + rate / FASTEST)


def projection_rows(curves: Iterable[Curve]) -> dict[str, Row]:
    """The parameters that `Curve.projected` reads, besides the curves' changes and `held_from`."""
    rows: dict[str, Row] = {
        "trend_years": (TREND_YEARS, "years", "time constant with which trends fade after the data", ASSUMED)
    }
    for curve in curves:
        what = curve.name.replace("_", " ")
        if curve.years:
            share = f"share of the recent trend in {what} that goes on after the data"
            rows[f"{curve.name}_persistence"] = (curve.persistence, "fraction", share, ASSUMED)
        rows[curve.drift] = (0.0, "1/year", f"unforeseen trend in {what} after the data", ASSUMED)
    return rows


def projection_priors(curves: Iterable[Curve]) -> dict[str, Any]:
    """The drifts' priors, for a calibration's `free`."""
    from numpyro.distributions import Normal

    return {curve.drift: Normal(0.0, curve.drift_sd) for curve in curves}
