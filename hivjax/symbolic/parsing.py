"""A user's formula as an expression. Text is read node by node from a short list, and never run."""

import ast
import math
import operator
import re
from typing import Any

import sympy as sp
from sympy.printing.str import StrPrinter

from hivjax.compiler.formulas import number
from hivjax.compiler.indices import summed
from hivjax.core.axes import PARTNER, Axis
from hivjax.errors import HivjaxError, suggest
from hivjax.symbolic.disease_free import starred
from hivjax.symbolic.notation import Notation, index
from hivjax.symbolic.shorthand import STAR, Shorthand, name_of, rewritten

MOST_CHARACTERS = 4000
_DEEPEST = 40  # brackets within brackets
_LARGEST_POWER, _LARGEST_IN_POWER, _MOST_BITS = 64, 10_000, 2200
_MOST_TERMS = 100_000  # of sums within sums, written out
_TYPOGRAPHY = str.maketrans({"^": "**", "−": "-", "·": "*", "×": "*"})
_TOKEN = re.compile(r"(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?|([^\W\d]\w*)\s*(?:\[([^][]*)\])?")
_ARITHMETIC = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
}
_TESTS = {ast.Lt: sp.Lt, ast.LtE: sp.Le, ast.Gt: sp.Gt, ast.GtE: sp.Ge}
_OF_ONE = {
    **{
        name: (getattr(sp, name), getattr(math, name))
        for name in ("exp", "log", "sqrt", "sin", "cos", "tanh")
    },
    **{"ln": (sp.log, math.log), "abs": (sp.Abs, abs)},
}
_FUNCTIONS = (*_OF_ONE, "min", "max", "sum", "where")


