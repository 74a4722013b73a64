"""Models in shares of a population, against the closed forms of their reduced equations."""

import jax.numpy as jnp
import numpy as np
import pytest

import hivjax as hj
from hivjax import Flow

pytestmark = pytest.mark.filterwarnings("error")
B, D, GAMMA = 0.05, 0.3, 0.1


def shares(*, guard=lambda i: i, groups=()):
    """SIS with deaths, divided by its size: i' = i ((β - d) (1 - i) - b - γ)."""

    def flows(t, x, u, p):
        return {
            "birth": Flow(None, "s", B * (1 + p.own * (x.s + x.i - 1))),
            "infection": Flow("s", "i", p.beta * x.s * guard(x.i), infection=True),
            "recovery": Flow("i", "s", GAMMA * x.i),
            "death": Flow("i", None, p.d * x.i),
            **{f"dilution_{k}": Flow(k, None, (B - p.d * x.i) * x[k]) for k in x},
        }

    each = groups[0] if groups else float
    start, values = {"s": each(0.9), "i": each(0.1)}, {"beta": 0.9, "d": D, "own": 0}
    return hj.Model(name="shares", flows=flows, initial=start, parameters=values, span=(0, 9), axes=groups)


@pytest.mark.parametrize("own", [0, 1])
@pytest.mark.parametrize("guard", [lambda i: i, lambda i: jnp.maximum(i, 0)], ids=["plain", "guarded"])
def test_leaving_the_total_does_not_count_against_stability(guard, own):
    found = hj.equilibria(shares(guard=guard).replace(parameters={"own": own}))
    assert found["stability"].values.tolist() == ["unstable", "stable"]
    endemic = found.sel(equilibrium="endemic")
    assert endemic["i"].item() == pytest.approx(0.75)
    assert endemic["eigenvalues"].values == pytest.approx([0, -0.45])


def test_the_diagram_has_no_branch_with_another_total():
    betas = np.linspace(0.05, 1.2, 12)
    found = hj.equilibria(shares(), along={"beta": betas})
    assert found["bifurcation"].item() == "forward"
    assert found["critical_r0"].item() == pytest.approx(1)
    assert found["special_kind"].values.tolist() == ["transcritical"]
    assert found["centre_manifold_a"].item() == pytest.approx(-2 * (B + GAMMA))
    expected = np.where(betas > B + D + GAMMA, 1 - (B + GAMMA) / (betas - D), np.nan)
    np.testing.assert_allclose(found["i"].isel(equilibrium=slice(1, None)), expected[:, None])


def test_each_group_may_have_its_own_total():
    found = hj.equilibria(shares(groups=(hj.axes(sex=["women", "men"]),)))
    endemic = found.sel(equilibrium="endemic")
    assert endemic["i"].values == pytest.approx([0.75, 0.75])
    assert endemic["stability"].item() == "stable"


def test_a_total_that_returns_at_a_fixed_rate_keeps_its_eigenvalue():
    found = hj.equilibria(shares(), {"d": [0, D]}).sel(equilibrium="endemic")
    np.testing.assert_allclose(found["eigenvalues"], [[-B, -0.75], [0, -0.45]])
