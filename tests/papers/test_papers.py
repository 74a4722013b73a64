"""The five papers' scripts, run once as a user would, against independent values and their README."""

import re
import subprocess
import sys
from decimal import Decimal
from pathlib import Path

import pandas as pd
import pytest
from matplotlib.image import imread
from pytest import approx

ROOT = Path(__file__).parent.parent.parent
PAGE = (ROOT / "experiments" / "papers" / "README.md").read_text(encoding="utf-8")
TABLES = dict(re.findall(r"^`(\w+/[^`]+\.csv)`\n\n((?:\|.*\n)+)", PAGE, re.MULTILINE))

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def output(tmp_path_factory):
    folder = tmp_path_factory.mktemp("papers")
    command = [sys.executable, ROOT / "experiments" / "papers" / "run.py", folder]
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True, timeout=1800)
    assert done.returncode == 0, done.stderr
    return folder


@pytest.fixture
def read(output):
    return lambda name: pd.read_csv(output / f"{name}.csv", index_col=0)


@pytest.mark.parametrize(
    ("name", "column", "count"),
    [
        ("media_awareness/strategies", "objective", 4),
        ("media_treatment/table1", "cost ours", 8),
        ("aware_sica/table6", "ours", 8),
        ("seiat/strategies", "objective", 4),
        ("screen_treat/objectives", "objective", 5),
    ],
)
def test_objectives_match_collocation(read, reference, name, column, count):
    known = reference[name.split("/")[0]]
    known = {"none": known["no_control"], **known["optimum"]}
    ours = read(name)[column]
    assert len(ours) == count
    assert ours.to_dict() == approx({each: known[each]["objective"] for each in ours.index}, rel=1e-5)


def test_media_awareness(read):
    expected = [500, 118.510545, 7.431562, 38.377309, 909.146813, 3.198109]
    assert list(read("media_awareness/values")["ours"]) == approx(expected, rel=1e-6)
    aware = read("media_awareness/strategies")["S_a"]
    assert list(aware[["none", "u1+u2"]]) == approx([11.5, 6.8], abs=0.05)
    assert read("media_awareness/weights")["S_a"].max() < aware["none"]


def test_media_treatment(read, reference):
    final = read("media_treatment/table1").filter(like="ours")
    for strategy, known in reference["media_treatment"]["optimum"].items():
        for state in ("I_u", "I_a", "T"):
            assert final.loc[strategy, f"{state} ours"] == approx(known["final_state"][state], rel=1e-3)
    r0, sizes, costs, averted, icers = read("media_treatment/values")["ours"]
    assert r0 == approx(1713.526, rel=1e-6)
    assert max(sizes, costs) < 1.2 and averted < 16 and icers < 40
    table = read("media_treatment/table1").dropna()
    assert list(table["cost printed"].rank()) == list(table["cost ours"].rank())
    ratios = read("media_treatment/tables1-4_icers")
    assert list(ratios["from its columns"]) == approx(list(ratios["printed"]), rel=0.04)
    assert list(read("media_treatment/frontier_of_printed").query("status == 'frontier'").index) == [
        "u1+u2+u3"
    ]


def test_aware_sica(read):
    values, table = read("aware_sica/values"), read("aware_sica/table4")
    expected = [2.276325, 0.189602, 7758091, 12758904, 29357127, 48573.67, 3727728]
    assert list(values["ours"]) == approx(expected, rel=3e-6)
    assert values.loc["endemic force of infection", "printed"] == approx(0.0279, abs=5e-5)
    indices = [-0.0260603, 1, -0.123638, -0.859493, 0.444262, 0.000216493, -0.000232096, -0.435055, -0.438944]
    assert list(table["index ours"]) == approx(indices, rel=5e-6)
    assert table.filter(like="% linear").values == approx(table.filter(like="% printed").values, abs=1e-4)
    assert table.loc["gamma", "+10 % exact"] == approx(2.0962, abs=5e-5)


def test_seiat(read):
    values = list(read("seiat/values")["ours"])
    assert values[:3] == approx([0.0125714, 22, 10.857], rel=2e-5)
    assert values[3:] == approx([726, 9263, 2087, 2264], abs=0.5)


def test_screen_treat(read):
    expected = [29.9306, 13.1565, 1.8277, 0.6039, 2007]
    assert list(read("screen_treat/values")["ours"]) == approx(expected, abs=5e-5)
    table = read("screen_treat/table3")
    assert list(table["person-years ours"]) == approx([1_258_265, 341_300, 357_100, 86_800, 40_000], abs=50)
    assert list(table["index from its person-years"]) == approx([0, 88.98, 92.66, 89.77, 98.53], abs=0.005)
    redone = read("screen_treat/table4").filter(like="from its totals").loc["v1+v2+v3"]
    assert list(redone) == approx([528_053, 35_399_311], abs=0.5)
    assert list(read("screen_treat/prcc").query("`p-value at p0` > 0.01").index) == ["psi"]
    for name in ("figure14_q1", "figure15_q2", "figure16_q3"):
        weighted = read(f"screen_treat/{name}")
        assert (weighted["objective"].diff().dropna() > 0).all()
        assert list(weighted["person-years"]) == approx([40_000] * 3, rel=1e-3)


@pytest.mark.parametrize(
    ("paper", "count"),
    [("media_awareness", 7), ("media_treatment", 3), ("aware_sica", 6), ("seiat", 6), ("screen_treat", 17)],
)
def test_each_paper_has_its_figures_and_a_table_on_the_page(output, paper, count):
    assert [imread(path).std() > 0 for path in (output / paper).glob("*.png")] == [True] * count
    assert any(name.startswith(paper) for name in TABLES)


@pytest.mark.parametrize("name", TABLES)
def test_the_page_shows_what_the_scripts_write(output, name):
    lines = TABLES[name].splitlines()
    header, _, *rows = ([cell.strip() for cell in line.strip("|").split("|")] for line in lines)
    written = pd.read_csv(output / name)
    for index, row in enumerate(rows):
        for column, shown in zip(header, row, strict=True):
            value = written.loc[index, column]
            if shown == "–":
                assert pd.isna(value), (column, row)
            elif isinstance(value, str):
                assert shown == value, (column, row)
            else:
                number = Decimal(shown.replace(",", ""))
                # Half of the last digit shown, and room for where the optimiser stops.
                allowed = 0.51 * 10.0 ** number.as_tuple().exponent + 2e-4 * abs(value)
                assert float(number) == approx(value, abs=allowed), (column, row)
