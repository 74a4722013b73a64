"""Who a number is about: a labelled number never gets a whole population's name."""

import csv
import io
import random
import shlex
from pathlib import Path

import pandas as pd
import pytest
from typer.testing import CliRunner

from hivjax.cli.app import app
from hivjax.data import describe_data, read_data
from hivjax.data.cells import clean, words
from hivjax.errors import HivjaxError, HivjaxWarning
from hivjax.report.saved import write_table
from hivjax.study.fit_section import FitSection

pytestmark = pytest.mark.filterwarnings("ignore::hivjax.errors.HivjaxWarning")

MISREAD = Path(__file__).with_name("misread")
DISTRICTS = {"nama_kabupaten_kota": "area", "kelompok_umur": "age", "jumlah_kasus": "diagnoses"}


def latest(path, **options):
    """The last value of each series."""
    return dict(read_data(path, **options)[["indicator", "value"]].values)


FILES = {
    "age-in-a-column": {
        "new_infections_10_19": 2500,
        "new_infections_women_10_19": 2200,
        "new_infections_men_10_19": 300,
    },
    "another-cause": {},
    "survey": {
        "prevalence_15_49": 7.3,
        "prevalence_men_15_49": 5.1,
        "prevalence_women_15_49": 9.4,
        "prevalence_women_15_24": 4.1,
    },
    "key-populations": {"prevalence_sex_workers": 24.5, "prevalence_pwid": 11.2, "prevalence_msm": 17.8},
    "group-in-title": {"new_infections_female_sex_workers": 395, "prevalence_female_sex_workers": 23.9},
    "age-at-least": {"diagnoses_men_25_49": 61, "diagnoses_men_50plus": 9},
    "fraction-and-rate": {
        "plhiv": 52000,
        "prevalence": 5.2,
        "incidence_per_100000": 180.5,
        "aids_deaths": 900,
    },
    "thousands-in-title": {"plhiv": 318000, "new_infections": 11000},
    "know_status_all_ages": {"diagnosed_percent": 88},
    "two-causes": {"new_infections_men": 1800},
    "population-as-label": {"diagnosed": 2700, "suppressed": 2300},
    "variants": {
        f"population{sex}{variant}": value
        for sex, value in (("", 4589926), ("_men", 2250326), ("_women", 2339600))
        for variant in ("", "_high")
    },
    "count-and-percent": {},
    "cascade-wide": {"diagnosed_percent": 88, "on_art_percent_of_diagnosed": 81},
    "long-headers": {"aids_deaths": 900, "new_infections": 1800},
}


@pytest.mark.parametrize("name", FILES)
def test_files_once_misread_give_these_standard_series_and_read_back(name, tmp_path):
    data = read_data(MISREAD / f"{name}.csv")
    assert dict(data[data.measure != ""][["indicator", "value"]].values) == FILES[name]
    write_table(data, tmp_path / "women.csv")
    pd.testing.assert_frame_equal(read_data(tmp_path / "women.csv"), data)


