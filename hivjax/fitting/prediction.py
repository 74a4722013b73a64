"""What fitted values predict, by `simulate` and so under error control, set beside the data."""

import warnings
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from hivjax.execution.hardware import Hardware
from hivjax.execution.simulate import simulate
from hivjax.errors import HivjaxWarning
from hivjax.fitting.periods import spoken
from hivjax.fitting.priors import Priors
from hivjax.fitting.problem import Problem

STEP_TOLERANCE = 0.005  # the relative error allowed in the fixed steps, at the best fit
_QUANTILES = {"fitted": 0.5, "fitted_lower": 0.025, "fitted_upper": 0.975}


class Prediction(NamedTuple):
    paths: dict[str, np.ndarray]  # by output, over (draw, stop); totals are cumulative
    solved: np.ndarray
    attrs: dict[Any, Any]  # of the simulation

    def take(self, rows: np.ndarray) -> "Prediction":
        return Prediction(
            {name: path[rows] for name, path in self.paths.items()}, self.solved[rows], self.attrs
        )


def predict(problem: Problem, priors: Priors, points: np.ndarray, hardware: Hardware) -> Prediction:
    draws = {name: column for name, column in priors.values(points).items() if name not in problem.noise}
    model, outputs = problem.solved, [each.output for each in problem.series.values()]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", HivjaxWarning)  # failures are counted among the diagnostics
        result = simulate(
            model,
            draws,
            times=problem.likelihood.stops,
            keep=outputs,
            threads=hardware.threads,
            progress=False,
        )
    paths = {name: result[name].values for name in outputs}
    paths |= {name: np.cumsum(paths[name], axis=1) for name in outputs if name in model.system.totals}
    return Prediction(paths, result["status"].values == "ok", result.attrs)


def step_errors(problem: Problem, exact: Prediction, stepped: np.ndarray) -> np.ndarray:
    """For each draw, the fixed steps' largest error, relative to the prediction or the smallest datum."""
    worst = np.zeros(len(stepped))
    blocks = np.split(stepped, len(problem.series), axis=1)
    for observed, rows, block in zip(problem.likelihood.series, problem.rows.values(), blocks, strict=True):
        sizes = np.abs(rows["value"].to_numpy())
        least = sizes[sizes > 0].min() if sizes.any() else 1.0
        right = exact.paths[observed.output] @ observed.pick[: len(rows)].T
        errors = np.abs(observed.natural(block[:, : len(rows)]) - right) / np.maximum(np.abs(right), least)
        worst = np.maximum(worst, errors.max(axis=1, initial=0))
    return np.where(np.isnan(worst), np.inf, worst)


def compare(problem: Problem, exact: Prediction) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Each datum beside the fitted median and 95 % interval; and those as curves, for drawing."""
    tables, curves, model = [], [], problem.solved
    for observed, (name, rows) in zip(problem.likelihood.series, problem.rows.items(), strict=True):
        if rows.empty:
            continue
        path, series = exact.paths[observed.output][exact.solved], problem.series[name]
        table = rows.assign(**_interval(path @ observed.pick[: len(rows)].T))
        tables.append(table.assign(inside=_inside(table)))
        if series.cumulative or observed.output in model.system.totals:
            curve = table[["year", *_QUANTILES]]
        else:
            curve = pd.DataFrame({"year": problem.clock.year(problem.likelihood.stops), **_interval(path)})
        label = model.descriptions.get(observed.output, name) + ", increase" * series.cumulative
        if not np.isclose(period := problem.periods.get(name, 1.0), 1):
            label += f" in {spoken(period, model.time_unit)}"
        curves.append(curve.assign(indicator=name, label=label, units=model.units.get(observed.output, "")))
    return pd.concat(tables, ignore_index=True), pd.concat(curves, ignore_index=True)


def _interval(draws: np.ndarray) -> dict[str, np.ndarray]:
    return dict(zip(_QUANTILES, np.quantile(draws, list(_QUANTILES.values()), axis=0), strict=True))


def _inside(rows: Any) -> Any:
    """1 where the fitted median is within the published bounds, 0 where not, and NaN with no bounds.

    A lower bound of "<200" or an upper one of ">98" is open. A bare "<500" is its own bound.
    """
    lower = rows["lower"].fillna(rows["value"].where(rows["censoring"] == ">"))
    upper = rows["upper"].fillna(rows["value"].where(rows["censoring"] == "<"))
    low = (rows["fitted"] < lower) & (rows["lower_censoring"] != "<")
    high = (rows["fitted"] > upper) & (rows["upper_censoring"] != ">")
    return (~low & ~high).astype(float).where(lower.notna() | upper.notna())
