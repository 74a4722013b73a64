"""The diffrax solver and step-size controller for a tile of members."""

from collections.abc import Callable, Sequence
from typing import Any, ClassVar, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import optimistix
from jax import lax

from hivjax.compiler.runner import Packed, Runner
from hivjax.compiler.simplify import collect
from hivjax.solvers.tolerance import next_step, ordinal, relative_error

SOLVED, TOO_MANY_STEPS, NOT_FINITE = 0, 1, 2
MAX_STEPS = 2**14  # between two stops
_LARGE_FIELD = 400  # operations; ten copies of a larger one take long to compile and run no faster
# By half of the method: its first stage's time in sixths, its last stage's weight in the result, and each
# stage's weight in the third-order result.
_HALVES = ((0.0, 2.0), (0.36, 0.6), ((1.2, 0, 0, 1.8, 0), (0, 1.2, 0, 1.8, 0)))
# The same, in a second error estimate. The first is zero for a jump or a corner in some parts of a step, and
# wherever one falls, the larger of the two is at least the error that it makes.
_SECOND_ESTIMATE = ((0, -1.2, 1.2, 0, 0), (1.2, 0, -2.4, 1.2, 0))


class Stretched(diffrax.AbstractTerm):
    """An ODE over a stretch of time of some `length`, which may differ by member, mapped to [0, 1].

    `field(s, y, context)` is one member's slopes. It reads no array but through `context`.
    """

    field: Callable[[Any, Any, Any], Sequence[Any]] = eqx.field(static=True)
    length: jax.Array
    context: Any

    def vf(self, t: Any, y: Any, args: Any) -> Any:
        return Runner()(self.field, t, y, self.context)

    def contr(self, t0: Any, t1: Any, **kwargs: Any) -> Any:
        return (t1 - t0) * self.length

    def prod(self, vf: Any, control: Any) -> Any:
        return jax.tree.map(lambda block: block * control, vf)


class Stepper(diffrax.AbstractAdaptiveSolver):
    """Ketcheson's ten-stage, fourth-order strong-stability-preserving Runge-Kutta method, SSPRK(10,4).

    Epidemic models are mildly stiff, and its stability interval is 1.39 a stage, against 0.58 for Tsit5.
    Each stage is one Euler step, which XLA makes one vector loop, and populations stay non-negative
    while step × per-capita outflow is below 6. The error estimate is a third-order combination of the
    same stages, with weights (1/5, 0, 0, 3/10, 0, 0, 1/5, 0, 3/10, 0). It is returned as the tile's
    largest error relative to `|value| + floor`.

    A `rough` field gets a second estimate. A stiff one can be given an `implicit` method instead.
    """

    floors: Packed
    rtol: jax.Array
    run: Runner = eqx.field(static=True)
    rough: bool = eqx.field(static=True)
    implicit: bool = eqx.field(static=True)

    term_structure: ClassVar = diffrax.AbstractTerm
    interpolation_cls: ClassVar = diffrax.LocalLinearInterpolation  # unused: steps end on output times

    def order(self, terms: Any) -> int:
        return 4

    def init(self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any) -> None:
        return None

    def func(self, terms: Any, t0: Any, y0: Any, args: Any) -> Any:
        return terms.vf(t0, y0, args)

    def step(
        self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any, solver_state: Any, made_jump: Any
    ) -> Any:
        # diffrax wraps the term to allow for time that runs backwards, which ours never does.
        y1, error = _controlled_step(self, y0, terms.term, t0, t1)
        return y1, error, {"y0": y0, "y1": y1}, None, diffrax.RESULTS.successful


@eqx.filter_jit  # diffrax traces a step several times
def _controlled_step(stepper: Stepper, y0: Packed, term: Stretched, t0: Any, t1: Any) -> Any:
    run, floors, rough = stepper.run, stepper.floors, stepper.rough
    if (y1 := run.whole(_step_and_error, y0, term, t0, t1, floors, rough)) is not None:
        error = y1.slots[y1.n_rows]
    else:
        if stepper.implicit:

            def rise(at: jax.Array, y: Packed) -> Packed:
                return term.vf_prod(t0 + at * (t1 - t0), y, None, term.contr(t0, t1))

            y1, errors = implicit_step(rise, y0, stepper.rtol, floors.rows)
        else:
            y1, errors = _stage_by_stage(run, y0, term, t0, t1, compact=False, rough=rough)
        error = run(_largest_error, *lax.stop_gradient((errors, y0, y1, floors, t1 - t0))).slots[0]
    return y1, lax.bitcast_convert_type(jnp.max(ordinal(error)), error.dtype)


