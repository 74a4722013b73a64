"""Series that are about a stratum or several, and surveys with a sample size."""

import math

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import hivjax as hj
from hivjax.core.variables import Variable
from hivjax.fitting import log_likelihood
from hivjax.fitting.problem import set_up
from hivjax.fitting.strata import Mismatch, part_for

BANDS = ["15-19", "20-24", "25-49", "50+"]
RISK = np.array([[0.01, 0.03, 0.02, 0.005], [0.004, 0.01, 0.025, 0.01]])
SIZE = np.array([[900.0, 800, 2500, 1000], [1000, 700, 2400, 900]])


@pytest.fixture(scope="module")
def model():
    """Each cell's prevalence is 1 - exp(-scale × risk × years since 2000)."""
    sex, age = hj.axes(sex=["F", "M"], age=BANDS)
    table = lambda values: sum(sex[s] * age(row) for s, row in zip("FM", values, strict=True))  # noqa: E731
    return hj.Model(
        name="cohorts",
        flows=lambda t, x, u, p: {"infection": hj.Flow("S", "I", p.scale * p.risk * x.S, infection=True)},
        axes=(sex, age),
        initial={"S": table(SIZE), "I": table(0 * SIZE)},
        parameters={"scale": 1.0, "risk": table(RISK)},
        outputs={
            "people": lambda t, x, u, p: x.S + x.I,
            "everyone": lambda t, x, u, p: (x.S + x.I).sum(),
            "share": lambda t, x, u, p: x.I / (x.S + x.I),
            "percent": lambda t, x, u, p: 100 * x.I / (x.S + x.I),
        },
        span=(2000, 2020),
    )


def infected(year, *cells):
    return (SIZE * -np.expm1(-RISK * (year - 2000)))[cells].sum()


def survey(**changes):
    row = {"indicator": "hiv", "year": 2010, "value": 20.0, "unit": "%", "sample_size": 150}
    return pd.DataFrame([row | {"sex": "women", "age_group": "15-24"} | changes])


def likelihood(model, data, series, **values):
    return float(log_likelihood(model, data, series=series)(values))


YOUNG_WOMEN = infected(2010, 0, slice(2)) / 1700


@pytest.mark.parametrize("changes", [{}, {"value": 30, "unit": "people"}, {"value": 0.2, "unit": "fraction"}])
def test_a_survey_of_two_bands_is_binomial(model, changes):
    found = likelihood(model, survey(**changes), {"hiv": hj.Series("I", "binomial", of="people")})
    assert found == pytest.approx(stats.binom.logpmf(30, 150, YOUNG_WOMEN), rel=1e-7)


def test_the_beta_binomial(model):
    series = {"hiv": hj.Series("I[F,15-24]", "beta_binomial", of="people[F,15-19+20-24]")}
    found = likelihood(model, survey(sex="all", age_group="all"), series, hiv_dispersion=40)
    assert found == pytest.approx(stats.betabinom.logpmf(30, 150, 40 * YOUNG_WOMEN, 40 * (1 - YOUNG_WOMEN)))


@pytest.mark.parametrize("output", ["share", "percent"])
def test_one_cells_share_in_either_unit(model, output):
    found = likelihood(model, survey(age_group="20-24"), {"hiv": hj.Series(output, "binomial")})
    assert found == pytest.approx(stats.binom.logpmf(30, 150, -np.expm1(-0.3)), rel=1e-7)


def test_a_count_in_mid_year_with_a_projection_left_out(model):
    rows = [survey(value=900, unit="people", sex="men", age_group="25+", timing="mid-year", projected=False)]
    data = pd.concat([*rows, rows[0].assign(year=2015, projected=True)])
    found = likelihood(model, data, {"hiv": hj.Series("I", "normal", sd=50)})
    assert found == pytest.approx(stats.norm.logpdf(900, infected(2009.5, 1, slice(2, 4)), 50), rel=1e-7)


def test_a_rate_is_a_total_over_a_level(model):
    series = {"hiv": hj.Series("infection", "normal", sd=2, of="S")}
    found = likelihood(model, survey(value=25, unit="per 1000", age_group="20-24"), series)
    assert found == pytest.approx(stats.norm.logpdf(25, 1000 * np.expm1(0.03), 2), rel=1e-6)


