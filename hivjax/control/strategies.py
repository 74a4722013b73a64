"""Strategies: the sets of controls in use, named "none", "u1", "u1+u3". A part of one is "prep[FSW]"."""

import re
from collections.abc import Sequence
from itertools import combinations

import numpy as np

from hivjax.core.model import Model, control_cells
from hivjax.errors import HivjaxError, suggest

MAX_CONTROLS_COMBINED = 10


def read_strategies(model: Model, strategies: str | Sequence[str] | None) -> tuple[str, ...]:
    """The strategies' names, with controls in the model's order. By default all, from "none" up."""
    controls = list(model.controls)
    if strategies is None:
        if len(controls) > MAX_CONTROLS_COMBINED:
            raise HivjaxError(
                f"{len(controls)} controls make {2 ** len(controls):,} strategies; name the ones to solve"
            )
        sets = [each for size in range(len(controls) + 1) for each in combinations(controls, size)]
        return tuple("+".join(each) or "none" for each in sets)
    names = []
    for strategy in [strategies] if isinstance(strategies, str) else strategies:
        if not isinstance(strategy, str):
            raise HivjaxError(f"strategy {strategy!r} is not a name; join controls with +, as in 'u1+u3'")
        parts, rows = {}, model.system.controls.index
        for part in _parts(strategy):
            if (chosen := model.system.controls.select(part)) is None:
                fix = "join controls with +" if "," in part else suggest(part, [*controls, "none"])
                raise HivjaxError(f"strategy {strategy!r} uses unknown control {part!r}; {fix}")
            parts[part] = rows[chosen.cells[0]]
        names.append("+".join(sorted(parts, key=parts.__getitem__)) or "none")
    if not names:
        raise HivjaxError("strategies is empty; name some, or leave it out for all of them")
    return tuple(dict.fromkeys(names))


def bounds(model: Model, strategies: Sequence[str]) -> np.ndarray:
    """Over (lower or upper, control, strategy). A control that is not in use is held at its baseline."""
    cells, table = control_cells(model), []
    for strategy in strategies:
        used = cells_in(model, strategy)
        table.append([(c.lower, c.upper) if cell in used else (c.baseline,) * 2 for cell, c in cells.items()])
    return np.reshape(table, (len(strategies), len(cells), 2)).T


def cells_in(model: Model, strategy: str) -> frozenset[str]:
    return frozenset(model.system.controls.expand(dict.fromkeys(_parts(strategy)), "a strategy", "control"))


def _parts(strategy: str) -> list[str]:
    """A label such as "50+" may hold a plus."""
    return (
        [] if strategy.strip() == "none" else [part.strip() for part in re.split(r"\+(?![^\[]*\])", strategy)]
    )
