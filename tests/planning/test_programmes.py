"""Plans that move money between programmes, against closed forms."""

import dataclasses
import json
import runpy
import shutil
from pathlib import Path
from unittest.mock import Mock

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import brentq

import hivjax as hj
from hivjax.cli import main
from hivjax.planning.funding import attach
from hivjax.planning.holdout import set_aside
from hivjax.planning.money import with_unpaid
from hivjax.report.allocation_findings import add_allocation
from hivjax.study.plan_section import PlanSection

MODEL = Path(__file__).parent / "funded.py"
NAMES = ["condoms", "outreach"]
PEOPLE, RISK, UNIT_COST, COVERAGE = np.array([[1e5, 2e3], [0.003, 0.08], [4, 60], [0.4, 0.3]])
SCALE = 0.8 * UNIT_COST * PEOPLE  # coverage is 0.8 tanh(spending / SCALE)
TODAY, ART = SCALE * np.arctanh(COVERAGE / 0.8), 1e5
YEARS = 10
PRESENT_VALUE = (1 - 1.05**-YEARS) / np.log(1.05)


@pytest.fixture(scope="module")
def model():
    return runpy.run_path(str(MODEL))["model"]


@pytest.fixture(scope="module")
def cut(model):
    draws = hj.sample(model, 20)
    return hj.plan(model, draws, budget="80%", holdout=0, curve=["20%", "100%"]), draws


def infections(spending, risk=RISK):
    return (risk * PEOPLE * (1 - 0.48 * np.tanh(spending / SCALE)) / (1 - 0.6 * COVERAGE)).sum(axis=-1)


def worth_buying(price, risk=RISK):
    """The spending at which one more DALY averted costs `price`."""
    first = 20 * risk * PEOPLE * 0.48 / (1 - 0.6 * COVERAGE) / SCALE
    return SCALE * np.arccosh(np.sqrt(np.maximum(price * first, 1)))


def last_price(share, risk=RISK):
    return brentq(lambda price: worth_buying(price, risk).sum() + ART - share * (TODAY.sum() + ART), 1, 1e4)


def risks(draws):
    return np.stack([draws["risk_many"], draws["risk_few"]], axis=1)


def spent(plan, column="plan"):
    return plan.allocation.set_index("programme")[column][NAMES].to_numpy()


def test_a_cut_leaves_each_programme_with_the_same_last_price(cut):
    plan, draws = cut
    risk = risks(draws).mean(axis=0)
    assert plan.today == pytest.approx(TODAY.sum() + ART) and spent(plan, "today") == pytest.approx(TODAY)
    assert spent(plan) == pytest.approx(worth_buying(last_price(0.8, risk), risk), rel=2e-3)
    assert plan.policy["time"].values.tolist() == [2025, 2030]
    assert plan.policy["art"].values == pytest.approx(1)


def test_an_even_cut_and_a_pause_cost_what_they_should(cut):
    plan, draws = cut
    even = TODAY * (0.8 * (TODAY.sum() + ART) - ART) / TODAY.sum()
    assert spent(plan, "even") == pytest.approx(even, rel=1e-4)
    rows = plan.impact.query("measure == 'new_infections'").set_index(["policy", "against"])
    for pair, better, worse, years in [
        (("plan", "even cut"), spent(plan), spent(plan, "even"), YEARS),
        (("plan", "status quo"), spent(plan), TODAY, YEARS),
        (("pause", "status quo"), 0 * TODAY, TODAY, 1),
    ]:
        averted = years * (infections(worse, risks(draws)) - infections(better, risks(draws)))
        expected = [averted.mean(), *np.quantile(averted, [0.025, 0.975])]
        assert rows.loc[pair, ["averted", "lower", "upper"]].tolist() == pytest.approx(expected, rel=1e-4)


def test_agreement_counts_the_draws_whose_own_best_moves_the_same_way(cut):
    plan, draws = cut
    own = np.array([worth_buying(last_price(0.8, risk), risk) for risk in risks(draws)])
    ways = np.sign(own - TODAY) * (np.abs(own - TODAY) > 0.01 * TODAY + 1e-4 * plan.today)
    assert spent(plan, "agreement") == pytest.approx((ways == np.sign(spent(plan) - TODAY)).mean(axis=0))
    assert 0.5 < spent(plan, "agreement")[1] < 1
    assert spent(plan, "share_down") == pytest.approx((ways < 0).mean(axis=0))
    assert spent(plan, "share_up") == pytest.approx((ways > 0).mean(axis=0))


