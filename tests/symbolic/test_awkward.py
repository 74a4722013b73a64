"""Models at the edges of what has a closed form, against formulas that were worked out by hand."""

import jax.numpy as jnp
import numpy as np
import pytest
import sympy as sp

import hivjax as hj
from hivjax import Control, Flow

from .test_derive import at, printed, published, same, small

slow = pytest.mark.slow


def deaths(x, rate):
    return {f"death_{s}": Flow(s, None, rate * x[s]) for s in x}


@pytest.fixture(scope="module")
def switched_off():
    def flows(t, x, u, p):
        beta = p.beta * jnp.where(t >= 5, 1 - p.f, 1)
        return deaths(x, p.mu) | {
            "birth": Flow(None, "S", p.births),
            "imports": Flow(None, "I", p.m),
            "prep": Flow("S", "P", p.psi * x.S),
            "infection": Flow("S", "I", beta * x.S * x.I / (x.S + x.P + x.I), infection=True),
        }

    parameters = {"births": 20, "mu": 0.02, "psi": 0, "m": 0, "beta": 0.3, "f": 0.4}
    return hj.derive(small(flows, {"S": 990, "P": 0, "I": 10}, parameters))


def test_a_parameter_that_must_stay_zero_hides_no_other(switched_off):
    assert same(switched_off.r0.subs("t", 0), "beta / (mu + psi)")
    assert same(switched_off.elasticities["psi"], "-psi / (mu + psi)")
    assert "only while nobody is infected at the rate m," in switched_off.notes[0]
    verdicts = switched_off.check(r0="beta * where(t >= 5, 1 - f, 1) / mu")
    assert not verdicts and "right at the model's own values" in verdicts.said("r0")


def test_the_elasticity_of_a_formula_in_cases_is_in_those_cases(switched_off):
    later, before = (case.expr for case in switched_off.elasticities["f"].args)
    assert same(later, "-f / (1 - f)") and before == 0


@pytest.fixture(scope="module")
def diminishing_returns():
    def flows(t, x, u, p):
        effect = 1 - jnp.exp(-p.k * u.a) + u.b / (p.k + u.b) + jnp.sqrt(u.c) + u.d + u.e
        return {"cure": Flow("I", None, effect * x.I)}

    return hj.derive(
        small(
            flows,
            {"I": 10},
            {"k": 2},
            controls=dict.fromkeys("abcd", Control(0, 5)) | {"e": Control(-1, 1)},
            running_cost=lambda t, x, u, p: u.a + u.b + u.c + jnp.exp(u.d) + u.e**4,
        )
    )


@pytest.mark.parametrize("name", "abcde")
def test_controls_with_diminishing_returns(diminishing_returns, name):
    found, bounds = diminishing_returns, diminishing_returns.model.controls[name]
    levels = np.linspace(bounds.lower, bounds.upper, 5001)
    for costate in (-3, -0.01, 0.01, 0.3, 50):
        point = dict.fromkeys(set("abcde") - {name}, 0.5) | {"I": 10, "k": 2, "costate_I": costate}
        point = {sp.Symbol(each): value for each, value in point.items()}
        heights = sp.lambdify(sp.Symbol(name), found.hamiltonian.subs(point))(levels)
        assert float(found.controls[name].subs(point)) == pytest.approx(levels[heights.argmin()], abs=1e-3)


def test_checking_a_control_with_diminishing_returns(diminishing_returns):
    check = diminishing_returns.check
    assert check(a="min(5, max(0, log(k * I * lambda_I) / k))", b="sqrt(k * I * lambda_I) - k")
    assert not check(a="min(1, max(0, log(k * I * lambda_I) / k))") and not check(b="sqrt(I * lambda_I) - k")


def test_shares_that_leave_by_two_flows_add_up():
    def flows(t, x, u, p):
        return {"a": Flow("E", "A", p.k * p.q * x.E), "b": Flow("E", "B", p.k * (1 - p.q) * x.E)}

    found = hj.derive(small(flows, {"E": 1, "A": 0, "B": 0}, {"k": 2, "q": 0.3}))
    assert found.odes["E"] == -sp.Symbol("k") * sp.Symbol("E")


