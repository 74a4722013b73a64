"""An oversized sheet is refused before it is parsed, and no other is."""

import csv
import io
import random
import struct
import tracemalloc
import zipfile

import openpyxl
import pytest

from hivjax.data import delimited, limits, workbooks
from hivjax.data.sheets import load
from hivjax.errors import HivjaxError

SHEET = "xl/worksheets/sheet1.xml"
MAIN = "http://schemas.openxmlformats.org/spreadsheetml/2006/main"
STRINGS = (
    '<Override PartName="/xl/sharedStrings.xml" '
    'ContentType="application/vnd.openxmlformats-officedocument.spreadsheetml.sharedStrings+xml"/></Types>'
)


def read(path, sheet=None):
    return load(path, encoding=None, sheet=sheet)[0]


def xlsx(path, rows, dimension="A1", prefix=""):
    """A workbook whose first sheet has these rows. Of its shared strings, 0 and 2 are blank."""
    book, plain = openpyxl.Workbook(), io.BytesIO()
    book.create_sheet("small").append(["year"])
    book.save(plain)
    with zipfile.ZipFile(plain) as source:
        parts = {name: source.read(name).decode() for name in source.namelist()}
    strings = "<si><t/></si><si><t>a</t></si><si><t> \xa0</t></si><si><r><t>é</t></r></si>"
    parts["xl/sharedStrings.xml"] = f'<sst xmlns="{MAIN}">{strings}</sst>'
    parts["[Content_Types].xml"] = parts["[Content_Types].xml"].replace("</Types>", STRINGS)
    xml = f'<worksheet xmlns="{MAIN}"><dimension ref="{dimension}"/><sheetData>{rows}</sheetData></worksheet>'
    if prefix:
        xml = xml.replace("<", "<x:").replace("<x:/", "</x:").replace("xmlns=", "xmlns:x=")
    parts[SHEET] = xml
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        for name, text in parts.items():
            archive.writestr(name, text)
    return path


def column(letters, count, inside="<v>1</v>"):
    return "".join(f'<row r="{n}"><c r="{letters}{n}">{inside}</c></row>' for n in range(1, count + 1))


def state_size(path, name, size):
    content = bytearray(path.read_bytes())
    struct.pack_into("<I", content, content.rindex(name.encode()) - 22, size)
    path.write_bytes(content)


@pytest.fixture
def unparsed(monkeypatch):
    for module, name in ((delimited, "decode"), (workbooks, "_rows")):
        monkeypatch.setattr(module, name, lambda *_: pytest.fail("the file was parsed"))


@pytest.mark.parametrize(
    "text",
    [
        lambda: "1,2,3,4,5,6,7,8,9,0\n" * 2_000_001,
        lambda: "1;" * 20_000_001,
        lambda: "1\r" * 5000 + "\t" * 5000 + "1",
        lambda: 'sep=|\n5" pipe\n' + '"a,\n""b"\n' * 5000 + "|" * 5000 + "é",
        lambda: "\n" * 20_000_001,
    ],
    ids=["rows", "one row", "far cell", "quotes", "empty rows"],
)
def test_oversized_text_is_not_parsed(save, unparsed, text):
    with pytest.raises(HivjaxError, match="table.csv is past the limit of 20,000,000 cells.*split it"):
        read(save(text()))


@pytest.mark.parametrize("prefix", ["", "x"])
@pytest.mark.parametrize(
    "last",
    [
        '<row><c r="XFD2001"><v>1</v></c></row>',
        '<row><c t="s" r="XFD2001"><v>1</v></c></row>',
        "<row>" + "<c/>" * 16000 + "<c><v>1</v></c></row>",
    ],
    ids=["far cell", "string", "no addresses"],
)
def test_an_oversized_worksheet_is_not_parsed(tmp_path, unparsed, last, prefix):
    with pytest.raises(HivjaxError, match="sheet 'Sheet' is past the limit of 20,000,000 cells"):
        read(xlsx(tmp_path / "b.xlsx", column("A", 2000) + last, prefix=prefix))


