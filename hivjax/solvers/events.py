"""Crossing a piece of time in a model whose rates jump with its state: a hybrid system.

Each member has its own clock. A step holds every threshold's mode (see `compiler.thresholds`), so it is
smooth, and is tried again, shorter, until it ends just past the first crossing. There the saltation term
`(f⁻ - f⁺) τ` takes back the overshoot `τ`, and gives autodiff the effect of moving the jump. A state that
is pushed onto a threshold from both sides slides along it, as in Filippov's solution; its mode is then
half-way between those of the two sides.
"""

import functools
from typing import Any, NamedTuple

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jax import lax

from hivjax.compiler.batching import over_members
from hivjax.compiler.runner import Form
from hivjax.solvers import hybrid
from hivjax.solvers.error_control import (
    MAX_STEPS,
    NOT_FINITE,
    SOLVED,
    TOO_MANY_STEPS,
    bounded_loop,
    step_factor,
)
from hivjax.solvers.hybrid import Hybrid, Sighting
from hivjax.solvers.runge_kutta import Looped, RungeKutta, Stages
from hivjax.solvers.ssprk104 import SSPRK104
from hivjax.solvers.tolerance import Integrals, Scales, is_negative, relative_error

_SPARE_TRIALS = 32  # beyond a piece's fixed steps; a crossing takes about four


class Crossed(NamedTuple):
    y: jax.Array  # over (row, member): the states, the totals and the cost
    modes: jax.Array
    step: jax.Array  # the length of the next, in time
    negative: jax.Array
    outcome: jax.Array
    trials: jax.Array


class ErrorControl(NamedTuple):
    method: RungeKutta
    rtol: jax.Array
    scales: Scales
    reverse: bool


class _Walk(NamedTuple):
    s: jax.Array
    aim: jax.Array  # the longest that the next trial may be, to end on a crossing
    unheld: jax.Array  # the next trial holds no mode: a held rate was not finite, or a level came to rest
    fresh: jax.Array  # no trial has been made in this piece
    found: Crossed


def cross(
    system: Hybrid, begun: Crossed, control: ErrorControl | int, span: tuple[Any, Any] = (0, 1)
) -> Crossed:
    """Under error control, or in so many equal steps. A member that fails is NaN."""
    zero = jnp.zeros_like(lax.stop_gradient(begun.y[0]))
    first, last = span

    def going(walk: _Walk) -> jax.Array:
        return (walk.found.outcome == SOLVED) & jnp.any(walk.s < last)

    walk = _Walk(zero + first, zero + jnp.inf, zero > 0, jnp.asarray(True), begun)
    try_step = functools.partial(_try_step, system, control, span)
    if isinstance(control, int):
        most = control + _SPARE_TRIALS
        s, *_, found = eqxi.while_loop(going, try_step, walk, max_steps=most, kind="bounded", base=most)
    else:
        limit = begun.trials + MAX_STEPS
        s, *_, found = bounded_loop(
            lambda w: going(w) & (w.found.trials < limit), try_step, walk, reverse=control.reverse
        )
        spent = (found.outcome == SOLVED) & jnp.any(s < last)
        found = found._replace(outcome=jnp.where(spent, TOO_MANY_STEPS, found.outcome))
    return found._replace(y=found.y * jnp.where(s < last, jnp.nan, 1))


def start(y: Integrals, step: jax.Array) -> Crossed:
    values, zero = y._replace(modes=None), jnp.zeros_like(lax.stop_gradient(y.cost))
    modes = lax.stop_gradient(jnp.asarray(y.modes))
    return Crossed(
        Form.of(values).ravel(values), modes, zero + step, zero > 0, jnp.asarray(SOLVED), jnp.asarray(0)
    )


def fixed_steps(system: Hybrid, y: Integrals, n: int, span: tuple[Any, Any] = (0, 1)) -> Integrals:
    """After `n` equal steps, each cut where it crosses a threshold."""
    found = cross(system, start(y, system.length * (span[1] - span[0]) / n), n, span)
    return system.form.unravel(found.y)._replace(modes=found.modes)


