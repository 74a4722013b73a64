"""`hivjax plan`: take draws from a fit or a study, plan, and write the folder."""

import contextlib
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import hivjax
from hivjax.control.planning import Target, plan
from hivjax.core.model import Model
from hivjax.core.parts import Spread
from hivjax.core.sampling import sample
from hivjax.engine.hardware import Hardware
from hivjax.errors import HivjaxError, warn
from hivjax.report.text import listing
from hivjax.study.building import build_draws, build_model
from hivjax.study.folder import result_folder
from hivjax.study.plan_findings import add_plan
from hivjax.study.plan_section import PlanSection, read_target
from hivjax.study.schema import Study

if TYPE_CHECKING:
    from hivjax import Fit

DRAWS_FROM_A_FIT = 500


def plan_study(
    study: Study, out: Path, *, overwrite: bool = False, device: str | None = None, threads: int | None = None
) -> None:
    Hardware(device, threads)  # refuse a mistyped option before the model is loaded
    section = study.plan or PlanSection()
    targets = [Target(**read_target(text)) for text in section.targets or ()]
    fit = None if section.fit is None else hivjax.open_fit(section.fit)
    study = study.model_copy(update={"plan": section.model_copy(update={"fit": None})})
    with contextlib.nullcontext(study) if fit is None else _with_posterior(study, fit) as study:
        model = build_model(study)
        draws = build_draws(study, model)
        with result_folder(out, "plan", study, model, overwrite=overwrite) as folder:
            of_policy = _policy_parameters(model)
            if fit is not None:
                _check_fit(folder, fit, study, of_policy)
            options = section.options() | study.model_dump(include={"max_iterations"}, exclude_none=True)
            found = plan(
                model, draws, **options, targets=targets, seed=study.seed, device=device, threads=threads
            )
            folder.draws(draws)
            if draws is not None and isinstance(study.draws, Path):
                given = [name for name in model.parameters if name in draws and name not in study.uncertainty]
                folder.model = model = model.replace(
                    parameters={name: float(draws[name].median()) for name in given},
                    sources=dict.fromkeys(given, "the median of the draws"),
                    assumed=tuple(name for name in model.assumed if name not in given),
                )
            add_plan(folder, found, section, [name for name in of_policy if name in model.assumed])


@contextlib.contextmanager
def _with_posterior(study: Study, fit: "Fit") -> Iterator[Study]:
    """The study with the fit written into it as values and a file of draws, so that it stands alone."""
    if isinstance(study.draws, Path):
        raise HivjaxError("the study has both a fit and a file of draws; leave out one of them")
    section: Any = study.plan
    if section.years is None:
        raise HivjaxError("a plan from a fit needs its years; give them as --years 2026:2040")
    base = build_model(Study(model=study.model))
    if base.system.value_names != fit.model.system.value_names:
        raise HivjaxError(f"the fit is of model {fit.model.name!r}, not of {base.name!r}; name that model")
    thinned = fit.thin(study.draws or min(DRAWS_FROM_A_FIT, fit.draws.sizes["draw"]))
    table = pd.DataFrame({name: each.values for name, each in thinned.data_vars.items() if each.ndim})
    for name in set(table) & set(study.uncertainty):
        raise HivjaxError(f"{name!r} was fitted, so its draws come from the fit; leave it out of the study")
    fitted = dict(zip(base.system.value_names, fit.model.values.tolist(), strict=True))
    values = {n: v for (n, v), was in zip(fitted.items(), base.values, strict=True) if v != was and v == v}
    own = _own_values(study, fit)
    for name in set(table) & set(own):
        raise HivjaxError(f"{name!r} was fitted, so it cannot be set; fit again with it fixed")
    values = {name: value for name, value in (values | own).items() if name not in table}

    # Only costs and effects are made uncertain. Varying anything else would undo the fit.
    uncertainty = dict(study.uncertainty)
    for name in _policy_parameters(base):
        default = base.uncertainty.get(name)
        if default is None or name in table or name in uncertainty:
            continue
        if isinstance(default, Spread | tuple | list):
            uncertainty[name] = {"spread": default.fraction} if isinstance(default, Spread) else list(default)
        elif name not in values:
            table[name] = sample(base, len(table), study.seed, uncertainty={name: default})[name].values
    title = study.title or (f"A plan for {fit.area}" if fit.area else None)
    span = study.span or (list(fit.model.span) if fit.model.span != base.span else None)
    with tempfile.TemporaryDirectory() as scratch:
        table.to_csv(path := Path(scratch) / "posterior.csv", index=False)
        changes = {"values": values, "uncertainty": uncertainty, "draws": path, "title": title, "span": span}
        yield study.model_copy(update=changes | {"fit": None})


def _own_values(study: Study, fit: "Fit") -> dict[str, float]:
    """The study's values, less those that it only repeats from the fit."""
    fitted = dict(zip(fit.model.system.value_names, fit.model.values, strict=True))
    return {name: value for name, value in study.values.items() if value != fitted.get(name)}


def _check_fit(folder: Any, fit: "Fit", study: Study, of_policy: list[str]) -> None:
    for problem in fit.problems:
        folder.diagnostic(f"The fit that this plan rests on has a problem: {problem}", ok=False)
    if changed := [name for name in (*_own_values(study, fit), *study.uncertainty) if name not in of_policy]:
        warn(
            f"changing {listing(changed)} also changes the fitted past; fit again to keep it true to the data"
        )


def _policy_parameters(model: Model) -> list[str]:
    """The parameters that leave the epidemic as it is at today's effort: costs, effects and weights."""
    system, n = model.system, len(model.parameters)
    nudges = 0.1 * np.abs(np.nan_to_num(model.values)) + 0.01
    trials = model.values + np.eye(n + 1, len(nudges), k=-1) * nudges  # the first is the model's own
    states = tuple(np.linspace(1, 2, len(system.states)))

    def epidemic(values: jax.Array) -> jax.Array:
        p, start = system.start(values)
        rates = jax.vmap(lambda t: jnp.stack([*system.rates(t, states, model.baseline, p).values()]))
        return jnp.concatenate(
            [rates(jnp.linspace(*model.span, 201)).ravel(), jnp.stack(start), system.switches.moving(p)]
        )

    found = np.asarray(jax.jit(jax.vmap(epidemic))(trials))
    same = np.isclose(found[1:], found[0], rtol=1e-12, atol=0, equal_nan=True).all(axis=1)
    return [name for name, unchanged in zip(model.parameters, same, strict=True) if unchanged]
