"""The search for members whose Hamiltonian is not smooth and convex, so that the best control may jump.

Each node aims for the Hamiltonian's least value over the whole range. Part of a step into another well
would end on the hump between them, so such a step is shortened in time, as Pontryagin's needle variations
are: the nodes that gain most take all of it, and the rest none.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from hivjax.compiler.runner import either, row, set_row
from hivjax.control.driver import Aim, Optimum, Start, error_scale
from hivjax.control.landscape import Landscape
from hivjax.control.problem import Evaluation, Problem, StepBack

_SAFETY = 2  # on the loss between nodes, which is of first order only
_PATIENCE = 30  # steps that lower neither the objective nor the gain, before a member gives up


class _Survey(NamedTuple):
    """By node."""

    best: jax.Array  # the controls with the least Hamiltonian
    gain: jax.Array  # `H(u) - min H`
    is_gradual: jax.Array  # whether the way to `best` leads steadily down
    rise: jax.Array  # `H(u) - H(u before the step)`


class _Point(NamedTuple):
    controls: jax.Array
    survey: _Survey
    objective: jax.Array
    gain: jax.Array  # over the nodes
    loss: jax.Array  # between them


class _Record(NamedTuple):
    """The least so far, and the steps since either fell."""

    controls: jax.Array
    objective: jax.Array
    gain: jax.Array
    age: jax.Array


class _Search(NamedTuple):
    trial: jax.Array
    promise: jax.Array  # the fall in the objective that the Hamiltonian expects of the trial
    length: jax.Array  # 0 if the trial is only to be measured
    kept: _Point
    record: _Record
    found: Evaluation
    floor: jax.Array
    scale: jax.Array
    iterations: jax.Array
    done: jax.Array
    count: jax.Array


def search(
    problem: Problem,
    step_back: StepBack,
    start: Start,
    aim: Aim,
    max_iterations: int,
    *,
    costates: bool,
) -> Optimum:
    """Improve the controls until each member's gain is below its aim, or is the grid's to give."""
    zero, in_use = problem.tile.zero, (jnp.arange(len(problem.weights)) <= problem.grid.n)[:, None]

    def integral(by_node: jax.Array) -> jax.Array:
        return jnp.where(in_use, problem.weights[:, None] * by_node, 0).sum(axis=0)

    def iterate(old: _Search) -> _Search:
        starting, staying = old.count == 0, old.length == 0
        found = problem.evaluate(functools.partial(row, old.trial), step_back, old.found)
        landscape = Landscape(problem, found)
        survey = _survey(landscape, old.trial, old.kept)
        losses = _ramp_losses(landscape, old.trial, survey, search=False)
        new = _Point(old.trial, survey, found.objective, integral(survey.gain), losses.sum(axis=0))
        costs = found.states.value.cost
        size = jnp.where(in_use[1:], jnp.abs(jnp.diff(costs, axis=0)), 0).sum(axis=0)
        floor, scale = error_scale(found, size, old.floor)

        # Moving a jump changes what its ramp loses, which hides small gains in the objective. So a step is
        # judged by the mean of the Hamiltonian's falls before and after it, and the objective only guards.
        fall = -integral(survey.rise)
        slack = _SAFETY * losses.max(axis=0)  # one ramp's, so that a step cannot scatter jumps about
        allowed = old.kept.objective + slack + 16 * jnp.finfo(zero.dtype).eps * scale
        improved = (old.promise + fall > 0.1 * old.promise) & (new.objective <= allowed)
        keep = staying | (improved & jnp.isfinite(new.objective + new.gain))
        kept, scale = either(keep, new, old.kept), jnp.where(keep, scale, old.scale)
        iterations, wanted = old.iterations + ~staying, aim.at(old.iterations) * scale
        record = _record(old.record, kept, jnp.maximum(wanted, kept.loss / 100))

        limited = kept.gain <= _SAFETY * kept.loss
        settled = ~(kept.gain > wanted) | (limited & (record.age > 3))
        stopping = settled | (iterations >= max_iterations) | (record.age > _PATIENCE)
        # A member that gives up goes back to its best controls. One more round then describes its answer.
        retreats = stopping & ~settled & (record.objective < kept.objective)
        done = old.done | (staying & ~starting) | (stopping & keep & ~retreats)
        secant = old.promise / jnp.maximum(old.promise - fall, old.promise / 4)
        factor = jnp.where(keep, secant, jnp.clip(jnp.nan_to_num(secant), 0.1, 0.5))
        length = jnp.where(stopping | done, 0, jnp.where(starting, 1, jnp.fmin(old.length * factor, 1)))
        trial, promised = _step(kept, length)
        trial = jnp.where(retreats & ~done, record.controls, trial)
        rest = kept, record, found, floor, scale, iterations, done, old.count + 1
        return _Search(trial, integral(promised), length, *rest)

    u = jnp.clip(start.controls, *problem.bounds)
    blank = jnp.zeros_like(u[:, 0])
    first = _Search(
        trial=u,
        promise=zero,
        length=zero,
        kept=_Point(u, _Survey(u, blank, blank.astype(bool), blank), zero, zero, zero),
        record=_Record(u, zero + jnp.inf, zero + jnp.inf, zero.astype(jnp.int32)),
        found=problem.blank_evaluation(),
        floor=start.floor,
        scale=zero,
        iterations=start.iterations,
        done=zero.astype(bool),
        count=jnp.int32(0),
    )
    end = lax.while_loop(lambda carry: ~carry.done.all(), iterate, first)
    kept, landscape = end.kept, Landscape(problem, end.found)
    losses = _SAFETY * _ramp_losses(landscape, kept.controls, kept.survey, search=True)
    # A jump cannot fall between two nodes, so a gain within the grid's own loss waits on a finer grid.
    # A larger one may too, if moving a single node is too long a step. It shows where to refine.
    is_short = kept.gain > aim.late * end.scale
    waits = is_short & (kept.gain <= _SAFETY * kept.loss)
    losses += jnp.where(is_short, _gains(problem, kept.survey), 0)
    residual = jnp.where(jnp.isfinite(kept.objective + kept.gain), jnp.where(waits, 0, kept.gain), jnp.nan)
    return Optimum(
        controls=kept.controls,
        objective=kept.objective,
        scale=end.scale,
        floor=end.floor,
        iterations=end.iterations,
        residual=residual / end.scale,
        grid_errors=losses / end.scale,
        costates=problem.costates(end.found) if costates else None,
        misjudged=zero,
        leap=problem.leap_at_thresholds(end.found, kept.controls),
    )


def _survey(landscape: Landscape, controls: jax.Array, before: _Point) -> _Survey:
    def at_node(k: jax.Array, survey: _Survey) -> _Survey:
        at, u = row(landscape.nodes, k), row(controls, k)
        here, earlier = landscape.heights(at, jnp.stack([u, row(before.controls, k)]))
        best = landscape.lowest(at, u)
        gain = jnp.where(best.height == here, 0, jnp.maximum(here - best.height, 0))
        is_gradual = (landscape.falls(at, u, best.point - u) >= gain / 2).all(axis=0)
        return set_row(survey, k, _Survey(best.point, gain, is_gradual, here - earlier))

    return lax.fori_loop(0, landscape.problem.grid.n + 1, at_node, before.survey)


def _ramp_losses(landscape: Landscape, controls: jax.Array, survey: _Survey, *, search: bool) -> jax.Array:
    """What each interval loses beyond what its two nodes could gain."""
    whole = landscape.losses(controls, survey.best, search=search)
    return jnp.maximum(whole - _gains(landscape.problem, survey), 0)


def _gains(problem: Problem, survey: _Survey) -> jax.Array:
    """What the nodes could gain, by interval."""
    return problem.widths[:, None] * (survey.gain + jnp.roll(survey.gain, -1, axis=0)) / 2


def _step(point: _Point, length: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The controls to try, and by node about how far the Hamiltonian falls."""
    best, gain, is_gradual, _ = point.survey
    leaps = (gain > (1 - length) * jnp.where(is_gradual, 0, gain).max(axis=0)) & (length > 1e-3)
    share = jnp.where(is_gradual, length, leaps)
    moved = jnp.where(share[:, None] == 1, best, point.controls + share[:, None] * (best - point.controls))
    return moved, gain * share * (2 - share)


def _record(old: _Record, point: _Point, least_fall: jax.Array) -> _Record:
    lower = point.objective < old.objective
    progress = (point.objective < old.objective - least_fall) | (point.gain < 0.9 * old.gain)
    return _Record(
        jnp.where(lower, point.controls, old.controls),
        jnp.where(lower, point.objective, old.objective),
        jnp.where(progress, jnp.minimum(point.gain, old.gain), old.gain),
        jnp.where(progress, 0, old.age + 1),
    )
