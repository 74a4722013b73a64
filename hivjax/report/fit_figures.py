"""Figures of a fit."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from hivjax.core.calibration import LATEST
from hivjax.economics.strata import part_of
from hivjax.report import style

MOST_PANELS = 24
_MARKERS = {"": ("o", "data, with any bounds"), "<": ("v", "data below this"), ">": ("^", "data above this")}


def drawn(fit: Any) -> list[str]:
    """The series, less those that only repeat the last value of others."""
    names = list(fit.comparison["indicator"].unique())
    return [name for name in names if not str(name).startswith(LATEST)] or names


@style.styled
def over_data(fit: Any, names: list[str] | None = None) -> Figure:
    """A panel for each series: the data and their bounds, and the median with its 95 % credible interval."""
    groups = [(name, fit.comparison[fit.comparison["indicator"] == name]) for name in names or drawn(fit)]
    figure, panels = style.panels(len(groups))
    for axes, (name, rows) in zip(panels, groups, strict=True):
        curve = fit.curves[fit.curves["indicator"] == name]
        style.band(axes, curve["year"], curve["fitted_lower"], curve["fitted_upper"], alpha=0.3)
        marker = "_" if len(curve) == 1 else ""
        axes.plot(
            curve["year"],
            curve["fitted"],
            marker=marker,
            label="fitted median and 95 % credible interval",
            zorder=3,
        )
        lower = rows["lower"].where(rows["lower_censoring"] != "<", 0)
        axes.vlines(rows["year"], lower, rows["upper"], color=style.GREY, linewidth=0.7)
        for censoring, (marker, label) in _MARKERS.items():
            if len(shown := rows[rows["censoring"] == censoring]):
                axes.plot(shown["year"], shown["value"], marker, color="black", markersize=2.5, label=label)
        if len(missed := rows[rows["inside"] == 0]):
            label = "fit outside the bounds"
            axes.plot(missed["year"], missed["value"], "x", color=style.COLOURS[1], label=label, zorder=4)
        axes.set_ylim(bottom=min(0, rows["value"].min(), curve["fitted_lower"].min()))
        axes.set_title(curve["label"].iloc[0])
        axes.set(
            xlabel="year" if rows["year"].min() > 1900 else "time", ylabel=curve["units"].iloc[0] or name
        )
        style.tidy_ticks(axes)
    style.legend(figure)
    return figure


@style.styled
def against_prior(fit: Any, names: list[str] | None = None) -> Figure:
    """The posterior and prior of these values; by default the first 24."""
    summary = fit.summary()
    names = names or list(summary.index[:MOST_PANELS])
    figure, panels = style.panels(len(names), columns=4, height=1.6 if len(names) > 4 else None)
    for axes, name in zip(panels, names, strict=True):
        posterior, prior = (
            part_of(each, name).summed().values.ravel() for each in (fit.posterior, fit.prior)
        )
        low, high = np.transpose([np.quantile(each, [0.005, 0.995]) for each in (posterior, prior)])
        low, high = low.min(), high.max()
        # A prior that is skewed over orders of magnitude is shown on a logarithmic axis.
        logged = low > 0 and high > 30 * low and np.median(prior) < (low + high) / 4
        scale = np.log10 if logged else np.asarray
        levels = (np.arange(len(prior)) + 0.5) / len(prior)
        edges = np.linspace(scale(low), scale(high), 41)
        density = np.diff(np.interp(edges, scale(prior), levels)) / np.diff(edges)
        axes.plot((edges[1:] + edges[:-1]) / 2, density, color=style.GREY, linestyle="--", label="prior")
        axes.hist(scale(posterior), 30, density=True, histtype="stepfilled", alpha=0.7, label="posterior")
        axes.set(
            xlabel=style.label(f"log10 {name}" if logged else name, summary["units"][name], 28), yticks=[]
        )
        axes.locator_params(axis="x", nbins=4)
    figure.supylabel("density", fontsize="medium")
    style.legend(figure)
    return figure
