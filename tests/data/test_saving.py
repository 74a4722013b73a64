"""A table as people save it reads as the clean one does."""

import csv
import io
import random
import zipfile

import openpyxl
import pytest

from hivjax.data import read_data
from hivjax.errors import HivjaxError, HivjaxWarning

CLEAN = "country,year,plhiv,Prevalence (15–49) (%)\nCôte d’Ivoire,2010,12000,1.5\nTürkiye,2011,<500,0.125\n"
EXPECTED = [
    ["Côte d'Ivoire", "CIV", "plhiv", 2010, 12000],
    ["Côte d'Ivoire", "CIV", "prevalence_15_49", 2010, 1.5],
    ["Türkiye", "TUR", "plhiv", 2011, 500],
    ["Türkiye", "TUR", "prevalence_15_49", 2011, 0.125],
]


def rows(path, **options):
    return read_data(path, **options)[["area", "code", "indicator", "year", "value"]].values.tolist()


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252", "mac_roman"]
)
@pytest.mark.filterwarnings("error")
def test_encodings(save, encoding):
    assert rows(save(CLEAN, encoding=encoding)) == EXPECTED


@pytest.mark.parametrize(
    "text",
    [
        CLEAN.replace(",", ";").replace(".", ",").replace("12000", "12.000"),
        "sep=|\n" + CLEAN.replace(",", "|"),
        CLEAN.replace(",", "\t").replace("\n", "\r"),
        CLEAN.replace(",", " ,\xa0").replace("\n", ",,\r\n,,\r\n").replace("12000", "12\u202f000"),
        "Report, 2025\nTitle: HIV | 2010 | 2011 | 2012 | 2013\n\n" + CLEAN + "\n* provisional\n",
    ],
)
def test_delimiters_spaces_and_titles(save, text):
    assert rows(save(text)) == EXPECTED


def test_a_code_page_in_doubt_names_the_option(save):
    path = save("area,year,plhiv\nМосква,2010,5\n", encoding="cp1251")
    with pytest.raises(HivjaxError, match="line 2.*set encoding"):
        read_data(path)
    assert read_data(path, encoding="cp1251").area.item() == "Москва"
    with pytest.warns(HivjaxWarning, match="read as cp1252, which gives 'Ségou'"):
        assert rows(save("area,year,plhiv\nSégou,2010,5\n", encoding="cp1252"))[0][0] == "Ségou"


@pytest.mark.parametrize("text", ["year;plhiv\n2010;12.000\n", "year,plhiv\n2010,12.000\n"])
def test_a_decimal_mark_in_doubt_names_the_cell_and_the_option(save, text):
    with pytest.raises(HivjaxError, match=r"table.csv, cell B2 \('12.000'\).*set decimal"):
        read_data(save(text))
    assert read_data(save(text), decimal=",").value.item() == 12000
    assert read_data(save(text), decimal=".").value.item() == 12


def test_two_decimal_marks_are_refused(save):
    with pytest.raises(HivjaxError, match="B3 .* decimal comma, but cell B2"):
        read_data(save("year;rate\n2010;0.5\n2011;0,5\n"))


@pytest.mark.parametrize(
    ("cell", "value"),
    [
        ("8.2 m", 8_200_000),
        ("1000 000", 1e6),
        ("1,23,456", 123456),
        ("1.5E+03", 1500),
        ("120²", 120),
        ("0", 0),
    ],
)
def test_ways_to_write_a_number(save, cell, value):
    assert read_data(save(f'year,plhiv\n2010,"{cell}"\n')).value.item() == value


@pytest.mark.parametrize("cell", ["12 34", "1,2,3", "100-200", "inf", "1e999", "about 5", "5 [4]"])
def test_near_numbers_are_refused(save, cell):
    with pytest.raises(HivjaxError, match="is not a number"):
        read_data(save(f'year,plhiv\n2010,"{cell}"\n'))