def test_only_the_sheet_wanted_counts(tmp_path):
    assert read(xlsx(tmp_path / "b.xlsx", column("XFD", 2000)), "small").rows == [["year"]]


def test_far_off_formats_rows_and_dimensions_cost_nothing(tmp_path):
    rows = column("XFD", 2000, "") + '<row r="900000000"><c r="B900000000"><v>7</v></c></row>'
    sheet = read(xlsx(tmp_path / "b.xlsx", rows, "A1:XFD1048576"))
    assert (sheet.rows, sheet.address(0, 1)) == ([["", "7"]], "B900000000")


def test_an_overstated_size_is_measured(tmp_path):
    state_size(path := xlsx(tmp_path / "b.xlsx", column("A", 1)), SHEET, 4_000_000_000)
    assert read(path).rows == [["1"]]


def test_an_understated_size_is_not_unpacked(tmp_path):
    with zipfile.ZipFile(path := tmp_path / "b.xlsx", "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        archive.writestr("[Content_Types].xml", bytes(30_000_000))
    state_size(path, "[Content_Types].xml", 1000)
    tracemalloc.start()
    try:
        with pytest.raises(HivjaxError, match="not a readable xlsx"):
            read(path)
        assert tracemalloc.get_traced_memory()[1] < 10_000_000
    finally:
        tracemalloc.stop()


def check_the_limit_is_exact(path, monkeypatch, chunk):
    """It is read with the limit at its own size, and refused unparsed with one cell less."""
    rows = read(path).rows
    with monkeypatch.context() as patch:
        patch.setattr(limits, "CHUNK", chunk)
        patch.setattr(limits, "MAX_CELLS", len(rows) * len(rows[0]))
        assert read(path).rows == rows
        patch.setattr(limits, "MAX_CELLS", limits.MAX_CELLS - 1)
        patch.setattr(delimited, "decode", None)
        patch.setattr(workbooks, "_rows", None)
        with pytest.raises(HivjaxError, match="past the limit"):
            read(path)


@pytest.mark.parametrize("seed", range(40))
def test_text_is_counted_as_it_is_parsed(save, monkeypatch, seed):
    rng = random.Random(seed)
    mark, out = rng.choice(",;\t|"), io.StringIO()
    cells = ["", "", "", " ", "\xa0", "1", "é", f"a{mark}b", "a\nb\n", f'"{mark}"x"', "STRAY", "\n"]
    rows = [rng.choices(cells, k=rng.randrange(9)) for _ in range(20)]
    quoting = rng.choice([csv.QUOTE_MINIMAL, csv.QUOTE_ALL])
    end = rng.choice(["\n", "\r\n"])
    csv.writer(out, delimiter=mark, quoting=quoting, lineterminator=end).writerows(rows)
    text = out.getvalue().replace('"STRAY"', "STRAY").replace("STRAY", '5" pipe')
    path = save(f"sep={mark}\n{text}", encoding=rng.choice(["utf-8-sig", "utf-16"]))
    check_the_limit_is_exact(path, monkeypatch, rng.choice([1, 3, 16, 1000]))


@pytest.mark.parametrize("seed", range(10))
def test_a_worksheet_is_counted_as_it_is_parsed(tmp_path, monkeypatch, seed):
    rng = random.Random(seed)
    cells = [
        *("/>", "></c>", "><v>1</v></c>", "><f>A1</f><v/></c>", "><f>A1</f><v>2</v></c>"),
        *(f' t="s"><v>{number}</v></c>' for number in range(4)),
        *(f' t="inlineStr"><is><t>{text}</t></is></c>' for text in ("", " ", "x")),
    ]
    rows = ""
    for n in range(1, 20):
        places = sorted(rng.sample(range(rng.choice([30, 800])), rng.randrange(4)))
        row = "".join(f'<c r="{limits.column_letters(at)}{n}"{rng.choice(cells)}' for at in places)
        rows += f'<row r="{n}">{row}</row>'
    path = xlsx(tmp_path / "b.xlsx", rows, prefix=rng.choice(["", "x"]))
    check_the_limit_is_exact(path, monkeypatch, rng.choice([150, 400, 10_000]))
