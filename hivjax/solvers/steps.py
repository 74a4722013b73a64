"""Taking one step for a tile: as one kernel where it fits, and otherwise stage by stage."""

import functools
from collections.abc import Callable
from typing import Any, Generic, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike

from hivjax.compiler.runner import Packed, Runner
from hivjax.compiler.simplify import collect
from hivjax.solvers.runge_kutta import Looped, RungeKutta, Stages, Step, Unrolled, Y, scaled_by, weighted_sum
from hivjax.solvers.ssprk104 import SSPRK104
from hivjax.solvers.tolerance import Integrals, Scales, verdict, without_dips
from hivjax.solvers.tsit5 import interpolate

_LARGE_FIELD = 400  # operations; ten copies of a larger one take long to compile and run no faster


class ODE(eqx.Module, Generic[Y]):
    """Over a stretch of time of some `length`, which may differ by member, mapped to `s` in [0, 1].

    `field(s, y, context)` is one member's slopes in time. It reads no array but through `context`.
    """

    field: Callable[[Any, Y, Any], Y] = eqx.field(static=True)
    length: jax.Array
    context: Any


class Span(NamedTuple):
    """Of a step, in `s`."""

    start: Any
    end: Any

    @property
    def h(self) -> Any:
        return self.end - self.start


class Attempt(NamedTuple):
    """A step under error control: `Step`, with `tolerance.verdict` in place of its errors."""

    y: Integrals
    slope: Integrals | None
    bulge: Integrals | None
    verdict: jax.Array


@eqx.filter_jit
def fixed_step(run: Runner, y: Packed[Y], ode: ODE[Y], span: Span, *, compact: bool = False) -> Packed[Y]:
    """One step with no error control, for grids whose accuracy the caller checks.

    With `compact`, stages that are run in turn are a loop, which compiles and differentiates faster.
    """
    whole = run.whole(member_step, y, ode, span)
    return SSPRK104().step(_in_turn(run, y, ode, span, compact), y).y if whole is None else whole


def member_step(y: Y, ode: ODE[Y], span: Span) -> Y:
    """`fixed_step` for one member."""
    return SSPRK104().step(_at_once(ode, span), y).y


Held = Packed[Attempt] | Attempt  # in one piece where a step is one kernel, and otherwise field by field


def before_any_step(
    run: Runner, method: RungeKutta, y: Integrals, ode: ODE[Integrals], scales: Packed[Scales]
) -> Held:
    """As if a step had ended at `y`. Any `ode` of the same form shows whether a step fits in a kernel."""
    others, zero = y if method.interpolates else None, jnp.zeros((), y.cost.dtype)
    fields = Attempt(y, others, others, jnp.zeros_like(y.cost))
    whole = run.pack(fields)
    fits = (
        eqx.filter_eval_shape(_attempt_at_once, run, method, whole, ode, Span(zero, zero), scales) is not None
    )
    return whole if fits else Attempt(*(None if each is None else run.pack(each) for each in fields))  # type: ignore


def with_slope(run: Runner, held: Held, ode: ODE[Integrals]) -> Held:
    """With the slope at the start of a new piece, where the last step's may not hold."""

    def slope(at: Attempt, ode: ODE[Integrals]) -> Integrals:
        return _slope(at.y, ode, Span(0.0, 1.0), 0.0)

    if isinstance(held, Attempt):
        return held._replace(slope=run(slope, held, ode))
    return run(lambda at, ode: at._replace(slope=slope(at, ode)), held, ode)


def attempt(
    run: Runner, method: RungeKutta, origin: Any, ode: ODE[Integrals], span: Span, scales: Packed[Scales]
) -> Held:
    if not isinstance(origin, Attempt):
        return _attempt_at_once(run, method, origin, ode, span, scales)
    y0: Any = origin.y
    stages: Any = _in_turn(run, y0, ode, span, method.interpolates)
    step = method.step(stages, y0, origin.slope)
    judged: Any = run(verdict, *lax.stop_gradient((step.error, y0, step.y, scales, span.h)))
    return Attempt(step.y, step.slope, step.bulge, judged)


def verdicts(held: Held) -> jax.Array:
    """In no particular shape."""
    found: Any = held.verdict if isinstance(held, Attempt) else held
    return lax.stop_gradient(found.unordered if isinstance(held, Attempt) else found.unordered.verdict)


@eqx.filter_jit
def _attempt_at_once(run: Runner, method: RungeKutta, *arguments: Any) -> Any:
    def of_member(origin: Attempt, ode: ODE[Integrals], span: Span, scales: Scales) -> Attempt:
        step = method.step(_at_once(ode, span), origin.y, origin.slope)
        return Attempt(step.y, step.slope, step.bulge, verdict(step.error, origin.y, step.y, scales, span.h))

    return run.whole(of_member, *arguments)


def between(origin: Attempt, latest: Attempt, span: Span, s: jax.Array, scales: Scales) -> Integrals:
    """For one member: the values at `s`, within the step from one attempt to the next."""
    before, after = (Step(each.y, each.y, each.slope, each.bulge) for each in (origin, latest))
    return without_dips(interpolate(before, after, span.h, (s - span.start) / span.h), scales)


def _slope(y: Y, ode: ODE[Y], span: Span, c: ArrayLike) -> Y:
    return scaled_by(ode.length, ode.field(span.start + c * span.h, y, ode.context))


def _euler(y: Y, ode: ODE[Y], span: Span, c: ArrayLike, share: float) -> Y:
    return weighted_sum(
        [1, share * span.h * ode.length], [y, ode.field(span.start + c * span.h, y, ode.context)]
    )


def _at_once(ode: ODE[Y], span: Span) -> Stages[Y]:
    """For one member, with like terms collected so that the stages share their coefficients."""
    shorter = ODE(
        lambda s, y, context: collect(lambda y: ode.field(s, y, context), y), ode.length, ode.context
    )
    return Stages(
        jax.jit(lambda c, y: _slope(y, shorter, span, c)),
        jax.jit(lambda c, y, share: _euler(y, shorter, span, c, share), static_argnums=2),
        span.h,
        Unrolled(),
    )


def _in_turn(run: Runner, y0: Packed[Y], ode: ODE[Y], span: Span, compact: bool) -> Stages[Packed[Y]]:
    slope = jax.jit(lambda c, y: run(_slope, y, ode, span, c))
    euler: Any = jax.jit(lambda c, y, share: run(_euler, y, ode, span, c, share), static_argnums=2)
    # A step too long for one kernel is large. Over axes, XLA would fuse stages and repeat their work.
    is_plain = not compact and run == Runner() and not any(y0.form.shapes)
    if is_plain and len(euler.trace(0.0, y0, 1 / 6).jaxpr.eqns) <= _LARGE_FIELD:
        return Stages(slope, euler, span.h, Unrolled())
    # Reverse mode then keeps each stage's state, and not every value that the field works out.
    again = functools.partial(jax.checkpoint, prevent_cse=False)  # type: ignore
    return Stages(again(slope), again(euler, static_argnums=(2,)), span.h, Looped())
