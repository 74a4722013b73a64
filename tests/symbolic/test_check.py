"""Check mine. The wrong formulas make the slips of the paper behind `aware_sica`, in this model's names."""

import pytest
import sympy as sp

import hivjax as hj

SHARES = "(1 - u1) * ((lambda_S_u - lambda_I) * S_u + (lambda_S_a - lambda_I) * (1 - epsilon) * S_a)"
COSTATE_I = (
    SHARES + " * (beta / N - beta * I / N^2) + (lambda_I {} lambda_C) * u3 * c2"
    " + lambda_I * (rho + gamma + mu) - lambda_C * rho - lambda_A * gamma - M1"
)
COSTATE_A = (
    "{}" + SHARES + " * beta * I / N**2 + (costate_A - costate_I) * (u3 * c3 + nu) + costate_A * (mu + delta)"
)
U3 = "(c2 * I * (lambda_I - lambda_C) + c3 * A * (lambda_A - lambda_I)) / M4"
R0 = "beta * (mu + (1 - epsilon) * alpha) / (mu + alpha) * k_C * k_A"
R0 += " / (k_I*k_C*k_A - eta*rho*k_A - gamma*nu*k_C)"


@pytest.fixture(scope="module")
def sica():
    return hj.derive(hj.models.aware_sica)


def test_right_formulas_agree(sica):
    found = sica.check(r0=R0, costate_I=COSTATE_I.format("-"), lambda_A=COSTATE_A.format("-"), u3=U3)
    assert found and repr(found).splitlines()[0] == "Your r0 agrees."
    assert sica.check(
        {"u3": f"min(1, max(0, {U3}))"}, r0="beta * (S_u + (1-epsilon) * S_a_star) / N * k_C * k_A / D"
    )


def test_the_derivations_own_expressions_agree(sica):
    positive = sica.r0.xreplace({sp.Symbol("beta"): sp.Symbol("beta", positive=True)})
    assert sica.check(r0=positive, costate_S_u=sica.costates["S_u"], **sica.controls)


def test_the_papers_sign_errors_are_found(sica):
    found = sica.check(
        u3=f"min(1, max(0, -{U3}))", costate_I=COSTATE_I.format("+"), costate_A=COSTATE_A.format("+")
    )
    assert not found and not any(each.agrees for each in found.values())
    assert "the sign is reversed" in found.said("u3")
    assert "the term c2*costate_C*u3 has the wrong sign" in found.said("costate_I")
    assert found["costate_I"].difference == 2 * sp.Mul(*sp.symbols("c2 costate_C u3"))
    assert "has the wrong sign" in found.said("costate_A") and "beta" in found.said("costate_A")
    assert r"c_{2} u_{3} \lambda_{C}$ has the wrong sign" in found._repr_markdown_()


@pytest.mark.parametrize(
    ("name", "formula", "said"),
    [
        ("u3", U3 + " / 2", "a factor 2 is missing"),
        ("u3", U3.removesuffix(" / M4"), "it should be divided by M4"),
        ("u3", f"min(2, max(0, {U3}))", "its bounds should be 0 and 1"),
        ("u3", U3.replace("c3 * ", ""), "a factor c3 is missing from the term"),
        ("u3", U3.replace("c3", "nu"), "should be"),
        ("r0", R0.replace("beta * ", ""), "a factor beta is missing"),
        ("r0", R0.replace("/ (mu + alpha)", "/ mu"), "the divisor mu should be alpha + mu"),
        ("r0", R0.replace("- gamma*nu*k_C", ""), "the divisor"),
        ("r0", 2.276325, "does not agree"),
        ("costate_I", COSTATE_I.format("-").removesuffix("- M1"), "the term -M1 is missing"),
        (
            "costate_I",
            COSTATE_I.format("-") + " + lambda_A * nu",
            "the term costate_A*nu should not be there",
        ),
        ("costate_I", COSTATE_I.format("+").replace("- M1", "+ M1"), "have the wrong sign"),
        ("costate_I", "0", "does not agree"),
    ],
)
def test_slips_are_put_into_words(sica, name, formula, said):
    found = sica.check({name: formula})
    assert not found and said in found.said(name)


