"""Programmes in a model with axes, and in the methods that take any model."""

import cloudpickle
import numpy as np
import pytest

import hivjax as hj
from hivjax.programmes.cells import group_of, rows_of, selections

group, age = hj.axes(group=["women", "men", "FSW"], age=["15-49", "50+"])


def flows(t, x, u, p):
    return {
        "infection": hj.Flow("S", "I", p.risk * x.S, infection=True),
        "start": hj.Flow("I", "T", p.start * x.I),
        "stop": hj.Flow("T", "I", 0.1 * x.T),
        **{f"age_{s}": hj.Flow(s, s, x[s] / 35, move=age.next) for s in x},
        **{f"retire_{s}": hj.Flow(s, s, x[s] * group["FSW"] / 8, move=group.to(FSW="women")) for s in x},
    }


MODEL = hj.Model(
    name="groups",
    flows=flows,
    axes=(group, age),
    initial={"S": group([5e4, 5e4, 2e3]) * age([1, 0.5]), "I": group(500) * age(1), "T": group(100) * age(1)},
    parameters={"risk": group([0.01, 0.005, 0.1]) * age(1), "start": 0.5},
    running_cost=lambda t, x, u, p: x.I.sum(),
    terminal_cost=lambda x, p: x.I.sum(),
    span=(0, 10),
    programmes=hj.Programmes(
        {
            "condoms": {
                "targets": "S",
                "unit_cost": 2,
                "coverage": 0.3,
                "effects": {"risk": {"ratio": 0.5}, "risk[men]": {"ratio": 0.8}},
            },
            "prep": {
                "targets": "S[women+FSW,50+]",
                "unit_cost": (50, 40, 70),
                "effects": {"risk[women+FSW,50+]": {"ratio": 0.1}},
            },
            "art": {"places": "T", "unit_cost": 100, "excess_leave_by": "stop"},
        },
        overlaps={"risk[FSW]": "additive"},
    ),
)


@pytest.mark.parametrize(
    ("names", "rows", "whom"),
    [
        (["S[FSW]"], {"S": (4, 5)}, "FSW"),
        (["S[women + FSW, 50+]"], {"S": (1, 5)}, "women+FSW 50+"),
        (["S[men,50++15-49]"], {"S": (2, 3)}, "men"),
        (["S[age=15-49+50+]"], {"S": (0, 1, 2, 3, 4, 5)}, "all"),
        (["S[FSW] + I[FSW]", "S[FSW,50+]"], {"S": (4, 5), "I": (4, 5)}, "FSW"),
    ],
)
def test_names_of_cells(names, rows, whom):
    chosen = list(selections(names, MODEL.system.reported, "targets", "state"))
    assert (dict(rows_of(chosen)), group_of(chosen)) == (rows, whom)


def test_a_wrong_label_is_named():
    with pytest.raises(hj.HivjaxError, match="programme 'prep', .*did you mean 'FSW'"):
        hj.with_programmes(MODEL, MODEL.programmes.replace({"prep": {"targets": "S[men+FWS]"}}), today=0)


@pytest.mark.slow
def test_each_cell_has_its_own_effects_and_overlap(at_start):
    model = hj.with_programmes(MODEL, today=0)[0]
    c, new = np.tanh(0.5 * np.arctanh(0.3)), np.tanh(0.4)
    expected = np.array([[1 - 0.5 * c] * 2, [1 - 0.2 * c] * 2, [1 - 0.5 * c] * 2])
    expected[0, 1] *= 1 - 0.9 * new
    expected[2, 1] -= 0.9 * new
    expected /= 1 - 0.3 * np.array([[0.5], [0.2], [0.5]])
    found = model.system.output("new_infections", *at_start(model, condoms=0.5, prep=0.4))
    assert np.array(found) == pytest.approx(expected * (MODEL.parameters["risk"] * MODEL.initial["S"]).values)
    assert model.programmes.accounts["prep"].money == pytest.approx(50 * 26e3)


@pytest.mark.slow
def test_the_excess_leave_and_people_are_conserved():
    before = {"risk[FSW]": [0.05, 0.2], "I[men,50+]": [0, 900]}
    model, draws = hj.with_programmes(MODEL, today=2, draws=before)
    result = hj.simulate(cloudpickle.loads(cloudpickle.dumps(model)), draws, controls={"art": 0.5})
    people, on_art = (
        each.sum(["group", "age"]) for each in (result["S"] + result["I"] + result["T"], result["T"])
    )
    assert people.values == pytest.approx(np.broadcast_to(people[:, :1], people.shape))
    share = np.broadcast_to(0.5 + 0.5 * np.exp(-2 * np.arange(9)), on_art.shape)
    assert (on_art / draws["art_places"]).values == pytest.approx(share, rel=1e-3)
    assert draws["risk[FSW,50+]"].values.tolist() == [0.05, 0.2] and "I[men,50+]" not in draws


@pytest.mark.slow
def test_places_that_are_empty_today_are_bought_from_zero():
    model = hj.with_programmes(MODEL.replace(initial={"T": 0}), today=0)[0]
    assert model.controls["art"].baseline == 0
    assert hj.simulate(model)["T"].sum(["group", "age"]).max() < 0.01 * 3000
    assert hj.simulate(model, controls={"art": 0.5})["T"][-1].sum() == pytest.approx(1500, rel=0.01)
