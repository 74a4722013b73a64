"""Putting a model, its data and the user's choices together, and checking that they agree."""

import dataclasses
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
import pandas as pd

from hivjax.core import checks
from hivjax.core.calibration import Calibration, Series
from hivjax.core.model import Model, require_model
from hivjax.core.parts import whole_number
from hivjax.core.sampling import quantiles
from hivjax.execution.results import with_totals
from hivjax.execution.schedules import find_stops
from hivjax.errors import HivjaxError, suggest, warn
from hivjax.fitting.observed import check_rows, observe
from hivjax.fitting.periods import period_starts, spoken
from hivjax.fitting.posterior import Likelihood
from hivjax.fitting.table import Clock, faulty, read_table, refuse, within

MAX_TIMES = 2000  # correlated errors take a square matrix of this size
MAX_FREE = 500
_SHORTENED: dict[Any, Model] = {}


@dataclass(frozen=True)
class Problem:
    model: Model  # with the values that were read from the data
    solved: Model  # the same up to the last datum, with observed flows as outputs and no cost
    area: str
    rows: dict[str, pd.DataFrame]  # by indicator; empty for a default series that the data lack
    series: dict[str, Series]
    periods: dict[str, float]  # the mean time that a value covers, for each series of counts
    clock: Clock
    from_data: dict[str, float]
    noise: dict[str, Any]  # the priors of estimated sds and dispersions
    default_free: Mapping[str, Any]
    fixed: tuple[str, ...]
    likelihood: Likelihood

    def with_steps(self, steps: int) -> "Problem":
        return dataclasses.replace(self, likelihood=dataclasses.replace(self.likelihood, steps=steps))

    def priors(self, free: Any, more: Any) -> dict[str, Any]:
        """The prior of everything that is estimated."""
        model, known = self.model, {**self.model.uncertainty, **self.default_free}
        if isinstance(free, str | list | tuple):
            free = dict.fromkeys([free] if isinstance(free, str) else free)
        chosen = dict(self.default_free) if free is None else checks.mapping(free, "free")
        chosen |= checks.mapping(more, "priors")
        for name in chosen.keys() & self.fixed:
            raise HivjaxError(f"{name!r} is both free and fixed; leave it out of one")
        if not 0 < len(chosen) <= MAX_FREE:
            raise HivjaxError(
                f"{len(chosen) or 'no'} values of model {model.name!r} are free; "
                f"name from 1 to {MAX_FREE} of them in free, or give them priors"
            )
        for name, prior in chosen.items():
            if name not in model.system.value_names:
                hint = suggest(name, model.system.value_names)
                raise HivjaxError(f"free names {name!r}, which is no parameter or state; {hint}")
            if prior is None and name not in known:
                raise HivjaxError(f"{name!r} has no prior; give a NumPyro distribution or (low, high)")
            chosen[name] = known[name] if prior is None else prior
            if (
                name in model.system.unsigned
                and quantiles(model, name, chosen[name], np.array([1e-6]))[0] < 0
            ):
                raise HivjaxError(f"the prior of {name!r} lets it start negative; choose one above zero")
        for name, prior in self.noise.items():
            if name in model.system.value_names:
                raise HivjaxError(f"{name!r} names both a model's value and a series' error; rename one")
            if quantiles(model, name, prior, np.array([1e-6]))[0] < 0:
                raise HivjaxError(f"the prior of {name!r} lets it be negative; choose one above zero")
        return chosen | self.noise


