"""Measures and their gradients by fixed steps, for many policies and draws in one batch of tiles."""

from collections.abc import Sequence
from itertools import compress
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from hivjax.compiler.programs import Recipe, stored_program
from hivjax.core.system import System
from hivjax.execution.hardware import TILE, Hardware, as_tiles, from_tiles, over_tiles
from hivjax.planning.direct import DirectTotals, is_direct
from hivjax.planning.ensemble import is_solved_alone
from hivjax.planning.grid import PolicyGrid
from hivjax.planning.limits import Measure, Summed
from hivjax.solvers.integrate import Stepping, integrate
from hivjax.solvers.pieces import Drive

_MOST_ROWS = 16  # measures differentiated in one pass; more would spill a tile's stages out of cache
_ALONE_A_CALL = 8  # members that are solved one by one


class Request(NamedTuple):
    """A policy to try on members given over (value, member).

    With no `weights` the answer is over (measure, member). With weights over (measure, member), it is the
    gradient of each measure's weighted sum, over (measure, entry of the policy).
    """

    policy: np.ndarray
    members: np.ndarray
    weights: np.ndarray | None = None


@stored_program
def program(
    system: System, sums: tuple[Summed, ...], steps: int, *, backward: bool, wide: bool, on_cpu: bool
) -> Recipe:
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

    return Recipe(over_tiles(solve, wide=wide), on_cpu=on_cpu, large=system.is_large)


class Evaluator:
    """Answers requests. Members are solved independently, so an answer does not depend on its batch."""

    def __init__(self, grid: PolicyGrid, measures: Sequence[Measure], steps: int, hardware: Hardware) -> None:
        self.grid, self.steps, self.hardware = grid, steps, hardware
        self._is_direct = np.array([is_direct(grid.future.system, each) for each in measures])
        self._direct = DirectTotals(grid, list(compress(measures, self._is_direct)))
        solved = list(compress(measures, ~self._is_direct))
        terms = [term for each in solved for term, _ in each.terms]
        self.sums = tuple(sorted({Summed.of(each.cells) for each in terms if each.cells}))
        self.periods = np.searchsorted(grid.knots, grid.stops[:-1], side="right") - 1
        self.picks = np.zeros((len(solved), 1 + len(self.sums) * len(grid.stops)))
        for row, each in zip(self.picks, solved, strict=True):
            row += sum(weight * self._pick(term) for term, weight in each.terms)
        n_blocks = -(-len(solved) // _MOST_ROWS) or 1
        self.blocks = np.split(np.pad(self.picks, ((0, -len(solved) % n_blocks), (0, 0))), n_blocks)
        member_bytes = (
            8 * _MOST_ROWS * len(grid.stops) * steps * (grid.model.system.states.size + len(self.sums) + 8)
        )
        self.width, self.n_tiles = TILE, hardware.tiles_per_call(1, member_bytes)
        if is_solved_alone(grid.model.system, hardware):
            self.width, self.n_tiles = 1, _ALONE_A_CALL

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
        call_size = self.n_tiles * self.width
        firsts, parts = range(0, len(owner), call_size), {}

        def work(first: int) -> None:
            rows = np.arange(first, min(first + call_size, len(owner)))
            padded = np.resize(rows, call_size)
            found = self._call(
                system, members[:, padded], efforts[..., owner[padded]], len(rows), backward=bool(given)
            )
            if weights is None:
                parts[first] = found
                return
            slopes = found[:, :-1, self.grid.columns] * weights[:, None, None, rows]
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

    def compile(self) -> None:
        """Ahead of need, on the model's own values."""
        request = Request(self.grid.status_quo, self.grid.future.values[:, None])
        (values,) = self([request])
        self([request._replace(weights=np.ones_like(values))])

    def _pick(self, measure: Measure) -> np.ndarray:
        row, stops = np.zeros(self.picks.shape[1]), self.grid.stops
        if measure.cells is None:
            row[0] = 1
            return row
        series = row[1 + self.sums.index(Summed.of(measure.cells)) * len(stops) :]
        series[np.searchsorted(stops, measure.time)] = 1
        if measure.since is not None:
            series[np.searchsorted(stops, measure.since)] = -1
        return row

    def _call(
        self, system: System, members: np.ndarray, efforts: np.ndarray, count: int, *, backward: bool
    ) -> np.ndarray:
        """For the first `count` members: over (measure, member), or (measure, period, control, member)."""
        found = np.empty((len(self._is_direct), *efforts.shape[: 2 * backward], count))
        if self._is_direct.any():
            direct = self._direct.slopes if backward else self._direct.values
            found[self._is_direct] = direct(members, efforts)[..., :count]
        if len(self.picks):
            hardware, width = self.hardware, self.width
            solve = program(
                system, self.sums, self.steps, backward=backward, wide=hardware.wide, on_cpu=hardware.on_cpu
            )
            # A large model is slow to compile, so with room for the most periods one program serves them all.
            room = (self.n_tiles, len(self.grid.stops)) if width == 1 else ()
            inputs = as_tiles(members, width, float), as_tiles(efforts, width, float, room)
            solved = [
                from_tiles(solve(inputs, (self.grid.stops, self.periods, picks), -(-count // width)))
                for picks in (self.blocks if backward else [self.picks])
            ]
            found[~self._is_direct] = np.concatenate(solved)[
                tuple(map(slice, (len(self.picks), *found.shape[1:])))
            ]
        return found
