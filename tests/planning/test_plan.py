"""What a plan promises, checked by simulating it again."""

import re

import numpy as np
import pytest
import xarray as xr

import hivjax as hj


def own(plan, draws):
    return draws.sel(draw=plan.draws.query("use == 'own'")["draw"].to_numpy())


def yearly_cost(model, draws, plan):
    return hj.simulate(model, draws, controls=plan)["programme_cost"].isel(time=slice(1, None))


def nearest(error):
    return float(re.search(r"reached is ([\d,.]*\d)", str(error.value))[1].replace(",", ""))


@pytest.mark.parametrize("seed", [0, 1, *(pytest.param(seed, marks=pytest.mark.slow) for seed in (2, 3))])
def test_limits_hold_when_simulated_again(three, seed):
    rng, draws = np.random.default_rng(seed), hj.sample(three, 30, seed=seed)
    budget, rise, fall, odds = (
        rng.uniform(50, 150),
        rng.uniform(5, 30),
        rng.uniform(0, 5),
        rng.uniform(0.6, 1),
    )
    limits = {"budget": {2026: budget, 2029: 0.9 * budget}, "budget_probability": odds}
    plan = hj.plan(three, draws, **limits, max_rise=rise, max_fall=fall, compare=False, seed=seed)
    again = hj.simulate(three, own(plan, draws), controls=plan.policy)
    cost, bounds = again["programme_cost"].values[:, 1:], budget * np.array([1, 1, 1, 0.9, 0.9])
    assert ((cost <= bounds).mean(axis=0) >= odds).all()
    assert (cost <= 0.999 * bounds).mean(axis=0)[-1] < odds  # and no money is left idle
    change = np.diff(plan.policy.to_dataarray().values, prepend=10)
    assert change.max() <= rise + 1e-8 and change.min() >= -fall - 1e-8
    assert plan.objective == pytest.approx(float(again["objective"].mean()), rel=1e-6)


def test_several_outputs_meet_a_probable_target_in_the_same_draws(three, draws):
    target = hj.Target(["I", "twice"], at_most=220, by=2029, probability=0.75)
    plan = hj.plan(three, draws, minimise="programme_cost", targets=target, compare=False)
    again = hj.simulate(three, own(plan, draws), controls=plan).sel(time=[2029, 2030])
    shares = ((again["I"] <= 220) & (again["twice"] <= 220)).mean("draw").values
    assert shares.min() == 0.75
    assert plan.limits["share_met"].tolist() == shares.tolist()


def test_the_plan_lies_between_perfect_knowledge_and_the_central_plan(three, draws):
    plan = hj.plan(three, draws[["beta", "effect"]], budget=90, holdout=0)
    value = plan.summary()["objective"]["own"]
    assert value["perfect knowledge"] < value["plan"] < value["central values"] < value["status quo"]
    for draw in (0, 17):
        alone = hj.plan(three, draws[["beta", "effect"]].isel(draw=[draw]), budget=90)
        known = plan.result["objective"].sel(strategy="perfect knowledge", draw=draw)
        assert float(known) == pytest.approx(alone.objective, rel=1e-5)
    medians = hj.plan(three, draws[["beta", "effect"]].median(), budget=90)
    assert value["central values"] == pytest.approx(
        float(hj.simulate(three, draws[["beta", "effect"]], controls=medians)["objective"].mean()), rel=1e-5
    )


def test_a_central_plan_that_overspends_is_also_shown_within_the_limits(three, draws):
    table = hj.plan(three, draws, budget=90, budget_probability=0.9, holdout=0).summary().loc["own"]
    assert table["excess"]["central values"] > 0.1
    assert (table["excess"].drop("central values") <= 1e-6).all()
    value = table["objective"]
    assert value["perfect knowledge"] < value["plan"] <= value["central values, within limits"]


def test_held_out_draws_do_not_touch_the_plan(three, draws):
    plan = hj.plan(three, draws, budget=90, threads=1)
    aside = draws.sel(draw=plan.result["draw"])
    assert aside.sizes["draw"] == 8 and not set(aside["draw"].values) & set(own(plan, draws)["draw"].values)
    other = hj.plan(three, own(plan, draws), budget=90, holdout=hj.sample(three, 5, seed=9), threads=2)
    xr.testing.assert_identical(plan.policy, other.policy)
    judged = float(hj.simulate(three, aside, controls=plan)["objective"].mean())
    assert plan.summary()["objective"]["held out", "plan"] == pytest.approx(judged, rel=1e-6)


def test_the_tail_plan_trades_the_mean_for_the_worst_draws(three, draws):
    usual, wary = (hj.plan(three, draws, budget=90, holdout=0, compare=False, tail=t) for t in (None, 0.1))
    usual, wary = (np.sort(each.result["objective"].sel(strategy="plan")) for each in (usual, wary))
    assert wary[-4:].mean() < usual[-4:].mean() and wary.mean() > usual.mean()


def test_the_curve_matches_single_plans_and_its_own_slope(three, draws):
    options = {"holdout": 0, "compare": False}
    curve = hj.plan(three, draws, budget=90, curve=[20, 89, 91, 60, 400], **options).curve.set_index("budget")
    assert np.isnan(curve["objective"][20]) and "nearest" in curve["status"][20]
    assert (np.diff(curve["objective"].dropna()) < 0).all() and curve["marginal_value"][400] == 0
    assert curve["objective"][60] == pytest.approx(hj.plan(three, draws, budget=60, **options).objective)
    slope = (curve["objective"][89] - curve["objective"][91]) / (2 * 5)  # five years of one more unit
    assert curve["marginal_value"][90] == pytest.approx(slope, rel=2e-3)


