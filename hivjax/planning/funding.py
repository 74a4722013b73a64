"""Attaching programmes at the plan's start, and refusing a budget that is below their floors."""

import functools
from collections.abc import Mapping, Sequence
from numbers import Real
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from hivjax.core.model import Model
from hivjax.errors import HivjaxError
from hivjax.names import COST
from hivjax.planning.ensemble import Ensemble
from hivjax.planning.grid import read_years
from hivjax.planning.holdout import set_aside
from hivjax.planning.limits import Limits
from hivjax.planning.scenarios import how_to_take_off
from hivjax.planning.search import TOLERANCE
from hivjax.programmes import Funded, with_programmes
from hivjax.programmes.attach import fund

Chosen = Sequence[str] | Mapping[str, Any] | str | PathLike[str] | None


class Subject(NamedTuple):
    """What is planned, once any programmes are attached."""

    model: Model
    draws: Any
    holdout: Any
    names: Sequence[str] | str | None  # of the controls to plan


def attach(model: Model, draws: Any, holdout: Any, programmes: Any, years: Any, seed: int) -> Subject:
    """`programmes` either describes them, or names some of the model's own."""
    is_described = _describes(programmes)
    if not is_described and (not model.programmes or isinstance(model.programmes, Funded)):
        return Subject(model, draws, holdout, programmes)
    described, names = (programmes, None) if is_described else (None, programmes)
    if years is None and model.calibration is not None:
        raise HivjaxError(
            f"model {model.name!r} starts in the past, at {model.span[0]:g}, and programmes are costed at "
            "the plan's start; give the plan's years, as 2026:2040 or (2026, 2040)"
        )
    today, _ = read_years(model, years)
    # A floor or ceiling in money must hold for the same draws as a budget does.
    funded, draws = fund(model, described, today, draws, seed, functools.partial(set_aside, holdout, seed))
    if not (holdout is None or isinstance(holdout, Real)):
        _, holdout = with_programmes(model, described, today=today, draws=holdout, seed=seed + 1)
    return Subject(funded, draws, holdout, names)


def _describes(given: Chosen) -> bool:
    """Text is a file's path if it has a suffix, which no control's name has, though a cell's label may."""
    if isinstance(given, str):
        return bool(Path(given).suffix) and not given.endswith("]")
    return isinstance(given, Mapping | PathLike)


def below_floors(own: Ensemble, limits: Limits) -> str | None:
    """Why no allocation is within the budgets, if that is so. Programmes cost least at their floors."""
    grid = own.grid
    if not (grid.accounts.keys() >= set(grid.programmes) and limits.is_budget.any()):
        return None
    least = grid.within_pace(np.zeros_like(grid.status_quo))
    excess = own.excess(limits, least)
    if not (over := limits.is_budget & (excess > TOLERANCE)).any():
        return None
    spent = dict(zip(grid.model.system.controls.cells, grid.efforts(least)[0], strict=True))
    cost = limits.items[over.argmax()].measures[0].name
    held = [name for name in grid.accounts if spent[name] > 0 and cost in (COST, f"spending_{name}")]
    held.sort(key=lambda name: -spent[name] * grid.accounts[name].money)
    described: Any = grid.model.programmes
    remedies = [how_to_take_off(grid, name) for name in held if described[name].keeps_people_on]
    floored = [name for name in held if grid.accounts[name].lower and not described[name].keeps_people_on]
    remedies += [
        f"give {name} a floor, since an overhead is otherwise fixed"
        if described[name].floor is None
        else f"lower the floor of {name}"
        for name in floored
    ]
    remedies += ["raise max_fall"] * bool(np.isfinite(grid.fall[~grid.is_kept]).any())
    remedies += ["plan more of the programmes"] * any(
        name not in grid.programmes and grid.accounts[name].lower < spent[name] for name in held
    )
    return (
        f"{limits.refusal(limits.groups[over.argmax()], excess)}, since "
        f"{', '.join(held) or 'the other costs'} can fall no further. "
        + "; or ".join(["Raise the budget", *remedies])
    )
