"""The values of formulas at points. They are worked out part by part, so no text is ever run as code."""

import functools
import operator
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import sympy as sp
from scipy import special

from hivjax.compiler.operations import NoFormula
from hivjax.compiler.unevaluated import Max, Min
from hivjax.symbolic.shorthand import Shorthand, name_of, parts_of

_FOLDS = {
    **dict.fromkeys((sp.Max, Max), np.maximum),
    **dict.fromkeys((sp.Min, Min), np.minimum),
    sp.And: np.logical_and,
    sp.Or: np.logical_or,
    sp.Xor: np.logical_xor,
}
_FUNCTIONS: dict[Any, Callable[..., Any]] = {
    **{getattr(sp, name): getattr(np, name) for name in ("exp", "log", "sign", "floor")},
    **{getattr(sp, name + h): getattr(np, name + h) for name in ("sin", "cos", "tan") for h in ("", "h")},
    **{
        getattr(sp, f"a{name}{h}"): getattr(np, f"arc{name}{h}")
        for name in ("sin", "cos", "tan")
        for h in ("", "h")
    },
    **{getattr(sp, name.title()): getattr(operator, name) for name in ("lt", "le", "gt", "ge", "eq", "ne")},
    **{kind: lambda *each, fold=fold: functools.reduce(fold, each) for kind, fold in _FOLDS.items()},
    sp.Pow: np.float_power,
    sp.Abs: np.abs,
    sp.ceiling: np.ceil,
    sp.atan2: np.arctan2,
    sp.erf: special.erf,
    sp.erfc: special.erfc,
    sp.loggamma: special.gammaln,
    sp.polygamma: special.polygamma,
    sp.Not: np.logical_not,
    sp.ITE: np.where,
    sp.KroneckerDelta: lambda i, j: 1.0 * (i == j),
}


class Values(NamedTuple):
    """`size` is the value as it would be if no terms cancelled, which is what rounding is relative to."""

    value: np.ndarray
    size: np.ndarray

    def agrees(self, other: Any, tolerance: float = 1e-9) -> np.ndarray:
        """By point."""
        with np.errstate(all="ignore"):
            is_near = np.abs(self.value - other) <= tolerance * (self.size + np.abs(other)) + 1e-300
        return is_near.reshape(len(is_near), -1).all(axis=1)


def evaluate(
    expression: Any, known: Mapping[str, np.ndarray], indices: Mapping[Any, int] | None = None
) -> Values:
    """Over (point, *indices). `known` has each name's values, over (point, *its axes)."""
    expression, indices = sp.S(expression), indices or {}
    sums = {
        limit[0]: int(limit[2]) + 1
        for each in parts_of(expression)
        if isinstance(each, sp.Sum)
        for limit in each.limits
    }
    sizes = {**indices, **sums}
    count, rank = max(map(len, known.values())), 1 + len(sizes)
    positions = {each: _along(np.arange(size), 1 + i, rank) for i, (each, size) in enumerate(sizes.items())}

    @functools.cache
    def visit(part: Any) -> tuple[Any, Any]:
        if isinstance(part, Shorthand):
            return visit(part.body)
        if part.is_Add or part.is_Mul:
            fold = operator.add if part.is_Add else operator.mul
            return tuple(functools.reduce(fold, each) for each in zip(*map(visit, part.args), strict=True))  # type: ignore
        if isinstance(part, sp.Sum):
            dims = [1 + list(sizes).index(limit[0]) for limit in part.limits]  # type: ignore
            spread = functools.reduce(operator.add, (0 * positions[limit[0]] for limit in part.limits))  # type: ignore
            return tuple((each + spread).sum(tuple(dims), keepdims=True) for each in visit(part.function))  # type: ignore
        if isinstance(part, sp.Piecewise):
            tests = [np.asarray(visit(each.cond)[0], bool) for each in part.args]  # type: ignore
            cases = zip(*(visit(each.expr) for each in part.args), strict=True)  # type: ignore
            return tuple(np.select(tests, each, np.nan) for each in cases)  # type: ignore
        value = single(part)
        return value, np.abs(value)

    def single(part: Any) -> Any:
        if isinstance(part, sp.Indexed):
            table = known[name_of(part)]
            # A neighbour past the last label is always multiplied by zero.
            at = (
                np.clip(visit(i)[0], 0, n - 1).astype(int)
                for i, n in zip(part.indices, table.shape[1:], strict=True)
            )
            return table[_along(np.arange(len(table)), 0, rank), *at]
        if part.is_Symbol:
            return positions[part] if part in positions else _along(known[part.name], 0, rank)
        if part in (sp.true, sp.false) or part.is_Atom:
            return np.array(
                bool(part)
                if part in (sp.true, sp.false)
                else float(part)
                if part.is_extended_real
                else np.nan
            )
        if part.func not in _FUNCTIONS:
            raise NoFormula(f"it uses {part.func}, which cannot be checked")
        return _FUNCTIONS[part.func](*(visit(each)[0] for each in part.args))

    shape = count, *indices.values()
    with np.errstate(all="ignore"):
        found = [
            np.asarray(each) + np.zeros((*shape, *[1] * (rank - len(shape)))) for each in visit(expression)
        ]
    return Values(*(each.reshape(shape) for each in found))


def evaluate_matrix(matrix: Any, known: Mapping[str, np.ndarray]) -> Values:
    """Over (point, row, column)."""
    return stacked([evaluate(each, known) for each in matrix], matrix.shape)


def stacked(parts: Sequence[Values], shape: tuple[int, ...] = (-1,)) -> Values:
    """With each part's cells end to end."""
    joined = (np.hstack([a.reshape(len(a), -1) for a in each]) for each in zip(*parts, strict=True))
    return Values(*(each.reshape(len(each), *shape) for each in joined))


def _along(values: np.ndarray, dim: int, rank: int) -> np.ndarray:
    return values.reshape([-1 if each == dim else 1 for each in range(rank)])
