"""Newton's method, by differential dynamic programming with bounds on the controls.

Its steps do not depend on the states' units.
"""

import functools
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from hivjax.compiler.reductions import sum_of_products
from hivjax.compiler.runner import either, row, set_row
from hivjax.control import riccati
from hivjax.control.driver import Point, Proposal
from hivjax.control.problem import Evaluation, Problem, autodiff_step
from hivjax.control.riccati import Feedback
from hivjax.core.system import System
from hivjax.solvers.pieces import Ramp

_FIRST_CAUTION, _LEAST_CAUTION, _MOST_CAUTION = 1.0, 1e-6, 1e20
_LEAST_TRUST, _SETBACK = 1e-6, 30
LARGEST = 1200  # states, and twice the controls
_SHORTER, _TRIALS = 0.3, 3
_SUFFICIENT = 0.01  # the share of the expected fall that a step must bring


def suits(system: System) -> bool:
    """Whether a model is small enough. A step's time grows with the cube of its size."""
    return riccati.size_of(system) <= LARGEST


class Regularisation(NamedTuple):
    caution: jax.Array  # Levenberg and Marquardt's damping, for each unit of the residual
    trust: jax.Array  # the share of the second derivatives that is used


class _Trial(NamedTuple):
    controls: jax.Array
    length: jax.Array
    ratio: jax.Array  # of the objective's fall to the one expected
    count: jax.Array


@dataclass(frozen=True)
class Newton:
    """A Riccati recursion gives a feedback law, and a line search follows that law forwards.

    Caution falls when a step does as expected, and rises when it does not. But where the objective is not
    convex, enough damping to make it so leaves steps that crawl. There a poor step lowers the trust instead.
    """

    memory: ClassVar[int] = 1
    pauses: ClassVar[tuple[int, ...]] = (8, 64)
    step_back = staticmethod(autodiff_step)

    def init(self, problem: Problem, u: jax.Array) -> Regularisation:
        return Regularisation(problem.tile.zero + _FIRST_CAUTION, problem.tile.zero + 1)

    def propose(self, problem: Problem, point: Point, state: Regularisation) -> Proposal:
        u, span = point.controls.value.tried, problem.grid.times[-1] - problem.grid.times[0]
        damping = state.caution * jnp.minimum(point.residual, 1) * point.scale / span / problem.range**2
        feedback = riccati.backward_pass(
            problem, point.found, u, point.shapes.value, damping, state.trust, point.wanted
        )
        trial = _line_search(problem, point, u, feedback)
        is_better = trial.ratio > _SUFFICIENT
        factor = jnp.where(trial.length < 1, 1 / trial.length, jnp.where(trial.ratio > 0.5, 1 / 3, 1))
        factor = jnp.where(is_better, factor, _SETBACK)
        is_convex = sum_of_products([feedback.concavity], [0])[0] <= 0
        is_blamed = ~is_convex & (factor > 1) & (state.trust > _LEAST_TRUST)
        caution = jnp.maximum(state.caution * jnp.where(is_blamed, 1, factor), _LEAST_CAUTION)
        trust = jnp.where(
            is_blamed,
            state.trust / _SETBACK,
            jnp.where(is_convex, jnp.minimum(2 * state.trust, 1), state.trust),
        )
        steps = functools.partial(row, jnp.where(is_better, trial.controls - u, 0))
        return Proposal(
            steps, either(point.wanted, Regularisation(caution, trust), state), caution > _MOST_CAUTION
        )


def _line_search(problem: Problem, point: Point, u: jax.Array, feedback: Feedback) -> _Trial:
    whole, zero = sum_of_products([feedback.change], [0])[0], problem.tile.zero
    noise = 64 * jnp.finfo(zero.dtype).eps * point.scale

    def failed(trial: _Trial) -> jax.Array:
        return point.wanted & ~(trial.ratio > _SUFFICIENT)

    def attempt(last: _Trial) -> _Trial:
        length = jnp.where(failed(last) & (last.count > 0), _SHORTER * last.length, last.length)
        controls, objective = _follow(problem, point.found, u, feedback, length, last.controls)
        expected = jnp.maximum(-length * (2 - length) * whole, 0)
        ratio = (point.found.objective - objective + noise) / (expected + noise)
        return _Trial(controls, length, ratio, last.count + 1)

    first = _Trial(u, zero + 1, zero, jnp.int32(0))
    return lax.while_loop(lambda trial: failed(trial).any() & (trial.count < _TRIALS), attempt, first)


def _follow(
    problem: Problem, found: Evaluation, u: jax.Array, feedback: Feedback, length: jax.Array, into: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """The controls and the objective under the feedback law, with its steps scaled by `length`."""
    join = problem.system.states.join

    def in_interval(k: jax.Array, carry: Any) -> Any:
        y, here, controls = carry
        step, gain = row((feedback.step, feedback.gain), k + 1)
        departure = jnp.concatenate([join(y.value.x) - join(row(found.states, k).value.x), here - row(u, k)])
        correction = sum_of_products([gain, departure[None]], [1])[:, 0]
        there = problem.bounds.clip(row(u, k + 1) + length * step + correction)
        return problem.across(k, Ramp(here, there), y), there, set_row(controls, k + 1, there)

    first = problem.bounds.clip(u[0] + length * feedback.step[0])
    start = row(found.states, 0), first, set_row(into, 0, first)
    y, last, controls = lax.fori_loop(0, problem.grid.n, in_interval, start)
    return controls, y.value.cost + problem.final_costs(y.value.x, last)
