"""A fit's sentences, tables and figures."""

from typing import Any

import pandas as pd

from hivjax.core.calibration import LATEST, PLANS_REST_ON_PRIORS
from hivjax.fitting import Fit
from hivjax.report import fit_figures
from hivjax.report.contents import Report
from hivjax.report.group_findings import add_groups
from hivjax.report.text import listing, number

_MOST_SERIES = 12  # that are put in words
_MOST_UNSEEN, _MOST_WEAK = 3, 5


def add_fit(report: Report, found: Fit, files: list[str], copy: str, by_group: Any = None) -> None:
    """The data came from `files`, and the rows that were read are in `copy`.

    `by_group` is a result of `infections_by_group`.
    """
    _add_verdict(report, found)
    if by_group is not None:
        add_groups(report, by_group)
    _add_findings(report, found, files, copy)
    _add_tables(report, found)
    _add_figures(report, found)


def _add_verdict(report: Report, found: Fit) -> None:
    rows, count = found.comparison, len(found.problems)
    verdict = "It passes every check."
    if count:
        verdict = f"It fails {count} of its checks, so read the diagnostics before relying on it."
    for gap in (each for each in found.assumptions if each.endswith(PLANS_REST_ON_PRIORS)):
        verdict += f" {gap}" if count else f" But {gap[0].lower()}{gap[1:]}"
    report.finding(
        f"Model {found.model.name} was fitted to {len(rows)} values of {rows['indicator'].nunique()} series"
        + f" for {found.area}" * bool(found.area)
        + f", from {rows['year'].min():g} to {rows['year'].max():g}. {verdict}"
    )


def _add_findings(report: Report, found: Fit, files: list[str], copy: str) -> None:
    latest: Any = found.comparison.drop_duplicates("indicator", keep="last")
    if len(inside := latest["inside"].dropna()) > _MOST_SERIES:
        missed = list(latest["indicator"][latest["inside"] == 0])
        report.finding(
            f"The fit is inside the bounds of the latest value in {inside.sum():.0f} of {len(inside)} series."
            + f" It misses {listing(missed)}." * bool(missed)
        )
    of_whole = latest[latest["indicator"].str.startswith(LATEST)]
    for last in (of_whole if len(of_whole) else latest).to_dict("records")[:_MOST_SERIES]:
        curve = found.curves[found.curves["indicator"] == last["indicator"]].iloc[0]
        units = "" if curve["units"] in ("", "people") else f" {curve['units']}"
        median, lower, upper = (_rounded(last[key]) for key in ("fitted", "fitted_lower", "fitted_upper"))
        report.finding(
            f"In {last['year']:g}, {curve['label']}: {median}{units} (95 % credible interval {lower} to "
            f"{upper}); the data say {last['censoring']}{number(float(last['value']))}."
        )
    for sentence in found.assumptions:
        if not sentence.endswith(PLANS_REST_ON_PRIORS):
            report.finding(sentence)
    for check in found.checks:
        report.diagnostic(check.text, ok=check.ok)
    report.assumption(f"The data are from {listing(files)}; the rows that were read are in {copy}.")
    report.assumption("Published bounds are taken as 95 % intervals. Controls are at their baselines.")
    report.assumption("Intervals are for the model's values, and leave out the errors of single data.")


def _rounded(value: Any) -> str:
    return number(float(f"{value:.3g}"))


def _add_tables(report: Report, found: Fit) -> None:
    by_series: Any = found.comparison.groupby("indicator", sort=False)
    series = pd.DataFrame(
        {
            "first_year": by_series["year"].min(),
            "last_year": by_series["year"].max(),
            "values": by_series.size(),
            "with_bounds": by_series["inside"].count(),
            "fit_inside_bounds": by_series["inside"].sum().astype(int),
        }
    )
    report.table("series", series.reset_index(), "The series that were fitted", show="terminal")
    estimates = found.estimates
    report.table(
        "estimates",
        estimates,
        "Estimates",
        note="lower and upper are the 95 % credible interval.",
        show="terminal" if len(estimates) <= 12 else "report",
        readable=estimates.filter(["name", "median", "lower", "upper", "units", "r_hat", "ess_bulk"]),
    )
    if len(found.unfixed):
        note = "These rest on their priors, and so does any result that depends on them."
        title = "Identifiability: what the data cannot determine"
        report.table("unfixed", found.unfixed, title, note=note, readable=_in_short(found.unfixed))
    report.table("comparison", found.comparison, "Each datum beside the fit", show="file")


def _in_short(unfixed: Any) -> Any:
    """Many values that the data do not see share one line, as do all but the weakest combinations."""
    unseen, weak = (unfixed[unfixed["kind"] == kind] for kind in ("unseen", "weak"))
    lines = []
    if len(rest := weak[_MOST_WEAK:]) > 1:
        unfixed = unfixed.drop(rest.index)
        lines.append(f"{len(rest)} more combinations are only weakly identifiable, and are in the file.")
    if len(unseen) > _MOST_UNSEEN:
        unfixed, names = unfixed.drop(unseen.index), ", ".join(unseen["names"])
        lines.append(f"The data say almost nothing about these, which keep their priors: {names}.")
    return pd.DataFrame({"finding": [*unfixed["finding"], *lines]})


def _add_figures(report: Report, found: Fit) -> None:
    series, most = fit_figures.drawn(found), fit_figures.MOST_PANELS
    for first in range(0, len(series), most):
        caption = "The fit over the data" + ", continued" * bool(first)
        report.figure("fit", fit_figures.over_data(found, series[first : first + most]), f"{caption}.")
    names = list(found.estimates["name"])
    for first in range(0, len(names), most):
        caption = "The posterior against the prior" + ", continued" * bool(first)
        figure = fit_figures.against_prior(found, names[first : first + most])
        report.figure("posterior", figure, f"{caption}. Where they agree, the data said little.")
