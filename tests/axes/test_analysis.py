"""R0, equilibria and sensitivity with axes: against closed forms, NumPy, and the same in scalars."""

import jax.numpy as jnp
import numpy as np
import pytest

import hivjax as hj
from hivjax.analysis.linear import invert
from hivjax.analysis.links import in_brief
from hivjax.analysis.positivity import warn_if_negative
from hivjax.analysis.roles import find_roles
from hivjax.core.draws import read_draws

STAGES = ["acute", "chronic", "AIDS"]


@pytest.fixture(scope="module")
def staged():
    """SIR in one compartment, where infection is a move and the last label only counts."""
    stage = hj.axes(stage=["S", "I", "R", "dead"])

    def flows(t, x, u, p):
        living = x.X * (1 - stage["dead"])
        force = p.beta * stage.sum(x.X * stage["I"]) / stage.sum(living)
        dying = stage.to(S="dead", I="dead", R="dead")
        return {
            "birth": hj.Flow(None, "X", 20 * stage["S"]),
            "infection": hj.Flow("X", "X", force * x.X * stage["S"], move=stage.next, infection=True),
            "recovery": hj.Flow("X", "X", p.recover * x.X * stage["I"], move=stage.next),
            "death": hj.Flow("X", "X", p.die * living, move=dying),
        }

    parameters = {"beta": 0.6, "recover": 0.18, "die": stage(0.02)}
    initial = {"X": stage([990, 10, 0, 0])}
    return hj.Model(
        name="staged",
        flows=flows,
        span=(0, 30),
        axes=stage,
        initial=initial,
        parameters=parameters,
        infected=["X[I]", "X[R]"],
    )


def test_infection_can_be_a_move(staged):
    found = hj.equilibria(staged, along={"die[I]": [0.02, 0.12]})
    assert found["X"].dims == ("die[I]", "equilibrium", "stage")
    assert found.attrs["infected"] == ["X[I]", "X[R]"]
    np.testing.assert_allclose(found["r0"], [3, 2])
    endemic = found["X"].sel({"equilibrium": "endemic", "die[I]": 0.02})
    np.testing.assert_allclose(endemic, [1000 / 3, 200 / 3, 600, np.nan])
    assert found["stability"].values.tolist() == [["unstable", "stable"]] * 2


def test_a_name_with_axes_stands_for_its_cells(staged):
    swept = hj.sensitivity(staged, along={"die": [0.02, 0.12]})
    np.testing.assert_allclose(swept["value"], [3, 2])
    random = np.random.default_rng(0)
    draws = {"beta": random.uniform(0.5, 1, 64), "die": random.uniform(0.01, 0.1, 64)}
    ranked = hj.sensitivity(staged, method="prcc", draws=draws)["prcc"]
    assert ranked["parameter"].values.tolist() == ["beta", "die"]
    np.testing.assert_allclose(ranked, [1, -1], atol=0.1)
    uncertainty = {"die": (0.01, 0.1)}
    shares = hj.sensitivity(staged, method="sobol", uncertainty=uncertainty, n=256)["total"]
    assert shares["parameter"].values.tolist() == ["die[S]", "die[I]", "die[R]", "die[dead]"]
    np.testing.assert_allclose(shares, [0, 1, 0, 0], atol=0.05)


def test_wrong_names_are_refused(staged, groups):
    with pytest.raises(hj.HivjaxError, match="no label 'E'"):
        hj.sensitivity(staged, parameters=["die[E]"])
    with pytest.raises(hj.HivjaxError, match="no label 'E'"):
        hj.equilibria(staged, along={"die[E]": [1, 2]})
    with pytest.raises(hj.HivjaxError, match="no count to add up"):
        hj.sensitivity(groups, "prevalence")


def test_sets_of_cells_get_short_names(groups):
    states = groups.system.states
    assert in_brief(states, [*states["T"].cells, "S[men]"]) == ["S[men]", "T"]
    assert in_brief(states, [*states.select("I[FSW]").cells, "T[men,AIDS]"]) == ["I[FSW]", "T[men,AIDS]"]


def test_a_large_matrix_is_inverted_by_blocks():
    moves = np.random.default_rng(0).random((150, 150))
    matrix = np.diag(moves.sum(axis=0) + 0.1) - moves
    matrix[:, 70] = 0  # nobody leaves this one
    inverse, pivots = (np.asarray(each)[..., 0] for each in invert(jnp.asarray(matrix[..., None])))
    kept = np.ix_(*[np.arange(150) != 70] * 2)
    np.testing.assert_allclose(inverse[kept], np.linalg.inv(matrix[kept]), rtol=1e-9)
    assert pivots[70] == 0 == np.abs(inverse[70]).max() == np.abs(inverse[:, 70]).max()


