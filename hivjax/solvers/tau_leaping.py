"""Demographic noise: each flow moves a random whole number of people in each short step (tau-leaping).

A step holds each flow's rate per person at its midpoint value. People in a state leave it, by one flow at
most, with the exact chance for those rates, so no count can fall below zero. Those who arrive during the step
then get their own chance to move on, which makes means accurate to second order in the step.
"""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from hivjax.core.system import System
from hivjax.solvers import counts
from hivjax.execution.simulation import Simulation
from hivjax.compiler.programs import cached_program, tuned_jit
from hivjax.execution.hardware import TILE, as_tiles, from_tiles, over_tiles
from hivjax.solvers.pieces import Drive, Piece, Tile, over_members
from hivjax.execution.progress import Advance
from hivjax.execution.results import OK
from hivjax.compiler.runner import row, set_row
from hivjax.execution.schedules import find_stops

TURNOVER = 0.1  # the share of any state that may enter or leave it in one step
_FEW, _FEW_CAUTION = 10, 4  # near extinction the order of events matters, so steps are five times shorter
_STEPS_TO_HORIZON, _SHORTEST_SHARE = 8, 256
MAX_LEAPS = 2**20
_MOST_PEOPLE = 2.0**53  # past this a float cannot count
_RUNNING, _NEGATIVE_START, _NEGATIVE_RATE, _NOT_FINITE, _TOO_MANY = range(5)
_REASONS = np.array(
    [
        OK,
        "a starting value works out negative; check the parameters that it depends on",
        "a flow's rate is negative, which cannot be counted; write it as two flows, one each way",
        "a rate or state is not finite, or too large to count; look for division by zero or unbounded growth",
        "too many steps to count people; check the fastest rates, or shorten the span",
    ],
    dtype=object,
)


class _Walk(NamedTuple):
    """A tile on its way. Members are the last axis."""

    x: jax.Array
    sums: jax.Array  # the totals since the last stop, and last the running cost since the start
    leaps: jax.Array
    outcome: jax.Array


class _Network:
    """The flows as arrays. The outside world is one more state, after the model's own."""

    def __init__(self, system: System, people: Sequence[str]) -> None:
        places, flows = [*system.states, None], system.flows.values()
        self.system = system
        self.sources = np.array([places.index(flow.source) for flow in flows])
        self.targets = np.array([places.index(flow.target) for flow in flows])
        self.whole = np.array([state in people for state in system.states])[:, None]
        self.counted = np.array([flow.source in people or flow.target in people for flow in flows])
        self.entering = (self.sources == len(system.states))[:, None]

    def rates(self, t: Any, x: jax.Array, u: Any, p: Any) -> jax.Array:
        found = over_members(lambda *txup: list(self.system.rates(*txup).values()), t, jnp.unstack(x), u, p)
        return jnp.stack(found)

    def by_state(self, by_flow: jax.Array, ends: np.ndarray) -> jax.Array:
        rows, zero = jnp.unstack(by_flow), jnp.zeros_like(by_flow[0])
        states = range(len(self.system.states))
        return jnp.stack([sum((rows[k] for k in np.flatnonzero(ends == i)), zero) for i in states])

    def at_source(self, by_state: jax.Array) -> jax.Array:
        rows = [*jnp.unstack(by_state), jnp.zeros_like(by_state[0])]
        return jnp.stack([rows[source] for source in self.sources])

    def move(self, x: jax.Array, mid: jax.Array, expected: jax.Array, levels: jax.Array) -> tuple[Any, Any]:
        """The new state and each flow's amount, given the amounts `expected` if the state stayed at `mid`."""
        out = self.by_state(expected, self.sources)
        exposure = jnp.where(mid > 0, out / mid, 0)
        resident = -jnp.expm1(-exposure)
        arrival = jnp.where(exposure > 1e-6, 1 - resident / exposure, exposure / 2)  # at a uniform time
        share = jnp.where(expected > 0, expected / self.at_source(out), 0)

        def one_round(carry: Any, inputs: Any) -> Any:
            (pool, stayed, moved), (chance, entries, level) = carry, inputs
            chances = jnp.where(self.entering, entries, share * self.at_source(chance))
            left, amounts = self._draw(pool, chances, level)
            return (self.by_state(amounts, self.targets), stayed + left, moved + amounts), None

        rounds = jnp.stack([resident, arrival]), jnp.stack([expected, 0 * expected]), levels
        (arrived, stayed, moved), _ = lax.scan(one_round, (x, 0 * x, 0 * expected), rounds)
        return stayed + arrived, moved

    def _draw(self, pool: jax.Array, chances: jax.Array, levels: jax.Array) -> tuple[Any, Any]:
        """Multinomial counts, as one binomial for each flow among those whom earlier flows have left."""

        def one_flow(carry: Any, inputs: Any) -> Any:
            (pool, unspent), (source, entering, counted, chance, level) = carry, inputs
            n, rest = row(pool, source), row(unspent, source)
            p = jnp.where(rest > chance, chance / rest, jnp.sign(chance))
            draws = (
                lambda: n * p,
                lambda: chance,
                lambda: counts.binomial(level, n, p),
                lambda: counts.poisson(level, chance),
            )
            amount = lax.switch(2 * counted + entering, draws)
            return (set_row(pool, source, n - amount), set_row(unspent, source, rest - chance)), amount

        pool = jnp.concatenate([pool, pool[:1]])  # a row for the outside world, whose value is not used
        kinds = self.entering[:, 0].astype(int), self.counted.astype(int)
        (pool, _), amounts = lax.scan(
            one_flow, (pool, jnp.ones_like(pool)), (self.sources, *kinds, chances, levels)
        )
        return pool[:-1], amounts


