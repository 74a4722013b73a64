import json
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import hivjax as hj
from hivjax.study import economics


def table(name, folder="results"):
    return pd.read_csv(f"{folder}/tables/{name}.csv", keep_default_na=False, na_values=[""])


def test_help_loads_nothing_heavy():
    done = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "hivjax", "--help"],
        capture_output=True,
        text=True,
        check=True,
    )
    loaded = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "typer" in loaded and not loaded & {"jax", "numpy", "pandas", "pydantic", "rich", "matplotlib"}
    assert "compare" in done.stdout


def test_version_info_and_the_catalogue(hivjax):
    assert hivjax("--version") == f"hivjax {hj.__version__}"
    assert "precision float64" in hivjax("info")
    shown = hivjax("models media_treatment")
    assert "beta 0.0025 1/(person year) transmission" in shown and "W2* 200" in shown


def test_data_lists_a_file(hivjax):
    Path("mine.csv").write_text("area,indicator,year,value\nMalawi,plhiv,2001,5\nMalawi,plhiv,2004,6\n")
    shown = hivjax("data mine.csv")
    assert "2001 to 2004" in shown and "Malawi" in shown


def test_new_writes_a_study_that_loads_and_never_overwrites(hivjax):
    hivjax("new start")
    assert "prevent 0 to 0.6" in hivjax("models start/study.toml")
    Path("start/model.py").unlink()
    assert "already exists" in hivjax("new start", 1)
    assert not Path("start/model.py").exists()


def test_a_model_with_no_controls_follows_its_closed_form(hivjax):
    assert "deaths from the disease" in hivjax("run decay.py --draws 50 --set I=500 --seed 3")
    rate = pd.read_csv("results/draws.csv")["rate"].to_numpy()
    alive = 500 * np.exp(-np.outer(rate, np.arange(11)))
    paths = table("paths").set_index("variable")
    np.testing.assert_allclose(paths.loc["I", "upper"], np.quantile(alive, 0.975, axis=0), rtol=1e-5)
    np.testing.assert_allclose(paths.loc["aids_deaths", "mean"], -np.diff(alive).mean(axis=0), rtol=1e-4)

    Path("decay.py").unlink()
    hivjax(json.loads(Path("results/result.json").read_text())["reproduce"].removeprefix("hivjax "))
    for name in ("draws.csv", "study.toml", "tables/paths.csv"):
        assert Path("results", name).read_bytes() == Path("results-again", name).read_bytes()

    page = Path("results/report.html").read_bytes()
    Path("results/report.html").unlink()
    Path("results/model.py").write_text("raise RuntimeError('the report must not run this')")
    hivjax("report results")
    assert Path("results/report.html").read_bytes() == page


def test_choosing_what_is_kept(hivjax):
    hivjax("run decay.py --draws 40 --save final --out final")
    hivjax("run decay.py --draws 40 --save all --keep I --out all")
    stored = hj.open_store("all/result.zarr")
    assert "aids_deaths" not in stored and not Path("final/tables/paths.csv").exists()
    final = table("members", "final")
    np.testing.assert_allclose(final["I"], stored["I"].sel(time=2030), rtol=1e-5)
    np.testing.assert_allclose(final["I"] + final["aids_deaths"], 1000)


@pytest.mark.parametrize("command", ["run", "analyze --sensitivity none"])
def test_a_set_value_that_the_draws_override_is_pointed_out(hivjax, command):
    said = hivjax(f"{command} decay.py --draws 3 --set rate=0.5 --set uncertainty.rate=[0.1,0.2]")
    assert "rate is drawn" in said


def test_set_reaches_the_span(hivjax):
    hivjax("run decay.py --set span=[2020,2025]")
    assert table("endpoints").set_index("variable")["mean"]["I"] == pytest.approx(
        1000 * np.exp(-0.5), rel=1e-5
    )


def test_negative_people_are_flagged(hivjax):
    assert "negative" not in hivjax("run decay.py --set rate=5 --out emptied")
    assert "Poor: There are negative values of aids_deaths" in hivjax(
        "run decay.py --set rate=-0.1 --out born"
    )
    Path("drain.py").write_text(Path("decay.py").read_text().replace("p.rate * x.I", "p.rate * 2000"))
    said = hivjax("run drain.py")
    assert "Poor: There are negative values of I" in said and "flow 'death' drains 'I'" in said


