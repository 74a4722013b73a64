"""`hivjax plan`: take draws from a fit or a study, plan, and write the folder."""

import tempfile
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from hivjax.control.planning import Target, plan
from hivjax.core.model import Model
from hivjax.core.parts import Spread
from hivjax.core.sampling import sample
from hivjax.engine.hardware import Hardware
from hivjax.engine.results import with_totals
from hivjax.errors import HivjaxError
from hivjax.fitting.result import open_fit
from hivjax.report.saved import STUDY
from hivjax.report.text import listing
from hivjax.study.building import build_draws, build_model
from hivjax.study.folder import result_folder
from hivjax.study.plan_findings import add_plan
from hivjax.study.plan_section import PlanSection, read_target
from hivjax.study.reading import load_study
from hivjax.study.schema import Study

DRAWS_FROM_A_FIT = 500


def plan_study(
    study: Study, out: Path, *, overwrite: bool = False, device: str | None = None, threads: int | None = None
) -> None:
    Hardware(device, threads)  # refuse a mistyped option before the model is loaded
    section = study.plan or PlanSection()
    targets = [Target(**read_target(text)) for text in section.targets or ()]
    options = section.options() | study.model_dump(include={"max_iterations"}, exclude_none=True)
    options |= {"targets": targets, "seed": study.seed, "device": device, "threads": threads}
    with tempfile.TemporaryDirectory() as scratch:
        cautions: list[str] = []
        if section.fit is not None:
            study, cautions = _with_posterior(study, section, Path(section.fit), Path(scratch))
        model = with_totals(build_model(study), study.totals)
        draws = build_draws(study, model)
        with result_folder(out, "plan", study, model, overwrite=overwrite) as folder:
            found = plan(model, draws, **options)
            folder.draws(draws)
            if draws is not None and isinstance(study.draws, Path):
                given = [name for name in model.parameters if name in draws and name not in study.uncertainty]
                folder.model = model.replace(
                    parameters={name: float(draws[name].median()) for name in given},
                    sources=dict.fromkeys(given, "the median of the draws"),
                    assumed=tuple(name for name in model.assumed if name not in given),
                )
            for caution in cautions:
                folder.diagnostic(caution, ok=False)
            illustrative = [name for name in _policy_parameters(model) if name in folder.model.assumed]
            add_plan(folder, found, section, illustrative)


def _with_posterior(
    study: Study, section: PlanSection, source: Path, scratch: Path
) -> tuple[Study, list[str]]:
    """The study with the fit written in as values and a file of draws, so that it stands alone.

    Also returns what the reader should know about that fit.
    """
    if isinstance(study.draws, Path):
        raise HivjaxError("the study has both a fit and a file of draws; leave out one of them")
    if section.years is None:
        raise HivjaxError("a plan from a fit needs its years; give them as --years 2026:2040")
    base = build_model(Study(model=study.model))
    fit = open_fit(source, base)
    thinned = fit.thin(study.draws or min(DRAWS_FROM_A_FIT, fit.draws.sizes["draw"]))
    table = pd.DataFrame({name: each.values for name, each in thinned.data_vars.items() if each.ndim})

    # What the fit's own study said of a fitted name was its starting value or its prior.
    theirs = load_study(source) if (source / STUDY).is_file() else Study(model=study.model)
    own_values = {name: value for name, value in study.values.items() if value != theirs.values.get(name)}
    own_spreads = {
        name: spec for name, spec in study.uncertainty.items() if spec != theirs.uncertainty.get(name)
    }
    for name in set(table) & {*own_values, *own_spreads}:
        raise HivjaxError(
            f"{name!r} was fitted, so its draws come from the fit; to set it, fit again with --set"
        )
    fitted = zip(base.system.value_names, fit.model.values.tolist(), base.values, strict=True)
    values = {n: value for n, value, was in fitted if value != was and np.isfinite(value) and n not in table}

    # Only costs and effects are made uncertain unasked. Varying anything else would undo the fit.
    of_policy, uncertainty = _policy_parameters(base), {}
    for name in [name for name in of_policy if name not in table]:
        default = study.uncertainty.get(name, base.uncertainty.get(name))
        if name in study.uncertainty:
            uncertainty[name] = default
        elif isinstance(default, Spread):
            uncertainty[name] = {"spread": default.fraction}
        elif default is not None and name not in (*values, *own_values):
            table[name] = sample(base, len(table), study.seed, uncertainty={name: default})[name].values
    cautions = [f"The fit that this plan rests on has a problem. {problem}" for problem in fit.problems]
    if past := [name for name in (*own_values, *own_spreads) if name not in of_policy]:
        cautions.append(f"Changing {listing(past)} also changes the past, which may no longer fit the data.")

    table.to_csv(scratch / "posterior.csv", index=False)
    changes = {
        "values": values | own_values,
        "uncertainty": uncertainty | own_spreads,
        "draws": scratch / "posterior.csv",
        "title": (study.title if study.title != theirs.title else None)
        or f"A plan for {fit.area or base.name}",
        "span": study.span or (list(fit.model.span) if fit.model.span != base.span else None),
        "fit": None,
        "plan": section.model_copy(update={"fit": None}),
    }
    return study.model_copy(update=changes), cautions


def _policy_parameters(model: Model) -> list[str]:
    """The parameters that leave the epidemic as it is at today's effort: costs, effects and weights."""
    system, n = model.system, len(model.parameters)
    nudges = 0.1 * np.abs(np.nan_to_num(model.values)) + 0.01
    trials = model.values + np.eye(n + 1, len(nudges), k=-1) * nudges  # the first is the model's own
    states, today = tuple(np.linspace(1, 2, len(system.states))), tuple(model.baseline)

    def epidemic(values: jax.Array) -> jax.Array:
        p, start = system.start(values)
        rates = jax.vmap(lambda t: jnp.stack([*system.rates(t, states, today, p).values()]))
        return jnp.concatenate(
            [rates(jnp.linspace(*model.span, 201)).ravel(), jnp.stack(start), system.switches.moving(p)]
        )

    found = np.asarray(jax.jit(jax.vmap(epidemic))(trials))
    same = [np.allclose(trial, found[0], rtol=1e-12, atol=0, equal_nan=True) for trial in found[1:]]
    return [name for name, unchanged in zip(model.parameters, same, strict=True) if unchanged]
