"""`derive`, against formulas that were worked out by hand or printed in papers."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import sympy as sp
from sympy.parsing.sympy_parser import parse_expr

import hivjax as hj
from hivjax import Control, Flow
from hivjax.symbolic import algebra, equations
from hivjax.symbolic.chapters import Formula

from ..control import problems

slow = pytest.mark.slow


@functools.cache
def published(name):
    return hj.derive(hj.models.get(name))


def same(found, text):
    """Exactly, in the model's own names."""
    names = {each.name: each for each in sp.S(found).free_symbols}
    return sp.simplify(found - parse_expr(text, names)) == 0


def at(formula, model, **more):
    return float(
        formula.xreplace({sp.Symbol(name): sp.S(each) for name, each in (model.parameters | more).items()})
    )


def printed(derivation):
    items = (item for chapter in derivation.chapters for item in chapter.items)
    return {str(item.left): str(item.right) for item in items if isinstance(item, Formula)}


def small(flows, initial, parameters, **more):
    return hj.Model(name="small", flows=flows, initial=initial, parameters=parameters, span=(0, 10), **more)


@pytest.mark.parametrize(
    ("name", "more", "number"),
    [
        ("aware_sica", {}, 2.276325),
        pytest.param("media_awareness", {}, 500, marks=slow),
        pytest.param("media_treatment", {}, 1713.526, marks=slow),
        pytest.param("seiat", {}, 0.0125714, marks=slow),
        pytest.param("screen_treat", {"t": 0}, 29.9306, marks=slow),
        pytest.param("screen_treat", {"t": 1e4}, 13.1565, marks=slow),
    ],
)
def test_the_published_reproduction_numbers(name, more, number):
    found = published(name)
    assert at(found.r0, found.model, **more) == pytest.approx(number, rel=5e-6)
    assert found.notes == [] and None not in found.controls.values()


def test_aware_sica_as_its_authors_write_it():
    found = published("aware_sica")
    force = "(1 - u1) * beta * I / (S_u + S_a + I + C + A)"
    assert same(found.odes["S_u"], f"Lambda - (alpha + c1 * u2 + {force} + mu) * S_u")
    assert same(found.disease_free["S_a"], "alpha * Lambda / (mu * (alpha + mu))")
    assert found.infected == ("I", "C", "A") and same(found.V[2, 2], "nu + delta + mu")
    assert same(found.F[0, 0], "beta * (mu + (1 - epsilon) * alpha) / (alpha + mu)")
    inner = "(c2 * I * (costate_I - costate_C) + c3 * A * (costate_A - costate_I)) / M4"
    assert same(found.switching["u3"], f"M4 * (u3 - {inner})")
    at_one = dict.fromkeys(("I", "A", "costate_C", "costate_A"), 1)
    levels = [at(found.controls["u3"], found.model, **at_one, costate_I=each) for each in (-9, 501, 1e5)]
    assert levels == pytest.approx([0, 0.1, 1])
    shown = printed(found)
    assert (shown["N"], shown["f"], shown["k_A"]) == (
        "A + C + I + S_a + S_u",
        "I*beta*(1 - u1)/N",
        "delta + mu + nu",
    )


def test_aware_sicas_table_of_sensitivity_indices():
    table = {"alpha": -0.0260603, "beta": 1, "mu": -0.123638, "gamma": -0.859493, "nu": 0.444262}
    table |= {"eta": 0.000216493, "rho": -0.000232096, "delta": -0.435055, "epsilon": -0.438944, "M1": 0}
    found = published("aware_sica")
    assert {name: at(found.elasticities[name], found.model) for name in table} == pytest.approx(
        table, rel=1e-5
    )


@slow
def test_r0_is_a_sum_over_routes_with_controls_at_their_baselines():
    assert printed(published("screen_treat"))["R_0"] == "R_E + R_I2"
    assert same(published("media_awareness").r0, "Pi * beta / (d * (d + delta))")


