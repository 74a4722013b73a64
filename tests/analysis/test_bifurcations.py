"""Bifurcation diagrams, against closed forms."""

import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr

import hivjax as hj
from hivjax import Flow

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture(scope="module")
def sis():
    """Infections β S I (1 + k I / N) / N, and recoveries γ I. In shares, 1 / R0 = (1 - i) (1 + k i).

    `bump` adds infections only near I = N / 2 and `ring` = 1, which makes an isola."""

    def flows(t, x, u, p):
        people = x.S + x.I
        share = x.I / people
        ring = jnp.exp(-40 * (share - 0.5) ** 2 - (p.ring - 1) ** 2)
        force = p.beta * share * (1 + p.k * share) * x.S + p.bump * ring * x.I
        return {"infection": Flow("S", "I", force, infection=True), "recovery": Flow("I", "S", p.gamma * x.I)}

    parameters = {"beta": 0.5, "gamma": 0.25, "k": 0, "bump": 0, "ring": 1}
    return hj.Model(name="sis", flows=flows, initial={"S": 990, "I": 10}, parameters=parameters, span=(0, 9))


@pytest.fixture(scope="module")
def capped():
    def flows(t, x, u, p):
        return {
            "infection": Flow("S", "I", p.beta * x.S * x.I / (x.S + x.I), infection=True),
            "recovery": Flow("I", "S", 0.1 * x.I + jnp.minimum(0.5 * x.I, p.most) + p.jump * (x.I > 300)),
        }

    parameters = {"beta": 0.5, "most": 20, "jump": 0}
    return hj.Model(name="cap", flows=flows, initial={"S": 990, "I": 10}, parameters=parameters, span=(0, 9))


@pytest.fixture(scope="module")
def backward(sis):
    return hj.equilibria(sis.replace(parameters={"k": 8}), along={"beta": np.linspace(0.05, 0.4, 36)})


def test_the_forward_bifurcation_of_a_closed_sis_model(sis):
    betas = np.linspace(0, 1, 41)
    found = hj.equilibria(sis, along={"beta": betas})
    assert (found.bifurcation, found.critical_r0) == ("forward", 1)
    assert found.special_kind.values.tolist() == ["transcritical"]
    assert found.special_value.item() == pytest.approx(0.25, rel=1e-10)
    assert found.centre_manifold_a.item() == pytest.approx(-2 * 0.25 / 1000)
    assert found.centre_manifold_b.item() == pytest.approx(1)
    assert found.I[11:, 1].values == pytest.approx(1000 * (1 - 0.25 / betas[11:]))
    assert found.branch_endemic.values.tolist() == [False, True]
    curve = found.isel(branch=1).dropna("branch_step", subset=["branch_value"])
    assert curve.branch_I.values == pytest.approx(1000 * (1 - 0.25 / curve.branch_value.values), abs=1e-9)


def test_b_takes_in_the_movement_of_the_disease_free_state(sirs):
    """w = (-(γ + μ), μ, γ) / (γ + μ), since the recovered count as infected, and v = (0, 1 / w_I, 0)."""
    model = sirs.replace(parameters={"beta": 0, "mass": 1e-3, "mu": 0.02})
    found = hj.equilibria(model, along={"births": np.geomspace(1e4, 1e-2, 7)})
    assert found.special_value.item() == pytest.approx(0.02 * 0.27 / 1e-3, rel=1e-9)
    assert found.centre_manifold_a.item() == pytest.approx(-2e-3)
    assert found.centre_manifold_b.item() == pytest.approx(1e-3 / 0.02)
    assert found.I[:4, 1].values == pytest.approx(found.births.values[:4] / 0.27 - 20)


def test_a_backward_bifurcation_folds_at_the_critical_r0(backward):
    critical = 4 * 8 / 9**2
    assert backward.bifurcation == "backward" and backward.critical_r0 == pytest.approx(critical, rel=1e-10)
    assert backward.special_kind.values.tolist() == ["fold", "transcritical"]
    assert backward.special_value.values == pytest.approx([0.25 * critical, 0.25], rel=1e-10)
    assert backward.special_I.values == pytest.approx([1000 * 7 / 16, 0], rel=1e-8)
    assert backward.centre_manifold_a[1] == pytest.approx(2 * 0.25 * 7 / 1000)


