"""The problems of `problems.py`, each solved with default settings."""

import numpy as np
import pytest
from pytest import approx

import hivjax as hj

from . import problems
from .problems import PROBLEMS, PROGRAMMES, three_programmes

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("error::hivjax.HivjaxWarning")]


def solved(problem, **options):
    result = problem.solve(**options)
    assert result.status.item() == "ok"
    assert result.objective.item() == approx(problem.optimum, rel=1e-4)
    return result


def replayed(problem, result):
    """A finer simulation of the controls, which must cost what was said."""
    times = np.linspace(*problem.model.span, 5001)
    again = hj.simulate(problem.model, controls=result, times=times, rtol=1e-9)
    assert again.objective.item() == approx(result.objective.item(), rel=1e-5)
    return again


def between(control, first, last):
    return np.interp(np.linspace(first, last, 200), control.time, control)


def test_hager():
    assert solved(problems.HAGER).u[0].item() == approx(-1.261594, rel=1e-4)


def test_prep():
    assert solved(problems.PREP).uptake.max() > 2000  # so the bound binds


def test_prep_with_a_bound_on_uptake():
    result = solved(problems.PREP_BOUNDED)
    assert replayed(problems.PREP_BOUNDED, result).uptake.max().item() == approx(2000, rel=1e-4)
    assert result.constraint_reached.item() == approx(2000, rel=1e-4)
    active = result.constraint_active.squeeze("constraint")
    assert active.sel(time=0.5, method="nearest") and not active.sel(time=20, method="nearest")
    # CasADi's optima at 1998 and 2002 differ by four times this.
    assert result.shadow_price.item() == approx(0.18477, rel=1e-2)


def test_bang_bang():
    c, switch = solved(problems.BANG_BANG).c, problems.BANG_BANG_SWITCH
    assert between(c, 0, switch - 0.1) == approx(1, abs=1e-3)
    assert between(c, switch + 0.1, 50) == approx(0, abs=1e-3)
    assert c.integrate("time").item() == approx(switch, abs=0.01)


@pytest.mark.parametrize("state", [problems.ADAMS_UNHEALTHY, problems.ADAMS_HEALTHY])
def test_adams_has_two_stable_infected_states(state):
    model = problems.ADAMS.model.replace(initial=state, span=(0, 5000))
    last = hj.simulate(model, times=[0, 5000], rtol=1e-9).isel(time=-1)
    assert {name: last[name].item() for name in state} == approx(state, rel=1e-4, abs=0.5)


@pytest.mark.exhaustive
def test_adams_from_its_starting_controls():
    """Its break in treatment must move by months, which no refinement of a fixed grid brings about."""
    result = problems.ADAMS.solve()
    assert result.status.item() == "ok"
    assert result.objective.item() <= problems.ADAMS.optimum
    assert replayed(problems.ADAMS, result).E[-1] > 1e5  # the immune response has taken over


def test_a_singular_arc():
    result = solved(problems.SINGULAR_ARC)
    assert between(result.u, 0, 1.8) == approx(1, abs=0.01)
    assert between(result.u, 2.5, 4.8) == approx(0.4, abs=0.02)
    assert between(result.X, 2.1, 5) == approx(2, abs=0.005)


def test_sir_spends_its_budget_in_one_block():
    problem, (first, last) = problems.SIR_BUDGET, problems.SIR_BLOCK
    assert hj.simulate(problem.model).objective.item() == approx(problems.SIR_NO_CONTROL, rel=1e-4)
    result = solved(problem)
    replayed(problem, result)
    assert result.u.integrate("time").item() == approx(10, rel=1e-4)
    assert between(result.u, first + 1, last - 1) == approx(0.5, abs=0.01)
    assert [*between(result.u, 0, first - 1), *between(result.u, last + 1, 100)] == approx(
        [0] * 400, abs=0.01
    )
    assert (result.u * result.time).integrate("time").item() / 10 == approx((first + last) / 2, abs=0.05)


def efforts(result):
    return np.array([result[name].values for name in PROGRAMMES])


def test_a_ceiling_of_30_pins_three_programmes():
    assert efforts(solved(three_programmes(30))) == approx(10, rel=1e-4)


def test_a_ceiling_of_29_cannot_be_met():
    with pytest.warns(hj.HivjaxWarning, match="cannot meet "):
        result = three_programmes(29).solve()
    assert result.status.item().startswith("cannot meet ")
    assert result.constraint_reached.item() == approx(30, rel=1e-4)


def test_a_ceiling_of_181_binds_nothing():
    result = solved(three_programmes(181))
    assert efforts(result)[:, :-1] == approx(60, rel=1e-4)  # at the last instant, effort gains nothing
    assert result.shadow_price.item() == 0 and not result.constraint_active.any()


def test_a_higher_ceiling_is_never_worse():
    optima = [solved(three_programmes(each)).objective.item() for each in (30, 31, 50, 90, 130, 179, 181)]
    assert (np.diff(optima) < 0).all()


def test_a_ceilings_price_is_the_optimums_slope():
    slope = (three_programmes(89.9).optimum - three_programmes(90.1).optimum) / 0.2
    assert solved(PROBLEMS["three_programmes"]).shadow_price.item() == approx(slope, rel=1e-2)


def test_a_restart_from_the_optimum_stays_there():
    problem = PROBLEMS["three_programmes"]
    first = solved(problem)
    again = solved(problem, start=first)
    assert again.objective.item() == approx(first.objective.item(), rel=1e-5)
    times = np.linspace(2025, 2029.5, 50)
    assert efforts(again[list(PROGRAMMES)].interp(time=times)) == approx(
        efforts(first[list(PROGRAMMES)].interp(time=times)), abs=0.1
    )
