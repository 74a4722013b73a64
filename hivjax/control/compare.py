"""The two methods side by side. They share no gradient code, so their agreement checks both."""

import time
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from hivjax.control.optimize import optimize
from hivjax.core.model import Model, require_model

METHODS = ("sweep", "gradient")


@dataclass(frozen=True)
class Comparison:
    """`table` has a row for each strategy; `seconds` is each method's time for all of them, once compiled.

    `control_distance` is the root mean square gap between the methods' controls, as a share of each
    control's range. `costate_distance` is the same for Pontryagin's costates against autodiff's adjoints,
    as a share of each one's peak. Each is the largest over the controls or states.
    """

    table: pd.DataFrame
    seconds: dict[str, float]
    sweep: xr.Dataset
    gradient: xr.Dataset


def compare(model: Model, strategies: str | Sequence[str] | None = None, **options: Any) -> Comparison:
    """Solve at the model's own values by both methods. `options` go to `optimize`."""
    model, results, seconds = require_model(model), {}, {}
    for method in METHODS:
        for _ in ("compile", "measure"):
            started = time.perf_counter()
            results[method] = optimize(model, strategies, method=method, costates=True, **options)
            seconds[method] = time.perf_counter() - started
    sweep, gradient = results["sweep"], results["gradient"]
    ranges = {name: control.upper - control.lower for name, control in model.controls.items()}
    peaks = {f"costate_{x}": abs(_by_cell(sweep, f"costate_{x}")).max(axis=-1) for x in model.states}
    objectives = sweep["objective"].values, gradient["objective"].values
    columns = {
        "objective_sweep": objectives[0],
        "objective_gradient": objectives[1],
        "objective_difference": _share(np.abs(objectives[0] - objectives[1]), np.abs(objectives).max(axis=0)),
        "control_distance": _distance(sweep, gradient, ranges),
        "costate_distance": _distance(sweep, gradient, peaks),
        **{f"{name}_{m}": results[m][name].values for name in ("iterations", "status") for m in METHODS},
    }
    table = pd.DataFrame(columns, pd.Index(sweep["strategy"].values, name="strategy"))
    return Comparison(table, seconds, sweep, gradient)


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
