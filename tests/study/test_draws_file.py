"""A file of draws reads the same however it was saved."""

import numpy as np
import openpyxl
import pytest

from hivjax.errors import HivjaxError, HivjaxWarning
from hivjax.study import draws_file

CLEAN = "draw,beta,phi\n1,0.0031,0.125\n2,0.0028,1.215\n"
EXPECTED = {"draw": [1, 2], "beta": [0.0031, 0.0028], "phi": [0.125, 1.215]}
SEMICOLONS = CLEAN.replace(",", ";")


@pytest.fixture(params=["pandas", "row by row"])
def read(request, tmp_path, monkeypatch):
    if request.param != "pandas":
        monkeypatch.setattr(draws_file, "_for_pandas", lambda *_: None)

    def read(text, encoding="utf-8"):
        (path := tmp_path / "d.csv").write_bytes(text.encode(encoding))
        return draws_file.read_draws_file(path).to_dict("list")

    return read


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32"])
def test_encodings(read, encoding):
    assert read(SEMICOLONS, encoding) == EXPECTED


def test_a_code_page_is_guessed_aloud(read):
    with pytest.warns(HivjaxWarning, match="'Ségou'.*misspelt, save it as UTF-8"):
        assert read("draw,beta\nSégou,1\n", "cp1252")["draw"] == ["Ségou"]


@pytest.mark.parametrize(
    "text",
    [
        SEMICOLONS.replace(".", ","),
        CLEAN.replace(",", "\t").replace("\n", "\r"),
        "sep=|\r\n" + CLEAN.replace(",", "|"),
        CLEAN.replace("\n2", "\n,,\n\n \xa0, ,\n2"),
        "\n,,\n" + CLEAN.replace("\n", ",,\r\n") + "\x1a",
        "".join(f",{line}\n" for line in CLEAN.split()),
        "Draws, 2025\n\n" + SEMICOLONS.replace(".", ","),
        'draw,beta,phi\n1,"0,0031","0,125"\n2,"0,0028","1,215"\n',
    ],
)
def test_separators_and_empty_rows(read, text):
    assert read(text) == EXPECTED


@pytest.mark.parametrize(("delimiter", "mark"), [",.", ";,", "\t."])
def test_every_digit(read, delimiter, mark):
    rng = np.random.default_rng(0)
    values = (rng.normal(size=(500, 2)) * 10.0 ** rng.integers(-30, 30, (500, 2))).tolist()
    text = "".join(f"{a!r}{delimiter}{b!r}\n" for a, b in values).replace(".", mark)
    assert list(map(list, zip(*read(f"a{delimiter}b\n{text}").values(), strict=True))) == values


def test_names_and_labels_are_kept_as_written(read):
    assert read("I[15–24;a|b]\n1\n") == {"I[15–24;a|b]": [1]}
    assert read("draw;I[a,b];I[c;d]\nx,y;0,5;2\n") == {"draw": ["x,y"], "I[a,b]": [0.5], "I[c;d]": [2]}
    assert read("a\n\t1.234\n") == read("\ta\n1.234\n") == {"a": [1.234]}
    assert read("chain,draw,a\n0,0,1.234\n") == {"a": [1.234]}


def test_a_draw_with_gaps_is_still_a_draw(read):
    with pytest.warns(HivjaxWarning, match="row 2 has no numbers"):
        found = read("a,b\nNA,nan\n1,\ninf,TRUE\n3\n")
    np.testing.assert_equal(found, {"a": [np.nan, 1, np.inf, 3], "b": [np.nan, np.nan, 1, np.nan]})


def test_a_gap_after_a_carriage_return_keeps_its_place(read):
    np.testing.assert_equal(read("a,b\r,0.5\r"), {"a": [np.nan], "b": [0.5]})


def test_a_late_number_may_settle_the_decimal_mark(read):
    assert read("a;b\n" + "1,250;1\n" * 99 + "0,5;1\n")["a"] == [1.25] * 99 + [0.5]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (CLEAN.replace("0.0028", "#DIV/0!"), r"d.csv, cell B3 \('#DIV/0!'\) is not a number"),
        ('\ndraw,a\n"x\ny",1\n\n,\nz,<5\n', "cell B6 .* not a number"),
        ("a,b\n1,5%\n", "cell B2 .* not a number"),
        ("a;b\n0,5;0.5\n", "cell B2 .* use one mark"),
        ("a;b\n12.000;1\n", "cell A2 .* thousands separator"),
        ("a,b\n0,5,0,25\n", "cell D2 .* no name .* decimal points"),
        (",a\nx,1\n", "cell A2 .* no name"),
        ("a,a\n1,2\n", "2 columns named 'a'"),
        ('a,b\n1,2\n"3,4\n5,6\n', "line 3 .* quotes"),
        ("a,b\n,\n", "no draws"),
        ("", "is empty"),
    ],
)
def test_a_fault_is_named(read, text, message):
    with pytest.raises(HivjaxError, match=message):
        read(text)


def test_a_workbook(tmp_path):
    book = openpyxl.Workbook()
    for row in [list(EXPECTED), [], *zip(*EXPECTED.values(), strict=True)]:
        book.active.append(row)
    book.save(path := tmp_path / "d.xlsx")
    assert draws_file.read_draws_file(path).to_dict("list") == EXPECTED
