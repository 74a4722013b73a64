"""Study files and every command on a model with axes, against its closed form."""

import json
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import hivjax as hj
from hivjax.cli import main
from hivjax.study.building import build_draws, build_model, centred
from hivjax.study.reading import load_study
from hivjax.study.targets import read_target

# Each cell decays by itself. The labels hold the marks that separate a study's keys and strategies.
DECAY = """
import hivjax as hj
group, dose = hj.axes(group=["<15", "50+", "FSW"], dose=[0.5, 1.0])
model = hj.Model(
    name="decay", axes=(group, dose), span=(0, 5),
    flows=lambda t, x, u, p: {"death": hj.Flow("I", None, p.rate * x.I, death=True)},
    initial={"I": group([100, 200, 300]) * dose([1, 2])}, parameters={"rate": group([0.1, 0.2, 0.3])},
    sources={"rate": "a paper"}, assumed=["I"],
)
"""
# Two groups that do not mix, so R0 is the larger of beta / 0.5, and 1 - 1 / R0 of each ends infected.
SIS = """
import hivjax as hj
group = hj.axes(group=["50+", "FSW"])
def flows(t, x, u, p):
    rate = (1 - u.prep) * p.beta * x.S * x.I / (x.S + x.I)
    return {"infection": hj.Flow("S", "I", rate, infection=True), "recovery": hj.Flow("I", "S", 0.5 * x.I)}
model = hj.Model(
    name="sis", axes=group, span=(0, 6), flows=flows,
    initial={"S": group([990, 90]), "I": group(10)}, parameters={"beta": group([0.75, 1]), "price": 50},
    controls={"prep": hj.Control(0, 0.8, by=group)}, uncertainty={"beta": hj.Spread(0.1), "price": (40, 60)},
    running_cost=lambda t, x, u, p: x.I.sum() + p.price * (u.prep**2).sum(),
    spending={"prep": lambda t, x, u, p: p.price * u.prep},
)
"""


@pytest.fixture
def hivjax(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    Path("decay.py").write_text(DECAY)
    Path("sis.py").write_text(SIS)

    def run(command, code=0):
        with pytest.raises(SystemExit) as stopped:
            main(shlex.split(command))
        printed = capsys.readouterr()
        assert stopped.value.code == code, printed.err
        return " ".join((printed.out + printed.err).split())

    return run


def table(name, folder="results"):
    return pd.read_csv(f"{folder}/tables/{name}.csv")


def test_a_study_and_its_options_set_cells(hivjax):
    Path("study.toml").write_text('model = "decay.py"\n[values]\n"I[FSW]" = 7\n"rate[<15]" = 0.5\n')
    sets = ["I[FSW, 0.5]=3", "I[group=50+]=0", "uncertainty.rate[50+]=[1,2]"]
    model = build_model(load_study("study.toml", sets))
    assert model.initial["I"].values.tolist() == [[100, 200], [0, 0], [3, 7]]
    assert model.parameters["rate"].values.tolist() == [0.5, 0.2, 0.3]
    assert model.uncertainty == {"rate[50+]": (1, 2)}
    assert model.sources["rate"] == "a paper; rate[<15]: set in the study" and "I" in model.assumed
    assert "I[FSW,0.5] 7" in hivjax("models study.toml")


@pytest.mark.parametrize("header", ['"I[FSW,0.5]"', "I[FSW, 0.5]"])
def test_a_file_of_draws_names_cells(hivjax, header):
    Path("draws.csv").write_text(f"{header},rate[FSW]\n1,0.5\n2,0.6\n6,0.9\n")
    study = load_study("decay.py", ["draws=draws.csv", "uncertainty.rate=[2,3]"])
    model = build_model(study)
    draws = build_draws(study, model)
    assert draws["I[FSW,0.5]"].values.tolist() == [1, 2, 6]
    central = centred(study, model, draws)
    assert central.initial["I"].sel(group="FSW").values.tolist() == [2, 600]
    assert central.parameters["rate"].values.tolist() == [0.1, 0.2, 0.6]
    with pytest.raises(hj.HivjaxError, match="in both the study and"):
        build_draws(load_study("decay.py", ["draws=draws.csv", "rate[FSW]=1"]), model)


def test_a_target_names_cells():
    assert read_target("I[<15,0.5], I[50+] <= 4 by 2030")["output"] == ("I[<15,0.5]", "I[50+]")


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("run decay.py --set rate[FWS]=1", "did you mean 'FSW'"),
        ("run decay.py --set rate[FSW]=high", "values.rate[FSW] is 'high'"),
        ("run sis.py --set controls.prep[FSW].upper=0.5", "cells share their bounds"),
        ("run sis.py --set prep[FSW]=0.5", "as in controls.prep.upper=0.5"),
        ("run sis.py --set economics.costs.I[FWS]=5", "did you mean 'FSW'"),
        ("run bare.toml", "put quotes round the name of a cell"),
    ],
)
def test_a_mistake_is_named_before_any_work(hivjax, command, message):
    Path("bare.toml").write_text('model = "decay.py"\n[values]\nrate[FSW] = 1\n')
    assert message in hivjax(command, 1)
    assert not Path("results").exists()


