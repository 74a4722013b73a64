"""The `fit` step: a study's model and data files in, a folder with the posterior out."""

import warnings
from pathlib import Path
from typing import Any

import pandas as pd

from hivjax.core.calibration import Series
from hivjax.data import read_data
from hivjax.errors import HivjaxError
from hivjax.fitting import Fit, fit
from hivjax.fitting.result import FILE, PoorFitWarning
from hivjax.report import fit_figures
from hivjax.report.saved import write_table
from hivjax.report.text import listing, number
from hivjax.study.building import build_model
from hivjax.study.distributions import distribution
from hivjax.study.fit_section import FitSection, SeriesSection
from hivjax.study.folder import Folder, result_folder
from hivjax.study.schema import Study

_DATA = "inputs/data.csv"
_READING = {"indicator", "decimal", "encoding", "sheet", "prefer"}
_PASSED_ON = {"origin", "free", "method", "draws", "chains", "warmup", "acceptance", "starts"}


def fit_study(study: Study, out: Path, *, overwrite: bool = False, threads: int | None = None) -> None:
    section = study.fit or FitSection()
    if not section.data:
        raise HivjaxError("a fit needs data; give each file as --data FILE, or list them in [fit] data")
    model = build_model(study)
    priors = {name: distribution(name, spec) for name, spec in (section.priors or {}).items()}
    series = {name: _series(name, each) for name, each in (section.series or {}).items()}
    with result_folder(out, "fit", study, model, overwrite=overwrite) as folder:
        data = read_data(section.data, section.area, **section.model_dump(include=_READING))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", PoorFitWarning)  # they are listed as diagnostics
            found = fit(
                model,
                data,
                priors=priors,
                fixed=[name for name in study.values if name not in (*priors, *(section.free or ()))],
                series=series or None,
                years=(section.first_year, section.last_year),
                seed=study.seed,
                threads=threads,
                **section.model_dump(include=_PASSED_ON),
            )
        # The saved study reads the rows that this one did, so the folder stands alone.
        write_table(data, folder.path(_DATA))
        copied = section.model_copy(update={"data": [Path(_DATA)], "area": None} | dict.fromkeys(_READING))
        title = study.title or f"{model.name} fitted to {found.area or 'the data'}"
        folder.study, folder.model = study.model_copy(update={"fit": copied, "title": title}), found.model
        found.save(folder.path(FILE).parent, overwrite=True)
        folder.draws(found.draws)
        _add_findings(folder, found, [str(name) for name in data["source"].unique()])
        _add_tables(folder, found)
        _add_figures(folder, found)


def _series(name: str, section: SeriesSection) -> Series:
    given: dict[str, Any] = section.model_dump() | {"output": section.output or name}
    for key in ("sd", "dispersion"):
        if given[key] is not None and type(given[key]) not in (int, float):
            given[key] = distribution(f"{name}_{key}", given[key])
    return Series(**given)


def _add_findings(folder: Folder, found: Fit, files: list[str]) -> None:
    rows, count = found.comparison, len(found.problems)
    verdict = "It passes every check."
    if count:
        verdict = f"It fails {count} of its checks, so read the diagnostics before relying on it."
    folder.finding(
        f"Model {found.model.name} was fitted to {len(rows)} values of {rows['indicator'].nunique()} series"
        + f" for {found.area}" * bool(found.area)
        + f", from {rows['year'].min():g} to {rows['year'].max():g}. {verdict}"
    )
    for last in rows.drop_duplicates("indicator", keep="last").to_dict("records"):
        curve = found.curves[found.curves["indicator"] == last["indicator"]].iloc[0]
        units = "" if curve["units"] in ("", "people") else f" {curve['units']}"
        median, lower, upper = (_rounded(last[key]) for key in ("fitted", "fitted_lower", "fitted_upper"))
        folder.finding(
            f"In {last['year']:g}, {curve['label']}: {median}{units} (95 % interval {lower} to {upper}); "
            f"the data say {last['censoring']}{number(float(last['value']))}."
        )
    for check in found.checks:
        folder.diagnostic(check.text, ok=check.ok)
    folder.assumption(f"The data are from {listing(files)}; the rows that were read are in {_DATA}.")
    folder.assumption("Published bounds are taken as 95 % intervals. Controls are at their baselines.")
    folder.assumption("Intervals are for the model's values, and leave out the errors of single data.")


def _rounded(value: Any) -> str:
    return number(float(f"{value:.3g}"))


def _add_tables(folder: Folder, found: Fit) -> None:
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
    folder.table("series", series.reset_index(), "The series that were fitted", show="terminal")
    estimates = found.estimates
    folder.table(
        "estimates",
        estimates,
        "Estimates",
        note="lower and upper hold 95 % of the posterior.",
        show="terminal" if len(estimates) <= 12 else "report",
        readable=estimates.filter(["name", "median", "lower", "upper", "units", "r_hat", "ess_bulk"]),
    )
    if len(found.unfixed):
        note = "These rest on their priors, and so does any result that depends on them."
        title = "What the data cannot fix"
        folder.table("unfixed", found.unfixed, title, note=note, readable=found.unfixed.filter(["finding"]))
    folder.table("comparison", found.comparison, "Each datum beside the fit", show="file")


def _add_figures(folder: Folder, found: Fit) -> None:
    folder.figure("fit", found.plot("data"), "The fit over the data.")
    names, most = list(found.estimates["name"]), fit_figures.MOST_PANELS
    for first in range(0, len(names), most):
        caption = "The posterior against the prior" + ", continued" * bool(first)
        figure = fit_figures.against_prior(found, names[first : first + most])
        folder.figure("posterior", figure, f"{caption}. Where they agree, the data said little.")
