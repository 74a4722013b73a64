"""Which groups acquire infections and which pass them on: a sentence, a table and a figure."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

from hivjax.report import style
from hivjax.report.contents import Report
from hivjax.report.summaries import LEVELS
from hivjax.report.text import listing

_TITLES = {"acquired": "acquired", "passed_on": "passed on", "attributable": "with onward chains"}


def add_groups(report: Report, counts: xr.Dataset) -> None:
    """From `infections_by_group`."""
    axis = str(counts["acquired"].dims[-1])
    shares = 100 * counts / counts["acquired"].sum(axis, skipna=False)
    others = [shares[name].median("draw") for name in counts if name not in _TITLES]
    counts = counts[[name for name in _TITLES if name in counts]]
    first, last = np.ceil(counts.attrs["years"])
    years = f"{first:g} to {last:g}"
    table = pd.concat(
        pd.DataFrame(
            {axis: counts[axis].values, "infections": name, "count": counts[name].median("draw").values}
            | {key: shares[name].quantile(q, "draw").values for key, q in LEVELS.items()}
        )
        for name in map(str, counts)
    )
    text = "{median:.1f} % ({lower:.1f} to {upper:.1f})".format
    worded = table.assign(share=[text(**row) for row in table.to_dict("records")])
    readable: Any = worded.pivot(index=axis, columns="infections", values="share")
    readable = readable.loc[counts[axis].values, list(counts)].rename(columns=_TITLES)
    ratio = (counts["attributable"] / counts["acquired"]).median("draw").to_series().dropna()
    if len(ratio):
        most = ratio.idxmax()
        report.finding(
            f"Of the infections of {years}, {most} acquired {readable['acquired'][most]}. Had they passed "
            f"none on, there would have been {readable[_TITLES['attributable']][most]} fewer. That is "
            f"{ratio.max():.2g} for each one acquired, and no other group's ratio is higher."
        )
    for each in others:
        parts = [f"{label} ({share:.2g} %)" for label, share in each.to_series().items() if share >= 0.05]
        if len(parts) > 1:
            report.finding(f"By {each.dims[0]}, over all groups, they were acquired in {listing(parts)}.")
    report.table(
        "infections_by_group",
        table,
        f"Shares of the infections of {years}, by {axis}",
        note="Medians and 95 % credible intervals. With onward chains is the share that would not have "
        "happened had the group passed none on (its tPAF); those overlap, so they add up to over 100 %.",
        show="terminal",
        readable=readable.rename_axis(columns=None).reset_index(),
    )
    report.figure(
        "infections_by_group", _bars(table, axis), f"Who acquired and passed on infections, {years}."
    )


@style.styled
def _bars(table: Any, axis: str) -> Figure:
    figure, (axes,) = style.panels()
    kinds = list(table.groupby("infections", sort=False))
    for index, (name, rows) in enumerate(kinds):
        places = np.arange(len(rows)) + 0.8 * ((index + 0.5) / len(kinds) - 0.5)
        axes.barh(places, rows["median"], 0.8 / len(kinds), label=_TITLES[name])
        axes.hlines(places, rows["lower"], rows["upper"], color="black", linewidth=0.8)
    labels = table[axis].unique()
    axes.set_yticks(range(len(labels)), map(str, labels))
    axes.invert_yaxis()
    axes.grid(False, axis="y")
    axes.set_xlabel("share of all new infections (%), with 95 % credible interval")
    style.legend(figure)
    return figure
