"""What one cell says: words, a year, or a number with its censoring and bounds."""

import math
import re
import unicodedata
from collections.abc import Mapping
from functools import lru_cache
from typing import Literal, NamedTuple

_INVISIBLE = dict.fromkeys(map(ord, "\u200b\u200e\u200f\u2060\ufeff\u00ad"))
_PLAIN = _INVISIBLE | dict.fromkeys(map(ord, "‐‑‒–—−"), "-") | dict.fromkeys(map(ord, "‘’ʼ"), "'")
# NFKC would turn a footnote mark into one more digit.
_FOOTNOTE_MARKS = dict.fromkeys(map(ord, "⁰¹²³⁴⁵⁶⁷⁸⁹"), "*")

_SYMBOLS = {"%": "percent", "#": "number", "+": "plus", "&": "and", "<": "under", ">": "over"}
_SYMBOLS["‰"] = "per 1000"
_MISSING = re.compile(
    r"[.\-?:]*|#?n[./]?a\.?|n\.?d\.?|nan|null|none|missing|unknown|no data( available)?"
    r"|(data )?(not available|unavailable|not applicable|not reported|suppressed)",
    re.IGNORECASE,
)
_YEAR = r"(?:19|20)\d\d|2100"
_YEAR_CELL = re.compile(rf"({_YEAR})(?:[.,]0+)?\s*(?:\*+|\(\D[^()]*\)|\[yr\d+\])?", re.IGNORECASE)
_DATE = re.compile(rf"(?:({_YEAR})([-/.])\d\d?\2\d\d?|\d\d?([-/.])\d\d?\3({_YEAR}))(?:[ T][\d:.]+Z?)?")
_SCALES = {"k": 3, "thousand": 3, "m": 6, "million": 6, "bn": 9, "billion": 9}
_NUMBER = re.compile(
    r"(?P<censoring>[<>≤≥]?)=? ?(?P<sign>[-+]?)(?P<digits>[.,]?\d(?:[\d.,' ]*\d)?\.?)"
    rf"(?:e(?P<exponent>[-+]?\d{{1,3}}))? ?(?P<suffix>%|{'|'.join(_SCALES)})?\**",
    re.IGNORECASE | re.ASCII,
)
_WITH_BOUNDS = re.compile(r"([^\[(]+?) ?[\[(] ?(.+?) ?(?:(?<![eE])-|to|;|, ) ?(.+?) ?[\])]")
_LONGEST_NUMBER = 120
_MOST_MARKS = 30  # as in Unicode's stream-safe text


def _digits_pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    # Spaces may follow more than three digits: UNAIDS prints a million as "1000 000".
    whole = rf"\d*|[1-9]\d*(?:[ ']\d{{3}})+|[1-9]\d{{0,2}}(?:(?:\{thousands}\d\d)*\{thousands}\d{{3}})+"
    return re.compile(rf"({whole})(?:\{decimal}(\d*))?")


_DIGITS = {".": _digits_pattern(".", ","), ",": _digits_pattern(",", ".")}


class Number(NamedTuple):
    value: float
    censoring: str = ""
    percent: bool = False


# The numbers of one cell by role: "value", and "lower" and "upper" if it has bounds.
Reading = Mapping[str, Number]


def _normalize(form: Literal["NFC", "NFKC", "NFKD"], text: str) -> str:
    """Python sorts a run of accents in quadratic time, so a run longer than any script's is cut short."""
    if len(text) > _MOST_MARKS:
        marks = {c for c in set(text) if unicodedata.combining(unicodedata.normalize("NFKD", c)[0])}
        if marks:
            mark = f"[{''.join(sorted(marks))}]"
            text = re.sub(rf"({mark}{{{_MOST_MARKS}}}){mark}+", r"\1", text)
    return unicodedata.normalize(form, text)


def brief(text: str) -> str:
    """Text short enough to quote in a message."""
    return text if len(text) <= 80 else text[:80] + "…"


def clean(text: str) -> str:
    """Text without stray, no-break or invisible spaces, and with plain dashes and apostrophes."""
    if not text.isascii():
        text = _normalize("NFC", text.translate(_PLAIN))
    return " ".join(text.split())


def _numerals(text: str) -> str:
    """Text with full-width digits and the like made plain."""
    return text if text.isascii() else _normalize("NFKC", text.translate(_FOOTNOTE_MARKS))


@lru_cache(maxsize=4096)
def words(text: str) -> str:
    """Lower-case words without accents or punctuation, for comparing labels."""
    text = re.sub(r"(?<=[a-z]{2})(?=[A-Z][a-z])", " ", clean(text)).replace("'", "")
    for symbol, word in _SYMBOLS.items():
        text = text.replace(symbol, f" {word} ")
    letters = _normalize("NFKD", text.casefold())
    return " ".join(re.findall(r"[^\W_]+", "".join(c for c in letters if not unicodedata.combining(c))))


def is_missing(text: str) -> bool:
    return _MISSING.fullmatch(_numerals(text)) is not None


def parse_year(text: str) -> int | None:
    """The year of `2010`, `2010.0`, `2020 (a remark)` or a date."""
    if match := _YEAR_CELL.fullmatch(_numerals(text)):
        return int(match[1])
    if match := _DATE.fullmatch(text):
        return int(match[1] or match[4])
    return None


def _parse_number(text: str, decimal: str) -> Number | None:
    match = _NUMBER.fullmatch(_numerals(text))
    digits = match and _DIGITS[decimal].fullmatch(match["digits"])
    if not match or not digits:
        return None
    suffix = (match["suffix"] or "").lower()
    exponent = int(match["exponent"] or 0) + _SCALES.get(suffix, 0)
    whole = re.sub(r"\D", "", digits[1])
    # Scaling in the text keeps "8.2 m" exactly 8200000.
    value = float(f"{match['sign']}0{whole}.{digits[2] or 0}e{exponent}")
    censoring = {"≤": "<", "≥": ">"}.get(match["censoring"], match["censoring"])
    return Number(value, censoring, suffix == "%") if math.isfinite(value) else None


@lru_cache(maxsize=65536)
def parse_cell(text: str, decimal: str) -> Reading | None:
    """The numbers in a cell, given the decimal mark. Empty if it is missing; None if it is not a number."""
    if is_missing(text):
        return {}
    if len(text) > _LONGEST_NUMBER:
        return None
    parts = match.groups() if (match := _WITH_BOUNDS.fullmatch(text)) else (text,)
    reading = {}
    for role, part in zip(("value", "lower", "upper"), parts, strict=False):
        if not is_missing(part):
            if (number := _parse_number(part, decimal)) is None:
                return None
            reading[role] = number
    return reading


def year_in_column(text: str) -> int | None:
    """In a column of years, a spreadsheet's number format (`2,010`, `2.01E+03`) is not in doubt."""
    numbers = (reading["value"] for mark in ".," if "value" in (reading := parse_cell(text, mark) or {}))
    years = (parse_year(str(number.value)) for number in numbers if number == Number(number.value))
    return parse_year(text) or next(filter(None, years), None)


def is_number(text: str) -> bool:
    """Whether the cell holds a number under either decimal mark."""
    return bool(parse_cell(text, ".") or parse_cell(text, ","))
