"""A number with its range and its source."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from hivjax.core.parts import finite_number
from hivjax.errors import HivjaxError, suggest

_KEYS = ("value", "low", "high", "source")


@dataclass(frozen=True)
class Estimate:
    """A `value` that lies between `low` and `high`. With no `source` it is assumed."""

    value: float
    low: float
    high: float
    source: str = ""

    @property
    def is_uncertain(self) -> bool:
        return self.low < self.high

    def quantiles(self, levels: np.ndarray) -> np.ndarray:
        """Triangular on each side of the value, which stays the median however lopsided the range is."""
        end = np.where(levels < 0.5, self.low, self.high)
        return end + (self.value - end) * np.sqrt(2 * np.minimum(levels, 1 - levels))


def read_estimate(given: Any, what: str) -> Estimate:
    """From a number or `(value, low, high)`, with a source after either, or a mapping with those keys."""
    if isinstance(given, Estimate):
        return given
    if isinstance(given, Mapping):
        for key in given.keys() - set(_KEYS):
            raise HivjaxError(f"{what} has unknown key {key!r}; {suggest(key, _KEYS)}")
        if ("low" in given) != ("high" in given):
            raise HivjaxError(f"{what} has only one end of a range; give both low and high")
        numbers = [given.get("value"), *(given[key] for key in ("low", "high") if key in given)]
        source = str(given.get("source") or "")
    else:
        numbers = list(given) if isinstance(given, tuple | list) else [given]
        source = numbers.pop() if len(numbers) in (2, 4) and isinstance(numbers[-1], str) else ""
    if len(numbers) not in (1, 3) or any(isinstance(each, bool) for each in numbers):
        raise HivjaxError(f"{what} is {given!r}; give a number, or (value, low, high)")
    value, low, high = [finite_number(each, what) for each in numbers] * (3 // len(numbers))
    if not low <= value <= high:
        # Only numbers without names can be in the wrong order.
        fix = "change its low and high too" if isinstance(given, Mapping) else "give (value, low, high)"
        raise HivjaxError(f"{what} is {value:g}, outside its range of {low:g} to {high:g}; {fix}")
    return Estimate(value, low, high, source.strip())
