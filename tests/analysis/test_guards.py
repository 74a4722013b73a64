"""Guarded rates: slopes at an empty state are those of the feasible side."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import hivjax as hj
from hivjax import Flow

pytestmark = pytest.mark.filterwarnings("error")

# Each is the identity on the feasible side, to first order.
GUARDS = [
    lambda v: jnp.maximum(v, 0),
    lambda v: jnp.where(v > 0, v, 0),
    lambda v: jnp.where(v == 0, 0, v),
    lambda v: jnp.clip(v, 0, 1e12),
    lambda v: lax.clamp(0.0, v, 1e12),
    jax.nn.relu,
    jnp.abs,
    lambda v: jnp.minimum(v, 3 * v),
    lambda v: lax.cond(v > 0, lambda: v, lambda: 0 * v),
    lambda v: jnp.heaviside(v, 0) * v,
    lambda v: jnp.sign(v) * v,
    lambda v: jnp.max(jnp.array([v, 0])),
    jax.jit(lambda v: jax.nn.relu(jax.checkpoint(jnp.abs)(v))),
    lambda v: jnp.where(v > 0, v * v / v, 0),
    lambda v: 1e7 * jnp.clip(1 - jnp.exp(-v / 1e7), 0, 1),
]
NOT_LINEAR = [
    lambda a, b: jnp.sign(a),
    lambda a, b: jnp.maximum(a, 0) ** 0.5,
    lambda a, b: jnp.where(a > 0, a**0.95, 0),
]
BY_THE_MIX = [jnp.minimum, lambda a, b: jnp.abs(a - b)]


def choose(index, options):
    return jnp.select([index == k for k in range(len(options))], options)


@pytest.fixture(scope="module")
def guarded():
    def flows(t, x, u, p):
        infectious = choose(p.first, [guard(x.I) for guard in GUARDS])
        recovering = choose(p.second, [x.I, jnp.minimum(x.I, x.I / p.gamma), jnp.where(x.I > 0, x.I, 0)])
        people = jnp.maximum(x.S + x.I + x.R, 1)
        return {
            "infection": Flow("S", "I", jax.nn.relu(p.beta * x.S * infectious / people), infection=True),
            "recovery": Flow("I", "R", p.gamma * recovering),
            "waning": Flow("R", "S", 0.1 * jnp.where(x.R > 0, x.R, 0)),
            "vaccination": Flow("S", "R", p.nu * x.S),
        }

    parameters = {"beta": 0.45, "gamma": 0.3, "nu": 0, "first": 0, "second": 0}
    initial = {"S": 990, "I": 10, "R": 0}
    return hj.Model(name="guarded", flows=flows, initial=initial, parameters=parameters, span=(0, 5))


EVERY = {"first": np.arange(len(GUARDS)), "second": np.arange(len(GUARDS)) % 3}


@pytest.fixture(scope="module")
def two_stages():
    def flows(t, x, u, p):
        both = x.I1 + x.I2
        linear = [jnp.maximum(both, 0), jnp.maximum(x.I1, 0) ** 2, jnp.where(both > p.least, both, 0)]
        infectious = choose(p.form, linear + [form(x.I1, x.I2) for form in (*NOT_LINEAR, *BY_THE_MIX)])
        treated = jnp.where(both > 0, jnp.minimum(0.2 * both, 5) / both, 0)
        return {
            "infection": Flow("S", "I1", 0.6 * x.S * infectious / 1000, infection=True),
            "progression": Flow("I1", "I2", 0.5 * x.I1),
            "treatment_1": Flow("I1", "S", treated * x.I1),
            "treatment_2": Flow("I2", "S", treated * x.I2),
        }

    initial = {"S": 1000, "I1": 0, "I2": 0}
    parameters = {"form": 0, "least": 0}
    return hj.Model(name="stages", flows=flows, initial=initial, parameters=parameters, span=(0, 1))


def test_the_usual_guards_on_a_closed_sir_model():
    def flows(t, x, u, p):
        infection = jnp.clip(0.45 * x.S * jnp.where(x.I > 0, jnp.maximum(x.I, 0), 0) / 1000, 0)
        return {
            "infection": Flow("S", "I", infection, infection=True),
            "recovery": Flow("I", "R", jnp.minimum(0.3 * x.I, x.I) * jnp.where(p.least <= x.I, 1, 2)),
        }

    initial = {"S": 990, "I": 10, "R": 0}
    model = hj.Model(name="sir", flows=flows, initial=initial, parameters={"least": 0}, span=(0, 1))
    assert float(hj.r0(model)) == pytest.approx(1.5)
    assert hj.equilibria(model).stability.values.tolist() == ["unstable", "absent"]
    with pytest.warns(hj.HivjaxWarning, match="pass a threshold"):
        hj.r0(model, {"least": [1e-9]})


@pytest.mark.slow
def test_r0_is_that_of_the_feasible_side(guarded):
    assert hj.r0(guarded, EVERY).values == pytest.approx(1.5, rel=1e-12)


@pytest.mark.slow
def test_so_are_the_eigenvalues(guarded):
    found = hj.equilibria(guarded, EVERY)
    assert found.stability.values.tolist() == [["unstable", "stable"]] * len(GUARDS)
    assert np.abs(found.eigenvalues[:, 0].values - [0.15, 0, -0.1]).max() < 1e-12


@pytest.mark.slow
def test_so_are_the_elasticities(guarded):
    found = hj.sensitivity(guarded, draws=EVERY, parameters=["beta", "gamma", "nu"])
    assert found.elasticity.transpose("draw", ...).values == pytest.approx(
        np.tile([1, -1, 0], (len(GUARDS), 1))
    )
    assert found.derivative.sel(parameter="nu").values == pytest.approx(-1.5 / 0.1)


@pytest.mark.slow
@pytest.mark.parametrize("cases", [0, 10])
def test_so_is_the_effective_number(guarded, cases):
    found = hj.effective_r(guarded, EVERY | {"I": cases, "R": 10 - cases}, times=[0])
    assert found.values == pytest.approx(1.5 * 0.99, rel=1e-6)


def test_a_guard_on_a_sum_and_a_capacity_that_is_shared(two_stages):
    assert float(hj.r0(two_stages)) == pytest.approx(0.6 / 0.2)


def test_a_square_gives_zero_and_a_threshold_a_warning(two_stages):
    assert float(hj.r0(two_stages, {"form": [1]})[0]) == 0
    with pytest.warns(hj.HivjaxWarning, match="pass a threshold"):
        assert float(hj.r0(two_stages, {"form": [2], "least": [1]})[0]) == 0


@pytest.mark.parametrize("form", range(3, 3 + len(NOT_LINEAR)))
def test_a_rate_with_no_linearisation_is_refused(two_stages, form):
    with pytest.raises(hj.SolveError, match="not in proportion to the first few cases"):
        hj.r0(two_stages.replace(parameters={"form": form}))


def test_a_rate_that_turns_on_the_mix_of_cases_has_the_typical_mix(two_stages):
    first, second = 1 / 0.7, 0.5 / 0.7 / 0.2  # the time that a case spends in each stage
    found = hj.r0(two_stages, {"form": 3 + len(NOT_LINEAR) + np.arange(2)})
    assert found.values == pytest.approx([0.6 * first, 0.6 * (second - first)])


@pytest.mark.slow
def test_treatment_towards_a_target_for_coverage():
    def flows(t, x, u, p):
        return {
            "infection": Flow("S", "I", p.beta * x.S * (x.I + 0.1 * x.T) / 1000, infection=True),
            "treatment": Flow("I", "T", 2 * jnp.maximum(0.8 * (x.I + x.T) - x.T, 0)),
            "end_I": Flow("I", "S", 0.12 * x.I),
            "end_T": Flow("T", "S", 0.02 * x.T),
        }

    initial = {"S": 1000, "I": 0, "T": 0}
    model = hj.Model(name="target", flows=flows, initial=initial, parameters={"beta": 1}, span=(0, 1))
    short_of_target = np.linalg.solve([[1.72, -0.4], [-1.6, 0.42]], [1, 0]) @ [1, 0.1]
    found = hj.equilibria(model, {"beta": np.array([0.9, 1.1]) / short_of_target})
    assert found.r0.values == pytest.approx([0.9, 1.1])
    assert found.stability.sel(equilibrium="disease_free").values.tolist() == ["stable", "unstable"]


@pytest.mark.slow
def test_a_guard_that_turns_at_one_case_is_warned_of():
    def flows(t, x, u, p):
        treated = jnp.minimum(0.3 * x.I, 20) * x.I / jnp.maximum(x.I, p.least)
        return {
            "infection": Flow("S", "I", 0.3 * x.S * x.I / 1000, infection=True),
            "recovery": Flow("I", "S", 0.1 * x.I + treated),
        }

    model = hj.Model(name="m", flows=flows, initial={"S": 990, "I": 10}, parameters={"least": 0}, span=(0, 1))
    with pytest.warns(hj.HivjaxWarning, match="pass a threshold"):
        hj.r0(model, {"least": [1]})


@pytest.mark.slow
def test_such_a_rate_has_no_eigenvalues_or_effective_number(two_stages):
    model = two_stages.replace(parameters={"form": 3})
    with pytest.warns(hj.HivjaxWarning, match="no eigenvalues"):
        assert hj.equilibria(model).stability[0] == "neutral"
    with pytest.warns(hj.HivjaxWarning, match="not in proportion"):
        assert hj.effective_r(model, {"form": [0, 3]}, times=[0]).values[:, 0] == pytest.approx(
            [3, np.nan], nan_ok=True
        )


@pytest.mark.slow
def test_a_group_with_nobody_in_it_is_left_out():
    def flows(t, x, u, p):
        sizes = {g: x["S" + g] + x["I" + g] for g in "12"}
        force = sum(jnp.where(sizes[g] > 0, x["I" + g] / sizes[g], 0) for g in "12")
        moves = {"cure" + g: Flow("I" + g, "S" + g, 0.2 * x["I" + g]) for g in "12"}
        return moves | {g: Flow("S" + g, "I" + g, p.beta * force * x["S" + g], infection=True) for g in "12"}

    initial = {"S1": 990, "I1": 10, "S2": 0, "I2": 0}
    model = hj.Model(name="empty", flows=flows, initial=initial, parameters={"beta": 0.3}, span=(0, 1))
    assert hj.r0(model, {"S2": [0, 50]}).values == pytest.approx([1.5, 3])
    assert hj.effective_r(model, times=[0]).values == pytest.approx([1.5 * 0.99])
    assert hj.sensitivity(model).elasticity.values == pytest.approx([1])
    found = hj.equilibria(model)
    assert found.stability.values.tolist() == ["unstable", "stable"]
    assert found.I1[1] == pytest.approx(1000 / 3)
