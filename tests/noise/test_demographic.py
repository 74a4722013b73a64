import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from scipy import linalg, stats

import hivjax as hj
from hivjax.solvers import counts


def branching_flows(t, x, u, p):
    return {
        "arrival": hj.Flow(None, "I", p.arrivals),
        "infection": hj.Flow(None, "I", p.b * x.I, infection=True),
        "exit": hj.Flow("I", None, p.g * x.I),
    }


BRANCHING = hj.Model(
    name="branching",
    flows=branching_flows,
    initial={"I": 1},
    parameters={"arrivals": 0, "b": 2, "g": 1},
    span=(0, 3),
)


def sir_flows(t, x, u, p):
    return {
        "infection": hj.Flow("S", "I", (1 - u.prevent) * p.beta * x.S * x.I, infection=True),
        "recovery": hj.Flow("I", "R", p.gamma * x.I * (t >= p.start)),
        "campaigns": hj.Flow(None, "M", 0.3),
        "fading": hj.Flow("M", None, 0.5 * x.M),
    }


SIR = hj.Model(
    name="sir",
    flows=sir_flows,
    initial={"S": 18, "I": 2, "R": 0, "M": 0.25},
    parameters={"beta": 0.1, "gamma": 1, "start": 0},
    controls={"prevent": hj.Control(0, 1)},
    running_cost=lambda t, x, u, p: x.I,
    outputs={"everybody": lambda t, x, u, p: x.S + x.I + x.R},
    units={"M": "media level"},
    span=(0, 5),
)


def final(n, start, **parameters):
    model = BRANCHING.replace(initial={"I": start}, parameters=parameters)
    return hj.simulate(model, times=[3], demographic=True, replicates=n)["I"].values.ravel()


def assert_moments(sample, mean, variance):
    """Within four standard errors."""
    assert abs(sample.mean() - mean) < 4 * np.sqrt(variance / len(sample))
    assert abs(sample.var() - variance) < 4 * np.std((sample - mean) ** 2) / np.sqrt(len(sample))


@pytest.mark.parametrize(
    ("n", "p"), [(1, 0.3), (30, 0.9), (40, 0.5), (100, 0.2), (10**8, 1e-8), (10**8, 1e-5)]
)
def test_counts_follow_scipy(n, p):
    levels = (np.arange(100_000) + 0.5) / 100_000
    pairs = [
        (counts.binomial(levels, np.full_like(levels, n), np.full_like(levels, p)), stats.binom(n, p)),
        (counts.poisson(levels, np.full_like(levels, n * p)), stats.poisson(n * p)),
    ]
    for drawn, exact in pairs:
        shares = np.bincount(np.asarray(drawn, int)) / len(levels)
        assert np.abs(shares - exact.pmf(np.arange(len(shares)))).sum() / 2 < 0.004
        assert np.mean(drawn) == pytest.approx(exact.mean(), rel=1e-4)
        assert np.var(drawn) == pytest.approx(exact.var(), rel=1e-3)


def test_birth_and_death_has_kendalls_mean_variance_and_extinction_probability():
    sample, growth = final(6000, 1), np.exp(3)
    assert_moments(sample, growth, 3 * growth * (growth - 1))
    assert_moments(1.0 * (sample == 0), chance := (growth - 1) / (2 * growth - 1), chance * (1 - chance))


@pytest.mark.parametrize("start", [20, 10**8])
def test_survivors_are_binomial(start):
    chance = np.exp(-1.5)
    assert_moments(final(2000, start, b=0, g=0.5), start * chance, start * chance * (1 - chance))


def test_arrivals_who_soon_leave_are_poisson():
    mean = 500 / 20
    assert_moments(final(1000, 0, arrivals=500, b=0, g=20), mean, mean)


def test_an_epidemic_follows_its_master_equation():
    states = [(s, i) for s in range(19) for i in range(21 - s)]
    rates = np.zeros((len(states),) * 2)
    for k, (s, i) in enumerate(states):
        for to, rate in (((s - 1, i + 1), 0.1 * s * i), ((s, i - 1), i)):
            if rate:
                rates[k, states.index(to)], rates[k, k] = rate, rates[k, k] - rate
    chances = linalg.expm(5 * rates)[states.index((18, 2))]
    expected = np.bincount([s for s, _ in states], chances)
    left = hj.simulate(SIR, demographic=True, replicates=3000)["S"].sel(time=5).values
    assert stats.chisquare(np.bincount(left.astype(int), minlength=19), 3000 * expected).pvalue > 0.001


def test_people_are_whole_never_negative_and_all_accounted_for():
    draws = hj.sample(SIR, 64, uncertainty={"beta": (0, 3), "gamma": (0, 30), "start": (0, 2)})
    result = hj.simulate(SIR, draws, {"prevent": {1.5: 0.5}}, demographic=True)
    people = result[["S", "I", "R"]].to_dataarray()
    assert (people >= 0).all() and (people % 1 == 0).all() and (result["everybody"] == 20).all()
    assert (result["new_infections"].cumsum("time") == 18 - result["S"]).all()
    assert (result["R"].where(result["time"] <= draws["start"], 0) == 0).all()
    media = 0.6 - 0.35 * np.exp(-0.5 * result["time"])
    assert abs(result["M"] - media).max() < 1e-5


@pytest.mark.slow
def test_controls_switch_times_and_costs_act_at_the_right_time():
    model = SIR.replace(initial={"S": 10**12, "I": 10**10}, parameters={"beta": 1e-12, "start": 1.234})
    ramp = xr.DataArray([0.0, 0.8], {"time": [0.77, 4.1]}, "time")
    exact, noisy = (hj.simulate(model, None, {"prevent": ramp}, demographic=kind) for kind in (False, True))
    xr.testing.assert_allclose(noisy.drop_vars("status"), exact.drop_vars("status"), rtol=3e-4)


def test_a_bad_member_is_marked_and_changes_no_other():
    good = hj.simulate(BRANCHING, {"g": [1.0] * 4}, times=[3], demographic=True)
    with pytest.warns(hj.HivjaxWarning, match="2 of 4"):
        mixed = hj.simulate(BRANCHING, {"g": [1, np.nan, -1, 1]}, times=[3], demographic=True)
    assert "g is not finite" in mixed["status"].values[1] and "negative" in mixed["status"].values[2]
    assert mixed["I"][1:3].isnull().all() and (mixed["I"][[0, 3]] == good["I"][[0, 3]]).all()


@pytest.mark.slow
def test_a_pulse_shorter_than_a_step_is_not_missed():
    def flows(t, x, u, p):
        return {"loss": hj.Flow("S", None, jnp.where((t >= 10) & (t <= 10.1), 2 * x.S, 0))}

    model = hj.Model(name="pulse", flows=flows, initial={"S": 1e14}, span=(0, 50))
    result = hj.simulate(model, times=[20], totals=["loss"], demographic=True)
    assert result["S"].item() / 1e14 == pytest.approx(0.818731, abs=1e-6)
    assert result["S"].item() + result["loss"].item() == 1e14


def test_rounding_a_small_start_is_announced():
    with pytest.warns(hj.HivjaxWarning, match="'I' is rounded"):
        assert (final(2, 0.4) == 0).all()
