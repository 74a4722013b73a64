"""A model is what it computed when it was made, and shares work only with models that compute the same."""

import pickle

import cloudpickle
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.interpolate import CubicSpline

import hivjax as hj


def decay(rate, **more):
    def flows(t, x, u, p):
        return {"loss": hj.Flow("I", None, rate(t) * x.I)}

    return hj.Model(**{"name": "decay", "flows": flows, "initial": {"I": 1000}, "span": (0, 10)} | more)


def final(model, name="I", **options):
    return hj.simulate(model, **options)[name].values[-1]


def slope(model):
    return float(model.system.derivative(0.0, [1.0] * len(model.states), [], [*model.parameters.values()])[0])


def test_a_loop_variable_does_not_reach_back_into_a_model():
    models = []
    for k in (0.1, 0.3):
        models.append(decay(lambda t: k))  # noqa: B023
        assert final(models[-1]) == pytest.approx(1000 * np.exp(-10 * k), rel=1e-5)
    assert final(models[0], keep=["I"], times=[10]) == pytest.approx(367.88, rel=1e-5)
    assert final(decay(lambda t: 0.1), keep=["I"], times=[10]) == pytest.approx(367.88, rel=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"totals": ["loss"]},
        {"precision": "float32"},
        {"noise": {"loss": 0.0}},
        {"demographic": True, "draws": {"I": 1e9}},
    ],
)
def test_every_way_of_running_it_is_frozen(options):
    rates = np.array([0.11, 0.0])
    model = decay(lambda t: jnp.sum(rates * jnp.ones(2)))
    rates[:] = 5
    path = hj.simulate(model, **options).I.values
    assert path[-1] / path[0] == pytest.approx(np.exp(-1.1), rel=1e-3)


def test_a_changed_copy_keeps_the_functions_that_it_is_not_given():
    k = [0.1]
    model = decay(lambda t: k[0], initial={"I": lambda p: 1000 * k[0]})
    k[0] = 0.3
    for copy in (
        model.replace(span=(0, 5)),
        model.replace(discount=0.03),
        model.replace(parameters={"w": 2}, running_cost=lambda t, x, u, p: p.w * x.I),
    ):
        assert slope(copy) == -0.1
        assert copy.system.start(copy.values)[1][0] == 100
    assert slope(model.replace(flows=model.flows)) == -0.3


def test_a_function_that_loops_over_the_states_sees_a_new_one_or_is_refused():
    k = [0.1]
    model = decay(None, flows=lambda t, x, u, p: {s: hj.Flow(s, None, k[0] * x[s]) for s in x})
    more = {"initial": {"T": 1}, "outputs": {"both": lambda t, x, u, p: x.I + x.T}}
    assert list(model.replace(**more).system.flows) == ["I", "T"]
    k[0] = 0.3
    with pytest.raises(hj.HivjaxError, match="make that value a parameter"):
        model.replace(**more)


def test_a_pickled_model_is_the_same_model_or_is_refused():
    k = [0.1]
    model = decay(lambda t: k[0])
    copy = pickle.loads(cloudpickle.dumps(model))
    assert (copy.system, slope(copy)) == (model.system, -0.1)
    k[0] = 0.3
    with pytest.raises(hj.HivjaxError, match="changed since the model was made"):
        slope(pickle.loads(cloudpickle.dumps(model)))


def test_names_that_look_like_addresses_tell_models_apart():
    def into(target):
        flows = {"flows": lambda t, x, u, p: {"move": hj.Flow("I", target, x.I)}}
        return decay(None, initial={"I": 1, "I_0x0": 0, "I_0x1": 0}, **flows)

    assert into("I_0x0").system == into("I_0x0").system != into("I_0x1").system


def test_a_rule_for_a_derivative_tells_models_apart():
    def with_slope(slope):
        rate = jax.custom_jvp(lambda t: t)
        rate.defjvps(lambda dt, value, t: slope * dt)
        return decay(rate).system

    assert with_slope(1.0) == with_slope(1.0) != with_slope(2.0)


def test_callbacks_are_each_their_own_and_may_not_change():
    def behind_a_callback(splines):
        def rate(t):
            return jax.pure_callback(lambda t: splines[0](t), jax.typeof(t), t, vmap_method="expand_dims")

        return decay(rate)

    first, second = ([CubicSpline([0, 5, 10], [0, k, 2 * k])] for k in (0.1, 0.3))
    model = behind_a_callback(first)
    assert final(model) == pytest.approx(1000 * np.exp(-1), rel=1e-5)
    assert final(behind_a_callback(second)) == pytest.approx(1000 * np.exp(-3), rel=1e-5)
    first[0] = second[0]
    with pytest.raises(hj.HivjaxError, match="a callback .* has changed"):
        hj.simulate(model)


def test_a_yearly_discount_in_a_model_of_days_is_warned_of():
    with pytest.warns(hj.HivjaxWarning, match="3 % a day.*discount=8.093e-05"):
        decay(lambda t: 0.1, time_unit="day", discount=0.03)


def test_helpers_that_jax_has_traced_before_are_traced_afresh():
    rate = {}
    jitted = jax.jit(lambda t: rate["k"] + 0 * t)

    def branch(t):
        return rate["k"] + 0 * t

    for rate["k"] in (0.1, 0.3):
        for helper in (jitted, lambda t: jax.lax.cond(t >= 0, branch, jnp.zeros_like, t)):
            assert slope(decay(helper)) == -rate["k"]


def test_a_starting_rule_that_is_given_again_is_traced_again():
    size = {"I": 1000}

    def start(p):
        return size["I"]

    model = decay(lambda t: 0.1, initial={"I": start})
    size["I"] = 2000
    models = model, model.replace(initial={"I": start})
    assert [each.system.start(each.values)[1][0] for each in models] == [1000, 2000]


def test_a_model_cannot_hold_a_value_that_is_being_traced():
    with pytest.raises(hj.HivjaxError, match="with that value as a parameter"):
        jax.grad(lambda k: slope(decay(lambda t: k)))(0.1)
