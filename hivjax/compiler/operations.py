"""What each of JAX's operations does to SymPy expressions, cell by cell."""

import functools
import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import sympy as sp
from jax.extend.core import JaxprEqn

from hivjax.compiler.interpreter import aval_of, bind, is_float
from hivjax.compiler.scalarize import REARRANGING, object_array
from hivjax.compiler.unevaluated import Max, Min, Piecewise
from hivjax.errors import HivjaxError


class NoFormula(HivjaxError):
    """The model does something that cannot be written down."""


@dataclass(frozen=True)
class _Lookup:
    """What a search of a table gives, kept by case so that interpolation comes out as lines."""

    conditions: tuple[Any, ...]
    values: tuple[Any, ...]

    def xreplace(self, rule: dict[Any, Any]) -> "_Lookup":
        return _Lookup(
            *(tuple(each.xreplace(rule) for each in part) for part in (self.conditions, self.values))
        )


_FOLDS: dict[str, Callable[..., Any]] = {
    "sum": sp.Add,
    "prod": sp.Mul,
    "max": Max,
    "min": Min,
    "or": sp.Or,
    "and": sp.And,
}


def by_cell(equation: JaxprEqn, arrays: list[np.ndarray]) -> Sequence[np.ndarray]:
    name, params = equation.primitive.name, equation.params
    if name in REARRANGING:
        return REARRANGING[name](arrays, params)
    if fold := name.startswith(("reduce_", "cum")) and _FOLDS.get(
        name.removeprefix("reduce_").removeprefix("cum")
    ):
        pairwise = np.frompyfunc(functools.partial(by_case, fold), 2, 1)
        if name.startswith("reduce_"):
            for dim in params["axes"]:
                arrays = [pairwise.reduce(arrays[0], dim, keepdims=True)]
            return [arrays[0].squeeze(tuple(params["axes"]))]
        turned = functools.partial(np.flip, axis=params["axis"]) if params["reverse"] else np.asarray
        return [turned(pairwise.accumulate(turned(arrays[0]), params["axis"]))]
    if params.get("name") == "searchsorted":
        return [_searched(equation, *arrays)]
    if name in ("gather", "dynamic_slice"):
        return [_gathered(equation, *arrays)]
    if name in ("dynamic_update_slice", "scatter", "scatter-add"):
        return [_scattered(equation, arrays)]
    raise NoFormula(
        f"it uses {params.get('name', name)}, which has no formula; write that part as arithmetic"
    )


def _searched(equation: JaxprEqn, knots: np.ndarray, x: np.ndarray) -> np.ndarray:
    ties = [np.zeros(aval.shape, aval.dtype) for aval in map(aval_of, equation.invars)]
    is_before = sp.Lt if np.any(np.asarray(bind(equation, ties)[0])) else sp.Le
    counts = tuple(map(sp.Integer, range(len(knots) + 1)))
    return object_array(
        lambda x: _Lookup((*(is_before(plain(x), each) for each in knots), sp.true), counts), x
    )


def _gathered(equation: JaxprEqn, table: np.ndarray, *indices: np.ndarray) -> np.ndarray:
    """The operation itself is run on the cells' positions, to see which it takes."""

    def taken(*at: Any) -> np.ndarray:
        pairs = zip(at, equation.invars[1:], strict=True)
        known = [_integers(each, atom) for each, atom in pairs]
        positions = np.asarray(bind(equation, [np.arange(table.size).reshape(table.shape), *known])[0])
        return object_array(lambda i: table.flat[i] if 0 <= i < table.size else sp.nan, positions)

    searched = [each for array in indices for each in array.flat if isinstance(each, _Lookup)]
    if not searched:
        return taken(*indices)
    if len({each.conditions for each in searched}) > 1:
        raise NoFormula("it looks up several values in a table at once; look up each by itself")
    cases = [
        taken(*(object_array(functools.partial(_in_case, i), each) for each in indices))
        for i in range(len(searched[0].conditions))
    ]
    return object_array(lambda *values: _Lookup(searched[0].conditions, values), *cases)


def _scattered(equation: JaxprEqn, arrays: list[np.ndarray]) -> np.ndarray:
    """These are linear in the old values and the new, so a unit of each shows where it goes."""
    linear = (0, 1) if equation.primitive.name == "dynamic_update_slice" else (0, 2)
    pairs = enumerate(zip(arrays, equation.invars, strict=True))
    blank = [np.zeros(a.shape) if i in linear else _integers(a, atom) for i, (a, atom) in pairs]

    def image(operand: int, weights: np.ndarray) -> np.ndarray:
        found = bind(equation, [weights if i == operand else each for i, each in enumerate(blank)])[0]
        return np.asarray(found).astype(int)

    new = arrays[linear[1]]
    units = np.eye(new.size).reshape(new.size, *new.shape)
    parts = (
        image(linear[1], unit) * np.array(plain(each)) for unit, each in zip(units, new.flat, strict=True)
    )
    return np.asarray(sum(parts, image(0, np.ones(arrays[0].shape)) * object_array(plain, arrays[0])))


