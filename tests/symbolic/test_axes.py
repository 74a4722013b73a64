"""Formulas with indices and sums."""

import numpy as np
import pytest
import sympy as sp

import hivjax as hj
from hivjax import Flow

from ..axes.conftest import age_model


def cell(formula, derivation, arrays=None, **indices):
    """By SymPy's own evaluation."""
    model = derivation.model
    arrays = (
        {name: np.asarray(each) for name, each in model.parameters.items()}
        | derivation.constants
        | (arrays or {})
    )
    formula = formula.subs({sp.Symbol(name): each for name, each in indices.items()}).doit()
    cells = {each: arrays[each.base.name][*map(int, each.indices)] for each in formula.atoms(sp.Indexed)}
    formula = formula.xreplace({each: sp.Float(value) for each, value in cells.items()})
    return float(formula.subs({each: float(arrays[each.name]) for each in formula.free_symbols}))


@pytest.fixture(scope="module")
def risk_groups():
    risk = hj.axes(risk=["high", "middle", "low"])

    def flows(t, x, u, p):
        force = (
            (1 - u.condoms)
            * p.beta
            * p.partners
            * risk.sum(p.partners * x.I)
            / risk.sum(p.partners * (x.S + x.I))
        )
        return {
            "entry": Flow(None, "S", p.entries),
            "infection": Flow("S", "I", force * x.S, infection=True),
            "exit_S": Flow("S", None, p.mu * x.S),
            "exit_I": Flow("I", None, p.mu * x.I * risk([4, 5, 7])),
        }

    model = hj.Model(
        name="risk",
        flows=flows,
        axes=risk,
        span=(0, 10),
        initial={"S": risk(100), "I": risk(1)},
        parameters={"entries": risk([1, 4, 15]), "partners": risk([25, 5, 1]), "beta": 0.03, "mu": 0.03},
        controls={"condoms": hj.Control(0, 1, by=risk)},
        running_cost=lambda t, x, u, p: (x.I + 50 * u.condoms**2).sum(),
    )
    return hj.derive(model)


def test_proportionate_mixing_has_a_closed_form(risk_groups):
    entries, partners, exits = np.array([1, 4, 15]), np.array([25, 5, 1]), 0.03 * np.array([4, 5, 7])
    r0 = 0.03 * (entries * partners**2 / exits).sum() / (entries * partners).sum()
    assert cell(risk_groups.r0, risk_groups) == pytest.approx(r0)
    assert risk_groups.disease_free["S"] == sp.IndexedBase("entries")[sp.Symbol("risk")] / sp.Symbol("mu")
    assert cell(risk_groups.V[0, 0], risk_groups, risk=2, risk_partner=2) == pytest.approx(exits[2])
    assert cell(risk_groups.V[0, 0], risk_groups, risk=2, risk_partner=1) == 0


def test_a_control_by_group(risk_groups):
    arrays = {"S": np.array([50, 60, 70.0]), "I": np.array([5, 2, 1.0]), "condoms": np.zeros(3)}
    arrays |= {"costate_S": np.array([1, 2, 3.0]), "costate_I": np.array([9, 8, 7.0])}
    force = 0.03 * 5 * (125 + 10 + 1) / (25 * 55 + 5 * 62 + 71)
    best = cell(risk_groups.controls["condoms"], risk_groups, arrays, risk=1)
    assert best == pytest.approx(force * 60 * (8 - 2) / 100)
    assert cell(risk_groups.odes["S"], risk_groups, arrays, risk=1) == pytest.approx(4 - (force + 0.03) * 60)


@pytest.mark.slow
def test_formulas_do_not_grow_with_the_axes():
    few, many = hj.derive(age_model(3)), hj.derive(age_model(40))
    for part in ("odes", "costates"):
        assert [sp.count_ops(each) for each in getattr(few, part).values()] == [
            sp.count_ops(each) for each in getattr(many, part).values()
        ]
    assert many.F.shape == many.V.shape == (5, 5)
    assert few.r0 is many.r0 is None and "R0" in few.notes[0] and "up to 80 states" in many.notes[0]
    assert cell(few.disease_free["S"][1], few) == pytest.approx(2e4 / 0.22 * 0.2 / 0.22)


def test_a_delta_in_the_next_generation_matrices_is_explained(risk_groups):
    text = risk_groups.latex()
    assert "Kronecker's delta" in text[text.index("The basic reproduction number") :]
