"""The disease-free state: where the population settles once the infection is taken out of it."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from hivjax.analysis.guards import STEP
from hivjax.analysis.linear import identity, invert, jacobian, times, transpose
from hivjax.analysis.links import parameters_in, rates, start_of
from hivjax.analysis.roles import Roles
from hivjax.core.cells import add_rows
from hivjax.core.infection import moves, onward, spread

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
    p = parameters_in(roles.system, values)
    start = _without_infection(roles, t, start_of(roles.system, values), u, p)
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


def _without_infection(roles: Roles, t: jax.Array, x0: jax.Array, u: jax.Array, p: jax.Array) -> jax.Array:
    """The start, with the infected returned to the states that they came from, in proportion to size."""
    x, flows = jnp.where(roles.mask(roles.infected), 0, x0), roles.cells.flows
    marks, groups = _origins(roles)
    if len(origins := jnp.asarray(marks, x.dtype)):
        size, amount = times(origins, x), add_rows(x0, groups, len(origins))
        in_proportion = jnp.where(size > 0, amount / jnp.where(size > 0, size, 1), 0)
        evenly = jnp.where(size > 0, 0, amount / marks.sum(axis=1))
        x += x * times(transpose(origins), in_proportion) + times(transpose(origins), evenly)
    # What only the infected produce, such as a media level, goes with them.
    if produced := {flow.target for flow in flows.values()} - {None, *roles.people}:
        unfed = roles.inflow(rates(roles.system, t, lax.stop_gradient(x), u, p), roles.cells.states) == 0
        x = jnp.where(roles.mask(produced) & unfed, 0, x)
    return x


def _origins(roles: Roles) -> tuple[np.ndarray, np.ndarray]:
    """Over (group, state, 1), the sets of states that the infected come from; and each state's group."""
    cells, infected = roles.cells, set(roles.infected)
    flows = cells.flows.values()
    # The co-infected go back by way of the state that they caught their second disease in.
    moved, further = (
        onward(moves(cells.flows)),
        onward((f.source, f.target) for f in flows if f.source in infected),
    )
    directly, eventually = np.zeros((2, len(cells.states), len(cells.states)), bool)
    for source, entered in onward((f.source, f.target) for f in flows if f.infection).items():
        if source is not None and source not in infected:
            (row,), reached = roles.rows([source]), spread(entered, moved)
            directly[:, row], eventually[:, row] = cells.mask(reached), cells.mask(spread(reached, further))
    found = np.where(directly.any(axis=1, keepdims=True), directly, eventually) & roles.mask(infected)
    rows, groups = np.flatnonzero(found.any(axis=1)), np.full(len(found), len(found))
    distinct = {found[row].tobytes(): row for row in rows}
    numbers = {key: number for number, key in enumerate(distinct)}
    groups[rows] = [numbers[found[row].tobytes()] for row in rows]
    return found[list(distinct.values()), :, None], groups


def _total(x: jax.Array, mask: np.ndarray) -> jax.Array:
    return jnp.sum(jnp.where(mask, x, 0), axis=0)


class _Settling:
    """The free states `y`, over (state, member), and their equations with no infection."""

    def __init__(self, roles: Roles, t: jax.Array, start: jax.Array, u: jax.Array, p: jax.Array) -> None:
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
        gains, losses = (sums(amounts, roles.free, infection=False) for sums in (roles.inflow, roles.outflow))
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
