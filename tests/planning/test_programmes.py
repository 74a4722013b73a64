"""Plans that move money between programmes, against closed forms."""

import json
import runpy
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import brentq

import hivjax as hj
from hivjax.cli import main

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
    assert f"would cost US$ {last_price(0.8):.3g}." in said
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
