"""`hivjax plan`: take draws from a fit or a study, plan, and write the folder."""

import functools
from pathlib import Path

from hivjax.errors import HivjaxError
from hivjax.execution.results import with_totals
from hivjax.names import COST
from hivjax.planning import plan
from hivjax.planning.curve import USUAL_CURVE
from hivjax.planning.funding import attach
from hivjax.planning.money import with_unpaid
from hivjax.report.allocation_findings import add_allocation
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
from hivjax.study.programmes import build_programmes
from hivjax.study.schema import Study
from hivjax.study.targets import build_targets

_COMPARED = ["status quo", "plan"]


def plan_study(study: Study, out: Path, *, overwrite: bool = False) -> None:
    section = study.plan or PlanSection()
    # The study's own constraints hold unless the section has others.
    shared = {
        key: getattr(study, key) for key in ("targets", "total_budget") if getattr(section, key) is None
    }
    section = section.model_copy(update=shared)
    targets = build_targets(section.targets)
    options = section.options() | study.model_dump(include={"max_iterations"}, exclude_none=True)
    options |= {"targets": targets, "seed": study.seed}
    if section.fit is not None and section.years is None:
        raise HivjaxError("a plan from a fit needs its years; give them as --years 2026:2040")
    fit = None if section.fit is None else Path(section.fit)
    with with_posterior(study, fit, heading="A plan for") as (study, cautions):
        model = with_totals(build_model(study), study.totals)
        draws, programmes = build_draws(study, model), build_programmes(study, model)
        warn_of_values = functools.partial(warn_of_unused_values, study, model, draws)
        if study.programmes is not None and not programmes:
            raise HivjaxError("[programmes] leaves no programme to plan; keep one, or leave the section out")
        described = programmes if study.programmes is not None else None
        model, draws, *_ = attach(model, draws, section.holdout, described, section.years, study.seed)
        check_economics(study, model, _COMPARED, comparator=_COMPARED[0])
        if model.programmes and section.curve is None and section.compare and section.minimise != COST:
            options["curve"] = USUAL_CURVE  # a report has one even for a single set of values
        with result_folder(out, "plan", study, model, overwrite=overwrite, cautions=cautions) as folder:
            warn_of_values()
            warn_of_unused_precision(study, "plan")
            found = plan(model, draws, **options)
            folder.draws(draws)
            folder.model = centred(study, model, draws)
            aims = section.model_copy(update={"assumptions": study.plan and study.plan.assumptions})
            if model.programmes:
                add_allocation(folder, found, aims, with_economics=study.economics is not None)
            else:
                illustrative = [name for name in policy_parameters(model) if name in folder.model.assumed]
                add_plan(folder, found, aims, illustrative, with_economics=study.economics is not None)
            flag_negative(folder, summarise(found.result))
            paths = with_unpaid(found.result, found.model, found.spending["year"].to_numpy().max())
            add_economics(folder, paths.sel(strategy=_COMPARED), comparator=_COMPARED[0])
