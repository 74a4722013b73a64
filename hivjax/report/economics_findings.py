"""The tables, figures and sentences of an economic evaluation."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from hivjax.economics import Settings
from hivjax.report.contents import Report
from hivjax.report.decision_findings import add_choice, money_of
from hivjax.report.summaries import spoken
from hivjax.report.text import number, percent

_EFFECTS = {"dalys": "DALY", "infections": "infection", "deaths": "death", "person_years": "person-year"}
_TABLES = {
    "outcomes": ("Health and cost of each strategy", "file"),
    "cost_benefit": ("Cost-benefit at the value of a statistical life", "report"),
    "targets": ("When the cascade's targets are first met", "report"),
    "plane": ("Extra cost and effect in each draw", "file"),
    "net_benefit": ("Net benefit and acceptability at each willingness to pay", "file"),
    "information": ("Value of perfect information at each willingness to pay", "file"),
    "cascade": ("The care cascade over time, in %", "file"),
    "target_probability": ("Chance that each target is met, over time", "file"),
    "members": ("Draws used for the economics", "file"),
}


def add_evaluation(
    report: Report, tables: Mapping[str, pd.DataFrame], settings: Settings, *, leads: bool = False
) -> None:
    """If it `leads`, the choice among strategies is the report's first finding."""
    means = tables["outcomes"].pivot(index="strategy", columns="measure", values="mean")
    means = means.loc[tables["outcomes"]["strategy"].unique(), tables["outcomes"]["measure"].unique()]
    means = means.drop(columns=[name.removesuffix("_averted") for name in means if name.endswith("_averted")])
    note = "Means over the draws. economics_outcomes.csv has the intervals and the amounts before averting."
    report.table("economics_means", means.reset_index(), "Health and cost of each strategy", note=note)
    if "frontier" in tables:
        _add_frontier(report, tables["frontier"])
    for name, (title, show) in _TABLES.items():
        if name in tables:
            report.table(f"economics_{name}", tables[name], title, show=show)
    report.assumption(
        f"In the economics, money is discounted by {percent(settings.discount)} a year, and the effect "
        f"that is set against it by {percent(settings.health_discount)}."
    )
    order = _order(tables)
    if "frontier" in tables:
        _add_cost_effectiveness(report, tables, order, settings, leads=leads)
        _add_past_a_bound(report, tables["members"])
    if "cascade" in tables:
        _add_cascade(report, tables, order, settings)


def _add_past_a_bound(report: Report, members: pd.DataFrame) -> None:
    """The frontier takes a reference for an option like any other, though it may be no allowed one."""
    for row in members.to_dict("records"):
        if count := row.get("used_past_a_bound"):
            where = f" in {count:,} of the {row['used']:,} draws used" * (row["used"] > 1)
            name = spoken(row["strategy"])
            report.finding(f"The frontier counts {name} as an option, though it breaks a bound{where}.")


def _order(tables: Mapping[str, pd.DataFrame]) -> list[str]:
    """The frontier's strategies first, from the most effective down."""
    if "frontier" not in tables:
        return tables["outcomes"]["strategy"].unique().tolist()
    table = tables["frontier"].assign(on=tables["frontier"]["status"] == "frontier")
    return table.sort_values(["on", "effect"], ascending=False)["strategy"].tolist()


def _add_frontier(report: Report, frontier: pd.DataFrame) -> None:
    headings = {
        "strategy": "strategy",
        "cost": "extra cost",
        "effect": frontier["measure"].iloc[0].replace("_", " ").replace("dalys", "DALYs"),
        "status": "status",
        "icer": "ICER",
        "compared_with": "against",
    }
    note = (
        "Means, against the comparator. A dominated strategy is beaten by another one, and an extended one "
        "by a mix of two. The ICER is the cost of each further unit averted."
    )
    readable = frontier.filter(list(headings)).rename(columns=headings)
    report.table("economics_frontier", frontier, "Cost-effectiveness", note=note, readable=readable)


def _add_cost_effectiveness(
    report: Report, tables: Mapping[str, pd.DataFrame], order: list[str], settings: Settings, *, leads: bool
) -> None:
    from hivjax.report import economics_figures as figures

    frontier, information = tables["frontier"], tables["information"]
    one = _EFFECTS[frontier["measure"].iloc[0].removesuffix("_averted")]
    plane = tables["plane"]
    broken = [row["strategy"] for row in tables["members"].to_dict("records") if row.get("used_past_a_bound")]
    by_strategy = plane[~plane["strategy"].isin(broken)].groupby("strategy", sort=False)
    cost, averted = (
        pd.DataFrame({name: rows[column].to_numpy() for name, rows in by_strategy})
        for column in ("cost", "effect")
    )
    money = money_of(report.model) if settings.costs is None else ""
    add_choice(
        report, cost, averted, one, name="economics_choice", money=money, bounded=bool(broken), first=leads
    )
    several = len(plane) > len(frontier)
    if settings.thresholds is not None and len(information) <= 3:
        for row in information.to_dict("records"):
            chance = f", and is the best in {percent(row['probability'])} of draws" * several
            report.finding(
                f"At a willingness to pay of {number(row['threshold'])} for each {one} averted, "
                f"{spoken(row['strategy'])} has the highest net benefit{chance}."
            )
    priced = settings.costs is not None or report.model.spending
    if not priced:
        report.assumption(
            "No prices were given, so a strategy's cost is what its controls add to the objective."
        )
    money = report.model.units.get("programme_cost", "money" if priced else "objective units")
    report.figure(
        "cost_effectiveness_plane",
        figures.plane(frontier, plane, order, f"{one}s averted", money),
        "The cost-effectiveness plane: each strategy's mean against the comparator, and the frontier."
        + " Small points are draws." * several,
    )
    if several:
        report.figure(
            "acceptability",
            figures.acceptability(tables["net_benefit"], information, order, f"{one} averted", money),
            "Each strategy's chance of being the most cost-effective, and what certainty would be worth.",
        )


def _add_cascade(
    report: Report, tables: Mapping[str, pd.DataFrame], order: list[str], settings: Settings
) -> None:
    from hivjax.report import economics_figures as figures

    for target, rows in tables["targets"].groupby("target", sort=False):
        name = f"The {target} target ({rows['steps'].iloc[0].replace('+', ', ').replace('on_art', 'on ART')})"
        if np.isnan(rows["first_time"].to_numpy()).all():
            report.finding(f"{name} is not met in most draws within the span.")
            continue
        first = rows.sort_values(["first_time", "probability"], ascending=[True, False]).iloc[0]
        digits = 6 if abs(first["first_time"]) >= 100 else 3  # a calendar year keeps its fraction
        report.finding(
            f"{name} is first met at time {first['first_time']:.{digits}g}"
            + f", under {spoken(first['strategy'])}" * (len(rows) > 1)
            + f", with a chance of {percent(first['probability'])}."
        )
    report.figure(
        "cascade",
        figures.cascade(tables["cascade"], order, settings.targets, report.model.time_unit),
        "The care cascade: means, with a band for the first strategy. Level lines are the targets.",
    )
