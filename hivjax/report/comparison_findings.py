"""The sentences, tables and figure that set the optimal-control methods side by side."""

import pandas as pd

from hivjax.control.compare import Comparison
from hivjax.report import run_figures
from hivjax.report.bound_findings import add_switches_by_method
from hivjax.report.contents import Report
from hivjax.report.run_findings import METHODS
from hivjax.report.text import listing, number

_AGREEMENT = 2e-5  # each method may be 1e-5 from the optimum
_GAPS = {"difference": "objective_difference", "controls": "control_distance", "costates": "costate_distance"}


def add_comparison(report: Report, found: Comparison) -> None:
    results = {name: getattr(found, name) for name in found.seconds}
    table = found.table.reset_index()
    solved = pd.DataFrame({name: table[f"status_{name}"] == "ok" for name in results})
    for method in results:
        for status, rows in table[~solved[method]].groupby(f"status_{method}"):
            report.diagnostic(f"{METHODS[method]} failed on {listing(rows['strategy'])}: {status}.", ok=False)
    if found.newton is None:
        report.diagnostic("Newton's method is slow on a model this large, and is left out.")
    gaps, compared = _widest_gaps(table, solved), solved.sum(axis=1) > 1
    if compared.any():
        worst = gaps[compared].max().to_dict()
        agree = worst["difference"] <= _AGREEMENT
        count = "three" if solved[compared].to_numpy().any(axis=0).sum() == 3 else "two"
        who = "all" if solved[compared].to_numpy().all() else "at least two"
        report.finding(
            f"The {count} methods {'agree' if agree else 'disagree'}: over the strategies that "
            f"{'both' if count == 'two' else who} solved ({compared.sum()} of {len(table)}), their "
            f"objectives differ by at most {worst['difference']:.1g} (relative), their controls by "
            f"{worst['controls']:.1g} and their costates by {worst['costates']:.1g}."
        )
        if not agree:
            report.diagnostic(
                "The objectives differ by more than the tolerance: there may be several local optima.",
                ok=False,
            )
    else:
        report.finding("No strategy was solved by two methods, so they cannot be compared.")
    report.finding(
        f"Once compiled, {listing(f'{name} took {number(s, 2)} s' for name, s in found.seconds.items())}."
    )

    readable = pd.DataFrame({"strategy": table["strategy"]} | {m: table[f"objective_{m}"] for m in results})
    for name in _GAPS:
        readable[name] = [f"{value:.1e}" if pd.notna(value) else "" for value in gaps[name]]
    readable["iterations"] = [listing(row) for row in table[[f"iterations_{m}" for m in results]].values]
    note = (
        "Each method's objective; the widest gaps between the methods that solved it, in the objective "
        "(relative), the controls and the costates; and each one's iterations."
    )
    report.table("comparison", table, "The methods compared", note=note, show="terminal", readable=readable)
    times = pd.DataFrame(list(found.seconds.items()), columns=["method", "seconds"])
    report.table("times", times, "Time for all strategies, once compiled")
    most = solved.sum(axis=1) == solved.sum(axis=1).max()
    shown = table.loc[most].sort_values("objective_sweep")["strategy"].iloc[0]
    add_switches_by_method(report, results, shown)
    report.figure(
        "methods",
        run_figures.methods(results, shown),
        f"Strategy {shown} by each method: controls, and costates against autodiff's adjoints.",
    )


def _widest_gaps(table: pd.DataFrame, solved: pd.DataFrame) -> pd.DataFrame:
    """Between any two methods that solved a strategy. With no such pair, between any two."""
    alone, gaps = solved.sum(axis=1) < 2, {}
    for heading, name in _GAPS.items():
        pairs = [table[name].where(solved["sweep"] & solved["gradient"] | alone)]
        if "newton" in solved:
            pairs.append(table[f"{name}_newton"].where(solved["newton"] | alone))
        gaps[heading] = pd.concat(pairs, axis=1).max(axis=1)
    return pd.DataFrame(gaps)
