"""Flows as rates per carrier during an epidemic, which is what the effective number is made of.

The Jacobian will not do. That of `beta S I / N` by `I` has a second term from `N`, and the number that
it gives is not 1 at an endemic state. So the flows' trace is differentiated with every factor that
survives the loss of all carriers (here `beta S` and `N`) held at its present value.
"""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import JaxprEqn

from hivjax.analysis import guards
from hivjax.analysis.linear import identity, jacobian
from hivjax.analysis.roles import Roles, rates
from hivjax.compiler.interpreter import bind, interpret

Pair = tuple[jax.Array, jax.Array]  # a value now, and what it would be with no carriers


def per_carrier(
    roles: Roles, t: jax.Array, x: jax.Array, u: jax.Array, p: Any
) -> tuple[jax.Array, jax.Array]:
    """`F` and `V` for one unit of each carrier, over (target or carrier, carrier, member)."""
    system, is_carrier = roles.system, roles.mask(roles.carriers)
    empty = jnp.where(is_carrier, 0, jnp.where(x > 0, x, 1))

    def plain(x: jax.Array) -> jax.Array:
        amounts = rates(system, t, x, u, p)
        return jnp.stack([amounts[name] for name in system.flows])

    def one_sided(x: jax.Array) -> jax.Array:
        return guards.towards(plain, x, rising)[0]

    if roles.guarded:
        rising = jnp.where(is_carrier & roles.fillable(x, rates(system, t, x, u, p)), 1.0, 0)
        x = jnp.maximum(x, guards.STEP * rising)
    trace, carriers = jax.make_jaxpr(one_sided if roles.guarded else plain)(x), x[roles.rows(roles.carriers)]

    def held(carriers: jax.Array) -> jax.Array:
        pair = roles.put(x, roles.carriers, carriers), empty
        ((amounts, _),) = interpret(trace, [pair], _hold, lambda c: (c, c))
        return amounts

    # An infection of a carrier is the doing of whoever passes it on, and a loss to the state that it leaves.
    caused, moved = {}, {}
    for (name, flow), slopes, now, background in zip(
        system.flows.items(), jacobian(held, carriers), plain(x), plain(empty), strict=True
    ):
        leaves = flow.source in roles.carriers
        if leaves:
            index = roles.carriers.index(flow.source)
            # A flow of zero may be one that rounding has lost, as 1 - exp(-I) is when I is tiny.
            exact = (carriers[index] > 1e-200) & ((now != 0) | (carriers[index] > guards.STEP))
            moved[name] = identity(len(carriers))[index] * jnp.where(
                exact, now / carriers[index], slopes[index]
            )
            if drivers := [state for each, state in roles.drivers if each == name]:
                slopes *= roles.mask(drivers, roles.carriers)
        # A flow that is not linear in the carriers is shared among them in proportion to the slopes.
        linear = jnp.sum(slopes * carriers, axis=0)
        caused[name] = slopes * jnp.where((linear > 0) & (now > 0) & (background == 0), now / linear, 1)
    new, lost = roles.new_and_other(caused)[0], roles.new_and_other(caused | moved)[1]
    return (guards.without_traces(new), guards.without_traces(lost)) if roles.guarded else (new, lost)


def _hold(equation: JaxprEqn, pairs: list[Pair]) -> list[Pair]:
    now, empty = zip(*pairs, strict=True) if pairs else ((), ())
    now = _hold_factors(equation.primitive.name, now, empty)
    return list(zip(bind(equation, list(now)), bind(equation, list(empty)), strict=True))


def _hold_factors(operation: str, now: Sequence[Any], empty: Sequence[Any]) -> Sequence[Any]:
    def hold(index: int, where: Any) -> Any:
        return jnp.where(where & (empty[index] != 0), lax.stop_gradient(now[index]), now[index])

    if operation == "mul":
        return hold(0, empty[1] == 0), hold(1, empty[0] == 0)
    if operation == "dot_general":
        return hold(0, jnp.any(empty[1] == 0)), hold(1, jnp.any(empty[0] == 0))
    if operation == "div":
        return now[0], hold(1, True)
    return now
