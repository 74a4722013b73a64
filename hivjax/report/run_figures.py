"""Figures of an ensemble: its paths and bounds, and the optimal-control methods side by side."""

import textwrap
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from hivjax.economics.strata import part_of
from hivjax.report import style
from hivjax.report.strata_figures import draw_strata, title
from hivjax.report.summaries import (
    LEVELS,
    NONE,
    View,
    controls_in,
    spoken,
    strategies_of,
    usable,
    variables_of,
)

MOST_LINES, _MOST_PANELS = 8, 18
# Methods that agree lie on one another, and each must still be seen.
_OVERLAID: tuple[dict[str, Any], ...] = (
    {"linewidth": 2.4},
    {"linewidth": 1.4},
    {"linewidth": 0.8, "marker": "o", "markersize": 4, "markevery": 0.12},
)


def shown_strategies(order: Sequence[str]) -> list[str]:
    """As many as can be told apart: the first ones, and no control."""
    others = [name for name in order if name != NONE]
    return [*others[: MOST_LINES - (NONE in order)], *[NONE] * (NONE in order)]


def looks(order: Sequence[str]) -> dict[str, dict[str, Any]]:
    """A strategy looks the same in every figure that is given the same order."""
    found = {name: style.line(index) for index, name in enumerate(each for each in order if each != NONE)}
    return found | {NONE: {"color": "#000000", "linestyle": "-"}}


@style.styled
def paths(table: pd.DataFrame, result: xr.Dataset, views: Sequence[View], order: Sequence[str]) -> Figure:
    """From `summarise(result).paths`: medians, with bands for the first strategy and for no control.

    Strata are drawn for the first strategy alone.
    """
    in_pairs = len(views) > 1 and all(bool(by) == index % 2 for index, (_, by) in enumerate(views))
    figure, panels = style.panels(
        len(views), columns=2 if in_pairs else 3, height=2.1 if in_pairs and len(views) > 4 else None
    )
    shown, unit = shown_strategies(order), result.attrs["time_unit"]
    look, places = looks(shown), table.groupby(["variable", "strategy"], sort=False).indices
    times, medians, lowers, uppers = (table[key].to_numpy() for key in ("time", "median", "lower", "upper"))
    for axes, (part, by) in zip(panels, views, strict=True):
        attrs, (name,) = part.array.attrs, part.names()
        users = [each for each in shown if attrs["kind"] == "control" and part.variable in controls_in(each)]
        units = (
            f"{attrs.get('units', '')} per {unit}".strip() if attrs["kind"] == "total" else attrs.get("units")
        )
        heading = attrs.get("long_name", part.variable) + name.removeprefix(part.variable)
        label = style.label(name, units, 26)
        if by:
            strategy = (users or shown)[0]
            rows = np.array([places[stratum, strategy] for stratum in part.names(by)])
            draw_strata(axes, part, by, times[rows[0]], medians[rows], label)
            heading = title(heading, by) + f", under {spoken(strategy)}" * (len(shown) > 1)
        else:
            for index, strategy in enumerate(users or shown):
                rows, tag = places[name, strategy], strategy if len(shown) > 1 else None
                marks = {"marker": "o" if len(rows) == 1 else None, "zorder": 3 - index / 10}
                axes.plot(times[rows], medians[rows], label=tag, **marks, **look[strategy])
                if index == 0 or strategy == NONE:
                    colour, alpha = look[strategy]["color"], 0.1 if strategy == NONE else 0.2
                    style.band(axes, times[rows], lowers[rows], uppers[rows], colour, alpha)
            _mark_baseline(axes, attrs)
            axes.set_ylabel(label)
            style.tidy_ticks(axes)
        axes.set_title(textwrap.fill(heading, 34 if len(views) > 2 else 60))
        axes.set_xlabel(style.label("time", unit))
    style.legend(figure)
    return figure


