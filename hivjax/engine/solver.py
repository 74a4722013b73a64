"""The diffrax solver and step-size controller for a tile of members.

A tile's state is a tuple of blocks, each an array over (row, member).
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax

Blocks = tuple[jax.Array, ...]
_BLOCK_ROWS = 8  # XLA's CPU backend fuses a concatenation only if it has this many parts or fewer
_LARGE_FIELD = 400  # operations; ten copies of a larger one take long to compile and run no faster
# By half of the method: its first stage's time in sixths, its last stage's weight in the result, and each
# stage's weight in the third-order result.
_HALVES = ((0.0, 2.0), (0.36, 0.6), ((1.2, 0, 0, 1.8, 0), (0, 1.2, 0, 1.8, 0)))


def pack(rows: Sequence[jax.Array]) -> Blocks:
    return tuple(jnp.stack(rows[i : i + _BLOCK_ROWS]) for i in range(0, len(rows), _BLOCK_ROWS))


def unpack(blocks: Blocks) -> list[jax.Array]:
    return [row for block in blocks for row in jnp.unstack(block)]


class Stretched(diffrax.AbstractTerm):
    """An ODE over a stretch of time of some `length`, which may differ by member, mapped to [0, 1]."""

    field: Callable[[Any, Blocks], Blocks] = eqx.field(static=True)
    length: jax.Array

    def vf(self, t: Any, y: Any, args: Any) -> Any:
        return self.field(t, y)

    def contr(self, t0: Any, t1: Any, **kwargs: Any) -> Any:
        return (t1 - t0) * self.length

    def prod(self, vf: Any, control: Any) -> Any:
        return tuple(block * control for block in vf)


class SSPRK104(diffrax.AbstractAdaptiveSolver):
    """Ketcheson's ten-stage, fourth-order strong-stability-preserving Runge-Kutta method.

    Epidemic models are mildly stiff, and its stability interval is 1.39 a stage, against 0.58 for Tsit5.
    Each stage is one Euler step, which XLA makes one vector loop, and populations stay non-negative
    while step × per-capita outflow is below 6. The error estimate is a third-order combination of the
    same stages, with weights (1/5, 0, 0, 3/10, 0, 0, 1/5, 0, 3/10, 0).
    """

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
        euler: Any = _euler_stage(terms, t0, t1, args)
        if len(euler.trace(0.0, y0).jaxpr.eqns) > _LARGE_FIELD:
            y1, error = _stages_in_a_loop(euler, y0)
            return y1, error, {"y0": y0, "y1": y1}, None, diffrax.RESULTS.successful
        q = [y0]
        for stage in range(5):
            q.append(euler(stage / 6, q[-1]))
        r = [lax.optimization_barrier(jax.tree.map(lambda a, b: a + 0.4 * (b - a), y0, q[5]))]
        for stage in range(2, 7):
            r.append(euler(stage / 6, r[-1]))
        y1 = jax.tree.map(lambda y, a, b: y + 0.36 * (a - y) + 0.6 * (b - y), y0, q[5], r[5])

        def difference(y1: Any, q1: Any, q3: Any, q4: Any, r1: Any, r2: Any, r3: Any, r4: Any, y: Any) -> Any:
            return y1 - y - 1.2 * (q1 - y + r2 - r1) - 1.8 * (q4 - q3 + r4 - r3)

        error = jax.tree.map(difference, y1, q[1], q[3], q[4], *r[1:5], y0)
        return y1, error, {"y0": y0, "y1": y1}, None, diffrax.RESULTS.successful


def _euler_stage(terms: Any, t0: Any, t1: Any, args: Any) -> Callable[[Any, Blocks], Blocks]:
    """A sixth of the step by Euler's method, with the slope taken a fraction `at` of the way along it."""
    sixth = terms.contr(t0, t1) / 6

    @jax.jit
    def euler(at: Any, y: Blocks) -> Blocks:
        slopes = unpack(terms.vf(t0 + at * (t1 - t0), y, args))
        # The barrier stores each stage. Without it XLA recomputes earlier stages inside later ones.
        return lax.optimization_barrier(pack([a + sixth * b for a, b in zip(unpack(y), slopes, strict=True)]))

    return euler


