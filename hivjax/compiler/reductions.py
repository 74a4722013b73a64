"""Sums over an axis, in a form that a CPU runs as vector loops over members.

XLA's own sums go through each result in turn, and inside a compiled loop so do its larger matrix products.
They are ten times slower than adding whole slices, a few at a time, as is done here.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.core import ShapedArray
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

_MOST_TERMS = 12  # in one pass: each keeps a register busy


def apart(work: Callable[[], jax.Array], shape: tuple[int, ...], dtype: np.dtype) -> jax.Array:
    """`work()` in a branch that is always taken, so that XLA fuses nothing with it and keeps its loops.

    In JAX 0.10 a barrier is gone by the time that XLA fuses, but it hides the test until too late to drop it.
    """
    return lax.cond(lax.optimization_barrier(True), work, lambda: lax.full(shape, 0, dtype))


def sum_of_products(factors: Sequence[jax.Array], axes: Sequence[int]) -> jax.Array:
    """Of one or two arrays of one rank, which broadcast. The `axes` are kept, with length 1."""
    for axis in axes:
        factors = [_contract.bind(*factors, axis=axis)]
    return functools.reduce(jnp.multiply, factors)


def fold(combine: Callable[[jax.Array, jax.Array], jax.Array], *factors: jax.Array, axis: int) -> jax.Array:
    """The factors' products along an axis, combined in turn."""
    shape = np.broadcast_shapes(*(each.shape for each in factors))
    length, shape = shape[axis], (*shape[:axis], 1, *shape[axis + 1 :])
    n_passes = math.ceil(length / _MOST_TERMS)
    size = math.ceil(length / n_passes)

    def terms(first: Any, count: int) -> list[jax.Array]:
        def taken(array: jax.Array, i: int) -> jax.Array:
            if array.shape[axis] == 1:
                return array
            return lax.dynamic_slice_in_dim(array, first + i, 1, axis, allow_negative_indices=False)

        return [functools.reduce(jnp.multiply, (taken(each, i) for each in factors)) for i in range(count)]

    def first_pass() -> jax.Array:
        return functools.reduce(combine, terms(0, length - (n_passes - 1) * size))

    def next_pass(left: Any, so_far: jax.Array) -> jax.Array:
        return functools.reduce(combine, terms(length - (left + 1) * size, size), so_far)

    # Each element of a factor may be read many times, so XLA must not work it out again for each.
    start = apart(first_pass, shape, factors[0].dtype) if len(factors) > 1 else first_pass()
    return lax.fori_loop(0, n_passes - 1, next_pass, start) if n_passes > 1 else start


def _shape(*factors: ShapedArray, axis: int) -> ShapedArray:
    shape = np.broadcast_shapes(*(each.shape for each in factors))
    return ShapedArray((*shape[:axis], 1, *shape[axis + 1 :]), factors[0].dtype)


def _by_xla(*factors: jax.Array, axis: int) -> jax.Array:
    return jnp.sum(functools.reduce(jnp.multiply, factors), axis, keepdims=True)


def _tangent(
    factors: Sequence[jax.Array], changes: Sequence[Any], *, axis: int
) -> tuple[jax.Array, jax.Array]:
    moving = (index for index, change in enumerate(changes) if type(change) is not ad.Zero)
    terms = (_contract.bind(*factors[:i], changes[i], *factors[i + 1 :], axis=axis) for i in moving)
    return _contract.bind(*factors, axis=axis), functools.reduce(jnp.add, terms)


def _transposed(cotangent: Any, *factors: Any, axis: int) -> list[jax.Array | None]:
    known = [each for each in factors if not ad.is_undefined_primal(each)]

    def pulled_back(shape: tuple[int, ...]) -> jax.Array:
        parts = [*known, ad.instantiate_zeros(cotangent)]
        spread = [i for i, size in enumerate(shape) if size == 1 and any(each.shape[i] > 1 for each in parts)]
        return jnp.broadcast_to(sum_of_products(parts, spread), shape)

    return [pulled_back(each.aval.shape) if ad.is_undefined_primal(each) else None for each in factors]


def _batched(
    factors: Sequence[jax.Array], places: Sequence[int | None], *, axis: int
) -> tuple[jax.Array, int]:
    moved = (
        a[None] if place is None else jnp.moveaxis(a, place, 0)
        for a, place in zip(factors, places, strict=True)
    )
    return _contract.bind(*moved, axis=axis + 1), 0


# An operation of our own, since autodiff would turn each slice into a padding.
_contract = Primitive("hivjax_contract")
_contract.def_impl(_by_xla)
_contract.def_abstract_eval(_shape)
mlir.register_lowering(_contract, mlir.lower_fun(_by_xla, multiple_results=False))
mlir.register_lowering(
    _contract, mlir.lower_fun(functools.partial(fold, jnp.add), multiple_results=False), "cpu"
)
ad.primitive_jvps[_contract] = _tangent
ad.primitive_transposes[_contract] = _transposed
batching.primitive_batchers[_contract] = _batched
