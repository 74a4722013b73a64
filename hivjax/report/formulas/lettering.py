"""The symbol for each name. No two names get the same one."""

import re
from collections.abc import Iterable
from typing import NamedTuple

from hivjax.compiler.indices import PRIME
from hivjax.core.axes import PARTNER
from hivjax.report.formulas.markup import GREEK, word
from hivjax.symbolic.notation import COSTATE, Notation
from hivjax.symbolic.shorthand import STAR

_LETTERS = {
    spelling: r"\varepsilon" if name == "epsilon" else "\\" + name
    for letter, name in GREEK.items()
    for spelling in (letter, name)
}
_FOR_COSTATES = (r"\lambda", r"\psi", r"\xi", r"\zeta", r"\chi", "p", "q")
_FOR_INDICES = "ijklmnabcrsghpquvwxyz"
_MOST_SUBSCRIPTS = 3  # in a user's name; with more it is a phrase


class Glyph(NamedTuple):
    head: str
    subscripts: tuple[str, ...] = ()
    superscript: str = ""

    def written(self, indices: Iterable[str] = ()) -> str:
        below = ",".join((*self.subscripts, *indices))
        return self.head + f"_{{{below}}}" * bool(below) + f"^{{{self.superscript}}}" * bool(self.superscript)


class Lettering:
    """The model's own names choose first, and then its shorthands, costates and indices."""

    def __init__(self, notation: Notation) -> None:
        self._notation = notation
        self._own = [name for name in notation.variables if not name.startswith(COSTATE)]
        self._glyphs: dict[str, Glyph] = {}
        self._taken: set[Glyph] = set()
        # A name must not look like a cell of another, so those with axes come first.
        for name in sorted(self._own, key=lambda name: (not notation.axes[name], len(name))):
            self.glyph(name)
        for name in (notation.t.name, *notation.tables, *notation.glossary.definitions):
            self.glyph(name)
        heads = {each.head for each in self._taken}
        self._costate = next((each for each in _FOR_COSTATES if each not in heads), word("costate"))
        used = {self._costate, *heads, *(part for each in self._taken for part in each.subscripts)}
        self._indices: dict[str, str] = {}
        for axis in notation.model.axes:
            letters = (each for each in (axis.name[0].lower(), *_FOR_INDICES) if each.isascii())
            self._indices[axis.name] = next((each for each in letters if each not in used), word(axis.name))
            used.add(self._indices[axis.name])

    def glyph(self, name: str) -> Glyph:
        if name.endswith(STAR):
            return self.glyph(name.removesuffix(STAR))._replace(superscript="*")
        if name not in self._glyphs:
            found = self._natural(name)
            if found in self._taken or (name in self._own and self._is_a_cell(found)):
                found = Glyph(word(name))
            while found in self._taken:
                found = found._replace(head=rf"\widetilde{{{found.head}}}")
            self._glyphs[name] = found
            self._taken.add(found)
        return self._glyphs[name]

    def symbol(self, name: str) -> str:
        """It may be an index: a sum's has primes, and a block's column a hat."""
        bare = name.rstrip(PRIME)
        primes = name[len(bare) :]
        if (letter := self._indices.get(bare.removesuffix(PARTNER))) is not None:
            return (rf"\hat{{{letter}}}" if bare.endswith(PARTNER) else letter) + primes
        return self.glyph(bare).written() + primes

    def _natural(self, name: str) -> Glyph:
        if name.startswith(COSTATE):
            return Glyph(self._costate, (self.glyph(name.removeprefix(COSTATE)).written(),))
        first, underscore, rest = name.partition("_")
        stem = first.rstrip("0123456789")
        is_own = name in self._own
        parts = (
            [rest] if rest in self._own else re.split("_" if is_own else "[, ]", rest) if underscore else []
        )
        if (head := _as_letter(stem)) is None or (is_own and ("" in parts or len(parts) > _MOST_SUBSCRIPTS)):
            return Glyph(word(name))
        return Glyph(head, tuple(self._subscript(each) for each in (first[len(stem) :], *parts) if each))

    def _subscript(self, text: str) -> str:
        if text in self._own:
            return self.glyph(text).written()
        return _as_letter(text) or label(text)

    def _is_a_cell(self, glyph: Glyph) -> bool:
        """As `beta1` would be, beside a `beta` over the labels 1 and 2."""
        for name, other in self._glyphs.items():
            axes, n = self._notation.axes.get(name, ()), len(other.subscripts)
            if axes and other == glyph._replace(subscripts=glyph.subscripts[:n]):
                rest = glyph.subscripts[n:]
                pairs = zip(rest, axes, strict=False)
                if len(rest) == len(axes) and all(
                    axis and each in map(label, axis.labels) for each, axis in pairs
                ):
                    return True
        return False


def label(text: object) -> str:
    return str(text) if re.fullmatch("[0-9]+", str(text)) else word(str(text))


def _as_letter(text: str) -> str | None:
    return text if re.fullmatch("[A-Za-z]", text) else _LETTERS.get(text)
