"""The tagged blocks of a .DP or .PJN member. Only those that are asked for are parsed."""

import csv
import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import islice, pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hivjax.errors import HivjaxError, warn

Values = NDArray[np.float64]

MISSING = -9999
DATA = 3  # the first column of numbers

# Real files have under 600 blocks, and those that are read have under 500 rows and 1 MB.
_MAX_BLOCKS, _MAX_ROWS, _MAX_BYTES = 20_000, 2_000, 3_000_000
_LARGEST = 1e11
_TAG = re.compile(rb'\n"?<([^<>\r\n]{1,80})>')


class Unreadable(Exception):
    """A part of a file is not what its name promises. The rest may still be read."""


@contextmanager
def skipping(file: str) -> Iterator[None]:
    try:
        yield
    except Unreadable as problem:
        warn(f"{file}: {problem}, so it is skipped; export those figures from Spectrum if you need them")


def decode(content: bytes) -> str:
    try:
        return content.decode("utf-8-sig")
    except UnicodeDecodeError:
        return content.decode("cp1252", "replace")


def number(text: str) -> float:
    """NaN for anything else. Spectrum writes no thousands separators, so a comma is a decimal mark."""
    try:
        value = float(text.replace(",", "."))
    except ValueError:
        return np.nan
    return value if abs(value) < _LARGEST else np.nan


class TaggedBlock(NamedTuple):
    """Rows count from the tag's own, which is 0."""

    tag: str
    rows: list[list[str]]

    @property
    def version(self) -> str:
        return self.tag.rpartition(" ")[2]

    def unreadable(self, reason: str) -> Unreadable:
        return Unreadable(f"block <{self.tag}> {reason}")

    def cells(self, row: int) -> list[str]:
        return self.rows[row][DATA:] if row < len(self.rows) else []

    def text(self, row: int) -> str:
        return " ".join("".join(self.cells(row)[:1]).split())

    def numbers(self, rows: Sequence[int], width: int, *, length: int = 0, blank: int = 0) -> Values:
        """These rows, with NaN where missing. The block must end with the last, or have `length` rows.

        `blank` is the number of empty columns that come before the numbers.
        """
        length = length or max(rows) + 1
        if len(self.rows) != length:
            raise self.unreadable(f"has {len(self.rows)} rows where {length} are expected")
        values = np.empty((len(rows), width))
        for at, row in enumerate(rows):
            cells = self.cells(row)
            if len(cells) != blank + width or any(cells[:blank]):
                raise self.unreadable(f"does not have the {width} numbers that are expected in row {row}")
            values[at] = [number(cell) for cell in cells[blank:]]
            if np.isnan(values[at]).any():
                cell = cells[blank + np.isnan(values[at]).argmax()]
                raise self.unreadable(f"has {cell[:20]!r} for a number in row {row}")
        return np.where(values == MISSING, np.nan, values)

    def within(self, values: Values, low: float, high: float) -> Values:
        outside = values[(values < low) | (values > high)]
        if outside.size:
            raise self.unreadable(f"has {outside[0]:g}, outside {low:g} to {high:g}")
        return values

    def adds_up(self, parts: Values, total: Values | float) -> None:
        if (abs(parts - total) > 1 + 0.01 * np.abs(total)).any():
            raise self.unreadable("has parts that do not add up to their total")


class TaggedFile:
    def __init__(self, file: str, content: bytes) -> None:
        self._content = content = b"\n" + content.removeprefix(b"\xef\xbb\xbf")
        tags = [(m[1].decode("latin-1"), m.start()) for m in islice(_TAG.finditer(content), _MAX_BLOCKS + 1)]
        if len(tags) > _MAX_BLOCKS:
            raise HivjaxError(f"{file} has over {_MAX_BLOCKS:,} tags; save it again in Spectrum")
        self._file = file
        self._spans: dict[str, dict[str, list[slice]]] = defaultdict(lambda: defaultdict(list))
        for (tag, start), (_, end) in pairwise([*tags, ("", len(content))]):
            name, version = re.split(r" (?=MV\d*$)", tag) if re.search(r" MV\d*$", tag) else (tag, "")
            # Letter case varies, as in <PrevSUrveyName MV>.
            self._spans[name.lower()][version].append(slice(start + 1, end))

    def find(self, name: str, *known: str, needed: bool = False) -> TaggedBlock | None:
        """The block in one of the known versions, newest first. None if the file has no version of it."""
        present = self._spans.get(name.lower(), {})
        version = next((version for version in known or ("",) if version in present), None)
        unknown = [f"<{f'{name} {other}'.strip()}>" for other in present if other not in (known or ("",))]
        if unknown:
            problem = Unreadable(f"block {unknown[0]} is a version that hivjax does not know")
            if version is None:
                raise problem
            with skipping(self._file):
                raise problem
        if version is None:
            if needed:
                raise Unreadable(f"block <{name}> is missing")
            return None
        return self._parse(f"{name} {version}".strip(), present[version])

    def get(self, name: str, *known: str) -> TaggedBlock:
        block = self.find(name, *known, needed=True)
        assert block is not None
        return block

    def _parse(self, tag: str, spans: list[slice]) -> TaggedBlock:
        block, content = TaggedBlock(tag, []), self._content[spans[0]]
        if any(self._content[span] != content for span in spans[1:]):
            raise block.unreadable("occurs twice, with different contents")
        if len(content) > _MAX_BYTES or content.count(b"\n") > _MAX_ROWS:
            raise block.unreadable("is far larger than Spectrum writes it")
        try:
            block.rows.extend(csv.reader(line.rstrip(", \r") for line in decode(content).split("\n")))
        except csv.Error as error:
            raise block.unreadable("is not valid CSV") from error
        while block.rows and not block.rows[-1]:
            block.rows.pop()
        return block
