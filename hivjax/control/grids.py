"""Choosing the control grid, from the model's own values and then from the draws."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from hivjax.control import sliding
from hivjax.control.driver import CONVERGED
from hivjax.control.job import INTEGRATION, Optimization
from hivjax.control.problem import MAX_SUBSTEPS
from hivjax.control.searches import FEW, STIFF, Searches
from hivjax.core.draws import Draws, read_draws
from hivjax.core.model import Model
from hivjax.errors import HivjaxError
from hivjax.execution.progress import Advance, ignore, track

_MOST_NODES, _MOST_SWITCHES = 3073, 256
_MOST_REFINEMENTS = 40  # halving an interval only halves what a jump in it loses, and the jump may then move
_STALLED, _FAR, _MOST_STALLS = 0.7, 10, 4
_MARGIN = 0.4  # of the tolerance, to leave room for draws that are harder than the pilot's
_FIRST_DRAWS, _EXTREME_DRAWS = 8, 56


def settle(job: Optimization, intervals: int | None, progress: bool | None) -> Optimization:
    """The job on a grid that is fine enough, starting from the optimum at the model's own values.

    The choice rests on the draws as a whole, so it is the same however they are later split into chunks.
    """
    further = _needed_times(job, intervals), _edges(job)
    job = replace(job, nodes=_first_nodes(job.model, intervals or _usual_intervals(job), *further))
    draws, varied, refinements = job.draws, bool(job.draws.columns), 0 if intervals else _MOST_REFINEMENTS
    if not (varied or refinements):
        return job
    with track("Choosing the control grid", 1 + varied, progress) as advance:
        start = job.start
        own = replace(job, draws=read_draws(job.model, None), start=start and start.for_draws(slice(1)))
        with job.hardware.meanwhile(replace(job, draws=draws[:1]).compile_check):
            central = _rehearse(own, refinements, advance, check=not varied)
        if not varied and len(job.draws) == 1:
            return replace(_with_searches(central), draws=draws)
        job = replace(central.job, guess=central.as_guess(), start=None)
        if varied:
            job = _rehearse(replace(job, draws=_pilot(draws)), refinements, advance, check=True).job
        return replace(job, draws=draws, start=start)


def finish(job: Optimization) -> Optimization:
    """A job whose searches are done, on a grid that also suits the draws that the pilot did not foresee."""
    found = job.search(ignore)
    refined = _refine(found, (1 - CONVERGED - INTEGRATION) * job.tolerance, _MOST_REFINEMENTS)
    return job if refined is found else _with_searches(refined)


def _with_searches(found: Searches[Optimization]) -> Optimization:
    shape = len(found.job.strategies), len(found.job.draws)
    return replace(found.job, searched={name: a.reshape(*a.shape[:-1], *shape) for name, a in found.items()})


def _rehearse(
    job: Optimization, refinements: int, advance: Advance, *, check: bool
) -> Searches[Optimization]:
    """Solve a few draws, for the grid and the steps that they need."""
    found = job.search(ignore)
    if found["jumps"].any():  # or else a jump in a long interval would be taken for a need of shorter steps
        found = _refine(found, _MARGIN * job.tolerance, refinements)
    if check:
        found.job.check(found)
    found = _refine(found, _MARGIN * job.tolerance, refinements, check=check)
    if found.converged.any():
        typical = np.quantile(found["substeps"][found.converged], 0.5, method="lower")
        found.job = replace(found.job, substeps=int(typical))
    advance(1)
    return found


def _refine(
    found: Searches[Optimization], allowed: float, refinements: int, *, check: bool = False
) -> Searches[Optimization]:
    """Halve the intervals where members lose most, until none loses more than is `allowed`.

    Only those members search again. The others' controls are the same functions on a finer grid.
    With `check`, stiff members' steps are checked each time, or a search could profit by their error.
    """
    start, stalls = found, np.zeros(len(found["jumps"]), int)
    last_loss, last_objective = np.inf, found["objective"].copy()
    for _ in range(refinements):
        job, loss, jumps = found.job, found["grid_errors"].sum(axis=0), found["jumps"]
        stalled = jumps & (found["iterations"] < job.max_iterations) & np.isfinite(found["residual"])
        coarse = (loss > allowed) & (stalled | (found.converged & (stalls <= _MOST_STALLS)))
        if not coarse.any():
            break
        # A loss that stays, though each halving gains as much, is that of switches that the grid holds.
        gain = (last_objective - found["objective"]) / found["scale"]
        is_held = (
            coarse & ~jumps & (loss > np.maximum(_STALLED * last_loss, _FAR * allowed)) & (gain > loss / 4)
        )
        last_loss, last_objective, held = loss, found["objective"].copy(), np.flatnonzero(is_held)
        held = held[np.argsort(stalls[held], kind="stable")][:FEW] if sliding.suits(job) else held
        stalls[held] += 1
        slid = sliding.slide(found, held) if sliding.suits(job) else {}
        is_cramped = check and (found["substeps"][coarse] == MAX_SUBSTEPS).any()
        nodes = _halved(found, coarse & ~np.isin(range(len(loss)), list(slid)), allowed, widest=is_cramped)
        for member, course in list(slid.items()):
            if len(finer := course.resolved_by(nodes)) <= _MOST_NODES:
                nodes = finer
            else:
                del slid[member]
        if len(nodes) > _MOST_NODES:
            break
        found = found.moved_to(nodes)
        if is_cramped:  # the same steps, with room to shorten them
            found["substeps"] = -(-found["substeps"] // 2)
        sliding.adopt(found, slid)
        found.run(np.flatnonzero(coarse))
        if check and found["substeps"].max() >= STIFF:
            found.job.check(found)
    # Costates and multipliers are needed at every node, and the model's own optimum is every draw's guess.
    if found is not start and (found.job.costates or found.job.constraints or not found.job.draws.columns):
        found.run(np.flatnonzero(found.converged))
    return found


def _halved(found: Searches[Optimization], coarse: np.ndarray, allowed: float, *, widest: bool) -> np.ndarray:
    """With the middles of the intervals where the `coarse` members lose most, and of the `widest`."""
    nodes, losses, jumps = found.job.nodes, found["grid_errors"][:-1].T, found["jumps"]
    split = _worst_intervals(losses[coarse & ~jumps], allowed / 2, reach=2 if found.job.draws.columns else 1)
    split |= _worst_intervals(losses[coarse & jumps], allowed / 2, reach=0)
    split |= widest & (np.diff(nodes) > 0.51 * np.diff(nodes).max())
    return np.union1d(nodes, ((nodes[:-1] + nodes[1:]) / 2)[split])


def _worst_intervals(losses: np.ndarray, allowed: float, *, reach: int) -> np.ndarray:
    """The fewest intervals that leave each member less than `allowed` to lose in the rest, and their
    neighbours, since a control's sharp turns move as the grid and the draws change."""
    ranked = np.sort(losses, axis=1)
    least_split = np.where(ranked.cumsum(axis=1) > allowed, ranked, np.inf).min(axis=1, keepdims=True)
    split = (losses >= least_split).any(axis=0)
    return np.convolve(split, np.ones(2 * reach + 1))[reach : reach + len(split)] > 0