@pytest.mark.parametrize("odds", [None, 0.9])
def test_the_nearest_budget_is_the_least_that_works(three, draws, odds):
    options = {"holdout": 0, "compare": False, "budget_probability": odds}
    with pytest.raises(hj.HivjaxError, match="yearly budget of 10 cannot.*below today's effort") as error:
        hj.plan(three, draws, budget=10, **options)
    price = draws["price"].values
    assert nearest(error) == pytest.approx(30 * (np.sort(price)[35] if odds else price.mean()), abs=0.011)
    assert hj.plan(three, draws, budget=nearest(error), **options).status == "ok"


def test_an_impossible_target_is_refused_with_the_nearest(three, draws):
    options = {"holdout": 0, "compare": False, "minimise": "programme_cost"}
    with pytest.raises(hj.HivjaxError, match=r"\(I by 2030\) of 5 cannot be met") as error:
        hj.plan(three, draws, targets=hj.Target("I", at_most=5), **options)
    utmost = hj.simulate(three, draws, controls=dict.fromkeys(three.controls, 60))["I"].isel(time=-1).mean()
    assert 0 <= nearest(error) - utmost < 0.011
    assert hj.plan(three, draws, targets=hj.Target("I", at_most=nearest(error)), **options).status == "ok"
    with pytest.raises(hj.HivjaxError, match="together with the yearly budget"):
        hj.plan(three, draws, targets=hj.Target("I", at_most=80), budget=40, **options)


def test_effort_is_todays_outside_the_plan_and_the_past_is_not_counted(three, draws):
    plan = hj.plan(
        three, draws, years=(2028, 2029), budget=90, programmes=["treat"], holdout=0, compare=False
    )
    assert plan.policy["time"].values.tolist() == [2027, 2028, 2029]
    assert (plan.policy["prevent"] == 10).all() and plan.policy["treat"].values == pytest.approx([60, 60, 10])
    whole = hj.simulate(three, draws, controls=plan)
    assert plan.result["I"].sel(strategy="plan").values == pytest.approx(whole["I"].values[:, 2:], rel=1e-5)
    growth = (draws["beta"] / 1.35 - 0.1 - draws["effect"] * 10**0.5 - np.log(1.03)).values
    past = 100 * np.expm1(2 * growth) / growth
    assert plan.objective == pytest.approx(1.03**2 * (whole["objective"].values - past).mean(), rel=1e-5)


def test_failed_draws_are_counted_and_left_out(three, draws):
    broken = draws.copy(deep=True)
    broken["beta"][3] = np.nan
    with pytest.warns(hj.HivjaxWarning, match="1 of 40 draws failed"):
        plan = hj.plan(three, broken, budget=90, holdout=0, compare=False)
    assert plan.draws.query("use == 'failed'")["draw"].tolist() == [3]
    assert plan.objective == hj.plan(three, draws.drop_sel(draw=3), budget=90, holdout=0).objective


def test_fast_rates_get_shorter_steps(three):
    fast = three.replace(parameters={"beta": 4, "effect": 0.3})
    plan = hj.plan(fast, budget=90)
    assert plan.objective == pytest.approx(float(hj.simulate(fast, controls=plan)["objective"]), rel=1e-5)
    assert yearly_cost(fast, None, plan).max() <= 90


def test_a_capped_search_says_so_and_keeps_to_its_limits(three, draws):
    with pytest.warns(hj.HivjaxWarning, match="not converged"):
        plan = hj.plan(three, draws, budget=90, max_iterations=1, holdout=0, compare=False)
    assert plan.status != "ok" and yearly_cost(three, draws, plan).mean("draw").max() <= 90


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"years": (2030, 2026)}, "backwards"),
        ({"years": (2025, 2030)}, "begin with 2026"),
        ({"years": "2026:2030"}, "first and last"),
        ({"horizon": 2027}, "before the plan's end"),
        ({"period": 0}, "above zero"),
        ({"period": 1e-9}, "past the limit"),
        ({"period": 0.01, "budget": 90}, "lengthen period"),
        ({"programmes": ["trat"]}, "did you mean 'treat'"),
        ({"programmes": []}, "nothing to plan"),
        ({"minimise": "new_infection"}, "did you mean 'new_infections'"),
        ({"tail": 90}, "at most 1"),
        ({"budget": -1}, "zero or more"),
        ({"budget": float("nan")}, "finite"),
        ({"budget": {2028: 90}}, "no amount for the first year"),
        ({"budget_probability": 0.9}, "no budget"),
        ({"programme_budgets": {"tests": 5}}, "did you mean 'test'"),
        ({"targets": [hj.Target("J", at_most=1)]}, "lacks"),
        ({"targets": [hj.Target("I", at_most=1, by=2031)]}, "from 2026 to 2030"),
        ({"targets": ["I < 1"]}, "'I < 1' cannot be read"),
        ({"targets": [1]}, "no target"),
        ({"max_rise": -1}, "zero or more"),
        ({"curve": 90}, "list"),
        ({"holdout": 1}, "below 1"),
        ({"start": {"treat": 61}}, "bounds"),
    ],
)
def test_bad_requests_are_refused(three, options, message):
    with pytest.raises(hj.HivjaxError, match=message):
        hj.plan(three, **options)


def test_a_target_needs_exactly_one_bound():
    for bounds in ({}, {"at_least": 1, "at_most": 2}):
        with pytest.raises(hj.HivjaxError, match="one bound"):
            hj.Target("I", **bounds)


def test_the_figure_does_not_magnify_rounding(three):
    plan = hj.plan(three, programmes=["treat"], budget=60)
    plan.policy["test"].values[2] += 1e-12
    low, high = plan.plot().axes[1].get_ylim()
    assert low < 10 and high > 60
