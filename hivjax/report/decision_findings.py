"""The choice among strategies: what each control buys, and which strategy is worth its cost.

A strategy that may use more controls cannot have a higher objective, so nested ones are never ranked.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from hivjax.control.strategies import cells_in
from hivjax.core.model import Model
from hivjax.economics import frontier, net_benefit, outcomes
from hivjax.names import COST, split_names, variable_of
from hivjax.report import summaries
from hivjax.report.contents import Report
from hivjax.report.summaries import NONE, spoken
from hivjax.report.text import amount, listing, percent

_HARMS = {"new_infections": "infection", "aids_deaths": "death"}
_MOST_SENTENCES, _MOST_STEPS = 4, 8
_STEEP = 100  # times the price of the step before


class Addition(NamedTuple):
    control: str
    before: str
    after: str


def described(model: Model, name: str) -> str:
    meaning = model.descriptions.get(variable_of(name))
    return f"{name} ({meaning})" if meaning else name


def unnested(model: Model, strategies: Sequence[str]) -> list[str]:
    """Those that are no special case of another."""
    cells = {name: cells_in(model, name) for name in strategies}
    return [name for name, own in cells.items() if not any(own < other for other in cells.values())]


def additions(model: Model, strategies: Sequence[str]) -> Iterator[Addition]:
    """Each control, added to the smallest and to the largest strategy that lacks only it."""
    names = {cells_in(model, name): name for name in strategies}
    controls = dict.fromkeys(part for name in strategies if name != NONE for part in split_names(name, "+"))
    for control in sorted(controls, key=lambda name: list(model.controls).index(variable_of(name))):
        own = cells_in(model, control)
        bases = sorted((cells for cells in names if not cells & own and cells | own in names), key=len)
        for base in dict.fromkeys(bases[:1] + bases[-1:]):
            yield Addition(control, names[base], names[base | own])


def add_decision(report: Report, result: xr.Dataset, *, with_economics: bool) -> None:
    """Without an `[economics]` section, totals over the span stand in for its costs and effects."""
    ok = summaries.usable(result)
    solved = ok.any(axis=1)
    names, shared = list(np.compress(solved, summaries.strategies_of(result))), ok[solved].all(axis=0)
    if len(names) < 2 or not shared.any():
        return
    kept = summaries.variables_of(result, ["total"])
    values = {name: summaries.grand_totals(result, name) for name in (*_HARMS, COST) if name in kept}
    values["objective"] = summaries.by_member(result, "objective")
    by_draw = {
        name: pd.DataFrame(array[np.ix_(solved, shared)].T.astype(float), columns=list(map(str, names)))
        for name, array in values.items()
    }
    by_draw = {name: table for name, table in by_draw.items() if np.isfinite(table.to_numpy()).all()}
    harms = [name for name in _HARMS if name in by_draw]
    if not with_economics and COST in by_draw and harms:
        # An option that breaks a bound is none to choose.
        allowed = ~summaries.excused(result)[solved].any(axis=1)
        money, bounded = money_of(report.model), not allowed.all()
        for harm in harms:
            cost, averted = by_draw[COST].loc[:, allowed], _fall(by_draw[harm].loc[:, allowed])
            unit = _HARMS[harm]
            add_choice(report, cost, averted, unit, name=f"choice_{unit}s", money=money, bounded=bounded)
        report.assumption(
            "Costs and what is averted are totals over the span, not discounted. An [economics] section "
            "adds prices, DALYs, discounting and acceptability curves."
        )
    _add_additions(report, list(additions(report.model, list(map(str, names)))), by_draw)


def _fall(harm: pd.DataFrame) -> pd.DataFrame:
    """From the first strategy's, in a table over (draw, strategy)."""
    return pd.DataFrame(outcomes.averted(harm.to_numpy().T, 0).T, columns=harm.columns)


def money_of(model: Model) -> str:
    units = model.units.get(COST) or ("" if model.spending else "the objective's units")
    return f"in {units}" if units else ""


def add_choice(
    report: Report,
    cost: pd.DataFrame,
    averted: pd.DataFrame,
    unit: str,
    *,
    name: str,
    money: str,
    bounded: bool,
    first: bool = False,
) -> None:
    """Along the cost-effectiveness frontier, from tables over (draw, strategy). One `unit` is averted.

    If `bounded`, a strategy that breaks a bound has been left out.
    """
    if len(cost.columns) < 2:
        return
    found: Any = frontier(cost, averted)
    steps = found[found["status"] == "frontier"].sort_values("cost").rename_axis("strategy").reset_index()
    among = "Of those that keep to the bounds, " * bounded
    if len(steps) == 1:
        best = spoken(steps["strategy"][0])
        sentence = (
            f"{among}{'no' if among else 'No'} other strategy averts more {unit}s or costs less than {best}."
        )
        return report.finding(sentence, first=first)
    lowest = steps["icer"].fillna(0).to_numpy()
    highest = np.append(lowest[1:], np.inf)
    # At the ends of its range a strategy ties with its neighbour, so its chance is read inside.
    inside = np.where(np.isinf(highest), 2 * lowest, (lowest + highest) / 2)
    chances: list[Any] = [
        net_benefit(cost, averted, price).set_index("strategy")["probability"][strategy]
        for price, strategy in zip(inside, steps["strategy"], strict=True)
    ]
    table = pd.DataFrame(
        {
            "strategy": steps["strategy"],
            "extra_cost": steps["incremental_cost"],
            "extra_averted": steps["incremental_effect"],
            "willingness_from": lowest,
            "willingness_to": highest,
            "probability": chances,
            "probability_at": inside,
        }
    )
    sentence = _choice_sentence(table, unit, several=len(cost) > 1)
    report.finding(sentence + " Those that break a bound are left out." * bounded, first=first)
    readable = {
        "strategy": table["strategy"],
        "extra cost": table["extra_cost"],
        f"extra {unit}s averted": table["extra_averted"],
        "best at a willingness to pay": [_range(*ends) for ends in zip(lowest, highest, strict=True)],
    }
    note = (
        "Each row is against the one above, and its ICER starts its range. Others do no better for their cost"
    )
    note += ", or break a bound." if bounded else "."
    note += f" Costs are {money}." if money else ""
    if len(cost) > 1:
        readable["chance of being best"] = [
            f"{percent(round(chance, 2))} at {amount(price)}"
            for chance, price in zip(chances, inside, strict=True)
        ]
    title = f"Which strategy is worth its cost, for each {unit} averted"
    report.table(name, table, title, note=note, show="terminal", readable=pd.DataFrame(readable))


