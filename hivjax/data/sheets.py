"""Files to grids of clean text: the one place that knows encodings, delimiters and workbooks."""

import codecs
import csv
import io
import re
import warnings
import zipfile
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from decimal import Decimal
from functools import cache
from itertools import islice
from pathlib import Path
from typing import Any

from hivjax.data.areas import is_country_word
from hivjax.data.cells import clean, is_number, year_in_column
from hivjax.data.headers import column_role, split_year
from hivjax.errors import HivjaxError, suggest, warn
from hivjax.files import from_text

MAX_BYTES = 200_000_000
MAX_CELLS = 20_000_000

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
_OLD_EXCEL = b"\xd0\xcf\x11\xe0"


@dataclass(frozen=True)
class Sheet:
    """The rows of a table that are not empty, all of one width."""

    path: Path
    name: str  # empty for a text file
    delimiter: str  # empty for a workbook
    rows: list[list[str]]
    row_numbers: list[int]

    def __str__(self) -> str:
        return self.path.name + (f", sheet {self.name!r}" if self.name else "")

    def address(self, row: int, column: int) -> str:
        """A cell's name in a spreadsheet, such as D7."""
        letters, column = "", column + 1
        while column:
            column, letter = divmod(column - 1, 26)
            letters = chr(ord("A") + letter) + letters
        return f"{letters}{self.row_numbers[row]}"

    def at(self, row: int, column: int) -> str:
        """The start of a message about one cell."""
        text = self.rows[row][column]
        return f"{self}, cell {self.address(row, column)}" + (f" ({text[:60]!r})" if text else "")


def load(path: Path, *, encoding: str | None, sheet: str | None) -> list[Sheet]:
    """Every sheet of a file. Its contents, not its extension, say whether it is a workbook."""
    if not path.is_file():
        if path.is_dir():
            raise HivjaxError(f"{path} is a folder; name the CSV or xlsx files in it")
        beside = sorted(other.name for other in path.parent.glob("*") if other.is_file())
        raise HivjaxError(f"there is no file {path}; {suggest(path.name, beside)}")
    try:
        _check_size(path, path.stat().st_size)
        content = path.read_bytes()
    except OSError as error:
        raise HivjaxError(f"{path} cannot be opened ({error.strerror}); check its permissions") from error
    if content.startswith(b"PK\x03\x04"):
        return _workbook(path, content, sheet)
    if content.startswith(_OLD_EXCEL):
        raise HivjaxError(f"{path.name} is an old (.xls) or encrypted workbook; save it as xlsx or CSV")
    return [_delimited(path, _decode(path, content, encoding))]


def _check_size(path: Path, size: int) -> None:
    if size > MAX_BYTES:
        raise HivjaxError(
            f"{path.name} holds {size / 1e6:,.0f} MB, past the limit of {MAX_BYTES / 1e6:.0f} MB "
            "(unpacked, for a workbook); save only the rows and sheets that you need"
        )


def _sheet(path: Path, name: str, delimiter: str, raw: Iterable[Iterable[str]]) -> Sheet:
    rows, numbers, width, tidy = [], [], 0, cache(clean)
    for number, cells in enumerate(raw, start=1):
        row = list(map(tidy, cells))
        while row and not row[-1]:
            row.pop()
        if row:
            rows.append(row)
            numbers.append(number)
            width = max(width, len(row))
        if len(rows) * width + number > MAX_CELLS:
            raise HivjaxError(f"{path.name} is past the limit of {MAX_CELLS:,} cells a sheet; split it")
    for row in rows:
        row.extend([""] * (width - len(row)))
    return Sheet(path, name, delimiter, rows, numbers)


def _decode(path: Path, content: bytes, encoding: str | None) -> str:
    marked = next((name for mark, name in _MARKS if content.startswith(mark)), None)
    start = content[:400]
    if not (marked or encoding) and start.count(0) > len(start) / 4:
        marked = "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    chosen = marked or encoding or "utf-8"
    try:
        text = content.decode(chosen)
    except LookupError as error:
        raise HivjaxError(f"encoding {encoding!r} is unknown; give one such as 'cp1252'") from error
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        problem = f"{path.name}, line {line} is not {chosen} text"
        if marked or encoding or 0 in content:
            raise HivjaxError(f"{problem}; give a CSV or xlsx file, and its code page as encoding") from error
        text = _decode_legacy(content, problem)
    if "\0" in text:
        raise HivjaxError(f"{path.name} is neither text nor an xlsx workbook; save it as CSV or xlsx")
    return text


