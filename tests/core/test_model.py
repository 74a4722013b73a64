import math

import jax.numpy as jnp
import numpy as np
import pytest

import hivjax as hj


def si_flows(t, x, u, p):
    return {
        "birth": hj.Flow(None, "S", p.births),
        "infection": hj.Flow("S", "I", (1 - u.prevent) * p.beta * x.S * x.I, infection=True),
        "death_I": hj.Flow("I", None, p.delta * x.I, death=True),
    }


def si(**changes):
    arguments = {
        "name": "si",
        "flows": si_flows,
        "initial": {"S": 990, "I": 10},
        "parameters": {"births": 20, "beta": 3e-4, "delta": 0.1},
        "controls": {"prevent": hj.Control(0, 0.9)},
        "running_cost": lambda t, x, u, p: x.I + 50 * u.prevent**2,
        "span": (2025, 2045),
    }
    return hj.Model(**arguments | changes)


def one_flow(make):
    return {"flows": lambda t, x, u, p: {"treat": make(t, x, u, p)}}


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (one_flow(lambda t, x, u, p: hj.Flow("s", "I", 1.0)), "'treat' leaves 's'.*did you mean 'S'"),
        (one_flow(lambda t, x, u, p: hj.Flow("S", "I", p.betta)), "parameter 'betta'; did you mean 'beta'"),
        (one_flow(lambda t, x, u, p: hj.Flow("S", "I", x.S if t > 3 else 0)), "jnp.where"),
        (one_flow(lambda t, x, u, p: hj.Flow("S", "I", math.exp(t))), "jax.numpy"),
        (one_flow(lambda t, x, u, p: hj.Flow("S", "I", np.exp(t))), "jax.numpy"),
        (one_flow(lambda t, x, u, p: hj.Flow("S", "I", jnp.ones(2))), "one number"),
        (one_flow(lambda t, x, u, p: hj.Flow("S", "S", 1.0)), "two different ends"),
        (one_flow(lambda t, x, u, p: x.S), "not a named Flow"),
        ({"may_be_negative": ["i"]}, "did you mean 'I'"),
        ({"flows": lambda t, x, u, p: None}, "must return a dict"),
        ({"running_cost": lambda x: 0}, r"running_cost\(t, x, u, p\)"),
        ({"initial": {"S": -1, "I": 10}}, "'S' starts at -1"),
        ({"initial": {"S": 1, "I": 1, "time": 0}}, "'time'.*reserved"),
        ({"initial": {"S": 1, "I": 1, "objective": 0}}, "'objective'.*reserved"),
        ({"initial": {"S": 1, "I": 1, "beta": 0}}, "'beta' names both"),
        ({"initial": {"S": 1, "I": 1, "../x": 0}}, "another name"),
        ({"parameters": {"births": math.nan, "beta": 1, "delta": 1}}, "'births' is nan"),
        ({"parameters": {"births": "20", "beta": 1, "delta": 1}}, "'births' is '20'"),
        ({"span": (5, 5)}, "after the start"),
        ({"span": 10}, r"give \(first, last\)"),
        ({"controls": {"prevent": (0, 1)}}, "write Control"),
        ({"outputs": {"cases": hj.Total("infections")}}, "did you mean 'infection'"),
        ({"units": {"betta": "1/year"}}, "units names"),
        ({"switch_times": ["tau"]}, "'tau' is no parameter"),
    ],
)
def test_a_mistake_is_named_with_its_fix(changes, message):
    with pytest.raises(hj.HivjaxError, match=message) as caught:
        si(**changes)
    assert "\n" not in str(caught.value)


def test_control_bounds():
    assert hj.Control(0.2, 0.9).baseline == 0.2
    with pytest.raises(hj.HivjaxError, match="crossed"):
        hj.Control(1, 0)
    with pytest.raises(hj.HivjaxError, match="baseline"):
        hj.Control(0, 1, baseline=2)


def test_replace_merges_and_leaves_the_original():
    model = si()
    changed = model.replace(parameters={"beta": 1e-3}, initial={"I": 5}, span=(0, 5))
    assert (changed.parameters["beta"], changed.parameters["births"]) == (1e-3, 20)
    assert (changed.initial, changed.span) == ({"S": 990, "I": 5}, (0, 5))
    assert model.parameters["beta"] == 3e-4
    with pytest.raises(hj.HivjaxError, match="did you mean 'beta'"):
        model.replace(parameters={"Beta": 1})
    with pytest.raises(hj.HivjaxError, match="replace"):
        model.parameters["beta"] = 1


def test_equations_are_equal_by_what_they_compute():
    def with_weight(weight):
        return si(running_cost=lambda t, x, u, p: (np.full(2000, weight) * x.I).sum()).system

    assert si().system == si().replace(parameters={"beta": 1}).system
    assert with_weight(1.0) == with_weight(1.0)
    assert with_weight(1.0) != with_weight(1 + 1e-15)
    assert si(running_cost=lambda t, x, u, p: 0.1).system != si(running_cost=lambda t, x, u, p: 0.2).system


def test_outputs_and_infected_states_come_from_the_flows():
    assert si().system.totals == ("new_infections", "aids_deaths", "programme_cost")
    assert hj.models.media_treatment.system.infected == ("I_u", "I_a", "T")


@pytest.mark.parametrize(
    ("rate", "expected"),
    [
        (lambda t: (t >= 2030) & (t <= 2030.1), [2030, 2030.1]),
        (lambda t: (t - 2025) / 4 > 0.5, [2027]),
        (lambda t: jnp.floor(t / 8), [2032, 2040]),
        (lambda t: t % 10 < 0.01, [2030, 2030.01, 2040, 2040.01]),
        (lambda t: jnp.heaviside(t - 2033.5, 1), [2033.5]),
        (lambda t: jnp.array([1.0, 2, 3])[jnp.searchsorted(jnp.array([2031, 2036.5]), t)], [2031, 2036.5]),
        (lambda t: jnp.exp(-t), []),
    ],
)
def test_jumps_in_time_are_found(rate, expected):
    model = si(**one_flow(lambda t, x, u, p: hj.Flow("S", "I", rate(t) * x.S)))
    found = model.system.switches.fixed(model.span)
    assert np.unique(found.round(9)) == pytest.approx(expected, abs=1e-9)


def test_the_catalogue_holds_the_published_values(reference):
    for name, published in reference.items():
        model = hj.models.get(name)
        assert model.parameters == pytest.approx(published["parameters"], rel=1e-14)
        assert model.initial == published["initial"]
        assert model.span == (0, published["horizon"])
        for texts in (model.units, model.descriptions, model.sources):
            assert set(texts) >= {*model.states, *model.parameters, *model.controls}
    assert {"P", "Q"} == set(hj.models.media_awareness.assumed)
    assert {"W2", "S_u"} < set(hj.models.media_treatment.assumed)
