"""Running the compiled search over many members, packed so that slow ones do not hold up the rest."""

import functools
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Generic, Self, TypeVar

import numpy as np

from hivjax.compiler.programs import Recipe, stored_program
from hivjax.control import driver, multipliers, needles, riccati, starts
from hivjax.control.constraints import Bounded, Checkpoints, with_middles
from hivjax.control.coupling import coupling
from hivjax.control.newton import Newton
from hivjax.control.penalties import Constrained, Tallied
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
_PATIENCE = 128  # sweeps of a small model, after which Newton's method is worth compiling
_FALLBACK_STEPS = 384
_STEPS_AN_UPDATE = 100  # of multipliers
STIFF = 8  # substeps
FEW = 8  # members, whose Newton steps are worth a narrow program of their own if they are stiff
_NARROW_ROOM = 769  # nodes; the grids of such members soon outgrow a smaller program


@stored_program
def program(
    system: System,
    method: driver.Method,
    bounded: tuple[Bounded, ...] = (),
    *,
    jumps: bool,
    costates: bool,
    wide: bool,
    on_cpu: bool,
) -> Recipe:
    """The compiled search, a function of `((values, bounds, start), (grid, *until), n_tiles)`."""

    def solve(inputs: Any, shared: Any) -> driver.Optimum:
        (values, limits, start), (grid, *until) = inputs, shared
        compiled, given = (
            for_solvers(system),
            (runner(system, wide=wide, on_cpu=on_cpu), values, grid, limits),
        )
        problem = (
            Constrained(Tallied(compiled, bounded), *given, start.tolls)
            if bounded
            else Problem(compiled, *given)
        )
        if jumps:
            return needles.search(problem, method.step_back, start, *until[:2], costates=costates)
        return driver.search(problem, method, start, *until, costates=costates)

    return Recipe(over_tiles(solve, wide=wide), on_cpu=on_cpu, large=True)  # even for a small model


