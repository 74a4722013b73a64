"""Running functions of one member over a tile, and holding what they return in the layout that suits."""

import abc
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax

from hivjax.compiler.batching import member_shape, over_members

T = TypeVar("T")

_BLOCK_ROWS = 8  # XLA's CPU backend fuses a concatenation only if it has this many parts or fewer


@dataclass(frozen=True)
class Form:
    """A tree of arrays, less its numbers: the structure, and each array's shape for one member."""

    structure: Any
    shapes: tuple[tuple[int, ...], ...]

    @classmethod
    def of(cls, values: Any) -> "Form":
        """From arrays with members last."""
        return cls(jax.tree.structure(values), tuple(map(member_shape, jax.tree.leaves(values))))

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes))

    def ravel(self, values: Any) -> jax.Array:
        """The arrays end to end along their first axis, for one member or for a tile."""
        pairs = zip(jax.tree.leaves(values), self.shapes, strict=True)
        if not any(self.shapes):
            return jnp.stack([array for array, _ in pairs]) if self.shapes else jnp.zeros(0)
        return jnp.concatenate([jnp.reshape(a, (math.prod(s), *jnp.shape(a)[len(s) :])) for a, s in pairs])

    def unravel(self, flat: Any) -> Any:
        if not any(self.shapes):
            return self.structure.unflatten(jnp.unstack(jnp.asarray(flat)) if self.shapes else [])
        parts = lax.split(jnp.asarray(flat), [math.prod(shape) for shape in self.shapes])
        return self.structure.unflatten(
            a.reshape(s + a.shape[1:]) for a, s in zip(parts, self.shapes, strict=True)
        )


class Packed(eqx.Module, Generic[T]):
    """A tree of arrays, stored together. `jax.tree.map` does arithmetic on it, or stacks it."""

    form: Form = eqx.field(static=True)

    @property
    @abc.abstractmethod
    def value(self) -> T:
        """With members last."""

    @property
    def unordered(self) -> T:
        """With members in whatever arrangement is cheapest to read, for a reduction over them."""
        return self.value

    def at(self, index: Any, name: str | None = None) -> Any:
        """One entry of a stack of these, or one field of that entry, for a runner to read."""
        entry = row(self, index).value
        return entry if name is None else getattr(entry, name)


class Blocks(Packed[T]):
    scalars: tuple[jax.Array, ...]  # each over (row, member)
    arrays: tuple[jax.Array, ...]

    @property
    def value(self) -> T:
        rows, arrays = (
            (each for block in self.scalars for each in jnp.unstack(block, axis=-2)),
            iter(self.arrays),
        )
        return self.form.structure.unflatten(next(arrays if shape else rows) for shape in self.form.shapes)


@dataclass(frozen=True)
class Runner:
    """Runs functions as array operations, which suits axes, a GPU and autodiff. See also `kernels.Fused`."""

    def pack(self, values: T) -> Packed[T]:
        leaves = jax.tree.leaves(values)
        rows = [each for each in leaves if each.ndim == 1]
        blocks = tuple(jnp.stack(rows[i : i + _BLOCK_ROWS]) for i in range(0, len(rows), _BLOCK_ROWS))
        return Blocks(Form.of(values), blocks, tuple(each for each in leaves if each.ndim > 1))

    def zeros(self, like: T) -> Packed[T]:
        return self.pack(jax.tree.map(jnp.zeros_like, like))

    def __call__(self, function: Callable[..., T], *arguments: Any) -> Packed[T]:
        """The floats that `function` returns for each member. Packed `arguments` arrive as their values."""
        # Without the barrier XLA works these out again inside whatever reads them.
        return lax.optimization_barrier(self.pack(over_members(function, *unpacked(arguments))))

    def whole(self, function: Callable[..., T], state: Any, *arguments: Any) -> Packed[T] | None:
        """As a call, for a long `function` of a `state`; or None if that is better run in parts."""
        return None


def is_packed(each: object) -> bool:
    return isinstance(each, Packed)


def unpacked(tree: Any) -> Any:
    return jax.tree.map(lambda each: each.value if is_packed(each) else each, tree, is_leaf=is_packed)


def row(arrays: T, index: Any) -> T:
    """`array[index]` for each of a tree of arrays, with no test for a negative index.

    An index past the end gives the last row.
    """
    return jax.tree.map(
        lambda array: lax.dynamic_index_in_dim(array, index, keepdims=False, allow_negative_indices=False),
        arrays,
    )


def set_row(arrays: T, index: Any, values: T) -> T:
    def put(array: jax.Array, value: jax.Array) -> jax.Array:
        return lax.dynamic_update_index_in_dim(array, value, index, 0, allow_negative_indices=False)

    return jax.tree.map(put, arrays, values)


def repeated(values: T, count: int) -> T:
    """`count` copies, on a new first axis."""
    return jax.tree.map(lambda array: jnp.broadcast_to(array, (count, *array.shape)), values)


def blank_rows(like: T, count: int) -> T:
    """Room for `count` of `like`, on a new first axis."""
    return jax.tree.map(lambda array: jnp.zeros((count, *array.shape), array.dtype), like)


def either(test: jax.Array, first: T, second: T) -> T:
    return jax.tree.map(lambda a, b: jnp.where(test, a, b), first, second)
