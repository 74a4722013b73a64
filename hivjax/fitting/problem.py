"""Putting a model, its data and the user's choices together, and checking that they agree."""

import dataclasses
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from hivjax.core import checks
from hivjax.core.calibration import Calibration, Series
from hivjax.core.model import Model, require_model
from hivjax.core.parts import whole_number
from hivjax.core.sampling import quantiles
from hivjax.core.variables import Variables
from hivjax.errors import HivjaxError, suggest, warn
from hivjax.execution.schedules import find_stops
from hivjax.fitting.matching import Match, match
from hivjax.fitting.observed import Observed, check_rows, observe
from hivjax.fitting.periods import period_starts, spoken
from hivjax.fitting.posterior import Likelihood, as_families
from hivjax.fitting.table import Clock, faulty, read_table, refuse, within
from hivjax.names import variable_of

MAX_TIMES = 2000  # correlated errors take a square matrix of this size
MAX_FREE = 500
_SHORTENED: dict[object, Model] = {}
_VALUE = "parameter or state"


@dataclass(frozen=True)
class Estimation:
    """A model with the data that it is fitted to. The model's values are named by cell."""

    model: Model  # with the values that were read from the data
    solved: Model  # the same up to the last datum, with observed flows as outputs and no cost
    area: str
    matches: dict[str, Match]  # by indicator; with no rows for a default series that the data lack
    assumptions: tuple[str, ...]
    observed: dict[str, Observed]
    periods: dict[str, float]  # the mean time that a value covers, for each series of counts
    clock: Clock
    from_data: dict[str, float]
    noise: dict[str, Any]  # the priors of estimated sds and dispersions
    default_free: Mapping[str, Any]
    fixed: Collection[str]
    likelihood: Likelihood

    def with_steps(self, steps: int) -> "Estimation":
        return dataclasses.replace(self, likelihood=dataclasses.replace(self.likelihood, steps=steps))

    def priors(self, free: Any, more: Any) -> dict[str, Any]:
        """The prior of everything that is estimated."""
        model, values = self.model, self.model.system.values
        known = {**values.expand(model.uncertainty, "uncertainty", _VALUE), **self.default_free}
        if isinstance(free, str | list | tuple):
            free = dict.fromkeys([free] if isinstance(free, str) else free)
        chosen = dict(self.default_free) if free is None else self._by_cell(checks.mapping(free, "free"))
        chosen |= self._by_cell(checks.mapping(more, "priors"))
        if not 0 < len(chosen) <= MAX_FREE:
            raise HivjaxError(
                f"{len(chosen) or 'no'} values of model {model.name!r} are free; "
                f"name from 1 to {MAX_FREE} of them in free, or give them priors"
            )
        for name, prior in chosen.items():
            state = variable_of(name)
            if callable(model.initial.get(state)) and not chosen.keys() >= set(values[state].cells):
                raise HivjaxError(
                    f"{state!r} starts as a function, so {name!r} cannot be free alone; "
                    f"free all of {state!r}, or a parameter that its start reads"
                )
            if prior is None and name not in known:
                raise HivjaxError(f"{name!r} has no prior; give a NumPyro distribution or (low, high)")
            chosen[name] = known[name] if prior is None else prior
            if (
                state in model.system.unsigned
                and quantiles(model, name, chosen[name], np.array([1e-6]))[0] < 0
            ):
                raise HivjaxError(f"the prior of {name!r} lets it start negative; choose one above zero")
        for name, prior in self.noise.items():
            if name in values:
                raise HivjaxError(f"{name!r} names both a model's value and a series' error; rename one")
            if quantiles(model, name, prior, np.array([1e-6]))[0] < 0:
                raise HivjaxError(f"the prior of {name!r} lets it be negative; choose one above zero")
        return chosen | self.noise

    def _by_cell(self, priors: Mapping[str, Any]) -> dict[str, Any]:
        """A fixed cell is left out of a larger part that is free."""
        values = self.model.system.values
        for name in priors:
            if all(cell in self.fixed for cell in _cells(values, [name], "free")):
                raise HivjaxError(f"{name!r} is both free and fixed; leave it out of one")
        return {c: prior for c, prior in values.expand(priors, "free", _VALUE).items() if c not in self.fixed}


