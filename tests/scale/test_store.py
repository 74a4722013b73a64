import json
import shutil

import numpy as np
import optax
import pytest
import xarray as xr

import hivjax as hj
from hivjax.compiler.digest import digest
from hivjax.control.job import Scouting
from hivjax.execution import capacity, execute


@pytest.fixture(scope="module")
def original(model, draws, tmp_path_factory):
    folder = tmp_path_factory.mktemp("original")
    hj.simulate(model, draws, store=folder)
    return folder


@pytest.fixture
def store(original, tmp_path):
    return shutil.copytree(original, tmp_path / "store")


def contents(folder):
    return {path: path.stat().st_mtime_ns for path in folder.rglob("*") if path.is_file()}


def test_a_store_holds_what_memory_does(store, unbroken):
    xr.testing.assert_identical(hj.open_store(store), unbroken)
    plain = xr.open_zarr(store, chunks=None)
    np.testing.assert_array_equal(plain["A"], unbroken["A"])
    assert plain.attrs["hivjax_format"] == 1


def test_a_store_is_read_only_where_it_is_asked(store, unbroken):
    result = hj.open_store(store)
    (store / "S" / "c.4.0").write_bytes(b"damaged")
    xr.testing.assert_identical(result["S"][:1000], unbroken["S"][:1000])
    with pytest.raises(ValueError, match="checksum"):
        result["S"].load()


def test_names_differ_on_a_file_system_that_ignores_case(store):
    names = [path.name.casefold() for path in store.iterdir()]
    assert len(names) == len(set(names))
    result = hj.open_store(store)
    np.testing.assert_array_equal(result["a"], 2 * result["A"])


def test_strategies_labels_and_failures_survive(model, tmp_path):
    draws = {"draw": [f"site {i}" for i in range(200)], "beta": np.where(np.arange(200) == 150, np.nan, 3e-4)}
    controls = {"prevent": xr.DataArray([0.0, 0.5], {"strategy": ["none", "half"]}, "strategy")}
    with pytest.warns(hj.HivjaxWarning, match="2 of 400"):
        stored, kept = (hj.simulate(model, draws, controls, store=store) for store in (tmp_path, None))
    xr.testing.assert_identical(stored, kept)


def test_a_single_run_can_be_stored(model, tmp_path):
    xr.testing.assert_identical(hj.simulate(model, store=tmp_path), hj.simulate(model))


def test_a_finished_store_is_not_written_again(model, draws, store, unbroken):
    before = contents(store)
    xr.testing.assert_identical(hj.simulate(model, draws, store=store, threads=1), unbroken)
    assert contents(store) == before


def test_a_lost_file_is_noticed_and_only_its_chunk_is_solved_again(model, draws, store, unbroken):
    (store / "A" / "c.2.0").unlink()
    before = contents(store / "S")
    with pytest.raises(hj.HivjaxError, match=r"unfinished \(4 of 5 chunks\)"):
        hj.open_store(store)
    xr.testing.assert_identical(hj.simulate(model, draws, store=store), unbroken)
    assert [path.name for path, _ in contents(store / "S").items() - before.items()] == ["c.2.0"]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda m: {"model": m.replace(initial={"A": 11})}, "another model;"),
        (
            lambda m: {"model": m.replace(running_cost=lambda t, x, u, p: x.A + 51 * u.prevent**2)},
            "another model;",
        ),
        (lambda m: {"draws": hj.sample(m, 1100, seed=1)}, "other draws;"),
        (lambda m: {"controls": {"prevent": 0.1}}, "other settings;"),
        (lambda m: {"rtol": 1e-7}, "other settings;"),
        (lambda m: {"keep": ["A"]}, "other settings;"),
    ],
)
def test_a_changed_job_is_refused(model, draws, store, change, message):
    before = contents(store)
    with pytest.raises(hj.HivjaxError, match=message):
        hj.simulate(**{"model": model, "draws": draws} | change(model), store=store)
    assert contents(store) == before


def test_an_optimisers_settings_are_part_of_a_job():
    assert digest(optax.adam(0.1)) == digest(optax.adam(0.1)) != digest(optax.adam(0.2))


@pytest.mark.parametrize(
    ("key", "value", "message"), [("format", 2, "upgrade"), ("versions", "hivjax 0", "by hivjax 0")]
)
def test_another_version_is_refused(model, draws, store, key, value, message):
    record = store / ".hivjax" / "run.json"
    record.write_text(json.dumps(json.loads(record.read_text()) | {key: value}))
    (store / ".hivjax" / "finished").unlink()
    with pytest.raises(hj.HivjaxError, match=message):
        hj.simulate(model, draws, store=store)


