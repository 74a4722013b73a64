"""Where searches begin: at the user's controls, or at several spread over the controls' ranges."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from hivjax.core.draws import Draws
from hivjax.core.model import Model
from hivjax.errors import HivjaxError
from hivjax.execution.schedules import Controls, read_controls

MOST_STARTS = 100
NAMES = ("optima", "objective_spread")
_NEAR_BOUNDS = (0.9, 0.1)  # shares of every control's range


def read_start(model: Model, start: Any, draws: Draws, strategies: Sequence[str]) -> Controls | None:
    """With values for each of the `strategies`, or for all alike."""
    if start is None:
        return None
    if not hasattr(getattr(start, "policy", start), "keys"):
        raise HivjaxError("start must be a dict such as {'u1': 0.5}, or a result of optimize or plan")
    given = read_controls(model, start, draws)
    if given.strategies is None or len(given.strategies) == 1:
        return Controls(given.schedules)
    for name in strategies:
        if name not in given.strategies:
            raise HivjaxError(
                f"start has no controls for strategy {name!r}; pick one for all with .sel(strategy=...)"
            )
    rows = [given.strategies.index(name) for name in strategies]
    return Controls(
        tuple(replace(s, values=s.values[rows]) if len(s.values) > 1 else s for s in given.schedules)
    )


def at_nodes(start: Controls, nodes: np.ndarray, strategy: int, draws: np.ndarray) -> np.ndarray:
    """Over (node, control, draw). A draw that has no controls gets NaN."""
    ends = [each.between(nodes, strategy, draws) for each in start.schedules]
    cells = (np.concatenate([first, last[-1:]]) + np.zeros(len(draws)) for first, last in ends)
    return np.stack(list(cells), axis=1)


def others(limits: np.ndarray, count: int) -> Iterator[np.ndarray]:
    """Constant controls, over (control, strategy): all high, all low, and then by a Halton sequence."""
    from scipy.stats import qmc  # slow to import, and needed only for several starts

    lower, upper = limits
    # The sequence begins with a corner and a point near the middle, which other starts cover.
    spread = qmc.Halton(len(lower), scramble=False).random(count + 2)[2:, :, None]
    return (lower + share * (upper - lower) for share in [*_NEAR_BOUNDS, *spread][:count])


class End(NamedTuple):
    """Where each member's search from one start ended."""

    objective: np.ndarray
    error: np.ndarray
    converged: np.ndarray

    def beats(self, other: "End", *, constrained: bool) -> np.ndarray:
        """An unfinished search may yet show that an optimum is only local, unless it breaks a bound."""
        lead = other.objective - self.objective
        is_clear = (np.abs(lead) > self.error + other.error) & (not constrained)
        return np.where(is_clear, lead > 0, self.converged & (~other.converged | (lead > 0)))


def distinct(ends: Sequence[End]) -> tuple[np.ndarray, np.ndarray]:
    """How many optima differ by more than their errors, and by how much in all."""
    objectives = np.array([np.where(each.converged, each.objective, np.nan) for each in ends])
    errors = np.array([each.error for each in ends])
    order = np.argsort(objectives, axis=0)
    objectives, errors = (np.take_along_axis(each, order, axis=0) for each in (objectives, errors))
    count = (np.diff(objectives, axis=0) > errors[:-1] + errors[1:]).sum(axis=0) + np.isfinite(objectives[0])
    return count, np.where(count > 1, np.fmax.reduce(objectives) - objectives[0], 0)
