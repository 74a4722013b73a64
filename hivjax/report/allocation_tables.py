"""The tables of a plan with programmes, as they are read."""

from typing import Any

import numpy as np
import pandas as pd

from hivjax.names import COST, variable_of
from hivjax.planning.allocation import DOWN, SAME, UP
from hivjax.planning.results import OWN, PLAN, STATUS_QUO
from hivjax.planning.scenarios import EVEN_CUT, EVEN_RISE, PAUSE
from hivjax.report.contents import Report
from hivjax.report.text import amount, listing, number, percent

HEALTH = {"new_infections": "new infections", "aids_deaths": "deaths", "dalys": "DALYs"}
POLICIES = {STATUS_QUO: "today's spending"} | {name: name for name in (PLAN, EVEN_CUT, EVEN_RISE, PAUSE)}
_LONGEST_LABEL = 45
_ALL_BUT = 0.995  # of a budget; any more reads as the whole of it


def labels(plan: Any) -> dict[str, str]:
    """What to call each programme: its description, if that is short and its own."""
    texts = {name: each.description for name, each in plan.model.programmes.items()}
    return {
        name: text if 0 < len(text) <= _LONGEST_LABEL and [*texts.values()].count(text) == 1 else name
        for name, text in texts.items()
    }


def with_interval(mean: float, lower: float, upper: float) -> str:
    low, high = amount(lower), amount(upper)
    return amount(mean) if low == high else f"{amount(mean)} ({low} to {high})"


def by_group(plan: Any) -> pd.DataFrame:
    money = ["today", "plan", "change", "even"]
    return plan.allocation.groupby("group", sort=False, as_index=False)[money].sum()


def add_tables(report: Report, words: Any) -> None:
    _add_money(report, words)
    _add_outcomes(report, words)
    _add_curve(report, words)


def _add_money(report: Report, words: Any) -> None:
    plan, rows = words.plan, words.plan.allocation
    size, word = (1e6, " million") if rows[["today", "plan"]].to_numpy().max() >= 2e6 else (1, "")
    unit = f"{words.currency}{word}".strip()

    def money(table: Any, first: str) -> pd.DataFrame:
        columns = {"today": "today", "plan": "plan"} | ({"even": words.even} if words.even else {})
        table = table[[first, *columns]].rename(columns=columns).set_index(first) / size
        table = pd.concat([table, table.sum().to_frame("total").T]).map(_rounded)
        return table.rename_axis(first).reset_index()

    readable = money(rows.assign(programme=rows["programme"].map(words.names)), "programme")
    readable.insert(1, "for", rows["group"])
    pairs = rows[["coverage_today", "coverage_plan"]].to_numpy()
    readable["coverage %"] = pd.Series([f"{100 * a:.0f} → {100 * b:.0f}" * bool(a >= 0) for a, b in pairs])
    readable["shift"] = rows["direction"].replace(SAME, "none")
    note = "The plan's spending and coverage are means over its years; today's are at its start."
    if queued := [name for name, each in plan.model.programmes.items() if each.places and not each.targets]:
        note += (
            f" Coverage of {listing(words.names[name] for name in queued)} is among those who have a place "
            "or can start, such as the diagnosed."
        )
    if rows["agreement"].notna().any():
        readable["down %"], readable["up %"] = (100 * rows[f"share_{way}"].round(3) for way in (DOWN, UP))
        note += (
            " Down and up are the shares of the draws whose own best allocation shifts the money that way."
        )
    title = f"Spending a year by programme ({unit})"
    report.table("allocation", rows, title, note=note, show="terminal", readable=readable)
    if len(groups := by_group(plan)) > 1:
        title = f"Spending a year by whom it is for ({unit})"
        report.table("allocation_by_group", groups, title, show="terminal", readable=money(groups, "group"))

    costs = plan.spending.pivot(index="programme", columns="year", values="cost").loc[rows["programme"]]
    edges = pd.Series([words.start, *costs.columns[:-1]], costs.columns)  # the start of each year, by its end
    per_year = words.n_years / (costs.columns[-1] - words.start)
    periods = np.searchsorted(plan.policy["time"].values, costs.columns.to_numpy())
    if 1 < len(np.unique(periods)) <= 15:
        table = {"programme": rows["programme"], "today": rows["today"]}
        for _, years in costs.T.groupby(periods):
            start, end = edges[years.index[0]], years.index[-1]
            heading = " to ".join(dict.fromkeys(map(number, [min(start + 1, end), end])))
            table[heading] = years.sum().to_numpy() / ((end - start) * per_year)  # a last year may be short
        table = pd.DataFrame(table)
        readable = (table.set_index("programme").rename(words.names) / size).map(_rounded).reset_index()
        report.table("allocation_by_period", table, f"Spending a year by period ({unit})", readable=readable)