def sis(n, quota=0):
    age = hj.axes(age=range(n))

    def flows(t, x, u, p):
        return {
            "infection": hj.Flow("S", "I", x.S * x.I, infection=True),
            "cure": hj.Flow("I", "S", x.I + quota * age[n - 1]),
        }

    initial = {"S": age(2), "I": age(0.1)}
    return hj.Model(name="sis", flows=flows, span=(0, 1), axes=age, initial=initial, parameters={})


def test_too_many_cells_are_refused():
    with pytest.raises(hj.HivjaxError, match="2,600 cells, past the limit of 2,500"):
        hj.r0(sis(1300))
    with pytest.raises(hj.HivjaxError, match="1,400 cells, past the limit of 1,200 for equilibria"):
        hj.equilibria(sis(700))


def test_a_cell_that_can_go_negative_is_named():
    model = sis(40, quota=1)
    with pytest.warns(hj.HivjaxWarning, match=r"flow 'cure' drains 'I\[39\]' even"):
        warn_if_negative(model, read_draws(model, None))


def turnover(leaving=0.03, moving=1):
    """Knight et al. 2020, Infectious Disease Modelling 5:549."""
    group = hj.axes(group=["H", "M", "L"])
    moves = np.array([[0, 0.0833, 0.0867], [0.0208, 0, 0.0158], [0.0058, 0.0042, 0]])

    def flows(t, x, u, p):
        people = x.S + x.I + x.T
        force = 0.03 * p.partners * group.sum(p.partners * x.I) / group.sum(p.partners * people)
        return {
            "entry": hj.Flow(None, "S", 0.05 * group.sum(people) * p.entering),
            "infection": hj.Flow("S", "I", force * x.S, infection=True),
            "treatment": hj.Flow("I", "T", 0.1 * x.I),
            **{f"exit_{s}": hj.Flow(s, None, p.leaving * x[s]) for s in x},
            **{f"turnover_{s}": hj.Flow(s, s, p.moving * x[s], move=group.to(moves)) for s in x},
        }

    shares = group([0.05, 0.2, 0.75])
    return hj.Model(
        name="turnover",
        flows=flows,
        span=(0, 500),
        axes=group,
        initial={"S": 990 * shares, "I": 10 * shares, "T": group(0)},
        parameters={"partners": group([25, 5, 1]), "entering": shares, "leaving": leaving, "moving": moving},
    )


def untreated(found):
    return 100 * found["I"] / (found["S"] + found["I"] + found["T"])


SETTLED = [[21.6, 10.3, 3.2], [21.9, 9.3, 2.4]]


def test_risk_turnover_settles_where_it_was_published_to():
    found = hj.simulate(turnover(), {"moving": [1, 0]}, times=[400, 500])
    np.testing.assert_allclose(untreated(found).sel(time=500), SETTLED, atol=0.06)
    assert (found["S"].diff("time") > 0).all()


@pytest.mark.slow
def test_risk_turnover_has_an_equilibrium_only_in_its_shares():
    with pytest.raises(hj.SolveError, match="grows or shrinks without end"):
        hj.equilibria(turnover())
    # Growth dilutes each state just as more exits would.
    found = hj.equilibria(turnover(leaving=0.05), along={"moving": [1, 0]}).sel(equilibrium="endemic")
    np.testing.assert_allclose(untreated(found), SETTLED, atol=0.06)


@pytest.mark.slow
def test_an_axis_may_be_called_strain():
    strain, region = hj.axes(strain=["wild", "resistant"], region=["north", "south"])

    def flows(t, x, u, p):
        return {
            "birth": hj.Flow(None, "S", 0.1 * region([1, 2])),
            "infection": hj.Flow("S", "I", p.beta * x.S * region.sum(x.I), infection=True),
            **{f"death_{s}": hj.Flow(s, None, 0.1 * x[s]) for s in x},
        }

    model = hj.Model(
        name="strains",
        flows=flows,
        span=(0, 10),
        axes=(strain, region),
        initial={"S": region(1), "I": strain(0.01) * region(1)},
        parameters={"beta": strain([0.2, 0.1])},
    )
    basic = hj.r0(model, by_strain=True)
    assert basic["strain"].values.tolist() == basic["states"].values.tolist() == ["I[wild]", "I[resistant]"]
    np.testing.assert_allclose(basic, [6, 3])
    np.testing.assert_allclose(hj.r0(model, invasion=True), [2, 0.5])
    found = hj.equilibria(model)
    assert found["I"].dims == ("equilibrium", "strain", "region")
    assert found["strains"].values.tolist() == ["", "I[wild]", "I[resistant]"]
    np.testing.assert_allclose(found["I"].sum("region"), [[0, 0], [2.5, 0], [0, 2]])


