"""Measures and their gradients by fixed steps, for many policies and draws in one batch of tiles."""

from collections.abc import Mapping, Sequence
from itertools import compress
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from hivjax.compiler.programs import cached_program, tuned_jit
from hivjax.core.system import System
from hivjax.core.variables import Selection
from hivjax.execution.hardware import TILE, Hardware, as_tiles, from_tiles, over_tiles
from hivjax.planning.grid import PolicyGrid
from hivjax.planning.limits import Measure
from hivjax.solvers.integrate import Stepping, integrate
from hivjax.solvers.pieces import Drive

_MOST_ROWS = 16  # measures differentiated in one pass; more would spill a tile's stages out of cache


class _Sum(NamedTuple):
    """Some of a variable's cells, in a form that can be part of a program's key."""

    variable: str
    rows: tuple[int, ...]

    @classmethod
    def of(cls, cells: Selection) -> "_Sum":
        return cls(cells.variable.name, tuple(cells.rows.tolist()))

    def over_time(self, series: Mapping[str, jax.Array]) -> jax.Array:
        found = series[self.variable]
        return found.reshape(len(found), -1, found.shape[-1])[:, np.array(self.rows)].sum(axis=1)


class Request(NamedTuple):
    """A policy to try on members given over (value, member).

    With no `weights` the answer is over (measure, member). With weights over (measure, member), it is the
    gradient of each measure's weighted sum, over (measure, entry of the policy).
    """

    policy: np.ndarray
    members: np.ndarray
    weights: np.ndarray | None = None


@cached_program
def program(
    system: System, sums: tuple[_Sum, ...], steps: int, *, backward: bool, wide: bool, on_cpu: bool
) -> Any:
    """Compiled, as a function of `((values, efforts), (stops, periods, picks), n_tiles)`.

    Each row of `picks` makes a measure from the objective and the `sums` at each stop, laid end to end.
    """
    keep = tuple(dict.fromkeys(each.variable for each in sums))

    def solve(inputs: Any, shared: Any) -> jax.Array:
        (values, efforts), (stops, periods, picks) = inputs, shared

        def measures(efforts: jax.Array) -> jax.Array:
            drive = Drive(efforts[periods])
            path = integrate(system, values, stops, drive, keep=keep, stepping=Stepping(steps, compact=True))
            found = jnp.concatenate([path.objective[None], *(each.over_time(path.series) for each in sums)])
            # An output may be undefined at times that no measure looks at, as a ratio is at the start.
            return picks @ jnp.where(picks.any(axis=0)[:, None], found, 0)

        if not backward:
            return measures(efforts)
        # Members do not interact, so one pass for a measure gives every member's own gradient.
        found, pull_back = jax.vjp(measures, efforts)
        return jax.vmap(lambda unit: pull_back(unit[:, None] * jnp.ones_like(found))[0])(jnp.eye(len(picks)))

    return tuned_jit(over_tiles(solve, wide=wide), on_cpu=on_cpu)


class Evaluator:
    """Answers requests. Members are solved independently, so an answer does not depend on its batch."""

    def __init__(self, grid: PolicyGrid, measures: Sequence[Measure], steps: int, hardware: Hardware) -> None:
        self.grid, self.steps, self.hardware = grid, steps, hardware
        self.sums = tuple(sorted({_Sum.of(each.cells) for each in measures if each.cells}))
        self.periods = np.searchsorted(grid.knots, grid.stops[:-1], side="right") - 1
        self.picks = np.zeros((len(measures), 1 + len(self.sums) * len(grid.stops)))
        for row, (_, cells, time, since, _) in zip(self.picks, measures, strict=True):
            if cells is None:
                row[0] = 1
                continue
            series = row[1 + self.sums.index(_Sum.of(cells)) * len(grid.stops) :]
            series[np.searchsorted(grid.stops, time)] = 1
            if since is not None:
                series[np.searchsorted(grid.stops, since)] = -1
        n_blocks = -(-len(measures) // _MOST_ROWS)
        self.blocks = np.split(np.pad(self.picks, ((0, -len(measures) % n_blocks), (0, 0))), n_blocks)
        member_bytes = (
            8 * _MOST_ROWS * len(grid.stops) * steps * (grid.model.system.states.size + len(self.sums) + 8)
        )
        self.call_size = TILE * hardware.tiles_per_call(1, member_bytes)

    def __call__(self, requests: Sequence[Request]) -> list[np.ndarray]:
        """Answer requests that all have weights, or all have none."""
        sizes = [request.members.shape[1] for request in requests]
        owner = np.repeat(np.arange(len(requests)), sizes)
        members = np.concatenate([request.members for request in requests], axis=1)
        efforts = np.moveaxis(self.grid.efforts(np.stack([request.policy for request in requests])), 0, -1)
        given = [request.weights for request in requests if request.weights is not None]
        weights = np.concatenate(given, axis=1) if given else None
        system = self.grid.future.system
        system = system.varying(list(compress(system.value_names, np.ptp(members, axis=1) > 0)))
        firsts, parts = range(0, len(owner), self.call_size), {}

        def work(first: int) -> None:
            rows = np.arange(first, min(first + self.call_size, len(owner)))
            padded = np.resize(rows, self.call_size)
            inputs = tuple(
                as_tiles(a, TILE, float) for a in (members[:, padded], efforts[..., owner[padded]])
            )
            if weights is None:
                parts[first] = self._run(system, inputs, self.picks, len(rows), backward=False)
                return
            slopes = np.concatenate(
                [self._run(system, inputs, b, len(rows), backward=True) for b in self.blocks]
            )
            slopes = slopes[: len(weights), :-1, self.grid.columns] * weights[:, None, None, rows]
            parts[first] = np.add.reduceat(slopes, np.flatnonzero(np.diff(owner[rows], prepend=-1)), axis=-1)

        self.hardware.each(work, firsts)
        if weights is None:
            return np.split(
                np.concatenate([parts[first] for first in firsts], axis=1), np.cumsum(sizes)[:-1], 1
            )
        sums = np.zeros((len(requests), len(weights), *self.grid.shape))
        for first in firsts:  # in a fixed order, so that threads never change the numbers
            sums[owner[first] : owner[first] + parts[first].shape[-1]] += np.moveaxis(parts[first], -1, 0)
        return list((sums * (self.grid.upper - self.grid.lower)).reshape(*sums.shape[:2], -1))

    def _run(
        self, system: System, inputs: Any, picks: np.ndarray, count: int, *, backward: bool
    ) -> np.ndarray:
        hardware = self.hardware
        solve = program(
            system, self.sums, self.steps, backward=backward, wide=hardware.wide, on_cpu=hardware.on_cpu
        )
        found = solve(inputs, (self.grid.stops, self.periods, picks), -(-count // TILE))
        return from_tiles(found)[..., :count]
