"""Solving every draw and strategy on one grid, and checking each answer under error control."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import xarray as xr

from hivjax.control import compliance, starts
from hivjax.control.compliance import Compliance
from hivjax.control.driver import CONVERGED
from hivjax.control.searches import Searches, interpolate
from hivjax.control.specification import Specification
from hivjax.control.strategies import bounds
from hivjax.core.model import control_cells
from hivjax.core.variables import Variables
from hivjax.execution import negativity
from hivjax.execution.progress import Advance, ignore
from hivjax.execution.results import all_ok, build_dataset
from hivjax.execution.schedules import Controls, Schedule
from hivjax.execution.simulation import Simulation
from hivjax.status import OK

INTEGRATION = 0.25  # the share of the tolerance that the search's fixed steps may use up
_FREE_LEAP = 0.1  # of a control's range; what a pinned leap can lose goes with the fourth power of its size
_NOT_CONVERGED = "not converged; raise max_iterations, or try another method"
_UNSETTLED = "not converged; raise max_iterations, loosen tolerance, or give a start"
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
        n_values = (n_series + 3 * len(self.constraints)) * len(self.times)
        return len(self.strategies) * (self.hardware.dtype.itemsize * n_values + 40)

    @property
    def scratch_per_draw(self) -> int:
        n_series = 1 + 2 * self.model.system.controls.size + self.costates * self.model.system.states.size
        n_series += 40 * len(self.constraints) + (self.starts > 1) * n_series
        return len(self.strategies) * self.hardware.dtype.itemsize * n_series * len(self.nodes)

    @property
    def identity(self) -> tuple[Any, ...]:
        limits = bounds(self.model, self.strategies)
        search = self.method, self.tolerance, self.max_iterations, self.accuracy, self.substeps
        start = self.start and [(each.times, each.values, each.linear) for each in self.start.schedules]
        return (
            "optimize",
            self.strategies,
            limits,
            self.nodes,
            search,
            self.keep,
            self.costates,
            self.final_only,
            (self.fallback, self.constraints, start, self.starts, self.output_times),
        )

    def chunk(self, rows: slice) -> Self:
        searched = self.searched and {name: array[..., rows] for name, array in self.searched.items()}
        return replace(
            self, draws=self.draws[rows], searched=searched, start=self.start and self.start.for_draws(rows)
        )

    @property
    def times(self) -> np.ndarray:
        times = self.nodes if self.output_times is None else self.output_times
        return times[-1:] if self.final_only else times

    def solve(self, advance: Advance) -> xr.Dataset:
        found = self.search(advance)
        variables, kept = self.check(found)
        notes = self._simulation(found).explain(variables.pop(negativity.MARKS))
        variables |= {name: found.by_strategy(name) for name in starts.NAMES if name in found}
        controls = self._by_variable(self.model.system.controls, found["controls"])
        series = {name: array for name, array in controls.items() if name in self.keep}
        if self.costates:
            costates = self._by_variable(self.model.system.states, found["costates"])
            series |= {f"costate_{state}": array for state, array in costates.items()}
        result = build_dataset(self.model, self.draws, self.strategies, self.times, variables | series)
        result = kept.added_to(result) if kept else result
        return result.assign_attrs(notes) if notes else result

    def compile_check(self) -> None:
        middles = bounds(self.model, self.strategies).mean(axis=0)[..., None, None]
        self._under(np.tile(middles, (len(self.draws), len(self.nodes))), self.strategies).compile()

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

    def check(self, found: Searches[Self]) -> tuple[dict[str, np.ndarray], Compliance | None]:
        """The variables over (strategy, draw) and perhaps time. Searches whose steps were too long go on."""
        paths = self._simulation(found).arrays(ignore)
        while True:
            drift = np.abs(found["objective"] - paths["objective"].ravel()) / found["scale"]
            if kept := self._compliance(found):
                drift = np.maximum(drift, kept.drift)
            drifted = np.isfinite(found["residual"]) & ~(drift <= INTEGRATION * self.tolerance)
            if not len(members := found.shorten_steps(np.flatnonzero(drifted))):
                return paths | self._judge(found, paths["status"], drift, kept), kept
            before = found["controls"][..., members]
            found.run(members)
            changed = (found["controls"][..., members] != before).any(axis=(0, 1))
            for strategy in np.unique(members[changed] // len(self.draws)):
                for name, array in (
                    self._simulation(found, slice(strategy, strategy + 1)).arrays(ignore).items()
                ):
                    paths[name][strategy] = array[0]

    def _compliance(self, found: Searches[Self]) -> Compliance | None:
        if not self.constraints:
            return None
        keep = tuple(dict.fromkeys(each.quantity.name for each in self.constraints))
        closely = replace(
            self._simulation(found), times=compliance.times_checked(self.nodes), keep=keep, room=4 * self.room
        )
        return Compliance(found, closely.arrays(ignore))

    def _simulation(self, found: Searches[Self], strategies: slice = slice(None)) -> Simulation:
        """Results come from `simulate`'s own path, so simulating the controls again reproduces them."""
        return self._under(found.by_strategy("controls")[:, strategies], self.strategies[strategies])

    def _under(self, efforts: np.ndarray, strategies: tuple[str, ...]) -> Simulation:
        """`efforts` are over (cell, strategy, draw, node)."""
        pairs = zip(efforts, control_cells(self.model).values(), strict=True)
        schedules = tuple(Schedule(self.nodes, values, True, control.baseline) for values, control in pairs)
        keep = tuple(name for name in self.keep if name not in self.model.controls)
        controls = Controls(schedules, strategies)
        return Simulation(
            self.model, self.draws, controls, self.times, keep, self.accuracy, self.hardware, self.room
        )

    def _by_variable(self, known: Variables, cells: np.ndarray) -> dict[str, np.ndarray]:
        """From (node, cell, member) to (strategy, draw, time, its axes)."""
        cells = cells if self.times is self.nodes else interpolate(cells, self.nodes, self.times)
        last = np.moveaxis(cells.reshape(*cells.shape[:2], len(self.strategies), -1), (0, 1), (2, 3))
        return {
            name: last[..., known.rows(name)].reshape(last.shape[:3] + each.sizes)
            for name, each in known.items()
        }

    def _judge(
        self, found: Searches[Self], status: np.ndarray, drift: np.ndarray, kept: Compliance | None
    ) -> dict[str, np.ndarray]:
        residual, simulated = found.by_strategy("residual"), status == OK
        grid_error = found.by_strategy("grid_errors").sum(axis=-1) + drift.reshape(status.shape)
        status[simulated & (residual + grid_error > self.tolerance)] = _TOO_COARSE
        if kept:
            status[simulated & kept.breaks(self.tolerance)] = _TOO_COARSE
        status[simulated & (found.by_strategy("leap") > _FREE_LEAP)] = _PINNED
        status[simulated & (residual > CONVERGED * self.tolerance)] = _UNSETTLED if kept else _NOT_CONVERGED
        status[(status == _NOT_CONVERGED) & found.by_strategy("jumps")] = _NO_BEST
        for member, refusal in (kept.refusals() if kept else {}).items():
            status.flat[member] = refusal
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
