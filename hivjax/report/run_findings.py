"""A run's sentences, tables and figures."""

from collections import Counter
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from hivjax.control.strategies import cells_in
from hivjax.core.model import Model, control_cells
from hivjax.errors import HivjaxError
from hivjax.names import variable_of
from hivjax.report import bound_findings, summaries
from hivjax.report.contents import Report
from hivjax.report.decision_findings import add_decision, unnested
from hivjax.report.summaries import NONE, controls_in, spoken
from hivjax.report.text import HARMS, listing, number, percent
from hivjax.status import cannot_meet

METHODS: dict[str | None, str] = {
    "sweep": "The sweep method",
    "gradient": "The gradient method",
    "newton": "Newton's method",
}
_MOST_PANELS, _MOSTLY = 12, 0.9


def add_run(
    report: Report, result: xr.Dataset, method: str | None, *, drawn: bool, with_economics: bool
) -> None:
    members, order = summaries.members(result), [NONE]
    _add_diagnostics(report, members, summaries.excused(result).ravel(), method)
    summary = summaries.summarise(result)
    flag_negative(report, summary)
    if optimised := "strategy" in result.dims:
        add_decision(report, result, with_economics=with_economics)
    if report.model.system.has_cost:
        order = _add_ranking(report, result)
    solved = dict(zip(summaries.strategies_of(result), summaries.usable(result), strict=True))
    # Means over different draws cannot be set against each other.
    paired = order[0] != NONE and bool((solved[order[0]] == solved[NONE]).all())
    wholes = summary.endpoints.loc[["[" not in name for name in summary.endpoints["variable"]]]
    _add_outcomes(report, wholes, order[0], optimised=optimised, paired=paired, drawn=drawn)
    if "constraint" in result.dims:
        bound_findings.add_reference(report, result)
        bound_findings.add_bounds(report, result, order[0])
    if optimised:
        _add_full_effort(report, summary.paths, order[0])
        bound_findings.add_switches(report, result, order[0])

    title = "Final values, and totals over the span"
    if optimised or wholes.empty:
        report.table("endpoints", summary.endpoints, title, show="file")
    else:
        readable = wholes.drop(columns="strategy")
        if result.sizes["draw"] == 1:
            readable = readable.filter(["variable", "kind", "mean"]).rename(columns={"mean": "value"})
        report.table("endpoints", summary.endpoints, title, show="terminal", readable=readable)
    _add_strata(report, summary.endpoints, result, order[0])
    report.table("members", members, "Each strategy and draw: its objective and status", show="file")
    if result.sizes["draw"] > 1:
        report.diagnostic(
            "Means and quantiles are exact."
            if summary.sampled is None
            else f"Means and the ranking are exact. The variables' quantiles are not: to bound memory, "
            f"they are from a random {summary.sampled:,} of the {result.sizes['draw']:,} draws."
        )
    if result.sizes["time"] > 1:
        report.table(
            "paths", summary.paths, "Each variable over time: mean, median and 95 % interval", show="file"
        )
        _add_paths(report, summary.paths, result, order)


def _add_diagnostics(report: Report, members: pd.DataFrame, excused: np.ndarray, method: str | None) -> None:
    status = members["status"].to_numpy()
    failed, unmet = members.loc[(status != "ok") & ~excused], cannot_meet(status)
    if not (status == "ok").any():
        if unmet.all():  # strategies are usually listed with the fullest last
            strategy, reason = members[["strategy", "status"]].iloc[-1]
            raise HivjaxError(f"no strategy keeps to the bounds; {spoken(strategy)} {reason}")
        reason = Counter(status[~unmet]).most_common(1)[0][0]
        raise HivjaxError(f"none of the {len(members):,} runs was solved: {reason}")
    if failed.empty:
        report.diagnostic(
            f"All {len(members):,} runs were solved." if len(members) > 1 else "The run was solved."
        )
    else:
        report.diagnostic(
            f"{len(failed):,} of {len(members):,} runs failed and are left out of the summaries, which "
            "may bias them. tables/members.csv gives each one's reason.",
            ok=False,
        )
        # Each run has its own nearest bound, so one of them stands for a strategy's.
        alike = failed.loc[cannot_meet(failed["status"].to_numpy())].groupby("strategy")["status"]
        failed = failed.assign(status=alike.transform("first").reindex(failed.index).fillna(failed["status"]))
        counts = failed.groupby(["strategy", "status"], sort=False).agg(members=("draw", "size"))
        note = "A nearest bound is that of the first such draw." * bool((alike.size() > 1).any())
        table = counts.reset_index()
        readable = table.rename(columns={"members": "runs"})
        report.table("failures", table, "Runs that failed", note=note, show="terminal", readable=readable)
    if "residual" in members:
        solved = members[members["status"] == "ok"]
        most = max(solved["iterations"])
        report.diagnostic(
            f"{METHODS.get(method, 'The search')} took up to {most:,} iteration{'s' * (most != 1)}. "
            f"Relative to the objective, the largest optimality residual is {solved['residual'].max():.1g} "
            f"and the largest grid error {solved['grid_error'].max():.1g}."
        )
    if "optima" in members:
        bound_findings.add_optima(report, members)


