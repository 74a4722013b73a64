"""What release 0.2.0 stored opens whole, can be reported on, and gives its numbers again."""

import json
import runpy
import shutil
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
import xarray as xr

import hivjax as hj
from hivjax.cli.app import app
from hivjax.study.building import build_model
from hivjax.study.reading import load_study

STORED = Path(__file__).with_name("stored")
PATHS = 1e-5  # room for another control of the step size
MODE = 5e-3  # the search for the best fit stops within a few hundredths of a posterior sd
OPTIMA = 2e-3  # a path is far less certain than the objective that is flat around it


@pytest.fixture(autouse=True)
def in_a_copy(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(STORED, tmp_path / "stored"))


def hivjax(command):
    assert not app(command.split(), standalone_mode=False)


def contents(folder):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


def assert_same_table(folder, file, columns, rtol):
    old, new = (pd.read_csv(f"{each}/{file}.csv") for each in (folder, "again"))
    assert set(old) <= set(new)
    pd.testing.assert_frame_equal(new[columns], old[columns], rtol=rtol, atol=1e-9, check_dtype=False)


def test_a_study_with_every_key_opens():
    study = load_study("given/every_key.toml")
    model = build_model(study)
    assert (model.parameters["beta"], model.initial["I_u"], model.span) == (0.003, 2000, (0, 20))
    assert vars(model.controls["u1"]).items() >= {"lower": 0, "upper": 0.5, "baseline": 0.1}.items()
    assert study.search == {"tolerance": 1e-4, "intervals": 80, "max_iterations": 500}
    assert list(model.uncertainty) == ["phi", "I_a", "mu"]


@pytest.mark.parametrize("folder", ["decay", "run", "fit", "plan"])
def test_a_folder_is_reported_on_whole(folder):
    before, manifest = contents(folder), json.loads(Path(folder, "result.json").read_text())
    hivjax(f"report {folder}")
    page = Path(folder, "report.html").read_text()
    assert all(finding[:20] in page for finding in manifest["findings"])
    assert page.count("data:image/png") == len(manifest["figures"])
    book = openpyxl.load_workbook(f"{folder}/tables.xlsx")
    for entry in manifest["tables"]:
        heading, *rows = book[Path(entry["file"]).stem].values
        written = pd.read_csv(f"{folder}/{entry['file']}")
        numbers = written.select_dtypes("number")
        assert list(heading) == list(written)
        np.testing.assert_allclose(pd.DataFrame(rows, columns=heading)[list(numbers)].astype(float), numbers)
    assert before.items() <= contents(folder).items()


def test_a_runs_store_opens():
    result, members = hj.open_store("run/result.zarr"), pd.read_csv("run/tables/members.csv")
    assert set(result) >= {"I", "new_infections", "prevent", "objective", "status"}
    np.testing.assert_allclose(
        result["objective"].transpose("strategy", "draw").values.ravel(), members.objective
    )
    assert hj.summary(result).to_numpy().size and hj.plot(result).axes


def test_a_simulation_is_run_again():
    hivjax("run decay --out again")
    assert_same_table("decay", "draws", ["draw", "rate"], 1e-12)
    assert_same_table("decay", "tables/endpoints", ["variable", "mean", "lower", "upper"], PATHS)


@pytest.mark.slow
def test_a_run_is_run_again():
    hivjax("run run --out again")
    assert_same_table("run", "draws", ["draw", "beta", "price"], 1e-12)
    assert_same_table("run", "tables/members", ["strategy", "draw", "objective", "status"], 2e-5)
    old, new = (hj.open_store(f"{each}/result.zarr")[["I", "new_infections"]] for each in ("run", "again"))
    xr.testing.assert_allclose(new.sel(strategy="none"), old.sel(strategy="none"), rtol=PATHS)
    xr.testing.assert_allclose(new, old, rtol=OPTIMA)


