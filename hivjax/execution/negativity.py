"""Saying which flow took a state below zero."""

from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from hivjax.execution.progress import ignore
from hivjax.errors import HivjaxWarning, warn

if TYPE_CHECKING:
    from hivjax.execution.simulation import Simulation

NEGATIVE = "negative"  # a result's attribute that holds the explanation
MARKS = "_negative"  # among a job's arrays: the members in which a state went negative
_TIMES = 2001


class NegativeStateWarning(HivjaxWarning):
    """A state that counts people fell below zero."""


def report(*attributes: Mapping[Any, Any]) -> bool:
    """Warn, once, if any of these results' attributes hold an explanation."""
    found = [attrs[NEGATIVE] for attrs in attributes if NEGATIVE in attrs]
    if found:
        warn(found[0], NegativeStateWarning)
    return bool(found)


def explain(job: "Simulation", marks: np.ndarray) -> dict[str, str]:
    """A result's attributes, given marks over (strategy, draw). It looks closely at one marked member."""
    if not marks.any():
        return {}
    model, system = job.model, job.model.system
    strategy, draw = map(int, np.argwhere(marks)[0])
    one, times = job.chunk(slice(draw, draw + 1)), np.linspace(*model.span, _TIMES)
    found = replace(one, times=times, keep=system.states, room=0).arrays(ignore)
    paths = {state: found[state][strategy, 0] for state in system.states}
    state, when = _first_to_fall({s: path for s, path in paths.items() if s in system.unsigned})

    # On one side of the fall or the other, as a rate may jump between them.
    changes = dict.fromkeys(system.flows, 0.0)
    ends = one.controls.drive(times[when - 1 : when + 1], strategy, np.zeros(1, int))
    p = one.draws.values()[: len(system.parameters), 0]
    for k, u in ((when - 1, ends.start), (when, ends.start if ends.end is None else ends.end)):
        x = [0.0 if name == state else max(paths[name][k], 0.0) for name in system.states]
        for name, rate in jax.jit(system.rates)(times[k], x, list(u[0, :, 0]), list(p)).items():
            flow = system.flows[name]
            changes[name] = min(
                changes[name], ((flow.target == state) - (flow.source == state)) * float(rate)
            )
    touching = [name for name, flow in system.flows.items() if state in (flow.source, flow.target)]
    name = min(touching, key=changes.__getitem__)
    cause, fix = f"drains {state!r} even when it is empty", f"make that flow vanish with {state}"
    if system.flows[name].target == state:
        cause, fix = f"into {state!r} is negative", "keep its rate at zero or above"
    where = [] if job.draws.labels is None else [f"draw {job.draws.labels[draw]}"]
    where += [] if job.controls.strategies is None else [f"strategy {job.controls.strategies[strategy]!r}"]
    return {
        NEGATIVE: f"state {state!r} of model {model.name!r} goes negative at about time {times[when]:.6g}"
        f"{' in ' * bool(where)}{', '.join(where)}, so do not rely on these results: flow {name!r} {cause}; "
        f"{fix}, or list {state!r} in may_be_negative"
    }


def _first_to_fall(paths: Mapping[str, np.ndarray]) -> tuple[str, int]:
    """Others may follow it down. A dip too brief to show here is in the state that comes nearest to zero."""
    values = np.array(list(paths.values()))
    so_far = np.maximum.accumulate(np.abs(values), axis=1) + 1e-6 * (np.abs(values[:, 0]).max() or 1)
    shares = np.nan_to_num(values / so_far, nan=np.inf)[:, 1:]
    below = shares < max(-1e-6, shares.min() / 2) if shares.min() < 0 else shares == shares.min()
    when = 1 + int(below.any(axis=0).argmax())
    return list(paths)[int(np.where(below[:, when - 1], values[:, when], np.inf).argmin())], when
