"""Typeset formulas as plain data, which every format reads and a result folder stores.

Mathematics is LaTeX. A user's words occur in it only as `\\text{...}`, with all but letters and digits as
numbered entities, so that each format can spell them in the way that is safe for it.
"""

import re
from collections.abc import Callable
from typing import TypedDict

GREEK = dict(
    zip(
        "αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΥΦΨΩ",
        (
            *("alpha", "beta", "gamma", "delta", "epsilon", "zeta", "eta", "theta", "iota", "kappa"),
            *("lambda", "mu", "nu", "xi", "pi", "rho", "sigma", "tau", "upsilon", "phi", "chi", "psi"),
            *("omega", "Gamma", "Delta", "Theta", "Lambda", "Xi", "Pi", "Sigma", "Upsilon", "Phi", "Psi"),
            "Omega",
        ),
        strict=True,
    )
)
GAP = "[2ex]"  # after a row that holds a fraction
_WORD = re.compile(r"\\text\{([^{}]*)\}")
_TOKEN = re.compile(r"\\text\{[^{}]*\}|\\(?:begin|end)\{\w+\}|\\[A-Za-z]+|\\.|\S")
_SIGNS = ("+", "-", "=", "<", ">", r"\leq", r"\geq", r"\neq", r"\times", r"\cdot")
_EMS = {
    **dict.fromkeys((r"\left", r"\right", r"\Bigl", r"\Bigr", r"\Big", r"\,", r"\ "), 0.2),
    **dict.fromkeys((r"\hat", r"\widetilde", r"\mathrm", r"\operatorname", r"\displaystyle", r"\end"), 0.0),
    **dict.fromkeys((r"\max", r"\min", r"\exp", r"\sum", r"\sinh", r"\cosh", r"\tanh"), 1.9),
    **dict.fromkeys((r"\sqrt", r"\sin", r"\cos", r"\tan", r"\ln", "&"), 1.2),
    **dict.fromkeys(("(", ")", ",", ".", "'"), 0.4),
    **dict.fromkeys(_SIGNS, 1.25),
}


class Display(TypedDict):
    """`left = ` and the pieces of each line. A page that flows may break between any two pieces."""

    left: str
    lines: list[list[str]]


class Passage(TypedDict, total=False):
    """One of these. In a sentence, plain text and mathematics alternate, with text first."""

    sentence: list[str]
    displays: list[Display]


class Typeset(TypedDict):
    title: str
    passages: list[Passage]


def word(text: str) -> str:
    return r"\text{" + re.sub(r"[^A-Za-z0-9]", lambda found: f"&#{ord(found[0])};", text) + "}"


def decoded(text: str) -> str:
    return re.sub(r"&#(\d{1,7});", lambda found: chr(min(int(found[1]), 0x10FFFF)), text)


def respelt(mathematics: str, spell: Callable[[str], str]) -> str:
    """With each word as `spell` gives it, unless it is one that any LaTeX reader takes."""

    def spelt(found: re.Match[str]) -> str:
        text = decoded(found[1])
        if re.fullmatch(r"\w+", text, re.ASCII):
            return r"\mathrm{" + text.replace("_", r"\_") + "}"
        return r"\text{" + spell(text) + "}"

    return _WORD.sub(spelt, mathematics)


def width(mathematics: str) -> float:
    """In ems of Computer Modern, and rather too wide than too narrow."""
    tokens = _TOKEN.findall(mathematics.replace(GAP, ""))[::-1]

    def row() -> float:
        """Up to the end of a group, a cell or a table."""
        total = 0.0
        while tokens and tokens[-1] not in ("}", "&", "\\\\") and not tokens[-1].startswith(r"\end{"):
            total += item()
        return total

    def table() -> float:
        columns, column = {}, 0
        while True:
            columns[column] = max(columns.get(column, 0), row())
            if (end := tokens.pop()).startswith(r"\end{"):
                return sum(columns.values()) + len(columns) + 1
            column = column + 1 if end == "&" else 0

    def item() -> float:
        token = tokens.pop()
        if token == "{":
            inside = row()
            tokens.pop()
            return inside
        if token in ("_", "^"):
            return 0.78 * item()
        if token == r"\frac":
            return max(item(), item()) + 0.3
        if token.startswith(r"\begin{"):
            return table()
        if token.startswith(r"\text{"):
            return sum(map(_letter, decoded(token[6:-1])))
        return _EMS.get(token, 0.85 if token.isupper() else 0.5 if token.isdigit() else 0.62)

    return row()


def _letter(letter: str) -> float:
    if ord(letter) > 0x3FF:  # LaTeX shows its number
        return 4.5
    return 0.8 if letter.isupper() or letter in "mw%&#@+=" else 0.52
