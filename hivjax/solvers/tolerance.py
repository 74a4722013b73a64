"""How much error a step may make in each value: `rtol` times the value's size plus its floor."""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from hivjax.compiler.batching import over_members
from hivjax.core.parts import finite_number
from hivjax.core.system import System
from hivjax.errors import HivjaxError

_RTOL = {"float64": (1e-6, 1e-13), "float32": (1e-4, 1e-5)}  # the default, and the least that can be met
_TROUGH = 1e-100  # of its start: an epidemic that falls so far can still come back, at a time that this sets
_EMPTY_TROUGH = 1e-20  # of the usual floor: deeper would slow a smooth start from nobody


class Integrals(NamedTuple):
    """All that is integrated over time. A model with thresholds carries their `modes` along."""

    x: list[jax.Array]
    totals: list[jax.Array]
    cost: jax.Array
    modes: jax.Array | None = None


class Scales(NamedTuple):
    floors: Integrals
    coarse: jax.Array  # the floor that `relative_error` falls back on
    dips: list[jax.Array]  # how far below zero the solver's error can take each state that counts people


class Tolerance(NamedTuple):
    """`atol` is by cell of the states, and NaN where the default holds."""

    rtol: Any
    atol: Any = np.nan

    def astype(self, dtype: np.dtype, n_states: int) -> "Tolerance":
        """In one shape and type, so that every tolerance runs the same compiled program."""
        return Tolerance(dtype.type(self.rtol), np.broadcast_to(self.atol, n_states).astype(dtype))


def read_tolerance(
    system: System, rtol: Any = None, atol: Any = None, precision: str = "float64"
) -> Tolerance:
    default, least = _RTOL[precision]
    if rtol is not None and not least <= finite_number(rtol, "rtol") <= 0.01:
        raise HivjaxError(f"rtol is {rtol:g}; in {precision} give a value from {least:g} to 0.01")
    given = atol if isinstance(atol, Mapping) else {} if atol is None else dict.fromkeys(system.states, atol)
    given = system.states.expand(given, "atol", "state")
    for value in given.values():
        if finite_number(value, "atol") <= 0:
            raise HivjaxError(f"atol is {value:g}; give a number above zero, or leave it out")
    by_state = np.array([given.get(cell, np.nan) for cell in system.states.cells], dtype=float)
    return Tolerance(default if rtol is None else float(rtol), by_state)


def find_scales(system: System, x0: list[jax.Array], totals: Sequence[str], tolerance: Tolerance) -> Scales:
    """A state's floor is the rounding error of the largest, so it needs no units."""
    cells = system.cells
    unsigned = cells.mask(cells.unsigned)
    returning = cells.mask(flow.target for flow in cells.flows.values()) & unsigned
    returning &= cells.mask(cells.infected or cells.states)
    newly_infected = cells.mask(flow.target for flow in cells.flows.values() if flow.infection)

    def of_member(x0: list[jax.Array], rtol: jax.Array, atol: jax.Array) -> Scales:
        sizes = jnp.abs(system.states.join(x0))
        limits, largest = jnp.finfo(sizes.dtype), jnp.where(sizes.max() > 0, sizes.max(), 1)
        coarse = 1e-3 * jnp.min(jnp.where(sizes > 0, sizes, largest))
        fine = jnp.minimum(coarse, 4 * limits.eps * largest)
        # In a trough all stages of infection keep step, so of the empty ones only the first is followed.
        from_empty = jnp.where(newly_infected, _EMPTY_TROUGH * fine, fine)
        usual = jnp.where(returning, jnp.where(sizes > 0, _TROUGH * sizes, from_empty), fine)
        floors = jnp.maximum(jnp.where(jnp.isnan(atol), usual, atol / rtol), limits.tiny / limits.eps)
        dips = system.states.split(
            jnp.where(unsigned, 10 * rtol * (sizes + 10 * floors) + 1e4 * limits.eps * largest, jnp.inf)
        )
        # A total may be a difference of large rates, whose rounding error must not be chased.
        of_total = jnp.minimum(coarse, 1e6 * fine)
        of_totals = [
            jnp.full(system.reported[n].shape, coarse if n in system.effort else of_total) for n in totals
        ]
        return Scales(Integrals(system.states.split(floors), of_totals, of_total), coarse, dips)

    rtol, atol = (jnp.asarray(each, x0[0].dtype) for each in tolerance)
    return over_members(
        of_member, lax.stop_gradient(x0), rtol, jnp.broadcast_to(atol, system.states.size)[:, None]
    )


def relative_error(
    errors: Any, y0: Any, y1: Any, floors: Any, coarse: jax.Array, share: jax.Array
) -> jax.Array:
    """One member's largest, in a step that is a `share` of its piece. It is NaN if any is.

    No step is short enough to take a state from zero across a hidden jump with a small relative error. So
    one that is about as short as steps can be is judged by the coarse floor.
    """
    relief = jnp.where(share < 1e4 * jnp.finfo(coarse.dtype).eps, coarse, 0)

    def relative(error: jax.Array, before: jax.Array, after: jax.Array, floor: jax.Array) -> jax.Array:
        before, after = jnp.abs(before), jnp.abs(after)
        return _ordinal(jnp.abs(error / (lax.select(before > after, before, after) + (floor + relief))))

    largest = _over_cells(
        jax.tree.leaves(jax.tree.map(relative, errors, y0, y1, floors)), lax.max, lax.reduce_max
    )
    return lax.bitcast_convert_type(largest, coarse.dtype)


def is_negative(x: Sequence[jax.Array], scales: Scales) -> jax.Array:
    """Whether one member has a state below zero by more than the solver's error."""
    signs = [_ordinal(each + dip) for each, dip in zip(x, scales.dips, strict=True)]
    return _over_cells(signs, lax.bitwise_or, lax.reduce_or) < 0


def verdict(errors: Integrals, y0: Integrals, y1: Integrals, scales: Scales, share: jax.Array) -> jax.Array:
    """`relative_error`, with a minus sign if the step `is_negative`: a kernel then stores less."""
    error = relative_error(errors, y0, y1, scales.floors, scales.coarse, share)
    return lax.select(is_negative(y1.x, scales), -error, error)


def worst(verdicts: jax.Array) -> jax.Array:
    """The largest error, with infinity for NaN."""
    largest = lax.bitcast_convert_type(jnp.max(_ordinal(jnp.abs(verdicts))), verdicts.dtype)
    return jnp.where(jnp.isnan(largest), jnp.inf, largest)


def without_dips(y: Integrals, scales: Scales) -> Integrals:
    """With zero for what is below it only by the solver's error."""
    pairs = zip(y.x, scales.dips, strict=True)
    return y._replace(x=[jnp.where((x < 0) & (x > -dip) & (dip < jnp.inf), 0, x) for x, dip in pairs])


def _ordinal(size: jax.Array) -> jax.Array:
    """Integers in the same order as sizes, with NaN last. Their maximum costs a fifth of the floats'."""
    return lax.bitcast_convert_type(size, np.dtype(f"i{size.dtype.itemsize}"))


def _over_cells(arrays: Sequence[jax.Array], combine: Callable, reduce: Callable) -> jax.Array:
    """Arrays of one shape are combined first, so that there are few reductions."""
    shapes = dict.fromkeys(each.shape for each in arrays)
    alike = (functools.reduce(combine, (each for each in arrays if each.shape == shape)) for shape in shapes)
    return functools.reduce(combine, (reduce(a, tuple(range(a.ndim))) if a.ndim else a for a in alike))
