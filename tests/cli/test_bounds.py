"""Targets, a total budget and several starts, from the command to the folder."""

import json
import tomllib
from pathlib import Path

import pandas as pd
import pytest

import hivjax as hj

MODEL = """
import hivjax as hj

model = hj.Model(
    name="sir",
    flows=lambda t, x, u, p: {
        "infection": hj.Flow("S", "I", p.beta * (1 - u.prevent) * x.S * x.I / 1000, infection=True),
        "recovery": hj.Flow("I", None, x.I),
    },
    initial={"S": 990, "I": 10},
    parameters={"beta": 2.5},
    controls={"prevent": hj.Control(0, 0.8)},
    running_cost=lambda t, x, u, p: 0.1 * x.I + 200 * u.prevent**2,
    spending={"prevent": lambda t, x, u, p: 100 * u.prevent},
    uncertainty={"beta": (2.3, 2.7)},
    span=(0, 10),
)
"""


@pytest.fixture(autouse=True)
def sir(hivjax):
    Path("sir.py").write_text(MODEL)


def table(name):
    return pd.read_csv(f"results/tables/{name}.csv")


@pytest.mark.slow
def test_a_run_with_bounds(hivjax):
    Path("study.toml").write_text('model = "sir.py"\ntotal_budget = 500\n[economics]\n')
    bounds = "--target 'I <= 120 always'"
    shown = hivjax(f"run study.toml {bounds} --draws 6 --starts 2 --save all")
    assert "Under prevent, the objective" in shown and "higher than with no control" in shown
    assert "With no control, a bound is broken in 6 of the 6 draws" in shown and "failed" not in shown
    peak, budget = table("bounds").query("strategy == 'prevent'").to_dict("records")
    assert peak["reached"] == pytest.approx(120, rel=1e-3) and peak["shadow_price"] > 0
    assert budget["reached"] < budget["bound"] == 500 and budget["share_binding"] == 0
    assert set(table("economics_means")["strategy"]) == {"none", "prevent"}
    assert table("members")["status"].str.startswith("cannot meet").sum() == 6
    manifest = json.loads(Path("results/result.json").read_text())
    assert "figures/bounds.png" in manifest["files"]
    assert any("ended at the same optimum" in each["text"] for each in manifest["diagnostics"])
    study = tomllib.loads(Path("results/study.toml").read_text())
    assert (study["targets"], study["starts"]) == (["I <= 120 always"], 2) and "method" not in study
    assert list(hj.summary(hj.open_store("results/result.zarr")).index) == ["prevent", "none"]

    assert "binds" in hivjax(f"run study.toml {bounds} --out one")
    assert "binds" in hivjax(f"run sir.py {bounds} --total-budget 500 --save final --out final")
    refusal = hivjax("run study.toml --target 'I <= 5 always' --out never", 1)
    assert "no strategy keeps to the bounds; prevent cannot meet" in refusal


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--target 'I < 5'", "cannot be read"),
        ("--target 'J <= 5 always'", "names 'J', which the model lacks"),
        ("--target 'I <= 5 with probability 0.9'", "probability"),
        ("--total-budget 9 --method sweep", "newton"),
        ("--starts 0", "starts is 0"),
    ],
)
def test_slips_are_named(hivjax, options, message):
    assert message in hivjax(f"run sir.py {options}", 1)


def test_a_model_with_nothing_to_optimise_refuses_targets(hivjax):
    Path("idle.py").write_text(MODEL.replace("running_cost=", "# "))
    assert "use hivjax plan" in hivjax("run idle.py --target 'I <= 5 always'", 1)


@pytest.mark.slow
def test_compare_names_the_method_in_all_that_it_says_of_failures(hivjax):
    shown = hivjax("compare sir.py --max-iterations 1")
    assert "The sweep method failed on prevent" in shown and "cannot be compared" in shown
    assert "runs failed" not in shown + Path("results/result.json").read_text()


@pytest.mark.slow
def test_plan_takes_the_studys_targets(hivjax):
    Path("study.toml").write_text('model = "sir.py"\ntargets = ["new_infections <= 150 always from 0.5"]\n')
    assert "(new_infections always from 0.5) of 150 is met" in hivjax("plan study.toml")
    assert table("limits")["value"].max() == pytest.approx(150, rel=1e-4)
