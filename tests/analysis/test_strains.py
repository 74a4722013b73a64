"""Several strains or diseases: which states hold them, a number for each, and invasion numbers."""

import numpy as np
import pytest

import hivjax as hj
from hivjax import Flow
from hivjax.analysis.roles import find_roles

pytestmark = pytest.mark.filterwarnings("error")


def build(infections, moves="", *, births="S", start=None, order=1, **options):
    """`"S>I:I+A"` is an infection by I and A, and `"I>A"` a move. Each has a parameter, such as `S_I`."""
    infections = [each.replace(":", ">").split(">") for each in infections.split()]
    moves = [each.split(">") for each in moves.split()]
    states = list(dict.fromkeys(state for each in infections + moves for state in each[:2]))[::order]

    def flows(t, x, u, p):
        people = sum(x[s] for s in x)
        made = {f"{a}_{b}": Flow(a, b, p[f"{a}_{b}"] * x[a]) for a, b in moves}
        for a, b, by in infections:
            force = p[f"{a}_{b}"] * sum(x[s] for s in by.split("+")) / people
            made[f"catch_{a}_{b}"] = Flow(a, b, force * x[a], infection=True)
        if births:
            made |= {f"birth_{s}": Flow(None, s, 100.0) for s in births.split()}
            made |= {f"death_{s}": Flow(s, None, 0.1 * x[s]) for s in x}
        return made

    parameters = {f"{each[0]}_{each[1]}": 0.1 for each in infections + moves}
    initial = dict.fromkeys(states, 0) | (start or {infections[0][0]: 1000})
    return hj.Model(name="m", flows=flows, initial=initial, parameters=parameters, span=(0, 10), **options)


HIV, OTHER = "H+A+HB+AB", "B+HB+AB"
TWO_DISEASES = (f"S>H:{HIV} B>HB:{HIV} S>B:{OTHER} H>HB:{OTHER} A>AB:{OTHER}", "H>A HB>AB")


@pytest.fixture(scope="module")
def two_diseases():
    rates = {"S_H": 0.3, "B_HB": 0.3, "S_B": 0.05, "H_HB": 0.05, "A_AB": 0.05}
    return build(*TWO_DISEASES, start={"S": 980, "H": 10, "B": 10}).replace(parameters=rates)


@pytest.fixture(scope="module")
def two_strains():
    """SIS strains with R0 of 2 and 3, the first at its endemic level. The second can take over its cases."""
    model = build("S>I1:I1 S>I2:I2 I1>I2:I2", "I1>S I2>S", births="", start={"S": 500, "I1": 500})
    return model.replace(parameters={"S_I1": 0.2, "S_I2": 0.3, "I1_I2": 0})


def test_a_stage_that_can_catch_a_second_disease_is_infected(two_diseases):
    assert float(hj.r0(two_diseases)) == pytest.approx(3)
    assert set(two_diseases.system.infected) == {"H", "A", "B", "HB", "AB"}


@pytest.mark.slow
def test_each_disease_has_its_number(two_diseases):
    found = hj.r0(two_diseases, by_strain=True)
    assert found.to_series().to_dict() == pytest.approx({"H": 3, "B": 0.5})
    assert hj.summary(found).loc["B", "states"] == "B, HB, AB"
    assert [bar.get_width() for bar in hj.plot(found).axes[0].patches] == pytest.approx([3, 0.5])


@pytest.mark.slow
def test_diseases_that_do_not_interact_invade_as_they_would_alone(two_diseases):
    draws = dict.fromkeys(("S_B", "H_HB", "A_AB"), [0.05, 0.2])
    assert hj.r0(two_diseases, draws, invasion=True).values == pytest.approx(np.array([[3, 0.5], [3, 2]]))
    found = hj.equilibria(two_diseases, draws).isel(draw=1)
    assert found.strains.values.tolist() == ["", "H, B", "H", "B"]
    assert found.stability.values.tolist() == ["unstable", "stable", "unstable", "unstable"]
    assert found.S.values == pytest.approx([1000, 250, 1000 / 3, 500])
    path = hj.simulate(two_diseases, draws)
    people = sum(path[state] for state in two_diseases.states)
    effective = hj.effective_r(two_diseases, draws, by_strain=True)
    assert effective.sel(strain="H").values == pytest.approx((3 * (path.S + path.B) / people).values)


def test_a_strain_with_no_cases_has_no_part_in_the_effective_number(two_strains):
    starts = {"I1": [500, 500, 0], "I2": [0, 1e-9, 0]}
    assert hj.effective_r(two_strains, starts, times=[0]).values[:, 0] == pytest.approx([1, 1.5, 3])
    assert hj.effective_r(two_strains, by_strain=True)[-1].values == pytest.approx([1, 1.5])