def flag_negative(report: Report, summary: summaries.Summary) -> None:
    """A slip in a flow, or a negative rate, solves as well as any other model, so it fails a check here.

    It fails if a state, `new_infections` or `aids_deaths` is negative in 2.5 % of the draws or more.
    """
    model, paths = report.model, summary.paths
    marked = [name for name in ("new_infections", "aids_deaths") if name in model.system.totals]
    if not marked:  # its states need not be people
        return
    names = paths["variable"].map(variable_of)
    of_people = names.isin([*model.system.unsigned, *marked])
    counts: Any = paths[of_people].groupby(names[of_people], sort=False)
    lows, peaks = counts["lower"].min(), counts["upper"].max()
    everyone = max(peaks.max(), np.nansum(model.values[model.system.parameters.size :]))
    # A solver may dip a little below zero where a state empties.
    if below := list(lows.index[lows < -1e-3 * peaks.abs() - 1e-6 * everyone]):
        report.diagnostic(
            f"There are negative values of {listing(below)}, so do not rely on these results; check that "
            "each outflow vanishes with its source, and that no rate is set or drawn below zero.",
            ok=False,
        )


def _add_ranking(report: Report, result: xr.Dataset) -> list[str]:
    """Returns the strategies, from the lowest objective up."""
    table = summaries.rank(result)
    best, several = table.iloc[0], table["draws"].iloc[0] > 1
    if not best["compared"]:
        report.finding("The strategies cannot be compared, since no draw was solved for all of them.")
    else:
        report.finding(_objective_sentence(report.model, table, result))
    note = "Lower is better. Gain is the fall in the objective from no control."
    if len(table) > 1:
        within = "Within the same bounds, a" if "cannot_meet" in table else "A"
        note += f" {within} strategy that adds controls to another cannot do worse, so that is no finding."
    if several:
        ranked = "ranked " * bool(table["objective"].isna().any())
        note += (
            f" Intervals hold the middle 95 % of the {best['compared']:,} draws that "
            f"every {ranked}strategy solved."
        )
        if len(table) > 1:
            report.assumption(
                "Each draw has its own optimal controls, as if its values were known in advance. "
                "hivjax plan finds one policy for all draws."
            )
    readable = (
        _readable(table) if several else _readable(table).filter(["strategy", "objective", "gain", "gain %"])
    )
    if "cannot_meet" in table:
        met = np.where(table["solved"], "yes", np.where(table["cannot_meet"], "no", ""))
        column = {"cannot meet a bound": table["cannot_meet"]} if several else {"meets the bounds": met}
        readable = readable.assign(**column)
    report.table("ranking", table, "Each strategy's objective", note=note, show="terminal", readable=readable)
    return table["strategy"].tolist()


def _objective_sentence(model: Model, table: pd.DataFrame, result: xr.Dataset) -> str:
    best, several = table.iloc[0], table["draws"].iloc[0] > 1
    objective = number(best["objective"])
    if several:
        objective += f" on average (95 % interval {number(best['lower'])} to {number(best['upper'])})"
    if len(table) == 1:
        return f"With no control, the objective is {objective}."
    if best["strategy"] == NONE and best.get("cannot_meet"):
        return (
            f"No strategy keeps to the bounds in every draw. With no control, the objective is {objective}."
        )
    if best["strategy"] == NONE:
        return f"No strategy does better than no control, whose objective is {objective}."
    sentence = f"Under {best['strategy']}, the objective is {objective}"
    if pd.notna(best["gain"]):
        share = abs(best["gain_percent"]) / 100
        gain = number(abs(best["gain"])) if pd.isna(share) else percent(share)
        sentence += f", {gain} {'higher' if best['gain'] < 0 else 'lower'} than with no control"
    rivals = unnested(model, table.dropna(subset="objective")["strategy"].tolist())
    is_worse = table["objective"] > best["objective"] + summaries.TIE * abs(best["objective"])
    if best["strategy"] in rivals and (
        worse := [name for name in table["strategy"][is_worse] if name in rivals]
    ):
        chances: Any = summaries.rank(result.sel(strategy=rivals)).set_index("strategy")["chance_best"]
        sentence += f". That is lower than under {listing(worse)}"
        sentence += f", and it is the lowest in {percent(chances[best['strategy']])} of the draws" * int(
            several
        )
    return sentence + "."


