"""`hivjax analyze`: a model's dynamics, its sensitivity and, if the study asks, its economics."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from hivjax.analysis.cases import read_along
from hivjax.analysis.positivity import warn_if_negative
from hivjax.analysis.sensitivity import read_names, sensitivity
from hivjax.analysis.targets import read_target
from hivjax.control.optimize import optimize
from hivjax.core.draws import read_draws
from hivjax.core.model import Model
from hivjax.core.sampling import describe, resolve_uncertainty
from hivjax.errors import HivjaxError, SolveError
from hivjax.execution.results import with_totals
from hivjax.execution.simulate import simulate
from hivjax.report import analysis_tables as tables
from hivjax.report.text import listing, number, percent
from hivjax.study.analysis_section import AnalysisSection
from hivjax.study.building import build_draws, build_model, centred, warn_of_unused_values
from hivjax.study.dynamics import add_dynamics
from hivjax.study.economics import add_economics, check_economics
from hivjax.study.folder import Folder, result_folder
from hivjax.study.run import strategies_to_solve
from hivjax.study.schema import Study

_TITLES = {"elasticity": "Elasticities", "prcc": "Partial rank correlations", "sobol": "Sobol indices"}
_CAPTIONS = {
    "elasticity": "The percentage change in {of} for a rise of 1 % in each value.",
    "prcc": "The rank correlation of {of} with each value once the others are allowed for, with {level} "
    "intervals. A grey bar is not significant.",
    "sobol": "The share of the variance of {of} that is due to each value alone (first-order) and with its "
    "interactions (total), with {level} intervals.",
}
_OPTIMUM_SAMPLES = 256  # each is an optimal control problem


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
    read_names(model, section.parameters)
    methods = _methods(study, section, model)
    for grids in filter(None, (section.sweep, section.diagram)):
        read_along(model, grids, read_draws(model, None), most=2)

    with result_folder(out, "analyze", study, model, overwrite=overwrite, cautions=cautions) as folder:
        warn_of_unused_values(study, model, draws)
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
            _add_ranges(folder, section)
        if study.economics is not None:
            add_economics(folder, _solve(study, model, strategies, draws))


def _targets(study: Study, section: AnalysisSection, model: Model, *, infects: bool) -> list[dict[str, Any]]:
    """The arguments of `sensitivity` that name each quantity, checked before any work."""
    usual = ["r0", "new_infections"] if infects else [(*model.system.outputs, *model.states)[0]]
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
    return optimize(model, strategies, draws, study.method, keep=study.keep, **study.search)


def _add_sensitivity(
    folder: Folder, section: AnalysisSection, methods: list[str], target: dict[str, Any], draws: Any
) -> None:
    from hivjax.report.sensitivity_figures import sensitivity as figure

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
        except SolveError as error:
            if section.of:
                raise
            folder.diagnostic(f"{_TITLES[method]} of {target['of']} are left out: {error}.", ok=False)
            continue
        _add_indices(folder, f"{method}_{stem}", result)
        if not result["constant"].all():
            caption = _CAPTIONS[method].format(of=result.attrs["long_name"], level=percent(section.level))
            caption = caption.removesuffix(" A grey bar is not significant." * ("time" in result.dims))
            folder.figure(f"{method}_{stem}", figure(result), caption)
    if section.sweep:
        result = sensitivity(model, along=section.sweep, **target)
        title = f"The sweep of {result.attrs['long_name']} along {listing(section.sweep)}"
        folder.table(f"sweep_{stem}", tables.tidy(result).reset_index(), title, show="file")
        if result["value"].notnull().any():
            folder.figure(f"sweep_{stem}", figure(result), f"{title}, with the rest at the model's values.")


def _add_ranges(folder: Folder, section: AnalysisSection) -> None:
    uncertain, groups = resolve_uncertainty(folder.model), {}
    for name in section.parameters or uncertain:
        groups.setdefault(describe(uncertain[name]), []).append(name)
    ranges = "; ".join(f"{listing(names)}: {text}" for text, names in groups.items())
    folder.assumption(f"PRCC and Sobol indices take the values to be independent ({ranges}).")


def _methods(study: Study, section: AnalysisSection, model: Model) -> list[str]:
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
    return list(_TITLES) if set(section.parameters or ()) <= set(uncertain) else ["elasticity"]


def _add_indices(folder: Folder, name: str, result: xr.Dataset) -> None:
    method, of = result.attrs["method"], result.attrs["long_name"]
    ranked, over_time = (
        tables.sensitivity(result).drop(columns="time", errors="ignore"),
        "time" in result.dims,
    )
    when = f" at time {result['time'].values[-1]:g}" if over_time else ""
    note = f"Samples of {result.attrs['n']:,}." if "n" in result.attrs else ""
    note = "Medians, and the middle 95 % of the draws." if "draw" in result.dims else note
    readable = ranked.drop(columns=["distribution", "solved"], errors="ignore")
    indices = [column for column in readable if column != "p_value"]
    readable[indices] = readable[indices].round(4) + 0.0
    show = "terminal" if (method, result.attrs["of"]) == ("elasticity", "r0") else "report"
    title = f"{_TITLES[method]} of {of}"
    folder.table(
        name, ranked.reset_index(), title + when, note=note, show=show, readable=readable.reset_index()
    )
    if over_time:
        whole = tables.tidy(result.transpose("parameter", ...)).reset_index()
        folder.table(f"{name}_over_time", whole, f"{title} over time", show="file")

    index: Any = ranked[tables.INDICES[method]].dropna()
    top: Any = index[np.abs(index) > 1e-3 * np.abs(index).max()].head(3)
    if result["constant"].all() or top.empty:
        sentence = f"None of the values studied changes {of}{when}: it is constant."
    elif method == "elasticity":
        effects = listing(f"{parameter} ({value:+.3g} %)" for parameter, value in top.items())
        sentence = f"The values that change {of}{when} most when they rise by 1 % are {effects}."
    elif method == "sobol":
        shares = listing(f"{parameter} ({number(value, 2)})" for parameter, value in top.items())
        sentence = f"The uncertainty in {of}{when} comes mostly from {shares}, by total Sobol index."
    else:
        return
    folder.finding(sentence)
