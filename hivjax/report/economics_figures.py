"""Figures of the tables that `economics.evaluate` gives."""

from collections.abc import Sequence

import pandas as pd
from matplotlib.figure import Figure

from hivjax.report import style
from hivjax.report.run_figures import looks, shown_strategies

_MARKERS = "osD^vPX*"
_MOST_POINTS = 400  # a strategy: more would only hide the others
_STEPS = {
    "plhiv": "people with HIV",
    "diagnosed": "diagnosed",
    "on_art": "on ART",
    "suppressed": "suppressed",
}


@style.styled
def plane(
    frontier: pd.DataFrame, points: pd.DataFrame, order: Sequence[str], effect: str, money: str
) -> Figure:
    figure, (axes,) = style.panels(height=4.4)
    shown, means = shown_strategies(order), frontier.set_index("strategy")
    for marker, name in zip(_MARKERS, shown, strict=False):
        colour, cloud = looks(shown)[name]["color"], points[points["strategy"] == name].head(_MOST_POINTS)
        axes.plot(
            cloud["effect"], cloud["cost"], marker, color=colour, markersize=2.5, alpha=0.3, markeredgewidth=0
        )
        mean = means.loc[name, "effect"], means.loc[name, "cost"]
        axes.plot(*mean, marker, color=colour, markersize=8, markeredgecolor="black", label=name, zorder=4)
    best = frontier.loc[frontier["status"] == "frontier"].sort_values("cost")
    axes.plot(best["effect"], best["cost"], color="black", linewidth=1, label="frontier", zorder=3)
    axes.set(xlabel=effect, ylabel=style.label("extra cost", money))
    style.tidy_ticks(axes)
    style.legend(figure)
    return figure


@style.styled
def acceptability(
    benefits: pd.DataFrame, information: pd.DataFrame, order: Sequence[str], effect: str, money: str
) -> Figure:
    figure, (chance, value) = style.panels(2, height=3.2)
    shown = shown_strategies(order)
    marker = "o" if len(information) < 5 else None
    for name in shown:
        rows = benefits[benefits["strategy"] == name]
        chance.plot(
            rows["threshold"], 100 * rows["probability"], label=name, marker=marker, **looks(shown)[name]
        )
    value.plot(information["threshold"], information["evpi"], color=style.GREY, marker=marker)
    chance.set(title="Acceptability", ylabel="chance of the highest net benefit (%)", ylim=(-2, 102))
    value.set(title="Value of perfect information", ylabel=style.label("expected value", money))
    for axes in (chance, value):
        axes.set_xlabel(style.label("willingness to pay", f"{money} per {effect}", 60))
        style.tidy_ticks(axes)
    style.legend(figure)
    return figure


@style.styled
def cascade(table: pd.DataFrame, order: Sequence[str], targets: Sequence[float], time_unit: str) -> Figure:
    """Each step as a share of the step before it."""
    steps = list(dict(zip(table["step"], table["of"], strict=True)).items())
    figure, panels = style.panels(len(steps), height=3.0)
    shown = shown_strategies(order)
    for axes, (step, before) in zip(panels, steps, strict=True):
        for index, name in enumerate(shown):
            rows = table[(table["step"] == step) & (table["of"] == before) & (table["strategy"] == name)]
            axes.plot(
                rows["time"], rows["mean"], label=name if len(shown) > 1 else None, **looks(shown)[name]
            )
            if index == 0:
                style.band(axes, rows["time"], rows["lower"], rows["upper"], looks(shown)[name]["color"])
        for target in targets:
            # A step that follows a skipped one has both targets to meet.
            power = list(_STEPS).index(step) - list(_STEPS).index(before)
            axes.axhline(100 * (target / 100) ** power, color=style.GREY, linewidth=0.7)
        axes.set(xlabel=style.label("time", time_unit), ylim=(0, 101))
        axes.set_ylabel(style.label(_STEPS[step], f"% of {_STEPS[before]}"))
        style.tidy_ticks(axes)
    style.legend(figure)
    return figure
