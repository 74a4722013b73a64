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
from jax.extend.core import Literal

from hivjax.analysis.linear import identity, jacobian
from hivjax.analysis.roles import Roles, rates

Pair = tuple[Any, Any]  # a value now, and what it would be with no carriers


def per_carrier(roles: Roles, t: jax.Array, x: jax.Array, u: jax.Array, p: Any) -> dict[str, jax.Array]:
    """Each flow's rate for one unit of each carrier, over (carrier, member)."""
    system, carriers = roles.system, x[roles.rows(roles.carriers)]
    empty = jnp.where(roles.mask(roles.carriers), 0, jnp.where(x > 0, x, 1))
    closed = jax.make_jaxpr(lambda x: rates(system, t, x, u, p))(x)
    now, background = rates(system, t, x, u, p), rates(system, t, empty, u, p)

    def held(carriers: jax.Array) -> dict[str, jax.Array]:
        pairs = _evaluate(closed, [(roles.put(x, roles.carriers, carriers), empty)])
        return {name: pair[0] for name, pair in zip(sorted(now), pairs, strict=True)}

    found = {}
    for name, slopes in jacobian(held, carriers).items():
        flow = system.flows[name]
        if flow.source in roles.carriers and not flow.infection:
            index = roles.carriers.index(flow.source)
            each = jnp.where(carriers[index] > 1e-200, now[name] / carriers[index], slopes[index])
            found[name] = identity(len(carriers))[index] * each
        else:
            # A flow that is not linear in the carriers is shared among them in proportion to the slopes.
            linear = jnp.sum(slopes * carriers, axis=0)
            whole = (linear > 0) & (now[name] > 0) & (background[name] == 0)
            found[name] = slopes * jnp.where(whole, now[name] / linear, 1)
    return found


def _evaluate(closed: Any, inputs: Sequence[Pair]) -> list[Pair]:
    jaxpr = closed.jaxpr
    known = dict(zip(jaxpr.invars, inputs, strict=True))
    known |= {
        variable: (value, value) for variable, value in zip(jaxpr.constvars, closed.consts, strict=True)
    }

    def read(atom: Any) -> Pair:
        return (atom.val, atom.val) if isinstance(atom, Literal) else known[atom]

    for equation in jaxpr.eqns:
        pairs, name = [read(atom) for atom in equation.invars], equation.primitive.name
        if name == "jit":
            results = _evaluate(equation.params["jaxpr"], pairs)
        else:
            now, empty = zip(*pairs, strict=True) if pairs else ((), ())
            now = _hold_factors(name, now, empty)
            results = zip(_apply(equation, now), _apply(equation, empty), strict=True)
        known.update(zip(equation.outvars, results, strict=True))
    return [read(atom) for atom in jaxpr.outvars]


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


def _apply(equation: Any, arguments: Sequence[Any]) -> Sequence[Any]:
    primitive = equation.primitive
    result = primitive.bind(*arguments, **primitive.get_bind_params(equation.params))
    return result if primitive.multiple_results else [result]
