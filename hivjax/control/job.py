"""Solving every draw and strategy on one grid, and checking each answer under error control."""

import functools
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from hivjax.control import driver
from hivjax.control.problem import MAX_SUBSTEPS, Grid, Problem
from hivjax.control.strategies import bounds
from hivjax.core.draws import Draws
from hivjax.core.model import Model
from hivjax.core.system import System
from hivjax.engine.ensemble import Simulation
from hivjax.engine.hardware import TILE, Hardware, as_tiles, from_tiles, over_tiles, tuned_jit
from hivjax.engine.progress import Advance
from hivjax.engine.results import OK, build_dataset
from hivjax.engine.schedules import Controls, Schedule
from hivjax.engine.tile import row

# Shares of the tolerance. A search aims far below what counts as converged, since the controls' error
# is the square root of the objective's.
AIM, CONVERGED, INTEGRATION = 1e-3, 0.1, 0.2
NOT_CONVERGED = "not converged; raise max_iterations, or try the other method"
TOO_COARSE = "grid too coarse; raise intervals, or loosen tolerance"
NOT_FINITE = "too stiff, or a derivative is not finite; raise intervals, and check the rates"


@functools.lru_cache(maxsize=32)
def program(system: System, method: driver.Method, *, costates: bool, wide: bool, on_cpu: bool) -> Any:
    """The compiled search: of `((values, bounds, guess), (grid, aim, max_iterations), n_tiles)`."""

    def solve(inputs: Any, shared: Any) -> driver.Optimum:
        (values, limits, guess), (grid, aim, max_iterations) = inputs, shared
        problem = Problem(system, values, grid, row(limits, 0), row(limits, 1))
        return driver.search(problem, method, guess, aim, max_iterations, costates=costates)

    return tuned_jit(over_tiles(solve, wide=wide), on_cpu=on_cpu)


@dataclass(frozen=True)
class Optimization:
    """A checked request to optimise. It is a `Job`.

    `guess` is over (node, control, strategy). Members whose `substeps` prove too few are given more.
    """

    model: Model
    draws: Draws
    strategies: tuple[str, ...]
    method: driver.Method
    nodes: np.ndarray
    tolerance: float
    max_iterations: int
    keep: tuple[str, ...]
    costates: bool
    rtol: float
    hardware: Hardware
    final_only: bool = False
    guess: np.ndarray | None = None
    substeps: int = 1

    @property
    def members_per_draw(self) -> int:
        return len(self.strategies)

    @property
    def room(self) -> int:
        """Nodes that the compiled programs have room for. Grids of a like size share them."""
        return next(size for size in (2**k + 1 for k in range(7, 64, 2)) if size >= len(self.nodes))

    @property
    def bytes_per_draw(self) -> int:
        n_series = len(self.keep) + self.costates * len(self.model.states)
        n_values = n_series * (1 if self.final_only else len(self.nodes))
        return len(self.strategies) * (self.hardware.dtype.itemsize * n_values + 40)

    @property
    def scratch_per_draw(self) -> int:
        n_series = 2 * len(self.model.controls) + self.costates * len(self.model.states)
        return len(self.strategies) * self.hardware.dtype.itemsize * n_series * len(self.nodes)

    @property
    def identity(self) -> tuple[Any, ...]:
        limits = bounds(self.model, self.strategies)
        search = self.method, self.tolerance, self.max_iterations, self.rtol, self.substeps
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

    def chunk(self, rows: slice) -> "Optimization":
        return replace(self, draws=self.draws[rows])

    def solve(self, advance: Advance) -> xr.Dataset:
        variables = self.arrays(advance)
        del variables["substeps"]
        times = self.nodes[-1:] if self.final_only else self.nodes
        return build_dataset(self.model, self.draws, self.strategies, times, variables)

    def arrays(self, advance: Advance) -> dict[str, np.ndarray]:
        """Each variable over (strategy, draw, time) or (strategy, draw)."""
        found = _Searches(self)
        pending = np.tile(
            ~np.isin(np.arange(len(self.draws)), list(self.draws.faults(self.model.states))),
            len(self.strategies),
        )
        advance(int((~pending).sum()))
        substeps, paths = self.substeps, None
        while True:
            found.search(
                np.flatnonzero(pending), substeps, advance if substeps == self.substeps else lambda _: None
            )
            if paths is None or np.isfinite(found["residual"][pending]).any():
                paths = self._simulate(found)
            gap = np.abs(found["objective"] - paths["objective"].ravel()) / found["scale"]
            pending &= ~(gap <= INTEGRATION * self.tolerance) | np.isnan(found["residual"])
            if not pending.any() or 2 * substeps > MAX_SUBSTEPS:
                return self._assemble(found, paths, gap)
            substeps *= 2

    def _simulate(self, found: "_Searches") -> dict[str, np.ndarray]:
        """What is returned comes from `simulate`'s own path, so simulating the controls again reproduces it."""
        schedules = [
            Schedule(self.nodes, found.by_strategy("controls")[index], True, control.baseline)
            for index, control in enumerate(self.model.controls.values())
        ]
        keep = tuple(name for name in self.keep if name not in self.model.controls)
        controls, times = (
            Controls(tuple(schedules), self.strategies),
            self.nodes[-1:] if self.final_only else self.nodes,
        )
        job = Simulation(self.model, self.draws, controls, times, keep, self.rtol, self.hardware, self.room)
        return job.arrays(lambda _: None)

    def _assemble(
        self, found: "_Searches", paths: dict[str, np.ndarray], gap: np.ndarray
    ) -> dict[str, np.ndarray]:
        found["grid_error"] += gap
        numbers = {
            name: found.by_strategy(name) for name in ("iterations", "residual", "grid_error", "substeps")
        }
        status, residual = paths["status"], numbers["residual"]
        simulated = status == OK
        status[simulated & (residual + numbers["grid_error"] > self.tolerance)] = TOO_COARSE
        status[simulated & (residual > CONVERGED * self.tolerance)] = NOT_CONVERGED
        status[np.isnan(residual) & (numbers["substeps"] > 0)] = NOT_FINITE
        series = dict(zip(self.model.controls, found.by_strategy("controls"), strict=True))
        series = {name: array for name, array in series.items() if name in self.keep}
        if self.costates:
            series |= zip(
                (f"costate_{x}" for x in self.model.states), found.by_strategy("costates"), strict=True
            )
        if self.final_only:
            series = {name: array[..., -1:].copy() for name, array in series.items()}
        return paths | series | numbers


