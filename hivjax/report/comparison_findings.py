"""The sentences, tables and figure that set the optimal-control methods side by side."""

import pandas as pd

from hivjax.control.compare import ADAM, Comparison
from hivjax.report import run_figures
from hivjax.report.bound_findings import add_switches_by_method
from hivjax.report.contents import Report
from hivjax.report.run_findings import METHODS
from hivjax.report.summaries import NONE
from hivjax.report.text import listing, number
from hivjax.status import OK

_TOLERANCE = 1e-5  # of an optimum, by default
_GAPS = {"difference": "objective_difference", "controls": "control_distance", "costates": "costate_distance"}


def add_comparison(report: Report, found: Comparison, tolerance: float | None = None) -> None:
    results = {name: getattr(found, name) for name in found.seconds if name != ADAM}
    table = found.table.reset_index()
    solved = pd.DataFrame({name: table[f"status_{name}"] == OK for name in results})
    for method in results:
        for status, rows in table[~solved[method]].groupby(f"status_{method}"):
            report.diagnostic(f"{METHODS[method]} failed on {listing(rows['strategy'])}: {status}.", ok=False)
    if found.newton is None:
        report.diagnostic("Newton's method is slow on a model this large, and is left out.")
    gaps = _widest_gaps(table, solved)
    # With no control there is nothing to search for, so the methods cannot but agree.
    searched = (table["strategy"] != NONE) | (len(table) == 1)
    _add_verdict(report, gaps.loc[searched], solved.loc[searched], tolerance or _TOLERANCE)
    if found.adam is not None:
        _add_adam(report, table.loc[searched])
    report.finding(
        f"Once compiled, {listing(f'{name} took {number(s, 2)} s' for name, s in found.seconds.items())}."
    )

    readable = pd.DataFrame(
        {"strategy": table["strategy"]} | {m: table[f"objective_{m}"] for m in found.seconds}
    )
    for name in _GAPS:
        readable[name] = [f"{value:.1e}" if pd.notna(value) else "" for value in gaps[name]]
    readable["iterations"] = [
        listing(row) for row in table[[f"iterations_{m}" for m in found.seconds]].values
    ]
    note = (
        "Each method's objective; the widest gaps between those that solved it, Adam apart, in the objective "
        "(relative), the controls and the costates; and each one's iterations."
    ) + " Where fewer than two solved it, the gaps are between where they all stopped." * bool(
        (solved.sum(axis=1) < 2).any()
    )
    report.table("comparison", table, "The methods compared", note=note, show="terminal", readable=readable)
    times = pd.DataFrame(list(found.seconds.items()), columns=["method", "seconds"])
    report.table("times", times, "Time for all strategies, once compiled")
    row = _row_to_show(table.loc[searched], solved.loc[searched])
    shown, failed = table["strategy"].tolist()[row], [name for name in results if not solved[name].iloc[row]]
    add_switches_by_method(report, {name: results[name] for name in results if name not in failed}, shown)
    report.figure(
        "methods",
        run_figures.methods(results, shown),
        f"Strategy {shown} by each method: controls, and costates against autodiff's adjoints."
        + f" It was not solved by {listing(failed)}." * bool(failed),
    )


def _add_verdict(report: Report, gaps: pd.DataFrame, solved: pd.DataFrame, tolerance: float) -> None:
    compared = solved.sum(axis=1) > 1
    if not compared.any():
        report.finding("No strategy's controls were found by two methods, so they cannot be compared.")
        return
    worst, taking_part = gaps[compared].max().to_dict(), solved.loc[compared]
    agree = worst["difference"] <= 2 * tolerance  # each method may be that far from the optimum
    methods = [name for name in solved if taking_part[name].any()]
    who = "both" if len(methods) == 2 else "all" if taking_part.to_numpy().all() else "at least two"
    subject = "three" if len(methods) == 3 else "two" if solved.shape[1] == 2 else listing(methods)
    report.finding(
        f"The {subject} methods {'agree' if agree else 'disagree'}: over the strategies that {who} solved "
        f"({compared.sum()} of the {len(solved)} searched), their objectives differ by at most "
        f"{worst['difference']:.1g} (relative), their controls by {worst['controls']:.1g} and their "
        f"costates by {worst['costates']:.1g}."
    )
    if not agree:
        report.diagnostic(
            "The objectives differ by more than the tolerance: there may be several local optima.", ok=False
        )


def _add_adam(report: Report, table: pd.DataFrame) -> None:
    solved = int((table["status_adam"].to_numpy() == OK).sum())
    report.finding(
        f"optax's Adam, on the same gradients, converged for {solved} of the {len(table)} searched, in up to "
        f"{table['iterations_adam'].max():,} iterations. Its objectives are within "
        f"{table['objective_difference_adam'].max():.1g} of the others'."
    )


def _row_to_show(table: pd.DataFrame, solved: pd.DataFrame) -> int:
    """Of the strategies that most methods solved, the one with the lowest objective."""
    objectives = pd.DataFrame({name: table[f"objective_{name}"] for name in solved})
    count = solved.sum(axis=1)
    lowest = objectives.where(solved | (count.max() == 0)).min(axis=1)
    return lowest.loc[count == count.max()].sort_values().index.tolist()[0]


def _widest_gaps(table: pd.DataFrame, solved: pd.DataFrame) -> pd.DataFrame:
    """Between any two methods that solved a strategy. With no such pair, between any two."""
    alone, gaps = solved.sum(axis=1) < 2, {}
    for heading, name in _GAPS.items():
        pairs = [table[name].where(solved["sweep"] & solved["gradient"] | alone)]
        if "newton" in solved:
            pairs.append(table[f"{name}_newton"].where(solved["newton"] | alone))
        gaps[heading] = pd.concat(pairs, axis=1).max(axis=1)
    return pd.DataFrame(gaps)
