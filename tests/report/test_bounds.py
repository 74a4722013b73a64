"""Summaries of a result with bounds, which is made by hand so that nothing is compiled."""

from unittest.mock import Mock

import numpy as np
import pytest
import xarray as xr

import hivjax as hj
from hivjax.report import bound_findings, run_findings, summaries
from hivjax.study.targets import read_target

UNMET = "cannot meet I at most 50 always; the nearest that can be is 60"


def bounded(status, objective):
    member, ones = ("strategy", "draw"), np.ones((3, 2, 1))
    data = {
        "status": (member, np.array(status, dtype=object)),
        "objective": (member, np.array(objective, dtype=float)),
        "I": ((*member, "time"), np.ones((3, 2, 2)), {"kind": "state"}),
        "constraint_bound": ((*member, "constraint"), 50 * ones),
        "constraint_reached": ((*member, "constraint"), np.where(np.equal(status, UNMET), 60, 50)[..., None]),
        "shadow_price": ((*member, "constraint"), ones * [[0], [4]]),
    }
    coords = {"strategy": ["none", "a", "b"], "draw": [0, 1], "time": [0, 1], "constraint": ["I"]}
    return xr.Dataset(data, coords, {"span": [0, 1], "time_unit": "year"})


def test_no_control_that_breaks_a_bound_is_the_reference_but_not_the_best():
    result = bounded([["ok", UNMET], ["ok", "ok"], [UNMET, UNMET]], [[1, 1], [1, 5], [0, 0]])
    table = hj.summary(result)
    assert list(table.index) == ["a", "none", "b"]
    assert table.loc["a", ["gain", "chance_best", "compared"]].tolist() == [-2, 0.75, 2]
    assert table["solved"].tolist() == [2, 1, 0] and table["cannot_meet"].tolist() == [0, 1, 2]
    assert summaries.members(result)["status"][1] == UNMET


def test_the_table_of_bounds_prices_only_those_that_are_met():
    result = bounded([["ok", UNMET], ["ok", "ok"], [UNMET, "not converged"]], np.ones((3, 2)))
    table = summaries.bounds(result)
    assert table["reached"].tolist() == [55, 50, 60]
    np.testing.assert_array_equal(table[["shadow_price", "share_binding"]], [[0, 0], [2, 0.5], [np.nan] * 2])


def test_the_ranking_tells_an_unmet_bound_from_a_failure_and_has_no_interval_for_the_unranked():
    result, report = bounded([["ok", UNMET], ["ok", "ok"], [UNMET, "too stiff"]], np.ones((3, 2))), Mock()
    report.model.system.controls.expand = lambda names, *_: names
    run_findings._add_ranking(report, result)
    shown = report.table.call_args.kwargs
    assert shown["readable"]["cannot meet a bound"].tolist() == [0, 1, 1]
    assert shown["readable"]["95 % interval"].tolist() == ["1 to 1", "1 to 1", ""]
    assert "2 draws that every ranked strategy solved" in shown["note"]


def test_a_bound_that_some_draws_break_is_not_said_never_to_bind():
    result, report = bounded([["ok", UNMET]] * 3, np.ones((3, 2))), Mock()
    bound_findings.add_bounds(report, result.isel(time=[1]), "none")
    report.finding.assert_called_once_with(
        "Under no control, no bound binds in the draws that meet them all."
    )


def test_always_in_words():
    assert hj.Target(**read_target("I <= 50 always")) == hj.Target(("I",), at_most=50, always=True)
    expected = {"output": ("I",), "at_least": 5, "by": 2.5, "until": 4, "always": True}
    assert (
        read_target("I>=5 always from 2.5 until 4") == read_target("I >= 5 always by 2.5 until 4") == expected
    )
    with pytest.raises(hj.HivjaxError, match="cannot be read.*'I <= 50 always'"):
        read_target("I <= 50 from 3")


def test_different_optima_fail_a_diagnostic():
    result = bounded([["ok", "ok"]] * 3, np.ones((3, 2)))
    member, report = result["status"].dims, Mock()
    result["optima"] = member, [[1, 1], [1, 2], [1, 1]]
    result["objective_spread"] = member, [[0, 0], [0, 1.5], [0, 0]]
    bound_findings.add_optima(report, summaries.members(result))
    (sentence,), flags = report.diagnostic.call_args
    assert "different optima in 1 of 4 runs (of a), with objectives up to 1.5 apart" in sentence
    assert flags == {"ok": False}