def test_two_diseases_are_told_apart_at_every_age():
    age = hj.axes(age=range(12))

    def flows(t, x, u, p):
        hiv, tb = age.sum(x.H + x.HB), age.sum(x.B + x.HB)
        caught = {("S", "H"): hiv, ("S", "B"): tb, ("H", "HB"): tb, ("B", "HB"): hiv}
        return {
            "birth": hj.Flow(None, "S", age[0]),
            **{f"{a}_{b}": hj.Flow(a, b, force * x[a], infection=True) for (a, b), force in caught.items()},
            **{f"ageing_{s}": hj.Flow(s, s, x[s], move=age.next) for s in x},
            **{f"death_{s}": hj.Flow(s, None, 0.1 * x[s]) for s in x},
        }

    initial = {"S": age(1), "H": age(1), "B": age(1), "HB": age(1)}
    model = hj.Model(name="two", flows=flows, span=(0, 1), axes=age, initial=initial, parameters={})
    strains = {each.name: in_brief(model.system.states, each.carriers) for each in find_roles(model).strains}
    assert strains == {"H": ["H", "HB"], "B": ["B", "HB"]}


@pytest.mark.slow
def test_the_effective_number_is_that_of_the_scalars(groups, scalars):
    found = hj.effective_r(groups, controls={"prep[FSW]": 0.5})
    np.testing.assert_allclose(found, hj.effective_r(scalars, controls={"prep_FSW": 0.5}), rtol=1e-5)


@pytest.mark.slow
def test_elasticities_of_a_sum_of_cells_are_those_of_the_scalars(groups, scalars):
    found = hj.sensitivity(groups, "I[FSW]", parameters=["contact[FSW,men]", "infectious", "S[men]"])
    names = ["contact_FSW_men", *(f"infectious_{stage}" for stage in STAGES), "S_men"]
    assert found["parameter"].values[1] == "infectious[acute]"
    whole = scalars.replace(outputs={"FSW": lambda t, x, u, p: sum(x[f"I_FSW_{stage}"] for stage in STAGES)})
    expected = hj.sensitivity(whole, "FSW", parameters=names)
    np.testing.assert_allclose(found["elasticity"], expected["elasticity"], rtol=1e-5, atol=1e-7)
    swept = hj.sensitivity(groups, "I[FSW]", along={"contact[FSW,men]": [1.5, 2]})
    np.testing.assert_allclose(swept["value"][0], expected["value"], rtol=1e-4)


def next_generation_by_numpy(model, mixing):
    """The R0 of the age model. Its susceptibles are the whole of each age, so their numbers only weigh."""
    n, p = len(mixing), model.parameters
    ageing = (np.diag(np.arange(n) < n - 1) - np.eye(n, k=-1)) / 5 + 0.02 * np.eye(n)
    people, treat = np.linalg.solve(ageing, np.eye(n)[0]), p["treat"]
    stages = np.diag([4, 0.125 + treat, 0.4 + treat, 0.05, treat]) - np.diag([4, 0.125, 0, 0.05], k=-1)
    stages[3, [1, 2, 4]] = -treat
    losses = np.kron(stages, np.eye(n)) + np.kron(np.eye(5), ageing)
    new = np.kron([[5, 1, 2, 0, 1]], p["beta"] * people[:, None] * mixing / people)
    return np.abs(np.linalg.eigvals((new @ np.linalg.inv(losses))[:, :n])).max()


@pytest.mark.slow
@pytest.mark.exhaustive
def test_forty_ages(by_age):
    model = by_age(40)
    mixing = model.parameters["mixing"].values
    expected = next_generation_by_numpy(model, mixing)
    nudged = mixing.copy()
    nudged[39, 38] *= 1 + 1e-6
    slope = (next_generation_by_numpy(model, nudged) / expected - 1) / 1e-6
    elasticity = hj.sensitivity(model)["elasticity"].sel(parameter=["beta", "mixing[39,38]"])
    np.testing.assert_allclose(elasticity, [1, slope], rtol=1e-4)

    found = hj.equilibria(model)
    np.testing.assert_allclose(found["r0"], expected, rtol=1e-9)
    assert found["stability"].values.tolist() == ["unstable", "stable"]
    endemic = found.sel(equilibrium="endemic", drop=True).drop_vars("time")
    settled = model.replace(initial={state: endemic[state] for state in model.states})
    np.testing.assert_allclose(hj.effective_r(settled, times=[0, 40]), 1, rtol=1e-6)
