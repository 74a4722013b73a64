"""The transports that let NUTS follow curved ridges."""

import jax
import numpy as np
import pytest
from numpyro.distributions import LogNormal
from scipy import special, stats

import hivjax as hj
from hivjax.fitting.ridges import _blocks
from hivjax.fitting.transport import Affine, CouplingFlow, CouplingLayer, Curved


@pytest.mark.parametrize("size", [2, 7])
def test_a_flow_is_a_bijection_with_the_stated_determinant(size):
    generator = np.random.default_rng(size)
    layers = tuple(CouplingLayer.identity(block, 4, generator) for block in _blocks(size))
    layers = jax.tree.map(lambda weights: generator.normal(size=weights.shape), layers)
    centre, deviations = generator.normal(size=size), generator.uniform(0.5, 2, size)
    axes = stats.ortho_group.rvs(size, random_state=generator)
    root = generator.normal(size=(size, size))
    transport = Curved(Affine(centre, root), CouplingFlow(centre, axes, deviations, layers))
    constant = np.linalg.slogdet(root)[1] + np.log(deviations).sum()
    both = jax.jit(lambda position: (transport(position), jax.jacfwd(transport)(position)[0]))
    for position in generator.normal(size=(3, size)):
        (point, log_determinant), jacobian = both(position)
        np.testing.assert_allclose(transport.inverse(point), position, atol=1e-9)
        assert abs(log_determinant) > 1e-6
        assert log_determinant + constant == pytest.approx(np.linalg.slogdet(jacobian)[1])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The data fix only")
def test_nuts_finds_two_curved_ridges_in_few_steps():
    """The data fix a + b and c + d alone, and the truth is by quadrature."""
    district = hj.axes(district=[f"d{i}" for i in range(60)])
    model = hj.Model(
        name="districts",
        flows=lambda t, x, u, p: {
            "first": hj.Flow("X", None, (p.a + p.b) * x.X),
            "second": hj.Flow("Y", None, (p.c + p.d) * x.Y),
        },
        axes=(district,),
        initial={"X": district(1.0), "Y": district(1.0)},
        parameters=dict.fromkeys("abcd", 0.05),
        span=(0, 8),
    )
    times, sd = np.array([2.0, 4, 6, 8]), 0.01
    left = 60 * np.exp(-0.1 * times)
    fit = hj.fit(
        model,
        {"time": times, "X": left, "Y": left},
        free=dict.fromkeys("abcd", LogNormal(-3.0, 1.0)),
        series={name: hj.Series(name, sd=sd) for name in "XY"},
        starts=1,
    )
    total, odds = np.linspace(0.09, 0.11, 201)[:, None], np.linspace(-10, 10, 1001)
    logs = np.log(total) + special.log_expit([odds, -odds])[:, None]
    density = -(((total - 0.1) / sd) ** 2) * (times @ times) / 2 - ((logs + 3) ** 2).sum(axis=0) / 2
    weights = special.softmax(density - np.log(total))  # the grid is even in the total, not its logarithm
    mean = np.sum(weights * logs[0])
    deviation = np.sqrt(np.sum(weights * (logs[0] - mean) ** 2))
    for name in "abcd":
        found = np.log(fit.posterior[name].values)
        assert abs(found.mean() - mean) < 0.1 * deviation
        assert found.std() == pytest.approx(deviation, rel=0.12)
    assert fit.sample_stats["n_steps"].mean() < 20
