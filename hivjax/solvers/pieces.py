"""A tile's members, and the pieces of time that they cross, in which no rate jumps with time."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from hivjax.core.system import System
from hivjax.compiler.runner import row
from hivjax.solvers.solver import Stretched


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

    @property
    def resolution(self) -> jax.Array:
        """The least time that rounding cannot hide."""
        return _resolution(self.start, self.start + self.length)

    def horizon(self, system: System, p: Any, s: jax.Array) -> jax.Array:
        """How far each member can go from `s` in one step, with no risk of passing over a pulse."""
        zero = jnp.zeros(jnp.broadcast_shapes(*map(jnp.shape, (s, self.start, *p)), (1,)), self.start.dtype)
        if not (turns := system.switches.turns):
            return zero + 1
        # Past the corner that the last step met.
        nudge = lax.stop_gradient(jnp.maximum(1e-9 * self.length, self.resolution))
        t, p = lax.stop_gradient((zero + self.start + s * self.length + nudge, tuple(p)))
        ahead = s + (nudge + jax.vmap(turns.reach)(t, p, zero + 4 * nudge)) / self.length
        return lax.stop_gradient(jnp.where(ahead < 1 - 2 * nudge / self.length, ahead, 1))


def _resolution(start: jax.Array, end: jax.Array) -> jax.Array:
    return 8 * jnp.finfo(start.dtype).eps * jnp.maximum(jnp.abs(start), jnp.abs(end))


class Tile:
    """The members' parameters, starting states and switch times, from values over (value, member)."""

    def __init__(self, system: System, values: jax.Array) -> None:
        self.system = system
        self.p, self.x0 = jax.vmap(system.start)(jnp.unstack(values))
        self.zero = jnp.zeros_like(values[0])
        self.n_pieces = system.switches.n_moving + 1
        self.no_modes = [self.zero + jnp.nan] * len(system.switches.thresholds)
        if self.n_pieces > 1:
            self._switches = jax.vmap(system.switches.moving, out_axes=1)(self.p).astype(values.dtype)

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
