"""One series of data as padded arrays, and its likelihood.

Data are arguments of the compiled programs, and a series is padded to the length of the time grid, so one
program serves every area.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax.scipy.special import gammaln, log_ndtr, logit, logsumexp
from numpyro.distributions import LogNormal
from scipy.special import expit

from hivjax.core.calibration import COUNTS, OVERDISPERSED, SHARES, Series
from hivjax.errors import HivjaxError
from hivjax.fitting.matching import Match
from hivjax.fitting.table import faulty, refuse

Z95 = 1.959963984540054
USUAL_ERROR = 0.1  # relative; the prior median of an unknown error, and the error of a bare "<500"
MAX_CENSORED_COUNT = 10_000
_USUAL_DISPERSION = {"negative_binomial": 20, "beta_binomial": 200}  # the priors' medians
_LEAST_SHARE = 1e-12
_SIDES = {"": 0.0, "<": 1.0, ">": -1.0}


class Observed(eqx.Module):
    cells: np.ndarray  # those of the `variable` whose sum is observed
    pick: np.ndarray  # over (row, stop): takes the output at the stops to each row's prediction
    base_cells: np.ndarray  # the same two, for the `base` that it is a share of
    base_pick: np.ndarray
    factor: np.ndarray  # to the data's units, which for a binomial series are %
    trials: np.ndarray  # each row's sample size
    target: np.ndarray  # the value, its logarithm if log-normal, or the number positive if binomial
    exact: np.ndarray  # 1 for a row with an exact value
    side: np.ndarray  # 1 for a value below its limit, -1 for one above, else 0
    whiten: np.ndarray  # takes residuals to independent standard ones
    constant: np.ndarray
    floor: np.ndarray  # the least prediction, since a solver may dip below zero
    dispersion: np.ndarray
    variable: str = eqx.field(static=True)
    base: str | None = eqx.field(static=True)
    likelihood: str = eqx.field(static=True)
    noise: str | None = eqx.field(static=True)  # the name of an estimated sd or dispersion
    terms: int = eqx.field(static=True)  # how many probabilities a censored count adds up

    @property
    def variables(self) -> tuple[str, ...]:
        return (self.variable,) if self.base is None else (self.variable, self.base)

    def mean(self, output: Any, base: Any) -> Any:
        """Over (row, member), from sums of cells over (stop, member), in JAX's arrays or NumPy's."""
        mean = self.factor * (self.pick @ output)
        if self.base is None:
            return mean
        whole = self.base_pick @ base
        return mean / (whole + (whole == 0))  # as in a row that only pads

    def predict(self, output: jax.Array, base: jax.Array) -> jax.Array:
        """As `mean`. All but normal series are predicted as logarithms, in which they bend less."""
        mean = self.mean(output, base)
        if self.likelihood in SHARES:
            return logit(jnp.clip(mean / 100, _LEAST_SHARE, 1 - _LEAST_SHARE))
        return mean if self.likelihood == "normal" else jnp.log(jnp.maximum(mean, self.floor))

    def natural(self, predicted: np.ndarray) -> np.ndarray:
        if self.likelihood in SHARES:
            return 100 * expit(predicted)
        return predicted if self.likelihood == "normal" else np.exp(predicted)

    def log_likelihood(self, predicted: jax.Array, noise: jax.Array | None) -> jax.Array:
        if self.likelihood in (*COUNTS, *SHARES):
            of_rows = self._of_counts if self.likelihood in COUNTS else self._of_shares
            return of_rows(predicted, self.dispersion if noise is None else noise)
        sd = 1.0 if noise is None else noise
        z = self.whiten @ (self.target - predicted) / sd
        censored = jnp.abs(self.side) * log_ndtr(self.side * z)
        return jnp.sum(censored - self.exact * (z**2 / 2 + jnp.log(sd))) + self.constant

    def residuals(self, predicted: np.ndarray, noise: float | None) -> np.ndarray:
        """The exact rows' errors, scaled so that they should be independent with unit variance."""
        if self.likelihood in COUNTS:
            mean, k = np.exp(predicted), np.inf if self.likelihood == "poisson" else noise or self.dispersion
            errors = (self.target - mean) / np.sqrt(mean + mean**2 / k)
        elif self.likelihood in SHARES:
            share, n = expit(predicted), np.maximum(self.trials, 1e-300)
            spread = 1 + (self.likelihood in OVERDISPERSED) * (n - 1) / ((noise or self.dispersion) + 1)
            errors = (self.target - n * share) / np.sqrt(n * share * (1 - share) * spread + 1e-300)
        else:
            errors = self.whiten @ (self.target - predicted) / (noise or 1.0)
        return errors[self.exact > 0]

    def _of_shares(self, log_odds: jax.Array, precision: Any) -> jax.Array:
        """Those who are positive need be no whole number, as a weighted survey's are not."""
        k, rest = self.target, self.trials - self.target
        if self.likelihood == "binomial":
            chance = k * jax.nn.log_sigmoid(log_odds) + rest * jax.nn.log_sigmoid(-log_odds)
        else:
            alpha, beta = (precision * jax.nn.sigmoid(each) for each in (log_odds, -log_odds))
            rising = [
                gammaln(a + n) - gammaln(a) for a, n in ((alpha, k), (beta, rest), (precision, k + rest))
            ]
            chance = rising[0] + rising[1] - rising[2]
        return jnp.sum(self.exact * (gammaln(self.trials + 1) - gammaln(k + 1) - gammaln(rest + 1) + chance))

    def _of_counts(self, log_mean: jax.Array, k: Any) -> jax.Array:
        def log_pmf(n: Any) -> jax.Array:
            if self.likelihood == "poisson":
                return n * log_mean - jnp.exp(log_mean) - gammaln(n + 1)
            odds = log_mean - jnp.log(k)
            ways = gammaln(n + k) - gammaln(k) - gammaln(n + 1)
            return ways + n * odds - (n + k) * jnp.logaddexp(0, odds)

        total = jnp.sum(self.exact * log_pmf(self.target))
        if not self.terms:
            return total
        counts = jnp.arange(self.terms, dtype=float)[:, None]
        cut = jnp.where(self.side == 0, 1, self.target + (self.side < 0))
        below = logsumexp(jnp.where(counts < cut, log_pmf(counts), -1e300), axis=0)
        # Where the upper tail is too small to get by subtraction, its first term stands for it.
        rest = jnp.log(-jnp.expm1(jnp.minimum(below, -1e-9)))
        above = jnp.where(below < -1e-9, rest, log_pmf(cut))
        return total + jnp.sum(jnp.where(self.side > 0, below, jnp.where(self.side < 0, above, 0)))


