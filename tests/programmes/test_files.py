"""The spreadsheet, the study's section and the command."""

import shlex
from pathlib import Path

import numpy as np
import openpyxl
import pytest

import hivjax as hj
from hivjax.cli import main
from hivjax.study.folder import result_folder
from hivjax.study.programmes import build_programmes
from hivjax.study.programmes_reader import read_programmes
from hivjax.study.programmes_template import write_template
from hivjax.study.reading import load_study

HEAD = "programme;item;parameter;value;low;high;source\n"
PREP = "prep;targets;;S\nprep;unit cost;;60;40;90;a study\nprep;ratio;risk;0.3\n"
OWN = hj.Programmes(
    {
        "prep": {"targets": "S", "unit_cost": (60, 40, 90, "a study"), "effects": {"risk": {"ratio": 0.3}}},
        "art": {"places": ["T", "V"], "unit_cost": 100},
    }
)


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def typed(text):
    Path("typed.csv").write_text(text, "utf-8")
    return read_programmes("typed.csv")


def random_programmes(generator):
    def number(scale):
        low, value, high = np.sort(generator.uniform(0.1, 0.9, 3) * scale).round(3).tolist()
        return (*([value, low, high] if generator.random() < 0.5 else [value]), text())

    def text():
        return str(generator.choice(["", "=1+1", "@a, 'b'; \"c\"", "+ Müller 2020", "15-24", "2020", "1.5"]))

    kinds = [
        {"spending": number(1e6)},
        {"spending": 0},
        {
            "places": ["T", "V"],
            "spending": number(1e3),
            "excess_leave_by": ["stop_T", "stop_V"],
            "fill_rate": 4,
        },
        {"targets": ["S[a+b,50+]", "D"], "unit_cost": number(10), "coverage": number(0.5), "floor": "12.5%"},
        {
            "targets": "S",
            "unit_cost": 1.125,
            "ceiling": 1e9,
            "effects": {"a[b,c]": {"ratio": number(2)}, "d": {"adds": -1.5}},
        },
    ]
    chosen = generator.permutation(len(kinds))[: generator.integers(1, 6)]
    return hj.Programmes(
        {f"p{i}": kinds[i] | {"description": text(), "group": text()} for i in chosen},
        overlap="nested",
        overlaps={"a[b]": "additive"},
        currency="€",
    )


@pytest.mark.parametrize("suffix", ["xlsx", "csv"])
@pytest.mark.parametrize("seed", range(8))
def test_what_is_written_reads_back(clinic, suffix, seed):
    programmes = random_programmes(np.random.default_rng(seed))
    write_template(Path(f"p.{suffix}"), clinic, programmes)
    assert read_programmes(f"p.{suffix}") == programmes


def test_text_is_never_a_formula(clinic):
    programmes = OWN.replace({"art": {"description": "=1+1"}})
    write_template(Path("p.xlsx"), clinic, programmes)
    write_template(Path("p.csv"), clinic, programmes)
    assert "f" not in {cell.data_type for cell in openpyxl.load_workbook("p.xlsx")["programmes"]["D"]}
    assert ",'=1+1," in Path("p.csv").read_text("utf-8")


def test_a_sheet_as_people_type_it():
    found = typed(
        "Our costs\n\nSource; High;Low;VALUE;Parameter;Item;Program;notes\n"
        ";;;S + D;;Targets;prep\n"
        "a study;;;1 060,5 (40-2000);;Unit Cost;;checked\n"
        "Assumed;30%;10%;20 %;;coverage\n"
        ";;;-;;spending\n;;;50%;;floor\n;;;Additive;;overlap\n;;;5;;spending;# old\nA footnote\n"
    )
    prep = hj.Programme(
        targets=["S", "D"], unit_cost=(1060.5, 40, 2000, "a study"), coverage=(0.2, 0.1, 0.3), floor="50%"
    )
    assert found == hj.Programmes({"prep": prep}, overlap="additive")


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("prep;coverage;;40", r"D5 \('40'\): in programme 'prep', .*0.4 for 40 %"),
        ("prep;coverage;;unknown", "D5 .* is not a number"),
        ("prep;coverage;;<0.1", "D5 .* is not a number"),
        ("prep;coverage;;0,4", "D5 .* has a decimal comma, but cell D4"),
        ("prep;coverage;;;0.1;0.2", "D5 has no value"),
        ("prep;coverage;;0.2;0.1", "D5 .*give both low and high"),
        ("prep;covrage;;0.2", "B5 .*did you mean 'coverage'"),
        ("prep;unit cost;;50", "B5 .* repeats row 3"),
        ("prep;spending;;5%", "D5 .* is a percentage"),
        ("prep;ratio;die;60%", "D5 .* 0.4 for a fall of 60 %"),
        ("prep;ratio;die;-1", "D5 .*negative"),
        ("prep;ratio;die", "D5 has no value"),
        ("prep;adds;;1", "C5 .* name the parameter"),
        ("prep;floor;;1;0;2", "E5 .* is a range"),
        ("prep;overlap;;nested", "A5 .* is for all"),
        (";overlap;risk;nestd", "D5 .*did you mean 'nested'"),
        (";format;;2", "D5 .* upgrade"),
        ("my prep;spending;;1", "A5 .* needs another name"),
        ("vmmc;unit cost;;1", "A5 .* there are no targets"),
    ],
)
def test_a_mistake_names_its_cell(line, words):
    with pytest.raises(hj.HivjaxError, match=f"typed.csv, cell {words}"):
        typed(HEAD + PREP + line)


