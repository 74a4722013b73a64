"""Reading a file of draws.

Encodings, delimiters and empty rows are as for data. The numbers go through pandas where it can read them,
and there is no limit on size, since a million draws are far more cells than any published table has.
"""

import contextlib
import io
import math
import re
import warnings
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import takewhile
from pathlib import Path

import numpy as np
import pandas as pd

from hivjax.data import delimited
from hivjax.data.cells import Number, clean, is_missing, parse_cell
from hivjax.data.delimited import Row
from hivjax.data.limits import MAX_CELLS, column_letters
from hivjax.data.sheets import is_workbook, opening
from hivjax.data.workbooks import read_workbook
from hivjax.errors import HivjaxError, warn
from hivjax.files import from_text
from hivjax.names import split_names
from hivjax.report.saved import read_csv

_LABELS = ("draw", "chain")
_TOTALS = ("total", "grand total", "sum", "mean", "average", "median")
_WORDS = {"true": 1.0, "false": 0.0} | dict.fromkeys(
    ("<na>", "#n/a n/a", "1.#ind", "-1.#ind", "1.#qnan", "-1.#qnan"), math.nan
)
_HEAD_ROWS, _HEAD_CELLS = 50, 5_000


@dataclass(frozen=True)
class _Layout:
    path: Path
    delimiter: str
    header: int  # its row's number
    names: list[str]

    def at(self, row: int, column: int, text: object) -> str:
        return f"{self.path.name}, cell {column_letters(column)}{row} ({str(text)[:60]!r})"

    def holds_numbers(self, column: int) -> bool:
        return column < len(self.names) and self.names[column] not in ("", *_LABELS)


def read_draws_file(path: Path) -> pd.DataFrame:
    """A column of numbers for each name, and `draw` if the file labels its rows."""
    if not path.is_file():
        raise HivjaxError(f"there is no file of draws {path}; check its name")
    with opening(path):
        layout, cells, mark = _from_workbook(path) if is_workbook(path) else _from_text(path)
    for name, count in Counter(filter(None, layout.names)).items():
        if count > 1:
            raise HivjaxError(f"{path.name} has {count} columns named {name[:60]!r}; keep one")
    cells = _without_empty_rows(cells)
    if not len(cells):
        raise HivjaxError(f"{path.name} has no draws; give a row of names, then a row for each draw")
    table = {}
    for column, (name, (_, given)) in enumerate(zip(layout.names, cells.items(), strict=True)):
        if layout.holds_numbers(column):
            table[name] = _numbers(layout, column, given, mark)
        elif name == "draw" and "chain" not in layout.names:
            table[name] = _labels(path, given)
        elif not name:
            for row, text in given.dropna().items():
                if clean(str(text)):
                    raise _nameless(layout, int(str(row)), column, text)
    _warn_of_notes(path, cells.index, [table[name] for name in table if name != "draw"])
    return pd.DataFrame(table, copy=False)


def _warn_of_notes(path: Path, rows: pd.Index, columns: list[np.ndarray]) -> None:
    has_number = np.full(len(rows), not columns)
    for column in columns:
        has_number |= ~np.isnan(column)
        if has_number.all():
            return
    if not has_number.all():
        warn(
            f"{path.name}, row {rows[has_number.argmin()]} has no numbers, so it counts as a failed draw; "
            "remove it if it is a note or a row of units"
        )


def _from_workbook(path: Path) -> tuple[_Layout, pd.DataFrame, str]:
    sheets = [rows for rows in read_workbook(path, None, lambda _, rows: list(rows)) if rows]
    if len(sheets) != 1:
        raise HivjaxError(f"{path.name} has {len(sheets)} sheets with cells; keep one, of draws")
    return _from_rows(_layout(path, "", _head(sheets[0])), sheets[0])


