"""Tables, figures, economics and stores for models with axes, against sums taken here with xarray."""

import itertools
import re

import numpy as np
import pytest
import xarray as xr
from scipy.integrate import simpson

import hivjax as hj
from hivjax.economics import strata
from hivjax.report import summaries
from hivjax.report.description import describe_model
from hivjax.report.diagram import lay_out

TIMES = np.linspace(0, 10, 21)
AXES = {"group": ["women", "15+ <b>", "all"], "stage": ["acute", "all"]}


@pytest.fixture
def made_up():
    """Smooth numbers in the shape of a result. The label "all" is on both axes."""
    random = np.random.default_rng(1)
    coords = {"strategy": ["none", "prep[15+ <b>]"], "draw": np.arange(7), "time": TIMES} | AXES

    def variable(kind, *axes, adds_up=1):
        dims = ("strategy", "draw", "time", *axes)
        start = random.uniform(1, 2, [1 if dim == "time" else len(coords[dim]) for dim in dims])
        growth = (1 + TIMES / 10).reshape(-1, *[1] * len(axes))
        return dims, start * growth, {"kind": kind} | ({"adds_up": adds_up} if axes else {})

    data = {
        "S": variable("state", "group"),
        "I": variable("state", "group", "stage"),
        "prevalence": variable("level", "group", adds_up=0),
        "prep": variable("control", "group", adds_up=0),
        "new_infections": variable("total", "group"),
        "programme_cost": variable("total"),
        "status": (("strategy", "draw"), np.full((2, 7), "ok", dtype=object)),
    }
    attrs = {"span": [0, 10], "time_unit": "year", "infected": ["I"], "axes": list(AXES)}
    return xr.Dataset(data, coords, attrs)


def outcome(result, measure, **settings):
    table = hj.economics.evaluate(result, **settings)["outcomes"]
    return table[table["measure"] == measure]["mean"].to_numpy()


def person_years(people):
    return simpson(people.transpose(..., "time"), x=TIMES).mean(axis=1)


@pytest.mark.parametrize("block", [50, 2**22])
def test_a_summary_sums_within_each_draw_and_never_adds_ratios(made_up, monkeypatch, block):
    monkeypatch.setattr(strata, "_BLOCK_VALUES", block)
    table, one = hj.summary(made_up).loc["none"], made_up.sel(strategy="none")
    last = one.isel(time=-1)
    expected = {
        "I": last["I"].sum(["group", "stage"]),
        "I[women]": last["I"].sel(group="women").sum("stage"),
        "I[stage=all]": last["I"].sel(stage="all").sum("group"),
        "S[all]": last["S"].sel(group="all"),
        "prevalence[15+ <b>]": last["prevalence"].sel(group="15+ <b>"),
        "new_infections": one["new_infections"].sum(["time", "group"]),
    }
    for name, values in expected.items():
        found = table.loc[name, ["mean", "median", "lower", "upper"]].tolist()
        assert found == pytest.approx([values.mean().item(), *np.quantile(values, [0.5, 0.025, 0.975])])
    assert "prevalence" not in table.index and table.index.is_unique


def test_final_values_have_a_column_for_each_stratum(made_up):
    table = summaries.members(made_up.isel(time=[-1]))
    expected = made_up["I"].isel(time=-1).sel(stage="acute").sum("group")
    assert table["I[acute]"].to_numpy() == pytest.approx(expected.values.ravel())


def test_a_plot_has_the_total_and_a_panel_for_each_axis(made_up):
    total, by_stage, cell, ratio = hj.plot(made_up, ["I[women]", "I[all, acute]", "prevalence"]).axes
    cells = made_up["I"].sel(group="women")
    women = cells.sel(strategy="none")
    assert total.lines[-1].get_ydata() == pytest.approx(women.sum("stage").median("draw").values)
    assert by_stage.lines[1].get_ydata() == pytest.approx(
        cells.sel(strategy="prep[15+ <b>]", stage="all").median("draw").values
    )
    assert cell.get_ylabel() == "I[all,acute]"
    assert [text.get_text() for text in ratio.get_legend().texts] == AXES["group"]
    assert "prep[15+" in hj.plot(made_up, "prep").axes[0].get_title("left")


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("I[wmen]", "did you mean 'women'"),
        ("I[all]", "say which, as in group=all"),
        ("I[women,group=all]", "axis 'group' has two labels"),
        ("I[women", r"write it like I\[women,acute\]"),
        ("programme_cost[women]", "has no axes"),
    ],
)
def test_a_wrong_cell_is_refused(made_up, name, message):
    with pytest.raises(hj.HivjaxError, match=message):
        hj.plot(made_up, name)