def test_each_draw_has_its_own_bifurcation(sis):
    draws = {"k": [0.5, 1, 3, 1000, np.nan]}
    with pytest.warns(hj.HivjaxWarning, match="2 of 10"):
        found = hj.equilibria(sis, draws, along={"gamma": [0.1, 2]})
    assert found.bifurcation.values.tolist() == ["forward", "degenerate", "backward", "backward", ""]
    # The fold of the fourth lies outside the range.
    assert found.critical_r0.values == pytest.approx([1, 1, 0.75, np.nan, np.nan], nan_ok=True)
    assert found.centre_manifold_b[:4, 0].values == pytest.approx(-1)
    assert hj.summary(found, "bifurcations").loc["fold", "share_present"] == 0.25
    assert hj.plot(found).axes


def test_a_starting_value_moves_a_conserved_total(sirs):
    model = sirs.replace(parameters={"beta": 0, "mass": 1e-3, "waning": 0.1})
    found = hj.equilibria(model, along={"S": [0, 1000]})
    assert found.special_value.item() == pytest.approx(240)
    assert found.centre_manifold_b.item() == pytest.approx(1e-3)


def test_an_epidemic_that_burns_out_has_a_threshold_and_no_bifurcation(closed_sir, sirs):
    for model in (closed_sir, sirs):
        found = hj.equilibria(model, along={"beta": [0.1, 0.6]})
        assert (found.special_kind.item(), found.bifurcation) == ("threshold", "undefined")
        assert found.special_value.item() == pytest.approx(0.25) and np.isnan(found.critical_r0)


def test_an_isola_is_one_closed_branch(sis):
    model = sis.replace(parameters={"beta": 0, "bump": 0.5})
    found = hj.equilibria(model, along={"ring": np.linspace(-1, 3, 50)})
    assert found.special_kind.values.tolist() == ["fold", "fold"]
    assert found.special_value.values == pytest.approx(1 + np.sqrt(np.log(2)) * np.array([-1, 1]))
    curve = found.branch_I[1].dropna("branch_step").values
    assert found.sizes["branch"] == 2 and curve[0] == curve[-1]
    inside = np.abs(found.ring - 1) < np.sqrt(np.log(2))
    assert ((found.stability[:, 1:] != "absent") == inside).all()


@pytest.mark.parametrize("size", [1e3, 1e9])
def test_a_forward_branch_folds_back_at_a_corner(capped, size):
    """Treatment is full at I = 40. Past that, β I (1 - I / N) = 0.1 I + 20."""
    found = hj.equilibria(capped.replace(initial={"S": size - 10}), along={"beta": np.linspace(0.7, 0, 15)})
    fold = np.roots([1, -0.2 - 80 / size, 0.01]).max()
    assert found.special_kind.values.tolist() == ["fold", "transcritical", "fold"]
    assert found.special_value.values == pytest.approx([fold, 0.6, 0.6 / (1 - 40 / size)], rel=1e-8)
    assert found.special_I[2] == pytest.approx(40, rel=1e-6)
    assert found.bifurcation == "forward" and found.critical_r0 == pytest.approx(fold / 0.6)
    assert found.sizes["branch"] == 2
    if size == 1000:
        assert found.I.sel(beta=0.5, method="nearest").values[:3] == pytest.approx([0, 746.41016, 53.589838])


def test_a_branch_that_ends_at_a_jump_is_reported(capped):
    with pytest.warns(hj.HivjaxWarning) as caught:
        found = hj.equilibria(capped.replace(parameters={"jump": 30, "most": 0}), along={"beta": [0.05, 0.5]})
    assert any("could not be followed past beta" in str(each.message) for each in caught)
    assert not found.branches_complete and np.isnan(found.critical_r0)
    assert found.I[1, 1] == pytest.approx(np.roots([-0.5e-3, 0.4, -30]).max())


def test_a_hopf_point_and_no_neutral_saddle():
    """The cycle of Rosenzweig and MacArthur, with infection in the place of predation."""

    def flows(t, x, u, p):
        return {
            "birth": Flow(None, "S", x.S),
            "crowding": Flow("S", None, x.S**2 / p.room),
            "infection": Flow("S", "I", 3 * x.S * x.I / (1 + x.S), infection=True),
            "death": Flow("I", None, x.I),
        }

    model = hj.Model(
        name="cycle", flows=flows, initial={"S": 1, "I": 0.1}, parameters={"room": 1}, span=(0, 9)
    )
    found = hj.equilibria(model, along={"room": [0.2, 5]})
    assert found.special_kind.values.tolist() == ["transcritical", "Hopf"]
    assert found.special_value.values == pytest.approx([0.5, 2], rel=1e-9)
    assert found.special_frequency[1] == pytest.approx(np.sqrt(0.5))


