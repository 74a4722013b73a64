"""Writing a model with axes: labels, shapes, limits, and what is said when they are wrong."""

import pickle

import cloudpickle
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import hivjax as hj
from hivjax.core.draws import read_draws

group, stage = hj.axes(group=["women", "men", "FSW"], stage=["early", "late"])
elsewhere = hj.axes(region=["north", "south"])


def model_with(flows=None, **changes):
    fields = {
        "name": "small",
        "flows": flows
        or (lambda t, x, u, p: {"infection": hj.Flow("S", "I", p.beta * x.S * stage["early"])}),
        "axes": (group, stage),
        "initial": {"S": group([10, 20, 30]), "I": group(0) * stage(0)},
        "parameters": {"beta": group([0.1, 0.2, 0.3])},
        "span": (0, 1),
    }
    return hj.Model(**fields | changes)


@pytest.mark.parametrize(
    "beta",
    [
        group(FSW=0.3, women=0.1, men=0.2),
        group(0.2, FSW=0.3, women=0.1),
        group({"men": 0.2, "FSW": 0.3, "women": 0.1}),
        pd.Series({"FSW": 0.3, "men": 0.2, "women": 0.1}),
        {"FSW": 0.3, "men": 0.2, "women": 0.1},
        xr.DataArray([0.3, 0.1, 0.2], {"group": ["FSW", "women", "men"]}),
        xr.DataArray([0.1, 0.2, 0.3], dims="group"),
    ],
)
def test_values_are_matched_by_label(beta):
    assert model_with(parameters={"beta": beta}).values[:3].tolist() == [0.1, 0.2, 0.3]


def test_dimensions_and_a_matrix_are_put_in_the_models_order():
    table = pd.DataFrame(np.arange(9.0).reshape(3, 3), ["men", "FSW", "women"], ["FSW", "women", "men"])
    more = {"by_both": stage([1, 2]) * group([1, 10, 100]), "contact": group.pairs(table), "raw": table}
    model = model_with(parameters={"beta": 1, **more})
    assert model.parameters["by_both"].values.tolist() == [[1, 2], [10, 20], [100, 200]]
    for name in ("contact", "raw"):
        assert model.parameters[name].values.tolist() == [[7, 8, 6], [1, 2, 0], [4, 5, 3]]
    assert (
        model.system.value_names[2] == "by_both[women,late]"
        and "contact[men,FSW]" in model.system.value_names
    )


def test_replace_takes_cells_and_keeps_the_equations():
    model = model_with()
    changed = model.replace(
        parameters={"beta[FSW]": 5, "beta": 1}, initial={"I[late]": 2, "I[men, early]": 7}
    )
    assert changed.parameters["beta"].values.tolist() == [1, 1, 5]
    assert changed.initial["I"].values.tolist() == [[0, 2], [7, 2], [0, 2]]
    assert changed.system is model.system and model.parameters["beta"].values.tolist() == [0.1, 0.2, 0.3]
    with pytest.raises(ValueError, match="view|read-only"):
        model.parameters["beta"][0] = 1


def test_a_parameter_can_gain_an_axis_and_a_start_can_be_a_function():
    model = model_with(parameters={"beta": 0.1}).replace(parameters={"beta": group([1, 2, 3])})
    assert model.system.parameters["beta"].dims == ("group",)
    model = model.replace(initial={"I": lambda p: p.beta * stage["late"]})
    assert np.asarray(model.system.start(model.values)[1][1]).tolist() == [[0, 1], [0, 2], [0, 3]]


def test_a_model_survives_pickling(groups):
    assert pickle.loads(cloudpickle.dumps(groups)).system == groups.system


def test_sample_has_named_dimensions_and_cells_of_their_own():
    model = model_with()
    draws = hj.sample(model, 50, uncertainty={"beta[FSW]": (5, 6), "beta": (0, 1), "S[men]": hj.Spread(0.5)})
    assert draws["beta"].dims == ("draw", "group") and draws["S[men]"].dims == ("draw",)
    assert (draws["beta"].sel(group="FSW") >= 5).all() and (draws["beta"].sel(group="men") <= 1).all()
    assert 10 <= draws["S[men]"].min() < 11 and 29 < draws["S[men]"].max() <= 30
    alone = hj.sample(model, 50, uncertainty={"beta[men]": (0, 1)})
    assert (alone["beta[men]"] == draws["beta"].sel(group="men")).all()