def test_a_fit_to_many_strata_leaves_out_totals_and_what_it_cannot_place(model, tmp_path):
    rng, truth = np.random.default_rng(0), -np.expm1(-1.3 * RISK * 10)
    rows = [
        survey(
            indicator=f"hiv_{sex}_{band}", sex=sex, age_group=band, value=rng.binomial(4000, truth[i, j]) / 40
        )
        for i, sex in enumerate(["women", "men"])
        for j, band in enumerate(BANDS)
    ]
    rows += [survey(indicator="hiv_total", sex="all", age_group="15+", value=90)]
    rows += [survey(indicator="hiv_cut", age_group="30-34"), survey(indicator="hiv_fsw", group="sex_workers")]
    series = {"hiv_*": hj.Series("I", "binomial", of="people")}
    with pytest.warns(hj.HivjaxWarning, match="2 of the 11 series .* cut across"):
        data = pd.concat(rows).assign(sample_size=4000)
        fit = hj.fit(model, data, free={"scale": (0.2, 3)}, series=series, method="laplace", starts=1)
    estimate = fit.summary().loc["scale"]
    assert estimate["lower"] < 1.3 < estimate["upper"] < estimate["lower"] + 0.1 and not fit.problems
    assert len(fit.comparison) == 8 and set(fit.curves["units"]) == {"%"}
    assert fit.comparison.set_index("indicator")["fitted"]["hiv_men_25-49"] == pytest.approx(
        100 * truth[1, 2], rel=0.03
    )
    fit.save(tmp_path)
    assert hj.open_fit(tmp_path, model).comparison["sample_size"].tolist() == [4000] * 8


def test_rows_of_one_indicator_are_split_by_stratum(model):
    data = pd.concat([survey(), survey(sex="Male", age_group="50+", value=10)])
    expected = stats.binom.logpmf([30, 15], 150, [YOUNG_WOMEN, -np.expm1(-0.1)]).sum()
    assert likelihood(model, data, {"hiv": hj.Series("I", "binomial", of="people")}) == pytest.approx(
        expected
    )


@pytest.mark.parametrize(
    ("changes", "series", "message"),
    [
        ({"age_group": "15-29"}, {"of": "people"}, "15-29, cut across the model's band 25-49"),
        ({"age_group": "0-14"}, {"of": "people"}, "nobody of those"),
        ({"age_group": "youth"}, {"of": "people"}, "no band"),
        ({"sample_size": np.nan}, {"of": "people"}, "no sample size"),
        ({"unit": "", "value": 0.4}, {"of": "people"}, "percentages, fractions or numbers"),
        ({"value": 120}, {"of": "people"}, "from 0 to 100"),
        ({}, {}, "is a share, and 'I' is none"),
        ({}, {"output": "share"}, "of='people'"),
        ({}, {"of": "everyone"}, "give of= a count with the same axes"),
        ({}, {"of": "persons"}, "no output 'persons'"),
    ],
)
def test_refusals(model, changes, series, message):
    with pytest.raises(hj.HivjaxError, match=message):
        log_likelihood(
            model,
            survey(**changes),
            series={"hiv": hj.Series(**{"output": "I", "likelihood": "binomial"} | series)},
        )


def cells(axis, name="I", **who):
    variable = Variable.over("I", [axis.name], [axis])
    part = part_for(variable, name, {"sex": "all", "age_group": "all", "group": "all", "labels": ""} | who)
    return [axis.labels[i] for i in part.rows]


def test_labels_are_read_as_the_field_writes_them():
    groups = hj.axes(group=["women", "men", "FSW", "MSM", "clients"])
    assert cells(groups, sex="women") == ["women", "FSW"]
    assert cells(groups, group="sex_workers") == cells(groups, group="female_sex_workers") == ["FSW"]
    assert cells(groups, "I[men+MSM]") == ["men", "MSM"]
    assert cells(hj.axes(age=[15, 20, 25, 50]), age_group="15-24") == [15, 20]
    assert cells(hj.axes(age=range(100)), age_group="97+") == [97, 98, 99]
    assert cells(hj.axes(who=["children", "women_15_24", "women 25+", "men 15+"]), age_group="15+") == [
        *("women_15_24", "women 25+", "men 15+")
    ]
    assert cells(hj.axes(cd4=["<50", "50-99", "350-500"]), age_group="50+") == ["<50", "50-99", "350-500"]
    assert cells(hj.axes(risk=["H", "M", "L"]), sex="women") == ["H", "M", "L"]
    assert cells(hj.axes(district=["Camelot", "Lyonesse"]), labels="district: camelot") == ["Camelot"]
    assert cells(hj.axes(risk=["FSW", "non-FSW", "former_FSW"]), group="female_sex_workers") == ["FSW"]
    assert cells(hj.axes(risk=["MSM", "MSM_young", "low"]), group="msm") == ["MSM", "MSM_young"]
    assert cells(hj.axes(risk=["MSM", "MSM_young", "low"]), group="MSM_young") == ["MSM_young"]
    assert cells(hj.axes(region=["NW", "SW"]), group="sex_workers") == ["NW", "SW"]
    for label in ("PWID_partners", "MSM_PWID"):
        with pytest.raises(Mismatch, match="may or may not"):
            cells(hj.axes(risk=["PWID", label]), group="pwid")
    with pytest.raises(Mismatch, match="does not say its sex"):
        cells(hj.axes(group=["women", "men", "PWID"]), sex="women")


