"""Sums over an index, kept in one form so that equal sums compare equal and no index is captured.

A free index has its axis's name. A sum's own index has one more prime than any such index inside it.
"""

from typing import Any

import sympy as sp

PRIME = "'"


def summed(expression: Any, index: sp.Symbol, size: int, axis: str | None = None) -> Any:
    """From 0 to `size - 1`. Factors that lack the index come outside, and Kronecker's deltas pick a term."""
    axis, factors = axis or axis_of(index), sp.Mul.make_args(expression)
    outside = sp.Mul(*(each for each in factors if index not in each.free_symbols))
    if not (factors := [each for each in factors if index in each.free_symbols]):
        return size * expression
    inside = sp.Mul(*factors)
    for factor in factors:
        if (other := _picked(factor, index)) is not None:
            return outside * inside.xreplace({index: other})
    for factor in (each for each in factors if each.is_Add):
        parts: Any = factor.args
        if picking := [term for term in parts if _picks(term, index)]:
            rest = sp.Mul(*(each for each in factors if each is not factor))
            terms = (*picking, sp.Add(*(term for term in parts if term not in picking)))
            if len(factors) == 1 or not terms[-1].is_number or terms[-1] == 0:  # but 1 - δ stays whole
                return outside * sp.Add(*(summed(rest * term, index, size, axis) for term in terms))
    inner = (limit[0] for each in inside.atoms(sp.Sum) for limit in each.limits)
    taken = [
        each.name.count(PRIME) for each in {*inner, *inside.free_symbols - {index}} if _is_of(each, axis)
    ]
    own = sp.Symbol(axis + PRIME * (1 + max(taken, default=0)))
    return outside * sp.Sum(inside.xreplace({index: own}), (own, 0, size - 1))


def pinned(product: Any, index: Any) -> dict[Any, Any]:
    """The index's value, if a factor of the product is zero at all the others."""
    values = (_picked(each, index) for each in sp.Mul.make_args(product))
    return next(({index: each} for each in values if each is not None and each.is_Integer), {})


def axis_of(index: Any) -> str:
    return index.name.rstrip(PRIME)


def _is_of(symbol: Any, axis: str) -> bool:
    return symbol.is_Symbol and axis_of(symbol) == axis


def _picked(factor: Any, index: sp.Symbol) -> Any:
    """The one value of the index at which a factor is not zero, if it is such a delta."""
    if isinstance(factor, sp.KroneckerDelta) and index in factor.args:
        return next((each for each in factor.args if each.is_Atom and each != index), None)
    return None


def _picks(expression: Any, index: sp.Symbol) -> bool:
    if expression.is_Add or expression.is_Mul:
        return (all if expression.is_Add else any)(_picks(each, index) for each in expression.args)
    return _picked(expression, index) is not None