def set_up(
    model: Model, data: Any, area: str | None, series: Any, years: Any, origin: float, fixed: Any = ()
) -> Problem:
    model = require_model(model)
    whole, area, clock = read_table(data, area, origin, model.time_unit)
    table = within(whole, years)
    fixed, names = (fixed,) if isinstance(fixed, str) else tuple(fixed), model.system.value_names
    for name in set(fixed) - set(names):
        raise HivjaxError(f"fixed names {name!r}, which is no parameter or state; {suggest(name, names)}")
    wanted = table[~table["indicator"].isin([name for name in fixed if name in model.parameters])]
    defaults = model.calibration(model, wanted) if model.calibration else Calibration()
    free = {name: prior for name, prior in defaults.free.items() if name not in fixed}
    from_data = {n: model.parameters[n] if n in fixed else value for n, value in defaults.parameters.items()}
    if from_data:
        model = model.replace(parameters=from_data)
    matched = _match(model, list(table["indicator"].unique()), series, defaults)
    flows = [each.output for each in matched.values() if each.output not in _reported(model)]
    solved = with_totals(model, flows)
    rows = {name: check_rows(table[table["indicator"] == name], each) for name, each in matched.items()}
    readings = {name: _readings(solved, rows[name], each, whole, clock) for name, each in matched.items()}
    periods = {
        name: float(np.mean(ends - starts))
        for name, (ends, starts) in readings.items()
        if len(ends) and not np.isnan(starts).any()
    }
    stops = _stops(solved, np.concatenate([np.concatenate(each) for each in readings.values()]))
    solved = _up_to(solved, stops[-1])
    observed, noise = [], {}
    for name, each in matched.items():
        pick = np.zeros((len(stops), len(stops)))
        for times, sign in zip(readings[name], (1, -1), strict=True):
            known = np.flatnonzero(~np.isnan(times))
            pick[known, np.abs(stops - times[known, None]).argmin(axis=1)] += sign
        arrays, priors = observe(name, rows[name], each, pick)
        observed.append(arrays)
        noise |= priors
    likelihood = Likelihood(tuple(observed), model.values, model.baseline, stops, solved.system, 1)
    return Problem(
        model, solved, area, rows, matched, periods, clock, from_data, noise, free, fixed, likelihood
    )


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
    It takes `steps` fixed steps between data times (or whole units of time), and does not check them.
    """
    problem = set_up(model, data, area, series, years, origin)
    likelihood = problem.with_steps(whole_number(steps, "steps", most=2**14)).likelihood
    known = [*model.system.value_names, *problem.noise]

    def function(values: Mapping[str, Any]) -> jax.Array:
        for name in values.keys() - set(known):
            raise HivjaxError(f"the model has no parameter or state {name!r}; {suggest(name, known)}")
        for name in problem.noise.keys() - values.keys():
            raise HivjaxError(f"the likelihood needs {name!r}; pass it, or fix it in its Series")
        return likelihood(values)

    return jax.jit(function)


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


def _reported(model: Model) -> list[str]:
    return [*model.states, *model.system.outputs]


def _match(model: Model, present: list[str], given: Any, defaults: Calibration) -> dict[str, Series]:
    known = [*_reported(model), *model.system.flows]
    if given is None:
        matched = dict(defaults.series) or {name: Series(name) for name in present if name in known}
        if not matched.keys() & set(present):
            raise HivjaxError(
                f"none of the data's indicators ({', '.join(map(str, present[:8])) or 'there are no rows'}) "
                f"matches an output of model {model.name!r}; say which does in series"
            )
        return matched
    matched = checks.mapping(given, "series")
    if not matched:
        raise HivjaxError("series is empty; match at least one indicator to an output")
    for name, each in matched.items():
        each = matched[name] = Series(each) if isinstance(each, str) else each
        if not isinstance(each, Series):
            raise HivjaxError(f"series {name!r} is {each!r}; give an output's name or a Series")
        if name not in present:
            raise HivjaxError(f"the data have no values of {name!r}; {suggest(name, map(str, present))}")
        if each.output not in known:
            raise HivjaxError(f"the model has no output {each.output!r}; {suggest(each.output, known)}")
    return matched


def _readings(
    model: Model, rows: Any, series: Series, whole: pd.DataFrame, clock: Clock
) -> tuple[np.ndarray, np.ndarray]:
    """For each row, the time at which the output is read, and the time whose reading is taken off it."""
    ends, is_total = rows["time"].to_numpy(), series.output in model.system.totals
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
