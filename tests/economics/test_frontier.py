import itertools

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import optimize, stats

from hivjax.economics import frontier, net_benefit
from hivjax.errors import HivjaxError

NAN = float("nan")
# From the tests of the R package dampack.
COSTS, EFFECTS = [5000, 12000, 10000, 25000, 35000, 55000], [1, 1.5, 2, 3, 4, 5]


def test_simple_and_extended_dominance():
    table = frontier(COSTS, EFFECTS, names=list("abcdef"))
    assert table.status.tolist() == ["frontier", "dominated", "frontier", "extended", "frontier", "frontier"]
    np.testing.assert_allclose(table.icer, [NAN, NAN, 5000, NAN, 12500, 20000])
    assert table.compared_with.dropna().to_dict() == {"c": "a", "e": "c", "f": "e"}


def test_hiv_screening_of_paltiel_2006():
    months = np.array([277.25, 277.57, 277.78, 277.83, 277.76])
    table = frontier([26000, 27000, 28020, 28440, 29440], months / 12)
    np.testing.assert_allclose(table.icer, [NAN, 37500, 58285.71, 100800, NAN], rtol=1e-7)
    assert table.status.iloc[-1] == "dominated"


def test_a_run_of_extended_dominance_in_any_order():
    options = [(0, 0), (40, 1), (70, 2), (95, 3), (100, 4)]
    for order in itertools.permutations(options):
        table = frontier(*zip(*order, strict=True))
        assert table.status.tolist() == ["frontier" if cost in (0, 100) else "extended" for cost, _ in order]
        assert table.icer.dropna().tolist() == [25]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("costs", "effects", "kept"),
    [([5, 1, 3], [1, 9, 2], 1), ([2, 2], [1, 1], 0), ([7], [3], 0), ([0.3, 0.1 + 0.2], [1, 2], 1)],
)
def test_a_frontier_of_one(costs, effects, kept):
    table = frontier(costs, effects)
    assert table.status.tolist() == ["frontier" if i == kept else "dominated" for i in range(len(costs))]
    assert table.icer.isna().all()


def test_options_on_one_line_all_stay():
    assert set(frontier(np.arange(9) * 0.7, 23 + np.arange(9) * 0.1).status) == {"frontier"}


def test_harms_give_the_same_choice():
    gains, harms = frontier(COSTS, EFFECTS), frontier(COSTS, 30 - np.array(EFFECTS), higher_is_better=False)
    pd.testing.assert_frame_equal(gains.drop(columns="effect"), harms.drop(columns="effect"))


def test_labelled_inputs_are_matched_by_label():
    effects = xr.DataArray([[3, 5], [1, 1]], coords={"strategy": ["b", "a"]}, dims=["strategy", "draw"])
    assert frontier({"a": 0, "b": 30}, effects).icer["b"] == 10


@pytest.mark.parametrize("seed", range(10))
def test_the_frontier_is_what_no_mix_can_undercut(seed):
    costs, effects = np.random.default_rng(seed).random((2, 8))
    cheapest = [
        optimize.linprog(costs, A_ub=[-effects], b_ub=[-effect], A_eq=[np.ones(8)], b_eq=[1]).fun
        for effect in effects
    ]
    assert ((frontier(costs, effects).status == "frontier") == np.isclose(cheapest, costs)).all()


@pytest.mark.parametrize(
    ("costs", "effects", "message"),
    [
        ([1, 2], [1], "same options"),
        ([1, NAN], [1, 2], "cost of option 1 is not a finite number"),
        ([], [], "a number for each option"),
        (["a"], [1], "a number for each option"),
        ({"a": 1}, {"b": 1}, "label them alike"),
    ],
)
def test_bad_input(costs, effects, message):
    with pytest.raises(HivjaxError, match=message):
        frontier(costs, effects)


def test_acceptability_and_information_match_the_normal_closed_form():
    gain = stats.norm(2, 0.5).ppf((np.arange(20000) + 0.5) / 20000)
    table = net_benefit({"old": 0, "new": 100}, {"old": 0 * gain, "new": gain}, [40, 60])
    for threshold, rows in table.groupby("threshold"):
        mean, spread = 2 * threshold - 100, 0.5 * threshold
        new, z = rows.set_index("strategy").loc["new"], abs(mean) / spread
        assert new.net_benefit == pytest.approx(mean)
        assert new.upper == pytest.approx(mean + 1.96 * spread, abs=0.05)
        assert new.probability == pytest.approx(stats.norm.cdf(mean / spread), abs=1e-4)
        assert new.best == (mean > 0)
        evpi = spread * (stats.norm.pdf(z) - z * stats.norm.sf(z))
        assert rows.expected_loss.min() == pytest.approx(evpi, rel=1e-3)


def test_ties_share_the_probability_and_certainty_has_no_value():
    table = net_benefit([[1, 1, 5]] * 3, [[2, 2, 2]] * 3, 10)
    assert table.probability.tolist() == [0.5, 0.5, 0]
    assert table.expected_loss.tolist() == [0, 0, 4]