def test_a_file_of_draws_gives_the_central_values(hivjax):
    Path("given.csv").write_text("rate\n0.2\n0.3\n0.7\n")
    Path("s.toml").write_text("model = 'decay.py'\ndraws = 'given.csv'")
    hivjax("analyze s.toml --of I --sensitivity elasticity")
    elasticities = table("elasticity_I").set_index("parameter")["elasticity"]
    assert elasticities["rate"] == pytest.approx(-0.3 * 10, rel=1e-4)


@pytest.mark.slow
def test_a_fit_stands_for_its_posterior(hivjax):
    source = Path("decay.py").read_text().replace("p.rate *", "(p.rate + u.cure) *")
    extra = "controls={'cure': hj.Control(0, 1)}, running_cost=lambda t, x, u, p: x.I + 500 * u.cure**2,"
    Path("cure.py").write_text(source.replace("span=", f"{extra} span="))
    rows = [f"X,plhiv,{2020 + n},{1000 * np.exp(-0.3 * n):.0f}" for n in range(1, 6)]
    Path("cases.csv").write_text("\n".join(["area,indicator,year,value", *rows]))
    Path("s.toml").write_text(
        "model = 'cure.py'\n[fit]\ndata = 'cases.csv'\nmethod = 'laplace'\npriors = {rate = [0.01, 1]}\n"
        "series = {plhiv = {output = 'I', likelihood = 'normal', sd = 5}}"
    )
    hivjax("fit s.toml --out fitted")
    assert "give the fit's folder" in hivjax("run fitted/study.toml", 1)

    hivjax("run fitted --draws 20")
    rate = pd.read_csv("results/draws.csv")["rate"].to_numpy()
    assert len(rate) == 20 and rate.mean() == pytest.approx(0.3, abs=0.01)
    paths = table("paths").query("variable == 'I'").groupby("strategy")
    assert paths["time"].first().tolist() == [2025, 2025]
    np.testing.assert_allclose(paths["mean"].first(), 1000 * np.exp(-5 * rate).mean(), rtol=1e-5)
    assert paths["mean"].last()["none"] == pytest.approx(1000 * np.exp(-10 * rate).mean(), rel=1e-4)

    hivjax("run fitted --draws 20 --set span=[2020,2035] --out longer")
    last = table("paths", "longer").query("variable == 'I' and strategy == 'none'").iloc[-1]
    assert last["time"] == 2035 and last["mean"] == pytest.approx(1000 * np.exp(-15 * rate).mean(), rel=1e-4)

    hivjax("analyze fitted --of I --sensitivity elasticity --out checks")
    elasticities = table("elasticity_I", "checks").set_index("parameter")["elasticity"]
    assert elasticities["rate"] == pytest.approx(-3, abs=0.05)

    shutil.rmtree("fitted")
    hivjax("run results --out again")
    pd.testing.assert_frame_equal(table("ranking"), table("ranking", "again"))


def test_too_few_draws_for_prcc_do_not_lose_the_analysis(hivjax):
    Path("given.csv").write_text("rate\n0.2\n0.3\n")
    Path("s.toml").write_text("model = 'decay.py'\ndraws = 'given.csv'")
    assert "left out: 2 usable draws are too few" in hivjax("analyze s.toml")
    assert len(table("elasticity_aids_deaths"))


def test_arithmetic_in_a_study_is_explained(hivjax):
    Path("s.toml").write_text("model = 'decay.py'\n[values]\nrate = 1/70")
    assert "write the number itself in 'rate = 1/70'" in hivjax("run s.toml", 1)


def test_failed_members_are_counted_everywhere(hivjax):
    Path("given.csv").write_text("rate,I\n0.1,10\n0.1,-1\n0.1,30\n")
    Path("s.toml").write_text("model = 'decay.py'\ndraws = 'given.csv'")
    assert "Poor: 1 of 3 runs failed" in hivjax("run s.toml")
    assert table("endpoints")["mean"][0] == pytest.approx(20 / np.e, rel=1e-5)
    assert "I starts negative" in Path("results/report.html").read_text()


