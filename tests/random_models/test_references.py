"""The references are themselves right: against closed forms, and against a second method."""

import numpy as np
import pytest

from . import by_casadi, by_scipy
from .checks import rewritings, sizes
from .description import Control, Description, Flow, Pulse, Quantity, Strain, Threshold
from .generator import generate


def small(initial, flows, end, values, **more):
    quantities = {name: Quantity(value) for name, value in values.items()}
    flows = {f"flow{k}": Flow(*flow) for k, flow in enumerate(flows)}
    return Description(initial, quantities, flows, (Strain(("I",), "beta"),), "S", 0.0, (end,), **more)


@pytest.mark.parametrize(
    ("flows", "level", "right"),
    [
        ([(None, "I", "where(high, 0.1, 0.4) * I")], 100, 100 * np.exp(1.2 - np.log(10) / 4)),
        ([(None, "I", "where(high, -0.2, 0.3) * I")], 200, 200),
        ([("I", None, "where(high, 3.0, 0.0)"), (None, "I", "1.0")], 0, 0),
    ],
    ids=["crosses", "slides", "runs out"],
)
def test_thresholds(flows, level, right):
    model = small({"I": 10.0}, flows, 12.0, {"level": level}, thresholds={"high": Threshold(("I",), "level")})
    assert by_scipy.path(model).values[-1, 0] == pytest.approx(right, rel=1e-9)


@pytest.mark.parametrize(("shape", "area"), [("box", 1), ("triangle", 1), ("gaussian", np.sqrt(2 * np.pi))])
def test_pulses(shape, area):
    values, pulses = {"date": 5.3, "width": 0.001}, {"pulse": Pulse(shape, "date", "width")}
    model = small({"I": 1.0}, [("I", None, "500 * pulse * I")], 10.0, values, pulses=pulses)
    assert by_scipy.path(model).values[-1, 0] == pytest.approx(np.exp(-area / 2), rel=1e-9)


@pytest.mark.parametrize("r0", [0.2, 0.999, 1.001, 5])
def test_a_seed_grows_above_one(r0):
    flows = [(None, "S", "200.0"), ("S", None, "0.1 * S"), ("I", None, "0.3 * I")]
    flows += [("S", "I", "beta * S * relu(I) / 2000", True)]
    model = small({"S": 990.0, "I": 10.0}, flows, 10.0, {"beta": 0.3 * r0})
    assert by_scipy.seed_grows(model, 0.0) == (r0 > 1)


def test_casadi_finds_a_known_optimum():
    """For I' = -u and the cost I² + u² from I = 1, Riccati's equation gives tanh of the span."""
    model = small({"I": 1.0}, [("I", None, "u")], 1.0, {}, controls={"u": Control(2, 0)}, cost="I**2 + u**2")
    cost = by_scipy.path(model, by_casadi.best_controls(model)).values[-1, -1]
    assert cost == pytest.approx(np.tanh(1), rel=1e-6)


@pytest.mark.parametrize("seed", [7, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(8, 21))])
def test_events_agree_with_a_thin_smooth_layer(seed):
    model = generate(seed)
    path, equations = by_scipy.path(model), by_scipy.Equations(model)
    scales = np.where(equations.levels > 0, equations.levels, equations.normals @ path.peaks[-1])
    smoothed = by_scipy.smoothed_path(model, 1e-8 * np.maximum(scales, model.person))
    assert np.all(np.abs(smoothed - path.values) <= 1e-5 * sizes(model, path))


@pytest.mark.parametrize("seed", [10, 22])
def test_rewriting_changes_the_text_and_not_the_model(seed):
    model = rewritten = generate(seed)
    steps, names = rewritings(model, seed)
    for step in steps.values():
        before, rewritten = rewritten, step(rewritten)
        assert str(rewritten) != str(before)
    path = by_scipy.path(model)
    got = by_scipy.path(rewritten).values[:, [*map(list(rewritten.initial).index, names.values()), -2, -1]]
    got[:, :-1] *= model.person / rewritten.person
    assert np.all(np.abs(got - path.values) <= 1e-6 * sizes(model, path))


def test_a_seed_fixes_its_model():
    assert generate(8) == generate(8) != generate(9)
    assert generate(12).flows.keys() > generate(12, without=["pulses"]).flows.keys()
