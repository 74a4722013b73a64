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

    | variable | over | meaning |
    | --- | --- | --- |
    | `population`, `plhiv`, `aids_deaths` | `year`, `sex`, `age` | results |
    | `new_infections`, `on_art` | `year`, `sex`, `age` | results that older files lack by single age |
    | `survival` | `year`, `sex`, `age` | the share who live to the next age, without HIV |
    | `mortality` | `year`, `sex`, `age` | the same, as a death rate a year |
    | `birth_survival` | `year`, `sex` | the share of births who live to be counted at age 0 |
    | `birth_share` | `year`, `sex` | each sex's share of births |
    | `total_fertility` | `year` | births a woman in her life |
    | `fertility` | `year`, `age` | births a woman a year |
    | `net_migration` | `year`, `sex`, `age` | people a year |
    | `incidence_age_ratio` | `year`, `sex`, `age` | incidence against that at 25-29 |
    | `incidence_sex_ratio` | `year` | women's incidence against men's |
    | `initial_cd4` | `sex`, `adult_age`, `cd4` | shares of new infections |
    | `progression` | `sex`, `adult_age`, `cd4` | rates a year without ART; 0 from the last stage |
    | `hiv_mortality` | `sex`, `adult_age`, `cd4` | rates a year without ART |
    | `art_mortality` | the same, and `art_duration` | rates a year, by CD4 count at the start of ART |
    | `art_mortality_trend` | `year`, `art_duration` | a factor on `art_mortality` |
    | `art_effect` | | the share of transmission that ART prevents |

    `age` runs from 0 to 80, which is 80 and over. Fertility, migration and incidence ratios are level within
    each five-year band. `adult_age` is 15-24, 25-34, 35-44 and 45+. `hj.axes` takes these labels.

    From the same file, `read_data` gives these series:

    - **Results:** `population`, `plhiv`, `new_infections`, `aids_deaths`, `on_art`, `prevalence` and
      `on_art_percent`, by sex, for all ages, 0-14, 15+, 15-24, 15-49, 50+ and five-year bands, as in
      `plhiv_women_15_24`. In a mid-year file, infections and deaths are those of the 12 months to then.
    - **The cascade:** `diagnosed`, `suppressed` and their percentages, for everyone, children, and adults by
      sex. `on_art_15plus_programme` is adult ART where it was entered as a number. Both are for the end of
      the year, so in a mid-year file the denominators are the mean of two mid-years. A total needs all its
      parts.
    - **Household surveys,** as in `prevalence_women_15_19_survey`, with bounds and sample sizes, which may be
      weighted. `labels` names the survey, and a second one in a year adds its name to the indicator's. A
      sample size that is over 30 times more or less than its bounds imply is left out.
    - **Key populations** as entered, for one year: `population_msm`, `prevalence_msm`, `on_art_percent_msm`
      and `new_infections_msm`, and likewise for `female_sex_workers`, `pwid` and `transgender`.
    - **EPP's populations,** with their sizes, sites and surveys, as in `population_msm_15_49` and
      `prevalence_msm_<site>`. `group` comes from a usual name (or GTH, HSH, TRSX or UDI) or from EPP's type.
      Sites and surveys that EPP's fit left out are labelled `use: inactive`.

    Surveys, sites and the key populations entered have no `timing`.

    Args:
        path: The PJNZ, whatever its extension.

    Returns:
        A Dataset of what the file has. Each variable has `units`, and `projected` is a coordinate. The
            attributes are `area`, `code`, `version`, `valid`, `timing`, `last_data_year` and `source`.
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
