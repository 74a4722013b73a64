"""A result's tables as one xlsx workbook."""

import io
import math
import re
from collections.abc import Iterable
from pathlib import PurePosixPath
from typing import Any

from openpyxl import Workbook
from openpyxl.cell import WriteOnlyCell
from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE
from openpyxl.styles import Font
from openpyxl.utils import get_column_letter

from hivjax.report.saved import Result

MAX_ROWS, MAX_COLUMNS = 5000, 500  # larger tables are for programs, which read the CSV file far sooner


def render_workbook(result: Result) -> bytes:
    book = Workbook(write_only=True)
    contents = add_sheet(book, "contents", ["sheet", "title", "file", "note"], [24, 60, 32, 80])
    for entry in result.manifest["tables"]:
        table = result.table(entry) if entry["rows"] <= MAX_ROWS else None
        if table is None or len(table.columns) > MAX_COLUMNS:
            size = f"{entry['rows']:,} rows" if table is None else f"{len(table.columns):,} columns"
            add_row(contents, ["", entry["title"], entry["file"], f"{size}, so it is in the CSV file only"])
            continue
        name = _free_title(PurePosixPath(entry["file"]).stem, book.sheetnames)
        sheet = add_sheet(book, name, list(table.columns), [max(14, len(each) + 3) for each in table.columns])
        for row in table.itertuples(index=False):
            add_row(sheet, row)
        add_row(contents, [name, entry["title"], entry["file"], entry["note"]])
    content = io.BytesIO()
    book.save(content)
    return content.getvalue()


def add_sheet(book: Workbook, title: str, headings: list[str], widths: list[int]) -> Any:
    sheet = book.create_sheet(title)
    sheet.freeze_panes = "A2"
    for index, width in enumerate(widths, 1):
        sheet.column_dimensions[get_column_letter(index)].width = width
    cells = [_cell(sheet, heading) for heading in headings]
    for cell in cells:
        cell.font = Font(bold=True)
    sheet.append(cells)
    return sheet


def add_row(sheet: Any, row: Iterable[Any]) -> None:
    sheet.append([_cell(sheet, value) for value in row])


def _cell(sheet: Any, value: Any) -> Any:
    if isinstance(value, float) and not math.isfinite(value):
        return None if math.isnan(value) else str(value)
    if not isinstance(value, str):
        return value
    cell = WriteOnlyCell(sheet, ILLEGAL_CHARACTERS_RE.sub("\ufffd", value))
    cell.data_type = "s"  # openpyxl would take "=..." for a formula, and "#N/A" for an error
    return cell


def _free_title(name: str, taken: list[str]) -> str:
    """Excel allows 31 characters, and ignores case."""
    stem, used = re.sub(r"[^\w+-]", "_", name), {each.casefold() for each in taken}
    titles = (stem[:31] if n == 1 else f"{stem[:27]}-{n}" for n in range(1, len(used) + 2))
    return next(each for each in titles if each.casefold() not in used)
