"""The household surveys and the key populations that the .DP member holds."""

import math

import numpy as np

from hivjax.data.spectrum.blocks import TaggedBlock, Values, number
from hivjax.data.spectrum.results import BANDS
from hivjax.data.spectrum.series import SURVEY, SpectrumRecords, label, series_of

# The version of the data, and that of the names, years and flags that go with it.
_VERSIONS = {"MV5": "MV3", "MV4": "MV2", "MV3": "MV"}
_STRATA = [(sex, age) for sex in ("all", "men", "women") for age in ("2-4", *BANDS[1:])]
_UNSET_YEAR = 1990
_KEY_POPULATIONS = ("female_sex_workers", "msm", "pwid", "transgender")
_KEY_MEASURES = {"population": 1, "prevalence": 100, "on_art_percent": 100, "new_infections": 1}


def add_surveys(table: SpectrumRecords) -> None:
    blocks = table.file.blocks
    block = blocks.find("PrevSurveyData", *_VERSIONS)
    if block is None:
        return
    names, dates, flags = (
        blocks.get(f"PrevSurvey{part}", _VERSIONS[block.version]) for part in ("Name", "Year", "Used")
    )
    count = max(len(dates.cells(2)), 1)
    years, used = dates.numbers([2], count)[0], flags.numbers([2], count)[0]
    for at, strata in enumerate(_surveys(block, count)):
        # A zero is a cell that was never filled in, unless it has a bound or a sample size.
        given = (strata[:, 0] > 0) | ((strata[:, 0] == 0) & (strata[:, 2:] > 0).any(axis=1))
        if not given.any() or (years[at] == _UNSET_YEAR and not used[at]):
            continue
        if years[at] not in range(1980, 2101):
            raise dates.unreadable(f"has {years[at]:g} for the year of a survey")
        year, name = int(years[at]), label("survey", "".join(names.cells(2)[at : at + 1]))
        rows = [(_STRATA[row], strata[row]) for row in np.flatnonzero(given)]
        clash = any(table.has(series_of("prevalence", *who, labels=[SURVEY]), year) for who, _ in rows)
        for who, (value, lower, upper, size) in rows:
            series = series_of("prevalence", *who, labels=[SURVEY, name])
            if clash:
                series = table.apart(series, [year])
            else:
                # One name for every year, so that a stratum is one series.
                series = series._replace(indicator=series_of("prevalence", *who, labels=[SURVEY]).indicator)
            bounds = (lower, upper) if lower <= value <= upper and lower < upper else (math.nan, math.nan)
            table.observed(series, year, value, bounds, size if _fits(value, bounds, size) else math.nan)


def _surveys(block: TaggedBlock, count: int) -> Values:
    """Over (survey, stratum), each with its prevalence, bounds and sample size."""
    step = 1 + len(_STRATA)
    if len(block.rows) != 3 + step * count:
        raise block.unreadable(f"does not have {step} rows for each of {count} surveys")
    rows = [4 + step * survey + stratum for survey in range(count) for stratum in range(len(_STRATA))]
    values = block.numbers(rows, 5)[:, 1:]
    values[np.isin(values, (-100, -1))] = np.nan
    block.within(values[:, :3], 0, 100)
    if block.version == "MV3":
        values[:, 3] /= 100  # it was saved as a percentage is, times 100
    return values.reshape(count, len(_STRATA), 4)


def _fits(percent: float, bounds: tuple[float, float], size: float) -> bool:
    """False of a sample size that is over 30 times more or less than its bounds imply."""
    implied = percent * (100 - percent) * (2 * 1.96 / max(bounds[1] - bounds[0], 1e-9)) ** 2
    return not implied > 0 or implied / 30 < size < implied * 30


def add_key_populations(table: SpectrumRecords) -> None:
    blocks = table.file.blocks
    block = blocks.find("KeyPops", "MV")
    if block is None:
        return
    values = block.within(block.numbers(range(2, 6), len(_KEY_POPULATIONS)), 0, math.inf)
    block.within(values[1:3], 0, 1)
    if not (values > 0).any():
        return
    year = number(blocks.get("KeyPopsYear", "MV").text(2))
    if year not in range(1980, 2101):
        raise block.unreadable("has no year")
    for (measure, scale), row in zip(_KEY_MEASURES.items(), values, strict=True):
        for group, value in zip(_KEY_POPULATIONS, row, strict=True):
            if value > 0:
                table.observed(series_of(measure, group=group), int(year), scale * value)