def _add_full_effort(report: Report, paths: pd.DataFrame, strategy: str) -> None:
    model, found = report.model, []
    limits, used = control_cells(model), cells_in(model, strategy)
    for cell, rows in paths[(paths["strategy"] == strategy) & paths["variable"].isin(list(used))].groupby(
        "variable"
    ):
        control, times = limits[str(cell)], rows["time"].to_numpy()
        is_full = rows["median"].to_numpy() >= control.upper - 1e-3 * (control.upper - control.lower)
        if len(times) > 1 and control.upper > control.baseline:
            found += [cell] * bool(np.trapezoid(is_full * 1.0, times) >= _MOSTLY * np.ptp(times))
    if found:
        names = listing(found) if len(found) <= _MOST_PANELS else f"{len(found)} controls"
        report.finding(
            f"Under {strategy}, {names} stay{'s' * (len(found) == 1)} at the upper bound for "
            f"{percent(_MOSTLY)} of the span or more, so the bound limits the effort and its cost does not. "
            "Check that the bounds and the weights are realistic."
        )


def _readable(table: pd.DataFrame) -> pd.DataFrame:
    rows = table.to_dict("records")
    columns = {
        "strategy": table["strategy"],
        "objective": table["objective"],
        "95 % interval": [
            f"{number(row['lower'])} to {number(row['upper'])}" if pd.notna(row["lower"]) else ""
            for row in rows
        ],
        "gain": table["gain"],
        "gain %": table["gain_percent"].round(2),
        "solved": [f"{row['solved']:,}/{row['draws']:,}" for row in rows],
    }
    return pd.DataFrame(columns).dropna(axis=1, how="all")


def _add_outcomes(
    report: Report, endpoints: pd.DataFrame, best: str, *, optimised: bool, paired: bool, drawn: bool
) -> None:
    """The outcomes that every reader asks for, where the model has them."""
    model, means = report.model, endpoints.set_index(["strategy", "variable"])["mean"].dropna().to_dict()
    average = ", on average" * drawn
    found = [name for name in HARMS if (best, name) in means and name in model.system.totals]
    span = f"From time {model.span[0]:g} to {model.span[1]:g}"
    if found:
        amounts = listing(f"{number(means[best, name])} {HARMS[name]}" for name in found)
        subject = best if best != NONE else "no control" if optimised else "the model"
        sentence = f"{span}, {subject} gives {amounts}{average}"
        if paired and (NONE, found[0]) in means:
            sentence += f", against {listing(number(means[NONE, name]) for name in found)} with no control"
        report.finding(sentence + ".")
    elif not model.system.has_cost:
        last = [f"{name} is {number(value)}" for (_, name), value in means.items()][:6]
        report.finding(f"At time {model.span[1]:g}{average}, {listing(last) or 'nothing was kept'}.")
    if model.controls and not optimised:
        report.assumption("The model has no cost to minimise, so its controls stay at their baselines.")


def _add_strata(report: Report, endpoints: pd.DataFrame, result: xr.Dataset, strategy: str) -> None:
    """For each axis, a row for each label and a column for each variable."""
    means = endpoints[endpoints["strategy"] == strategy].set_index("variable")["mean"]
    views = list(summaries.views_of(result, summaries.variables_of(result, ("state", "level", "total"))))
    under = f", under {spoken(strategy)}" * ("strategy" in result.dims)
    note = "Means over the draws; endpoints.csv has the intervals." * (result.sizes["draw"] > 1)
    for axis in report.model.axes:
        columns = {
            part.variable: means.loc[part.names(by)].to_numpy() for part, by in views if by == (axis.name,)
        }
        if columns:
            table = pd.DataFrame({axis.name: list(map(str, axis.labels))} | columns)
            title = f"Final values and totals by {axis.name}{under}"
            report.table(
                f"by_{axis.name}", table, title, note=note, show="report" if len(axis) > 8 else "terminal"
            )


def _add_paths(report: Report, paths: pd.DataFrame, result: xr.Dataset, order: list[str]) -> None:
    from hivjax.report import run_figures

    shown = run_figures.shown_strategies(order)
    in_use = {control for strategy in shown for control in controls_in(strategy)}
    groups = {
        "states": summaries.variables_of(result, ["state"]),
        "controls": [name for name in summaries.variables_of(result, ["control"]) if name in in_use],
        "outputs": summaries.variables_of(result, ["level", "total"]),
    }
    for group, names in groups.items():
        caption = f"The {'optimal ' * (group == 'controls')}{group} over time"
        if result.sizes["draw"] > 1:
            banded = f" for {spoken(order[0])}" + " and for no control" * (group != "controls")
            caption += ": medians, with 95 % bands" + banded * (len(order) > 1)
        if len(shown) < len(order):
            caption += f". Only the {len(shown) - 1} with the lowest objectives are drawn"
        views = list(summaries.views_of(result, names))
        caption += ". Strata have no bands" * (result.sizes["draw"] > 1 and any(view.by for view in views))
        for first in range(0, len(views), _MOST_PANELS):
            figure = run_figures.paths(paths, result, views[first : first + _MOST_PANELS], order)
            report.figure(group, figure, caption + ".")