def test_sample_sizes_and_denominators():
    survey = read_data(MISREAD / "survey.csv").query("indicator == 'prevalence_women_15_49'")
    facts = survey[["lower", "upper", "unit", "sex", "age_group", "sample_size", "measure"]]
    assert facts.values.tolist() == [[8.1, 10.7, "%", "women", "15-49", 5200, "prevalence"]]
    care = read_data(MISREAD / "count-and-percent.csv").fillna(0)
    assert care[["value", "unit", "sample_size"]].values.tolist() == [[1200, "people", 0], [80, "%", 1500]]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("sex,year,plhiv\nF,2020,6\nM,2020,3\nUnknown,2020,1\nTotal,2020,10", "_women _men _sex_unknown ."),
        ("Sex,indicator,2020\nFemale,plhiv,6\nTotal,plhiv,10", "_women ."),
        ("year,group,plhiv\n2020,FSW,6\n2020,,10", "_female_sex_workers ."),
        ("sex,year,plhiv\nWomen,2019,6\n,2020,7", "_women _sex_not_stated"),
        ("year,risk,plhiv\n2020,Low,6\n2020,High,7", "_low _high"),
        ("year,CD4,plhiv\n2020,0-49,6\n2020,50-99,7", "_cd4_0_49 _cd4_50_99"),
        ("year,age,plhiv\n2020,Y15T24,6\n2020,12-23 months,7", "_15_24 _12_23_months"),
        ("year,plhiv\nWomen\n2020,6\nUrban\n2020,7", "_women _urban"),
        ("country,region,year,plhiv\nKenya,Coast,2020,6", "_coast"),
        ("country,region,year,plhiv\nKenya,Eastern Africa,2020,6", "."),
        ("year,plhiv,note\n2019,6,Adults only\n2020,7,Revised", "_adults_only ."),
        ("year,plhiv\n2020,6\nNote: urban clinics only", "_note_urban_clinics_only"),
        ("Avalon,Women,Men\nyear,plhiv,plhiv\n2020,6,3", "_women _men"),
        ("COUNTRYNAME,DATAID,SURVEYYEAR,plhiv\nAvalon,701,2020,6", "."),
        ("year,status,plhiv\n2019,Lost to care,6\n2020,Provisional,7", "_lost_to_care ."),
        ("Table 3: People living with HIV in Kenya, 2020, by sex\nyear,Female,Male\n2020,6,3", "_women _men"),
        ("year,stage,plhiv\n2020,On ART,6\n2020,Total,10", "_on_art ."),
        ("year,sex_id,plhiv\n2020,2,6", "_sex_id_2"),
        ("year,group,plhiv\n2020,Partners of PWID,6", "_partners_of_pwid"),
    ],
)
def test_labels_are_understood_or_kept(save, text, expected):
    found = read_data(save(text)).sort_values("value", key=lambda v: v.map([6, 3, 1, 7, 10].index))
    assert found.indicator.tolist() == [f"plhiv{suffix.strip('.')}" for suffix in expected.split()]


@pytest.mark.parametrize(
    "text",
    [
        "DATAFLOW,REF_AREA:Geographic area,INDICATOR:Indicator,SEX:Sex,TIME_PERIOD:Time period,"
        "OBS_VALUE:Observation Value,UNIT_MULTIPLIER:Unit multiplier,LOWER_BOUND:Lower,UPPER_BOUND:Upper\n"
        "X:HIV(1.0),AVA: Avalon,HVA_LHIV: People living with HIV,F: Female,2020,31,0: Units,25,36",
        "REF_AREA,Geographic area,INDICATOR,Indicator,SEX,Sex,TIME_PERIOD,OBS_VALUE,LOWER_BOUND,UPPER_BOUND\n"
        "AVA,Avalon,HVA_LHIV,People living with HIV,F,Female,2020,31,25,36",
        "IND_UUID,DIM_TIME,DIM_GEO_CODE_M49,IND_NAME,GEO_NAME_SHORT,DIM_SEX,COUNT_N,COUNT_NL,COUNT_NU\n"
        "7D,2020,999,People living with HIV,Avalon,FEMALE,31,25,36",
        "Country,Year,Sex,PLHIV,95% CI\nAvalon,2020,F,31,(25-36)",
    ],
)
def test_coded_exports_and_intervals(save, text):
    found = read_data(save(text))[["area", "indicator", "value", "lower", "upper"]]
    assert found.values.tolist() == [["Avalon", "plhiv_women", 31, 25, 36]]


def test_each_subgroup_has_its_own_sample_size(save):
    text = ",MSM,,FSW,\nYear,Prevalence (%),Sample size,Prevalence (%),Sample size\n2020,5,100,6,200"
    assert read_data(save(text))[["value", "sample_size"]].values.tolist() == [[6, 200], [5, 100]]


