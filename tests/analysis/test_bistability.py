"""Models with several equilibria, against the roots of their polynomials."""

import jax.numpy as jnp
import numpy as np
import pytest

import hivjax as hj
from hivjax import Flow

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture(scope="module")
def treated():
    """SIS, with treatment that has a capacity, saturates (`smooth` = 1) or starts at a threshold (-1).

    `pace` changes the unit of time."""

    def flows(t, x, u, p):
        capped, saturating = jnp.minimum(0.5 * x.I, p.most), 0.5 * x.I / (1 + 0.5 * x.I / p.most)
        capped = jnp.where(p.smooth < 0, 0.5 * x.I * (p.most < x.I), capped)
        return {
            "infection": Flow("S", "I", p.pace * p.beta * x.S * x.I / (x.S + x.I), infection=True),
            "recovery": Flow("I", "S", p.pace * (0.1 * x.I + jnp.where(p.smooth > 0, saturating, capped))),
        }

    parameters = {"beta": 0.5, "most": 20, "pace": 1, "smooth": 0}
    return hj.Model(name="sis", flows=flows, initial={"S": 990, "I": 10}, parameters=parameters, span=(0, 9))


def test_a_capacity_makes_an_unstable_endemic_state(treated):
    found = hj.equilibria(treated)
    assert found.I.values == pytest.approx([0, 746.41016, 53.589838])
    assert found.stability.values.tolist() == ["stable", "stable", "unstable"]


def test_a_threshold_that_holds_the_epidemic_is_reported(treated):
    with pytest.warns(hj.HivjaxWarning, match="at a threshold where a rate jumps"):
        found = hj.equilibria(treated.replace(parameters={"smooth": -1}))
    assert found.stability.values.tolist() == ["unstable", "absent"]


def test_a_diagram_draws_each_branch_as_one_line(treated):
    betas = np.linspace(0.2, 0.59, 21)
    lines = hj.plot(hj.equilibria(treated, along={"beta": betas})).axes[0].lines
    (unstable,) = (line for line in lines if line.get_label() == "endemic, unstable")
    beta, infected = unstable.get_xydata().T
    assert len(beta) > 10
    assert infected == pytest.approx([np.roots([-b / 1000, b - 0.1, -20]).min() for b in beta])


@pytest.mark.parametrize("smooth", [0, 1])
def test_every_root_is_found_at_any_size_and_pace(treated, smooth):
    random, n = np.random.default_rng(smooth), 300
    size, pace, beta = (
        10 ** random.uniform(2, 9, n),
        10 ** random.uniform(-4, 4, n),
        random.uniform(0.15, 0.7, n),
    )
    fold = (beta - 0.1) ** 2 / (4 * beta) * size  # the capacity at which two roots meet
    most = np.where(
        np.arange(n) % 2, size ** random.uniform(0, 0.9, n), fold * (1 - 10 ** random.uniform(-6, 0, n))
    )
    draws = {"S": 0.99 * size, "I": 0.01 * size, "pace": pace, "beta": beta, "most": most, "smooth": smooth}
    found = hj.equilibria(treated, draws).I.values[:, 1:]
    for infected, people, b, cap in zip(found, size, beta, most, strict=True):
        if smooth:
            roots = np.roots(np.polysub(np.polymul([-b / people, b - 0.1], [0.5 / cap, 1]), [0.5]))
        else:
            above, below = np.roots([-b / people, b - 0.1, -cap]), people * (1 - 0.6 / b)
            roots = np.array([*above[above.real > 2 * cap], *[below] * int(below < 2 * cap)])
        roots = np.sort(roots[np.isreal(roots) & (roots.real > 0)].real)[::-1]
        assert infected[np.isfinite(infected)] == pytest.approx(roots, rel=1e-6)
    assert np.isfinite(found[:, 1]).sum() > 50


