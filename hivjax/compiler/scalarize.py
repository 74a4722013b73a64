"""A trace as operations on single numbers, each done once, with known zeros and ones folded away."""

import functools
import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from jax import lax
from jax.extend.core import ClosedJaxpr, JaxprEqn, Primitive

from hivjax.compiler.interpreter import aval_of, interpret

ELEMENTWISE = {
    *("add", "add_any", "sub", "mul", "div", "neg", "abs", "sign", "max", "min", "clamp", "floor", "ceil"),
    *("integer_pow", "square", "lt", "le", "gt", "ge", "eq", "ne", "and", "or", "not", "is_finite", "pow"),
    *("select_n", "convert_element_type", "exp", "expm1", "log", "log1p", "logistic", "tanh", "sqrt"),
    *("rsqrt", "sin", "cos", "erf", "round", "rem"),
}
REDUCTIONS = {
    "reduce_sum": lax.add_p,
    "reduce_prod": lax.mul_p,
    "reduce_max": lax.max_p,
    "reduce_min": lax.min_p,
    "reduce_or": lax.or_p,
}


def _pad(
    array: np.ndarray, filling: np.ndarray, padding_config: Sequence[tuple[int, int, int]]
) -> np.ndarray:
    for axis, (before, after, inside) in enumerate(padding_config):
        places = before + (1 + inside) * np.arange(array.shape[axis])
        size = before + max(array.shape[axis] * (1 + inside) - inside, 0) + after
        padded = np.full((size, *np.delete(array.shape, axis)), filling)
        kept = (places >= 0) & (places < size)
        padded[places[kept]] = np.moveaxis(array, axis, 0)[kept]
        array = np.moveaxis(padded, 0, axis)
    return array


def _broadcast(array: np.ndarray, shape: Sequence[int], dimensions: Sequence[int]) -> np.ndarray:
    return np.broadcast_to(
        np.expand_dims(array, [i for i in range(len(shape)) if i not in dimensions]), shape
    )


# From the operands and the parameters, the results.
REARRANGING: dict[str, Callable[[list[np.ndarray], Mapping[str, Any]], Sequence[np.ndarray]]] = {
    "broadcast_in_dim": lambda a, p: [_broadcast(a[0], p["shape"], p["broadcast_dimensions"])],
    "reshape": lambda a, p: [
        (a[0].transpose(p["dimensions"]) if p["dimensions"] else a[0]).reshape(p["new_sizes"])
    ],
    "squeeze": lambda a, p: [a[0].squeeze(tuple(p["dimensions"]))],
    "transpose": lambda a, p: [a[0].transpose(p["permutation"])],
    "rev": lambda a, p: [np.flip(a[0], p["dimensions"])],
    "slice": lambda a, p: [
        a[0][*map(slice, p["start_indices"], p["limit_indices"], p["strides"] or itertools.repeat(1)), ...]
    ],
    "split": lambda a, p: np.split(a[0], np.cumsum(p["sizes"])[:-1], p["axis"]),
    "unstack": lambda a, p: [b.squeeze(p["axis"]) for b in np.split(a[0], a[0].shape[p["axis"]], p["axis"])],
    "concatenate": lambda a, p: [np.concatenate(a, p["dimension"])],
    "stack": lambda a, p: [np.stack(a, p["axis"])],
    "pad": lambda a, p: [_pad(a[0], a[1], p["padding_config"])],
    **dict.fromkeys(("optimization_barrier", "stop_gradient", "copy"), lambda a, p: a),
}
_FOLDS = {"add": np.add, "add_any": np.add, "sub": np.subtract, "mul": np.multiply, "neg": np.negative}
_BY_LAX = {lax.add_p: lax.add, lax.mul_p: lax.mul}  # whose parameters differ from one JAX to the next


@dataclass(eq=False, slots=True)
class Scalar:
    """A constant has a `value`. An input has neither that nor `operands`."""

    dtype: np.dtype
    primitive: Primitive | None = None
    operands: tuple["Scalar", ...] = ()
    params: Mapping[str, Any] | None = None
    value: Any = None

    @property
    def name(self) -> str:
        return self.primitive.name if self.primitive else ""

    def compute(self, *operands: Any) -> Any:
        assert self.primitive is not None
        if self.params is None and self.primitive in _BY_LAX:
            return _BY_LAX[self.primitive](*operands)
        return self.primitive.bind(*operands, **(self.params or {}))


