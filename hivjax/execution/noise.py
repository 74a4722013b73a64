"""Simulating with randomness: reading the options, and the job that joins the two kinds of noise."""

import math
import re
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np
import xarray as xr

from hivjax.core import checks
from hivjax.core.draws import Draws
from hivjax.core.model import Model
from hivjax.core.parts import finite_number, whole_number
from hivjax.core.sampling import MAX_DRAWS
from hivjax.errors import HivjaxError, suggest, warn
from hivjax.execution import demographic as counting
from hivjax.execution import fluctuation
from hivjax.execution.hardware import on_device
from hivjax.execution.progress import Advance
from hivjax.execution.schedules import MAX_TIMES, Schedule
from hivjax.execution.simulation import Simulation
from hivjax.status import OK

MAX_SPREAD = 3.0
_STEPS_PER_CORRELATION, _LEAPS_PER_SPAN = 10, 400
_PEOPLE = re.compile(
    r"(people|persons?|individuals?|adults|children|men|women|patients|cases)?", re.IGNORECASE
)
_WENT_NEGATIVE = "a state fell below zero; lower the noise, or put it on a flow and not on a fraction"


@dataclass(frozen=True)
class Noise:
    """`spreads` are relative standard deviations, by rate; `people` are the states that are counted."""

    spreads: dict[str, float]
    correlation_time: float
    people: tuple[str, ...]
    step: float
    seed: int


def read_noise(
    model: Model, spreads: Any, correlation_time: Any, demographic: Any, step: Any, seed: Any
) -> Noise | None:
    spreads, people = _read_spreads(model, spreads), _read_people(model, demographic)
    if correlation_time is not None and not spreads:
        raise HivjaxError("correlation_time is for noise on rates; pass noise={name: 0.2}, or leave it out")
    if not spreads and not people:
        if step is not None or seed is not None:
            option = "step" if seed is None else "seed"
            raise HivjaxError(f"{option} has no effect without randomness; pass noise= or demographic=True")
        return None
    memory = 1.0 if correlation_time is None else finite_number(correlation_time, "correlation_time")
    length = model.span[1] - model.span[0]
    if memory < (least := length * _STEPS_PER_CORRELATION / MAX_TIMES):
        raise HivjaxError(f"correlation_time is {memory:g}; over this span give {least:g} or more")
    usual = [memory / _STEPS_PER_CORRELATION] * bool(spreads) + [length / _LEAPS_PER_SPAN] * bool(people)
    step = min(usual) if step is None else finite_number(step, "step")
    if step < length / MAX_TIMES * (1 - 1e-9):
        raise HivjaxError(f"step is {step:g}; over this span give {length / MAX_TIMES:g} or more")
    if spreads and step > memory / 4:
        raise HivjaxError(f"step is {step:g}; give a quarter of correlation_time ({memory:g}) or less")
    return Noise(spreads, memory, people, step, whole_number(seed or 0, "seed", least=0, most=2**53))


def replicate(draws: Draws, replicates: Any, noise: Noise | None) -> Draws:
    """One set of values as so many draws, which differ in their noise alone."""
    if replicates is None:
        return draws
    n = whole_number(replicates, "replicates", most=MAX_DRAWS)
    if noise is None:
        raise HivjaxError(
            "replicates would all be the same without randomness; pass noise= or demographic=True"
        )
    if len(draws) > 1:
        raise HivjaxError(
            "replicates is for one set of values; leave it out, as each draw gets its own noise"
        )
    columns = {name: np.broadcast_to(column, n) for name, column in draws.columns.items()}
    return replace(draws, columns=columns, labels=np.arange(n))


def _read_spreads(model: Model, given: Any) -> dict[str, float]:
    system, spreads = model.system, {}
    for text, value in checks.mapping(given, "noise").items():
        if (chosen := (known := fluctuation.able_to_fluctuate(system)).select(text)) is None:
            raise HivjaxError(f"noise names {text!r}, which is no flow or parameter; {suggest(text, known)}")
        if (name := chosen.variable.name) in system.flows and name in system.parameters:
            raise HivjaxError(f"noise names {name!r}, which is both a flow and a parameter; rename the flow")
        if name in system.switches.moved_by:
            raise HivjaxError(f"{name!r} sets a switch time, so it cannot fluctuate; vary it with draws")
        if name in system.parameters and name not in system.functions.rates.reads:
            raise HivjaxError(f"no flow reads {name!r}, so noise on it moves nobody; vary it with draws")
        spreads[text] = finite_number(value, f"the noise on {name!r}")
        if not 0 <= spreads[text] <= MAX_SPREAD:
            raise HivjaxError(
                f"the noise on {name!r} is {value}; "
                f"give a fraction from 0 to {MAX_SPREAD:g}, such as 0.2 for 20 %"
            )
    return spreads


