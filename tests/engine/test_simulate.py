import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.integrate import solve_ivp

import hivjax as hj

# I decays at k (1 + boost) from time tau, and every loss is counted.
DECAY = hj.Model(
    name="decay",
    flows=lambda t, x, u, p: {
        "loss": hj.Flow("I", "R", jnp.where(t >= p.tau, p.k * (1 + u.boost), 0) * x.I, death=True)
    },
    initial={"I": 1, "R": lambda p: 2 * p.r0},
    parameters={"k": 0.5, "tau": 0, "r0": 0},
    controls={"boost": hj.Control(0, 2)},
    outputs={"everyone": lambda t, x, u, p: x.I + x.R},
    span=(0, 10),
)


@pytest.mark.parametrize(
    "name", ["media_awareness", "media_treatment", "aware_sica", "seiat", "screen_treat"]
)
def test_uncontrolled_paths_match_the_reference(name, reference):
    model, expected = hj.models.get(name), reference[name]["no_control"]
    result = hj.simulate(model)
    for state in model.states:
        assert result[state].sel(time=expected["time"], method="nearest").values[[0, 2, 4]] == pytest.approx(
            np.array(expected[state])[[0, 2, 4]], rel=3e-6
        )
    assert float(result.objective) == pytest.approx(expected["objective"], rel=1e-6)


def test_draws_match_scipy_and_any_number_of_threads():
    model = hj.models.seiat
    draws = hj.sample(model, 1200, seed=5)
    result = hj.simulate(model, draws, {"u2": 0.3}, threads=1)
    xr.testing.assert_identical(result, hj.simulate(model, draws, {"u2": 0.3}, threads=3))
    for draw in (0, 611, 1199):
        L, b, g1, g2, mu, d = (
            float(draws[n][draw]) for n in ("Lambda", "beta", "gamma1", "gamma2", "mu", "delta")
        )

        def field(t, y, L=L, b=b, g1=g1, g2=g2, mu=mu, d=d):
            S, E, I, A, _ = y  # noqa: E741
            return [
                L - b * S * E - mu * S,
                b * S * E - (mu + g1 + 0.3) * E,
                (g1 + 0.3) * E - (g2 + mu) * I,
                g2 * I - (mu + d) * A,
                b * S * E,
            ]

        exact = solve_ivp(
            field, (0, 10), [19000, 2200, 3570, 420, 0], "DOP853", range(11), rtol=1e-12, atol=1e-9
        ).y
        assert result.A[draw].values == pytest.approx(exact[3], rel=3e-6)
        assert result.new_infections[draw, 1:].values == pytest.approx(np.diff(exact[4]), rel=1e-5)


@pytest.mark.parametrize("times", [[0, 50], [10, 50]])
def test_a_short_pulse_is_not_stepped_over(times):
    model = hj.Model(
        name="pulse",
        flows=lambda t, x, u, p: {"out": hj.Flow("S", None, jnp.where((t >= 10) & (t <= 10.1), 2, 0) * x.S)},
        initial={"S": 1},
        span=(0, 50),
    )
    assert float(hj.simulate(model, times=times).S[-1]) == pytest.approx(0.818731, abs=1e-6)


def test_switch_years_are_not_rounded_and_may_differ_by_draw():
    model = DECAY.replace(span=(2020, 2030))
    final = [float(hj.simulate(model.replace(parameters={"tau": y})).I[-1]) for y in (2025, 2025.0, 2025.5)]
    assert final[0] == final[1]
    assert final[1:] == pytest.approx(np.exp([-2.5, -2.25]), rel=3e-6)
    years = np.random.default_rng(0).uniform(2018, 2032, 40)
    expected = np.exp(-0.5 * (2030 - years.clip(2020, 2030)))
    assert hj.simulate(model, {"tau": years}).I[:, -1].values == pytest.approx(expected, rel=3e-6)


def test_bad_members_change_no_other():
    rates = np.linspace(0.1, 1, 100)
    rates[[7, 40]] = 1e9, np.nan
    rates[70], r0 = -1e3, np.where(np.arange(100) == 90, -1, 0)
    with pytest.warns(hj.HivjaxWarning, match="3 of 100 runs failed"):
        result = hj.simulate(DECAY, {"k": rates, "r0": r0})
    status, good = result.status.values, ~np.isin(np.arange(100), [40, 70, 90])
    assert (status[40], "not finite" in status[70], "negative" in status[90]) == (
        "k is not finite",
        True,
        True,
    )
    assert (status[good] == "ok").all()
    assert result.I.values[good, 3] == pytest.approx(np.exp(-3 * rates[good]), rel=3e-6, abs=1e-9)
    assert result.I[~good].isnull().all()


def test_a_single_run_that_fails_raises():
    with pytest.raises(hj.SolveError, match="not finite"):
        hj.simulate(DECAY.replace(parameters={"k": -1e3}))


