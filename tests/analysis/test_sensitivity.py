import numpy as np
import pytest
from scipy import stats

import hivjax as hj
from hivjax import Flow

pytestmark = pytest.mark.filterwarnings("error")
FIRST, TOTAL = [0.313905, 0.442411, 0], [0.557589, 0.442411, 0.243684]


def test_the_indices_of_aware_sica():
    printed = {"alpha": -0.0260603, "beta": 1, "mu": -0.123638, "gamma": -0.859493, "nu": 0.444262}
    printed |= {"eta": 0.000216493, "rho": -0.000232096, "delta": -0.435055, "epsilon": -0.438944}
    found = hj.sensitivity(hj.models.aware_sica)
    assert found.elasticity.sel(parameter=list(printed)).values == pytest.approx(
        [*printed.values()], rel=4e-6
    )
    assert "M1" not in found.parameter
    swept = hj.sensitivity(hj.models.aware_sica, along={"gamma": [1.1 * 0.1882]})
    assert swept.value.item() == pytest.approx(2.0962, abs=5e-5)


@pytest.mark.parametrize(
    "values",
    [
        {"mass": 1e-3, "births": 20, "mu": 0.02, "vaccination": 0.3, "waning": 0.1},
        {"mass": 1e-3, "vaccination": 0.3, "waning": 0.1},
        {"fertility": 0.05, "mu": 0.02, "vaccination": 0.3, "waning": 0.1},
    ],
    ids=["open", "closed", "growing"],
)
def test_elasticities_of_r0_include_the_disease_free_state(sirs, values):
    model = sirs.replace(parameters=values)
    centre = {"beta": 0.5, "gamma": 0.25, "S": 990, "I": 10, **values}
    found = hj.sensitivity(model, parameters=list(centre))
    for name, value in centre.items():
        low, high = np.log(hj.r0(model, {name: value * np.exp([-1e-4, 1e-4])}).values)
        assert found.elasticity.sel(parameter=name) == pytest.approx((high - low) / 2e-4, abs=1e-7), name


def test_elasticities_over_draws_with_one_bad(sirs):
    mu = np.linspace(0.01, 0.5, 600)
    mu[7] = np.nan
    with pytest.warns(hj.HivjaxWarning, match="1 of 600"):
        found = hj.sensitivity(sirs, draws={"mu": mu, "births": 5}, parameters=["gamma"])
    assert found.elasticity.dims == ("draw", "parameter")
    assert found.elasticity.values[:, 0] == pytest.approx(-0.25 / (0.25 + mu), nan_ok=True)


@pytest.mark.slow
@pytest.mark.parametrize("b21", [0, 3], ids=["repeated", "defective"])
def test_where_two_groups_tie_only_shared_parameters_have_an_elasticity(two_groups, b21):
    model = two_groups.replace(
        parameters={"b12": 0, "b21": b21, "b22": 1, "split": 0.5, "nu2": 8, "gamma2": 5}
    )
    with pytest.warns(hj.HivjaxWarning, match="by b11 do not exist"):
        found = hj.sensitivity(model, parameters=["scale", "mu", "b11"])
    assert found.elasticity.values == pytest.approx([1, -4 / 12 - 4 / 9, np.nan], nan_ok=True, rel=1e-5)


@pytest.mark.slow
def test_elasticities_of_two_coupled_groups(two_groups):
    """This contact matrix has rank one, so R0 is the sum of each group's own number."""
    own = np.array([0.2 * 8 / 12 / 9, 6 * 0.8 * 9 / 13 / 11])
    found = hj.sensitivity(two_groups, parameters=["gamma1", "gamma2"])
    assert found.elasticity.values == pytest.approx(-own / own.sum() * [5 / 9, 7 / 11])


def test_elasticities_over_time_see_a_switch(ishigami):
    with pytest.warns(hj.HivjaxWarning, match="1 of 3"):
        found = hj.sensitivity(
            ishigami, "D", draws={"rate": [0.5, np.nan, 1]}, parameters=["tau", "rate", "D"], times=[2, 10]
        )
    assert found.derivative.sel(draw=0, parameter="tau", time=10) == pytest.approx(0.0248935, abs=1e-7)
    assert found.elasticity.sel(draw=2).values == pytest.approx(np.array([[0, 4], [0, -6], [1, 1]]), rel=1e-6)
    assert np.isnan(found.elasticity.sel(draw=1)).all()


def test_a_path_at_rest_still_has_accurate_derivatives():
    model = hj.Model(
        name="rest",
        flows=lambda t, x, u, p: {"in": Flow(None, "X", p.a), "out": Flow("X", None, p.b * x.X)},
        initial={"X": 2},
        parameters={"a": 6, "b": 3},
        outputs={"left": hj.Total("out")},
        span=(0, 20),
    )
    found = hj.sensitivity(model, "left", times=[1, 2, 20], parameters="a")
    cumulative = np.array([0, 1, 2, 20]) - (1 - np.exp(-3 * np.array([0, 1, 2, 20]))) / 3
    assert found.derivative.values[0] == pytest.approx(np.diff(cumulative), rel=1e-6)


