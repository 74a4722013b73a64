"""Plans with more than one local optimum, against enumeration and closed forms."""

import jax.numpy as jnp
import numpy as np
import pytest

import hivjax as hj

slow = pytest.mark.slow
HILL, HINGE, CLIFF = range(3)
EFFORTS = np.append(np.linspace(0, 1, 20_001), 0.6 + 1e-12)
YEARS_LEFT = np.arange(10)[::-1, None] + 0.5  # for which a cure in each year counts


def effects(n, u):
    return u**2 / (0.09 + u**2), 3 * n.maximum(u - 0.7, 0), n.where(u > 0.6, 1.0, 0.0)


def cure(u, p):
    return p.rate * sum(jnp.where(p.shape == i, each, 0) for i, each in enumerate(effects(jnp, u.u)))


MODEL = hj.Model(
    name="thresholds",
    flows=lambda t, x, u, p: {"cure": hj.Flow("I", None, cure(u, p))},
    initial={"I": 1000},
    parameters={"rate": 50, "shape": HILL},
    controls={"u": hj.Control(0, 1)},
    running_cost=lambda t, x, u, p: x.I + 100 * u.u,
    span=(0, 10),
)


def shaped(shape):
    return MODEL.replace(parameters={"shape": shape})


def least(shape, rate=50, most=1):
    """Each year is a problem of its own."""
    efforts = EFFORTS[np.less_equal(EFFORTS, most)]
    return 10_000 + (100 * efforts - rate * YEARS_LEFT * effects(np, efforts)[shape]).min(axis=1).sum()


@pytest.mark.parametrize("shape", [HILL, HINGE, CLIFF])
def test_an_effect_that_starts_at_high_coverage_is_found(shape):
    plan = hj.plan(shaped(shape))
    assert least(HILL) == pytest.approx(8502.5, abs=0.01)
    assert plan.status == "ok" and plan.objective == pytest.approx(least(shape), rel=1e-6)


def test_the_draws_may_want_a_well_that_their_medians_do_not():
    rates = np.array([1.0, 1, 1, 100, 100])
    plan = hj.plan(MODEL, {"rate": rates}, holdout=0)
    value = plan.summary()["objective"]["own"]
    assert value["central values"] == pytest.approx(10_000)
    assert plan.objective == pytest.approx(least(HILL, rates.mean()), rel=1e-6)
    assert value["perfect knowledge"] == pytest.approx(np.mean([least(HILL, r) for r in rates]), rel=1e-5)


@slow
@pytest.mark.parametrize("shape", [HILL, HINGE, CLIFF])
def test_each_budget_of_a_curve_finds_its_well(shape):
    curve = hj.plan(shaped(shape), budget=10, curve=[65, 90]).curve
    assert curve["objective"].tolist() == pytest.approx(
        [least(shape, most=m) for m in (0.1, 0.65, 0.9)], rel=1e-5
    )


@slow
def test_a_total_budget_is_spent_on_a_few_years():
    for shape, years, net in ((HINGE, 3, 100 - 45 * YEARS_LEFT), (CLIFF, 5, 60 - 50 * YEARS_LEFT)):
        plan = hj.plan(shaped(shape), total_budget=300)
        assert plan.objective == pytest.approx(10_000 + net[:years].sum(), rel=1e-5)


@slow
def test_a_target_that_no_small_effort_approaches_is_met_for_the_least_money():
    # 170 must be cured. On the Hill curve that is cheapest spread evenly over some of the years.
    share = 3.4 / np.arange(4, 11)
    hill = (100 * np.arange(4, 11) * 0.3 * np.sqrt(share / (1 - share))).min()
    for shape, money in ((HILL, hill), (HINGE, 100 * (4 * 0.7 + 3.4 / 3)), (CLIFF, 4 * 60)):
        plan = hj.plan(shaped(shape), minimise="programme_cost", targets=hj.Target("I", at_most=830))
        assert plan.status == "ok" and plan.objective == pytest.approx(money, rel=1e-4)