def reported(plan, **section):
    """A report's findings, and its tables by name."""
    add_allocation(report := Mock(), plan, PlanSection(**section), with_economics=False)
    tables = {call.args[0]: call.kwargs.get("readable") for call in report.table.call_args_list}
    return " ".join(call.args[0] for call in report.finding.call_args_list), tables


def test_the_report_tells_of_drift_priors_and_draws_that_split(cut, monkeypatch):
    monkeypatch.setattr("hivjax.report.allocation_findings._add_figures", Mock())
    split = cut[0].allocation.assign(direction="same", agreement=[0, 1, 1], share_down=0.4, share_up=0.6)
    plan = dataclasses.replace(cut[0], allocation=split)
    said, tables = reported(plan, assumptions=["For =few and all others, priors stand in."])
    assert "drifts from the projection" in said and "For =few, priors stand in" in said
    assert "would move condoms (40 % down, 60 % up)." in said
    assert max(map(len, tables["totals"].to_string(index=False).splitlines())) <= 80


def test_the_report_tells_of_missing_data_unspent_budgets_and_whom_coverage_is_of(cut, monkeypatch):
    monkeypatch.setattr("hivjax.report.allocation_findings._add_figures", Mock())
    plan, lacking = cut[0], "The data have nobody on ART, so priors stand in."
    said, tables = reported(plan, assumptions=[lacking])
    assert lacking in said and "spent" not in tables["curve"]

    capped = dataclasses.replace(
        plan, curve=plan.curve.assign(cost=plan.curve["cost"].clip(upper=YEARS * ART))
    )
    add_allocation(report := Mock(), capped, PlanSection(willingness_to_pay=50), with_economics=False)
    shown = {call.args[0]: call.kwargs for call in report.table.call_args_list}
    assert shown["curve"]["readable"]["spent"].tolist() == ["", "100,000", "100,000"]
    assert "stops at the willingness to pay of US$ 50" in shown["curve"]["note"]
    assert "Coverage of art is among those who have a place" in shown["allocation"]["note"]


def test_an_even_rise_never_lowers_places_that_it_has_raised(model):
    plan = hj.plan(model, budget={2026: "150%", 2031: "110%"})
    even = plan.result.sel(strategy="even rise", time=[2026, 2035]).squeeze("draw")
    assert even["programme_cost"].values == pytest.approx(plan.today * np.array([1.5, 1.1]), rel=1e-4)
    assert even["spending_art"].values == pytest.approx(1.1 * ART, rel=1e-4)


def test_a_ceiling_in_money_holds_for_the_plans_own_draws(model):
    vague = model.programmes.replace({"outreach": {"unit_cost": (60, 20, 200), "ceiling": 9e4}})
    funded, draws, *_ = attach(model, hj.sample(model, 20), 0.5, vague, None, 0)
    today = draws["outreach_unit_cost"].values[~set_aside(0.5, 0, 20)].mean() * TODAY[1] / 60
    assert funded.controls["outreach"].upper * today == pytest.approx(9e4)


def test_numbers_that_were_meant_as_shares_are_queried(model):
    for budget in (0.8, 80):
        with pytest.warns(UserWarning, match="write '80%'"), pytest.raises(hj.HivjaxError):
            hj.plan(model, budget=budget)
    with pytest.warns(UserWarning, match="20 times today's"), pytest.raises(hj.HivjaxError):
        hj.plan(model, max_rise=20, pause_length=0)


def test_a_programmes_own_budget_is_refused_for_its_own_floor(model):
    floored = model.programmes.replace({"outreach": {"floor": "80%"}})
    with pytest.raises(
        hj.HivjaxError, match=r"since outreach can .* budget; or lower the floor of outreach$"
    ):
        hj.plan(model, programmes=floored, programme_budgets={"outreach": "50%"})