def test_a_finished_run_opens_in_a_later_version(model, draws, store, unbroken):
    record = store / ".hivjax" / "run.json"
    record.write_text(json.dumps(json.loads(record.read_text()) | {"versions": "hivjax 0"}))
    xr.testing.assert_identical(hj.simulate(model, draws, store=store), unbroken)


def test_somebody_elses_folder_is_left_alone(model, tmp_path):
    (tmp_path / "thesis.tex").write_text("years of work")
    for path in (tmp_path, tmp_path / "thesis.tex"):
        with pytest.raises(hj.HivjaxError, match="not a hivjax store"):
            hj.simulate(model, store=path)
        with pytest.raises(hj.HivjaxError, match="not a hivjax store"):
            hj.open_store(path)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["years of work"]


def test_a_job_too_large_is_refused_with_its_size(model, tmp_path, monkeypatch):
    huge = {"draws": {"beta": np.broadcast_to(3e-4, 10**7)}, "times": np.linspace(2025, 2030, 10**5)}
    with pytest.raises(hj.HivjaxError, match=r"needs 36\.4 TiB of memory.*store"):
        hj.simulate(model, **huge)
    monkeypatch.setattr(shutil, "disk_usage", lambda path: shutil._ntuple_diskusage(0, 0, 2**30))
    with pytest.raises(hj.HivjaxError, match=r"needs 36\.4 TiB of disk.*1 GiB is free.*keep"):
        hj.simulate(model, **huge, store=tmp_path / "new")
    assert not (tmp_path / "new").exists()


@pytest.mark.parametrize(
    ("membership", "root", "limit", "usage", "stat", "unlimited"),
    [
        ("0::/job/step", "", "memory.max", "memory.current", "inactive_file", "max"),
        (
            "4:memory:/job/step",
            "memory",
            "memory.limit_in_bytes",
            "memory.usage_in_bytes",
            "total_inactive_file",
            2**63,
        ),
    ],
)
def test_a_containers_limit_counts(
    model, tmp_path, monkeypatch, membership, root, limit, usage, stat, unlimited
):
    for group, most in (("job", 100 * 2**20), ("job/step", unlimited)):
        (folder := tmp_path / root / group).mkdir(parents=True)
        for name, text in ((limit, most), (usage, 90 * 2**20), ("memory.stat", f"{stat} {20 * 2**20}")):
            (folder / name).write_text(f"{text}\n")
    (tmp_path / "membership").write_text(membership)
    monkeypatch.setattr(capacity, "_GROUPS", tmp_path)
    monkeypatch.setattr(capacity, "_MEMBERSHIP", tmp_path / "membership")
    with pytest.raises(hj.HivjaxError, match="30 MiB is free"):
        hj.simulate(model, {"beta": np.full(200_000, 3e-4)})


@pytest.mark.slow
def test_optimal_controls_are_the_same_whole_in_chunks_and_stored(model, tmp_path, monkeypatch):
    draws = hj.sample(model, 150)
    whole = hj.optimize(model, draws=draws)
    xr.testing.assert_identical(hj.optimize(model, draws=draws, store=tmp_path), whole)
    monkeypatch.setattr(execute, "_CHUNK_BYTES", 1)
    xr.testing.assert_identical(hj.optimize(model, draws=draws), whole)


def test_a_broken_search_goes_on_from_its_finished_chunks(model, tmp_path, monkeypatch):
    draws, solve, solved = hj.sample(model, 600), Scouting.solve, []

    def break_once(job, advance):
        solved.append(int(job.draws.labels[0]))
        if len(solved) == 3:
            raise KeyboardInterrupt
        return solve(job, advance)

    whole = hj.optimize(model, "prevent", draws)
    monkeypatch.setattr(Scouting, "solve", break_once)
    with pytest.raises(KeyboardInterrupt):
        hj.optimize(model, "prevent", draws, store=tmp_path)
    with pytest.raises(hj.HivjaxError, match="unfinished"):
        hj.open_store(tmp_path)
    with pytest.raises(hj.HivjaxError, match="other draws"):
        hj.optimize(model, "prevent", hj.sample(model, 600, seed=1), store=tmp_path)
    xr.testing.assert_identical(hj.optimize(model, "prevent", draws, store=tmp_path), whole)
    assert solved == [0, 256, 512, 512] and not (tmp_path / ".hivjax" / "first").exists()
