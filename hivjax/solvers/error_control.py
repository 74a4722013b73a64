"""Choosing steps for a tile, whose worst member sets their length."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import equinox as eqx
import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jax import lax

from hivjax.compiler.runner import Packed, Runner, either
from hivjax.solvers.runge_kutta import RungeKutta
from hivjax.solvers.steps import ODE, Held, Span, attempt, before_any_step, between, verdicts, with_slope
from hivjax.solvers.tolerance import Integrals, Scales, worst

T = TypeVar("T")

SOLVED, TOO_MANY_STEPS, NOT_FINITE = 0, 1, 2
MAX_STEPS = 2**14  # between two stops
Horizon = Callable[[jax.Array], jax.Array]  # how far each member may step from `s`, whatever the error


def step_factor(error: jax.Array, order: int = 4) -> jax.Array:
    """By which to lengthen a step whose error was this multiple of what is allowed."""
    root = lax.rsqrt(jnp.sqrt(error)) if order == 4 else error ** (-1 / order)
    return lax.stop_gradient(jnp.clip(0.9 * root, 0.1, 5.0))


def bounded_loop(going: Callable[[T], jax.Array], body: Callable[[T], T], state: T, *, reverse: bool) -> T:
    """A while loop. For `reverse` mode it keeps a few checkpoints, and works the rest out again."""
    if not reverse:
        return lax.while_loop(going, body, state)
    return eqxi.while_loop(going, body, state, max_steps=MAX_STEPS, kind="checkpointed", checkpoints=8)


class Walk(NamedTuple):
    """A tile on its way. Once a walk stops, its `latest` attempt is the step over `span` from `origin`."""

    origin: Held
    latest: Held
    kept: jax.Array
    span: Span
    step: jax.Array  # the length of the next, in time
    horizon: jax.Array
    negative: jax.Array  # the members in which a state fell below zero by more than the solver's error
    outcome: jax.Array
    trials: jax.Array


class Controller(eqx.Module):
    method: RungeKutta
    rtol: jax.Array
    scales: Packed[Scales]
    run: Runner = eqx.field(static=True)
    reverse: bool = eqx.field(static=True)

    def start(self, y: Integrals, ode: ODE[Integrals], step: jax.Array) -> Walk:
        first, zero = before_any_step(self.run, self.method, y, ode, self.scales), jnp.zeros_like(step)
        nobody = jnp.zeros(verdicts(first).shape, bool)
        return Walk(
            first,
            first,
            jnp.asarray(True),
            Span(zero, zero),
            step,
            zero,
            nobody,
            jnp.int32(SOLVED),
            jnp.int32(0),
        )

    def enter(self, walk: Walk, ode: ODE[Integrals]) -> Walk:
        """At the start of a piece."""
        zero = jnp.zeros_like(walk.step)
        if self.method.interpolates:
            walk = walk._replace(latest=with_slope(self.run, walk.latest, ode))
        return walk._replace(span=Span(zero, zero), horizon=zero)

    def advance(
        self,
        walk: Walk,
        ode: ODE[Integrals],
        until: jax.Array | float,
        furthest: jax.Array | float,
        horizon: Horizon | None,
    ) -> Walk:
        """Step on until `s` has reached `until`, or passed it, but not `furthest`."""
        longest, limit = jnp.abs(lax.stop_gradient(jnp.max(ode.length))), walk.trials + MAX_STEPS

        def unfinished(walk: Walk) -> jax.Array:
            return (walk.outcome == SOLVED) & (~walk.kept | (walk.span.end < until))

        def try_step(walk: Walk) -> Walk:
            origin = either(walk.kept, walk.latest, walk.origin)
            s, edge = jnp.where(walk.kept, walk.span.end, walk.span.start), jnp.ones_like(walk.step)
            if (look_ahead := horizon) is not None:
                edge = lax.cond(s >= walk.horizon, lambda: jnp.min(look_ahead(s)), lambda: walk.horizon)
            count = jnp.ceil((edge - s) * longest / walk.step)  # equal steps waste less than a last sliver
            end = jnp.where(count > 1, s + (edge - s) / jnp.maximum(count, 1), edge)
            span = Span(s, jnp.minimum(end, furthest))
            latest = attempt(self.run, self.method, origin, ode, span, self.scales)
            error = worst(judged := verdicts(latest)) / self.rtol
            kept, step = error <= 1, span.h * longest * step_factor(error, self.method.error_order)
            was_cut_short = kept & ((longest == 0) | ((span.end >= edge) & (edge < 1)))
            step = jnp.where(was_cut_short, jnp.maximum(step, walk.step), step)
            s, share = jnp.where(kept, span.end, s), step / longest
            outcome = jnp.where((s + share == s) | ~(share > 1e-30), jnp.int32(NOT_FINITE), jnp.int32(SOLVED))
            negative = walk.negative | (kept & jnp.signbit(judged))
            return Walk(origin, latest, kept, span, step, edge, negative, outcome, walk.trials + 1)

        walk = bounded_loop(
            lambda w: unfinished(w) & (w.trials < limit), try_step, walk, reverse=self.reverse
        )
        return walk._replace(outcome=jnp.where(unfinished(walk), TOO_MANY_STEPS, walk.outcome))

    def read(self, walk: Walk, s: jax.Array) -> Packed[Integrals]:
        """For a method that interpolates."""
        return self.run(between, walk.origin, walk.latest, walk.span, s, self.scales)
