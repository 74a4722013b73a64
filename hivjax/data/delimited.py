"""Text files to rows, for data and for draws: the one place that knows encodings and delimiters."""

import codecs
import csv
import re
from collections.abc import Callable, Iterator
from itertools import islice
from pathlib import Path

from hivjax.data.areas import is_country_word
from hivjax.data.cells import clean
from hivjax.errors import HivjaxError, warn

Row = tuple[int, list[str]]  # its number in a spreadsheet, and its cells

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_CODE_PAGES = ("cp1252", "mac_roman", "cp850")
# Accents in Western languages come one or two at a time; other scripts misread as these come in runs.
_WESTERN_WORD = re.compile(r"(?!.*(?:[^ -~]{3}|[^ -~][^ -~à-ÿ]))[ -~À-ÿŒœ©®°±€£“”«»…†‡*¹²³]+")
_DELIMITERS = ",;\t|"
_LINE = re.compile(r"[^\r\n]+(?:\r\n?|\n)?|\r\n?|\n")
_SET_ENCODING = "set encoding to the file's code page (such as 'cp1250'), or save it as UTF-8"


def marked_encoding(start: bytes, encoding: str | None) -> str | None:
    """The encoding that a file's first bytes show, or else the one given."""
    marked = next((name for mark, name in _MARKS if start.startswith(mark)), encoding)
    start = start[:400]
    if not marked and start.count(0) > len(start) / 4:
        return "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    return marked


def decode(path: Path, content: bytes, encoding: str | None = None, fix: str = _SET_ENCODING) -> str:
    """A file's text. `fix` ends a message about its code page."""
    marked = marked_encoding(content, encoding)
    chosen = marked or "utf-8"
    try:
        text = content.decode(chosen)
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        problem = f"{path.name}, line {line} is not {chosen} text"
        if marked or 0 in content:
            raise HivjaxError(f"{problem}; give a CSV or xlsx file. If it is one, {fix}") from error
        text = _decode_legacy(content, problem, fix)
    except (LookupError, ValueError) as error:
        raise HivjaxError(f"encoding {encoding!r} is unknown; give one such as 'cp1252'") from error
    if "\0" in text:
        raise HivjaxError(f"{path.name} is neither text nor an xlsx workbook; save it as CSV or xlsx")
    return text.rstrip("\x1a")


def _decode_legacy(content: bytes, problem: str, fix: str) -> str:
    """A code page is not marked in the file. It is certain only if every accent spells a known word."""
    accented = {word for word in re.split(rb"[\s,;|\"()]+", content) if not word.isascii()}

    def doubtful(code_page: str) -> list[str]:
        found = (word for raw in accented for word in clean(raw.decode(code_page, "replace")).split())
        return sorted(word for word in found if not word.isascii() and not is_country_word(word))

    for code_page in _CODE_PAGES:
        if not doubtful(code_page):
            return content.decode(code_page)
    usual = _CODE_PAGES[0]
    found = doubtful(usual)
    if garbled := [word for word in found if not _WESTERN_WORD.fullmatch(word)]:
        raise HivjaxError(f"{problem}, and as {usual} it has the word {garbled[0][:40]!r}; {fix}")
    warn(f"{problem}, so it was read as {usual}, which gives {found[0][:40]!r}; if that is misspelt, {fix}")
    return content.decode(usual)


def first_lines(text: str, count: int) -> list[str]:
    return [line[0] for line in islice(_LINE.finditer(text), count)]


def find_delimiter(text: str, score: Callable[[str, str], tuple[int, int]]) -> tuple[str, str]:
    """The delimiter, and the text after any `sep=`. Without one, the best `score(text, delimiter)` wins."""
    if declared := re.match(r"""("?)sep=([^\r\n"])\1[,;\t]*(?=[\r\n])""", text):
        return declared[2], text[declared.end() :]
    marks = [mark for mark in _DELIMITERS if mark in text] or [","]
    return marks[0] if len(marks) == 1 else max(marks, key=lambda mark: score(text, mark)), text


def read_rows(path: Path, text: str, delimiter: str) -> Iterator[Row]:
    """The rows that are not empty, less their empty cells at the end. Cells are as they were written."""
    padding = re.compile(rf'"[ \xa0]++(?=[{re.escape(delimiter)}\r\n]|$)')
    lines = (padding.sub('"', line[0]) for line in _LINE.finditer(text))
    # Strict, because an unclosed quote would otherwise swallow the rest of the file.
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True)
    line = 1
    try:
        for number, row in enumerate(reader, start=1):
            if any(row):
                while row and not (row[-1] and clean(row[-1])):
                    row.pop()
                if row:
                    yield number, row
            line = reader.line_num + 1
    except csv.Error as error:
        raise HivjaxError(f"{path.name}, line {line} is not valid CSV ({error}); check its quotes") from error
