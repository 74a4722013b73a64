"""Collecting like terms must change nothing but the rounding and the amount of work."""

import operator

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import hivjax as hj
from hivjax.compiler.scalarize import Graph
from hivjax.compiler.simplify import collect
from hivjax.solvers.pieces import slopes as rates_of_change

OPERATIONS = [
    *[operator.add, operator.sub, operator.mul] * 3,
    jnp.maximum,
    lambda a, b: a / (1 + b * b),
    lambda a, b: jnp.where(a > b, -a, b),
    lambda a, b: jnp.stack([a, b, a]).sum(),
]


def random_function(seed):
    def function(y, p):
        choose, values = np.random.default_rng(seed).integers, [*y, *p, 0.75, 2]
        for _ in range(25):
            a, b = (values[i] for i in choose(len(values), size=2))
            values.append(
                OPERATIONS[choose(len(OPERATIONS))](a * jnp.ones((), y[0].dtype) if choose(2) else a, b)
            )
        return [jnp.asarray(value, y[0].dtype) for value in (y[0], p[0], *values[-12:])]

    return function


def collected(function):
    return lambda y, *rest: collect(lambda y: function(y, *rest), y)


@pytest.mark.parametrize("seed", range(12))
def test_random_functions_keep_their_values_and_slopes(seed):
    function, values = random_function(seed), list(jnp.asarray(np.random.default_rng(seed).uniform(-1, 1, 5)))
    found, wanted = (
        jax.jit(lambda *yp, f=f: jax.jvp(f, yp, yp))(values[:3], values[3:])
        for f in (collected(function), function)
    )
    np.testing.assert_allclose(found, wanted, rtol=1e-12, atol=1e-13)


# Terms are collected only in kernels, which a model with axes does not get.
@pytest.mark.parametrize("name", [name for name in hj.models.NAMES if name != "populations"])
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_a_models_slopes_keep_their_values_and_precision(name, dtype):
    model = hj.models.get(name)
    system = model.system
    p, x = system.start(jnp.asarray(model.values, dtype))
    given = [each + 100 for each in x], dtype(np.mean(model.span)), [dtype(0.3)] * len(system.controls), p

    def slopes(x, t, u, p):
        return jax.tree.leaves(rates_of_change(system, system.totals, t, x, u, p))

    found, wanted = (np.array(jax.jit(f)(*given)) for f in (collected(slopes), slopes))
    assert found.dtype == dtype
    # Slopes are differences of flows, so their rounding follows the largest.
    np.testing.assert_allclose(found, wanted, rtol=0, atol=16 * np.spacing(np.abs(wanted).max()))


def test_a_difference_is_taken_before_it_is_multiplied():
    near = [jnp.asarray(1e16 + 2), jnp.asarray(1e16)]
    assert collect(lambda y: [0.1 * (y[0] - y[1])], near) == [0.2]


def test_equal_sums_still_cancel_exactly():
    def cost(y, u):
        return u * u - y[0] ** 2 - y[1] ** 2

    y = [jnp.asarray(1e9), jnp.asarray(0.1)]
    assert collect(lambda y: [cost(y, 1.0) - cost(y, 1.0)], y) == [0]


@pytest.mark.parametrize("precision", ["float64", "float32"])
def test_no_programme_costs_exactly_nothing(precision):
    # Error control would chase any rounding in this total with thousands of steps, which spoil the states.
    model = hj.models.media_awareness
    result = hj.simulate(model, hj.sample(model, 32), precision=precision)
    assert abs(result["programme_cost"]).max() == 0


def test_stages_share_their_coefficients():
    def stage(y, p):
        return [p[0] - p[1] * y[0] - p[2] * y[0] - p[3] * p[4] * y[0]]

    def operations(function, n_stages):
        def stages(y, *p):
            for _ in range(n_stages):
                (y,) = function([y], p)
            return [y]

        return len(Graph(jax.make_jaxpr(stages)(*np.ones(6))).needed())

    assert operations(stage, 2) - operations(stage, 1) == 6
    assert operations(collected(stage), 2) - operations(collected(stage), 1) == 2
