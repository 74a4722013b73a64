import json

import numpy as np
import pandas as pd
import pytest

import hivjax as hj
from hivjax.cli import main

DECAY = """
import hivjax as hj
flows = lambda t, x, u, p: {"loss": hj.Flow("X", None, p.rate * x.X)}
model = hj.Model(name="decay", flows=flows, initial={"X": 1}, parameters={"rate": 0.5}, span=(0, 6))
"""
STRAINS = """
import hivjax as hj
def flows(t, x, u, p):
    moves = {s: hj.Flow("S", s, p[s.lower()] * x.S * x[s] / 1000, infection=True) for s in "AB"}
    return moves | {f"cure_{s}": hj.Flow(s, "S", 0.1 * x[s]) for s in "AB"}
initial = {"S": 990, "A": 5, "B": 5}
model = hj.Model(name="two", flows=flows, initial=initial, parameters={"a": 0.2, "b": 0.3}, span=(0, 6))
"""


def analyze(*arguments):
    with pytest.raises(SystemExit) as ended:
        main(["analyze", *map(str, arguments)])
    return ended.value.code


def findings(folder):
    return " ".join(json.loads((folder / "result.json").read_text("utf-8"))["findings"])


@pytest.mark.slow
def test_the_analysis_of_a_published_model(tmp_path):
    out = tmp_path / "out"
    options = ["--of", "r0", "--samples", 64, "--draws", 40, "--sweep", "gamma=0.1882:0.20702:2"]
    assert analyze("aware_sica", *options, "--out", out) == 0

    def table(name, index):
        return pd.read_csv(out / "tables" / f"{name}.csv", index_col=index)

    assert "R0 is 2.276" in findings(out) and "endemic is stable" in findings(out)
    assert table("equilibria", "equilibrium").loc["endemic", "I"] == pytest.approx(29357127, rel=1e-7)
    assert table("sweep_r0", "gamma")["value"].values == pytest.approx([2.276325, 2.0962], abs=5e-5)
    diagram = table("equilibrium_diagram", "equilibrium").loc["disease_free"]
    assert ((diagram["stability"] == "stable") == (diagram["beta"] < 0.3465 / 2.276325)).all()
    assert diagram["stability"].nunique() == 2
    assert "where beta is 0.1522, is forward" in findings(out)
    assert table("bifurcations", "point").loc["transcritical", "beta"] == pytest.approx(0.3465 / 2.276325)
    drawn = {figure.stem for figure in (out / "figures").iterdir()}
    assert {"r0", "effective_r", "equilibrium_diagram", "elasticity_r0", "prcc_r0", "sobol_r0"} <= drawn
    assert "gamma = [" in (out / "study.toml").read_text("utf-8")


@pytest.mark.slow
def test_a_model_with_no_infection_still_has_its_sensitivity(tmp_path):
    (tmp_path / "decay.py").write_text(DECAY)
    assert analyze(tmp_path / "decay.py", "--sensitivity", "elasticity", "--out", tmp_path / "out") == 0
    assert "no infection flow" in findings(tmp_path / "out")
    assert "rate (-3 %)" in findings(tmp_path / "out")


@pytest.mark.slow
def test_the_analysis_of_two_strains(tmp_path):
    (tmp_path / "strains.py").write_text(STRAINS)
    assert analyze(tmp_path / "strains.py", "--sensitivity", "none", "--out", tmp_path / "out") == 0
    table = pd.read_csv(tmp_path / "out" / "tables" / "r0_by_strain.csv", index_col="strain")
    assert table[["r0", "invasion"]].values == pytest.approx(np.array([[2, 2 / 3], [3, 1.5]]))
    assert "A cannot invade" in findings(tmp_path / "out") and "B can invade" in findings(tmp_path / "out")


@pytest.mark.slow
def test_a_study_with_economics(tmp_path):
    study = 'model = "seiat"\nstrategies = ["u2"]\n[analysis]\nmethods = []\ndiagram = {beta = [0.01, 0.1]}\n'
    (tmp_path / "study.toml").write_text(study + '[economics]\neffect = "infections"\n')
    assert analyze(tmp_path / "study.toml", "--out", tmp_path / "out") == 0
    frontier = pd.read_csv(tmp_path / "out" / "tables" / "economics_frontier.csv", index_col="strategy")
    assert frontier.loc["u2", "effect"] > 0
    assert "No endemic one was found" in findings(tmp_path / "out")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--of", "R_0"], "did you mean 'r0'"),
        (["--parameter", "betta"], "did you mean 'beta'"),
        (["--sweep", "betta=1:2"], "did you mean 'beta'"),
        (["--sweep", "beta"], "beta=0.1:0.5:21"),
        (["--diagram", "beta=0:1:1e9"], "COUNT from 2 to 10,000"),
        (["--sweep", "beta=1", "--sweep", "beta=2"], "one too many"),
        (["--sensitivity", "morris"], "'elasticity', 'prcc' or 'sobol'"),
        (["--set", "analysis.level=95"], "less than 1"),
    ],
)
def test_mistakes_are_refused_in_one_line_before_any_work(tmp_path, capsys, options, message):
    assert analyze("seiat", *options, "--out", tmp_path / "out") == 1
    assert message in capsys.readouterr().err.splitlines()[-1]
    assert not (tmp_path / "out").exists()


def test_figures_and_tables_show_the_result(sirs, ishigami):
    swept = hj.sensitivity(sirs, along={"beta": [0.2, 0.1]})
    assert hj.plot(swept).axes[0].lines[0].get_xydata() == pytest.approx(np.array([[0.1, 0.4], [0.2, 0.8]]))
    grid = hj.sensitivity(sirs, along={"beta": np.linspace(0.1, 1, 6), "gamma": np.linspace(0.1, 1, 5)})
    assert "R0 = 1" in [text.get_text() for text in hj.plot(grid).axes[0].texts]

    shares = hj.sensitivity(ishigami, "y", "sobol", n=1024, times=[0, 1])
    assert hj.summary(shares).index.tolist() == ["x1", "x2", "x3"]
    assert len(hj.plot(shares).axes) == 2
    bars = hj.plot(shares.sel(time=1)).axes[0].patches
    assert [bar.get_width() for bar in bars[3:]] == pytest.approx(shares.total.values[::-1, 1])

    drawn = hj.summary(hj.r0(sirs, {"beta": [0.125, 0.5, 0.75, 1]})).iloc[0]
    assert (drawn["r0"], drawn["share_above_1"]) == pytest.approx((2.5, 0.75))
    table = hj.summary(hj.equilibria(sirs, {"beta": [0.125, 0.5], "waning": 0.1}))
    assert table["share_present"].tolist() == [1, 0.5] and table["share_stable"].tolist() == [0.5, 0.5]
