"""Stored formulas as MathML, which a browser shows with no script and no network. It needs no SymPy."""

import html
import json
from typing import Any
from xml.etree.ElementTree import Element

from latex2mathml.converter import convert_to_element
from markupsafe import Markup

from hivjax.report.formulas.markup import GAP

# A folder may have come from anyone, so only these reach the page.
_TAGS = {
    *("mi", "mn", "mo", "mtext", "mspace", "mrow", "mstyle", "mfrac", "msqrt", "mroot"),
    *("msub", "msup", "msubsup", "mover", "munder", "munderover", "mtable", "mtr", "mtd"),
}
_ATTRIBUTES = {
    *("mathvariant", "stretchy", "fence", "form", "accent", "minsize", "maxsize", "width"),
    *("lspace", "rspace", "displaystyle", "scriptlevel", "columnalign"),
}
_FOR_BROWSERS = {
    GAP: "",
    r"\sum_": r"\sum\limits_",
    r"\mathrm{": r"\text{",
    "'": r"\text{′}",
    "^{*}": r"^{\ast}",
    r"\Bigl\{": r"\Bigl{",  # the converter would print the backslash
    r"\Bigr\}": r"\Bigr}",
}


def chapters_for_page(stored: bytes) -> list[dict[str, Any]]:
    """As `markup.Typeset`, but with each display's pieces in one list, for the browser to break."""
    return [
        {"title": str(each["title"]), "passages": list(map(_passage, each["passages"]))}
        for each in json.loads(stored)
    ]


def _passage(passage: dict[str, Any]) -> dict[str, Any]:
    if "sentence" in passage:
        return {
            "sentence": [mathml(each) if i % 2 else str(each) for i, each in enumerate(passage["sentence"])]
        }
    displays = []
    for each in passage["displays"]:
        first, *rest = (piece for line in each["lines"] for piece in line)
        # With nothing before it, a sign would be spaced as a prefix.
        pieces = [f"{each['left']} = {{{first}}}", *(rf"\hspace{{0em}} {piece}" for piece in rest)]
        displays.append([mathml(piece, is_large=True) for piece in pieces])
    return {"displays": displays}


def mathml(mathematics: str, *, is_large: bool = False) -> Markup:
    for usual, better in _FOR_BROWSERS.items():
        mathematics = mathematics.replace(usual, better)
    root = convert_to_element(mathematics, display="block" if is_large else "inline")
    return Markup('<math displaystyle="{}">{}</math>').format(str(is_large).lower(), _inside(root))


def _inside(element: Element) -> Markup:
    """The converter leaves entities in its text, and escapes nothing."""
    return Markup().join([html.unescape(element.text or ""), *map(_written, element)])


def _written(element: Element) -> Markup:
    tag = element.tag if element.tag in _TAGS else "mrow"
    kept = {name: value for name, value in element.items() if name in _ATTRIBUTES}
    if tag == "mtext":  # a browser takes that for a space, and sets the signs beside it too close
        tag, kept = "mi", {"mathvariant": "normal"}
    attributes = Markup().join(Markup(' {}="{}"').format(*each) for each in kept.items())
    return Markup("<{0}{1}>{2}</{0}>").format(tag, attributes, _inside(element))
