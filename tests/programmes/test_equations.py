"""Coverage, effects, overlap and places, against closed forms, SciPy and counted people."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import hivjax as hj
from hivjax.programmes.overlap import Dose, mean_addition, mean_ratio

CONDOMS = {
    "targets": "S",
    "unit_cost": (2, 1, 4, "a study"),
    "coverage": (0.4, 0.3, 0.5),
    "saturation": 0.8,
    "effects": {"risk": {"ratio": (0.3, 0.2, 0.5)}},
}
SET = hj.Programmes(
    {
        "condoms": CONDOMS,
        "prep": {"targets": "S", "unit_cost": 60, "effects": {"risk": {"ratio": 0.1}, "die": {"adds": 0.01}}},
        "link": {
            "targets": "new_infections",
            "unit_cost": 30,
            "spending": 2e4,
            "effects": {"start": {"adds": 3}},
        },
        "art": {"places": ["T", "V"], "unit_cost": 100, "excess_leave_by": ["stop_V", "stop_T"]},
        "admin": {"spending": 5e4},
    }
)
KEPT = SET.replace({"art": {"excess_leave_by": None}})


@pytest.fixture(scope="module")
def funded(clinic):
    return hj.with_programmes(clinic, SET, today=2025)[0]


def by_scipy(model, condoms, prep, link, art):
    """The same problem written out, with sharp corners."""
    start = np.array([model.initial[name] for name in "SDTV"])
    money = 2 * start[0] * 0.8 * np.arctanh(0.4 / 0.8)
    linked_today = np.tanh(2e4 / (30 * 0.02 * start[0]))

    def slopes(t, x):
        S, D, T, V = x
        c, new = 0.8 * np.tanh(condoms * money / (2 * S) / 0.8), np.tanh(prep * start[0] / S)
        risk = 0.02 * (1 - 0.7 * c) / (1 - 0.7 * 0.4) * (1 - 0.9 * new)
        rate = max(0, 0.6 + 3 * (np.tanh(link * 2e4 / (30 * 0.02 * S)) - linked_today))
        room = 0.05 * (T + V) + 2 * (art * start[2:].sum() - T - V)
        entering, stop = np.clip(room, 0, rate * D), 0.05 + max(-room, 0) / (T + V)
        dD = risk * S - entering + stop * (T + V) - (0.1 + 0.01 * new) * D
        return [-risk * S, dD, entering - (2 + stop) * T, 2 * T - stop * V]

    return solve_ivp(slopes, model.span, start, t_eval=np.arange(2025, 2036), rtol=1e-9).y


@pytest.mark.parametrize("seed", range(6))
def test_paths_match_scipy(funded, seed):
    efforts = np.random.default_rng(seed).uniform([0, 0, 0, 0.3], [3, 1, 3, 2.5])
    controls = dict(zip(("condoms", "prep", "link", "art"), efforts, strict=True))
    result, expected = hj.simulate(funded, controls=controls), by_scipy(funded, **controls)
    assert result["S"].values == pytest.approx(expected[0], rel=1e-5)
    on_art = (result["T"] + result["V"]).values  # the corners are rounded
    assert on_art == pytest.approx(expected[2:].sum(axis=0), rel=0.015)
    assert result["D"].values == pytest.approx(expected[1], abs=0.015 * on_art.max())
    assert result["spending_art"].values[1:] == pytest.approx(100 * on_art[0] * controls["art"])
    today = 2 * expected[0, 0] * 0.8 * np.arctanh(0.5), 60 * expected[0, 0], 2e4, 100 * on_art[0]
    assert result["programme_cost"].values[1:] == pytest.approx(efforts @ today + 5e4)


def test_spare_places_and_steady_coverage_leave_the_slopes_as_they_were(clinic, funded, at_start):
    then = clinic.replace(initial=funded.initial)
    before = clinic.system.derivative(*at_start(then, push=0.2))
    after = funded.system.derivative(*at_start(funded, push=0.2, art=9))
    assert np.array(after) == pytest.approx(np.array(before), rel=1e-5)


def test_a_cost_that_loops_over_the_controls_sees_only_its_own(funded, at_start):
    arguments = at_start(funded, push=0.5, condoms=3)
    assert funded.system.running_cost(*arguments) == pytest.approx(funded.initial["D"] + 0.25)


def test_people_beyond_the_places_bought_have_a_cost(clinic, at_start):
    model = hj.with_programmes(clinic, KEPT, today=2025)[0]
    today = model.programmes.accounts["art"].money
    for art, unpaid in [(0.7, 0.3), (1.2, 0)]:
        assert model.system.output("unpaid_art", *at_start(model, art=art)) == pytest.approx(unpaid * today)


def test_spending_on_empty_places_is_refused(clinic):
    empty, art = clinic.replace(initial={"T": 0, "V": 0}), hj.Programme(places=["T", "V"], spending=1e5)
    with pytest.raises(hj.HivjaxError, match="give its unit_cost instead"):
        hj.with_programmes(empty, {"art": art}, today=2020)


def test_outputs_see_a_cut(funded, at_start):
    assert funded.system.output("rate", *at_start(funded, condoms=0)) == pytest.approx(0.02 / (1 - 0.7 * 0.4))


def test_an_addition_stops_at_zero(funded, at_start):
    assert funded.system.rates(*at_start(funded, link=0))[1] == 0


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_gradients_are_finite_with_no_money_and_nobody(funded, at_start, dtype):
    def total(t, x, u, p):
        return sum(weight * slope for weight, slope in enumerate(funded.system.derivative(t, x, u, p)))

    gradient = jax.jit(jax.value_and_grad(total, (1, 2, 3)))
    counts = [name for name in funded.parameters if name.endswith(("_targeted", "_places"))]
    names, generator = [*funded.states, *funded.controls, *counts], np.random.default_rng(0)
    for share in np.linspace(0, 1, 40):
        zeros = dict.fromkeys(np.array(names)[generator.random(len(names)) <= share], 0)
        arguments = jax.tree.map(lambda each: np.asarray(each, dtype), at_start(funded, **zeros))
        assert np.isfinite(jax.tree.leaves(gradient(*arguments))).all(), zeros


def test_a_new_programme_has_its_whole_gradient_at_zero(funded, at_start):
    t, x, u, p = at_start(funded, die=0)
    slopes = jax.grad(lambda u: funded.system.output("aids_deaths", t, x, u, p))(u)
    assert slopes[list(funded.controls).index("prep")] == pytest.approx(0.01 * funded.initial["D"])


@pytest.mark.parametrize("seed", range(4))
def test_nobody_is_taken_off_and_places_are_not_overfilled(clinic, at_start, seed):
    model = hj.with_programmes(clinic, KEPT, today=2025)[0]
    generator = np.random.default_rng(seed)
    for _ in range(5):
        states = dict(zip("DTV", generator.uniform(0, 1e4, 3), strict=True))
        art, occupants = generator.uniform(0, 3), states["T"] + states["V"]
        change = sum(model.system.derivative(*at_start(model, art=art, **states))[2:])
        free, rounding = art * model.parameters["art_places"] - occupants, 0.005 * 0.6 * states["D"]
        assert -0.05 * occupants <= change <= max(2 * free, -0.05 * occupants) + rounding


@pytest.mark.parametrize("overlap", ["random", "additive", "nested"])
@pytest.mark.parametrize("seed", range(5))
def test_overlap_matches_counted_people(overlap, seed):
    generator, n = np.random.default_rng(seed), 200_000
    sizes, shares = generator.uniform(0, 1.5, 3), generator.uniform(0, 0.3 if overlap == "additive" else 1, 3)
    rank = np.linspace(0, 1, n, endpoint=False)[:, None]
    covered = {
        "random": generator.random((n, 3)) < shares,
        "additive": (shares.cumsum() - shares <= rank) & (rank < shares.cumsum()),
        "nested": rank < shares,
    }[overlap]
    doses = list(map(Dose, sizes, shares))
    assert mean_ratio(overlap, doses) == pytest.approx(np.where(covered, sizes, 1).prod(1).mean(), abs=0.005)
    assert mean_addition(overlap, doses) == pytest.approx((covered @ sizes).mean(), abs=0.005)


@pytest.mark.parametrize("overlap", ["random", "additive", "nested"])
def test_perfect_programmes_never_make_a_rate_negative(overlap):
    shares = jnp.asarray(np.random.default_rng(0).choice([0, 0.5, 0.97, 0.99, 1], (3, 200)))
    assert mean_ratio(overlap, [Dose(0.0, each) for each in shares]).min() >= -1e-9


def test_a_model_in_months_is_the_same_model(clinic, funded, at_start):
    rates = {name: value / 12 for name, value in clinic.parameters.items()}
    monthly = clinic.replace(time_unit="month", span=(0, 180), parameters=rates)
    effects = {
        "link": {"effects": {"start": {"adds": 3 / 12}}},
        "prep": {"effects": {"die": {"adds": 0.01 / 12}}},
    }
    other = hj.with_programmes(monthly, SET.replace(effects), today=60)[0]
    efforts = {"condoms": 2, "prep": 0.2, "link": 1.5, "art": 0.7}
    yearly, each_month = (
        np.array([*m.system.derivative(*a), m.system.output("programme_cost", *a)])
        for m in (funded, other)
        for a in [at_start(m, **efforts)]
    )
    assert 12 * each_month == pytest.approx(yearly, rel=1e-4)
    for name, account in funded.programmes.accounts.items():
        assert other.programmes.accounts[name].money == pytest.approx(account.money, rel=1e-5)


def test_each_draw_starts_from_its_own_past_and_coverage(clinic, funded):
    before = hj.sample(clinic, 40)
    model, draws = hj.with_programmes(clinic, SET, today=2025, draws=before, seed=1)
    assert draws["S"].values == pytest.approx(1e5 * np.exp(-5 * before["risk"].values), rel=1e-5)
    assert draws["link_targeted"].values == pytest.approx((draws["risk"] * draws["S"]).values)
    assert draws["condoms_unit_cost"].median() == pytest.approx(2, abs=0.05)
    result = hj.simulate(model, draws)
    assert result["coverage_condoms"][:, 0].values == pytest.approx(draws["condoms_coverage"].values)
    assert result["rate"][:, 0].values == pytest.approx(before["risk"].values)
    assert result["spending_condoms"][:, 1].mean() == pytest.approx(
        model.programmes.accounts["condoms"].money
    )
    assert draws.identical(hj.with_programmes(clinic, SET, today=2025, draws=before, seed=1)[1])


def test_other_numbers_reuse_the_traces_and_programs(clinic, funded, compiles):
    hj.simulate(funded)
    compiles.clear()
    again = hj.with_programmes(clinic, SET.replace({"prep": {"unit_cost": (9, "a price list")}}), today=2025)[
        0
    ]
    hj.simulate(again)
    assert again.system.functions.rates is funded.system.functions.rates and not compiles
    assert again.sources["prep_unit_cost"] == "a price list" and "prep_unit_cost" not in again.assumed


def test_the_model_describes_its_programmes(funded):
    assert not any(each.reads & set(funded.states) for each in funded.system.functions.spending.values())
    assert funded.span == (2025, 2035) and funded.programmes.today == 2025
    assert {"condoms_coverage", "prep_ratio_risk"} <= set(funded.assumed)
    assert funded.sources["condoms_unit_cost"] == "a study" and funded.units["art_unit_cost"] == "US$"
    assert set(funded.uncertainty) == {"risk", "condoms_unit_cost", "condoms_coverage", "condoms_ratio_risk"}
    assert funded.controls["admin"] == hj.Control(1, 1) and funded.controls["prep"] == hj.Control(0, 3)
    assert funded.controls["condoms"].upper == pytest.approx(3 / np.arctanh(0.5))


def test_floors_and_ceilings(clinic):
    limits = {
        "condoms": {"ceiling": "50%"},
        "link": {"floor": 3e4, "ceiling": 8e4},
        "admin": {"floor": "80%"},
    }
    model = hj.with_programmes(clinic, KEPT.replace(limits), today=2025)[0]
    bounds = {name: (each.lower, each.upper) for name, each in model.programmes.accounts.items()}
    assert [bounds[name] for name in limits] == [(0, 0.5), (1.5, 4), (0.8, 1)]
    assert bounds["art"][0] == 1 and model.controls["link"] == hj.Control(1, 4, 1)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"prep": {"targets": "SS"}}, "programme 'prep', targets names 'SS'.*did you mean 'S'"),
        ({"prep": {"targets": "S[FSW]"}}, "programme 'prep', .*has no axes"),
        ({"prep": {"effects": {"risc": {"ratio": 1}}}}, "programme 'prep', .*did you mean 'risk'"),
        ({"prep": {"effects": {"idle": {"ratio": 1}}}}, "'idle', which no flow"),
        ({"prep": {"floor": "50%"}}, "programme 'prep', .*which is none; give it as money"),
        ({"link": {"floor": "90%", "ceiling": 1e3}}, "programme 'link', the floor .* is over the ceiling"),
        ({"art": {"floor": "80%"}}, "take people off .* excess_leave_by"),
        ({"art": {"ceiling": "80%"}}, "take people off .* raise the ceiling"),
        ({"art": {"excess_leave_by": "stop_T"}}, r"no flows out of 'V'; name one of them \(stop_V\)"),
        ({"art": {"excess_leave_by": "suppress"}}, "no flow out of the places"),
        ({"art": {"places": "S"}}, "no flow enters S"),
        ({"more": {"places": "V", "unit_cost": 1}}, "those of 'art' too"),
        ({"push": {"spending": 1}}, "'push', which is in use"),
    ],
)
def test_programmes_that_do_not_suit_the_model(clinic, change, words):
    with pytest.raises(hj.HivjaxError, match=words):
        hj.with_programmes(clinic, KEPT.replace(change), today=2025)


def test_other_refusals_and_warnings(clinic, funded):
    for model, programmes, today, words in [
        (clinic, None, 2025, "there are no programmes"),
        (clinic, SET, 2035, "give a time before its end"),
        (clinic, [CONDOMS], 2025, "give a dict by name"),
        (funded, SET, 2026, "has its programmes attached"),
        (clinic.replace(time_unit="generation"), SET, 2025, "cannot be turned into years"),
    ]:
        with pytest.raises(hj.HivjaxError, match=words):
            hj.with_programmes(model, programmes, today=today)
    with pytest.warns(hj.HivjaxWarning, match="for a share, write '50%'"):
        hj.with_programmes(clinic, SET.replace({"link": {"floor": 0.5}}), today=2025)
    with pytest.warns(hj.HivjaxWarning, match="targets nobody today"):
        hj.with_programmes(clinic.replace(initial={"S": 0}), SET, today=2020)