class Graph:
    """`inputs` and `results` are arrays of `Scalar`.

    An operation that cannot be taken apart, such as a loop, is one scalar that reads all of its inputs.
    """

    def __init__(self, traced: ClosedJaxpr) -> None:
        self._known: dict[Any, Scalar] = {}
        self.inputs = [
            object_array(lambda _, a=aval: Scalar(a.dtype), np.empty(aval.shape)) for aval in traced.in_avals
        ]
        self.results: list[np.ndarray] = interpret(traced, self.inputs, self._rule, self._constants)

    def needed(self) -> list[Scalar]:
        """All that the results depend on, each after its operands."""
        wanted = {scalar for each in self.results for scalar in each.flat}
        for scalar in reversed(self._known.values()):
            if scalar in wanted:
                wanted.update(scalar.operands)
        every = itertools.chain(*(each.flat for each in self.inputs), self._known.values())
        return [scalar for scalar in every if scalar in wanted]

    def _constants(self, value: Any) -> np.ndarray:
        if not isinstance(getattr(value, "dtype", np.dtype(float)), np.dtype):  # a random key
            value = np.zeros(value.shape, np.uint32)
        array = np.asarray(value)
        return object_array(lambda number: self._constant(number, array.dtype), array)

    def _constant(self, number: Any, dtype: np.dtype) -> Scalar:
        value = dtype.type(number)
        return self._known.setdefault((dtype, value.tobytes()), Scalar(dtype, value=value))

    def _rule(self, equation: JaxprEqn, arrays: list[np.ndarray]) -> Sequence[np.ndarray]:
        primitive, params, avals = equation.primitive, equation.params, [*map(aval_of, equation.outvars)]
        name, dtypes = primitive.name, [aval_of(atom).dtype for atom in equation.invars]
        for index, (array, dtype) in enumerate(zip(arrays, dtypes, strict=True)):
            if array.size and array.flat[0].dtype != dtype and isinstance(dtype, np.dtype):  # a Python number
                arrays[index] = self._converted(array, dtype)
        if name in REARRANGING:
            return REARRANGING[name](arrays, params)
        if not avals:
            return []
        operate, shape = functools.partial(self._operate, avals[0].dtype), avals[0].shape
        add, multiply = (functools.partial(operate, each, None) for each in (lax.add_p, lax.mul_p))
        if name in ELEMENTWISE or (name == "bitcast_convert_type" and shape == arrays[0].shape):
            return [object_array(functools.partial(operate, primitive, params), *arrays)]
        if name in REDUCTIONS and arrays[0].size:
            combine = functools.partial(operate, REDUCTIONS[name], None)
            groups = _grouped(arrays[0], (), params["axes"])[0]
            return [np.array([functools.reduce(combine, each) for each in groups]).reshape(shape)]
        if name == "cumsum":
            lines = np.moveaxis(arrays[0], params["axis"], 0)[:: -1 if params["reverse"] else 1]
            sums = np.frompyfunc(add, 2, 1).accumulate(lines)[:: -1 if params["reverse"] else 1]
            return [np.moveaxis(sums, 0, params["axis"])]
        if name == "dot_general" and arrays[0].size:
            summed, batch = params["dimension_numbers"]
            left, right = (
                _grouped(self._converted(arrays[side], avals[0].dtype), batch[side], summed[side])
                for side in (0, 1)
            )
            pairs = (pair for sides in zip(left, right, strict=True) for pair in itertools.product(*sides))
            return [np.array([functools.reduce(add, map(multiply, a, b)) for a, b in pairs]).reshape(shape)]
        operands = tuple(scalar for each in arrays for scalar in each.flat)
        whole = self._known.setdefault(object(), Scalar(avals[0].dtype, primitive, operands, params))
        return [np.full(aval.shape, whole) for aval in avals]

    def _converted(self, array: np.ndarray, dtype: np.dtype) -> np.ndarray:
        params = {"new_dtype": dtype, "weak_type": False, "sharding": None}
        return object_array(
            functools.partial(self._operate, dtype, lax.convert_element_type_p, params), array
        )

    def _operate(
        self, dtype: np.dtype, primitive: Primitive, params: Mapping[str, Any] | None, *operands: Scalar
    ) -> Scalar:
        name, first, last = primitive.name, operands[0], operands[-1]
        if name == "convert_element_type" and (first.value is not None or first.dtype == dtype):
            return first if first.value is None else self._constant(first.value, dtype)
        if name in _FOLDS and all(each.value is not None for each in operands):
            return self._constant(_FOLDS[name](*(each.value for each in operands)), dtype)
        if name == "select_n" and first.value is not None:
            return operands[1 + int(first.value)]
        if name in ("add", "add_any", "sub") and last.value == 0:
            return first
        if name in ("add", "add_any") and first.value == 0:
            return last
        if name in ("mul", "div") and (first.value == 0 or last.value == 1):
            return first
        if name == "mul" and (last.value == 0 or first.value == 1):
            return last
        key = primitive, dtype, *operands, (params or {}).get("y"), (params or {}).get("rounding_method")
        return self._known.get(key) or self._known.setdefault(key, Scalar(dtype, primitive, operands, params))


def object_array(function: Callable[..., object], *arrays: np.ndarray) -> np.ndarray:
    found = np.empty(np.broadcast_shapes(*(each.shape for each in arrays)), object)
    found.flat[:] = [function(*elements) for elements in np.broadcast(*arrays)]
    return found


def _grouped(array: np.ndarray, first: Sequence[int], last: Sequence[int]) -> np.ndarray:
    """With three axes: the `first` ones, the rest, and the `last` ones."""
    groups = first, [axis for axis in range(array.ndim) if axis not in (*first, *last)], last
    sizes = [math.prod(array.shape[axis] for axis in group) for group in groups]
    return array.transpose([axis for group in groups for axis in group]).reshape(sizes)
