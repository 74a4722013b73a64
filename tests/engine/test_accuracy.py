"""Small states beside huge ones, and short pulses."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import hivjax as hj

pytestmark = pytest.mark.filterwarnings("error::hivjax.HivjaxWarning")


def sir_flows(t, x, u, p):
    return {
        "infection": hj.Flow("S", "I", (p.beta * x.I + p.imported) * x.S / p.N, infection=True),
        "recovery": hj.Flow("I", "R", p.gamma * x.I),
        "birth": hj.Flow(None, "S", p.mu * p.N),
        **{f"death_{s}": hj.Flow(s, None, p.mu * x[s]) for s in x},
    }


SIR = hj.Model(
    name="sir",
    flows=sir_flows,
    initial={"S": 1.4e9, "I": 0, "R": 0},
    parameters={"beta": 3, "imported": 0.01, "gamma": 0.5, "N": 1.4e9, "mu": 0},
    span=(0, 10),
)


@pytest.mark.parametrize("times", [None, [8]])
@pytest.mark.parametrize("unit", [1, 1e-9])
def test_an_epidemic_from_no_cases_in_a_huge_population(times, unit):
    model = SIR.replace(initial={"S": 1.4e9 * unit}, parameters={"N": 1.4e9 * unit, "imported": 0.01 * unit})
    assert hj.simulate(model, times=times).I.sel(time=8).item() == pytest.approx(1_936_794 * unit, rel=2e-5)


def test_atol_loosens_the_states_that_it_names():
    def error(atol):
        return abs(hj.simulate(SIR, times=[8], keep=["I"], atol=atol).I.item() / 1_936_794 - 1)

    assert error(1e-12) < 2e-5 and error({"S": 1.0}) < 2e-5
    assert error(1e3) > 1e-2 and error({"I": 1e3, "R": 1e3}) > 1e-2
    for atol, message in ((0, "above zero"), ({"i": 1}, "did you mean 'I'"), ([1, 2], "one finite number")):
        with pytest.raises(hj.HivjaxError, match=message):
            hj.simulate(SIR, atol=atol)


def test_an_epidemic_comes_back_from_a_deep_trough():
    values = {"beta": 300, "imported": 0, "gamma": 26, "N": 1e6, "mu": 0.01}
    model = SIR.replace(initial={"S": 1e6, "I": 1}, parameters=values, span=(0, 30))

    def field(t, y):
        return [1e4 - 300 * np.exp(y[1]) * y[0] / 1e6 - 0.01 * y[0], 300 * y[0] / 1e6 - 26.01]

    exact = solve_ivp(field, (0, 30), [1e6, 0], "DOP853", range(31), rtol=1e-12, atol=1e-12, max_step=0.01).y[
        1
    ]
    assert exact.min() < np.log(1e-40) and exact[15:].max() > 0
    assert np.log(hj.simulate(model, rtol=1e-8).I.values) == pytest.approx(exact, abs=1e-4)


def pulsed(shape):
    """Each shape has an area of 0.5, so U(2030) is 1000 / e."""
    return hj.Model(
        name="pulsed",
        flows=lambda t, x, u, p: {"out": hj.Flow("U", None, (0.05 + shape(t, p.a)) * x.U)},
        initial={"U": 1000},
        parameters={"a": 2025.3},
        span=(2020, 2030),
    )


def triangle(t, a):
    return 6 * jnp.maximum(0, 1 - 12 * jnp.abs(t - a))


def gaussian(t, a):
    return 0.5 * jax.scipy.stats.norm.pdf(t, a, 0.014)


SHAPES = {
    "sigmoids": lambda t, a: 25 * (jax.nn.sigmoid(900 * (t - a)) - jax.nn.sigmoid(900 * (t - a - 0.02))),
    "ramps": lambda t, a: (
        5e3 * (jax.nn.relu(t - a + 0.01) - 2 * jax.nn.relu(t - a) + jax.nn.relu(t - a - 0.01))
    ),
    "parabola": lambda t, a: 3.75e5 * jnp.clip((t - a) * (a + 0.02 - t), 0),
    "table": lambda t, a: jnp.interp(t, a + jnp.array([-0.01, 0, 0.01]), jnp.array([0, 50.0, 0])),
    "yearly": lambda t, a: (
        0.05 * jnp.exp(5e3 * (jnp.cos(2 * jnp.pi * (t - a)) - 1)) / jax.scipy.special.i0e(5e3)
    ),
    "power": lambda t, a: 0.05 / 0.012614874155835336 * jnp.cos(jnp.pi * (t - a)) ** 4000,
    "boxes": lambda t, a: jnp.where((t - a) % 1 < 0.01, 5, 0),
}
DATES = 2025 + (np.arange(24) + 0.3) / 24


@pytest.mark.parametrize(
    "shape",
    [triangle, gaussian, *(pytest.param(s, id=name, marks=pytest.mark.slow) for name, s in SHAPES.items())],
)
def test_a_pulse_is_found_at_any_date(shape):
    model = pulsed(shape)
    alone = [hj.simulate(model.replace(parameters={"a": a}), times=[2030]).U.item() for a in DATES]
    assert alone == pytest.approx([1000 / np.e] * 24, rel=2e-5)
    assert hj.simulate(model, {"a": DATES}, times=[2030]).U.values == pytest.approx(1000 / np.e, rel=2e-5)


@pytest.mark.slow
def test_a_pulse_at_a_typed_date_is_found_by_derivatives_and_under_noise():
    model = hj.Model(
        name="typed",
        flows=lambda t, x, u, p: {
            "out": hj.Flow("U", None, p.a * jax.scipy.stats.norm.pdf(t, 2025.37, 1e-3) * x.U)
        },
        initial={"U": 1e6},
        parameters={"a": 0.5},
        span=(2020, 2030),
    )
    left = 1e6 * np.exp(-0.5)
    assert jax.grad(lambda a: hj.pure(model)({"a": a})["U"][-1])(0.5) == pytest.approx(-left, rel=1e-4)
    assert hj.simulate(model, demographic=True).U[-1].item() == pytest.approx(left, rel=5e-3)


def test_a_corner_is_not_hidden_from_error_control():
    """One error estimate alone is blind to a corner in parts of a step."""
    model = hj.Model(
        name="capped",
        flows=lambda t, x, u, p: {
            "in": hj.Flow(None, "S", 1.0),
            "out": hj.Flow(None, "T", jnp.maximum(x.S - p.a, 0)),
        },
        initial={"S": 1, "T": 1},
        parameters={"a": 1},
        span=(0, 1),
    )
    corners = np.arange(1, 96) / 96
    found = [hj.simulate(model, {"a": [1 + a]}, times=[1])["T"].item() for a in corners]
    assert found == pytest.approx(1 + (1 - corners) ** 2 / 2, rel=3e-6)


@pytest.mark.slow
def test_an_epidemic_that_starts_from_no_cases_comes_back_from_a_trough():
    def flows(t, x, u, p):
        return {
            "imported": hj.Flow(None, "I", 1.0 * (t < 1)),
            "infection": hj.Flow("S", "I", 2 * (t > 40) * x.I, infection=True),
            "recovery": hj.Flow("I", None, x.I),
        }

    model = hj.Model(name="trough", flows=flows, initial={"S": 1.4e9, "I": 0}, span=(0, 80))
    assert hj.simulate(model, times=[80]).I.item() == pytest.approx(np.e - 1, rel=1e-4)
