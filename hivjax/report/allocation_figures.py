"""Figures of a plan with programmes."""

import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from hivjax.names import COST
from hivjax.planning.results import OWN, PLAN, STATUS_QUO
from hivjax.planning.scenarios import EVEN_CUT, EVEN_RISE, PAUSE
from hivjax.report import allocation_tables, style
from hivjax.report.allocation_tables import HEALTH, POLICIES
from hivjax.units import known_years_in

_LOOKS = {
    STATUS_QUO: {"color": style.GREY, "linestyle": "-"},
    PLAN: style.line(0),
    **dict.fromkeys([EVEN_CUT, EVEN_RISE], style.line(1)),
    PAUSE: style.line(2),
}


def by_programme(plan: Any) -> Figure:
    rows = plan.allocation
    return _bars(plan, rows, rows["programme"].map(allocation_tables.labels(plan)))


def by_group(plan: Any) -> Figure:
    rows: Any = allocation_tables.by_group(plan)
    return _bars(plan, rows, rows["group"])


@style.styled
def _bars(plan: Any, rows: Any, names: Sequence[str]) -> Figure:
    figure, (left, right) = style.panels(2, height=0.9 + 0.36 * len(rows), sharey=True)
    places, money = np.arange(len(rows)), plan.model.units.get(COST)
    columns = {STATUS_QUO: "today", PLAN: "plan"}
    columns |= {name: "even" for name in (EVEN_CUT, EVEN_RISE) if name in plan.result["strategy"]}
    height = 0.8 / len(columns)
    for index, (policy, column) in enumerate(columns.items()):
        look = {"color": _LOOKS[policy]["color"], "label": POLICIES[policy]}
        left.barh(places - 0.4 + (index + 0.5) * height, rows[column], height, **look)
    right.barh(places, rows["change"], 0.6, color=_LOOKS[PLAN]["color"])
    if "agreement" in rows and rows["agreement"].notna().any():
        ends = rows["lower"] - rows["today"], rows["upper"] - rows["today"]
        right.hlines(places, *ends, color="black", linewidth=1, label="95 % of draws, each taken alone")
    right.axvline(0, color="black", linewidth=0.8)
    right.use_sticky_edges = False
    left.set_yticks(places, [textwrap.fill(name, 32) for name in names])
    left.set(ylim=(len(rows) - 0.4, -0.6), xlabel=style.label("spending a year", money))
    right.set_xlabel(style.label("the plan's change from today", money))
    for axes in (left, right):
        axes.grid(visible=False, axis="y")
        style.tidy_ticks(axes, y=False)
    style.legend(figure)
    return figure


@style.styled
def over_time(plan: Any) -> Figure:
    rows, names = plan.allocation, allocation_tables.labels(plan)
    rows = rows[rows[["today", "plan"]].max(axis=1) >= 1e-6 * rows["plan"].sum()]
    figure, panels = style.panels(len(rows), columns=4, height=1.9, sharex=True)
    by_year = plan.spending.pivot(index="year", columns="programme", values="cost")
    edges = np.append(plan.result["time"].values[0], by_year.index)
    years = np.diff(edges) * (known_years_in(plan.model.time_unit) or 1)
    for axes, name, today in zip(panels, rows["programme"], rows["today"], strict=True):
        axes.stairs(by_year[name] / years, edges, baseline=None, label=PLAN, linewidth=1.8, zorder=3)
        axes.axhline(today, color=style.GREY, linestyle=":", label=POLICIES[STATUS_QUO])
        top = max(today, (by_year[name] / years).max()) or 1
        axes.set(title=textwrap.fill(names[name], 26), ylim=(-0.04 * top, 1.1 * top))
        style.tidy_ticks(axes)
        axes.locator_params(axis="x", nbins=3)
    figure.supylabel(style.label("spending a year", plan.model.units.get(COST)), size=9)
    style.legend(figure)
    return figure


@style.styled
def outcomes(plan: Any, names: Sequence[str]) -> Figure:
    """Draws differ far more than policies do, so the second row takes the difference within each draw."""
    figure, panels = style.panels(2 * len(names), columns=len(names), sharex=True)
    times, end = plan.result["time"].values, plan.spending["year"].max()
    years = np.diff(times) * (known_years_in(plan.model.time_unit) or 1)
    for name, level, gap in zip(names, panels, panels[len(names) :], strict=False):
        total = plan.result[name].transpose("strategy", "draw", "time", ...)
        rates = total.values.reshape(*total.shape[:3], -1).sum(axis=-1)[..., 1:] / years
        by_policy = dict(zip(total["strategy"].values, rates, strict=True))
        for policy in filter(by_policy.__contains__, _LOOKS):
            _path(level, times[1:], by_policy[policy], policy, with_band=policy == PLAN)
            _path(gap, times[1:], by_policy[policy] - by_policy[STATUS_QUO], policy, with_band=True)
        level.set(ylabel=f"{HEALTH[name]} a year", ylim=(0, None))
        gap.set(ylabel=f"extra {HEALTH[name]} a year", xlabel=style.label("time", plan.model.time_unit))
    for axes in panels:
        if end < times[-1]:
            axes.axvline(end, color=style.GREY, linestyle=":", linewidth=1, label="end of the plan")
        style.tidy_ticks(axes)
    style.legend(figure)
    return figure


def _path(axes: Axes, times: np.ndarray, by_draw: np.ndarray, policy: str, *, with_band: bool) -> None:
    axes.plot(times, by_draw.mean(axis=0), label=POLICIES[policy], **_LOOKS[policy])
    if with_band:
        lower, upper = np.quantile(by_draw, [0.025, 0.975], axis=0)
        style.band(axes, times, lower, upper, _LOOKS[policy]["color"], 0.12)


@style.styled
def curve(plan: Any, goal: str, prices: Sequence[float]) -> Figure:
    figure, (left, right) = style.panels(2, sharex=True)
    rows, money = plan.curve.assign(price=prices).dropna(subset="gain"), plan.model.units.get(COST, "")
    left.plot(rows["budget"], rows["gain"], marker="o", label="best allocation")
    kind, judged = rows["kind"].iloc[0], plan.summary().loc[OWN]
    per_cost = 1 if kind == "total budget" else plan.today / judged["cost"][STATUS_QUO]
    for policy in judged.index.intersection([STATUS_QUO, EVEN_CUT, EVEN_RISE]):
        look = {"color": _LOOKS[policy]["color"], "label": POLICIES[policy]}
        left.plot(per_cost * judged["cost"][policy], judged["gain"][policy], "D", **look)
    right.plot(rows["budget"], rows["price"], marker="o")
    left.set_ylabel(style.label(f"{goal} averted", width=30))
    right.set(ylabel=style.label("cost of averting one more", money, 30), ylim=(0, None))
    for axes in (left, right):
        axes.set_xlabel(style.label(kind, money))
        style.tidy_ticks(axes)
    style.legend(figure)
    return figure
