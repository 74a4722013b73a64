"""What a run says of its bounds, and of when its controls are at theirs."""

from collections import Counter
from collections.abc import Mapping

import numpy as np
import pandas as pd
import xarray as xr

from hivjax.control.switching import switch_times
from hivjax.report import summaries
from hivjax.report.contents import Report
from hivjax.report.summaries import NONE, spoken
from hivjax.report.text import listing, number, percent

_MOST_DRAWN, _MOST_TIMED, _MOST_SERIES = 1000, 200, 2000  # draws in a figure; draws and controls timed
_MOST_ROWS = 4  # of a figure


def add_bounds(report: Report, result: xr.Dataset, best: str) -> None:
    from hivjax.report import run_figures

    table, several = summaries.bounds(result), result.sizes["draw"] > 1
    own = table.loc[(table["strategy"] == best) & (table["solved"] > 0)]
    binding = [row for row in own.to_dict("records") if row["share_binding"] > 0]
    for row in binding:
        where = f" in {percent(row['share_binding'])} of the draws" * several
        report.finding(
            f"Under {spoken(best)}, the bound “{row['constraint']}” binds{where}. One unit more room would "
            f"lower the objective by {number(row['shadow_price'], 3)}{' on average' * several}."
        )
    if len(own) and not binding:
        where = " in the draws that meet them all" * bool(own["cannot_meet"].to_numpy().any())
        report.finding(f"Under {spoken(best)}, no bound binds{where}.")
    readable = table.filter(["strategy", "constraint", "bound", "reached"])
    readable["shadow price"] = table["shadow_price"]
    if several:
        readable["binds in %"] = (100 * table["share_binding"]).round(1)
    readable = readable.loc[table["strategy"].isin([best, NONE])]
    note = (
        "Reached is the worst value of what is bounded; where a bound cannot be met, under the controls that "
        "come nearest. The shadow price is the fall in the objective for one unit more room."
    ) + " Both are means over the draws." * several
    note += " tables/bounds.csv has every strategy." * (len(readable) < len(table))
    report.table("bounds", table, "Targets and budgets", note=note, show="terminal", readable=readable)
    if result.sizes["time"] == 1 or own.empty:
        return
    sample = _sample(result, _MOST_DRAWN)
    caption = (
        f"Each bound under {spoken(best)}: what it bounds, and its multiplier. It is active in the shading"
        + ", darker for more of the draws. Lines are medians, with 95 % bands" * several
    )
    names = result["constraint"].values.tolist()
    for first in range(0, len(names), _MOST_ROWS):
        part = sample.isel(constraint=slice(first, first + _MOST_ROWS))
        report.figure("bounds", run_figures.bounds(part, best), caption + ".")


def add_reference(report: Report, result: xr.Dataset) -> None:
    """Say so if no control is compared with although it breaks a bound."""
    if count := int(summaries.excused(result).sum()):
        n = result.sizes["draw"]
        where = f" in {count:,} of the {n:,} draws" * (n > 1)
        report.finding(
            f"With no control, a bound is broken{where}. It is still the reference for gains"
            " and any economics, but it is not ranked as a choice."
        )


def add_optima(report: Report, members: pd.DataFrame) -> None:
    searched = members.loc[(members["status"] == "ok") & (members["strategy"] != NONE)]
    several = searched.loc[searched["optima"] > 1]
    if len(several):
        report.diagnostic(
            f"The starts ended at different optima in {len(several):,} of {len(searched):,} runs "
            f"(of {listing(dict.fromkeys(several['strategy']))}), with objectives up to "
            f"{number(float(several['objective_spread'].to_numpy().max()), 3)} apart. The best of each is "
            "kept, and more starts may find a better one.",
            ok=False,
        )
    elif len(searched):
        report.diagnostic("In every run, the starts that converged ended at the same optimum.")


def add_switches(report: Report, result: xr.Dataset, strategy: str) -> None:
    """Over draws, each control's commonest sequence of switches, with the spread of their times."""
    controls = summaries.variables_of(result, ["control"])
    if not controls or result.sizes["time"] == 1:
        return
    result = result[[*controls, "residual", "status"]].sel(strategy=[strategy])
    cells = sum(result[name].size for name in controls) // (result.sizes["draw"] * result.sizes["time"])
    solved = result.isel(draw=summaries.by_member(result, "status")[0] == "ok")
    if not solved.sizes["draw"]:
        return
    sample = _sample(solved, min(_MOST_TIMED, _MOST_SERIES // cells))
    n, rows = sample.sizes["draw"], []
    for control, found in switch_times(sample.assign_coords(draw=range(n))).groupby("control", sort=False):
        courses: dict[tuple[tuple[str, str], ...], list[list[float]]] = {}
        for _, each in found.groupby("draw"):
            courses.setdefault(tuple(zip(each["from"], each["to"], strict=True)), []).append(
                list(each["time"])
            )
        course, count = Counter({key: len(times) for key, times in courses.items()}).most_common(1)[0]
        times = np.quantile(courses[course], list(summaries.LEVELS.values()), axis=0).T
        rows += [
            (strategy, control, *pair, *each, count / n) for pair, each in zip(course, times, strict=True)
        ]
    if not rows:
        return
    table = pd.DataFrame(
        rows, columns=["strategy", "control", "from", "to", "time", "lower", "upper", "share"]
    )
    readable, note = _readable(table), _REGIMES
    if result.sizes["draw"] > 1:
        readable["95 % interval"] = [f"{_time(a)} to {_time(b)}" for a, b in table[["lower", "upper"]].values]
        readable["draws %"] = (100 * table["share"]).round(1)
        note += f" Each has its commonest sequence of switches in {n:,} draws, with median times."
    report.table("switches", table, f"Switch times under {strategy}", note=note, readable=readable)


def add_switches_by_method(report: Report, results: Mapping[str, xr.Dataset], strategy: str) -> None:
    found = {name: switch_times(each.sel(strategy=[strategy])) for name, each in results.items()}
    if found := [each.assign(method=name) for name, each in found.items() if len(each)]:
        table = pd.concat(found, ignore_index=True)
        # Each control's first switch by every method, then its second; by time, rounding would shuffle them.
        turn = table.groupby(["control", "method"]).cumcount()
        table = table.take(np.lexsort((turn, table["control"]))).reset_index(drop=True)
        readable = _readable(table).assign(method=table["method"])
        report.table("switches", table, f"Switch times under {strategy}", note=_REGIMES, readable=readable)


_REGIMES = "A control is at its lower bound, at its upper bound, or between them."


def _readable(table: pd.DataFrame) -> pd.DataFrame:
    return table.filter(["control", "from", "to"]).assign(time=[_time(each) for each in table["time"]])


def _time(time: float) -> str:
    """A calendar year keeps its fraction."""
    return f"{time:.2f}" if abs(time) >= 10 else f"{time:.3g}"


def _sample(result: xr.Dataset, most: int) -> xr.Dataset:
    return result.isel(draw=summaries.sample_of_draws(result, most))
