"""Rates that jump with the state, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import hivjax as hj

pytestmark = pytest.mark.filterwarnings("error::hivjax.HivjaxWarning")


def model_of(flows, initial, parameters, span=(0, 10), **more):
    return hj.Model(name="jumps", flows=flows, initial=initial, parameters=parameters, span=span, **more)


# People wait in S and then in Q, and so many a year are served while there are any.
QUEUES = model_of(
    lambda t, x, u, p: {
        "arrive": hj.Flow(None, "S", p.arrive),
        "test": hj.Flow("S", "Q", jnp.where(x.S > 0, p.d, 0)),
        "treat": hj.Flow("Q", "R", p.e * (0 < x.Q)),  # noqa: SIM300
    },
    {"S": 1000, "Q": 0, "R": 0},
    {"arrive": 0, "d": 150, "e": 0},
)
GROWTH = model_of(
    lambda t, x, u, p: {"growth": hj.Flow(None, "I", jnp.where(p.cap > x.I, p.fast, p.slow) * x.I)},
    {"I": 10},
    {"fast": 0.4, "slow": 0.1, "cap": 100},
    (0, 12),
)
NAMES, AT = ["fast", "slow", "cap", "I"], np.array([0.4, 0.1, 100, 10])
CROSSING = np.log(10) / 0.4
ELASTICITIES = [0.1 * CROSSING, 0.1 * (12 - CROSSING), 0.75, 0.25]


@pytest.mark.parametrize("times", [None, [10]])
def test_a_constant_outflow_stops_at_zero(times):
    found = hj.simulate(QUEUES, {"d": np.arange(110, 401)}, times=times)
    expected = np.maximum(1000 - np.outer(np.arange(110, 401), found.time), 0)
    assert found.S.values == pytest.approx(expected, abs=1e-9)


def test_two_empty_queues_pass_on_what_arrives():
    found = hj.simulate(QUEUES, {"arrive": [20, 20, 200], "d": [270, 270, 150], "e": [170, 300, 100]})
    t = found.time.values
    first = np.maximum(1000 + np.outer([-250, -250, 50], t), 0)
    second = [np.maximum(np.minimum(100 * t, 400 - 150 * (t - 4)), 0), 0 * t, 50 * t]
    assert found.S.values == pytest.approx(first, abs=1e-8)
    assert found.Q.values == pytest.approx(np.array(second), abs=1e-8)


def test_a_state_that_is_pushed_from_both_sides_stays_on_the_threshold():
    found = hj.simulate(GROWTH.replace(parameters={"fast": 0.3, "slow": -0.2, "cap": 200}))
    assert found.I.values == pytest.approx(np.minimum(10 * np.exp(0.3 * found.time.values), 200), rel=2e-6)


def test_elasticities_include_the_moving_of_the_jump():
    found = hj.sensitivity(GROWTH, "I", parameters=NAMES, times=[12])
    assert found.elasticity.values.ravel() == pytest.approx(ELASTICITIES, rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "derivative"),
    [
        ({}, jax.grad),
        ({"mode": "forward"}, jax.jacfwd),
        ({"step": 0.25}, jax.grad),
        ({"step": 0.25}, jax.jacfwd),
    ],
)
def test_pure_differentiates_through_the_jump(options, derivative):
    run = hj.pure(GROWTH, **options)
    slopes = jax.jit(
        derivative(lambda logs: jnp.log(run(dict(zip(NAMES, jnp.exp(logs), strict=True)))["I"][-1]))
    )
    assert slopes(np.log(AT)) == pytest.approx(ELASTICITIES, rel=2e-5)
    # A crossing on an output time is counted once.
    assert slopes(np.log([np.log(10) / 5, 0.1, 100, 10]))[1] == pytest.approx(0.7, rel=2e-5)
    assert slopes(np.log([np.log(10) / 5, 0.1, 100, 10]))[3] == pytest.approx(0.5 / np.log(10), rel=2e-5)


@pytest.mark.slow
def test_derivatives_while_sliding():
    model = QUEUES.replace(parameters={"arrive": 20, "d": 270, "e": 50})
    found = hj.sensitivity(model, "Q", parameters=["arrive", "d", "e", "S"], times=[10])
    assert found.derivative.values.ravel() == pytest.approx([10, 0, -10, 1], abs=1e-6)


@pytest.mark.slow
def test_a_brief_excursion_over_a_threshold_is_found():
    model = model_of(
        lambda t, x, u, p: {
            "rise": hj.Flow(None, "I", 10 - 2 * t),
            "alarm": hj.Flow(None, "A", jnp.heaviside(x.I - 26 + p.half**2, 0)),
        },
        {"I": 1, "A": 0},
        {"half": 1},
    )
    half = np.geomspace(1e-3, 1, 12)
    assert hj.simulate(model, {"half": half}, times=[10]).A.values.ravel() == pytest.approx(
        2 * half, rel=1e-5
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    "clinics",
    [
        lambda x: jnp.floor(x / 100),
        lambda x: x // 100,
        lambda x: (x / 100).astype(int),
        lambda x: jnp.searchsorted(np.arange(100.0, 1000, 100), x),
        lambda x: jax.lax.cond(x > 200, lambda: jnp.round(x / 100 - 0.5), lambda: 1.0 * (x >= 100)),
    ],
)
def test_roundings_and_tables_of_a_state(clinics):
    model = model_of(
        lambda t, x, u, p: {"in": hj.Flow(None, "I", p.v), "open": hj.Flow(None, "C", clinics(x.I))},
        {"I": 0, "C": 0},
        {"v": 35},
    )
    found = hj.sensitivity(model, "C", parameters=["v"], times=[10])
    assert found.value.item() == pytest.approx(30 - 600 / 35, rel=1e-7)
    assert found.derivative.item() == pytest.approx(600 / 35**2, rel=1e-6)


@pytest.mark.slow
def test_a_rate_that_is_not_finite_beyond_its_threshold():
    model = model_of(
        lambda t, x, u, p: {"out": hj.Flow("S", None, jnp.where(x.S > 0, jnp.sqrt(x.S), 0))}, {"S": 9}, {}
    )
    assert hj.simulate(model).S.values == pytest.approx(np.maximum(3 - np.arange(11) / 2, 0) ** 2, abs=1e-4)


@pytest.mark.slow
def test_a_stiff_model_has_its_jumps_located_too():
    model = model_of(
        lambda t, x, u, p: {
            "test": hj.Flow("S", "Q", jnp.where(x.S > 0, 170, 0)),
            "treat": hj.Flow("Q", "R", 1e7 * x.Q),
        },
        {"S": 1000, "Q": 0, "R": 0},
        {},
    )
    assert hj.simulate(model).R.values == pytest.approx(np.minimum(170 * np.arange(11), 1000), abs=1e-3)


def test_guards_that_cannot_be_crossed_cost_nothing():
    def count(rate):
        model = model_of(lambda t, x, u, p: {"out": hj.Flow("S", None, rate(x))}, {"S": 1, "I": 1}, {})
        return len(model.system.switches.thresholds)

    assert count(lambda x: jnp.where(x.S + x.I > 0, x.S * x.I / (x.S + x.I), 0)) == 0
    assert count(lambda x: jnp.where(x.S > 0, x.S, 0)) == 0
    assert count(lambda x: jnp.where(x.S > 0, 1 + x.S, 0)) == 1
    assert count(lambda x: (x.S > 5) * x.S + (x.S <= 5) * x.I) == 1


def queue(cost):
    return model_of(
        lambda t, x, u, p: {"out": hj.Flow("S", None, jnp.where(x.S > 0, u.u, 0))},
        {"S": 1.3},
        {},
        (0, 4),
        controls={"u": hj.Control(0.4, 3)},
        running_cost=lambda t, x, u, p: cost(x.S > 0, u.u),
    )


@pytest.mark.slow
@pytest.mark.parametrize("method", ["sweep", "gradient"])
def test_the_optimum_weighs_reaching_a_threshold_sooner(method):
    """While it lasts, a queue costs 1 + u² a year, so (1 + u²) 1.3 / u in all."""
    model = queue(lambda waiting, u: jnp.where(waiting, 1 + u**2, (u - 1) ** 2))
    best = hj.optimize(model, "u", method=method, tolerance=1e-3)
    assert best.status.item() == "ok"
    assert best.objective.item() == pytest.approx(2.6, rel=1e-3)


@pytest.mark.slow
def test_an_optimum_that_jumps_at_a_threshold_is_not_called_the_best():
    """Effort also costs afterwards, so it should drop from √0.84 to 0.4 as the queue empties."""
    with pytest.warns(hj.HivjaxWarning, match="a control jumps where a state crosses a threshold"):
        best = hj.optimize(queue(lambda waiting, u: waiting + u**2), "u", tolerance=1e-3)
    assert best.objective.item() == pytest.approx(2.6 * np.sqrt(0.84) + 0.64, rel=3e-3)


@pytest.mark.slow
def test_a_fit_finds_a_threshold():
    times = np.arange(1, 13)
    exact = np.where(times < CROSSING, 10 * np.exp(0.4 * times), 100 * np.exp(0.1 * (times - CROSSING)))
    data, series = pd.DataFrame({"time": times, "I": exact}), {"I": hj.Series("I", sd=0.001)}
    fit = hj.fit(GROWTH, data, free={"cap": (30, 300)}, series=series, method="laplace", starts=2)
    assert fit.model.parameters["cap"] == pytest.approx(100, rel=1e-3)


def test_a_control_that_lands_on_its_threshold():
    model = model_of(
        lambda t, x, u, p: {"out": hj.Flow("I", None, jnp.where(u.c >= 0.9, 0.3, 0.1) * x.I)},
        {"I": 1000},
        {},
        controls={"c": hj.Control(0, 1)},
        running_cost=lambda t, x, u, p: jnp.where(u.c > 0, 100, 0),
    )
    found = hj.simulate(model, controls={"c": {0: 0.5, 2: 0.9, 5: 0}})
    assert (found.I[-1], found.objective) == pytest.approx((1000 * np.exp(-1.6), 500), rel=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    "is_short",
    [
        lambda cases, places: 2 * jnp.maximum(cases - places, 0) > 0,
        lambda cases, places: ~(jnp.clip(cases / places, 1, 5) <= 1),
        lambda cases, places: jnp.minimum(places / cases, 1) < 1,
    ],
)
def test_a_test_of_a_capped_value(is_short):
    """The cost is the years with more cases than places, as cases fall to them or rise past them."""
    model = model_of(
        lambda t, x, u, p: {"change": hj.Flow(None, "I", p.rate * x.I)},
        {"I": 1000},
        {"rate": -0.2, "places": 500},
        running_cost=lambda t, x, u, p: 1.0 * is_short(x.I, p.places),
    )
    found = hj.sensitivity(model, "objective", draws={"rate": [-0.2, 0.2], "places": [500, 2000]})
    assert found.value.values == pytest.approx([5 * np.log(2), 10 - 5 * np.log(2)], rel=1e-5)
    assert found.derivative.sel(parameter="places").values == pytest.approx([-5 / 500, -5 / 2000], rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("extra", "area"),
    [
        (lambda t, a: (t - a) % 1 < 1 / 12, 10 / 12),
        (lambda t, a: 5 * (jnp.cos(2 * jnp.pi * (t - a)) > np.cos(0.02 * np.pi)), 1),
        (lambda t, a: 0.2 * (jnp.floor(t) >= jnp.round(2025 + a / 4)), 1),
        (lambda t, a: 0.2 * (jax.nn.relu(2025 + 0 * a - t) > 0), 1),
        (lambda t, a: 0.2 * (jnp.clip((t - 2022) / 3, 0, 1) < 1), 1),
    ],
)
def test_seasons_and_dates_on_the_calendar(extra, area):
    model = model_of(
        lambda t, x, u, p: {"out": hj.Flow("U", None, (0.05 + extra(t, p.a)) * x.U)},
        {"U": 1},
        {"a": 0.3},
        (2020, 2030),
    )
    found = hj.simulate(model, {"a": np.linspace(0.013, 0.9, 40)}, times=[2030])
    assert found.U.values == pytest.approx(np.exp(-0.5 - area), rel=2e-5)


@pytest.mark.slow
def test_places_that_two_queues_share_until_both_are_empty():
    def flows(t, x, u, p):
        return {s: hj.Flow(s, "C", jnp.where(x.A + x.B > 0, 150 * x[s] / (x.A + x.B), 0)) for s in "AB"}

    found = hj.simulate(model_of(flows, {"A": 700, "B": 300, "C": 0}, {}))
    assert found.C.values == pytest.approx(np.minimum(150 * found.time.values, 1000), rel=1e-6)


@pytest.mark.slow
def test_an_epidemic_that_a_quota_ends_does_not_come_back():
    def flows(t, x, u, p):
        return {
            "infection": hj.Flow(None, "I", 2 * x.I, infection=True),
            "imported": hj.Flow(None, "I", 7.3 * jnp.maximum(0, 1 - jnp.abs(t - 5))),
            "cure": hj.Flow("I", None, jnp.where(x.I > 0, p.quota, 0)),
        }

    model, draws = model_of(flows, {"I": 10}, {"quota": 30}, (0, 40)), {"quota": np.linspace(21, 90, 32)}
    with pytest.warns(hj.HivjaxWarning, match="it is zero there"):
        found = hj.sensitivity(model, "I", draws=draws, parameters=["quota"], times=[40])
    assert (found.value == 0).all() and np.abs(found.derivative).max() < 1e-5
