import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro.distributions.transforms import AffineTransform
from scipy import stats

import hivjax as hj

MODEL = hj.models.seiat


def shifted(base, loc, scale):
    return dist.TransformedDistribution(base, AffineTransform(loc, scale))


def mixed(*parts):
    mixing = dist.Categorical(np.array([0.3, 0.7]))
    return dist.MixtureGeneral(mixing, list(parts), support=dist.constraints.real)


def drawn(distribution, n=200, design="lhs"):
    return hj.sample(MODEL, n, design=design, uncertainty={"I": distribution}).I.values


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
        (lambda: dist.Beta(0.1, 0.1), stats.beta(0.1, 0.1)),
        (lambda: dist.StudentT(3.0, 2030.0, 2.0), stats.t(3, 2030, 2)),
        (lambda: shifted(dist.Beta(2.0, 5.0), 2020.0, 10.0), stats.beta(2, 5, 2020, 10)),
        (lambda: dist.FoldedDistribution(dist.Normal(1.0, 2.0)), stats.foldnorm(0.5, scale=2)),
        (lambda: dist.TruncatedNormal(1.0, 2.0, low=3.0), stats.truncnorm(1, np.inf, 1, 2)),
    ],
)
def test_numpyro_distributions_match_scipy(ours, scipys):
    levels = hj.sample(MODEL, 50, uncertainty={"I": (0, 1)}).I.values
    assert hj.sample(MODEL, 50, uncertainty={"I": ours()}).I.values == pytest.approx(scipys.ppf(levels))


@pytest.mark.parametrize(
    ("ours", "scipys"),
    [
        (lambda: dist.DiscreteUniform(1, 3), stats.randint(1, 4)),
        (lambda: dist.DiscreteUniform(-5, 10**9), stats.randint(-5, 10**9 + 1)),
        (lambda: dist.Poisson(3), stats.poisson(3)),
        (lambda: dist.Poisson(1e6), stats.poisson(1e6)),
        (lambda: dist.Bernoulli(0.3), stats.bernoulli(0.3)),
        (lambda: dist.Binomial(300, logits=0.0), stats.binom(300, 0.5)),
        (lambda: dist.Categorical(np.array([0.2, 0, 0.8])), stats.rv_discrete(values=([0, 2], [0.2, 0.8]))),
        (lambda: dist.Geometric(0.01), stats.geom(0.01, loc=-1)),
        (lambda: dist.NegativeBinomial2(50.0, 0.5), stats.nbinom(0.5, 0.5 / 50.5)),
        (lambda: dist.BetaBinomial(2.0, 3.0, 20), stats.betabinom(20, 2, 3)),
        (lambda: dist.Delta(3.5), stats.rv_discrete(values=([3.5], [1]))),
        (lambda: shifted(dist.DiscreteUniform(0, 3), 2030.0, -1.0), stats.randint(2027, 2031)),
    ],
)
def test_discrete_distributions_match_scipy(ours, scipys):
    for design in ("lhs", "sobol", "random"):
        assert np.array_equal(drawn(ours(), design=design), scipys.ppf(drawn((0, 1), design=design)))


def test_a_latin_hypercube_takes_equally_likely_values_equally_often():
    assert sorted(drawn(dist.DiscreteUniform(1, 3), 300)) == [1] * 100 + [2] * 100 + [3] * 100


@pytest.mark.parametrize(
    "make",
    [
        lambda: mixed(dist.Delta(0.5), dist.Normal(0.0, 1.0)),
        lambda: mixed(dist.Exponential(1.0), dist.Normal(-1.0, 1.0)),
        lambda: dist.ZeroInflatedDistribution(dist.DiscreteUniform(2, 4), gate=0.3),
        *(
            pytest.param(make, marks=pytest.mark.slow)
            for make in (
                lambda: dist.ZeroInflatedPoisson(0.3, 1.0),
                lambda: dist.HurdlePoisson(0.3, 1.0),
                lambda: shifted(dist.HurdleLogNormal(0.3, 0.0, 1.0), 1.0, -0.5),
                lambda: mixed(dist.Poisson(2.0), mixed(dist.Pareto(3.0, 2.0), dist.Uniform(1.0, 4.0))),
                lambda: dist.Mixture(dist.Categorical(np.ones(2) / 2), dist.Poisson(np.array([2.0, 900]))),
                lambda: dist.Mixture(dist.Categorical(np.ones(2) / 2), dist.Normal(np.array([1e3, 5e3]))),
                lambda: dist.Mixture(dist.Categorical(np.ones(2) / 2), dist.Delta(np.array([0.5, 0.1]))),
            )
        ),
    ],
)
def test_compound_distributions_match_their_own_samplers(make):
    ours, levels = drawn(make()), drawn((0, 1))
    theirs = np.sort(make().sample(jax.random.key(0), (20_000,)))
    below, up_to = (np.searchsorted(theirs, ours, side) / len(theirs) for side in ("left", "right"))
    assert (below - 0.015 < levels).all() and (levels < up_to + 0.015).all()


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: dist.Categorical(np.array([0.2, 0.3]), validate_args=False), "do not add up to 1"),
        (lambda: dist.DiscreteUniform(1.5, 3, validate_args=False), "give whole numbers"),
        (lambda: dist.Kumaraswamy(2.0, 3.0), "of 'I' has no quantiles"),
    ],
)
def test_a_distribution_without_quantiles_is_refused(make, message):
    with pytest.raises(hj.HivjaxError, match=message):
        drawn(make())


@pytest.mark.parametrize(
    ("spec", "scipys"),
    [
        ({"distribution": "DiscreteUniform", "low": 1, "high": 3}, stats.randint(1, 4)),
        ({"distribution": "Binomial", "total_count": 10, "probs": 0.3}, stats.binom(10, 0.3)),
        ({"distribution": "Categorical", "probs": [0.25, 0.75]}, stats.bernoulli(0.75)),
        (
            {
                "distribution": "ZeroInflatedDistribution",
                "base_dist": {"distribution": "Bernoulli", "probs": 0.5},
                "gate": 0.2,
            },
            stats.bernoulli(0.4),
        ),
    ],
)
def test_a_study_file_may_name_a_discrete_distribution(spec, scipys):
    from hivjax.study.distributions import distribution

    assert np.array_equal(drawn(distribution("I", spec)), scipys.ppf(drawn((0, 1))))


@pytest.mark.slow
def test_sensitivity_draws_discrete_values():
    model = hj.Model(
        name="sum",
        flows=lambda t, x, u, p: {"gain": hj.Flow(None, "X", p.a + p.b)},
        initial={"X": 0},
        parameters={"a": 1, "b": 1},
        uncertainty={"a": dist.DiscreteUniform(1, 3), "b": dist.Bernoulli(0.5)},
        span=(0, 1),
    )
    shares = hj.sensitivity(model, "X", "sobol", n=1024, times=1.0)["total"].values.ravel()
    assert shares == pytest.approx(np.array([2 / 3, 1 / 4]) / (2 / 3 + 1 / 4), abs=0.01)
    assert (hj.sensitivity(model, "X", "prcc", n=200, times=1.0)["prcc"] > 0.9).all()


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
