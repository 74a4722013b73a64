"""A PJNZ's demography and natural history as labelled arrays, with its results by single year of age."""

import math
import os
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from hivjax.data.spectrum.blocks import Values, skipping
from hivjax.data.spectrum.projection import SpectrumFile, open_pjnz
from hivjax.data.spectrum.results import AGES, BANDS, FILE_SEXES, results_by_age
from hivjax.errors import HivjaxError

if TYPE_CHECKING:
    import xarray as xr

_LABELS = {
    "sex": list(FILE_SEXES),
    "age": list(range(AGES)),
    "adult_age": ["15-24", "25-34", "35-44", "45+"],
    "cd4": ["500+", "350-499", "250-349", "200-249", "100-199", "50-99", "0-49"],
    "art_duration": ["0-6 months", "7-12 months", "over 12 months"],
}
_BY_AGE, _BY_CD4 = "sex age year", "sex adult_age cd4"
_BAND_OF_AGE = np.arange(AGES) // 5
_BAND_WIDTH = np.bincount(_BAND_OF_AGE)[_BAND_OF_AGE, None]
_MAX_RATE = 20


class _Variable(NamedTuple):
    name: str
    dims: str
    values: Values
    units: str


def read_spectrum(path: str | os.PathLike[str]) -> "xr.Dataset":
    """Read a Spectrum PJNZ's inputs, and its results by single year of age, as labelled arrays.

    Args:
        path: The PJNZ. For its results and surveys as a table, use `read_data`.

    Returns:
        A Dataset over `year`, `sex`, `age` (80 is 80 and over), `adult_age`, `cd4` and `art_duration`,
        whose labels `hj.axes` takes. Each variable has `units`. The attributes are `area`, `code`,
        `version`, `valid`, `timing`, `last_data_year` and `source`. What the file lacks is left out.
    """
    import xarray as xr

    if not isinstance(path, str | os.PathLike):
        raise HivjaxError(f"path is a {type(path).__name__}; give the path of one PJNZ")
    file = open_pjnz(Path(path).expanduser())
    found = [_Variable(name, _BY_AGE, values, "people") for name, values in results_by_age(file).items()]
    for read in _READERS:
        with skipping(file.path.name):
            for variable in read(file):
                found.append(variable)  # one at a time, so that a later block's fault keeps the earlier
    if not found:
        raise HivjaxError(f"{file.path.name} has no block that can be read; save it in Spectrum 5.5 to 6.4")
    years = np.array(file.years)
    dataset = xr.Dataset(
        {each.name: (each.dims.split(), each.values, {"units": each.units}) for each in found},
        coords={"year": years, **_LABELS, "projected": ("year", years > file.last_data_year)},
        attrs={
            "area": file.area.name,
            "code": file.area.code,
            "version": file.version,
            "valid": int(file.valid),  # NetCDF has no booleans
            "timing": file.timing,
            "last_data_year": file.last_data_year,
            "source": file.path.name,
        },
    )
    return dataset.sel(sex=["women", "men"]).transpose("year", ...)


def _yearly(file: SpectrumFile, tag: str, rows: Sequence[int], low: float, high: float) -> Values:
    block = file.blocks.get(*tag.split())
    return block.within(block.numbers(rows, len(file.years)), low, high)


def _survival(file: SpectrumFile) -> Iterator[_Variable]:
    # The file's row for an age is survival into it. The last is that within 80+.
    rows = _yearly(file, "SurvRate MV2", range(3, 167), 1e-3, 1).reshape(2, AGES + 1, -1)
    yield _Variable("birth_survival", "sex year", rows[:, 0], "share")
    yield _Variable("survival", _BY_AGE, rows[:, 1:], "share")
    yield _Variable("mortality", _BY_AGE, -np.log(rows[:, 1:]), "per year")


def _fertility(file: SpectrumFile) -> Iterator[_Variable]:
    total = _yearly(file, "TFR MV", [2], 0, 15)[0]
    yield _Variable("total_fertility", "year", total, "births per woman")
    block = file.blocks.get("ASFR", "MV")
    percent = np.zeros((len(BANDS), len(file.years)))
    percent[3:10] = block.within(block.numbers(range(3, 10), len(file.years)), 0, 100)
    block.adds_up(percent.sum(axis=0), 100)
    rates = total * (percent / percent.sum(axis=0))[_BAND_OF_AGE] / _BAND_WIDTH
    yield _Variable("fertility", "age year", rates, "births per woman per year")


