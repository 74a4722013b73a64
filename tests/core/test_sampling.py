import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import hivjax as hj

MODEL = hj.models.seiat


@pytest.mark.parametrize("design", ["lhs", "sobol", "random"])
def test_one_more_uncertain_value_changes_no_other(design):
    few = hj.sample(MODEL, 16, 3, design=design, uncertainty={"mu": (0, 1)})
    more = hj.sample(MODEL, 16, 3, design=design, uncertainty={"beta": (0, 1), "mu": (0, 1), "S": (1, 2)})
    assert np.array_equal(few.mu, more.mu)
    assert not np.array_equal(more.mu, more.beta)
    assert not np.array_equal(few.mu, hj.sample(MODEL, 16, 4, design=design, uncertainty={"mu": (0, 1)}).mu)


@pytest.mark.parametrize("design", ["lhs", "sobol"])
def test_each_stratum_holds_one_draw(design):
    levels = (hj.sample(MODEL, 64, design=design).beta.values / MODEL.parameters["beta"] - 0.75) / 0.5
    assert sorted((64 * levels).astype(int)) == list(range(64))


@pytest.mark.parametrize(
    ("ours", "scipys"),
    [
        (lambda: dist.LogNormal(0.5, 0.3), stats.lognorm(0.3, scale=np.exp(0.5))),
        (lambda: dist.Gamma(2.0, 4.0), stats.gamma(2, scale=0.25)),
        (lambda: dist.Beta(2.0, 5.0), stats.beta(2, 5)),
    ],
)
def test_numpyro_distributions_match_scipy(ours, scipys):
    levels = hj.sample(MODEL, 50, uncertainty={"I": (0, 1)}).I.values
    assert hj.sample(MODEL, 50, uncertainty={"I": ours()}).I.values == pytest.approx(scipys.ppf(levels))


def test_the_default_varies_rates_but_not_weights_or_switch_years():
    model = hj.Model(
        name="decay",
        flows=lambda t, x, u, p: {"out": hj.Flow("I", None, jnp.where(t > p.year, p.k, 0) * x.I)},
        initial={"I": 1},
        parameters={"weight": 5, "k": 2, "year": 2030},
        running_cost=lambda t, x, u, p: p.weight * x.I,
        span=(2025, 2035),
    )
    assert list(hj.sample(model, 4)) == ["k"]
    assert "A1" not in hj.sample(MODEL, 4)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"n": 0}, "whole number"),
        ({"n": 1e12}, "20,000,000"),
        ({"seed": -1}, "seed"),
        ({"design": "lsh"}, "did you mean 'lhs'"),
        ({"uncertainty": {"betta": (0, 1)}}, "did you mean 'beta'"),
        ({"uncertainty": {"beta": (1, 0)}}, "crossed"),
        ({"uncertainty": {"beta": 0.25}}, "Spread"),
    ],
)
def test_bad_requests(options, message):
    with pytest.raises(hj.HivjaxError, match=message):
        hj.sample(MODEL, **{"n": 4} | options)
