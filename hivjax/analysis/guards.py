"""One-sided slopes of rates with guards, such as `maximum(I, 0)` or `where(I > 0, I, 0)`.

An empty state lies on the guard's corner, where autodiff gives the mean of the two sides or the wrong one.
So a slope is taken a vanishing step inside the feasible region, and a guard that rounding leaves tied even
there, as in `clip(1 - exp(-I), 0, 1)`, goes to the side that the step moves it to.
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import JaxprEqn

from hivjax.analysis.linear import identity, jacobian, times
from hivjax.compiler.interpreter import bind, interpret, operations
from hivjax.compiler.origins import CORNERS
from hivjax.core import tracing
from hivjax.core.system import System

STEP = 1e-40  # beyond the rounding of any real number of people, and its fourth power is still a float
_TRACE = 1e-28  # what is smaller comes from the step itself
_COMPARISONS = {"gt", "ge", "lt", "le", "eq", "ne"}
_CORNERS = {*CORNERS, "sign"}
_GUARDS = _COMPARISONS | _CORNERS | {"reduce_max", "reduce_min", "argmax", "argmin", "sort", "floor", "ceil"}

Function = Callable[[jax.Array], jax.Array]


class _Moving(NamedTuple):
    value: jax.Array
    slope: jax.Array | None


@functools.lru_cache(maxsize=64)
def has_guards(system: System) -> bool:
    """Whether any rate has a corner or a jump that depends on the state."""

    def rule(equation: JaxprEqn, moving: list[bool]) -> list[bool]:
        if any(moving):
            met.update(operations(equation))
        return [any(moving)] * len(equation.outvars)

    met: set[str] = set()
    trace = tracing.trace("flows", lambda *txup: system.rates(*txup), *system.example())
    is_state = [1 <= index <= len(system.states) for index in range(len(trace.in_avals))]
    interpret(trace, is_state, rule, lambda _: False)
    return bool(met & _GUARDS)


def towards(function: Function, x: jax.Array, direction: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The value and the slope at `x`, with each tied guard on the side that `direction` moves it to."""
    trace = jax.make_jaxpr(function)(x)
    ((value, slope),) = interpret(trace, [_Moving(x, direction)], _move, lambda c: _Moving(c, None))
    return value, jnp.zeros_like(value) if slope is None else slope


def linearise(
    function: Function, x: jax.Array, rows: np.ndarray, fillable: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """The slopes over (output, row, member) as each of these rows of `x` rises, and whether they suffice.

    They do not if the function jumps, or if they fail to give its slope when the empty rows fill together
    and by less, as with `minimum(I1, I2)` or a square root. A jump counts only in a `fillable` state, so that
    `where(N > 0, I / N, 0)` is harmless in a group with nobody in it.
    """

    def along(direction: jax.Array, step: jax.Array) -> tuple[jax.Array, jax.Array]:
        value, slope = towards(function, x + step * direction, direction)
        return slope, jnp.any(jnp.abs(value - here) > 1e-12 * jnp.abs(here) + _TRACE, axis=0)

    here, basis = function(x), jnp.broadcast_to(identity(len(x))[rows], (len(rows), *x.shape))
    filling = jnp.where((x[rows] == 0) & fillable[rows], 1.0, 0)
    directions = jnp.concatenate([basis, jnp.zeros_like(x).at[rows].set(filling)[None]])
    steps = jnp.asarray(STEP * np.append(np.ones(len(rows)), 1e-10))
    found, jumps = jax.vmap(along, out_axes=(1, 0))(directions, steps)
    plain = jacobian(lambda y: function(x.at[rows].set(y)), x[rows])
    slopes, together = without_traces(jnp.where(jumps[:-1], plain, found[:, :-1])), found[:, -1]
    size = times(jnp.abs(slopes), filling)
    slack = 1e-8 * size + 1e-12 * jnp.max(size, axis=0) + _TRACE
    adds_up = jnp.all(jnp.abs(together - times(slopes, filling)) <= slack, axis=0)
    return slopes, adds_up & ~jumps[-1] & ~jnp.any(jumps[:-1] & fillable[rows], axis=0)


def sides_taken(function: Function, x: jax.Array) -> jax.Array:
    """Over (guard, member): the side of each guard on which `x` lies."""

    def rule(equation: JaxprEqn, operands: list[jax.Array]) -> Sequence[jax.Array]:
        results = bind(equation, operands)
        if (name := equation.primitive.name) in _GUARDS and results[0].shape[-1:] == x.shape[-1:]:
            side = results[0] == operands[name == "clamp"] if name in CORNERS else results[0]
            sides.append(jnp.reshape(side, (-1, x.shape[-1])).astype(x.dtype))
        return results

    sides = [x[:0]]
    interpret(jax.make_jaxpr(function)(x), [x], rule, lambda constant: constant)
    return jnp.concatenate(sides)


def without_traces(slopes: jax.Array) -> jax.Array:
    return jnp.where(jnp.abs(slopes) < _TRACE, 0, slopes)


def _move(equation: JaxprEqn, arguments: list[_Moving]) -> list[_Moving]:
    name, values = equation.primitive.name, [each.value for each in arguments]
    slopes = {index: each.slope for index, each in enumerate(arguments) if each.slope is not None}
    if not slopes:
        return [_Moving(value, None) for value in bind(equation, values)]
    if name in _COMPARISONS:
        a, b = values
        moved = bind(equation, [_slope(each) for each in arguments])[0]
        return [_Moving(jnp.where(a == b, moved, bind(equation, values)[0]), None)]
    if name in _CORNERS:
        return [_round_corner(name, *arguments)]

    def operation(changed: dict[int, jax.Array]) -> list[jax.Array]:
        return list(bind(equation, [changed.get(index, value) for index, value in enumerate(values)]))

    results, changes = jax.jvp(operation, ({index: values[index] for index in slopes},), (slopes,))
    return [
        _Moving(result, change if jnp.issubdtype(result.dtype, jnp.floating) else None)
        for result, change in zip(results, changes, strict=True)
    ]


def _round_corner(name: str, a: _Moving, *others: _Moving) -> _Moving:
    if name == "clamp":
        return _round_corner("min", _round_corner("max", a, others[0]), others[1])
    if name == "sign":
        return _Moving(lax.stop_gradient(jnp.sign(jnp.where(a.value == 0, _slope(a), a.value))), None)
    b = _Moving(-a.value, -_slope(a)) if name == "abs" else others[0]
    beats = jnp.less if name == "min" else jnp.greater
    first = jnp.where(a.value == b.value, beats(_slope(a), _slope(b)), beats(a.value, b.value))
    pick = functools.partial(jnp.where, first | jnp.isnan(a.value))
    return _Moving(pick(a.value, b.value), pick(_slope(a), _slope(b)))


def _slope(moving: _Moving) -> jax.Array:
    return jnp.zeros_like(moving.value) if moving.slope is None else moving.slope
