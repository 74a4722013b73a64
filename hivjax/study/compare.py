"""`hivjax compare`: the optimal-control methods side by side."""

from collections.abc import Sequence
from pathlib import Path

from hivjax.control.compare import compare
from hivjax.errors import warn
from hivjax.execution.results import without_failure_count
from hivjax.report.comparison_findings import add_comparison
from hivjax.study.building import build_draws, build_model, centred, warn_of_unused_precision
from hivjax.study.folder import result_folder
from hivjax.study.schema import Study


def compare_study(study: Study, out: Path, *, overwrite: bool = False, cautions: Sequence[str] = ()) -> None:
    model, from_file = build_model(study), isinstance(study.draws, Path)
    model = centred(study, model, build_draws(study, model) if from_file else None)
    with result_folder(out, "compare", study, model, overwrite=overwrite, cautions=cautions) as folder:
        if study.draws is not None:
            values = "the medians of the file of draws" if from_file else "the model's own values"
            warn(f"compare uses {values}, so the study's draws are left out")
        if study.constraints:
            warn("compare leaves out the study's targets and total budget, which only Newton's method takes")
        warn_of_unused_precision(study, "compare")
        with without_failure_count():  # it names no method; the report's own does
            found = compare(model, study.strategies, **study.search)
        add_comparison(folder, found, study.tolerance)
