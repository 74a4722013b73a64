"""Bounds that hold at every instant, against a fine simulation of the policy."""

import numpy as np
import pytest

import hivjax as hj
from hivjax.planning.instants import Stretch
from hivjax.report import plan_figures

# The epidemic peaks in the middle of a year.
SIR = hj.Model(
    name="sir",
    flows=lambda t, x, u, p: {
        "infection": hj.Flow("S", "I", p.beta * (1 - u.u) * x.S * x.I, infection=True),
        "recovery": hj.Flow("I", None, 2 * x.I),
    },
    initial={"S": 0.99, "I": 0.01},
    parameters={"beta": 5},
    controls={"u": hj.Control(0, 0.8)},
    running_cost=lambda t, x, u, p: u.u**2,
    outputs={
        "reached": lambda t, x, u, p: u.u * x.S,
        "rate": lambda t, x, u, p: p.beta * (1 - u.u) * x.S * x.I,
    },
    uncertainty={"beta": (4.5, 5.5)},
    span=(0, 5),
)
FINE = np.union1d(np.linspace(0, 5, 20_001)[:-1], np.arange(1, 6) - 1e-10)  # with both sides of each step


def path(plan, name, draws=None):
    return hj.simulate(SIR, draws, controls=plan, times=FINE, rtol=1e-9)[name]


def assert_binds(value, bound):
    assert bound * (1 - 3e-4) < value <= bound


@pytest.mark.slow
def test_a_peak_between_year_ends_is_held():
    yearly = hj.plan(SIR, targets=hj.Target("I", at_most=0.12, by=1))
    assert path(yearly, "I").max() > 0.125
    plan = hj.plan(SIR, targets=hj.Target("I", at_most=0.12, always=True))
    assert plan.status == "ok" and plan.objective > yearly.objective
    assert_binds(float(path(plan, "I").max()), 0.12)
    assert plan.limits["year"].tolist() == [1, 2, 3, 4, 5] and set(plan.result.dims) == set(
        yearly.result.dims
    )
    assert_binds(plan.limits["value"].max(), 0.12)
    worst = [float(path(plan, "I").sel(time=slice(year, year + 1)).max()) for year in range(5)]
    np.testing.assert_allclose(plan.limits["value"], worst, rtol=1e-3)  # at a year's start, if it is falling
    eased = hj.plan(SIR, targets=hj.Target("I", at_most=0.121, always=True))
    slope = (plan.objective - eased.objective) / 0.001
    assert plan.limits["marginal_value"].sum() == pytest.approx(slope, rel=0.05)
    with pytest.raises(hj.HivjaxError, match=r"\(I always\) of 0.005 cannot be met; the nearest .* is 0.01$"):
        hj.plan(SIR, targets=hj.Target("I", at_most=0.005, always=True))


@pytest.mark.slow
def test_over_draws_it_holds_for_the_mean_or_throughout_in_a_share_of_them():
    draws, options = hj.sample(SIR, 20), {"holdout": 0, "compare": False}
    plan = hj.plan(SIR, draws, targets=hj.Target("I", at_most=0.12, always=True), holdout=0)
    assert_binds(float(path(plan, "I", draws).mean("draw").max()), 0.12)
    plan = hj.plan(SIR, draws, targets=hj.Target("I", at_most=0.12, always=True, probability=0.9), **options)
    assert_binds(np.sort(path(plan, "I", draws).max("time"))[17], 0.12)
    assert plan.limits[["share_met", "always_from", "always_until"]].values.tolist() == [[0.9, 0, 5]]


@pytest.mark.slow
def test_a_draw_meets_it_in_a_year_only_if_it_does_throughout():
    draws = {"beta": [5, 5], "I": [0.03, 0.006]}  # each passes the bound in turn, in the same year
    plan = hj.plan(SIR, draws, targets=hj.Target("I", at_most=0.22, always=True), holdout=0, compare=False)
    paths = path(plan, "I", draws)
    kept = [float((paths.sel(time=slice(year, year + 1)).max("time") <= 0.22).mean()) for year in range(5)]
    assert plan.limits["share_met"].tolist() == kept and min(kept) == 0


@pytest.mark.slow
def test_a_rate_and_an_output_that_reads_controls_are_held_on_both_sides_of_a_step():
    targets = [
        hj.Target("new_infections", at_most=0.3, always=True),
        hj.Target("reached", at_least=0.05, by=2.5, until=4, always=True),
    ]
    plan = hj.plan(SIR, targets=targets)
    assert_binds(float(path(plan, "rate").max()), 0.3)
    assert_binds(0.05, float(path(plan, "reached").sel(time=slice(2.5, 4 - 1e-11)).min()))
    assert plan.policy["u"][-1] < 1e-3  # the bound has ended

    rates = path(plan, "rate")
    worst = [float(rates.sel(time=slice(year, year + 1 - 1e-11)).max()) for year in range(5)]
    np.testing.assert_allclose(plan.limits["value"][:5], worst, rtol=1e-3)  # a step opens the next year
    reached = plan.limits[5:]
    assert set(reached["limit"]) == {"target (reached always from 2.5 until 4)"}
    assert reached[["year", "always_from", "always_until"]].values.tolist() == [[3, 2.5, 3], [4, 3, 4]]
    (axes,) = plan_figures.outcomes(plan, ["reached"]).axes
    assert [each[:, 0].tolist() for each in axes.collections[-1].get_segments()] == [[2.5, 3], [3, 4]]
    assert axes.lines[-1].get_ydata().tolist() == reached["value"].tolist()


@pytest.mark.parametrize(
    ("shape", "over"),
    [
        (lambda t: np.cos(5 * (t - 0.437)), 1e-5),
        (lambda t: np.minimum(1 + 3 * (t - 0.437), 1 - (t - 0.437)), 1e-12),
        (lambda t: np.where(t < 0.437, 1 + (t - 0.437), 0.5), 1 / 64),
    ],
    ids=["smooth", "corner", "jump"],
)
def test_a_peak_is_found_between_the_times_that_are_judged(shape, over):
    stretch = Stretch(0, 1, 64, 16, 1, by_draw=True)
    values = shape(stretch.times)
    assert -1e-5 < values[::16].max() + stretch.overshoot(values[None])[0] - 1 < over


@pytest.mark.parametrize(
    ("times", "message"),
    [({"by": 5}, "no stretch of time; make by earlier"), ({"until": 6}, "time 6, which is not in the plan")],
)
def test_its_times_are_checked(times, message):
    with pytest.raises(hj.HivjaxError, match=message):
        hj.plan(SIR, targets=hj.Target("I", at_most=1, always=True, **times))
