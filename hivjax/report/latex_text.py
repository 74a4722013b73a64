"""Users' text and numbers in LaTeX, in ASCII and with the standard fonts only."""

import re
import unicodedata

from hivjax.report.formulas.markup import GREEK

# The typewriter font has every ASCII character, where the usual one lacks these.
_SPELLINGS = {
    **{each: rf"\texttt{{\symbol{{{ord(each)}}}}}" for each in '\\{}~^<>|"`$'},
    **{each: f"\\{each}" for each in "%&#_"},
    **{each: f"{{{each}}}" for each in "[]*"},  # after a line break they would be its options
    **{letter: rf"\ensuremath{{\{name}}}" for letter, name in GREEK.items()},
    **{
        a: rf"\ensuremath{{\{b}}}"
        for a, b in zip("±×≤≥∞·→", ("pm", "times", "leq", "geq", "infty", "cdot", "to"), strict=True)
    },
    **{
        a: rf"{{\{b}}}"
        for a, b in zip("ßæÆœŒøØłŁ", ("ss", "ae", "AE", "oe", "OE", "o", "O", "l", "L"), strict=True)
    },
    **{"–": "--", "—": "---", "−": "-", "‘": "`", "’": "'", "“": "``", "”": "''"},
}
_ACCENTS = dict(
    zip(
        "\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308\u030a\u030b\u030c\u0327",
        "`'^~=u.\"rHvc",
        strict=True,
    )
)


def escaped(text: str, longest: float = 30) -> str:
    """Text stays text. A character that plain pdflatex has no font for is given by its Unicode number.

    A word of more than the `longest` letters may break anywhere.
    """
    words = []
    for each in unicodedata.normalize("NFC", text).split():
        letters = list(map(_character, each))
        is_long = sum(9 if "U+" in letter else 1 for letter in letters) > longest
        words.append((r"\allowbreak{}" if is_long else "").join(letters))
    return " ".join(words)


def _character(letter: str) -> str:
    if letter in _SPELLINGS or " " <= letter <= "~":
        return _SPELLINGS.get(letter, letter)
    base, *marks = unicodedata.normalize("NFD", letter)
    if base.isascii() and len(marks) == 1 and marks[0] in _ACCENTS:
        return rf"\{_ACCENTS[marks[0]]}{{{base}}}"
    if letter == "µ" or letter in "¹²³":
        return r"\ensuremath{\mu}" if letter == "µ" else rf"\textsuperscript{{{unicodedata.digit(letter)}}}"
    return f"{{[U+{ord(letter):04X}]}}"


def typeset_numbers(text: str) -> str:
    powers = re.sub(r"(?<=\d)e([+-]\d+)", lambda found: rf"$\times 10^{{{int(found[1])}}}$", escaped(text))
    return re.sub(r"(?<![\w{])-(?=\d)", "$-$", powers)
