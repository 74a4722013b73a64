import numpy as np
import pytest

import hivjax as hj
from hivjax import Flow

pytestmark = pytest.mark.filterwarnings("error")


@pytest.mark.parametrize(
    ("name", "expected"),
    [("media_awareness", 500), ("media_treatment", 1713.526), ("aware_sica", 2.276325), ("seiat", 0.0125714)],
)
def test_published_models(name, expected):
    assert float(hj.r0(hj.models.get(name))) == pytest.approx(expected, rel=3e-6)


def test_rates_that_change_are_frozen_at_a_stated_time():
    model = hj.models.screen_treat
    assert hj.r0(model).time == 0
    assert hj.r0(model, time=[0, 1e4]).values == pytest.approx([29.9306, 13.1565], abs=5e-5)
    figures = {"alpha": [1.7649e-6, 1.007e-6], "gamma": [0.015697, 0.01], "p0": 0.022591, "p_max": 0.022591}
    figures |= dict.fromkeys(("delta1", "delta2"), [0.056044, 0.15])
    assert hj.r0(model, figures).values == pytest.approx([1.8277, 0.6039], abs=5e-5)


def test_a_closed_population_is_wholly_susceptible(closed_sir, sirs):
    assert float(hj.r0(closed_sir)) == pytest.approx(2, rel=1e-13)
    assert float(hj.r0(sirs)) == pytest.approx(2, rel=1e-13)
    assert hj.r0(closed_sir, {"S": [0, 490], "R": [0, 500]}).values == pytest.approx([0.02, 2])


def test_two_groups(two_groups):
    assert float(hj.r0(two_groups)) == pytest.approx(0.3169127, abs=5e-8)


def test_any_contact_matrix_gives_its_spectral_radius(two_groups):
    """Zeros make the matrix reducible, cyclic, nilpotent or empty; equal entries make it defective."""
    random = np.random.default_rng(0)
    contacts = random.choice([0, 1, 1, 1e-7, 1e7, 3], (300, 2, 2))
    draws = {f"b{i + 1}{j + 1}": contacts[:, i, j] for i in range(2) for j in range(2)}
    found = hj.r0(two_groups, draws | {"split": 0.5, "nu2": 8, "gamma2": 5})
    (a, b), (c, d) = np.moveaxis(contacts, 0, -1) * 0.5 * 8 / 12 / 9
    assert found.values == pytest.approx((a + d) / 2 + np.sqrt((a - d) ** 2 / 4 + b * c), rel=1e-10, abs=0)


def test_the_disease_free_state_follows_births_and_vaccination(sirs):
    random = np.random.default_rng(1)
    names = ("mass", "births", "mu", "vaccination", "waning")
    mass, births, mu, vaccination, waning = values = 10 ** random.uniform(-4, 2, (5, 200))
    susceptible = births / mu * (mu + waning) / (mu + waning + vaccination)
    found = hj.r0(sirs, dict(zip(names, values, strict=True)) | {"beta": 0})
    assert found.values == pytest.approx(mass * susceptible / (0.25 + mu), rel=1e-6)


@pytest.mark.parametrize("fertility", [0.01, 0.02, 0.05])
def test_a_population_that_grows_or_shrinks_is_taken_at_its_steady_shares(sirs, fertility):
    model = sirs.replace(parameters={"fertility": fertility, "mu": 0.02, "vaccination": 0.1})
    assert float(hj.r0(model)) == pytest.approx(0.5 / 0.27 * fertility / (fertility + 0.1), rel=1e-10)


def test_controls_are_frozen_too(sirs):
    found = hj.r0(sirs, time=[-1, 9, 10, 99], controls={"prevent": {0: 0.1, 10: 0.5}})
    assert found.values == pytest.approx([1.8, 1.8, 1, 1])


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"births": 5}, "never settles"),
        ({"imported": 0.01}, "nobody infected"),
        ({"fertility": 0.03, "mass": 1e-3}, "grows or shrinks"),
        ({"gamma": 0}, "infectious for ever"),
        ({"beta": -1}, "negative"),
        ({"gamma": -1}, "negative"),
    ],
)
def test_no_number_is_an_error_that_says_why(sirs, values, message):
    with pytest.raises(hj.SolveError, match=message):
        hj.r0(sirs.replace(parameters=values))


def test_a_bad_draw_spoils_no_other(sirs):
    gamma = np.linspace(0.1, 1, 700)
    gamma[[3, 5, 600]] = np.nan, 0, 1e9
    with pytest.warns(hj.HivjaxWarning, match="2 of 700"):
        found = hj.r0(sirs, {"gamma": gamma})
    assert found.status[3] == "gamma is not finite" and found.failed == 2
    assert np.isnan(found[[3, 5]]).all()
    assert np.delete(found.values, [3, 5]) == pytest.approx(0.5 / np.delete(gamma, [3, 5]))