@pytest.mark.parametrize("seed", range(25))
def test_random_numbers_in_random_dress(save, seed):
    rng = random.Random(seed)
    decimal = rng.choice(".,")
    thousands = rng.choice(["", " ", "\xa0", "\u2009", "'", "." if decimal == "," else ","])
    truth = {
        year: (rng.choice(["", "<", ">"]), rng.randrange(10 ** rng.randint(1, 11)) / 100)
        for year in range(1990, 2020)
    }
    out = io.StringIO()
    writer = csv.writer(out, delimiter=rng.choice(",;\t|"))
    writer.writerows([["year", "plhiv"], [2020, rng.choice(["...", "…", "", "NA", "No data", "–"])]])
    for year, (sign, value) in truth.items():
        digits = f"{value:,.2f}".translate({ord(","): thousands, ord("."): decimal})
        writer.writerow([year, rng.choice(["", " "]) + sign + rng.choice(["", " "]) + digits])
    data = read_data(save(out.getvalue()))
    assert {row.year: (row.censoring, row.value) for row in data.itertuples()} == truth


@pytest.mark.parametrize("seed", range(25))
def test_random_headers_in_random_order(save, seed):
    rng = random.Random(seed)
    columns = [
        (rng.choice(["Year", "Time period"]), 2015),
        (rng.choice(["Country", "Entity", "Area"]), "Avalon"),
    ]
    for size, names in [
        (10, ["AIDS-related deaths", "aids_deaths"]),
        (100, ["New HIV infections", "Adults and children newly infected with HIV"]),
    ]:
        name, form = rng.choice(names), rng.choice(["{}_{}", "{} ({})", "{} - {}", "{}\n{}"])
        low, high = rng.choice([("low", "high"), ("lower", "upper"), ("low estimate", "high estimate")])
        columns += [(name, size), (form.format(name, low), size - 1), (form.format(name, high), size + 1)]
    rng.shuffle(columns)
    out = io.StringIO()
    dress = [str.upper, str.lower, " {} ".format, lambda text: text.replace(" ", "\xa0")]
    csv.writer(out).writerows(
        [[rng.choice(dress)(name) for name, _ in columns], [cell for _, cell in columns]]
    )
    data = read_data(save(out.getvalue()))
    assert data[["area", "indicator", "year", "value", "lower", "upper"]].values.tolist() == [
        ["Avalon", "aids_deaths", 2015, 10, 9, 11],
        ["Avalon", "new_infections", 2015, 100, 99, 101],
    ]


@pytest.fixture
def workbook(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Read me first"])
    page = book.create_sheet("figures")
    page.append(["year", "on ART", "plhiv"])
    page.append([2010, 0.86, 1.234])
    page["B2"].number_format = "0%"
    book.save(tmp_path / "book.xlsx")
    return tmp_path / "book.xlsx"


def test_workbook_numbers_percentages_and_sheets(workbook):
    expected = [["", "", "on_art_percent", 2010, 86], ["", "", "plhiv", 2010, 1.234]]
    with pytest.warns(HivjaxWarning, match="skipped a sheet: book.xlsx, sheet 'Sheet'"):
        assert rows(workbook) == expected
    assert rows(workbook, sheet="figures", decimal=",") == expected
    with pytest.raises(HivjaxError, match="did you mean 'figures'"):
        read_data(workbook, sheet="figure")


def test_damaged_and_missing_files(workbook):
    workbook.write_bytes(workbook.read_bytes()[:2000])
    with pytest.raises(HivjaxError, match="not a readable xlsx"):
        read_data(workbook)
    with pytest.raises(HivjaxError, match="did you mean 'book.xlsx'"):
        read_data(workbook.with_name("bok.xlsx"))


def test_size_limits(save, workbook):
    with (path := save("year,plhiv\n")).open("ab") as file:
        file.truncate(201_000_000)
    with pytest.raises(HivjaxError, match="201 MB, past the limit of 200 MB"):
        read_data(path)
    archive = zipfile.ZipFile(workbook, "a", zipfile.ZIP_DEFLATED, compresslevel=1)
    with archive, archive.open("xl/worksheets/sheet9.xml", "w") as member:
        member.writelines(bytes(1_000_000) for _ in range(201))
    with pytest.raises(HivjaxError, match="past the limit of 200 MB"):
        read_data(workbook)
