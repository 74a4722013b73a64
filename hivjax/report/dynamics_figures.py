"""Figures of reproduction numbers and equilibria."""

import itertools

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from hivjax.report import style
from hivjax.report.analysis_tables import spread
from hivjax.report.bifurcation_figure import diagram

_MOST_DRAWS = 30  # whose branches or eigenvalues are drawn


@style.styled
def reproduction(number: xr.DataArray) -> Figure:
    """Over time, medians with 95 % bands; otherwise a histogram of the draws. A grey line marks 1."""
    figure, (axes,) = style.panels()
    name = str(number.attrs.get("long_name", number.name))
    kinds = [axis for axis in ("strategy", "strain") if axis in number.dims]
    for index, labels in enumerate(itertools.product(*(number[axis].values for axis in kinds))):
        one, colour = number.sel(dict(zip(kinds, labels, strict=True))), style.line(index)["color"]
        label = ", ".join(map(str, labels))
        if "time" in one.dims:
            middle, lower, upper = spread(one)
            axes.plot(one["time"], middle, label=label, **style.line(index))
            style.band(axes, one["time"], lower, upper, colour)
        elif "draw" in one.dims:
            axes.hist(one.dropna("draw"), bins=40, color=colour, alpha=0.7, label=label)
        else:
            bar = axes.barh(label or name, float(one), height=0.3, color=colour)
            axes.bar_label(bar, fmt="%.3g", padding=3)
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
    """The bifurcation diagram if the result is along a value, and otherwise the eigenvalues."""
    result = result.isel(draw=slice(_MOST_DRAWS)) if "draw" in result.dims else result
    if any(name in result.dims for name in result.attrs.get("along", ())):
        return diagram(result)
    return _eigenvalues(result if "equilibrium" in result.dims else result.expand_dims("equilibrium"))


def _eigenvalues(result: xr.Dataset) -> Figure:
    names = [name for name in result["equilibrium"].values if _exists(result.sel(equilibrium=name))]
    figure, panels = style.panels(max(len(names), 1))
    for index, (name, axes) in enumerate(zip(names, panels, strict=False)):
        one = result.sel(equilibrium=name)
        values = one["eigenvalues"].values.ravel()
        # Rounding splits a repeated eigenvalue into a complex pair.
        values = np.where(np.abs(np.imag(values)) < 1e-6 * np.abs(values), np.real(values), values)
        axes.axvline(0, color=style.GREY, linewidth=0.8)
        axes.plot(
            np.real(values), np.imag(values), "o", color=style.COLOURS[min(index, 1)], markersize=4, alpha=0.8
        )
        strains = set(one["strains"].values.ravel()) - {""} if _has_strains(result) else set()
        holding = f" ({strains.pop()})" if len(strains) == 1 else ""
        kinds = " or ".join(sorted(set(one["stability"].values.ravel()) - {"absent"}))
        axes.set(title=f"{_words(name)}{holding}: {kinds}", xlabel="real part", ylabel="imaginary part")
    return figure


def _has_strains(result: xr.Dataset) -> bool:
    return "strains" in result and result["strains"].attrs.get("kind") != "state"


def _exists(one: xr.Dataset) -> bool:
    return bool((one["stability"] != "absent").any())


def _words(name: str) -> str:
    return name.replace("disease_free", "disease-free").replace("_", " ")
