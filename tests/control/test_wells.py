"""Hamiltonians with several wells, kinks and cliffs, against minima found by brute force."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import minimize_scalar

import hivjax as hj
from hivjax.control import wells
from hivjax.control.coupling import coupling

slow = pytest.mark.slow

# Effect and cost, of effort as a share of its range. One model holds them all, so that it compiles once.
SHAPES = [
    lambda n, v: (v**2 / (0.09 + v**2), 100 * v),
    lambda n, v: (v**12 / (0.7**12 + v**12), 150 * v),
    lambda n, v: (1 / (1 + n.exp(-60 * (v - 0.8))), 100 * v**2),
    lambda n, v: (3 * n.maximum(v - 0.7, 0), 100 * v),
    lambda n, v: (n.where(v > 0.6, 1.0, 0.0), 100 * v),
    lambda n, v: (v, n.where(v > 0, 50.0, 0.0) + 200 * v**2),
    lambda n, v: (v, 200 * v * (2 - v)),
    lambda n, v: (n.floor(4 * v) / 4, 300 * v**2),
    lambda n, v: (n.minimum(v, 0.43), 200 * v**2),
]


def drain(response, controls, **parameters):
    """The costate is 10 - t whatever the controls, so each instant is a problem of its own."""
    return hj.Model(
        name="drain",
        flows=lambda t, x, u, p: {"cure": hj.Flow("I", None, p.rate * response(u, p)[0])},
        initial={"I": 1000},
        parameters={"rate": 50, **parameters},
        controls=controls,
        running_cost=lambda t, x, u, p: x.I + response(u, p)[1],
        span=(0, 10),
    )


def least(effect, cost, rate=50):
    costates = (np.arange(2000) + 0.5) / 200
    return 10_000 + 10 * np.mean([(cost - rate * costate * effect).min() for costate in costates])


def any_shape(u, p):
    each = [shape(jnp, (u.u + 2) / 8) for shape in SHAPES]
    return [sum(jnp.where(p.shape == i, pair[k], 0) for i, pair in enumerate(each)) for k in (0, 1)]


EFFORTS = np.append(np.linspace(0, 1, 4001), 0.6 + 1e-12)
ANY_SHAPE = drain(any_shape, {"u": hj.Control(-2, 6)}, shape=0)


HILL = drain(lambda u, p: SHAPES[0](jnp, u.u), {"u": hj.Control(0, 1)})


@pytest.mark.parametrize("method", ["sweep", pytest.param("gradient", marks=slow)])
def test_an_effect_with_no_slope_at_zero_is_found(method):
    result = hj.optimize(HILL, "u", method=method)
    assert result.status.item() == "ok"
    assert result.objective.item() == pytest.approx(least(*SHAPES[0](np, EFFORTS)), rel=1e-5)


@slow
@pytest.mark.exhaustive
def test_each_draw_finds_its_own_best_well():
    shapes, rates = [*range(len(SHAPES)), 0, 0], [*[50] * len(SHAPES), 5, 80]
    result = hj.optimize(ANY_SHAPE, "u", {"shape": shapes, "rate": rates}).sel(strategy="u")
    expected = [least(*SHAPES[i](np, EFFORTS), rate) for i, rate in zip(shapes, rates, strict=True)]
    assert (result.status == "ok").all()
    assert expected[0] == pytest.approx(8501.06, abs=0.01) and expected[-2] == 10_000
    assert result.objective.values == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("options", [{"intervals": 7}, {"intervals": 100, "max_iterations": 1}])
def test_a_missed_well_or_a_blurred_jump_is_not_ok(options):
    with pytest.warns(hj.HivjaxWarning):
        result = hj.optimize(HILL, "u", **options)
    error = 1 - least(*SHAPES[0](np, EFFORTS)) / result.objective.item()
    assert result.status.item() != "ok"
    assert 1e-5 < error < 1.05 * (result.residual + result.grid_error).item()


@slow
@pytest.mark.exhaustive
def test_two_controls_that_work_only_together():
    controls = {"a": hj.Control(0, 1), "b": hj.Control(0, 1)}
    model = drain(lambda u, p: (jnp.where(u.a * u.b > 0.4, 1.0, 0.0), 100 * u.a + 130 * u.b), controls)
    result = hj.optimize(model, ["a", "a+b"])
    cheapest = 2 * np.sqrt(100 * 130 * 0.4)
    assert (result.status == "ok").all()
    assert result.objective.values == pytest.approx([1e4, 1e4 - (500 - cheapest) ** 2 / 100], rel=1e-5)


@slow
def test_a_concave_cost_in_an_epidemic_switches_off_at_the_best_time():
    # A root has no slope at zero. Effort is all or nothing, so SciPy need only find when it ends.
    model = hj.Model(
        name="sis",
        flows=lambda t, x, u, p: {
            "infection": hj.Flow("S", "I", 0.15 * x.S * x.I / 1000),
            "recovery": hj.Flow("I", "S", (0.1 + 0.3 * u.u) * x.I),
        },
        initial={"S": 700, "I": 300},
        controls={"u": hj.Control(0, 1)},
        running_cost=lambda t, x, u, p: x.I + 100 * jnp.sqrt(u.u),
        span=(0, 10),
    )

    def objective(stop):
        def slopes(t, y, u):
            return [(0.15 * (1 - y[0] / 1000) - 0.1 - 0.3 * u) * y[0], y[0] + 100 * u]

        y = solve_ivp(slopes, (0, stop), [300, 0], args=(1,), rtol=1e-10).y[:, -1]
        return solve_ivp(slopes, (stop, 10), y, args=(0,), rtol=1e-10).y[1, -1]

    result = hj.optimize(model, "u")
    assert result.status.item() == "ok"
    assert result.objective.item() == pytest.approx(minimize_scalar(objective, bounds=(0, 10)).fun, rel=1e-5)


def test_the_deepest_of_random_wells_is_found():
    random = np.random.default_rng(0)
    lower, width = random.uniform(-5, 5, 64), 10 ** random.uniform(-2, 3, 64)
    centres, widths, depths = (random.uniform(*ends, (3, 1, 64)) for ends in ((0, 1), (0.02, 0.2), (1, 2)))

    def height(n, u):
        share = (u - lower) / width
        return share - sum(
            d * n.exp(-(((share - c) / w) ** 2))
            for c, w, d in zip(centres[:, 0], widths[:, 0], depths[:, 0], strict=True)
        )

    box = jnp.asarray(lower[None]), jnp.asarray((lower + width)[None])
    found = wells.lowest(lambda u: height(jnp, u[..., 0, :]), box[0], *box, [[0]], polish=True)
    expected = height(np, np.linspace(lower, lower + width, 50_001)).min(axis=0)
    assert np.asarray(found.height) == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize(
    "name", ["media_awareness", "media_treatment", "aware_sica", "seiat", "screen_treat"]
)
def test_the_published_models_need_no_search_of_the_range(name):
    assert coupling(hj.models.get(name).system).is_quadratic


@pytest.mark.parametrize(
    ("effect", "groups", "is_quadratic"),
    [
        (lambda a, b, p: jnp.where(p.rate > 1, a, b**2.0) / p.rate + a * (1 - a), ((0,), (1,)), True),
        (lambda a, b, p: a**2 * a + b, ((0,), (1,)), False),
        (lambda a, b, p: jnp.where(a > 0.6, 1.0, 0.0), ((0,), (1,)), False),
        (lambda a, b, p: (3 * a).astype(int) + b, ((0,), (1,)), False),
        (lambda a, b, p: 1 / (1 + b), ((0,), (1,)), False),
        (lambda a, b, p: (1 - a) * (1 - b), ((0, 1),), False),
        (lambda a, b, p: (a + b) ** 2, ((0, 1),), False),
        (lambda a, b, p: jnp.minimum(a, b), ((0, 1),), False),
    ],
)
def test_only_a_parabola_in_each_control_is_taken_on_trust(effect, groups, is_quadratic):
    model = drain(lambda u, p: (effect(u.a, u.b, p), u.a), {"a": hj.Control(0, 1), "b": hj.Control(0, 1)})
    assert coupling(model.system) == (groups, is_quadratic)
