"""Running the compiled search over many members, packed so that slow ones do not hold up the rest."""

import functools
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Generic, Self, TypeVar

import numpy as np

from hivjax.compiler.programs import cached_program, tuned_jit
from hivjax.control import driver, needles
from hivjax.control.problem import MAX_SUBSTEPS, Grid, Problem
from hivjax.control.specification import Specification
from hivjax.control.strategies import bounds
from hivjax.core.system import System
from hivjax.core.vectorized import for_solvers
from hivjax.execution.hardware import as_tiles, from_tiles, over_tiles, runner, tile_width
from hivjax.execution.progress import Advance, ignore

R = TypeVar("R", bound=Specification)

_CALL_BYTES = 2**20  # of controls; a call costs about a millisecond, however little it does
_MISJUDGED = driver.CONVERGED / 10  # the share of the tolerance that a local search may get wrong


@cached_program
def program(
    system: System, method: driver.Method, *, jumps: bool, costates: bool, wide: bool, on_cpu: bool
) -> Any:
    """The compiled search, a function of `((values, bounds, start), (grid, aim, limit, fewest), n_tiles)`."""

    def solve(inputs: Any, shared: Any) -> driver.Optimum:
        (values, limits, start), (grid, *until) = inputs, shared
        problem = Problem(for_solvers(system), runner(system, wide=wide, on_cpu=on_cpu), values, grid, limits)
        if jumps:
            return needles.search(problem, method.step_back, start, *until[:2], costates=costates)
        return driver.search(problem, method, start, *until, costates=costates)

    return tuned_jit(over_tiles(solve, wide=wide), on_cpu=on_cpu)


