import warnings

import numpy as np
import pytest
from numpyro.distributions import Gamma, LogNormal, Normal
from scipy import stats

import hivjax as hj

TIMES = np.arange(1.0, 9)
DESIGN = np.column_stack([np.ones(8), TIMES])
PRIORS = {"X": Normal(100, 10), "slope": Normal(2, 1)}
ERRORS = 9 * 0.6 ** abs(TIMES[:, None] - TIMES)
SERIES = {"X": hj.Series("X", "normal", sd=3, correlation=0.6)}
SEEN = np.array([104.0, 109, 108, 114, 118, 117, 123, 128])


def exact_posterior():
    precision = DESIGN.T @ np.linalg.solve(ERRORS, DESIGN) + np.diag([1 / 100, 1])
    covariance = np.linalg.inv(precision)
    return covariance @ (DESIGN.T @ np.linalg.solve(ERRORS, SEEN) + [1, 2]), covariance


def fit_line(line, values=SEEN, **options):
    return hj.fit(line, {"time": TIMES, "X": values}, free=PRIORS, series=SERIES, starts=1, **options)


@pytest.fixture(scope="module")
def sampled(line):
    return fit_line(line)


def test_laplace_is_exact_for_a_linear_model(line):
    fit, (mean, covariance) = fit_line(line, method="laplace", draws=20_000), exact_posterior()
    np.testing.assert_allclose(fit.estimates["best"], mean, rtol=5e-3)
    np.testing.assert_allclose(fit.draws.to_dataframe().cov(), covariance, rtol=0.05)
    assert fit.model.parameters["slope"] == fit.summary().loc["slope", "best"]


def test_nuts_finds_the_closed_form_posterior(sampled):
    mean, covariance = exact_posterior()
    table = sampled.draws.to_dataframe()
    assert (abs(table.mean() - mean) < 0.1 * np.sqrt(np.diag(covariance))).all()
    np.testing.assert_allclose(table.cov(), covariance, rtol=0.15)
    assert sampled.problems == []
    assert all(word in repr(sampled) for word in ("R-hat", "effective sample size", "Divergences"))


def test_diagnostics_agree_with_arviz(sampled):
    arviz = pytest.importorskip("arviz")
    loaded, ours = sampled.to_arviz(), sampled.summary()
    theirs = {
        "r_hat": arviz.rhat(loaded),
        "ess_bulk": arviz.ess(loaded, method="bulk"),
        "ess_tail": arviz.ess(loaded, method="tail", prob=(0.05, 0.95)),  # its default differs by version
    }
    for column, found in theirs.items():
        expected = [float(found[name]) for name in ours.index]
        np.testing.assert_allclose(ours[column], expected, rtol=1e-3 if column == "r_hat" else 0.05)


def test_threads_do_not_change_the_draws_and_short_chains_are_called_poor(line):
    with pytest.warns(hj.HivjaxWarning):
        one, two, other = (fit_line(line, draws=20, threads=n, seed=s) for n, s in ((1, 0), (3, 0), (1, 1)))
    assert one.posterior.equals(two.posterior)
    assert not one.posterior.equals(other.posterior)
    assert any("effective sample size" in problem for problem in one.problems)


@pytest.mark.slow
def test_nuts_matches_a_conjugate_gamma_posterior(line):
    counts = np.array([1, 0, 2, 0, 0, 1, 0, 1])
    series = {"gain": hj.Series("gain", "poisson")}
    fit = hj.fit(line, {"time": TIMES, "gain": counts}, free={"slope": Gamma(2, 1)}, series=series)
    assert stats.kstest(fit.draws["slope"], stats.gamma(2 + 5, scale=1 / 9).cdf).statistic < 0.05


@pytest.mark.slow
@pytest.mark.parametrize(("method", "repeats"), [("laplace", 120), ("nuts", 60)])
def test_intervals_hold_the_truth_95_times_in_100(decay, method, repeats):
    generator, levels = np.random.default_rng(1), []
    free = {"c": LogNormal(np.log(0.2), 0.3), "I": LogNormal(np.log(1000), 0.3)}
    options = {"series": {"loss": hj.Series("loss", "poisson")}, "chains": 1, "warmup": 100, "draws": 400}
    for seed in range(repeats):
        c, start = np.exp(generator.normal(np.log([0.2, 1000]), 0.3))
        data = {"time": TIMES, "loss": generator.poisson(start * np.exp(-c * TIMES) * np.expm1(c))}
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", hj.HivjaxWarning)  # one short chain
            draws = hj.fit(decay, data, free=free, method=method, starts=1, seed=seed, **options).draws
        levels.append([float((draws["c"] < c).mean()), float((draws["I"] < start).mean())])
    for column in np.transpose(levels):
        held = int(np.sum(abs(column - 0.5) < 0.475))
        assert stats.binomtest(held, repeats, 0.95).pvalue > 0.005
        assert stats.kstest(column, "uniform").pvalue > 0.005  # so intervals are not too wide either