def test_sweeps_of_two_values_over_draws(sirs):
    along = {"beta": [0.2, 0.4, 0.8], "gamma": [0.1, 0.5]}
    found = hj.sensitivity(sirs, draws={"mu": [0.1, 0.3], "births": 1}, along=along)
    assert found.value.dims == ("beta", "gamma", "draw")
    expected = found.beta / (found.gamma + found.draw.copy(data=[0.1, 0.3]))
    assert found.value.values == pytest.approx(expected.values)


def test_a_sweep_over_time(ishigami):
    found = hj.sensitivity(ishigami, "D", along={"D": [1, 3], "rate": [0.1, 0.2]}, times=[4, 10])
    assert found.value.dims == ("initial_D", "rate", "time")
    expected = found.initial_D * np.exp(-found.rate * (found.time - 4))
    assert found.value.values == pytest.approx(expected.values, rel=1e-5)


@pytest.mark.slow
def test_the_optimum_is_solved_again_along_a_weight_and_its_slope_is_the_envelope():
    """For x' = u from 1 and the cost x² + w u² on [0, 1], the optimum is √w tanh(1 / √w)."""
    model = hj.Model(
        name="regulator",
        flows=lambda t, x, u, p: {"push": Flow(None, "X", u.push)},
        initial={"X": 1},
        parameters={"w": 1},
        controls={"push": hj.Control(-5, 5, baseline=0)},
        running_cost=lambda t, x, u, p: x.X**2 + p.w * u.push**2,
        span=(0, 1),
    )
    root = np.array([0.5, 1, 2])
    swept = hj.sensitivity(model, "optimum", along={"w": root**2})
    assert swept.value.values == pytest.approx(root * np.tanh(1 / root), rel=2e-5)
    assert swept.push.isel(time=0).values == pytest.approx(-np.tanh(1 / root) / root, rel=5e-3)
    found = hj.sensitivity(model, "optimum", draws={"w": root**2}, parameters=["w", "X"])
    expected = 0.5 - 1 / (root * np.sinh(2 / root))
    assert found.elasticity.values == pytest.approx(np.stack([expected, [2, 2, 2]], axis=1), abs=2e-3)


@pytest.mark.parametrize("offset", [0, 1e6])
def test_sobol_indices_of_ishigami(ishigami, offset):
    model = ishigami.replace(parameters={"offset": offset})
    found = hj.sensitivity(model, "y", "sobol", n=2**13, times=[0, 1])
    start, end = found.sel(time=0), found.sel(time=1)
    for name, expected in (("first", FIRST), ("total", TOTAL)):
        assert end[name].values == pytest.approx(expected, abs=0.005)
        assert (end[f"{name}_lower"] < expected).all() and (expected < end[f"{name}_upper"]).all()
    assert found.constant.values.tolist() == [True, False]
    assert (start.drop_vars("constant").to_dataarray() == 0).all()


@pytest.mark.parametrize(("method", "prefix"), [("sobol", "total_"), ("prcc", "")])
def test_a_higher_level_gives_a_wider_interval(ishigami, method, prefix):
    low, high = (hj.sensitivity(ishigami, "y", method, n=256, level=q, times=[0, 1]) for q in (0.8, 0.99))
    assert (high[prefix + "lower"] < low[prefix + "lower"])[:, 1].all()
    assert (high[prefix + "upper"] > low[prefix + "upper"])[:, 1].all()


def test_sobol_intervals_hold_the_truth(ishigami):
    runs = [hj.sensitivity(ishigami, "y", "sobol", n=256, seed=seed, times=[0, 1]) for seed in range(30)]
    inside = [(run.first_lower[:, 1] < FIRST) & (run.first_upper[:, 1] > FIRST) for run in runs]
    assert np.mean(inside) > 0.93
    assert np.mean([run.first_upper[:, 1] - run.first_lower[:, 1] for run in runs]) < 0.4


def test_prcc_is_the_correlation_of_residual_ranks(sirs):
    random = np.random.default_rng(3)
    x = random.uniform(0.1, 1, (4, 80))
    x[1] += x[0]
    draws = dict(zip(("beta", "gamma", "mu", "births"), x, strict=True))
    found, ranks = hj.sensitivity(sirs, method="prcc", draws=draws), stats.rankdata(x, axis=1)
    for index in range(4):
        others = np.column_stack([np.ones(80), *np.delete(ranks, index, axis=0)])
        pair = np.column_stack([ranks[index], stats.rankdata(x[0] / (x[1] + x[2]))])
        r = np.corrcoef((pair - others @ np.linalg.lstsq(others, pair)[0]).T)[0, 1]
        assert found.prcc[index] == pytest.approx(r)
        assert found.p_value[index] == pytest.approx(2 * stats.t.sf(abs(r) * (75 / (1 - r**2)) ** 0.5, 75))


