"""Spot values, read by eye from the publishers' own files."""

import pandas as pd
import pytest

from hivjax.data import read_data
from hivjax.errors import HivjaxError, HivjaxWarning
from hivjax.report.saved import write_table

ESTIMATES = "unaids/HIV2025Estimates_ByYear.csv"
CASCADE = "unaids/HIV-Test-&-Treat_ByYear.csv"
POPULATION = "worldbank/API_SP.POP.TOTL*"
REGION = "Western and central Europe and North America"

pytestmark = pytest.mark.filterwarnings("ignore::hivjax.errors.HivjaxWarning")


def spot(data, code, indicator, year):
    (row,) = data[(data.code == code) & (data.indicator == indicator) & (data.year == year)].itertuples()
    numbers = zip(
        (row.censoring, row.lower_censoring, row.upper_censoring),
        (row.value, row.lower, row.upper),
        strict=True,
    )
    return " ".join(f"{sign}{number:.10g}" for sign, number in numbers if pd.notna(number))


@pytest.fixture(scope="module")
def joined(published):
    files = [next(published.glob(name)) for name in (ESTIMATES, CASCADE, POPULATION)]
    return read_data(files, ["malawi", "Cabo Verde", "IDN", "Tanzania", REGION])


@pytest.mark.parametrize(
    ("code", "indicator", "year", "expected"),
    [
        ("MWI", "new_infections", 2024, "12000 9300 16000"),
        ("CPV", "new_infections", 2024, "<500 <200 <500"),
        ("UNAWCENA", "new_infections", 2024, "62000 51000 72000"),
        ("IDN", "new_infections", 2024, "25000 23000 28000"),
        ("IDN", "plhiv", 2024, "570000 520000 620000"),
        ("IDN", "aids_deaths", 2024, "24000 21000 27000"),
        ("MWI", "diagnosed_percent", 2024, "95 91 >98"),
        ("MWI", "on_art_percent", 2024, "90 86 98"),
        ("MWI", "suppressed_percent", 2024, "86 82 93"),
        ("MWI", "on_art", 2024, "896035"),
        ("MWI", "diagnosed_15plus", 2024, "903083"),
        ("IDN", "population", 2022, "275501339"),
    ],
)
def test_unaids_with_world_bank(joined, code, indicator, year, expected):
    assert spot(joined, code, indicator, year) == expected


def test_files_join_on_one_area(joined):
    assert not joined.duplicated(["area", "indicator", "year"]).any()
    tanzania = joined[joined.code == "TZA"]
    assert set(tanzania.area) == {"United Republic of Tanzania"}
    assert tanzania.source.nunique() == 3


@pytest.mark.parametrize(
    ("pattern", "code", "indicator", "year", "expected"),
    [
        ("aidsinfo/New*", "USA", "new_infections", 2019, "35000 30000 40000"),
        ("aidsinfo/*(#)*", "IDN", "on_art", 2020, "142906"),
        ("worldbank/*INCD*", "IDN", "incidence_15_49", 2021, "0.16"),
        ("worldbank/*ARTC*", "IDN", "on_art_percent", 2017, "14"),
        ("owid/*", "MWI", "on_art_percent", 2020, "86"),
        ("who/*", "IDN", "plhiv", 2020, "540000 510000 570000"),
        ("cdc/*titled*", "USA", "diagnoses_13plus", 2019, "36528"),
        ("cdc/*diagnoses*2022*", "USA", "diagnoses_13plus", 2019, "36349"),
        ("cdc/*diagnoses*2022*", "USA", "diagnoses_13plus", 2020, "30403"),
        ("cdc/*diagnoses*2022*", "USA", "diagnoses_13plus", 2022, "37660"),
        ("cdc/*prevalence*", "USA", "diagnosed_13plus", 2022, "1088862"),
        ("cdc-groups/*diagnoses*", "USA", "diagnoses_55_64", 2022, "2839"),
        ("cdc-groups/*deaths*", "USA", "deaths_among_diagnosed_women_13plus", 2022, "4596"),
        ("unicef/*", "MWI", "new_infections_10_19", 2023, "1600"),
        ("unicef/*", "MWI", "new_infections_women_10_19", 2023, "1500"),
        ("unicef/*", "MWI", "new_infections_men_10_19", 2023, "<200"),
        ("dhs/*", "ZMB", "prevalence_women_15_49", 2002, "17.8 12.8 22.7"),
        ("wpp/*", "GBR", "population", 1950, "50616019"),
        ("keypops/*.csv", "MWI", "prevalence_msm_18_44", 2017, "17.85714 10.35331 27.73672"),
    ],
)
def test_other_publishers(published, pattern, code, indicator, year, expected):
    assert spot(read_data(published.glob(pattern), code), code, indicator, year) == expected


