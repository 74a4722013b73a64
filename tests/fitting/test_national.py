import json

import numpy as np
import pandas as pd
import pytest

import hivjax as hj
from hivjax import cli
from hivjax.fitting.problem import set_up

from ..data import made_up_pjnz

OUTPUTS = [
    "new_infections",
    "plhiv",
    "aids_deaths",
    "diagnosed_percent",
    "on_art_percent",
    "suppressed_percent",
]


@pytest.fixture(scope="module")
def truth():
    return hj.simulate(hj.models.national)


def test_the_population_and_the_cascade_add_up(truth):
    people = sum(truth[state] for state in hj.models.national.states)
    np.testing.assert_allclose(people, 12_345_678 * np.exp(0.01 * (truth["time"] - 2024)), rtol=1e-5)
    steps = np.array([truth[name] for name in ("plhiv", "diagnosed", "on_art", "suppressed")])
    assert (np.diff(steps, axis=0) <= 0).all() and (steps >= 0).all()
    assert truth["on_art"].sel(time=1995) < 1 < truth["on_art"].sel(time=1997)


@pytest.mark.parametrize("control", hj.models.national.controls)
def test_each_programme_averts_infections_and_deaths(truth, control):
    run = hj.simulate(hj.models.national, controls={control: {2025: 0.5}})
    for name in ("new_infections", "aids_deaths"):
        assert run[name].sel(time=2040) < 0.99 * truth[name].sel(time=2040)


def test_rates_are_held_after_the_data():
    held = hj.models.national.replace(parameters={"held_from": 2018})
    changed = held.replace(parameters={"transmission_change_2023": 2, "art_start_change_2026": -2})
    np.testing.assert_allclose(hj.simulate(held)["plhiv"], hj.simulate(changed)["plhiv"], rtol=1e-9)


def test_the_simulated_country_is_recovered(country, truth):
    assert country.problems == [] and country.diagnostics["steps"] == 1
    assert country.constants["population_growth"] == pytest.approx(0.01, rel=1e-3)
    rows = country.comparison
    true = [float(truth[row.indicator].sel(time=row.year)) for row in rows.itertuples()]
    assert ((rows["fitted_lower"] < true) & (true < rows["fitted_upper"])).mean() > 0.85
    assert len(country.plot().axes) == len(OUTPUTS)


@pytest.mark.slow
def test_restarting_a_fit_continues_its_paths(country):
    model, draws = country.starting_at(2025, until=2030, n=20)
    whole = hj.simulate(country.model, country.thin(20), times=[2029, 2030], keep=OUTPUTS)
    later = hj.simulate(model, draws, times=[2029, 2030], keep=OUTPUTS)
    for name in OUTPUTS:
        np.testing.assert_allclose(later[name][:, -1], whole[name][:, -1], rtol=1e-4)


def test_another_area_compiles_nothing(country, compiles):
    data = hj.read_data(hj.models.SIMULATED_COUNTRY)
    other = data.query("indicator not in ['population', 'suppressed_percent'] and 1993 < year < 2024").copy()
    other.loc[other.index[0], ["value", "censoring"]] = 20_000, "<"
    model = hj.models.national.replace(parameters={"population": 3e7})
    fit = hj.fit(model, other, method="laplace", draws=400, starts=1)
    assert compiles == []
    assert fit.constants == {"held_from": 2023, "population": 3e7}
    assert fit.diagnostics["inside"] > 0.85


def run(*arguments):
    with pytest.raises(SystemExit) as exit:
        cli.main(["fit", *map(str, arguments)])
    return exit.value.code


@pytest.mark.slow
def test_the_command_writes_a_folder_that_opens_again(country, tmp_path, capsys):
    options = "--method", "laplace", "--draws", 400, "--starts", 2
    assert not run("national", "--data", "simulated", *options, "--out", tmp_path / "fit")
    assert "inside the data's bounds" in capsys.readouterr().out
    opened = hj.open_fit(tmp_path / "fit")
    assert opened.posterior.equals(country.posterior)
    assert opened.model.parameters == country.model.parameters
    assert "Identifiability" in (tmp_path / "fit" / "report.html").read_text("utf-8")


@pytest.mark.slow
def test_the_command_fits_a_users_model_and_reproduces_it(tmp_path, capsys):
    (tmp_path / "model.py").write_text(
        "import hivjax as hj\n"
        "model = hj.Model(name='own', initial={'I': 1000}, parameters={'c': 1}, span=(0, 5),\n"
        "    flows=lambda t, x, u, p: {'loss': hj.Flow('I', None, p.c * x.I)})\n"
    )
    (tmp_path / "cases.csv").write_text("year,cases\n2021,181\n2022,148\n2023,122\n2024,99\n")
    (tmp_path / "study.toml").write_text(
        'model = "model.py"\n[fit]\ndata = ["cases.csv"]\norigin = 2020\nmethod = "laplace"\n'
        'priors.c = [0, 0.4]\nseries.cases = {output = "loss", likelihood = "poisson"}\n'
    )
    assert not run(tmp_path / "study.toml", "--out", tmp_path / "one")
    (tmp_path / "cases.csv").unlink()
    assert not run(tmp_path / "one" / "study.toml", "--out", tmp_path / "two")
    one, two = (pd.read_csv(tmp_path / name / "draws.csv") for name in ("one", "two"))
    assert one.equals(two) and one["c"].median() == pytest.approx(0.2, rel=0.03)
    assert all(
        check["ok"] for check in json.loads((tmp_path / "two" / "result.json").read_text())["diagnostics"]
    )
    assert run("national", "--out", tmp_path / "three")
    assert "--data FILE" in capsys.readouterr().err


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::hivjax.HivjaxWarning")
def test_published_estimates_are_fitted_with_no_tuning(published_files):
    data = hj.read_data(published_files, ["Malawi", "Indonesia", "Kenya"])
    for area in ("Malawi", "IDN", "kenya"):
        fit = hj.fit(hj.models.national, data, area=area, method="laplace", draws=400, starts=2)
        assert fit.diagnostics["inside"] >= 0.85


def test_a_spectrum_file_needs_no_other_and_its_errors_are_stated(tmp_path):
    data = hj.read_data(made_up_pjnz.write(tmp_path))
    problem = set_up(hj.models.national, data, None, None, None, 0.0)
    assert "errors are assumed" in problem.assumptions[0]
    assert problem.model.parameters["population"] == made_up_pjnz.POPULATION[..., 3].sum()
    rows = problem.matches["plhiv"].rows
    assert rows["year"].tolist() == [2010, 2011, 2012, 2013]  # the rest are projected
    sd = np.hypot(0.05 * rows["value"], 0.02 * rows["value"].max()) / rows["value"]
    np.testing.assert_allclose(np.log(rows["upper"] / rows["lower"]), 2 * 1.96 * sd)


@pytest.mark.slow
def test_the_command_fits_a_real_spectrum_file(published_files, tmp_path):
    file = published_files[0].parents[1] / "spectrum" / "demo_mwi2024_v6.36.PJNZ"
    options = "--method", "laplace", "--draws", 400, "--starts", 2
    assert not run("national", "--data", file, *options, "--out", tmp_path)
    fit = hj.open_fit(tmp_path)
    assert fit.diagnostics["inside"] >= 0.85 and fit.comparison["year"].max() == 2023
    assert "errors are assumed" in fit.assumptions[0]
    assert "errors are assumed" in (tmp_path / "report.html").read_text("utf-8")
