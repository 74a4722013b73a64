"""A plan's sentences, tables and figures."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any, Protocol

import numpy as np
import pandas as pd
import xarray as xr

from hivjax.core.model import control_cells
from hivjax.economics.strata import find, part_of
from hivjax.names import COST, split_names
from hivjax.planning.results import (
    CENTRAL,
    GUARDED,
    HELD_OUT,
    LAST_SHARE,
    OWN,
    PERFECT,
    PLAN,
    STATUS_QUO,
    Plan,
)
from hivjax.report import plan_figures
from hivjax.report.contents import Report
from hivjax.report.summaries import View, by_stratum
from hivjax.report.text import HARMS, amount, listing, number, percent
from hivjax.units import known_years_in, unit_name

_DRAWS = {OWN: "plan's own draws", HELD_OUT: "held-out draws"}
_MOSTLY = 0.75  # of the years; late effort buys little before the horizon, so it often falls
_STEEP = 5  # times the plan's mean price
_SLIGHT = 0.005  # of the plan's spending
_FEW_DRAWS = 40  # with fewer, not one is expected in each tail of a 95 % interval
_MOST_VALUES = 6  # that are named among the findings


class Aims(Protocol):
    """What a plan was asked for."""

    @property
    def minimise(self) -> str: ...
    @property
    def tail(self) -> float | None: ...
    @property
    def budget_probability(self) -> float | None: ...
    @property
    def willingness_to_pay(self) -> float | None: ...
    @property
    def assumptions(self) -> list[str] | None: ...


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
    add_tables(report, plan, words)
    _add_figures(report, plan, words)
    add_assumptions(report, words, with_economics=with_economics)


def add_assumptions(report: Report, words: "PlanWords", *, with_economics: bool) -> None:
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


class PlanWords:
    """The findings, each from the held-out draws where there are any."""

    def __init__(self, plan: Plan, section: Aims) -> None:
        self.plan: Any = plan  # pandas cannot tell a type checker that a look-up gives one number
        self.section, model = section, plan.model
        uses = Counter(plan.draws["use"])
        self.use = HELD_OUT if uses[HELD_OUT] else OWN
        self.count = uses[self.use]
        self.several = len(plan.draws) > 1
        self.judged = self.plan.summary().loc[self.use]
        unit, years = unit_name(model.time_unit), known_years_in(model.time_unit)
        (start, horizon), end = plan.result["time"].values[[0, -1]], float(plan.spending["year"].iloc[-1])
        *self.years, self.horizon = (
            f"{unit} " * (years != 1) + number(time) for time in (min(start + 1, end), end, horizon)
        )
        self.start = start
        # A unit of no known length stands in for the year.
        self.year, self.n_years = "year" if years else unit, (end - start) * (years or 1)
        self.calendar = f"{unit.capitalize()} Y ends at time Y."
        if years not in (1, None):
            self.calendar += f" Years count from the plan's start, and are named by their last {unit}."
        self.currency, name = model.units.get(COST, ""), section.minimise
        self.goal = model.descriptions.get(name, name)
        if name == "objective":
            self.goal = model.units.get(name, "the objective")
        self.one_more = "one more DALY" if "DALY" in self.goal else f"one more unit of {self.goal}"
        budgets = self.plan.limits[
            plan.limits["limit"].map(lambda name: "(" not in re.sub(r"\[.*?]", "", name)).astype(bool)
        ]
        self.budgets = budgets if len(budgets) else None

    def cost(self, value: float) -> str:
        return f"{self.currency} {amount(value)}".strip()

    def in_money(self, *, discounted: bool) -> str:
        """Which money a price is in, where the goal is discounted and so the two differ."""
        if not self.plan.model.discount or self.section.minimise != "objective":
            return ""
        return f", in {'discounted' if discounted else 'undiscounted'} money"

    def marginal_cost(self, marginal_value: float) -> float:
        """Of one more unit of the goal, with money discounted as that is. Infinite if none is on offer."""
        end, discount = float(self.plan.spending["year"].iloc[-1]), self.plan.model.discount
        force = np.log1p(discount) * (end - self.start) if self.section.minimise == "objective" else 0
        present_value = -np.expm1(-force) / force if force else 1.0  # of a unit spread over the plan
        # Under a willingness to pay, a budget's marginal value is net of what the money is worth.
        worth = marginal_value / present_value + 1 / (self.section.willingness_to_pay or np.inf)
        return 1 / worth if marginal_value > 0 else np.inf

    def is_used_up(self, budgets: Any) -> Any:
        return budgets["value"] >= budgets["bound"] * (1 - 1e-3)

    def willingness(self) -> Iterator[str]:
        if price := self.section.willingness_to_pay:
            yield (
                f"Within its limits, the plan spends only where averting {self.one_more} costs less than "
                f"the willingness to pay of {self.cost(price)}."
            )

    def lacking_data(self) -> Iterator[str]:
        """What the fit said it had no data on."""
        return (each for each in self.section.assumptions or () if "priors stand in" in each)

    def outcome(self) -> Iterator[str]:
        mine, idle, (first, last) = self.judged.loc[PLAN], self.judged.loc[STATUS_QUO], self.years
        basis = "."
        if self.several:
            which = "that it was not optimised on" if self.use == HELD_OUT else "that it was optimised on"
            basis = f", on average over {self.count:,} draws {which}."
        if self.section.minimise == COST:
            own = self.plan.summary()["cost"]
            yield (
                f"The least money that meets the limits from {first} to {last} is {self.cost(own[OWN, PLAN])}"
                f"{' on average' * self.several}. The status quo costs {self.cost(own[OWN, STATUS_QUO])}."
            )
        else:
            change = f"by {percent(abs(mine['gain'] / idle['objective']))}, " if idle["objective"] > 0 else ""
            yield (
                f"Against the status quo, the plan for {first} to {last} "
                f"{'lowers' if mine['gain'] >= 0 else 'raises'} {self.goal} {change}"
                f"from {amount(idle['objective'])} to {amount(mine['objective'])}{basis}"
            )
            if self.count > 1:
                yield (
                    f"The gain is {amount(mine['gain'])} (95 % uncertainty interval "
                    f"{amount(mine['gain_lower'])} to {amount(mine['gain_upper'])})."
                )
        if self.section.tail and self.several:
            yield (
                f"It is made for the worst {percent(self.section.tail)} of the draws, whose mean goes "
                f"from {amount(idle['tail'])} to {amount(mine['tail'])}."
            )
        totals = self.plan.outcomes[self.plan.outcomes["draws"] == self.use].set_index(["measure", "policy"])
        if found := [name for name in HARMS if (name, PLAN) in totals.index]:
            mean = totals["mean"]
            yield (
                f"In {'those years' if self.year == 'year' and self.n_years >= 1 else 'that time'} "
                f"it gives {listing(f'{amount(mean[n, PLAN])} {HARMS[n]}' for n in found)}, "
                f"against {listing(amount(mean[n, STATUS_QUO]) for n in found)} with the status quo."
            )

    def money(self) -> Iterator[str]:
        spent: Any = plan_figures.costs(self.plan).groupby("programme", sort=False)["cost"].sum()
        if spent.empty:
            return
        own = self.plan.summary()["cost"]
        mine, today = (self.cost(total / self.n_years) for total in (spent.iloc[-1], own[OWN, STATUS_QUO]))
        sentence = f"It spends {mine} a {self.year} on average (status quo: {today})"
        if len(spent) > 2 and (changes := listing(self._changes(_SLIGHT * spent.iloc[-1]))):
            sentence += f", with {changes}"
        yield sentence + "."
        yield from self.willingness()
        if self.budgets is None or self.section.minimise == COST:
            return
        for name, rows in self.budgets.groupby("limit", sort=False):
            binding, value = int(self.is_used_up(rows).sum()), rows["marginal_value"].mean()
            if not binding:
                yield f"The {name} is never used up, so more money would change nothing."
                continue
            when = f" in {binding} of the {len(rows)} years" * (len(rows) > 1)
            worth = ""
            if value > 0:
                is_priced = bool(self.section.willingness_to_pay)
                price = self.marginal_cost(value) if is_priced else 1 / value
                worth = f"; it would take a further {self.cost(price)} to lower {self.goal} by one"
                worth += self.in_money(discounted=is_priced)
            yield f"The {name} is used up{when}{worth}."

    def _changes(self, least: float) -> Iterator[str]:
        """Shares of the whole would credit the plan with what is spent anyway."""
        own, model = self.plan.outcomes[self.plan.outcomes["draws"] == OWN], self.plan.model
        totals = own.pivot(index="measure", columns="policy", values="mean")
        changes = (totals[PLAN] - totals[STATUS_QUO]).filter([f"spending_{name}" for name in model.controls])
        for name, change in changes[changes.abs() > least].sort_values(ascending=False).items():
            what = model.descriptions.get(name, name.removeprefix("spending_"))
            yield f"{self.cost(abs(change) / self.n_years)} {'more' if change > 0 else 'less'} on {what}"

    def excess(self) -> Iterator[str]:
        """Signs that the plan spends because nothing stops it."""
        controls, efforts = control_cells(self.plan.model), self.plan.spending.groupby("programme")["effort"]
        full = [
            name
            for name, each in controls.items()
            if each.upper > each.baseline
            and np.mean(efforts.get_group(name) >= each.upper - 1e-3 * (each.upper - each.lower)) >= _MOSTLY
        ]
        if full:
            names = listing(full) if len(full) <= plan_figures.MOST_PROGRAMMES else f"{len(full)} programmes"
            yield (
                f"Effort is at its upper bound in {names} for {percent(_MOSTLY)} of the plan or more, "
                "so that bound decides it. Check that it is realistic."
            )
        own = self.plan.summary().loc[OWN]
        spent, gain = own["cost"][PLAN] - own["cost"][STATUS_QUO], own["gain"][PLAN]
        is_steep = min(spent, gain) > 0 and self.plan.last_price > _STEEP * spent / gain
        if is_steep and not self.section.willingness_to_pay:
            yield (
                f"The last {percent(LAST_SHARE)} of the added effort pays {self.cost(self.plan.last_price)} "
                f"to avert {self.one_more}, where the whole plan pays {self.cost(spent / gain)} for each"
                f"{self.in_money(discounted=False)}. "
                "Give --willingness-to-pay to stop where more is not worth it."
            )

    def targets(self) -> Iterator[str]:
        limits = self.plan.limits
        share = "share_met_held_out" if self.use == HELD_OUT else "share_met"
        aims = limits if self.budgets is None else limits.drop(self.budgets.index)
        for name, rows in aims.groupby("limit", sort=False):
            odds, bound = rows["probability"].iloc[0], number(rows["bound"].iloc[0])
            sentence = f"The {name} of {bound} is met"
            if self.several:
                sentence += (
                    " on average"
                    if pd.isna(odds)
                    else f" in at least {percent(odds)} of the plan's own draws"
                )
                sentence += f". At worst, it holds in {percent(rows[share].min())} of the {_DRAWS[self.use]}"
            yield sentence + "."

    def rivals(self) -> Iterator[str]:
        if CENTRAL not in self.judged.index:
            return
        # A plan for the tail gives up some of the mean on purpose, so it is judged on the tail.
        value = self.judged[next(each for each in ("tail", "with_money", "objective") if each in self.judged)]
        goal = f"net health benefit ({self.goal})" if "with_money" in self.judged else self.goal
        worst = f" in the worst {percent(self.section.tail)} of the draws" if self.section.tail else ""

        def against(policy: str) -> str:
            gap = value[policy] - value[PLAN]
            return f"{'worse' if gap > 0 else 'better'} by {amount(abs(gap))}" if gap else "the same"

        sentence = f"In {goal}{worst}, a plan made for the central values alone does {against(CENTRAL)}"
        excess = self.plan.summary()["excess"]
        misses = [
            f"by {percent(excess[use, CENTRAL])} on the {_DRAWS[use]}"
            for use in dict.fromkeys([self.use, OWN])
            if excess[use, CENTRAL] > 0
        ]
        if misses:
            sentence += f", and misses a limit {listing(misses)}"
            sentence += f", though not on the {_DRAWS[self.use]}" * (not excess[self.use, CENTRAL] > 0)
        if GUARDED in value:
            sentence += f"; held within the limits on the {_DRAWS[OWN]}, it does {against(GUARDED)}"
        sentence += f". Perfect knowledge of each draw would do {against(PERFECT)}"
        is_evpi = not self.section.tail and bool(value[PERFECT] < value[PLAN])
        yield sentence + ", a lower bound on the expected value of perfect information" * is_evpi + "."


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
    title = f"Policies compared, on the {_DRAWS[words.use]}" if words.several else "Policies compared"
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
