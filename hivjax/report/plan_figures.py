"""Figures of a `Plan`."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from hivjax.economics.strata import part_of
from hivjax.names import COST, split_names, variable_of
from hivjax.report import style
from hivjax.report.strata_figures import draw_strata, title
from hivjax.report.summaries import views_of
from hivjax.units import known_years_in, unit_name

MOST_PROGRAMMES, _MOST_PANELS = 8, 18


def _time(plan: Any) -> str:
    return style.label("time", plan.model.time_unit)


def _year(plan: Any) -> tuple[str, float]:
    """The word for a year, and its length. A unit of time of no known length stands in for it."""
    years = known_years_in(plan.model.time_unit)
    return ("year", 1 / years) if years else (unit_name(plan.model.time_unit), 1.0)


def costs(plan: Any) -> pd.DataFrame:
    """The rows of `spending` that have a cost. Past a few programmes, each control's cells are added up."""
    rows = plan.spending.dropna(subset="cost")
    if rows["programme"].nunique() <= MOST_PROGRAMMES + 1:
        return rows
    rows = rows.assign(programme=rows["programme"].map(variable_of))
    return rows.groupby(
        ["year", "programme"], sort=False, as_index=False
    ).sum()  # only "all" shows its interval


@style.styled
def policy(plan: Any) -> Figure:
    figure, panels = style.panels(len(plan.policy), columns=4 if len(plan.policy) == 4 else 3)
    times, end = plan.policy["time"].values, plan.spending["year"].max()
    for axes, (name, effort) in zip(panels, plan.policy.items(), strict=True):
        edges = np.append(times[times < end], end)
        axes.set_xlabel(_time(plan))
        label = style.label(name, effort.attrs.get("units"))
        if (part := part_of(plan.policy, name)).free:
            values = effort.transpose(..., "time").values.reshape(-1, len(times))
            draw_strata(axes, part, part.free, edges, values[:, times < end], label)
            continue
        axes.stairs(effort.values[times < end], edges, baseline=None, label="plan", linewidth=1.8, zorder=3)
        axes.axhline(effort.attrs["baseline"], color=style.GREY, linestyle=":", label="today's effort")
        lower, upper = effort.attrs["lower"], effort.attrs["upper"]
        # A small effort gets a scale of its own, but not one that is only the optimiser's rounding.
        moved = np.ptp([*effort.values, effort.attrs["baseline"]])
        if lower < upper and not 1e-6 * (upper - lower) < moved <= 0.05 * (upper - lower):
            axes.set_ylim(lower - 0.04 * (upper - lower), upper + 0.04 * (upper - lower))
        axes.set_ylabel(label)
        style.tidy_ticks(axes)
    style.legend(figure)
    return figure


@style.styled
def spending(plan: Any) -> Figure:
    figure, (axes,) = style.panels()
    *programmes, (_, total) = costs(plan).groupby("programme", sort=False)
    years, base = total["year"].to_numpy(), np.zeros(len(total))
    word, length = _year(plan)
    edges = np.append(float(plan.result["time"][0]), years)
    # A calendar year is drawn at its number, and any other year over the time that it covers.
    edges = np.append(years - 0.5, years[-1] + 0.5) if length == 1 else edges
    years, widths = (edges[:-1] + edges[1:]) / 2, 0.8 * np.diff(edges)
    for index, (name, rows) in enumerate(programmes or [("cost", total)]):
        label = plan.model.descriptions.get(f"spending_{name}", name)
        axes.bar(
            years,
            rows["cost"],
            widths,
            bottom=base,
            color=style.line(index)["color"],
            edgecolor="white",
            label=label,
        )
        base += rows["cost"].to_numpy()
    if (total["upper"] > total["lower"]).to_numpy().any():
        axes.vlines(years, total["lower"], total["upper"], color="black", linewidth=1, label="95 % of draws")
    if len(budget := plan.limits[plan.limits["limit"] == "yearly budget"]):
        axes.stairs(budget["bound"], edges, baseline=None, color="black", linestyle="--", label="budget")
    axes.set(
        xlabel=unit_name(plan.model.time_unit),
        ylabel=style.label(f"spending a {word}", plan.model.units.get(COST)),
    )
    style.tidy_ticks(axes)
    style.legend(figure)
    return figure


