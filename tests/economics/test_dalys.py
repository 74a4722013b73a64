"""DALYs are the same from a model's own total, from its objective, and from weights given to `evaluate`."""

import numpy as np
import pytest
from scipy.integrate import quad

import hivjax as hj
from hivjax.economics import evaluate
from hivjax.errors import HivjaxError, HivjaxWarning
from hivjax.units import discounted_years, years_in

pytestmark = pytest.mark.filterwarnings("error::hivjax.errors.HivjaxWarning")
STAGES = {"1": 0.012, "2": 0.274, "3": 0.582}
WEIGHTS = {kind + stage: w for kind in "UD" for stage, w in STAGES.items()} | dict.fromkeys("TV", 0.078)
EFFORT = {"testing": {2025: 0.5}, "linkage": {2025: 0.5}}


def mean(results, measure, **settings):
    return evaluate(results, **settings)["outcomes"].query("measure == @measure")["mean"].iloc[-1]


def scenarios(model):
    times = np.arange(model.span[0], 2050.1, 0.25)
    return {name: hj.simulate(model, None, u, times=times) for name, u in (("none", {}), ("more", EFFORT))}


@pytest.fixture(scope="module")
def national():
    return scenarios(hj.models.national)


@pytest.mark.slow
@pytest.mark.parametrize("rate", [0, 0.03, 0.08])
def test_nationals_own_dalys_are_those_of_its_weights(national, rate):
    common = {"effect": "dalys", "effect_discount": rate, "discount": 0.01, "start": 2025}
    weighted = mean(national, "dalys_averted", disability_weights=WEIGHTS, years_lost_per_death=30, **common)
    assert mean(national, "dalys_averted", **common) == pytest.approx(weighted, rel=3e-4)


@pytest.mark.slow
@pytest.mark.parametrize("rate", [0.03, 0.08])
def test_nationals_objective_is_its_dalys_at_its_own_rate(rate):
    results = scenarios(hj.models.national.replace(discount=rate, parameters={"years_lost": 22}))
    weighted = mean(results, "dalys", disability_weights=WEIGHTS, years_lost_per_death=22, discount=rate)
    assert float(results["more"]["objective"]) == pytest.approx(weighted, rel=1e-4)


@pytest.mark.parametrize("unit", ["year", "Months"])
def test_drawn_years_lost_are_discounted_in_each_draw(unit):
    step = years_in(unit)
    lost = lambda t, x, u, p: p.life * p.rate * x.I  # noqa: E731
    model = hj.Model(
        name="dying",
        flows=lambda t, x, u, p: {"death": hj.Flow("I", None, p.rate * x.I, death=True)},
        initial={"I": 1000},
        parameters={"rate": 0.1 * step, "life": 30, "weight": 0.3 * step},
        outputs={
            "dalys": hj.Total(lambda t, x, u, p: p.weight * x.I, lost),
            "years_of_life_lost": hj.Total(lost),
        },
        span=(0, 20 / step),
        time_unit=unit,
    )
    result = hj.simulate(model, {"life": [5.0, 60.0]}, times=np.linspace(*model.span, 81))
    after_death = np.mean([quad(lambda t: 1.05**-t, 0, life)[0] for life in (5, 60)])
    years = quad(lambda t: 1000 * np.exp(-0.1 * t) * 1.05**-t, 0, 20)[0]
    found = mean(result, "dalys", effect="dalys", discount=0.05)
    assert found == pytest.approx(years * (0.3 + 0.1 * after_death), rel=1e-4)
    care = mean(result, "care_cost", care_costs={"I": 7}, discount=0.05)
    assert care == pytest.approx(7 * years, rel=1e-4)


@pytest.mark.slow
def test_years_lost_that_cannot_be_discounted_are_not_passed_over(national):
    with pytest.warns(HivjaxWarning, match="no total `years_of_life_lost`"):
        evaluate(national["none"][["dalys", "status"]], effect="dalys", discount=0.03)
    with pytest.raises(HivjaxError, match="needs `aids_deaths`"):
        evaluate(national["none"].drop_vars("aids_deaths"), effect="dalys", discount=0.03)


@pytest.mark.parametrize("rate", [0, 1e-12, 1e-6, 0.03, 0.5])
def test_discounted_years_are_the_integral(rate):
    assert discounted_years(30, rate) == pytest.approx(quad(lambda t: (1 + rate) ** -t, 0, 30)[0], rel=1e-7)


def test_units_of_time():
    in_a_year = {"Years": 1, "yr": 1, "quarters": 4, "month(s)": 12, "wks": 365.25 / 7, "d": 365.25}
    assert {unit: 1 / years_in(unit) for unit in in_a_year} == pytest.approx(in_a_year)
    with pytest.raises(HivjaxError, match="set the model's time_unit to one of"):
        years_in("generation")
