"""Ketcheson's ten-stage, fourth-order strong-stability-preserving method, SSPRK(10,4).

Epidemic models are often mildly stiff, and its stability interval is 1.39 a stage, against 0.58 for Tsit5.
Each stage is an Euler step of a sixth, which reads one array and writes one. Populations stay non-negative
while step × per-capita outflow is below 6.
"""

import itertools
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp

from hivjax.solvers.runge_kutta import Stages, Step, Y, difference, weighted_sum

N_TIMES = 7  # its stages are at 0, 1/6, ..., 6/6 of the step


class _Half(NamedTuple):
    """Five stages. Weights are of each stage's rise."""

    first: float  # the first stage's time, in sixths
    weight: float  # of the whole half's rise, in the result
    third_order: tuple[float, ...]
    # The first error estimate is zero for a jump or a corner in some parts of a step. Wherever one falls, the
    # larger of that and this second one is at least the error that it makes.
    second_estimate: tuple[float, ...]


_HALVES = (
    _Half(0.0, 0.36, (1.2, 0.0, 0.0, 1.8, 0.0), (0.0, -1.2, 1.2, 0.0, 0.0)),
    _Half(2.0, 0.6, (0.0, 1.2, 0.0, 1.8, 0.0), (1.2, 0.0, -2.4, 1.2, 0.0)),
)


@dataclass(frozen=True)
class SSPRK104:
    """A `rough` field, with corners or jumps that error control must find, gets a second error estimate."""

    rough: bool = False
    error_order: ClassVar[int] = 4
    evaluations: ClassVar[int] = 10
    interpolates: ClassVar[bool] = False

    def step(self, stages: Stages[Y], y0: Y, slope: Y | None = None) -> Step[Y]:
        def five_stages(carry: Any, half: _Half) -> Any:
            def stage(y: Y, sixths: float) -> tuple[Y, Y]:
                return stages.euler((half.first + sixths) / 6, y, 1 / 6), y

            start, rise, estimates = carry
            end, path = stages.loop.scan(stage, start, [0.0, 1.0, 2.0, 3.0, 4.0])
            rises, so_far = (
                [difference(b, a) for a, b in itertools.pairwise([*path, end])],
                difference(end, y0),
            )
            pairs = zip(estimates, (half.third_order, half.second_estimate), strict=False)
            estimates = [weighted_sum([1, *weights], [estimate, *rises]) for estimate, weights in pairs]
            restart = weighted_sum([1, 0.4], [y0, so_far])
            return (restart, weighted_sum([1, half.weight], [rise, so_far]), estimates), None

        zero = jax.tree.map(lambda a: jnp.zeros_like(a) if isinstance(a, jax.Array) else 0 * a, y0)
        _, rise, (third_order, *second) = stages.loop.scan(
            five_stages, (y0, zero, [zero] * (1 + self.rough)), _HALVES
        )[0]
        error = difference(rise, third_order)
        if self.rough:
            error = jax.tree.map(lambda a, b: jnp.where(jnp.abs(b) > jnp.abs(a), b, a), error, *second)
        return Step(weighted_sum([1, 1], [y0, rise]), error)
