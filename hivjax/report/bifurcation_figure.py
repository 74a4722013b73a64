"""The bifurcation diagram: a panel for each state, with its branches and their special points."""

import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from hivjax.names import variable_of
from hivjax.report import style
from hivjax.report.analysis_tables import on_grid, without_axes
from hivjax.report.bifurcation_findings import part
from hivjax.report.summaries import variables_of
from hivjax.report.text import number

_MOST_PANELS, _MOST_STRATA = 12, 8
_DASHES = {"stable": "-", "unstable": (0, (3, 2)), "neutral": (0, (1, 2))}
_MARKERS = {
    "fold": "o",
    "transcritical": "s",
    "Hopf": "D",
    "threshold": "v",
    "branch point": "^",
    "corner": "X",
}


class _Stretch(NamedTuple):
    """Steps of a branch that have one stability."""

    row: int
    steps: slice
    holding: str
    stability: str


def diagram(result: xr.Dataset) -> Figure:
    (along,) = result.attrs["along"]
    if "branch_value" not in result or result["branch_value"].isnull().all():
        return _points_alone(result, along)
    grid, several = np.sort(result[along].values), result["critical_r0"].size > 1
    curves, special = (part(result, prefix, _MOST_STRATA) for prefix in ("branch", "special"))
    states = _panels([name for name in variables_of(curves) if curves[name].notnull().any()], result)
    figure, panels = style.panels(len(states), sharex=True)

    def rows(name: str) -> np.ndarray:
        values = curves[name].broadcast_like(curves["value"]).transpose(*curves["value"].dims).values
        return values.reshape(-1, values.shape[-1])

    values, asked = rows("value"), without_axes(on_grid(result), _MOST_STRATA)
    holding = rows("strains") if "strains" in curves else np.where(rows("endemic"), "endemic", "")
    stretches = list(_stretches(np.stack([values, *map(rows, states)], axis=-1), rows("stability"), holding))
    held = ["", *sorted({each.holding for each in stretches} - {""})]
    for state, axes in zip(states, panels, strict=True):
        amounts = rows(state)
        for row, steps, present, stability in sorted(stretches, key=lambda s: (s.holding, s.stability)):
            look: dict[str, Any] = {"color": style.line(held.index(present))["color"]}
            look |= {"linewidth": 0.6, "alpha": 0.6} if several else {}
            label = f"{present.replace(', ', ' and ') or 'disease-free'}, {stability}"
            axes.plot(
                values[row, steps], amounts[row, steps], label=label, linestyle=_DASHES[stability], **look
            )
        # A branch may run off to infinity between the values, as where a death rate nears zero.
        if 0 < (top := float(asked[state].fillna(0).max())) < np.nanmax(amounts) / 20:
            top = max(top, special[state].fillna(0).values.max(initial=0))
            axes.set_ylim(-0.06 * top, 1.2 * top)
        _mark(axes, special, state, size=2.5 if several else 5)
        axes.set(xlabel=along, ylabel=style.label(state, curves[state].attrs.get("units")))
        axes.tick_params(labelbottom=True)
        style.tidy_ticks(axes)
    if grid[0] > 0 and grid[-1] > 50 * grid[0] and np.median(grid) < 0.3 * grid[-1]:
        panels[0].set_xscale("log")
    if not several and (found := _headline(result)):
        figure.suptitle(found, x=0.01, horizontalalignment="left", fontsize="medium")
    style.legend(figure)
    return figure


def _panels(states: list[str], result: xr.Dataset) -> list[str]:
    """Totals before their parts, and the infected first."""
    infected = set(map(variable_of, result.attrs["infected"]))
    return sorted(states, key=lambda name: ("[" in name, variable_of(name) not in infected))[:_MOST_PANELS]


def _stretches(points: np.ndarray, stability: np.ndarray, holding: np.ndarray) -> Iterator[_Stretch]:
    """Neighbours share a point, so that there is no gap. `points` is over (row, step, coordinate)."""
    extent = np.fmax.reduce(points, axis=(0, 1)) - np.fmin.reduce(points, axis=(0, 1))
    for row, kinds in enumerate(stability):
        kinds, first = kinds[kinds != ""], 0
        for kind, run in itertools.groupby(np.where(kinds[1:] == "neutral", kinds[:-1], kinds[1:])):
            last = first + len(list(run))
            steps, first = slice(first, last + 1), last
            # The last few cases of a branch are neutral to rounding, over a stretch too short to see.
            if kind != "neutral" or (np.ptp(points[row, steps], axis=0) > 1e-3 * extent).any():
                yield _Stretch(row, steps, str(holding[row, (steps.start + last) // 2]), str(kind))


def _mark(axes: Axes, special: xr.Dataset, state: str, size: float) -> None:
    kinds, values, amounts = (special[name].values.ravel() for name in ("kind", "value", state))
    for kind, marker in _MARKERS.items():
        if (shown := kinds == kind).any():
            look = {"markersize": size, "markerfacecolor": "white", "markeredgewidth": size / 5}
            axes.plot(values[shown], amounts[shown], marker, color="black", label=kind, zorder=3, **look)


def _headline(result: xr.Dataset) -> str:
    direction, lowest = result["bifurcation"].item(), result["critical_r0"].item()
    parts = [f"{direction.capitalize()} bifurcation at R0 = 1."] if "ward" in direction else []
    return " ".join(parts + [f"Infection persists down to R0 = {number(lowest, 3)}."] * (lowest < 1))


def _points_alone(result: xr.Dataset, along: str) -> Figure:
    """There is no branch with one value, with no equilibrium, or in a result that was saved without them."""
    result = without_axes(on_grid(result), _MOST_STRATA)
    states = _panels(variables_of(result), result)
    figure, panels = style.panels(len(states), sharex=True)
    for state, axes in zip(states, panels, strict=True):
        for kind, marker in (("stable", "o"), ("unstable", "x")):
            values, amounts = xr.broadcast(result[along], result[state].where(result["stability"] == kind))
            axes.plot(values.values.ravel(), amounts.values.ravel(), marker, label=kind)
        axes.set(xlabel=along, ylabel=style.label(state, result[state].attrs.get("units")))
    style.legend(figure)
    return figure
