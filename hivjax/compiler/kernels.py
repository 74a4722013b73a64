"""Running a function of one member as a single vector loop on a CPU, with its values in registers.

XLA gives each result a loop of its own, which repeats shared work and stores all that it makes. But it leaves
the body of a `map` as it is. So the arithmetic becomes the body of a map over (group, slot, lane), which
picks one result. LLVM makes the lanes one vector, and lifts the arithmetic out of the loop over slots.
"""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.core import ShapedArray
from jax.extend.core import ClosedJaxpr, Primitive
from jax.interpreters import mlir

from hivjax import settings
from hivjax.compiler.batching import member_shape, width_of
from hivjax.compiler.exponential import exp
from hivjax.compiler.interpreter import aval_of, evaluate, flatten, inputs_used, part
from hivjax.compiler.reductions import apart
from hivjax.compiler.runner import Form, Packed, Runner, is_packed, row, unpacked
from hivjax.compiler.scalarize import REARRANGING, REDUCTIONS, Graph, Scalar

T = TypeVar("T")

# Each is a few instructions. LLVM will not move a call, which is what log, pow and rsqrt become, and XLA
# turns some square roots into rsqrt.
_PLAIN = {
    *("add", "add_any", "sub", "mul", "div", "neg", "abs", "sign", "max", "min", "clamp", "floor", "ceil"),
    *("integer_pow", "square", "lt", "le", "gt", "ge", "eq", "ne", "and", "or", "not", "is_finite"),
    *("select_n", "convert_element_type", "bitcast_convert_type", "exp"),
    *(*REARRANGING, *REDUCTIONS, "cumsum", "dot_general"),
}
_INSTRUCTIONS = {"exp": 45, "integer_pow": 3}  # that each becomes
_DTYPES = set(map(np.dtype, ("float32", "float64", "int32", "int64", "bool")))
_LARGEST_ARRAY = 1024
_MOST_INSTRUCTIONS = 1850  # XLA cuts a body of 2,000 into calls, which LLVM does not vectorise
_MOST_CHOICES = 8  # in one loop over slots, each pass of which moves them all


