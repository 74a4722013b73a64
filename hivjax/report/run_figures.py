"""Figures of an ensemble: its paths, its ranking, and the two optimal-control methods side by side."""

import textwrap
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from hivjax.report import style
from hivjax.report.summaries import NONE, variables_of

MOST_LINES = 8


def shown_strategies(order: Sequence[str]) -> list[str]:
    """As many as can be told apart: the first ones, and no control."""
    others = [name for name in order if name != NONE]
    return [*others[: MOST_LINES - (NONE in order)], *[NONE] * (NONE in order)]


def looks(order: Sequence[str]) -> dict[str, dict[str, Any]]:
    """A strategy looks the same in every figure that is given the same order."""
    found = {name: style.line(index) for index, name in enumerate(each for each in order if each != NONE)}
    return found | {NONE: {"color": "#000000", "linestyle": "-"}}


@style.styled
def paths(table: pd.DataFrame, result: xr.Dataset, names: Sequence[str], order: Sequence[str]) -> Figure:
    """From `summarise(result).paths`: medians, with bands for the first strategy and for no control."""
    figure, panels = style.panels(len(names))
    shown, unit = shown_strategies(order), result.attrs["time_unit"]
    look, groups = looks(shown), dict(iter(table.groupby(["variable", "strategy"], sort=False)))
    for axes, name in zip(panels, names, strict=True):
        attrs = result[name].attrs
        users = [each for each in shown if name in each.split("+")] if attrs["kind"] == "control" else []
        for index, strategy in enumerate(users or shown):
            rows = groups[name, strategy]
            time, median, lower, upper = (
                rows[column].to_numpy() for column in ("time", "median", "lower", "upper")
            )
            marker = "o" if len(time) == 1 else None
            tag = strategy if len(shown) > 1 else None
            axes.plot(time, median, label=tag, marker=marker, zorder=3 - index / 10, **look[strategy])
            if index == 0 or strategy == NONE:
                style.band(
                    axes, time, lower, upper, look[strategy]["color"], 0.1 if strategy == NONE else 0.2
                )
        units = (
            f"{attrs.get('units', '')} per {unit}".strip() if attrs["kind"] == "total" else attrs.get("units")
        )
        _mark_baseline(axes, attrs)
        axes.set_title(textwrap.fill(attrs.get("long_name", name), 34 if len(names) > 2 else 60))
        axes.set(xlabel=style.label("time", unit), ylabel=style.label(name, units, 26))
        style.tidy_ticks(axes)
    style.legend(figure)
    return figure


@style.styled
def ranking(table: pd.DataFrame, units: str = "") -> Figure:
    """From `rank(result)`. Gains are taken draw by draw, so shared uncertainty cancels."""
    table = table.dropna(subset="objective").head(32)
    columns = [("objective", "lower", "upper", "objective, lower is better")]
    if "gain" in table and np.isfinite(table["gain"].to_numpy()).any():
        columns.append(("gain", "gain_lower", "gain_upper", "gain over no control"))
    figure, panels = style.panels(len(columns), height=0.7 + 0.24 * len(table), sharey=True)
    places = np.arange(len(table))
    for axes, (mean, lower, upper, text) in zip(panels, columns, strict=True):
        axes.hlines(places, table[lower], table[upper], color=style.COLOURS[0], alpha=0.5, linewidth=3)
        axes.plot(table[mean], places, "o", color=style.COLOURS[0])
        axes.set_xlabel(style.label(text, units, 60))
        style.tidy_ticks(axes, y=False)
    panels[0].set_yticks(places, table["strategy"])
    panels[0].set(ylabel="strategy", ylim=(len(table) - 0.5, -0.5))
    return figure


@style.styled
def methods(results: Mapping[str, xr.Dataset], strategy: str) -> Figure:
    """One strategy's controls and costates, from each method's result."""
    first = next(iter(results.values()))
    controls = [name for name in variables_of(first, ["control"]) if name in strategy.split("+")]
    costates = [str(name) for name in first.data_vars if str(name).startswith("costate_")]
    names = [*controls, *costates][:18]
    figure, panels = style.panels(len(names))
    for axes, name in zip(panels, names, strict=True):
        for index, (method, result) in enumerate(results.items()):
            values = result[name].sel(strategy=strategy)
            axes.plot(result["time"], values, label=method, linewidth=2.4 - index, **style.line(index))
        _mark_baseline(axes, first[name].attrs)
        units = first[name].attrs.get("units") if name in controls else "objective per unit"
        axes.set(xlabel=style.label("time", first.attrs["time_unit"]), ylabel=style.label(name, units, 22))
        style.tidy_ticks(axes)
    style.legend(figure)
    return figure


def _mark_baseline(axes: Axes, attrs: Mapping[Any, Any]) -> None:
    """It also keeps a control that stays at its bound from being magnified."""
    if "baseline" in attrs:
        axes.axhline(attrs["baseline"], color=style.GREY, linewidth=0.7)
