"""Spectrum's own estimates, as arrays over (sex, age, year) with men first, as in the file."""

import math
from collections.abc import Callable

import numpy as np

from hivjax.data.spectrum.blocks import TaggedBlock, Values, skipping
from hivjax.data.spectrum.projection import SpectrumFile
from hivjax.errors import warn

FILE_SEXES = ("men", "women")
AGES = 81  # 0 to 79, and 80+
BANDS = (*(f"{age}-{age + 4}" for age in range(0, 80, 5)), "80+")
MEASURES = ("population", "plhiv", "new_infections", "aids_deaths", "on_art")

_BY_BAND = {"plhiv": "HIV", "new_infections": "NewInfections", "on_art": "OnART"}
_BY_AGE = {
    "plhiv": ("HIVBySingleAge", "MV2"),
    "aids_deaths": ("AidsDeathsByAge", "MV2"),
    "new_infections": ("NewInfectionsBySingleAge", "MV"),
    "on_art": ("OnARTBySingleAge", "MV"),
}


def in_bands(by_age: Values) -> Values:
    return np.add.reduceat(by_age, range(0, AGES, 5), axis=1)


def results_by_band(file: SpectrumFile) -> dict[str, Values]:
    """From the single ages, if the block of five-year bands cannot be read."""
    found = {}
    for measure in MEASURES:
        values = _attempt(file, measure, _by_band) if measure != "population" else None
        if values is None and (by_age := _attempt(file, measure, _by_age)) is not None:
            values = in_bands(by_age)
        if values is not None:
            found[measure] = values
    if "plhiv" in found and not (found["plhiv"] > 0).any():
        warn(f"{file.path.name} has no HIV results; turn on AIM in Spectrum, show a result, and save it")
        return {measure: values for measure, values in found.items() if measure == "population"}
    return found


def results_by_age(file: SpectrumFile) -> dict[str, Values]:
    found = {measure: _attempt(file, measure, _by_age) for measure in MEASURES}
    return {measure: values for measure, values in found.items() if values is not None}


def _attempt(
    file: SpectrumFile, measure: str, read: Callable[[SpectrumFile, str], Values | None]
) -> Values | None:
    with skipping(file.path.name):
        return read(file, measure)
    return None


def _by_band(file: SpectrumFile, measure: str) -> Values:
    years = len(file.years)
    if measure == "aids_deaths":
        block = file.blocks.get("AIDSDeaths", "MV2")
        values = block.numbers(range(3, 39), years).reshape(2, -1, years)
    else:
        block = file.blocks.get(_BY_BAND[measure], "MV")
        values = _after_both_sexes(block, 1 + len(BANDS), years)
    block.adds_up(values[:, 1:].sum(axis=1), values[:, 0])
    return _counts(file, block, values[:, 1:])


def _by_age(file: SpectrumFile, measure: str) -> Values | None:
    years = len(file.years)
    if measure == "population":
        block = file.blocks.get("BigPop", "MV3", "MV2")
        # MV2 follows each sex's total with its urban and rural parts.
        women, length = (84, 165) if block.version == "MV3" else (246, 489)
        values = block.numbers([*range(3, 3 + AGES), *range(women, women + AGES)], years, length=length)
    elif (block := file.blocks.find(*_BY_AGE[measure])) is None:
        return None
    elif block.version == "MV2":
        values = block.numbers(range(3, 3 + 2 * AGES), years)
    else:
        values = _after_both_sexes(block, AGES, years)
    # A file that was brought over from an older Spectrum has the newer blocks, full of zeros.
    return _counts(file, block, values.reshape(2, AGES, years)) if (values > 0).any() else None


def _after_both_sexes(block: TaggedBlock, ages: int, years: int) -> Values:
    """From rows that come in threes: both sexes, men, women."""
    values = block.numbers(range(2, 2 + 3 * ages), years).reshape(ages, 3, years).swapaxes(0, 1)
    block.adds_up(values[1] + values[2], values[0])
    return values[1:]


def _counts(file: SpectrumFile, block: TaggedBlock, values: Values) -> Values:
    """Emigration can take a small cohort below zero. Many such cells mean a wrong layout."""
    negative = values < -0.5
    if negative.mean() > 0.01:
        block.within(values, -0.5, math.inf)
    if negative.any():
        warn(
            f"{file.path.name}: block <{block.tag}> has negative counts ({negative.sum()} in all), "
            "which are read as missing; check its migration in Spectrum"
        )
    return np.where(negative, np.nan, np.maximum(values, 0))
