"""`hivjax plan`: take draws from a fit or a study, plan, and write the folder."""

from pathlib import Path

from hivjax.errors import HivjaxError
from hivjax.execution.hardware import Hardware
from hivjax.execution.results import with_totals
from hivjax.planning import plan
from hivjax.report.plan_findings import add_plan
from hivjax.report.run_findings import flag_negative
from hivjax.report.summaries import summarise
from hivjax.study.building import (
    build_draws,
    build_model,
    centred,
    warn_of_unused_precision,
    warn_of_unused_values,
)
from hivjax.study.economics import add_economics, check_economics
from hivjax.study.folder import result_folder
from hivjax.study.plan_section import PlanSection
from hivjax.study.posterior import policy_parameters, with_posterior
from hivjax.study.schema import Study
from hivjax.study.targets import build_targets

_COMPARED = ["status quo", "plan"]


def plan_study(
    study: Study, out: Path, *, overwrite: bool = False, device: str | None = None, threads: int | None = None
) -> None:
    Hardware(device, threads)  # refuse a mistyped option before the model is loaded
    section = study.plan or PlanSection()
    # The study's own constraints hold unless the section has others.
    shared = {
        key: getattr(study, key) for key in ("targets", "total_budget") if getattr(section, key) is None
    }
    section = section.model_copy(update=shared)
    targets = build_targets(section.targets)
    options = section.options() | study.model_dump(include={"max_iterations"}, exclude_none=True)
    options |= {"targets": targets, "seed": study.seed, "device": device, "threads": threads}
    if section.fit is not None and section.years is None:
        raise HivjaxError("a plan from a fit needs its years; give them as --years 2026:2040")
    fit = None if section.fit is None else Path(section.fit)
    with with_posterior(study, fit, heading="A plan for") as (study, cautions):
        model = with_totals(build_model(study), study.totals)
        check_economics(study, model, _COMPARED, comparator=_COMPARED[0])
        draws = build_draws(study, model)
        with result_folder(out, "plan", study, model, overwrite=overwrite, cautions=cautions) as folder:
            warn_of_unused_values(study, model, draws)
            warn_of_unused_precision(study, "plan")
            found = plan(model, draws, **options)
            folder.draws(draws)
            folder.model = centred(study, model, draws)
            illustrative = [name for name in policy_parameters(model) if name in folder.model.assumed]
            add_plan(folder, found, section, illustrative, with_economics=study.economics is not None)
            flag_negative(folder, summarise(found.result))
            add_economics(folder, found.result.sel(strategy=_COMPARED), comparator=_COMPARED[0])
