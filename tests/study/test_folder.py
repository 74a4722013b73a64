import itertools
import shutil
import sys
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest

from hivjax import HivjaxError, HivjaxWarning
from hivjax.errors import warn
from hivjax.report.saved import open_result
from hivjax.study.building import build_model
from hivjax.study.folder import result_folder
from hivjax.study.reading import load_study

DECAY = Path(__file__).parents[1] / "release" / "stored" / "decay" / "model.py"
STUDY = load_study(DECAY)
MODEL = build_model(STUDY)


def opened(out, study=STUDY, **options):
    return result_folder(out, "run", study, MODEL, **options)


def write(out, name="first", **options):
    with opened(out, **options) as folder:
        folder.finding(name)
        folder.table(name, pd.DataFrame({"x": [1.0]}), name)


def files(folder):
    return {str(p.relative_to(folder)): p.read_bytes() for p in folder.rglob("[!.]*") if p.is_file()}


def test_a_later_format_is_refused(tmp_path):
    (tmp_path / "result.json").write_text('{"format": 2}')
    with pytest.raises(HivjaxError, match="upgrade hivjax"):
        open_result(tmp_path)


def test_a_used_folder_is_refused_and_left_as_it_was(tmp_path):
    write(tmp_path)
    before = files(tmp_path)
    with pytest.raises(HivjaxError, match="--overwrite"):
        write(tmp_path, "second")
    assert files(tmp_path) == before


def test_overwriting_replaces_our_files_only(tmp_path):
    write(tmp_path)
    (tmp_path / "tables" / "mine.csv").write_text("mine")
    write(tmp_path, "second", overwrite=True)
    assert sorted(p.name for p in (tmp_path / "tables").iterdir()) == ["mine.csv", "second.csv"]
    with pytest.raises(HivjaxError, match="mine.csv was not written by hivjax"):
        write(tmp_path, "mine", overwrite=True)
    assert (tmp_path / "tables" / "mine.csv").read_text() == "mine"
    assert open_result(tmp_path).manifest["findings"] == ["second"]


@pytest.mark.parametrize("name", ["study.toml", "model.py", "unfinished/notes.txt"])
def test_a_users_own_file_is_never_replaced(tmp_path, name):
    (tmp_path / name).parent.mkdir(exist_ok=True)
    (tmp_path / name).write_text("mine")
    with pytest.raises(HivjaxError, match="not written by hivjax"):
        write(tmp_path, overwrite=True)
    assert files(tmp_path) == {name: b"mine"}


def test_a_failed_run_leaves_no_folder_and_harms_no_earlier_result(tmp_path):
    write(tmp_path / "old")
    before = files(tmp_path / "old")
    for name in ("new", "old"):
        with pytest.raises(KeyboardInterrupt), opened(tmp_path / name, overwrite=True) as folder:
            folder.table("first", pd.DataFrame({"x": [2.0]}), "")
            raise KeyboardInterrupt
    assert not (tmp_path / "new").exists()
    assert files(tmp_path / "old") == before


def test_chunks_wait_for_the_same_study(tmp_path):
    with pytest.raises(KeyboardInterrupt), opened(tmp_path) as folder:
        folder.resumable("part").write_text("done")
        raise KeyboardInterrupt
    with pytest.raises(HivjaxError, match="unfinished"):
        open_result(tmp_path)
    with pytest.raises(HivjaxError, match="another model, study or seed"):
        write(tmp_path, study=STUDY.model_copy(update={"seed": 1}))
    with opened(tmp_path) as folder:
        assert folder.resumable("part", keep=True).read_text() == "done"
    assert (tmp_path / "part").exists() and not (tmp_path / "unfinished").exists()


