import contextlib

import numpy as np
import pytest
import xarray as xr

import hivjax as hj

NAMES = ["media_awareness", "media_treatment", "aware_sica", "seiat", "screen_treat"]
# The quick run takes the hard optima by two methods and one easy model; the slow run takes the rest.
QUICK = {("media_awareness", "sweep"), ("media_awareness", "gradient"), ("seiat", "sweep")}
CASES = [
    pytest.param(name, method, marks=() if (name, method) in QUICK else pytest.mark.slow)
    for name in NAMES
    for method in ("sweep", "gradient", "newton")
]


@pytest.mark.parametrize(("name", "method"), CASES)
def test_every_optimum_matches_the_reference(name, method, reference):
    result = hj.optimize(hj.models.get(name), method=method)
    expected = {"none": reference[name]["no_control"]} | reference[name]["optimum"]
    assert list(result.strategy.values) == list(expected)
    assert (result.status == "ok").all()
    assert result.objective.values == pytest.approx(
        [each["objective"] for each in expected.values()], rel=1e-5
    )


def test_a_capped_sweep_says_that_it_has_not_converged():
    with pytest.warns(hj.HivjaxWarning, match="not converged"):
        result = hj.optimize(hj.models.media_awareness, "u2", max_iterations=2)
    assert result.status.item().startswith("not converged")
    assert result.iterations.item() == 2


def test_an_ensemble_is_reproduced_by_simulate_and_on_any_threads():
    model = hj.models.seiat
    draws = hj.sample(model, 70, seed=1)
    result = hj.optimize(model, draws=draws, threads=1)
    assert (result.status == "ok").all()
    xr.testing.assert_identical(result, hj.optimize(model, draws=draws, threads=3))
    again = hj.simulate(model, draws, controls=result)
    assert again.objective.values == pytest.approx(result.objective.values, rel=1e-6)
    yearly = hj.period_totals(result).aids_deaths
    assert again.aids_deaths[..., 1:].values == pytest.approx(yearly.values, rel=1e-5)
    # More controls can only help, and those not in use stay at baseline.
    assert (result.objective.sel(strategy="u1+u2+u3") <= result.objective * (1 + 1e-5)).all()
    assert (result.u2.sel(strategy="u1+u3") == 0).all()


def test_the_grid_is_refined_for_a_draw_that_the_pilot_missed(monkeypatch):
    model = hj.models.seiat
    draws = hj.sample(model, 100)
    monkeypatch.setattr("hivjax.control.grids._pilot", lambda draws: draws[:1])
    assert (hj.optimize(model, draws=draws).status == "ok").all()


def test_a_loose_tolerance_is_still_met(reference):
    result = hj.optimize(hj.models.seiat, draws={"beta": [3e-4, 2e-4]}, tolerance=1e-4)
    expected = [each["objective"] for each in reference["seiat"]["optimum"].values()]
    assert (result.status == "ok").all()
    assert result.objective.values[1:, 0] == pytest.approx(expected, rel=1e-4)


def test_bad_members_change_no_other():
    model = hj.models.seiat
    with pytest.warns(hj.HivjaxWarning, match="2 of 4 runs"):
        result = hj.optimize(model, "u3", {"gamma1": [0.5, np.nan, -1e4, 60]}).sel(strategy="u3")
    assert list(result.status == "ok") == [True, False, False, True]
    assert float(result.objective[0]) == pytest.approx(65303.1848, rel=1e-5)
    assert result.u3[1:3].isnull().all()


def test_new_values_weights_seeds_and_sizes_compile_nothing(compiles):
    model = hj.models.seiat
    hj.optimize(model)
    compiles.clear()
    changed = model.replace(parameters={"beta": 2e-4, "C3": 300})
    assert (hj.optimize(changed, ["u1+u3"], hj.sample(changed, 45, seed=2)).status == "ok").all()
    assert compiles == []


def test_what_is_compiled_meanwhile_is_the_checks_own_program(monkeypatch, compiles):
    def at_once(self, compile):  # in a thread, its errors would go unseen
        ran.append(compile())
        return contextlib.nullcontext()

    ran = []
    hj.optimize(hj.models.seiat, threads=1)
    compiles.clear()
    monkeypatch.setattr("hivjax.execution.hardware.Hardware.meanwhile", at_once)
    hj.optimize(hj.models.seiat)
    assert len(ran) == 1 and compiles == []


def test_costates_agree_with_the_autodiff_adjoint(monkeypatch):
    # As for a model that is too large for Newton's method, which takes long to compile.
    monkeypatch.setattr("hivjax.control.compare.LARGEST", 0)
    found = hj.compare(hj.models.media_awareness, "u1")
    table = found.table
    assert found.newton is None and list(found.seconds) == ["sweep", "gradient"]
    assert table.objective_difference.max() < 1e-6
    assert table.control_distance.max() < 1e-3
    assert 0 < table.costate_distance.max() < 1e-3


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"strategies": ["u1+u4"]}, "unknown control 'u4'"),
        ({"strategies": []}, "empty"),
        ({"method": "sweeps"}, "did you mean 'sweep'"),
        ({"optimizer": object()}, "method='gradient'"),
        ({"tolerance": 0}, "tolerance"),
        ({"intervals": 10**9}, "8,192"),
        ({"max_iterations": 0}, "max_iterations"),
    ],
)
def test_bad_requests(options, message):
    with pytest.raises(hj.HivjaxError, match=message):
        hj.optimize(hj.models.seiat, **options)


@pytest.mark.slow
def test_a_search_does_not_stop_while_it_crawls_down_a_valley():
    model = hj.models.media_awareness
    result = hj.optimize(model, "u1+u2", hj.sample(model, 1000).isel(draw=slice(64)))
    by_casadi = [-14331046.81, -21410408.77]  # on 640 intervals; the slope alone stops 5e-6 and 9e-6 short
    assert result.objective.values[0, 3:5] == pytest.approx(by_casadi, rel=4.5e-6)
