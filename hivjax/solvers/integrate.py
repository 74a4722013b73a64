"""The one integration path: a tile of members from stop to stop. Pure, and members are the last axis."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax

from hivjax.compiler.batching import over_members
from hivjax.compiler.runner import Form, Packed, Runner, repeated, row, set_row, unpacked
from hivjax.core.system import System
from hivjax.core.vectorized import STATES, for_solvers
from hivjax.solvers import events
from hivjax.solvers.choice import usual_method
from hivjax.solvers.error_control import SOLVED, Controller, Walk
from hivjax.solvers.hybrid import Hybrid
from hivjax.solvers.kvaerno5 import Kvaerno5
from hivjax.solvers.pieces import Drive, Piece, Ramp, Tile, ode
from hivjax.solvers.runge_kutta import MOST_INTERVALS, RungeKutta
from hivjax.solvers.steps import Span, fixed_step
from hivjax.solvers.tolerance import Integrals, Scales, Tolerance, find_scales

Carry = TypeVar("Carry")
_DEFAULT = Tolerance(1e-6)


class Path(NamedTuple):
    """A solved tile. Each of `series` is over (stop, ..., member), and totals are cumulative."""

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
        method: Under error control, one from `choose_method`; by default SSPRK(10,4).
        implicit: Use an implicit method instead, for stiff members.
        reverse: Allow reverse-mode autodiff under error control, in place of forward mode.
        compact: Loop over a fixed step's stages, even for a small model, so that it compiles sooner.
        run: What runs the steps.
    """

    steps: int | None = None
    method: RungeKutta | None = None
    implicit: bool = False
    reverse: bool = False
    compact: bool = False
    run: Runner = Runner()


class _Crossed(NamedTuple):
    saved: Integrals  # over stops
    outcome: Any = SOLVED
    steps: Any = 0
    negative: Any = False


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
    reaches: Any = None,
) -> Path:
    """Solve one tile.

    Args:
        values: Over (value, member), ordered as `Model.values` is.
        stops: Rising times from the start to the end, with every fixed switch time among them.
        keep: The states and outputs to return. Totals that are not kept are not integrated.
        n_intervals: Stop after this many, so that one compiled program serves grids of several sizes.
        reaches: For a method that interpolates: by interval, the nearest stops that no step may pass.
    """
    written, system = system, for_solvers(system)
    tile, stops = Tile(system, values), jnp.asarray(stops, values.dtype)
    totals = tuple(name for name in system.totals if name in keep)
    course = _Course(
        tile, totals, stops, len(stops) - 1 if n_intervals is None else n_intervals, drive, stepping
    )
    if stepping.steps is not None:
        found = _in_fixed_steps(course, stepping.steps)
    else:
        rtol, scales = (
            jnp.asarray(tolerance.rtol, values.dtype),
            find_scales(system, tile.x0, totals, tolerance),
        )
        method = stepping.method or usual_method(system)
        method = Kvaerno5(rtol, scales.floors.cost) if stepping.implicit else method
        if tile.has_thresholds:
            found = _over_thresholds(course, method, rtol, scales)
        else:
            controller = Controller(method, rtol, stepping.run.pack(scales), stepping.run, stepping.reverse)
            found = _under_control(course, controller, reaches)
    final = row(found.saved, course.count)
    objective = final.cost + tile.terminal_cost(row(stops, course.count), final.x)
    series = dict(zip((*system.states, *totals), (*found.saved.x, *found.saved.totals), strict=True))
    if system is not written:
        series |= {name: series[STATES][:, i] for i, name in enumerate(written.states) if name in keep}
    series |= _levels(course, found.saved.x, [name for name in keep if name not in series])
    negative = jnp.broadcast_to(found.negative, objective.shape)
    return Path(
        {name: series[name] for name in keep},
        objective,
        jnp.asarray(found.outcome),
        jnp.asarray(found.steps),
        negative,
    )


class _Course(NamedTuple):
    tile: Tile
    totals: tuple[str, ...]
    stops: jax.Array
    count: Any  # of the intervals in use
    drive: Drive
    stepping: Stepping

    @property
    def first_step(self) -> jax.Array:
        return lax.stop_gradient(self.stops[1] - self.stops[0]) / 16

    @property
    def has_static_loops(self) -> bool:
        return self.stepping.steps is not None or self.stepping.reverse

    def by_pieces(self, cross: Callable[[Piece, Ramp, Carry], Carry], carry: Carry, read: Callable) -> Any:
        """The last carry, and what `read` takes from the carry at each stop."""

        def interval(k: jax.Array, carry: Carry) -> Carry:
            tile, start, end = self.tile, row(self.stops, k), row(self.stops, k + 1)

            def cross_piece(index: Any, carry: Carry) -> Carry:
                return cross(tile.piece(start, end, index), self.drive.on(k), carry)

            if tile.n_pieces == 1:
                return cross_piece(0, carry)
            return lax.fori_loop(
                0,
                tile.n_pieces if self.has_static_loops else tile.pieces_needed(start, end),
                cross_piece,
                carry,
            )

        if not self.has_static_loops:
            return self.by_intervals(lambda k, c: (c := interval(k, c), read(c)), carry, read(carry))
        again: Any = jax.checkpoint(interval, prevent_cse=False)  # type: ignore
        last, later = lax.scan(lambda c, k: (c := again(k, c), read(c)), carry, jnp.arange(self.count))
        return last, jax.tree.map(lambda a, b: jnp.concatenate([a[None], b]), read(carry), later)

    def by_intervals(
        self, cross: Callable[[jax.Array, Carry], tuple[Carry, Any]], carry: Carry, first: Any
    ) -> Any:
        def cross_and_save(k: jax.Array, state: tuple[Carry, Any]) -> tuple[Carry, Any]:
            carry, reached = cross(k, state[0])
            return carry, set_row(state[1], k + 1, reached)

        return lax.fori_loop(0, self.count, cross_and_save, (carry, repeated(first, len(self.stops))))


