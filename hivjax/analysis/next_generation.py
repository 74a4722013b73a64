"""The next-generation method for a tile of members, which are the last axis.

With `F` the new infections and `V` the net losses of each carrier, R0 is the spectral radius of `F V⁻¹`.
Only the rows and columns of states that infections enter can matter, so only those are formed.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from hivjax.analysis.disease_free import DiseaseFree, disease_free
from hivjax.analysis.linear import identity, invert, jacobian, perron, product, times, transpose
from hivjax.analysis.per_capita import per_carrier
from hivjax.analysis.roles import Roles, rates

FINE, NOT_FINITE, NO_STEADY_STATE, NEGATIVE_START, IMPORTED, NO_STEADY_SIZE, NEGATIVE, ENDLESS = range(8)
REASONS = {
    NOT_FINITE: "a rate or its slope is not finite with nobody infected; look for division by zero",
    NO_STEADY_STATE: "it has no disease-free equilibrium, for the population never settles; "
    "look for inflows with no outflow, or use effective_r",
    NEGATIVE_START: "a starting value works out negative; check the parameters that it depends on",
    IMPORTED: "it has no disease-free equilibrium, for infection arises with nobody infected; "
    "switch off the flow that brings it in, or use effective_r",
    NO_STEADY_SIZE: "it has no disease-free equilibrium, for the population grows or shrinks without end "
    "and transmission depends on its size; balance births and deaths, or use effective_r",
    NEGATIVE: "a rate is negative, or the infected multiply through a flow that lacks infection=True",
    ENDLESS: "somebody stays infectious for ever, so the number is infinite; give that state an outflow",
}


class Generation(NamedTuple):
    """The number, and the vectors that turn a change of `F` or `V` into a change of it."""

    number: jax.Array
    fault: jax.Array
    simple: jax.Array
    stay: jax.Array  # a typical case's time in each carrier state
    worth_new: jax.Array  # of a new infection, by target
    worth_carrier: jax.Array


def basic(roles: Roles, t: jax.Array, values: jax.Array, u: jax.Array) -> dict[str, jax.Array]:
    free = disease_free(roles, t, values, u)
    generation = _at_disease_free(roles, t, values, u, free, 1.0)
    return {"value": generation.number, "fault": generation.fault, **free._asdict()}


def basic_with_gradient(
    roles: Roles, t: jax.Array, values: jax.Array, u: jax.Array, favour: jax.Array
) -> dict[str, jax.Array]:
    """R0 and its derivative by every value, through the disease-free state too.

    `favour`, over (target, member), scales the infections of each target, to break a tie between them.
    """

    scale = favour[:, None]

    def first_order_change(values: jax.Array) -> tuple[jax.Array, Generation]:
        free = disease_free(roles, t, values, u, differentiable=True)
        found = _at_disease_free(roles, t, lax.stop_gradient(values), u, lax.stop_gradient(free), scale)
        p = values[: len(roles.system.parameters)]
        direction = roles.put(jnp.zeros_like(free.x), roles.carriers, found.stay)
        along = jax.jvp(lambda x: rates(roles.system, t, x, u, p), (free.x,), (direction,))[1]
        new, lost = roles.new_and_other(along)
        return jnp.sum(found.worth_new * new) - jnp.sum(found.worth_carrier * lost), found

    gradient, found = jax.grad(first_order_change, has_aux=True)(values)
    return {"value": found.number, "fault": found.fault, "simple": found.simple, "gradient": gradient}


def effective(
    roles: Roles, t: jax.Array, values: jax.Array, u: jax.Array, x: jax.Array
) -> dict[str, jax.Array]:
    p = values[: len(roles.system.parameters)]
    found = _generation(roles, *roles.new_and_other(per_carrier(roles, t, jnp.maximum(x, 0), u, p)))
    return {"value": found.number, "fault": found.fault}


def _at_disease_free(
    roles: Roles, t: jax.Array, values: jax.Array, u: jax.Array, free: DiseaseFree, favour: Any
) -> Generation:
    system = roles.system
    p, x0 = jax.vmap(system.start)(tuple(values))

    def sides(x: jax.Array) -> tuple[jax.Array, jax.Array]:
        return roles.new_and_other(rates(system, t, x, u, p))

    def matrices(x: jax.Array) -> tuple[jax.Array, jax.Array]:
        return jacobian(lambda y: sides(roles.put(x, roles.carriers, y)), x[roles.rows(roles.carriers)])

    def depends_on_size() -> jax.Array:
        doubled = matrices(jnp.where(roles.mask(roles.people), 2 * free.x, free.x))[0]
        return free.growing & jnp.any(jnp.abs(doubled - new) > 1e-9 * jnp.abs(new), axis=(0, 1))

    new, lost = matrices(free.x)
    found = _generation(roles, new * favour, lost)
    entered = free.x[roles.rows(roles.targets)]
    faults = {
        NEGATIVE_START: jnp.any(jnp.stack(x0) < 0, axis=0),
        NO_STEADY_STATE: ~free.found,
        IMPORTED: jnp.any((sides(free.x)[0] > 0) | (entered > 0), axis=0),
        NO_STEADY_SIZE: lax.cond(jnp.any(free.growing), depends_on_size, lambda: free.growing),
    }
    return found._replace(fault=_first(faults, found.fault))


def _generation(roles: Roles, new: jax.Array, lost: jax.Array) -> Generation:
    entry = np.array([roles.carriers.index(target) for target in roles.targets])
    stays, pivots = invert(lost)
    offspring = product(new, stays)  # by target, of one person who starts in each carrier state
    number, left, right, simple = perron(jnp.maximum(offspring[:, entry], 0))

    # A state that nobody leaves does no harm (the recovered) unless it is both reached and infectious.
    onward = jnp.maximum(-lost, 0) * (1 - identity(len(lost)))
    reached = times(onward, jnp.sum(stays[:, entry], axis=1)) + roles.mask(roles.targets, roles.carriers) > 0
    infectious = jnp.sum(new, axis=0) + times(transpose(onward), jnp.sum(offspring, axis=0)) > 0
    rounding = 1e-12 * jnp.max(jnp.abs(offspring), axis=(0, 1))
    faults = {
        NOT_FINITE: ~jnp.all(jnp.isfinite(offspring), axis=(0, 1)),
        NEGATIVE: jnp.any(offspring < -rounding, axis=(0, 1)) | jnp.any((pivots < 0) & reached, axis=0),
        ENDLESS: jnp.any((pivots == 0) & reached & infectious, axis=0),
    }
    left /= jnp.sum(left * right, axis=0)
    stay, worth = times(stays[:, entry], right), times(transpose(offspring), left)
    return Generation(number, _first(faults, FINE), simple, stay, left, worth)


def _first(faults: dict[int, jax.Array], otherwise: Any) -> jax.Array:
    for code, present in reversed(faults.items()):
        otherwise = jnp.where(present, code, otherwise)
    return otherwise
