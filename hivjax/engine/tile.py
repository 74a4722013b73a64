"""The one integration path: a tile of members from stop to stop. Pure, and members are the last axis."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from hivjax.core.system import System
from hivjax.engine.rows import Packed, Runner, row, set_row
from hivjax.engine.solver import SSPRK104, Stretched, WorstMember, fixed_step

SOLVED, TOO_MANY_STEPS, NOT_FINITE = 0, 1, 2
MAX_STEPS = 2**14  # between two stops


class Ramp(NamedTuple):
    """The controls as a function of the fraction of an interval that has passed."""

    first: Sequence[Any]
    last: Sequence[Any] | None

    def __call__(self, fraction: Any) -> tuple[jax.Array, ...]:
        if self.last is None:
            return tuple(self.first)
        return tuple(a + fraction * (b - a) for a, b in zip(self.first, self.last, strict=True))


class Drive(NamedTuple):
    """The controls between stops, each over (interval, control, member): from `start`, linearly to `end`.

    `end=None` holds them at `start`. A single interval stands for all of them.
    """

    start: Any
    end: Any = None

    def on(self, interval: Any) -> Ramp:
        return Ramp(*jax.tree.map(jnp.unstack, row(tuple(self), interval)))


class Path(NamedTuple):
    """A solved tile. Each of `series` is over (stop, member); a total is cumulative from the first stop."""

    series: dict[str, jax.Array]
    objective: jax.Array
    outcome: jax.Array  # the whole tile's: SOLVED, TOO_MANY_STEPS or NOT_FINITE
    steps: jax.Array  # tried under error control


def over_members(function: Callable[..., Any], t: Any, *rows: Any) -> Any:
    """Apply a function of one member to a tile. `t` is shared unless it has a member axis."""
    return jax.vmap(function, in_axes=(0 if jnp.ndim(t) else None, *[0] * len(rows)))(t, *rows)


class Piece(NamedTuple):
    """Part of an interval in which no rate jumps. Its ends may differ by member."""

    start: jax.Array
    length: jax.Array
    offset: Any  # where it starts, as a fraction of the interval
    share: Any  # its length, as a fraction of the interval
    margin: Any

    def time(self, s: Any) -> jax.Array:
        t = self.start + s * self.length
        if self.margin is None:
            return t
        # Stay strictly inside, so that both ends see this piece's side of a jump.
        inside = jnp.minimum(jnp.maximum(t, self.start + self.margin), self.start + self.length - self.margin)
        return t + lax.stop_gradient(inside - t)

    def fraction(self, s: Any) -> Any:
        return self.offset + s * self.share


class Tile:
    """The members' parameters, starting states and switch times, from values over (value, member)."""

    def __init__(self, system: System, values: jax.Array) -> None:
        self.system = system
        self.p, self.x0 = jax.vmap(system.start)(jnp.unstack(values))
        self.zero = jnp.zeros_like(values[0])
        self.n_pieces = system.switches.n_moving + 1
        if self.n_pieces > 1:
            self._switches = jax.vmap(system.switches.moving, out_axes=1)(self.p).astype(values.dtype)

    def piece(self, start: jax.Array, end: jax.Array, index: Any) -> Piece:
        """One of `n_pieces` that make up an interval. Those not needed are empty and come last."""
        margin = None
        if self.system.switches.present:
            margin = 8 * jnp.finfo(start.dtype).eps * jnp.maximum(jnp.abs(start), jnp.abs(end))
        if self.n_pieces == 1:
            return Piece(start, end - start, 0.0, 1.0, margin)
        inner = jnp.sort(jnp.where(self._inside(start, end), self._switches, end), axis=0)
        edges = jnp.concatenate([(self.zero + start)[None], inner, (self.zero + end)[None]])
        first, length = row(edges, index), row(edges, index + 1) - row(edges, index)
        return Piece(first, length, (first - start) / (end - start), length / (end - start), margin)

    def pieces_needed(self, start: jax.Array, end: jax.Array) -> Any:
        return 1 if self.n_pieces == 1 else 1 + jnp.max(jnp.sum(self._inside(start, end), axis=0))

    def _inside(self, start: jax.Array, end: jax.Array) -> jax.Array:
        return (self._switches >= start) & (self._switches < end)

    def terminal_cost(self, t: jax.Array, x: Sequence[jax.Array]) -> jax.Array:
        return over_members(self.system.terminal_cost, t, tuple(x), self.p)