@pytest.mark.parametrize(
    ("formula", "said"),
    [
        ("bta / mu", "no 'bta'; did you mean 'beta'"),
        ("beta (1 - epsilon)", r"write beta \* \(...\)"),
        ("2 beta", r"write \* between factors"),
        ("", "cannot be read"),
        ("__import__('os').getcwd()", "it holds"),
        ("open(beta)", "no function 'open'"),
        ("beta.real", "more than arithmetic|cannot be read"),
        ("beta // mu", "more than arithmetic"),
        ("1j", "cannot be read"),
        ("beta[1]", "wrong indices"),
        ("lambda_I", "R0 has no costates"),
        ("9**9**9", "too large"),
        ("2^(beta + 1e99)", "too large"),
        ("((((2*beta)^60)^60)^60)^60", "too large"),
        ("exp(exp(exp(99)))", "too large"),
        ("1e999", "too large"),
        ("beta / 0", "undefined"),
        ("beta + " * 10_000, "characters long"),
        ("(" * 1000 + "beta" + ")" * 1000, "cannot be read"),
        ("-" * 3000 + "beta", "too deeply|cannot be read"),
        (None, "give text"),
        (sp.Symbol("zeta"), "no 'zeta'"),
    ],
    ids=lambda each: str(each)[:20],
)
def test_bad_text_is_refused_in_a_line(sica, formula, said):
    with pytest.raises(hj.HivjaxError, match=f"^cannot check your r0: .*({said})"):
        sica.check(r0=formula)


def test_unknown_formulas_are_refused(sica):
    with pytest.raises(hj.HivjaxError, match="did you mean 'costate_I'"):
        sica.check(costat_I="1")
    with pytest.raises(hj.HivjaxError, match="nothing to check"):
        sica.check()


@pytest.mark.slow
def test_indices_sums_and_keywords():
    group = hj.axes(group=["low", "15-24"])

    def flows(t, x, u, p):
        force = (1 - u.prep) * p["lambda"] * group.mix(p.contact, x.I)
        return {
            "birth": hj.Flow(None, "S", p.births),
            "infection": hj.Flow("S", "I", force * x.S, infection=True),
            **{f"death_{s}": hj.Flow(s, None, p.mu * x[s]) for s in x},
        }

    found = hj.derive(
        hj.Model(
            name="mixing",
            flows=flows,
            axes=group,
            span=(0, 10),
            initial={"S": group(100), "I": group(1)},
            parameters={
                "lambda": 0.01,
                "mu": 0.1,
                "births": group([9, 2]),
                "contact": group.pairs([[1, 2], [3, 4]]),
            },
            controls={"prep": hj.Control(0, 1, by=group)},
            running_cost=lambda t, x, u, p: (x.I * group["15-24"]).sum() + (u.prep**2).sum(),
        )
    )
    slope = "mu*lambda_I - group[15-24] + lambda"
    slope += " * sum((1-prep[j]) * contact[{}] * S[j] * (lambda_S[j] - lambda_I[j]), j)"
    control = "lambda * S * (lambda_I - lambda_S)"
    control += " * (contact[group, low] * I[low] + contact[group, 15-24] * I[15-24]) / 2"
    assert found.check(
        costate_I=slope.format("j, group"), prep=control, r0=found.r0, costate_S=found.costates["S"]
    )
    assert not found.check(costate_I=slope.format("group, j"))
    for formula, said in [
        ("S", "still varies by group"),
        ("S[lo]", "did you mean 'low'"),
        ("sum(mu, j)", "indexes nothing"),
    ]:
        with pytest.raises(hj.HivjaxError, match=said):
            found.check(r0=formula)


@pytest.mark.slow
def test_strains_and_a_control_that_switches():
    def flows(t, x, u, p):
        return {
            "birth": hj.Flow(None, "S", p.mu),
            "first": hj.Flow("S", "I", p.a * x.S * x.I, infection=True),
            "second": hj.Flow("S", "J", p.b * x.S * x.J, infection=True),
            "cure": hj.Flow("I", None, u.v * x.I),
            **{f"death_{s}": hj.Flow(s, None, p.mu * x[s]) for s in x},
        }

    found = hj.derive(
        hj.Model(
            name="strains",
            flows=flows,
            span=(0, 10),
            initial={"S": 1, "I": 0.1, "J": 0.1},
            parameters={"a": 0.3, "b": 0.2, "mu": 0.1},
            controls={"v": hj.Control(0, 1)},
            running_cost=lambda t, x, u, p: x.I + u.v,
        )
    )
    assert found.check(
        {"r0[I]": "a / mu", "r0[J]": "b / mu"}, r0="max(a, b) / mu", v="where(lambda_I * I > 1, 1, 0)"
    )
    assert not any(
        each.agrees for each in found.check({"r0[J]": "a / mu"}, v="where(lambda_I * I < 1, 1, 0)").values()
    )
