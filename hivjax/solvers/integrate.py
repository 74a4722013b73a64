"""The one integration path: a tile of members from stop to stop. Pure, and members are the last axis."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from hivjax.core.system import System
from hivjax.solvers import events
from hivjax.solvers.hybrid import Hybrid
from hivjax.solvers.pieces import Drive, Piece, Tile, ode, over_members
from hivjax.compiler.runner import Packed, Runner, row, set_row
from hivjax.solvers.solver import (
    MAX_STEPS,
    NOT_FINITE,
    SOLVED,
    TOO_MANY_STEPS,
    Stepper,
    Stretched,
    WorstMember,
    fixed_step,
)
from hivjax.solvers.tolerance import Tolerance, find_floors, population

_DEFAULT = Tolerance(1e-6)


class Path(NamedTuple):
    """A solved tile. Each of `series` is over (stop, member); a total is cumulative from the first stop."""

    series: dict[str, jax.Array]
    objective: jax.Array
    outcome: jax.Array  # the whole tile's: SOLVED, TOO_MANY_STEPS or NOT_FINITE
    steps: jax.Array  # tried under error control
    negative: jax.Array  # the members in which a state fell below zero by more than the solver's error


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
    y: Packed  # the states, the totals, the thresholds' modes and the cost
    step: jax.Array  # the size of the next
    lowest: Packed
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
    tolerance: Tolerance = _DEFAULT,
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
    run = Runner() if tile.no_modes else stepping.run
    y0 = run.pack([*tile.x0, *[tile.zero] * len(totals), *tile.no_modes, tile.zero])
    rtol, floors = jnp.asarray(tolerance.rtol, values.dtype), find_floors(system, tile.x0, totals, tolerance)
    static_loops = stepping.steps is not None or stepping.reverse
    stepper = Stepper(run.pack(floors), rtol, run, system.switches.rough, stepping.implicit)

    def cross_interval(k: Any, carry: Any) -> Any:
        start, end = row(stops, k), row(stops, k + 1)

        def cross_piece(index: Any, carry: Any) -> Any:
            piece = tile.piece(start, end, index)
            if tile.no_modes:
                hybrid = Hybrid(system, totals, piece, drive.on(k), tile.p)
                if stepping.steps is not None:
                    return carry._replace(
                        y=run.pack(events.fixed_steps(hybrid, carry.y.rows, stepping.steps))
                    )
                control = events.ErrorControl(rtol, floors, stepping.implicit, stepping.reverse)
                return _cross_thresholds(hybrid, carry, control)
            term = ode(system, piece, drive.on(k), tile.p, totals)
            if stepping.steps is not None:
                return carry._replace(y=_cross_in_steps(term, carry.y, stepping.steps, stepping))
            horizon = eqx.Partial(Piece.horizon, piece, system, tile.p) if system.switches.turns else None
            return _cross(term, carry, stepper, horizon, reverse=stepping.reverse)

        if tile.n_pieces == 1:
            return cross_piece(0, carry)
        return lax.fori_loop(
            0, tile.n_pieces if static_loops else tile.pieces_needed(start, end), cross_piece, carry
        )

    if stepping.steps is not None:
        cross_interval = jax.checkpoint(cross_interval, prevent_cse=False)  # type: ignore
    first_step = (stops[1] - stops[0]) / 16 + (lax.stop_gradient(tile.zero) if tile.no_modes else 0)
    carry = _Carry(y0, first_step, lax.stop_gradient(y0), jnp.asarray(SOLVED), jnp.asarray(0))
    if static_loops:
        carry, later = lax.scan(lambda c, k: (c := cross_interval(k, c), c[0]), carry, jnp.arange(count))
        saved = jax.tree.map(lambda a, b: jnp.concatenate([a[None], b]), y0, later)
    else:

        def cross_and_save(k: Any, state: Any) -> Any:
            carry = cross_interval(k, state[0])
            return carry, set_row(state[1], k + 1, carry.y)

        empty = jax.tree.map(lambda first: jnp.broadcast_to(first, (len(stops), *first.shape)), y0)
        carry, saved = lax.fori_loop(0, count, cross_and_save, (carry, empty))

    final, cost = carry.y.rows[: len(system.states)], carry.y.rows[-1]
    objective = cost + tile.terminal_cost(row(stops, count), final)
    series = dict(zip((*system.states, *totals), saved.rows, strict=False))
    series |= _levels(tile, stops, drive, series, [name for name in keep if name not in series], count)
    negative = _went_negative(tile, carry.lowest.rows, floors, rtol)
    return Path({name: series[name] for name in keep}, objective, carry.outcome, carry.steps, negative)


def _cross_in_steps(term: Stretched, y: Packed, n: int, stepping: Stepping) -> Packed:
    edges = jnp.linspace(0, 1, n + 1, dtype=term.length.dtype)
    take = functools.partial(fixed_step, stepping.run, compact=stepping.compact)
    if n == 1:
        return take(y, term, edges[0], edges[1])
    return lax.fori_loop(0, n, lambda i, y: take(y, term, row(edges, i), row(edges, i + 1)), y)


def _cross(term: Stretched, carry: _Carry, stepper: Stepper, horizon: Any, *, reverse: bool) -> _Carry:
    y, step, lowest, outcome, steps = carry
    longest = lax.stop_gradient(jnp.max(term.length))
    # After a failure the step is set to zero, which ends every later piece at once.
    first = jnp.where(outcome == SOLVED, jnp.minimum(step / longest, 1), 0)
    solution: Any = diffrax.diffeqsolve(
        term,
        stepper,
        np.zeros((), step.dtype),  # type: ignore
        np.ones((), step.dtype),  # type: ignore
        None,
        y,
        saveat=diffrax.SaveAt(t1=True, controller_state=True),
        stepsize_controller=WorstMember(stepper.rtol, first, lowest, horizon),
        adjoint=diffrax.RecursiveCheckpointAdjoint(16) if reverse else diffrax.ForwardMode(),
        max_steps=MAX_STEPS,
        throw=False,
    )
    watch = solution.controller_state
    step = jnp.where(longest > 0, watch.step * longest, step)
    failure = jnp.where(solution.result == diffrax.RESULTS.max_steps_reached, TOO_MANY_STEPS, NOT_FINITE)
    newly_failed = (outcome == SOLVED) & (solution.result != diffrax.RESULTS.successful)
    y, outcome = row(solution.ys, 0), jnp.where(newly_failed, failure, outcome)
    return _Carry(y, step, watch.lowest, outcome, steps + solution.stats["num_steps"])


def _cross_thresholds(hybrid: Hybrid, carry: _Carry, control: events.ErrorControl) -> _Carry:
    y, modes = events.unpack(hybrid, carry.y.rows)
    lowest = events.unpack(hybrid, carry.lowest.rows)[0]
    found = events.cross(hybrid, events.Crossed(y, modes, carry.step, lowest, *carry[3:]), control)
    y, lowest = (Runner().pack(events.as_rows(each, found.modes)) for each in (found.y, found.lowest))
    return _Carry(y, found.step, lowest, found.outcome, found.trials)


def _went_negative(tile: Tile, lowest: Any, floors: Any, rtol: jax.Array) -> jax.Array:
    rounding, found = 1e4 * jnp.finfo(rtol.dtype).eps * population(tile.x0), tile.zero > 0
    for state, first, least, floor in zip(tile.system.states, tile.x0, lowest, floors, strict=False):
        if state in tile.system.unsigned:
            error = 10 * rtol * (first + 10 * floor) + rounding
            found |= least < -error
    return found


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