@pytest.mark.parametrize("analyse", [hj.r0, hj.effective_r, hj.equilibria, hj.sensitivity])
def test_no_infection_flow(ishigami, analyse):
    with pytest.raises(hj.HivjaxError, match="no infection flow.*infection=True"):
        analyse(ishigami)


@pytest.mark.parametrize("time", ["soon", np.nan, [], [[1, 2]]])
def test_bad_time(sirs, time):
    with pytest.raises(hj.HivjaxError, match="time must be"):
        hj.r0(sirs, time=time)


def test_the_effective_number_is_r0_times_the_susceptible_share(sirs):
    draws, controls = {"beta": [0.5, 0.9], "imported": [0, 0.01]}, {"prevent": {20: 0.5}}
    path, found = hj.simulate(sirs, draws, controls), hj.effective_r(sirs, draws, controls)
    r0 = np.outer([2, 3.6], np.where(path.time >= 20, 0.5, 1))
    assert found.dims == ("draw", "time")
    assert found.values == pytest.approx(r0 * path.S.values / 1000, rel=1e-5)


@pytest.mark.slow
def test_seiat_starts_far_above_its_r0():
    assert hj.effective_r(hj.models.seiat)[0] == pytest.approx(10.857, abs=5e-4)


@pytest.mark.slow
def test_the_effective_number_is_one_at_an_endemic_state(two_groups):
    model = two_groups.replace(parameters={"own": 1, "scale": 6, "b11": 9})
    assert hj.effective_r(model)[-1] == pytest.approx(1, abs=1e-5)


@pytest.mark.slow
def test_infection_through_a_state_that_is_not_people():
    def flows(t, x, u, p):
        return {
            "infection": Flow("S", "I", p.beta * x.S * x.needles / (50 + x.needles), infection=True),
            "exit": Flow("I", "S", 0.2 * x.I),
            "use": Flow(None, "needles", 3 * x.I),
            "disposal": Flow("needles", None, 40 * x.needles),
        }

    initial = {"S": 990, "I": 10, "needles": 7}
    model = hj.Model(name="needles", flows=flows, initial=initial, parameters={"beta": 0.4}, span=(0, 200))
    assert float(hj.r0(model)) == pytest.approx(0.4 * 1000 / 50 * 3 / 40 / 0.2)
    assert hj.effective_r(model)[-1] == pytest.approx(1, abs=1e-5)


@pytest.mark.slow
def test_sixty_states():
    groups, stages = range(10), range(5)
    contacts = np.random.default_rng(2).uniform(0, 1e-4, (10, 10))

    def flows(t, x, u, p):
        infected = [sum(x[f"I{g}_{s}"] for s in stages) for g in groups]
        moves = {f"death_{s}": Flow(s, None, 0.02 * x[s]) for s in x}
        for g in groups:
            force = p.scale * sum(contacts[g, h] * infected[h] for h in groups)
            moves[f"birth{g}"] = Flow(None, f"S{g}", 10.0 * (g + 1))
            moves[f"infection{g}"] = Flow(f"S{g}", f"I{g}_0", force * x[f"S{g}"], infection=True)
            for s in stages:
                onward = f"I{g}_{s + 1}" if s < 4 else None
                moves[f"stage{g}_{s}"] = Flow(f"I{g}_{s}", onward, 0.5 * x[f"I{g}_{s}"])
        return moves

    initial = {f"S{g}": 100 for g in groups} | {f"I{g}_{s}": 1 for g in groups for s in stages}
    model = hj.Model(name="large", flows=flows, initial=initial, parameters={"scale": 1}, span=(0, 1))
    duration = sum(0.5**s / 0.52 ** (s + 1) for s in stages)
    matrix = 500 * np.arange(1, 11)[:, None] * contacts * duration
    assert float(hj.r0(model)) == pytest.approx(np.abs(np.linalg.eigvals(matrix)).max(), rel=1e-10)


@pytest.mark.slow
def test_the_national_model():
    """Its population grows and its rates change. R0 is linear in transmission, and ART lowers it."""
    model = hj.models.national
    found = hj.sensitivity(model, times=[1990, 2024])
    assert found.value[0] > 1 and found.value[1] < found.value[0]
    chosen = found.elasticity.sel(parameter=["transmission", "population"])
    assert chosen.values == pytest.approx(np.array([[1, 1], [0, 0]]), abs=1e-7)
    assert "survival" in found.parameter and "held_from" not in found.parameter
