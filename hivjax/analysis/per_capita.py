"""Flows as rates per carrier during an epidemic, which is what the effective number is made of.

The Jacobian will not do. That of `beta S I / N` by `I` has a second term from `N`, and the number that
it gives is not 1 at an endemic state. So the flows' trace is differentiated with every factor that
survives the loss of all carriers (here `beta S` and `N`) held at its present value.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import JaxprEqn

from hivjax.analysis import guards
from hivjax.analysis.linear import jacobian, times
from hivjax.analysis.links import rates
from hivjax.analysis.roles import Roles
from hivjax.compiler.interpreter import bind, interpret
from hivjax.core.infection import onward

Pair = tuple[jax.Array, jax.Array]  # a value now, and what it would be with no carriers


def per_carrier(
    roles: Roles, t: jax.Array, x: jax.Array, u: jax.Array, p: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """`F` and `V` for one unit of each carrier, over (target or carrier, carrier, member)."""
    system, is_carrier = roles.system, roles.mask(roles.carriers)
    empty = jnp.where(is_carrier, 0, jnp.where(x > 0, x, 1))

    def plain(x: jax.Array) -> jax.Array:
        return rates(system, t, x, u, p)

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

    slopes, now, background = jacobian(held, carriers), plain(x), plain(empty)
    sources = roles.places(roles.cells.sources, roles.carriers)
    leaves, own = sources < len(carriers), jnp.arange(len(carriers))[:, None] == sources[:, None, None]
    # A flow of zero may be one that rounding has lost, as 1 - exp(-I) is when I is tiny.
    size = carriers[np.where(leaves, sources, 0)]
    exact = (size > 1e-200) & ((now != 0) | (size > guards.STEP))
    moved = jnp.where(own, jnp.where(exact[:, None], (now / size)[:, None], slopes), 0)

    # An infection of a carrier is the doing of whoever passes it on, and a loss to the state that it leaves.
    if (idle := _bystanders(roles) & leaves[:, None]).any():
        slopes = jnp.where(idle[..., None], 0, slopes)
    # A flow that is not linear in the carriers is shared among them in proportion to the slopes.
    linear = times(slopes, carriers)
    caused = slopes * jnp.where((linear > 0) & (now > 0) & (background == 0), now / linear, 1)[:, None]
    new, lost = (
        roles.new_and_other(caused)[0],
        roles.new_and_other(jnp.where(leaves[:, None, None], moved, caused))[1],
    )
    return (guards.without_traces(new), guards.without_traces(lost)) if roles.guarded else (new, lost)


def _bystanders(roles: Roles) -> np.ndarray:
    """Over (link, carrier): whether it is others that set that infection going."""
    drivers, found = onward(roles.drivers), np.zeros((len(roles.cells.flows), len(roles.carriers)), bool)
    for row, name in enumerate(roles.cells.flows):
        if name in drivers:
            found[row] = ~roles.mask(drivers[name], roles.carriers)[:, 0]
    return found


def _hold(equation: JaxprEqn, pairs: list[Pair]) -> list[Pair]:
    now, empty = zip(*pairs, strict=True) if pairs else ((), ())
    now = _hold_factors(equation.primitive.name, now, empty)
    return list(zip(bind(equation, list(now)), bind(equation, list(empty)), strict=True))


def _hold_factors(
    operation: str, now: Sequence[jax.Array], empty: Sequence[jax.Array]
) -> Sequence[jax.Array]:
    def hold(index: int, where: jax.Array | bool) -> jax.Array:
        return jnp.where(where & (empty[index] != 0), lax.stop_gradient(now[index]), now[index])

    if operation in ("mul", "hivjax_contract") and len(now) == 2:  # the second is a sum of products
        return hold(0, empty[1] == 0), hold(1, empty[0] == 0)
    if operation == "div":
        return now[0], hold(1, True)
    return now