def test_a_crash_at_any_move_leaves_the_old_result_the_new_one_or_none(tmp_path, monkeypatch):
    write(tmp_path / "start")
    move, seen = Path.replace, set()
    for fatal in range(9):
        out, count = shutil.copytree(tmp_path / "start", tmp_path / str(fatal)), itertools.count()

        def failing(source, target, count=count, fatal=fatal):
            if next(count) == fatal:
                raise KeyboardInterrupt
            return move(source, target)

        with monkeypatch.context() as patch:
            patch.setattr(Path, "replace", failing)
            try:
                write(out, "second", overwrite=True)
            except KeyboardInterrupt:
                assert fatal < 8
        if (out / "result.json").exists():
            (name,) = open_result(out).manifest["findings"]
            assert f"<p>{name}</p>" in (out / "report.html").read_text()
        else:
            with pytest.raises(HivjaxError, match="holds a finished result"):
                write(out, "third")  # which first completes the move
            name = open_result(out).manifest["findings"][0] + ", completed"
        assert [p.stem for p in (out / "tables").iterdir()] == [name.split(",")[0]]
        seen.add(name)
    assert seen == {"first", "second", "second, completed"}


def test_a_second_writer_is_refused(tmp_path):
    with opened(tmp_path), pytest.raises(HivjaxError, match="another process"):
        write(tmp_path, overwrite=True)


def test_text_stays_text_and_numbers_keep_every_digit(tmp_path):
    texts = ["=1+1", "'=x", "-a", "@b", "#N/A", "NA", "007", 'a,"b"\nc', ""]
    table = pd.DataFrame({"=name": texts, "value": np.random.default_rng(0).normal(size=len(texts))})
    with opened(tmp_path) as folder:
        folder.table("../A", table, "=title")
        folder.table("a", table, "")
    result = open_result(tmp_path)
    assert [entry["file"] for entry in result.manifest["tables"]] == ["tables/A.csv", "tables/a-2.csv"]
    assert result.table(result.manifest["tables"][0]).to_dict("list") == table.to_dict("list")
    assert (tmp_path / "tables" / "A.csv").read_text().startswith("'=name,value\n'=1+1,")
    book = openpyxl.load_workbook(tmp_path / "tables.xlsx")
    assert [cell.value or "" for cell in book["A"]["A"]] == ["=name", *texts]
    assert not {cell.data_type for sheet in book for row in sheet for cell in row} & {"f", "e"}


def test_warnings_are_both_shown_and_recorded(tmp_path):
    study = STUDY.model_copy(update={"versions": {"jax": "0.0"}})
    with pytest.warns(HivjaxWarning) as shown, opened(tmp_path, study):
        warn("mind this")
    recorded = open_result(tmp_path).manifest["warnings"]
    assert recorded == [str(each.message) for each in shown]
    assert "jax 0.0" in recorded[0] and recorded[1] == "mind this"


def test_the_folder_holds_all_that_its_study_needs(tmp_path):
    source = tmp_path / "source"
    source.mkdir()
    shutil.copy(DECAY, source / "decay_neighbour.py")
    (source / "mine.py").write_text("from decay_neighbour import model")
    (source / "given.csv").write_text("rate\n0.5\n")
    (source / "s.toml").write_text("model = 'mine.py'\ndraws = 'given.csv'\n[economics]")
    study = load_study(source / "s.toml")
    with result_folder(tmp_path / "out", "run", study, build_model(study)):
        pass
    shutil.rmtree(source)
    del sys.modules["decay_neighbour"]
    again = load_study(tmp_path / "out")
    assert (build_model(again).name, again.economics) == ("decay", {})
    assert again.draws.read_text() == "rate\n0.5\n"


def test_unfitted_values_never_pass_for_a_fit(tmp_path):
    study = load_study(DECAY, fit={"data": ["cases.csv"]})
    with pytest.raises(HivjaxError, match="unfitted values"):
        write(tmp_path, study=study.model_copy(update={"versions": {"hivjax": "0.1.0"}}))
    with pytest.warns(HivjaxWarning, match="not fitted"):
        write(tmp_path, study=study)
    assert load_study(tmp_path).fit is None
