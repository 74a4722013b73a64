"""From a programme's spending to the share of people that it covers."""

from collections.abc import Iterable
from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from hivjax.core.network import added
from hivjax.core.parts import Named
from hivjax.core.programmes import NEAREST_SATURATION
from hivjax.core.system import System
from hivjax.programmes.cells import Rows, mask, rows_of, selections
from hivjax.programmes.places import Places
from hivjax.programmes.smooth import TINY

_SATURATED = 3.0  # tanh(3) is 0.995
_SPARE_PLACES = 1.25  # more people survive to be targeted when more have places


@dataclass(frozen=True)
class Headcount:
    """A sum of cells of states and outputs. A total counts as its amount a year."""

    system: System
    rows: Rows
    years: float  # in a unit of the model's time

    @classmethod
    def of(cls, system: System, names: Iterable[str], years: float) -> "Headcount":
        return cls(system, rows_of(selections(names, system.reported, "targets", "state or output")), years)

    def __call__(self, t: ArrayLike, x: Named, u: Named, p: Named) -> jax.Array:
        system, terms = self.system, []
        for name, rows in self.rows:
            variable = system.reported[name]
            values = x[name] if name in system.states else system.as_rate(name, t, x, u, p)
            people = jnp.sum(values if len(rows) == variable.size else values * mask(variable, rows))
            terms.append(people / self.years if name in system.totals else people)
        return added(terms)


@dataclass(frozen=True)
class Purchase:
    """What one programme's control buys. Its numbers are the parameters `<name>_<number>`."""

    name: str
    numbers: frozenset[str]  # those that it has, of unit_cost, coverage, spending and saturation
    is_new: bool
    targeted: Headcount | None
    places: Places | None

    @property
    def baseline(self) -> float:
        return 0.0 if self.is_new else 1.0

    @property
    def keeps_people_on(self) -> bool:
        return bool(self.places and not self.places.excess)

    def number(self, p: Named, key: str) -> jax.Array:
        return p[f"{self.name}_{key}"]

    def money(self, p: Named) -> jax.Array:
        """Spending a year when the control is 1."""
        if "spending" in self.numbers:
            return self.number(p, "spending")
        return self.number(p, "unit_cost") * self.paid_for(p)

    def paid_for(self, p: Named) -> jax.Array:
        """The people whom that money would cover at the unit cost."""
        if self.is_new:
            return self.number(p, "targeted")
        if self.places:
            return self.number(p, "places")
        if "coverage" not in self.numbers:
            return self.number(p, "spending") / self.number(p, "unit_cost")
        saturation = self._saturation(p)
        # A draw's coverage may pass its saturation, where their ranges overlap.
        filled = jnp.minimum(self.number(p, "coverage") / saturation, NEAREST_SATURATION)
        return self.number(p, "targeted") * saturation * jnp.log((1 + filled) / (1 - filled)) / 2

    def saturating(self, p: Named) -> jax.Array:
        """The control past which more money buys next to nothing among today's people."""
        each = _SPARE_PLACES if self.places else _SATURATED * self._saturation(p)
        return each * self.number(p, "targeted") / (self.paid_for(p) + TINY)

    def coverage(self, t: ArrayLike, x: Named, u: Named, p: Named) -> jax.Array:
        assert self.targeted
        people = self.places.occupants(x) if self.places else u[self.name] * self.paid_for(p)
        return self._covered(people, self.targeted(t, x, u, p), p)

    def unpaid(self, t: ArrayLike, x: Named, u: Named, p: Named) -> jax.Array:
        """What the occupants beyond the places bought cost a year."""
        assert self.places
        beyond = self.places.occupants(x) - u[self.name] * self.paid_for(p)
        return jnp.maximum(beyond, 0) * self.money(p) / (self.paid_for(p) + TINY)

    def coverage_today(self, p: Named) -> jax.Array:
        if self.is_new:
            return jnp.zeros(())
        return self._covered(self.paid_for(p), self.number(p, "targeted"), p)

    def _covered(self, people: jax.Array, targeted: jax.Array, p: Named) -> jax.Array:
        # Above zero even with nobody targeted, or with a solver's rounding just below nobody.
        z = people / jnp.sqrt(targeted**2 + (1e-7 * self.number(p, "targeted") + TINY) ** 2)
        if self.places:
            return z
        saturation = self._saturation(p)
        return saturation * jnp.tanh(z / saturation)

    def _saturation(self, p: Named) -> jax.Array | float:
        return self.number(p, "saturation") if "saturation" in self.numbers else 1.0
