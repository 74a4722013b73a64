"""Numbers from a PJNZ as the table's records."""

import math
import re
from collections import Counter
from collections.abc import Iterable, Sequence

from hivjax.data.cells import Number, words
from hivjax.data.indicators import PEOPLE, PERCENT, Indicator, standard_series
from hivjax.data.records import Record
from hivjax.data.sheets import Sheet
from hivjax.data.spectrum.blocks import Values
from hivjax.data.spectrum.projection import SpectrumFile

SURVEY = "source: survey"

_ABSENT = Number(math.nan)


class _WholeFile(Sheet):
    """A sum over ages has no one cell for a message to name."""

    def at(self, row: int, column: int) -> str:
        return self.path.name


def label(name: str, value: str) -> str:
    """Without the marks that set one label apart from the next."""
    text = " ".join(re.sub("[:;]", " ", value[:100]).split())
    return f"{name}: {text if words(text) else 'unnamed'}"


def series_of(
    measure: str, sex: str = "all", age: str = "all", group: str = "all", labels: Iterable[str] = ()
) -> Indicator:
    unit = PERCENT if measure == "prevalence" or "_percent" in measure else PEOPLE
    return standard_series(measure, unit, sex=sex, age=age, group=group, labels="; ".join(labels))


class SpectrumRecords:
    def __init__(self, file: SpectrumFile) -> None:
        self.file = file
        self.records: list[Record] = []
        self._sheet = _WholeFile(file.path, "", ",", [[""]], [1])
        self._taken: set[tuple[str, int]] = set()
        self._namesakes: Counter[str] = Counter()

    def has(self, series: Indicator, year: int) -> bool:
        return (series.indicator, year) in self._taken

    def yearly(self, series: Indicator, values: Values, timing: str, years: Iterable[int] = ()) -> None:
        """A series that runs on into the projection. NaN gives no record."""
        area, sheet, last = self.file.area, self._sheet, self.file.last_data_year
        for year, value in zip(years or self.file.years, values.tolist(), strict=True):
            if not math.isnan(value):
                self._taken.add((series.indicator, year))
                cell = (area, series, year, Number(value), _ABSENT, _ABSENT, sheet, 0, 0)
                self.records.append(Record(*cell, timing=timing, projected=year > last))

    def observed(
        self,
        series: Indicator,
        year: int,
        value: float,
        bounds: tuple[float, float] = (math.nan, math.nan),
        sample_size: float = math.nan,
    ) -> None:
        self._taken.add((series.indicator, year))
        estimate, lower, upper = (Number(float(each)) for each in (value, *bounds))
        size = float(sample_size) if sample_size > 0 else math.nan
        self.records.append(
            Record(self.file.area, series, year, estimate, lower, upper, self._sheet, 0, 0, sample_size=size)
        )

    def apart(self, series: Indicator, years: Sequence[int]) -> Indicator:
        """Two sites or surveys may have one name. The later is numbered."""
        numbered = series
        while any(self.has(numbered, year) for year in years):
            self._namesakes[series.indicator] += 1
            labels = [*filter(None, [series.labels]), f"number: {self._namesakes[series.indicator] + 1}"]
            numbered = series_of(series.measure, series.sex, series.age_group, series.group, labels)
        return numbered
