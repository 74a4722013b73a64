"""The sentences that say what a plan gains, spends and reaches."""

import re
from collections import Counter
from collections.abc import Iterator
from typing import Any, Protocol

import numpy as np
import pandas as pd

from hivjax.core.model import control_cells
from hivjax.names import COST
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
from hivjax.report.text import HARMS, amount, listing, number, percent
from hivjax.units import known_years_in, unit_name

DRAWS_BY_USE = {OWN: "plan's own draws", HELD_OUT: "held-out draws"}
_MOSTLY = 0.75  # of the years; late effort buys little before the horizon, so it often falls
_STEEP = 5  # times the plan's mean price
_SLIGHT = 0.005  # of the plan's spending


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
                sentence += (
                    f". At worst, it holds in {percent(rows[share].min())} of the {DRAWS_BY_USE[self.use]}"
                )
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
            f"by {percent(excess[use, CENTRAL])} on the {DRAWS_BY_USE[use]}"
            for use in dict.fromkeys([self.use, OWN])
            if excess[use, CENTRAL] > 0
        ]
        if misses:
            sentence += f", and misses a limit {listing(misses)}"
            sentence += f", though not on the {DRAWS_BY_USE[self.use]}" * (not excess[self.use, CENTRAL] > 0)
        if GUARDED in value:
            sentence += f"; held within the limits on the {DRAWS_BY_USE[OWN]}, it does {against(GUARDED)}"
        sentence += f". Perfect knowledge of each draw would do {against(PERFECT)}"
        is_evpi = not self.section.tail and bool(value[PERFECT] < value[PLAN])
        yield sentence + ", a lower bound on the expected value of perfect information" * is_evpi + "."