class Slots(Packed[T]):
    """Values as a kernel writes them: over (group, slot, lane).

    `data` is flat, because LLVM unrolls a short inner loop in place of vectorising it.
    """

    data: jax.Array
    width: int = eqx.field(static=True)
    index: jax.Array | None = None  # of the one entry that is meant, where `data` is a stack
    name: str | None = eqx.field(static=True, default=None)  # of the one field that is meant

    @property
    def value(self) -> T:
        return self.built(lambda slots, shape: _joined([_by_member(slot) for slot in slots], shape, 1))

    @property
    def unordered(self) -> T:
        return self.built(lambda slots, shape: _joined(slots, shape, 2))

    def at(self, index: Any, name: str | None = None) -> "Slots[Any]":
        return replace(self, index=jnp.asarray(index), name=name)  # read in place

    def built(self, make: Callable[[list[jax.Array], tuple[int, ...]], Any]) -> Any:
        """With `make(slots, shape)` for each array. A slot is over (group, lane)."""
        lanes = _lanes(self.width, self.data.dtype)
        grouped = self.data.reshape(*self.data.shape[:-1], self.width // lanes, -1, lanes)
        slots = iter(jnp.unstack(grouped if self.index is None else row(grouped, self.index), axis=-2))
        whole = self.form.structure.unflatten(
            make([next(slots) for _ in range(math.prod(shape))], shape) for shape in self.form.shapes
        )
        return whole if self.name is None else getattr(whole, self.name)


@dataclass(frozen=True)
class Fused(Runner):
    """Runs a function as one kernel. What it returns cannot be differentiated or batched."""

    def pack(self, values: T) -> Slots[T]:
        return Kernel(lambda values: values, [values]).run()

    def zeros(self, like: T) -> Slots[T]:
        form, first = Form.of(like), jax.tree.leaves(like)[0]
        return Slots(
            form, jnp.zeros(math.prod(_loops(form.size)) * first.shape[-1], first.dtype), first.shape[-1]
        )

    def __call__(self, function: Callable[..., T], *arguments: Any) -> Slots[T]:
        kernel = Kernel(function, arguments)
        return kernel.run() if kernel.fits else self.pack(Runner()(function, *arguments).value)

    def whole(self, function: Callable[..., T], state: Any, *arguments: Any) -> Slots[T] | None:
        kernel = Kernel(function, (state, *arguments))
        return kernel.run() if kernel.fits and kernel.is_whole else None


@dataclass
class _Operand:
    """One of a function's arrays. Its elements are each over (group, lane), or shared."""

    elements: list[jax.Array]
    shape: tuple[int, ...]


class Kernel:
    """A call as plain arithmetic on scalars, after a part that prepares whatever else it needs.

    It `is_whole` if that part does not read the first argument.
    """

    def __init__(self, function: Callable[..., Any], arguments: Sequence[Any]) -> None:
        self._arguments, static = eqx.partition(list(arguments), _holds_arrays, is_leaf=is_packed)
        opened = jax.eval_shape(unpacked, self._arguments)
        self._width = width_of(jax.tree.leaves(opened))
        examples = jax.tree.map(lambda a: jax.ShapeDtypeStruct(member_shape(a), a.dtype), opened)
        traced, results = jax.make_jaxpr(
            lambda arrays: function(*eqx.combine(static, arrays)), return_shape=True
        )(examples)
        self._form = Form(jax.tree.structure(results), tuple(each.shape for each in traced.out_avals))
        self._dtype = traced.out_avals[0].dtype
        self._prepare, arithmetic = _divide(flatten(traced, branches=True, derivatives=False))
        self.is_whole = not any(inputs_used(self._prepare)[: len(jax.tree.leaves(examples[0]))])
        self._graph = Graph(arithmetic)
        self._scalars = [scalar for scalar in self._graph.needed() if scalar.value is None]
        self.operations = sum(_INSTRUCTIONS.get(s.name, 1) for s in self._scalars if s.operands)
        n_read = sum(not scalar.operands for scalar in self._scalars)
        self.fits = self.operations + n_read + 2 * self._form.size <= _MOST_INSTRUCTIONS

    def run(self) -> Slots[Any]:
        lanes = _lanes(self._width, self._dtype)
        shape = self._width // lanes, *_loops(self._form.size), lanes
        flat = apart(
            lambda: apart(lambda: self._tabulate(self._read(lanes), shape), shape, self._dtype).ravel(),
            (math.prod(shape),),
            self._dtype,
        )
        return Slots(self._form, flat, self._width)

    def _read(self, lanes: int) -> dict[Scalar, jax.Array]:
        """The inputs that the arithmetic needs."""

        def group(each: Any) -> Any:
            if is_packed(
                each
            ):  # by way of `value` XLA would find each lane by division, and LLVM see no vector
                return each.built(_Operand)
            if not np.ndim(each):
                return _Operand([jnp.asarray(each)], ())
            every = jnp.broadcast_to(each, (*each.shape[:-1], self._width))
            return _Operand(
                _elements(every.reshape(*each.shape[:-1], self._width // lanes, lanes)), each.shape[:-1]
            )

        operands = jax.tree.leaves(jax.tree.map(group, self._arguments, is_leaf=is_packed))
        elements = [each.elements for each in operands]
        if self._prepare.out_avals:
            used = [
                each if wanted else None
                for each, wanted in zip(operands, inputs_used(self._prepare), strict=True)
            ]
            arrays = [each and _joined(each.elements, each.shape, 2) for each in used]
            axes = [-1 if each and each.elements[0].ndim else None for each in used]
            work = functools.partial(evaluate, self._prepare)
            for size in (self._width // lanes, lanes):
                work = jax.vmap(work, [axes], -1, axis_size=size)
            elements += map(_elements, lax.optimization_barrier(work(arrays)))
        pairs = zip(self._graph.inputs, elements, strict=True)
        known = {
            scalar: each for scalars, given in pairs for scalar, each in zip(scalars.flat, given, strict=True)
        }
        return {scalar: known[scalar] for scalar in self._scalars if not scalar.operands}

    def _tabulate(self, read: dict[Scalar, jax.Array], shape: tuple[int, ...]) -> jax.Array:
        _, *sizes, _ = shape

        def body(*operands: jax.Array) -> jax.Array:
            known = {scalar: _cast(each, scalar.dtype) for scalar, each in zip(read, operands, strict=False)}
            for scalar in self._scalars:
                if scalar.operands:
                    inputs = [known.get(each, each.value) for each in scalar.operands]
                    known[scalar] = exp(*inputs) if scalar.name == "exp" else scalar.compute(*inputs)
            results = [
                _cast(known.get(s, s.value), self._dtype) for each in self._graph.results for s in each.flat
            ]
            results += results[-1:] * (math.prod(sizes) - len(results))
            for index, size in zip(operands[len(read) :], sizes, strict=True):
                length = len(results) // size
                results = _choose(
                    index, [results[first : first + length] for first in range(0, len(results), length)]
                )
            return jnp.asarray(results[0])

        # A map takes floats of one precision only, and a NumPy array in a float32 model can bring in another.
        alike = [
            _cast(each, self._dtype) if jnp.issubdtype(each.dtype, jnp.floating) else each
            for each in read.values()
        ]
        spread = [lax.broadcast_in_dim(each, shape, (0, len(shape) - 1)[: each.ndim]) for each in alike]
        indices = [lax.broadcasted_iota(np.int32, shape, 1 + axis) for axis in range(len(sizes))]
        return _map.bind(*spread, *indices, body=body, dtype=self._dtype)


def _divide(traced: ClosedJaxpr) -> tuple[ClosedJaxpr, ClosedJaxpr]:
    """What must be worked out before the kernel; and the rest, which takes that as further inputs."""
    wanted, prepared = set(map(id, traced.jaxpr.outvars)), []
    for equation in reversed(traced.eqns):
        if made := [variable for variable in equation.outvars if id(variable) in wanted]:
            avals = [aval_of(atom) for atom in (*equation.invars, *equation.outvars)]
            resizes = equation.primitive.name == "bitcast_convert_type" and avals[0].shape != avals[1].shape
            if equation.primitive.name in _PLAIN and not resizes and all(map(_is_small, avals)):
                wanted.update(map(id, equation.invars))
            else:
                prepared += made
    return part(traced, prepared), part(traced, given=prepared)


def _is_small(aval: ShapedArray) -> bool:
    return aval.dtype in _DTYPES and aval.size <= _LARGEST_ARRAY


def _holds_arrays(each: object) -> bool:
    return is_packed(each) or eqx.is_array(each)


def _elements(array: jax.Array) -> list[jax.Array]:
    return (
        [array]
        if array.ndim == 2
        else list(jnp.unstack(array.reshape(math.prod(array.shape[:-2]), *array.shape[-2:])))
    )


def _by_member(slot: jax.Array) -> jax.Array:
    return slot.reshape(*slot.shape[:-2], -1)


def _joined(elements: Sequence[jax.Array], shape: tuple[int, ...], n_last: int) -> jax.Array:
    """An array whose own axes come just before the `n_last` of its elements."""
    if not shape:
        return elements[0]
    outer = elements[0].shape
    return jnp.stack(elements, -n_last - 1).reshape(*outer[:-n_last], *shape, *outer[-n_last:])


def _choose(index: jax.Array, options: Sequence[list[jax.Array]]) -> list[jax.Array]:
    """`options[index]`, a bit at a time: each test becomes a branch, so the fewer the better."""
    for bit in range((len(options) - 1).bit_length()):
        odd = lax.ne(lax.bitwise_and(index, np.int32(1 << bit)), np.int32(0))
        pairs = [options[first : first + 2] for first in range(0, len(options), 2)]
        options = [
            [lax.select(odd, b, a) for a, b in zip(*pair, strict=True)] if len(pair) == 2 else pair[0]
            for pair in pairs
        ]
    return options[0]


def _cast(array: Any, dtype: np.dtype) -> jax.Array:
    return array if array.dtype == dtype else array.astype(dtype)


def _loops(n_slots: int) -> list[int]:
    """The lengths of the nested loops over a table's slots."""
    n_slots = max(n_slots, 2)
    n_loops = math.ceil(math.log(n_slots + 1, _MOST_CHOICES + 1))
    outer = [math.ceil(n_slots ** (1 / n_loops))] * (n_loops - 1)
    return [*outer, math.ceil(n_slots / math.prod(outer))]


def _lanes(width: int, dtype: np.dtype) -> int:
    return math.gcd(width, settings.vector_bytes() // dtype.itemsize)


def _lower_map(context: Any, *operands: Any, body: Callable[..., Any], dtype: np.dtype) -> Any:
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
