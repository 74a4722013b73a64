"""Choosing the control grid, from the model's own values and a pilot of the draws."""

from dataclasses import replace

import numpy as np

from hivjax.control.driver import CONVERGED
from hivjax.control.job import Optimization
from hivjax.control.strategies import bounds
from hivjax.core.draws import Draws, read_draws
from hivjax.core.model import Model
from hivjax.engine.progress import Advance, ignore, track

_MOST_NODES, _MOST_REFINEMENTS = 3073, 10
_MARGIN = 0.4  # of the tolerance, to leave room for draws that are harder than the pilot's
_FIRST_DRAWS, _EXTREME_DRAWS = 8, 56


def settle(job: Optimization, intervals: int | None, progress: bool | None) -> Optimization:
    """The job on a grid that is fine enough, starting from the optimum at the model's own values.

    The choice rests on the draws as a whole, so it is the same however they are later split into chunks.
    """
    job = replace(job, nodes=_first_nodes(job.model, intervals or _usual_intervals(job)))
    varied, refinements = bool(job.draws.columns), 0 if intervals else _MOST_REFINEMENTS
    if not (varied or refinements):
        return job
    with track("Compiling, and choosing the grid", (1 + varied) * (refinements + 1), progress) as advance:
        central = _suit(replace(job, draws=read_draws(job.model, None)), refinements, advance)
        if not varied:
            return replace(central, draws=job.draws)
        # The model's own values were not asked for, so their iterations are no member's.
        return refine(replace(central, draws=job.draws, spent=0), _pilot(job.draws), refinements, advance)


def refine(
    job: Optimization, draws: Draws, refinements: int = _MOST_REFINEMENTS, advance: Advance = ignore
) -> Optimization:
    """The job on a grid that suits these draws too."""
    pilot = _suit(replace(job, draws=draws), refinements, advance)
    return replace(_moved_to(job, pilot.nodes), substeps=pilot.substeps)


def _suit(job: Optimization, refinements: int, advance: Advance) -> Optimization:
    """Solve, and halve the intervals where members lose most, until they lose little.

    Each round starts from the last one's answers, and keeps only the draws that are still too coarse.
    """
    target, middle = _MARGIN * job.tolerance, bounds(job.model, job.strategies).mean(axis=0)
    for left in range(refinements, -1, -1):
        found, variables = job.search(ignore)
        converged = variables["residual"] <= CONVERGED * job.tolerance
        losses = found.by_strategy("grid_errors")[..., :-1]
        coarse = converged & (losses.sum(axis=-1) > target)
        if converged.any():
            typical = np.quantile(found.by_strategy("substeps")[converged], 0.5, method="lower")
            job = replace(job, substeps=int(typical))
        answers = found["controls"].reshape(len(job.nodes), -1, *converged.shape)
        guess, spent = np.where(converged, answers, middle[..., None]), converged * variables["iterations"]
        job = replace(job, guess=guess, spent=spent)
        split = _worst_intervals(losses[coarse], target / 2, reach=2 if job.draws.columns else 1)
        nodes = np.union1d(job.nodes, ((job.nodes[:-1] + job.nodes[1:]) / 2)[split])
        if not (left and coarse.any()) or len(nodes) > _MOST_NODES:
            advance(left + 1)
            break
        rows = np.flatnonzero(coarse.any(axis=0))
        job = _moved_to(
            replace(job, draws=job.draws[rows], guess=guess[..., rows], spent=spent[:, rows]), nodes
        )
        advance(1)
    return job


def _worst_intervals(losses: np.ndarray, allowed: float, *, reach: int) -> np.ndarray:
    """The fewest intervals that leave each member less than `allowed` to lose in the rest, and their
    neighbours, since a control's sharp turns move as the grid and the draws change."""
    ranked = np.sort(losses, axis=1)
    least_split = np.where(ranked.cumsum(axis=1) > allowed, ranked, np.inf).min(axis=1, keepdims=True)
    split = (losses >= least_split).any(axis=0)
    return np.convolve(split, np.ones(2 * reach + 1))[reach:-reach] > 0


def _moved_to(job: Optimization, nodes: np.ndarray) -> Optimization:
    if job.guess is None:
        return replace(job, nodes=nodes)
    guess = np.apply_along_axis(lambda u: np.interp(nodes, job.nodes, u), 0, job.guess)
    return replace(job, nodes=nodes, guess=guess)


def _usual_intervals(job: Optimization) -> int:
    """Where the span is a whole number of units, each of them falls on a node, so totals can be yearly."""
    length, least = job.model.span[1] - job.model.span[0], 32 if job.rough else 64
    return int(length * np.ceil(least / length)) if length % 1 == 0 and length <= 128 else least


def _first_nodes(model: Model, intervals: int) -> np.ndarray:
    """Even nodes, and three at each switch time so that the best control can jump there too."""
    (first, last), switches = model.span, model.system.switches
    even = first + (last - first) * np.arange(intervals + 1) / intervals
    even[-1] = last
    moving = switches.moving(list(model.parameters.values())) if switches.n_moving else []
    jumps, sliver = np.concatenate([switches.fixed(model.span), moving]), 1e-2 * (last - first) / intervals
    extra = np.concatenate([jumps, jumps - sliver, jumps + sliver])
    nodes = np.union1d(even, extra[(extra > first) & (extra < last)])
    return nodes[np.diff(nodes, append=np.inf) > 1e-6 * sliver]


def _pilot(draws: Draws) -> Draws:
    """The first few draws, and those in which each value is at its most extreme."""
    columns = [np.nan_to_num(column) for column in draws.columns.values()]
    extremes = [int(pick(column)) for column in columns for pick in (np.argmin, np.argmax)]
    return draws[np.unique([*range(min(len(draws), _FIRST_DRAWS)), *extremes[:_EXTREME_DRAWS]])]
