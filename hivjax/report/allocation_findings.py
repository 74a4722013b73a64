"""What a report says of a plan with programmes: where money moves, what that averts, and how sure it is."""

import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from hivjax.core.programmes import NUMBERS
from hivjax.names import COST
from hivjax.planning.allocation import DOWN, SAME, UP
from hivjax.planning.money import with_unpaid
from hivjax.planning.results import PLAN, STATUS_QUO, Plan
from hivjax.planning.scenarios import EVEN_CUT, EVEN_RISE, PAUSE
from hivjax.report import allocation_figures, allocation_tables, plan_figures, plan_findings, plan_tables
from hivjax.report.allocation_tables import HEALTH, labels, with_interval
from hivjax.report.contents import Report
from hivjax.report.plan_words import Aims, PlanWords
from hivjax.report.text import amount, listing, number, percent

_SURE = 0.8  # the share of draws that must agree with a shift
_MOST_NAMED = 4
_DRIFT = 0.02  # a change in coverage that is worth telling
_SLIGHT = 0.01  # of a year's spending


def add_allocation(report: Report, plan: Plan, section: Aims, *, with_economics: bool) -> None:
    words = _AllocationWords(plan, section)
    outcomes = words.decision, words.averted, words.drift, words.commitment
    for part in (*outcomes, words.sureness, words.margin, words.targets, words.pause):
        for sentence in part():
            report.finding(sentence)
    words.add_basis(report)
    plan_findings.add_diagnostics(report, plan)
    allocation_tables.add_tables(report, words)
    plan_tables.add_tables(report, plan, words, brief=True)
    _add_figures(report, words)
    plan_findings.add_assumptions(report, words, with_economics=with_economics)


