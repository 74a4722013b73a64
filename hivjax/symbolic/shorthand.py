"""Named parts of formulas, such as the population's size."""

import functools
import itertools
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import sympy as sp
from sympy.core.symbol import Str

STAR = "*"  # ends the name of a value at the disease-free state
_REMEMBERED = 2**15


class Shorthand(sp.Expr):
    """It is written as its name and indices, and computes as its `body`."""

    is_commutative = True

    def __new__(cls, name: Any, body: Any, *indices: Any) -> Any:
        return super().__new__(cls, Str(str(name)), sp.S(body), *indices)

    @property
    def name(self) -> str:
        return str(self.args[0])

    @property
    def body(self) -> Any:
        return self.args[1]

    @property
    def indices(self) -> tuple[Any, ...]:
        return self.args[2:]

    def _sympystr(self, printer: Any) -> str:
        return self.name + f"[{', '.join(map(printer.doprint, self.indices))}]" * bool(self.indices)


class Glossary:
    """Gives out names that the model does not use, and keeps what each stands for."""

    def __init__(self, taken: Iterable[str]) -> None:
        self._taken = set(taken)
        self.definitions: dict[str, Shorthand] = {}

    def free(self, letters: str, subscript: object = None) -> str:
        """The first of the letters that is free with this subscript; failing that, a numbered one."""
        tails = itertools.chain([subscript], (f"{subscript or ''}{n}" for n in itertools.count(1)))
        names = (
            letter if tail is None else f"{letter}_{tail}" for tail in tails for letter in letters.split()
        )
        name = next(each for each in names if not {each, each.replace("_", "")} & self._taken)
        self._taken.add(name)
        return name

    def define(self, name: str, body: Any, *indices: Any) -> Shorthand:
        return self.definitions.setdefault(name, Shorthand(name, body, *indices))


def name_of(symbol: Any) -> str:
    """A symbol's, a cell's or a shorthand's, without its indices."""
    return str(symbol.args[0]) if isinstance(symbol, sp.Indexed) else symbol.name


def rewritten(expression: Any, rule: Callable[[Any], Any], *, inside: bool = True) -> Any:
    """With `rule` applied to each part after its own parts, and perhaps `inside` shorthands too."""

    @functools.cache
    def visit(part: Any) -> Any:
        if isinstance(part, sp.Indexed) or not part.args or (isinstance(part, Shorthand) and not inside):
            return rule(part)
        parts = tuple(map(visit, part.args))
        return rule(part if parts == part.args else part.func(*parts))

    return (
        expression.applyfunc(visit)
        if isinstance(expression, sp.MatrixBase | sp.NDimArray)
        else visit(sp.S(expression))
    )


def unwrapped(expression: Any, chosen: Callable[[Shorthand], bool] = lambda each: True) -> Any:
    return rewritten(
        expression, lambda part: part.body if isinstance(part, Shorthand) and chosen(part) else part
    )


def as_written(expression: Any) -> Iterator[Any]:
    """Each part that a reader sees, so none inside a shorthand."""
    parts = sp.preorder_traversal(expression)
    for part in parts:
        yield part
        if isinstance(part, Shorthand | sp.Indexed):
            parts.skip()


# Formulas share their parts, and SymPy's own walks would visit each part once for every use.


@functools.lru_cache(maxsize=_REMEMBERED)
def length(expression: Any) -> int:
    """The symbols and numbers that a reader sees."""
    is_whole = isinstance(expression, Shorthand | sp.Indexed) or not expression.args
    return 1 if is_whole else sum(map(length, expression.args))


@functools.lru_cache(maxsize=_REMEMBERED)
def leaves(expression: Any) -> frozenset[Any]:
    """The symbols and cells that it reads, inside shorthands too."""
    own = [expression] * isinstance(expression, sp.Symbol | sp.Indexed)
    return frozenset(own).union(*map(leaves, expression.args))


def parts_of(expression: Any) -> set[Any]:
    found, waiting = set(), [expression]
    while waiting:
        if (part := waiting.pop()) not in found:
            found.add(part)
            waiting += part.args
    return found
