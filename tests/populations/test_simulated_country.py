import numpy as np
import pytest

import hivjax as hj

pytestmark = pytest.mark.slow
MODEL = hj.models.populations


@pytest.fixture(scope="module")
def fit():
    return hj.fit(MODEL, hj.models.SIMULATED_GROUPS, method="laplace", starts=2, draws=200)


def shares(model, draws=None):
    counts = hj.infections_by_group(model, draws, years=(2015, 2024))
    counts = counts[["acquired", "passed_on", "attributable"]]
    return counts / counts["acquired"].sum("group")


def test_the_fit_is_sound_and_opens_again(fit, tmp_path):
    assert fit.problems == [] and fit.diagnostics["inside"] > 0.85
    again = hj.open_fit(fit.save(tmp_path).parent)
    assert again.assumptions == fit.assumptions
    np.testing.assert_array_equal(again.model.values, fit.model.values)


def test_the_true_shares_of_infections_are_inside_the_intervals(fit):
    true, found = shares(MODEL).squeeze(), shares(fit.model, fit)
    lower, upper = (found.quantile(level, "draw") for level in (0.005, 0.995))  # 18 shares are judged
    assert ((lower <= true) & (true <= upper)).to_array().all()
    assert (upper - lower).to_array().max() < 0.5
    np.testing.assert_allclose(found["passed_on"].sum("group"), 1, rtol=1e-6)
