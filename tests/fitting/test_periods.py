"""How long a count covers. A cohort decays at 0.2 a year, so the count over any period has a closed form."""

import functools

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import hivjax as hj
from hivjax.errors import HivjaxWarning
from hivjax.fitting import log_likelihood
from hivjax.fitting.problem import set_up

pytestmark = pytest.mark.filterwarnings("error::hivjax.errors.HivjaxWarning")
IN_A_YEAR = {"year": 1, "quarter": 4, "month": 12, "week": 365.25 / 7, "day": 365.25, "generation": 1}
MONTH_ENDS = np.cumsum([0, *[31, 28, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31] * 2])


@functools.cache
def cohort(unit):
    return hj.Model(
        name="cohort",
        flows=lambda t, x, u, p: {"loss": hj.Flow("I", None, p.rate * x.I)},
        initial={"I": 5000},
        parameters={"rate": 0.2 / IN_A_YEAR[unit]},
        span=(0, 30 * IN_A_YEAR[unit]),
        time_unit=unit,
    )


def lost(starts, ends):
    return 5000 * (np.exp(-0.2 * np.asarray(starts)) - np.exp(-0.2 * np.asarray(ends)))


def lengths(unit, times, column="time", origin=0, years=None, **options):
    """The time that the likelihood adds up for each row."""
    data, series = {column: times, "y": 10.0}, {"y": hj.Series("loss", sd=0.1, **options)}
    problem = set_up(cohort(unit), data, None, series, years, origin)
    return (problem.observed["y"].pick @ problem.likelihood.stops)[: len(problem.matches["y"].rows)]


@pytest.mark.parametrize(("unit", "period"), [("year", 0.25), pytest.param("day", 7, marks=pytest.mark.slow)])
def test_exact_counts_give_back_the_starting_value(unit, period, tmp_path):
    ends = period * np.arange(1, 13)
    data = {"time": ends, "cases": lost(*np.array([ends - period, ends]) / IN_A_YEAR[unit])}
    series = {"cases": hj.Series("loss", sd=0.01)}
    fit = hj.fit(cohort(unit), data, free={"I": (100, 50_000)}, series=series, method="laplace", starts=1)
    assert fit.model.initial["I"] == pytest.approx(5000, rel=1e-3)
    assert fit.comparison["fitted"].to_numpy() == pytest.approx(data["cases"], rel=2e-3)
    again = hj.open_fit(fit.save(tmp_path), cohort(unit))
    assert again.curves["label"][0] == f"cases in {period} {unit}s"


@pytest.mark.parametrize(
    ("unit", "times", "expected"),
    [
        ("year", [3.25, 3.5, 3.75], 0.25),
        ("year", [0.5, 1], 0.5),
        ("year", np.arange(1, 30) / 12, 1 / 12),
        ("year", [4], 1),
        ("year", [1, 2, 5, 9], 1),
        ("year", [5, 10, 15], 1),
        ("month", [3, 6, 9], 3),
        ("month", [1, 2, 4, 5], 1),
        ("month", [24, 36], 12),
        ("month", [12, 24, 60], 12),
        ("week", [8, 12, 16], 4),
        ("day", [70, 77, 84], 7),
        ("day", [365, 730, 1096, 1461], [365, 365, 366, 365]),
        ("day", MONTH_ENDS[1:], np.diff(MONTH_ENDS)),
        ("day", MONTH_ENDS[1:3], [31, 28]),
        ("day", MONTH_ENDS[2:], np.diff(MONTH_ENDS)[1:]),
        ("generation", [1, 2, 3], 1),
    ],
)
def test_a_period_is_read_from_the_spacing(unit, times, expected):
    assert lengths(unit, times) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("unit", "times"),
    [
        ("year", [1.25, 1.5, 2, 2.25]),
        ("year", [1.25, 1.5, 1.75, 2, 3, 4]),
        ("year", [3, 3.25]),
        ("day", [7]),
        ("day", [30, 200]),
        ("day", [7, 14, 28, 35]),
        ("month", [60, 120, 180]),
        ("generation", [5, 10, 15]),
    ],
)
def test_a_period_in_doubt_is_asked_for(unit, times):
    with pytest.raises(hj.HivjaxError, match=f"'y' .*give its series a period, in {unit}s"):
        lengths(unit, times)
    assert lengths(unit, times, period=0.25) == pytest.approx(0.25)


