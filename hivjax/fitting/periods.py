"""The time that each count covers: as its series says, or else as the spacing of its rows shows.

| the times at which it has a value | each count covers |
| --- | --- |
| a year or more apart, or just one, for a model in years | one year |
| evenly spaced, up to a year apart, as calendar months are | the time since the row before |
| one unit of time or one year apart, with some missing | that unit, or that year |
| anything else, such as quarters with one missing | unknown, so the fit asks for `period` |
"""

import numpy as np

from hivjax.errors import HivjaxError, warn
from hivjax.fitting.table import are_calendar_years
from hivjax.units import known_years_in, plural

_CALENDAR = 31 / 28 + 1e-3  # how much longer than another an equal period may be, as months are
_A_FEW_YEARS = 6


def period_starts(name: str, ends: np.ndarray, period: float | None, unit: str, first: float) -> np.ndarray:
    """When the period of each count began, given the times at which they `end`.

    Args:
        unit, first: The model's unit of time, and the start of its span.
    """
    if not len(ends):
        return ends
    if period is not None:
        _warn_of_overlap(name, ends, period, unit)
        return ends - period
    gaps, years = np.diff(ends), known_years_in(unit)
    if years == 1 and (gaps >= 1 / _CALENDAR).all():
        _warn_if_not_years(name, ends)
        return ends - 1
    fix = f"give its series a period, in {plural(unit)}"
    if not len(gaps):
        raise HivjaxError(f"{name!r} is a single count, which does not show how long it covers; {fix}")
    year = 1 / (years or 1)  # a unit of unknown length may be a year, in another language
    if np.isclose(gaps.min(), 1) and np.allclose(gaps, gaps.round()):
        _warn_if_spacing_changes(name, gaps, unit)
        return ends - 1
    # One gap alone is no pattern, unless the time since the span's start repeats it.
    regular = len(gaps) > 1 or _even([gaps[0], ends[0] - first])
    if regular and _even(gaps) and gaps.max() <= _CALENDAR * year:
        return np.append(_first_start(ends, first, year), ends[:-1])
    if _even([gaps.min(), year]):  # yearly counts, with years missing
        return ends - year
    apart = " to ".join(dict.fromkeys(f"{gap:.4g}" for gap in (gaps.min(), gaps.max())))
    raise HivjaxError(
        f"the counts of {name!r} are {apart} {plural(unit)} apart, which does not show how long each covers; "
        f"{fix}, or if each covers all the time since the one before, add them up and set cumulative"
    )


def _first_start(ends: np.ndarray, first: float, year: float) -> float:
    """Each later count takes up where the one before ended. The first has only their lengths to go by."""
    gaps = np.diff(ends)
    if len(gaps) > 1 and np.allclose(gaps, gaps[0]):
        return ends[0] - gaps[0]
    if _even([*gaps, ends[0] - first]):
        return first
    a_year_on = np.abs(ends[1:] - ends[0] - year) < gaps / 2  # the same month is as long
    return ends[0] - gaps[a_year_on if a_year_on.any() else slice(None)].mean()


def spoken(length: float, unit: str) -> str:
    return f"1 {unit.removesuffix('s')}" if f"{length:.4g}" == "1" else f"{length:.4g} {plural(unit)}"


def _even(lengths: np.ndarray | list[float]) -> bool:
    return bool(np.max(lengths) <= _CALENDAR * np.min(lengths))


def _warn_of_overlap(name: str, ends: np.ndarray, period: float, unit: str) -> None:
    if period > _CALENDAR * (least := np.diff(ends).min(initial=np.inf)):
        warn(
            f"the values of {name!r} are as little as {spoken(least, unit)} apart, but each covers "
            f"{spoken(period, unit)}, so they count the same people and the fit is too sure; "
            "shorten the period, or of rolling totals keep only those that do not overlap"
        )


def _warn_if_spacing_changes(name: str, gaps: np.ndarray, unit: str) -> None:
    """One long gap is missing rows. Several in a row may be monthly reports that became quarterly."""
    if ((gaps[1:] > 1.5) & (gaps[:-1] > 1.5)).any():
        warn(
            f"each count of {name!r} is taken to cover {spoken(1, unit)}, though some are up to "
            f"{spoken(gaps.max(), unit)} apart; if so give its series period=1, and if not add them up "
            "and set cumulative"
        )


def _warn_if_not_years(name: str, ends: np.ndarray) -> None:
    """A model's unit is the year unless it says otherwise, and counts at 7, 14, 21 suggest that it forgot."""
    gaps = np.diff(ends)
    if len(gaps) and gaps.min() > _A_FEW_YEARS and _even(gaps) and not are_calendar_years(ends):
        warn(
            f"each count of {name!r} is taken to cover one year, though they are {gaps.mean():.4g} apart; "
            "give its series a period, or set the model's time_unit if that is not the year"
        )
