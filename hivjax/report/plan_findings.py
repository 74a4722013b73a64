"""What goes into a plan's report, with its checks and assumptions."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

import pandas as pd

from hivjax.economics.strata import find
from hivjax.names import COST, split_names
from hivjax.planning.results import (
    HELD_OUT,
    OWN,
    PERFECT,
    PLAN,
    Plan,
)
from hivjax.report import plan_figures, plan_tables
from hivjax.report.contents import Report
from hivjax.report.plan_words import Aims, PlanWords
from hivjax.report.text import listing, number, percent

_FEW_DRAWS = 40  # with fewer, not one is expected in each tail of a 95 % interval
_MOST_VALUES = 6  # that are named among the findings


def add_plan(
    report: Report, plan: Plan, section: Aims, illustrative: Sequence[str], *, with_economics: bool
) -> None:
    words = PlanWords(plan, section)
    outcome, money = [*words.outcome()], [*words.money()]
    if money and section.minimise != COST:
        outcome[0] = f"{outcome[0]} {money.pop(0)}"  # the lead says both what is gained and what is bought
    for sentence in (*outcome, *money, *words.excess(), *words.targets(), *words.rivals()):
        report.finding(sentence)
    for sentence in words.lacking_data():
        report.finding(sentence)
    if named := list(illustrative):
        if len(rest := named[_MOST_VALUES:]) > 1:
            report.assumption(f"These values are only illustrative: {listing(named)}.")
            named[_MOST_VALUES:] = [f"{len(rest)} more under Assumptions"]
        report.finding(
            f"These figures rest on values that are only illustrative ({listing(named)}). "
            "Set your own in the study before acting on them."
        )
    add_diagnostics(report, plan)
    plan_tables.add_tables(report, plan, words)
    _add_figures(report, plan, words)
    add_assumptions(report, words, with_economics=with_economics)


def add_assumptions(report: Report, words: PlanWords, *, with_economics: bool) -> None:
    section, (first, last) = words.section, words.years
    for sentence in section.assumptions or ():
        report.assumption(sentence)
    report.assumption(
        f"Effort is at today's level before {first} and after {last}. {words.calendar} "
        + f"The objective counts from the start of {first} to the end of {words.horizon}."
        * (section.minimise == "objective")
    )
    if section.willingness_to_pay:
        report.assumption(
            f"Against the willingness to pay, money counts over the same time as {words.goal}"
            + (
                ", and is discounted alike."
                if section.minimise == "objective"
                else "; neither is discounted."
            )
        )
    if with_economics and words.horizon != last:
        report.assumption(f"The economics count to the end of {words.horizon}, past the plan's years.")
    if words.budgets is not None and words.several:
        odds = section.budget_probability
        report.assumption(
            f"Each budget holds in {percent(odds)} of the plan's own draws, as a chance constraint."
            if odds
            else "Budgets hold for the mean over the draws, so the real cost may be higher or lower."
        )
    if PERFECT in words.judged.index:
        report.assumption(
            "Perfect knowledge gives each draw its own policy. It may spend what the plan spends in that "
            "draw and must reach what the plan reaches, apart from any room that the plan leaves."
        )


def add_diagnostics(report: Report, plan: Any) -> None:
    solved = plan.status == "ok"
    report.diagnostic(
        "The optimiser converged." if solved else f"The optimiser has {plan.status}.", ok=solved
    )
    if len(plan.limits):
        report.diagnostic("Simulated again with error control, the plan meets every limit on its own draws.")
    uses = Counter(plan.draws["use"])
    if len(plan.draws) == 1:
        report.diagnostic("The plan is for one set of values, so it ignores uncertainty; --draws adds it.")
    elif not uses[HELD_OUT]:
        report.diagnostic("No draws were held out, so the plan is judged on those it was made for.", ok=False)
    else:
        excess = plan.summary()["excess"][HELD_OUT, PLAN]
        sentence = f"It was made on {uses[OWN]:,} draws and judged on {uses[HELD_OUT]:,} others"
        if len(plan.limits):
            sentence += (
                f", where it misses a limit by {percent(excess)}" if excess else ", where its limits hold"
            )
        poor = not excess <= 0.05
        report.diagnostic(sentence + ("; use more draws." if poor else "."), ok=not poor)
    if len(plan.draws) > 1 and (count := uses[HELD_OUT] or uses[OWN]) < _FEW_DRAWS:
        report.diagnostic(
            f"Intervals and shares of draws rest on only {count}, so they are rough, and the intervals too "
            f"narrow. Raise --draws until {_FEW_DRAWS} or more judge the plan.",
            ok=False,
        )
    if uses["failed"]:
        report.diagnostic(
            f"{uses['failed']:,} of {len(plan.draws):,} draws failed and are left out, which may bias "
            "the plan. tables/members.csv gives each one's reason.",
            ok=False,
        )
    for row in plan.comparison.drop_duplicates(["policy", "status"]).to_dict("records"):
        if row["status"] not in ("ok", plan.status):
            report.diagnostic(f"For {row['policy']}: {row['status']}.", ok=False)

    for row in plan.curve[plan.curve["status"] != "ok"].to_dict("records"):
        report.diagnostic(
            f"On the curve, at {number(row['budget'])}: {row['status']}.", ok=pd.isna(row["gain"])
        )


def _add_figures(report: Report, plan: Any, words: PlanWords) -> None:
    report.figure("policy", plan_figures.policy(plan), "The plan's effort in each programme.")
    bands = ": means, with 95 % bands." if words.several else "."
    if plan.spending["cost"].notna().any():
        report.figure("spending", plan_figures.spending(plan), f"Spending in each {words.year}" + bands)
    aimed_at = [name.strip() for names in plan.limits["output"] for name in split_names(names, ",")]
    usual = ["new_infections", "aids_deaths", "dalys", "plhiv", "diagnosed_percent", "suppressed_percent"]
    names = [n for n in dict.fromkeys([words.section.minimise, *usual, *aimed_at]) if find(plan.result, n)]
    names = [n for n in names if n not in ("objective", COST) and not n.startswith("spending_")]
    names += [name for name in plan.model.states if name not in names][: 6 * (len(names) < 3)]
    caption = "The plan and the status quo" + bands
    if "always_from" in plan.limits:
        caption += " Lines join the output times, so they can miss a peak, or cross a bound before a step."
    report.figure("outcomes", plan_figures.outcomes(plan, names[:12]), caption)
    if plan.curve["objective"].notna().any():
        caption = "The outcome against the budget, and what one more unit of money is worth."
        report.figure("curve", plan_figures.curve(plan, words.goal), caption)