def _range(lowest: float, highest: float) -> str:
    if np.isinf(highest):
        return f"above {amount(lowest)}"
    return f"from {amount(lowest)} to {amount(highest)}" if lowest else f"below {amount(highest)}"


def _choice_sentence(table: pd.DataFrame, unit: str, *, several: bool) -> str:
    rows = table.to_dict("records")
    if len(rows) == 2 and rows[1]["strategy"] != NONE:
        cheaper, dearer = rows
        sentence = f"Against {spoken(cheaper['strategy'])}, " * (cheaper["strategy"] != NONE) + (
            f"{spoken(dearer['strategy'])} is worth its cost if each {unit} averted is worth more than "
            f"{amount(dearer['willingness_from'])}."
        )
        chance = percent(round(dearer["probability"], 2))
        return sentence + f" At twice that, it is the best in {chance} of the draws." * several
    shown = rows if len(rows) <= _MOST_STEPS else [*rows[: _MOST_STEPS - 1], rows[-1]]
    ranges = (
        f"{_range(row['willingness_from'], row['willingness_to'])}, {spoken(row['strategy'])}"
        for row in shown
    )
    sentence = (
        f"Which strategy is worth its cost depends on the willingness to pay for each {unit} averted: "
        f"{'; '.join(ranges)}{' (with others between)' * (len(shown) < len(rows))}."
    )
    if several:
        least, most = (percent(round(pick(table["probability"]), 2)) for pick in (min, max))
        chance = least if least == most else f"{least.removesuffix(' %')} to {most}"
        sentence += " Midway through its range (for the last, at twice its ICER), "
        sentence += f"each is the best in {chance} of the draws."
    before, last = rows[-2]["willingness_from"], rows[-1]["willingness_from"]
    if before and last > _STEEP * before:
        sentence += (
            f" The last step averts only {amount(rows[-1]['extra_averted'])} more, each at "
            f"{amount(last / before)} times the price of the step before."
        )
    return sentence


def _add_additions(report: Report, added: Sequence[Addition], by_draw: Mapping[str, pd.DataFrame]) -> None:
    if not added:
        return
    words = {name: f"{unit}s averted" for name, unit in _HARMS.items()}
    words = {COST: "extra cost"} | words | {"objective": "fall in the objective"}
    words = {name: text for name, text in words.items() if name in by_draw}
    rows, several = [], len(by_draw["objective"]) > 1
    for control, before, after in added:
        for name, text in words.items():
            change = _fall(by_draw[name].loc[:, [before, after]])[after] * (-1 if name == COST else 1) + 0.0
            rows.append((control, before, text, change.mean(), *np.quantile(change, [0.025, 0.975])))
    table = pd.DataFrame(rows, columns=["control", "added_to", "measure", "mean", "lower", "upper"])
    texts = [
        amount(mean) + f" ({amount(lower)} to {amount(upper)})" * several
        for mean, lower, upper in table[["mean", "lower", "upper"]].to_numpy()
    ]
    readable = pd.DataFrame(np.reshape(texts, (len(added), -1)), columns=list(words.values()))
    readable.insert(0, "added to", [spoken(each.before) for each in added])
    readable.insert(0, "control", [each.control for each in added])
    note = "Differences are taken draw by draw: means, with 95 % intervals. " * several
    note += f"Costs are {money}." if COST in words and (money := money_of(report.model)) else ""
    shown = "terminal" if len(words) < 3 or not several else "report"
    report.table("additions", table, "What each control adds", note=note, show=shown, readable=readable)
    alone = [each for each in added if each.before == NONE]
    for each in alone if len(alone) <= _MOST_SENTENCES else ():
        means = table[(table["control"] == each.control) & (table["added_to"] == NONE)]["mean"]
        report.finding(_addition_sentence(report.model, each.control, dict(zip(words, means, strict=True))))


def _addition_sentence(model: Model, control: str, means: Mapping[str, float]) -> str:
    counts: dict[str, list[str]] = {}
    for name, unit in _HARMS.items():
        if (mean := means.get(name)) is not None:
            count = f"{amount(abs(mean)) if mean else 'no'} {unit}s"
            counts.setdefault("adds" if mean < 0 else "averts", []).append(count)
    effects = [f"{verb} {listing(each)}" for verb, each in counts.items()]
    fall = means["objective"]
    effects = effects or [f"{'raises' if fall < 0 else 'lowers'} the objective by {amount(abs(fall))}"]
    if (cost := means.get(COST)) is not None:
        effects.append(f"{'saves' if cost < 0 else 'costs'} {amount(abs(cost))} {money_of(model)}".rstrip())
    bounds = model.controls[variable_of(control)]
    use = "alone" if bounds.baseline <= bounds.lower else "alone, moved from its baseline"
    return f"Used {use}, {described(model, control)} {', and '.join(effects)}."
