import numpy as np
import pytest

import hivjax as hj
from hivjax import Flow

pytestmark = pytest.mark.filterwarnings("error")
OPEN = {"beta": 0, "mass": 1e-3, "births": 20, "mu": 0.02}


def states(result, model, which):
    return result[list(model.states)].sel(equilibrium=which).to_dataarray().values


@pytest.mark.parametrize(
    ("name", "endemic"),
    [
        ("media_awareness", [118.510545, 7.431562, 38.377309, 909.146813, 3.198109]),
        ("aware_sica", [7758091, 12758904, 29357127, 48573.67, 3727728]),
    ],
)
def test_published_endemic_states(name, endemic):
    model = hj.models.get(name)
    found = hj.equilibria(model)
    assert states(found, model, "endemic") == pytest.approx(endemic, rel=2e-7)
    assert found.stability.values.tolist() == ["unstable", "stable"]


def test_seiat_has_the_disease_free_state_alone():
    found = hj.equilibria(hj.models.seiat)
    assert states(found, hj.models.seiat, "disease_free") == pytest.approx([22, 0, 0, 0, 0])
    assert found.stability.values.tolist() == ["stable", "absent"]
    assert np.isnan(states(found, hj.models.seiat, "endemic")).all()


def test_one_stable_endemic_state_wherever_r0_is_above_one():
    model = hj.models.aware_sica
    wide = dict.fromkeys(model.uncertainty, hj.Spread(0.95))
    found = hj.equilibria(model, hj.sample(model, 300, uncertainty=wide))
    expected = np.where((found.r0 > 1).values[:, None], ["unstable", "stable"], ["stable", "absent"])
    assert 30 < (found.r0 > 1).sum() < 270
    assert found.stability.values.tolist() == expected.tolist()


def test_eigenvalues_of_the_open_sir_model(sirs):
    found = hj.equilibria(sirs.replace(parameters=OPEN))
    r0 = 1 / 0.27
    spiral = np.roots([1, 0.02 * r0, 0.02 * 0.27 * (r0 - 1)])
    assert found.eigenvalues[0].values == pytest.approx([0.73, -0.02, -0.02])
    assert found.eigenvalues[1].values == pytest.approx([-0.02, *spiral])


def test_a_diagram_crosses_the_threshold(sirs):
    ratios = np.array([0.5, 0.999, 1, 1.001, 2, 1e4])
    found = hj.equilibria(
        sirs.replace(parameters=OPEN), {"births": [20, 40]}, along={"mass": ratios * 0.27e-3}
    )
    assert found.I.dims == ("mass", "draw", "equilibrium")
    first = found.isel(draw=0)
    assert first.stability[:, 0].values.tolist() == ["stable"] * 2 + ["neutral"] + ["unstable"] * 3
    assert first.stability[:, 1].values.tolist() == ["absent"] * 3 + ["stable"] * 3
    assert first.I[3:, 1].values == pytest.approx(20 / 0.27 * (1 - 1 / ratios[3:]), rel=1e-6)
    assert found.r0[:, 1].values == pytest.approx(2 * ratios)


@pytest.mark.parametrize("turnover", [0, 0.02])
def test_a_conserved_population_keeps_its_size_and_its_zero_eigenvalue_is_ignored(sirs, turnover):
    model = sirs.replace(parameters={"waning": 0.1, "mu": turnover, "fertility": turnover})
    found = hj.equilibria(model, along={"S": [990, 4990]})
    susceptible = (0.25 + turnover) / 0.5
    infected = (1 - susceptible) * (0.1 + turnover) / (0.35 + turnover)
    assert found.S.values == pytest.approx(np.outer([1000, 5000], [1, susceptible]))
    assert found.I.sel(initial_S=4990, equilibrium="endemic") == pytest.approx(5000 * infected)
    assert found.stability.values.tolist() == [["unstable", "stable"]] * 2


def test_an_epidemic_that_burns_out_has_no_endemic_state(closed_sir, sirs):
    for model in (closed_sir, sirs):
        found = hj.equilibria(model)
        assert states(found, model, "disease_free").tolist() == [1000, 0, 0]
        assert found.stability.values.tolist() == ["unstable", "absent"]


def test_imported_infection_leaves_the_endemic_state_alone(sirs):
    with pytest.warns(hj.HivjaxWarning, match="no disease-free equilibrium"):
        found = hj.equilibria(sirs.replace(parameters=OPEN | {"mass": 0, "imported": 0.08}))
    assert found.stability.values.tolist() == ["absent", "stable"]
    assert found.S[1] == pytest.approx(200) and np.isnan(found.r0)


@pytest.mark.parametrize(
    ("values", "message"), [({"births": 5}, "no steady state"), ({"fertility": 0.01}, "grows or shrinks")]
)
def test_no_equilibrium(sirs, values, message):
    with pytest.raises(hj.SolveError, match=f"no equilibrium.*{message}"):
        hj.equilibria(sirs.replace(parameters=values))


def test_a_bad_draw_is_marked(sirs):
    with pytest.warns(hj.HivjaxWarning, match="1 of 2"):
        found = hj.equilibria(sirs.replace(parameters=OPEN), {"mass": [np.nan, 1e-3]})
    assert found.status.values.tolist() == ["mass is not finite", "ok"]
    assert found.stability.values.tolist() == [["absent", "absent"], ["unstable", "stable"]]


def test_a_backward_bifurcation_and_a_flow_that_empties_a_state():
    def flows(t, x, u, p):
        return {
            "infection": Flow("S", "I", p.beta * x.S * x.I * (1 + 8 * x.I), infection=True),
            "recovery": Flow("I", "S", x.I + p.quota),
        }

    parameters = {"beta": 0.5, "quota": 0}
    model = hj.Model(
        name="sis", flows=flows, initial={"S": 0.9, "I": 0.1}, parameters=parameters, span=(0, 9)
    )
    betas = np.linspace(0.4, 0.99, 30)
    found = hj.equilibria(model, along={"beta": betas})
    assert found.stability.values.tolist() == [["stable", "stable", "unstable"]] * 30
    roots = [np.roots([8, -7, 1 / beta - 1]) for beta in betas]
    assert found.I[:, 1:].values == pytest.approx(np.array(roots), rel=1e-8)
    with pytest.warns(hj.HivjaxWarning) as caught:
        hj.equilibria(model.replace(parameters={"quota": 0.01}))
    assert "non-negative region: flow 'recovery' drains 'I'" in str(caught[0].message)


@pytest.mark.parametrize(
    ("along", "message"),
    [
        ({"betta": [1]}, "did you mean 'beta'"),
        ({"beta": [1], "gamma": [1]}, "one name"),
        ("beta", "one name"),
        ({"beta": []}, "list of different finite numbers"),
        ({"beta": [1, np.inf]}, "list of different finite numbers"),
    ],
)
def test_bad_along(sirs, along, message):
    with pytest.raises(hj.HivjaxError, match=message):
        hj.equilibria(sirs, along=along)