@pytest.fixture(scope="module")
def adams():
    def flows(t, x, u, p):
        f1, f2 = 8e-7 * (1 - p.e1) * x.V * x.T1, 1e-4 * (1 - 0.34 * p.e1) * x.V * x.T2
        infected = x.I1 + x.I2
        return {
            "supply_1": Flow(None, "T1", 1e4),
            "supply_2": Flow(None, "T2", 31.98),
            "infection_1": Flow("T1", "I1", f1, infection=True),
            "infection_2": Flow("T2", "I2", f2, infection=True),
            **{f"death_{s}": Flow(s, None, 0.01 * x[s]) for s in ("T1", "T2")},
            **{f"death_{s}": Flow(s, None, (0.7 + 1e-5 * x.E) * x[s]) for s in ("I1", "I2")},
            "release": Flow(None, "V", 70 * infected),
            "clearance": Flow("V", None, 13 * x.V + f1 + f2),
            "response": Flow(None, "E", 1 + 0.3 * infected / (infected + 100) * x.E),
            "exhaustion": Flow("E", None, (0.25 * infected / (infected + 500) + 0.1) * x.E),
        }

    initial = {"T1": 1e6, "T2": 3198, "I1": 0, "I2": 0, "V": 1, "E": 10}
    return hj.Model(name="adams", flows=flows, initial=initial, parameters={"e1": 0}, span=(0, 400))


@pytest.mark.slow
def test_the_two_stable_infected_states_of_adams_and_others(adams):
    found = hj.equilibria(adams)
    assert found.stability.values.tolist() == ["unstable", "stable", "unstable", "stable"]
    assert found.T1.values[[1, 3]] == pytest.approx([163573, 967839], abs=1)
    assert found.E.values[[1, 3]] == pytest.approx([24, 353108], abs=1)


@pytest.mark.slow
def test_both_infected_states_of_adams_and_others_lie_on_the_branches(adams):
    efficacies = np.linspace(0, 1, 60)
    found = hj.equilibria(adams, along={"e1": efficacies})
    ends = (found.branch_value == 0) & (found.branch_stability == "stable")
    assert sorted(found.branch_T1.values[ends]) == pytest.approx([163573, 967839], abs=1)
    assert sorted(found.branch_E.values[ends]) == pytest.approx([24, 353108], abs=1)
    searched = hj.equilibria(adams, {"e1": efficacies})
    assert found.stability.values.tolist() == searched.stability.values.tolist()
    np.testing.assert_allclose(found.V, searched.V, rtol=1e-7)


@pytest.mark.slow
def test_an_unstable_state_of_coexistence_lies_between_two_strains_that_exclude_each_other():
    def flows(t, x, u, p):
        people = x.S + x.I1 + x.I2
        return {
            "infection_1": Flow("S", "I1", 0.3 * x.S * x.I1 / people, infection=True),
            "infection_2": Flow("S", "I2", 0.4 * x.S * x.I2 / people, infection=True),
            "recovery_1": Flow("I1", "S", (0.1 + 0.2 * x.I2 / people) * x.I1),
            "recovery_2": Flow("I2", "S", (0.1 + 0.2 * x.I1 / people) * x.I2),
        }

    model = hj.Model(name="rivals", flows=flows, initial={"S": 1, "I1": 0, "I2": 0}, span=(0, 1))
    sizes = np.array([1e2, 1e9])
    found = hj.equilibria(model, {"S": sizes})
    assert found.stability.values.tolist() == [["unstable", "stable", "stable", "unstable"]] * 2
    assert found.S.values == pytest.approx(np.outer(sizes, [1, 1 / 4, 1 / 3, 4 / 9]))


@pytest.mark.slow
def test_a_group_can_be_endemic_while_the_group_that_infects_it_is_free():
    def flows(t, x, u, p):
        return {
            "core": Flow("Sa", "Ia", 0.3 * x.Sa * x.Ia / 1000, infection=True),
            "general": Flow("Sb", "Ib", x.Sb * (0.2 * x.Ib + 0.01 * x.Ia) / 1000, infection=True),
            **{f"cure_{g}": Flow(f"I{g}", f"S{g}", 0.1 * x[f"I{g}"]) for g in "ab"},
        }

    model = hj.Model(
        name="core", flows=flows, initial={"Sa": 1000, "Ia": 0, "Sb": 990, "Ib": 10}, span=(0, 1)
    )
    found = hj.equilibria(model).sel(equilibrium="endemic_2")
    assert (found.Ia, found.Ib, found.stability) == (0, pytest.approx(500), "unstable")
