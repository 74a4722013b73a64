"""A model with axes gives the numbers of the same model in scalars, and of SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from scipy.integrate import solve_ivp

import hivjax as hj
from hivjax.compiler.programs import tuned_jit
from hivjax.control.coupling import coupling
from hivjax.core.draws import read_draws
from hivjax.execution.schedules import read_controls
from hivjax.solvers.integrate import Stepping, integrate
from hivjax.solvers.pieces import Drive


def by_cell(result, names):
    """As the model in scalars names them."""
    found = {}
    for name in names:
        dims = [dim for dim in ("group", "stage", "group_partner") if dim in result[name].dims]
        for index in np.ndindex(*(result.sizes[dim] for dim in dims)):
            cell = result[name].isel(dict(zip(dims, index, strict=True)))
            found["_".join([name, *(cell[dim].item() for dim in dims)])] = cell.values
    return found


def test_simulate_matches_scalars(groups, scalars):
    draws = hj.sample(groups, 40)
    prep = {"prep": {"women": 0.1, "men": 0.0, "FSW": 0.0}, "prep[FSW]": {2030: 0.8}}
    found = hj.simulate(groups, draws, prep, rtol=1e-9)
    right = hj.simulate(
        scalars, by_cell(draws, draws), {"prep_women": 0.1, "prep_FSW": {2030: 0.8}}, rtol=1e-9
    )
    assert found["I"].dims == ("draw", "time", "group", "stage") and found["S"].dims == (
        "draw",
        "time",
        "group",
    )
    assert (
        found["new_infections"].dims
        == found["prevalence"].dims
        == found["spending_prep"].dims
        == found["S"].dims
    )
    assert (found["I"].attrs["adds_up"], found["prevalence"].attrs["adds_up"]) == (1, 0)
    for name, values in by_cell(found, [*groups.states, "spending_prep"]).items():
        np.testing.assert_allclose(values, right[name], rtol=1e-7, atol=1e-9)
    for name in ("new_infections", "aids_deaths", "programme_cost", "objective"):
        total = found[name].sum([dim for dim in ("group", "stage") if dim in found[name].dims])
        np.testing.assert_allclose(total, right[name], rtol=1e-7, atol=1e-9)


def by_scipy(model, values, times):
    mixing = model.parameters["mixing"].values

    def field(t, flat):
        y = s, acute, chronic, late, treated, lapsed = flat.reshape(6, -1)
        infection = (
            values["beta"] * s * (mixing @ ((5 * acute + chronic + 2 * late + lapsed) / y.sum(axis=0)))
        )
        settling, treating = values["settle"] * acute, values["treat"] * y
        changes = np.array(
            [
                values["births"] * (np.arange(len(s)) == 0) - infection,
                infection - settling,
                settling - 0.125 * chronic - treating[2],
                0.125 * chronic - 0.4 * late - treating[3],
                treating[[2, 3, 5]].sum(axis=0) - 0.05 * treated,
                0.05 * treated - treating[5],
            ]
        )
        changes[:, 1:] += y[:, :-1] / 5
        changes[:, :-1] -= y[:, :-1] / 5
        return (changes - 0.02 * y).ravel()

    start = model.values[-model.system.states.size :]
    return solve_ivp(field, model.span, start, "DOP853", times, rtol=1e-10).y.T.reshape(len(times), 6, -1)


@pytest.mark.parametrize("n_ages", [40, pytest.param(167, marks=pytest.mark.slow)])
def test_hundreds_of_states_match_scipy(by_age, n_ages):
    model = by_age(n_ages)
    draws = hj.sample(model, 40)
    result = hj.simulate(model, draws)
    for draw in (0, 39):
        right = by_scipy(model, {name: float(draws[name][draw]) for name in draws}, result["time"].values)
        found = np.stack([result[state].values[draw] for state in model.states], axis=1)
        assert (np.abs(found - right) <= 2e-6 * right.max(axis=0)).all()


def test_a_trace_does_not_grow_with_the_axes(by_age):
    def length(model):
        def solve(values):
            drive = Drive(jnp.zeros((1, model.system.controls.size, 8)))
            return integrate(
                model.system, values, np.arange(3.0), drive, keep=model.states, stepping=Stepping()
            )

        return tuned_jit(solve).lower(np.tile(model.values[:, None], 8)).as_text().count("\n")

    assert length(by_age(167)) < 1.1 * length(by_age(40))


@pytest.mark.slow
def test_gradients_match_differences(by_age):
    model, beta = by_age(40), np.linspace(0.2, 0.3, 70)
    run = hj.pure(model, keep=["chronic"], rtol=1e-8)

    def burden(beta, prep):
        return run({"beta": beta, "S[3]": 5e4}, {"prep": prep})["chronic"][:, -1].sum()

    prep, direction = np.full(40, 0.5), np.linspace(-1, 1, 40)
    by_beta, by_prep = jax.jit(jax.grad(burden, (0, 1)))(beta, prep)

    def simulated(beta, prep):
        controls = {"prep": xr.DataArray(prep, dims="age")}
        return hj.simulate(model, {"beta": beta, "S[3]": 5e4}, controls, rtol=1e-11)["chronic"][:, -1].sum(
            "age"
        )

    np.testing.assert_allclose(
        by_beta, (simulated(beta + 1e-6, prep) - simulated(beta - 1e-6, prep)) / 2e-6, 1e-5
    )
    change = (
        simulated(beta, prep + 1e-5 * direction) - simulated(beta, prep - 1e-5 * direction)
    ).sum() / 2e-5
    np.testing.assert_allclose(by_prep @ direction, change, 1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["sweep", "gradient"])
def test_optimize_matches_scalars(groups, scalars, method):
    found = hj.optimize(groups, ["prep", "prep[FSW]"], method=method, costates=True)
    right = hj.optimize(scalars, ["prep_women+prep_men+prep_FSW", "prep_FSW"], costates=True)
    assert (found["status"] == "ok").all() and found["prep"].dims == ("strategy", "time", "group")
    np.testing.assert_allclose(found["objective"], right["objective"], rtol=1e-5)
    assert (found["prep"].sel(strategy="prep[FSW]", group="men") == 0).all()
    for name, values in by_cell(found.interp(time=right["time"]), ["prep", "costate_I"]).items():
        np.testing.assert_allclose(values, right[name], atol=0.02 * max(np.abs(right[name]).max(), 1))
    np.testing.assert_allclose(
        hj.simulate(groups, controls=found)["objective"], found["objective"], rtol=1e-5
    )


@pytest.mark.slow
@pytest.mark.exhaustive
def test_both_methods_agree_on_a_control_for_each_of_forty_ages(by_age):
    table = hj.compare(by_age(40), "prep").table.iloc[0]
    assert table["status_sweep"] == table["status_gradient"] == "ok"
    assert table["objective_difference"] < 1e-5 and table["control_distance"] < 0.01


@pytest.mark.slow
def test_controls_that_interact_across_cells():
    """The best constant u solves (I + 11ᵀ) u = gain, as the state adds up the gains."""
    site = hj.axes(site=range(10))
    gain = np.linspace(1, 1.5, 10)
    model = hj.Model(
        name="shared",
        flows=lambda t, x, u, p: {"earning": hj.Flow(None, "wealth", p.gain * u.effort)},
        axes=site,
        initial={"wealth": site(1)},
        parameters={"gain": site(gain)},
        controls={"effort": hj.Control(-1, 1, baseline=0, by=site)},
        running_cost=lambda t, x, u, p: ((u.effort**2).sum() + u.effort.sum() ** 2) / 2,
        terminal_cost=lambda x, p: -x.wealth.sum(),
        may_be_negative=["wealth"],
        span=(0, 1),
    )
    assert coupling(model.system).groups == (tuple(range(10)),)
    best = hj.optimize(model, "effort", tolerance=1e-8)
    assert best["status"].item() == "ok"
    np.testing.assert_allclose(best["effort"][0, 5], np.linalg.solve(np.eye(10) + 1, gain), atol=2e-3)


def test_the_cells_of_a_control_are_found_to_be_separate(by_age):
    assert coupling(by_age(40).system) == (tuple((i,) for i in range(40)), True)


@pytest.mark.slow
def test_noise_keeps_the_mean_and_counts_whole_people(groups):
    times, plain = [2026, 2027], hj.simulate(groups, times=[2026, 2027])
    short = groups.replace(span=(2025, 2027))
    counted = hj.simulate(short, times=times, demographic=True, replicates=400)
    assert (counted["I"] == counted["I"].round()).all() and (counted["status"] == "ok").all()
    for name in ("I", "new_infections", "aids_deaths"):
        error = counted[name].std("draw") / 20
        assert (abs(counted[name].mean("draw") - plain[name]) <= 4.5 * error).all()
    shaken = hj.simulate(short, times=times, noise={"treatment[FSW]": 0.5}, replicates=64)["T"].isel(time=0)
    spread = (shaken.std("draw") / shaken.mean("draw")).sel(stage="chronic")
    assert spread.sel(group="FSW") > 0.2 and spread.sel(group="men") < 0.01


def test_a_negative_cell_is_named():
    site = hj.axes(site=["a", "b"])
    model = hj.Model(
        name="drained",
        flows=lambda t, x, u, p: {"quota": hj.Flow("N", None, site([0, 1]))},
        axes=site,
        initial={"N": site(1)},
        span=(0, 2),
    )
    with pytest.warns(hj.HivjaxWarning, match=r"'N\[b\]'.*flow 'quota' drains"):
        hj.simulate(model)


def test_steps_in_a_control_may_have_labels(groups):
    group, draws = groups.axes[0], read_draws(groups, None)
    steps = {2030: group([0, 0.1, 0.6]), 2027: 0.2, 2035: {"FSW": 1, "men": 0, "women": 0.3}}
    schedules = read_controls(groups, {"prep": steps}, draws).schedules
    assert [each.values.ravel().tolist() for each in schedules] == [
        [0.2, 0, 0.3],
        [0.2, 0.1, 0],
        [0.2, 0.6, 1],
    ]
    assert schedules[0].times.tolist() == [2027, 2030, 2035] and not schedules[0].linear
    with pytest.raises(hj.HivjaxError, match="at 2030.*no label 'FWS'"):
        read_controls(groups, {"prep": {2030: {"FWS": 1, "men": 0, "women": 0}}}, draws)