def _usual_intervals(job: Optimization) -> int:
    """Where the span is a whole number of units, each of them falls on a node, so totals can be yearly."""
    length, least = job.model.span[1] - job.model.span[0], 32 if job.rough else 64
    return int(length * np.ceil(least / length)) if length % 1 == 0 and length <= 128 else least


def _needed_times(job: Optimization, intervals: int | None) -> np.ndarray:
    """Where costates or multipliers are wanted, and where a start bends."""
    times: list[Any] = [[]]
    if job.output_times is not None and (job.costates or job.constraints):
        if len(job.output_times) > _MOST_NODES // 2:
            raise HivjaxError(
                f"times has {len(job.output_times):,} entries; "
                f"with costates or constraints give at most {_MOST_NODES // 2:,}"
            )
        times.append(job.output_times)
    if job.start and not intervals:
        bends = np.unique(np.concatenate([each.times for each in job.start.schedules]))
        times.append(bends if len(bends) <= _MOST_NODES // 2 else [])
    return np.concatenate(times)


def _edges(job: Optimization) -> list[float]:
    """Where constraints begin, end or are reset. A path may also peak or jump at any draw's switch times."""
    system, (first, last) = job.model.system, job.model.span
    times = [t for each in job.constraints for t in (*each.times, *each.resets)]
    if system.switches.n_moving and any(each.is_path for each in job.constraints):
        own = np.unique(
            jax.vmap(lambda values: system.switches.moving(system.start(values)[0]), 1)(job.draws.values())
        )
        if len(own := own[(own > first) & (own < last)]) > _MOST_SWITCHES:
            raise HivjaxError(
                f"the draws' rates switch at {len(own):,} different times, and a bound at every instant "
                f"can be checked at {_MOST_SWITCHES}; give fewer draws at a time, or round those times"
            )
        times += own.tolist()
    return [t for t in times if first < t < last]


def _first_nodes(model: Model, intervals: int, needed: np.ndarray, edges: Sequence[float]) -> np.ndarray:
    """Even nodes, those `needed`, and three wherever a control may jump: at switch times and `edges`."""
    (first, last), switches = model.span, model.system.switches
    even = first + (last - first) * np.arange(intervals + 1) / intervals
    even[-1] = last
    moving = switches.moving(model.system.start(model.values)[0]) if switches.n_moving else []
    jumps, sliver = (
        np.concatenate([switches.fixed(model.span), moving, edges]),
        1e-2 * (last - first) / intervals,
    )
    extra = np.concatenate([jumps, jumps - sliver, jumps + sliver, needed])
    nodes = np.union1d(even, extra[(extra > first) & (extra < last)])
    return nodes[np.diff(nodes, append=np.inf) > 1e-6 * sliver]


def _pilot(draws: Draws) -> Draws:
    """The first few draws, and those in which each value is at its most extreme."""
    columns = [np.nan_to_num(column) for column in draws.columns.values()]
    extremes = [int(pick(column)) for column in columns for pick in (np.argmin, np.argmax)]
    return draws[np.unique([*range(min(len(draws), _FIRST_DRAWS)), *extremes[:_EXTREME_DRAWS]])]
