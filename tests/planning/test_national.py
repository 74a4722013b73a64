"""The national model's costs and DALYs, and a plan on it."""

import numpy as np
import pytest

import hivjax as hj

STEPS = ["diagnosed_percent", "on_art_percent_of_diagnosed", "suppressed_percent_of_on_art"]


def rate(name, effort=None, **people):
    model = hj.models.national
    x = [float(people.get(state, 0)) for state in model.states]
    u = [(effort or {}).get(control, 0.0) for control in model.controls]
    return float(model.system.output(name, 2030.0, x, u, list(model.parameters.values())))


def test_todays_costs_and_dalys_add_up_by_hand():
    p = hj.models.national.parameters
    assert rate("spending_linkage", S=1e6, T=100, V=900, D1=50) == pytest.approx(1000 * 100)
    assert rate("spending_adherence", S=1e6, T=100, V=900) == 0
    people = {"S": 1e6, "U1": 10, "D2": 20, "U3": 30, "V": 40}
    disability = 10 * 0.012 + 20 * 0.274 + 30 * 0.582 + 40 * 0.078
    assert rate("dalys", **people) == pytest.approx(
        disability + p["years_lost"] * rate("aids_deaths", **people)
    )


@pytest.mark.parametrize("name", ["prevention", "testing", "linkage", "adherence"])
def test_the_last_unit_of_effort_costs_four_times_the_first(name):
    people = {"S": 1e6, "U1": 1e3, "D1": 1e3, "V": 1e4}
    costs = [rate("programme_cost", {name: effort}, **people) for effort in (0, 1e-4, 1 - 1e-4, 1)]
    assert costs[1] > costs[0] and (costs[3] - costs[2]) / (costs[1] - costs[0]) == pytest.approx(4, rel=1e-3)


@pytest.mark.slow
def test_the_least_money_for_95_95_95():
    model = hj.models.national
    uncertain = ("cost_art", "cost_test", "testing_effect", "linkage_effect", "adherence_effect", "diagnosis")
    draws = hj.sample(model, 30, uncertainty=dict.fromkeys(uncertain, hj.Spread(0.25)))
    target = hj.Target(STEPS, at_least=95, by=2030, probability=0.9)
    plan = hj.plan(model, draws, years=(2026, 2032), minimise="programme_cost", targets=target, holdout=0)
    again = hj.simulate(model, draws, controls=plan)
    met = (again[STEPS].to_dataarray() >= 95).all("variable").sel(time=slice(2030, 2032)).mean("draw")
    assert plan.status == "ok" and met.min() == 0.9
    spent = again["programme_cost"].sel(time=slice(2026, 2032)).sum("time").mean()
    assert plan.objective == pytest.approx(float(spent), rel=1e-5)
    cost = plan.summary()["cost"]["own"]
    order = ["status quo", "perfect knowledge", "plan", "central values, within limits"]
    assert (np.diff(cost[order]) > 0).all()