def ode(system: System, piece: Piece, controls: Ramp, p: Any, totals: tuple[str, ...] = ()) -> Stretched:
    """Of the states, the totals and the running cost."""
    return Stretched(_Field(system, totals), piece.length, (piece, controls, p))


@dataclass(frozen=True)
class _Field:
    """Equal fields share a trace, which closures would not."""

    system: System
    totals: tuple[str, ...]

    def __call__(self, s: Any, y: list[Any], context: Any) -> list[Any]:
        (piece, controls, p), x = context, y[: len(self.system.states)]
        return self.system.integrands(piece.time(s), x, controls(piece.fraction(s)), p, self.totals)


@dataclass(frozen=True)
class Stepping:
    """How to cross a piece.

    Args:
        steps: That many equal steps with no error control: the cheapest to differentiate, in either mode.
        implicit: Use an implicit solver, for stiff members.
        reverse: Allow reverse-mode autodiff under error control, in place of forward mode.
        compact: Loop over a fixed step's stages, even for a small model, so that it compiles sooner.
        run: What runs the explicit solver's steps.
    """

    steps: int | None = None
    implicit: bool = False
    reverse: bool = False
    compact: bool = False
    run: Runner = Runner()


class _Carry(NamedTuple):
    y: Packed
    step: jax.Array  # the size of the next
    outcome: jax.Array
    steps: jax.Array


def integrate(
    system: System,
    values: jax.Array,
    stops: Any,
    drive: Drive,
    *,
    keep: Sequence[str],
    stepping: Stepping,
    rtol: Any = 1e-6,
    n_intervals: Any = None,
) -> Path:
    """Solve one tile.

    Args:
        values: Over (value, member), ordered as `Model.values` is.
        stops: Rising times from the start to the end, with every fixed switch time among them.
        keep: The states and outputs to return. Totals that are not kept are not integrated.
        n_intervals: Stop after this many, so that one compiled program serves grids of several sizes.
    """
    tile, stops = Tile(system, values), jnp.asarray(stops, values.dtype)
    totals = tuple(name for name in system.totals if name in keep)
    count = len(stops) - 1 if n_intervals is None else n_intervals
    y0 = stepping.run.pack([*tile.x0, *[tile.zero] * (len(totals) + 1)])
    floor = _error_floor(tile.x0)
    static_loops = stepping.steps is not None or stepping.reverse

    def cross_interval(k: Any, carry: Any) -> Any:
        start, end = row(stops, k), row(stops, k + 1)

        def cross_piece(index: Any, carry: Any) -> Any:
            term = ode(system, tile.piece(start, end, index), drive.on(k), tile.p, totals)
            return _cross(term, carry, stepping, jnp.asarray(rtol, values.dtype), floor)

        if tile.n_pieces == 1:
            return cross_piece(0, carry)
        return lax.fori_loop(
            0, tile.n_pieces if static_loops else tile.pieces_needed(start, end), cross_piece, carry
        )

    if stepping.steps is not None:
        cross_interval = jax.checkpoint(cross_interval, prevent_cse=False)  # type: ignore
    carry = _Carry(y0, (stops[1] - stops[0]) / 16, jnp.asarray(SOLVED), jnp.asarray(0))
    if static_loops:
        carry, later = lax.scan(lambda c, k: (c := cross_interval(k, c), c[0]), carry, jnp.arange(count))
        saved = jax.tree.map(lambda a, b: jnp.concatenate([a[None], b]), y0, later)
    else:

        def cross_and_save(k: Any, state: Any) -> Any:
            carry = cross_interval(k, state[0])
            return carry, set_row(state[1], k + 1, carry.y)

        empty = jax.tree.map(lambda first: jnp.broadcast_to(first, (len(stops), *first.shape)), y0)
        carry, saved = lax.fori_loop(0, count, cross_and_save, (carry, empty))

    *final, cost = carry.y.rows
    objective = cost + tile.terminal_cost(row(stops, count), final[: len(system.states)])
    series = dict(zip((*system.states, *totals), saved.rows[:-1], strict=True))
    series |= _levels(tile, stops, drive, series, [name for name in keep if name not in series], count)
    return Path({name: series[name] for name in keep}, objective, carry.outcome, carry.steps)


