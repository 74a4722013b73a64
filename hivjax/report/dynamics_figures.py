"""Figures of reproduction numbers and equilibria."""

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from hivjax.names import variable_of
from hivjax.report import style
from hivjax.report.analysis_tables import spread, without_axes

_MOST_PANELS, _MOST_STRATA = 12, 8
_MOST_DRAWS = 30  # whose branches or eigenvalues are drawn
_STABILITY = {"stable": "-", "unstable": (0, (3, 2))}
Place = tuple[int, int, int]  # in a diagram: the point along it, the member and the equilibrium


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


def _diagram(result: xr.Dataset, along: str) -> Figure:
    result, infected = without_axes(result, _MOST_STRATA), set(map(variable_of, result.attrs["infected"]))
    states = [str(name) for name, each in result.items() if each.attrs.get("kind") == "state"]
    states = sorted(states, key=lambda name: ("[" in name, variable_of(name) not in infected))[:_MOST_PANELS]
    figure, panels = style.panels(len(states), sharex=True)
    grid = result[along].values

    def columns(variable: xr.DataArray) -> np.ndarray:
        """Over (point, member, equilibrium)."""
        values = variable.transpose(along, ..., "equilibrium").values
        return values.reshape(len(grid), -1, values.shape[-1])

    stability, endemic = columns(result["stability"]), result["equilibrium"].values != "disease_free"
    points = np.stack([columns(result[state]) for state in states], axis=-1)
    strains = columns(result["strains"]) if _has_strains(result) else np.full(stability.shape, "endemic")
    strains = np.where(endemic, strains, "")
    following = _joins(points, stability != "absent", strains)
    held = ["", *sorted(set(strains.ravel()) - {""})]
    for index, (state, axes) in enumerate(zip(states, panels, strict=True)):
        for (colour, present), (kind, dashes) in itertools.product(enumerate(held), _STABILITY.items()):
            if not (shown := (stability == kind) & (strains == present)).any():
                continue
            look: dict[str, Any] = {"color": style.line(colour)["color"], "linestyle": dashes}
            look |= {"linewidth": 0.6, "alpha": 0.6} if stability.shape[1] > 1 else {}
            look |= {"marker": "o" if kind == "stable" else "x"} if len(grid) < 10 else {}
            label = f"{present.replace(', ', ' and ') or 'disease-free'}, {kind}"
            for line in _lines(shown, following):
                own = [bool(shown[each]) for each in line]
                values = [points[each][index] for each in line]
                axes.plot(grid[[each[0] for each in line]], values, label=label, markevery=own, **look)
        if grid[0] > 0 and grid[-1] > 50 * grid[0] and np.median(grid) < 0.3 * grid[-1]:
            axes.set_xscale("log")
        axes.set(xlabel=along, ylabel=style.label(str(state), result[state].attrs.get("units")))
        axes.tick_params(labelbottom=True)
        style.tidy_ticks(axes)
    style.legend(figure)
    return figure


def _joins(points: np.ndarray, exists: np.ndarray, kinds: np.ndarray) -> dict[Place, Place]:
    """The next point on each branch: of one kind, and each the other's nearest.

    The equilibria's names will not do, since they go by size, and branches cross, begin and end.
    """
    known = np.nan_to_num(points)
    scaled = known / np.abs(known).max(axis=(0, 2), keepdims=True).clip(min=1e-300)
    distance = np.abs(scaled[:-1, :, :, None] - scaled[1:, :, None]).sum(axis=-1)
    alike = exists[:-1, :, :, None] & exists[1:, :, None] & (kinds[:-1, :, :, None] == kinds[1:, :, None])
    distance[~alike] = np.inf
    nearest = alike & (distance == distance.min(axis=2, keepdims=True))
    nearest &= distance == distance.min(axis=3, keepdims=True)
    return {(k, member, a): (k + 1, member, b) for k, member, a, b in np.argwhere(nearest).tolist()}


def _lines(shown: np.ndarray, following: dict[Place, Place]) -> Iterator[list[Place]]:
    """Each run of shown points, and one point more, so that a change of stability is no gap."""
    places: set[Place] = {(k, member, a) for k, member, a in np.argwhere(shown).tolist()}
    for first in sorted(places - {following.get(place) for place in places}):
        line = [first]
        while line[-1] in places and line[-1] in following:
            line.append(following[line[-1]])
        yield line


def _has_strains(result: xr.Dataset) -> bool:
    return "strains" in result and result["strains"].attrs.get("kind") != "state"


def _exists(one: xr.Dataset) -> bool:
    return bool((one["stability"] != "absent").any())


def _words(name: str) -> str:
    return name.replace("disease_free", "disease-free").replace("_", " ")