@pytest.mark.parametrize(
    ("command", "code", "message"),
    [
        ("run media_treatmnt", 1, "did you mean 'media_treatment'?"),
        ("run decay", 1, "did you mean 'decay.py'?"),
        ("run missing.toml", 1, "there is no file"),
        ("run decay.py --set rat=1", 1, "did you mean 'rate'?"),
        ("run decay.py --set rate", 1, "NAME=VALUE"),
        ("run decay.py --set I=-1", 1, "negative"),
        ("run decay.py --strategy u1", 1, "has no controls"),
        ("run decay.py --keep J", 1, "cannot keep 'J'"),
        ("run decay.py --device tpu", 1, "unknown device"),
        ("run decay.py --out decay.py", 1, "is a file"),
        ("run decay.py --out .", 1, "--overwrite"),
        ("run decay.py --draws many", 2, ". See hivjax run --help"),
        ("run media_treatment --strategy u1+u4", 1, "unknown control 'u4'"),
        ("run media_treatment --set economics.costs.TT=5", 1, "in [economics]: costs names 'TT'"),
        ("new decay.py", 1, "is a file; give a folder"),
        ("run decay.py --set parameters.rate=1", 1, "did you mean 'values'?"),
        ("report .", 1, "not a result folder"),
        ("rnu", 2, "No such command"),
    ],
)
def test_a_mistake_gets_one_line_and_leaves_nothing(hivjax, command, code, message):
    (line,) = hivjax(command, code).splitlines()
    assert line.startswith("Error: ") and message in line
    assert [path.name for path in Path().iterdir()] == ["decay.py"]


def test_the_main_job_with_economics(hivjax):
    Path("s.toml").write_text(
        "model = 'media_treatment'\ndraws = 12\nstrategies = ['u3+u1', 'u2']\n"
        "[economics]\nthresholds = 50\ncosts = {programme_cost = 1, T = 0.1}\ncascade = {on_art = ['T']}"
    )
    shown = hivjax("run s.toml")
    model = hj.models.media_treatment
    direct = hj.optimize(model, ["none", "u1+u3", "u2"], hj.sample(model, 12))
    ranking = table("ranking").set_index("strategy")
    assert list(ranking.index) == ["u1+u3", "u2", "none"] and "lower than under u2" in shown
    assert "is worth its cost" in json.loads(Path("results/result.json").read_text())["findings"][0]
    np.testing.assert_allclose(
        ranking["objective"], direct["objective"].mean("draw").sel(strategy=ranking.index)
    )
    infections = direct["new_infections"].sum("time").mean("draw")
    averted = table("economics_means").set_index("strategy")["infections_averted"]
    assert averted["u1+u3"] == pytest.approx(float(infections[0] - infections[1]))
    drawn = {path.stem for path in Path("results/figures").iterdir()}
    assert drawn == {
        "states",
        "controls",
        "outputs",
        "cost_effectiveness_plane",
        "acceptability",
        "cascade",
    }


def test_economics_past_the_memory_limit_say_how_many_draws_they_used(hivjax, monkeypatch):
    monkeypatch.setattr(economics, "MOST_VALUES", 10 * (2 * 11 + 1))
    assert "a random 10 of the 40 draws" in hivjax(
        "run decay.py --draws 40 --save all --set economics.discount=0"
    )
    assert table("economics_members")["used"].item() == 10


@pytest.mark.slow
def test_compare(hivjax):
    assert "The three methods agree" in hivjax("compare media_treatment --strategy u1+u2+u3")
    row = table("comparison").iloc[0]
    assert row["objective_sweep"] == pytest.approx(row["objective_gradient"], rel=2e-5)
    assert row["objective_newton"] == pytest.approx(row["objective_sweep"], rel=2e-5)
    assert row["control_distance_newton"] < 0.01 and row["costate_distance_newton"] < 0.01
    assert row["objective_adam"] == pytest.approx(row["objective_sweep"], rel=1e-4)
    switches = table("switches").query("control == 'u2'")
    assert len(switches) and switches["time"].between(39, 40).all()
    assert Path("results/figures/methods.png").exists()
