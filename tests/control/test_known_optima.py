"""Problems with known answers, crossed with both methods."""

import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy.optimize import minimize

import hivjax as hj

both_methods = pytest.mark.parametrize("method", ["sweep", "gradient"])

# Hager (2000). Its optimum has J = tanh 1, x = cosh(1 - t) / cosh 1 and costate 2 sinh(1 - t) / cosh 1.
HAGER = hj.Model(
    name="hager",
    flows=lambda t, x, u, p: {"change": hj.Flow(None, "x", x.x / 2 + u.u)},
    initial={"x": 1},
    controls={"u": hj.Control(-50, 70, baseline=0)},
    running_cost=lambda t, x, u, p: u.u**2 + x.x * u.u + 1.25 * x.x**2,
    span=(0, 1),
)


def awkward_cost(a, b, cross):
    return jnp.cosh(2 * a) + b**4 + cross * a * b


# The costate is constant, so the best controls minimise one function that SciPy can minimise too. The cost
# is neither quadratic nor separable, and its price jumps at a time that is a parameter.
AWKWARD = hj.Model(
    name="awkward",
    flows=lambda t, x, u, p: {"gain": hj.Flow(None, "x", jnp.where(t < p.tau, 1, 2) * (u.a + 2 * u.b))},
    initial={"x": 0},
    parameters={"cross": 1.5, "reward": 2, "tau": 2027.3},
    controls={"a": hj.Control(0, 1), "b": hj.Control(0, 1.1)},
    running_cost=lambda t, x, u, p: awkward_cost(u.a, u.b, p.cross),
    terminal_cost=lambda x, p: -p.reward * x.x,
    span=(2025, 2030),
)


@both_methods
def test_hagers_problem(method):
    result = hj.optimize(HAGER, "u", method=method, costates=True).sel(strategy="u")
    assert result.status == "ok"
    assert float(result.objective) == pytest.approx(np.tanh(1), rel=1e-6)
    assert float(result.u[0]) == pytest.approx(-1.261594, abs=3e-4)
    assert result.costate_x.values == pytest.approx(
        2 * np.sinh(1 - result.time.values) / np.cosh(1), abs=3e-4
    )


def test_the_start_time_changes_nothing():
    early, late = (hj.optimize(HAGER.replace(span=span), "u") for span in ((0, 5), (2025, 2030)))
    assert early.objective.item() == pytest.approx(np.tanh(5), rel=1e-6)
    # Times near 2025 round differently, so the two searches stop at slightly different iterates.
    assert late.objective.item() == pytest.approx(early.objective.item(), rel=1e-8)
    assert late.u.values == pytest.approx(early.u.values, abs=1e-5)


def test_discounting_starts_at_the_spans_start():
    model = HAGER.replace(span=(2025, 2030), discount=0.05, terminal_cost=lambda x, p: x.x)
    growth = 1 - np.log(1.05)
    expected = 1.25 * np.expm1(5 * growth) / growth + np.exp(2.5) / 1.05**5
    assert float(hj.simulate(model).objective) == pytest.approx(expected, rel=3e-6)


@pytest.mark.slow
@both_methods
def test_a_coupled_cost_with_a_terminal_reward_and_a_switch(method):
    draws = {"cross": [1.5, 0.0], "tau": [2027.3, 2026.62]}
    result = hj.optimize(AWKWARD, "a+b", draws, method).sel(strategy="a+b")
    assert (result.status == "ok").all()
    for draw, (cross, tau) in enumerate(zip(*draws.values(), strict=True)):

        def best(price, cross=cross):
            def net(v):
                return np.cosh(2 * v[0]) + v[1] ** 4 + cross * v[0] * v[1] - price * (v[0] + 2 * v[1])

            return minimize(net, [0.5, 0.5], bounds=[(0, 1), (0, 1.1)], tol=1e-13)

        before, after = best(2), best(4)
        expected = (tau - 2025) * before.fun + (2030 - tau) * after.fun
        assert float(result.objective[draw]) == pytest.approx(expected, rel=1e-5)
        assert [result.a[draw, 0], result.b[draw, 0]] == pytest.approx(before.x, abs=2e-3)
        assert [result.a[draw, -1], result.b[draw, -1]] == pytest.approx(after.x, abs=2e-3)


def test_a_linear_cost_gives_a_bang_bang_control():
    # The costate is 3 - t, so effort pays until t = 3 - price.
    model = hj.Model(
        name="linear",
        flows=lambda t, x, u, p: {"cure": hj.Flow("I", None, u.u)},
        initial={"I": 4},
        parameters={"price": 1.234},
        controls={"u": hj.Control(0, 1)},
        running_cost=lambda t, x, u, p: x.I + p.price * u.u,
        span=(0, 3),
    )
    result = hj.optimize(model, "u").sel(strategy="u")
    assert result.status == "ok"
    assert float(result.objective) == pytest.approx(12 - (3 - 1.234) ** 2 / 2, rel=1e-5)
    assert (result.u.sel(time=slice(0, 1.7)) == 1).all() and (result.u.sel(time=slice(1.83, 3)) == 0).all()


def test_an_optax_optimiser():
    optimizer = optax.adam(optax.exponential_decay(0.01, 200, 0.3))
    result = hj.optimize(HAGER, "u", method="gradient", optimizer=optimizer)
    assert result.status.item() == "ok"
    assert result.objective.item() == pytest.approx(np.tanh(1), rel=1e-5)


def test_a_coarse_grid_is_not_ok():
    with pytest.warns(hj.HivjaxWarning, match="grid too coarse"):
        result = hj.optimize(HAGER.replace(span=(0, 5)), "u", intervals=3)
    assert 1e-5 < result.objective.item() / np.tanh(5) - 1 < result.grid_error.item()