@pytest.mark.slow
def test_people_who_stay_in_added_places_are_paid_for_after_the_plan(model):
    model = model.replace(running_cost=lambda t, x, u, p: x.D, discount=0)
    bought = model.programmes.replace({"art": {"floor": "110%"}})
    plan = hj.plan(model, programmes=bought, years=(2026, 2028), willingness_to_pay=10)
    times = np.linspace(2028, 2035, 701)
    on = hj.simulate(plan.model, controls=plan, times=times)["T"].values.ravel()
    unpaid = np.trapezoid(100 * np.maximum(on - 1000, 0), times)
    paths = plan.result.sel(strategy="plan")
    paid, health = float(paths["programme_cost"].sum()), plan.summary()["objective"]["own", "plan"]
    assert unpaid > 2e3 and 10 * (plan.objective - health) - paid == pytest.approx(unpaid, rel=0.01)
    whole = with_unpaid(paths, plan.model, 2028)["programme_cost"].sum()
    assert float(whole) - paid == pytest.approx(unpaid, rel=0.2)  # from yearly values
    said = reported(plan, willingness_to_pay=10)[0]
    assert "stay after 2028. To 2035 they cost" in said and "chosen for its effects to 2035" in said


@pytest.mark.slow
def test_the_tables_hold_what_a_new_programme_costs_on_the_plans_own_draws(model):
    new = model.programmes.replace({"outreach": {"coverage": None, "unit_cost": (60, 20, 200)}})
    funded, draws = hj.with_programmes(model, new, today=2025, draws=hj.sample(model, 10))
    plan = hj.plan(funded, draws, years=(2026, 2031.5), holdout=0.5, compare=False)
    assert spent(plan)[1] > 0 and plan.allocation["plan"].sum() == pytest.approx(plan.today, rel=1e-4)
    by_period = reported(plan)[1]["allocation_by_period"].set_index("programme")
    assert by_period.loc["art"].tolist() == [ART] * 3  # the last year is half of one


def test_the_curve_has_each_budgets_best_and_its_slope(cut):
    (plan, draws), whole = cut, TODAY.sum() + ART
    risk, curve = risks(draws).mean(axis=0), plan.curve
    assert curve["budget"].tolist() == pytest.approx([0.2 * whole, 0.8 * whole, whole])
    assert "art can fall no further" in curve["status"][0]
    price = last_price(1, risk)
    best = 20 * PRESENT_VALUE * infections(worth_buying(price, risk), risk)
    assert curve["objective"][2] == pytest.approx(best, rel=1e-5)
    assert curve["marginal_value"][2] == pytest.approx(PRESENT_VALUE / YEARS / price, rel=5e-3)


def test_a_budget_below_the_floors_is_refused_with_what_would_work(model):
    with pytest.raises(hj.HivjaxError, match=r'is 100,000 \(31.89 %\).*excess_leave_by = \["stop"\]'):
        hj.plan(model, budget="20%")


def test_floors_ceilings_and_the_speed_of_change_are_kept(model):
    bounded = model.programmes.replace({"outreach": {"ceiling": "50%"}})
    plan = hj.plan(model, programmes=bounded, budget="80%")
    assert plan.policy["outreach"].values == pytest.approx(0.5)
    assert spent(plan, "today") == pytest.approx(TODAY)
    with pytest.raises(hj.HivjaxError, match="raise max_fall"):
        hj.plan(model, budget="80%", max_fall="10%", period=5)
    plan = hj.plan(model, max_rise={"outreach": "10%"}, period=5)
    assert plan.policy["outreach"].values == pytest.approx([1.1, 1.2])


@pytest.mark.slow
@pytest.mark.parametrize("budget", [None, "300%", "80%"])
def test_spending_stops_at_the_willingness_to_pay(model, budget):
    plan = hj.plan(model, budget=budget, willingness_to_pay=150)
    price = last_price(0.8) if budget == "80%" else 150
    assert price <= 150 and spent(plan) == pytest.approx(worth_buying(price), rel=2e-3)
    dalys = 20 * PRESENT_VALUE * infections(spent(plan))
    assert plan.summary()["objective"]["own", "plan"] == pytest.approx(dalys, rel=1e-5)
    assert plan.objective == pytest.approx(dalys + PRESENT_VALUE * (spent(plan).sum() + ART) / 150, rel=1e-5)


