"""Formulas as Markdown, which a notebook renders."""

import re
from collections.abc import Iterable

from hivjax.report.formulas.layout import Typesetter
from hivjax.report.formulas.markup import Passage, respelt
from hivjax.symbolic.chapters import Chapter
from hivjax.symbolic.notation import Notation

_FULL_WIDTH = 0xFEE0  # from an ASCII character to its wide twin


def markdown(notation: Notation, chapters: Iterable[Chapter]) -> str:
    parts = []
    for chapter in Typesetter(notation).typeset(chapters):
        parts += [f"#### {_text(chapter['title'])}", *map(_passage, chapter["passages"])]
    return "\n\n".join(parts)


def _passage(passage: Passage) -> str:
    if "sentence" in passage:
        parts = enumerate(passage["sentence"])
        return "".join(f"${respelt(each, _inert)}$" if i % 2 else _text(each) for i, each in parts)
    rows = (
        f"{each['left']} &= " + r" \\ &\quad {} ".join(map(" ".join, each["lines"]))
        for each in passage.get("displays", [])
    )
    return "$$\n\\begin{aligned}\n" + respelt(" \\\\[1ex]\n".join(rows), _inert) + "\n\\end{aligned}\n$$"


def _inert(text: str, marks: str = r"[\\{}$%&#_^~<>`*]") -> str:
    """Notebooks differ in how they escape TeX's characters, and all leave their wide twins alone."""
    return re.sub(marks, lambda found: chr(ord(found[0]) + _FULL_WIDTH), re.sub(r"\s", " ", text))


def _text(text: str) -> str:
    return re.sub(r"[][<>&*_`#~|!]", lambda found: f"&#{ord(found[0])};", _inert(text, r"[\\$]"))