def implicit_step(
    rise: Callable[[Any, Any], Any], y0: Any, rtol: Any, floors: Sequence[Any]
) -> tuple[Any, Any]:
    """Kvaerno's fifth-order method across [0, 1]: the result, and an error estimate with a margin of ten."""
    newton = diffrax.VeryChord(rtol / 10, rtol / 10 * jnp.min(floors[-2]), norm=optimistix.max_norm)
    solver, term = (
        diffrax.Kvaerno5(root_finder=newton, scan_kind="lax"),
        diffrax.ODETerm(lambda t, y, _: rise(t, y)),
    )
    ends = jnp.zeros_like(rtol), jnp.ones_like(rtol)
    y1, errors, _, _, result = solver.step(term, *ends, y0, None, solver.init(term, *ends, y0, None), True)
    margin = jnp.where(result == diffrax.RESULTS.successful, 10, jnp.nan)
    return y1, jax.tree.map(lambda error: margin.astype(error.dtype) * error, errors)


@eqx.filter_jit
def fixed_step(run: Runner, y: Packed, term: Stretched, t0: Any, t1: Any, *, compact: bool = False) -> Any:
    """One step with no error control, for grids whose accuracy the caller checks.

    With `compact`, stages that are run in turn are a loop, which compiles and differentiates faster.
    """
    y1 = run.whole(member_step, y, term, t0, t1)
    return _stage_by_stage(run, y, term, t0, t1, compact=compact)[0] if y1 is None else y1


def member_step(y: list[Any], term: Stretched, t0: Any, t1: Any) -> list[Any]:
    """`fixed_step` for one member."""
    return _whole_step(y, term, t0, t1)[0]


def _step_and_error(y0: list[Any], term: Stretched, t0: Any, t1: Any, floors: Any, rough: bool) -> list[Any]:
    y1, errors = _whole_step(y0, term, t0, t1, rough=rough)
    return y1 + _largest_error(errors, y0, y1, floors, t1 - t0)


def _whole_step(y0: list[Any], term: Stretched, t0: Any, t1: Any, *, rough: bool = False) -> tuple[Any, Any]:
    def field(s: Any, y: list[Any], context: Any) -> list[Any]:
        return collect(lambda y: term.field(s, y, context), y)

    shorter = Stretched(field, term.length, term.context)
    return _stages(jax.jit(lambda at, y: _euler(y, shorter, t0, t1, at)), y0, rough=rough)


def _largest_error(*arguments: Any) -> list[Any]:
    return [relative_error(*arguments)]


def _euler(y: list[Any], term: Stretched, t0: Any, t1: Any, at: Any) -> list[Any]:
    """A sixth of the step by Euler's method, with the slope taken a fraction `at` of the way along it."""
    sixth, slopes = term.contr(t0, t1) / 6, term.field(t0 + at * (t1 - t0), y, term.context)
    return [value + sixth * slope for value, slope in zip(y, slopes, strict=True)]


def _stage_by_stage(
    run: Runner, y0: Packed, term: Stretched, t0: Any, t1: Any, *, compact: bool, rough: bool = False
) -> Any:
    euler: Any = jax.jit(lambda at, y: run(_euler, y, term, t0, t1, at))
    # A step that would not fit in one kernel is large.
    if compact or run != Runner() or len(euler.trace(0.0, y0).jaxpr.eqns) > _LARGE_FIELD:
        return looped_stages(euler, y0, rough=rough)
    return _stages(euler, y0, rough=rough)


def _stages(euler: Callable[[Any, Any], Any], y0: Any, *, rough: bool) -> tuple[Any, Any]:
    """The step's result and its error estimate."""
    q = [y0]
    for stage in range(5):
        q.append(euler(stage / 6, q[-1]))
    r = [lax.optimization_barrier(jax.tree.map(lambda a, b: a + 0.4 * (b - a), y0, q[5]))]
    for stage in range(2, 7):
        r.append(euler(stage / 6, r[-1]))
    y1 = jax.tree.map(lambda y, a, b: y + 0.36 * (a - y) + 0.6 * (b - y), y0, q[5], r[5])

    def difference(y1: Any, q1: Any, q3: Any, q4: Any, r1: Any, r2: Any, r3: Any, r4: Any, y: Any) -> Any:
        return y1 - y - 1.2 * (q1 - y + r2 - r1) - 1.8 * (q4 - q3 + r4 - r3)

    def second(q1: Any, q2: Any, q3: Any, r0: Any, r1: Any, r2: Any, r3: Any, r4: Any) -> Any:
        return 1.2 * ((q3 - q2) - (q2 - q1) + (r1 - r0) - 2 * (r3 - r2) + (r4 - r3))

    errors = jax.tree.map(difference, y1, q[1], q[3], q[4], *r[1:5], y0)
    return y1, _larger(errors, jax.tree.map(second, *q[1:4], *r[:5])) if rough else errors