class _AllocationWords(PlanWords):
    def __init__(self, plan: Plan, section: Aims) -> None:
        super().__init__(plan, section)
        self.rows, self.names = self.plan.allocation.set_index("programme"), labels(plan)
        self.described: Any = plan.model.programmes
        self.end = float(plan.spending["year"].iloc[-1])
        self.even = next((name for name in (EVEN_CUT, EVEN_RISE) if name in self.judged.index), None)

    def decision(self) -> Iterator[str]:
        today, planned = self.rows["today"].sum(), self.rows["plan"].sum()
        share = f" ({percent(round(planned / today, 3))} of today's {amount(today)})" if today else ""
        moves = [self._moves(UP, "puts more into"), self._moves(DOWN, "takes from")]
        moves = list(filter(None, moves if planned > today else moves[::-1]))
        yield (
            f"From {self.years[0]} to {self.years[1]} the plan spends {self.cost(planned)} a year{share}. "
            + (" ".join(moves) or "It leaves each programme as it is today.")
        )
        closed = self.rows.index[(self.rows["today"] > 0) & (self.rows["plan"] <= 1e-3 * self.rows["today"])]
        places = [name for name, each in self.described.items() if each.places]
        sentences = [f"It closes {self._listed(closed)}."] * bool(len(closed))
        rising = self.rows[self.rows["direction"] == UP]
        if len(full := rising.index[rising["plan"] >= (1 - 1e-3) * rising["ceiling"]]):
            sentences.append(f"It raises {self._listed(full)} to the ceiling, which therefore decides that.")
        for name in places:
            if self.described[name].keeps_people_on:
                sentences.append(f"Nobody is taken off {self.names[name]}, whose spending may not fall.")
            elif self.plan.policy[name].min() < 1 - 1e-3:
                sentences.append(
                    f"It pays for fewer places on {self.names[name]}, so people may be taken off."
                )
        if others := [name for name in self.plan.model.controls if name not in self.described]:
            sentences.append(f"The model's own controls ({listing(others)}) and their costs come on top.")
        yield from filter(None, [" ".join(sentences)])

    def _moves(self, direction: str, verb: str) -> str:
        changes = self.rows["change"][self.rows["direction"] == direction].abs().sort_values(ascending=False)
        parts = [f"{self.names[name]} ({amount(size)})" for name, size in changes.items()]
        if len(rest := changes.iloc[_MOST_NAMED:]) > 1:
            parts[_MOST_NAMED:] = [f"{len(rest)} others ({amount(rest.sum())} together)"]
        return f"It {verb} {listing(parts)}." if parts else ""

    def _listed(self, names: Any) -> str:
        return listing(self.names[name] for name in names)

    def averted(self) -> Iterator[str]:
        if self.even:
            step = "off every programme that may fall" if self.even == EVEN_CUT else "on to every programme"
            is_matched = np.isclose(self.rows["even"].sum(), self.rows["plan"].sum(), rtol=1e-3)
            size = "costs as much" if is_matched else "costs less, since it stops at the ceilings"
            yield (
                f"Against an {self.even} that {size} (the same share {step}), "
                f"it gives {self._difference(PLAN, self.even)} in those years."
            )
        yield (
            f"Against today's spending, it gives {self._difference(PLAN, STATUS_QUO)}."
            + f" Brackets are 95 % uncertainty intervals, from {self.count:,} draws." * (self.count > 1)
        )
        if self.section.minimise == "objective" and self.horizon != self.years[1]:
            gaps = [
                f"{self._difference(PLAN, policy, goal_only=True)} than {name}"
                for policy, name in [(STATUS_QUO, "today's spending"), (self.even, f"the {self.even}")]
                if policy
            ]
            yield f"The plan is chosen for its effects to {self.horizon}. By then it gives {listing(gaps)}."

    def drift(self) -> Iterator[str]:
        sentence = (
            "Today's spending means the same money each year, not the same coverage or rates, so it drifts "
            "from the projection of the model or its fit without programmes."
        )
        idle = self.plan.result.sel(strategy=STATUS_QUO, time=[self.start, self.end])
        paths = {
            name: idle[output].mean("draw").values
            for name in self.rows.index
            if (output := f"coverage_{name}") in idle
        }
        # In points, since the table's levels are from the plan's own draws, and these paths may not be.
        gaps = {name: last - first for name, (first, last) in paths.items()}
        changes = [
            f"{UP if gap > 0 else DOWN} {100 * abs(gap):.0f} points for {self.names[name]}"
            for name, gap in sorted(gaps.items(), key=lambda each: -abs(each[1]))[:_MOST_NAMED]
            if abs(gap) >= _DRIFT
        ]
        yield sentence + f" By {self.years[1]} its coverage goes {listing(changes)}." * bool(changes)

    def commitment(self) -> Iterator[str]:
        result = self.plan.result
        unpaid = (
            (with_unpaid(result, self.plan.model, self.end)[COST] - result[COST]).sum("time").mean("draw")
        )
        extra = float(unpaid.sel(strategy=PLAN) - unpaid.sel(strategy=STATUS_QUO))
        kept = [name for name, each in self.described.items() if each.keeps_people_on]
        if extra > _SLIGHT * self.rows["plan"].sum():
            yield (
                f"People in the places that it adds on {self._listed(kept)} stay after {self.years[1]}. To "
                f"{self.horizon} they cost about {self.cost(extra)} on top of today's spending, outside "
                "any budget."
            )

    def _difference(self, policy: str, against: str, *, goal_only: bool = False) -> str:
        rows = self.plan.impact.set_index(["policy", "against", "measure"]).sort_index().loc[policy, against]
        named = {name: text for name, text in HEALTH.items() if name in rows.index and not goal_only}
        if not named and self.section.minimise == "objective" and "DALY" in self.goal:
            named = {"objective": self.goal}
        parts = []
        for name, text in (named or {self.section.minimise: f"in {self.goal}"}).items():
            row = rows.loc[name] if name in rows.index else rows.iloc[0]
            sign = -1 if row["averted"] < 0 else 1
            size = with_interval(sign * row["averted"], *sorted(sign * row[["lower", "upper"]]))
            parts.append(f"{size} {'more' if sign < 0 else 'fewer' if named else 'less'} {text}")
        return listing(parts)

    def sureness(self) -> Iterator[str]:
        moved = self.rows["agreement"][self.rows["direction"] != SAME].dropna().sort_values()
        if len(moved):
            yield self._shifts(moved)
        left = self.rows[(self.rows["direction"] == SAME) & (self.rows["agreement"] < _SURE)]
        if splits := [
            f"{self.names[name]} ({percent(row['share_down'])} down, {percent(row['share_up'])} up)"
            for name, row in left.iterrows()
        ]:
            yield f"Where it changes nothing, the draws' own best allocations would move {listing(splits)}."

    def _shifts(self, moved: Any) -> str:
        unsure = [f"{self.names[name]} ({percent(share)})" for name, share in moved[moved < _SURE].items()]
        return (
            f"{len(moved) - len(unsure)} of the {len(moved)} shifts of money hold up: in at least "
            f"{percent(_SURE)} of the draws, the best allocation for that draw alone goes the same way."
            + f" Fewer draws agree on {listing(unsure)}, where better data could change the decision."
            * bool(unsure)
        )

    def margin(self) -> Iterator[str]:
        if self.section.minimise == COST:
            return
        yield from self.willingness()
        if self.budgets is None:
            return
        for name, rows in self.budgets.groupby("limit", sort=False):
            if not self.is_used_up(rows).any():
                left = (rows["bound"] - rows["value"]).sum() / self.n_years
                yield f"It leaves {self.cost(left)} a year of the {name} unspent."
            elif name not in ("yearly budget", "total budget"):
                yield f"The {name} is used up."
            elif np.isfinite(price := self.marginal_cost(rows["marginal_value"].mean())):
                cost = self.cost(price) + self.in_money(discounted=True)
                yield f"With a larger {name}, averting {self.one_more} would cost {cost}."

    def pause(self) -> Iterator[str]:
        if not (pause := self.plan.pause):
            return
        length = pause.length * self.n_years / (self.end - self.start)
        stopped = [name for name, level in pause.levels.items() if not level]
        held = [name for name in self.rows.index[self.rows["today"] > 0] if name not in stopped]
        if len(held) < len(stopped):
            what = "every programme stops" + f" but {self._listed(held)}" * bool(held)
        else:
            what = f"{self._listed(stopped)} stop{'s' * (len(stopped) == 1)}" if stopped else "none stops"
        if lowered := [name for name in held if name in pause.levels]:
            what += f", with {self._listed(lowered)} at the floor"
        saved = self.judged["cost"][STATUS_QUO] - self.judged["cost"][PAUSE]
        years = "one year" if np.isclose(length, 1) else f"{number(length)} years"
        sentence = (
            f"A pause of {years} from the start of {self.years[0]}, in which {what}, saves "
            f"{self.cost(saved)}. Though today's spending then "
            f"resumes, it gives {self._difference(PAUSE, STATUS_QUO)} by {self.years[1]}."
        )
        for name in (name for name, each in self.described.items() if each.places):
            fate = "are taken off" if name in pause.levels else "stay on"
            sentence += f" In the pause, people {fate} {self.names[name]}."
        yield sentence

    def add_basis(self, report: Report) -> None:
        """Which numbers have no source, and how money is counted."""
        assumed = {
            name: [key.replace("_", " ") for key in NUMBERS if (n := getattr(each, key)) and not n.source]
            + ["effect"] * any(not size.source for _, size in each.effects.values())
            for name, each in self.described.items()
        }
        if assumed := {name: keys for name, keys in assumed.items() if keys}:
            report.finding(
                f"Some costs, coverages or effects of {len(assumed)} of the {len(self.rows)} programmes are "
                "assumed, and the allocation rests on them. They are listed under Assumptions. Give your "
                "own with --programmes before acting on it."
            )
            report.assumption(
                "Assumed, with no source: "
                + "; ".join(f"the {listing(keys)} of {self.names[name]}" for name, keys in assumed.items())
                + "."
            )
        named = [each for each in self.rows["group"].unique() if each != "all"]
        on_priors = {
            sentence: [each for each in named if re.search(rf"(?<!\w){re.escape(each)}(?!\w)", sentence)]
            for sentence in self.section.assumptions or ()
            if "prior" in sentence
        }
        for sentence in self.lacking_data():
            if not on_priors[sentence]:  # so it is about the whole country
                report.finding(sentence)
        if groups := [each for each in named if any(each in found for found in on_priors.values())]:
            report.finding(
                f"For {listing(groups)}, priors stand in for some data, so treat those shifts with care. "
                "Assumptions says which."
            )
        changes = self.plan.policy["time"].values
        report.assumption(f"The allocation is set {self._dates(changes)}.")

    def _dates(self, times: np.ndarray) -> str:
        count = int((times < self.end).sum())
        return "once, for all the plan's years" if count == 1 else f"anew for each of {count} periods"