@pytest.mark.slow
def test_superinfection_lets_strains_coexist_exactly_when_each_can_invade(two_strains):
    random = np.random.default_rng(0)
    first, second, takeover = random.uniform([0.11, 0.11, 0], [0.9, 0.3, 0.4], (40, 3)).T
    draws = {"S_I1": first, "S_I2": second, "I1_I2": takeover}
    left1, left2 = 0.1 / first, 0.1 / second  # the susceptible share that each leaves when alone
    expected = [
        first * left2 / (0.1 + takeover * (1 - left2)),
        (second * left1 + takeover * (1 - left1)) / 0.1,
    ]
    assert pytest.approx(np.array(expected)) == hj.r0(two_strains, draws, invasion=True).values.T
    found = hj.equilibria(two_strains, draws)
    coexist = ((found.strains == "I1, I2") & (found.stability == "stable")).any("equilibrium")
    assert (coexist == (np.min(expected, axis=0) > 1)).all() and 5 < coexist.sum() < 35
    assert ((found.stability != "absent").sum("equilibrium") == 3 + coexist).all()


@pytest.mark.slow
def test_resistance_that_treatment_induces():
    model = build("S>Is:Is S>Ir:Ir", "Is>T T>Ir").replace(parameters={"S_Is": 0.8, "S_Ir": 0.2})
    assert hj.r0(model, by_strain=True).to_series().to_dict() == pytest.approx({"Is": 4, "Ir": 2})
    with pytest.warns(hj.HivjaxWarning, match="give rise to it"):
        assert hj.r0(model, invasion=True).values == pytest.approx([2, np.nan], nan_ok=True)


@pytest.mark.parametrize("order", [1, pytest.param(-1, marks=pytest.mark.slow)])
@pytest.mark.parametrize(
    ("infections", "moves", "births", "infected", "strains"),
    [
        ("S>I:I R>I:I", "I>R R>S", "S", "I", ["I"]),
        ("S>I:I+J R>J:I+J", "I>R J>R", "", "I J", ["I J"]),
        ("S>E:I V>E:I", "S>V V>S E>I I>R R>V", "S", "E I R", ["E I R"]),
        ("Sw>Iw:Im Sm>Im:Iw", "Iw>Sw Im>Sm", "", "Iw Im", ["Iw Im"]),
        ("S1>I1:I1 S2>I2:I1+I2 S3>I3:I2", "", "S1 S2 S3", "I1 I2 I3", ["I1 I2 I3"]),
        ("S>E:I L>I:I", "E>L L>I", "S", "E L I", ["E L I"]),
        (*TWO_DISEASES, "S", "H A B HB AB", ["H A HB AB", "B HB AB"]),
        (TWO_DISEASES[0], "H>A HB>AB B>S HB>H AB>A", "", "H A B HB AB", ["H A HB AB", "B HB AB"]),
        (
            "S>I1:I1+A1 S>I2:I2+A2 I1>I2:I2+A2 A1>A2:I2+A2",
            "I1>A1 I2>A2",
            "S",
            "I1 A1 I2 A2",
            ["I1 A1", "I2 A2"],
        ),
        (
            "S>I1:I1+J1 S>I2:I2+J2 R2>J1:I1+J1 R1>J2:I2+J2",
            "I1>R1 I2>R2 J1>R J2>R",
            "S",
            "I1 I2 J1 J2 R",
            ["I1 J1", "I2 J2"],
        ),
        ("S>H:H+D S>B:B+D S>D:D H>D:B+D B>D:H+D", "", "S", "H B D", ["H D", "B D"]),
        ("Sw>Iw:Im Sm>Im:Iw Sw>Jw:Jm Sm>Jm:Jw", "Iw>Jw Im>Jm", "Sw Sm", "Iw Im Jw Jm", ["Iw Im", "Jw Jm"]),
    ],
)
def test_infected_states_and_strains(infections, moves, births, infected, strains, order):
    roles = find_roles(build(infections, moves, births=births, order=order))
    assert set(roles.infected) == set(infected.split())
    assert {frozenset(each.carriers) for each in roles.strains} == {frozenset(s.split()) for s in strains}


@pytest.mark.parametrize(
    "model",
    [
        lambda **options: build(*TWO_DISEASES, births="S A", **options),
        lambda **options: build(
            TWO_DISEASES[0].replace("+A+", "+"),
            TWO_DISEASES[1],
            births="",
            start={"S": 900, "A": 100},
            **options,
        ),
    ],
    ids=["infectious and born into", "not infectious, and there at the start"],
)
def test_a_state_in_doubt_is_asked_about(model):
    with pytest.raises(hj.HivjaxError, match=r"people in 'A' are infected.*Model\(infected=\["):
        hj.r0(model())
    assert "A" in find_roles(model(infected=["H", "A", "B", "HB", "AB"])).infected


def test_mutation_that_is_switched_off_joins_no_strains():
    model = build("S>W:W S>R:R", "W>S R>S W>R R>W", births="", start={"S": 500, "W": 500})
    model = model.replace(parameters={"S_W": 0.2, "S_R": 0.3, "W_R": 0, "R_W": 0})
    assert hj.r0(model, invasion=True).values == pytest.approx([2 / 3, 1.5])
    with pytest.warns(hj.HivjaxWarning, match="has one strain, W\\+R"):
        hj.r0(model, {"W_R": [0.01], "R_W": [0.01]}, invasion=True)
