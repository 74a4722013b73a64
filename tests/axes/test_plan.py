"""Planning a control with axes, against closed forms and the same model in scalars."""

import jax.numpy as jnp
import numpy as np
import pytest

import hivjax as hj
from hivjax.planning.cliffs import _read_by_jumps

slow = pytest.mark.slow
group, stage = hj.axes(group=["women", "men", "FSW"], stage=[1, 2])
RISK = np.array([10.0, 20, 40])
MODEL = hj.Model(
    name="linear",
    flows=lambda t, x, u, p: {"infection": hj.Flow(None, "I", p.risk * (1 - u.prep), infection=True)},
    axes=(group, stage),
    initial={"I": group(0)},
    parameters={"risk": group(RISK)},
    controls={"prep": hj.Control(0, 1, by=group)},
    spending={"prep": lambda t, x, u, p: u.prep**2 * stage([25, 75])},
    outputs={"share": lambda t, x, u, p: x.I / (1 + x.I.sum())},
    span=(0, 3),
)


def test_a_budget_is_shared_out_by_risk():
    plan = hj.plan(MODEL, years=(2, 3), minimise="new_infections", budget=25)
    best = 0.5 * RISK / np.linalg.norm(RISK)
    assert plan.policy["prep"].dims == ("time", "group")
    assert plan.policy["prep"].values == pytest.approx(np.tile(best, (2, 1)), rel=1e-3)
    last = plan.spending.query("year == 3")
    assert last["programme"].tolist() == ["prep[women]", "prep[men]", "prep[FSW]", "all"]
    assert last["cost"].values == pytest.approx([*(100 * best**2), 25], rel=2e-3)
    assert plan.result["I"].sel(strategy="plan", time=3).values[0] == pytest.approx(
        RISK * (3 - 2 * best), 1e-3
    )


@slow
def test_every_option_takes_a_part():
    plan = hj.plan(
        MODEL,
        programmes=["prep[men]", "prep[FSW]"],
        minimise="new_infections",
        programme_budgets={"prep[FSW]": 25},
        max_rise={"prep": 0.4, "prep[men]": 0.1},
        start={"prep[FSW]": 0.2},
    )
    assert (
        pytest.approx(np.array([[0, 0, 0], [0.1, 0.2, 0.3], [0.4, 0.5, 0.5]]), abs=1e-4)
        == plan.policy["prep"].values.T
    )
    plan = hj.plan(MODEL, minimise="spending_prep[1]", targets=hj.Target("I[FSW]", at_most=60))
    assert plan.objective == pytest.approx(3 * 25 * 0.5**2, rel=1e-4)


@slow
def test_each_cell_has_its_own_cliff():
    edges = np.array([0.2, 0.5, 0.7])
    model = MODEL.replace(
        parameters={"edge": group(edges)},
        flows=lambda t, x, u, p: {"infection": hj.Flow(None, "I", jnp.where(u.prep > p.edge, 0, p.risk))},
        running_cost=lambda t, x, u, p: x.I.sum() + u.prep.sum(),
        spending={"prep": lambda t, x, u, p: u.prep.sum()},
    )
    assert _read_by_jumps(model.system) == {"prep", "edge"}
    plan = hj.plan(model)
    assert plan.policy["prep"].values == pytest.approx(np.tile(edges, (3, 1)), abs=1e-6)
    costs = plan.spending.query("year == 1").dropna(subset="cost").set_index("programme")["cost"]
    assert costs.to_dict() == pytest.approx({"prep": 1.4, "all": 1.4})


def test_a_smooth_model_is_not_searched_for_cliffs(groups):
    assert not _read_by_jumps(groups.system)


@slow
def test_the_plan_is_that_of_the_model_in_scalars(groups, scalars):
    options = {"years": (2027, 2030), "horizon": 2034, "period": 2, "budget": 20, "compare": False}
    found, right = (hj.plan(model, {"treat": [0.2, 0.4]}, **options) for model in (groups, scalars))
    assert found.policy["prep"].values == pytest.approx(right.policy.to_array().values.T, abs=1e-4)
    for column in ("objective", "cost"):
        assert found.comparison[column].values == pytest.approx(right.comparison[column].values, rel=1e-5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"programmes": ["prep[FWS]"]}, "axis 'group' has no label 'FWS'"),
        ({"programmes": "prep[FSW]", "max_rise": {"prep[men]": 1}}, "is not planned"),
        ({"targets": hj.Target("share", at_most=1)}, "no count to add up"),
        ({"minimise": "I[FSW]"}, "is no total"),
        ({"period": 0.01, "budget": 1}, "900 efforts.*lengthen period"),
    ],
)
def test_what_is_wrong_is_named(options, message):
    with pytest.raises(hj.HivjaxError, match=message):
        hj.plan(MODEL, **{"minimise": "new_infections"} | options)


def test_a_budget_needs_the_cost_of_its_part():
    model = MODEL.replace(spending={"prep": lambda t, x, u, p: u.prep.sum()})
    with pytest.raises(hj.HivjaxError, match="is not by 'group'"):
        hj.plan(model, minimise="new_infections", programme_budgets={"prep[FSW]": 1})