def _add_figures(report: Report, words: _AllocationWords) -> None:
    plan, bands = words.plan, ": means, with 95 % bands." if words.count > 1 else "."
    caption = "Spending a year on each programme, and how the plan changes it."
    if plan.allocation["agreement"].notna().any():
        caption += " Lines hold the changes in 95 % of the draws' own best allocations."
    report.figure("allocation", allocation_figures.by_programme(plan), caption)
    if plan.allocation["group"].nunique() > 1:
        report.figure(
            "groups", allocation_figures.by_group(plan), "The same, by whom the programmes are for."
        )
    if names := [name for name in HEALTH if name in plan.result]:
        caption = "Each year's outcomes, and below them the difference from today's spending" + bands
        report.figure("outcomes", allocation_figures.outcomes(plan, names), caption)
    if plan.curve["objective"].notna().any():
        prices = [words.marginal_cost(each) for each in plan.curve["marginal_value"]]
        caption = "The budget curve: the best that each budget can do, and what the next gain would cost."
        caption += " Spending stops at the willingness to pay." * bool(words.section.willingness_to_pay)
        report.figure("curve", allocation_figures.curve(plan, words.goal, prices), caption)
    if len(plan.policy) > len(plan.allocation):
        report.figure("policy", plan_figures.policy(plan), "The plan's effort in each control.")
    else:
        caption = "Spending a year on each programme that has any, today or in the plan."
        report.figure("spending", allocation_figures.over_time(plan), caption)
