"""Saying which flow took a state below zero."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from hivjax.core.draws import Draws
from hivjax.core.model import Model
from hivjax.errors import HivjaxWarning, warn
from hivjax.execution.schedules import Controls
from hivjax.names import variable_of

NEGATIVE = "negative"  # a result's attribute that holds the explanation
MARKS = "_negative"  # among a job's arrays: the members in which a state went negative
TIMES = 2001  # at which a marked member is looked at


class NegativeStateWarning(HivjaxWarning):
    """A state that counts people fell below zero."""


def report(*attributes: Mapping[Any, Any]) -> bool:
    """Warn, once, if any of these results' attributes hold an explanation."""
    found = [attrs[NEGATIVE] for attrs in attributes if NEGATIVE in attrs]
    if found:
        warn(found[0], NegativeStateWarning)
    return bool(found)


def explain(
    model: Model, draw: Draws, controls: Controls, strategy: int, times: np.ndarray, paths: np.ndarray
) -> dict[str, str]:
    """A result's attributes, from one draw's `paths` over (cell, time)."""
    system, cells = model.system, model.system.cells
    unsigned = np.flatnonzero(cells.mask(cells.unsigned))
    place, when = _first_to_fall(paths[unsigned])
    row = unsigned[place]

    @jax.jit
    def rates(t: jax.Array, x: jax.Array, u: jax.Array, values: jax.Array) -> jax.Array:
        return cells.by_link(
            system.rates(t, system.states.split(x), system.controls.split(u), system.start(values)[0])
        )

    # On one side of the fall or the other, as a rate may jump between them.
    signs, changes = (cells.targets == row) - 1.0 * (cells.sources == row), np.zeros(len(cells.flows))
    ends = controls.drive(times[when - 1 : when + 1], strategy, np.zeros(1, int))
    for k, u in ((when - 1, ends.start), (when, ends.start if ends.end is None else ends.end)):
        x = np.where(np.arange(len(paths)) == row, 0, np.maximum(paths[:, k], 0))
        changes = np.fmin(changes, signs * np.asarray(rates(times[k], x, u[0, :, 0], draw.values()[:, 0])))
    link, cell = np.where(signs, changes, np.inf).argmin(), cells.states[row]
    cause, fix = f"drains {cell!r} even when it is empty", f"make that flow vanish with {cell}"
    if signs[link] > 0:
        cause, fix = f"into {cell!r} is negative", "keep its rate at zero or above"
    where = [] if draw.labels is None else [f"draw {draw.labels[0]}"]
    where += [] if controls.strategies is None else [f"strategy {controls.strategies[strategy]!r}"]
    return {
        NEGATIVE: f"state {cell!r} of model {model.name!r} goes negative at about time {times[when]:.6g}"
        f"{' in ' * bool(where)}{', '.join(where)}, so do not rely on these results: flow "
        f"{cells.owners[link]!r} {cause}; "
        f"{fix}, or list {variable_of(cell)!r} in may_be_negative"
    }


def _first_to_fall(paths: np.ndarray) -> tuple[int, int]:
    """Others may follow it down. A dip too brief to show here is in the state that comes nearest to zero."""
    so_far = np.maximum.accumulate(np.abs(paths), axis=1) + 1e-6 * (np.abs(paths[:, 0]).max() or 1)
    shares = np.nan_to_num(paths / so_far, nan=np.inf)[:, 1:]
    below = shares < max(-1e-6, shares.min() / 2) if shares.min() < 0 else shares == shares.min()
    when = 1 + int(below.any(axis=0).argmax())
    return int(np.where(below[:, when - 1], paths[:, when], np.inf).argmin()), when
