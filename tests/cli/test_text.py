"""Text stays text in every CSV file and workbook, and our readers get it back."""

import ast
import csv
import random
import re
import shutil
from pathlib import Path

import openpyxl
import pandas as pd
import pytest

import hivjax as hj
from hivjax.report.saved import Result, write_table

GIVEN = Path(__file__).parents[1] / "release" / "stored" / "given"


def rows_of(path):
    with open(path, newline="", encoding="utf-8") as file:
        return list(csv.reader(file))


def formulas(folder):
    cells = [cell for path in Path(folder).rglob("*.csv") for row in rows_of(path) for cell in row]
    found = [
        cell for cell in cells if re.match(r"\s*[=+\-@＝]", cell) and not re.fullmatch(r"[-\d.e]+", cell)
    ]
    for book in map(openpyxl.load_workbook, Path(folder).glob("*.xlsx")):
        found += [cell.value for sheet in book for row in sheet for cell in row if cell.data_type == "f"]
    return found


def test_there_is_one_writer():
    writers = {"to_csv", "to_excel", "writer", "DictWriter", "savetxt"}
    package = Path(hj.__file__).parent
    found = [
        path.relative_to(package).as_posix()
        for path in package.rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        if isinstance(node, ast.Attribute | ast.alias)
        and getattr(node, "attr", getattr(node, "name", "")) in writers
    ]
    assert found == ["report/saved.py"]


def test_any_text_comes_back_from_a_table(tmp_path):
    chance = random.Random(0)
    for letters in ("=+-@＝' \t\n\",;a1", "=' \ra"):
        texts = ["".join(chance.choices(letters, k=chance.randint(1, 4))) for _ in range(500)]
        table = pd.DataFrame({"=name": texts, "value": [-0.1, float("nan")] * 250})
        entry = {"file": "t.csv", "text_columns": write_table(table, tmp_path / "t.csv")}
        assert formulas(tmp_path) == [] and len(rows_of(tmp_path / "t.csv")) == 501
        assert Result(tmp_path, {}).table(entry)["=name"].tolist() == texts
        pd.testing.assert_series_equal(Result(tmp_path, {}).table(entry)["value"], table["value"])


@pytest.mark.parametrize(
    "area", ["=3+3", "+North", "-South", "@home", "＝A1", "'=quoted", "'s-Hertogenbosch"]
)
def test_any_area_comes_back_from_a_file_of_data(tmp_path, area):
    write_table(pd.DataFrame({"area": area, "year": [2020, 2021], "change": [-1.5, 2]}), tmp_path / "d.csv")
    found = hj.read_data(tmp_path / "d.csv", area)
    assert (found["area"].tolist(), found["value"].tolist()) == ([area] * 2, [-1.5, 2])


@pytest.mark.parametrize("labels", [["=1+1", "-x"], ["007", "8"], ["NA", "2"], ["-1", "2"], ["1.10", "1.1"]])
def test_the_labels_of_draws_outlast_a_run_and_its_rerun(hivjax, labels):
    Path("mine.csv").write_text(f"draw,rate\n{labels[0]},0.1\n{labels[1]},0.2\n")
    hivjax("run decay.py --set draws=mine.csv")
    hivjax("run results --out again")
    assert formulas("results") == formulas("again") == []
    assert rows_of("again/draws.csv") == rows_of("results/draws.csv")
    assert [row[0].removeprefix("'") for row in rows_of("again/draws.csv")[1:]] == labels


@pytest.mark.slow
def test_a_fit_to_an_area_named_as_a_formula_reproduces(hivjax):
    shutil.copytree(GIVEN, ".", dirs_exist_ok=True)
    Path("=cases.csv").write_text(Path("cases.csv").read_text().replace("Made-up land", "=3+3"))
    hivjax("fit fit.toml --data ./=cases.csv")
    hivjax("fit results --out again")
    assert formulas("results") == formulas("again") == []
    assert hj.open_fit("results").area == hj.open_fit("again").area == "=3+3"
    assert rows_of("again/draws.csv") == rows_of("results/draws.csv")


def test_a_spreadsheets_total_is_not_taken_for_a_draw(hivjax):
    Path("mine.csv").write_text("draw,rate\n1,0.1\n2,0.2\nTotal ,0.3\n")
    assert "row named 'Total'" in hivjax("run decay.py --set draws=mine.csv", 1)
