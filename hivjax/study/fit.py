"""The `fit` step: a study's model and data files in, a folder with the posterior out."""

import warnings
from pathlib import Path
from typing import Any

import xarray as xr

from hivjax.analysis.attribution import has_groups, infections_by_group
from hivjax.core.calibration import Series
from hivjax.data import read_data
from hivjax.errors import HivjaxError
from hivjax.execution.progress import track
from hivjax.fitting import fit
from hivjax.fitting.result import FILE, Fit, PoorFitWarning
from hivjax.report.fit_findings import add_fit
from hivjax.report.saved import write_table
from hivjax.study.building import build_model, named_cells
from hivjax.study.distributions import distribution
from hivjax.study.fit_section import FitSection, SeriesSection
from hivjax.study.folder import result_folder
from hivjax.study.schema import Study
from hivjax.units import known_years_in

_DATA = "inputs/data.csv"
_ATTRIBUTED_DRAWS = 256
_READING = {"indicator", "decimal", "encoding", "sheet", "prefer", "columns", "translate", "unit", "as_of"}
_PASSED_ON = {"origin", "free", "method", "draws", "chains", "warmup", "acceptance", "starts"}


def fit_study(study: Study, out: Path, *, overwrite: bool = False) -> None:
    section = study.fit or FitSection()
    if not section.data:
        raise HivjaxError("a fit needs data; give each file as --data FILE, or list them in [fit] data")
    model = build_model(study)
    priors = {name: distribution(name, spec) for name, spec in (section.priors or {}).items()}
    series = {name: _series(name, each) for name, each in (section.series or {}).items()}
    with result_folder(out, "fit", study, model, overwrite=overwrite) as folder:
        with track("Reading the data"):
            data = read_data(section.data, section.area, for_fit=True, **section.model_dump(include=_READING))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", PoorFitWarning)  # they are listed as diagnostics
            found = fit(
                model,
                data,
                priors=priors,
                fixed=sorted(
                    named_cells(model, study.values) - named_cells(model, [*priors, *(section.free or ())])
                ),
                series=series or None,
                years=(section.first_year, section.last_year),
                seed=study.seed,
                **section.model_dump(include=_PASSED_ON),
            )
        # The saved study reads the rows that this one did, so the folder stands alone.
        write_table(data, folder.path(_DATA))
        copied = section.model_copy(update={"data": [Path(_DATA)], "area": None} | dict.fromkeys(_READING))
        title = study.title or f"{model.name} fitted to {found.area or 'the data'}"
        folder.study, folder.model = study.model_copy(update={"fit": copied, "title": title}), found.model
        found.save(folder.path(FILE).parent, overwrite=True)
        folder.draws(found.draws)
        add_fit(folder, found, list(map(str, data["source"].unique())), _DATA, _by_group(found))


def _by_group(found: Fit) -> xr.Dataset | None:
    """Over the last ten years of the data."""
    model, end = found.model, float(found.comparison["time"].to_numpy().max())
    if not has_groups(model) or known_years_in(model.time_unit) != 1 or end - 10 < model.span[0]:
        return None
    draws = found.thin(min(_ATTRIBUTED_DRAWS, found.draws.sizes["draw"]))
    return infections_by_group(model, draws, years=(end - 9, end))


def _series(name: str, section: SeriesSection) -> Series:
    given: dict[str, Any] = section.model_dump() | {"output": section.output or name}
    for key in ("sd", "dispersion"):
        if given[key] is not None and type(given[key]) not in (int, float):
            given[key] = distribution(f"{name}_{key}", given[key])
    return Series(**given)
