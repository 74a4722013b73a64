"""The same problem in years, months, weeks and days has the same plan."""

import numpy as np
import pytest

import hivjax as hj
from hivjax.report import plan_figures
from hivjax.report.plan_words import PlanWords
from hivjax.study.plan_section import PlanSection

IN_A_YEAR = {"year": 1, "month": 12, "Weeks": 365.25 / 7, "days": 365.25}
MODEL = hj.Model(
    name="clock",
    flows=lambda t, x, u, p: {"infection": hj.Flow(None, "I", 100 * (1 - u.u) / p.year, infection=True)},
    initial={"I": 0},
    parameters={"year": 1},
    controls={"u": hj.Control(0, 1)},
    running_cost=lambda t, x, u, p: x.I / p.year,
    spending={"u": lambda t, x, u, p: 2400 * u.u / p.year},
    span=(0, 2),
)
every_unit = pytest.mark.parametrize(
    "unit", ["month", *(pytest.param(unit, marks=pytest.mark.slow) for unit in ("year", "days"))]
)


def timed_in(unit, years=2):
    year = IN_A_YEAR.get(unit, 1)
    return MODEL.replace(parameters={"year": year}, span=(0, years * year), time_unit=unit), year


@every_unit
def test_a_budget_is_for_a_year(unit):
    model, year = timed_in(unit)
    plan = hj.plan(model, budget={round(year): 1200, round(2 * year): 600}, period=year)
    spent = hj.simulate(model, controls=plan, times=[0, year, 2 * year])["programme_cost"].values[1:]
    assert spent == pytest.approx([1200, 600], rel=1e-5)
    assert plan.spending.query("programme == 'all'")["cost"].values == pytest.approx(spent)
    assert plan.objective == pytest.approx(25 + 50 + 37.5, rel=1e-5)
    assert "It spends 900 a year" in next(PlanWords(plan, PlanSection()).money())
    (axes,) = plan_figures.spending(plan).axes
    assert "a year" in axes.get_ylabel() and axes.patches[0].get_width() == pytest.approx(0.8 * year)
    drawn = plan_figures.outcomes(plan, ["new_infections"]).axes[0].lines[0].get_ydata()
    assert drawn[[0, -1]] == pytest.approx([50, 75], rel=1e-5)


def test_a_years_money_can_be_spent_in_any_of_its_months():
    plan = hj.plan(timed_in("month")[0], budget={1: 1200, 13: 600})
    assert plan.policy["u"].values == pytest.approx(np.repeat([1, 0, 1, 0], [6, 6, 3, 9]), abs=1e-4)


def test_a_part_of_a_year_has_its_share_of_a_budget_and_of_a_bound():
    model, year = timed_in("month", 1.5)
    assert hj.plan(model, budget=1200, period=year).limits["value"].values == pytest.approx(
        [1200, 600], rel=1e-5
    )
    target = hj.Target("new_infections", at_most=40, by=12)
    plan = hj.plan(model, minimise="programme_cost", targets=target, period=year)
    assert plan.policy["u"].values == pytest.approx(0.6, rel=1e-5)


@every_unit
def test_a_limit_on_change_is_for_a_year(unit):
    model, year = timed_in(unit)
    plan = hj.plan(model, max_rise=0.2, period=year / 2)
    assert plan.policy["u"].values == pytest.approx([0.1, 0.2, 0.3, 0.4])


@pytest.mark.slow
def test_a_level_may_be_due_in_any_week_and_long_plans_get_longer_periods():
    model, year = timed_in("Weeks", 12)
    plan = hj.plan(model, minimise="programme_cost", targets=hj.Target("I", at_most=10, by=26, until=26))
    assert plan.objective == pytest.approx(24 * (2600 / year - 10), rel=1e-4)
    assert np.diff(plan.policy["time"]) == pytest.approx(year / 12)


@pytest.mark.parametrize(
    ("unit", "options", "message"),
    [
        ("generation", {"budget": 1}, "yearly budget is for a year.*time_unit"),
        ("generation", {"programme_budgets": {"u": 1}}, "for a year.*time_unit"),
        ("generation", {"max_fall": 1}, "max_fall is for a year.*time_unit"),
        ("generation", {"targets": hj.Target("new_infections", at_most=1)}, "for a year.*time_unit"),
        ("month", {"budget": {1: 5, 2: 6}}, "ends no year.*month at which it ends: 12, 24"),
        ("month", {"budget": {1: 5, 12: 6}}, "two amounts for one year"),
        ("month", {"targets": hj.Target("new_infections", at_most=1, by=18)}, "ends no year"),
        ("days", {"years": (0, 30)}, "cannot begin with day 0"),
    ],
)
def test_what_cannot_be_put_in_years_is_refused(unit, options, message):
    with pytest.raises(hj.HivjaxError, match=message):
        hj.plan(timed_in(unit)[0], **options)


def test_years_that_look_like_a_count_get_a_warning():
    with pytest.warns(hj.HivjaxWarning, match=r"month 1 to month 2; .* give \(1, 24\)"):
        hj.plan(timed_in("month")[0], years=(1, 2))


@pytest.mark.slow
def test_an_unknown_unit_will_do_where_nothing_is_yearly():
    plan = hj.plan(timed_in("generation")[0], total_budget=2400)
    assert plan.objective == pytest.approx(50, rel=1e-4)
    assert "a generation" in next(PlanWords(plan, PlanSection()).money())
