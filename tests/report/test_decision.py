"""What is said of strategies, from a result that is made by hand so that nothing is compiled."""

from unittest.mock import Mock

import numpy as np
import pytest
import xarray as xr

import hivjax as hj
from hivjax.report import decision_findings, run_findings

group = hj.axes(group=["women", "FSW"])
MODEL = hj.Model(
    name="made_up",
    flows=lambda t, x, u, p: {"infection": hj.Flow(None, "I", 2 - u.a - u.b, infection=True)},
    axes=(group,),
    initial={"I": group(1)},
    controls={"a": hj.Control(0, 1), "b": hj.Control(0, 1, by=group)},
    span=(0, 2),
)


def made_up(**strategies):
    """Each strategy's infections and cost in each draw, half of them in each of two years."""
    infections, cost = np.moveaxis(list(strategies.values()), 1, 0).astype(float)
    run = ("strategy", "draw")
    data = {
        name: ((*run, "time"), totals[..., None] * [0, 0.5, 0.5], {"kind": "total"})
        for name, totals in (("new_infections", infections), ("programme_cost", cost))
    }
    data |= {"objective": (run, 10 * infections + cost), "status": (run, np.full(cost.shape, "ok", object))}
    coords = {"strategy": [name.replace("_", "+") for name in strategies], "time": [0, 1, 2]}
    return xr.Dataset(data, coords | {"draw": range(cost.shape[1])}, {"span": [0, 2]})


FOUR = made_up(
    none=[[100, 100], [0, 0]], a=[[80, 100], [20, 20]], b=[[95, 95], [50, 50]], a_b=[[70, 90], [70, 70]]
)


def said(result, **options):
    report = Mock(model=MODEL)
    decision_findings.add_decision(report, result, **{"with_economics": False} | options)
    tables = {call.args[0]: call.args[1] for call in report.table.call_args_list}
    return [call.args[0] for call in report.finding.call_args_list], tables


def test_the_choice_by_hand():
    findings, tables = said(FOUR)
    choice = tables["choice_infections"]
    assert choice["strategy"].tolist() == ["none", "a", "a+b"]
    assert choice["willingness_from"].tolist() == [0, 2, 5]
    # At 3.5 an infection, a is the best where it averts 20, and no control where it averts none.
    assert choice["probability_at"].tolist() == [1, 3.5, 10] and choice["probability"][1] == 0.5
    assert "below 2, no control; from 2 to 5, a; above 5, a+b." in findings[0]


def test_a_choice_of_two_is_one_threshold():
    threshold = "is worth its cost if each infection averted is worth more than 2."
    assert said(made_up(none=[[100], [0]], a=[[90], [20]]))[0][0] == f"a {threshold}"
    assert said(FOUR.sel(strategy=["none", "a"]))[0][0].endswith("it is the best in 50 % of the draws.")
    assert said(made_up(b=[[100], [5]], a=[[90], [25]]))[0][0] == f"Against b, a {threshold}"


def test_each_control_is_priced_alone_and_added_last():
    findings, tables = said(FOUR, with_economics=True)
    means = tables["additions"].set_index(["control", "added_to", "measure"])["mean"].unstack()
    assert means["infections averted"].to_dict() == {
        ("a", "b"): 15,
        ("a", "none"): 10,
        ("b", "a"): 10,
        ("b", "none"): 5,
    }
    assert means["extra cost"].tolist() == [20, 20, 50, 50] and list(tables) == ["additions"]
    assert findings[0].startswith("Used alone, a averts 10 infections, and costs 20")


def test_a_harm_is_not_called_a_gain():
    findings, _ = said(made_up(none=[[100], [0]], a=[[130], [5]]))
    assert "costs less than no control" in findings[0] and "a adds 30 infections" in findings[1]


def test_a_strategy_that_breaks_a_bound_is_no_choice():
    result = FOUR.copy(deep=True)
    result["status"][0] = "cannot meet I at most 50 always; the nearest that can be is 60"
    findings, tables = said(result)
    assert tables["choice_infections"]["strategy"].tolist() == ["a", "a+b"] and "break a bound" in findings[0]


def test_a_last_step_at_an_absurd_price_is_named():
    findings, _ = said(made_up(none=[[100], [0]], a=[[50], [50]], a_b=[[49.9], [100]]))
    assert "averts only 0.1 more, each at 500 times the price" in findings[0]


@pytest.mark.parametrize(
    ("strategies", "expected"),
    [
        (["none", "a", "b", "a+b"], ["a+b"]),
        (["none", "a", "b"], ["a", "b"]),
        (["b[FSW]", "b", "a+b[women]"], ["b", "a+b[women]"]),
    ],
)
def test_a_special_case_of_another_strategy_is_no_rival(strategies, expected):
    assert decision_findings.unnested(MODEL, strategies) == expected


def test_only_strategies_that_are_not_nested_are_set_against_each_other():
    def sentence(result):
        run_findings._add_ranking(report := Mock(model=MODEL), result)
        return report.finding.call_args.args[0]

    assert "lowest" not in sentence(FOUR) and "best" not in sentence(FOUR)
    assert "under b" not in sentence(made_up(none=[[9], [0]], a=[[5], [1]], b=[[5], [1 + 1e-7]]))
    assert "lower than under b, and it is the lowest in 50 %" in sentence(FOUR.isel(strategy=[0, 1, 2]))
