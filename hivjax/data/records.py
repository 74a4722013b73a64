"""What every reader gives: a record for each area, series and year."""

import math
from enum import Enum, auto
from typing import NamedTuple

from hivjax.data.areas import Label
from hivjax.data.cells import Number
from hivjax.data.indicators import Indicator
from hivjax.data.sheets import Sheet


class Share(Enum):
    """How a share was read, where the sheet left its unit in doubt."""

    FRACTION = auto()
    SMALL = auto()  # as a percentage, though it could be a fraction
    UNSTATED = auto()  # as written
    STRAY = auto()  # over 1 among fractions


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
    share: Share | None = None
    told_apart: str = ""  # the header of a column that was added to its name, as another row has its labels
    dated_by: str = ""  # where its year is from, if its table has none and the user gave none

    @property
    def place(self) -> str:
        return self.sheet.at(self.row, self.column)


class Extract(NamedTuple):
    records: list[Record]
    areas: list[Label]  # with those that have no values
