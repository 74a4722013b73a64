"""Choosing the control grid, from the model's own values and a pilot of the draws."""

from dataclasses import replace

import numpy as np

from hivjax.control.job import CONVERGED, Optimization
from hivjax.core.draws import Draws, read_draws
from hivjax.core.model import Model

MIN_INTERVALS, MAX_INTERVALS = 64, 2048
_MARGIN = 0.6  # of the tolerance, to leave room for draws that are harder than the pilot's
_FIRST_DRAWS, _EXTREME_DRAWS = 8, 56


def first_intervals(model: Model) -> int:
    """Where the span is a whole number of units, each of them falls on a node, so totals can be yearly."""
    length = model.span[1] - model.span[0]
    whole = length % 1 == 0 and length <= 2 * MIN_INTERVALS
    return int(length * np.ceil(MIN_INTERVALS / length)) if whole else MIN_INTERVALS


def make_nodes(model: Model, intervals: int) -> np.ndarray:
    """Even nodes, and a pair around each switch time so that the best control can jump there too."""
    first, last = model.span
    even = first + (last - first) * np.arange(intervals + 1) / intervals
    even[-1] = last
    switches, sliver = model.system.switches.fixed(model.span), 1e-2 * (last - first) / intervals
    usual = (
        np.asarray(model.system.switches.moving(list(model.parameters.values())))
        if model.system.switches.n_moving
        else []
    )
    jumps = np.concatenate([switches, usual])
    extra = np.concatenate([jumps, jumps - sliver, jumps + sliver])
    extra = extra[(extra > first) & (extra < last)]
    nodes = np.unique(np.concatenate([even, extra]))
    return nodes[np.diff(nodes, append=np.inf) > 1e-6 * sliver]


def settle(job: Optimization, intervals: int | None) -> Optimization:
    """The job on a grid that is fine enough, starting from the optimum at the model's own values.

    The choice rests on the draws as a whole, so it is the same however they are later split into chunks.
    """
    count = intervals or first_intervals(job.model)
    job = replace(job, nodes=make_nodes(job.model, count))
    trials = [read_draws(job.model, None), *([_pilot(job.draws)] if job.draws.columns else [])]
    with_controls = (*job.keep, *job.model.controls)
    for draws in trials if intervals is None or job.draws.columns else ():
        while True:
            found = replace(job, draws=draws, keep=with_controls, final_only=False).arrays(lambda _: None)
            converged = found["residual"] <= CONVERGED * job.tolerance
            if converged.any():
                job = replace(
                    job, substeps=int(np.quantile(found["substeps"][converged], 0.5, method="lower"))
                )
            if job.draws.columns and not draws.columns and converged.all():
                job = replace(
                    job, guess=np.stack([found[name][:, 0].T for name in job.model.controls], axis=1)
                )
            excess = np.nanmax(found["grid_error"][converged], initial=0) / (_MARGIN * job.tolerance)
            if intervals is not None or excess <= 1 or 2 * count > MAX_INTERVALS:
                break
            count *= 4 if excess > 16 and 4 * count <= MAX_INTERVALS else 2
            job = _refined(job, make_nodes(job.model, count))
    return job


def _refined(job: Optimization, nodes: np.ndarray) -> Optimization:
    guess = (
        None
        if job.guess is None
        else np.apply_along_axis(lambda u: np.interp(nodes, job.nodes, u), 0, job.guess)
    )
    return replace(job, nodes=nodes, guess=guess, substeps=max(1, job.substeps // 2))


def _pilot(draws: Draws) -> Draws:
    """The first few draws, and those in which each value is at its most extreme."""
    extremes = [
        pick(np.nan_to_num(column)) for column in draws.columns.values() for pick in (np.argmin, np.argmax)
    ]
    chosen = np.unique([*range(min(len(draws), _FIRST_DRAWS)), *extremes[:_EXTREME_DRAWS]])
    return draws[chosen]