def test_run_follows_the_closed_form_and_can_be_repeated(hivjax):
    hivjax("run decay.py --draws 20 --set I[FSW,1.0]=50 --save all --set economics.effect=deaths")
    rates = pd.read_csv("results/draws.csv")[["rate[<15]", "rate[50+]", "rate[FSW]"]].to_numpy()
    alive = np.array([300, 600, 350]) * np.exp(-5 * rates)
    ends = table("endpoints").set_index("variable")
    assert ends.loc["I", "upper"] == pytest.approx(np.quantile(alive.sum(axis=1), 0.975), rel=1e-5)
    assert table("by_group")["I"].to_numpy() == pytest.approx(alive.mean(axis=0), rel=1e-5)
    assert table("economics_means")["deaths"][0] == pytest.approx(1250 - alive.sum(axis=1).mean(), rel=1e-5)
    assert table("values").set_index("cell").loc["I[FSW,1.0]", "value"] == 50
    page = Path("results/report.html").read_text()
    assert "&lt;15" in page and "<15" not in page
    hivjax("report results")
    assert Path("results/report.html").read_text() == page
    assert load_study("results").values == {"I[FSW,1.0]": 50}


@pytest.mark.slow
def test_strategies_name_cells(hivjax):
    strategies = "--strategy prep[50+] --strategy prep"
    hivjax(f"run sis.py --draws 4 {strategies} --set economics.costs.spending_prep[50+]=2")
    assert table("ranking")["strategy"].tolist() == ["prep", "prep[50+]", "none"]
    paths = table("paths").set_index(["strategy", "variable"]).sort_index()["mean"]
    assert paths["prep[50+]", "prep[FSW]"].max() == 0 < paths["prep[50+]", "prep[50+]"].max()
    assert "The three methods agree" in hivjax("compare sis.py --strategy prep[50+] --out both")


@pytest.mark.slow
def test_analyze_follows_the_closed_form(hivjax):
    shown = hivjax("analyze sis.py --draws 8 --sensitivity elasticity --of r0 --sweep beta[FSW]=1:2:3")
    assert "R0 is 2," in shown and "beta[FSW] (+1 %)" in shown
    endemic = table("equilibria").set_index("equilibrium").loc["endemic"]
    assert endemic[["I", "I[50+]", "I[FSW]"]].tolist() == pytest.approx([1000 / 3 + 50, 1000 / 3, 50])
    assert table("sweep_r0")["value"].tolist() == pytest.approx([2, 3, 4])


@pytest.mark.slow
def test_a_fit_of_one_cell_leads_to_a_plan(hivjax):
    years = np.arange(1, 4)
    infected = 58.333333 / (1 + (5.8333333 - 1) * np.exp(-0.7 * years))  # logistic, with beta[FSW] = 1.2
    pd.DataFrame({"indicator": "cases", "year": 2000 + years, "value": infected}).to_csv(
        "data.csv", index=False
    )
    Path("study.toml").write_text(
        'model = "sis.py"\n[values]\nbeta = 0.8\n[fit]\nmethod = "laplace"\nstarts = 1\n'
        '[fit.priors]\n"beta[FSW]" = [0.5, 2]\n[fit.series.cases]\noutput = "I[FSW]"\nsd = 0.01\n'
    )
    hivjax("fit study.toml --data data.csv --origin 2000 --out fit")
    assert table("estimates", "fit").set_index("name").loc["beta[FSW]", "median"] == pytest.approx(1.2, 0.01)
    limits = "--programme-budget prep[50+]=10 --target 'I[FSW] <= 30 by 6'"
    hivjax(f"plan fit --years 4:6 --draws 10 {limits} --set plan.compare=false")
    assert list(table("policy")) == ["time", "prep[50+]", "prep[FSW]"]
    assert table("spending").query("programme == 'prep[50+]'")["cost"].max() == pytest.approx(10, rel=1e-3)
    assert table("values").set_index("cell").loc["beta[50+]", "value"] == 0.8
    assert set(pd.read_csv("results/draws.csv")) == {"draw", "beta[FSW]", "price"}
    assert json.loads(Path("results/result.json").read_text())["format"] == 1