def test_draws_come_in_any_form():
    model, wanted = model_with(), np.array([[1.0, 2, 3], [4, 5, 6]])
    labelled = xr.DataArray(wanted, {"group": list(group.labels)}, ("draw", "group"))
    by_cell = {f"beta[{label}]": wanted[:, i] for i, label in enumerate(group.labels)}
    backwards = xr.Dataset({"beta": labelled.isel(group=[2, 1, 0]).T})
    for draws in ({"beta": wanted}, backwards, by_cell, pd.DataFrame(by_cell)):
        np.testing.assert_array_equal(read_draws(model, draws).values()[:3].T, wanted)
    assert read_draws(model, {"beta": [7, 8], "beta[men]": [0, 1]}).values()[:3].tolist() == [
        [7, 8],
        [0, 1],
        [7, 8],
    ]


@pytest.mark.parametrize(
    ("flows", "words"),
    [
        (lambda t, x, u, p: {"catch": hj.Flow("S", "I", x.S)}, "'catch' enters 'I'.*axis 'stage'"),
        (lambda t, x, u, p: {"born": hj.Flow(None, "S", 5.0)}, "'born' enters 'S'.*axis 'group'"),
        (lambda t, x, u, p: {"die": hj.Flow("I", None, x.I * stage["lat"])}, "'die'.*'stage'.*mean 'late'"),
        (
            lambda t, x, u, p: {"die": hj.Flow("S", None, x.S * np.ones(5))},
            "'die' has 5 values along axis 'stage'",
        ),
        (
            lambda t, x, u, p: {"die": hj.Flow("I", None, x.I * np.ones(3))},
            r"'die'.*group \(3\), stage \(2\)",
        ),
        (lambda t, x, u, p: {"die": hj.Flow("S", None, x.S[:, 0])}, r"'die' has shape \(3,\).*group"),
        (lambda t, x, u, p: {"die": hj.Flow("S", None, group.mix(np.eye(2), x.S))}, "'die'.*axis 'group'"),
        (
            lambda t, x, u, p: {"die": hj.Flow("S", None, x.S * elsewhere["north"])},
            "'die'.*'region' is not one",
        ),
        (
            lambda t, x, u, p: {"age": hj.Flow("S", "S", x.S, move=stage.next)},
            "'age' moves along axis 'stage'",
        ),
        (lambda t, x, u, p: {"go": hj.Flow("S", "S", x.S)}, "'go' leaves and enters 'S'.*a move"),
        (lambda t, x, u, p: {"go": hj.Flow("S", "S", x.S, move=group)}, "'go' has move="),
        (
            lambda t, x, u, p: {f"go_{s}": hj.Flow(s, s, x[s], move=group.to(FSW="woman")) for s in x},
            "'go_S'.*axis 'group' has no label 'woman'",
        ),
        (
            lambda t, x, u, p: {"go": hj.Flow("S", "S", x.S, move=group.to(np.ones((3, 3))))},
            "'go'.*more than 1.*axis 'group'",
        ),
    ],
)
def test_a_wrong_shape_or_label_names_the_flow_and_the_axis(flows, words):
    with pytest.raises(hj.HivjaxError, match=words):
        model_with(flows)


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: hj.axes(age=[1, 1]), "'age' has the label '1' twice"),
        (lambda: hj.axes(age="young"), "give a list"),
        (lambda: hj.axes(age=["[15,20)"]), "square bracket"),
        (lambda: hj.axes(age=range(10**12)), "more than 10,000 labels"),
        (lambda: group([1, 2]), "'group' has 3 labels, but is given 2"),
        (lambda: group(women=1, men=2), "'FSW' of axis 'group' has no values"),
        (lambda: model_with(parameters={"beta": [1, 2, 3]}), "'beta' has no labels"),
        (lambda: model_with(parameters={"beta": elsewhere(1)}), "'beta' is over 'region'"),
        (lambda: model_with(parameters={"beta": group([1, np.nan, 1])}), r"nan at beta\[men\]"),
        (lambda: model_with(parameters={"beta": 1, "group": 2}), "'group' names both axis and parameter"),
        (lambda: model_with(initial={"S": group([1, -1, 1])}), r"'S\[men\]' starts at -1"),
        (lambda: model_with(controls={"u": hj.Control(by=elsewhere)}), "'u' is by axis 'region'"),
        (lambda: model_with(running_cost=lambda t, x, u, p: x.S), "each label of axis 'group'"),
        (lambda: model_with().replace(parameters={"beta[FSX]": 1}), "'group' has no label 'FSX'"),
        (
            lambda: hj.sample(model_with(), 2, uncertainty={"I[nobody]": (0, 1)}),
            "'nobody' is on none of its axes",
        ),
        (lambda: read_draws(model_with(), {"beta": np.ones((5, 2))}), r"over \(draw, group\)"),
    ],
)
def test_bad_input_is_refused(make, words):
    with pytest.raises(hj.HivjaxError, match=words):
        make()


def test_too_many_cells_are_refused_before_the_flows_are_traced():
    a, b = hj.axes(a=range(100), b=range(60))
    with pytest.raises(hj.HivjaxError, match="12,000 cells, past the limit of 10,000"):
        hj.Model(name="big", flows=None, axes=(a, b), initial=dict.fromkeys("SI", a(1) * b(1)), span=(0, 1))