def _integers(cells: np.ndarray, atom: Any) -> np.ndarray:
    if not all(isinstance(each, sp.Integer) for each in cells.flat):
        raise NoFormula("it indexes an array by a value that changes; use jnp.interp or jnp.where")
    return cells.astype(aval_of(atom).dtype)


def _in_case(case: int, value: Any) -> Any:
    return value.values[case] if isinstance(value, _Lookup) else value


def by_case(function: Callable[..., Any], *operands: Any) -> Any:
    searches = {each.conditions for each in operands if isinstance(each, _Lookup)}
    is_tested = function is _select and not isinstance(operands[0], _Lookup)
    if len(searches) != 1 or is_tested:
        return function(*map(plain, operands))
    conditions = searches.pop()
    return _Lookup(
        conditions, tuple(function(*(_in_case(i, e) for e in operands)) for i in range(len(conditions)))
    )


def plain(value: Any) -> Any:
    return (
        Piecewise(*zip(value.values, value.conditions, strict=True)) if isinstance(value, _Lookup) else value
    )


def one_if(condition: Any) -> Any:
    return Piecewise((1, condition), (0, True))


def _select(which: Any, *cases: Any) -> Any:
    if isinstance(which, sp.Piecewise) and all(each.expr.is_Integer for each in which.args):  # type: ignore
        return Piecewise(*((cases[int(value)], condition) for value, condition in which.args))  # type: ignore
    if isinstance(which, sp.Expr):
        return Piecewise(*((each, sp.Eq(which, i)) for i, each in enumerate(cases[:-1])), (cases[-1], True))
    if not isinstance(cases[0], sp.Expr):
        return sp.ITE(which, cases[1], cases[0])
    return Piecewise((cases[1], which), (cases[0], True))


def _product(a: Any, b: Any) -> Any:
    """SymPy would multiply out `(t - 1995) / 2`."""
    a, b = (b, a) if b.is_Rational else (a, b)
    return sp.Mul(a, b, evaluate=False) if a.is_Rational and a > 0 and a != 1 and b.is_Add else a * b


def _whole(x: Any) -> Any:
    return x if x.is_integer else sp.sign(x) * sp.floor(abs(x))


_FUNCTIONS: dict[str, Callable[..., Any]] = {
    **{name: getattr(operator, name) for name in ("add", "sub", "neg", "pow", "abs")},
    **{name: getattr(sp, name) for name in ("exp", "log", "sqrt", "sign", "floor", "erf", "erfc")},
    **{
        f"{a}{name}{h}": getattr(sp, f"{a}{name}{h}")
        for name in ("sin", "cos", "tan")
        for a in ("", "a")
        for h in ("", "h")
    },
    **{
        name: getattr(sp, name.title())
        for name in ("lt", "le", "gt", "ge", "eq", "ne", "and", "or", "not", "xor")
    },
    **dict.fromkeys(("copy", "stop_gradient", "real"), lambda x: x),
    "add_any": operator.add,
    "mul": _product,
    "div": lambda a, b: _product(a, 1 / b),
    "max": Max,
    "min": Min,
    "clamp": lambda low, x, high: Min(high, Max(low, x)),
    "select_n": _select,
    "ceil": sp.ceiling,
    "round": lambda x: sp.floor(x + sp.S.Half),
    "rem": lambda a, b: a - b * _whole(a / b),
    "square": lambda x: x**2,
    "rsqrt": lambda x: 1 / sp.sqrt(x),
    "cbrt": sp.cbrt,
    "exp2": lambda x: 2**x,
    "expm1": lambda x: sp.exp(x) - 1,
    "log1p": lambda x: sp.log(1 + x),
    "logistic": lambda x: 1 / (1 + sp.exp(-x)),
    "lgamma": sp.loggamma,
    "atan2": sp.atan2,
    "is_finite": lambda x: sp.true,
}


def elementwise(equation: JaxprEqn) -> Callable[..., Any] | None:
    name, made, given = equation.primitive.name, aval_of(equation.outvars[0]), aval_of(equation.invars[0])
    if name == "integer_pow":
        return lambda x: x ** equation.params["y"]
    if name == "div" and not is_float(made.dtype):
        return lambda a, b: _whole(a / b)
    if given.dtype == bool and name in ("eq", "ne"):
        return sp.Xor if name == "ne" else lambda a, b: sp.Not(sp.Xor(a, b))
    if name != "convert_element_type":
        return _FUNCTIONS.get(name)
    if (given.dtype == bool) != (made.dtype == bool):
        return one_if if given.dtype == bool else lambda x: sp.Ne(x, 0)
    return _whole if is_float(given.dtype) and not is_float(made.dtype) else lambda x: x
