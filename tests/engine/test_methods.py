"""The Runge-Kutta methods, the choice between them, and sums over axes."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import poisson

import hivjax as hj
from hivjax.compiler.batching import over_members
from hivjax.compiler.reroll import reroll
from hivjax.core.vectorized import for_solvers
from hivjax.solvers import tsit5
from hivjax.solvers.choice import choose_method
from hivjax.solvers.runge_kutta import Looped, Stages, Step, Unrolled
from hivjax.solvers.ssprk104 import SSPRK104
from hivjax.solvers.tsit5 import Tsit5

Y0 = jnp.array([1.0, 0.5])


def field(t, y):
    return jnp.array([-y[0] * y[1], jnp.cos(t) * y[1]])


def one_step(method, h, loop):
    return method.step(Stages.of(lambda c, y: field(c * h, y), h, loop), Y0, field(0.0, Y0))


@pytest.mark.parametrize("loop", [Unrolled(), Looped()])
def test_tsit5_is_diffraxs(loop):
    solver, term, h = diffrax.Tsit5(), diffrax.ODETerm(lambda t, y, _: field(t, y)), 0.7
    y1, error, dense, _, _ = solver.step(term, 0.0, h, Y0, None, solver.init(term, 0.0, h, Y0, None), False)
    step = one_step(Tsit5(), h, loop)
    np.testing.assert_allclose([step.y, step.error / tsit5._MARGIN], [y1, error], atol=1e-15)
    between = tsit5.interpolate(Step(Y0, Y0, field(0.0, Y0)), step, h, 0.3)
    np.testing.assert_allclose(
        between, solver.interpolation_cls(t0=0.0, t1=h, **dense).evaluate(0.3 * h), 1e-13
    )


def test_ssprk_is_of_fourth_order_and_the_same_as_a_loop():
    errors = [one_step(SSPRK104(), h, Unrolled()).y[1] - 0.5 * np.exp(np.sin(h)) for h in (0.04, 0.02)]
    assert errors[0] / errors[1] == pytest.approx(2**5, rel=0.15)
    unrolled, looped = (one_step(SSPRK104(rough=True), 0.5, loop)[:2] for loop in (Unrolled(), Looped()))
    np.testing.assert_allclose(unrolled, looped, atol=1e-15)


@pytest.mark.parametrize(
    ("rate", "n_breaks", "wanted"), [(0.1, 2, Tsit5()), (200, 2, SSPRK104()), (0.1, 201, SSPRK104())]
)
def test_the_method_follows_stiffness_and_breaks(rate, n_breaks, wanted):
    def flows(t, x, u, p):
        return {"in": hj.Flow(None, "N", p.rate), "out": hj.Flow("N", None, p.rate * x.N)}

    model = hj.Model(name="relaxing", flows=flows, initial={"N": 2}, parameters={"rate": rate}, span=(0, 40))
    times = np.linspace(0, 40, 201)
    assert choose_method(model.system, times, np.linspace(0, 40, n_breaks), 1e-6) == wanted
    result = hj.simulate(model, times=times)
    np.testing.assert_allclose(result["N"], 1 + np.exp(-rate * result["time"]), rtol=1e-6)


def test_a_pulse_that_the_output_times_resolve_is_not_stepped_over():
    def flows(t, x, u, p):
        campaign = 2 * jnp.exp(-(((x.clock - p.centre) / p.width) ** 2))
        return {"test": hj.Flow("U", None, (0.01 + campaign) * x.U), "tick": hj.Flow(None, "clock", 1.0)}

    initial, parameters = {"U": 1000, "clock": 0}, {"centre": 13.3, "width": 0.03}
    model = hj.Model(name="campaign", flows=flows, initial=initial, parameters=parameters, span=(0, 20))
    months = np.linspace(0, 20, 241)
    assert choose_method(model.system, months, months[[0, -1]], 1e-6) == Tsit5()
    for centre in np.random.default_rng(0).uniform(5, 18, 12):
        left = hj.simulate(model, {"centre": [centre]}, times=months)["U"][0, -1]
        assert left == pytest.approx(1000 * np.exp(-0.2 - 0.06 * np.sqrt(np.pi)), rel=1e-5)


@pytest.mark.parametrize("size", [3, 13, 40])
def test_sums_over_axes_and_their_derivatives_are_vmaps(size):
    random = np.random.default_rng(size)
    matrix, x, own = (
        random.normal(size=(size, size)),
        random.normal(size=(size, 2, 4)),
        random.normal(size=(size, size, 4)),
    )

    def function(x, own):
        return (matrix @ x).sum(axis=0) * jnp.einsum("ij,jk->ki", own, x**2).sum(axis=1) + x.sum()

    def value_and_slopes(batched):
        value, pull_back = jax.vjp(batched, x, own)
        return (
            value,
            *pull_back(value),
            jax.vmap(lambda d: jax.jvp(batched, (x, own), (d, own))[1])(np.stack([x, 2 * x])),
        )

    found = jax.jit(lambda: value_and_slopes(lambda *given: over_members(function, *given)))()
    for ours, right in zip(
        found, jax.jit(lambda: value_and_slopes(jax.vmap(function, -1, -1)))(), strict=True
    ):
        np.testing.assert_allclose(ours, right, rtol=1e-9, atol=1e-12 * np.abs(right).max())


def chain(n):
    """People pass along `n` states. At one rate throughout they follow Poisson's distribution."""

    def flows(t, x, u, p):
        rate = (1 + u.haste) * jnp.where(t >= p.start, 1, 0)
        return {
            f"on_{i}": hj.Flow(f"N{i}", f"N{i + 1}", rate * p[f"k{i}"] * x[f"N{i}"]) for i in range(n - 1)
        }

    return hj.Model(
        name="chain",
        flows=flows,
        initial={"N0": lambda p: 2 * p.start} | {f"N{i}": 0 for i in range(1, n)},
        parameters={"start": 0.5} | {f"k{i}": 3 for i in range(n - 1)},
        controls={"haste": hj.Control(0, 1)},
        running_cost=lambda t, x, u, p: u.haste**2,
        terminal_cost=lambda x, p: -0.2 * sum(i * x[f"N{i}"] for i in range(n)),
        outputs={"early": lambda t, x, u, p: x.N0 + x.N1, "first": hj.Total("on_0")},
        span=(0, 4),
    )