def test_a_fits_folder_opens():
    fit = hj.open_fit("fit", runpy.run_path("fit/model.py")["model"])
    np.testing.assert_allclose(fit.draws["beta"], pd.read_csv("fit/draws.csv")["beta"])
    cases = hj.simulate(fit.model, fit, times=np.arange(2015, 2024))["new_infections"]
    np.testing.assert_allclose(cases.median("draw")[1:], fit.comparison["fitted"], rtol=PATHS)
    assert hj.read_data("fit/inputs/data.csv")["value"].tolist() == fit.comparison["value"].tolist()


@pytest.mark.slow
def test_a_fit_is_made_again():
    hivjax("fit fit --out itself")  # the release saved its priors in another order, so the draws differ
    old, new = (pd.read_csv(f"{each}/tables/estimates.csv", index_col="name") for each in ("fit", "itself"))
    np.testing.assert_allclose(new["best"][old.index], old["best"], rtol=MODE)
    hivjax("fit given/fit.toml --out again")
    assert_same_table("fit", "tables/estimates", ["name", "best", "median", "lower", "upper"], MODE)
    assert_same_table("fit", "tables/comparison", ["indicator", "year", "value", "fitted"], MODE)


@pytest.mark.slow
@pytest.mark.parametrize("source", ["plan", "fit --years 2024:2027 --budget 600 --draws 10"])
def test_a_plan_is_made_again_from_itself_or_its_fit(source):
    hivjax(f"plan {source} --out again")
    assert_same_table("plan", "draws", ["beta", "I", "price"], 1e-12)
    assert_same_table("plan", "tables/plan", list(pd.read_csv("plan/tables/plan.csv")), OPTIMA)
    assert_same_table("plan", "tables/comparison", ["policy", "draws", "objective"], 1e-4)


def test_a_saved_fit_opens_and_saves_again():
    fit = hj.open_fit("saved_fit")
    assert fit.model.parameters["beta"] == fit.summary().loc["beta", "best"]
    assert fit.posterior.sizes == fit.sample_stats.sizes == {"chain": 2, "draw": 30}
    assert len(fit.problems) == 2 and fit.plot().axes and fit.plot("prior").axes
    infected = hj.simulate(fit.model, fit, times=[1, 2, 3, 4, 5], keep=["I"])["I"]
    np.testing.assert_allclose(infected.median("draw"), fit.comparison["fitted"], rtol=PATHS)
    xr.testing.assert_identical(hj.open_fit(fit.save("again")).posterior, fit.posterior)


def simulate(model=None, factors=(0.9, 1.0, 1.1), **options):
    draws = pd.DataFrame({"beta": factors}) * hj.models.seiat.parameters["beta"]
    return hj.simulate(model or hj.models.seiat, draws, **{"times": [1, 5], "keep": ["I"]} | options)


def test_a_finished_store_serves_its_job_again_once_it_is_checked():
    before, stored = contents("simulation.zarr"), hj.open_store("simulation.zarr")
    xr.testing.assert_allclose(simulate()[["I", "objective"]], stored[["I", "objective"]], rtol=PATHS)
    with pytest.warns(hj.HivjaxWarning, match="solved again to check it"):
        xr.testing.assert_identical(simulate(store="simulation.zarr"), stored)
    assert contents("simulation.zarr") == before


@pytest.mark.parametrize("change", ["model", "draws", "times", "unfinished"])
def test_a_store_serves_no_other_job_and_loses_nothing(change):
    options = {
        "model": {"model": hj.models.seiat.replace(parameters={"gamma2": 0.401})},
        "draws": {"factors": (0.9, 1.0, 1.2)},
        "times": {"times": [1, 4]},
    }
    if change == "unfinished":
        Path("simulation.zarr/.hivjax/finished").unlink()
    before = contents("simulation.zarr")
    with pytest.raises(hj.HivjaxError, match="was written by .* choose a new folder"):
        simulate(store="simulation.zarr", **options.get(change, {}))
    assert contents("simulation.zarr") == before
