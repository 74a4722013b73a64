"""Switch times, against published ones and on controls whose switches are known."""

import numpy as np
import pytest
import xarray as xr

import hivjax as hj
from hivjax.control import grids, sliding

TIMES = np.linspace(0, 10, 41)


def result_of(values, dims=("strategy", "time"), **coords):
    control = xr.Variable(dims, 2 + 3 * np.asarray(values), {"kind": "control", "lower": 2, "upper": 5})
    return xr.Dataset({"u": control, "residual": 0.0}, {"strategy": ["u"], "time": TIMES} | coords)


def switches(result):
    return [(row["from"], row["to"], row["time"]) for row in hj.switch_times(result).to_dict("records")]


def near(time, within=1e-9):
    return pytest.approx(time, abs=within)


@pytest.mark.parametrize("middle", [[], [0.3], [0.9, 0.2]])
def test_a_jump_between_bounds_is_one_switch_that_keeps_the_integral(middle):
    values = np.concatenate([np.ones(12), middle, np.zeros(29 - len(middle))])
    assert switches(result_of([values])) == [("upper", "lower", near(np.trapezoid(values, TIMES)))]
    assert switches(result_of([1 - values])) == [("lower", "upper", near(np.trapezoid(values, TIMES)))]


def test_a_steady_crossing_is_timed_between_nodes():
    found = switches(result_of([np.clip((TIMES - 2.1) / 4.3, 0, 1)]))
    assert found == [("lower", "between", near(2.1)), ("between", "upper", near(6.4))]


def test_chatter_and_single_nodes_are_no_switches():
    values = np.where(TIMES < 3.1, 1, 0.2 + 0.1 * (-1) ** np.arange(41))
    values[[5, 20, 21, 40]] = 0.9, 0, 0.4, 0
    assert switches(result_of([values])) == [("upper", "between", near(3.125, 0.05))]
    assert switches(result_of([1 - TIMES / 10])) == switches(result_of([(1 - TIMES / 10) ** 4])) == []


def test_rows_name_the_draw_and_the_cell():
    step, flat = 1.0 * (TIMES > 5.1), np.zeros(41)
    values = np.array([[[flat, step], [flat + np.nan] * 2, [1 - step, flat]]]).swapaxes(2, 3)
    result = result_of(values, ("strategy", "draw", "time", "group"), draw=[7, 8, 9], group=["men", "FSW"])
    table = hj.switch_times(result)
    assert list(table) == ["strategy", "draw", "control", "time", "from", "to"]
    assert table.values.tolist() == [
        ["u", 7, "u[FSW]", 5.125, "lower", "upper"],
        ["u", 9, "u[men]", 5.125, "upper", "lower"],
    ]
    assert hj.switch_times(result.sel(strategy="u", draw=9)).equals(table[1:].reset_index(drop=True))
    assert list(hj.switch_times(result.sel(draw=[8]))) == list(table)


def test_other_things_are_refused():
    result = result_of([TIMES / 10])
    for given, message in [
        (result["u"], "DataArray is no result of optimize"),
        (result.drop_vars("u"), "name the controls in keep"),
        (result.isel(time=[-1]), "without final_only"),
    ]:
        with pytest.raises(hj.HivjaxError, match=message):
            hj.switch_times(given)


@pytest.mark.slow
def test_a_published_bang_bang_control():
    """After Rodrigues et al. 2018."""

    def flows(t, x, u, p):
        return {
            "made": hj.Flow(None, "Z", 5 - 0.03 * x.Z),
            "infection": hj.Flow("Z", "I", 0.0014 * (1 - u.c) * x.V * x.Z),
            "killed": hj.Flow("I", None, (0.32 + 0.05 * x.T) * x.I),
            "virus": hj.Flow(None, "V", 153.6 * x.I - x.V),
            "response": hj.Flow(None, "T", (0.2 * x.I - 0.3) * x.T),
        }

    model = hj.Model(
        name="bang_bang",
        flows=flows,
        initial={"Z": 45, "I": 3, "V": 75, "T": 20},
        controls={"c": hj.Control(0, 1)},
        running_cost=lambda t, x, u, p: x.V + u.c,
        span=(0, 50),
    )
    assert switches(hj.optimize(model, "c")) == [("upper", "lower", near(47.08, 0.03))]


@pytest.mark.slow
def test_the_start_of_a_singular_arc():
    model = hj.Model(
        name="singular",
        flows=lambda t, x, u, p: {"change": hj.Flow(None, "X", 0.4 - u.u)},
        initial={"X": 3.2},
        controls={"u": hj.Control(0, 1)},
        running_cost=lambda t, x, u, p: (x.X - 2) ** 2,
        span=(0, 5),
    )
    assert switches(hj.optimize(model, "u")) == [("upper", "between", near(2, 0.03))]


@pytest.mark.slow
def test_rescaling_time_moves_switches_off_a_coarse_grid(monkeypatch):
    """Effort pays while more time is left than its price, so each group stops at 10 less that price."""
    group = hj.axes(group=["a", "b"])
    model = hj.Model(
        name="stopping",
        flows=lambda t, x, u, p: {"cure": hj.Flow("I", None, u.c)},
        axes=group,
        initial={"I": group(100)},
        parameters={"price": group([3.3, 6.1])},
        controls={"c": hj.Control(0, 1, by=group)},
        running_cost=lambda t, x, u, p: (x.I + p.price * u.c).sum(),
        span=(2020, 2030),
    )
    jobs, settle = [], grids.settle
    monkeypatch.setattr(grids, "settle", lambda *arguments: jobs.append(settle(*arguments)) or jobs[0])
    with pytest.warns(hj.HivjaxWarning, match="too coarse"):
        coarse = hj.optimize(model, "c", intervals=10)
    (course,) = sliding.slide(jobs[0].search(lambda count: None), np.array([0])).values()
    efforts = {"c": (("time", "group"), course.controls)}
    slid = hj.simulate(model, controls=xr.Dataset(efforts, {"time": course.nodes, "group": ["a", "b"]}))
    best = 2000 - (6.7**2 + 3.9**2) / 2
    assert best <= slid.objective.item() < coarse.objective.item()