def test_hagers_problem_has_no_r0_but_all_the_rest():
    found = hj.derive(problems.HAGER.model)
    assert same(found.costates["x"], "-(u + 5 * x / 2 + growth * costate_x)")
    assert at(found.controls["u"], found.model, x=1, costate_x=3) == -2
    assert found.r0 is found.F is None and "no infection flow" in found.notes[0]


def test_a_linear_hamiltonian_gives_a_switching_function():
    found = hj.derive(problems.SINGULAR_ARC.model)
    assert same(found.switching["u"], "-effect * costate_X")
    assert [at(found.controls["u"], found.model, costate_X=each) for each in (1, -1)] == [1, 0]


def test_discounting_a_terminal_cost_and_a_cubic_cost():
    model = small(
        lambda t, x, u, p: {"cure": Flow("I", None, p.k * u.c * x.I)},
        {"I": 5},
        {"k": 2},
        controls={"c": Control(0, 0.9)},
        running_cost=lambda t, x, u, p: x.I + 10 * u.c**3,
        terminal_cost=lambda x, p: x.I**2,
        discount=0.03,
    )
    found = hj.derive(model)
    assert at(found.terminal["I"], model, I=4) == pytest.approx(8 / 1.03**10)
    assert at(found.controls["c"], model, I=3, costate_I=1, t=2) == pytest.approx(np.sqrt(6 * 1.03**2 / 30))


def test_guards_tables_and_loops_are_written_out():
    def rate(t, x):
        steps = jnp.array([1.0, 2, 4])[jnp.searchsorted(jnp.array([2.0, 5]), t)]
        line = jnp.interp(t, jnp.array([0.0, 3, 6]), jnp.array([1.0, 2, 1.5]))
        looped = jax.lax.fori_loop(0, 3, lambda i, a: a * 0.9 + i, x)
        placed = jnp.zeros(3).at[1].set(x).at[2].add(2.0).cumsum()[2]
        guards = jnp.clip(x, 1, 4) + jnp.where(x > 3, 2, 1) * jax.lax.cond(t > 3, lambda: 1.0, lambda: 0.5)
        return steps * line + looped + placed + guards + (t % 2 < 1) + jax.nn.sigmoid(jnp.sin(2 * jnp.pi * t))

    found = hj.derive(small(lambda t, x, u, p: {"out": Flow("X", None, rate(t, x.X))}, {"X": 5}, {}))
    for t, x in [(0.3, 0.5), (2.6, 3.5), (4.2, 2), (7.1, 9)]:
        assert at(found.odes["X"], found.model, t=t, X=x) == pytest.approx(-float(rate(t, x)), rel=1e-12)
    assert found.odes["X"].has(sp.Max, sp.Piecewise) and found.odes["X"].has(sp.pi)


def test_a_closed_population_with_guards():
    def flows(t, x, u, p):
        return {
            "infection": Flow("S", "I", p.beta * x.S * jnp.maximum(x.I, 0), infection=True),
            "recovery": Flow("I", "R", jnp.minimum(p.gamma * x.I, x.I)),
        }

    found = hj.derive(small(flows, {"S": 990, "I": 10, "R": 0}, {"beta": 4.5e-4, "gamma": 0.3}))
    assert found.disease_free == {"S": 1000, "I": 0, "R": 0} and found.infected == ("I",)
    assert same(found.r0, "1000 * beta / gamma")


@slow
def test_two_sexes_give_a_geometric_mean():
    def flows(t, x, u, p):
        found = {f"death_{s}": Flow(s, None, (p.mu + p.d * (s[0] == "I")) * x[s]) for s in x}
        for own, other in ("mf", "fm"):
            force = p[f"beta_{own}"] * x[f"I_{other}"] / (x[f"S_{other}"] + x[f"I_{other}"])
            found[f"infection_{own}"] = Flow(f"S_{own}", f"I_{own}", force * x[f"S_{own}"], infection=True)
            found[f"birth_{own}"] = Flow(None, f"S_{own}", p.births)
        return found

    parameters = {"births": 2, "beta_m": 0.3, "beta_f": 0.5, "mu": 0.02, "d": 0.1}
    found = hj.derive(small(flows, {"S_m": 100, "S_f": 100, "I_m": 1, "I_f": 1}, parameters))
    assert same(found.r0**2, "beta_m * beta_f / (mu + d) ** 2") and found.elasticities["beta_m"] == sp.S.Half


