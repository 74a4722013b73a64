"""A tile's rows, each an array over members, and running a function of one member to make more of them."""

import abc
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax

_BLOCK_ROWS = 8  # XLA's CPU backend fuses a concatenation only if it has this many parts or fewer


class Packed(eqx.Module):
    """Rows stored together. `jax.tree.map` does arithmetic on them all, or stacks them on leading axes."""

    @property
    @abc.abstractmethod
    def rows(self) -> list[jax.Array]: ...

    @property
    def slots(self) -> list[jax.Array]:
        """The rows in whatever shape is cheapest to read, for a reduction over members."""
        return self.rows

    def at(self, index: Any, n_rows: int | None = None) -> Any:
        """One entry of a stack of these, or its first rows, for a runner to read."""
        return row(self, index).rows[:n_rows]


class Blocks(Packed):
    blocks: tuple[jax.Array, ...]  # each over (row, member)

    @property
    def rows(self) -> list[jax.Array]:
        return [row for block in self.blocks for row in jnp.unstack(block, axis=-2)]


@dataclass(frozen=True)
class Runner:
    """Runs functions by `vmap`, which suits a GPU and allows autodiff. `kernel.Fused` is faster on a CPU."""

    def pack(self, rows: Sequence[jax.Array]) -> Any:
        return Blocks(tuple(jnp.stack(rows[i : i + _BLOCK_ROWS]) for i in range(0, len(rows), _BLOCK_ROWS)))

    def zeros(self, n_rows: int, like: jax.Array) -> Any:
        return self.pack([jnp.zeros_like(like)] * n_rows)

    def __call__(self, function: Callable[..., Sequence[Any]], *arguments: Any) -> Any:
        """The floats that `function` returns for each member, packed.

        Each array in `arguments` is a shared scalar or has members last. Packed rows arrive as a list.
        """
        flat, arrays = flatten_call(function, open_rows(arguments))
        # Without the barrier XLA works these out again inside whatever reads them.
        return lax.optimization_barrier(self.pack(jax.vmap(flat, member_axes(arrays))(*arrays)))

    def whole(self, function: Callable[..., Sequence[Any]], state: Any, *arguments: Any) -> Any:
        """The next `state`, from a long `function` of it, or None if that is better run in parts.

        One result beyond the state's rows is allowed, and is the next of the answer's `slots`.
        """
        return None


def open_rows(tree: Any, rows_of: Callable[[Any], Any] = lambda packed: packed.rows) -> Any:
    return jax.tree.map(lambda each: rows_of(each) if is_packed(each) else each, tree, is_leaf=is_packed)


def flatten_call(function: Callable[..., Any], arguments: Any) -> tuple[Callable[..., Any], list[jax.Array]]:
    """`function` as one of the arrays in `arguments` alone, and those arrays."""
    arrays, static = eqx.partition(arguments, eqx.is_array)
    leaves, structure = jax.tree.flatten(arrays)
    return lambda *leaves: list(function(*eqx.combine(structure.unflatten(leaves), static))), leaves


def member_axes(arrays: Sequence[jax.Array]) -> list[int | None]:
    return [-1 if array.ndim else None for array in arrays]


def is_packed(each: Any) -> bool:
    return isinstance(each, Packed)


def split(rows: Sequence[Any], parts: int) -> list[list[Any]]:
    size = len(rows) // parts
    return [list(rows[first : first + size]) for first in range(0, len(rows), size)]


def as_array(rows: Sequence[jax.Array]) -> jax.Array:
    """Over (..., row, member)."""
    return jnp.stack(rows, axis=-2)


def row(arrays: Any, index: Any) -> Any:
    """`array[index]` for each of a tree of arrays, with no test for a negative index.

    An index past the end gives the last row.
    """
    return jax.tree.map(
        lambda array: lax.dynamic_index_in_dim(array, index, keepdims=False, allow_negative_indices=False),
        arrays,
    )


def set_row(arrays: Any, index: Any, values: Any) -> Any:
    def put(array: jax.Array, value: jax.Array) -> jax.Array:
        return lax.dynamic_update_index_in_dim(array, value, index, 0, allow_negative_indices=False)

    return jax.tree.map(put, arrays, values)


def blank_rows(like: Any, count: int) -> Any:
    """Room for `count` of `like`, on a new first axis."""
    return jax.tree.map(lambda array: jnp.zeros((count, *array.shape), array.dtype), like)