def _in_fixed_steps(course: _Course, n: int) -> _Crossed:
    tile, stepping = course.tile, course.stepping

    def cross(piece: Piece, controls: Ramp, y: Packed[Integrals]) -> Packed[Integrals]:
        if tile.has_thresholds:
            hybrid = Hybrid(tile.system, course.totals, piece, controls, tile.p)
            return stepping.run.pack(events.fixed_steps(hybrid, y.value, n))
        equations, edges = (
            ode(tile.system, piece, controls, tile.p, course.totals),
            jnp.linspace(0, 1, n + 1, dtype=tile.zero.dtype),
        )

        def take(i: Any, y: Packed[Integrals]) -> Packed[Integrals]:
            span = Span(row(edges, i), row(edges, i + 1))
            return fixed_step(stepping.run, y, equations, span, compact=stepping.compact)

        return take(0, y) if n == 1 else lax.fori_loop(0, n, take, y)

    return _Crossed(
        course.by_pieces(cross, stepping.run.pack(tile.start(course.totals)), lambda y: y)[1].value
    )


def _under_control(course: _Course, controller: Controller, reaches: Any) -> _Crossed:
    tile, system, y0 = course.tile, course.tile.system, course.tile.start(course.totals)

    def cross(
        piece: Piece, controls: Ramp, walk: Walk, until: Any = 1.0, furthest: Any = 1.0, entering: Any = True
    ) -> Walk:
        equations = ode(system, piece, controls, tile.p, course.totals)
        if entering is True:
            walk = controller.enter(walk, equations)
        else:
            walk = lax.cond(entering, lambda: controller.enter(walk, equations), lambda: walk)
        horizon = (lambda s: piece.horizon(system, tile.p, s)) if system.switches.turns else None
        return controller.advance(walk, equations, until, furthest, horizon)

    def pass_stop(k: jax.Array, walk: Walk) -> tuple[Walk, Packed[Integrals]]:
        first, last = row(reaches, k)
        piece = tile.piece(row(course.stops, first), row(course.stops, last), 0)
        until, furthest = (
            jnp.where(stop == last, 1, (row(course.stops, stop) - piece.start) / piece.length)
            for stop in (k + 1, jnp.minimum(k + MOST_INTERVALS, last))
        )
        walk = cross(piece, course.drive.on(first, last - 1), walk, until, furthest, k == first)
        return walk, controller.read(walk, until)

    first = ode(
        system, tile.piece(course.stops[0], course.stops[1], 0), course.drive.on(0), tile.p, course.totals
    )
    walk = controller.start(y0, first, course.first_step)
    if controller.method.interpolates:
        walk, saved = course.by_intervals(pass_stop, walk, controller.run.pack(y0))
        return _Crossed(saved.value, walk.outcome, walk.trials, walk.negative.ravel())
    walk, saved = course.by_pieces(cross, walk, lambda walk: walk.latest)
    return _Crossed(unpacked(saved).y, walk.outcome, walk.trials, walk.negative.ravel())


def _over_thresholds(course: _Course, method: RungeKutta, rtol: jax.Array, scales: Scales) -> _Crossed:
    tile, y0 = course.tile, course.tile.start(course.totals)
    control = events.ErrorControl(method, rtol, scales, course.stepping.reverse)

    def cross(piece: Piece, controls: Ramp, crossed: events.Crossed) -> events.Crossed:
        return events.cross(Hybrid(tile.system, course.totals, piece, controls, tile.p), crossed, control)

    last, saved = course.by_pieces(cross, events.start(y0, course.first_step), lambda crossed: crossed.y)
    return _Crossed(
        jax.vmap(Form.of(y0._replace(modes=None)).unravel)(saved), last.outcome, last.trials, last.negative
    )


def _levels(course: _Course, states: list[jax.Array], names: Sequence[str]) -> dict[str, jax.Array]:
    """The outputs that are functions of the state, at every stop."""
    system, count = course.tile.system, course.count

    def outputs(t: jax.Array, x: list[jax.Array], u: jax.Array, p: list[jax.Array]) -> dict[str, jax.Array]:
        return {name: system.output(name, t, x, system.controls.split(u), p) for name in names}

    def at_stop(k: jax.Array, t: jax.Array, x: list[jax.Array]) -> dict[str, jax.Array]:
        u = course.drive.on(jnp.minimum(k, count - 1))((k >= count).astype(t.dtype))
        return over_members(outputs, t, x, u, course.tile.p)

    return jax.vmap(at_stop)(jnp.arange(len(course.stops)), course.stops, states) if names else {}
