"""The sentences, tables and figures of a sensitivity analysis."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from hivjax.analysis.links import in_brief
from hivjax.core.sampling import describe
from hivjax.report import analysis_tables as tables
from hivjax.report.contents import Report
from hivjax.report.sensitivity_figures import sensitivity as figure
from hivjax.report.text import listing, number, percent

TITLES = {"elasticity": "Elasticities", "prcc": "Partial rank correlations", "sobol": "Sobol indices"}
_CAPTIONS = {
    "elasticity": "The percentage change in {of} for a rise of 1 % in each value.",
    "prcc": "The rank correlation of {of} with each value once the others are allowed for, with {level} "
    "intervals. A grey bar is not significant.",
    "sobol": "The share of the variance of {of} that is due to each value alone (first-order) and with its "
    "interactions (total), with {level} intervals.",
}


def add_indices(report: Report, stem: str, result: xr.Dataset, level: float) -> None:
    method = result.attrs["method"]
    _add_ranking(report, f"{method}_{stem}", result)
    if not result["constant"].all():
        caption = _CAPTIONS[method].format(of=result.attrs["long_name"], level=percent(level))
        caption = caption.removesuffix(" A grey bar is not significant." * ("time" in result.dims))
        report.figure(f"{method}_{stem}", figure(result), caption)


def add_sweep(report: Report, stem: str, result: xr.Dataset) -> None:
    title = f"The sweep of {result.attrs['long_name']} along {listing(result.attrs['along'])}"
    report.table(f"sweep_{stem}", tables.tidy(tables.without_axes(result)).reset_index(), title, show="file")
    if result["value"].notnull().any():
        report.figure(f"sweep_{stem}", figure(result), f"{title}, with the rest at the model's values.")


def add_ranges(report: Report, distributions: Mapping[str, object]) -> None:
    """From each cell's distribution."""
    groups: dict[str, list[str]] = {}
    for cell, distribution in distributions.items():
        groups.setdefault(describe(distribution), []).append(cell)
    known = report.model.system.values
    ranges = "; ".join(f"{listing(in_brief(known, cells))}: {text}" for text, cells in groups.items())
    report.assumption(f"PRCC and Sobol indices take the values to be independent ({ranges}).")


def _add_ranking(report: Report, name: str, result: xr.Dataset) -> None:
    method, of = result.attrs["method"], result.attrs["long_name"]
    ranked, over_time = (
        tables.sensitivity(result).drop(columns="time", errors="ignore"),
        "time" in result.dims,
    )
    when = f" at time {result['time'].values[-1]:g}" if over_time else ""
    note = f"Samples of {result.attrs['n']:,}." if "n" in result.attrs else ""
    note = "Medians, and the middle 95 % of the draws." if "draw" in result.dims else note
    readable = ranked.drop(columns=["distribution", "solved"], errors="ignore")
    indices = [column for column in readable if column != "p_value"]
    readable[indices] = readable[indices].round(4) + 0.0
    show = "terminal" if (method, result.attrs["of"]) == ("elasticity", "r0") else "report"
    title = f"{TITLES[method]} of {of}"
    report.table(
        name, ranked.reset_index(), title + when, note=note, show=show, readable=readable.reset_index()
    )
    if over_time:
        whole = tables.tidy(result.transpose("parameter", ...)).reset_index()
        report.table(f"{name}_over_time", whole, f"{title} over time", show="file")

    index: Any = ranked[tables.INDICES[method]].dropna()
    top: Any = index[np.abs(index) > 1e-3 * np.abs(index).max()].head(3)
    if result["constant"].all() or top.empty:
        sentence = f"None of the values studied changes {of}{when}: it is constant."
    elif method == "elasticity":
        effects = listing(f"{parameter} ({value:+.3g} %)" for parameter, value in top.items())
        sentence = f"The values that change {of}{when} most when they rise by 1 % are {effects}."
    elif method == "sobol":
        shares = listing(f"{parameter} ({number(value, 2)})" for parameter, value in top.items())
        sentence = f"The uncertainty in {of}{when} comes mostly from {shares}, by total Sobol index."
    else:
        return
    report.finding(sentence)