def test_moves_and_sums_match_their_definitions():
    random = np.random.default_rng(0)
    shares, mixing = random.dirichlet(np.ones(4), 3)[:, :3], random.uniform(size=(2, 3, 3))

    def flows(t, x, u, p):
        return {
            "onward": hj.Flow("I", "J", x.I, move=stage.next),
            "turnover": hj.Flow("J", "J", 2 * x.J, move=group.to(p.shares)),
            "back": hj.Flow("J", "S", group.mix(p.mixing, x.J)),
        }

    start = {"S": group(1), **dict.fromkeys("IJ", group(1) * stage(1))}
    by_stage = stage(early=group.pairs(mixing[0]), late=group.pairs(mixing[1]))
    system = model_with(
        flows, initial=start, parameters={"shares": group.pairs(shares), "mixing": by_stage}
    ).system
    p, x = (
        system.start(system.typical)[0],
        [jnp.asarray(random.uniform(size=s)) for s in system.states.shapes],
    )
    s, i, j = map(np.asarray, x)
    back = np.einsum("sgh,hs->gs", mixing, j)
    arrivals = np.stack([0 * i[:, 0], i.sum(axis=1)], axis=1)
    turnover = 2 * (shares.T @ j - shares.sum(axis=1, keepdims=True) * j)
    wanted = back.sum(axis=1, keepdims=True), -i, arrivals + turnover - back
    for found, right in zip(system.derivative(0.0, x, [], p), wanted, strict=True):
        np.testing.assert_allclose(found, right, atol=1e-14)
    links = np.asarray(system.cells.by_link(system.rates(0.0, x, [], p)))
    net = np.bincount(system.cells.targets, links, 15) - np.bincount(system.cells.sources, links, 15)
    np.testing.assert_allclose(net, np.concatenate([each.ravel() for each in wanted]), atol=1e-14)


SHUFFLED = pd.Series({"FSW": 0.3, "men": 0.2, "women": 0.1})


@pytest.mark.parametrize("beta", [SHUFFLED, SHUFFLED.to_dict(), pd.DataFrame([SHUFFLED, SHUFFLED])])
def test_draws_and_the_values_of_pure_are_matched_by_label(beta):
    model = model_with()
    assert read_draws(model, {"beta": beta}).values()[:3, 0].tolist() == [0.1, 0.2, 0.3]
    left = hj.pure(model, [0, 1], step=0.25)({"beta": beta})["S"].reshape(-1, 3)[-1]
    np.testing.assert_allclose(left, [10, 20, 30] * np.exp([-0.1, -0.2, -0.3]), rtol=1e-6)


def test_draws_over_an_unknown_dimension_are_refused():
    beta = xr.DataArray([[0.3, 0.2, 0.1]], {"grp": SHUFFLED.index}, ("draw", "grp"))
    with pytest.raises(hj.HivjaxError, match="over 'grp'"):
        read_draws(model_with(), {"beta": beta})


CONTACT = np.array([[0, 1, 0], [2, 0, 3], [0, 4, 0.0]])


def test_a_table_whose_rows_are_named_as_partners_is_turned():
    table = group.pairs(CONTACT).T.to_pandas()
    for contact in (table, group.pairs(table)):
        model = model_with(parameters={"beta": 1, "contact": contact})
        np.testing.assert_array_equal(model.parameters["contact"], CONTACT)


@pytest.mark.parametrize("axes", [(group, stage), (stage, group)])
@pytest.mark.parametrize(
    ("rate", "wanted"),
    [
        (lambda x, p: group.mix(p.beta[..., None, None] * CONTACT, x.S), [2, 22, 24]),
        (lambda x, p: stage(p.beta, late=1.0) * x.S, [11, 24, 39]),
    ],
)
def test_a_factor_by_group_stays_with_its_group(axes, rate, wanted):
    initial = {"S": group([10, 20, 30]), "I": group(0)}
    model = model_with(lambda t, x, u, p: {"f": hj.Flow("S", "I", rate(x, p))}, axes=axes, initial=initial)
    p, x = model.system.start(model.values)
    np.testing.assert_allclose(model.system.derivative(0.0, x, [], p)[1].ravel(), wanted)


def test_a_replaced_value_keeps_the_axes_that_the_new_one_lacks():
    start = model_with().replace(initial={"I": group([1, 2, 3])}).initial["I"]
    assert start.values.tolist() == [[1, 1], [2, 2], [3, 3]]


def test_labels_that_are_numbers_stay_numbers():
    age = hj.axes(age=[0, 0.5, 1])
    assert age.labels == (0, 0.5, 1) and age[1].values.tolist() == [0, 0, 1]
