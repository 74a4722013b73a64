"""Demographic noise: each flow moves a random whole number of people in each short step (tau-leaping).

A step holds each flow's rate per person at its midpoint value. People in a state leave it, by one flow at
most, with the exact chance for those rates, so no count can fall below zero. Those who arrive during the step
then get their own chance to move on, which makes means accurate to second order in the step. Entries from
outside are Poisson.

`tests/noise` compares it with the birth-death process's mean, variance and extinction probability, with
binomial and Poisson laws, and with a small epidemic's master equation.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from hivjax.compiler.batching import over_members
from hivjax.compiler.runner import row, set_row
from hivjax.core.cells import add_rows
from hivjax.core.network import summed_to
from hivjax.core.system import Arrays, System
from hivjax.names import variable_of
from hivjax.solvers import counts
from hivjax.solvers.pieces import Drive, Piece, Ramp, Tile
from hivjax.status import STARTS_NEGATIVE

T = TypeVar("T")

TURNOVER = 0.1  # the share of any state that may enter or leave it in one step
_FEW, _FEW_CAUTION = 10, 4  # near extinction the order of events matters, so steps are five times shorter
_STEPS_TO_HORIZON, _SHORTEST_SHARE = 8, 256
MAX_LEAPS = 2**20
_MOST_PEOPLE = 2.0**53  # past this a float cannot count
_RUNNING, _NEGATIVE_START, _NEGATIVE_RATE, _NOT_FINITE, _TOO_MANY = range(5)
REASONS = {
    _NEGATIVE_START: STARTS_NEGATIVE,
    _NEGATIVE_RATE: "a flow's rate is negative, which cannot be counted; write it as two flows, one each way",
    _NOT_FINITE: "a rate or state is not finite, or too large to count; "
    "look for division by zero or unbounded growth",
    _TOO_MANY: "too many steps to count people; check the fastest rates, or shorten the span",
}


class _Walk(NamedTuple):
    """A tile on its way. Members are the last axis."""

    x: jax.Array
    totals: list[jax.Array]  # since the last stop
    cost: jax.Array
    leaps: jax.Array
    outcome: jax.Array


class _Network:
    """The links between cells, as arrays. The outside world is one more cell, after the model's own."""

    def __init__(self, system: System, people: Sequence[str]) -> None:
        self.system, self.sources, self.targets = system, system.cells.sources, system.cells.targets
        counts_people = np.array([*(variable_of(cell) in people for cell in system.states.cells), False])
        self.whole = counts_people[:-1, None]
        self.counted = counts_people[self.sources] | counts_people[self.targets]
        self.entering = (self.sources == system.states.size)[:, None]

    def evaluate(self, function: Callable[..., T], t: jax.Array, x: jax.Array, u: jax.Array, p: Arrays) -> T:
        """A function of one member's `t, x, u, p`, from the tile's cells."""
        states, controls = self.system.states, self.system.controls
        return over_members(lambda t, x, u, p: function(t, states.split(x), controls.split(u), p), t, x, u, p)

    def rates(self, t: jax.Array, x: jax.Array, u: jax.Array, p: Arrays) -> jax.Array:
        return self.evaluate(lambda *txup: self.system.cells.by_link(self.system.rates(*txup)), t, x, u, p)

    def by_state(self, by_link: jax.Array, ends: np.ndarray) -> jax.Array:
        return add_rows(by_link, ends, self.system.states.size)

    def at_source(self, by_state: jax.Array) -> jax.Array:
        return jnp.concatenate([by_state, jnp.zeros_like(by_state[:1])])[self.sources]

    def amounts(self, flow: str, by_link: jax.Array) -> jax.Array:
        """As `Network.counted` has them."""
        system, ends = self.system, self.system.flows[flow]
        state, own = ends.source or ends.target or "", np.array(system.cells.owners) == flow
        rows = (self.sources if ends.source else self.targets) - system.states.rows(state).start
        size = system.states[state].size
        return add_rows(by_link, np.where(own, rows, size), size).reshape(*system.states[state].shape, -1)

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
        x0 = tile.system.states.join(tile.x0)
        self.least = jnp.where(network.whole, 1, 1e-3 * jnp.where(x0 > 0, x0, 1))
        self.start = _Walk(
            jnp.where(network.whole, jnp.round(x0), x0),
            tile.start(totals).totals,
            tile.zero,
            jnp.zeros(x0.shape[1], jnp.uint32),
            jnp.where(tile.system.starts_negative(tile.x0), _NEGATIVE_START, _RUNNING),
        )

    def cross(self, piece: Piece, controls: Ramp, walk: _Walk) -> _Walk:
        def going(state: tuple[jax.Array, _Walk]) -> jax.Array:
            return (state[0] < 1) & (state[1].outcome == _RUNNING) & (piece.length > 0)

        def step(state: tuple[jax.Array, _Walk]) -> Any:
            return jax.tree.map(
                functools.partial(jnp.where, going(state)), self._leap(piece, controls, *state), state
            )

        return lax.while_loop(lambda state: going(state).any(), step, (self.tile.zero, walk))[1]

    def _leap(self, piece: Piece, controls: Ramp, s: jax.Array, walk: _Walk) -> tuple[jax.Array, _Walk]:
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
        totals, cost = jax.tree.map(
            jnp.add, (walk.totals, walk.cost), self._gains(t, dt, (x + after) / 2, u, moved)
        )

        finite = jnp.isfinite(now + expected).all(axis=0) & (after < _MOST_PEOPLE).all(axis=0)
        faults = [~finite, (now < 0).any(axis=0), walk.leaps >= MAX_LEAPS]
        outcome = jnp.select(faults, [_NOT_FINITE, _NEGATIVE_RATE, _TOO_MANY], walk.outcome)
        return jnp.where(n_steps > 1, s + ds, 1), _Walk(after, totals, cost, walk.leaps + 1, outcome)

    def _levels(self, leaps: jax.Array, n_flows: int) -> jax.Array:
        """Uniform numbers strictly between 0 and 1, over (round, flow, member)."""

        def of_member(key: jax.Array, leap: jax.Array) -> jax.Array:
            return jax.random.bits(jax.random.fold_in(key, leap), (2, n_flows), jnp.uint64)

        return ((jax.vmap(of_member, out_axes=2)(self.keys, leaps) >> 12) + 0.5) * 2.0**-52

    def _gains(
        self, t: jax.Array, dt: jax.Array, x: jax.Array, u: jax.Array, moved: jax.Array
    ) -> tuple[list[jax.Array], jax.Array]:
        """A total of flows gains the people who moved; any other, and the cost, its rate times the step."""
        network, system = self.network, self.network.system

        def over_step(function: Callable[..., jax.Array]) -> jax.Array:
            return dt * network.evaluate(function, t, x, u, self.tile.p)

        def gain(name: str, part: Any) -> jax.Array:
            amounts = (
                network.amounts(part, moved)
                if isinstance(part, str)
                else over_step(lambda t, *xup: part(t, *system.named(*xup)))
            )
            return over_members(summed_to, amounts, system.reported[name].shape)

        totals = [
            sum((gain(name, part) for part in system.parts(name)), self.tile.zero) for name in self.totals
        ]
        return totals, over_step(system.running_cost)


