"""The draws from the plan's start onwards, solved with error control. Plans are judged on these."""

import functools
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from hivjax.core.draws import Draws
from hivjax.core.model import Model
from hivjax.execution import negativity
from hivjax.execution.hardware import Hardware
from hivjax.execution.results import OK
from hivjax.execution.schedules import read_controls
from hivjax.execution.simulation import Simulation
from hivjax.planning.grid import PolicyGrid
from hivjax.planning.instants import Stretch
from hivjax.planning.limits import Measure
from hivjax.solvers.tolerance import Tolerance

INSTANT = "bounded instant"  # no name of a model has a space
_TOLERANCE = Tolerance(1e-8)  # well inside the margin that a plan keeps from its limits
_MOST_VALUES = 2**23  # in the result of one batch of policies


@dataclass(frozen=True)
class Ensemble:
    """Draws whose starting values are their states at the plan's start."""

    grid: PolicyGrid
    draws: Draws
    hardware: Hardware

    @classmethod
    def after_history(
        cls, grid: PolicyGrid, draws: Draws, hardware: Hardware
    ) -> tuple["Ensemble", np.ndarray]:
        """Solve the years before the plan, once. Also returns each draw's status at today's effort."""
        model, status = grid.model, np.full(len(draws), OK, dtype=object)
        if draws.labels is None:
            draws = replace(draws, labels=np.zeros(1, dtype=int))
        if grid.start > model.span[0]:
            past = model.replace(span=(model.span[0], grid.start))
            history = _solve(past, draws, None, np.array([grid.start]), model.states, hardware)
            # A solver may dip a rounding error below zero, which is refused as a starting value.
            dip = 1e-6 if negativity.report(history.attrs) else np.inf
            states = {}
            for name, state in model.system.states.items():
                x = history[name].values[:, -1].reshape(len(draws), -1).T
                x = np.where((x < 0) & (x > -dip), 0, x) if name in model.system.unsigned else x
                states.update(zip(state.cells, x, strict=True))
            draws, status = replace(draws, columns=draws.columns | states), history["status"].values
        ensemble = cls(grid, draws, hardware)
        return ensemble, np.where(status == OK, ensemble.run(grid.status_quo)["status"].values, status)

    def __len__(self) -> int:
        return len(self.draws)

    def __getitem__(self, rows: np.ndarray) -> "Ensemble":
        return replace(self, draws=self.draws[rows])

    def run(self, policy: np.ndarray) -> xr.Dataset:
        """Every state and output, at the grid's times, under one policy or one for each draw.

        The watched outputs are over `instant` instead.
        """
        grid, controls = self.grid, self.grid.controls(policy)
        keep = tuple(grid.model.system.reported)
        result = _solve(grid.future, self.draws, controls, grid.times, keep, self.hardware)
        if not grid.watched:
            return result
        fine = _solve(grid.future, self.draws, controls, grid.instants, grid.watched, self.hardware)
        return result.assign(fine[list(grid.watched)].rename(time=INSTANT))

    def try_each(self, policies: np.ndarray, measures: Sequence[Measure]) -> Iterator[np.ndarray]:
        """For each policy, the measures over (measure, draw)."""
        system, n = self.grid.model.system, len(self)
        size = n * len(self.grid.stops) * (system.reported.size + system.controls.size)
        size += n * len(self.grid.instants) * len(self.grid.watched)
        count = max(1, _MOST_VALUES // size)
        for batch in np.split(policies, range(count, len(policies), count)):
            repeated = self[np.tile(np.arange(n), len(batch))].run(batch.repeat(n, axis=0))
            if self.grid.watched:  # the peak of a mean is over one policy's draws
                firsts = range(0, n * len(batch), n)
                yield from (measure(repeated.isel(draw=slice(i, i + n)), measures) for i in firsts)
            else:
                yield from np.split(measure(repeated, measures), len(batch), axis=1)


def measure(result: xr.Dataset, measures: Sequence[Measure], *, peaks: bool = True) -> np.ndarray:
    """The measures' values over (measure, draw). With `peaks`, an instant answers for its whole stretch."""
    times, rows = result["time"].values, []
    instants = result[INSTANT].values if INSTANT in result.dims else times
    named = {_source(each): each.cells for each in measures}
    sums = {key: cells.of(result) if cells else result[key[0]] for key, cells in named.items()}

    @functools.cache
    def overshoot(source: tuple[str, str], stretch: Stretch) -> np.ndarray:
        return stretch.overshoot(sums[source].values[:, np.searchsorted(instants, stretch.times)])

    for each in measures:
        _, cells, time, since, stretch = each
        values = sums[source := _source(each)].values
        if cells is None:
            rows.append(values)
        elif INSTANT in sums[source].dims:
            extra = overshoot(source, stretch) if stretch and peaks else 0
            rows.append(values[:, np.searchsorted(instants, time)] + extra)
        elif since is None:
            rows.append(values[:, np.searchsorted(times, time)])
        else:
            rows.append(values[:, (times > since) & (times <= time)].sum(axis=1))
    return np.stack(rows)


def at_worst(result: xr.Dataset, measures: Sequence[Measure], *, by_draw: bool) -> np.ndarray:
    """As `measure`, but each instant has the worst of its stretch, which for a search would tie them all.

    That is the worst of the draws' mean, unless the stretch or `by_draw` asks for each one's own.
    """
    values, places = measure(result, measures, peaks=False), defaultdict(list)
    for row, each in enumerate(measures):
        if each.stretch:
            places[_source(each), each.stretch].append(row)
    for (_, stretch), rows in places.items():
        cells: Any = measures[rows[0]].cells
        paths = cells.of(result).values[:, np.searchsorted(result[INSTANT].values, stretch.times)]
        values[rows] = stretch.worst(paths if by_draw or stretch.by_draw else paths.mean(axis=0)[None])
    return values


def _source(measure: Measure) -> tuple[str, str]:
    """One name may stand for a variable in one measure and for a watched output in another."""
    return measure.name, measure.cells.variable.name if measure.cells else ""


def _solve(
    model: Model,
    draws: Draws,
    controls: xr.Dataset | None,
    times: np.ndarray,
    keep: tuple[str, ...],
    hardware: Hardware,
) -> xr.Dataset:
    """`simulate`, with failures left for the caller to report."""
    job = Simulation(model, draws, read_controls(model, controls, draws), times, keep, _TOLERANCE, hardware)
    return job.solve(lambda count: None)
