"""What fitted values predict, by `simulate` and so under error control, set beside the data."""

import warnings
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from hivjax.errors import HivjaxWarning
from hivjax.execution.hardware import Hardware
from hivjax.execution.simulate import simulate
from hivjax.fitting.periods import spoken
from hivjax.fitting.priors import Priors
from hivjax.fitting.problem import Estimation

STEP_TOLERANCE = 0.005  # the relative error allowed in the fixed steps, at the best fit
_QUANTILES = {"fitted": 0.5, "fitted_lower": 0.025, "fitted_upper": 0.975}


class Prediction(NamedTuple):
    paths: dict[str, np.ndarray]  # by indicator, over (draw, stop); totals are cumulative
    solved: np.ndarray
    attrs: dict[Any, Any]  # of the simulation

    def take(self, rows: np.ndarray) -> "Prediction":
        return Prediction(
            {name: path[rows] for name, path in self.paths.items()}, self.solved[rows], self.attrs
        )


def predict(problem: Estimation, priors: Priors, points: np.ndarray, hardware: Hardware) -> Prediction:
    draws = {name: column for name, column in priors.values(points).items() if name not in problem.noise}
    model = problem.solved
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", HivjaxWarning)  # failures are counted among the diagnostics
        result = simulate(
            model,
            draws,
            times=problem.likelihood.stops,
            keep=[each.variable for each in problem.observed.values()],
            threads=hardware.threads,
            progress=False,
        )
    paths = {}
    for name, output in problem.outputs.items():
        path = output.of(result).values
        paths[name] = np.cumsum(path, axis=1) if output.variable.name in model.system.totals else path
    return Prediction(paths, result["status"].values == "ok", result.attrs)


def step_errors(problem: Estimation, exact: Prediction, stepped: np.ndarray) -> np.ndarray:
    """For each draw, the fixed steps' largest error, relative to the prediction or the smallest datum."""
    worst = np.zeros(len(stepped))
    blocks = np.split(stepped, len(problem.series), axis=1)
    for (name, rows), block in zip(problem.rows.items(), blocks, strict=True):
        observed, sizes = problem.observed[name], np.abs(rows["value"].to_numpy())
        least = sizes[sizes > 0].min() if sizes.any() else 1.0
        right = exact.paths[name] @ observed.pick[: len(rows)].T
        errors = np.abs(observed.natural(block[:, : len(rows)]) - right) / np.maximum(np.abs(right), least)
        worst = np.maximum(worst, errors.max(axis=1, initial=0))
    return np.where(np.isnan(worst), np.inf, worst)


def compare(problem: Estimation, exact: Prediction) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Each datum beside the fitted median and 95 % interval; and those as curves, for drawing."""
    tables, curves, model = [], [], problem.solved
    for name, rows in problem.rows.items():
        if rows.empty:
            continue
        path, series, observed = exact.paths[name][exact.solved], problem.series[name], problem.observed[name]
        table = rows.assign(**_interval(path @ observed.pick[: len(rows)].T))
        tables.append(table.assign(inside=_inside(table)))
        if series.cumulative or observed.variable in model.system.totals:
            curve = table[["year", *_QUANTILES]]
        else:
            curve = pd.DataFrame({"year": problem.clock.year(problem.likelihood.stops), **_interval(path)})
        text, labels = (
            model.descriptions.get(observed.variable),
            series.output.removeprefix(observed.variable),
        )
        label = (
            name if text is None else text + f" {labels}" * bool(labels)
        ) + ", increase" * series.cumulative
        if not np.isclose(period := problem.periods.get(name, 1.0), 1):
            label += f" in {spoken(period, model.time_unit)}"
        curves.append(curve.assign(indicator=name, label=label, units=model.units.get(observed.variable, "")))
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