def test_starting_values_outputs_and_totals():
    result = hj.simulate(DECAY, pd.DataFrame({"I": [1.0, 3.0], "r0": [5.0, 0.0]}))
    assert result.everyone.values == pytest.approx(np.repeat([[11.0], [3.0]], 11, axis=1))
    assert result.aids_deaths[0].values == pytest.approx(
        [0, *-np.diff(np.exp(-0.5 * np.arange(11)))], rel=1e-5
    )
    five_yearly = hj.period_totals(result, 5).aids_deaths
    assert five_yearly[1].values == pytest.approx(-3 * np.diff(np.exp([0, -2.5, -5])), rel=1e-5)
    assert float(hj.simulate(DECAY, {"R": [7.0]}).R[0, 0]) == 7
    only = hj.simulate(DECAY, times=[4, 10], totals=["loss"], keep=["loss"])
    assert set(only) == {"loss", "objective", "status"}
    assert only.loss.values == pytest.approx(-np.diff(np.exp([0, -2, -5])), rel=1e-5)


@pytest.mark.parametrize(
    ("boost", "effort"),
    [
        (1, 10),
        ({2: 1, 6: 2}, 12),
        (pd.Series({6: 2, 2: 1}), 12),
        (xr.DataArray([0, 2, 0], {"time": [0, 2, 10]}), 10),
        (xr.DataArray([0, 1], dims="draw"), np.array([0, 10])),
    ],
)
def test_constants_and_schedules(boost, effort):
    result = hj.simulate(DECAY, {"k": [0.1, 0.1]}, {"boost": boost})
    assert result.I[:, -1].values == pytest.approx(np.exp(-0.1 * (10 + effort)), rel=3e-6)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"draws": {"K": [1]}}, "did you mean 'k'"),
        ({"draws": {"k": [1, 2], "tau": [1]}}, "differ in length"),
        ({"draws": {"k": []}}, "empty"),
        ({"draws": 100}, "hj.sample"),
        ({"controls": {"bost": 1}}, "did you mean 'boost'"),
        ({"controls": {"boost": 3}}, "within its bounds"),
        ({"controls": {"boost": np.nan}}, "within its bounds"),
        ({"controls": {"boost": [0, 1]}}, "cannot be read"),
        ({"controls": {"boost": {2030: 1}}}, "after the span"),
        ({"controls": {"boost": xr.DataArray([0, 1], dims="draw")}}, "same draws"),
        ({"times": [3, 2]}, "rising"),
        ({"times": [0, 11]}, "outside the span"),
        ({"keep": ["i"]}, "did you mean 'I'"),
        ({"rtol": 0}, "rtol"),
    ],
)
def test_bad_requests(options, message):
    with pytest.raises(hj.HivjaxError, match=message):
        hj.simulate(DECAY, **options)


def test_the_gradient_by_a_switch_time():
    def final(run):
        return lambda tau: run({"tau": tau})["I"][-1]

    on_and_off_an_output_time = jnp.array([4.0, 4.5])
    expected = pytest.approx([0.0248935, 0.5 * np.exp(-2.75)], rel=1e-5)
    assert jax.jit(jax.vmap(jax.grad(final(hj.pure(DECAY)))))(on_and_off_an_output_time) == expected
    forward = jax.jit(jax.jacfwd(final(hj.pure(DECAY, mode="forward"))))
    assert [forward(tau) for tau in on_and_off_an_output_time] == expected


def test_fixed_steps_converge_at_fourth_order():
    logistic = hj.Model(
        name="logistic",
        flows=lambda t, x, u, p: {"growth": hj.Flow(None, "N", (1 + jnp.cos(t)) * x.N * (1 - x.N))},
        initial={"N": 0.1},
        span=(0, 3),
    )
    exact = 1 / (1 + 9 * np.exp(-3 - np.sin(3)))
    errors = [abs(jax.jit(hj.pure(logistic, [3], step=h))()["N"][0] - exact) for h in (0.15, 0.075)]
    assert np.log2(errors[0] / errors[1]) == pytest.approx(4, abs=0.2)


def test_pure_takes_a_tile_of_values_and_a_control_path():
    run = jax.jit(hj.pure(DECAY, [0, 10], step=0.1))
    found = run({"k": jnp.array([0.1, 0.2])}, {"boost": jnp.array([0.0, 2.0])})
    assert np.asarray(found["I"][:, -1]) == pytest.approx(np.exp([-2, -4]), rel=1e-6)


def test_new_values_seeds_and_sizes_compile_nothing(compiles):
    model = hj.models.seiat
    hj.simulate(model)
    compiles.clear()
    hj.simulate(model.replace(parameters={"beta": 1e-4, "A1": 3}), hj.sample(model, 77, seed=9), {"u1": 0.2})
    assert compiles == []
