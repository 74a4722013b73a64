import io

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import hivjax as hj
from hivjax.economics import strata
from hivjax.report import style, summaries
from hivjax.report.text import number, percent

TIMES = np.array([0, 0.25, 1, 1.5, 2, 3, 4, 4.1, 5])


def ensemble(objective, failed=()):
    objective = np.array(objective, dtype=float)
    status = np.full(objective.shape, "ok", dtype=object)
    for member in failed:
        status[member] = "not converged"
    values = np.random.default_rng(1).lognormal(size=(*objective.shape, len(TIMES)))
    steady = values[..., :1] * np.diff(TIMES, prepend=0)
    axes = ("strategy", "draw", "time")
    data = {
        "I": (axes, values, {"kind": "state", "units": "US$ and $", "long_name": r"$\broken{$"}),
        "cases": (axes, steady, {"kind": "total"}),
        "objective": (axes[:2], objective),
        "status": (axes[:2], status),
    }
    coords = {
        "strategy": ["none", "a", "b"][: len(objective)],
        "draw": range(objective.shape[1]),
        "time": TIMES,
    }
    return xr.Dataset(data, coords, {"span": [0, 5], "time_unit": "year"})


def test_ranking_by_hand():
    table = hj.summary(ensemble([[10, 20, 30, 40], [8, 10, 30, 12], [9, 9, 30, 20]]))
    assert list(table.index) == ["a", "b", "none"]
    assert table["objective"].tolist() == [15, 17, 25]
    assert table["gain_percent"].tolist() == [40, 32, 0]
    np.testing.assert_allclose(table["chance_best"], np.array([2 + 1 / 3, 1 + 1 / 3, 1 / 3]) / 4)
    assert table.loc["a", "gain_upper"] == pytest.approx(np.quantile([2, 10, 0, 28], 0.975))


def test_failing_on_the_hard_draws_wins_a_strategy_nothing():
    table = hj.summary(ensemble([[10, 1000], [11, 0], [0, 0]], failed=[(1, 1), (2, 0), (2, 1)]))
    assert list(table.index) == ["none", "a", "b"]
    assert table["solved"].tolist() == [2, 1, 0] and table["compared"].tolist() == [1, 1, 0]
    assert table.loc["b", ["objective", "chance_best"]].isna().all()


def test_no_percentage_of_a_negative_objective():
    table = hj.summary(ensemble([[-10, -10], [-12, -12]]))
    assert table.loc["a", "gain"] == 2 and table["gain_percent"].isna().all()


@pytest.mark.parametrize("block", [2**22, 100])
def test_paths_are_numpys_statistics_of_the_solved_members(monkeypatch, block):
    monkeypatch.setattr(strata, "_BLOCK_VALUES", block)
    result = ensemble(np.ones((2, 101)), failed=[(1, 7), (1, 100)])
    found = summaries.summarise(result)
    values = np.delete(result["I"].values[1], [7, 100], axis=0)
    expected = np.column_stack([values.mean(axis=0), *np.quantile(values, [0.5, 0.025, 0.975], axis=0)])
    statistics = ["mean", "median", "lower", "upper"]
    rows = found.paths.query("strategy == 'a'").set_index("variable")
    np.testing.assert_allclose(rows.loc["I", statistics], expected, rtol=1e-12)
    # A steady rate gives the same amount in every year, though the times are uneven.
    assert rows.loc["cases", "time"].tolist() == [1, 2, 3, 4, 5]
    np.testing.assert_allclose(rows.loc["cases", statistics], np.tile(expected[0], (5, 1)), rtol=1e-12)
    ends = found.endpoints.query("strategy == 'a'")[statistics]
    np.testing.assert_allclose(ends, [expected[-1], 5 * expected[0]], rtol=1e-12)
    assert found.sampled is None


def test_past_the_memory_limit_means_stay_exact_and_quantiles_say_that_they_are_not(monkeypatch):
    result = ensemble(np.ones((1, 4000))).isel(strategy=0)
    result = result.sortby(result["I"].isel(time=-1))  # the first draws would be a poor sample
    exact = hj.summary(result)
    monkeypatch.setattr(summaries, "MOST_VALUES", 1000 * len(TIMES))
    with pytest.warns(hj.HivjaxWarning, match="random 1,000 of the draws"):
        sampled = hj.summary(result)
    pd.testing.assert_series_equal(sampled["mean"], exact["mean"])
    assert 0 < abs(sampled.loc["I", "median"] - exact.loc["I", "median"]) < 0.15


def test_plot_draws_medians_with_units_and_leaves_dollars_alone():
    result = ensemble([[10, 20, 30], [8, 10, 30]])
    figure = hj.plot(result)
    (axes,) = figure.axes
    assert (axes.get_xlabel(), axes.get_ylabel()) == ("time (year)", "I (US$ and $)")
    np.testing.assert_allclose(axes.lines[0].get_ydata(), result["I"].sel(strategy="a").median("draw"))
    figure.savefig(io.BytesIO())  # the title would be a mathtext error
    assert hj.plot(result.isel(draw=0, strategy=0), "cases")._repr_png_().startswith(b"\x89PNG")


def test_a_logarithmic_axis_keeps_its_own_mathtext():
    figure, (axes,) = style.panels()
    axes.semilogy([1, 1e6])
    figure.savefig(io.BytesIO())
    assert all(text.get_parse_math() for text in axes.get_yticklabels())


def test_what_cannot_be_shown_is_refused():
    with pytest.raises(hj.HivjaxError, match="did you mean 'cases'"):
        hj.plot(ensemble([[1]]), "case")
    with pytest.raises(hj.HivjaxError, match="not a whole result"):
        hj.summary(ensemble([[1]])["I"])


def test_numbers_read_well():
    found = [number(each) for each in (2030.0, 2033.25, 1234567.8, 0.000123456, -0.0, 12.3456, 3e15)]
    assert found == ["2030", "2033.25", "1,234,568", "0.0001235", "0", "12.35", "3e+15"]
    assert [percent(each) for each in (0, 1e-5, 0.256, 0.9999, 1)] == [
        "0 %",
        "under 0.1 %",
        "25.6 %",
        "over 99.9 %",
        "100 %",
    ]


def test_the_years_on_a_time_axis_are_whole():
    years = np.arange(2025.0, 2046)
    number = xr.DataArray(np.linspace(3, 1, 21), {"time": years}, name="effective_r")
    number.attrs = {"analysis": "reproduction", "long_name": "effective reproduction number"}
    assert not (hj.plot(number).axes[0].get_xticks() % 1).any()
