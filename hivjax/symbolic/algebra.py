"""Derivatives, and simplification with a bound on its work."""

import collections
import functools
import sys
from collections.abc import Callable
from typing import Any, TypeVar

import sympy as sp

from hivjax.compiler.indices import summed
from hivjax.compiler.unevaluated import Piecewise
from hivjax.symbolic.shorthand import Shorthand, leaves, length, name_of

T = TypeVar("T")

_CALLS = 400_000  # for one simplification, which is about a third of a second
_LONGEST = 600  # symbols in a formula that is worth trying


class _Spent(BaseException):
    """Past SymPy's own handlers of errors."""


class Allowance:
    """Work is counted in function calls. A clock would make the formulas depend on the machine."""

    def __init__(self, simplifications: int) -> None:
        self._left = simplifications * _CALLS

    def attempt(self, work: Callable[[], T], otherwise: T) -> T:
        most, calls = min(self._left, _CALLS), 0

        def count(*event: Any) -> None:
            nonlocal calls
            if (calls := calls + 1) > most:
                raise _Spent

        watcher = sys.getprofile()
        if watcher is not None and not callable(watcher):  # a profiler's, which could not be put back
            watcher = None
        try:
            try:
                sys.setprofile(count)
                return work()
            finally:
                sys.setprofile(watcher)
        except _Spent:
            sys.setprofile(watcher)
            return otherwise
        finally:
            self._left -= calls

    def factored(self, expression: Any) -> Any:
        """As a product of sums, where the allowance runs to it. Shorthands stay whole."""
        if expression.is_Atom or length(expression) > _LONGEST:
            return expression
        hidden, shown = with_dummies(expression)
        product = self.attempt(lambda: sp.factor(hidden), None)
        return expression if product is None else _as_typed(product).xreplace(shown)

    def tidied(self, expression: Any) -> Any:
        """Factored, if that is no longer."""
        return min(self.factored(expression), expression, key=length)


def with_dummies(expression: Any) -> tuple[Any, dict[Any, Any]]:
    """A ratio of polynomials, with a symbol for each part that is no such thing; and what those stand for."""
    dummies: dict[Any, Any] = {}

    def hide(part: Any) -> Any:
        if part.is_Add or part.is_Mul or (part.is_Pow and part.exp.is_Integer):
            return part.func(*map(hide, part.args))
        return part if part.is_Atom else dummies.setdefault(part, sp.Symbol(f"_part{len(dummies)}"))

    return hide(expression), {dummy: part for part, dummy in dummies.items()}


def _as_typed(product: Any) -> Any:
    """Undoes what factoring makes of `mu + 0.1` and `1 - p`: `(10 mu + 1) / 10` and `-(p - 1)`."""
    scale, factors = sp.S.One, []
    for base, power in (each.as_base_exp() for each in sp.Mul.make_args(product)):
        if base.is_Add and power.is_Integer:
            terms: Any = base.args
            coefficients = [term.as_coeff_Mul()[0] for term in terms]
            sizes = collections.Counter(map(abs, coefficients))
            unit = max(sizes, key=lambda size: (sizes[size], size))
            is_negative = (base.as_coeff_Add()[0] or sum(map(sp.sign, coefficients))) < 0
            unit = sp.S((unit if unit > 3 else 1) * (-1 if is_negative else 1))
            scale, base = scale * unit**power, sp.Add(*(term / unit for term in terms))
        factors.append(base**power)
    return sp.Mul(scale, *factors)


def collected(total: Any) -> Any:
    """With its terms multiplied out if that leaves less, as where shares p and 1 - p leave by two flows."""
    opened = sp.Add(*(sp.expand_mul(term, deep=False) for term in sp.Add.make_args(total)))
    return min(total, opened, key=length)


def partial(expression: Any, x: Any) -> Any:
    """The derivative by a symbol or a cell. A guard's is given in cases, and a step's is zero."""
    mark = sp.Symbol(name_of(x))

    def reads(part: Any) -> bool:
        return mark in leaves(part)

    @functools.cache
    def slope(part: Any) -> Any:
        if not reads(part) or isinstance(part, sp.sign | sp.floor | sp.ceiling):
            return sp.S.Zero
        if part == x:
            return sp.S.One
        parts = part.args
        match part:
            case sp.Indexed() if name_of(part) == mark.name:
                return sp.Mul(*map(sp.KroneckerDelta, part.indices, x.indices))
            case Shorthand():
                return slope(part.body)
            case sp.Add():
                return sp.Add(*map(slope, parts))
            case sp.Mul():
                own = [each for each in parts if reads(each)]
                terms = (sp.Mul(slope(each), *own[:i], *own[i + 1 :]) for i, each in enumerate(own))
                return sp.Mul(*(each for each in parts if not reads(each)), sp.Add(*terms))
            case sp.Pow():
                base, power = parts
                return power * base ** (power - 1) * slope(base) + (
                    part * sp.log(base) * slope(power) if reads(power) else 0
                )
            case sp.Sum():
                found = slope(part.function)
                for index, _, last in part.limits:  # type: ignore
                    found = summed(found, index, int(last) + 1)
                return found
            case sp.Piecewise():
                return Piecewise(*((slope(value), condition) for value, condition in parts))  # type: ignore
            case sp.Max() | sp.Min():
                return by_greatest(part, slope)
            case sp.Abs():
                return sp.sign(parts[0]) * slope(parts[0])
        return sp.Add(*(part.fdiff(i + 1) * slope(each) for i, each in enumerate(parts)))

    return slope(sp.S(expression))


def by_greatest(extreme: Any, function: Callable[[Any], Any]) -> Any:
    """In cases: the function of whichever operand a `Max` or `Min` takes."""
    operands = sorted(extreme.args, key=lambda each: each.is_number)
    beats = sp.Gt if isinstance(extreme, sp.Max) else sp.Lt
    tests = (sp.And(*(beats(each, other) for other in operands[i + 1 :])) for i, each in enumerate(operands))
    return Piecewise(*zip(map(function, operands), tests, strict=True))