@pytest.mark.slow
def test_a_total_is_set_against_money_that_is_not_discounted_either(model):
    plan = hj.plan(model, minimise="new_infections", willingness_to_pay=20 * 150)
    assert spent(plan) == pytest.approx(worth_buying(150), rel=2e-3)


@pytest.mark.slow
def test_a_stepped_budget_changes_the_allocation_in_its_own_year(model):
    plan = hj.plan(model, budget={2026: "100%", 2028: "80%"}, pause=["outreach"], pause_length=2)
    assert plan.policy["time"].values.tolist() == [2025, 2027, 2030]
    assert plan.spending.query("programme == 'all'")["cost"].to_numpy() == pytest.approx(
        plan.today * np.array([1, 1, *[0.8] * 8]), rel=1e-4
    )
    paused = plan.impact.query("policy == 'pause' and measure == 'new_infections'")["averted"].item()
    assert paused == pytest.approx(2 * (infections(TODAY) - infections(TODAY * [1, 0])))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"budget": "most"}, "as '80%'"),
        ({"budget": "-20%"}, "the share that is left"),
        ({"max_rise": "+20%"}, "with no sign"),
        ({"willingness_to_pay": 0}, "above zero"),
        ({"willingness_to_pay": 5, "minimise": "programme_cost"}, "prices health"),
        ({"pause": ["condom"]}, "did you mean 'condoms'"),
        ({"pause": ["art"]}, "excess_leave_by"),
        ({"pause_length": 11}, "at most the plan's 10"),
        ({"programmes": "missing.xlsx"}, "missing.xlsx"),
    ],
)
def test_bad_requests_are_refused(model, options, message):
    with pytest.raises(hj.HivjaxError, match=message):
        hj.plan(model, **options)


def test_shares_are_of_todays_spending_in_any_model(three, draws):
    options = {"holdout": 0, "compare": False, "programme_budgets": {"treat": "150%"}}
    plan = hj.plan(three, draws, budget={2026: "200%", 2029: 70}, total_budget="190%", **options)
    today, bounds = 30 * float(draws["price"].mean()), plan.limits.groupby("limit")["bound"]
    assert bounds.get_group("yearly budget").tolist() == pytest.approx([2 * today] * 3 + [70] * 2)
    assert bounds.get_group("total budget").item() == pytest.approx(1.9 * 5 * today)
    assert bounds.get_group("yearly budget for treat").to_numpy() == pytest.approx(today / 2)
    with pytest.raises(hj.HivjaxError, match="only a funded programme"):
        hj.plan(three, max_rise="10%")


def test_the_command_reads_a_spreadsheet_and_its_result_stands_alone(tmp_path, monkeypatch, capsys):
    def run(words):
        with pytest.raises(SystemExit) as stopped:
            main(words.split())
        assert not stopped.value.code, capsys.readouterr().err
        return " ".join(capsys.readouterr().out.split())

    monkeypatch.chdir(tmp_path)
    shutil.copy(MODEL, tmp_path)
    run("programmes funded.py --out mine.csv")
    said = run("plan funded.py --programmes mine.csv --budget 80% --out cut")
    assert "(80 % of today's" in said and "Nobody is taken off art" in said and "A pause of one year" in said
    assert f"would cost US$ {last_price(0.8):.3g}, in discounted money." in said
    page = Path("cut/report.html").read_text()
    assert "<b>outreach" not in page and "the unit cost, coverage and saturation of condoms;" in page
    assert pd.read_csv("cut/tables/allocation.csv")["group"][1] == "'=few"

    Path("mine.csv").unlink()
    run(json.loads(Path("cut/result.json").read_text())["reproduce"].removeprefix("hivjax "))
    assert Path("cut-again/tables/policy.csv").read_text() == Path("cut/tables/policy.csv").read_text()


@pytest.mark.slow
def test_populations_does_better_than_an_even_cut():
    model = hj.models.populations
    plan = hj.plan(model, hj.sample(model, 4), years=(2026, 2040), budget="80%", holdout=0, curve=[])
    table = plan.summary().loc["own"]
    assert plan.status == "ok" and table["cost"]["plan"] == pytest.approx(0.8 * 15 * plan.today, rel=1e-4)
    value = table["objective"]
    assert value["perfect knowledge"] <= value["plan"] < value["even cut"]
    assert value["status quo"] < min(value["even cut"], value["pause"])