def _read_people(model: Model, demographic: Any) -> tuple[str, ...]:
    if demographic is None or demographic is False:
        return ()
    if demographic is True:
        named = [state for state in model.states if _PEOPLE.fullmatch(model.units.get(state, "").strip())]
    elif isinstance(demographic, str) or np.iterable(demographic):
        named = [demographic] if isinstance(demographic, str) else list(demographic)
    else:
        raise HivjaxError(
            f"demographic is {demographic!r}; give True, or a list of the states that count people"
        )
    for name in named:
        if name not in model.states:
            raise HivjaxError(f"demographic names {name!r}, which is no state; {suggest(name, model.states)}")
    if not named:
        raise HivjaxError(
            "no state has the unit 'people'; list those that count them, as in demographic=['S', 'I']"
        )
    for name, flow in model.system.flows.items():
        if None not in (flow.source, flow.target) and (flow.source in named) != (flow.target in named):
            raise HivjaxError(
                f"flow {name!r} joins {flow.source!r} and {flow.target!r}, of which only one counts people; "
                "list both in demographic=[...]"
            )
    return tuple(state for state in model.states if state in named)


@dataclass(frozen=True, kw_only=True)
class NoisySimulation(Simulation):
    """A `Job` whose draws are numbered from `first`. A draw's noise is the same under every strategy."""

    noise: Noise
    first: int = 0

    def check_counting(self) -> None:
        if self.noise.people and self.hardware.precision != "float64":
            raise HivjaxError(
                "float32 cannot count past 16 million people; use float64 with demographic noise"
            )
        draws = self.draws
        for state in self.noise.people:
            cells = draws.variables[state].cells
            starts: Any = (
                draws.columns.get(cell, draws.central[draws.variables.index[cell]]) for cell in cells
            )
            if any(np.any(np.abs(np.round(start) - start) > 0.05 * np.abs(start)) for start in starts):
                warn(f"the start of {state!r} is rounded to an integer, which changes it by more than 5 %")

    @property
    def knots(self) -> np.ndarray:
        """The times at which the multipliers are drawn; they are linear in between."""
        first, last = self.model.span
        n_steps = max(1, math.ceil((last - first) / self.noise.step - 1e-9))
        knots = np.linspace(first, last, n_steps + 1)
        # A knot that misses an output time by a rounding error would cost a step of its own.
        nearest = np.rint((self.times - first) / (last - first) * n_steps).astype(int)
        close = (np.abs(knots[nearest] - self.times) < 1e-9 * (last - first)) & (nearest % n_steps > 0)
        knots[nearest[close]] = self.times[close]
        return knots

    @property
    def scratch_per_draw(self) -> int:
        multipliers = len(self.noise.spreads) * len(self.knots)
        return 8 * (multipliers + self.members_per_draw * self.system.states.size * len(self.times))

    @property
    def identity(self) -> tuple[Any, ...]:
        return *super().identity, self.noise

    def chunk(self, rows: slice) -> "NoisySimulation":
        return replace(super().chunk(rows), first=self.first + rows.start)  # type: ignore

    def solve(self, advance: Advance) -> xr.Dataset:
        with on_device(self.hardware.devices[0]):
            return super().solve(advance).assign_attrs(noise_seed=self.noise.seed)

    def explained(self, advance: Advance) -> tuple[dict[str, np.ndarray], dict[str, str]]:
        noise, notes = self.noise, {}
        for_rates, for_people = jax.random.split(jax.random.key(noise.seed, impl="threefry2x32"))
        job = Simulation(
            self.model, self.draws, self.controls, self.times, self.keep, self.tolerance, self.hardware
        )
        if noise.spreads:
            job = self._fluctuating(job, for_rates)
        if noise.people:
            found = counting.count_people(job, noise.people, for_people, self.first, noise.step, advance)
        else:
            job = replace(job, keep=tuple(dict.fromkeys((*job.model.states, *job.keep))))
            found, notes = job.explained(advance)
            self._keep_non_negative(found)
        failed = found["status"] != OK
        for name in (*self.keep, "objective"):
            found[name][failed] = np.nan
        return {name: found[name] for name in (*self.keep, "objective", "status")}, notes

    def _fluctuating(self, job: Simulation, key: jax.Array) -> Simulation:
        noise, knots, members = self.noise, self.knots, range(self.first, self.first + len(self.draws))
        n_steps = len(knots) - 1
        step = (knots[-1] - knots[0]) / n_steps / noise.correlation_time
        paths = fluctuation.multipliers(noise.spreads, key, members, n_steps, step, self.hardware)
        schedules = (*job.controls.schedules, *(Schedule(knots, path[None], True, 1.0) for path in paths))
        model = fluctuation.with_multipliers(job.model, list(noise.spreads))
        return replace(job, model=model, controls=replace(job.controls, schedules=schedules))

    def _keep_non_negative(self, found: dict[str, np.ndarray]) -> None:
        """A dip within the solver's error is zero. A deeper one means that a flow has run backwards."""
        for state in self.model.system.unsigned:
            path = found[state]
            start = np.nan_to_num(self.draws.central[self.draws.variables.rows(state)]).reshape(
                path.shape[3:]
            )
            fell = path.min(axis=2) < -self.tolerance.rtol * np.maximum(
                path.max(axis=2), np.maximum(start, 1)
            )
            found["status"][fell.any(axis=tuple(range(2, fell.ndim)))] = _WENT_NEGATIVE
            np.maximum(path, 0, out=path)
