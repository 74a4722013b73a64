"""Expressions in LaTeX, as an author would write them."""

import re
from collections.abc import Iterable, Sequence
from decimal import Decimal
from typing import Any, NamedTuple

import sympy as sp
from sympy.printing.latex import LatexPrinter

from hivjax.report.formulas.lettering import Lettering, label
from hivjax.report.formulas.markup import GAP, width, word
from hivjax.symbolic.notation import COSTATE, Notation
from hivjax.symbolic.shorthand import STAR, Shorthand, as_written, name_of

# The order of a product's factors.
_NUMBER, _PARAMETER, _CONTROL, _NAMED, _STATE, _COSTATE, _LARGE = range(7)
_TALL = re.compile(r"\\frac|\\sum|\\begin|\\left")
_ENDS_IN_A_WORD = re.compile(r"\\text\{[^{}]*\}$")
_EXACT_DIGITS = 9
_WIDEST_EXPONENT = 7  # ems


class Product(NamedTuple):
    """`above / below`, and then what is `beside` that fraction."""

    is_negative: bool
    above: list[Any]
    below: list[Any]
    beside: list[Any]


class FormulaPrinter(LatexPrinter):
    """Attributes:
    names: Parts that are written as a name, since they would not fit where they stand.
    """

    printmethod = "_none_of_sympys"

    def __init__(self, notation: Notation) -> None:
        super().__init__({"ln_notation": True})
        self.notation, self.lettering, model = notation, Lettering(notation), notation.model
        self.names: dict[Any, Shorthand] = {}
        self._printed: dict[Any, str] = {}
        kinds = {
            _PARAMETER: [*model.parameters, *notation.tables],
            _CONTROL: [notation.t.name, *model.controls],
            _NAMED: notation.glossary.definitions,
            _STATE: model.states,
            _COSTATE: [COSTATE + state for state in model.states],
        }
        self._places = {name: (kind, i) for kind, names in kinds.items() for i, name in enumerate(names)}

    def __call__(self, expression: Any) -> str:
        return self._print(expression)

    def name(self, part: Any, name: str) -> Shorthand:
        self.names[part] = Shorthand(name, part, *self.notation.indices_in(part))
        self._printed.clear()
        return self.names[part]

    def _print(self, expr: Any, **options: Any) -> str:
        if not isinstance(expr, sp.Basic):
            return super()._print(expr, **options)
        return self._print(self.names[expr]) if expr in self.names else self.in_full(expr)

    def in_full(self, expression: Any) -> str:
        """Even if it has a name."""
        if expression not in self._printed:
            self._printed[expression] = super()._print(expression)
        return self._printed[expression]

    def terms(self, total: Any) -> list[tuple[str, Any]]:
        """Each with its sign apart. What is added comes before what is taken away."""

        def order(term: Any) -> Any:
            places = sorted(self._places_in(term), reverse=True)
            is_last = term.is_number and abs(term) != 1
            return self._is_negative(term), is_last, places, self(term)

        ordered = sorted(total.args, key=order)
        return [("-", _negated(each)) if self._is_negative(each) else ("+", each) for each in ordered]

    def product(self, expression: Any) -> Product:
        factors = _factors(expression, self.names)
        scale = sp.Mul(*(each for each in factors if each.is_Rational or each.is_Float))
        factors = [each for each in factors if not (each.is_Rational or each.is_Float)]
        is_below = [each.is_Pow and _has_minus(each.exp) and each.exp.is_number for each in factors]
        above = [each for each, low in zip(factors, is_below, strict=True) if not low]
        below = [_inverse(each) for each, low in zip(factors, is_below, strict=True) if low]
        top, bottom = abs(scale).as_numer_denom() if _is_fraction(scale) else (abs(scale), 1)
        above, below = self._ordered(above, top), self._ordered(below, bottom)
        if not below:
            return Product(bool(scale < 0), [], [], above or [sp.S.One])
        is_several = len(above) > 1
        beside = [
            each
            for each in above
            if _TALL.search(self(each)) or (is_several and each.is_Add and self._place(each)[0] == _COSTATE)
        ]
        return Product(bool(scale < 0), [each for each in above if each not in beside], below, beside)

    def fraction(self, above: Sequence[Any], below: Sequence[Any]) -> str:
        top, bottom = (self(each[0]) if len(each) == 1 else self._row(each) or "1" for each in (above, below))
        return rf"\frac{{{top}}}{{{bottom}}}"

    def needs_brackets(self, factor: Any, *, is_last: bool) -> bool:
        if factor in self.names:
            return False
        return (
            factor.is_Add or isinstance(factor, sp.Piecewise) or (isinstance(factor, sp.Sum) and not is_last)
        )

    def sum_sign(self, total: Any) -> tuple[str, Any]:
        """Sums within sums share one sign."""
        indices, inside = [limit[0] for limit in total.limits], total.function
        while isinstance(inside, sp.Sum) and inside not in self.names:
            indices, inside = [*indices, *(limit[0] for limit in inside.limits)], inside.function  # type: ignore
        return rf"\sum_{{{','.join(sorted(map(self, indices)))}}}", inside

    def operands(self, extreme: Any) -> list[Any]:
        return sorted(extreme.args, key=lambda each: (not each.is_number, self._places_in(each), self(each)))

    def _is_negative(self, term: Any) -> bool:
        return term not in self.names and _has_minus(term)

    def _places_in(self, expression: Any) -> list[tuple[int, int]]:
        leaves = (
            each for each in as_written(expression) if isinstance(each, sp.Symbol | sp.Indexed | Shorthand)
        )
        return [self._places.get(name_of(each).removesuffix(STAR), (_NAMED, -1)) for each in leaves]

    def _place(self, factor: Any) -> tuple[int, int]:
        if factor in self.names:
            return _NAMED, len(self._places)
        if isinstance(factor, sp.Sum | sp.Piecewise):
            return _LARGE, isinstance(factor, sp.Sum)
        if factor.has(sp.KroneckerDelta) and not any(each.is_Indexed for each in as_written(factor)):
            indices = self.notation.indices_in(factor)
            if factor.free_symbols <= set(indices):
                return _PARAMETER, len(self._places)
        return max(self._places_in(factor), default=(_NUMBER, 0))

    def _ordered(self, factors: list[Any], scale: Any) -> list[Any]:
        """As in `β (1 - u) (k + M) S`, and `λ (...)` in a Hamiltonian."""
        has_bracket = any(each.is_Add and _NAMED <= self._place(each)[0] < _COSTATE for each in factors)

        def order(factor: Any) -> Any:
            kind, place = self._place(factor)
            if kind == _COSTATE and not factor.is_Add and has_bracket and len(factors) == 2:
                kind = _NUMBER
            is_rate = factor.is_Add and kind == _STATE and any(each.is_Mul for each in factor.args)
            return kind, -1 if is_rate else factor.is_Add, place, self(factor)

        return [scale] * (scale != 1) + sorted(factors, key=order)

    def _row(self, factors: Sequence[Any]) -> str:
        last = len(factors) - 1
        return side_by_side(
            bracketed(self(each)) if self.needs_brackets(each, is_last=i == last) else self(each)
            for i, each in enumerate(factors)
        )

    def _indexed(self, name: str, indices: Sequence[Any], axes: Sequence[Any]) -> str:
        padded = (*axes, *[None] * len(indices))
        return self.lettering.glyph(name).written(map(self._index, indices, padded))

    def _index(self, index: Any, axis: Any) -> str:
        if index.is_Integer and axis is not None and 0 <= index < len(axis):
            return label(axis.labels[int(index)])
        shift, rest = index.as_coeff_Add()
        return f"{self(rest)}{int(shift):+}" if shift.is_Integer and shift and rest else self(index)

    def _print_Symbol(self, expr: Any, style: str = "plain") -> str:
        return self.lettering.symbol(expr.name)

    _print_Dummy = _print_MatrixSymbol = _print_Symbol  # type: ignore

    def _print_Indexed(self, expr: Any) -> str:
        return self._indexed(expr.base.name, expr.indices, self.notation.axes.get(expr.base.name, ()))

    def _print_Shorthand(self, expr: Shorthand) -> str:
        defined = self.notation.glossary.definitions.get(expr.name, expr)
        axes = [self.notation.axis_along(each) if each.is_Symbol else None for each in defined.indices]
        return self._indexed(
            expr.name, expr.indices, self.notation.axes.get(expr.name.removesuffix(STAR), axes)
        )

    def _print_KroneckerDelta(self, expr: Any, exp: Any = None) -> str:
        axis = next(map(self.notation.axis_along, self.notation.indices_in(expr)), None)
        pair = sorted(expr.args, key=lambda each: each.is_number)
        return rf"\delta_{{{','.join(self._index(each, axis) for each in pair)}}}"

    def _print_Rational(self, expr: Any) -> str:
        if _is_fraction(expr):
            return "-" * bool(expr < 0) + rf"\frac{{{abs(expr.p)}}}{{{expr.q}}}"
        return _decimal(expr)

    def _print_Float(self, expr: Any) -> str:
        return _decimal(expr)

    def _print_Add(self, expr: Any, order: Any = None) -> str:
        terms = (
            (sign, self(each), each.is_Add and each not in self.names) for sign, each in self.terms(expr)
        )
        signed = (f"{sign} {bracketed(text) if is_sum else text}" for sign, text, is_sum in terms)
        return " ".join(signed).removeprefix("+ ")

    def _print_Mul(self, expr: Any) -> str:
        is_negative, above, below, beside = self.product(expr)
        return "-" * is_negative + side_by_side(
            [self.fraction(above, below) if below else "", self._row(beside)]
        )

    def _print_Pow(self, expr: Any) -> str:
        base, power = expr.args
        if power.is_number and _has_minus(power):
            return self.fraction([], [_inverse(expr)])
        if power.is_Rational and power.p == 1 and power.q <= 9:
            return r"\sqrt" + f"[{power.q}]" * (power.q != 2) + f"{{{self(base)}}}"
        text = self(base)
        is_name = base in self.names or isinstance(base, sp.Symbol | sp.Indexed | Shorthand)
        is_bare = (is_name and not text.endswith(("^{*}", "'"))) or re.fullmatch(r"[\d.]+", text)
        raised = f"{power.p}/{power.q}" if _is_fraction(power) else self(power)
        return f"{text if is_bare else bracketed(text)}^{{{raised}}}"

    def _print_ExpBase(self, expr: Any, exp: Any = None) -> str:
        power = self(expr.args[0])
        is_small = width(power) <= _WIDEST_EXPONENT and not _TALL.search(power)
        return rf"\mathrm{{e}}^{{{power}}}" if is_small else r"\exp" + bracketed(power)

    def _print_Exp1(self, expr: Any) -> str:
        return r"\mathrm{e}"

    def _print_log(self, expr: Any, exp: Any = None) -> str:
        return r"\ln" + bracketed(self(expr.args[0]))

    def _print_Max(self, expr: Any, exp: Any = None) -> str:
        inside = r",\, ".join(map(self, self.operands(expr)))
        return "\\" + type(expr).__name__.lower() + bracketed(inside, r"\{", r"\}")

    _print_Min = _print_Max

    def _print_Sum(self, expr: Any) -> str:
        sign, inside = self.sum_sign(expr)
        is_bracketed = self.needs_brackets(inside, is_last=True) or self._is_negative(inside)
        return f"{sign} {bracketed(self(inside)) if is_bracketed else self(inside)}"

    def _print_Piecewise(self, expr: Any) -> str:
        rows = (
            rf"\displaystyle {self(value)} & "
            + (word("otherwise") if test == sp.true else rf"{word('if')}\ {self(test)}")
            for value, test in expr.args
        )
        return r"\begin{cases} " + _stacked(rows) + r" \end{cases}"

    def _joined(self, tests: Iterable[Any], conjunction: str) -> str:
        each = (bracketed(self(test)) if isinstance(test, sp.And | sp.Or) else self(test) for test in tests)
        return rf"\ {word(conjunction)}\ ".join(sorted(each))

    def _print_And(self, e: Any) -> str:
        return self._joined(e.args, "and")

    def _print_Or(self, e: Any) -> str:
        return self._joined(e.args, "or")

    def _print_MatrixBase(self, expr: Any) -> str:
        rows = (
            " & ".join(r"\displaystyle " * bool(_TALL.search(each)) + each for each in map(self, row))
            for row in expr.tolist()
        )
        return r"\begin{pmatrix} " + _stacked(rows) + r" \end{pmatrix}"

    def _print_MatMul(self, expr: Any) -> str:
        return " ".join(map(self, expr.args))

    def _print_Inverse(self, expr: Any) -> str:
        return self(expr.args[0]) + "^{-1}"

    def _print_Interval(self, i: Any) -> str:
        return bracketed(f"{self(i.start)}, {self(i.end)}", "[", "]")

    def _print_Slope(self, expr: Any) -> str:
        above, below = (side_by_side([r"\mathrm{d}", self(each)]) for each in expr.args)
        return rf"\frac{{{above}}}{{{below}}}"

    def _print_PartialSlope(self, expr: Any) -> str:
        return r"\frac{{\partial {}}}{{\partial {}}}".format(*map(self, expr.args))

    def _print_Elasticity(self, expr: Any) -> str:
        return r"\Upsilon^{{{}}}_{{{}}}".format(*map(self, expr.args))

    def _print_AtTime(self, expr: Any) -> str:
        return self(expr.args[0]) + bracketed(_decimal(expr.args[1]))