def _sex_ratio_at_birth(file: SpectrumFile) -> Iterator[_Variable]:
    ratio = _yearly(file, "SexBirthRatio MV", [2], 50, 200)[0]
    yield _Variable("birth_share", "sex year", np.array([ratio, 0 * ratio + 100]) / (ratio + 100), "share")


def _migration(file: SpectrumFile) -> Iterator[_Variable]:
    totals = _yearly(file, "MigrRate MV2", (4, 6), -math.inf, math.inf)
    block = file.blocks.get("MigrAgeDist", "MV2")
    percent = block.numbers(range(3, 37), len(file.years)).reshape(2, len(BANDS), -1)
    block.adds_up(percent.sum(axis=1)[totals != 0], 100)
    migrants = totals[:, None] * percent[:, _BAND_OF_AGE] / 100 / _BAND_WIDTH
    yield _Variable("net_migration", _BY_AGE, migrants, "people per year")


def _incidence_by_age(file: SpectrumFile) -> Iterator[_Variable]:
    ratios = _yearly(file, "DistOfHIV MV2", range(3, 37), 0, 1000).reshape(2, len(BANDS), -1)
    yield _Variable("incidence_age_ratio", _BY_AGE, ratios[:, _BAND_OF_AGE], "ratio")


def _incidence_by_sex(file: SpectrumFile) -> Iterator[_Variable]:
    # Later releases moved the numbers down a row, and kept the tag.
    row = 2 if file.blocks.get("HIVSexRatio", "MV").cells(2) else 3
    yield _Variable("incidence_sex_ratio", "year", _yearly(file, "HIVSexRatio MV", [row], 0, 100)[0], "ratio")


def _by_cd4(file: SpectrumFile, tag: str, first: int, high: float) -> Values:
    block = file.blocks.get(*tag.split())
    return block.within(block.numbers((first, first + 1), 28), 0, high).reshape(2, 4, 7)


def _initial_cd4(file: SpectrumFile) -> Iterator[_Variable]:
    percent = _by_cd4(file, "AdultDistNewInfectionsCD4 MV", 3, 100)
    file.blocks.get("AdultDistNewInfectionsCD4", "MV").adds_up(percent.sum(axis=2), 100)
    yield _Variable("initial_cd4", _BY_CD4, percent / percent.sum(axis=2, keepdims=True), "share")


def _progression(file: SpectrumFile) -> Iterator[_Variable]:
    rates = _by_cd4(file, "AdultAnnRateProgressLowerCD4 MV", 3, _MAX_RATE)
    rates[..., -1] = 0  # the file has a number here, but there is no lower stage
    yield _Variable("progression", _BY_CD4, rates, "per year")


def _hiv_mortality(file: SpectrumFile) -> Iterator[_Variable]:
    rates = _by_cd4(file, "AdultMortByCD4NoART MV", 3, _MAX_RATE)
    yield _Variable("hiv_mortality", _BY_CD4, rates, "per year")


def _art_mortality(file: SpectrumFile) -> Iterator[_Variable]:
    tags = (f"AdultMortByCD4WithART{months} MV2" for months in ("0to6", "7to12", "Gt12"))
    rates = np.stack([_by_cd4(file, tag, 2, _MAX_RATE) for tag in tags], axis=-1)
    yield _Variable("art_mortality", f"{_BY_CD4} art_duration", rates, "per year")
    trend = np.ones((3, len(file.years)))  # before Spectrum had one
    if block := file.blocks.find("MortalityRates", "MV2", "MV"):
        trend = _yearly(file, block.tag, (2, 2, 3) if block.version == "MV2" else (2, 2, 2), 0, 100)
    if block := file.blocks.find("MortalityRatesMultiplier", "MV"):
        trend = trend * block.within(block.numbers([2], 1), 0, 100)
    yield _Variable("art_mortality_trend", "art_duration year", trend, "ratio")


def _art_effect(file: SpectrumFile) -> Iterator[_Variable]:
    block = file.blocks.get("AdultInfectReduc", "MV")
    yield _Variable("art_effect", "", block.within(block.numbers([2], 1), 0, 1).reshape(()), "share")


_READERS = (
    *(_survival, _fertility, _sex_ratio_at_birth, _migration, _incidence_by_age, _incidence_by_sex),
    *(_initial_cd4, _progression, _hiv_mortality, _art_mortality, _art_effect),
)