@pytest.mark.parametrize(
    ("unit", "times", "options", "expected", "message"),
    [
        ("year", [1, 1.25, 1.5], {"period": 1}, 1, "count the same people"),
        ("year", [7, 14, 21], {}, 1, "set the model's time_unit"),
        ("month", [1, 2, 3, 6, 9], {}, 1, "up to 3 months apart"),
        ("month", [3, 6, 9], {"column": "year"}, 3, "no calendar years"),
        ("month", [2001, 2002], {"column": "year", "origin": 2000, "period": 1}, 1, "its period is 1 month"),
    ],
)
def test_a_doubtful_reading_is_warned_of(unit, times, options, expected, message):
    with pytest.warns(HivjaxWarning, match=message):
        assert lengths(unit, times, **options) == pytest.approx(expected)


def test_the_rows_outside_the_years_show_the_period_of_one_that_is_left():
    assert lengths("year", [1.5, 1.75, 2, 2.25], years=(2, 2)) == pytest.approx([0.25])


def test_a_cumulative_series_may_be_uneven():
    data, series = {"time": [3, 10, 40], "y": [1, 5, 9]}, {"y": hj.Series("loss", "poisson", cumulative=True)}
    expected = stats.poisson(lost(*np.array([[0, 3, 10], [3, 10, 40]]) / 365.25)).logpmf([1, 4, 4]).sum()
    assert log_likelihood(cohort("day"), data, series=series)({}) == pytest.approx(expected, abs=1e-6)


def test_each_series_has_its_own_period():
    ends = np.arange(1, 13) / 4
    data = pd.DataFrame({"time": ends, "quarterly": 200.0, "yearly": np.where(ends % 1, np.nan, 700)})
    series = dict.fromkeys(("quarterly", "yearly"), hj.Series("loss", "poisson"))
    expected = stats.poisson(lost(ends - 0.25, ends)).logpmf(200).sum()
    expected += stats.poisson(lost([0, 1, 2], [1, 2, 3])).logpmf(700).sum()
    assert log_likelihood(cohort("year"), data, series=series)({}) == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize("unit", ["year", "month", "day"])
def test_calendar_years_mean_the_same_in_any_unit(unit):
    years = np.array([1, 2, 3, 6, 30])
    data = {"year": 2000 + years, "y": [900, 700, 650, 300, 5], "I": [4000, 3400, 2700, 1500, 20]}
    series = {name: hj.Series(of, "normal", sd=50, correlation=0.8) for name, of in (("y", "loss"), "II")}
    errors = stats.multivariate_normal(cov=2500 * 0.8 ** abs(years[:, None] - years))
    expected = errors.logpdf([data["y"] - lost(years - 1, years), data["I"] - 5000 * np.exp(-0.2 * years)])
    found = log_likelihood(cohort(unit), data, series=series, origin=2000)({})
    assert found == pytest.approx(expected.sum(), abs=1e-4)


def test_calendar_years_need_an_origin_where_they_could_pass_for_days():
    with pytest.raises(hj.HivjaxError, match="model counts days; set origin"):
        lengths("day", [2016, 2017, 2018], column="year")


@pytest.mark.slow
def test_a_study_fits_yearly_data_to_a_model_in_months(tmp_path):
    from hivjax.study.fit import fit_study
    from hivjax.study.reading import load_study

    years = np.arange(1, 9)
    table = {"year": 2000 + years, "cases": lost(years - 1, years), "left": 5000 * np.exp(-0.2 * years)}
    pd.DataFrame(table).round(2).to_csv(tmp_path / "cases.csv", index=False)
    (tmp_path / "model.py").write_text(
        "import hivjax as hj\n"
        "model = hj.Model(name='cohort', initial={'I': 1}, span=(0, 120), time_unit='month',\n"
        "    parameters={'k': 0.2 / 12}, flows=lambda t, x, u, p: {'loss': hj.Flow('I', None, p.k * x.I)})\n"
    )
    (tmp_path / "study.toml").write_text(
        'model = "model.py"\n[fit]\ndata = ["cases.csv"]\norigin = 2000\nmethod = "laplace"\n'
        'priors.I = [100, 50000]\nseries.cases = {output = "loss", sd = 0.01}\n'
        'series.left = {output = "I", sd = 0.01}\n'
    )
    for source, out in (("study.toml", "first"), ("first", "again")):
        fit_study(load_study(tmp_path / source), tmp_path / out)
        fit = hj.open_fit(tmp_path / out)
        assert fit.summary()["best"]["I"] == pytest.approx(5000, rel=1e-3)
        assert (fit.curves["year"].min(), fit.curves["year"].max()) == pytest.approx((2000, 2008))