def test_a_band_that_is_no_age_is_not_taken_for_one(save):
    data = read_data(save("year,CD4,plhiv\n2020,0-49,6\n"))
    assert (data.age_group.item(), data.labels.item()) == ("all", "cd4: 0-49")


@pytest.mark.parametrize(
    ("text", "options", "expected"),
    [
        ("year,plhiv,unit multiplier\n2020,6,3", {}, {"plhiv": 6000}),
        ("year,plhiv ('000)\n2020,6", {}, {"plhiv": 6000}),
        ("year,plhiv\n2020,6.5\nNote: figures in millions", {}, {"plhiv": 6.5e6}),
        ("HIV (thousands)\nyear,plhiv,prevalence (%)\n2020,6,2", {}, {"plhiv": 6000, "prevalence": 2}),
        ("Rates per 100,000\nyear,diagnoses\n2020,6", {}, {"diagnoses_per_100000": 6}),
        ("year,AIDS deaths rate\n2020,6", {}, {"aids_deaths_rate": 6}),
        ("year,ART coverage\n2020,0.45", {}, {"on_art_percent": 45}),
        ("year,ART coverage\n2020,0.45", {"unit": "%"}, {"on_art_percent": 0.45}),
        ("year,prevalence,n\n2020,0.25,84", {}, {"prevalence": 25}),
        ("year,prevalence,plhiv\n2020,0.25,84", {"unit": "fraction"}, {"prevalence": 25, "plhiv": 84}),
        ("HIV (millions)\nyear,plhiv\n2020,6", {"unit": "thousands"}, {"plhiv": 6000}),
        ("country,kp,plhiv\nKenya,MSM,6", {"as_of": 2020}, {"plhiv_msm": 6}),
    ],
)
def test_units_and_multipliers(save, text, options, expected):
    assert latest(save(text), **options) == expected


def test_a_guess_from_a_name_is_announced_and_an_option_wins(save):
    path = MISREAD / "know_status_all_ages.csv"
    assert latest(path, indicator="diagnosed_percent_15plus") == {"diagnosed_percent_15plus": 88}
    assert latest(path, unit="people") == {"diagnosed": 88}
    path = save("year,plhiv\n2020,6\n", "women_2024-08-27.csv")
    with pytest.warns(HivjaxWarning, match="took women from the file's name"):
        assert latest(path) == {"plhiv_women": 6}
    assert latest(path, translate={"women_2024-08-27": "all"}) == {"plhiv": 6}


def test_a_title_can_be_said_to_be_about_everyone(save):
    path = save("Laporan tahunan\nyear,plhiv\n2020,6\n")
    with pytest.warns(HivjaxWarning, match="'Laporan tahunan' may mark a part"):
        assert latest(path) == {"plhiv_laporan_tahunan": 6}
    assert latest(path, translate={"Laporan tahunan": "all"}) == {"plhiv": 6}


def test_a_foreign_file_is_described_as_its_refusal_shows():
    path = MISREAD / "districts.csv"
    with pytest.raises(HivjaxError, match="--column kelompok_umur=age") as refusal:
        read_data(path)
    flags = shlex.split(str(refusal.value).split("as in ")[1].split(", or ")[0])
    shown = CliRunner().invoke(app, ["data", str(path), *flags, "--indicator", "diagnoses"])
    assert "diagnoses_women_25_49" in shown.output
    options = FitSection(columns=DISTRICTS).model_dump(include={"columns", "translate", "unit", "as_of"})
    assert read_data(path, **options)[["area", "indicator", "value"]].values.tolist() == [
        ["KABUPATEN CAMELOT", "diagnoses_men_0_4", 3],
        ["KABUPATEN CAMELOT", "diagnoses_women_25_49", 61],
        ["KOTA LYONESSE", "diagnoses_men_50plus", 9],
    ]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"columns": {"plhvi": "value"}}, "heads no column.*did you mean 'plhiv'"),
        ({"columns": ["year"]}, "give text for text"),
        ({"translate": {"Kobiety": "women"}}, "is no cell or title"),
        ({"unit": "dozens"}, "give people, thousands"),
        ({"as_of": 20}, "give a year"),
        ({"as_of": 2020}, "leave it out"),
    ],
)
def test_a_description_that_does_not_fit_is_refused(save, options, message):
    with pytest.raises(HivjaxError, match=message):
        read_data(save("year,plhiv\n2020,6\n"), **options)


