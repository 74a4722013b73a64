"""The disease-free state: where the population settles once the infection is taken out of it."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from hivjax.analysis.guards import STEP
from hivjax.analysis.linear import identity, invert, jacobian, times
from hivjax.analysis.roles import Roles, rates
from hivjax.core.infection import moves, reachable

_TOLERANCE = 1e-12  # of a state's net change, against all that flows through it
_NEGLIGIBLE = 1e-15  # of a state, against the whole population
_MOST_STEPS = 120
_TANGENT_STEPS = 3


class DiseaseFree(NamedTuple):
    """`x` is over (state, member). `growing` marks a population that is steady in its shares alone."""

    x: jax.Array
    found: jax.Array
    growing: jax.Array


def disease_free(
    roles: Roles, t: jax.Array, values: jax.Array, u: jax.Array, *, differentiable: bool = False
) -> DiseaseFree:
    """Follow the model, with infections switched off, in implicit Euler steps that grow tenfold.

    Unlike Newton's method, this keeps whatever the flows conserve, so a closed population needs no special
    treatment, and it ends on the steady state that the start leads to.
    """
    p, x0 = jax.vmap(roles.system.start)(tuple(values))
    start = _without_infection(roles, t, jnp.stack(x0), u, p)
    if not roles.free:
        return DiseaseFree(start, jnp.ones(t.shape, bool), jnp.zeros(t.shape, bool))
    frozen = _Settling(roles, *lax.stop_gradient((t, start, u, p)))
    y, step, found = frozen.settle()
    growing = jnp.abs(frozen.change(y)[2]) > 1e-9 * frozen.turnover(y)
    if differentiable:
        # More steps from the solution carry the derivative to its limit, with no search to differentiate.
        live = _Settling(roles, t, start, u, p)
        inverse = frozen.inverse(y, jnp.maximum(step, 1e6 / frozen.turnover(y)))[0]
        moved = y + (live.first - lax.stop_gradient(live.first))
        y = _with_tangent(
            y, lax.fori_loop(0, _TANGENT_STEPS, lambda _, y: live.advance(live.inside(y), inverse), moved)
        )
    return DiseaseFree(roles.put(start, roles.free, y), found, growing)


@jax.custom_jvp
def _with_tangent(value: jax.Array, other: jax.Array) -> jax.Array:
    return value


_with_tangent.defjvp(lambda primals, tangents: (primals[0], tangents[1]))


def _without_infection(roles: Roles, t: jax.Array, x0: jax.Array, u: jax.Array, p: Any) -> jax.Array:
    """The start, with the infected returned to the states that they came from, in proportion to size."""
    system, states = roles.system, roles.system.states
    x = jnp.where(roles.mask(roles.infected), 0, x0)
    infections = [f for f in system.flows.values() if f.infection and f.source not in (None, *roles.infected)]
    # The co-infected go back by way of the state that they caught their second disease in.
    further = [(f.source, f.target) for f in system.flows.values() if f.source in roles.infected]
    directly = [(flow.source, reachable([flow.target], moves(system.flows))) for flow in infections]
    eventually = [(source, reachable(reached, further)) for source, reached in directly]
    by_origin: dict[tuple[Any, ...], list[str]] = {}
    for state in roles.infected:
        origins = {source for source, reached in directly if state in reached}
        origins = origins or {source for source, reached in eventually if state in reached}
        by_origin.setdefault(tuple(s for s in states if s in origins), []).append(state)
    returned = jnp.zeros_like(x)
    for origins, group in by_origin.items():
        if origins:
            size = _total(x, roles.mask(origins))
            share = jnp.where(size > 0, x / jnp.where(size > 0, size, 1), 1 / len(origins))
            returned += roles.mask(origins) * share * _total(x0, roles.mask(group))
    x += returned
    # What only the infected produce, such as a media level, goes with them.
    produced = {flow.target for flow in system.flows.values()} - {None, *roles.people}
    if produced:
        unfed = roles.sums(rates(system, t, lax.stop_gradient(x), u, p), "target", states) == 0
        x = jnp.where(roles.mask([s for s in states if s in produced]) & unfed, 0, x)
    return x


def _total(x: jax.Array, mask: np.ndarray) -> jax.Array:
    return jnp.sum(jnp.where(mask, x, 0), axis=0)


class _Settling:
    """The free states `y`, over (state, member), and their equations with no infection."""

    def __init__(self, roles: Roles, t: jax.Array, start: jax.Array, u: jax.Array, p: Any) -> None:
        self.roles, self.t, self.start, self.u, self.p = roles, t, start, u, p
        self.active = ~roles.mask(roles.idle, roles.free)
        self.people = roles.mask(roles.people, roles.free) & self.active
        self.first = start[roles.rows(roles.free)]
        self.size = _total(self.first, self.people)
        # Where births and deaths are in proportion to the population, nothing fixes its size but the start.
        once, twice = (self.flows(jnp.where(self.people, k * self.first, self.first)) for k in (1, 2))
        excess = _total(twice[0] - 2 * once[0], self.people)
        self.any_size = (self.size > 0) & (jnp.abs(excess) <= 1e-13 * _total(twice[1], self.people))

    def flows(self, y: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Each state's net change, and all that flows through it."""
        roles = self.roles
        amounts = rates(roles.system, self.t, roles.put(self.start, roles.free, y), self.u, self.p)
        gains, losses = (
            roles.sums(amounts, end, roles.free, infection=False) for end in ("target", "source")
        )
        return gains - losses, jnp.abs(gains) + jnp.abs(losses)

    def change(self, y: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
        """As `flows`, but net of the growth rate of a population of any size, which comes last."""
        net, gross = self.flows(y)
        size = jnp.where(self.any_size, _total(y, self.people), 1)
        growth = jnp.where(self.any_size, _total(net, self.people) / size, 0)
        dilution = growth * self.people * y
        return net - dilution, gross + jnp.abs(dilution), growth

    def turnover(self, y: jax.Array) -> jax.Array:
        """The slowest rate at which a state's contents are replaced."""
        gross = self.flows(y)[1]
        slowest = jnp.min(jnp.where(self.active & (y > 0) & (gross > 0), gross / y, jnp.inf), axis=0)
        return jnp.where(jnp.isfinite(slowest), slowest, 1)

    def inside(self, y: jax.Array) -> jax.Array:
        """Off the corners that guards have at empty states, so that slopes are those of the feasible side."""
        return y + STEP if self.roles.guarded else y

    def inverse(self, y: jax.Array, step: jax.Array) -> tuple[jax.Array, jax.Array]:
        diagonal = 1 / step + self.change(y)[2] * self.people
        return invert(identity(len(y)) * diagonal - jacobian(lambda y: self.flows(y)[0], self.inside(y)))

    def advance(self, y: jax.Array, inverse: jax.Array) -> jax.Array:
        y += times(inverse, self.change(y)[0])
        size = jnp.where(self.any_size, _total(y, self.people), 1)
        return jnp.where(self.any_size & self.people, y * self.size / size, y)

    def negligible(self, y: jax.Array) -> jax.Array:
        return _NEGLIGIBLE * jnp.maximum(self.size, _total(y, self.people))

    def unsteady(self, y: jax.Array) -> jax.Array:
        net, gross, _ = self.change(y)
        emptied = (jnp.abs(y) <= self.negligible(y)) & (net <= self.negligible(y) * self.turnover(y))
        return jnp.any(self.active & ~(emptied | (jnp.abs(net) <= _TOLERANCE * gross)), axis=0)

    def settle(self) -> tuple[jax.Array, jax.Array, jax.Array]:
        """The steady state, the last step's length, and whether it was reached."""

        def take_step(carry: Any) -> Any:
            y, step, unsteady, count = carry
            inverse, pivots = self.inverse(y, step)
            trial = self.advance(y, inverse)
            # A negative pivot means a step longer than the time scale of growth, which would reverse it.
            sound = jnp.all(~self.active | ((pivots > 0) & (trial >= -1e3 * self.negligible(y))), axis=0)
            y = jnp.where(unsteady & sound, jnp.maximum(trial, 0), y)
            unsteady &= self.unsteady(y)
            longer = jnp.minimum(10 * step, 1e12 * first_step)
            return y, jnp.where(unsteady, jnp.where(sound, longer, step / 20), step), unsteady, count + 1

        first_step = 100 / self.turnover(self.first)
        finite = jnp.all(jnp.isfinite(self.flows(self.first)[0]), axis=0)
        y, step, unsteady, _ = lax.while_loop(
            lambda carry: jnp.any(carry[2]) & (carry[3] < _MOST_STEPS),
            take_step,
            (self.first, first_step, finite & self.unsteady(self.first), 0),
        )
        return jnp.where(y <= self.negligible(y), 0, y), step, finite & ~unsteady