class _Leaper:
    """One tile's steps. Each member has its own clock and random numbers, so none affects another."""

    def __init__(
        self, network: _Network, tile: Tile, keys: jax.Array, totals: Sequence[str], longest: Any
    ) -> None:
        self.network, self.tile, self.keys, self.totals, self.longest = network, tile, keys, totals, longest
        x0 = jnp.stack(tile.x0)
        self.least = jnp.where(network.whole, 1, 1e-3 * jnp.where(x0 > 0, x0, 1))
        self.start = _Walk(
            jnp.where(network.whole, jnp.round(x0), x0),
            jnp.zeros((len(totals) + 1, x0.shape[1])),
            jnp.zeros(x0.shape[1], jnp.uint32),
            jnp.where(tile.system.starts_negative(tile.x0), _NEGATIVE_START, _RUNNING),
        )

    def cross(self, piece: Piece, controls: Any, walk: _Walk) -> _Walk:
        def going(state: tuple[jax.Array, _Walk]) -> jax.Array:
            return (state[0] < 1) & (state[1].outcome == _RUNNING) & (piece.length > 0)

        def step(state: tuple[jax.Array, _Walk]) -> Any:
            return jax.tree.map(
                functools.partial(jnp.where, going(state)), self._leap(piece, controls, *state), state
            )

        return lax.while_loop(lambda state: going(state).any(), step, (self.tile.zero, walk))[1]

    def _leap(self, piece: Piece, controls: Any, s: jax.Array, walk: _Walk) -> tuple[jax.Array, _Walk]:
        network, p, x = self.network, self.tile.p, walk.x
        now = network.rates(piece.time(s), x, controls(piece.fraction(s)), p)
        gain, loss = network.by_state(now, network.targets), network.by_state(now, network.sources)
        caution = 1 + _FEW_CAUTION * network.whole * _FEW / jnp.maximum(x, _FEW)
        pace = jnp.max(caution * jnp.maximum(gain, loss * (x > 0)) / jnp.maximum(x, self.least), axis=0)
        remaining = (1 - s) * piece.length
        # With no error control, a step goes only part of the way to where a pulse could begin.
        ahead = piece.horizon(network.system, p, s)
        safe = jnp.maximum((ahead - s) * piece.length / _STEPS_TO_HORIZON, self.longest / _SHORTEST_SHARE)
        longest = jnp.where(ahead < 1, jnp.minimum(safe, self.longest), self.longest)
        n_steps = jnp.maximum(1, jnp.ceil(remaining * jnp.maximum(pace / TURNOVER, 1 / longest) - 1e-9))
        ds, dt = (1 - s) / n_steps, remaining / n_steps

        t, u = piece.time(s + ds / 2), controls(piece.fraction(s + ds / 2))
        mid = jnp.maximum(x + dt / 2 * (gain - loss), 0)
        expected = dt * jnp.maximum(network.rates(t, mid, u, p), 0)
        after, moved = network.move(x, mid, expected, self._levels(walk.leaps, len(expected)))
        sums = walk.sums + self._gains(t, dt, (x + after) / 2, u, moved)

        finite = jnp.isfinite(now + expected).all(axis=0) & (after < _MOST_PEOPLE).all(axis=0)
        faults = [~finite, (now < 0).any(axis=0), walk.leaps >= MAX_LEAPS]
        outcome = jnp.select(faults, [_NOT_FINITE, _NEGATIVE_RATE, _TOO_MANY], walk.outcome)
        return jnp.where(n_steps > 1, s + ds, 1), _Walk(after, sums, walk.leaps + 1, outcome)

    def _levels(self, leaps: jax.Array, n_flows: int) -> jax.Array:
        """Uniform numbers strictly between 0 and 1, over (round, flow, member)."""

        def of_member(key: jax.Array, leap: jax.Array) -> jax.Array:
            return jax.random.bits(jax.random.fold_in(key, leap), (2, n_flows), jnp.uint64)

        return ((jax.vmap(of_member, out_axes=2)(self.keys, leaps) >> 12) + 0.5) * 2.0**-52

    def _gains(self, t: Any, dt: Any, x: jax.Array, u: Any, moved: jax.Array) -> jax.Array:
        """A total of flows gains the people who moved; any other, and the cost, its rate times the step."""
        system = self.network.system
        amounts = dict(zip(system.flows, jnp.unstack(moved), strict=True))

        def over_step(function: Any) -> jax.Array:
            return dt * over_members(function, t, jnp.unstack(x), u, self.tile.p)

        def gain(part: Any) -> jax.Array:
            if isinstance(part, str):
                return amounts[part]
            return over_step(lambda t, *xup: jnp.asarray(part(t, *system.named(*xup)), float))

        outputs: Any = system.outputs
        return jnp.stack(
            [*(sum(map(gain, outputs[name].parts)) for name in self.totals), over_step(system.running_cost)]
        )


