"""Files to grids of clean text."""

import contextlib
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cache
from pathlib import Path

from hivjax.data import delimited, limits
from hivjax.data.cells import clean, is_number, year_in_column
from hivjax.data.headers import column_role, split_year
from hivjax.data.workbooks import read_workbook
from hivjax.errors import HivjaxError, suggest
from hivjax.files import from_text

_OLD_EXCEL = b"\xd0\xcf\x11\xe0"
_SAMPLE = 100_000  # characters from which the delimiter is found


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
        return f"{limits.column_letters(column)}{self.row_numbers[row]}"

    def at(self, row: int, column: int) -> str:
        """The start of a message about one cell."""
        text = self.rows[row][column]
        if not self.delimiter and (stored := re.fullmatch(r"(-?\d+e-\d{1,2})(%?)", text)):
            text = f"{float(stored[1]):.15g}{stored[2]}"  # as the workbook shows it, not as 125e-2
        return f"{self}, cell {self.address(row, column)}" + (f" ({text[:60]!r})" if text else "")


def load(path: Path, *, encoding: str | None, sheet: str | None) -> list[Sheet]:
    """Every sheet of a file. Its contents, not its extension, say whether it is a workbook."""
    if not path.is_file():
        if path.is_dir():
            raise HivjaxError(f"{path} is a folder; name the CSV or xlsx files in it")
        beside = sorted(other.name for other in path.parent.glob("*") if other.is_file())
        raise HivjaxError(f"there is no file {path}; {suggest(path.name, beside)}")
    with opening(path):
        limits.check_bytes(path, path.stat().st_size)
        if is_workbook(path):
            return read_workbook(path, sheet, lambda title, rows: _sheet(path, title, "", rows))
        _survey(path, encoding)
        text = delimited.decode(path, path.read_bytes(), encoding)
    delimiter, text = delimited.find_delimiter(text, _score)
    rows = delimited.read_rows(path, text, delimiter)
    if "'" in text:  # one apostrophe before =, +, - or @ marks a cell as text, and is dropped
        rows = ((number, list(map(from_text, row))) for number, row in rows)
    return [_sheet(path, "", delimiter, rows)]


@contextlib.contextmanager
def opening(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise HivjaxError(f"{path} cannot be opened ({error.strerror}); check its permissions") from error


def is_workbook(path: Path) -> bool:
    with path.open("rb") as file:
        start = file.read(4)
    if start == _OLD_EXCEL:
        raise HivjaxError(f"{path.name} is an old (.xls) or encrypted workbook; save it as xlsx or CSV")
    return start == b"PK\x03\x04"


def _survey(path: Path, encoding: str | None) -> None:
    """Refuse an oversized text file before it is in memory."""
    with path.open("rb") as start:
        chosen = delimited.marked_encoding(start.read(400), encoding) or "utf-8"
    # Decoding, which follows, says what is wrong with an encoding.
    with (
        contextlib.suppress(LookupError, UnicodeError),
        path.open(encoding=chosen, errors="replace") as file,
    ):
        delimiter, _ = delimited.find_delimiter(file.read(_SAMPLE), _score)
        if delimiter.isascii():
            file.seek(0)
            if file.read(5).lstrip('"').startswith("sep="):
                file.readline(_SAMPLE)
            else:
                file.seek(0)
            limits.survey_text(path.name, file, delimiter)


def _sheet(path: Path, name: str, delimiter: str, raw: Iterable[delimited.Row]) -> Sheet:
    sheet, width, tidy = Sheet(path, name, delimiter, [], []), 0, cache(clean)
    where = str(sheet)
    for number, cells in raw:
        width = max(width, len(cells))
        limits.check_cells(where, len(sheet.rows) + 1, width)
        sheet.rows.append([cell and tidy(cell) for cell in cells])
        sheet.row_numbers.append(number)
    for row in sheet.rows:
        row.extend([""] * (width - len(row)))
    return sheet


def _score(text: str, delimiter: str) -> tuple[int, int]:
    """The lines on which a delimiter frees a year or a known header, and the numbers that it frees."""

    def is_telling(cell: str) -> bool:
        if len(cell) > 40 or re.search("[;|\t]", cell):
            return False
        cell = clean(cell).strip('" ')
        return bool(year_in_column(cell) or split_year(cell)[0] or column_role(cell))

    rows = [line.split(delimiter) for line in delimited.first_lines(text[:_SAMPLE], 200) if delimiter in line]
    numbers = sum(is_number(cell.strip()) for row in rows[:20] for cell in row)
    return sum(any(map(is_telling, dict.fromkeys(row))) for row in rows), numbers