class Counted(NamedTuple):
    series: dict[str, jax.Array]  # over (stop, ..., member), with each total since the stop before
    objective: jax.Array
    outcome: jax.Array  # by member: zero, or one of `REASONS`


def count_people(
    tile: Tile,
    people: Sequence[str],
    keep: Sequence[str],
    stops: jax.Array,
    drive: Drive,
    keys: jax.Array,
    longest: jax.Array,
) -> Counted:
    """Solve one tile, with a random key for each member, in steps no longer than `longest`."""
    system, count = tile.system, len(stops) - 1
    network, totals = _Network(system, people), [name for name in system.totals if name in keep]
    leaper = _Leaper(network, tile, keys, totals, longest)

    def report(k: Any, walk: _Walk) -> dict[str, jax.Array]:
        u = drive.on(jnp.minimum(k, count - 1))(1.0 * (k == count))
        found = dict(
            zip((*system.states, *totals), (*system.states.split(walk.x), *walk.totals), strict=True)
        )
        for name in set(keep) - found.keys():
            found[name] = network.evaluate(
                functools.partial(system.output, name), stops[k], walk.x, u, tile.p
            )
        return {name: found[name] for name in keep}

    def cross_interval(walk: _Walk, k: jax.Array) -> tuple[_Walk, dict[str, jax.Array]]:
        start, end = row(stops, k), row(stops, k + 1)
        walk = lax.fori_loop(
            0,
            tile.pieces_needed(start, end),
            lambda i, walk: leaper.cross(tile.piece(start, end, i), drive.on(k), walk),
            walk._replace(totals=leaper.start.totals),
        )
        return walk, report(k + 1, walk)

    walk, later = lax.scan(cross_interval, leaper.start, jnp.arange(count))
    series = jax.tree.map(lambda a, b: jnp.concatenate([a[None], b]), report(0, leaper.start), later)
    objective = walk.cost + tile.terminal_cost(stops[-1], system.states.split(walk.x))
    unsound = (walk.outcome == _RUNNING) & ~jnp.isfinite(objective)
    return Counted(series, objective, jnp.where(unsound, _NOT_FINITE, walk.outcome))
