import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import hivjax as hj
from hivjax.fitting import log_likelihood

TIMES = np.array([1.0, 2, 3, 5, 8])
STOCK = 1000 * np.exp(-0.2 * TIMES)
SEEN = np.array([801.0, 693, 517, 391, 187])
CORRELATED = 0.7 ** abs(TIMES[:, None] - TIMES)


def evaluate(model, series, values=SEEN, given=None, **columns):
    data = pd.DataFrame({"indicator": "y", "year": TIMES, "value": values, **columns})
    return float(log_likelihood(model, data, series={"y": series})(given or {}))


def negative_binomial(mean, k):
    return stats.nbinom(k, k / (k + mean))


@pytest.mark.parametrize(
    ("series", "expected"),
    [
        (hj.Series("I", "poisson"), stats.poisson(STOCK).logpmf(SEEN).sum()),
        (hj.Series("I", "negative_binomial", dispersion=7), negative_binomial(STOCK, 7).logpmf(SEEN).sum()),
        (hj.Series("I", "normal", sd=30), stats.norm(STOCK, 30).logpdf(SEEN).sum()),
        (hj.Series("I", sd=0.1), stats.lognorm(0.1, scale=STOCK).logpdf(SEEN).sum()),
        (
            hj.Series("I", "normal", sd=30, correlation=0.7),
            stats.multivariate_normal(STOCK, 900 * CORRELATED).logpdf(SEEN),
        ),
    ],
)
def test_likelihoods_match_scipy(decay, series, expected):
    assert evaluate(decay, series) == pytest.approx(expected, abs=1e-5)


def test_an_estimated_error_scales_the_likelihood(decay):
    expected = stats.lognorm(0.3, scale=STOCK).logpdf(SEEN).sum()
    assert evaluate(decay, "I", given={"y_sd": 0.3}) == pytest.approx(expected, abs=1e-5)


def test_widths_come_from_the_bounds(decay):
    sd = np.array([0.05, 0.1, 0.2, 0.1, 0.3])
    bounds = {"lower": SEEN * np.exp(-1.959964 * sd), "upper": SEEN * np.exp(1.959964 * sd)}
    expected = stats.lognorm(sd, scale=STOCK).logpdf(SEEN).sum()
    assert evaluate(decay, "I", **bounds) == pytest.approx(expected, abs=1e-5)


def test_rounding_to_two_figures_adds_its_variance(decay):
    values = np.array([800.0, 690, 520, 390, 190])
    expected = stats.norm(STOCK, np.sqrt((20 / 1.959964) ** 2 + 100 / 12)).logpdf(values).sum()
    found = evaluate(decay, hj.Series("I", "normal"), values, lower=values - 20, upper=values + 20)
    assert found == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize(
    ("series", "law"),
    [
        (hj.Series("I", "poisson"), stats.poisson),
        (hj.Series("I", "negative_binomial", dispersion=7), lambda mean: negative_binomial(mean, 7)),
    ],
)
def test_censored_counts(decay, series, law):
    expected = law(STOCK[0]).logsf(801) + law(STOCK[1:4]).logpmf(SEEN[1:4]).sum() + law(STOCK[4]).logcdf(186)
    assert evaluate(decay, series, censoring=[">", "", "", "", "<"]) == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize("side", "<>")
def test_a_censored_value_is_conditioned_on_its_correlated_neighbours(decay, side):
    known = stats.multivariate_normal(STOCK[:4], 900 * CORRELATED[:4, :4]).logpdf(SEEN[:4])
    last = stats.norm(STOCK[4] + 0.7**3 * (SEEN[3] - STOCK[3]), 30 * np.sqrt(1 - 0.7**6))
    expected = known + (last.logcdf if side == "<" else last.logsf)(SEEN[4])
    found = evaluate(decay, hj.Series("I", "normal", sd=30, correlation=0.7), censoring=[""] * 4 + [side])
    assert found == pytest.approx(expected, abs=1e-5)


def test_a_total_covers_the_year_before_even_where_years_are_missing(decay):
    counts = np.array([170, 150, 120, 80, 45])
    expected = stats.poisson(STOCK * (np.exp(0.2) - 1)).logpmf(counts).sum()
    assert evaluate(decay, hj.Series("loss", "poisson"), counts) == pytest.approx(expected, abs=1e-5)


def test_a_cumulative_series_is_fitted_by_its_increases(decay):
    counts = np.array([170, 150, 120, 180, 165])
    expected = stats.poisson(-np.diff(STOCK, prepend=1000)).logpmf(counts).sum()
    found = evaluate(decay, hj.Series("loss", "poisson", cumulative=True), np.cumsum(counts))
    assert found == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize("likelihood", ["poisson", "negative_binomial"])
def test_zero_counts_of_a_vanishing_state_stay_finite(decay, likelihood):
    data = {"time": np.arange(1, 11), "I": np.zeros(10)}
    series = hj.Series("I", likelihood, dispersion=None if likelihood == "poisson" else 5)
    value, slope = jax.value_and_grad(log_likelihood(decay, data, series={"I": series}))({"c": 50.0})
    assert value == pytest.approx(0, abs=1e-3)
    assert np.isfinite(slope["c"])


def test_the_gradient_sees_a_switch_time():
    def flows(t, x, u, p):
        return {"loss": hj.Flow("I", None, jnp.where(t >= p.tau, 0.5, 0) * x.I)}

    model = hj.Model(name="late", flows=flows, initial={"I": 1}, parameters={"tau": 4.3}, span=(0, 10))
    function = log_likelihood(model, {"time": [10], "I": [1.0]}, series={"I": hj.Series("I", sd=1)})
    # log I(10) = -(10 - tau) / 2, and the log-likelihood is minus half its square.
    assert jax.grad(function)({"tau": 4.3})["tau"] == pytest.approx(5.7 / 4, rel=1e-5)


def test_the_steps_are_the_engines_own():
    model, times = hj.models.screen_treat.replace(span=(0, 8)), np.arange(1.0, 9)
    path = hj.pure(model, times, step=1, keep=["new_infections"])()["new_infections"]
    series = {"new_infections": hj.Series("new_infections", sd=1e-10)}
    found = log_likelihood(model, {"time": times, "new_infections": path}, series=series, steps=1)({})
    assert found == pytest.approx(stats.lognorm(1e-10, scale=path).logpdf(path).sum(), abs=1e-3)


def test_the_national_gradient_lowers_for_cuda_without_host_callbacks():
    function = log_likelihood(hj.models.national, hj.models.SIMULATED_COUNTRY, steps=1)
    traced = jax.jit(jax.value_and_grad(function)).trace({"survival": 11.0, "transmission": 0.1})
    text = traced.lower(lowering_platforms=("cuda",)).as_text()
    assert "stablehlo.while" in text
    assert "callback" not in text