@slow
def test_each_strain_has_its_own_r0():
    def flows(t, x, u, p):
        share = x.S / (x.S + x.I1 + x.I2)
        found = {k: Flow("S", f"I{k}", p[f"beta{k}"] * share * x[f"I{k}"], infection=True) for k in "12"}
        return found | {f"recovery_{k}": Flow(f"I{k}", "S", p.gamma * x[f"I{k}"]) for k in "12"}

    found = hj.derive(
        small(flows, {"S": 500, "I1": 500, "I2": 0}, {"beta1": 0.2, "beta2": 0.3, "gamma": 0.1})
    )
    assert same(found.r0_by_strain["I1"], "beta1 / gamma") and same(found.r0_by_strain["I2"], "beta2 / gamma")
    assert [at(each, found.model) for each in (found.r0, found.elasticities["beta1"])] == pytest.approx(
        [3, 0]
    )


def within_host(growth):
    def flows(t, x, u, p):
        return {
            "growth": Flow(None, "T", p.s + growth(x.T / p.K) * x.T),
            "death": Flow("T", None, p.d * x.T),
            "infection": Flow("T", "I", p.k * x.V * x.T, infection=True),
            "lysis": Flow("I", None, p.a * x.I),
            "release": Flow(None, "V", p.n * x.I),
            "clearance": Flow("V", None, p.c * x.V),
        }

    parameters = {"s": 10, "K": 1500, "d": 0.02, "k": 2e-5, "a": 0.24, "n": 100, "c": 2.4}
    return hj.derive(small(flows, {"T": 1000, "I": 0, "V": 1}, parameters))


@slow
def test_logistic_growth_takes_the_positive_root():
    found = within_host(lambda share: 0.03 * (1 - share))
    assert at(found.disease_free["T"], found.model) == pytest.approx(1000)
    assert same(found.r0 / found.disease_free["T"], "k * n / (a * c)")


@slow
def test_a_state_with_no_closed_form_stands_for_itself():
    found = within_host(lambda share: 0.03 * jnp.exp(-share))
    assert (
        found.disease_free["T"] is None and same(found.r0, "k * n * T / (a * c)") and not found.elasticities
    )
    assert any("disease-free value of T" in each for each in found.notes) and "exp(" in printed(found)["0"]


@slow
def test_national_grows_and_has_rates_that_change():
    found = published("national")
    assert at(found.r0, found.model, t=2010) == pytest.approx(float(hj.r0(found.model, time=2010)), rel=1e-9)
    assert found.elasticities["transmission"] == 1


def test_a_wrong_formula_is_never_returned(monkeypatch):
    worth = equations.Equations.worth
    monkeypatch.setattr(equations.Equations, "worth", lambda self, name: 1.000001 * worth(self, name))
    with pytest.raises(hj.HivjaxError, match="do not give the engine's numbers"):
        hj.derive(problems.HAGER.model)


def test_what_has_no_formula_is_named():
    def flows(t, x, u, p):
        return {"out": Flow("X", None, jax.lax.while_loop(lambda a: a > 1, lambda a: a / 2, x.X))}

    with pytest.raises(hj.HivjaxError, match="uses while"):
        hj.derive(small(flows, {"X": 5}, {}))


def test_simplification_gives_up():
    symbols = sp.symbols("a:z")
    huge = sum(1 / (a + b + c) for a, b, c in zip(symbols, symbols[1:], symbols[2:], strict=False))
    assert algebra.Allowance(1).factored(huge) == huge
    a, b = symbols[:2]
    assert algebra.Allowance(1).factored(a * b + b / 10) == b * (a + sp.Rational(1, 10))