def check_rows(rows: Any, series: Series) -> pd.DataFrame:
    """The rows as they are fitted: a cumulative series becomes its increases."""
    for row in faulty(rows, rows["time"].duplicated()):
        refuse(row, "appears twice", "keep one value for each time")
    for row in faulty(rows, rows["lower"] > rows["upper"]):
        refuse(row, f"has crossed bounds, {row.lower:g} > {row.upper:g}", "swap them")
    if series.cumulative:
        for row in faulty(rows, rows["censoring"] != ""):
            refuse(row, "is censored", "a cumulative series needs exact values")
        before = rows["value"].shift(fill_value=0)
        for row in faulty(rows, rows["value"] < before):
            fault = f"falls from {before[row.Index]:g} to {row.value:g}"
            refuse(row, fault, "a cumulative series cannot fall, so correct it, or fit it as not cumulative")
        rows = rows.assign(value=rows["value"] - before, lower=np.nan, upper=np.nan)
    values, censored = rows["value"], rows["censoring"] != ""
    verb = "rises by" if series.cumulative else "is"
    if series.likelihood == "lognormal":
        for row in faulty(rows, values <= 0):
            refuse(row, f"{verb} {row.value:g}, which has no logarithm", "choose another likelihood")
    if series.likelihood in SHARES:
        for row in faulty(rows, ~(rows["sample_size"] > 0)):
            refuse(row, "has no sample size", "give it one in a column 'sample_size', or choose 'normal'")
        for row in faulty(rows, censored | ~values.between(0, 100 + 1e-9)):
            refuse(row, f"is {row.censoring}{row.value:g} %", "give an exact share from 0 to 100 %")
    if series.likelihood in COUNTS:
        impossible = (values < 0) | (values % 1 != 0) | ((values == 0) & (rows["censoring"] == "<"))
        for row in faulty(rows, impossible):
            refuse(
                row, f"{verb} {row.censoring}{row.value:g}, which is no count", "choose another likelihood"
            )
        for row in faulty(rows, censored & (values > MAX_CENSORED_COUNT)):
            refuse(row, f"is a count censored above {MAX_CENSORED_COUNT:,}", "choose 'lognormal'")
    return rows


