"""The usual figure for each method of `sensitivity`."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from hivjax.report import analysis_tables, style
from hivjax.report.analysis_tables import INDICES, spread
from hivjax.report.text import number

_MOST_BARS = 24
_MOST_LINES = 8
_NAMES = {"elasticity": "elasticity", "prcc": "PRCC", "first": "first-order index", "total": "total index"}


@style.styled
def sensitivity(result: xr.Dataset) -> Figure:
    """Bars for one time, lines for many, and for a sweep its curve, its paths or its contours."""
    if result.attrs["method"] == "sweep":
        return _sweep(result)
    result = result if "parameter" in result.dims else result.expand_dims("parameter")
    return _lines(result) if result.sizes.get("time", 1) > 1 else _bars(result)


def _bars(result: xr.Dataset) -> Figure:
    method, table = result.attrs["method"], analysis_tables.sensitivity(result)
    rows = table.head(_MOST_BARS).iloc[::-1]
    figure, (axes,) = style.panels(height=0.9 + (0.3 if method == "sobol" else 0.22) * len(rows))
    places = np.arange(len(rows))

    def draw(name: str, prefix: str, offset: float, height: float, **look: Any) -> None:
        axes.barh(places + offset, rows[name], height, **look)
        if prefix + "lower" in rows:
            axes.hlines(places + offset, rows[prefix + "lower"], rows[prefix + "upper"], "black", lw=0.8)

    if method == "sobol":
        for name, offset, colour in zip(("first", "total"), (0.19, -0.19), style.COLOURS, strict=False):
            draw(name, f"{name}_", offset, 0.38, color=colour, label=_NAMES[name])
        axes.set_xlabel(f"share of the variance of {result.attrs['long_name']}")
    else:
        colours = np.where(rows[method] > 0, style.COLOURS[1], style.COLOURS[0])
        if method == "prcc":
            colours = np.where(rows["p_value"] < 1 - result.attrs["level"], colours, "#bbbbbb")
            axes.set_xlim(-1.02, 1.02)
        draw(method, "", 0, 0.65, color=colours)
        axes.set_xlabel(f"{_NAMES[method]} of {result.attrs['long_name']}")
    if len(rows) < len(table):
        axes.set_title(f"the largest {len(rows)} of {len(table)}")
    axes.axvline(0, color=style.GREY, linewidth=0.8)
    axes.set_yticks(places, rows.index)
    axes.yaxis.grid(False)
    style.legend(figure)
    return figure


def _lines(result: xr.Dataset) -> Figure:
    method = result.attrs["method"]
    result = result.transpose(..., "time")
    size = abs(spread(result[INDICES[method]])[0]).mean("time").fillna(0).values
    shown = result.isel(parameter=np.argsort(-size, kind="stable")[:_MOST_LINES])
    # An index means nothing where the output does not vary.
    shown = shown.drop_vars("status", errors="ignore").where(~shown["constant"])
    names = ("first", "total") if method == "sobol" else (method,)
    figure, panels = style.panels(len(names), sharey=True)
    for name, axes in zip(names, panels, strict=True):
        prefix = f"{name}_" * (method == "sobol")
        if method == "elasticity":
            middle, lower, upper = spread(shown[name])
        else:
            middle, lower, upper = (shown[key] for key in (name, prefix + "lower", prefix + "upper"))
        for index, parameter in enumerate(shown["parameter"].values):
            axes.plot(shown["time"], middle[index], label=parameter, **style.line(index))
            style.band(axes, shown["time"], lower[index], upper[index], style.line(index)["color"], 0.12)
        axes.axhline(0, color=style.GREY, linewidth=0.8)
        axes.set(xlabel=_time(result), ylabel=style.label(f"{_NAMES[name]} of {result.attrs['long_name']}"))
        style.tidy_ticks(axes)
    count = result.sizes["parameter"]
    style.legend(figure, f"the largest {_MOST_LINES} of {count}" if count > _MOST_LINES else None)
    return figure


def _sweep(result: xr.Dataset) -> Figure:
    along = [name for name in result.attrs["along"] if result.sizes.get(name, 0) > 1]
    along = along or [name for name in result.attrs["along"] if name in result.dims][:1]
    result = result.sortby(along).squeeze([d for d, n in result.sizes.items() if n == 1 and d not in along])
    title = style.label(result.attrs["long_name"], result.attrs["units"])
    value = result["value"].transpose(*along, ...)
    if len(along) == 2:
        return _surface(value, along, title, threshold=result.attrs["of"] == "r0")
    result = analysis_tables.without_axes(result)
    controls = [str(name) for name, each in result.items() if each.attrs.get("kind") == "control"]
    if "axes" in result.attrs:
        controls = controls[:: 1 + len(controls) // _MOST_LINES]
    figure, panels = style.panels(1 + len(controls), columns=2)
    if "time" in value.dims:
        _paths(panels[0], value, along[0], title)
    else:
        middle, lower, upper = spread(value)
        panels[0].plot(value[along[0]], middle, marker="o" if len(middle) < 15 else "")
        style.band(panels[0], value[along[0]], lower, upper)
        if result.attrs["of"] == "r0" and lower.min() < 1 < upper.max():
            panels[0].axhline(1, color=style.GREY, linewidth=0.8)
        panels[0].set(xlabel=along[0], ylabel=title)
    for name, axes in zip(controls, panels[1:], strict=True):
        _paths(axes, result[name], along[0], f"optimal {name}")
    for axes in panels:
        style.tidy_ticks(axes)
    grid = value[along[0]].values
    if len(grid) > _MOST_LINES and (controls or "time" in value.dims):
        figure.colorbar(ScalarMappable(Normalize(grid[0], grid[-1])), ax=panels, label=along[0])
    style.legend(figure)
    return figure


def _paths(axes: Axes, values: xr.DataArray, along: str, title: str) -> None:
    grid, middle = values[along].values, spread(values)[0].transpose(along, "time")
    for index, (level, path) in enumerate(zip(grid, middle, strict=True)):
        if len(grid) > _MOST_LINES:
            look = {"color": colormaps[style.SEQUENTIAL]((level - grid[0]) / np.ptp(grid))}
        else:
            look = {"label": f"{along} = {number(level)}", **style.line(index)}
        axes.plot(values["time"], path, **look)
    axes.set(xlabel=_time(values), ylabel=title)


def _surface(value: xr.DataArray, along: list[str], title: str, *, threshold: bool) -> Figure:
    if "time" in value.dims:
        value, title = value.isel(time=-1), f"{title} at time {value['time'].values[-1]:g}"
    figure, (axes,) = style.panels()
    across, lines = sorted(along, key=lambda name: -value.sizes[name])
    middle = spread(value)[0].transpose(lines, across)
    if value.sizes[lines] <= 4:
        for index, (level, curve) in enumerate(zip(value[lines].values, middle, strict=True)):
            axes.plot(value[across], curve, label=f"{lines} = {number(level)}", **style.line(index))
        axes.set(xlabel=across, ylabel=title)
    else:
        grids = value[across], value[lines]
        figure.colorbar(axes.contourf(*grids, middle, levels=14), label=title)
        if threshold and middle.min() < 1 < middle.max():
            axes.clabel(axes.contour(*grids, middle, levels=[1], colors="white"), fmt={1: "R0 = 1"})
        axes.set(xlabel=across, ylabel=lines)
        axes.grid(False)
    style.tidy_ticks(axes)
    style.legend(figure)
    return figure


def _time(result: xr.Dataset | xr.DataArray) -> str:
    return style.label("time", result["time"].attrs.get("units"))