def test_two_strains_invade_each_other():
    """The second takes over cases of the first, so they coexist between the two invasion thresholds."""

    def flows(t, x, u, p):
        return {
            "first": Flow("S", "A", 0.4 * x.S * x.A, infection=True),
            "second": Flow("S", "B", p.beta * x.S * x.B, infection=True),
            "takeover": Flow("A", "B", p.takeover * p.beta * x.A * x.B, infection=True),
            **{f"cure_{s}": Flow(s, "S", 0.1 * x[s]) for s in "AB"},
        }

    initial, parameters = {"S": 0.8, "A": 0.1, "B": 0.1}, {"beta": 0.2, "takeover": 0.5}
    model = hj.Model(name="two", flows=flows, initial=initial, parameters=parameters, span=(0, 9))
    found = hj.equilibria(model, along={"beta": np.linspace(0.02, 0.6, 30)})
    ousted = np.roots([0.5, 0.05, -0.04]).max()
    assert found.special_value.values == pytest.approx([0.1, 0.1 / 0.625, ousted], rel=1e-9)
    assert found.special_strains.values.tolist() == ["", "A", "B"]
    assert found.special_invader.values.tolist() == ["B", "B", "A"]
    assert sorted(found.branch_strains[:, 5].values) == ["", "A", "A, B", "B"]
    # With no takeover they swap places along a line of equilibria, which holds no special point.
    found = hj.equilibria(model.replace(parameters={"takeover": 0}), along={"beta": [0.02, 0.6]})
    assert found.special_value.values == pytest.approx([0.1, 0.4, 0.4])
    assert found.special_direction.values.tolist() == ["forward", "degenerate", "degenerate"]


def test_the_figure_is_joined_through_the_fold(backward):
    axes = hj.plot(backward).axes[0]
    lines = {line.get_label(): line for line in axes.lines}
    stable, unstable = lines["endemic, stable"], lines["endemic, unstable"]
    assert (stable.get_linestyle(), unstable.get_linestyle()) == ("-", "--")
    fold = lines["fold"].get_xydata()[0].tolist()
    assert fold in stable.get_xydata().tolist() and fold in unstable.get_xydata().tolist()


def test_a_diagram_is_summarised_selected_and_saved(backward, tmp_path):
    backward.to_zarr(tmp_path / "diagram.zarr", consolidated=False, zarr_format=2)
    loaded = xr.open_zarr(tmp_path / "diagram.zarr", consolidated=False).load()
    assert loaded.special_kind.values.tolist() == ["fold", "transcritical"]
    for each in (backward, backward.sel(equilibrium="endemic")):
        table = hj.summary(each, "bifurcations")
        assert table.index.tolist() == ["fold", "transcritical"]
        assert "lowest R0" in table.loc["fold", "meaning"] and "backward" in table["meaning"].iloc[1]
    one = backward.sel(beta=0.2, method="nearest")
    assert hj.summary(one)["stability"].tolist() == ["stable", "stable", "unstable"]
    assert len(hj.plot(one).axes) == 3


def test_the_plain_summary_lists_the_equilibria_at_each_value(backward):
    table = hj.summary(backward)
    assert table.index.names == ["beta", "equilibrium"]
    assert table.columns.tolist() == ["S", "I", "leading_eigenvalue", "stability"]
    assert len(table) == (backward.stability != "absent").sum()
    with pytest.raises(hj.HivjaxError, match="give 'bifurcations'"):
        hj.summary(backward, "folds")  # pyright: ignore[reportArgumentType]


def test_a_diagram_without_its_branches_is_still_drawn_along_the_value(backward):
    bare = backward.drop_dims(["branch", "branch_step", "special"])
    assert hj.plot(bare).axes[0].get_xlabel() == "beta"
    with pytest.raises(hj.HivjaxError, match="no bifurcations"):
        hj.summary(bare, "bifurcations")


def test_a_range_that_starts_at_the_threshold_does_not_show_a_backward_branch_end(sis):
    along = {"beta": [0.25, 0.5]}
    assert hj.equilibria(sis, along=along).critical_r0 == 1
    assert np.isnan(hj.equilibria(sis.replace(parameters={"k": 8}), along=along).critical_r0)


def test_a_value_just_past_the_threshold_does_not_hide_it(sis):
    assert hj.equilibria(sis, along={"beta": [0.1, 0.25 + 3e-12, 0.47]}).bifurcation == "forward"


