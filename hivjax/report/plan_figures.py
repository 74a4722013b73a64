"""Figures of a `Plan`."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from hivjax.report import style
from hivjax.units import known_years_in, unit_name

_COST = "programme_cost"


def _time(plan: Any) -> str:
    return style.label("time", plan.model.time_unit)


def _year(plan: Any) -> tuple[str, float]:
    """The word for a year, and its length. A unit of time of no known length stands in for it."""
    years = known_years_in(plan.model.time_unit)
    return ("year", 1 / years) if years else (unit_name(plan.model.time_unit), 1.0)


@style.styled
def policy(plan: Any) -> Figure:
    figure, panels = style.panels(len(plan.policy), columns=4 if len(plan.policy) == 4 else 3)
    times, end = plan.policy["time"].values, plan.spending["year"].max()
    for axes, (name, effort) in zip(panels, plan.policy.items(), strict=True):
        edges = np.append(times[times < end], end)
        axes.stairs(effort.values[times < end], edges, baseline=None, label="plan", linewidth=1.8, zorder=3)
        axes.axhline(effort.attrs["baseline"], color=style.GREY, linestyle=":", label="today's effort")
        lower, upper = effort.attrs["lower"], effort.attrs["upper"]
        # A small effort gets a scale of its own, but not one that is only the optimiser's rounding.
        moved = np.ptp([*effort.values, effort.attrs["baseline"]])
        if lower < upper and not 1e-6 * (upper - lower) < moved <= 0.05 * (upper - lower):
            axes.set_ylim(lower - 0.04 * (upper - lower), upper + 0.04 * (upper - lower))
        axes.set(xlabel=_time(plan), ylabel=style.label(name, effort.attrs.get("units")))
        style.tidy_ticks(axes)
    style.legend(figure)
    return figure


@style.styled
def spending(plan: Any) -> Figure:
    figure, (axes,) = style.panels()
    *programmes, (_, total) = plan.spending.dropna(subset="cost").groupby("programme", sort=False)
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
    if (total["upper"] > total["lower"]).any():
        axes.vlines(years, total["lower"], total["upper"], color="black", linewidth=1, label="95 % of draws")
    if len(budget := plan.limits[plan.limits["limit"] == "yearly budget"]):
        axes.stairs(budget["bound"], edges, baseline=None, color="black", linestyle="--", label="budget")
    axes.set(
        xlabel=unit_name(plan.model.time_unit),
        ylabel=style.label(f"spending a {word}", plan.model.units.get(_COST)),
    )
    style.tidy_ticks(axes)
    style.legend(figure)
    return figure


@style.styled
def outcomes(plan: Any, names: Sequence[str]) -> Figure:
    figure, panels = style.panels(len(names))
    (word, length), times = _year(plan), plan.result["time"].values
    for axes, name in zip(panels, names, strict=True):
        variable = plan.result[name]
        units, total = variable.attrs.get("units", ""), variable.attrs.get("kind") == "total"
        if total:  # zero at the start, and then over intervals that may be shorter than a year
            variable = variable.isel(time=slice(1, None))
            variable = variable.copy(data=variable.values * length / np.diff(times))
        for index, strategy in enumerate(("plan", "status quo")):
            values, look = variable.sel(strategy=strategy).values, style.line(index)
            axes.plot(variable["time"], values.mean(axis=0), label=strategy, **look)
            lower, upper = np.quantile(values, [0.025, 0.975], axis=0)
            style.band(axes, variable["time"], lower, upper, look["color"])
        aims = plan.limits[np.array([name in each.split(", ") for each in plan.limits["output"]], dtype=bool)]
        if len(aims):
            part = (
                (aims["year"] - times[0] - 1e-9) % length / length if total else 1
            )  # a last year may be short
            axes.plot(aims["year"], aims["bound"] / part, "_", color="black", label="target")
        if (end := plan.spending["year"].max()) < variable["time"][-1]:
            axes.axvline(end, color=style.GREY, linestyle=":", label="end of the plan")
        units = f"{units} a {word}".strip() if total else units
        axes.set(xlabel=_time(plan), ylabel=style.label(variable.attrs.get("long_name", name), units, 26))
        style.tidy_ticks(axes)
    style.legend(figure)
    return figure


@style.styled
def curve(plan: Any, goal: str) -> Figure:
    figure, (left, right) = style.panels(2)
    rows, money = plan.curve.dropna(subset="objective"), plan.model.units.get(_COST, "")
    left.plot(rows["budget"], rows["objective"], marker="o")
    style.band(left, rows["budget"], rows["lower"], rows["upper"])
    right.plot(rows["budget"], rows["marginal_value"], marker="o")
    left.set_ylabel(style.label(goal))
    right.set_ylabel(style.label("marginal value", f"{goal} for each {money or 'unit of money'}", 30))
    for axes in (left, right):
        axes.set_xlabel(style.label(rows["kind"].iloc[0], money))
        style.tidy_ticks(axes)
    return figure
