"""Figures of reproduction numbers and equilibria."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from hivjax.report import style
from hivjax.report.analysis_tables import spread

_MOST_PANELS = 12
_MOST_DRAWS = 30  # whose branches or eigenvalues are drawn
_STABILITY = {"stable": "-", "unstable": (0, (3, 2))}


@style.styled
def reproduction(number: xr.DataArray) -> Figure:
    """Over time, medians with 95 % bands; otherwise a histogram of the draws. A grey line marks 1."""
    figure, (axes,) = style.panels()
    name = str(number.attrs.get("long_name", number.name))
    by_strategy = number if "strategy" in number.dims else number.expand_dims(strategy=[""])
    for index, strategy in enumerate(by_strategy["strategy"].values):
        one, colour = by_strategy.isel(strategy=index), style.line(index)["color"]
        if "time" in one.dims:
            middle, lower, upper = spread(one)
            axes.plot(one["time"], middle, label=strategy, **style.line(index))
            style.band(axes, one["time"], lower, upper, colour)
        elif "draw" in one.dims:
            axes.hist(one.dropna("draw"), bins=40, color=colour, alpha=0.7, label=strategy)
        else:
            axes.bar_label(axes.barh(strategy or name, float(one), height=0.3, color=colour), padding=3)
    if "time" in number.dims:
        axes.set(xlabel=style.label("time", number["time"].attrs.get("units")), ylabel=style.label(name))
        style.tidy_ticks(axes)
        axes.axhline(1, color=style.GREY, linewidth=0.8)
        axes.set_ylim(bottom=0)
    else:
        axes.set(xlabel=name, ylabel="draws" if "draw" in number.dims else "")
        if "draw" not in number.dims or 0.2 < number.median() < 5:
            axes.axvline(1, color=style.GREY, linewidth=0.8)
    style.legend(figure)
    return figure


@style.styled
def equilibria(result: xr.Dataset) -> Figure:
    """The equilibrium diagram if the result is along a value, and otherwise the eigenvalues."""
    along = [name for name in result.attrs.get("along", ()) if name in result.dims]
    result = result.isel(draw=slice(_MOST_DRAWS)) if "draw" in result.dims else result
    result = result if "equilibrium" in result.dims else result.expand_dims("equilibrium")
    return _diagram(result.sortby(along[0]), along[0]) if along else _eigenvalues(result)


def _eigenvalues(result: xr.Dataset) -> Figure:
    names = [name for name in result["equilibrium"].values if _exists(result.sel(equilibrium=name))]
    figure, panels = style.panels(max(len(names), 1))
    for index, (name, axes) in enumerate(zip(names, panels, strict=False)):
        one = result.sel(equilibrium=name)
        values = one["eigenvalues"].values.ravel()
        axes.axvline(0, color=style.GREY, linewidth=0.8)
        axes.plot(
            np.real(values), np.imag(values), "o", color=style.COLOURS[min(index, 1)], markersize=4, alpha=0.8
        )
        kinds = " or ".join(sorted(set(one["stability"].values.ravel()) - {"absent"}))
        axes.set(title=f"{_words(name)}: {kinds}", xlabel="real part", ylabel="imaginary part")
    return figure


def _diagram(result: xr.Dataset, along: str) -> Figure:
    states = [name for name, each in result.items() if each.attrs.get("kind") == "state"]
    states = sorted(states, key=lambda name: name not in result.attrs["infected"])[:_MOST_PANELS]
    figure, panels = style.panels(len(states), sharex=True)
    grid = result[along].values

    def columns(variable: xr.DataArray) -> Any:
        return variable.transpose(along, ...).values.reshape(len(grid), -1)

    for state, axes in zip(states, panels, strict=True):
        for name in result["equilibrium"].values:
            one, endemic = result.sel(equilibrium=name), name != "disease_free"
            values, stability = columns(one[state]), columns(one["stability"])
            for kind, dashes in _STABILITY.items():
                if (shown := stability == kind).any():
                    shown[1:] |= shown[:-1].copy()  # one point more, so that a change of stability is no gap
                    look = {"color": style.COLOURS[int(endemic)], "linestyle": dashes}
                    look |= {"linewidth": 0.6, "alpha": 0.6} if values.shape[1] > 1 else {}
                    look |= {"marker": "o" if kind == "stable" else "x"} if len(grid) < 10 else {}
                    first, *_ = axes.plot(grid, np.where(shown, values, np.nan), **look)
                    first.set_label(f"{'endemic' if endemic else 'disease-free'}, {kind}")
        if grid[0] > 0 and grid[-1] > 50 * grid[0] and np.median(grid) < 0.3 * grid[-1]:
            axes.set_xscale("log")
        axes.set(xlabel=along, ylabel=style.label(str(state), result[state].attrs.get("units")))
        axes.tick_params(labelbottom=True)
        style.tidy_ticks(axes)
    style.legend(figure)
    return figure


def _exists(one: xr.Dataset) -> bool:
    return bool((one["stability"] != "absent").any())


def _words(name: str) -> str:
    return name.replace("disease_free", "disease-free").replace("_", " ")
