"""The sentences, tables and figure that set the two optimal-control methods side by side."""

import pandas as pd

from hivjax.control.compare import Comparison
from hivjax.report import run_figures
from hivjax.report.contents import Report
from hivjax.report.text import listing, number

_AGREEMENT = 2e-5  # each method may be 1e-5 from the optimum
_HEADINGS = {
    "strategy": "strategy",
    "objective_sweep": "sweep",
    "objective_gradient": "gradient",
    "objective_difference": "difference",
    "control_distance": "controls",
    "costate_distance": "costates",
}


def add_comparison(report: Report, found: Comparison) -> None:
    table = found.table.reset_index()
    both = table.query("status_sweep == 'ok' and status_gradient == 'ok'")
    for method in ("sweep", "gradient"):
        for status, rows in table[table[f"status_{method}"] != "ok"].groupby(f"status_{method}"):
            report.diagnostic(
                f"The {method} method failed on {listing(rows['strategy'])}: {status}.", ok=False
            )
    if len(both):
        worst = both.select_dtypes("number").abs().max().to_dict()
        agree = worst["objective_difference"] <= _AGREEMENT
        report.finding(
            f"The two methods {'agree' if agree else 'disagree'}: over the strategies that both solved "
            f"({len(both)} of {len(table)}), their objectives differ by at most "
            f"{worst['objective_difference']:.1g} (relative), their controls by "
            f"{worst['control_distance']:.1g} and their costates by {worst['costate_distance']:.1g}."
        )
        if not agree:
            report.diagnostic(
                "The objectives differ by more than the tolerance: there may be several local optima.",
                ok=False,
            )
    else:
        report.finding("No strategy was solved by both methods, so they cannot be compared.")
    report.finding(
        f"Once compiled, {listing(f'{name} took {number(s, 2)} s' for name, s in found.seconds.items())}."
    )

    readable = table.filter(list(_HEADINGS)).rename(columns=_HEADINGS)
    for name in ("difference", "controls", "costates"):
        readable[name] = [f"{value:.1e}" for value in readable[name]]
    readable["iterations"] = [
        f"{a} and {b}" for a, b in table[["iterations_sweep", "iterations_gradient"]].values
    ]
    note = (
        "Each method's objective; their relative difference; the distance between their controls, and "
        "between the sweep's costates and autodiff's adjoints; and each one's iterations."
    )
    report.table(
        "comparison",
        table,
        "Pontryagin's sweep against autodiff",
        note=note,
        show="terminal",
        readable=readable,
    )
    times = pd.DataFrame(list(found.seconds.items()), columns=["method", "seconds"])
    report.table("times", times, "Time for all strategies, once compiled")
    shown = (both if len(both) else table).sort_values("objective_sweep")["strategy"].iloc[0]
    report.figure(
        "methods",
        run_figures.methods({"sweep": found.sweep, "gradient": found.gradient}, shown),
        f"Strategy {shown} by each method: controls, and costates against autodiff's adjoints.",
    )
