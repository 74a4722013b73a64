"""Units of time. Discount rates, budgets and prices are yearly, whatever unit a model runs in."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from hivjax.errors import HivjaxError

_LEAST_RATE = 1e-9  # below this, discounting changes less than its formula's rounding
_DAYS_IN_A_YEAR = 365.25
_YEARS_IN = {
    "hour": 1 / (24 * _DAYS_IN_A_YEAR),
    "day": 1 / _DAYS_IN_A_YEAR,
    "week": 7 / _DAYS_IN_A_YEAR,
    "fortnight": 14 / _DAYS_IN_A_YEAR,
    "month": 1 / 12,
    "quarter": 1 / 4,
    "year": 1.0,
    "decade": 10.0,
}
# "m" is left out, since it is as often a minute as a month.
_SPELLINGS = {
    "hour": ("h", "hr", "hourly"),
    "day": ("d", "daily"),
    "week": ("w", "wk", "weekly"),
    "month": ("mo", "mon", "mth", "monthly"),
    "quarter": ("q", "qtr", "quarterly"),
    "year": ("y", "yr", "a", "annum", "annual", "yearly"),
}
_UNIT_OF = {spelling: unit for unit, spellings in _SPELLINGS.items() for spelling in spellings}


def years_in(time_unit: str) -> float:
    """The years in one `time_unit`, such as 1 / 12 for "month", "Months" or "mo"."""
    years = known_years_in(time_unit)
    if years is None:
        raise HivjaxError(
            f"the time unit {time_unit!r} cannot be turned into years; "
            f"set the model's time_unit to one of {', '.join(_YEARS_IN)}"
        )
    return years


def known_years_in(time_unit: str) -> float | None:
    """As `years_in`, but None for a unit of no known length, such as "generation"."""
    return _YEARS_IN.get(unit_name(time_unit))


def year_length(time_unit: str) -> float:
    """A year in this unit. A unit of no known length stands in for it."""
    return 1 / (known_years_in(time_unit) or 1)


def unit_name(time_unit: str) -> str:
    """The unit as a word for sentences, such as "day" for "Days". An unknown one is left as it is."""
    word = time_unit.strip().casefold().removesuffix(".").removesuffix("(s)").removesuffix("s")
    word = word.removeprefix("calendar ")
    return word if word in _YEARS_IN else _UNIT_OF.get(word, time_unit)


def plural(time_unit: str) -> str:
    return time_unit.removesuffix("s") + "s"


def discounted_years(years: Any, rate: float, exp: Callable[[Any], Any] = np.exp) -> Any:
    """What `years` of life are worth as they begin, at a yearly discount `rate`.

    This is the integral of (1 + rate) ** -t over those years: 19.9 for 30 years at 3 %. A model passes JAX's
    `exp`, which a kernel can hold, as it cannot a power.
    """
    force = math.log1p(rate)
    return (1 - exp(-force * years)) / force if rate > _LEAST_RATE else years
