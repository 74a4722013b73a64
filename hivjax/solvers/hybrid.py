"""The field of a model with thresholds, and the rules by which its modes change. Members are last."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from hivjax.compiler.batching import over_members
from hivjax.compiler.runner import Form
from hivjax.compiler.thresholds import Thresholds
from hivjax.core.system import Arrays, System
from hivjax.solvers.pieces import Piece, Ramp
from hivjax.solvers.tolerance import Integrals

_BAND = 1e-4  # of the distance that a level moves in a step: within it, a member is on the threshold
_SWEEPS = 8
_HALVINGS = 40
_NEAR = 0.05  # twenty times the cubic's error over a radian of a sine


class Sighting(NamedTuple):
    """The field at a point. Slopes are by row, and the rest by threshold; all rates are per unit of time."""

    slopes: jax.Array
    jumps: jax.Array  # the size of each slope's jumps across the thresholds that are slid along
    levels: jax.Array
    rounding: jax.Array  # of the levels
    rises: jax.Array  # of the levels
    below: jax.Array  # what a level's rise would be on either side of a threshold that it slides along
    above: jax.Array


class Hybrid(eqx.Module):
    system: System = eqx.field(static=True)
    totals: tuple[str, ...] = eqx.field(static=True)
    piece: Piece
    controls: Ramp
    p: Arrays

    @property
    def thresholds(self) -> Thresholds:
        return self.system.switches.thresholds

    @property
    def form(self) -> Form:
        """Of `y`, which here has the cells of the states, the totals and the cost as its rows."""
        system = self.system
        like = Integrals([0] * len(system.states), [0] * len(self.totals), 0)  # type: ignore
        shapes = (system.reported[name].shape for name in (*system.states, *self.totals))
        return Form(jax.tree.structure(like), (*shapes, ()))

    @property
    def stretch(self) -> jax.Array:
        return self.piece.length

    @property
    def length(self) -> jax.Array:
        """For choosing steps, which is no part of a derivative."""
        return lax.stop_gradient(self.piece.length)

    @property
    def resolution(self) -> jax.Array:
        return lax.stop_gradient(self.piece.resolution)

    def without_derivatives(self) -> "Hybrid":
        return jax.tree.map(lambda each: lax.stop_gradient(each) if eqx.is_array(each) else each, self)

    def horizon(self, s: jax.Array) -> jax.Array:
        return self.piece.horizon(self.system, self.p, s)

    def levels(self, s: jax.Array, y: jax.Array, modes: jax.Array) -> jax.Array:
        return over_members(Hybrid._held, self, s, y, _lower_side(self.thresholds, modes))[1]

    @eqx.filter_jit  # a step looks four times, and this is traced once
    def view(self, s: jax.Array, y: jax.Array, modes: jax.Array) -> Sighting:
        sliding = _slides(modes)
        arguments = self, s, y, _lower_side(self.thresholds, modes), sliding
        return lax.cond(
            sliding.any(),
            lambda: over_members(Hybrid._filippov, *arguments),
            lambda: over_members(Hybrid._smooth, *arguments),
        )

    def _held(self, s: jax.Array, y: jax.Array, modes: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
        """One member's slopes and levels, and the sizes of those."""
        system, t = self.system, self.piece.time(s)
        u = system.controls.split(self.controls(self.piece.fraction(s)))
        (*results, cost), levels, sizes = self.thresholds.run(
            [t, *self.form.unravel(y).x, *u, *self.p], modes
        )
        n_rates = len(system.network.owners)
        amounts = dict(zip(system.totals, results[n_rates:], strict=True))
        changes = system.network.balance(results[:n_rates]), [amounts[name] for name in self.totals]
        return self.form.ravel(Integrals(*changes, system.discounted(t, cost))), levels, sizes

    def _rises(self, s: jax.Array, y: jax.Array, modes: jax.Array, dt: float, dy: jax.Array) -> jax.Array:
        ds = dt / jnp.where(self.length > 0, self.length, 1)
        return jax.jvp(lambda s, y: self._held(s, y, modes)[1], (s, y), (ds.astype(s.dtype), dy))[1]

    def _smooth(self, s: jax.Array, y: jax.Array, modes: jax.Array, sliding: jax.Array) -> Sighting:
        slopes, levels, sizes = self._held(s, y, modes)
        rises = self._rises(s, y, modes, 1.0, slopes)
        return Sighting(
            slopes, jnp.zeros_like(slopes), levels, 4 * jnp.finfo(y.dtype).eps * sizes, *[rises] * 3
        )

    def _filippov(self, s: jax.Array, y: jax.Array, modes: jax.Array, sliding: jax.Array) -> Sighting:
        """Mix in each far side's slopes by the weight in [0, 1] that keeps its level still, if one does."""
        base, units = self._smooth(s, y, modes, sliding), np.eye(len(modes), dtype=y.dtype)
        far = jax.vmap(lambda unit: self._held(s, y, modes + unit * sliding)[0])(units)
        jumps = jnp.where(sliding[:, None] & jnp.isfinite(far), far - base.slopes, 0)
        effects = jax.vmap(lambda jump: self._rises(s, y, modes, 0.0, jump))(jumps)  # over (jump, level)
        effects = jnp.where(sliding[:, None] & jnp.isfinite(effects), effects, 0)
        own = jnp.sum(effects * units, axis=0)

        def sides(weights: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
            rises = base.rises + jnp.sum(weights[:, None] * effects, axis=0)
            return rises, rises - weights * own, rises + (1 - weights) * own

        def gauss_seidel(weights: jax.Array, unit: jax.Array) -> tuple[jax.Array, None]:
            _, below, above = sides(weights)
            balanced = jnp.where(sliding, below, 0) / -jnp.where(own < 0, own, -1)
            # At rest the weight is zero, but its derivative still holds the level.
            found = jnp.where((below >= 0) & (above < 0), balanced, (below > 0).astype(below.dtype))
            return jnp.where(unit & sliding, found, weights), None

        order = jnp.tile(units > 0, (min(len(modes), _SWEEPS), 1))
        weights = lax.scan(gauss_seidel, jnp.zeros_like(modes), order)[0]
        slopes = base.slopes + jnp.sum(weights[:, None] * jumps, axis=0)
        return Sighting(slopes, jnp.abs(jumps).sum(axis=0), base.levels, base.rounding, *sides(weights))


def _slides(modes: jax.Array) -> jax.Array:
    return modes > jnp.floor(modes)


def _lower_side(thresholds: Thresholds, modes: jax.Array) -> jax.Array:
    return jnp.floor(free_nested(thresholds, modes, _slides(modes)))


def free_nested(thresholds: Thresholds, modes: jax.Array, changing: jax.Array) -> jax.Array:
    """A level that reads another threshold's outcome jumps with it, so it cannot be held meanwhile."""
    if not thresholds.nested.any():
        return modes
    reads = jnp.any(thresholds.nested[..., None] & changing[:, None], axis=0)
    return jnp.where(reads & ~_slides(modes), jnp.nan, modes)


def _bounds(thresholds: Thresholds, modes: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The least and the greatest level that each mode allows."""
    lower, upper, is_test = jnp.ceil(modes), jnp.floor(modes) + 1, thresholds.is_test[:, None]
    return jnp.where(is_test & (lower < 0), -jnp.inf, lower), jnp.where(is_test & (upper > 0), jnp.inf, upper)


def leave(modes: jax.Array, view: Sighting) -> jax.Array:
    """The modes, with those that slide but are pushed only one way set to that side."""
    side = jnp.where(view.below < 0, -0.5, jnp.where((view.below > 0) & (view.above > 0), 0.5, 0))
    return modes + jnp.where(_slides(modes), side, 0).astype(modes.dtype)


def is_resting(thresholds: Thresholds, modes: jax.Array, view: Sighting) -> jax.Array:
    """The held tests whose level lies still at zero, where only the test itself knows its outcome."""
    return (modes == jnp.floor(modes)) & (view.levels == 0) & (view.rises == 0) & thresholds.is_test[:, None]


def settle(
    thresholds: Thresholds, modes: jax.Array, view: Sighting, step: jax.Array, fresh: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """The modes that suit the levels, which may have jumped; and the members whose view that outdates.

    In a `fresh` piece a level may have jumped onto its threshold, as a control does when it is set to zero.
    """
    levels, is_test = view.levels, thresholds.is_test[:, None]
    lower, upper = _bounds(thresholds, modes)
    band = _BAND * step * jnp.maximum(jnp.abs(view.below), jnp.abs(view.above)) + 16 * view.rounding
    too_fine = jnp.abs(levels) > thresholds.finest[:, None].astype(levels.dtype)
    lost = (levels < lower - band) | (levels > upper + band) | (too_fine & ~jnp.isnan(modes))
    lost |= fresh & is_resting(thresholds, modes, view)
    actual = jnp.where(is_test, jnp.where(levels >= 0, 0, -1), jnp.floor(levels))
    # Exactly on a threshold, it takes the side that it is heading for. At rest there, it takes none.
    on_it = levels == jnp.where(is_test, 0, actual)
    unknown = too_fine | jnp.isnan(levels) | (on_it & ~(jnp.abs(view.rises) > 0))
    actual = jnp.where(unknown, jnp.nan, actual - (on_it & (view.rises < 0))).astype(modes.dtype)
    found = jnp.isnan(modes) & ~unknown
    modes = free_nested(thresholds, jnp.where(lost | found, actual, leave(modes, view)), lost)
    return modes, jnp.any(lost | found, axis=0)


class Crossing(NamedTuple):
    at: jax.Array  # as a fraction of the step; 1 if there is none
    direction: jax.Array  # by threshold: ±1 for the first that is crossed, if the step ends beyond it
    doubt: jax.Array  # in its time, from rounding


def first_crossing(
    thresholds: Thresholds, modes: jax.Array, here: Sighting, there: Sighting, dt: Any
) -> Crossing:
    """On the cubic that matches each level's values and rises, so that a brief excursion is found too."""
    bounds = jnp.stack(_bounds(thresholds, jnp.where(_slides(modes), jnp.nan, modes)))
    inwards = np.array([1, -1], modes.dtype)[:, None, None]
    first, last = (inwards * (view.levels - bounds) for view in (here, there))
    a, d = (inwards * view.rises * dt for view in (here, there))
    b, c = 3 * (last - first) - 2 * a - d, 2 * (first - last) + a + d
    limit = jnp.minimum(first, 0) - jnp.maximum(here.rounding, there.rounding)
    smooth = jnp.isfinite(a + d)

    def room(z: jax.Array) -> jax.Array:
        return jnp.where(smooth, first + z * (a + z * (b + z * c)), first + z * (last - first))

    def is_beyond(z: jax.Array) -> jax.Array:
        return room(z) < limit

    root = jnp.sqrt(b * b - 3 * a * c)
    least = jnp.where(b > 0, -a / (b + root), (root - b) / (3 * c))  # where the cubic has its minimum
    dips, ends_beyond = (least > 0) & (least < 1) & is_beyond(least), last < limit

    def halve(_: int, ends: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        beyond = is_beyond(middle := (ends[0] + ends[1]) / 2)
        return jnp.where(beyond, ends[0], middle), jnp.where(beyond, middle, ends[1])

    crosses, ends = dips | ends_beyond, (jnp.zeros_like(first), jnp.where(dips, least, 1))
    at = lax.fori_loop(0, jnp.where(crosses.any(), _HALVINGS, 0), halve, ends)[1]
    # The cubic is least sure in the middle, so a step ends on a near miss to have a closer look.
    grazes = (jnp.abs(least - 0.5) < 0.48) & (room(least) < _NEAR * (jnp.abs(a) + jnp.abs(d)))
    at = jnp.where(crosses, at, jnp.where(grazes & (-a > 1e3 * here.rounding), least, jnp.inf))
    flat = at.reshape(-1, at.shape[-1])
    earliest = (jnp.arange(len(flat))[:, None] == jnp.argmin(flat, axis=0)).reshape(at.shape) & crosses
    speed = jnp.abs(last - first) + jnp.abs(d)
    doubt = jnp.where(earliest & ends_beyond, 4 * there.rounding * dt / speed, 0).sum(axis=(0, 1))
    direction = jnp.sum(-inwards * (earliest & ends_beyond), axis=0)
    return Crossing(jnp.minimum(flat.min(axis=0), 1), direction, jnp.nan_to_num(doubt))
