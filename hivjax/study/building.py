"""A study's model and draws."""

from pathlib import Path

import numpy as np
import xarray as xr

from hivjax import models
from hivjax.core.draws import read_draws
from hivjax.core.model import Model, rebuilt
from hivjax.core.parts import Control, Spread
from hivjax.core.sampling import sample
from hivjax.errors import HivjaxError, suggest, warn
from hivjax.study.distributions import distribution
from hivjax.study.draws_file import read_draws_file
from hivjax.study.model_file import run_model_file
from hivjax.study.schema import Bounds, Study


def build_model(study: Study, model: Model | None = None) -> Model:
    """The study's model (or the one given) with the study's values, bounds, span and uncertainty."""
    if model is None:
        model = models.get(study.model) if study.model_file is None else run_model_file(study.model_file)
    names = model.system.value_names
    for name in study.values:
        if name in model.controls:
            raise HivjaxError(f"{name!r} is a control; change its bounds, as in controls.{name}.upper=0.5")
        if name not in names:
            hint = suggest(name, names)
            if name in Study.model_fields:
                hint = f"for the study's own {name}, use its option, or write it above the first [section]"
            raise HivjaxError(f"model {model.name!r} has no parameter or state {name!r}; {hint}")
    if not (study.values or study.controls or study.span or study.uncertainty):
        return model
    controls = {name: _control(model, name, bounds) for name, bounds in study.controls.items()}
    changed = [*study.values, *controls, *["span"] * bool(study.span)]
    uncertainty = {name: distribution(name, spec) for name, spec in study.uncertainty.items()}
    fields = {
        "parameters": {name: study.values.get(name, value) for name, value in model.parameters.items()},
        "initial": {name: study.values.get(name, value) for name, value in model.initial.items()},
        "controls": {**model.controls, **controls},
        "span": study.span or model.span,
        "uncertainty": uncertainty or model.uncertainty,
        "sources": {**model.sources, **dict.fromkeys(changed, "set in the study")},
        "assumed": tuple(name for name in model.assumed if name not in changed),
    }
    return rebuilt(model, fields)


def build_draws(study: Study, model: Model) -> xr.Dataset | None:
    """None if the study asks for none. Draws from a file are joined by those of its `[uncertainty]`."""
    if study.draws is None:
        return None
    if not isinstance(study.draws, Path):
        return sample(model, study.draws, study.seed, design=study.design)
    given = read_draws(model, read_draws_file(study.draws))
    for name in given.columns.keys() & {*study.values, *study.uncertainty}:
        raise HivjaxError(f"{name!r} is in both the study and {study.draws.name}; leave it out of one")
    attrs = {"distribution": f"from {study.draws.name}"}
    draws = xr.Dataset({name: ("draw", column, attrs) for name, column in given.columns.items()})
    if study.uncertainty:
        draws = draws.assign(sample(model, len(given), study.seed, design=study.design).drop_vars("draw"))
    return draws.assign_coords(draw=given.labels)


def warn_of_unused_precision(study: Study, command: str) -> None:
    if study.precision != "float64":
        warn(f"{command} always computes in float64, so the study's precision is left out")


def warn_of_unused_values(study: Study, model: Model, draws: xr.Dataset | None) -> None:
    """Only a spread follows a value that the study sets."""
    for name in study.values:
        ranged = name in model.uncertainty and not isinstance(model.uncertainty[name], Spread)
        if ranged and draws is not None and name in draws:
            warn(f"{name} is drawn, so the draws ignore its set value; change it under [uncertainty] instead")


def centred(study: Study, model: Model, draws: xr.Dataset | None) -> Model:
    """The model with each value that the study's file of draws holds set to its median there."""
    if draws is None or not isinstance(study.draws, Path):
        return model
    medians = {str(name): float(draws[name].median()) for name in draws if name not in study.uncertainty}
    given = {name: median for name, median in medians.items() if np.isfinite(median)}
    return model.replace(
        parameters={name: given[name] for name in model.parameters if name in given},
        initial={name: given[name] for name in model.states if name in given},
        sources=dict.fromkeys(given, "the median of the draws"),
        assumed=tuple(name for name in model.assumed if name not in given),
    )


def _control(model: Model, name: str, bounds: Bounds) -> Control:
    if name not in model.controls:
        raise HivjaxError(f"model {model.name!r} has no control {name!r}; {suggest(name, model.controls)}")
    try:
        # The baseline stays put, so that narrower bounds never change what "no control" means.
        return Control(**{**vars(model.controls[name]), **bounds.model_dump(exclude_none=True)})
    except HivjaxError as error:
        raise HivjaxError(f"controls.{name}: {error}") from None
