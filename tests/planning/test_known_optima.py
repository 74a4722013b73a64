"""Plans against closed forms, published answers, `optimize` and CasADi."""

import numpy as np
import pytest

import hivjax as hj


def test_sir_with_limited_effort_uses_one_block():
    sir = hj.Model(
        name="sir",
        flows=lambda t, x, u, p: {
            "infection": hj.Flow("S", "I", 0.5 * (1 - u.u) * x.S * x.I, infection=True),
            "recovery": hj.Flow("I", None, 0.25 * x.I),
        },
        initial={"S": 0.99, "I": 0.01},
        controls={"u": hj.Control(0, 0.5)},
        spending={"u": lambda t, x, u, p: u.u},
        span=(0, 100),
    )
    plan = hj.plan(sir, minimise="new_infections", total_budget=10)
    effort = plan.policy["u"].values
    assert plan.objective == pytest.approx(0.59490, abs=1e-4)
    assert plan.summary()["objective"]["own", "status quo"] == pytest.approx(0.79020, abs=1e-5)
    assert effort[15:34] == pytest.approx(0.5) and np.delete(effort, range(14, 35)) == pytest.approx(
        0, abs=1e-6
    )
    assert 15 - effort[14] / 0.5 == pytest.approx(14.18, abs=0.03)
    assert effort.sum() / 0.5 == pytest.approx(20, abs=1e-3)


def test_three_programmes_under_a_ceiling(three):
    assert hj.plan(three, budget=30).policy.to_dataarray().values == pytest.approx(10)
    with pytest.raises(hj.HivjaxError, match="budget of 29 cannot be met; the nearest .* is 30, since no"):
        hj.plan(three, budget=29)
    loose = hj.plan(three, budget=181)
    assert loose.policy.to_dataarray().values == pytest.approx(60)
    assert (loose.limits["marginal_value"] == 0).all()
    optima = [hj.plan(three, budget=ceiling).objective for ceiling in (30, 31, 50, 90, 130, 179, 181)]
    assert (np.diff(optima) < 0).all()


def test_a_restart_from_the_optimum_stays_there(three, draws):
    first = hj.plan(three, draws, budget=90, compare=False)
    again = hj.plan(three, draws, budget=90, compare=False, start=first)
    assert again.iterations <= 2
    assert again.objective == pytest.approx(first.objective, rel=1e-8)
    assert again.policy.to_dataarray().values == pytest.approx(first.policy.to_dataarray().values, abs=0.02)


def test_a_fine_grid_gives_hagers_optimum():
    hager = hj.Model(
        name="hager",
        flows=lambda t, x, u, p: {"growth": hj.Flow(None, "x", x.x / 2 + u.u)},
        initial={"x": 1},
        controls={"u": hj.Control(-50, 50, baseline=0)},
        running_cost=lambda t, x, u, p: u.u**2 + x.x * u.u + 1.25 * x.x**2,
        span=(0, 1),
    )
    plan = hj.plan(hager, period=0.001)
    assert plan.status == "ok" and plan.objective == pytest.approx(np.tanh(1), rel=1e-6)
    assert plan.policy["u"][0] == pytest.approx(-1.261594, abs=2e-3)


@pytest.mark.slow
def test_one_draw_on_a_fine_grid_gives_the_answer_of_optimize():
    model = hj.models.seiat
    best = hj.optimize(model, ["u1+u2+u3"]).sel(strategy="u1+u2+u3")
    plan = hj.plan(model, period=0.025)
    assert plan.status == "ok" and plan.objective == pytest.approx(float(best["objective"]), rel=2e-5)
    for name in model.controls:
        middles = np.interp(plan.policy["time"] + 0.0125, best["time"], best[name])
        assert np.abs(plan.policy[name].values - middles).mean() < 5e-3