def test_a_product_is_reported_as_all_that_the_data_fix(decay):
    data = {"time": TIMES, "I": 1000 * np.exp(-0.2 * TIMES)}
    options = {"series": {"I": hj.Series("I", sd=0.05)}, "method": "laplace"}
    with pytest.warns(hj.HivjaxWarning, match="data fix only the product of c and p"):
        fit = hj.fit(decay, data, free={"c": (0.05, 3), "p": (0.05, 1)}, **options)
    assert float((fit.draws["c"] * fit.draws["p"]).median()) == pytest.approx(0.2, rel=0.02)
    assert hj.fit(decay, data, free={"c": (0.05, 3), "I": (500, 2000)}, **options).unfixed.empty


def test_a_model_that_cannot_follow_the_data_says_so(line):
    with pytest.warns(hj.HivjaxWarning, match="misses X by .* poor fit"):
        fit = fit_line(line, SEEN + 15 * (-1) ** TIMES, method="laplace")
    assert "POOR" in repr(fit)


def test_steps_are_shortened_until_they_match_simulate(decay):
    data = {"time": [1, 2, 3, 4], "I": 1000 * np.exp(-4.0 * np.arange(1, 5))}
    series = {"I": hj.Series("I", sd=0.01)}
    fit = hj.fit(decay, data, free={"c": (1, 6)}, series=series, method="laplace", draws=100)
    assert fit.diagnostics["steps"] > 1
    assert fit.model.parameters["c"] == pytest.approx(4, rel=1e-3)


def test_an_unknown_error_is_estimated_and_kept_out_of_the_draws(decay):
    times = np.linspace(0.25, 10, 40)
    errors = np.random.default_rng(0).normal(0, 0.2, 40)
    data = {"time": times, "I": 1000 * np.exp(errors - 0.2 * times)}
    fit = hj.fit(decay, data, free={"c": (0, 1)}, method="laplace")
    assert fit.summary().loc["I_sd", "median"] == pytest.approx(errors.std(), rel=0.1)
    assert list(fit.draws) == ["c"]


def test_a_saved_fit_opens_again(sampled, line, decay, tmp_path):
    sampled.save(tmp_path)
    again = hj.open_fit(tmp_path, line)
    assert again.posterior.equals(sampled.posterior) and again.sample_stats.equals(sampled.sample_stats)
    assert again.estimates.equals(sampled.estimates) and repr(again) == repr(sampled)
    np.testing.assert_array_equal(again.model.values, sampled.model.values)
    with pytest.raises(hj.HivjaxError, match="exists"):
        sampled.save(tmp_path)
    with pytest.raises(hj.HivjaxError, match="your own model"):
        _ = hj.open_fit(tmp_path).model
    with pytest.raises(hj.HivjaxError, match="which model 'decay' lacks"):
        hj.open_fit(tmp_path, decay)
    (tmp_path / "fit.npz").write_bytes((tmp_path / "fit.npz").read_bytes()[:999])
    with pytest.raises(hj.HivjaxError, match="damaged"):
        hj.open_fit(tmp_path)


@pytest.mark.slow
def test_a_fit_feeds_simulate_optimize_and_sensitivity(sampled):
    ends = hj.simulate(sampled.model, sampled)["X"].sel(time=8)
    np.testing.assert_allclose(ends, sampled.draws["X"] + 8 * sampled.draws["slope"])
    ranked = hj.sensitivity(sampled.model, "X", "prcc", sampled, times=[8])
    assert (ranked["prcc"] > 0.9).all()
    # The cost is least at effort = slope, whatever the state.
    steered = sampled.model.replace(
        controls={"effort": hj.Control(0, 10)}, running_cost=lambda t, x, u, p: 1 + (u.effort - p.slope) ** 2
    )
    best = hj.optimize(steered, ["effort"], sampled)["effort"].sel(strategy="effort").isel(time=3)
    np.testing.assert_allclose(best, sampled.draws["slope"], atol=0.01)
