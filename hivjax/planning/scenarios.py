"""What an allocation is compared with: an even cut, and a pause in funding."""

import json
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import brentq

from hivjax.core.parts import finite_number
from hivjax.errors import HivjaxError, suggest
from hivjax.execution.schedules import Controls, Schedule
from hivjax.planning.ensemble import Ensemble, measure
from hivjax.planning.grid import PolicyGrid
from hivjax.planning.limits import over_plan

EVEN_CUT, EVEN_RISE, PAUSE = "even cut", "even rise", "pause"
_SAME = 1e-4  # a change in spending that is only the margin kept from a budget


class Pause(NamedTuple):
    """From the plan's start, for `length`, each programme in `levels` gets that multiple of its money."""

    levels: dict[str, float]
    length: float

    def controls(self, grid: PolicyGrid) -> Controls:
        """They may be below the controls' bounds, since a floor does not survive a pause that names it."""
        times, cells = np.array([grid.start, grid.start + self.length]), grid.model.system.controls.cells
        return Controls(
            tuple(
                Schedule(times, np.array([[[self.levels.get(name, today), today]]]), False, today)
                for name, today in zip(cells, grid.model.baseline, strict=True)
            )
        )


def read_pause(grid: PolicyGrid, names: Sequence[str] | str | None, length: Any) -> Pause | None:
    """By default each programme falls to its floor, for a year."""
    if not grid.accounts:
        if names is not None or length is not None:
            raise HivjaxError(f"model {grid.model.name!r} has no programmes to pause; give it programmes=")
        return None
    longest = grid.end - grid.start
    length = min(grid.year, longest) if length is None else finite_number(length, "pause_length")
    if not 0 < length <= longest:
        raise HivjaxError(
            f"pause_length is {length:g}; give a time above 0, and at most the plan's {longest:g}"
        )
    if names is None:
        levels = {name: each.lower for name, each in grid.accounts.items() if each.lower < each.baseline}
        return Pause(levels, length) if levels else None
    described: Any = grid.model.programmes
    for name in (names := [names] if isinstance(names, str) else list(names)):
        if name not in grid.accounts:
            raise HivjaxError(f"pause names {name!r}, which is no programme; {suggest(name, grid.accounts)}")
        if described[name].keeps_people_on:
            raise HivjaxError(
                f"pause names {name!r}, from which nobody may be taken; {how_to_take_off(grid, name)}"
            )
    return Pause(dict.fromkeys(names, 0.0), length) if names else None


def how_to_take_off(grid: PolicyGrid, name: str) -> str:
    """For a programme that buys places, in a form that works as it is typed."""
    described: Any = grid.model.programmes
    inside, flows = described[name].places, grid.model.system.flows
    # People who leave their places alive go to another state.
    ways = {
        s: [n for n, f in flows.items() if f.source == s and f.target not in (None, *inside)] for s in inside
    }
    example = json.dumps([each[0] for each in ways.values()]) if all(ways.values()) else "[...]"
    return (
        f"to allow taking people off {name}, name the flows by which they leave, "
        f"as in excess_leave_by = {example} under [programmes.{name}] in a study"
    )


def money(own: Ensemble) -> dict[str, float]:
    """Each programme's spending a year when its control is 1, as a mean over these draws."""
    grid = own.grid
    values = dict(zip(grid.model.system.value_names, own.draws.values(), strict=True))
    years = grid.in_years(grid.end - grid.start, "a programme's spending")
    costs = [over_plan(grid, f"spending_{name}") for name in grid.accounts]
    today = measure(own.run(grid.status_quo), costs).mean(axis=1) / years
    return {
        name: float(
            spent if account.baseline else np.mean(values[f"{name}_unit_cost"] * values[f"{name}_targeted"])
        )
        for (name, account), spent in zip(grid.accounts.items(), today, strict=True)
    }


def even_change(grid: PolicyGrid, by_name: Mapping[str, float], policy: np.ndarray) -> dict[str, np.ndarray]:
    """By its name, the policy that spends what this one does by scaling today's programmes alike.

    Each stops at its floor or ceiling, and one that keeps people on rises no higher than it can stay. There
    is no such policy if the spending is today's. `by_name` is each programme's `money`.
    """
    prices = np.array([by_name.get(name, 0) for name in grid.programmes])
    span, today = grid.upper - grid.lower, grid.model.baseline[grid.columns]
    least, most = (grid.lower + span * shares for shares in (grid.least, grid.most))
    largest = most.max()

    def scaled(factor: float) -> np.ndarray:
        return np.clip(factor * today, least, most)

    def matching(efforts: np.ndarray) -> np.ndarray:
        spent = np.clip(prices @ efforts, prices @ scaled(0), prices @ scaled(largest))
        factor: Any = brentq(lambda factor: prices @ scaled(factor) - spent, 0, largest)
        return np.where(prices > 0, scaled(factor), efforts)  # the model's own controls stay as planned

    even = grid.efforts(policy)[:-1, grid.columns]
    for period in even[::-1]:
        period[:] = matching(period)
        most[grid.is_kept] = period[grid.is_kept]
    if not prices.any() or np.abs((even - today) @ prices).max() <= _SAME * (prices @ today):
        return {}
    is_cut = np.diff(grid.knots) @ (even - today) @ prices < 0
    return {EVEN_CUT if is_cut else EVEN_RISE: ((even - grid.lower) / span).ravel()}