def bracketed(text: str, left: str = "(", right: str = ")") -> str:
    return rf"\left{left} {text} \right{right}" if _TALL.search(text) else f"{left}{text}{right}"


def side_by_side(factors: Iterable[str]) -> str:
    """Words need a space between them, and a number after anything needs a dot."""
    text, is_after_word = "", False
    for each in filter(None, factors):
        is_word = each.startswith(r"\text")
        gap = r" \cdot " if each[0].isdigit() else r" \, " if is_word or is_after_word else " "
        text, is_after_word = text + gap * bool(text) + each, is_word or _ENDS_IN_A_WORD.search(each)
    return text


def _stacked(rows: Iterable[str]) -> str:
    rows = list(rows)
    return (rf" \\{GAP} " if any(map(_TALL.search, rows)) else r" \\ ").join(rows)


def _factors(product: Any, whole: Any) -> list[Any]:
    """A product that was left unevaluated may hold others."""
    nested = (
        _factors(each, whole) if each.is_Mul and each not in whole else [each]
        for each in sp.Mul.make_args(product)
    )
    return [factor for each in nested for factor in each]


def _has_minus(term: Any) -> bool:
    return sum(bool(each.is_Number and each.is_extended_negative) for each in _factors(term, ())) % 2 == 1


def _negated(term: Any) -> Any:
    """Unevaluated, or SymPy would multiply out a bracket."""
    factors = [abs(each) if each.is_Number else each for each in _factors(term, ())]
    return sp.Mul(*(each for each in factors if each != 1), evaluate=False)


def _inverse(power: Any) -> Any:
    return power.base if power.exp == -1 else sp.Pow(power.base, -power.exp, evaluate=False)


def _is_fraction(value: Any) -> bool:
    """Halves, thirds and quarters, and those such as 1/12 whose decimals never end."""
    if not value.is_Rational or value.q == 1 or abs(value.p) >= 10:
        return False
    return value.q <= 4 or (value.q <= 400 and 10**_EXACT_DIGITS % value.q != 0)


def _decimal(value: Any) -> str:
    if value.is_Integer and abs(value) < 10**_EXACT_DIGITS:
        return str(value.p)
    exact = Decimal(str(sp.Float(value, 17))).normalize()
    shown = exact if len(exact.as_tuple().digits) <= _EXACT_DIGITS else Decimal(f"{exact:.5e}").normalize()
    if -5 < shown.adjusted() < _EXACT_DIGITS:
        return f"{shown:f}"
    digits, _, power = f"{shown:e}".partition("e")
    return {"1": "", "-1": "-"}.get(digits, digits + r" \times ") + f"10^{{{int(power)}}}"
