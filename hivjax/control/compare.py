"""The methods side by side. The first two share no gradient code, so each checks the other."""

import functools
import time
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from hivjax.control.optimize import METHODS, optimize
from hivjax.control.riccati import size_of
from hivjax.core.model import Model, require_model
from hivjax.errors import HivjaxError
from hivjax.execution.results import without_failure_count

ADAM = "adam"
LARGEST = 100  # states, and twice the controls; past this Newton's steps would take minutes


@dataclass(frozen=True)
class Comparison:
    """The methods side by side. `sweep`, `gradient`, `newton` and `adam` are each a result of `optimize`.

    `table` has a row for each strategy; `seconds` is each method's time for all of them, once compiled.

    `control_distance` is the root mean square gap between the methods' controls, as a share of each
    control's range. `costate_distance` is the same for Pontryagin's costates against autodiff's adjoints,
    as a share of each one's peak. Each is the largest over the controls or states.

    Those columns and `objective_difference` set the sweep against the gradient method. With the suffix
    `_newton` they hold Newton's furthest gap from whichever of those two are "ok". For a model of over
    100 states, with each control counted as two, `newton` is None and its columns are left out.

    `adam` is the gradient method with optax's Adam in place of L-BFGS, and has columns like Newton's. It is
    there to show a general-purpose optimiser, and may well not converge. It is left out when Newton's is.
    """

    table: pd.DataFrame
    seconds: dict[str, float]
    sweep: xr.Dataset
    gradient: xr.Dataset
    newton: xr.Dataset | None = None
    adam: xr.Dataset | None = None


def compare(model: Model, strategies: str | Sequence[str] | None = None, **options: Any) -> Comparison:
    """Solve at the model's own values by the sweep, the gradient method, Newton's method and optax's Adam.

    The `Comparison` has each one's result, their `seconds`, and a `table` of objectives, iterations and the
    gaps between their controls and costates. `options` go to `optimize`, but cannot be constraints.
    """
    for name in options.keys() & {"targets", "total_budget"}:
        raise HivjaxError(f"only Newton's method takes {name}, so there is nothing to compare; use optimize")
    model, results, seconds = require_model(model), {}, {}
    methods: dict[str, dict[str, Any]] = {name: {"method": name} for name in METHODS}
    methods[ADAM] = {"method": "gradient", "optimizer": _adam()}
    for name in methods if size_of(model.system) <= LARGEST else METHODS[:2]:
        with without_failure_count(name == ADAM):
            for _ in ("compile", "measure"):
                started = time.perf_counter()
                results[name] = optimize(model, strategies, costates=True, **methods[name], **options)
                seconds[name] = time.perf_counter() - started
    sweep, gradient = results["sweep"], results["gradient"]
    columns = {
        **{f"objective_{m}": results[m]["objective"].values for m in METHODS[:2]},
        **_gaps(model, sweep, gradient),
        **{f"{name}_{m}": results[m][name].values for name in ("iterations", "status") for m in METHODS[:2]},
    }
    solved = np.array([other["status"].values == "ok" for other in (sweep, gradient)])
    counted = solved | ~solved.any(axis=0)
    for method, result in list(results.items())[2:]:
        gaps = [_gaps(model, other, result) for other in (sweep, gradient)]
        columns[f"objective_{method}"] = result["objective"].values
        for name in gaps[0]:
            columns[f"{name}_{method}"] = np.where(counted, [each[name] for each in gaps], 0).max(axis=0)
        columns |= {f"{name}_{method}": result[name].values for name in ("iterations", "status")}
    table = pd.DataFrame(columns, pd.Index(sweep["strategy"].values, name="strategy"))
    return Comparison(table, seconds, **results)


@functools.cache  # one optimiser, so one compiled program
def _adam() -> Any:
    import optax

    return optax.adam(optax.exponential_decay(0.1, 200, 0.5))


def _gaps(model: Model, a: xr.Dataset, b: xr.Dataset) -> dict[str, np.ndarray]:
    ranges = {name: control.upper - control.lower for name, control in model.controls.items()}
    peaks = {f"costate_{x}": abs(_by_cell(a, f"costate_{x}")).max(axis=-1) for x in model.states}
    objectives = a["objective"].values, b["objective"].values
    return {
        "objective_difference": _share(np.abs(objectives[0] - objectives[1]), np.abs(objectives).max(axis=0)),
        "control_distance": _distance(a, b, ranges),
        "costate_distance": _distance(a, b, peaks),
    }


def _distance(a: xr.Dataset, b: xr.Dataset, scales: dict[str, Any]) -> np.ndarray:
    times = np.union1d(a["time"], b["time"])  # each method refines its own grid
    distances = []
    for name, scale in scales.items():
        first, second = (
            np.apply_along_axis(lambda row, r=r: np.interp(times, r["time"], row), -1, _by_cell(r, name))
            for r in (a, b)
        )
        mean_square = np.trapezoid((first - second) ** 2, times) / (times[-1] - times[0])
        distances.append(_share(np.sqrt(mean_square), scale).max(axis=1))
    return np.max(distances, axis=0)


def _by_cell(result: xr.Dataset, name: str) -> np.ndarray:
    """Over (strategy, cell, time)."""
    values = result[name].transpose("strategy", ..., "time").values
    return values.reshape(len(values), -1, values.shape[-1])


def _share(part: np.ndarray, whole: Any) -> np.ndarray:
    return part / np.where(whole == 0, 1, whole)
