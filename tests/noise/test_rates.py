import numpy as np
import pytest
import xarray as xr
from scipy import integrate

import hivjax as hj


def flows(t, x, u, p):
    return {
        "arrival": hj.Flow(None, "A", p.arrivals),
        "infection": hj.Flow("S", "I", (1 - u.prevent) * (1 - p.cover) * p.hazard * x.S, infection=True),
    }


MODEL = hj.Model(
    name="exposure",
    flows=flows,
    initial={"A": 0, "S": 1000, "I": 0},
    parameters={"arrivals": 100, "hazard": 0.2, "cover": 0, "weight": 3},
    controls={"prevent": hj.Control(0, 1)},
    running_cost=lambda t, x, u, p: p.arrivals + p.weight * u.prevent,
    outputs={"pace": lambda t, x, u, p: p.arrivals},
    span=(2025, 2030),
)
NOISE = {"arrivals": 0.5, "infection": 0.3}


def integral_variance(spread, memory, length=5):
    """Of the multiplier's integral, from its covariance (1 + spread²) ** exp(-lag / memory) - 1."""
    covariance = lambda lag: (1 + spread**2) ** np.exp(-lag / memory) - 1  # noqa: E731
    return 2 * integrate.quad(lambda lag: (length - lag) * covariance(lag), 0, length)[0]


@pytest.fixture(scope="module")
def paths():
    return hj.simulate(MODEL, noise=NOISE, replicates=20_000)


def test_the_multiplier_has_the_stated_mean_spread_and_memory(paths):
    multiplier = paths["pace"].values / 100
    assert multiplier.mean(axis=0) == pytest.approx(np.ones(6), abs=0.015)
    assert multiplier.std(axis=0) == pytest.approx(np.full(6, 0.5), rel=0.04)
    assert np.corrcoef(np.log(multiplier[:, 2:4].T))[0, 1] == pytest.approx(np.exp(-1), abs=0.025)


def test_totals_have_the_known_mean_and_variance(paths):
    end = paths.sel(time=2030)
    for integral, spread in ((end["A"] / 100, 0.5), (-np.log(end["S"] / 1000) / 0.2, 0.3)):
        assert integral.mean() == pytest.approx(5, rel=0.008)
        assert integral.var() == pytest.approx(integral_variance(spread, 1), rel=0.05)
    assert abs(np.corrcoef(end["A"], end["S"])[0, 1]) < 0.03


def test_correlation_time_sets_the_variance():
    end = hj.simulate(MODEL, noise=NOISE, correlation_time=4, step=0.1, replicates=8000)["A"][:, -1]
    assert (end / 100).var() == pytest.approx(integral_variance(0.5, 4), rel=0.1)


def test_people_are_conserved_and_flows_never_run_backwards():
    result = hj.simulate(
        MODEL.replace(parameters={"hazard": 30}), noise=NOISE | {"infection": 3}, replicates=64
    )
    assert (result["S"] >= 0).all() and (result["new_infections"] > -1e-9).all()
    np.testing.assert_allclose(result["S"] + result["I"], 1000, rtol=1e-12)
    np.testing.assert_allclose(result["new_infections"].cumsum("time"), result["I"], rtol=1e-12)


@pytest.mark.slow
def test_no_spread_is_the_deterministic_model():
    controls = {"prevent": {2026.25: 0.5}}
    quiet = hj.simulate(MODEL, None, controls, noise=dict.fromkeys(NOISE, 0))
    xr.testing.assert_allclose(quiet, hj.simulate(MODEL, None, controls))


def test_strategies_share_their_noise_and_costs_see_it():
    effort = xr.DataArray([0.0, 0.5], {"strategy": ["none", "half"]}, "strategy")
    result = hj.simulate(MODEL, None, {"prevent": effort}, noise=NOISE, replicates=8).sel(time=2030)
    none, half = (result.sel(strategy=name) for name in ("none", "half"))
    np.testing.assert_allclose((half["S"] / 1000) ** 2, none["S"] / 1000, rtol=1e-6)
    np.testing.assert_allclose(half["objective"], half["A"] + 7.5)
    np.testing.assert_allclose(half["programme_cost"], 1.5)


@pytest.mark.parametrize("demographic", [False, True])
def test_numbers_depend_on_the_seed_and_not_on_threads_or_chunks(demographic, tmp_path):
    options = {"noise": NOISE, "demographic": demographic, "step": 0.1, "replicates": 600}
    one = hj.simulate(MODEL, threads=1, seed=1, **options)
    xr.testing.assert_identical(hj.simulate(MODEL, threads=3, seed=1, store=tmp_path, **options), one)
    xr.testing.assert_identical(
        hj.simulate(MODEL, seed=1, **options | {"replicates": 32}), one.isel(draw=slice(32))
    )
    assert abs(np.corrcoef(hj.simulate(MODEL, seed=2, **options)["A"][:, -1], one["A"][:, -1])[0, 1]) < 0.15
    with pytest.raises(hj.HivjaxError, match="other settings"):
        hj.simulate(MODEL, seed=2, store=tmp_path, **options)


def test_both_kinds_of_noise_add_their_variances():
    model = MODEL.replace(parameters={"arrivals": 2})
    end = hj.simulate(model, noise=NOISE, demographic=True, step=0.1, replicates=6000)["A"][:, -1]
    assert end.mean() == pytest.approx(10, rel=0.02)
    assert end.var() == pytest.approx(10 + 4 * integral_variance(0.5, 1), rel=0.08)


@pytest.mark.slow
def test_a_fraction_pushed_past_one_is_reported():
    with pytest.warns(hj.HivjaxWarning, match="fell below zero"):
        result = hj.simulate(MODEL.replace(parameters={"cover": 0.9}), noise={"cover": 0.5}, replicates=32)
    failed = result["status"] != "ok"
    assert result["I"][failed].isnull().all() and (result["I"][~failed] >= 0).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"noise": {"infecton": 0.1}}, "did you mean 'infection'"),
        ({"noise": 0.1}, "give a dict"),
        ({"noise": {"hazard": 20}}, "such as 0.2"),
        ({"noise": {"weight": 0.1}}, "no flow reads"),
        ({"noise": NOISE, "correlation_time": 0}, "correlation_time is 0"),
        ({"noise": NOISE, "step": 0.5}, "a quarter of correlation_time"),
        ({"demographic": True, "step": -1}, "step is -1"),
        ({"demographic": True, "seed": 0.5}, "whole number"),
        ({"demographic": True, "correlation_time": 2}, "noise on rates"),
        ({"demographic": True, "precision": "float32"}, "use float64"),
        ({"demographic": ["S"]}, "joins 'S' and 'I'"),
        ({"demographic": ["s"]}, "did you mean 'S'"),
        ({"demographic": True, "replicates": 5, "draws": {"hazard": [1, 2]}}, "one set of values"),
        ({"replicates": 5}, "all be the same"),
        ({"seed": 5}, "no effect"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(hj.HivjaxError, match=message):
        hj.simulate(MODEL, **options)