def test_a_saved_table_keeps_every_column_and_heeds_an_edit(save):
    data = read_data(MISREAD / "survey.csv").assign(timing="mid-year", projected=True)
    pd.testing.assert_frame_equal(read_data(save(data.to_csv())), data)
    plain = read_data(save("year,plhiv\n2020,6\n"))
    assert latest(save(plain.assign(sex="men").to_csv())) == {"plhiv_men": 6}
    assert latest(save(plain.assign(residence="Urban").to_csv())) == {"plhiv_urban": 6}
    assert "mid-year; projected from 2018; sample sizes" in str(describe_data(save(data.to_csv())))


def test_many_series_are_listed_by_measure(save):
    rows = "".join(f"2020,{age},{sex},5\n" for age in range(50) for sex in ("men", "women"))
    listing = str(describe_data(save(f"year,age,sex,plhiv\n{rows}")))
    assert "plhiv (people): 2020 to 2020, 100 series" in listing
    assert len(listing.splitlines()) < 10


HEADERS = (
    *("Sex", "Age", "Key population", "Population", "Population type", "Residence", "Cause", "Category"),
    *("Education level", "Dim1", "Setting", "Variant", "Stratum", "Kategori", "Risk", "Site", "Region"),
)
PARTS = (
    *("Women", "Young men", "Girls", "15-24", "≥50", "Under 15", "Adults", "Children", "FSW", "MSM", "TG"),
    *("People who inject drugs", "Prisoners", "Urban", "Pregnant women", "Tuberculosis", "Truck drivers"),
    *("Unknown", "Low", "High", "Other", "All pregnant women", "All key populations", "HIV+", "Non-MSM"),
)
TITLES = ("{}", "{} in Avalon", "HIV among {}", "Table 2. HIV in {}, 2010-2020", "HIV estimates: {} (final)")
PEOPLE = (*PARTS[:3], "ages 15-24", *PARTS[6:17], "Fishermen", "Miners", "Boda boda riders", "gold panners")


def plain_table(rng):
    names = rng.sample(["plhiv", "New HIV infections", "AIDS deaths", "Prevalence (%)", "ART coverage"], 2)
    return rng.choice(
        [
            [["Country", "Year", *names], ["Avalon", 2019, 11, 12], ["Avalon", 2020, 13, 14]],
            [["Year", *names], [2019, 11, 12], [2020, 13, 14]],
            [["Country", "Indicator", "Year", "Value"], *(["Avalon", n, 2019, 11] for n in names)],
            [["Country", "Indicator", 2019, 2020], *(["Avalon", n, 11, 12] for n in names)],
        ]
    )


def plain_values(save, rows, **options):
    out = io.StringIO()
    csv.writer(out).writerows(rows)
    data = read_data(save(out.getvalue()), **options)
    return set(data[data.indicator == data.measure].value)


@pytest.mark.parametrize("seed", range(20))
def test_no_label_column_leaves_a_part_with_a_plain_name(save, seed):
    rng = random.Random(seed)
    for _ in range(15):
        header, *body = plain_table(rng)
        invented = "".join(rng.choices("bdgkzvaeiou", k=7))
        name, part = rng.choice([*HEADERS, invented]), rng.choice([*PARTS, invented])
        if (name, part) == ("Population", "Unknown"):
            continue  # a missing number
        if name in ("Setting", "Region") and "Country" not in header:
            continue  # then it is the column of areas
        at = rng.randint(0, len(header))
        rows = [
            [*row[:at], cell, *row[at:]]
            for row, cell in zip([header, *body], [name, part, part], strict=True)
        ]
        assert not plain_values(save, rows), rows
        totals = [
            [c + 50 if c in range(11, 15) else "Total" if c == part else c for c in row] for row in rows[1:]
        ]
        found = plain_values(save, rows + totals)
        assert not found if name == "Cause" else min(found, default=0) > 50, rows  # all causes are not HIV