def test_aidsinfo_files_are_named_by_their_file_names(published):
    data = read_data(sorted(published.glob("aidsinfo/*")))
    assert set(data.indicator) == {"aids_deaths", "new_infections", "plhiv", "on_art", "on_art_percent"}
    assert (data.code != "").all()


def test_surveys_have_the_number_tested(published):
    data = read_data(published.glob("dhs/*")).query("indicator == 'prevalence_women_15_49' and year == 2002")
    assert (data.sample_size.item(), data.unit.item()) == (2133, "%")
    data = read_data(published.glob("keypops/*.csv"))
    assert len(data) == 144
    assert data.query("indicator == 'prevalence_msm_18_44'").sample_size.item() == 84


def test_all_causes_are_not_hiv(published):
    assert set(read_data(published.glob("gbd/*")).measure) == {""}


def test_a_described_foreign_file(published):
    columns = {"nama_kabupaten_kota": "area", "kelompok_umur": "age", "jumlah_kasus": "diagnoses"}
    data = read_data(published.glob("westjava/*"), "Kabupaten Bogor", columns=columns)
    assert data.query("indicator == 'diagnoses_women_0_4' and year == 2019").value.item() == 7


@pytest.mark.slow
def test_key_population_workbook(published):
    data = read_data(published.glob("keypops/2024*"), "Malawi", as_of=2022)
    assert spot(data, "MWI", "population_female_sex_workers", 2022) == "70199 34876 135034"
    assert spot(data, "MWI", "prevalence_female_sex_workers", 2022) == "42.59 30.3 54.53"
    assert spot(data, "MWI", "on_art_percent_female_sex_workers", 2022).startswith("86.59 ")
    assert "all" not in set(data.group)


@pytest.mark.slow
def test_spectrum_surveys_and_key_populations_are_read_together_for_a_fit(published, tmp_path):
    files = [
        next(published.glob(name)) for name in ("spectrum/demo_mwi2024*", "keypops/*.csv", "keypops/2024*")
    ]
    with pytest.warns(HivjaxWarning) as notices:
        data = read_data(files, for_fit=True)
    assert len(notices) == 4 and set(data.code) == {"MWI"}
    assert spot(data, "MWI", "population_female_sex_workers", 2021) == "39004"
    assert spot(data, "MWI", "population_female_sex_workers_sheet_estimates", 2021) == "70199 34876 135034"
    surveys = data[data.source == files[1].name]
    assert len(surveys) == 144 and surveys.labels.str.contains("source: ").all()
    assert data.query("measure == 'prevalence' and sample_size == 375").value.item() == 57.1
    write_table(data, tmp_path / "data.csv")
    pd.testing.assert_frame_equal(read_data(tmp_path / "data.csv"), data, check_exact=True)


def test_two_releases_are_not_mixed(published):
    with pytest.raises(HivjaxError, match="disagree on diagnoses_13plus.*prefer"):
        read_data(published.glob("cdc/*diagnoses*"))


@pytest.mark.slow
def test_workbook_equals_its_csv(published):
    with pytest.warns(HivjaxWarning, match="skipped 2 sheets.*Test-&-Treat") as notices:
        book = read_data(published / "unaids/HIV_estimates_from_1990-to-2025.xlsx")
    assert len(notices) == 1
    assert "USA" not in set(book.code)
    text = read_data(published / ESTIMATES)
    pd.testing.assert_frame_equal(book.drop(columns="source"), text.drop(columns="source"))
