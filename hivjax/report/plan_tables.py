"""A plan's tables."""

from typing import Any

import pandas as pd
import xarray as xr

from hivjax.economics.strata import part_of
from hivjax.planning.results import (
    STATUS_QUO,
)
from hivjax.report import plan_figures
from hivjax.report.contents import Report
from hivjax.report.plan_words import DRAWS_BY_USE, PlanWords
from hivjax.report.summaries import View, by_stratum
from hivjax.report.text import number


def add_tables(report: Report, plan: Any, words: PlanWords, *, brief: bool = False) -> None:
    """If `brief`, other tables lead the report, and hold the curve."""
    leading = "report" if brief else "terminal"
    by_year = plan.spending.pivot(index="year", columns="programme")
    efforts, controls = by_year["effort"], plan.model.system.controls
    readable = pd.DataFrame(index=efforts.index)
    for name, control in controls.items():
        own = efforts[list(control.cells)].round(3)
        if control.size > plan_figures.MOST_PROGRAMMES:
            own = pd.DataFrame({f"{name}, least": own.min(axis=1), f"{name}, most": own.max(axis=1)})
        readable[list(own)] = own
    if (cost := by_year["cost"].dropna(axis=1)).size:
        readable[f"cost ({words.currency})" if words.currency else "total cost"] = cost["all"]
    readable = readable.rename_axis(None if "year" in readable else "year").reset_index()
    report.table(
        "plan", readable, f"The plan: effort and mean cost by {words.year}", show="file" if brief else leading
    )
    report.table("spending", plan.spending, f"Each programme's effort and cost by {words.year}", show="file")

    judged = words.judged.reset_index()
    readable = judged.filter(["policy", "objective", "with_money", "tail", "gain", "cost"]).dropna(
        axis=1, how="all"
    )
    if has_price := "with_money" in readable:
        readable["with_money"] = words.judged["with_money"][STATUS_QUO] - readable["with_money"]
        readable = readable.rename(columns={"with_money": "net health benefit"})
    if words.several:
        readable.insert(
            2, "95 % interval", [f"{number(a)} to {number(b)}" for a, b in judged[["lower", "upper"]].values]
        )
    if len(plan.limits):
        readable["worst limit missed by %"] = (100 * judged["excess"]).round(2)
    note = f"Objective: {words.goal}; lower is better. Gain is its fall from the status quo."
    note += " Cost is over all the plan's years." * ("cost" in readable)
    if has_price:
        note += (
            " Net health benefit is the gain, less the added money divided by the willingness to pay. That "
            "money is counted and discounted as the objective is, and so can differ from the cost."
        )
    title = f"Policies compared, on the {DRAWS_BY_USE[words.use]}" if words.several else "Policies compared"
    report.table("comparison", plan.comparison, title, note=note, show=leading, readable=readable)
    if len(plan.curve) and not brief:
        title = f"The outcome against the {plan.curve['kind'].iloc[0]}, on the plan's own draws"
        note = "Marginal value is the fall in the objective for one more unit of money."
        readable = plan.curve.filter(["budget", "objective", "gain", "cost", "marginal_value"])
        report.table("curve", plan.curve, title, note=note, show="terminal", readable=readable)
    if len(plan.limits):
        note = "Marginal value is the fall in the objective if that one bound is eased by a unit."
        show = (
            "file"
            if brief and words.budgets is not None and len(words.budgets) == len(plan.limits)
            else "report"
        )
        readable = plan.limits.drop(columns="limit").dropna(axis=1, how="all")
        report.table("limits", plan.limits, "Budgets and targets", note=note, show=show, readable=readable)
    report.table("outcomes", plan.outcomes, "Totals over the plan's years, for each policy", show="file")
    parts = [part_of(plan.policy, name) for name in controls]
    policy = xr.Dataset(by_stratum(View(part, part.free) for part in parts), {"time": plan.policy["time"]})
    policy = policy.to_dataframe().reset_index()
    report.table("policy", policy, "The controls: each row holds from its time until the next", show="file")
    report.table("members", plan.draws, "Each draw: its use and status", show="file")