@pytest.mark.parametrize("seed", range(20))
def test_no_qualifying_title_leaves_a_part_with_a_plain_name(save, seed):
    rng = random.Random(seed)
    for _ in range(15):
        rows = [[rng.choice(TITLES).format(rng.choice(PEOPLE))], *plain_table(rng)]
        assert not plain_values(save, rows), rows


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("year,plhiv\n2020,400\nNote: rounded to the nearest thousand", {"plhiv": 400}),
        ("Reaching millions: HIV report\nyear,plhiv\n2020,400", {"plhiv": 400}),
        ("Population in millions\nyear,population,plhiv\n2020,2,400", {"plhiv": 400, "population": 2e6}),
        (
            "year,population,plhiv\n2020,2,4\nNote: population in millions. PLHIV in thousands",
            {"plhiv": 4e3, "population": 2e6},
        ),
        (
            "PLHIV and AIDS deaths ('000)\nyear,plhiv,AIDS deaths\n2020,2,1",
            {"plhiv": 2e3, "aids_deaths": 1e3},
        ),
        ("year,plhiv\n2020,4\nNote: in lakhs", {"plhiv_note_in_lakhs": 4}),
        ("HIV cases and rates per 100000\nyear,diagnoses\n2020,400", {"diagnoses": 400}),
        ("year,prevalence (‰)\n2020,35", {"prevalence_per_1000": 35}),
        ("year,indicator,unit,value\n2020,incidence,/100000,35", {"incidence_per_100000": 35}),
        ("year,edad,plhiv\n2020,15 a 24,4", {"plhiv_15_24": 4}),
        ("year,plhiv\n2020,4\nNote: it has resulted in thousands of orphans", {"plhiv": 4}),
        ("Thousands of people\nyear,plhiv\n2020,4", {"plhiv": 4e3}),
        (
            "year,plhiv\n2020,4\n* Adults including pregnant women",
            {"plhiv_adults_including_pregnant_women": 4},
        ),
        ("year,HIV population\n2020,400", {"plhiv": 400}),
        ("year,group,population\n2020,People with HIV,400", {"population_people_with_hiv": 400}),
        ("year,wealth,plhiv\n2020,1,400", {"plhiv_wealth_1": 400}),
        ("year,sexo,plhiv\n2020,H,4\n2020,M,6", {"plhiv_men": 4, "plhiv_women": 6}),
        ("year,sex,plhiv\n2020,Male,4\n2020,?,1", {"plhiv_men": 4, "plhiv_sex_unknown": 1}),
        ("sex,year,plhiv\nMale,2020,4\n,2021,5\nFemale,2020,6\n,2021,7", {"plhiv_men": 5, "plhiv_women": 7}),
        (
            "sex,year,plhiv\nMale,2019,4\n,2020,5\nFemale,2020,6\n,2021,7",
            {"plhiv_men": 4, "plhiv_women": 6, "plhiv_sex_not_stated": 7},
        ),
        (
            "year,key population,plhiv\n2020,All,3\n2020,MSM,1\n2020,PWID,2",
            {"plhiv_all_key_populations": 3, "plhiv_msm": 1, "plhiv_pwid": 2},
        ),
        ("indicator,2019,2020\nNairobi,,\nplhiv,4,5", {"plhiv_nairobi": 5}),
        ("year,plhiv\n2020,4\nScope,Women only", {"plhiv_scope_women_only": 4}),
        ("year,plhiv\n2020,4\nNote: includes children", {"plhiv": 4}),
        ("Spectrum model outputs\nyear,plhiv,method\n2020,4,EPP", {"plhiv": 4}),
        ("year,plhiv,method\n2020,4,EPP\n2020,5,CSAVR", {"plhiv_epp": 4, "plhiv_csavr": 5}),
    ],
)
def test_sheets_as_people_make_them(save, text, expected):
    assert latest(save(text)) == expected


