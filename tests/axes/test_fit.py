"""Fitting a model with axes, against closed forms and the same model in scalars."""

import json

import jax
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import hivjax as hj
from hivjax.fitting import Calibration, log_likelihood

slow = pytest.mark.slow
group, stage = hj.axes(group=["women", "men", "FSW"], stage=[1, 2])
RATES, TIMES = np.array([0.1, 0.2, 0.4]), np.arange(1.0, 5)
MODEL = hj.Model(
    name="decay",
    flows=lambda t, x, u, p: {"treatment": hj.Flow("I", None, p.treat * p.scale * x.I)},
    axes=(group, stage),
    initial={"I": group(100) * stage([1, 3])},
    parameters={"treat": group(0.3), "scale": stage(1)},
    controls={"prep": hj.Control(0, 1, by=group)},
    outputs={"share": lambda t, x, u, p: stage.sum(x.I) / x.I.sum()},
    units={"treat": "a year"},
    span=(0, 4),
)
LEFT = 400 * np.exp(-np.outer(TIMES, RATES))
NAMES = [f"I[{label}]" for label in group.labels]
DATA = pd.DataFrame(LEFT, columns=NAMES).assign(time=TIMES)
SERIES = {name: hj.Series(name, sd=0.01) for name in NAMES}
QUICK = {"method": "laplace", "draws": 200, "starts": 1}


@pytest.fixture(scope="module")
def fit():
    model = MODEL.replace(calibration=lambda model, data: Calibration(parameters={"scale": stage(1)}))
    free = {"treat": (0, 1), "treat[FSW]": (0, 2), "I[FSW,1]": (50, 200)}
    return hj.fit(model, DATA, series=SERIES, free=free, **QUICK)


def test_each_cell_is_estimated(fit):
    assert fit.posterior["treat"].dims == ("chain", "draw", "group")
    assert fit.prior["treat"].max("draw").values == pytest.approx([1, 1, 2], rel=0.01)
    assert fit.estimates["name"].tolist() == ["treat[women]", "treat[men]", "treat[FSW]", "I[FSW,1]"]
    assert fit.estimates["units"].tolist() == [*["a year"] * 3, ""]
    assert fit.model.parameters["treat"].values == pytest.approx(RATES, rel=0.01)
    assert fit.model.initial["I"].values == pytest.approx(np.tile([100, 300], (3, 1)), rel=0.01)
    # The logarithm is linear in the rate, so this is a regression through the origin.
    assert fit.estimates["sd"][0] == pytest.approx(0.01 / np.linalg.norm(TIMES), rel=0.15)
    sizes = {name: each.shape for name, each in fit.thin(5).items()}
    assert sizes == {"treat": (5, 3), "I[FSW,1]": (5,), "scale": (2,)}


def test_a_fit_reopens_whole(fit, tmp_path):
    fit.save(tmp_path)
    assert json.loads(np.load(tmp_path / "fit.npz")["header"].tobytes())["format"] == 2
    for name in ("posterior", "prior", "draws"):
        xr.testing.assert_identical(getattr(hj.open_fit(tmp_path), name), getattr(fit, name))
    again = hj.open_fit(tmp_path, MODEL).model
    assert (again.values == fit.model.values).all() and again.controls == MODEL.controls
    with pytest.raises(hj.HivjaxError, match="pass the model that was fitted"):
        hj.open_fit(tmp_path, hj.models.get("seiat"))


@slow
def test_a_later_start_replaces_a_fitted_cell(fit):
    later, draws = fit.starting_at(2, n=5)
    assert later.initial["I"].sum("stage").values == pytest.approx(LEFT[1], rel=0.01)
    whole, rest = (hj.simulate(*each, times=[4])["I"] for each in ((fit.model, fit.thin(5)), (later, draws)))
    np.testing.assert_allclose(rest, whole, rtol=1e-4)


@slow
def test_arviz_gets_the_axes(fit):
    pytest.importorskip("arviz")
    found = fit.to_arviz()
    assert found["prior"]["treat"].dims == found["posterior"]["treat"].dims == ("chain", "draw", "group")