def test_economics_sums_strata_and_the_smaller_part_has_its_own_weight(made_up):
    weights = xr.full_like(made_up["I"], 0.1)
    weights.loc[{"stage": "acute"}] = 0.3
    weights.loc[{"stage": "acute", "group": "women"}] = 0.7
    dalys = outcome(made_up, "dalys", disability_weights={"I[women,acute]": 0.7, "I[acute]": 0.3, "I": 0.1})
    assert dalys == pytest.approx(person_years((weights * made_up["I"]).sum(list(AXES))))
    infections = made_up["new_infections"].isel(time=slice(1, None)).sum(["time", "group"]).mean("draw")
    assert outcome(made_up, "infections") == pytest.approx(infections.values)
    years = outcome(made_up, "person_years", person_years_in=["I[women]", "I[acute]"])
    either = (made_up["group"] == "women") | (made_up["stage"] == "acute")
    assert years == pytest.approx(person_years(made_up["I"].where(either).sum(list(AXES))))


def test_economics_refuses_a_sum_of_ratios_and_a_cell_with_two_weights(made_up):
    with pytest.raises(hj.HivjaxError, match=r"no count to add up; name its cells, as in 'prevalence\[women"):
        hj.economics.evaluate(made_up, costs={"prevalence": 1})
    crossed = {"I[women]": 0.1, "I[acute]": 0.2}
    with pytest.raises(hj.HivjaxError, match=r"I\[women,acute\] is given two different"):
        hj.economics.evaluate(made_up, disability_weights=crossed)
    hj.economics.evaluate(made_up, disability_weights=crossed | {"I[women,acute]": 0.3})
    one = made_up.sel(strategy="none")
    with pytest.raises(hj.HivjaxError, match="differ in the axes of 'S'"):
        hj.economics.evaluate({"none": one, "other": one.assign(S=one["S"].sum("group"))})


def test_years_lost_are_discounted_in_each_stratum(made_up):
    deaths, years = made_up["new_infections"], xr.DataArray([50, 5, 20], {"group": AXES["group"]})
    lost = (deaths * years).assign_attrs(deaths.attrs)
    result = made_up.assign(aids_deaths=deaths, years_of_life_lost=lost, dalys=lost)
    settings = {"effect": "dalys", "discount": 0.03}
    apart = [outcome(result.sel(group=label), "dalys", **settings) for label in AXES["group"]]
    assert outcome(result, "dalys", **settings) == pytest.approx(sum(apart))


def test_the_frontier_sums_counts_alone(made_up):
    last = made_up.isel(time=-1)
    found = hj.frontier(last["programme_cost"], last["I"])
    assert found["effect"].to_numpy() == pytest.approx(last["I"].sum(list(AXES)).mean("draw").values)
    with pytest.raises(hj.HivjaxError, match="sum it over group"):
        hj.frontier(last["programme_cost"], last["prevalence"])


def test_the_diagram_has_compartments_and_loops(groups):
    diagram = lay_out(describe_model(groups))
    over = {box["name"]: box["over"] for box in diagram["boxes"]}
    assert over == {"S": "group", "I": "group × stage", "T": "group × stage"}
    assert ["progression (stage)", "retire_I (group)"] in [arrow["names"] for arrow in diagram["arrows"]]
    places = [*(box["box"] for box in diagram["boxes"]), *(arrow["label"] for arrow in diagram["arrows"])]
    assert not any(a.overlap(b) for a, b in itertools.combinations(places, 2))
    assert "contact[FSW,men]" in groups._repr_html_()


def test_a_large_matrix_is_one_row(by_age):
    page = by_age(40)._repr_html_()
    assert len(re.findall("<tr", page)) < 30 and "(40 labels)" in page


@pytest.fixture(scope="module")
def labelled():
    """Labels of every kind, on axes whose names a file system could confuse."""
    axes = hj.axes(s=["<15", "007", "é/NA+"], S=[15, 20], con=[0.5, 1.0])
    text, whole, real = axes
    return hj.Model(
        name="labelled",
        flows=lambda t, x, u, p: {"exit": hj.Flow("N", None, p.rate * x.N)},
        axes=axes,
        initial={"N": text([1, 2, 3]) * whole([1, 10]) * real([1, 100])},
        parameters={"rate": text([0.1, 0.2, 0.3])},
        span=(0, 2),
    )


def test_a_store_gives_back_labels_of_any_kind(labelled, tmp_path):
    draws = hj.sample(labelled, 300)
    stored, direct = hj.simulate(labelled, draws, store=tmp_path), hj.simulate(labelled, draws)
    xr.testing.assert_identical(hj.open_store(tmp_path), direct)
    assert [stored[axis].dtype for axis in direct.dims] == [direct[axis].dtype for axis in direct.dims]
    exact = (labelled.initial["N"] * np.exp(-2 * draws["rate"])).sel(S=20).sum(["s", "con"]).mean()
    assert hj.summary(stored).loc["N[20]", "mean"] == pytest.approx(float(exact), rel=1e-5)


@pytest.mark.slow
def test_dask_gives_back_labels_of_any_kind(labelled):
    distributed, draws = pytest.importorskip("distributed"), hj.sample(labelled, 600)
    with distributed.Client(n_workers=1, threads_per_worker=1, dashboard_address=None) as client:
        xr.testing.assert_identical(hj.simulate(labelled, draws, client=client), hj.simulate(labelled, draws))