@style.styled
def bounds(result: xr.Dataset, strategy: str) -> Figure:
    """A row for each constraint: what it bounds, under this strategy and no control, and its multiplier."""
    names, times = result["constraint"].values.tolist(), result["time"].values
    figure, panels = style.panels(2 * len(names), columns=2, height=2.5, sharex=True)
    solved = dict(zip(strategies_of(result), usable(result), strict=True))
    shown = [each for each in dict.fromkeys([strategy, NONE]) if each in solved and solved[each].any()]
    look, edges = looks(shown), np.concatenate([times[:1], (times[1:] + times[:-1]) / 2, times[-1:]])

    def over_draws(variable: str, each: str, index: int) -> np.ndarray:
        return (
            result[variable]
            .sel(strategy=each)
            .isel(constraint=index)
            .transpose("draw", ...)
            .values[solved[each]]
        )

    for index, name in enumerate(names):
        level, multiplier = panels[2 * index : 2 * index + 2]
        applies = np.isfinite(over_draws("constraint_level", strategy, index).sum(axis=0))
        for each in shown:
            _spread(
                level, times, over_draws("constraint_level", each, index), applies, look[each], spoken(each)
            )
        bound = over_draws("constraint_bound", strategy, index).mean()
        level.axhline(bound, color=style.COLOURS[1], linestyle="--", linewidth=1, label="bound")
        _spread(
            multiplier, times, over_draws("constraint_multiplier", strategy, index), applies, look[strategy]
        )
        multiplier.axhline(0, color=style.GREY, linewidth=0.7)
        active = over_draws("constraint_active", strategy, index).mean(axis=0)
        if not active.any():
            multiplier.set_ylim(-0.05, 1)
        # Nodes crowd round a single time, whose own share of the axis would be too thin to see.
        wider = 0.008 * np.ptp(times) * _alone(applies)
        for axes, heading in ((level, textwrap.fill(name, 60)), (multiplier, "its multiplier")):
            for k in np.flatnonzero(active):
                shade = {"color": style.COLOURS[4], "linewidth": 0, "antialiased": False, "zorder": 0}
                axes.axvspan(edges[k] - wider[k], edges[k + 1] + wider[k], alpha=0.25 * active[k], **shade)
            axes.set(title=heading, xlabel=style.label("time", result.attrs["time_unit"]))
            axes.update_datalim([(times[0], 0), (times[-1], 0)], updatey=False)
            axes.autoscale_view()
            axes.tick_params(labelbottom=True)
            style.tidy_ticks(axes)
        level.fill_between([], [], color=style.COLOURS[4], alpha=0.25, linewidth=0, label="active")
    style.legend(figure)
    return figure


def _alone(applies: np.ndarray) -> np.ndarray:
    return applies & ~np.append(applies[1:], False) & ~np.append(False, applies[:-1])


def _spread(
    axes: Axes,
    times: np.ndarray,
    values: np.ndarray,
    applies: np.ndarray,
    look: dict[str, Any],
    label: str | None = None,
) -> None:
    """Values over (draw, time): a line where a bound applies over a stretch, or else a point."""
    median, lower, upper = np.where(applies, np.quantile(values, list(LEVELS.values()), axis=0), np.nan)
    alone = _alone(applies)
    axes.plot(times, median, label=label, **look)
    style.band(axes, times, lower, upper, look["color"])
    axes.plot(times[alone], median[alone], "o", color=look["color"], markersize=4)
    axes.vlines(times[alone], lower[alone], upper[alone], color=look["color"], alpha=0.4, linewidth=3)


@style.styled
def methods(results: Mapping[str, xr.Dataset], strategy: str) -> Figure:
    """One strategy's controls and costates, from each method's result. Of many cells, a few are drawn."""
    first = next(iter(results.values()))
    controls = [name for name in variables_of(first, ["control"]) if name in controls_in(strategy)]
    costates = [str(name) for name in first.data_vars if str(name).startswith("costate_")]
    names, each = [], max(1, _MOST_PANELS // len([*controls, *costates]))
    for part in (part_of(first, name) for name in (*controls, *costates)):
        cells = part.names(part.free)
        names += cells[:: -(-len(cells) // each)]
    names = names[:_MOST_PANELS]
    figure, panels = style.panels(len(names))
    for axes, name in zip(panels, names, strict=True):
        for index, (method, result) in enumerate(results.items()):
            values = part_of(result, name).summed().sel(strategy=strategy)
            axes.plot(result["time"], values, label=method, **style.line(index) | _OVERLAID[index])
        attrs = part_of(first, name).array.attrs
        _mark_baseline(axes, attrs)
        units = attrs.get("units") if attrs.get("kind") == "control" else "objective per unit"
        axes.set(xlabel=style.label("time", first.attrs["time_unit"]), ylabel=style.label(name, units, 22))
        style.tidy_ticks(axes)
    style.legend(figure)
    return figure


def _mark_baseline(axes: Axes, attrs: Mapping[Any, Any]) -> None:
    """It also keeps a control that stays at its bound from being magnified."""
    if "baseline" in attrs:
        axes.axhline(attrs["baseline"], color=style.GREY, linewidth=0.7)