def test_prcc_finds_a_parameter_with_no_effect_as_often_as_its_p_value_says():
    runs = [hj.sensitivity(hj.models.screen_treat, method="prcc", n=100, seed=seed) for seed in range(40)]
    idle = [run.p_value.sel(parameter=["psi", "xi", "mu0", "delta1", "a"]) for run in runs]
    assert 0.01 < np.mean(np.array(idle) < 0.05) < 0.1


def test_prcc_of_an_exact_fit(sirs):
    found = hj.sensitivity(sirs, method="prcc", n=50, uncertainty={"beta": (1, 2), "waning": (0, 1)})
    assert found.prcc.values == pytest.approx([1, 0], abs=1e-6)


@pytest.mark.parametrize("method", ["prcc", "sobol"])
def test_failed_draws_are_counted(sirs, method):
    with pytest.warns(hj.HivjaxWarning, match="left out"):
        found = hj.sensitivity(sirs, method=method, n=256, uncertainty={"beta": (-0.1, 1), "gamma": (1, 2)})
    assert found.failed > 0 and np.isfinite(found.to_dataarray()).all()
    with pytest.raises(hj.SolveError, match="negative"):
        hj.sensitivity(sirs, method=method, n=16, uncertainty={"beta": (-2, -1)})


@pytest.mark.parametrize("method", ["elasticity", "prcc", "sobol"])
def test_a_constant_output_is_flagged(ishigami, method):
    with pytest.warns(hj.HivjaxWarning, match="D is constant"):
        found = hj.sensitivity(ishigami, "D", method, parameters=["x1", "x2"], times=[2, 10])
    index = {"elasticity": "elasticity", "prcc": "prcc", "sobol": "total"}[method]
    assert found.constant.all() and (found[index] == 0).all()


@pytest.mark.slow
def test_solver_noise_is_not_taken_for_an_effect():
    """The rate of one state sets the steps, and so the last digits, of another."""
    model = hj.Model(
        name="apart",
        flows=lambda t, x, u, p: {"a": Flow("A", None, p.a * x.A), "b": Flow("B", None, x.B**2)},
        initial={"A": 1, "B": 1},
        parameters={"a": 1},
        span=(0, 2),
    )
    with pytest.warns(hj.HivjaxWarning, match="B is constant"):
        hj.sensitivity(model, "B", "sobol", n=256, uncertainty={"a": (1, 3)}, times=[2])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"of": "infections"}, "did you mean 'new_infections'"),
        ({"method": "sobel"}, "did you mean 'sobol'"),
        ({"parameters": ["betta"]}, "did you mean 'beta'"),
        ({"method": "sweep"}, "along must map"),
        ({"method": "prcc", "along": {"beta": [1]}}, "along is for method sweep"),
        ({"n": 100}, "n is for method prcc or sobol"),
        ({"method": "sobol", "draws": {"beta": [1, 2]}}, "independent"),
        ({"method": "sobol", "n": 10**7}, "at most"),
        ({"method": "sobol", "parameters": ["S"]}, "'S' has no uncertainty"),
        ({"method": "prcc", "draws": {"beta": [1, 2, 3]}}, "too few"),
        ({"method": "prcc", "draws": {"beta": range(1, 9), "gamma": range(1, 9)}}, "exactly together"),
        ({"level": 95}, "such as 0.95"),
        ({"of": "optimum"}, "no running_cost"),
        ({"strategy": "prevent"}, "strategy is for of='optimum'"),
    ],
)
def test_bad_requests(sirs, options, message):
    with pytest.raises(hj.HivjaxError, match=message):
        hj.sensitivity(sirs, **options)


def test_a_sweep_steps_through_a_control(sirs):
    levels, betas = np.array([0, 0.3, 0.9]), np.array([0.5, 1])
    found = hj.sensitivity(sirs, draws={"gamma": [0.25, 0.5]}, along={"prevent": levels, "beta": betas})
    assert found["value"].dims == ("prevent", "beta", "draw")
    np.testing.assert_allclose(found["value"], np.outer(1 - levels, betas)[..., None] / [0.25, 0.5])
    alone = hj.sensitivity(sirs, along={"prevent": levels}, controls={"prevent": 0.1})
    np.testing.assert_allclose(alone["value"], 2 * (1 - levels))
    with pytest.raises(hj.HivjaxError, match="within its bounds"):
        hj.sensitivity(sirs, along={"prevent": [0, 1]})
    with pytest.raises(hj.HivjaxError, match="only a sweep"):
        hj.equilibria(sirs, along={"prevent": levels})