def _larger(first: Any, second: Any) -> Any:
    return jax.tree.map(lambda a, b: jnp.where(jnp.abs(b) > jnp.abs(a), b, a), first, second)


def looped_stages(euler: Callable[[Any, Any], Any], y0: Any, *, rough: bool) -> tuple[Any, Any]:
    """`_stages` as a loop, which compiles sooner."""
    # Reverse mode then keeps each stage's state, and not every value that the field works out.
    euler = jax.checkpoint(euler, prevent_cse=False)  # type: ignore

    def half(carry: Any, constants: Any) -> Any:
        (start, rise, sums), (first, weight, *weights) = carry, constants

        def stage(before: Any, at: jax.Array) -> Any:
            return euler(at, before), before

        def add_stages(total: Any, weights: jax.Array) -> Any:
            def add(total: jax.Array, befores: jax.Array, last: jax.Array) -> jax.Array:
                path = [*jnp.unstack(befores), last]
                return sum((weights[i] * (path[i + 1] - path[i]) for i in range(5)), total)

            return jax.tree.map(add, total, befores, q)

        q, befores = lax.scan(stage, start, (first + jnp.arange(5, dtype=first.dtype)) / 6)
        return (
            jax.tree.map(lambda q, y: y + 0.4 * (q - y), q, y0),
            jax.tree.map(lambda rise, q, y: rise + weight * (q - y), rise, q, y0),
            list(map(add_stages, sums, weights)),
        ), None

    zero, dtype = jax.tree.map(jnp.zeros_like, y0), jax.tree.leaves(y0)[0].dtype
    constants = [jnp.array(each, dtype) for each in (*_HALVES, *[_SECOND_ESTIMATE] * rough)]
    _, rise, (third_order, *second) = lax.scan(half, (y0, zero, [zero] * (1 + rough)), constants)[0]
    errors = jax.tree.map(jnp.subtract, rise, third_order)
    return jax.tree.map(jnp.add, y0, rise), _larger(errors, *second) if rough else errors


class Watch(NamedTuple):
    step: jax.Array  # the size of the next
    horizon: jax.Array  # that no step may pass
    lowest: Packed


class WorstMember(diffrax.AbstractStepSizeController):
    """Error control on [0, 1] in which the tile's worst member sets the step.

    `horizon(s)` says how far each member may step from `s`, whatever the error. `lowest` is kept up to date.
    """

    rtol: jax.Array
    first_step: jax.Array
    lowest: Packed
    horizon: Callable[[jax.Array], jax.Array] | None

    def wrap(self, direction: Any) -> "WorstMember":
        return self

    def init(
        self, terms: Any, t0: Any, t1: Any, y0: Any, dt0: Any, args: Any, func: Any, error_order: Any
    ) -> Any:
        horizon = jnp.ones_like(self.first_step) if self.horizon is None else jnp.min(self.horizon(t0))
        return _next_time(t0, self.first_step, horizon), Watch(self.first_step, horizon, self.lowest)

    def adapt_step_size(
        self,
        t0: Any,
        t1: Any,
        y0: Any,
        y1_candidate: Any,
        args: Any,
        y_error: Any,
        error_order: Any,
        controller_state: Any,
    ) -> Any:
        worst = y_error / self.rtol  # diffrax has made a NaN infinite
        keep, step, (last_step, horizon, lowest) = worst <= 1, next_step(t1 - t0, worst), controller_state
        start = jnp.where(keep, t1, t0)
        if (look_ahead := self.horizon) is not None:
            arrived = (start >= horizon) & (start < 1)
            step = jnp.where(arrived, jnp.maximum(step, last_step), step)  # that step was cut short
            horizon = lax.cond(arrived, lambda: jnp.min(look_ahead(start)), lambda: horizon)
        reached = lax.stop_gradient(y1_candidate)  # to read y0 here would make XLA copy it at every step
        lowest = jax.tree.map(lambda a, b: jnp.minimum(a, jnp.where(keep, b, a)), lowest, reached)
        stuck = (start + step == start) | (step < 1e-30)
        result = diffrax.RESULTS.where(stuck, diffrax.RESULTS.dt_min_reached, diffrax.RESULTS.successful)
        return keep, start, _next_time(start, step, horizon), False, Watch(step, horizon, lowest), result


def _next_time(t: Any, step: jax.Array, end: jax.Array) -> jax.Array:
    """Equal steps to the end waste less than full steps and a sliver."""
    count = jnp.ceil((end - t) / step)
    return jnp.where(count > 1, t + (end - t) / jnp.maximum(count, 1), end)
