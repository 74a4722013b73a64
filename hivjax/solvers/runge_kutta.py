"""What every Runge-Kutta method is written in, so that one text serves a kernel, a tile and a single run.

A state `y` is any tree of arrays. A method's loops over stages are written out, or compiled as loops.
"""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, Generic, NamedTuple, Protocol, TypeVar

import jax
import numpy as np
from jax import lax
from jax.typing import ArrayLike

from hivjax.compiler.runner import repeated, set_row

Y = TypeVar("Y")
Carry = TypeVar("Carry")
Row = TypeVar("Row")
Kept = TypeVar("Kept")
# That a step with interpolated outputs may span, so that what the output times resolve is never stepped over.
MOST_INTERVALS = 3


class Unrolled:
    """Each stage has its own code, and zero coefficients cost nothing."""

    def scan(
        self, body: Callable[[Carry, Row], tuple[Carry, Kept]], carry: Carry, rows: Sequence[Row]
    ) -> tuple[Carry, list[Kept]]:
        kept = []
        for row in rows:
            carry, each = body(carry, row)
            kept.append(each)
        return carry, kept

    def room(self, first: Any, count: int) -> Any:
        return [first] * count

    def put(self, room: Any, index: Any, value: Any) -> Any:
        return [*room[:index], value, *room[index + 1 :]]

    def entries(self, room: Any, count: int) -> list[Any]:
        return room


class Looped(Unrolled):
    """All stages share their code, which compiles sooner."""

    def scan(
        self, body: Callable[[Carry, Row], tuple[Carry, Kept]], carry: Carry, rows: Sequence[Row]
    ) -> tuple[Carry, list[Kept]]:
        dtype = jax.tree.leaves(carry)[0].dtype
        table = jax.tree.map(lambda *row: np.array(row, np.int32 if type(row[0]) is int else dtype), *rows)
        carry, kept = lax.scan(body, carry, table)
        return carry, self.entries(kept, len(rows))

    def room(self, first: Any, count: int) -> Any:
        return repeated(first, count)

    def put(self, room: Any, index: Any, value: Any) -> Any:
        return set_row(room, index, value)

    def entries(self, room: Any, count: int) -> list[Any]:
        return [
            jax.tree.map(lambda a, i=i: lax.index_in_dim(a, i, keepdims=False), room) for i in range(count)
        ]


class Stages(NamedTuple, Generic[Y]):
    """What a method can ask of an ODE over one step of length `h`. `c` is a fraction of the way along it."""

    slope: Callable[[ArrayLike, Y], Y]  # (c, y) -> f
    euler: Callable[[ArrayLike, Y, float], Y]  # (c, y, share) -> y + share * h * f, in one pass
    h: Any
    loop: Unrolled

    @classmethod
    def of(cls, slope: Callable[[ArrayLike, Y], Y], h: Any, loop: Unrolled) -> "Stages[Y]":
        def euler(c: ArrayLike, y: Y, share: float) -> Y:
            return weighted_sum([1, share * h], [y, slope(c, y)])

        return cls(slope, euler, h, loop)


class Step(NamedTuple, Generic[Y]):
    """A method that interpolates also gives the `slope` at the end, and the `bulge` of its quartic."""

    y: Y
    error: Y
    slope: Y | None = None
    bulge: Y | None = None


class RungeKutta(Protocol):
    error_order: ClassVar[int]  # the power of the step in the error estimate
    evaluations: ClassVar[int]  # of the field, in a step
    interpolates: ClassVar[bool]  # and needs the slope at the start of a step

    def step(self, stages: Stages[Y], y0: Y, slope: Y | None = None) -> Step[Y]: ...


def weighted_sum(weights: Sequence[Any], states: Sequence[Y]) -> Y:
    terms = [(weight, y) for weight, y in zip(weights, states, strict=True) if not _is(weight, 0)]

    def add(*arrays: Any) -> Any:
        products = (a if _is(weight, 1) else weight * a for (weight, _), a in zip(terms, arrays, strict=True))
        return functools.reduce(operator.add, products)

    return jax.tree.map(add, *(y for _, y in terms))


def scaled(factor: Any, weights: Sequence[Any]) -> list[Any]:
    return [0 if _is(weight, 0) else factor * weight for weight in weights]


def scaled_by(factor: Any, y: Y) -> Y:
    return weighted_sum([factor], [y])


def hermite(y0: Y, y1: Y, rise0: Y, rise1: Y, theta: Any) -> Y:
    """A fraction `theta` along the cubic with these values at its ends, and these slopes times its length."""
    weights = 1, theta * theta * (3 - 2 * theta), theta * (1 - theta) ** 2, theta * theta * (theta - 1)
    return weighted_sum(weights, [y0, difference(y1, y0), rise0, rise1])


def difference(later: Y, earlier: Y) -> Y:
    return jax.tree.map(operator.sub, later, earlier)


def _is(weight: Any, number: int) -> bool:
    return isinstance(weight, int | float) and weight == number