@slow
def test_elasticities_keep_the_name_of_r0s_divisor():
    assert "/D" in printed(published("aware_sica"))["Elasticity(R_0, gamma)"]


def test_a_move_from_one_label_and_a_verdict_with_cells():
    stage = hj.axes(stage=["acute", "chronic", "late"])

    def flows(t, x, u, p):
        return {"onward": Flow("X", "X", p.g * x.X * stage["acute"], move=stage.next)}

    found = hj.derive(small(flows, {"X": stage(1)}, {"g": 4}, axes=stage))
    g, i = sp.symbols("g stage")
    arriving, leaving = (g * sp.KroneckerDelta(to, i) * sp.Indexed("X", of) for to, of in ((1, 0), (0, i)))
    assert found.odes["X"] == arriving - leaving
    said = found.check(costate_X="g * stage[acute] * (lambda_X[acute] + lambda_X[chronic])").said("costate_X")
    assert "costate_X[1]" in said and "Indexed" not in said


@slow
def test_each_closed_group_keeps_its_own_starting_size():
    def flows(t, x, u, p):
        return {
            "men": Flow("S", "I", p.beta * x.S * x.J, infection=True),
            "on_prep": Flow("P", "I", p.e * p.beta * x.P * x.J, infection=True),
            "women": Flow("U", "J", p.beta * x.U * x.I, infection=True),
            "exit_I": Flow("I", None, p.g * x.I),
            "exit_J": Flow("J", None, p.g * x.J),
        }

    initial = {
        "S": lambda p: p.A * (1 - p.v),
        "P": lambda p: p.A * p.v,
        "I": 3,
        "U": lambda p: p.B - 2,
        "J": 2,
    }
    found = hj.derive(small(flows, initial, {"A": 100, "B": 200, "v": 0.1, "e": 0.2, "beta": 0.01, "g": 0.2}))
    assert same(found.disease_free["P"], "v * (A + 3)") and same(found.disease_free["U"], "B")
    square = "beta**2 * B * (A + 3) * (1 - v + e * v) / g**2"
    assert same(found.r0**2, square) and "K_" not in printed(found)["R_0"]
    assert "the same threshold" in found.check(r0=square).said("r0")


@slow
def test_elasticities_of_a_long_chain_are_short():
    n = 14

    def flows(t, x, u, p):
        force = sum(p[f"b{i}"] * x[f"I{i}"] for i in range(n)) / sum(x[s] for s in x)
        onward = {f"on{i}": Flow(f"I{i}", f"I{i + 1}", p[f"g{i}"] * x[f"I{i}"]) for i in range(n - 1)}
        entries = {"birth": Flow(None, "S", 20), "infection": Flow("S", "I0", force * x.S, infection=True)}
        return entries | onward | deaths(x, p.mu)

    parameters = {f"b{i}": 0.1 for i in range(n)} | {f"g{i}": 2 + i for i in range(n - 1)} | {"mu": 0.02}
    found = hj.derive(small(flows, {"S": 1e3} | {f"I{i}": 1 for i in range(n)}, parameters))
    assert len(printed(found)["Elasticity(R_0, g0)"]) < 40
    share = 0.1 / 2.02 / at(found.r0, found.model)
    assert at(found.elasticities["g0"], found.model) == pytest.approx(1 - share - 2 / 2.02)


@slow
def test_a_factor_under_a_root_has_a_constant_elasticity():
    group = hj.axes(group=["high", "low"])

    def flows(t, x, u, p):
        force = p.beta * group.mix(p.contact, x.I / (x.S + x.I))
        turnover = {s: Flow(s, s, p.phi * x[s], move=group.to(high="low", low="high")) for s in x}
        entries = {
            "birth": Flow(None, "S", p.births),
            "infection": Flow("S", "I", force * x.S, infection=True),
        }
        return entries | turnover | deaths(x, p.mu)

    parameters = {"births": group([1, 9]), "phi": group([0.2, 0.02]), "beta": 0.05, "mu": 0.05}
    parameters |= {"contact": group.pairs([[8, 2], [0.3, 0.7]])}
    found = hj.derive(small(flows, {"S": group(100), "I": group(1)}, parameters, axes=group))
    assert found.elasticities["beta"] == 1
