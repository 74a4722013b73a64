"""The draws from the plan's start onwards, solved with error control. Plans are judged on these."""

import functools
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import xarray as xr

from hivjax.core.draws import Draws
from hivjax.core.model import Model
from hivjax.core.system import System
from hivjax.core.variables import Selection
from hivjax.execution import negativity
from hivjax.execution.hardware import Hardware
from hivjax.execution.progress import ignore
from hivjax.execution.schedules import Controls, read_controls
from hivjax.execution.simulation import Simulation
from hivjax.names import COST
from hivjax.planning.direct import DirectTotals, is_direct
from hivjax.planning.grid import PolicyGrid
from hivjax.planning.instants import Stretch
from hivjax.planning.limits import Limits, Measure, over_plan
from hivjax.solvers.tolerance import Tolerance
from hivjax.status import OK

INSTANT = "bounded instant"  # no name of a model has a space
_TOLERANCE = Tolerance(1e-8)  # well inside the margin that a plan keeps from its limits
_USUAL_TOLERANCE = Tolerance(1e-6)  # `simulate`'s, for a large model if no limit rests on the solver
_MOST_VALUES = 2**23  # in the result of one batch of policies
_REMEMBERED = 2  # runs besides the status quo's, since each step of a plan checks the last one's policy


def is_solved_alone(system: System, hardware: Hardware) -> bool:
    """Whether each member is a tile of its own.

    Many cells fill a CPU's vectors as well as many members do, and a reverse pass over one member stays in
    cache. A search for one draw then pays for no padding.
    """
    return bool(system.axes) and system.is_large and not hardware.wide


@dataclass(frozen=True)
class Ensemble:
    """Draws whose starting values are their states at the plan's start."""

    grid: PolicyGrid
    draws: Draws
    hardware: Hardware
    tolerance: Tolerance = _TOLERANCE
    _latest: dict[bytes, xr.Dataset] = field(default_factory=dict, init=False, repr=False)

    @classmethod
    def after_history(
        cls, grid: PolicyGrid, draws: Draws, hardware: Hardware, *, has_targets: bool
    ) -> tuple["Ensemble", np.ndarray]:
        """Solve the years before the plan, once. Also returns each draw's status at today's effort."""
        model, status = grid.model, np.full(len(draws), OK, dtype=object)
        if draws.labels is None:
            draws = replace(draws, labels=np.zeros(1, dtype=int))
        if grid.start > model.span[0]:
            past = model.replace(span=(model.span[0], grid.start))
            idle = read_controls(past, None, draws)
            history = cls(grid, draws, hardware)._solve(past, idle, np.array([grid.start]), model.states)
            # A solver may dip a rounding error below zero, which is refused as a starting value.
            dip = 1e-6 if negativity.report(history.attrs) else np.inf
            states = {}
            for name, state in model.system.states.items():
                x = history[name].values[:, -1].reshape(len(draws), -1).T
                x = np.where((x < 0) & (x > -dip), 0, x) if name in model.system.unsigned else x
                states.update(zip(state.cells, x, strict=True))
            draws, status = replace(draws, columns=draws.columns | states), history["status"].values
        is_free = not has_targets and is_direct(model.system, over_plan(grid, COST))
        is_loose = is_free and model.system.is_large
        ensemble = cls(grid, draws, hardware, _USUAL_TOLERANCE if is_loose else _TOLERANCE)
        return ensemble, np.where(status == OK, ensemble.run(grid.status_quo)["status"].values, status)

    def __len__(self) -> int:
        return len(self.draws)

    def __getitem__(self, rows: np.ndarray) -> "Ensemble":
        return replace(self, draws=self.draws[rows])

    def run(self, policy: np.ndarray) -> xr.Dataset:
        """Every state and output, at the grid's times, under one policy or one for each draw.

        The watched outputs are over `instant` instead.
        """
        if (run := self._latest.pop(key := policy.tobytes(), None)) is None:
            run = self.under(read_controls(self.grid.future, self.grid.controls(policy), self.draws))
        if policy.ndim == 1:
            self._latest[key] = run
        for stale in [each for each in self._latest if each != self.grid.status_quo.tobytes()][:-_REMEMBERED]:
            del self._latest[stale]
        return run

    def under(self, controls: Controls) -> xr.Dataset:
        """As `run`, for controls that need not keep to the grid's periods."""
        grid = self.grid
        keep = tuple(name for name in grid.future.system.reported if name not in grid.watched)
        result = self._solve(grid.future, controls, grid.times, keep)
        if not grid.watched:
            return result
        fine = self._solve(grid.future, controls, grid.instants, grid.watched)
        return result.assign(fine[list(grid.watched)].rename(time=INSTANT))

    def excess(self, limits: Limits, policy: np.ndarray) -> np.ndarray:
        """Each limit's, exactly."""
        grid, bounded = self.grid, limits.measures[1:]
        if not bounded:
            return np.zeros(0)
        if not all(is_direct(grid.future.system, each) for each in bounded):
            return limits.exact(measure(self.run(policy), limits.measures))[1:]
        efforts = grid.efforts(policy)[..., None].repeat(len(self), axis=-1)
        values = DirectTotals(grid, bounded).values(self.draws.values(), efforts)
        return limits.exact(np.vstack([np.zeros(len(self)), values]))[1:]  # no excess reads the goal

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

    def _solve(
        self, model: Model, controls: Controls, times: np.ndarray, keep: tuple[str, ...]
    ) -> xr.Dataset:
        """`simulate`, with failures left for the caller to report."""
        width = 1 if is_solved_alone(model.system, self.hardware) else None
        job = Simulation(model, self.draws, controls, times, keep, self.tolerance, self.hardware, width=width)
        return replace(job, is_repeated=model is self.grid.future).solve(ignore)


def measure(result: xr.Dataset, measures: Sequence[Measure], *, peaks: bool = True) -> np.ndarray:
    """The measures' values over (measure, draw). With `peaks`, an instant answers for its whole stretch."""
    times = result["time"].values
    instants = result[INSTANT].values if INSTANT in result.dims else times
    named = {_source(each): each.cells for whole in measures for each, _ in whole.terms}
    sums = {
        key: _summed(result, cells) if cells else result.variables[key[0]] for key, cells in named.items()
    }

    @functools.cache
    def overshoot(source: tuple[str, str], stretch: Stretch) -> np.ndarray:
        return stretch.overshoot(sums[source].values[:, np.searchsorted(instants, stretch.times)])

    def by_draw(term: Measure) -> np.ndarray:
        values = sums[source := _source(term)].values
        if term.cells is None:
            return values
        if INSTANT in sums[source].dims:
            extra = overshoot(source, term.stretch) if term.stretch and peaks else 0
            return values[:, np.searchsorted(instants, term.time)] + extra
        if term.since is None:
            return values[:, np.searchsorted(times, term.time)]
        return values[:, (times > term.since) & (times <= term.time)].sum(axis=1)

    return np.stack([sum(weight * by_draw(term) for term, weight in each.terms) for each in measures])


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


def _summed(result: xr.Dataset, cells: Selection) -> xr.Variable:
    """`cells.of(result)` with no coordinates, which cost more than the sums of a few draws do."""
    whole = result.variables[cells.variable.name]
    chosen = whole.values[(..., *(cells.places.get(dim, slice(None)) for dim in cells.variable.dims))]
    return xr.Variable(whole.dims[:2], chosen.sum(axis=tuple(range(2, chosen.ndim))))


def _source(measure: Measure) -> tuple[str, str]:
    """One name may stand for a variable in one measure and for a watched output in another."""
    return measure.name, measure.cells.variable.name if measure.cells else ""
