"""What holds for a whole file: its area, years, version and validity, and where its data end."""

import math
import re
from dataclasses import dataclass
from datetime import date, timedelta
from functools import cached_property
from pathlib import Path

import numpy as np

from hivjax.data.areas import Label
from hivjax.data.spectrum.archive import unpack
from hivjax.data.spectrum.blocks import TaggedBlock, TaggedFile, Unreadable, Values, number, skipping
from hivjax.errors import HivjaxError, warn

MID_YEAR, END_OF_YEAR = "mid-year", "end of year"

_CALENDAR_YEARS_FROM = 6.2
_DAY_ZERO = date(1899, 12, 30)


@dataclass(frozen=True)
class SpectrumFile:
    path: Path
    members: dict[str, bytes]
    blocks: TaggedFile
    area: Label
    years: range
    version: str
    timing: str
    valid: bool

    @cached_property
    def adult_art(self) -> tuple[Values, Values]:
        """As entered for 31 December, over (men and women, year): as numbers, and as percentages."""
        with skipping(self.path.name):
            if block := self.blocks.find("HAARTBySex", "MV"):
                kinds = self.blocks.get("HAARTBySexPerNum", "MV")
                percent = kinds.within(kinds.numbers((4, 5), len(self.years)), 0, 1)
                entered = block.within(block.numbers((4, 5), len(self.years)), 0, math.inf)
                entered[entered == 0] = np.nan
                return np.where(percent == 0, entered, np.nan), np.where(percent == 1, entered, np.nan)
        return self.nothing(2), self.nothing(2)

    @cached_property
    def viral_loads(self) -> tuple[Values, Values]:
        """People tested, and those found suppressed, over (children, men and women, year)."""
        rows = self.cascade_input("ViralSuppressionInput", 9)
        return rows[1::3], rows[2::3]

    def nothing(self, rows: int) -> Values:
        return np.full((rows, len(self.years)), np.nan)

    def cascade_input(self, name: str, count: int) -> Values:
        """Rows by year. A zero is a cell that was never filled in."""
        values, rows = self.nothing(count), range(2, 2 + count)
        with skipping(self.path.name):
            block = self.blocks.find(name, "MV4", "MV3")
            if block and block.version == "MV4":
                values = block.within(block.numbers(rows, len(self.years)), 0, math.inf)
            elif block:
                # MV3 starts in 2010, and is described as ending either in 2025 or with the projection.
                to_the_end = range(max(2010, self.years.start), self.years.stop)
                entered = range(2010, 2026) if len(block.cells(2)) == 1 + 16 else to_the_end
                found = block.within(block.numbers(rows, len(entered), blank=1), 0, math.inf)
                values[:, np.isin(self.years, entered)] = found[:, np.isin(entered, self.years)]
        return np.where(values > 0, values, np.nan)

    @cached_property
    def calculated(self) -> date | None:
        with skipping(self.path.name):
            block = self.blocks.find("ValidDate", "MV")
            # The date in words beside this count of days has the order of its writer's locale.
            if block and 36_526 <= (days := number(block.text(2))) < 73_051:
                return _DAY_ZERO + timedelta(days=days)
        return None

    @cached_property
    def last_data_year(self) -> int:
        """A file does not mark its projections, so this is worked out as docs/spectrum.md states."""
        years = np.array(self.years)
        past = years < (self.calculated.year if self.calculated else date.today().year)
        counts, percentages = map(_new_entries, self.adult_art)
        counted = counts | (self.viral_loads[0] > 0).any(axis=0)
        if not self.calculated:
            warn(f"{self.path.name} has no date, so check which years are marked as projected")
        for with_data in (counted & past, percentages & past, past):
            if with_data.any():
                return int(years[with_data][-1])
        return self.years[0] - 1


def _new_entries(values: Values) -> np.ndarray:
    """The years whose entry is not the year before's, carried forward."""
    return ((values > 0) & (np.diff(np.nan_to_num(values), prepend=0) != 0)).any(axis=0)


def open_pjnz(path: Path) -> SpectrumFile:
    members = unpack(path)
    blocks = TaggedFile(path.name, members.pop(".dp"))
    about = TaggedFile(path.name, members.pop(".pjn", b""))
    try:
        first, last = (_year(blocks.get(name, "MV2")) for name in ("FirstYear", "FinalYear"))
        if last < first:
            raise Unreadable(f"its final year, {last}, is before its first")
        version, release = _version(path, blocks, about)
        area = _area(path, about)
    except Unreadable as problem:
        raise HivjaxError(
            f"{path.name} cannot be read: {problem}; open and save it in Spectrum 5.5 to 6.4"
        ) from None
    timing = MID_YEAR if release < _CALENDAR_YEARS_FROM else END_OF_YEAR
    years = range(first, last + 1)
    return SpectrumFile(path, members, blocks, area, years, version, timing, _is_valid(path, blocks))


def _year(block: TaggedBlock) -> int:
    year = number(block.text(2))
    if year not in range(1900, 2201):
        raise block.unreadable(f"has {block.text(2)[:20]!r} for a year")
    return int(year)


def _version(path: Path, blocks: TaggedFile, about: TaggedFile) -> tuple[str, float]:
    """That which worked out the results, or else that which saved the file."""
    for member, tag, row in ((blocks, ("ValidVers", "MV"), 2), (about, ("Projection General",), 4)):
        with skipping(path.name):
            block = member.find(*tag)
            if block and (found := re.match(r"[1-9]\d?([.,]\d+|\b)", block.text(row))):
                return block.text(row)[:40].replace(",", "."), number(found[0])
    raise Unreadable("block <ValidVers MV> gives no version, so the timing of its results is unknown")


def _is_valid(path: Path, blocks: TaggedFile) -> bool:
    flag = ""
    with skipping(path.name):
        flag = blocks.get("ProjectionValid", "MV2").text(2)
    if flag != "1":
        state = "are stale: its inputs changed after they were worked out" if flag == "0" else "may be stale"
        warn(f"the results in {path.name} {state}; open it in Spectrum, show a result, and save it")
    return flag == "1"


def _area(path: Path, about: TaggedFile) -> Label:
    import pycountry

    block = about.find("Projection Parameters")
    found = pycountry.countries.get(numeric=block.text(2).zfill(3)) if block else None
    country: dict[str, str] = dict(found) if found else {}
    name = country.get("common_name") or country.get("name", "")
    regions = (about.find(f"Projection Parameters - Subnational Region Name{n}") for n in ("2", ""))
    if region := next((block.text(2)[:80] for block in regions if block), ""):
        # With no code, since a province's numbers must not join its country's.
        return Label(f"{region} ({name or 'region'})", "")
    if not country:
        warn(f"{path.name} names no country that has an ISO number; set area to name it")
    return Label(name, country.get("alpha_3", ""))
