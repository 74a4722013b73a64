"""The next-generation method for a tile of members, which are the last axis.

With `F` the new infections and `V` the net losses of each carrier, R0 is the spectral radius of `F V⁻¹`.
Only the rows and columns of states that infections enter can matter, so only those are formed.
"""

import functools
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from hivjax.analysis import guards
from hivjax.analysis.disease_free import DiseaseFree, disease_free
from hivjax.analysis.linear import identity, invert, jacobian, perron, product, times, transpose
from hivjax.analysis.links import parameters_in, rates, start_of
from hivjax.analysis.per_capita import per_carrier
from hivjax.analysis.roles import Roles
from hivjax.core.model import Model
from hivjax.errors import warn
from hivjax.status import STARTS_NEGATIVE

FINE, NOT_FINITE, NO_STEADY_STATE, NEGATIVE_START, IMPORTED, NO_STEADY_SIZE, NEGATIVE, ENDLESS = range(8)
NOT_LINEAR = 8
_MOST_MIXES, _A_FEW_CASES = 8, 2
REASONS = {
    NOT_FINITE: "a rate or its slope is not finite with nobody infected; look for division by zero",
    NO_STEADY_STATE: "it has no disease-free equilibrium, for the population never settles; "
    "look for inflows with no outflow, or use effective_r",
    NEGATIVE_START: STARTS_NEGATIVE,
    IMPORTED: "it has no disease-free equilibrium, for infection arises with nobody infected; "
    "switch off the flow that brings it in, or use effective_r",
    NO_STEADY_SIZE: "it has no disease-free equilibrium, for the population grows or shrinks without end "
    "and transmission depends on its size; balance births and deaths, or use effective_r",
    NEGATIVE: "a rate is negative, or the infected multiply through a flow that lacks infection=True",
    ENDLESS: "somebody stays infectious for ever, so the number is infinite; give that state an outflow",
    NOT_LINEAR: "a rate is not in proportion to the first few cases, as with sign(I) or I ** 0.5, "
    "so no one number describes their growth; use one that is, such as I / (k + I)",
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
    threshold = _threshold(roles, t, free.x, u, parameters_in(roles.system, values))
    seed = roles.put(jnp.zeros_like(free.x), roles.carriers, typical_mix(generation.stay))
    found = {"value": generation.number, "fault": generation.fault, "threshold": threshold, "seed": seed}
    return found | free._asdict()


def basic_by_strain(roles: Roles, t: jax.Array, values: jax.Array, u: jax.Array) -> dict[str, jax.Array]:
    """As `basic`, over (strain, member)."""
    free = disease_free(roles, t, values, u)
    each = [_at_disease_free(roles.of(strain), t, values, u, free, 1.0) for strain in roles.strains]
    return {
        "value": jnp.stack([generation.number for generation in each]),
        "fault": jnp.stack([generation.fault for generation in each]),
        "threshold": _threshold(roles, t, free.x, u, parameters_in(roles.system, values)),
    }


def invading(
    roles: Roles, t: jax.Array, values: jax.Array, u: jax.Array, x: jax.Array
) -> dict[str, jax.Array]:
    """The number at a steady state `x` that has none of the carriers, and the mix of the first cases."""
    found = _at_state(roles, t, x, u, parameters_in(roles.system, values), 1.0)[0]
    return {"value": found.number, "fault": found.fault, "mix": typical_mix(found.stay)}


def basic_with_gradient(
    roles: Roles, t: jax.Array, values: jax.Array, u: jax.Array, favour: jax.Array
) -> dict[str, jax.Array]:
    """R0 and its derivative by every value, through the disease-free state too.

    `favour`, over (target, member), scales the infections of each target, to break a tie between them.
    """

    scale = favour[:, None]

    def first_order_change(values: jax.Array) -> tuple[jax.Array, tuple[Generation, jax.Array]]:
        free = disease_free(roles, t, values, u, differentiable=True)
        found = _at_disease_free(roles, t, lax.stop_gradient(values), u, lax.stop_gradient(free), scale)
        p = parameters_in(roles.system, values)
        direction = roles.put(jnp.zeros_like(free.x), roles.carriers, found.stay)

        def sides(x: jax.Array) -> tuple[jax.Array, jax.Array]:
            return roles.new_and_other(rates(roles.system, t, x, u, p))

        if roles.guarded:
            inside = free.x + guards.STEP * jnp.where(roles.mask(roles.carriers), direction, 1)
            along = guards.towards(lambda x: jnp.concatenate(sides(x)), inside, direction)[1]
            new, lost = jnp.split(along, [len(roles.targets)])
        else:
            new, lost = jax.jvp(sides, (free.x,), (direction,))[1]
        return jnp.sum(found.worth_new * new) - jnp.sum(found.worth_carrier * lost), (found, free.x)

    gradient, (found, x) = jax.grad(first_order_change, has_aux=True)(values)
    threshold = _threshold(roles, t, x, u, parameters_in(roles.system, values))
    return {
        "value": found.number,
        "fault": found.fault,
        "simple": found.simple,
        "gradient": gradient,
        "threshold": threshold,
    }


def effective(
    roles: Roles, t: jax.Array, values: jax.Array, u: jax.Array, x: jax.Array
) -> dict[str, jax.Array]:
    """Over (strain, member): the number, and whether the strain has cases."""
    p, x = parameters_in(roles.system, values), jnp.maximum(x, 0)
    if len(roles.targets) == 1 and not roles.guarded:  # every case counts, so none need be traced
        found = _generation(roles, *per_carrier(roles, t, x, u, p))
        return {"value": found.number[None], "fault": found.fault[None], "present": found.number[None] > 0}
    each = [_effective(roles.of(strain), t, x, u, p) for strain in roles.strains]
    return {name: jnp.stack([found[name] for found in each]) for name in each[0]}


def _effective(roles: Roles, t: jax.Array, x: jax.Array, u: jax.Array, p: jax.Array) -> dict[str, jax.Array]:
    new, lost = per_carrier(roles, t, x, u, p)
    # While there are cases, a group that they cannot reach has no part in the number.
    arriving = roles.inflow(rates(roles.system, t, x, u, p), roles.carriers)
    leads_to = (lost < 0) | jnp.zeros(lost.shape, bool).at[roles.entries].set(new > 0)

    def spread(carry: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        return carry[0] | jnp.any(leads_to & carry[0][None], axis=1), carry[0]

    seeded = (x[roles.rows(roles.carriers)] > 0) | (arriving > 0)
    reached = lax.while_loop(lambda carry: jnp.any(carry[0] != carry[1]), spread, (seeded, seeded & False))[0]
    present = jnp.any((new > 0) & reached, axis=(0, 1))
    found = _generation(roles, jnp.where(present & ~reached, 0, new), lost)
    linear = present | roles.slopes(roles.new_and_other, t, x, u, p, roles.carriers)[1]
    return {"value": found.number, "fault": jnp.where(linear, found.fault, NOT_LINEAR), "present": present}


def _at_state(
    roles: Roles, t: jax.Array, x: jax.Array, u: jax.Array, p: jax.Array, favour: jax.Array | float
) -> tuple[Generation, jax.Array]:
    """The next generation of a few carriers added to `x`, and `F`."""
    (new, lost), linear = roles.slopes(roles.new_and_other, t, x, u, p, roles.carriers)
    found = _generation(roles, new * favour, lost)
    found = found._replace(fault=jnp.where(linear, found.fault, NOT_LINEAR)), new
    if not roles.guarded:
        return found
    cornered = lax.cond(linear.all(), lambda: found, lambda: _in_typical_mix(roles, t, x, u, p, favour))
    return jax.tree.map(functools.partial(jnp.where, linear), found, cornered)


def _in_typical_mix(
    roles: Roles, t: jax.Array, x: jax.Array, u: jax.Array, p: jax.Array, favour: jax.Array | float
) -> tuple[Generation, jax.Array]:
    """For rates that are in proportion to the cases but turn on their mix, as with a target for coverage.

    The slopes are taken at a mix of carriers, which gives a typical case's stays as the next, until it holds.
    """

    def sides(carriers: jax.Array) -> tuple[jax.Array, jax.Array]:
        return roles.new_and_other(rates(roles.system, t, roles.put(x, roles.carriers, carriers), u, p))

    def generation(mix: jax.Array) -> tuple[Generation, jax.Array]:
        new, lost = map(guards.without_traces, jacobian(sides, guards.STEP * mix))
        found = _generation(roles, new * favour, lost)
        slopes, amounts = jnp.concatenate([new, lost]), jnp.concatenate(sides(guards.STEP * mix))
        slack = 1e-8 * jnp.max(times(jnp.abs(slopes), mix), axis=0)
        holds = jnp.abs(amounts / guards.STEP - times(slopes, mix)) <= slack  # by Euler's theorem
        holds = holds.all(axis=0) & (jnp.abs(typical_mix(found.stay) - mix) <= 1e-8).all(axis=0)
        return found._replace(fault=jnp.where(holds, found.fault, NOT_LINEAR)), new

    def improve(mix: jax.Array, _: None) -> tuple[jax.Array, Any]:
        found = generation(mix)
        return typical_mix(found[0].stay), found

    each = lax.scan(improve, jnp.ones_like(x[roles.rows(roles.carriers)]), length=_MOST_MIXES)[1]
    return jax.tree.map(lambda every: every[-1], each)


def typical_mix(stay: jax.Array) -> jax.Array:
    """Of the carriers, with a trace of each so that none lies on a guard's corner."""
    return stay / jnp.max(stay, axis=0) + 1e-6


def _threshold(roles: Roles, t: jax.Array, x: jax.Array, u: jax.Array, p: jax.Array) -> jax.Array:
    """Whether the slopes at `x` fail for a fraction of a case, or infection starts only past a threshold."""

    def sides(x: jax.Array) -> jax.Array:
        return jnp.concatenate(roles.new_and_other(rates(roles.system, t, x, u, p)))

    def seeded(size: jax.Array) -> tuple[jax.Array, jax.Array]:
        if roles.guarded:
            return guards.towards(sides, x + size * rising, rising)
        return jax.jvp(sides, (x + size * rising,), (rising,))

    rising, largest = jnp.ones_like(x) * roles.mask(roles.carriers), jnp.max(x, axis=0)
    if roles.guarded:
        rising *= roles.fillable(x, rates(roles.system, t, x, u, p))
    # In a group that has dwindled to a fraction of a person, as the oldest can, a fraction of a case is many.
    smallest = jnp.min(jnp.where(roles.mask(roles.people) & (x > 0), x, 1), axis=0)
    few = jnp.minimum(jnp.clip(1e-4 * smallest, 1e-8, 1e-4), 1e-8 * largest)
    sizes = jnp.stack([jnp.full_like(largest, guards.STEP), few])
    (value, _), (slope, further) = jax.vmap(seeded)(sizes)
    bends = jnp.abs(further - slope) > 0.05 * jnp.max(jnp.abs(slope), axis=0)
    if not roles.guarded:
        return jnp.any(bends, axis=0)
    dormant = (value == 0) & (slope == 0) & (sides(x + largest * rising) > 0)
    late = _sets_in_at_first_case(lambda x: rates(roles.system, t, x, u, p), x, rising)
    return jnp.any(bends, axis=0) | jnp.any(dormant[: len(roles.targets)], axis=0) | late


def _sets_in_at_first_case(flows: guards.Function, x: jax.Array, rising: jax.Array) -> jax.Array:
    """Whether a guard such as `maximum(I, 1)` holds a flow back, in a model whose states count people."""
    first, few = x + 1e-4 * rising, x + _A_FEW_CASES * rising
    turns = jnp.any(guards.sides_taken(flows, first) != guards.sides_taken(flows, few), axis=0)
    value, slope = guards.towards(flows, first, rising)
    gains = (flows(few) - value) / _A_FEW_CASES - slope > 0.05 * jnp.max(jnp.abs(slope), axis=0)
    are_few = jnp.max(x, axis=0) >= 25 * _A_FEW_CASES * jnp.maximum(jnp.sum(rising, axis=0), 2)
    return turns & are_few & jnp.any(gains, axis=0)


def warn_of_threshold(model: Model, found: Mapping[str, np.ndarray]) -> None:
    """For a result of one of the `basic` kernels."""
    if (found["threshold"] & (found["fault"] == FINE)).any():
        warn(
            f"a rate of model {model.name!r} changes once the infected pass a threshold, as with I > 1, "
            "maximum(I, 1) or I / (I + 1e-9), so R0 and the disease-free state's stability hold only for "
            "fewer cases than that; to guard a rate, write jnp.where(I > 0, ..., 0)"
        )


def _at_disease_free(
    roles: Roles, t: jax.Array, values: jax.Array, u: jax.Array, free: DiseaseFree, favour: jax.Array | float
) -> Generation:
    system = roles.system
    p = parameters_in(system, values)

    def depends_on_size() -> jax.Array:
        larger = jnp.where(roles.mask(roles.people), 2 * free.x, free.x)
        doubled = roles.slopes(roles.new_and_other, t, larger, u, p, roles.carriers)[0][0]
        return free.growing & jnp.any(jnp.abs(doubled - new) > 1e-9 * jnp.abs(new), axis=(0, 1))

    found, new = _at_state(roles, t, free.x, u, p, favour)
    arising = roles.new_and_other(rates(system, t, free.x, u, p))[0]
    entered = free.x[roles.rows(roles.targets)]
    faults = {
        NEGATIVE_START: jnp.any((start_of(system, values) < 0) & roles.mask(roles.cells.unsigned), axis=0),
        NO_STEADY_STATE: ~free.found,
        IMPORTED: jnp.any((arising > 0) | (entered > 0), axis=0),
        NO_STEADY_SIZE: lax.cond(jnp.any(free.growing), depends_on_size, lambda: free.growing),
    }
    return found._replace(fault=_first(faults, found.fault))


def _generation(roles: Roles, new: jax.Array, lost: jax.Array) -> Generation:
    entry = roles.entries
    stays, pivots = invert(lost)
    offspring = product(new, stays)  # by target, of one person who starts in each carrier state
    number, left, right, simple = perron(jnp.maximum(offspring[:, entry], 0))

    # A state that nobody leaves does no harm (the recovered) unless it is both reached and infectious.
    onward = jnp.maximum(-lost, 0) * (1 - identity(len(lost)))
    reached = times(onward, jnp.sum(stays[:, entry], axis=1)) + roles.mask(roles.targets, roles.carriers) > 0
    infectious = jnp.sum(new, axis=0) + times(transpose(onward), jnp.sum(offspring, axis=0)) > 0
    rounding = 1e-12 * jnp.max(jnp.abs(offspring), axis=(0, 1))
    faults = {
        NOT_FINITE: ~jnp.all(jnp.isfinite(offspring), axis=(0, 1))
        | ~jnp.all(jnp.isfinite(lost), axis=(0, 1)),
        NEGATIVE: jnp.any(offspring < -rounding, axis=(0, 1)) | jnp.any((pivots < 0) & reached, axis=0),
        ENDLESS: jnp.any((pivots == 0) & reached & infectious, axis=0),
    }
    left /= jnp.sum(left * right, axis=0)
    stay, worth = times(stays[:, entry], right), times(transpose(offspring), left)
    return Generation(number, _first(faults, FINE), simple, stay, left, worth)


def _first(faults: dict[int, jax.Array], otherwise: jax.Array | int) -> jax.Array:
    for code, present in reversed(faults.items()):
        otherwise = jnp.where(present, code, otherwise)
    return jnp.asarray(otherwise)