def _try_step(system: Hybrid, control: ErrorControl | int, span: tuple[Any, Any], walk: _Walk) -> _Walk:
    (s, aim, unheld, fresh, (y, modes, step, negative, outcome, trials)), (first, last) = walk, span
    limits, length, still = jnp.finfo(y.dtype), system.length, system.without_derivatives()
    here = still.view(s, lax.stop_gradient(y), modes)
    modes, unsettled = hybrid.settle(system.thresholds, modes, here, step, fresh)

    if isinstance(control, int):
        spacing = (last - first) / control
        end = first + spacing * (jnp.floor((s - first) / spacing + 64 * limits.eps * control) + 1)
        end = jnp.where(end > last - spacing / 2, last, end)
    else:
        ahead = still.horizon(s)
        count = jnp.ceil((ahead - s) * length / step)
        end = jnp.where(count > 1, s + (ahead - s) / jnp.maximum(count, 1), ahead)
    end = lax.stop_gradient(jnp.minimum(end, s + aim)).astype(y.dtype)
    share, held = end - s, jnp.where(unheld, jnp.nan, modes)
    y1, error = _step(system, control, s, share, y, held, here)

    there = still.view(end, lax.stop_gradient(y1), held)
    crossing = hybrid.first_crossing(system.thresholds, held, here, there, share * length)
    # How far past a crossing a step may end: a trace of a step, or what rounding leaves in doubt.
    slack = jnp.sqrt(limits.eps) * step + crossing.doubt + system.resolution
    overshot = (1 - crossing.at) * share * length > slack
    finite = jnp.isfinite(y1).all(axis=0)
    comes_to_rest = hybrid.is_resting(system.thresholds, held, there) & (here.levels != 0)
    unhold = ~unheld & (comes_to_rest.any(axis=0) | (~finite & (isinstance(control, int) | (share < 1e-6))))
    tried = (s < last) & ~unsettled
    accurate = (error <= 1) & ~unhold
    keep = tried & accurate & ~overshot
    switching = keep & crossing.direction.any(axis=0)
    since = share * length + len(modes) * slack  # thresholds that are crossed together switch in turn
    y1, after = lax.cond(
        switching.any(),
        lambda: _switch(system, end, y1, held, there, switching * crossing.direction, since),
        lambda: (y1, held),
    )

    aim = crossing.at * share + jnp.maximum(slack / 2 / length, 2 * limits.eps)
    if not isinstance(control, int):
        # A step that was cut short says nothing against a longer one.
        proposed = share * length * step_factor(error)
        step = jnp.where(
            tried & (length > 0), jnp.where(accurate, _longer(step, proposed, error), proposed), step
        )
        stuck = tried & ~accurate & ~unhold & ((s + step / length == s) | ~(step / length > 1e-30))
        outcome = jnp.where(stuck.any(), NOT_FINITE, outcome)
    y = jnp.where(keep, y1, y)
    # Until all the thresholds that it crossed have switched, a state may still lie a trace beyond one.
    clear = keep & ~switching & (crossing.at == 1)
    if not isinstance(control, int):
        negative |= clear & over_members(
            is_negative, system.form.unravel(lax.stop_gradient(y)).x, control.scales
        )
    found = Crossed(y, jnp.where(keep, after, modes), step, negative, outcome, trials + 1)
    aim = jnp.where(tried & accurate & overshot, aim, jnp.inf)
    return _Walk(jnp.where(keep, end, s), lax.stop_gradient(aim), tried & unhold, jnp.asarray(False), found)


def _longer(step: jax.Array, proposed: jax.Array, error: jax.Array) -> jax.Array:
    return jnp.where(error < 1e-3, jnp.maximum(step, proposed), proposed)


def _step(
    system: Hybrid, control: ErrorControl | int, s: Any, share: Any, y: Any, modes: Any, here: Sighting
) -> tuple[jax.Array, jax.Array]:
    """The step's end, and its error as a multiple of what is allowed."""

    def slope(c: Any, y: jax.Array) -> jax.Array:
        return system.view(s + c * share, y, modes).slopes

    method = SSPRK104() if isinstance(control, int) else control.method
    stages = Stages.of(jax.checkpoint(slope, prevent_cse=False), share * system.stretch, Looped())  # type: ignore
    y1, errors, _, _ = method.step(stages, y)
    # While a state slides, its slope is a difference of large rates.
    rounding = 64 * jnp.finfo(y.dtype).eps * share * system.length * here.jumps
    y1 = _emptied(y1, rounding)
    if isinstance(control, int):
        return y1, jnp.zeros_like(share)
    floors = system.form.ravel(control.scales.floors) + rounding / control.rtol
    error = over_members(
        relative_error, *lax.stop_gradient((errors, y, y1, floors, control.scales.coarse, share))
    )
    error /= control.rtol
    return y1, jnp.where(jnp.isnan(error), jnp.inf, error)


def _switch(
    system: Hybrid, s: jax.Array, y: jax.Array, modes: jax.Array, before: Sighting, direction: Any, since: Any
) -> tuple[jax.Array, jax.Array]:
    """The state and modes on the far side of the threshold that `direction` marks, or sliding along it.

    It was crossed no longer ago than `since`.
    """
    crossed = direction != 0
    on_it = hybrid.free_nested(system.thresholds, modes + direction / 2, crossed)
    after = system.without_derivatives().view(s, lax.stop_gradient(y), on_it)
    arriving = crossed & (direction * before.rises > 0)
    gap = jnp.where(arriving, system.levels(s, y, modes) - jnp.ceil(on_it), 0)
    tau = -jnp.sum(gap / jnp.where(arriving, before.rises, 1), axis=0)
    tau += lax.stop_gradient(jnp.clip(tau, -since, 0) - tau)
    jump = jnp.where(arriving.any(axis=0), before.slopes - after.slopes, 0)
    corrected = _emptied(y + jump * tau, 1e-3 * jnp.abs(y))
    # An emptied state was seen from below zero, so whether it stays on its threshold is judged afresh.
    leaves = crossed & ~jnp.any((corrected == 0) & (y != 0), axis=0)
    return corrected, jnp.where(leaves, hybrid.leave(on_it, after), on_it)


def _emptied(y: jax.Array, residue: jax.Array) -> jax.Array:
    """Exactly zero where no more than `residue` is left, for infection would make even that grow."""
    return y - lax.stop_gradient(jnp.where(jnp.abs(y) <= residue, y, 0))