def set_up(
    model: Model, data: Any, area: str | None, series: Any, years: Any, origin: float, fixed: Any = ()
) -> Estimation:
    model = require_model(model)
    whole, area, clock = read_table(data, area, origin, model.time_unit, [axis.name for axis in model.axes])
    table = within(whole, years)
    fixed = (fixed,) if isinstance(fixed, str) else tuple(fixed)
    held = _cells(model.system.values, fixed, "fixed")
    unread = [name for name in (*fixed, *held) if variable_of(name) in model.parameters]
    defaults = (
        model.calibration(model, table[~table["indicator"].isin(unread)])
        if model.calibration
        else Calibration()
    )
    model, from_data = _with_data(model, defaults.parameters, held)
    held = _cells(model.system.values, fixed, "fixed")  # the data may have given a parameter its axes
    free = {
        c: prior
        for c, prior in model.system.values.expand(defaults.free, "free", _VALUE).items()
        if c not in held
    }
    is_prepared = series is None and defaults.data is not None
    rows: Any = defaults.data if is_prepared else table
    solved, matches = match(model, rows, series, defaults.series)
    matches = {name: each._replace(rows=check_rows(each.rows, each.series)) for name, each in matches.items()}
    readings = {
        name: _readings(solved, each.rows, each.series, whole, clock) for name, each in matches.items()
    }
    periods = {
        name: float(np.mean(ends - starts))
        for name, (ends, starts) in readings.items()
        if len(ends) and not np.isnan(starts).any()
    }
    stops = _stops(solved, np.concatenate([np.concatenate(each) for each in readings.values()]))
    solved = _up_to(solved, stops[-1])
    observed, noise = {}, {}
    for name, each in matches.items():
        pick = np.zeros((len(stops), len(stops)))
        for times, sign in zip(readings[name], (1, -1), strict=True):
            known = np.flatnonzero(~np.isnan(times))
            pick[known, np.abs(stops - times[known, None]).argmin(axis=1)] += sign
        base_is_total = each.base is not None and each.base.variable.name in solved.system.totals
        if each.base and base_is_total and each.output.variable.name not in solved.system.totals:
            raise HivjaxError(f"series {name!r} is a level, and {each.series.of!r} a total; give of= a level")
        observed[name], priors = observe(name, each, pick, base_is_total=base_is_total)
        noise |= priors
    families, keep = as_families(list(observed.values()), solved.system)
    return Estimation(
        model=model,
        solved=solved,
        area=area,
        matches=matches,
        assumptions=defaults.assumptions if is_prepared else (),
        observed=observed,
        periods=periods,
        clock=clock,
        from_data=from_data,
        noise=noise,
        default_free=free,
        fixed=held,
        likelihood=Likelihood(families, keep, model.values, model.baseline, stops, solved.system, 1),
    )


def with_cells(model: Model, cells: Mapping[str, float], **changes: Any) -> Model:
    """The model with these parameters and starting values."""
    given = model.system.values.gather({cell: np.array(value) for cell, value in cells.items()}, ())
    parameters = {name: value for name, value in given.items() if variable_of(name) in model.parameters}
    initial = {name: value for name, value in given.items() if name not in parameters}
    return model.replace(parameters=parameters, initial=initial, **changes)


def log_likelihood(
    model: Model,
    data: Any,
    *,
    area: str | None = None,
    series: Mapping[str, Series | str] | None = None,
    years: tuple[float | None, float | None] | None = None,
    origin: float = 0.0,
    steps: int = 8,
) -> Callable[[Mapping[str, Any]], jax.Array]:
    """The data's log-likelihood as a jitted function of `{name: value}`, for your own `grad` or sampler.

    Names that are left out keep the model's values; an estimated error, such as `plhiv_sd`, must be given.
    A name with axes takes one number or an array over them, and `treat[FSW]` names a part of it.
    It takes `steps` fixed steps between data times (or whole units of time), and does not check them.
    It makes no host callbacks.
    """
    problem = set_up(model, data, area, series, years, origin)
    likelihood = problem.with_steps(whole_number(steps, "steps", most=2**14)).likelihood
    known = problem.model.system.values

    def spread(name: str, value: jax.Array) -> tuple[list[str], jax.Array]:
        if name in problem.noise:
            cells, shape = [name], ()
        elif part := known.select(name):
            cells, shape = part.cells, tuple(len(a) for a in part.variable.axes if a.name not in part.places)
        else:
            hint = suggest(name, [*known, *problem.noise])
            raise HivjaxError(f"the model has no parameter or state {name!r}; {hint}")
        if jnp.size(value) != 1 and jnp.shape(value) != shape:
            fix = "give one number" + f", or an array of shape {shape}" * bool(shape)
            raise HivjaxError(f"the value of {name!r} has shape {jnp.shape(value)}; {fix}")
        return cells, jnp.broadcast_to(jnp.ravel(jnp.asarray(value, float)), len(cells))

    def function(values: Mapping[str, Any]) -> jax.Array:
        parts = sorted((spread(*each) for each in values.items()), key=lambda part: -len(part[0]))
        for name in problem.noise.keys() - values.keys():
            raise HivjaxError(f"the likelihood needs {name!r}; pass it, or fix it in its Series")
        names = [cell for cells, _ in parts for cell in cells]
        return likelihood(names, jnp.concatenate([jnp.zeros(0), *(array for _, array in parts)]))

    return jax.jit(function)