@pytest.mark.parametrize("name", ["plhiv_15-49", "prisons", "syphilis", "femmes"])
def test_a_part_in_the_name_of_a_file(save, name):
    assert "plhiv" not in latest(save("year,plhiv\n2020,4", f"{name}.csv"))


@pytest.mark.parametrize(
    ("text", "warning"),
    [
        ("HIV in Nairobi\nyear,plhiv\n2020,4", "set area to 'Nairobi'"),
        ("year,plhiv\n2020,4\nNote: data are for Nairobi county", "Nairobi county"),
        ("year,sex,plhiv\n2020,Male,40\n2020,NA,1", "less than plhiv_men"),
        ("Population in millions\nyear,population,plhiv\n2020,2,400", "does not name plhiv"),
    ],
)
def test_doubts_are_announced(save, text, warning):
    with pytest.warns(HivjaxWarning, match=warning):
        read_data(save(text))


def test_a_place_in_a_title_is_the_area_or_a_part_of_it(save):
    path = save("HIV in Nairobi\nyear,plhiv\n2020,4")
    assert latest(path, area="nairobi") == {"plhiv": 4}
    assert latest(path, area="Kenya") == {"plhiv_hiv_in_nairobi": 4}
    with pytest.warns(HivjaxWarning, match="set area to 'Malawi'"):
        read_data(save("HIV in Malawi\nyear,plhiv\n2020,4"), area="Kenya")


def test_a_refusal_takes_countries_for_the_areas(save):
    with pytest.raises(HivjaxError, match="ou=area"):
        read_data(save("ou,kind,by,fy,result\nKenya,Routine,a,2020,40\nKenya,Campaign,a,2020,20"))


def test_a_refusal_knows_sexes_in_other_languages(save):
    with pytest.raises(HivjaxError, match="sexo=sex"):
        read_data(save("ano;cidade;sexo;casos\n2020;Recife;Masculino;40\n2020;Recife;Feminino;20"))


@pytest.mark.parametrize("marks", ["\u0301\u0316", "\u0f73", "\u0301\u200b\u0316", "\uff9e\u0301"])
def test_long_runs_of_accents_are_cut_before_they_are_sorted(marks):
    assert len(clean("a" + marks * 30000)) < 100
    assert words("a" + marks * 30000) == "a"


@pytest.mark.parametrize(
    "text", ["year,plhiv,group\n2020,-4,{}", "year,indicator,value,lower\n2020,plhiv,4,3\n2020,{},,3"]
)
def test_errors_cut_long_labels_short(save, text):
    with pytest.raises(HivjaxError, match=r"impossible for|as a bound of") as error:
        read_data(save(text.format("long " * 400)))
    assert len(str(error.value)) < 300


@pytest.mark.parametrize("column", ["Language,Luo", "Birth order,First", "Birth order,1"])
def test_labels_that_look_like_bookkeeping_are_kept(save, column):
    header, cell = column.split(",")
    (name,) = latest(save(f"country,year,{header},plhiv\nKenya,2020,{cell},500"))
    assert name.startswith("plhiv_")


def test_a_files_own_language_is_no_label(save):
    assert latest(save("country,year,Language,plhiv\nKenya,2020,EN,500")) == {"plhiv": 500}


def test_a_total_beside_key_populations_alone_is_announced(save):
    path = save("year,population,plhiv\n2020,FSW,25\n2020,MSM,18\n2020,Total,43")
    with pytest.warns(HivjaxWarning, match="is read as everyone"):
        read_data(path)
    assert "plhiv" not in latest(path, translate={"Total": "all key populations"})
