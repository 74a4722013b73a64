"""Formulas for random models, by SymPy's own evaluation, against the text that each model was made from."""

from dataclasses import replace

import numpy as np
import pytest
import sympy as sp

import hivjax as hj

from ..random_models import by_scipy, strata
from ..random_models.by_hivjax import build
from ..random_models.generator import generate


def seeds(quick, slow):
    return [*quick, *(pytest.param(each, marks=[pytest.mark.slow, pytest.mark.exhaustive]) for each in slow)]


def value(formula, known):
    symbols = list(formula.free_symbols)
    return float(sp.lambdify(symbols, formula, "math", dummify=True)(*(known[each.name] for each in symbols)))


def hamiltonian(model, known):
    scope = by_scipy.FUNCTIONS | model.values | known
    *rates, cost = model.rates(
        scope | {name: model.signal(name, scope) for name in model.thresholds | model.pulses}
    )
    worth = (
        known.get(f"costate_{f.target}", 0) - known.get(f"costate_{f.source}", 0)
        for f in model.flows.values()
    )
    return cost + sum(rate * each for rate, each in zip(rates, worth, strict=True))


@pytest.mark.parametrize("seed", seeds([2], [0, 4, 5, 7, 8, 9, 12]))
def test_the_formulas_of_a_random_model(seed):
    model, rng = generate(seed), np.random.default_rng(seed)
    found, size = hj.derive(build(model)), max(model.initial.values())
    known = model.values | model.efforts | {"t": model.start + model.duration * rng.random()}
    known |= {state: size * rng.uniform(0.01, 1) for state in model.initial}
    known |= {f"costate_{state}": rng.normal() / size for state in model.initial}

    def slope(name):
        step = 1e-6 * (abs(known[name]) or 1)
        up, down = (hamiltonian(model, known | {name: known[name] + side * step}) for side in (1, -1))
        return pytest.approx((up - down) / (2 * step), rel=1e-5, abs=1e-13 * abs(up) / step)

    assert value(found.hamiltonian, known) == pytest.approx(hamiltonian(model, known), rel=1e-9)
    for state in model.initial:
        assert value(found.odes[state], known) == slope(f"costate_{state}")
        assert -value(found.costates[state], known) == slope(state)
    for name, control in model.controls.items():
        assert value(found.switching[name], known) == slope(name)
        if any(f"{name} ** 2 / " in flow.rate for flow in model.flows.values()):  # a Hill curve
            assert found.controls[name] is None
            continue
        heights = [hamiltonian(model, known | {name: each}) for each in np.linspace(0, control.upper, 50)]
        best = hamiltonian(model, known | {name: value(found.controls[name], known)})
        assert best <= min(heights) + 1e-12 * abs(best)


@pytest.mark.parametrize("seed", seeds([], [2, 4, 5, 9]))
def test_a_seed_grows_just_where_the_formula_for_r0_says(seed):
    model = generate(seed, without=("importation", "drains", "thresholds"))
    model = replace(model, controls={name: replace(each, effort=0) for name, each in model.controls.items()})
    number = value(hj.derive(build(model)).r0, model.values | {"t": model.start})
    for aim in (0.998, 1.002):
        rates = {each.transmission: model.values[each.transmission] * aim / number for each in model.strains}
        assert by_scipy.seed_grows(model.with_values(rates), model.start) == (aim > 1)


@pytest.mark.parametrize("seed", seeds([], [2, 16]))
def test_a_random_model_with_axes_agrees_with_itself_written_out(seed):
    model = generate(seed)
    cells = strata.stratify(model, seed)
    found, whole = hj.derive(strata.with_axes(model, cells)), strata.written_out(model, cells)
    built, rng, size = found.model, np.random.default_rng(seed), max(model.initial.values())
    arrays = (
        {name: np.asarray(each) for name, each in built.parameters.items()} | found.constants | model.efforts
    )
    arrays |= {name: size * rng.uniform(0.01, 1, cells.shape) for name in model.initial}
    arrays |= {f"costate_{name}": rng.normal(size=cells.shape) / size for name in model.initial}
    arrays["t"] = model.start + model.duration / 3
    known = whole.efforts | {"t": arrays["t"]}
    for name in (*model.initial, *(f"costate_{state}" for state in model.initial)):
        known |= {strata.name_of(name, cell): arrays[name][cell] for cell in cells.cells}
    formula = found.hamiltonian.doit()
    numbers = {
        each: sp.Float(arrays[each.base.name][*map(int, each.indices)]) for each in formula.atoms(sp.Indexed)
    }
    assert value(formula.xreplace(numbers), arrays) == pytest.approx(hamiltonian(whole, known), rel=1e-9)