def test_the_branches_that_break_a_symmetry_are_followed():
    """A = B = (β - 1) / 3 gives way at 0.2, to states with A + B = β - 1.2 and A B = 0.1 (A + B)."""

    def flows(t, x, u, p):
        found = {}
        for own, other in ("AB", "BA"):
            found[f"infection_{own}"] = Flow(None, own, p.beta * x[own], infection=True)
            found[f"loss_{own}"] = Flow(own, None, x[own] * (1 + x[own] + 2 * x[other]))
            found[f"move_{own}"] = Flow(own, other, 0.1 * x[own])
        return found

    model = hj.Model(name="two", flows=flows, initial={"A": 1, "B": 1}, parameters={"beta": 2}, span=(0, 1))
    found = hj.equilibria(model, along={"beta": [0.5, 2.2, 3]})
    assert found.special_kind.values.tolist() == ["transcritical", "branch point"]
    assert found.special_value.values == pytest.approx([1, 1.6], rel=1e-6)
    assert (found.stability == "stable").sum("equilibrium").values.tolist() == [1, 2, 2]
    one = found.sel(beta=2.2)
    stable = np.sort(one.A.values[one.stability.values == "stable"])
    assert stable == pytest.approx(0.5 + np.sqrt(0.15) * np.array([-1, 1]))


@pytest.mark.slow
def test_stability_changes_at_a_corner():
    """At I = 0.5, where β = 0.2, the trace of the Jacobian leaps from -0.2 to 0.5."""

    def flows(t, x, u, p):
        force = p.beta * x.I * (1 + 1.4 * jnp.maximum(x.I - 0.5, 0))
        return {
            "birth": Flow(None, "S", 1),
            "death": Flow("S", None, 0.1 * x.S),
            "infection": Flow("S", "I", force * x.S, infection=True),
            "removal": Flow("I", None, x.I),
        }

    model = hj.Model(name="kink", flows=flows, initial={"S": 9, "I": 1}, parameters={"beta": 1}, span=(0, 1))
    found = hj.equilibria(model, along={"beta": [0.05, 0.3]})
    assert found.special_kind.values.tolist() == ["transcritical", "corner"]
    assert found.special_value.values == pytest.approx([0.1, 0.2], rel=1e-6)


def test_one_value_has_no_branches(sis):
    found = hj.equilibria(sis, along={"beta": [0.5]})
    assert found.I.values.tolist() == [[0, pytest.approx(500)]]
    assert found.branch_value.isnull().all() and set(found.to_dataframe()["I"].round()) == {0, 500}
    assert hj.summary(found, "bifurcations").empty and hj.plot(found).axes


@pytest.mark.slow
def test_a_branch_leaves_the_non_negative_region():
    def flows(t, x, u, p):
        return {
            "infection": Flow("S", "I", p.beta * x.I * (x.S + 0.2), infection=True),
            "recovery": Flow("I", "S", x.I),
        }

    model = hj.Model(name="over", flows=flows, initial={"S": 1, "I": 0}, parameters={"beta": 2}, span=(0, 1))
    with pytest.warns(hj.HivjaxWarning, match="non-negative region"):
        found = hj.equilibria(model, along={"beta": np.linspace(0.5, 9.5, 10)})
    assert found.branches_complete and found.branch_value[1].max() == pytest.approx(5, rel=1e-6)
    assert (found.stability[:, 1] != "absent").values.tolist() == [False] + [True] * 4 + [False] * 5


@pytest.mark.slow
def test_a_state_that_empties_at_a_corner_does_not_end_the_branch():
    def flows(t, x, u, p):
        return {
            "birth": Flow(None, "S", 20),
            "infection": Flow("S", "I", 0.3 * x.S * x.I / (x.S + x.I + x.T), infection=True),
            "treatment": Flow("I", "T", 0.5 * jnp.maximum(x.I - p.start, 0)),
            **{f"death_{s}": Flow(s, None, (0.02 + 0.05 * (s == "I")) * x[s]) for s in x},
        }

    initial = {"S": 990, "I": 10, "T": 0}
    model = hj.Model(name="late", flows=flows, initial=initial, parameters={"start": 40}, span=(0, 1))
    found = hj.equilibria(model, along={"start": np.geomspace(10, 1e3, 5)})
    assert found.sizes["branch"] == 2 and found.branches_complete
    assert found.branch_value[1].dropna("branch_step").values[[0, -1]].tolist() == [10, 1e3]
    assert found.I[-1, 1] == pytest.approx(1840 / 7)


@pytest.mark.slow
def test_a_rate_with_no_second_derivative_has_no_direction():
    def flows(t, x, u, p):
        return {
            "infection": Flow("S", "I", p.beta * x.S * x.I, infection=True),
            "recovery": Flow("I", "S", x.I + x.I**1.5),
        }

    model = hj.Model(name="root", flows=flows, initial={"S": 1, "I": 0}, parameters={"beta": 2}, span=(0, 1))
    found = hj.equilibria(model, along={"beta": [0.5, 2]})
    assert found.bifurcation == "undefined" and np.isnan(found.centre_manifold_a.item())
