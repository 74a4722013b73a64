"""Writing a catalogue model's values as a table, as its paper does."""

from collections.abc import Iterable
from typing import Any

from hivjax.core.parts import Spread

ASSUMED = "assumed"
Row = tuple[Any, str, str, str]  # value, unit, description, source


def tabulate(
    *, initial: dict[str, Row], rates: dict[str, Row], weights: dict[str, Row], controls: dict[str, Row],
    also_assumed: Iterable[str] = (),
) -> dict[str, Any]:  # fmt: skip
    """`Model` arguments from rows. Rates get an assumed uncertainty of ±25 %; weights get none."""
    rows = initial | rates | weights | controls
    return {
        "initial": {name: row[0] for name, row in initial.items()},
        "parameters": {name: row[0] for name, row in (rates | weights).items()},
        "controls": {name: row[0] for name, row in controls.items()},
        "units": {name: row[1] for name, row in rows.items()},
        "descriptions": {name: row[2] for name, row in rows.items()},
        "sources": {name: row[3] for name, row in rows.items()},
        "assumed": (*(name for name, row in rows.items() if row[3].startswith(ASSUMED)), *also_assumed),
        "uncertainty": dict.fromkeys(rates, Spread(0.25)),
    }