class Parser:
    """Attributes:
    names: What each name stands for, with the axes' own indices. A model's name beats any other.
    """

    def __init__(self, notation: Notation) -> None:
        self._notation, states = notation, notation.model.states
        self._axes = {axis.name: axis for axis in notation.model.axes}
        self.names: dict[str, Any] = {
            **{_spelling(name): each for name, each in notation.glossary.definitions.items()},
            **{
                _spelling(state + STAR): starred(notation.symbols[state], notation.symbols[state])
                for state in states
            },
            **{f"lambda_{state}": notation.costate(state) for state in states},
            **{
                name: sp.Indexed(name, *(index(a) if a else 0 for a in notation.axes[name]))
                for name in notation.tables
            },
            notation.t.name: notation.t,
            **notation.symbols,
        }
        self._words: list[tuple[str, str | None]] = []
        self._bound: dict[str, Axis | None] = {}  # the indices of the sums that are open

    def read(self, given: Any) -> Any:
        if isinstance(given, sp.Expr):
            return self._adopted(given)
        if isinstance(given, bool) or not isinstance(given, str | int | float):
            raise HivjaxError(
                f"it is a {type(given).__name__}; give text, such as 'beta / mu', or a SymPy expression"
            )
        text = " ".join(str(given).split())
        if len(text) > MOST_CHARACTERS:
            raise HivjaxError(
                f"it is over {MOST_CHARACTERS:,} characters long; use the derivation's shorthands"
            )
        self._words, self._bound = [], {}
        # Names are set aside, since Python would refuse `lambda`, and a label may hold anything.
        bare = _TOKEN.sub(self._set_aside, text).translate(_TYPOGRAPHY)
        if mark := re.search(r"[^\w\s.+\-*/(),<>=]", bare, re.ASCII):
            raise HivjaxError(f"it holds {mark[0]!r}; use names, numbers, + - * / ^ and round brackets")
        try:
            return self._value(ast.parse(bare.strip(), mode="eval").body, 0)
        except (SyntaxError, RecursionError, MemoryError):
            raise HivjaxError("it cannot be read; match the brackets, and write * between factors") from None
        except (ArithmeticError, TypeError, ValueError) as error:
            if isinstance(error, HivjaxError):
                raise
            raise HivjaxError(
                "it holds a number that is too large or undefined; look at its powers and divisors"
            ) from None

    def _set_aside(self, found: re.Match[str]) -> str:
        if found[1] is None:
            return found[0]
        self._words.append((found[1], found[2]))
        return f" n{len(self._words) - 1} "

    def _word(self, node: ast.Name) -> tuple[str, str | None]:
        return self._words[int(node.id[1:])]

    def _value(self, node: ast.expr, depth: int) -> Any:
        if depth > _DEEPEST:
            raise HivjaxError("it is nested too deeply; use fewer brackets")
        match node:
            case ast.Constant(value=int() | float() as value):
                found = number(float(value))
            case ast.Name():
                return self._named(*self._word(node))
            case ast.UnaryOp(op=ast.USub() | ast.UAdd()):
                found = self._value(node.operand, depth + 1) * (-1 if isinstance(node.op, ast.USub) else 1)
            case ast.BinOp(op=ast.Pow()):
                found = _power(self._value(node.left, depth + 1), self._value(node.right, depth + 1))
            case ast.BinOp() if type(node.op) in _ARITHMETIC:
                found = self._chain(node, depth)
            case ast.Call(func=ast.Name() as function, keywords=[]):
                found = self._called(self._word(function)[0], node.args, depth + 1)
            case _:
                raise HivjaxError(
                    "it is more than arithmetic; write * between factors, "
                    f"and use + - * / ^ and {', '.join(_FUNCTIONS)}"
                )
        return _modest(found)

    def _chain(self, node: Any, depth: int) -> Any:
        """A long sum leans left, and is no deeper for its length."""
        steps = []
        while isinstance(node, ast.BinOp) and type(node.op) in _ARITHMETIC:
            steps.append(node)
            node = node.left
        found = self._value(node, depth + 1)
        for step in reversed(steps):
            found = _ARITHMETIC[type(step.op)](found, self._value(step.right, depth + 1))
        return found

    def _called(self, name: str, arguments: list[ast.expr], depth: int) -> Any:
        match name, arguments:
            case "sum", [term, *indices] if indices and all(isinstance(each, ast.Name) for each in indices):
                return self._sum(term, [self._word(each)[0] for each in indices], depth)  # type: ignore
            case "where", [ast.Compare(left=left, ops=[test], comparators=[right]), chosen, other] if (
                type(test) in _TESTS
            ):
                a, b, chosen, other = (self._value(each, depth) for each in (left, right, chosen, other))
                return sp.Piecewise((chosen, _TESTS[type(test)](a, b)), (other, True))
            case "min" | "max", [_, _, *_]:
                values = [self._value(each, depth) for each in arguments]
                return (sp.Min if name == "min" else sp.Max)(
                    *values, evaluate=all(each.is_number for each in values)
                )
            case _, [only] if name in _OF_ONE:
                (of_formula, of_number), value = _OF_ONE[name], self._value(only, depth)
                if value.is_number:
                    return number(of_number(float(value)))
                return of_formula(_fit_for_a_power(value) if name == "exp" else value)
        if name in _FUNCTIONS:
            raise HivjaxError(
                f"{name} has the wrong arguments; write exp(x), min(x, y), sum(x[j], j) or where(x < y, a, b)"
            )
        hint = f"write {name} * (...) for a product" if name in self.names else suggest(name, _FUNCTIONS)
        raise HivjaxError(f"there is no function {name!r}; {hint}")

    def _sum(self, term: ast.expr, indices: list[str], depth: int) -> Any:
        outer = self._bound
        if len(set(indices)) < len(indices) or outer.keys() & indices:
            raise HivjaxError(f"it sums over {indices[0]!r} twice at once; give each sum an index of its own")
        self._bound = outer | {name: self._axes.get(name) for name in indices}
        found = self._value(term, depth)
        bound, self._bound = self._bound, {name: self._bound[name] for name in outer}
        for name in indices:
            if (axis := bound[name]) is None:
                raise HivjaxError(
                    f"it sums over {name!r}, which indexes nothing; write as in sum(I[{name}], {name})"
                )
            found = summed(found, self._symbol(name), len(axis), axis.name)
        if (
            math.prod(
                int(limit[2]) + 1
                for limit in {limit for each in found.atoms(sp.Sum) for limit in each.limits}
            )
            > _MOST_TERMS
        ):
            raise HivjaxError("its sums have too many terms; use the derivation's shorthands")
        return found

    def _symbol(self, name: str) -> sp.Symbol:
        return sp.Symbol(name if name in self._axes else f"_{name}")

    def _named(self, name: str, inside: str | None) -> Any:
        if name in self._axes and inside is not None:
            return sp.KroneckerDelta(index(self._axes[name]), self._axes[name].index(inside.strip()))
        if name not in self.names:
            raise HivjaxError(f"the model has no {name[:60]!r}; {suggest(name[:60], self.names)}")
        found = self.names[name]
        if inside is None:
            return found
        own, texts = getattr(found, "indices", ()), inside.split(",")
        axes = self._notation.axes.get(name_of(found).removesuffix(STAR)) or list(
            map(self._notation.axis_along, own)
        )
        if len(texts) != len(own) or None in axes:
            wanted = f"{name}[{', '.join(map(str, own))}]" if own else name
            raise HivjaxError(f"{name}[{inside[:60]}] has the wrong indices; write {wanted}")
        at = [self._index(text.strip(), axis) for text, axis in zip(texts, axes, strict=True)]  # type: ignore
        return (
            sp.Indexed(found.base, *at)
            if isinstance(found, sp.Indexed)
            else found.xreplace(dict(zip(own, at, strict=True)))
        )

    def _index(self, text: str, axis: Axis) -> Any:
        """A sum's index, the axis's own, or a label. An index may have a whole number added."""
        found, own = (
            re.fullmatch(r"(\w+)\s*(?:([+-])\s*([0-9]{1,4}))?", text),
            self._axes[axis.name.removesuffix(PARTNER)],
        )
        if found is None or (found[1] not in self._bound and found[1] not in self._axes):
            return sp.Integer(own.index(text))
        name, along = found[1], self._bound.get(found[1]) or self._axes.get(found[1], own)
        if along != own:
            raise HivjaxError(
                f"index {name!r} runs over {along.name}, but stands for {own.name}; reorder the indices"
            )
        if name in self._bound:
            self._bound[name] = own
        return self._symbol(name) + (int(found[2] + found[3]) if found[2] else 0)

    def _adopted(self, expression: Any) -> Any:
        """Symbols go by their names, whatever SymPy was told to assume of them."""
        summing = {limit[0] for each in expression.atoms(sp.Sum) for limit in each.limits}

        def own(part: Any) -> Any:
            if isinstance(part, sp.Indexed):
                found = self._named(name_of(part), None)
                if not isinstance(found, sp.Indexed) or found.rank != part.rank:
                    raise HivjaxError(f"{part} has the wrong indices; write {found}")
                return sp.Indexed(found.base, *(rewritten(each, own) for each in part.indices))
            if not part.is_Symbol or part in summing:
                return part
            return sp.Symbol(part.name) if self._notation.axis_along(part) else self._named(part.name, None)

        return rewritten(expression, own)