class Searches(dict[str, np.ndarray], Generic[R]):
    """The fields of `driver.Optimum`. The last axis is the member: strategy by strategy, draw by draw.

    A member's `substeps` are 0 if it cannot be run, and `spent` counts its earlier searches' iterations.
    One that `jumps` has proved to be beyond the method's local steps, and is searched by `needles`.
    """

    def __init__(self, job: R, fields: Mapping[str, np.ndarray]) -> None:
        super().__init__(fields)
        self.job, self.dtype, self.width = job, job.hardware.dtype, tile_width(job.model.system)
        self.setdefault("jumps", np.zeros(len(self["residual"]), bool))
        for name in ("misjudged", "leap"):
            self.setdefault(name, np.zeros_like(self["residual"]))
        self.limits = bounds(job.model, job.strategies)
        # Polishing one set of values costs next to nothing.
        early = (2e-2 if job.rough else 1e-3) if job.draws.columns else 1e-6
        self.aim = driver.Aim(*(self.dtype.type(job.tolerance * s) for s in (early, driver.CONVERGED / 2)))

    @classmethod
    def afresh(cls, job: R, advance: Advance) -> Self:
        """Search for every member, from the job's guess."""
        n, n_nodes, model = len(job.strategies) * len(job.draws), len(job.nodes), job.model
        shapes: dict[str, tuple[int, ...]] = dict.fromkeys(("objective", "scale", "floor", "residual"), ())
        shapes |= {"grid_errors": (n_nodes,)} | (
            {"costates": (n_nodes, model.system.states.size)} if job.costates else {}
        )
        found = cls(
            job, {name: np.full((*shape, n), np.nan, job.hardware.dtype) for name, shape in shapes.items()}
        )
        usable = ~np.isin(np.arange(len(job.draws)), list(job.draws.faults(model.system.unsigned)))
        usable = np.tile(usable, len(job.strategies))
        found.update(iterations=np.zeros(n, int), spent=np.zeros(n, int), substeps=job.substeps * usable)
        found["controls"] = found._guess().repeat(len(job.draws), axis=-1)
        found["controls"][..., ~usable] = np.nan
        advance(int((~usable).sum()))
        found.run(np.flatnonzero(usable), advance)
        return found

    def by_strategy(self, name: str) -> np.ndarray:
        """With the member axis as (strategy, draw) and any time axis last."""
        array = self[name].reshape(*self[name].shape[:-1], len(self.job.strategies), len(self.job.draws))
        return array if array.ndim == 2 else np.moveaxis(array, 0, -1)

    @property
    def converged(self) -> np.ndarray:
        return self["residual"] <= driver.CONVERGED * self.job.tolerance

    def moved_to(self, nodes: np.ndarray) -> "Searches[R]":
        """The same controls on a grid with more nodes. Costates are left to be found again."""
        job, old = self.job, np.searchsorted(nodes, self.job.nodes)
        guess = None if job.guess is None else _interpolate(job.guess, job.nodes, nodes)
        moved = Searches(replace(job, nodes=nodes, guess=guess), self)
        for name in self.keys() & {"controls", "costates"}:
            moved[name] = _interpolate(self[name], job.nodes, nodes)
        moved["grid_errors"] = np.zeros((len(nodes), len(self["residual"])), self.dtype)
        moved["grid_errors"][old] = self["grid_errors"]
        return moved

    def run(self, members: np.ndarray, advance: Advance = ignore) -> None:
        """Search on from these members' controls. Those that fail start again with shorter steps."""
        while len(members):
            for substeps in np.unique(self["substeps"][members]).tolist():
                self._search(members[self["substeps"][members] == substeps], substeps, advance)
            failed, advance = members[np.isnan(self["residual"][members])], ignore
            self["controls"][..., failed] = np.nan
            members = self.shorten_steps(failed)
            self["controls"][..., members] = self._guess()[..., members // len(self.job.draws)]
            self["iterations"][members] = self["spent"][members] = self["floor"][members] = 0
            self["jumps"][members] = False

    def shorten_steps(self, members: np.ndarray) -> np.ndarray:
        """Halve the steps of those members for which that is allowed, and return them."""
        members = members[2 * self["substeps"][members] <= MAX_SUBSTEPS]
        self["substeps"][members] *= 2
        return members

    def _guess(self) -> np.ndarray:
        """Over (node, control, strategy)."""
        guess = self.limits.mean(axis=0) if self.job.guess is None else self.job.guess
        return np.broadcast_to(guess, (len(self.job.nodes), *self.limits.shape[1:])).astype(self.dtype)

    def _search(self, members: np.ndarray, substeps: int, advance: Advance) -> None:
        self["spent"][members] += self["iterations"][members]
        self["iterations"][members] = 0
        self._descend(members[~self["jumps"][members]], substeps, advance)
        self._divert(members)
        self._round(members[self["jumps"][members]], substeps, self.job.max_iterations, advance, jumps=True)

    def _divert(self, members: np.ndarray) -> np.ndarray:
        """Mark the members that local steps cannot solve, and return the others."""
        self["jumps"][members] |= self["misjudged"][members] > _MISJUDGED * self.job.tolerance
        return members[~self["jumps"][members]]

    def _descend(self, members: np.ndarray, substeps: int, advance: Advance) -> None:
        """A tile runs as long as its slowest member, so all pause early and the unfinished are packed anew.

        Pauses come at fixed iterations, or before the first, so packing changes no number.
        """
        job = self.job
        first, *later = *(n for n in job.method.pauses if n < job.max_iterations), job.max_iterations
        fewest = self.width // 2 if len(members) > 8 * self.width else 0
        slow = self._round(members, substeps, first, advance, fewest)
        waiting = self["iterations"][slow] == 0
        slow = np.concatenate([slow[~waiting], self._round(slow[waiting], substeps, first, advance)])
        if 2 * substeps <= MAX_SUBSTEPS:
            # Steps that are too long can stall a search for good, so such members are handed back at once.
            before = self["objective"][slow]
            self._round(slow, 2 * substeps, 0, ignore)
            drift = np.abs(self["objective"][slow] - before) / self["scale"][slow]
            sound = drift <= job.tolerance
            failed, slow = self._divert(slow[~sound]), slow[sound]
            self["residual"][failed] = np.nan
            advance(len(failed))
        for limit in later:
            slow = self._round(slow[np.argsort(-self["residual"][slow])], substeps, limit, advance)
            slow = self._divert(slow)

    def _round(
        self,
        members: np.ndarray,
        substeps: int,
        limit: int,
        advance: Advance,
        fewest: int = 0,
        *,
        jumps: bool = False,
    ) -> np.ndarray:
        if not len(members):
            return members
        job, dtype, n_nodes = self.job, self.dtype, len(self.job.nodes)
        system, hardware = job.model.system.varying(job.draws.columns), job.hardware
        nodes = np.minimum(np.arange(job.room), n_nodes - 1)
        shared = Grid(job.nodes[nodes].astype(dtype), n_nodes - 1, substeps), self.aim, limit, fewest
        member_bytes = 8 * job.room * (3 * system.states.size + 40 * system.controls.size)
        on_cpu = int(np.clip(_CALL_BYTES // (8 * job.room * system.controls.size * self.width), 1, 16))
        n_tiles = hardware.tiles_per_call(on_cpu, member_bytes)
        solve = program(
            system, job.method, jumps=jumps, costates=job.costates, wide=hardware.wide, on_cpu=hardware.on_cpu
        )

        def unfinished(part: np.ndarray) -> np.ndarray:
            iterations = self["iterations"][part]
            stopped = (iterations > 0) & (limit == job.max_iterations)
            return (self["residual"][part] > self.aim.at(iterations)) & ~stopped

        def work(part: np.ndarray) -> None:
            count = -(-len(part) // self.width)
            padded = part[np.minimum(np.arange(count * self.width), len(part) - 1)]
            strategy, draw = np.divmod(padded, len(job.draws))
            tiled = functools.partial(as_tiles, width=self.width, dtype=dtype, room=(n_tiles,))
            start = driver.Start(
                tiled(self["controls"].take(padded, axis=-1), room=(n_tiles, job.room)),
                tiled(self["iterations"][padded], dtype=np.int32),
                tiled(self["floor"][padded]),
            )
            inputs = tiled(job.draws.values(draw)), tiled(self.limits[..., strategy]), start
            optimum = solve(inputs, shared, count)._asdict()
            where = slice(part[0], part[-1] + 1) if (np.diff(part) == 1).all() else part
            for name in optimum.keys() & self.keys():
                tiles = np.asarray(optimum[name])[:count]
                found = from_tiles(tiles[:, :n_nodes] if tiles.ndim > 2 else tiles)
                self[name][..., where] = found[..., : len(part)]
            handed_on = self["misjudged"][part] > _MISJUDGED * job.tolerance
            advance(len(part) if jumps else int((~unfinished(part) & ~handed_on).sum()))

        # Slow members share out evenly among threads only in small parts.
        slow = limit > max(job.method.pauses, default=0) and not hardware.wide
        size = self.width * (1 if slow else hardware.share(-(-len(members) // self.width), n_tiles))
        hardware.each(work, [members[first : first + size] for first in range(0, len(members), size)])
        return members[unfinished(members)]


def _interpolate(array: np.ndarray, old: np.ndarray, nodes: np.ndarray) -> np.ndarray:
    """Along the first axis, to `nodes` that include the `old` ones."""
    before = np.searchsorted(old, nodes, side="right") - 1
    found = array[before]
    for k in np.flatnonzero(old[before] != nodes):
        i = before[k]
        found[k] += (nodes[k] - old[i]) / (old[i + 1] - old[i]) * (array[i + 1] - array[i])
    return found
