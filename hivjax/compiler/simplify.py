"""Collecting like terms in a function of the state, as one would by hand before writing a solver.

Flows such as `mu * I` and `delta * I` leave a state as `(mu + delta) * I`, and `beta * S * I` becomes a
coefficient times `S * I`. A step's ten stages then share the coefficients. No product is multiplied out, so a
difference that the modeller takes before multiplying is still taken first. `a + (b + c)` and `a - (b + c)`
are left as written: a difference of equal sums must stay zero, or error control would chase its rounding
with ever smaller steps.
"""

import functools
import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import jax
from jax.extend.core import JaxprEqn

from hivjax.compiler.interpreter import aval_of, bind, evaluate

Y = TypeVar("Y")
Z = TypeVar("Z")
_Factors = tuple[int, ...]  # places among the values that depend on the state
_ONE: Any = object()  # a coefficient that needs no multiplication


@dataclass
class _Sum:
    """A value that depends on the state: coefficients that do not, by the factors that they multiply."""

    terms: dict[_Factors, Any]
    value: Any = None
    as_written: Any = None
    is_bracket: bool = False


def collect(function: Callable[[Y], Z], y: Y) -> Z:
    """`function(y)` for one member, to within rounding, in fewer operations. Arrays are left as written."""
    (traced, results), algebra = jax.make_jaxpr(function, return_shape=True)(y), _Algebra()
    dtype = traced.in_avals[0].dtype

    def rule(equation: JaxprEqn, inputs: list[Any]) -> Sequence[Any]:
        name, moving = equation.primitive.name, any(isinstance(each, _Sum) for each in inputs)
        avals = map(aval_of, (*equation.invars, *equation.outvars))
        if not (
            moving and name in ("add", "sub", "mul") and all((a.shape, a.dtype) == ((), dtype) for a in avals)
        ):
            outputs = bind(equation, list(map(algebra.value, inputs)))
            return list(map(algebra.factor, outputs)) if moving else outputs
        (as_written,) = bind(equation, [getattr(each, "as_written", each) for each in inputs])
        if name != "mul" and getattr(inputs[1], "is_bracket", False):
            result = algebra.factor(as_written)
        else:
            result = getattr(algebra, name)(*inputs)
        return [replace(result, as_written=as_written, is_bracket=name != "mul")]

    found = evaluate(traced, list(map(algebra.factor, jax.tree.leaves(y))), rule)
    return jax.tree.structure(results).unflatten(map(algebra.value, found))


class _Algebra:
    def __init__(self) -> None:
        self._factors: list[Any] = []

    def factor(self, value: Any) -> _Sum:
        self._factors.append(value)
        return _Sum({(len(self._factors) - 1,): _ONE}, value, as_written=value)

    def add(self, a: Any, b: Any) -> _Sum:
        terms, (factors, new) = dict(_terms(a)), self._one_term(b)
        terms[factors] = _number(terms[factors]) + _number(new) if factors in terms else new
        return _Sum(terms)

    def sub(self, a: Any, b: Any) -> _Sum:
        factors, coefficient = self._one_term(b)
        return self.add(a, _Sum({factors: -_number(coefficient)}))

    def mul(self, a: Any, b: Any) -> _Sum:
        (left, first), (right, second) = self._one_term(a), self._one_term(b)
        return _Sum({tuple(sorted(left + right)): _times(first, second)})

    def value(self, each: Any) -> Any:
        if not isinstance(each, _Sum):
            return each
        if each.value is None:
            # Each addition waits for the one before, so the terms that are ready soonest come first.
            products = (
                _times(
                    each.terms[factors], functools.reduce(_times, (self._factors[i] for i in factors), _ONE)
                )
                for factors in sorted(each.terms, key=len)
            )
            each.value = functools.reduce(operator.add, products)
        return each.value

    def _one_term(self, each: Any) -> tuple[_Factors, Any]:
        terms = _terms(each if len(_terms(each)) == 1 else self.factor(self.value(each)))
        return next(iter(terms.items()))


def _terms(each: Any) -> dict[_Factors, Any]:
    return each.terms if isinstance(each, _Sum) else {(): each}


def _number(coefficient: Any) -> Any:
    return 1.0 if coefficient is _ONE else coefficient


def _times(a: Any, b: Any) -> Any:
    return b if a is _ONE else a if b is _ONE else a * b
