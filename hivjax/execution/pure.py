"""`pure`: a model as a function for users' own `jit`, `vmap` and `grad`."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from hivjax.core.model import Model, require_model
from hivjax.core.parts import finite_number
from hivjax.core.variables import Variables
from hivjax.core.vectorized import for_solvers
from hivjax.errors import HivjaxError, suggest
from hivjax.execution.hardware import tile_width
from hivjax.execution.results import read_keep, with_totals
from hivjax.execution.schedules import find_stops, read_times
from hivjax.names import broadest_first
from hivjax.solvers.error_control import MAX_STEPS, SOLVED
from hivjax.solvers.integrate import Stepping, integrate
from hivjax.solvers.pieces import Drive
from hivjax.solvers.tolerance import read_tolerance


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
    all are NaN if the solver fails. Values of shape `(n,)` are solved as one batch, which is much faster
    than `vmap`, though they then share a step and fail together; results gain a first axis. A value or
    control with axes is an array with those last, and so is a result.

    For plain ensembles `simulate` is faster still, as it uses kernels that cannot be differentiated.

    Args:
        rtol: As for `simulate`.
        atol: As for `simulate`.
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
        given = _plain(system.values, values, "draw")
        tile, is_batch = _by_cell(
            system.values, given, model.values, "parameter or state", "one for each draw"
        )
        efforts = _plain(system.controls, controls, "time")
        nodes, is_timed = _by_cell(
            system.controls, efforts, model.baseline, "control", "one for each output time"
        )
        if is_timed and nodes.shape[1] != len(times):
            raise HivjaxError(
                f"each control must be one number, or {len(times)} values: one for each output time"
            )
        at_stops = jax.vmap(jnp.interp, (None, None, 0), 1)(stops, times, nodes) if is_timed else nodes.T
        varying = system.varying(given)

        def solve(tile: jax.Array) -> dict[str, jax.Array]:
            ends = jnp.broadcast_to(at_stops[..., None], (*at_stops.shape, tile.shape[1]))
            drive = Drive(ends[:-1], ends[1:]) if is_timed else Drive(ends)
            path = integrate(varying, tile, stops, drive, keep=names, stepping=stepping, tolerance=tolerance)
            found = {"objective": path.objective}
            for name, series in path.series.items():
                series = series[np.searchsorted(stops, times)].reshape(
                    len(times), *system.reported[name].sizes, -1
                )
                found[name] = jnp.moveaxis(
                    jnp.diff(series, axis=0, prepend=0.0) if name in system.totals else series, -1, 0
                )
            # A product, so that a failure shows in gradients too.
            return {
                name: jnp.where(path.outcome == SOLVED, 1.0, jnp.nan) * array for name, array in found.items()
            }

        found = _in_tiles(
            solve, tile, tile_width(system) if any(for_solvers(system).states.shapes) else tile.shape[1]
        )
        return found if is_batch else {name: array[0] for name, array in found.items()}

    return run


def _in_tiles(
    solve: Callable[[jax.Array], dict[str, jax.Array]], values: jax.Array, width: int
) -> dict[str, jax.Array]:
    """On a CPU a large model's members go a few at a time, so that their stages stay in the cache."""
    if (n := values.shape[1]) <= width or jax.default_backend() != "cpu":
        return solve(values)
    tiles = jnp.pad(values, ((0, 0), (0, -n % width)), mode="edge").reshape(len(values), -1, width)
    found = jax.lax.map(solve, jnp.swapaxes(tiles, 0, 1))
    return {name: array.reshape(-1, *array.shape[2:])[:n] for name, array in found.items()}


def _plain(known: Variables, given: Mapping[str, Any] | None, outer: str) -> dict[str, jax.Array]:
    """With any labels put in the model's order."""
    arrays = {}
    for name, each in (given or {}).items():
        ordered = known[name].by_label(each, repr(name), outer) if name in known else None
        arrays[name] = jnp.asarray(each if ordered is None else ordered, float)
    return arrays


def _by_cell(
    known: Variables, given: Mapping[str, jax.Array], defaults: np.ndarray, kind: str, more: str
) -> tuple[jax.Array, bool]:
    """Over (cell, first axis), and whether any of the arrays had an axis before its own."""
    blocks, lengths = [], set()
    for name in broadest_first(given):
        array = given[name]
        if (selection := known.select(name)) is None:
            raise HivjaxError(f"the model has no {kind} {name!r}; {suggest(name, known)}")
        own = () if selection.places or not array.ndim else selection.variable.sizes
        if array.ndim > 1 + len(own) or array.shape[array.ndim - len(own) :] != own:
            raise HivjaxError(
                f"{name!r} has shape {array.shape}; give shape {own}, or put an axis before that with {more}"
            )
        lengths |= set(array.shape[: array.ndim - len(own)])
        blocks.append((selection, array.reshape(-1, math.prod(own)).T))
    if len(lengths - {1}) > 1:
        raise HivjaxError(f"the arrays have lengths {sorted(lengths)}; give each {more}")
    cells = jnp.broadcast_to(jnp.asarray(defaults, float)[:, None], (len(defaults), max(lengths, default=1)))
    for selection, block in blocks:
        cells = cells.at[known.rows(selection.variable.name).start + selection.rows].set(block)
    return cells, bool(lengths)