def matched(data, output="I", of="people", key="hiv", **labels):
    """The cells of each series, in a model that has these axes."""
    axes = [hj.axes(**{name: each}) for name, each in labels.items()]
    one = math.prod(axis(1.0) for axis in axes)
    model = hj.Model(
        name="plain",
        flows=lambda t, x, u, p: {"infection": hj.Flow("S", "I", 0.01 * x.S)},
        axes=axes,
        initial={"S": one, "I": one},
        outputs={"people": lambda t, x, u, p: x.S + x.I},
        span=(2000, 2020),
    )
    found = set_up(model, data, None, {key: hj.Series(output, "binomial", of=of)}, None, 0.0).matches
    return {name: [each.output.variable.cells[i] for i in each.output.rows] for name, each in found.items()}


def test_an_axis_named_for_age_wins_over_other_bands():
    found = matched(survey(sex="all", age_group="15+"), duration=["0-14", "15+"], age=["0-14", "15+"])
    assert [cell.endswith(",15+]") or cell.endswith("age=15+]") for cell in found["hiv"]] == [True, True]


def test_a_person_in_two_groups_counts_in_either():
    data = survey(sex="all", age_group="all", group="pwid")
    assert matched(data, work=["FSW", "no"], drugs=["PWID", "none"]) == {"hiv": ["I[FSW,PWID]", "I[no,PWID]"]}


def test_a_column_named_for_an_axis_chooses_its_cells():
    data = pd.concat([survey(District=name) for name in ("north", "south")]).drop(columns="age_group")
    found = matched(data.rename(columns={"sex": "Sex"}), sex=["F", "M"], district=["north", "south"])
    assert found == {"hiv_women_north": ["I[F,north]"], "hiv_women_south": ["I[F,south]"]}
    with pytest.raises(hj.HivjaxError, match="no label 'south'"):
        matched(data[1:], sex=["F", "M"], district=["north", "east"])


@pytest.mark.parametrize("who", [{"group": "FSW"}, {"age_group": "15-24"}, {"labels": "residence: urban"}])
def test_people_that_no_axis_holds_are_never_everyone_unannounced(who):
    data = survey(**{"age_group": "all"} | who)
    with pytest.warns(hj.HivjaxWarning, match="as if that were everyone"):
        matched(data, sex=["F", "M"])
    beside = pd.concat([data.assign(indicator="hiv_part"), survey(age_group="all", labels="source: survey")])
    with pytest.warns(hj.HivjaxWarning, match="1 of the 2 series"):
        assert matched(beside, key="hiv*", sex=["F", "M"]) == {"hiv": ["I[F]"]}


def test_named_cells_do_not_take_the_rows_of_others():
    data = pd.concat([survey(sex=sex, age_group="all") for sex in ("women", "men")])
    with pytest.warns(hj.HivjaxWarning, match="no such cell for men"):
        assert matched(data, "I[F]", "people[F]", sex=["F", "M"]) == {"hiv_women": ["I[F]"]}


def test_nobody_counts_twice():
    data = pd.concat([survey(sex="all", age_group=band) for band in ("15-24", "20+")])
    with pytest.warns(hj.HivjaxWarning, match=r"hiv_20\+ are left out"):
        assert list(matched(data, age=BANDS)) == ["hiv_15-24"]


def test_a_share_has_one_unit():
    with pytest.raises(hj.HivjaxError, match="give it one unit"):
        matched(
            pd.concat([survey(), survey(year=2011, unit="fraction", value=0.2)]), sex=["F", "M"], age=BANDS
        )