@slow
def test_nuts_with_a_fixed_cell_and_estimated_errors():
    noisy = DATA * np.exp(np.outer([0.02, -0.02, -0.02, 0.02], [1, 1, 1, 0]))
    with pytest.warns(hj.HivjaxWarning):  # of so few draws
        options = {"draws": 100, "warmup": 100, "chains": 1, "starts": 1}
        fit = hj.fit(
            MODEL, noisy.drop(columns="I[men]"), free={"treat": (0, 1)}, fixed="treat[men]", **options
        )
    assert list(fit.posterior) == ["treat[women]", "treat[FSW]", "I[FSW]_sd", "I[women]_sd"]
    assert fit.draws.median().to_array().values == pytest.approx([0.1, 0.4], abs=0.01)
    assert fit.model.parameters["treat"].sel(group="men") == 0.3


def test_the_likelihood_of_sums_of_cells():
    treated = -np.diff(LEFT[:, 2], prepend=400)
    expected = {"a": LEFT[:, 0], "b": treated, "c": LEFT.sum(axis=1), "d": LEFT[:, 1]}
    expected["e"] = LEFT[:, 2] / expected["c"]
    outputs = dict(zip(expected, ["I[women]", "treatment[FSW]", "I", "I[men]", "share[FSW]"], strict=True))
    data = pd.DataFrame(expected).mul(1.1).assign(time=TIMES)
    sds = {f"{name}_sd": 0.1 * (1 + i) for i, name in enumerate(expected)}
    found = log_likelihood(MODEL, data, series=outputs)
    pairs = zip(expected.values(), sds.values(), strict=True)
    right = sum(stats.lognorm.logpdf(1.1 * mean, sd, scale=mean).sum() for mean, sd in pairs)
    assert found({"treat": np.array([0.1, 0.2, 9]), "treat[FSW]": 0.4} | sds) == pytest.approx(right)
    with pytest.raises(hj.HivjaxError, match=r"shape \(2,\); give one number, or an array of shape \(3,\)"):
        found({"treat": np.ones(2)} | sds)


@slow
def test_the_gradient_is_that_of_the_model_in_scalars(groups, scalars):
    data = pd.DataFrame({"year": [2026, 2028, 2029], "y": [30, 25, 20]})
    contact = groups.parameters["contact"].values
    by_axes = log_likelihood(groups, data, series={"y": hj.Series("I[FSW,chronic]", sd=0.2)})
    written = log_likelihood(scalars, data, series={"y": hj.Series("I_FSW_chronic", sd=0.2)})
    value, slope = jax.value_and_grad(by_axes)({"contact": contact})
    other, other_slope = jax.value_and_grad(written)({"contact_FSW_men": contact[2, 1]})
    right = other, other_slope["contact_FSW_men"]
    assert (value, slope["contact"][2, 1]) == pytest.approx(np.array(right), rel=1e-9)


@slow
def test_the_trace_does_not_grow_with_cells_or_series(by_age):
    def length(n):
        data = pd.DataFrame({f"chronic[{age}]": [100, 110] for age in range(n)}).assign(time=[1, 2])
        series = {name: hj.Series(name, sd=0.1) for name in data.columns[:-1]}
        function = log_likelihood(by_age(n), data, series=series)
        return str(jax.make_jaxpr(function)({"S": np.full(n, 1e5)})).count(" = ")

    assert length(40) < 1.2 * length(20)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"free": {"treat[FWS]": (0, 1)}}, "axis 'group' has no label 'FWS'"),
        ({"free": ["treat"]}, r"'treat\[women\]' has no prior"),
        ({"free": {"treat[FSW]": (0, 1)}, "fixed": ["treat"]}, "both free and fixed"),
        ({"free": {"I[FSW]": (-1, 1)}}, "lets it start negative"),
        ({"series": {"I[men]": "share"}}, "no count to add up"),
        ({"series": {"I[men]": "I[boys]"}}, "'boys' is on none of its axes"),
    ],
)
def test_what_is_wrong_is_named(options, message):
    with pytest.raises(hj.HivjaxError, match=message):
        hj.fit(MODEL, DATA, **options)


def test_a_start_that_is_a_function_is_freed_whole():
    model = MODEL.replace(initial={"I": lambda p: 100 * p.treat * p.scale})
    with pytest.raises(hj.HivjaxError, match="free all of 'I'"):
        hj.fit(model, DATA, free={"I[FSW]": (1, 100)})
