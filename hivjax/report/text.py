"""Numbers and lists as they read in a sentence or a table."""

import math
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import pandas as pd

HARMS = {"new_infections": "new infections", "aids_deaths": "deaths from the disease"}


def number(value: float, digits: int = 4) -> str:
    """To `digits` significant figures, but with every whole digit, so that a year or a count stays exact."""
    if not math.isfinite(value):
        return "n/a" if math.isnan(value) else "∞" if value > 0 else "-∞"
    if 1900 <= value <= 2200 and abs(value - round(value, 3)) < 1e-9:  # a time, very likely
        return f"{value:.7g}"
    comma = "," if abs(value) >= 1e4 else ""  # four digits may be a year
    if 10 ** (digits - 1) <= abs(value) < 1e13 or (value == int(value) and abs(value) < 1e13):
        return f"{value + 0.0:{comma}.0f}"
    return f"{value:{comma}.{digits}g}"


def amount(value: float) -> str:
    """To three figures, with millions in words."""
    for size, word in ((1e12, "trillion"), (1e9, "billion"), (1e6, "million")):
        if abs(value) >= size:
            return (
                f"{value / size:,.3g} {word}" if abs(value) < 999.5 * size else f"{value / size:,.0f} {word}"
            )
    return number(float(f"{value:.3g}"))


def percent(share: float) -> str:
    """Never rounded to 0 % or 100 % unless it is exactly that."""
    if 0 < share < 0.0005 or 0.9995 < share < 1:
        return "under 0.1 %" if share < 0.5 else "over 99.9 %"
    return f"{number(round(100 * share, 1))} %"


def listing(items: Iterable[object]) -> str:
    *most, last = [str(item) for item in items] or [""]
    return f"{', '.join(most)} and {last}" if most else last


def cells(table: "pd.DataFrame") -> tuple[list[str], list[bool], list[list[str]]]:
    """A table for reading: its headings, whether each column holds numbers, and its rows as text."""
    numeric = [dtype.kind in "iuf" for dtype in table.dtypes]
    rows = [[_cell(value) for value in row] for row in table.itertuples(index=False)]
    return [str(name) for name in table.columns], numeric, rows


def _cell(value: Any) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, int | float):
        return "" if math.isnan(value) else number(value)
    return "" if value is None else str(value)
