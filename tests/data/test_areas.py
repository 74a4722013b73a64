"""Finding areas, and joining files. The numbers are made up."""

import pytest

from hivjax.data import read_data
from hivjax.errors import HivjaxError, HivjaxWarning


def table(save, indicator, *rows, name=None):
    lines = "".join(f'"{area}",{code},{year},{value}\n' for area, code, year, value in rows)
    return save(f"country,code,year,{indicator}\n{lines}", name or f"{indicator}.csv")


@pytest.mark.parametrize(
    ("one", "other", "code"),
    [
        ("Cape Verde", "Cabo Verde", "CPV"),
        ("Cote dIvoire", "Côte d’Ivoire", "CIV"),
        ("Democratic Republic of the Congo", "Congo, Dem. Rep.", "COD"),
        ("Congo", "Congo, Rep.", "COG"),
        ("Republic of Korea", "Korea, Rep.", "KOR"),
        ("Swaziland", "Eswatini", "SWZ"),
        ("Global", "World", "WLD"),
    ],
)
def test_spellings_of_one_place_join(save, one, other, code):
    files = [table(save, "plhiv", (one, "", 2010, 5)), table(save, "population", (other, "", 2010, 90))]
    for wanted in (one.upper(), other.lower(), code.lower()):
        data = read_data(files, wanted)
        assert data[["area", "code", "value"]].values.tolist() == [[one, code, 5], [one, code, 90]]


def test_namesakes_with_different_codes_stay_apart(save):
    path = table(save, "plhiv", ("Georgia", "GEO", 2010, 5), ("Georgia", "13", 2010, 7))
    assert read_data(path, "GEO").value.item() == 5
    with pytest.raises(HivjaxError, match="2 different places; ask for 'GEO' or '13'"):
        read_data(path, "Georgia")


@pytest.mark.parametrize(
    ("area", "message"),
    [
        ("Malwi", "did you mean 'Malawi'"),
        ("Mali", "that country has no rows"),
        ("Kenya", "every value for Kenya is missing"),
        (5, "give a name or an ISO code"),
    ],
)
def test_an_area_without_data_is_explained(save, area, message):
    with pytest.raises(HivjaxError, match=message):
        read_data(table(save, "plhiv", ("Malawi", "MWI", 2010, 5), ("Kenya", "KEN", 2010, "...")), area)


def test_a_table_without_areas_takes_the_area_asked_for(save):
    files = [save("year,plhiv\n2010,5\n"), table(save, "population", ("Malawi", "MWI", 2010, 90))]
    assert read_data(files, "mwi").area.tolist() == ["Malawi", "Malawi"]
    with pytest.raises(HivjaxError, match="did you mean 'Malawi'"):
        read_data(files, "Malwi")


def test_files_that_disagree_are_reported_until_one_is_preferred(save):
    old = table(save, "plhiv", ("Avalon", "", 2009, 4), ("Avalon", "", 2010, 5), name="old.csv")
    new = table(save, "plhiv", ("Avalon", "", 2010, 6), ("Avalon", "", 2011, 7), name="new.csv")
    with pytest.raises(HivjaxError, match="old.csv, cell D3.*new.csv, cell D2.*plhiv for Avalon in 2010"):
        read_data([old, new])
    assert read_data([old, new], prefer="new.csv").value.tolist() == [6, 7]
    with pytest.raises(HivjaxError, match="prefer must be one of the files"):
        read_data([old, new], prefer="newer.csv")


def test_files_that_agree_keep_the_bounds(save):
    files = [save("year,plhiv\n2010,5\n", "a.csv"), save("year,plhiv,low,high\n2010,5,4,6\n", "b.csv")]
    assert read_data(files)[["value", "lower", "upper"]].values.tolist() == [[5, 4, 6]]


def test_a_series_spliced_from_two_files_is_reported(save):
    files = [save("year,plhiv\n2010,5\n", "a.csv"), save("year,plhiv\n2011,6\n", "b.csv")]
    with pytest.warns(HivjaxWarning, match="some years from a.csv and others from b.csv"):
        assert read_data(files).source.tolist() == ["a.csv", "b.csv"]