def _from_text(path: Path) -> tuple[_Layout, pd.DataFrame, str]:
    def score(text: str, delimiter: str) -> tuple[int, int]:
        with contextlib.suppress(HivjaxError):
            head = _head(delimited.read_rows(path, text, delimiter))
            layout = _layout(path, delimiter, head)
            cells = [
                cell for row, cells in head if row > layout.header for cell in cells[: len(layout.names)]
            ]
            return len(layout.names) > 1, sum(map(_is_number, cells))
        return 0, -1

    text = delimited.decode(path, path.read_bytes(), fix="save it as UTF-8")
    delimiter, text = delimited.find_delimiter(text, score)
    head = _head(delimited.read_rows(path, text, delimiter))
    layout = _layout(path, delimiter, head)
    if delimiter == "\t" and sum(map(bool, layout.names)) == 1:  # then tabs are only padding
        layout = replace(layout, delimiter=(delimiter := ","), names=list(filter(None, layout.names)))
    # pandas must be told the decimal mark, and its errors name no cell: any doubt is settled row by row.
    with contextlib.suppress(ValueError, OverflowError, pd.errors.ParserWarning), warnings.catch_warnings():
        warnings.simplefilter("ignore", pd.errors.DtypeWarning)
        warnings.simplefilter("error", pd.errors.ParserWarning)  # or a row that is too long is cut short
        mark = _decimal_mark(layout, head) or ("." if delimiter == "," else None)
        if mark and (content := _for_pandas(text, layout)):
            cells = read_csv(
                io.BytesIO(content),  # pyright: ignore[reportArgumentType]
                sep=delimiter,
                decimal=mark,
                header=None,
                names=range(len(layout.names)),
                index_col=False,
                skiprows=layout.header,
                skip_blank_lines=False,  # so that the index gives a row's number
                skipinitialspace=True,
                keep_default_na=False,
                na_values=[""],
                dtype={at: object for at in range(len(layout.names)) if not layout.holds_numbers(at)} or None,
            )
            return layout, cells.set_axis(cells.index + layout.header + 1), mark
    return _from_rows(layout, delimited.read_rows(path, text, delimiter))


def _for_pandas(text: str, layout: _Layout) -> bytes | None:
    """None for text that pandas would misread, or would fill out to a table far larger than the file."""
    # After a lone carriage return it may lose a delimiter, which shifts the row.
    if "\r" in text and text.count("\r") > text.count("\r\n"):
        if '"' in text:
            return None
        text = text.replace("\r\n", "\n").replace("\r", "\n")
    is_dense = text.count("\n") * len(layout.names) <= 2 * len(text)
    return text.encode() if is_dense and layout.delimiter.isascii() else None


def _from_rows(layout: _Layout, rows: Iterable[Row]) -> tuple[_Layout, pd.DataFrame, str]:
    body, width = [row for row in rows if row[0] > layout.header], len(layout.names)
    for row, cells in body:
        if len(cells) > width:
            raise _nameless(layout, row, len(cells) - 1, cells[-1])
    if len(body) * width > MAX_CELLS / 20 + 2 * sum(len(cells) for _, cells in body):
        raise HivjaxError(
            f"{layout.path.name} has {width:,} names, but most of its rows are shorter; fill them"
        )
    mark = _decimal_mark(layout, body) or "."
    grid = np.full((len(body), width), None)
    for at, (_, cells) in enumerate(body):
        grid[at, : len(cells)] = cells
    return layout, pd.DataFrame(grid, index=[row for row, _ in body], dtype=object), mark


def _head(rows: Iterable[Row]) -> list[Row]:
    head, size = [], 0
    try:
        for row in rows:
            head.append(row)
            size += len(row[1])
            if len(head) == _HEAD_ROWS or (size > _HEAD_CELLS and len(head) > 2):
                break
    except HivjaxError:
        if not head:  # a fault further down is for the reading of the whole file to name
            raise
    return head


def _layout(path: Path, delimiter: str, head: list[Row]) -> _Layout:
    """The header is the widest row above the numbers; any above it are titles."""
    if not head:
        raise HivjaxError(f"{path.name} is empty; give a row of names, then a row for each draw")
    above = [head[0], *takewhile(lambda row: not any(map(_is_number, filter(None, row[1]))), head[1:])]
    header, cells = max(above, key=lambda row: len(row[1]))
    if delimiter and len(joined := split_names(delimiter.join(cells), delimiter)) < len(cells):
        cells = joined  # I[FSW,acute] with no quotes
    return _Layout(path, delimiter, header, [name.strip() if clean(name) else "" for name in cells])


