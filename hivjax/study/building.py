"""A study's model and draws."""

import dataclasses
import inspect
import runpy
import sys
import traceback
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from hivjax import models
from hivjax.core.draws import read_draws
from hivjax.core.model import Model
from hivjax.core.parts import Control, Spread, finite_number
from hivjax.core.sampling import sample
from hivjax.errors import HivjaxError, suggest
from hivjax.report.saved import read_csv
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
    return dataclasses.replace(
        model,
        parameters={name: study.values.get(name, value) for name, value in model.parameters.items()},
        initial={name: study.values.get(name, value) for name, value in model.initial.items()},
        controls={**model.controls, **controls},
        span=study.span or model.span,
        uncertainty={name: distribution(name, spec) for name, spec in study.uncertainty.items()}
        or model.uncertainty,
        sources={**model.sources, **dict.fromkeys(changed, "set in the study")},
        assumed=tuple(name for name in model.assumed if name not in changed),
    )


def build_draws(study: Study, model: Model) -> xr.Dataset | None:
    """None if the study asks for none. Draws from a file are joined by those of its `[uncertainty]`."""
    if study.draws is None:
        return None
    if not isinstance(study.draws, Path):
        return sample(model, study.draws, study.seed, design=study.design)
    given = read_draws(model, _read_table(study.draws))
    for name in given.columns.keys() & {*study.values, *study.uncertainty}:
        raise HivjaxError(f"{name!r} is in both the study and {study.draws.name}; leave it out of one")
    attrs = {"distribution": f"from {study.draws.name}"}
    draws = xr.Dataset({name: ("draw", column, attrs) for name, column in given.columns.items()})
    if study.uncertainty:
        draws = draws.assign(sample(model, len(given), study.seed, design=study.design).drop_vars("draw"))
    return draws.assign_coords(draw=given.labels)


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


def distribution(name: str, spec: Any) -> Any:
    """From `[low, high]`, `{spread = 0.25}` or `{distribution = "Gamma", concentration = 2, rate = 4}`."""
    if isinstance(spec, list) and len(spec) == 2:
        low, high = (finite_number(bound, f"a bound of {name!r}") for bound in spec)
        if low > high:
            raise HivjaxError(f"the bounds of {name!r} are crossed: {low:g} > {high:g}; swap them")
        return low, high
    if isinstance(spec, dict) and set(spec) == {"spread"}:
        return Spread(spec["spread"])
    if not isinstance(spec, dict) or not isinstance(spec.get("distribution"), str):
        raise HivjaxError(
            f"the distribution of {name!r} is {spec!r}; write [low, high], {{spread = 0.25}} "
            'or {distribution = "Normal", loc = 1, scale = 0.1}'
        )
    return _numpyro_distribution(name, **spec)


def _numpyro_distribution(name: str, /, distribution: str, **arguments: Any) -> Any:
    from numpyro import distributions, validation_enabled

    known = [each for each in distributions.__all__ if each[0].isupper()]
    if distribution not in known:
        raise HivjaxError(
            f"NumPyro has no distribution {distribution!r} for {name!r}; {suggest(distribution, known)}"
        )
    make = getattr(distributions, distribution)
    signature = inspect.signature(make.__init__ if inspect.isclass(make) else make)
    takes = [each for each in signature.parameters if each not in ("self", "validate_args")]
    for key in arguments.keys() - set(takes):
        raise HivjaxError(
            f"{distribution} (for {name!r}) has no argument {key!r}; it takes {', '.join(takes)}"
        )
    # NumPyro's default location and scale suit no rate, so leaving one out is far likelier a slip.
    if lacking := [
        key for key in takes if key not in arguments and (key in ("loc", "scale") or not arguments)
    ]:
        raise HivjaxError(
            f"{distribution} (for {name!r}) needs {' and '.join(lacking)}; it takes {', '.join(takes)}"
        )
    numbers = {key: finite_number(value, f"{key} of {name!r}") for key, value in arguments.items()}
    if numbers.get("low", -np.inf) >= numbers.get("high", np.inf):
        raise HivjaxError(f"the bounds of {name!r} are crossed; give a low that is below high")
    try:
        with validation_enabled():
            made = make(**numbers)
    except (TypeError, ValueError, AssertionError, AttributeError, IndexError) as error:
        raise HivjaxError(
            f"{distribution} (for {name!r}) refuses its arguments ({error}); it takes {', '.join(takes)}"
        ) from None
    return made


def run_model_file(path: Path) -> Model:
    """Run a user's Python file and take its `model`, or else the only `Model` in it."""
    if not path.is_file():
        near = [each.name for each in path.parent.glob("*.py")]
        hint = suggest(path.name, near) if near else "hivjax new writes one"
        raise HivjaxError(f"there is no model file {path}; {hint}")
    sys.path.insert(0, str(path.parent))  # as Python does for a script, so that it can import its neighbours
    try:
        names = runpy.run_path(str(path), run_name="model_file")
    except SyntaxError as error:
        raise HivjaxError(f"{Path(error.filename or path).name}, line {error.lineno}: {error.msg}") from error
    except (Exception, SystemExit) as error:
        frames = traceback.extract_tb(error.__traceback__)
        frames += traceback.extract_tb(error.__cause__.__traceback__) if error.__cause__ else []
        lines = [each.lineno for each in frames if each.filename == str(path)]
        where = f"{path.name}, line {lines[-1]}" if lines else path.name
        kind = "" if isinstance(error, HivjaxError) else f"{type(error).__name__}: "
        raise HivjaxError(f"{where}: {kind}{error}") from error
    finally:
        sys.path.remove(str(path.parent))
    found = {id(value): value for value in names.values() if isinstance(value, Model)}
    if isinstance(names.get("model"), Model):
        return names["model"]
    if len(found) != 1:
        raise HivjaxError(f"{path.name} defines {len(found) or 'no'} models; name one: model = hj.Model(...)")
    return found.popitem()[1]


def _control(model: Model, name: str, bounds: Bounds) -> Control:
    if name not in model.controls:
        raise HivjaxError(f"model {model.name!r} has no control {name!r}; {suggest(name, model.controls)}")
    try:
        # The baseline stays put, so that narrower bounds never change what "no control" means.
        return Control(**{**vars(model.controls[name]), **bounds.model_dump(exclude_none=True)})
    except HivjaxError as error:
        raise HivjaxError(f"controls.{name}: {error}") from None


def _read_table(path: Path) -> pd.DataFrame:
    if not path.is_file():
        raise HivjaxError(f"there is no file of draws {path}; check its name")
    try:
        # A row that is longer than the header, as decimal commas make it, would otherwise be cut short.
        with warnings.catch_warnings(action="error", category=pd.errors.ParserWarning):
            table = read_csv(path, skipinitialspace=True, index_col=False)
    except (ValueError, pd.errors.ParserWarning) as error:
        raise HivjaxError(
            f"{path} cannot be read ({error}); save it as UTF-8 CSV with decimal points"
        ) from None
    table = table.rename(columns=str.strip)
    return table.drop(columns=["chain", "draw"], errors="ignore") if "chain" in table else table
