"""A study's model and draws."""

from collections.abc import Collection, Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from hivjax import models
from hivjax.core.draws import read_draws
from hivjax.core.model import Model, rebuilt
from hivjax.core.parts import Control, Spread
from hivjax.core.sampling import sample
from hivjax.errors import HivjaxError, suggest, warn
from hivjax.names import variable_of
from hivjax.report.text import listing
from hivjax.study.distributions import distribution
from hivjax.study.model_file import run_model_file
from hivjax.study.schema import Bounds, Study


def build_model(study: Study) -> Model:
    """The study's model with the study's values, bounds, span and uncertainty."""
    model = models.get(study.model) if study.model_file is None else run_model_file(study.model_file)
    names = model.system.values
    for name in study.values:
        if (whole := variable_of(name)) in model.controls:
            raise HivjaxError(f"{name!r} is a control; change its bounds, as in controls.{whole}.upper=0.5")
        if names.select(name) is None:
            hint = suggest(whole, names)
            if name in Study.model_fields:
                hint = f"for the study's own {name}, use its option, or write it above the first [section]"
            raise HivjaxError(f"model {model.name!r} has no parameter or state {name!r}; {hint}")
    if not (study.values or study.controls or study.span or study.uncertainty):
        return model
    controls = {name: _control(model, name, bounds) for name, bounds in study.controls.items()}
    uncertainty = {name: distribution(name, spec) for name, spec in study.uncertainty.items()}
    cells = names.expand(study.values, "the study", "parameter or state")
    fields = {
        "controls": {**model.controls, **controls},
        "span": study.span or model.span,
        "uncertainty": uncertainty or model.uncertainty,
    }
    others = [*controls, *["span"] * bool(study.span)]
    return rebuilt(model, fields | _changes(model, cells, "set in the study", others))


def named_cells(model: Model, names: Iterable[str]) -> set[str]:
    """The cells of the model's values that these names stand for. Other names are passed over."""
    selections = filter(None, map(model.system.values.select, names))
    return {cell for selection in selections for cell in selection.cells}


def _changes(
    model: Model, cells: Mapping[str, float], source: str, others: Collection[str] = ()
) -> dict[str, Any]:
    """The model's fields with these cells set, and with them and the `others` credited to `source`."""
    known, values, new = model.system.values, model.values, {}
    values[[known.index[cell] for cell in cells]] = list(cells.values())
    sources, whole = dict.fromkeys(others, source), set(others)
    for name in dict.fromkeys(map(variable_of, cells)):
        given = [cell for cell in known[name].cells if cell in cells]
        if np.isnan(values[known.rows(name)]).any():
            raise HivjaxError(f"{name!r} starts as a function, so {given[0]!r} cannot be set; set all of it")
        new[name], sources[name] = known[name].labelled(values[known.rows(name)]), source
        if len(given) == known[name].size:
            whole.add(name)
        else:
            part = listing(given) if len(given) <= 3 else f"{len(given):,} cells"
            sources[name] = "; ".join(filter(None, [model.sources.get(name), f"{part}: {source}"]))
    return {
        "parameters": {name: new.get(name, value) for name, value in model.parameters.items()},
        "initial": {name: new.get(name, value) for name, value in model.initial.items()},
        "sources": {**model.sources, **sources},
        "assumed": tuple(name for name in model.assumed if name not in whole),
    }


def build_draws(study: Study, model: Model) -> xr.Dataset | None:
    """None if the study asks for none. Draws from a file are joined by those of its `[uncertainty]`."""
    if study.draws is None:
        return None
    if not isinstance(study.draws, Path):
        return sample(model, study.draws, study.seed, design=study.design)
    from hivjax.study.draws_file import read_draws_file  # here, since the readers are slow to import

    given = read_draws(model, read_draws_file(study.draws))
    for name in (*study.values, *study.uncertainty):
        if named_cells(model, [name]) <= given.columns.keys():
            raise HivjaxError(f"{name!r} is in both the study and {study.draws.name}; leave it out of one")
    draws = xr.Dataset(model.system.values.gather(given.columns, ["draw"]))
    for variable in draws.values():
        variable.attrs["distribution"] = f"from {study.draws.name}"
    if study.uncertainty:
        draws = draws.assign(sample(model, len(given), study.seed, design=study.design).drop_vars("draw"))
    return draws.assign_coords(draw=given.labels)


def warn_of_unused_precision(study: Study, command: str) -> None:
    if study.precision != "float64":
        warn(f"{command} always computes in float64, so the study's precision is left out")


def warn_of_unused_values(study: Study, model: Model, draws: xr.Dataset | None) -> None:
    """Only a spread follows a value that the study sets."""
    if draws is None or not study.values:
        return
    spreads = model.system.values.expand(model.uncertainty, "uncertainty", "parameter or state")
    ranged = {
        cell
        for cell in named_cells(model, map(str, draws)) & spreads.keys()
        if not isinstance(spreads[cell], Spread)
    }
    for name in study.values:
        if named_cells(model, [name]) <= ranged:
            warn(f"{name} is drawn, so the draws ignore its set value; change it under [uncertainty] instead")


def centred(study: Study, model: Model, draws: xr.Dataset | None) -> Model:
    """The model with each value that the study's file of draws holds set to its median there."""
    if draws is None or not isinstance(study.draws, Path):
        return model
    medians = draws.filter_by_attrs(distribution=f"from {study.draws.name}")
    medians = medians.median("draw") if medians else medians
    given = {cell: x[0] for cell, x in read_draws(model, medians).columns.items() if np.isfinite(x[0])}
    for name, start in model.initial.items():  # one that is a function is replaced whole, or not at all
        if callable(start) and not (cells := named_cells(model, [name])) <= given.keys():
            given = {cell: median for cell, median in given.items() if cell not in cells}
    return rebuilt(model, _changes(model, given, "the median of the draws"))


def _control(model: Model, name: str, bounds: Bounds) -> Control:
    if name not in model.controls:
        fix = suggest(name, model.controls)
        if variable_of(name) in model.controls:
            fix = f"cells share their bounds, so name {variable_of(name)!r}, or choose cells in a strategy"
        raise HivjaxError(f"model {model.name!r} has no control {name!r}; {fix}")
    try:
        # The baseline stays put, so that narrower bounds never change what "no control" means.
        return Control(**{**vars(model.controls[name]), **bounds.model_dump(exclude_none=True)})
    except HivjaxError as error:
        raise HivjaxError(f"controls.{name}: {error}") from None
