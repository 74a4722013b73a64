"""Applying a function of one member to a tile, with members on the last axis throughout.

`vmap` moves them to the front wherever shapes differ, and a CPU then spends its time on transposes.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import JaxprEqn

from hivjax.compiler.interpreter import aval_of, bind, calls_back, evaluate, interpret, is_float
from hivjax.compiler.reductions import fold, sum_of_products
from hivjax.compiler.scalarize import ELEMENTWISE

T = TypeVar("T")

_AS_THEY_ARE = {"concatenate", "stack", "split", "unstack", "squeeze", "select_n", "clamp", "add_any"}
_OF_INTEGERS = {"reduce_max": lax.max, "reduce_or": lax.bitwise_or}


class _Value(NamedTuple):
    array: Any
    by_member: bool = False


def member_shape(array: Any) -> tuple[int, ...]:
    return array.shape[:-1]


def width_of(arrays: Iterable[Any]) -> int:
    return max((each.shape[-1] for each in arrays if each.shape), default=1)


def over_members(function: Callable[..., T], *arguments: Any) -> T:
    """Each array in `arguments` has members last. A scalar, or a last axis of length 1, is shared by all."""
    arrays, static = eqx.partition(arguments, eqx.is_array)
    leaves, examples = jax.tree.leaves(arrays), jax.tree.map(_example, arrays)
    width = width_of(leaves)
    traced, results = jax.make_jaxpr(lambda a: function(*eqx.combine(a, static)), return_shape=True)(examples)

    def lifted(array: jax.Array) -> _Value:
        is_shared = not array.ndim or array.shape[-1] < width
        return _Value(array[..., 0] if array.ndim else array) if is_shared else _Value(array, True)

    def rule(equation: JaxprEqn, values: list[_Value]) -> list[_Value]:
        if not any(each.by_member for each in values):
            return list(map(_Value, bind(equation, [each.array for each in values])))
        return [_Value(each, True) for each in _batched(equation, values, width)]

    values = list(map(lifted, leaves))
    if any(map(calls_back, traced.eqns)):  # a check that raises for any member must see them all at once
        found = [
            _Value(each, True) for each in _by_vmap(lambda arrays: evaluate(traced, arrays), values, width)
        ]
    else:
        found = interpret(traced, values, rule, _Value, derivatives=True)
    return jax.tree.structure(results).unflatten(_for_each(each, width) for each in found)


def _example(array: jax.Array) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(member_shape(array), array.dtype, weak_type=jax.typeof(array).weak_type)


def _for_each(value: _Value, width: int) -> jax.Array:
    if value.by_member:
        return value.array
    shape = jnp.shape(value.array)
    return lax.broadcast_in_dim(value.array, (*shape, width), range(len(shape)))


def _placed(value: _Value, rank: int, dimensions: Sequence[int]) -> jax.Array:
    """With its own axes at these `dimensions` among `rank`, and the members after them."""
    array = value.array if value.by_member else _for_each(value, 1)
    order = sorted(range(len(dimensions)), key=dimensions.__getitem__)
    array = lax.transpose(array, (*order, len(order)))
    return lax.expand_dims(array, [i for i in range(rank) if i not in dimensions])


def _batched(equation: JaxprEqn, values: list[_Value], width: int) -> Sequence[jax.Array]:
    name, params, first = equation.primitive.name, equation.params, values[0].array
    shapes = [aval_of(atom).shape for atom in equation.invars]
    result = aval_of(equation.outvars[0]) if equation.outvars else None
    shape, floats = getattr(result, "shape", ()), is_float(getattr(result, "dtype", None))
    if name in _AS_THEY_ARE and (name not in ELEMENTWISE or set(shapes) == {shape}):
        return bind(equation, [_for_each(each, width) for each in values])
    if name in ELEMENTWISE - _AS_THEY_ARE:
        pairs = zip(values, shapes, strict=True)
        return bind(
            equation,
            [_placed(v, len(shape), range(len(s))) if v.by_member or s else v.array for v, s in pairs],
        )
    if name == "broadcast_in_dim":
        return [lax.broadcast_in_dim(first, (*shape, width), (*params["broadcast_dimensions"], len(shape)))]
    if name == "reshape" and params["dimensions"] is None:
        return [first.reshape(*shape, width)]
    if name == "transpose":
        return [first.transpose(*params["permutation"], len(shape))]
    if name == "gather" and not values[1].by_member:
        numbers = params["dimension_numbers"]
        numbers = numbers._replace(offset_dims=(*numbers.offset_dims, len(shape)))
        sizes = (*params["slice_sizes"], width)
        return bind(equation, [first, values[1].array], dimension_numbers=numbers, slice_sizes=sizes)
    if name == "reduce_sum" and floats and math.prod(shapes[0]):
        return [sum_of_products([first], params["axes"]).reshape(*shape, width)]
    if name in _OF_INTEGERS and not floats and math.prod(shapes[0]):
        for axis in params["axes"]:
            first = fold(_OF_INTEGERS[name], first, axis=axis)
        return [first.reshape(*shape, width)]
    if name == "dot_general" and floats and math.prod(shapes[0]):
        return [_dot(equation, values).reshape(*shape, width)]
    return _by_vmap(lambda arrays: list(bind(equation, arrays)), values, width)


def _by_vmap(
    function: Callable[[list[jax.Array]], list[jax.Array]], values: list[_Value], width: int
) -> list[jax.Array]:
    axes = [-1 if each.by_member else None for each in values]
    return jax.vmap(function, (axes,), -1, axis_size=width)([each.array for each in values])


def _dot(equation: JaxprEqn, values: list[_Value]) -> jax.Array:
    """Over the summed axes, the batch axes, the left's own and the right's own."""
    (summed, batch), result = equation.params["dimension_numbers"], aval_of(equation.outvars[0])
    n_summed, factors = len(summed[0]), []
    own = iter(range(n_summed + len(batch[0]), n_summed + result.ndim))
    for side, (atom, value) in enumerate(zip(equation.invars, values, strict=True)):
        common = [*summed[side], *batch[side]]
        places = [common.index(i) if i in common else next(own) for i in range(aval_of(atom).ndim)]
        factors.append(_placed(value, n_summed + result.ndim, places).astype(result.dtype))
    return sum_of_products(factors, range(n_summed))