def _decode_legacy(content: bytes, problem: str) -> str:
    """A code page is not marked in the file. It is certain only if every accent spells a known word."""
    accented = {word for word in re.split(rb"[\s,;|\"()]+", content) if not word.isascii()}

    def doubtful(code_page: str) -> list[str]:
        found = (word for raw in accented for word in clean(raw.decode(code_page, "replace")).split())
        return sorted(word for word in found if not word.isascii() and not is_country_word(word))

    for code_page in _CODE_PAGES:
        if not doubtful(code_page):
            return content.decode(code_page)
    usual = _CODE_PAGES[0]
    fix = "set encoding to the file's code page (such as 'cp1250'), or save it as UTF-8"
    found = doubtful(usual)
    if garbled := [word for word in found if not _WESTERN_WORD.fullmatch(word)]:
        raise HivjaxError(f"{problem}, and as {usual} it has the word {garbled[0][:40]!r}; {fix}")
    warn(f"{problem}, so it was read as {usual}, which gives {found[0][:40]!r}; if that is misspelt, {fix}")
    return content.decode(usual)


def _delimiter(text: str) -> str:
    """The delimiter that frees a year or a known header on the most lines, and then the most numbers."""
    lines = list(islice(io.StringIO(text[:100_000], newline=None), 200))

    def is_telling(cell: str) -> bool:
        if len(cell) > 40 or re.search("[;|\t]", cell):
            return False
        cell = clean(cell).strip('" ')
        return bool(year_in_column(cell) or split_year(cell)[0] or column_role(cell))

    def score(delimiter: str) -> tuple[int, int]:
        rows = [line.split(delimiter) for line in lines if delimiter in line]
        numbers = sum(is_number(cell.strip()) for row in rows[:20] for cell in row)
        return sum(any(map(is_telling, row)) for row in rows), numbers

    return max((mark for mark in _DELIMITERS if mark in text), key=score, default=",")


def _delimited(path: Path, text: str) -> Sheet:
    text = text.rstrip("\x1a")
    declared = re.match(r'"?sep=(.)"?(?=[\r\n])', text)
    delimiter = declared[1] if declared else _delimiter(text)
    text = text[declared.end() :] if declared else text
    text = re.sub(rf'"[ \xa0]+(?=[{re.escape(delimiter)}\r\n]|$)', '"', text)
    # Strict, because an unclosed quote would otherwise swallow the rest of the file.
    reader = csv.reader(
        io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True, strict=True
    )
    line, has_marks = 1, "'" in text

    def rows() -> Iterator[list[str]]:
        nonlocal line
        for row in reader:
            yield [from_text(cell) for cell in row] if has_marks else row
            line = reader.line_num + 1

    try:
        return _sheet(path, "", delimiter, rows())
    except csv.Error as error:
        raise HivjaxError(f"{path.name}, line {line} is not valid CSV ({error}); check its quotes") from error


def _workbook_text(cell: Any) -> str:
    """A stored number is written with no decimal mark (1.25 as 125e-2), so that none can be mistaken."""
    value = cell.value
    if value is None or isinstance(value, str):
        return value or ""
    if isinstance(value, bool) or not isinstance(value, int | float):
        return str(value)
    percent = "%" in re.sub(r'"[^"]*"|\\.', "", cell.number_format or "")
    number = Decimal(repr(value)).scaleb(2 if percent else 0)
    places = max(0, -int(number.normalize().as_tuple().exponent))
    return f"{int(number.scaleb(places))}{f'e-{places}' if places else ''}{'%' if percent else ''}"


def _workbook(path: Path, content: bytes, wanted: str | None) -> list[Sheet]:
    import openpyxl

    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            _check_size(path, sum(member.file_size for member in archive.infolist()))
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")  # about styles, which are not read
            book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
            pages: list[Any] = [page for page in book.worksheets if wanted in (None, page.title)]
            if not pages:
                raise HivjaxError(f"{path.name} has no sheet {wanted!r}; {suggest(wanted, book.sheetnames)}")
            for page in pages:
                page.reset_dimensions()  # the stated ones are often wrong
            return [
                _sheet(path, page.title, "", (map(_workbook_text, row) for row in page.iter_rows()))
                for page in pages
            ]
    except HivjaxError:
        raise
    except Exception as error:  # openpyxl passes on whatever its zip and XML parsers raise
        raise HivjaxError(
            f"{path.name} is not a readable xlsx workbook; unpack it if it is a zip, or save it again"
        ) from error