def _rounded(value: float) -> float:
    """To three figures, or to a thousandth, so that an optimiser's last digits read as nothing."""
    return round(float(f"{value:.3g}"), 3)


def _add_outcomes(report: Report, words: Any) -> None:
    plan, years = words.plan, " to ".join(words.years)
    wanted = (
        HEALTH | {"objective": f"{words.goal}, to {words.horizon}"}
        if words.section.minimise == "objective"
        else HEALTH
    )
    wanted = wanted | {COST: f"cost ({words.currency})"}

    def spread(rows: Any, value: str, index: list[str]) -> pd.DataFrame:
        """A column for each measure, with its interval in the same cell."""
        cells = [with_interval(*each) for each in rows[[value, "lower", "upper"]].to_numpy()]
        table = rows.assign(cell=cells).pivot_table("cell", index, "measure", "first", sort=False)
        return table.filter(list(wanted)).rename(columns=wanted).reset_index()

    totals = plan.outcomes[(plan.outcomes["draws"] == words.use) & plan.outcomes["policy"].isin(POLICIES)]
    totals = totals[totals["measure"].isin(wanted)].drop(columns="draws")
    note = f"Over {words.count:,} draws. " * (words.count > 1) + "Costs are not discounted."
    note += " These draws are held out, so costs differ from the spending above." * (words.use != OWN)
    listed = totals.set_index("measure").loc[[name for name in wanted if name in set(totals["measure"])]]
    readable = pd.DataFrame(
        {
            "outcome": listed.index.map(wanted).where(~listed.index.duplicated(), ""),
            "policy": listed["policy"].map(POLICIES).to_numpy(),
            "mean" if words.count > 1 else "total": listed["mean"].map(amount).to_numpy(),
        }
    )
    if words.count > 1:
        ends = listed[["lower", "upper"]].to_numpy()
        readable["95 % interval"] = [f"{amount(lower)} to {amount(upper)}" for lower, upper in ends]
    report.table("totals", totals, f"Outcomes, {years}", note=note, show="terminal", readable=readable)

    impact = plan.impact.replace({"policy": POLICIES, "against": POLICIES})
    note = "Policies are compared draw by draw. A figure below zero is a rise."
    readable = spread(impact, "averted", ["policy", "against"])
    report.table("impact", plan.impact, f"Averted, {years}", note=note, readable=readable)

    parts = impact[(impact["policy"] == PLAN) & (impact["measure"].map(variable_of) != impact["measure"])]
    parts = parts[parts["measure"].map(variable_of).isin(HEALTH)]
    if len(parts):
        axis = plan.model.axes[0].name
        named = {axis: parts["measure"].map(lambda cell: cell.partition("[")[2][:-1])}
        readable = spread(
            parts.assign(**named, measure=parts["measure"].map(variable_of)), "averted", ["against", axis]
        )
        title = f"Averted by the plan in each {axis}, {years}"
        report.table(f"impact_by_{axis}", plan.impact.loc[parts.index], title, readable=readable)


def _add_curve(report: Report, words: Any) -> None:
    if (curve := words.plan.curve).empty:
        return
    years = words.n_years if curve["kind"].iloc[0] == "total budget" else 1
    today, spent = words.plan.today * years, curve["cost"] * years / words.n_years
    is_left = (spent < _ALL_BUT * curve["budget"]).any()
    prices = curve["marginal_value"].map(words.marginal_cost)
    table = curve.assign(share_of_today=curve["budget"] / today, marginal_cost=prices)
    readable = {
        f"{curve['kind'].iloc[0]} ({words.currency})": curve["budget"].map(amount),
        "of today's": table["share_of_today"].map(percent),
        **({"spent": spent.map(lambda x: amount(x) if np.isfinite(x) else "")} if is_left else {}),
        f"{words.goal} averted": curve["gain"].map(
            lambda gain: "out of reach" if np.isnan(gain) else amount(gain)
        ),
        f"cost of one more ({words.currency})": prices.map(lambda x: amount(x) if np.isfinite(x) else ""),
    }
    note = (
        "Each budget has its own best allocation, and is set against today's spending as it is allocated now."
    )
    if basis := words.in_money(discounted=True):
        note += f" The last column is the cost of averting {words.one_more}{basis}."
    if price := words.section.willingness_to_pay:
        note += f" Spending stops at the willingness to pay of {words.cost(price)}, whatever the budget."
    note += f" Outcomes count to {words.horizon}." * (words.section.minimise == "objective")
    note += " They are on the plan's own draws, and so differ from those above." * (words.use != OWN)
    report.table(
        "curve", table, "The budget curve", note=note, show="terminal", readable=pd.DataFrame(readable)
    )
