"""Real PJNZ files, against the spot values that came with them."""

import functools
import warnings

import numpy as np
import pytest

import hivjax as hj
from hivjax.data import read_spectrum

MALAWI, DOMINICAN, BOTSWANA = "demo_mwi2024_v6.36", "DominicanRepublic2017", "Botswana2017"
NAMES = ("population", "plhiv", "plhiv_women_15plus", "new_infections", "aids_deaths", "on_art")


@pytest.fixture(scope="module")
def read(published):
    @functools.cache
    def cached(name, reader=hj.read_data):
        path = published / "spectrum" / f"{name}.PJNZ"
        if not path.exists():
            pytest.skip(f"{path.name} is not in ../shared/data/spectrum")
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", hj.HivjaxWarning)
            found = reader(path)
        said = ["stale" in str(each.message) for each in caught if each.category is hj.HivjaxWarning]
        assert said == [True] * (name == BOTSWANA)
        return found.set_index(["indicator", "year"]) if reader is hj.read_data else found

    return cached


@pytest.mark.parametrize(
    ("name", "year", "values"),
    [
        (MALAWI, 2015, (17124799, 999730, 543716, 38879, 20323, 593445)),
        (MALAWI, 2023, (None, 982488, None, 12078, 11018, 893524)),
        (DOMINICAN, 2015, (10253088, 67761, 33252, 2586, 2688, 29238)),
        ("SouthAfrica", 2015, (56545459, 7830215, 4768659, 386440, 108661, 3345684)),
        ("france_default", 2015, (64507247, 153768, 51475, 6428, 702, 106020)),
        (BOTSWANA, 2015, (2178357, 353435, 194086, 11075, 4157, 256014)),
    ],
)
def test_spot_values(read, name, year, values):
    expected = {each: value for each, value in zip(NAMES, values, strict=True) if value}
    assert {each: read(name).value[each, year] for each in expected} == pytest.approx(expected, abs=0.51)


@pytest.mark.parametrize(
    ("name", "about"),
    [
        (MALAWI, ("MWI", "6.35", "end of year", 2023)),
        (DOMINICAN, ("DOM", "5.562", "mid-year", 2016)),
        ("SouthAfrica", ("ZAF", "6.44", "end of year", 2023)),
        ("france_default", ("FRA", "6.43 Beta 11", "end of year", 2023)),
        (BOTSWANA, ("BWA", "5.562", "mid-year", 2016)),
    ],
)
def test_the_arrays_agree_with_the_table(read, name, about):
    inputs, data = read(name, read_spectrum), read(name)
    assert (inputs.code, inputs.version, inputs.timing, inputs.last_data_year) == about
    for measure in inputs.keys() & set(NAMES):
        summed = inputs[measure].sel(sex="women", age=slice(15, 24)).sum("age")
        np.testing.assert_allclose(summed, data.value[f"{measure}_women_15_24"], rtol=1e-4, atol=0.01)


@pytest.mark.parametrize("name", [MALAWI, DOMINICAN])
def test_the_demographic_inputs_give_the_next_years_population(read, name):
    inputs = read(name, read_spectrum)
    before, now = inputs.sel(year=1974), inputs.sel(year=1975)  # before HIV
    aged = (before.population * now.survival).shift(age=1) + now.net_migration
    ages = slice(1, 79)
    np.testing.assert_allclose(aged.sel(age=ages), now.population.sel(age=ages), rtol=0.01)
    births = (now.fertility * now.population.sel(sex="women")).sum()
    infants = births * now.birth_share * now.birth_survival
    np.testing.assert_allclose(infants, now.population.sel(age=0), rtol=0.03)


def test_surveys_and_key_populations(read):
    survey = read(MALAWI).loc["prevalence_women_15_19_survey", 2004]
    assert (survey.value, survey.lower, survey.upper) == (3.68968, 2.29707, 5.87578)
    assert read(MALAWI).value["population_female_sex_workers", 2021] == 39004
    site = read(DOMINICAN).loc["prevalence_msm_estudio_delta", 2004]
    assert (site.value, site.sample_size, site.group) == (11, 597, "msm")
    assert set(read(DOMINICAN).group) == {"all", "msm", "female_sex_workers"}