def test_many_scalars_are_solved_as_arrays():
    model = chain(100)
    result = hj.simulate(model, controls={"haste": 0.5}, times=[4]).isel(time=0)
    right = poisson.pmf(np.arange(100), 1.5 * 3 * 3.5)
    np.testing.assert_allclose([result[state] for state in model.states], right, rtol=1e-4, atol=1e-12)
    assert (result["early"], result["first"]) == pytest.approx((right[:2].sum(), 1 - right[0]), rel=1e-4)
    system = for_solvers(model.system)
    assert len(jax.make_jaxpr(lambda *txup: system.slopes((), *txup))(*system.example()).eqns) < 100


@pytest.mark.slow
def test_many_scalars_can_be_optimised_and_differentiated():
    model = chain(100)
    best = hj.optimize(model, "haste").isel(strategy=0)
    assert best["status"] == "ok" and best["haste"].interp(time=2) == pytest.approx(0.2 * 3 / 2, abs=1e-3)
    slope = jax.grad(lambda start: hj.pure(model, [4], step=0.1)({"start": start, "N0": 1})["N0"][0])(0.5)
    assert slope == pytest.approx(3 * np.exp(-3 * 3.5), rel=1e-3)


@pytest.mark.parametrize("seed", range(6))
def test_rerolling_changes_no_number(seed):
    def function(x, p):
        choose, values = np.random.default_rng(seed).integers, [*x, *p, jnp.asarray(0.5)]
        operations = [
            jnp.add,
            jnp.multiply,
            jnp.maximum,
            lambda a, b: jnp.where(a > b, 2 * a, jnp.exp(-b * b)),
        ]
        for _ in range(60):
            a, b = (values[i] for i in choose(len(values) // 2, size=2) * choose(1, 3))
            values.append(operations[choose(4)](a, b))
            if not choose(15):
                values += list(np.arange(6.0).reshape(2, 3) @ jnp.stack(values[-3:]))
        return jnp.stack(values[::-1]), values[-1], 3.0

    given = np.split(np.random.default_rng(seed).uniform(-1, 1, 9), [6])
    found, right = jax.jit(lambda *xp: (reroll(function, *xp), function(*xp)))(*given)
    np.testing.assert_allclose(np.hstack(found), np.hstack(right), rtol=1e-13, atol=1e-15)