def _nameless(layout: _Layout, row: int, column: int, text: object) -> HivjaxError:
    commas = ", or write numbers with decimal points" * (layout.delimiter == ",")
    return HivjaxError(
        f"{layout.at(row, column, text)} has no name above it in row {layout.header}; "
        f"name its column or remove it{commas}"
    )


def _without_empty_rows(cells: pd.DataFrame) -> pd.DataFrame:
    is_empty = np.ones(len(cells), bool)
    for at in np.argsort([dtype.kind == "O" for dtype in cells.dtypes]):  # numbers are the quicker
        rest = cells.iloc[:, at].to_numpy()[is_empty]
        is_empty[is_empty] = (
            [not clean(x) if isinstance(x, str) else pd.isna(x) for x in rest]
            if rest.dtype.kind == "O"
            else pd.isna(rest)
        )
        if not is_empty.any():
            return cells
    return cells.loc[~is_empty]


def _number(text: str, mark: str) -> float | None:
    """NaN for a missing value, and None for what is no plain number, such as `<5` or `5%`."""
    if mark == "." or "." not in text:
        try:
            return float(text if mark == "." else text.replace(",", "."))
        except ValueError:
            pass
    text = clean(from_text(text))
    if text.lower() in _WORDS or is_missing(text):
        return _WORDS.get(text.lower(), math.nan)
    reading = parse_cell(text, mark) or {}
    number = reading.get("value")
    is_plain = number and len(reading) == 1 and number == Number(number.value)
    return number.value if number and is_plain and not re.search(r"[a-df-z]", text.lower()) else None


def _is_number(text: str) -> bool:
    return any(_number(text, mark) is not None for mark in ".,")


def _marked_cells(layout: _Layout, rows: Iterable[Row]) -> Iterator[tuple[int, int, str]]:
    for row, cells in rows:
        for column, text in enumerate(cells if row > layout.header else ()):
            if ("." in text or "," in text) and layout.holds_numbers(column):
                yield row, column, text


def _decimal_mark(layout: _Layout, rows: Iterable[Row]) -> str | None:
    """The mark that the first telling number shows. `1.234` and `1,234` show none, unless commas delimit."""
    doubt = None
    for row, column, text in _marked_cells(layout, rows):
        point, comma = _number(text, "."), _number(text, ",")
        if point is not None and (comma is None or (layout.delimiter == "," and "," not in text)):
            if not math.isnan(point):
                return "."
        elif point is None and comma is not None:
            return ","
        elif point is not None and not math.isnan(point):
            doubt = doubt or (row, column, text)
    if doubt:
        raise HivjaxError(
            f"{layout.at(*doubt)} could have a decimal mark or a thousands separator; "
            "add a 0 to its decimals, or write it with no separator"
        )
    return None


def _numbers(layout: _Layout, column: int, cells: pd.Series, mark: str) -> np.ndarray:
    if cells.dtype.kind in "biuf":
        return cells.to_numpy()
    found = [
        x if isinstance(x, float) else _number("" if x is None else str(x), mark) for x in cells.tolist()
    ]
    if None in found:
        at = found.index(None)
        text, name = str(cells.iloc[at]), layout.names[column]
        where = layout.at(int(cells.index.to_numpy()[at]), column, text)
        if _is_number(text):
            raise HivjaxError(f"{where} is not a number with the file's decimal mark {mark!r}; use one mark")
        raise HivjaxError(f"{where} is not a number; give {name[:60]!r} a plain number, or remove the row")
    return np.array(found)


def _labels(path: Path, cells: pd.Series) -> np.ndarray | list[str]:
    labels = [x.strip() if isinstance(x, str) else "" for x in cells.tolist()]
    if labels[-1].lower() in _TOTALS:
        raise HivjaxError(f"{path} ends with a row named {labels[-1]!r}, which is no draw; remove it")
    # Labels such as 007, 1.10 and NA are text: only those that a number gives back are numbers.
    for kind in (int, float):
        with contextlib.suppress(ValueError):
            numbers = np.array(list(map(kind, labels)))
            if numbers.dtype.kind != "O" and "nan" not in labels and [*map(str, numbers.tolist())] == labels:
                return numbers
    return list(map(from_text, labels))