class Searches(dict[str, np.ndarray], Generic[R]):
    """The fields of `driver.Optimum`. The last axis is the member: strategy by strategy, draw by draw.

    A member's `substeps` are 0 if it cannot be run, and `spent` counts its earlier searches' iterations.
    One that `jumps` has proved to be beyond the method's local steps, and is searched by `needles`.
    One that `is_slow` goes straight to the job's fallback method. For constraints, see `multipliers`.
    """

    def __init__(self, job: R, fields: Mapping[str, np.ndarray]) -> None:
        super().__init__(fields)
        self.job, self.dtype, self.width = job, job.hardware.dtype, tile_width(job.model.system)
        for name in ("jumps", "is_slow"):
            self.setdefault(name, np.zeros(len(self["residual"]), bool))
        for name in ("misjudged", "leap"):
            self.setdefault(name, np.zeros_like(self["residual"]))
        self.limits = bounds(job.model, job.strategies)
        self.layout = Checkpoints(job.constraints, job.nodes)
        # Polishing one set of values costs next to nothing.
        early = (2e-2 if job.rough else 1e-3) if job.draws.columns else 1e-6
        self.aim = driver.Aim(*(self.dtype.type(job.tolerance * s) for s in (early, driver.CONVERGED / 2)))

    @classmethod
    def afresh(cls, job: R, advance: Advance) -> Self:
        """Search for every member, and keep the best of its starts."""
        found = cls._from_guess(job, advance)
        if job.starts > 1:
            ends = [found.end]
            for controls in starts.others(found.limits, job.starts - 1):
                guess = {"controls": np.broadcast_to(controls, (len(job.nodes), *controls.shape))}
                rival = cls._from_guess(replace(job, guess=guess, start=None), ignore)
                ends.append(rival.end)
                is_better = rival.end.beats(found.end, constrained=bool(job.constraints))
                for name, array in found.items():
                    array[..., is_better] = rival[name][..., is_better]
            found.update(zip(starts.NAMES, starts.distinct(ends), strict=True))
        return found

    @property
    def end(self) -> starts.End:
        error = self["scale"] * (self.job.tolerance + self["grid_errors"].sum(axis=0))
        return starts.End(self["objective"].copy(), error, self.converged)

    @classmethod
    def _from_guess(cls, job: R, advance: Advance) -> Self:
        n, n_nodes, model = len(job.strategies) * len(job.draws), len(job.nodes), job.model
        shapes: dict[str, tuple[int, ...]] = dict.fromkeys(("objective", "scale", "floor", "residual"), ())
        shapes |= {"grid_errors": (n_nodes,), "controls": (n_nodes, model.system.controls.size)}
        if job.costates:
            shapes["costates"] = (n_nodes, model.system.states.size)
        if job.constraints:
            shapes |= dict.fromkeys(multipliers.BY_POINT, (n_nodes, 2 * len(job.constraints)))
            shapes |= {"penalty": (), "worth": ()}
        found = cls(
            job, {name: np.full((*shape, n), np.nan, job.hardware.dtype) for name, shape in shapes.items()}
        )
        usable = ~np.isin(np.arange(len(job.draws)), list(job.draws.faults(model.system.unsigned)))
        usable = np.tile(usable, len(job.strategies))
        found.update(iterations=np.zeros(n, int), spent=np.zeros(n, int), substeps=job.substeps * usable)
        found._begin(np.flatnonzero(usable))
        advance(int((~usable).sum()))
        found.run(np.flatnonzero(usable), advance)
        return found

    def by_strategy(self, name: str) -> np.ndarray:
        """With the member axis as (strategy, draw) and any time axis last."""
        array = self[name].reshape(*self[name].shape[:-1], len(self.job.strategies), len(self.job.draws))
        return array if array.ndim == 2 else np.moveaxis(array, 0, -1)

    @property
    def converged(self) -> np.ndarray:
        """To an optimum that meets its constraints."""
        is_relaxed = multipliers.is_relaxed(self) if self.job.constraints else np.False_
        return (self["residual"] <= driver.CONVERGED * self.job.tolerance) & ~is_relaxed

    def as_guess(self) -> dict[str, np.ndarray]:
        """From a member for each strategy. One that did not converge is set back to where it began."""
        self._begin(np.flatnonzero(~self.converged))
        return {name: self[name] for name in ("controls", "is_slow", "multipliers", "worth") if name in self}

    def moved_to(self, nodes: np.ndarray) -> "Searches[R]":
        """The same controls on a grid with more nodes. Costates are left to be found again."""
        job, old = self.job, np.searchsorted(nodes, self.job.nodes)
        guess, fields = (_moved(each, job.nodes, nodes) for each in (job.guess, self))
        moved = Searches(replace(job, nodes=nodes, guess=guess), fields)
        if job.constraints:  # Newton's method finds which bounds are active only slowly under a stiff penalty
            moved["penalty"] = np.where(self.converged, multipliers.FIRST_PENALTY, self["penalty"]).astype(
                self.dtype
            )
        moved["grid_errors"] = np.zeros((len(nodes), len(self["residual"])), self.dtype)
        moved["grid_errors"][old] = self["grid_errors"]
        return moved

    @property
    def narrow_room(self) -> int:
        return max(self.job.room, _NARROW_ROOM)

    def grid(self, substeps: int, room: int) -> Grid:
        nodes = self.job.nodes
        return Grid(
            np.pad(nodes, (0, room - len(nodes)), "edge").astype(self.dtype), len(nodes) - 1, substeps
        )

    def run(self, members: np.ndarray, advance: Advance = ignore) -> None:
        """Search on from these members' controls. Those that fail try again with shorter steps.

        They go back to their start, unless an earlier search has got them somewhere.
        """
        while len(members):
            for substeps in np.unique(self["substeps"][members]).tolist():
                self._search(members[self["substeps"][members] == substeps], substeps, advance)
            failed, advance = members[np.isnan(self["residual"][members])], ignore
            lost = failed[(self["spent"][failed] == 0) | ~np.isfinite(self["objective"][failed])]
            self["controls"][..., lost] = np.nan
            members = self.shorten_steps(failed)
            self._begin(np.intersect1d(members, lost))

    def shorten_steps(self, members: np.ndarray) -> np.ndarray:
        """Halve the steps of those members for which that is allowed, and return them."""
        members = members[2 * self["substeps"][members] <= MAX_SUBSTEPS]
        self["substeps"][members] *= 2
        return members

    def _begin(self, members: np.ndarray) -> None:
        job, (strategies, draws) = self.job, np.divmod(members, len(self.job.draws))
        first = {"controls": self.limits.mean(axis=0), "penalty": multipliers.FIRST_PENALTY}
        zeros = "iterations", "spent", "floor", "jumps", "is_slow", "worth", *multipliers.BY_POINT
        for name, value in (dict.fromkeys(zeros, 0) | first | dict(job.guess)).items():
            if name in self:
                self[name][..., members] = np.take(value, strategies, axis=-1) if np.ndim(value) else value
        if job.start and (job.start.by_draw or not job.guess):
            for strategy in np.unique(strategies).tolist():
                own = members[strategies == strategy]
                given = starts.at_nodes(job.start, job.nodes, strategy, draws[strategies == strategy])
                self["controls"][..., own] = np.where(np.isnan(given), self["controls"][..., own], given)

    def _search(self, members: np.ndarray, substeps: int, advance: Advance) -> None:
        job, most = self.job, self.job.max_iterations
        if job.constraints:
            return self._keep_to_constraints(members, substeps, advance)
        self._count_afresh(members)
        left, patience = members[~self["jumps"][members]], _PATIENCE * riccati.cost_of(job.model.system)
        if job.fallback and patience < most:
            known = self["is_slow"][left]
            left = np.append(
                left[known], self._descend(left[~known], job.method, substeps, patience, advance)
            )
            self["is_slow"][left] = True
            left = self._descend(left, job.fallback, substeps, min(patience + _FALLBACK_STEPS, most), advance)
            self["is_slow"][left] = False
        self._descend(left, job.method, substeps, most, advance)
        self._divert(members)
        self._round(members[self["jumps"][members]], job.method, substeps, most, advance, jumps=True)

    def _count_afresh(self, members: np.ndarray) -> None:
        self["spent"][members] += self["iterations"][members]
        self["iterations"][members] = 0

    def _keep_to_constraints(self, members: np.ndarray, substeps: int, advance: Advance) -> None:
        job = self.job
        self._appraise(members[self["worth"][members] == 0], substeps)
        self._count_afresh(members)
        allowed, limit = self["spent"] + job.max_iterations, min(_STEPS_AN_UPDATE, job.max_iterations)

        def search(left: np.ndarray) -> np.ndarray:
            self._round(left, job.method, substeps, limit, ignore, surveys=False)
            self._count_afresh(left)
            return self["spent"][left] < allowed[left]

        multipliers.iterate(self.layout, self, members, search, job.tolerance, advance)
        if not coupling(job.model.system).is_quadratic:
            survey = Searches(job, {name: array.copy() for name, array in self.items()})
            survey._round(members, job.method, substeps, 0, ignore)
            self["residual"][members] += survey["misjudged"][members]

    def _appraise(self, members: np.ndarray, substeps: int) -> None:
        """The objective's `worth` is its size under middling controls, for at a start it may be zero."""
        start = self["controls"][..., members]
        self["controls"][..., members] = self.limits.mean(axis=0)[:, members // len(self.job.draws)]
        self._round(members, self.job.method, substeps, 0, ignore, surveys=False)
        is_zero = self["scale"][members] < np.finfo(self.dtype).tiny ** 0.5
        self["worth"][members] = np.where(is_zero, 1, self["scale"][members])
        self["controls"][..., members] = start

    def _divert(self, members: np.ndarray) -> np.ndarray:
        """Mark the members that local steps cannot solve, and return the others."""
        self["jumps"][members] |= self["misjudged"][members] > _MISJUDGED * self.job.tolerance
        return members[~self["jumps"][members]]

    def _descend(
        self, members: np.ndarray, method: driver.Method, substeps: int, most: int, advance: Advance
    ) -> np.ndarray:
        """Search up to the iteration `most`, and return the members that should go on.

        A tile runs as long as its slowest member, so all pause early and the unfinished are packed anew.
        Pauses come at fixed iterations, or before the first, so packing changes no number.
        """
        job = self.job
        first, *later = *(n for n in method.pauses if n < most), most
        fewest = self.width // 2 if len(members) > 8 * self.width else 0
        slow = self._round(members, method, substeps, first, advance, fewest)
        waiting = self["iterations"][slow] == 0
        slow = np.concatenate([slow[~waiting], self._round(slow[waiting], method, substeps, first, advance)])
        if 2 * substeps <= MAX_SUBSTEPS:
            # Steps that are too long can stall a search for good, so such members are handed back at once.
            before = self["objective"][slow]
            self._round(slow, method, 2 * substeps, 0, ignore)
            drift = np.abs(self["objective"][slow] - before) / self["scale"][slow]
            sound = drift <= job.tolerance
            failed, slow = self._divert(slow[~sound]), slow[sound]
            self["residual"][failed] = np.nan
            advance(len(failed))
        for limit in later:
            slow = slow[np.argsort(-self["residual"][slow])]
            is_past = (self["iterations"][slow] >= limit) & (limit < most)  # as after another method
            going = self._round(slow[~is_past], method, substeps, limit, advance)
            slow = self._divert(np.append(slow[is_past], going))
        return slow

    def _round(
        self,
        members: np.ndarray,
        method: driver.Method,
        substeps: int,
        limit: int,
        advance: Advance,
        fewest: int = 0,
        *,
        jumps: bool = False,
        surveys: bool = True,
    ) -> np.ndarray:
        if not len(members):
            return members
        job, dtype, n_nodes = self.job, self.dtype, len(self.job.nodes)
        is_few = not job.draws.columns and len(members) <= FEW
        is_narrow = is_few and isinstance(method, Newton) and substeps >= STIFF
        width, room = (FEW, self.narrow_room) if is_narrow else (self.width, job.room)
        system, hardware = job.model.system.varying(job.draws.columns), job.hardware
        shared = self.grid(substeps, room), self.aim, limit, fewest, surveys
        member_bytes = 8 * room * (3 * system.states.size + 40 * system.controls.size)
        on_cpu = int(np.clip(_CALL_BYTES // (8 * room * system.controls.size * width), 1, 16))
        n_tiles = hardware.tiles_per_call(on_cpu, member_bytes)
        bounded = tuple(each.quantity for each in job.constraints)
        solve = program(
            system,
            method,
            bounded,
            jumps=jumps,
            costates=job.costates,
            wide=hardware.wide,
            on_cpu=hardware.on_cpu,
        )

        def unfinished(part: np.ndarray) -> np.ndarray:
            iterations = self["iterations"][part]
            stopped = (iterations > 0) & (limit == job.max_iterations)
            return (self["residual"][part] > self.aim.at(iterations)) & ~stopped

        def work(part: np.ndarray) -> None:
            count = -(-len(part) // width)
            padded = part[np.minimum(np.arange(count * width), len(part) - 1)]
            strategy, draw = np.divmod(padded, len(job.draws))
            tiled = functools.partial(as_tiles, width=width, dtype=dtype, room=(n_tiles,))
            start = driver.Start(
                tiled(self["controls"].take(padded, axis=-1), room=(n_tiles, room)),
                tiled(self["iterations"][padded], dtype=np.int32),
                tiled(self["floor"][padded]),
            )
            if bounded:
                tolls = multipliers.tolls(self.layout, self, padded)
                start = start._replace(tolls=tolls._make(tiled(a, room=(n_tiles, room)) for a in tolls))
            inputs = tiled(job.draws.values(draw)), tiled(self.limits[..., strategy]), start
            optimum = solve(inputs, shared, count)._asdict()
            where = slice(part[0], part[-1] + 1) if (np.diff(part) == 1).all() else part
            for name in optimum.keys() & self.keys():
                tiles = np.asarray(optimum[name])[:count]
                found = from_tiles(tiles[:, :n_nodes] if tiles.ndim > 2 else tiles)
                # The states that tally totals come last, and their costates are left out.
                self[name][..., where] = found[*map(slice, self[name].shape[:-1]), : len(part)]
            handed_on = self["misjudged"][part] > _MISJUDGED * job.tolerance
            advance(len(part) if jumps else int((~unfinished(part) & ~handed_on).sum()))

        # Slow members share out evenly among threads only in small parts.
        slow = limit > max(method.pauses, default=0) and not hardware.wide
        size = width * (1 if slow else hardware.share(-(-len(members) // width), n_tiles))
        hardware.each(work, [members[first : first + size] for first in range(0, len(members), size)])
        return members[unfinished(members)]


def _moved(fields: Mapping[str, np.ndarray], old: np.ndarray, nodes: np.ndarray) -> dict[str, np.ndarray]:
    moved = dict(fields)
    for name in fields.keys() & {"controls", "costates"}:
        moved[name] = interpolate(fields[name], old, nodes)
    for name in fields.keys() & multipliers.BY_POINT:
        by_point = interpolate(multipliers.by_point(fields[name]), with_middles(old), with_middles(nodes))
        moved[name] = multipliers.by_node(by_point)
    return moved


def interpolate(array: np.ndarray, old: np.ndarray, nodes: np.ndarray) -> np.ndarray:
    """Along the first axis."""
    before = np.searchsorted(old, nodes, side="right") - 1
    found = array[before]
    for k in np.flatnonzero(old[before] != nodes):
        i = before[k]
        found[k] += (nodes[k] - old[i]) / (old[i + 1] - old[i]) * (array[i + 1] - array[i])
    return found
