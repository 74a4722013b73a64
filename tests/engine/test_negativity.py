"""A state that goes negative is warned of, with the flow that did it."""

import pandas as pd
import pytest

import hivjax as hj
from hivjax.execution.negativity import NegativeStateWarning

pytestmark = pytest.mark.filterwarnings("error::hivjax.HivjaxWarning")

DRAINED = hj.Model(
    name="drained",
    flows=lambda t, x, u, p: {
        "infection": hj.Flow("S", "I", p.beta * x.S, infection=True),
        "vaccination": hj.Flow("S", None, p.doses + u.more),
        "birth": hj.Flow(None, "S", p.births * t),
    },
    initial={"S": 1000, "I": 0},
    parameters={"beta": 0.01, "doses": 150, "births": 0},
    controls={"more": hj.Control(0, 200)},
    running_cost=lambda t, x, u, p: x.I + 1e-4 * u.more**2,
    span=(0, 10),
)
SOUND = DRAINED.replace(parameters={"doses": 0})
NAMED = "'S' .* goes negative.*flow 'vaccination' drains 'S'"


def test_the_flow_is_named_whatever_is_kept():
    with pytest.warns(hj.HivjaxWarning, match="time 6.45.* in draw 40.*'vaccination' drains 'S'"):
        hj.simulate(DRAINED, {"doses": [10] * 40 + [150]}, keep=["I"], times=[10])
    with pytest.warns(hj.HivjaxWarning, match=NAMED):  # it is back above zero by the only output time
        found = hj.simulate(DRAINED, {"doses": [600], "births": 130}, keep=["I"], times=[10])
    assert found.status.item() == "ok"
    with pytest.warns(hj.HivjaxWarning, match="flow 'infection' into 'I' is negative"):
        hj.simulate(SOUND, {"beta": [-0.01]}, keep=["I"], times=[10])
    hj.simulate(SOUND, {"beta": [0.01, 30, 300]}, keep=["I"], times=[10])


def test_a_state_may_be_declared_to_take_either_sign():
    model = DRAINED.replace(may_be_negative=["S"], initial={"S": -5}, parameters={"beta": 0})
    assert hj.simulate(model, {"S": [-5, -10]}).S.values[:, -1] == pytest.approx([-1505, -1510])


@pytest.mark.slow
@pytest.mark.parametrize(
    "use",
    [
        lambda folder: hj.optimize(SOUND),
        lambda folder: hj.plan(SOUND),
        lambda folder: hj.sensitivity(DRAINED, "I", times=[10]),
        lambda folder: hj.sensitivity(DRAINED, "I", along={"beta": [0.01, 0.02]}),
        lambda folder: hj.simulate(DRAINED, {"doses": [10] * 600 + [150]}, store=folder / "store"),
        lambda folder: hj.fit(
            DRAINED,
            pd.DataFrame({"time": [2, 5, 9], "I": [17, 30, 26]}),
            free={"beta": (0.005, 0.02)},
            method="laplace",
            starts=1,
        ),
    ],
    ids=["optimize", "plan", "elasticity", "sweep", "store", "fit"],
)
def test_every_function_warns(use, tmp_path):
    with pytest.warns(hj.HivjaxWarning) as caught:
        use(tmp_path)
    assert caught.pop(NegativeStateWarning).message.args[0].count("'vaccination' drains 'S'")


def test_a_dip_is_not_excused_by_what_the_state_grows_to():
    with pytest.warns(hj.HivjaxWarning, match=NAMED):
        hj.simulate(DRAINED, {"S": [0], "doses": [1000], "births": [1e5]})
