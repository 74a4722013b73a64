"""Rates after the data: the curves' damped trends, and national's `follow_trends`."""

import numpy as np
import pytest

import hivjax as hj
from hivjax.fitting.problem import set_up
from hivjax.models._curves import Curve, projection_rows
from hivjax.study.posterior import policy_parameters

from ..data import made_up_pjnz

RISING, STEADY = Curve("rate", range(2000, 2031, 3), 2005, persistence=0.5), Curve("other", range(0), 2005)
SERIES = ["new_infections", "plhiv", "aids_deaths", "on_art_percent"]


class Values(dict):
    __getattr__ = dict.__getitem__


def values(**changes):
    """Equal steps make the logarithm a straight line, here of slope 0.1."""
    rows = {name: row[0] for name, row in projection_rows([RISING, STEADY]).items()}
    return Values(rows | dict.fromkeys(RISING.changes, 0.3) | {"held_from": 2018.0} | changes)


def following(value=1):
    return hj.models.national.replace(parameters={"follow_trends": value})


@pytest.mark.parametrize("ahead", [-5.0, 0.0, 3.0, 500.0])
def test_a_projection_is_a_damped_trend_from_the_last_level(ahead):
    p = values(rate_drift=0.02, other_drift=-0.1, trend_years=4.0, rate_change_2024=9.0)
    so_far, reach = 0.1 * (13 + min(ahead, 0)), 4 * (1 - np.exp(-max(ahead, 0) / 4))
    assert np.log(RISING.projected(2018 + ahead, p)) == pytest.approx(so_far + (0.05 + 0.02) * reach)
    assert np.log(RISING.projected(2018 + ahead, p, on=0)) == pytest.approx(so_far)
    assert np.log(STEADY.projected(2018 + ahead, p)) == pytest.approx(-0.1 * reach)


def test_the_option_adds_drifts_and_last_values_and_keeps_the_published_bounds():
    plain, ahead = (
        set_up(following(on), hj.models.SIMULATED_COUNTRY, None, None, None, 0.0) for on in (0, 1)
    )
    added = ahead.default_free.keys() - plain.default_free.keys()
    assert added == {name for name in ahead.model.parameters if name.endswith("_drift")}
    assert "follow_trends" not in plain.from_data and not plain.assumptions
    assert ahead.from_data["follow_trends"] == 1 and "latest_plhiv" in ahead.assumptions[0]
    for name, each in plain.matches.items():
        columns = ["year", "value", "lower", "upper"]
        np.testing.assert_array_equal(ahead.matches[name].rows[columns], each.rows[columns])
        assert ahead.matches[f"latest_{name}"].rows["value"].tolist() == each.rows["value"].tolist()[-1:]


def test_a_last_count_of_unknown_period_is_not_repeated():
    data = hj.read_data(hj.models.SIMULATED_COUNTRY).query("indicator != 'aids_deaths' or year != 2023")
    matches = set_up(following(), data, None, None, None, 0.0).matches
    assert matches["latest_aids_deaths"].rows.empty and len(matches["latest_new_infections"].rows) == 1


def test_a_spectrum_file_is_followed_from_its_last_year_that_is_not_projected(tmp_path):
    problem = set_up(following(), hj.read_data(made_up_pjnz.write(tmp_path)), None, None, None, 0.0)
    assert problem.matches["latest_plhiv"].rows["year"].tolist() == [2013]
    assert len(problem.assumptions) == 2


def test_the_option_is_on_or_off():
    with pytest.raises(hj.HivjaxError, match=r"follow_trends is 0\.5"):
        hj.fit(following(0.5), hj.models.SIMULATED_COUNTRY)


@pytest.mark.slow
def test_drifts_do_nothing_without_the_option_and_leave_the_past_alone_with_it():
    drifts = {name: 0.1 for name in hj.models.national.parameters if name.endswith("_drift")}
    plain, off, on = (
        hj.simulate(model)["new_infections"]
        for model in (hj.models.national, *(following(on).replace(parameters=drifts) for on in (0, 1)))
    )
    assert off.equals(plain)
    np.testing.assert_allclose(on.sel(time=slice(2024)), plain.sel(time=slice(2024)), rtol=1e-6)
    assert abs(on.sel(time=2030) / plain.sel(time=2030) - 1) > 0.05


@pytest.mark.slow
def test_a_plan_does_not_vary_the_settings_of_a_forecast_unasked():
    model = hj.models.national
    varied = [name for name in policy_parameters(model) if name in model.uncertainty]
    assert varied and all(name.startswith("cost_") or name.endswith("_effect") for name in varied)


@pytest.mark.slow
def test_a_forecast_starts_at_the_last_value_and_covers_what_came(tmp_path):
    fit = hj.fit(
        following(), hj.models.SIMULATED_COUNTRY, years=(None, 2018), method="laplace", draws=400, starts=1
    )
    assert not any("drift" in sentence for sentence in fit.problems)
    drifts = fit.summary().filter(like="_drift", axis=0)
    assert len(drifts) == 6 and drifts["sd_against_prior"].between(0.85, 1.15).all()
    last = fit.comparison[fit.comparison["indicator"].isin([f"latest_{name}" for name in SERIES])]
    np.testing.assert_allclose(last["fitted"], last["value"], rtol=0.04)

    fit.save(tmp_path)
    opened, options = hj.open_fit(tmp_path), {"times": [2023, 2024], "keep": SERIES}
    truth, run = hj.simulate(hj.models.national, **options), hj.simulate(opened.model, opened, **options)
    held = hj.simulate(opened.model, opened.draws.assign(follow_trends=0), **options)
    for name in SERIES:
        lower, upper = run[name].sel(time=2024).quantile([0.025, 0.975])
        assert lower < truth[name].sel(time=2024) < upper
        assert run[name].sel(time=2024).std() > held[name].sel(time=2024).std()
