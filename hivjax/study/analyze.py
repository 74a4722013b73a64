"""`hivjax analyze`: a model's dynamics, its sensitivity and, if the study asks, its economics."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import xarray as xr

from hivjax.analysis.cases import read_along
from hivjax.analysis.positivity import warn_if_negative
from hivjax.analysis.sensitivity import read_names, sensitivity
from hivjax.analysis.targets import read_target
from hivjax.core.draws import read_draws
from hivjax.core.model import Model
from hivjax.core.sampling import resolve_uncertainty
from hivjax.errors import HivjaxError, SolveError, warn
from hivjax.execution.results import with_totals
from hivjax.execution.simulate import simulate
from hivjax.report import sensitivity_findings
from hivjax.report.bound_findings import add_reference
from hivjax.report.summaries import as_ensemble
from hivjax.study.analysis_section import AnalysisSection
from hivjax.study.building import build_draws, build_model, centred, warn_of_unused_values
from hivjax.study.dynamics import add_dynamics
from hivjax.study.economics import add_economics, check_economics
from hivjax.study.folder import Folder, result_folder
from hivjax.study.run import solve_strategies, strategies_to_solve
from hivjax.study.schema import Study

_OPTIMUM_SAMPLES = 256  # each is an optimal control problem
# Uncertain cells times the states' cells, unless PRCC or Sobol indices are asked for.
_MOST_SAMPLED = 500


def analyze_study(study: Study, out: Path, *, overwrite: bool = False, cautions: Sequence[str] = ()) -> None:
    model, section = with_totals(build_model(study), study.totals), study.analysis or AnalysisSection()
    if study.precision != "float64":
        raise HivjaxError("analysis needs float64; leave precision out of the study")
    infects = any(flow.infection for flow in model.system.flows.values())
    strategies = strategies_to_solve(study, model)
    check_economics(study, model, strategies)
    draws = build_draws(study, model)
    model = centred(study, model, draws)
    targets = _targets(study, section, model, infects=infects)
    cells = read_names(model, section.parameters)
    methods = _methods(study, section, model, cells)
    are_fixed = all(target["of"] != "optimum" for target in targets)
    for grids, controls in ((section.sweep, are_fixed), (section.diagram, False)):
        if grids:
            read_along(model, grids, read_draws(model, None), most=2, controls=controls)

    with result_folder(out, "analyze", study, model, overwrite=overwrite, cautions=cautions) as folder:
        warn_of_unused_values(study, model, draws)
        if study.constraints and any(target["of"] == "optimum" for target in targets):
            warn("the sensitivity of an optimum leaves out the study's targets and total budget")
        folder.draws(draws)
        if infects or section.diagram:
            has_r0 = add_dynamics(folder, section, draws)
            targets = [each for each in targets if has_r0 or section.of or each["of"] != "r0"]
        else:
            folder.finding(
                "The model has no infection flow, so it has no R0 and no disease-free or endemic state. "
                "Mark each flow of new infections with infection=True."
            )
            warn_if_negative(model, read_draws(model, draws))
        for target in targets:
            _add_sensitivity(folder, section, methods, target, draws)
        if {"prcc", "sobol"} & set(methods) and not isinstance(study.draws, Path):
            uncertain = resolve_uncertainty(model)
            sensitivity_findings.add_ranges(folder, {cell: uncertain[cell] for cell in cells or uncertain})
        if study.economics is not None:
            result = _solve(study, model, strategies, draws)
            add_reference(folder, as_ensemble(result))
            add_economics(folder, result)
        if section.formulas is not False:
            from hivjax.study.derive import add_formulas  # which loads SymPy

            add_formulas(folder, is_asked=bool(section.formulas or study.derive))


def _targets(study: Study, section: AnalysisSection, model: Model, *, infects: bool) -> list[dict[str, Any]]:
    """The arguments of `sensitivity` that name each quantity, checked before any work."""
    usual = (
        ["r0", "new_infections"]
        if infects
        else [
            next(filter(model.system.adds_up if model.axes else None, (*model.system.outputs, *model.states)))
        ]
    )
    targets = []
    for of in dict.fromkeys(section.of or usual):
        for strategy in (study.strategies or [None]) if of == "optimum" else [None]:
            target = {"of": of, "times": section.time if of == "r0" else None, "strategy": strategy}
            if section.of:
                read_target(model, controls=None, progress=None, **target)
            targets.append(target)
    return targets


def _solve(study: Study, model: Model, strategies: list[str] | None, draws: Any) -> xr.Dataset:
    if strategies is None:
        return simulate(model, draws, keep=study.keep)
    return solve_strategies(study, model, strategies, draws, keep=study.keep)


def _add_sensitivity(
    folder: Folder, section: AnalysisSection, methods: list[str], target: dict[str, Any], draws: Any
) -> None:
    model, study = folder.model, folder.study
    stem = "_".join(filter(None, (target["of"], target["strategy"])))
    for method in methods:
        options: dict[str, Any] = {"parameters": section.parameters, "level": section.level}
        if method == "prcc" and isinstance(study.draws, Path):
            options["draws"] = draws
        elif method != "elasticity":
            default = _OPTIMUM_SAMPLES if target["of"] == "optimum" else None
            options |= {"n": section.samples or default, "seed": study.seed}
        elif target["of"] == "r0":  # cheap enough to repeat for every draw
            options["draws"] = draws
        try:
            result = sensitivity(model, method=method, **target, **options)
        except HivjaxError as error:  # such as a matrix with too many cells to study unasked
            if section.of or not (isinstance(error, SolveError) or model.axes):
                raise
            folder.diagnostic(
                f"{sensitivity_findings.TITLES[method]} of {target['of']} are left out: {error}.", ok=False
            )
            continue
        sensitivity_findings.add_indices(folder, stem, result, section.level)
    if section.sweep:
        sensitivity_findings.add_sweep(folder, stem, sensitivity(model, along=section.sweep, **target))


def _methods(study: Study, section: AnalysisSection, model: Model, cells: Sequence[str] | None) -> list[str]:
    """The methods asked for, or else those that the model and its draws allow."""
    from_file = isinstance(study.draws, Path)
    if section.methods is not None:
        if from_file and "sobol" in section.methods:
            raise HivjaxError("Sobol indices need independent values, not draws from a file; choose prcc")
        return list(dict.fromkeys(section.methods))
    if from_file:
        return ["elasticity", "prcc"]
    try:
        uncertain = resolve_uncertainty(model)
    except HivjaxError:
        return ["elasticity"] * bool(model.parameters or section.parameters)
    is_large = model.axes and len(cells or uncertain) * model.system.states.size > _MOST_SAMPLED
    is_sampled = set(cells or ()) <= set(uncertain) and not is_large
    return list(sensitivity_findings.TITLES) if is_sampled else ["elasticity"]
