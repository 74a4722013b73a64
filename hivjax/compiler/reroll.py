"""Finding the arrays in a function that was written as many scalars.

A loop over ages leaves hundreds of operations that differ only in which elements they read. Those that apply
one primitive to elements of the same arrays become one array operation, whose results are again an array.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import JaxprEqn

from hivjax.compiler.interpreter import Atom, aval_of, bind, interpret, part
from hivjax.compiler.scalarize import ELEMENTWISE, REARRANGING, object_array

T = TypeVar("T")
_MOVES = REARRANGING.keys() - {"stop_gradient", "optimization_barrier", "pad"}


@dataclass(eq=False)
class _Array:
    """An input, a result of an `equation` on `operands`, or the results of a group of scalar operations."""

    equation: JaxprEqn | None = None
    operands: Sequence[np.ndarray] = ()
    place: int = 0  # among the equation's results
    group: dict[tuple["_Element", ...], int] = field(default_factory=dict)


@dataclass(frozen=True, slots=True)
class _Element:
    array: _Array | None
    index: Any  # in that array, laid flat; or with no array, a constant


def reroll(function: Callable[..., T], *arguments: Any) -> T:
    """`function(*arguments)`, in few operations if it repeats itself over the elements of its arguments."""
    traced, results = jax.make_jaxpr(function, return_shape=True)(*arguments)
    values = {_Array(): jnp.asarray(leaf) for leaf in jax.tree.leaves(arguments)}
    inputs, made = [_elements(array, value.shape) for array, value in values.items()], dict[Any, _Array]()

    def lift(constant: Any) -> np.ndarray:
        if isinstance(constant, jax.Array):
            values[array := _Array()] = constant
            return _elements(array, constant.shape)
        return object_array(lambda number: _Element(None, number), np.asarray(constant))

    def rule(equation: JaxprEqn, operands: list[np.ndarray]) -> Sequence[np.ndarray]:
        name, shapes = equation.primitive.name, [aval_of(each).shape for each in equation.outvars]
        if name in _MOVES and (name != "broadcast_in_dim" or math.prod(shapes[0]) == 1):
            return REARRANGING[name](operands, equation.params)
        if name in ELEMENTWISE and shapes == [()]:
            member, dtypes = (
                tuple(each.item() for each in operands),
                (aval_of(a).dtype for a in equation.invars),
            )
            key = name, repr(equation.params), *dtypes, *(each.array for each in member)
            array = made.setdefault(key, _Array(equation))
            return [np.array(_Element(array, array.group.setdefault(member, len(array.group))))]
        arrays = [
            made.setdefault(object(), _Array(equation, operands, place)) for place in range(len(shapes))
        ]
        return list(map(_elements, arrays, shapes))

    found, outputs = interpret(part(traced), inputs, rule, lift, derivatives=True), []
    for array in made.values():
        equation: Any = array.equation
        if array.place == 0:
            operands = np.array(list(array.group), object).T if array.group else array.operands
            outputs = bind(
                equation, [_fetch(values, *pair) for pair in zip(operands, equation.invars, strict=True)]
            )
        values[array] = outputs[array.place]
    leaves = (_fetch(values, *pair) for pair in zip(found, traced.jaxpr.outvars, strict=True))
    return jax.tree.structure(results).unflatten(leaves)


def _elements(array: _Array, shape: tuple[int, ...]) -> np.ndarray:
    return object_array(lambda index: _Element(array, int(index)), np.arange(math.prod(shape)).reshape(shape))


def _fetch(values: dict[_Array, jax.Array], elements: np.ndarray, atom: Atom) -> jax.Array:
    """The array of these elements, which may be of several arrays."""
    dtype, places = aval_of(atom).dtype, dict[_Array | None, list[int]]()
    for place, element in enumerate(elements.flat):
        places.setdefault(element.array, []).append(place)
    parts = []
    for array, own in places.items():
        indices = np.array([elements.flat[place].index for place in own])
        parts.append(
            jnp.asarray(indices, dtype) if array is None else _take(jnp.ravel(values[array]), indices)
        )
    if not parts:
        return jnp.zeros(elements.shape, dtype)
    return _take(jnp.concatenate(parts), np.argsort(np.concatenate(list(places.values())))).reshape(
        elements.shape
    )


def _take(vector: jax.Array, indices: np.ndarray) -> jax.Array:
    first, steps = int(indices[0]), set(np.diff(indices).tolist())
    if steps == {0}:
        return jnp.broadcast_to(vector[first], indices.shape)
    if len(steps) <= 1 and (step := min(steps, default=1)) > 0:
        return lax.slice(vector, [first], [int(indices[-1]) + 1], [step])
    return vector.at[indices].get(mode="promise_in_bounds")