def observe(
    name: str, matched: Match, pick: np.ndarray, *, base_is_total: bool
) -> tuple[Observed, dict[str, Any]]:
    """The series' arrays, and the prior of its sd or dispersion if that is estimated."""
    rows: Any = matched.rows
    series, output, base, size, values = (
        matched.series,
        matched.output,
        matched.base,
        len(pick),
        rows["value"].to_numpy(),
    )
    side, trials = np.array([_SIDES[mark] for mark in rows["censoring"]]), np.zeros(len(rows))
    logged = series.likelihood == "lognormal"
    target = np.log(values) if logged else values
    whiten, constant, terms, dispersion = np.zeros((size, size)), 0.0, 0, 1.0
    priors: dict[str, Any] = {}
    if series.likelihood in (*COUNTS, *SHARES):
        terms = int(values[side != 0].max()) + 1 if side.any() else 0
        if series.likelihood in SHARES:
            trials = rows["sample_size"].to_numpy()
            target = trials * np.minimum(values / 100, 1)
        if isinstance(series.dispersion, int | float):
            dispersion = series.dispersion
        elif series.likelihood in OVERDISPERSED:
            usual = LogNormal(np.log(_USUAL_DISPERSION[series.likelihood]), 1.5)
            priors[f"{matched.family}_dispersion"] = series.dispersion or usual
    elif len(rows):
        widths, rounding, prior = _errors(name, rows, series)
        priors = {} if prior is None else {f"{matched.family}_sd": prior}
        times = rows["year"].to_numpy()  # as the data count time, whatever the model's unit
        covariance = np.outer(widths, widths) * series.correlation ** np.abs(times[:, None] - times)
        block = whiten[: len(rows), : len(rows)] = _whitening(covariance + np.diag(rounding**2), side == 0)
        constant = np.sum((np.log(np.diag(block) / np.sqrt(2 * np.pi)) - logged * target)[side == 0])

    def padded(array: np.ndarray) -> np.ndarray:
        return np.pad(array.astype(float), (0, size - len(array)))

    floor = 1e-12 * (values[values > 0].min() if (values > 0).any() else 1.0)
    return Observed(
        cells=output.rows,
        pick=pick,
        base_cells=np.zeros(0, int) if base is None else base.rows,
        base_pick=np.zeros((0, size)) if base is None else pick if base_is_total else pick.clip(0),
        factor=np.array(matched.factor),
        trials=padded(trials),
        target=padded(target),
        exact=padded(side == 0),
        side=padded(side),
        whiten=whiten,
        constant=np.array(constant, dtype=float),
        floor=np.array(floor),
        dispersion=np.array(dispersion, dtype=float),
        variable=output.variable.name,
        base=None if base is None else base.variable.name,
        likelihood=series.likelihood,
        noise=next(iter(priors), None),
        terms=terms,
    ), priors


def _errors(name: str, rows: Any, series: Series) -> tuple[np.ndarray, np.ndarray, Any]:
    """Each row's sd, the sd that rounding adds, and the prior of a factor on them if they are unknown."""
    ones, zeros = np.ones(len(rows)), np.zeros(len(rows))
    if isinstance(series.sd, int | float):
        return series.sd * ones, zeros, None
    if series.sd is not None:
        return ones, zeros, series.sd
    logged, exact = series.likelihood == "lognormal", (rows["censoring"] == "").to_numpy()
    value = rows["value"].to_numpy()
    lower, upper = (rows[end].where(rows[f"{end}_censoring"] == "").to_numpy() for end in ("lower", "upper"))
    scale = 1.0 if logged else float(np.mean(np.abs(value))) or 1.0
    with np.errstate(divide="ignore", invalid="ignore"):
        reaches = (
            np.log([value / lower, upper / value]) if logged else np.array([value - lower, upper - value])
        )
    widths = pd.DataFrame(np.where(np.isfinite(reaches) & exact, reaches, np.nan)).mean().abs() / Z95
    if widths.isna().all():
        if exact.any() and rows[["lower", "upper"]].isna().all(axis=None):
            return ones, zeros, LogNormal(np.log(USUAL_ERROR * scale), 1.0)
        return USUAL_ERROR * scale * ones, zeros, None
    units = np.array([_rounding_unit(*row) for row in zip(value, lower, upper, strict=True)])
    rounding = np.where(exact, units / np.sqrt(12) / (value if logged else 1), 0)
    # A row without bounds borrows its neighbours' width.
    widths = np.maximum(widths.interpolate(limit_direction="both").to_numpy(), rounding)
    if not (widths > 0).any():
        raise HivjaxError(f"the bounds of {name!r} have no width; leave them out, or give the series an sd")
    return np.where(widths > 0, widths, widths[widths > 0].min()), rounding, None


def _rounding_unit(value: float, lower: float, upper: float) -> float:
    """Publishers round to two figures, or to whole numbers. Digits beyond those show that nobody did."""
    figures = [each for each in (value, lower, upper) if np.isfinite(each)]
    if any(float(f"{each:.2g}") != each for each in figures):
        return 0.0
    unit = 10.0 ** (np.floor(np.log10(abs(value))) - 1) if value else 0.0
    return max(unit, 1.0) if all(each % 1 == 0 for each in figures) else unit


def _whitening(covariance: np.ndarray, exact: np.ndarray) -> np.ndarray:
    """Exact rows are whitened jointly. Each censored row is standardised given all the exact ones."""
    known, hidden = np.flatnonzero(exact), np.flatnonzero(~exact)
    whiten = np.zeros_like(covariance)
    root = whiten[np.ix_(known, known)] = np.linalg.inv(np.linalg.cholesky(covariance[np.ix_(known, known)]))
    shared = covariance[np.ix_(hidden, known)] @ root.T
    sd = np.sqrt(covariance[hidden, hidden] - np.sum(shared**2, axis=1))
    whiten[np.ix_(hidden, known)] = -(shared @ root) / sd[:, None]
    whiten[hidden, hidden] = 1 / sd
    return whiten