@cached_program
def program(
    system: System, people: tuple[str, ...], keep: tuple[str, ...], *, wide: bool, on_cpu: bool
) -> Any:
    """The compiled walk, of `((values, drive, index), (stops, key, longest step), n_tiles)`."""
    network, totals = _Network(system, people), [name for name in system.totals if name in keep]

    def solve(inputs: Any, shared: Any) -> Any:
        (values, drive, index), (stops, key, longest) = inputs, shared
        tile, count = Tile(system, values), len(stops) - 1
        leaper = _Leaper(network, tile, jax.vmap(jax.random.fold_in, (None, 0))(key, index), totals, longest)

        def report(k: Any, walk: _Walk) -> dict[str, jax.Array]:
            x, u = jnp.unstack(walk.x), drive.on(jnp.minimum(k, count - 1))(1.0 * (k == count))
            found = dict(zip((*system.states, *totals), (*x, *walk.sums[:-1]), strict=True))
            for name in set(keep) - found.keys():
                found[name] = over_members(functools.partial(system.output, name), stops[k], x, u, tile.p)
            return {name: found[name] for name in keep}

        def cross_interval(walk: _Walk, k: Any) -> Any:
            start, end = row(stops, k), row(stops, k + 1)
            walk = lax.fori_loop(
                0,
                tile.pieces_needed(start, end),
                lambda i, walk: leaper.cross(tile.piece(start, end, i), drive.on(k), walk),
                walk._replace(sums=walk.sums.at[:-1].set(0)),
            )
            return walk, report(k + 1, walk)

        walk, later = lax.scan(cross_interval, leaper.start, jnp.arange(count))
        series = jax.tree.map(lambda a, b: jnp.concatenate([a[None], b]), report(0, leaper.start), later)
        objective = walk.sums[-1] + tile.terminal_cost(stops[-1], jnp.unstack(walk.x))
        unsound = (walk.outcome == _RUNNING) & ~jnp.isfinite(objective)
        return series, objective, jnp.where(unsound, _NOT_FINITE, walk.outcome)

    return tuned_jit(over_tiles(solve, wide=wide), on_cpu=on_cpu)


def count_people(
    job: Simulation, people: tuple[str, ...], key: jax.Array, first: int, longest: float, advance: Advance
) -> dict[str, np.ndarray]:
    """What `job.arrays` gives, with demographic noise. The job's draws are numbered from `first`."""
    system, hardware, n = job.model.system, job.hardware, len(job.draws)
    stops = find_stops(job.model, job.times, job.controls)
    at_times = np.searchsorted(stops, job.times)
    size = TILE * hardware.tiles_per_call(1, 32 * len(stops) * (len(job.keep) + len(system.controls) + 1))
    solve = program(system, people, job.keep, wide=hardware.wide, on_cpu=hardware.on_cpu)
    shape = job.members_per_draw, n
    variables = {name: np.empty((*shape, len(job.times))) for name in job.keep}
    objective, status = np.empty(shape), np.empty(shape, dtype=object)

    def work(item: tuple[int, int]) -> None:
        strategy, start = item
        count = min(size, n - start)
        rows, here = start + np.arange(size) % count, (strategy, slice(start, start + count))
        ends = job.controls.drive(stops, strategy, rows)
        drive = Drive(*(None if end is None else as_tiles(end, TILE, float) for end in ends))
        inputs = as_tiles(job.draws.values(rows), TILE, float), drive, as_tiles(first + rows, TILE, np.uint32)
        solved = solve(inputs, (stops, key, longest), -(-count // TILE))
        series, objective[here], outcome = jax.tree.map(lambda a: from_tiles(a)[..., :count], solved)
        status[here] = _REASONS[outcome]
        for name, array in series.items():
            if name in system.totals:
                array = np.add.reduceat(array[: at_times[-1] + 1], [0, *at_times[:-1] + 1])
            variables[name][here] = (array if name in system.totals else array[at_times]).T
        advance(count)

    hardware.each(work, [(strategy, start) for strategy in range(shape[0]) for start in range(0, n, size)])
    for strategy in range(shape[0]):
        gaps = dict.fromkeys(job.controls.gaps(strategy), "its controls are missing")
        for member, reason in (gaps | job.draws.faults(system.unsigned)).items():
            status[strategy, member] = reason
    return variables | {"objective": objective, "status": status}
