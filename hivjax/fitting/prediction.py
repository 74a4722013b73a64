"""What fitted values predict, by `simulate` and so under error control, set beside the data."""

import warnings
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from hivjax.core.calibration import SHARES
from hivjax.errors import HivjaxWarning
from hivjax.execution.hardware import Hardware
from hivjax.execution.simulate import simulate
from hivjax.fitting.periods import spoken
from hivjax.fitting.priors import Priors
from hivjax.fitting.problem import Estimation
from hivjax.fitting.strata import CellSum
from hivjax.fitting.table import MARKS, STRATUM
from hivjax.subgroups import ALL

STEP_TOLERANCE = 0.005  # the relative error allowed in the fixed steps, at the best fit
_QUANTILES = {"fitted": 0.5, "fitted_lower": 0.025, "fitted_upper": 0.975}


class Prediction(NamedTuple):
    paths: dict[
        str, np.ndarray
    ]  # by indicator, over (output and any base, draw, stop); totals are cumulative
    solved: np.ndarray
    attrs: dict[Any, Any]  # of the simulation

    def take(self, rows: np.ndarray) -> "Prediction":
        return Prediction(
            {name: path[:, rows] for name, path in self.paths.items()}, self.solved[rows], self.attrs
        )

    def at_data(self, problem: Estimation, name: str) -> np.ndarray:
        """Over (draw, row)."""
        output, base = self.paths[name][[0, -1]]
        return problem.observed[name].mean(output.T, base.T)[: len(problem.matches[name].rows)].T


def predict(problem: Estimation, priors: Priors, points: np.ndarray, hardware: Hardware) -> Prediction:
    draws = {name: column for name, column in priors.values(points).items() if name not in problem.noise}
    model = problem.solved
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", HivjaxWarning)  # failures are counted among the diagnostics
        result = simulate(
            model,
            draws,
            times=problem.likelihood.stops,
            keep=[name for each in problem.observed.values() for name in each.variables],
            rtol=STEP_TOLERANCE / 50 if model.system.is_large else None,
            threads=hardware.threads,
            progress=False,
        )

    def path(part: CellSum) -> np.ndarray:
        return (
            np.cumsum(part.of(result), axis=1)
            if part.variable.name in model.system.totals
            else part.of(result)
        )

    paths = {
        name: np.stack([path(part) for part in (each.output, each.base) if part])
        for name, each in problem.matches.items()
    }
    return Prediction(paths, result["status"].values == "ok", result.attrs)


def step_errors(problem: Estimation, exact: Prediction, stepped: np.ndarray) -> np.ndarray:
    """For each draw, the fixed steps' largest error, relative to the prediction or the smallest datum."""
    worst = np.zeros(len(stepped))
    blocks = np.split(stepped, len(problem.matches), axis=1)
    for (name, each), block in zip(problem.matches.items(), blocks, strict=True):
        observed, sizes = problem.observed[name], np.abs(each.rows["value"].to_numpy())
        least = sizes[sizes > 0].min() if sizes.any() else 1.0
        right = exact.at_data(problem, name)
        errors = np.abs(observed.natural(block[:, : len(sizes)]) - right) / np.maximum(np.abs(right), least)
        worst = np.maximum(worst, errors.max(axis=1, initial=0))
    return np.where(np.isnan(worst), np.inf, worst)


def compare(problem: Estimation, exact: Prediction) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Each datum beside the fitted median and 95 % credible interval; and those as curves, for drawing."""
    tables, curves, model = [], [], problem.solved
    exact = exact.take(np.flatnonzero(exact.solved))
    for name, each in problem.matches.items():
        if each.rows.empty:
            continue
        columns = ["indicator", "year", "value", "lower", "upper", *MARKS, "time"]
        columns += ["sample_size"] * (each.series.likelihood in SHARES)
        table: Any = each.rows.loc[:, columns].assign(**_interval(exact.at_data(problem, name)))
        tables.append(table.assign(inside=_inside(table)))
        if each.series.cumulative or each.output.variable.name in model.system.totals:
            curve = table[["year", *_QUANTILES]]
        else:
            output, *base = exact.paths[name]
            path = each.factor * output / (np.where(base[0] == 0, 1, base[0]) if base else 1)
            # A value for the middle of a year is drawn at that year, as its datum is.
            lag = table["year"].iloc[0] - problem.clock.year(table["time"].iloc[0])
            curve = pd.DataFrame(
                {"year": problem.clock.year(problem.likelihood.stops) + round(lag, 9), **_interval(path)}
            )
        curves.append(curve.assign(indicator=name, **_wording(problem, name)))
    return pd.concat(tables, ignore_index=True), pd.concat(curves, ignore_index=True)


def _wording(problem: Estimation, name: str) -> dict[str, str]:
    model, each = problem.solved, problem.matches[name]
    variable, first = each.output.variable.name, each.rows.iloc[0]
    text, cells = model.descriptions.get(variable), each.series.output.removeprefix(variable)
    is_stratum = any(first[column] != ALL for column in STRATUM) and each.output.variable.axes
    label = name if text is None or each.base or is_stratum else text + f" {cells}" * bool(cells)
    label += ", increase" * each.series.cumulative
    if not np.isclose(period := problem.periods.get(name, 1.0), 1):
        label += f" in {spoken(period, model.time_unit)}"
    is_share = each.base or each.series.likelihood in SHARES
    return {"label": label, "units": first["unit"] if is_share else model.units.get(variable, "")}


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