class _TextPrinter(StrPrinter):
    printmethod = "_none_of_sympys"

    def _print_Shorthand(self, expr: Shorthand) -> str:
        return _spelling(expr.name) + f"[{', '.join(map(str, expr.indices))}]" * bool(expr.indices)

    def _print_Indexed(self, expr: sp.Indexed) -> str:
        return f"{name_of(expr)}[{', '.join(map(self.doprint, expr.indices))}]"


def as_typed(expression: Any) -> str:
    """With shorthands and powers as a user writes them."""
    return _TextPrinter().doprint(expression).replace("**", "^")


def _spelling(shorthand: str) -> str:
    return re.sub(r"\W", "_", shorthand.replace(STAR, "_star"))


def _power(base: Any, power: Any) -> Any:
    if power.is_number and abs(power) > _LARGEST_POWER:
        raise OverflowError
    if base.is_number and power.is_number and not power.is_Integer:
        return number(math.pow(base, power))
    return base ** _fit_for_a_power(power)


def _fit_for_a_power(expression: Any) -> Any:
    """SymPy would work out `2 ** (x + 1e99)` exactly, sooner or later."""
    if any(abs(each) > _LARGEST_IN_POWER for each in expression.atoms(sp.Rational)):
        raise OverflowError
    return expression


def _modest(expression: Any) -> Any:
    sizes = (max(abs(each.p), each.q).bit_length() for each in expression.atoms(sp.Rational))
    powers = (each.exp for each in expression.atoms(sp.Pow) if each.exp.is_number)
    is_undefined = expression in (sp.oo, -sp.oo) or expression.has(sp.zoo, sp.nan)
    if (
        is_undefined
        or max(sizes, default=0) > _MOST_BITS
        or any(abs(each) > _LARGEST_POWER for each in powers)
    ):
        raise OverflowError
    return expression


def in_words(sentence: tuple[Any, ...]) -> str:
    return "".join(part if isinstance(part, str) else as_typed(part) for part in sentence)