def test_a_number_in_doubt_is_not_guessed():
    with pytest.raises(hj.HivjaxError, match="D2 .* thousands separator"):
        typed(HEAD + "admin;spending;;1.500")


def test_a_study_changes_the_models_own(clinic):
    Path("s.toml").write_text(
        'model = "seiat"\n[programmes]\nart = false\noverlap = "nested"\n'
        "[programmes.admin]\nspending = [5, 4, 7]\n[programmes.prep]\ncoverage = 0.1\n"
    )
    sets = ["programmes.prep.unit_cost=45", "programmes.prep.floor=50%", "programmes.prep.effects.risk=false"]
    found = build_programmes(load_study("s.toml", sets), clinic.replace(programmes=OWN))
    prep = {"targets": "S", "unit_cost": 45, "coverage": 0.1, "floor": "50%"}
    assert found == hj.Programmes({"prep": prep, "admin": {"spending": (5, 4, 7)}}, overlap="nested")
    assert build_programmes(load_study("seiat"), clinic.replace(programmes=OWN)) == OWN
    assert build_programmes(load_study("seiat"), clinic) is None
    with pytest.raises(hj.HivjaxError, match="programmes.prep is 60; give a programme's table"):
        load_study("seiat", ["programmes.prep=60"])


@pytest.mark.parametrize("option", ["typed.csv", Path("typed.csv"), {"file": "typed.csv"}])
def test_a_spreadsheet_stands_in_for_the_models_own(clinic, option):
    typed(HEAD + PREP)
    study = load_study("seiat", ["programmes.prep.unit_cost=45"], programmes=option)
    expected = OWN.replace({"art": None, "prep": {"unit_cost": 45}})
    assert build_programmes(study, clinic.replace(programmes=OWN)) == expected


@pytest.mark.slow
def test_a_result_holds_its_spreadsheet(clinic):
    write_template(Path("mine/costs.xlsx"), clinic, OWN)
    Path("mine/s.toml").write_text('model = "seiat"\n[programmes]\nfile = "costs.xlsx"\nart = false\n')
    with result_folder("out", "plan", load_study("mine/s.toml"), clinic):
        pass
    Path("mine/costs.xlsx").unlink()
    Path("out").rename("moved")
    assert build_programmes(load_study("moved"), clinic) == OWN.replace({"art": None})


def test_the_command_writes_an_example_and_overwrites_nothing(capsys):
    def run(command):
        with pytest.raises(SystemExit) as ended:
            main(shlex.split(command))
        return ended.value.code, capsys.readouterr().err

    assert run("programmes seiat") == (0, "")
    with pytest.raises(hj.HivjaxError, match="sheet 'programmes' has no programmes"):
        read_programmes("programmes.xlsx")
    book = openpyxl.load_workbook("programmes.xlsx")
    assert set(hj.models.seiat.parameters) <= {cell.value for cell in book["names"]["A"]}
    for cell in book["programmes"]["A"]:
        cell.value = cell.value and cell.value.replace("# example", "outreach")
    book.save("programmes.xlsx")
    assert "add --overwrite" in run("programmes seiat")[1]
    assert "is an input" in run("programmes seiat --set programmes=programmes.xlsx --overwrite")[1]
    assert "ends in .xlsx or .csv" in run("programmes seiat --out results")[1]
    assert list(read_programmes("programmes.xlsx")) == ["outreach"]
    assert run("programmes seiat --overwrite") == (0, "")