def _cells(values: Variables, names: Iterable[str], what: str) -> Collection[str]:
    return values.expand(dict.fromkeys(names), what, _VALUE)


def _with_data(
    model: Model, given: Mapping[str, Any], fixed: Collection[str]
) -> tuple[Model, dict[str, float]]:
    """The model with the parameters that its calibration reads from the data, and their cells' values."""
    if not given:
        return model, {}
    own, changed = (
        dict(zip(model.system.value_names, model.values, strict=True)),
        set(map(variable_of, given)),
    )
    model = model.replace(parameters=given)
    if kept := {cell: own[cell] for cell in fixed if variable_of(cell) in changed}:
        model = with_cells(model, kept)
    known, values = model.system.values, model.values
    return model, {cell: float(values[known.index[cell]]) for cell in _cells(known, given, "the calibration")}


def _up_to(model: Model, end: float) -> Model:
    """The model without its cost, or its time after the data. Areas share one, since tracing is slow."""
    key = (model.system, model.name, model.span[0], end, tuple(model.controls.values()))
    if key not in _SHORTENED:
        _SHORTENED[key] = model.replace(running_cost=None, terminal_cost=None, span=(model.span[0], end))
        if len(_SHORTENED) > 16:
            del _SHORTENED[next(iter(_SHORTENED))]
    numbers = {name: start for name, start in model.initial.items() if not callable(start)}
    texts = {"units": model.units, "descriptions": model.descriptions}
    return _SHORTENED[key].replace(parameters=model.parameters, initial=numbers, **texts)


def _readings(
    model: Model, rows: Any, series: Series, whole: pd.DataFrame, clock: Clock
) -> tuple[np.ndarray, np.ndarray]:
    """For each row, the time at which the output is read, and the time whose reading is taken off it."""
    ends, is_total = rows["time"].to_numpy(), variable_of(series.output) in model.system.totals
    if series.cumulative:
        starts = rows["time"].shift().to_numpy()
    elif is_total and len(ends):
        starts = _starts(model, rows, series, whole, clock)
    else:
        starts = np.full(len(ends), np.nan)
    first, last = model.span
    rounding = 1e-9 * (last - first)
    outside = (np.fmin(starts, ends) < first - rounding) | (ends > last + rounding)
    for row in faulty(rows.assign(start=starts), outside):
        what = f"time {row.time:g}"
        if is_total and not series.cumulative:
            what = f"the period that ends at {what} and lasts {spoken(row.time - row.start, model.time_unit)}"
        fault = f"is for {what}, outside the model's span of {first:g} to {last:g}"
        refuse(row, fault, "choose the years to fit, set origin to the year of time 0, or change the span")
    return np.minimum(ends, last), starts


def _starts(model: Model, rows: Any, series: Series, whole: pd.DataFrame, clock: Clock) -> np.ndarray:
    """When each count's period began."""
    name, ends = rows["indicator"].iloc[0], rows["time"].to_numpy()
    # Too few rows to show a spacing may have been cut from a series that does.
    shown = len(ends) > 2 or series.period is not None
    times = ends if shown else np.unique(whole["time"][whole["indicator"] == name])
    if series.period == 1 and clock.step != 1 and (np.diff(rows["year"]) >= 1).all():
        warn(
            f"{name!r} is by year, but its period is {spoken(1, model.time_unit)}, since periods are in the "
            "model's unit; leave the period out if each value covers its whole year"
        )
    starts = period_starts(name, times, series.period, model.time_unit, model.span[0])
    return starts[np.searchsorted(times, ends)]


def _stops(model: Model, needed: np.ndarray) -> np.ndarray:
    """The times that are read, with stops added so that no gap is much longer than is usual."""
    first, last = model.span
    times = np.unique([first, *np.maximum(needed[~np.isnan(needed)], first)])
    times = times[np.diff(times, prepend=-np.inf) > 1e-9 * (last - first)]
    if not 1 < len(times) <= MAX_TIMES:
        raise HivjaxError(f"the data have {len(times) - 1:,} times after the start; give 1 to {MAX_TIMES:,}")
    gaps, length = np.diff(times), times[-1] - first
    usual = max(min(float(np.median(gaps)), 1.0), length / 256)
    parts = np.ceil(gaps / usual - 1e-6).astype(int)
    filled = [start + gap * np.arange(n) / n for start, gap, n in zip(times, gaps, parts, strict=False)]
    stops = find_stops(model, np.concatenate([*filled, times[-1:]]))
    stops = stops[stops <= times[-1]]
    while (len(stops) - 1) % 4:  # so that data a year or two shorter run the same compiled program
        longest = np.argmax(np.diff(stops))
        stops = np.insert(stops, longest + 1, stops[longest : longest + 2].mean())
    return stops
