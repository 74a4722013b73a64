"""Solving every draw and strategy on one grid, and checking each answer under error control."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import xarray as xr

from hivjax.control.driver import CONVERGED, Method
from hivjax.control.searches import Searches
from hivjax.control.strategies import bounds
from hivjax.core.draws import Draws
from hivjax.core.model import Model
from hivjax.execution import negativity
from hivjax.execution.simulation import Simulation
from hivjax.execution.hardware import Hardware
from hivjax.execution.progress import Advance, ignore
from hivjax.execution.results import OK, all_ok, build_dataset
from hivjax.execution.schedules import Controls, Schedule
from hivjax.solvers.tolerance import Tolerance

INTEGRATION = 0.25  # the share of the tolerance that the search's fixed steps may use up
_FREE_LEAP = 0.1  # what a pinned leap can lose goes with the fourth power of its size
_NOT_CONVERGED = "not converged; raise max_iterations, or try the other method"
_TOO_COARSE = "grid too coarse; raise intervals, or loosen tolerance"
_NO_BEST = "not converged; raise max_iterations, or use plan if the control switches on and off ever faster"
_PINNED = "perhaps not the best, for a control jumps where a state crosses a threshold; smooth that test"
_NOT_FINITE = "too stiff, or a derivative is not finite; raise intervals, and check the rates"


@dataclass(frozen=True)
class Optimization:
    """A checked request to optimise. It is a `Job`.

    `guess` is over (node, control, strategy). Members whose `substeps` prove too few are given more.
    `searched` holds the fields of `Searches`, over (..., strategy, draw), if the searches have been done.
    """

    model: Model
    draws: Draws
    strategies: tuple[str, ...]
    method: Method
    nodes: np.ndarray
    tolerance: float
    max_iterations: int
    keep: tuple[str, ...]
    costates: bool
    accuracy: Tolerance  # of the solver that checks each answer
    hardware: Hardware
    final_only: bool = False
    guess: np.ndarray | None = None
    substeps: int = 1
    searched: Mapping[str, np.ndarray] | None = None

    @property
    def members_per_draw(self) -> int:
        return len(self.strategies)

    @property
    def rough(self) -> bool:
        """A loose tolerance asks for speed, so grids start coarser and answers are not polished."""
        return self.tolerance >= 5e-5

    @property
    def room(self) -> int:
        """Nodes that the compiled programs have room for. Grids of a like size share them."""
        sizes = [*[81] * self.rough, *(192 * 4**k + 1 for k in range(16))]
        return next(size for size in sizes if size >= len(self.nodes))

    @property
    def bytes_per_draw(self) -> int:
        n_series = len(self.keep) + self.costates * len(self.model.states)
        n_values = n_series * (1 if self.final_only else len(self.nodes))
        return len(self.strategies) * (self.hardware.dtype.itemsize * n_values + 40)

    @property
    def scratch_per_draw(self) -> int:
        n_series = 1 + 2 * len(self.model.controls) + self.costates * len(self.model.states)
        return len(self.strategies) * self.hardware.dtype.itemsize * n_series * len(self.nodes)

    @property
    def identity(self) -> tuple[Any, ...]:
        limits = bounds(self.model, self.strategies)
        search = self.method, self.tolerance, self.max_iterations, self.accuracy, self.substeps
        return (
            "optimize",
            self.strategies,
            limits,
            self.nodes,
            search,
            self.keep,
            self.costates,
            self.final_only,
        )

    def chunk(self, rows: slice) -> Self:
        searched = self.searched and {name: array[..., rows] for name, array in self.searched.items()}
        return replace(self, draws=self.draws[rows], searched=searched)

    @property
    def times(self) -> np.ndarray:
        return self.nodes[-1:] if self.final_only else self.nodes

    def solve(self, advance: Advance) -> xr.Dataset:
        found = self.search(advance)
        variables = self.check(found)
        notes = negativity.explain(self._simulation(found), variables.pop(negativity.MARKS))
        series = dict(zip(self.model.controls, found.by_strategy("controls"), strict=True))
        series = {name: array for name, array in series.items() if name in self.keep}
        if self.costates:
            names = [f"costate_{state}" for state in self.model.states]
            series |= zip(names, found.by_strategy("costates"), strict=True)
        if self.final_only:
            series = {name: array[..., -1:].copy() for name, array in series.items()}
        result = build_dataset(self.model, self.draws, self.strategies, self.times, variables | series)
        return result.assign_attrs(notes) if notes else result

    def search(self, advance: Advance) -> Searches:
        if self.searched is None:
            return Searches.afresh(self, advance)
        advance(len(self.draws) * len(self.strategies))
        return Searches(
            self,
            {
                name: np.require(a.reshape(*a.shape[:-2], -1), None, ["C", "W"])
                for name, a in self.searched.items()
            },
        )

    def check(self, found: Searches) -> dict[str, np.ndarray]:
        """The variables over (strategy, draw) and perhaps time. Searches whose steps were too long go on."""
        paths = self._simulation(found).arrays(ignore)
        while True:
            drift = np.abs(found["objective"] - paths["objective"].ravel()) / found["scale"]
            drifted = np.isfinite(found["residual"]) & ~(drift <= INTEGRATION * self.tolerance)
            if not len(members := found.shorten_steps(np.flatnonzero(drifted))):
                return paths | self._judge(found, paths["status"], drift)
            before = found["controls"][..., members]
            found.run(members)
            changed = (found["controls"][..., members] != before).any(axis=(0, 1))
            for strategy in np.unique(members[changed] // len(self.draws)):
                for name, array in (
                    self._simulation(found, slice(strategy, strategy + 1)).arrays(ignore).items()
                ):
                    paths[name][strategy] = array[0]

    def _simulation(self, found: Searches, strategies: slice = slice(None)) -> Simulation:
        """Results come from `simulate`'s own path, so simulating the controls again reproduces them."""
        pairs = zip(found.by_strategy("controls")[:, strategies], self.model.controls.values(), strict=True)
        schedules = tuple(Schedule(self.nodes, values, True, control.baseline) for values, control in pairs)
        keep = tuple(name for name in self.keep if name not in self.model.controls)
        controls = Controls(schedules, self.strategies[strategies])
        return Simulation(
            self.model, self.draws, controls, self.times, keep, self.accuracy, self.hardware, self.room
        )

    def _judge(self, found: Searches, status: np.ndarray, drift: np.ndarray) -> dict[str, np.ndarray]:
        residual, simulated = found.by_strategy("residual"), status == OK
        grid_error = found.by_strategy("grid_errors").sum(axis=-1) + drift.reshape(status.shape)
        status[simulated & (residual + grid_error > self.tolerance)] = _TOO_COARSE
        status[simulated & (found.by_strategy("leap") > _FREE_LEAP)] = _PINNED
        status[simulated & (residual > CONVERGED * self.tolerance)] = _NOT_CONVERGED
        status[(status == _NOT_CONVERGED) & found.by_strategy("jumps")] = _NO_BEST
        status[np.isnan(residual) & (found.by_strategy("substeps") > 0)] = _NOT_FINITE
        iterations = found.by_strategy("iterations") + found.by_strategy("spent")
        return {"status": status, "iterations": iterations, "residual": residual, "grid_error": grid_error}


class Scouting(Optimization):
    """A `Job` of the searches alone. Its result's variables are an `Optimization`'s `searched`."""

    def solve(self, advance: Advance) -> xr.Dataset:
        found, shape = self.search(advance), (len(self.strategies), len(self.draws))
        data = {
            name: (
                (*("node", f"{name}_row")[: a.ndim - 1], "strategy", "draw"),
                a.reshape(*a.shape[:-1], *shape),
            )
            for name, a in found.items()
        }
        return xr.Dataset(
            data | {"status": (("strategy", "draw"), all_ok(shape))}, {"draw": self.draws.labels}
        )

    @property
    def bytes_per_draw(self) -> int:
        return self.scratch_per_draw
