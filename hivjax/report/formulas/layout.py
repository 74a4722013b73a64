"""Fitting formulas to a page. Sums and products break across lines, and other wide parts get names."""

import itertools
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import sympy as sp

from hivjax.report.formulas.markup import Display, Passage, Typeset, width
from hivjax.report.formulas.printer import FormulaPrinter, bracketed, side_by_side
from hivjax.symbolic.chapters import Chapter, Formula
from hivjax.symbolic.notation import Notation
from hivjax.symbolic.shorthand import Glossary, Shorthand

PAGE = 42  # ems, of the 45 that the document has
_WIDEST_LEFT = 14
_MOST_ROWS = 10  # of a matrix, which is amsmath's limit on columns, and of cases
_WORTH_A_NAME = 4  # ems


class Fragment(NamedTuple):
    """A line may break before it, and rather at a low `depth` of brackets."""

    text: str
    depth: int = 0
    is_factor: bool = False


class Typesetter:
    def __init__(self, notation: Notation) -> None:
        self.printer = FormulaPrinter(notation)
        self._glossary = Glossary([*notation.variables, *notation.glossary.definitions])
        self._waiting: list[Shorthand] = []
        self._room: float = PAGE

    def typeset(self, chapters: Iterable[Chapter]) -> list[Typeset]:
        return [{"title": each.title, "passages": list(self._passages(each.items))} for each in chapters]

    def _passages(self, items: Iterable[Any]) -> Iterator[Passage]:
        opened = (part for item in items for part in self._by_entry(item))
        for is_formula, run in itertools.groupby(opened, lambda each: isinstance(each, Formula)):
            if not is_formula:
                yield from (Passage(sentence=self._sentence(each)) for each in run)
                continue
            yield {"displays": self._displays(list(run))}
            named: list[Display] = []
            while self._waiting:
                own = self._waiting.pop(0)
                named += self._displays([Formula(own, own.body)])
            if named:
                yield from (Passage(sentence=["with"]), Passage(displays=named))

    def _sentence(self, parts: Iterable[Any]) -> list[str]:
        found = [""]
        for part in parts:
            if isinstance(part, str):
                found[-1] += part
            else:
                found += [self.printer(part), ""]
        return found

    def _by_entry(self, item: Any) -> Iterator[Any]:
        """An array is listed cell by cell, and so is a matrix that would not fit."""
        left, right = item if isinstance(item, Formula) else (None, None)
        if isinstance(left, Shorthand) and isinstance(right, sp.NDimArray):
            cells = np.ndindex(*map(int, right.shape))
            yield from (Formula(Shorthand(left.name, 0, *map(sp.Integer, at)), right[at]) for at in cells)
        elif isinstance(right, sp.MatrixBase) and not self._fits(right):
            yield ("The entries of ", left, " that are not zero are, by row and column,")
            for i, j in np.ndindex(right.shape):
                if right[i, j] != 0:
                    yield Formula(Shorthand(str(left), 0, sp.Integer(i + 1), sp.Integer(j + 1)), right[i, j])
        else:
            yield item

    def _fits(self, matrix: Any) -> bool:
        return max(matrix.shape) <= _MOST_ROWS and width(self.printer(matrix)) <= PAGE - 4

    def _displays(self, formulas: Sequence[Formula]) -> list[Display]:
        lefts = [self.printer(each.left) for each in formulas]
        self._room = PAGE - 2 - max(min(max(map(width, lefts)), _WIDEST_LEFT), 2)
        return [
            {"left": left, "lines": self._lines(each.right)}
            for left, each in zip(lefts, formulas, strict=True)
        ]

    def _lines(self, expression: Any) -> list[list[str]]:
        if isinstance(expression, sp.MatrixBase):
            return [[self.printer(expression)]]
        expression = sp.S(expression)
        # An earlier formula may have named it, and its own definition must not read that name.
        own = self.printer.names.get(expression)
        pieces = (
            self._terms(expression, 0) if expression.is_Add else self._pieces(expression, 0, is_own=bool(own))
        )
        lines: list[list[Fragment]] = [[]]
        for piece in pieces:
            line = lines[-1]
            if line and sum(width(each.text) for each in (*line, piece)) > self._room:
                # Take an open bracket's start along, if that is a better place to break.
                start = max(range(len(line)), key=lambda i: (-line[i].depth, i))
                moved = line[start:] if start and line[start].depth < piece.depth else []
                moved = moved if sum(width(each.text) for each in (*moved, piece)) <= self._room else []
                lines[-1:] = [line[: len(line) - len(moved)], moved]
            lines[-1].append(piece)
        return [
            [r"\times " * (each.is_factor and not i) + each.text for i, each in enumerate(line)]
            for line in lines
        ]

    def _pieces(self, part: Any, depth: int, *, is_own: bool = False) -> list[Fragment]:
        printer = self.printer
        text = printer.in_full(part) if is_own else printer(part)
        is_named = part in printer.names and not is_own
        if is_named or (self._is_narrow(text, depth) and not self._long_cases(part)):
            return [Fragment(text, depth)]
        if part.is_Add:
            return self._terms(part, depth)
        if part.is_Mul:
            return self._factors(part, depth)
        if isinstance(part, sp.Sum):
            sign, inside = printer.sum_sign(part)
            is_bare = inside.is_Mul and not printer.product(inside).is_negative
            return _led(sign, self._pieces(inside, depth) if is_bare else self._in_brackets(inside, depth))
        if isinstance(part, sp.Max | sp.Min):
            *most, last = (self._pieces(each, depth + 1) for each in printer.operands(part))
            inside = [*(piece for each in most for piece in _ended(each, r",\,")), *last]
            return _led(rf"\{type(part).__name__.lower()}\Bigl\{{", _ended(inside, r"\Bigr\}"), depth)
        return [Fragment(self._with_names(part, depth), depth)]

    def _is_narrow(self, text: str, depth: int) -> bool:
        """Room is left for the signs and brackets that may join it."""
        return width(text) <= max(self._room - 2 - 3 * depth, self._room / 2)

    def _long_cases(self, part: Any) -> bool:
        return isinstance(part, sp.Piecewise) and len(part.args) > 2 * _MOST_ROWS

    def _terms(self, total: Any, depth: int) -> list[Fragment]:
        found: list[Fragment] = []
        for sign, term in self.printer.terms(total):
            pieces = self._in_brackets(term, depth) if term.is_Add else self._pieces(term, depth)
            found += _led(sign, pieces) if found or sign == "-" else pieces
        return found

    def _factors(self, product: Any, depth: int) -> list[Fragment]:
        printer, found = self.printer, []
        is_negative, above, below, beside = printer.product(product)
        if below and not self._is_narrow(printer.fraction(above, below), depth):
            above, beside = [], [*above, *beside]
            while not self._is_narrow(printer.fraction([], below), depth) and self._name_widest(below):
                pass
        if below:
            found.append(Fragment(printer.fraction(above, below), depth))
        for i, factor in enumerate(beside):
            is_bracketed = printer.needs_brackets(factor, is_last=i == len(beside) - 1)
            first, *rest = self._in_brackets(factor, depth) if is_bracketed else self._pieces(factor, depth)
            if len(found) == 1 and self._is_narrow(
                joined := side_by_side([found[0].text, first.text]), depth
            ):
                found = [Fragment(joined, depth), *rest]
            else:
                gap = r"\, " * bool(found)
                found += [Fragment(gap + first.text, depth + bool(found), bool(found)), *rest]
        return _led("-", found) if is_negative else found

    def _in_brackets(self, part: Any, depth: int) -> list[Fragment]:
        pieces = self._pieces(part, depth + 1)
        if len(pieces) == 1:
            return [Fragment(bracketed(pieces[0].text), depth)]
        return _led(r"\Bigl(", _ended(pieces, r"\Bigr)"), depth)

    def _with_names(self, part: Any, depth: int) -> str:
        """Roots, cases and functions cannot break."""
        if self._long_cases(part):
            rest = sp.Piecewise(*part.args[_MOST_ROWS:], evaluate=False)
            self._name(rest)
            part = sp.Piecewise(*part.args[:_MOST_ROWS], (rest, True), evaluate=False)
        while not self._is_narrow(self.printer.in_full(part), depth) and self._name_widest(_operands(part)):
            pass
        return self.printer.in_full(part)

    def _name_widest(self, parts: Iterable[Any]) -> bool:
        unnamed = (each for each in parts if each not in self.printer.names and each.args)
        free = [each for each in unnamed if not isinstance(each, sp.Indexed | Shorthand)]
        widest = max(free, key=lambda each: width(self.printer(each)), default=None)
        if widest is None or width(self.printer(widest)) < _WORTH_A_NAME:
            return False
        self._name(widest)
        return True

    def _name(self, part: Any) -> None:
        if part not in self.printer.names:
            self._waiting.append(
                self.printer.name(part, self._glossary.free("Z Y", len(self.printer.names) + 1))
            )


def _operands(part: Any) -> list[Any]:
    """Its outermost expressions, looking through cases and conditions."""
    return [
        inner for each in part.args for inner in ([each] if isinstance(each, sp.Expr) else _operands(each))
    ]


def _led(text: str, pieces: list[Fragment], depth: int | None = None) -> list[Fragment]:
    first, *rest = pieces
    return [Fragment(f"{text} {first.text}", first.depth if depth is None else depth), *rest]


def _ended(pieces: list[Fragment], text: str) -> list[Fragment]:
    *most, last = pieces
    return [*most, last._replace(text=f"{last.text} {text}")]
