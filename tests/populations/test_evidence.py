"""What a fit of `populations` makes of a country's data, before any solving."""

import numpy as np
import pandas as pd
import pytest

import hivjax as hj
from hivjax.fitting.table import read_table
from hivjax.models._populations.calibration import Calibrator
from hivjax.models._populations.demography import BANDS, stable
from hivjax.models._populations.groups import KEY_POPULATIONS, Strata

MODEL = hj.models.populations
YEARS = np.arange(2000, 2021)


def rows(indicator, value, year=YEARS, **columns):
    return pd.DataFrame({"indicator": indicator, "year": np.atleast_1d(year), "value": value, **columns})


@pytest.fixture
def calibrated(tmp_path):
    def calibrate(*more, population=1e7, keys=KEY_POPULATIONS):
        people = rows("population", population * 1.02 ** (YEARS - 2020))
        pd.concat([people, rows("plhiv", 2e5), *more]).to_csv(tmp_path / "country.csv", index=False)
        data = hj.read_data(tmp_path / "country.csv", for_fit=True)
        found = Calibrator(Strata(keys))(MODEL, read_table(data, None, 0.0, MODEL.time_unit, [])[0])
        return found, {name: own.set_index("year") for name, own in found.data.groupby("indicator")}

    return calibrate


def test_groups_with_no_data_rest_on_priors_and_it_says_so(calibrated):
    found, series = calibrated()
    assert {f"prevalence_{name}_assumed" for name in ("FSW", "clients", "MSM", "PWID")} <= series.keys()
    assert "For FSW, clients, MSM and PWID the data give no prevalence" in found.assumptions[0]
    assert "made for Africa" in found.assumptions[1] and "people on ART" in found.assumptions[2]


def test_a_years_studies_are_pooled_by_their_sample_sizes(calibrated):
    studies = rows("prevalence (%)", [10, 40], [2015, 2015], group="sex workers", study=["a", "b"])
    found, series = calibrated(studies.assign(**{"sample size": [300, 100]}))
    assert series["prevalence_FSW"]["value"][2015] == pytest.approx(100 * 70 / 400)
    assert found.series["prevalence_FSW"].output.startswith("plhiv[FSW")
    assert "prevalence_FSW_assumed" not in series


def test_a_surveys_bands_are_pooled_by_population(calibrated):
    survey = rows("prevalence (%)", [2, 8], [2016, 2016], sex="women", age=["15-19", "20-24"])
    _, series = calibrated(survey.assign(**{"sample size": 1000}))
    # In a population that grows by 2 % a year, the older band is about a ninth the smaller.
    assert series["prevalence_women_15_24_survey"]["value"][2016] == pytest.approx(4.83, abs=0.02)


def test_nobody_is_counted_twice(calibrated):
    parts = [("all", "0-14", 1e4), ("women", "15+", 1.2e5), ("men", "15+", 7e4), ("all", "15+", 1.9e5)]
    _, series = calibrated(*(rows("plhiv", n, sex=sex, age=age) for sex, age, n in parts))
    fitted = {name for name in series if name.startswith("plhiv")}
    assert fitted == {"plhiv_0_14", "plhiv_women_15plus", "plhiv_men_15plus"}


def test_the_few_years_left_of_a_series_keep_the_errors_of_the_whole(calibrated):
    coverage = np.linspace(0.1, 80, len(YEARS))
    adults = rows("on_art_percent", coverage[4:], YEARS[4:], age="15+")
    _, series = calibrated(adults, rows("on_art_percent", coverage))
    (width,) = series["on_art_percent"].eval("upper - lower")
    assert width == pytest.approx(2 * 1.96 * np.hypot(0.05 * coverage[3], 0.02 * 80))


def test_a_study_stands_for_a_group_only_if_its_parts_make_it_up(calibrated):
    found, series = calibrated(
        rows("population", [3e4, 3e3], [2018, 2018], group="PWID", sex=["men", "women"]),
        rows("population", [6e4, 14e4], [2018, 2018], group="FSW", age=["15-24", "25-49"]),
        rows("prevalence (%)", 5, 2018, group="FSW", age="15-19"),
        rows("prevalence (%)", 50, 2018, group="PWID", sex="women"),
        rows("on_art_percent", 99, 2024, group="MSM"),
    )
    assert [series[f"population_{name}"]["value"][2018] for name in ("PWID", "FSW")] == pytest.approx(
        [33e3, 2e5]
    )
    assert not {"prevalence_FSW", "prevalence_PWID", "on_art_percent_MSM"} & series.keys()
    (said,) = (each for each in found.assumptions if "are not used" in each)
    assert all(each in said for each in ("prevalence of pwid", "of female_sex_workers", "coverage of msm"))


def test_data_on_a_group_that_is_split_meet_the_sum_of_its_parts(calibrated):
    young = hj.models.KeyPopulation(
        "young_FSW", sex="women", contact="sells sex", share=0.004, years=3, acts=60
    )
    trans = hj.models.KeyPopulation(
        "TGW", sex="men", contact="sex between men", share=0.001, years=30, acts=9
    )
    sizes = rows("population", [5e4, 4e3], [2018, 2018], group=["sex workers", "transgender women"])
    found, _ = calibrated(sizes, keys=(*KEY_POPULATIONS, young, trans))
    outputs = {each.output for name, each in found.series.items() if name.startswith("population")}
    assert outputs == {"population[FSW+young_FSW,0+]", "population[TGW,0+]"}


def test_a_survey_that_cannot_be_used_is_named(calibrated):
    found, _ = calibrated(rows("prevalence (%)", 6, 2016, sex="men", age="20-29", **{"sample size": 900}))
    assert any("survey data of 2016 are not used" in each for each in found.assumptions)


def test_a_population_in_thousands_is_refused(calibrated):
    with pytest.raises(hj.HivjaxError, match="in people, not in thousands"):
        calibrated(population=2e4)


def test_a_stable_population_keeps_its_total_and_is_younger_if_it_grows():
    times = np.arange(1960.0, 2025)
    still, growing = (
        stable(pd.DataFrame({"time": times, "value": 1e7 * np.exp(rate * (times - 2020))}))
        for rate in (0, 0.03)
    )
    sizes = [each.sizes("women", BANDS, 2020) for each in (still, growing)]
    assert np.sum(sizes, axis=1) == pytest.approx([5e6, 5e6])
    ratio = sizes[1] / sizes[0]
    np.testing.assert_allclose(ratio[1:] / ratio[:-1], np.exp(-0.03 * 5))  # Lotka
