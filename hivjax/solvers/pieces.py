"""A tile's members, and the pieces of time that they cross, in which no rate jumps with time."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike

from hivjax.compiler.batching import over_members
from hivjax.compiler.runner import row
from hivjax.core.system import Arrays, System
from hivjax.solvers.steps import ODE
from hivjax.solvers.tolerance import Integrals


class Ramp(NamedTuple):
    """The controls' cells as a function of the fraction of an interval that has passed."""

    first: Any
    last: Any

    def __call__(self, fraction: ArrayLike) -> jax.Array:
        return self.first if self.last is None else self.first + fraction * (self.last - self.first)


class Drive(NamedTuple):
    """The controls between stops, each over (interval, cell, member): from `start`, linearly to `end`.

    `end=None` holds them at `start`. A single interval stands for all of them.
    """

    start: Any
    end: Any = None

    def on(self, interval: ArrayLike, last: ArrayLike | None = None) -> Ramp:
        """Over one interval, or from that to the `last`."""
        return Ramp(row(self.start, interval), row(self.end, interval if last is None else last))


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

    @property
    def resolution(self) -> jax.Array:
        """The least time that rounding cannot hide."""
        return _resolution(self.start, self.start + self.length)

    def horizon(self, system: System, p: Arrays, s: jax.Array) -> jax.Array:
        """How far each member can go from `s` in one step, with no risk of passing over a pulse."""
        if not (turns := system.switches.turns):
            return jnp.ones_like(s)
        # Past the corner that the last step met.
        nudge = jnp.maximum(1e-9 * self.length, self.resolution)
        t, p, nudge, length = lax.stop_gradient((self.start + s * self.length + nudge, p, nudge, self.length))
        ahead = s + (nudge + over_members(turns.reach, t, system.written_parameters(p), 4 * nudge)) / length
        return lax.stop_gradient(jnp.where(ahead < 1 - 2 * nudge / length, ahead, 1))


def _resolution(start: jax.Array, end: jax.Array) -> jax.Array:
    return 8 * jnp.finfo(start.dtype).eps * jnp.maximum(jnp.abs(start), jnp.abs(end))


class Tile:
    """The members' parameters, starting states and switch times, from values over (value, member)."""

    def __init__(self, system: System, values: jax.Array) -> None:
        self.system, self.zero = system, jnp.zeros_like(values[0])
        arrays = dict(zip(system.values, system.values.split(values), strict=True))
        self.p = [
            arrays[name][..., :1] if name in system.shared else arrays[name] for name in system.parameters
        ]
        self.x0 = over_members(system.initial_state, self.p, [arrays[name] for name in system.states])
        self.n_pieces, self.has_thresholds = system.switches.n_moving + 1, bool(system.switches.thresholds)
        if self.n_pieces > 1:
            self._switches = (
                over_members(system.switches.moving, system.written_parameters(self.p)).astype(values.dtype)
                + self.zero
            )

    def start(self, totals: Sequence[str] = ()) -> Integrals:
        def filled(shape: tuple[int, ...], value: float) -> jax.Array:
            return jnp.full((*shape, len(self.zero)), value, self.zero.dtype)

        modes = filled((len(self.system.switches.thresholds),), jnp.nan) if self.has_thresholds else None
        return Integrals(
            self.x0, [filled(self.system.reported[name].shape, 0) for name in totals], self.zero, modes
        )

    def piece(self, start: jax.Array, end: jax.Array, index: Any) -> Piece:
        """One of `n_pieces` that make up an interval. Those not needed are empty and come last."""
        margin = _resolution(start, end) if self.system.switches.present else None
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
        return over_members(self.system.terminal_cost, t, x, self.p)


def slopes(system: System, totals: Sequence[str], t: ArrayLike, x: Arrays, u: Arrays, p: Arrays) -> Integrals:
    """One member's rates of change."""
    return Integrals(*system.slopes(totals, t, x, u, p))


def ode(
    system: System, piece: Piece, controls: Ramp, p: Arrays, totals: tuple[str, ...] = ()
) -> ODE[Integrals]:
    return ODE(_Field(system, totals), piece.length, (piece, controls, p))


@dataclass(frozen=True)
class _Field:
    """Equal fields share a trace, which closures would not."""

    system: System
    totals: tuple[str, ...]

    def __call__(self, s: ArrayLike, y: Integrals, context: tuple[Piece, Ramp, Arrays]) -> Integrals:
        piece, controls, p = context
        u = self.system.controls.split(controls(piece.fraction(s)))
        return slopes(self.system, self.totals, piece.time(s), y.x, u, p)
