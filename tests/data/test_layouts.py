"""Small files in the publishers' shapes, with made-up areas and numbers."""

import subprocess
import sys

import pandas as pd
import pytest

from hivjax.data import describe_data, read_data
from hivjax.errors import HivjaxError, HivjaxWarning

LAYOUTS = {
    "long": "area,indicator,year,value,lower,upper\nAvalon,plhiv,2010,1200,<1000,1500\n"
    "Avalon,plhiv,2011,1300,1100,1600\nAvalon,plhiv,2012,,,\n",
    "any column order": "plhiv_upper,Year,plhiv,Country,plhiv_lower\n1600,2011,1300,Avalon,1100\n"
    "1500,2010,1200,Avalon,<1000\n",
    "bare bounds": "Country,Year,PLHIV,Low,High\nAvalon,2010,1200,<1000,1500\nAvalon,2011,1300,1100,1600\n",
    "merged headers": "HIV estimates\nSource: made up, 2025\n\n"
    ",,,Estimated adults and children living with HIV,,\n"
    ",,,Estimate,Low,High\n2010.0,AVL,Avalon,1200,<1000,1500\n2011.0,AVL,Avalon,1 300,1100,1600\n"
    "2012.0,AVL,Avalon,...,...,...\n",
    "another release": 'Year,Country,"People living\nwith HIV",,\n,,(All ages),,\n'
    ",,LOW ESTIMATE,ESTIMATE,HIGH ESTIMATE\n"
    "2010,\xa0Avalon,<1000,1200,1500\n2011,\xa0Avalon,1100,1300,1600\n",
    "wide": "People living with HIV\nCountry,2010,2010_lower, 2010_upper, 2010_Footnote, 2011,2011_lower,"
    ' 2011_upper\nAvalon,1200 ,<1000 , 1500,"Revised, twice",1300 ,1100 , 1600\n',
    "wide under two rows": "Area,Series,2010,,,2011,,\n,,Estimate,Low,High,Estimate,Low,High\n"
    "Avalon,plhiv,1200,<1000,1500,1300,1100,1600\n",
    "wide with bounds in rows": "Country,,2010,2011\nAvalon,plhiv,1200,1300\nAvalon,plhiv_lower,<1000,1100\n"
    "Avalon,plhiv_upper,1500,1600\n",
    "indicator and year in one header": "area,plhiv_2010,plhiv_2010_low,plhiv_2010_high,2011 plhiv,"
    "2011 plhiv low,2011 plhiv high\nAvalon,1200,<1000,1500,1300,1100,1600\n",
    "bounds in brackets": "Indicator,ParentLocation,Location,Period,FactValueNumeric,Value\n"
    'Estimated number of people (all ages) living with HIV,Isles,Avalon,2010,1200,"1,200 [<1,000 – 1,500]"\n'
    'Estimated number of people (all ages) living with HIV,Isles,Avalon,2011,1300,"1,300 [1,100 – 1,600]"\n'
    "Estimated number of people (all ages) living with HIV,Isles,Avalon,2012,,No data\n",
    "AIDSinfo long": "Indicator,Indicator_GId,Unit,Subgroup,Subgroup_Val_GId,Area,Area ID,Area Level,"
    "Time Period,Source,Data value,Formatted,Data_Denominator,Footnote\n"
    + "".join(
        f"People living with HIV,PLWH,Number,All ages {words},{key}_ALL_AGES,Avalon,AVL,2,{year},Made up,"
        f"{value},{value},9,\n"
        for words, key, values in [
            ("lower estimate", "LOW_ESTIMATE", ("<1000", 1100)),
            ("estimate", "ESTIMATE", (1200, 1300)),
            ("upper estimate", "HIGH_ESTIMATE", (1500, 1600)),
        ]
        for year, value in zip((2010, 2011), values, strict=True)
    ),
    "units, totals and notes": "area,year,plhiv,low,high\n,,people,-,-\nAvalon,2010,1200,<1000,1500\n\n"
    "area,year,plhiv,low,high\nAvalon,2011 (provisional),1300,1100,1600\nTotal,,2500,,\nSource: us, 2025\n",
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_layout_gives_the_same_rows(save, layout):
    data = read_data(save(LAYOUTS[layout]), "AVALON")
    assert data.loc[:, :"age_group"].drop(columns="code").values.tolist() == [
        ["Avalon", "plhiv", 2010, 1200, 1000, 1500, "", "<", "", "people", "all"],
        ["Avalon", "plhiv", 2011, 1300, 1100, 1600, "", "", "", "people", "all"],
    ]


@pytest.mark.parametrize(
    ("header", "indicator", "unit"),
    [
        ("Adults and children newly infected with HIV", "new_infections", "people"),
        ("Children (0-14) newly infected with HIV", "new_infections_0_14", "people"),
        ("Young women (15-24) prevalence (%)", "prevalence_women_15_24", "%"),
        ("Adults (15-49) incidence (per 1000 uninfected population)", "incidence_15_49", "per 1000"),
        ("Incidence (%)", "incidence_percent", "%"),
        ("Among people living with HIV, the percent on ART", "on_art_percent", "%"),
        ("Among people who know their HIV status, the percent on ART", "on_art_percent_of_diagnosed", "%"),
        ("Percent of people on ART who achieve viral suppression", "suppressed_percent_of_on_art", "%"),
        ("People living with HIV who have suppressed viral loads (%)", "suppressed_percent", "%"),
        ("New HIV infections averted", "New HIV infections averted", ""),
        ("People living with HIV not on ART", "People living with HIV not on ART", ""),
        ("Percent of population on ART", "Percent of population on ART", "%"),
        ("New infections (<15)", "new_infections_under_15", "people"),
        ("High risk", "High risk", ""),
        ("deaths", "deaths", ""),
    ],
)
def test_only_a_header_understood_in_full_gets_a_standard_name(save, header, indicator, unit):
    data = read_data(save(f'year,"{header}"\n2010,5\n'))
    assert (data.indicator.item(), data.unit.item()) == (indicator, unit)
    again = read_data(save(data.to_csv(), "again.csv"))
    pd.testing.assert_frame_equal(again, data)


def test_a_stated_scale_is_applied(save):
    assert read_data(save("year,Population (thousands)\n2010,1500\n")).value.item() == 1_500_000


def test_stray_bound_labels_under_other_subgroups_are_values(save):
    text = (
        ",,Number of people living with HIV who know their HIV status,,,\n"
        ',,All ages,"(Women, ages 15+)","(Men, ages 15+)","(Adults, ages 15+)"\n'
        ",,,High,Estimate,Low\n2020,Avalon,100,50,40,90\n"
    )
    data = read_data(save(text)).set_index("indicator")
    assert data.value.to_dict() == {
        "diagnosed": 100,
        "diagnosed_15plus": 90,
        "diagnosed_men_15plus": 40,
        "diagnosed_women_15plus": 50,
    }
    assert data[["lower", "upper"]].isna().all(axis=None)


def test_an_unnamed_series_is_named_by_the_file_or_the_option(save):
    text = "year,value\n2010,5\n"
    assert read_data(save(text)).indicator.item() == "value"
    assert read_data(save(text), indicator="new_infections").indicator.item() == "new_infections"
    named = save(text, "AIDS-related deaths_Population_ All ages (1).csv")
    with pytest.warns(HivjaxWarning, match="only the file's name .* aids_deaths"):
        assert read_data(named).indicator.item() == "aids_deaths"
    assert read_data(named, indicator="plhiv").indicator.item() == "plhiv"
    with pytest.raises(HivjaxError, match="leave it out"):
        read_data(save("year,aids_deaths\n2010,5\n"), indicator="plhiv")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("year,plhiv\n2010,12o0\n", r"table.csv, cell B2 \('12o0'\) is not a number"),
        ("year,plhiv\n2010,5\n2010/11,6\n", "cell A3 .* is not a year"),
        ("year,plhiv\n2010,5\n#DIV/0!,6\n", "cell A3 .* is not a year"),
        ("year,plhiv\n2010,5\n2010,6\n", "cell B3 .* and cell B2 give different numbers"),
        ("year,plhiv\n2010,900\n2011,1,200\n", "cell C3 .* has no header"),
        ("year,plhiv,plhiv\n2010,5,6\n", "repeats the header"),
        ("year,plhiv\n2010,-99\n", "impossible for plhiv"),
        ("year,on_art_percent\n2010,140\n", "impossible for on_art_percent"),
        ("year,plhiv,deaths_lower\n2010,5,3\n", "bound of 'deaths', which has no estimate"),
        ("year,plhiv,high,low,deaths\n2010,50,6,4,5\n", "could be a bound of several"),
        ("area,year,plhiv\nAvalon,2010,5\n,2011,6\n", "cell A3 is empty"),
        ('year,plhiv,note\n2010,5,"open\n2011,6,x\n', "line 2 is not valid CSV"),
        ("year,plhiv\n2010,5\nyear,deaths\n2011,6\n", "starts a second table"),
        ("year,(All ages)\n2010,5\n", "does not say what is counted"),
        ("2010,5\n2011,6\n", "has no table"),
        ("when,cases\n2010,2000\n2011,1950\n", "which column holds the years"),
        ("year,plhiv\n2010,5\n2011;6\n2012,7\n", "cell A3 .* is not split into columns"),
        ("name,size\nx,5\n", "has no table"),
        ("year,plhiv\n", "no rows of numbers"),
        ("year,plhiv\n2010,...\n", "every value is missing"),
        ("", "is empty"),
    ],
)
def test_what_cannot_be_read_safely_is_refused(save, text, message):
    with pytest.raises(HivjaxError, match=message):
        read_data(save(text))