class _Searches(dict[str, np.ndarray]):
    """The searches' results. The last axis is the member: strategy by strategy, draw by draw."""

    def __init__(self, job: Optimization) -> None:
        self.job, self.dtype = job, job.hardware.dtype
        n, model = len(job.strategies) * len(job.draws), job.model
        shapes = dict.fromkeys(("objective", "scale", "residual", "grid_error"), ())
        shapes |= {"controls": (len(job.nodes), len(model.controls))}
        shapes |= {"costates": (len(job.nodes), len(model.states))} if job.costates else {}
        super().__init__({name: np.full((*shape, n), np.nan, self.dtype) for name, shape in shapes.items()})
        self.update(iterations=np.zeros(n, dtype=int), substeps=np.zeros(n, dtype=int))

    def by_strategy(self, name: str) -> np.ndarray:
        """Over (strategy, draw), or (row, strategy, draw, time)."""
        array = self[name].reshape(*self[name].shape[:-1], len(self.job.strategies), len(self.job.draws))
        return array if array.ndim == 2 else array.transpose(1, 2, 3, 0)

    def search(self, members: np.ndarray, substeps: int, advance: Advance) -> None:
        job, dtype, n_nodes = self.job, self.dtype, len(self.job.nodes)
        system, hardware, limits = job.model.system, job.hardware, bounds(job.model, job.strategies)
        guess = np.broadcast_to(
            limits.mean(axis=0) if job.guess is None else job.guess, (n_nodes, *limits.shape[1:])
        )
        guess = np.pad(guess, [(0, job.room - n_nodes), (0, 0), (0, 0)], mode="edge").astype(dtype)
        grid = Grid(
            np.pad(job.nodes, (0, job.room - n_nodes), mode="edge").astype(dtype), n_nodes - 1, substeps
        )
        shared = grid, dtype.type(AIM * job.tolerance), job.max_iterations
        member_bytes = 8 * job.room * (3 * len(system.states) + 40 * len(system.controls))
        size = TILE * hardware.tiles_per_call(4 if job.room < 200 else 1, member_bytes)
        solve = program(system, job.method, costates=job.costates, wide=hardware.wide, on_cpu=hardware.on_cpu)

        def work(part: np.ndarray) -> None:
            strategy, draw = np.divmod(np.pad(part, (0, size - len(part)), mode="edge"), len(job.draws))
            inputs = job.draws.values(draw), limits[..., strategy], guess[..., strategy]
            optimum = solve(tuple(as_tiles(a, TILE, dtype) for a in inputs), shared, -(-len(part) // TILE))
            where = slice(part[0], part[-1] + 1) if part[-1] - part[0] + 1 == len(part) else part
            failed = np.isnan(from_tiles(optimum.residual)[: len(part)])
            for name, array in optimum._asdict().items():
                if array is not None:
                    tiles = np.asarray(array)
                    self[name][..., where] = from_tiles(tiles[:, :n_nodes] if tiles.ndim > 2 else tiles)[
                        ..., : len(part)
                    ]
            self["controls"][..., part[failed]] = np.nan
            self["substeps"][where] = substeps
            advance(len(part))

        hardware.each(work, [members[first : first + size] for first in range(0, len(members), size)])
