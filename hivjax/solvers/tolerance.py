"""How much error a step may make in each value: `rtol` times the value's size plus its floor."""

import functools
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from hivjax.core.parts import finite_number
from hivjax.core.system import System
from hivjax.errors import HivjaxError, suggest

_RTOL = {"float64": (1e-6, 1e-13), "float32": (1e-4, 1e-5)}  # the default, and the least that can be met
_TROUGH = 1e-100  # of its start: an epidemic that falls so far can still come back, at a time that this sets
_EMPTY_TROUGH = 1e-20  # of the usual floor: deeper would slow a smooth start from nobody


class Tolerance(NamedTuple):
    """`atol` is by state, and NaN where the default holds."""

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
    for name, value in given.items():
        if name not in system.states:
            raise HivjaxError(f"atol names {name!r}, which is no state; {suggest(name, system.states)}")
        if finite_number(value, "atol") <= 0:
            raise HivjaxError(f"atol is {value:g}; give a number above zero, or leave it out")
    by_state = np.array([given.get(state, np.nan) for state in system.states], dtype=float)
    return Tolerance(default if rtol is None else float(rtol), by_state)


def find_floors(
    system: System, x0: Sequence[jax.Array], totals: Sequence[str], tolerance: Tolerance
) -> list[jax.Array]:
    """For the states, the totals and the cost; then the coarse floor that `relative_error` falls back on.

    A state's is the rounding error of the largest, so it needs no units and spares no state that matters.
    """
    sizes = jnp.abs(lax.stop_gradient(jnp.stack(x0)))
    limits, largest = jnp.finfo(sizes.dtype), population(x0)
    coarse = 1e-3 * jnp.min(jnp.where(sizes > 0, sizes, largest), axis=0)
    fine = jnp.minimum(coarse, 4 * limits.eps * largest)
    entered = {flow.target for flow in system.flows.values()}
    returning = entered.intersection(system.infected or system.states, system.unsigned)
    newly_infected = {flow.target for flow in system.flows.values() if flow.infection}
    chosen = jnp.broadcast_to(tolerance.atol / tolerance.rtol, len(x0)).astype(sizes.dtype)
    floors = []
    for state, size, own in zip(system.states, sizes, chosen, strict=True):
        # In a trough all stages of infection keep step, so of the empty ones only the first is followed.
        from_empty = _EMPTY_TROUGH * fine if state in newly_infected else fine
        usual = jnp.where(size > 0, _TROUGH * size, from_empty) if state in returning else fine
        floors.append(jnp.maximum(jnp.where(jnp.isnan(own), usual, own), limits.tiny / limits.eps))
    # A total may be a difference of large rates, whose rounding error must not be chased.
    of_total = jnp.minimum(coarse, 1e6 * fine)
    return [*floors, *(coarse if name in system.effort else of_total for name in totals), of_total, coarse]


def population(x0: Sequence[jax.Array]) -> jax.Array:
    largest = functools.reduce(jnp.maximum, map(jnp.abs, lax.stop_gradient(x0)))
    return jnp.where(largest > 0, largest, 1)


def relative_error(
    errors: Sequence[Any], y0: Sequence[Any], y1: Sequence[Any], floors: Sequence[Any], share: Any
) -> jax.Array:
    """The largest, in a step that is a `share` of its piece. It is NaN if any is.

    No step is short enough to take a state from zero across a hidden jump with a small relative error. So
    one that is about as short as steps can be is judged by the coarse floor.
    """
    *floors, coarse = floors
    relief = jnp.where(share < 1e4 * jnp.finfo(coarse.dtype).eps, coarse, 0)

    def relative(error: Any, before: Any, after: Any, floor: Any) -> Any:
        before, after = jnp.abs(before), jnp.abs(after)
        return ordinal(jnp.abs(error / (lax.select(before > after, before, after) + (floor + relief))))

    largest = functools.reduce(jnp.maximum, map(relative, errors, y0, y1, floors))
    return lax.bitcast_convert_type(largest, coarse.dtype)


def ordinal(size: jax.Array) -> jax.Array:
    """Integers in the same order as sizes, with NaN last. Their maximum costs a fifth of the floats'."""
    return lax.bitcast_convert_type(size, np.dtype(f"i{size.dtype.itemsize}"))


def next_step(step: jax.Array, error: jax.Array) -> jax.Array:
    """After one whose error was this multiple of what is allowed."""
    return lax.stop_gradient(step * jnp.clip(0.9 * lax.rsqrt(jnp.sqrt(error)), 0.1, 5.0))