@style.styled
def outcomes(plan: Any, names: Sequence[str]) -> Figure:
    """Totals for the plan and the status quo, and as far as there is room the plan's mean in each stratum."""
    views = sorted(views_of(plan.result, names), key=lambda view: bool(view.by))[:_MOST_PANELS]
    figure, panels = style.panels(len(views))
    (word, length), times = _year(plan), plan.result["time"].values
    for axes, (part, by) in zip(panels, views, strict=True):
        (name,), variable = part.names(), part.summed(by).transpose(..., "time")
        units, total = variable.attrs.get("units", ""), variable.attrs.get("kind") == "total"
        if total:  # zero at the start, and then over intervals that may be shorter than a year
            variable = variable.isel(time=slice(1, None))
            variable = variable.copy(data=variable.values * length / np.diff(times))
        units = f"{units} a {word}".strip() if total else units
        heading = variable.attrs.get("long_name", part.variable) + name.removeprefix(part.variable)
        axes.set(xlabel=_time(plan), ylabel=style.label(heading, units, 26))
        if by:
            means = variable.sel(strategy="plan").values.mean(axis=0).reshape(-1, variable.sizes["time"])
            draw_strata(axes, part, by, variable["time"].values, means, axes.get_ylabel())
            axes.set_title(title("the plan,", by))
            continue
        for index, strategy in enumerate(("plan", "status quo")):
            values, look = variable.sel(strategy=strategy).values, style.line(index)
            axes.plot(variable["time"], values.mean(axis=0), label=strategy, **look)
            lower, upper = np.quantile(values, [0.025, 0.975], axis=0)
            style.band(axes, variable["time"], lower, upper, look["color"])
        aims = plan.limits[
            np.array(
                [name in map(str.strip, split_names(each, ",")) for each in plan.limits["output"]], dtype=bool
            )
        ]
        always = aims["always_from"].notna() if "always_from" in aims else np.zeros(len(aims), dtype=bool)
        if len(dated := aims[~always]):
            # A last year may be short, and a total's bound is then for that share of a year.
            share = (dated["year"] - times[0] - 1e-9) % length / length if total else 1
            axes.plot(dated["year"], dated["bound"] / share, "_", color="black", label="target")
        if always.any():
            _draw_always(axes, aims[always], length if total else 1)
        if (end := plan.spending["year"].max()) < variable["time"][-1]:
            axes.axvline(end, color=style.GREY, linestyle=":", label="end of the plan")
        style.tidy_ticks(axes)
    style.legend(figure)
    return figure


def _draw_always(axes: Axes, aims: Any, scale: float) -> None:
    """Lines between output times miss peaks and steps, so each year's worst is marked."""
    first, last = aims["always_from"], aims["always_until"]
    axes.hlines(scale * aims["bound"], first, last, color="black", linewidth=1, label="target, always")
    if (of_mean := aims["probability"].isna()).any():
        worst = scale * aims.get("value_held_out", aims["value"])[of_mean]
        look = {"color": style.line(0)["color"], "markersize": 4, "label": "the plan's worst in the year"}
        axes.plot((first + last)[of_mean] / 2, worst, "D", **look)


@style.styled
def curve(plan: Any, goal: str) -> Figure:
    figure, (left, right) = style.panels(2)
    rows, money = plan.curve.dropna(subset="objective"), plan.model.units.get(COST, "")
    left.plot(rows["budget"], rows["objective"], marker="o")
    style.band(left, rows["budget"], rows["lower"], rows["upper"])
    right.plot(rows["budget"], rows["marginal_value"], marker="o")
    left.set_ylabel(style.label(goal))
    right.set_ylabel(style.label("marginal value", f"{goal} for each {money or 'unit of money'}", 30))
    for axes in (left, right):
        axes.set_xlabel(style.label(rows["kind"].iloc[0], money))
        style.tidy_ticks(axes)
    return figure
