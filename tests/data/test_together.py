"""Estimates, surveys and a workbook of many areas, read together as a fit reads them."""

import warnings

import openpyxl
import pandas as pd
import pytest

from hivjax.data import read_data
from hivjax.errors import HivjaxError
from hivjax.report.saved import write_table

pytestmark = pytest.mark.filterwarnings("ignore::hivjax.errors.HivjaxWarning")

ESTIMATES = "country,year,prevalence (%),prevalence among MSM (%)\nAvalon,2010,9,\nAvalon,2021,8,20"
SURVEYS = """\
Year,HIV prevalence (%),NumTested,UseDataInFit,Source
2010,11,900,FALSE,avalon2010dhs
2015,10,800,TRUE,avalon2015dhs
"""
UNDATED = [["country", "kp", "prevalence (%)"], ["Avalon", "MSM", 25], ["Lyonesse", "MSM", 5]]


def heard(*args, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        data = read_data(*args, **options)
    return data, [str(each.message) for each in caught]


def facts(data, *columns):
    return data[list(columns)].values.tolist()


@pytest.fixture
def book(tmp_path):
    def write(name="book.xlsx", **sheets):
        made = openpyxl.Workbook()
        made.remove(made.active)
        for title, rows in sheets.items():
            page = made.create_sheet(title)
            for row in rows:
                page.append(row)
        made.save(tmp_path / name)
        return tmp_path / name

    return write


@pytest.fixture
def strays(save):
    rows = [f"Avalon,{year},prevalence,0.483" for year in range(1990, 2020)]
    return save("\n".join(["country,year,indicator,proportion", *rows, "Lyonesse,2019,pse,2.1"]))


@pytest.mark.parametrize("unit", [None, "fraction"])
def test_a_stray_over_one_does_not_make_fractions_percentages(strays, unit):
    data, said = heard(strays, "Avalon", unit=unit)
    assert set(data.value) == {48.3} and set(data.unit) == {"%"}
    assert len(said) == (unit is None) and not any("2.1" in each for each in said)
    data, (said,) = heard(strays, "Lyonesse", unit=unit)
    assert facts(data, "value", "unit", "measure") == [[2.1, "", ""]]
    assert "is over 1 among fractions" in said


@pytest.mark.parametrize(
    ("header", "rows", "unit", "values", "message"),
    [
        ("value", "ART coverage,0.8,\nprevalence,12,", None, [80, 12], "read as fractions"),
        ("value", "ART coverage,80,\nprevalence,0.4,50", None, [80, 40], "read as fractions"),
        ("value", "ART coverage,80,\nprevalence,0.4,", None, [80, 0.4], "is read as 0.4 %"),
        ("proportion", "ART coverage,80,\nprevalence,0.4,", None, [80, 0.4], "is read as 0.4 %"),
        ("proportion", "pse,0.02,\npse,2.1,", None, [0.02, 2.1], "is read as 0.02 %"),
        ("percent", "ART coverage,0.8,\nprevalence,12,", None, [0.8, 12], "is read as 0.8 %"),
        ("percent", "ART coverage,80,\nprevalence,0.4,", None, [80, 0.4], None),
        ("value", "ART coverage,80,\nprevalence,0.4,", "fraction", [80, 40], None),
        ("value", "ART coverage,80,\nprevalence,0.4,", "%", [80, 0.4], None),
    ],
)
def test_a_small_share_beside_percentages_is_never_read_in_silence(save, header, rows, unit, values, message):
    lines = [f"{2010 + i},{row}" for i, row in enumerate(rows.splitlines())]
    data, said = heard(save("\n".join([f"year,indicator,{header},sample size", *lines])), unit=unit)
    assert data.value.tolist() == values and set(data.unit) == {"%"}
    assert [message in each for each in said] == [True] * bool(message)


def test_a_survey_alone_keeps_its_name_and_is_labelled(save):
    data, said = heard(save(SURVEYS))
    assert not said and facts(data, "indicator", "labels") == [
        ["prevalence", "use: inactive; source: avalon2010dhs"],
        ["prevalence", "source: avalon2015dhs"],
    ]
    data = read_data(save("year,study_id,prevalence (%),sample size\n2010,7,11,900\n2011,7,12,\n2012,8,9,"))
    assert data.labels.tolist() == ["source: study 7", "source: study 7", ""]


def test_a_survey_stays_out_of_an_estimates_series(save):
    unsourced = save("year,prevalence (%),sample size\n2010,12,70", "clinic.csv")
    data, said = heard([save(ESTIMATES, "a.csv"), save(SURVEYS), unsourced], "Avalon")
    assert not said and facts(data[data.group == "all"], "indicator", "value", "measure") == [
        ["prevalence", 9, "prevalence"],
        ["prevalence", 8, "prevalence"],
        ["prevalence_avalon2010dhs", 11, "prevalence"],
        ["prevalence_avalon2015dhs", 10, "prevalence"],
        ["prevalence_clinic", 12, "prevalence"],
    ]


def test_one_survey_in_two_files_counts_once_and_must_agree(save):
    assert len(read_data([save(SURVEYS), save(SURVEYS, "copy.csv")])) == 2
    with pytest.raises(HivjaxError, match="disagree"):
        read_data([save(SURVEYS), save(SURVEYS.replace(",11,", ",12,"), "revised.csv")])


def test_rows_of_one_year_are_told_apart_by_source_or_use(save):
    data = read_data(save(f"{SURVEYS}2015,9,,TRUE,model"))
    assert facts(data, "indicator", "value") == [
        ["prevalence", 11],
        ["prevalence", 9],
        ["prevalence_avalon2015dhs", 10],
    ]
    data = read_data(save(f"{SURVEYS}2015,9,300,FALSE,avalon2015dhs"))
    assert facts(data, "indicator", "labels")[-1] == [
        "prevalence_inactive",
        "use: inactive; source: avalon2015dhs",
    ]


def test_a_fit_takes_the_area_that_files_of_one_area_agree_on(save):
    many = save("country,year,plhiv\nLyonesse,2020,5\nAvalon,2020,7", "many.csv")
    files = [many, save(SURVEYS), save(ESTIMATES, "one.csv")]
    data, (said,) = heard(files, for_fit=True)
    pd.testing.assert_frame_equal(data, read_data(files, "Avalon"))
    assert all(name in said for name in ("the area is Avalon", "one.csv", "many.csv", "table.csv"))
    assert set(read_data(files).area) == {"", "Avalon", "Lyonesse"}
    assert set(read_data([many, files[2]], "Lyonesse", for_fit=True).area) == {"Lyonesse"}
    other = save("country,year,aids_deaths\nLyonesse,2020,1", "other.csv")
    assert set(read_data([many, files[2], other], for_fit=True).area) == {"Avalon", "Lyonesse"}
    assert not heard(files[2], for_fit=True)[1] and not heard(files[1], for_fit=True)[1]


def test_a_title_of_another_country_does_not_join_the_area_in_silence(save):
    files = [save("HIV in Kenya\nyear,plhiv\n2020,5"), save("country,year,diagnoses\nMalawi,2020,1", "a.csv")]
    assert any("the title names 'Kenya'" in each for each in heard(files, for_fit=True)[1])


def test_a_sheet_with_no_years_is_dated_from_its_note_and_an_option_wins(book):
    notes = [["Data", "Surveys for 2015"], ["Estimates", "Estimates for 2021 are given; see Lake (2022)."]]
    path = book("2024-08-27_book.xlsx", About=notes, Estimates=UNDATED)
    for options in ({}, {"for_fit": True}, {"sheet": "Estimates"}):
        data, said = heard(path, "Avalon", **options)
        assert data.year.tolist() == [2021] and "dated 2021, from the note on it in sheet 'About'" in said[-1]
    data, said = heard(path, "Avalon", as_of=2019, for_fit=True)
    assert data.year.tolist() == [2019] and not any("dated" in each for each in said)


def test_only_a_fit_dates_a_sheet_from_the_files_name(book):
    notes = [["Estimates", "From surveys for 2010-2023"]]
    path = book("2024-08-27_book.xlsx", About=notes, Estimates=UNDATED)
    data, said = heard(path, "Avalon", for_fit=True)
    assert data.year.tolist() == [2024] and "dated 2024, from the file's name" in said[-1]
    for undated, for_fit in ((path, False), (book("1990-to-2025.xlsx", Estimates=UNDATED), True)):
        with pytest.raises(HivjaxError, match="set as_of"):
            read_data(undated, for_fit=for_fit)


def test_a_guessed_year_joins_no_other_series_and_the_table_reads_back(save, book, tmp_path):
    files = [save(ESTIMATES, "a.csv"), save(SURVEYS), book("2021.xlsx", Estimates=UNDATED)]
    data = read_data(files, for_fit=True)
    assert facts(data[data.group == "msm"], "indicator", "value", "labels") == [
        ["prevalence_msm", 20, ""],
        ["prevalence_msm_sheet_estimates", 25, "source: sheet Estimates"],
    ]
    for table in (data, read_data(files[1])):
        write_table(table, tmp_path / "data.csv")
        back, said = heard(tmp_path / "data.csv", for_fit=True)
        pd.testing.assert_frame_equal(back, table, check_exact=True)
        assert not said


def test_warnings_are_few_and_about_the_area_asked_for(book):
    rows = [["country", "year", "kp", "record_id", "plhiv"], ["Avalon", 2020, "MSM", 1, 5]]
    rows += [["Lyonesse", 2020, "MSM", 2, 6], ["Lyonesse", 2020, "MSM", 3, 7]]
    path = book(About=[["Read me"]], Data=rows, Terms=[["Free to use"]], Estimates=UNDATED)
    (said,) = heard(path, "Avalon")[1]
    assert "skipped 3 sheets" in said and "as_of to the year of 'Estimates'" in said
    assert "2 rows, from row 3, share their labels" in heard(path, "Lyonesse")[1][-1]


def test_a_message_quotes_a_number_as_the_workbook_shows_it(book):
    _, said = heard(book(figures=[["year", "prevalence"], [2010, 0.125], [2011, 0.855]]))
    assert "('0.855')" in " ".join(said)