def casadi_optimum(draws, *, budget=None, total=None, most_treat=None, rise=None, ceiling=None, tail=None):
    """The same problem, in closed form for IPOPT. With a `ceiling` on mean I it finds the least money."""
    casadi = pytest.importorskip("casadi")
    beta, effect, price = (draws[name].values for name in ("beta", "effect", "price"))
    u, edge, over = casadi.SX.sym("u", 5, 3), casadi.SX.sym("edge"), casadi.SX.sym("over", len(beta))
    infected, objective, spare = casadi.DM.ones(len(beta)) * 100, 0, []
    for year in range(5):
        # Growth is constant within a year, so the path and its discounted integral are exponentials.
        growth = beta / (1 + 0.02 * u[year, 0] + 0.015 * u[year, 1]) - 0.1 - effect * casadi.sqrt(u[year, 2])
        net = growth - np.log(1.03)
        objective += infected * 1.03**-year * sum(net**k / np.prod(np.arange(1.0, k + 2)) for k in range(12))
        infected = infected * casadi.exp(growth)
        spare += [budget - price.mean() * casadi.sum2(u[year, :])] if budget else []
        spare += [most_treat - price.mean() * u[year, 2]] if most_treat else []
        spare += [(rise - u[year, :] + (u[year - 1, :] if year else 10)).T] if rise else []
    cost = price.mean() * casadi.sum1(casadi.sum2(u))
    spare += [total - cost] if total else []
    spare += [ceiling - casadi.sum1(infected) / len(beta)] if ceiling else []
    goal = edge + casadi.sum1(over) / (len(beta) * (tail or 1))
    spare += [over, over - objective + edge]
    problem = {"x": casadi.vertcat(casadi.vec(u), edge, over), "g": casadi.vertcat(*spare)}
    problem["f"] = cost if ceiling else goal
    options = {"ipopt": {"print_level": 0, "sb": "yes", "tol": 1e-10}, "print_time": False}
    solver = casadi.nlpsol("solver", "ipopt", problem, options)
    free = 1 + len(beta)
    found = solver(x0=20, lbx=[10] * 15 + [0] * free, ubx=[60] * 15 + [1e4] * free, lbg=0)
    assert solver.stats()["success"]
    return float(found["f"]), np.array(found["x"])[:15].reshape(3, 5)


@pytest.mark.parametrize(
    ("ours", "theirs", "tolerance"),
    [
        ({"budget": 90}, {"budget": 90}, 1e-5),
        ({"budget": 120, "max_rise": 12}, {"budget": 120, "rise": 12}, 1e-5),
        ({"total_budget": 400, "programme_budgets": {"treat": 25}}, {"total": 400, "most_treat": 25}, 1e-5),
        ({"budget": 90, "tail": 0.25}, {"budget": 90, "tail": 0.25}, 1e-4),
        ({"minimise": "programme_cost", "targets": hj.Target("I", at_most=90)}, {"ceiling": 90}, 2e-5),
    ],
)
def test_constrained_optima_agree_with_casadi(three, draws, ours, theirs, tolerance):
    value, efforts = casadi_optimum(draws, **theirs)
    plan = hj.plan(three, draws, holdout=0, compare=False, **ours)
    assert plan.status == "ok" and plan.objective == pytest.approx(value, rel=tolerance)
    assert plan.policy.to_dataarray().values == pytest.approx(efforts, abs=0.5)


def test_a_probability_binds_the_draw_at_that_quantile(three):
    """Only transmission varies, so a target met in 80 % of 20 draws is a target for the 16th lowest."""
    beta = np.linspace(0.2, 0.4, 20)
    options = {"minimise": "programme_cost", "holdout": 0, "compare": False}
    plan = hj.plan(three, {"beta": beta}, targets=hj.Target("I", at_most=90, probability=0.8), **options)
    alone = hj.plan(three, {"beta": beta[15]}, targets=hj.Target("I", at_most=90), **options)
    assert plan.objective == pytest.approx(alone.objective, rel=5e-4)
