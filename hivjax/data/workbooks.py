"""xlsx workbooks to rows of text.

This takes the steps of openpyxl's `load_workbook` one by one. That function parses every string, and any
sheet with no stated dimension, before a size can be checked, and it fills in the gaps between far-off cells.
"""

import re
import warnings
import zipfile
from collections.abc import Callable, Iterator
from decimal import Decimal
from functools import lru_cache
from pathlib import Path
from typing import Any, TypeVar

from hivjax.data import limits
from hivjax.data.cells import clean
from hivjax.data.delimited import Row
from hivjax.errors import HivjaxError, suggest

T = TypeVar("T")


class _Archive(zipfile.ZipFile):
    def read(self, name: Any, pwd: bytes | None = None) -> bytes:
        """With no size, zipfile would unpack a gigabyte before it cut that to the stated one."""
        with self.open(name) as member:
            return member.read(self.getinfo(name).file_size)

    def check_size(self, path: Path) -> None:
        members = self.infolist()
        if any(each.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED) for each in members):
            raise zipfile.BadZipFile("xlsx allows no other packing, and zipfile unpacks those with no limit")
        if sum(each.file_size for each in members) > limits.MAX_BYTES:  # no more than is stated is ever read
            total = 0
            for each in members:
                with self.open(each) as member:
                    each.file_size = 0
                    while chunk := member.read(limits.CHUNK):
                        each.file_size += len(chunk)
                        limits.check_bytes(path, total := total + len(chunk), unpacked=True)


def read_workbook(path: Path, wanted: str | None, build: Callable[[str, Iterator[Row]], T]) -> list[T]:
    """`build(title, rows)` for the sheet wanted, or for each."""
    from openpyxl.reader.excel import ExcelReader
    from openpyxl.styles.stylesheet import apply_stylesheet
    from openpyxl.xml.constants import SHARED_STRINGS

    try:
        with path.open("rb") as file, _Archive(file) as archive, warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")  # about styles, which are not read
            archive.check_size(path)
            reader: Any = ExcelReader(file, data_only=True, keep_links=False)
            reader.archive = archive
            reader.read_manifest()
            reader.read_workbook()
            parts = {
                sheet.name: link.target
                for sheet, link in reader.parser.find_sheets()
                if link.target in reader.valid_files and "chartsheet" not in link.Type
            }
            if not parts:
                raise zipfile.BadZipFile("no sheets")
            if wanted is not None:
                if wanted not in parts:
                    raise HivjaxError(f"{path.name} has no sheet {wanted!r}; {suggest(wanted, parts)}")
                parts = {wanted: parts[wanted]}
            blanks = b""
            if (strings := reader.package.find(SHARED_STRINGS)) is not None:
                with archive.open(strings.PartName[1:]) as xml:
                    blanks = limits.blank_strings(xml)
            for title, part in parts.items():
                with archive.open(part) as xml:
                    limits.survey_xml(f"{path.name}, sheet {title!r}", xml, blanks)
            reader.read_strings()
            apply_stylesheet(archive, reader.wb)
            return [build(title, _rows(reader, part)) for title, part in parts.items()]
    except HivjaxError:
        raise
    except Exception as error:  # openpyxl passes on whatever its zip and XML parsers raise
        raise HivjaxError(
            f"{path.name} is not a readable xlsx workbook; unpack it if it is a zip, or save it again"
        ) from error


def _rows(reader: Any, part: str) -> Iterator[Row]:
    from openpyxl.cell.read_only import ReadOnlyCell
    from openpyxl.worksheet._reader import WorkSheetParser
    from openpyxl.worksheet.worksheet import Worksheet

    book = reader.wb
    page = Worksheet(book)  # through which a cell finds its number format
    dates = {"date_formats": book._date_formats, "timedelta_formats": book._timedelta_formats}
    with reader.archive.open(part) as xml:
        parser = WorkSheetParser(xml, reader.shared_strings, data_only=True, epoch=book.epoch, **dates)
        for number, cells in parser.parse():
            texts = {cell["column"]: _text(ReadOnlyCell(page, **cell)) for cell in cells}
            if filled := {column: text for column, text in texts.items() if text and clean(text)}:
                row = [""] * max(filled)
                for column, text in filled.items():
                    row[column - 1] = text
                yield number, row


@lru_cache(maxsize=256)
def _is_percent(number_format: str) -> bool:
    return "%" in re.sub(r'"[^"]*"|\\.', "", number_format)


def _text(cell: Any) -> str:
    """A stored number is written with no decimal mark (1.25 as 125e-2), so that none can be mistaken."""
    value = cell.value
    if value is None or isinstance(value, str):
        return value or ""
    if isinstance(value, bool) or not isinstance(value, int | float):
        return str(value)
    percent = _is_percent(cell.number_format or "")
    number = Decimal(repr(value)).scaleb(2 if percent else 0)
    places = max(0, -int(number.normalize().as_tuple().exponent))
    return f"{int(number.scaleb(places))}{f'e-{places}' if places else ''}{'%' if percent else ''}"
