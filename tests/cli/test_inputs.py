"""No command takes the place of what it reads, and none advises it."""

import re
import shutil
import sys
from pathlib import Path

import pytest

STORED = Path(__file__).parents[1] / "release" / "stored"
PLAN = "--years 2024:2027 --budget 600"
READS = {
    "a table": "import pandas as pd; pd.read_csv('results/tables/estimates.csv')",
    "a fit": "import hivjax as hj; hj.open_fit('results')",
    "a store": "import hivjax as hj; hj.open_store('run/result.zarr')",
}


@pytest.fixture(autouse=True)
def earlier_results(hivjax):
    shutil.copytree(STORED / "fit", "results")
    for name in ("given", "run", "plan"):
        shutil.copytree(STORED / name, name)
    Path("link").symlink_to("results")
    Path("linked.csv").symlink_to("results/inputs/data.csv")
    Path("run/result.zarr/mine.toml").write_text("model = '../../decay.py'")
    Path("from_fit.toml").write_text("model = 'given/model.py'\n[plan]\nfit = 'link'")
    Path("from_draws.toml").write_text("model = 'given/model.py'\ndraws = 'results/draws.csv'")


def contents():
    return {p: p.read_bytes() for p in Path().rglob("*") if p.is_file() and p.suffix != ".pyc"}


def assert_refused(hivjax, command):
    before = contents()
    for flag in ("", "--overwrite"):
        said = hivjax(f"{command} {flag}", 1)
        assert "this command reads" in said and "--overwrite" not in said
        assert not Path(re.search(r"such as (.+)", said)[1]).exists()
    assert contents() == before


@pytest.mark.parametrize(
    "command",
    [
        *(f"{name} results" for name in ("run", "compare", "analyze", "fit")),
        f"plan results {PLAN}",
        f"plan link {PLAN}",
        f"plan results {PLAN} --out link",
        f"plan results/ {PLAN} --out given/../results",
        f"plan from_fit.toml {PLAN}",
        f"plan given/model.py {PLAN} --set plan.fit=results",
        f"plan given/model.py {PLAN} --set plan.fit=results/fit.npz",
        "plan plan --out plan",
        "run results/model.py",
        "run run/study.toml --set beta=0.2 --out run",
        "run run/result.zarr/mine.toml --out run",
        "run from_draws.toml",
        "run given/model.py --set draws=plan/inputs/draws.csv --out plan",
        "fit given/fit.toml --data results/inputs/data.csv",
        "fit given/fit.toml --data given/cases.csv --data linked.csv",
        "fit given/fit.toml --data ~/results/tables/comparison.csv",
    ],
)
def test_an_input_is_never_overwritten(hivjax, command, monkeypatch):
    monkeypatch.setenv("HOME", str(Path.cwd()))
    assert_refused(hivjax, command)


def test_nor_from_inside_the_folder(hivjax, monkeypatch):
    monkeypatch.chdir("results")
    assert_refused(hivjax, f"plan . {PLAN} --out .")


def test_nor_a_workbook_or_a_file_among_unfinished_work(hivjax):
    hivjax("report results")
    assert_refused(hivjax, "fit given/fit.toml --data results/tables.xlsx")
    Path("broken/unfinished").mkdir(parents=True)
    Path("broken/unfinished/claim.txt").write_text("another run")
    shutil.copy("decay.py", "broken/unfinished/model.py")
    assert_refused(hivjax, "run broken/unfinished/model.py --out broken")


@pytest.mark.parametrize("what", READS)
def test_nor_what_the_model_file_reads(hivjax, what):
    Path("mine.py").write_text(f"{READS[what]}\n{Path('decay.py').read_text()}")
    assert_refused(hivjax, f"run mine.py --out {'run' if what == 'a store' else 'results'}")


def test_nor_what_it_imports(hivjax):
    Path("results/mine.py").write_text("from model import model")
    try:
        assert_refused(hivjax, "run results/mine.py")
    finally:
        sys.modules.pop("model", None)


def test_a_result_that_is_no_input_is_replaced_on_request_and_other_inputs_there_stay(hivjax):
    shutil.copy("decay.py", "results/mine.py")
    Path("results/mine.csv").write_text("rate\n0.5\n")
    command = "run results/mine.py --set draws=results/mine.csv"
    assert "result of hivjax fit; choose another --out, or add --overwrite to delete" in hivjax(command, 1)
    hivjax(f"{command} --overwrite")
    assert Path("results/mine.csv").read_text() == "rate\n0.5\n" and not Path("results/fit.npz").exists()


def test_a_result_can_go_inside_its_source(hivjax):
    shutil.copytree(STORED / "decay", "decay")
    before = contents()
    hivjax("run decay --out decay/again")
    hivjax("run decay --out decay/again --overwrite")
    assert before.items() < contents().items()
