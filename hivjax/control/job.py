"""Solving every draw and strategy on one grid, and checking each answer under error control."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import xarray as xr

from hivjax.control.driver import CONVERGED
from hivjax.control.searches import Searches
from hivjax.control.specification import Specification
from hivjax.control.strategies import bounds
from hivjax.core.model import control_cells
from hivjax.core.variables import Variables
from hivjax.execution import negativity
from hivjax.execution.progress import Advance, ignore
from hivjax.execution.results import OK, all_ok, build_dataset
from hivjax.execution.schedules import Controls, Schedule
from hivjax.execution.simulation import Simulation

INTEGRATION = 0.25  # the share of the tolerance that the search's fixed steps may use up
_FREE_LEAP = 0.1  # what a pinned leap can lose goes with the fourth power of its size
_NOT_CONVERGED = "not converged; raise max_iterations, or try the other method"
_TOO_COARSE = "grid too coarse; raise intervals, or loosen tolerance"
_NO_BEST = "not converged; raise max_iterations, or use plan if the control switches on and off ever faster"
_PINNED = "perhaps not the best, for a control jumps where a state crosses a threshold; smooth that test"
_NOT_FINITE = "too stiff, or a derivative is not finite; raise intervals, and check the rates"


@dataclass(frozen=True)
class Optimization(Specification):
    """A checked request to optimise. It is a `Job`."""

    @property
    def bytes_per_draw(self) -> int:
        system = self.model.system
        known = system.reported + system.controls
        n_series = sum(known[name].size for name in self.keep) + self.costates * system.states.size
        n_values = n_series * (1 if self.final_only else len(self.nodes))
        return len(self.strategies) * (self.hardware.dtype.itemsize * n_values + 40)

    @property
    def scratch_per_draw(self) -> int:
        n_series = 1 + 2 * self.model.system.controls.size + self.costates * self.model.system.states.size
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
        notes = self._simulation(found).explain(variables.pop(negativity.MARKS))
        controls = self._by_variable(self.model.system.controls, found.by_strategy("controls"))
        series = {name: array for name, array in controls.items() if name in self.keep}
        if self.costates:
            costates = self._by_variable(self.model.system.states, found.by_strategy("costates"))
            series |= {f"costate_{state}": array for state, array in costates.items()}
        result = build_dataset(self.model, self.draws, self.strategies, self.times, variables | series)
        return result.assign_attrs(notes) if notes else result

    def search(self, advance: Advance) -> Searches[Self]:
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

    def check(self, found: Searches[Self]) -> dict[str, np.ndarray]:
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

    def _simulation(self, found: Searches[Self], strategies: slice = slice(None)) -> Simulation:
        """Results come from `simulate`'s own path, so simulating the controls again reproduces them."""
        pairs = zip(
            found.by_strategy("controls")[:, strategies], control_cells(self.model).values(), strict=True
        )
        schedules = tuple(Schedule(self.nodes, values, True, control.baseline) for values, control in pairs)
        keep = tuple(name for name in self.keep if name not in self.model.controls)
        controls = Controls(schedules, self.strategies[strategies])
        return Simulation(
            self.model, self.draws, controls, self.times, keep, self.accuracy, self.hardware, self.room
        )

    def _by_variable(self, known: Variables, cells: np.ndarray) -> dict[str, np.ndarray]:
        """From (cell, strategy, draw, node) to (strategy, draw, time, its axes)."""
        last = np.moveaxis(cells[..., -1:].copy() if self.final_only else cells, 0, -1)
        return {
            name: last[..., known.rows(name)].reshape(last.shape[:3] + each.sizes)
            for name, each in known.items()
        }

    def _judge(self, found: Searches[Self], status: np.ndarray, drift: np.ndarray) -> dict[str, np.ndarray]:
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