def test_a_value_outside_its_bounds_is_reported(save):
    with pytest.warns(HivjaxWarning, match="cell B2 .* outside its own bounds"):
        read_data(save("year,plhiv,lower,upper\n2010,5,6,7\n"))


def test_fractions_under_a_percentage_header_are_reported(save):
    with pytest.warns(HivjaxWarning, match="read as 0.5 %"):
        read_data(save("year,ART coverage (%)\n2010,0.45\n2011,0.5\n"))


def test_a_column_for_each_country(save):
    data = read_data(save("Year,Malawi,Kenya\n2010,5,6\n"), "KEN", indicator="plhiv")
    assert data[["area", "indicator", "value"]].values.tolist() == [["Kenya", "plhiv", 6]]


def test_summary(save):
    summary = describe_data(save("country,year,plhiv,aids_deaths\nKenya,2010,9,\nAvalon,2012,8,1\n"))
    assert summary.indicators.loc[:, :"values"].values.tolist() == [
        ["aids_deaths", "people", "all", 1, 2012, 2012, 1],
        ["plhiv", "people", "all", 2, 2010, 2012, 2],
    ]
    assert "Avalon; Kenya (KEN)" in str(summary)
    assert "2010 to 2012" in str(summary)


def test_reading_and_economics_do_not_import_jax():
    code = "import sys, hivjax.data, hivjax.economics; sys.exit('jax' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
