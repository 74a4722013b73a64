"""`pure`: a model as a function for users' own `jit`, `vmap` and `grad`."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from hivjax.core.model import Model, require_model
from hivjax.core.parts import finite_number
from hivjax.solvers.pieces import Drive
from hivjax.execution.results import read_keep, with_totals
from hivjax.execution.schedules import find_stops, read_times
from hivjax.solvers.solver import MAX_STEPS, SOLVED
from hivjax.solvers.integrate import Stepping, integrate
from hivjax.solvers.tolerance import read_tolerance
from hivjax.errors import HivjaxError, suggest


def pure(
    model: Model,
    times: Any = None,
    *,
    totals: Sequence[str] | None = None,
    keep: Sequence[str] | None = None,
    rtol: float | None = None,
    atol: float | Mapping[str, float] | None = None,
    step: float | None = None,
    mode: str = "reverse",
) -> Callable[..., dict[str, jax.Array]]:
    """A pure function `run(values={}, controls={})` that returns a dict of JAX arrays.

    `values` changes parameters and starting values by name. A control is a number, or one value for each
    output time, linear between them. The result has each state and output over time, and `objective`;
    all are NaN if the solver fails. Values of shape `(n,)` are solved as one tile, which is much faster
    than `vmap`, though they then share a step and fail together; results gain a first axis.

    Args:
        rtol, atol: As for `simulate`.
        step: Take fixed steps no longer than this, with no error control. Far cheaper to differentiate.
        mode: Under error control, "reverse" allows `grad`, and "forward" allows `jvp` and `jacfwd`.
            Fixed steps allow both.
    """
    model = with_totals(require_model(model), totals)
    system, times = model.system, read_times(model, times)
    names, tolerance = read_keep([*system.states, *system.outputs], keep), read_tolerance(system, rtol, atol)
    stops = find_stops(model, times)
    if mode not in ("reverse", "forward"):
        raise HivjaxError(f"unknown mode {mode!r}; {suggest(mode, ['reverse', 'forward'])}")
    longest = np.diff(stops).max()
    if step is not None and finite_number(step, "step") < longest / MAX_STEPS:
        raise HivjaxError(f"step is {step:g}; give {longest / MAX_STEPS:g} or more, or add output times")
    steps = None if step is None else max(1, int(np.ceil(longest / step - 1e-9)))
    stepping = Stepping(steps=steps, reverse=mode == "reverse")

    def run(
        values: Mapping[str, Any] | None = None, controls: Mapping[str, Any] | None = None
    ) -> dict[str, jax.Array]:
        rows = jnp.broadcast_arrays(
            *_in_order(values, system.value_names, model.values, "parameter or state")
        )
        if rows[0].ndim > 1:
            raise HivjaxError(f"values have shape {rows[0].shape}; give numbers or flat arrays")
        tile = jnp.stack(rows).reshape(len(rows), -1)
        efforts = _in_order(controls, system.controls, model.baseline, "control")
        drive = _drive(efforts, times, stops, tile.shape[1])
        path = integrate(system, tile, stops, drive, keep=names, stepping=stepping, tolerance=tolerance)
        found = {name: series[np.searchsorted(stops, times)].T for name, series in path.series.items()}
        found |= {name: jnp.diff(found[name], prepend=0.0) for name in names if name in system.totals}
        found["objective"] = path.objective
        # A product, so that a failure shows in gradients too.
        mark = jnp.where(path.outcome == SOLVED, 1.0, jnp.nan)
        return {name: mark * (array if rows[0].ndim else array[0]) for name, array in found.items()}

    return run


def _in_order(
    given: Mapping[str, Any] | None, names: Sequence[str], defaults: Any, kind: str
) -> list[jax.Array]:
    given = {} if given is None else given
    for name in given:
        if name not in names:
            raise HivjaxError(f"the model has no {kind} {name!r}; {suggest(name, names)}")
    pairs = zip(names, defaults, strict=True)
    return [jnp.asarray(given.get(name, default), dtype=float) for name, default in pairs]


def _drive(efforts: Sequence[jax.Array], times: np.ndarray, stops: np.ndarray, width: int) -> Drive:
    if all(effort.ndim == 0 for effort in efforts):
        return Drive(
            jnp.broadcast_to(jnp.array(efforts, dtype=float)[None, :, None], (1, len(efforts), width))
        )
    if any(effort.shape not in ((), times.shape) for effort in efforts):
        raise HivjaxError(
            f"each control must be one number, or {len(times)} values: one for each output time"
        )
    at_stops = jnp.stack(
        [jnp.interp(stops, times, jnp.broadcast_to(u, times.shape)) for u in efforts], axis=1
    )
    nodes = jnp.broadcast_to(at_stops[..., None], (*at_stops.shape, width))
    return Drive(nodes[:-1], nodes[1:])