def _cross(term: Stretched, carry: _Carry, stepping: Stepping, rtol: Any, floor: Any) -> _Carry:
    y, step, outcome, steps = carry
    if (n := stepping.steps) is not None:
        edges = jnp.linspace(0, 1, n + 1, dtype=step.dtype)
        take = functools.partial(fixed_step, stepping.run, compact=stepping.compact)
        if n == 1:
            return carry._replace(y=take(y, term, edges[0], edges[1]))
        return carry._replace(
            y=lax.fori_loop(0, n, lambda i, y: take(y, term, row(edges, i), row(edges, i + 1)), y)
        )
    longest = lax.stop_gradient(jnp.max(term.length))
    if stepping.implicit:
        solver, controller = diffrax.Kvaerno5(), diffrax.PIDController(rtol / 10, rtol / 10 * jnp.min(floor))
    else:
        # After a failure the step is set to zero, which ends every later piece at once.
        first = jnp.where(outcome == SOLVED, jnp.minimum(step / longest, 1), 0)
        solver, controller = SSPRK104(floor, stepping.run), WorstMember(rtol, first)
    solution: Any = diffrax.diffeqsolve(
        term,
        solver,
        np.zeros((), step.dtype),  # type: ignore
        np.ones((), step.dtype),  # type: ignore
        None,
        y,
        saveat=diffrax.SaveAt(t1=True, controller_state=True),
        stepsize_controller=controller,
        adjoint=diffrax.RecursiveCheckpointAdjoint(16) if stepping.reverse else diffrax.ForwardMode(),
        max_steps=MAX_STEPS,
        throw=False,
    )
    if not stepping.implicit:
        step = jnp.where(longest > 0, solution.controller_state * longest, step)
    failure = jnp.where(solution.result == diffrax.RESULTS.max_steps_reached, TOO_MANY_STEPS, NOT_FINITE)
    newly_failed = (outcome == SOLVED) & (solution.result != diffrax.RESULTS.successful)
    y, outcome = row(solution.ys, 0), jnp.where(newly_failed, failure, outcome)
    return _Carry(y, step, outcome, steps + solution.stats["num_steps"])


def _error_floor(x0: Sequence[jax.Array]) -> jax.Array:
    """Errors are relative down to a thousandth of the member's smallest starting value, in any units."""
    sizes = jnp.abs(lax.stop_gradient(jnp.stack(x0)))
    smallest = jnp.min(jnp.where(sizes > 0, sizes, jnp.inf), axis=0)
    return 1e-3 * jnp.where(jnp.isfinite(smallest), smallest, 1)


def _levels(
    tile: Tile, stops: jax.Array, drive: Drive, series: dict[str, jax.Array], names: Sequence[str], count: Any
) -> dict[str, jax.Array]:
    """The outputs that are functions of the state, at every stop."""
    system = tile.system

    def at_stop(k: jax.Array, t: jax.Array, x: tuple[jax.Array, ...]) -> dict[str, jax.Array]:
        u = drive.on(jnp.minimum(k, count - 1))((k >= count).astype(t.dtype))
        return over_members(
            lambda *txup: {name: system.output(name, *txup) for name in names}, t, x, u, tile.p
        )

    states = tuple(series[name] for name in system.states)
    return jax.vmap(at_stop)(jnp.arange(len(stops)), stops, states) if names else {}
