"""Constraints, starts and output times, on problems that can be solved by hand."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import minimize_scalar

import hivjax as hj
from hivjax import Control, Flow, Target
from hivjax.control import newton

FILL = hj.Model(
    name="fill",
    flows=lambda t, x, u, p: {"in": Flow(None, "x", p.gain * u.u)},
    initial={"x": 0},
    parameters={"gain": 1, "wish": 0},
    controls={"u": Control(0, 3)},
    running_cost=lambda t, x, u, p: (u.u - p.wish) ** 2,
    spending={"u": lambda t, x, u, p: u.u},
    span=(0, 3.5),
)
EAGER = FILL.replace(parameters={"wish": 2})


@pytest.mark.slow
def test_a_terminal_bound_is_met_by_each_draw_that_can(tmp_path):
    gain = np.array([0.5, 1, 2, 0.1])
    with pytest.warns(hj.HivjaxWarning, match="cannot meet x at least 2 at 3.5"):
        best = hj.optimize(
            FILL, "u", {"gain": gain}, targets=Target("x", at_least=2), start={"u": 0}, store=tmp_path / "s"
        ).isel(strategy=0, constraint=0)
    met = best.isel(draw=slice(3))
    assert (met.status == "ok").all()
    np.testing.assert_allclose(met.objective, 4 / 3.5 / gain[:3] ** 2, rtol=1e-5)
    np.testing.assert_allclose(met.shadow_price, 4 / 3.5 / gain[:3] ** 2, rtol=1e-3)
    np.testing.assert_allclose(met.constraint_multiplier.sum("time"), met.shadow_price)
    assert (met.constraint_active.sum("time") == 1).all()
    assert best.status.values[3].endswith("the nearest that can be reached is 1.05")
    np.testing.assert_allclose(best.u[3], 3, rtol=1e-3)


@pytest.mark.slow
def test_bryson_and_denham():
    """A bound of second order on a state. The optimum is 4 / (9 limit), for a limit below 1 / 6."""
    model = hj.Model(
        name="brake",
        flows=lambda t, x, u, p: {"move": Flow(None, "x", x.v), "push": Flow(None, "v", u.a)},
        initial={"x": 0, "v": 1},
        may_be_negative=["x", "v"],
        controls={"a": Control(-20, 20, baseline=0)},
        running_cost=lambda t, x, u, p: u.a**2 / 2,
        span=(0, 1),
    )
    targets = [Target("x", at_most=1 / 9, always=True), Target("x", at_least=0), Target("v", at_most=-1)]
    best = hj.optimize(model, "a", targets=targets).isel(strategy=0)
    assert best.status == "ok"
    assert best.objective == pytest.approx(4, rel=2e-5)
    assert best.shadow_price[0] == pytest.approx(36, rel=1e-2)
    path = best.isel(constraint=0)
    assert path.constraint_multiplier.integrate("time") == pytest.approx(path.shadow_price)
    assert (
        0.3
        < path.time[path.constraint_active].min()
        < 0.4
        < 0.6
        < path.time[path.constraint_active].max()
        < 0.7
    )
    closely = hj.simulate(model, controls=best[["a"]], times=np.linspace(0, 1, 5001), rtol=1e-9)
    assert closely.x.max() <= (1 + 1e-5) / 9


@pytest.mark.slow
@pytest.mark.parametrize("always", [False, True])
def test_a_total_is_bounded_by_the_year_or_by_its_rate(always):
    """Either holds the control at 1 from the time 1, the last half year included."""
    target = Target("programme_cost", at_most=1, by=1 if always else 2, always=always)
    best = hj.optimize(EAGER, "u", targets=target, times=[0.5, 1.5, 3.25]).isel(strategy=0, constraint=0)
    assert best.status == "ok"
    assert best.objective == pytest.approx(2.5, rel=2e-5)
    assert best.shadow_price == pytest.approx(5, rel=1e-2)
    np.testing.assert_allclose(best.u, [2, 1, 1], atol=3e-3)
    np.testing.assert_allclose(best.x, [1, 2.5, 4.25], atol=3e-3)


@pytest.mark.slow
def test_starts_find_both_wells():
    def well(x):
        return (x**2 - 0.25) ** 2 + 0.02 * x

    model = hj.Model(
        name="wells",
        flows=lambda t, x, u, p: {"move": Flow(None, "x", u.u)},
        initial={"x": 0},
        may_be_negative=["x"],
        controls={"u": Control(-1, 1, baseline=0)},
        running_cost=lambda t, x, u, p: 0.1 * u.u**2,
        terminal_cost=lambda x, p: well(x.x),
        span=(0, 1),
    )
    deep, shallow = (
        minimize_scalar(lambda x: well(x) + 0.1 * x**2, bounds=side, options={"xatol": 1e-9}).fun
        for side in ((-1, -0.1), (0.1, 1))
    )
    alone = hj.optimize(model, "u", start={"u": 0.45})
    assert alone.objective.item() == pytest.approx(shallow, rel=1e-5)
    assert "optima" not in alone
    again = hj.optimize(model, "u", start=alone)
    assert again.iterations.item() <= 1
    with pytest.warns(hj.HivjaxWarning, match="different optima"):
        best = hj.optimize(model, "u", start={"u": 0.45}, starts=4)
    assert best.objective.item() == pytest.approx(deep, rel=1e-5)
    assert best.optima.item() == 2
    assert best.objective_spread.item() == pytest.approx(shallow - deep, rel=1e-3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"total_budget": 1, "method": "sweep"}, "use method='newton'"),
        ({"targets": Target("x", at_most=1), "method": "gradient"}, "use method='newton'"),
        ({"total_budget": -1}, "zero or more"),
        ({"targets": Target("y", at_most=1)}, "names 'y'"),
        ({"targets": Target("x", at_most=1, probability=0.9)}, "use plan"),
        ({"targets": Target("x", at_most=1, by=4)}, "from 0 to 3.5"),
        ({"targets": Target("x", at_most=1, by=2, until=1)}, "ends before it begins"),
        ({"targets": Target("programme_cost", at_most=1, by=1.5)}, "must end a year"),
        ({"targets": [Target("x", at_most=bound) for bound in range(65)]}, "at most 64"),
        ({"targets": Target("u", at_most=1)}, "names the control"),
        ({"targets": Target("spending_u", at_most=1, by=3.5, always=True)}, "one instant"),
        ({"start": 0.5}, "start must be a dict"),
        ({"start": {"u": 4}}, "within its bounds"),
        ({"start": {"v": 1}}, "no control 'v'"),
        ({"starts": 0}, "starts"),
        ({"times": [1, 9]}, "outside the span"),
    ],
)
def test_bad_requests_are_refused(options, message):
    with pytest.raises(hj.HivjaxError, match=message):
        hj.optimize(FILL, **options)


def test_a_model_too_large_for_newton_is_told_what_to_use(monkeypatch):
    monkeypatch.setattr(newton, "LARGEST", 2)
    with pytest.raises(hj.HivjaxError, match=r"too large.*use plan"):
        hj.optimize(FILL, total_budget=1)


@pytest.mark.slow
@pytest.mark.parametrize(("unit", "offset"), [(1, 1e5), (1e9, None), (1e-6, None)])
def test_a_bound_may_be_in_any_units_and_from_any_origin(unit, offset):
    start = -2 * unit if offset is None else offset
    model = FILL.replace(initial={"x": start}, parameters={"gain": unit}, may_be_negative=["x"])
    best = hj.optimize(model, "u", targets=Target("x", at_least=start + 2 * unit))
    assert best.status.item() == "ok"
    assert best.objective.item() == pytest.approx(4 / 3.5, rel=2e-5)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::hivjax.HivjaxWarning")
def test_a_bound_within_its_tolerance_of_the_start_gives_no_false_optimum():
    best = hj.optimize(FILL.replace(initial={"x": 1e7}), "u", targets=Target("x", at_least=1e7 + 2))
    assert best.status.item() != "ok" or best.objective.item() == pytest.approx(4 / 3.5, rel=2e-5)


@pytest.mark.slow
def test_a_budget_is_kept_though_half_effort_would_end_the_epidemic():
    model = hj.Model(
        name="decay",
        flows=lambda t, x, u, p: {"treat": Flow("I", None, 3 * u.u * x.I)},
        initial={"I": 100},
        controls={"u": Control(0, 1)},
        terminal_cost=lambda x, p: x.I,
        spending={"u": lambda t, x, u, p: u.u},
        span=(0, 20),
    )
    best = hj.optimize(model, "u", total_budget=1)
    assert best.status.item() == "ok"
    assert best.objective.item() == pytest.approx(100 * np.exp(-3), rel=1e-5)


@pytest.mark.slow
def test_a_mixed_bound_holds_on_both_sides_of_each_draws_jump():
    model = hj.Model(
        name="surge",
        flows=lambda t, x, u, p: {
            "in": Flow(None, "I", jnp.where(t < p.jump, p.before, p.after) * (1 - u.u), infection=True)
        },
        initial={"I": 1},
        parameters={"jump": 2, "before": 0.2, "after": 1},
        controls={"u": Control(0, 1)},
        running_cost=lambda t, x, u, p: 1 + u.u**2 / 2,
        span=(0, 4),
    )
    draws = {"jump": [1.51, 2.9], "before": [0.2, 1], "after": [1, 0.2]}
    best = hj.optimize(model, "u", draws, targets=Target("new_infections", at_most=0.5, always=True))
    assert (best.status == "ok").all()
    np.testing.assert_allclose(best.objective[0], 4 + np.array([4 - 1.51, 2.9]) / 8, rtol=1e-5)
    assert min(np.interp(t, best.time, u) for t, u in zip(draws["jump"], best.u[0], strict=True)) > 0.49999


@pytest.mark.slow
def test_a_store_is_not_taken_for_one_from_another_start(tmp_path):
    hj.optimize(EAGER, "u", {"gain": [1, 2]}, start={"u": 1}, store=tmp_path / "s")
    with pytest.raises(hj.HivjaxError, match="other settings"):
        hj.optimize(EAGER, "u", {"gain": [1, 2]}, start={"u": 3}, store=tmp_path / "s")
