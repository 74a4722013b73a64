"""Running a function of one member as a single vector loop on a CPU, with its values in registers.

XLA gives each result a loop of its own, which repeats shared work and stores all that it makes. But it leaves
the body of a `map` as it is. So the arithmetic becomes the body of a map over (group, slot, lane), which
picks one result. LLVM makes the lanes one vector, and lifts the arithmetic out of the loop over slots.
"""

import functools
import math
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import mlir

from hivjax import settings
from hivjax.engine.rows import Packed, Runner, flatten_call, is_packed, member_axes, open_rows, row, split
from hivjax.engine.scalars import Straightened

_MOST_INSTRUCTIONS = 1850  # XLA cuts a body of 2,000 into calls, which LLVM does not vectorise
_MOST_CHOICES = 8  # in one loop over slots, each pass of which moves them all


class Table(Packed):
    """Rows as a kernel writes them: over (group, slot, lane), with a slot to spare.

    `data` is flat, because LLVM unrolls a short inner loop in place of vectorising it.
    """

    data: jax.Array
    n_rows: int = eqx.field(static=True)
    width: int = eqx.field(static=True)
    index: jax.Array | None = None  # of the one entry that is meant, where `data` is a stack

    @property
    def rows(self) -> list[jax.Array]:
        return [slot.reshape(*slot.shape[:-2], self.width) for slot in self.slots[: self.n_rows]]

    @property
    def slots(self) -> list[jax.Array]:
        lanes = _lanes(self.width, self.data.dtype)
        grouped = self.data.reshape(*self.data.shape[:-1], self.width // lanes, -1, lanes)
        return list(jnp.unstack(grouped if self.index is None else row(grouped, self.index), axis=-2))

    def at(self, index: Any, n_rows: int | None = None) -> "Table":
        return Table(self.data, n_rows or self.n_rows, self.width, jnp.asarray(index))  # read in place


@dataclass(frozen=True)
class Fused(Runner):
    """Runs a function as one kernel. What it returns cannot be differentiated or batched."""

    def pack(self, rows: Sequence[jax.Array]) -> Table:
        return self(list, list(rows))

    def zeros(self, n_rows: int, like: jax.Array) -> Table:
        return Table(jnp.zeros(math.prod(_loops(n_rows)) * len(like), like.dtype), n_rows, len(like))

    def __call__(self, function: Callable[..., Sequence[Any]], *arguments: Any) -> Table:
        program = _straighten(function, arguments)
        if _fits(program) or not program.operations:
            return _run(program, arguments, program.n_results)
        return self.pack(Runner()(function, *arguments).rows)

    def whole(self, function: Callable[..., Sequence[Any]], state: Any, *arguments: Any) -> Table | None:
        program = _straighten(function, (state, *arguments))
        return (
            _run(program, (state, *arguments), state.n_rows) if _fits(program) and program.is_whole else None
        )


def _straighten(function: Callable[..., Any], arguments: Any) -> Straightened:
    opened = open_rows(arguments, lambda table: [np.zeros((), table.data.dtype)] * table.n_rows)
    flat, arrays = flatten_call(function, opened)
    traced = jax.make_jaxpr(flat)(*(jax.ShapeDtypeStruct(each.shape[:-1], each.dtype) for each in arrays))
    return Straightened(traced, n_moving=getattr(arguments[0], "n_rows", 0))


def _fits(program: Straightened) -> bool:
    return program.instructions + 2 * program.n_results <= _MOST_INSTRUCTIONS


def _run(program: Straightened, arguments: Any, n_rows: int) -> Table:
    leaves = jax.tree.leaves(arguments, is_packed)
    width = next(
        each.width if is_packed(each) else each.shape[-1]
        for each in leaves
        if is_packed(each) or np.ndim(each)
    )
    lanes = _lanes(width, program.dtype)
    shape = width // lanes, *_loops(n_rows), lanes

    def group(each: Any) -> Any:
        if is_packed(each):  # by way of `rows` XLA would find each lane by division, and LLVM see no vector
            return each.slots[: each.n_rows]
        return each.reshape(*each.shape[:-1], -1, lanes) if np.ndim(each) else each

    def kernel() -> jax.Array:
        arrays = flatten_call(list, jax.tree.map(group, arguments, is_leaf=is_packed))[1]
        axes = member_axes(arrays)
        prepared = (
            jax.vmap(jax.vmap(program.prepare, axes, -1), axes, -1)(*arrays) if program.prepares else []
        )
        handed = [*(arrays[i] for i in program.arguments_read), *lax.optimization_barrier(prepared)]
        rows = [
            array[index] if index else array for array in handed for index in np.ndindex(array.shape[:-2])
        ]
        return _tabulate(program, rows, shape)

    flat = _apart(lambda: _apart(kernel, shape, program.dtype).ravel(), (math.prod(shape),), program.dtype)
    return Table(flat, n_rows, width)


def _apart(work: Callable[[], jax.Array], shape: tuple[int, ...], dtype: Any) -> jax.Array:
    """`work()` in a branch that is always taken, so that XLA fuses nothing with it and keeps its loops.

    In JAX 0.10 a barrier is gone by the time that XLA fuses, but it hides the test until too late to drop it.
    """
    return lax.cond(lax.optimization_barrier(True), work, lambda: lax.full(shape, 0, dtype))


def _tabulate(program: Straightened, rows: Sequence[jax.Array], shape: tuple[int, ...]) -> jax.Array:
    """The results, from `rows` that are each over (group, lane) or shared."""
    _, *sizes, _ = shape

    def body(*scalars: Any) -> Any:
        results = program.arithmetic(map(_cast, scalars, (each.dtype for each in rows)))
        results += results[-1:] * (math.prod(sizes) - len(results))
        for index, size in zip(scalars[len(rows) :], sizes, strict=True):
            results = _choose(index, split(results, size))
        return results[0]

    # A map takes floats of one precision only, and a NumPy array in a float32 model can bring in another.
    alike = [
        _cast(each, program.dtype) if jnp.issubdtype(each.dtype, jnp.floating) else each for each in rows
    ]
    spread = [lax.broadcast_in_dim(each, shape, (0, len(shape) - 1)[: each.ndim]) for each in alike]
    indices = [lax.broadcasted_iota(np.int32, shape, 1 + axis) for axis in range(len(sizes))]
    return _map.bind(*spread, *indices, body=body, dtype=program.dtype)


def _choose(index: jax.Array, options: Sequence[list[Any]]) -> list[Any]:
    """`options[index]`, a bit at a time: each test becomes a branch, so the fewer the better."""
    for bit in range((len(options) - 1).bit_length()):
        odd = lax.ne(lax.bitwise_and(index, np.int32(1 << bit)), np.int32(0))
        pairs = [options[first : first + 2] for first in range(0, len(options), 2)]
        options = [
            [lax.select(odd, b, a) for a, b in zip(*pair, strict=True)] if len(pair) == 2 else pair[0]
            for pair in pairs
        ]
    return options[0]


def _cast(array: jax.Array, dtype: Any) -> jax.Array:
    return array if array.dtype == dtype else array.astype(dtype)


def _loops(n_rows: int) -> list[int]:
    """The lengths of the nested loops over a table's slots."""
    n_loops = math.ceil(math.log(n_rows + 2, _MOST_CHOICES + 1))
    outer = [math.ceil((n_rows + 1) ** (1 / n_loops))] * (n_loops - 1)
    return [*outer, math.ceil((n_rows + 1) / math.prod(outer))]


def _lanes(width: int, dtype: Any) -> int:
    return math.gcd(width, vector_bytes() // dtype.itemsize)


@functools.cache
def vector_bytes() -> int:
    """The width of the vectors that XLA will use. Too small a figure costs little, and too large a lot."""
    simd: Any = np.show_config("dicts").get("SIMD Extensions", {})  # type: ignore
    found = " ".join([*simd.get("baseline", ()), *simd.get("found", ())])
    limit = re.search(r"xla_cpu_max_isa=\W?(\w+)", settings.xla_flags())
    return min(
        64 if re.search("AVX512|AMX|X86_V4", names) else 32 if re.search("AVX|X86_V3", names) else 16
        for names in (found, limit[1].upper() if limit else found)
    )


def _lower_map(context: Any, *operands: Any, body: Callable[..., Any], dtype: Any) -> Any:
    from jax.extend.mlir import ir
    from jax.extend.mlir.dialects import stablehlo

    (aval,) = context.avals_out
    kind = ir.RankedTensorType.get(aval.shape, mlir.dtype_to_ir_type(dtype))
    result = stablehlo.MapOp(kind, operands, ir.DenseI64ArrayAttr.get(list(range(aval.ndim))))
    scalars = [ir.RankedTensorType.get([], each.type.element_type) for each in operands]
    block = result.computation.blocks.append(*scalars)
    inside = context.replace(
        avals_in=[each.update(shape=()) for each in context.avals_in], avals_out=[aval.update(shape=())]
    )
    with ir.InsertionPoint(block):
        stablehlo.ReturnOp(list(mlir.lower_fun(body, multiple_results=False)(inside, *block.arguments)))
    return result.results


# JAX has no operation of its own that becomes XLA's map.
_map = Primitive("hivjax_map")
_map.def_abstract_eval(lambda *operands, body, dtype: operands[0].update(dtype=dtype, weak_type=False))
mlir.register_lowering(_map, _lower_map)