def fixed_step(term: Stretched, start: Any, end: Any, y: Blocks) -> Blocks:
    """One step with no error control, for grids whose accuracy the caller checks."""
    return SSPRK104().step(term, start, end, y, None, None, False)[0]


def compact_step(term: Stretched, start: Any, end: Any, y0: Blocks) -> Blocks:
    """`fixed_step` with its stages in a loop. It compiles, and differentiates, several times faster."""
    return _stages_in_a_loop(_euler_stage(term, start, end, None), y0)[0]


def _stages_in_a_loop(euler: Callable[[Any, Blocks], Blocks], y0: Blocks) -> tuple[Blocks, Blocks]:
    """The step's result and its error estimate."""
    # Reverse mode then keeps each stage's state, and not every value that the field works out.
    euler = jax.checkpoint(euler, prevent_cse=False)  # type: ignore

    def half(carry: Any, constants: Any) -> Any:
        (start, rise, rough), (first, weight, rough_weights) = carry, constants

        def stage(before: Blocks, at: jax.Array) -> Any:
            return euler(at, before), before

        def add_stages(rough: jax.Array, befores: jax.Array, last: jax.Array) -> jax.Array:
            path = [*jnp.unstack(befores), last]
            return sum((rough_weights[i] * (path[i + 1] - path[i]) for i in range(5)), rough)

        q, befores = lax.scan(stage, start, (first + jnp.arange(5, dtype=first.dtype)) / 6)
        return (
            jax.tree.map(lambda q, y: y + 0.4 * (q - y), q, y0),
            jax.tree.map(lambda rise, q, y: rise + weight * (q - y), rise, q, y0),
            jax.tree.map(add_stages, rough, befores, q),
        ), None

    zero = jax.tree.map(jnp.zeros_like, y0)
    _, rise, rough = lax.scan(half, (y0, zero, zero), [jnp.array(each, y0[0].dtype) for each in _HALVES])[0]
    return jax.tree.map(jnp.add, y0, rise), jax.tree.map(jnp.subtract, rise, rough)


class WorstMember(diffrax.AbstractStepSizeController):
    """Error control on [0, 1] in which the tile's worst member sets the step.

    Each value's error is held to `rtol * (|value| + floor)`. Its state is the next step's size.
    """

    rtol: jax.Array
    floor: jax.Array
    first_step: jax.Array

    def wrap(self, direction: Any) -> "WorstMember":
        return self

    def init(
        self, terms: Any, t0: Any, t1: Any, y0: Any, dt0: Any, args: Any, func: Any, error_order: Any
    ) -> Any:
        return _next_time(t0, self.first_step), self.first_step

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
        def relative(error: Any, before: Any, after: Any) -> Any:
            return jnp.abs(error) / (jnp.maximum(jnp.abs(before), jnp.abs(after)) + self.floor)

        rows = unpack(lax.stop_gradient(jax.tree.map(relative, y_error, y0, y1_candidate)))
        by_member = functools.reduce(jnp.maximum, rows)
        worst = jnp.max(jnp.where(jnp.isnan(by_member), jnp.inf, by_member)) / self.rtol
        keep = worst <= 1
        step = lax.stop_gradient(t1 - t0) * jnp.clip(0.9 * lax.rsqrt(jnp.sqrt(worst)), 0.1, 5.0)
        start = jnp.where(keep, t1, t0)
        stuck = (start + step == start) | (step < 1e-30)
        result = diffrax.RESULTS.where(stuck, diffrax.RESULTS.dt_min_reached, diffrax.RESULTS.successful)
        return keep, start, _next_time(start, step), False, step, result


def _next_time(t: Any, step: jax.Array) -> jax.Array:
    """Equal steps to the end waste less than full steps and a sliver."""
    count = jnp.ceil((1 - t) / step)
    return jnp.where(count > 1, t + (1 - t) / jnp.maximum(count, 1), 1)
