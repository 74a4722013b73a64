"""What every reader gives: a record for each area, series and year."""

import math
from typing import NamedTuple

from hivjax.data.areas import Label
from hivjax.data.cells import Number
from hivjax.data.indicators import Indicator
from hivjax.data.sheets import Sheet


class Record(NamedTuple):
    area: Label
    series: Indicator
    year: int
    value: Number
    lower: Number
    upper: Number
    sheet: Sheet
    row: int
    column: int
    sample_size: float = math.nan
    timing: str = ""  # "mid-year" or "end of year", where the source says
    projected: bool = False
    source: str = ""  # the file that a saved table took it from
    remark: str = ""  # a note on it that mentions a subgroup

    @property
    def place(self) -> str:
        return self.sheet.at(self.row, self.column)


class Extract(NamedTuple):
    records: list[Record]
    areas: list[Label]  # with those that have no values
