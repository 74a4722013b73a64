import json
import shlex
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import hivjax as hj
from hivjax.cli import main
from hivjax.report.plan_words import PlanWords
from hivjax.study.plan_section import PlanSection

STUDY = """
model = "three.py"
draws = 40
[uncertainty]
beta = [0.2, 0.4]
price = {spread = 0.2}
[plan]
years = "2026:2030"
budget = {2026 = 60, 2028 = 90}
max_rise = {treat = 15}
[economics]
effect = "infections"
"""


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    """Run `hivjax` beside three.py. Returns what it said."""
    shutil.copy(Path(__file__).parent / "three.py", tmp_path)
    monkeypatch.chdir(tmp_path)

    def run(words, fails=False):
        with pytest.raises(SystemExit) as stopped:
            main(shlex.split(words))
        out, err = capsys.readouterr()
        assert bool(stopped.value.code) == fails, err
        return " ".join((out + err).split())

    return run


def test_a_study_is_planned_reported_and_reproduced(command, three):
    Path("study.toml").write_text(STUDY)
    said = command("plan study.toml --curve 50 --curve 20 --out first")
    assert "8 draws that it was not optimised on" in said and "only illustrative (price)" in said
    assert "at 20: the yearly budget of 20 cannot be met" in said
    assert "rest on only 8, so they are rough" in said and "(95 % uncertainty interval" in said
    assert "Perfect knowledge" in Path("first/report.html").read_text()

    frontier = pd.read_csv("first/tables/economics_frontier.csv", index_col="strategy")
    assert frontier.loc["status quo", "effect"] == 0 < frontier.loc["plan", "effect"]

    policy = pd.read_csv("first/tables/policy.csv", index_col="time")
    used = pd.read_csv("first/tables/members.csv").query("use == 'own'")["draw"]
    again = hj.simulate(three, pd.read_csv("first/draws.csv").iloc[used], controls=policy)
    assert again["programme_cost"].mean("draw").values[1:] == pytest.approx([60, 60, 90, 90, 90], rel=1e-4)

    command(json.loads(Path("first/result.json").read_text())["reproduce"].removeprefix("hivjax "))
    assert Path("first-again/tables/policy.csv").read_text() == Path("first/tables/policy.csv").read_text()


def test_the_findings_quote_the_comparison_that_is_shown(command):
    said = command("plan three.py --draws 40 --budget 90 --budget-probability 0.9 --tail 0.25 --set beta=0.3")
    table = pd.read_csv("results/tables/comparison.csv", index_col=["draws", "policy"])
    held_out, own = (
        f"{round(100 * table['excess'][use, 'central values'], 1):g} %" for use in ("held out", "own")
    )
    assert f"misses a limit by {held_out} on the held-out draws and by {own} on the plan's own draws" in said
    gap = table["tail"]["held out", "plan"] - table["tail"]["held out", "central values"]
    assert (
        f"worst 25 % of the draws, a plan made for the central values alone does better by {gap:.3g}" in said
    )
    assert "beta is drawn" in said


def test_the_remedy_for_too_few_iterations_is_an_option(command):
    assert "raise max_iterations" in command("plan three.py --budget 90 --max-iterations 1")


def test_the_least_money_for_a_target(command, three):
    said = command("plan three.py --minimise programme_cost --target 'I <= 90 by 2030'")
    least = hj.plan(three, minimise="programme_cost", targets=hj.Target("I", at_most=90)).objective
    assert f"The least money that meets the limits from 2026 to 2030 is {least:.0f}." in said


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--budget 29", "the nearest that can be reached is 30, since no control can go below"),
        ("--years 2026-2030", "as 2026:2040"),
        ("--target 'I < 3'", "cannot be read"),
        ("--target '95-95-95 by 2030'", "'diagnosed_percent', which the model lacks"),
        ("--programme-budget treat", "NAME=AMOUNT"),
        ("--set plan.buget=3", "did you mean 'budget'"),
        ("--set plan.fit=nowhere --years 2026:2030", "holds no fit"),
    ],
)
def test_mistakes_are_refused_and_leave_no_result(command, options, message):
    assert message in command(f"plan three.py {options}", fails=True)
    assert not Path("results/result.json").exists()


@pytest.mark.slow
def test_a_plan_from_a_fit_uses_its_posterior_and_uncertain_costs(command, three):
    truth = hj.simulate(three.replace(parameters={"beta": 0.36}))["I"].to_series()
    pd.DataFrame({"year": truth.index.astype(int), "cases": truth.round(1)}).to_csv("cases.csv", index=False)
    Path("fit.toml").write_text(
        'model = "three.py"\n[uncertainty]\nbeta = [0.1, 0.5]\n'
        '[fit]\ndata = ["cases.csv"]\nfree = ["beta"]\nmethod = "laplace"\n'
        '[fit.series]\ncases = {output = "I", sd = 0.02}\n'
    )
    command("fit fit.toml --out fitted")
    assert "needs its years" in command("plan fitted --budget 90", fails=True)
    assert "was fitted" in command("plan fitted --years 2026:2030 --set beta=0.2", fails=True)
    Path("late.toml").write_text('model = "three.py"\nspan = [2027, 2030]\n[plan]\nfit = "fitted"')
    assert "write span = [2025, 2030]" in command("plan late.toml --years 2028:2030", fails=True)
    said = command("plan fitted --years 2028:2030 --draws 5 --set controls.test.baseline=20 --out moved")
    assert "Changing the baseline of test also changes the past" in said
    command("plan fitted --years 2026:2030 --budget 90 --draws 40 --out planned")
    draws = pd.read_csv("planned/draws.csv")
    assert draws["beta"].to_numpy() == pytest.approx(hj.open_fit("fitted").thin(40)["beta"].values)
    assert np.ptp(draws["price"]) > 0.4 and "effect" not in draws  # varying effect would change the past

    shutil.rmtree("fitted")
    command("plan planned/study.toml --out again")
    assert Path("again/tables/policy.csv").read_text() == Path("planned/tables/policy.csv").read_text()


def test_a_plan_leads_with_the_money_that_it_adds(command):
    command("plan three.py --budget 90")
    lead = json.loads(Path("results/result.json").read_text())["findings"][0]
    totals = pd.read_csv("results/tables/outcomes.csv", index_col=["measure", "policy"])["mean"]
    years = len(pd.read_csv("results/tables/plan.csv"))
    added = (totals["spending_treat", "plan"] - totals["spending_treat", "status quo"]) / years
    assert "lowers" in lead and f"{added:.3g} more on treat" in lead


def test_a_plan_says_when_only_its_bounds_stop_it(command):
    said = " ".join(command("plan three.py --out free").split())
    assert "at its upper bound in prevent, test and treat" in said


def test_the_price_of_the_last_gain_against_a_closed_form():
    model = hj.Model(
        name="diminishing",
        flows=lambda t, x, u, p: {"none": hj.Flow("I", None, 0 * x.I)},
        initial={"I": 1},
        controls={"effort": hj.Control(0, 1)},
        running_cost=lambda t, x, u, p: (1.01 - u.effort) ** 2 * x.I,
        spending={"effort": lambda t, x, u, p: 100 * u.effort},
        span=(0, 1),
    )
    plan = hj.plan(model)
    assert plan.last_price == pytest.approx(5 / (0.06**2 - 0.01**2), rel=1e-3)
    words = PlanWords(plan, PlanSection())
    assert "pays 1430 to avert" in list(words.excess())[1]
