"""hivjax is right, and quiet, on random models. `experiments/random_models.py 8 9 --show` prints one."""

import pytest

from . import checks
from .by_hivjax import build

# Chosen for their features, and so that checks of one model share its compiled programs.
QUICK = {
    2: ("paths", "r0", "stability"),  # a guard; a short pulse at a date typed in; shares of 3e7 people
    8: ("paths", "ensemble", "kernels"),  # 100 people; importation; slides along a threshold
    12: ("paths", "ensemble", "invariance"),  # two pulses whose dates differ by draw; weeks
    16: ("forward",),  # crosses two thresholds
}
SLOW = {
    0: ("paths",),  # two thresholds and a quota at once
    2: ("axes_paths",),
    3: ("paths",),  # twelve states; importation; a quota
    4: ("paths", "optimum", "axes_paths", "axes_r0"),  # two strains; importation; a Gaussian pulse
    5: ("paths", "r0", "r0_invariance", "stability"),  # co-infection; days
    7: ("paths", "invariance", "forward"),  # two thresholds, and slides
    9: ("paths", "reverse", "r0", "optimum"),  # three guards, and slides
    10: ("paths", "ensemble", "kernels"),  # a threshold, a quota and a pulse
    11: ("elasticities",),  # crosses a threshold
    16: ("paths", "reverse", "axes_paths"),
    22: ("paths", "r0", "stability", "elasticities"),  # co-infection; a capacity; two pulses
    295: ("paths", "forward"),  # a quota ends an epidemic that could grow again
    475: ("paths",),  # a guard and a quota meet zero together
}
# Each compiles a constrained search of its own.
BOUNDED = {
    0: ("terminal_bound",),  # at least; a state of 3e-8
    1: ("state_bound",),
    2: ("mixed_bound", "terminal_bound"),  # two controls
    3: ("total_budget",),  # twelve states; two controls at different prices
}


EXHAUSTIVE = pytest.mark.slow, pytest.mark.exhaustive


def cases(table, *marks):
    return [pytest.param(seed, check, marks=marks) for seed, names in table.items() for check in names]


@pytest.mark.parametrize(
    ("seed", "check"), cases(QUICK) + cases(SLOW, *EXHAUSTIVE) + cases(BOUNDED, *EXHAUSTIVE)
)
def test_random_model(seed, check):
    verdict = checks.judge(check, seed)
    assert verdict.outcome == "ok", verdict.detail


@pytest.mark.parametrize(
    ("seed", "check", "factor"),
    [
        (12, "paths", 1.001),
        (2, "r0", 1.01),
        (2, "r0", 0.99),
        pytest.param(4, "optimum", 1.05, marks=pytest.mark.slow),
    ],
)
def test_a_check_notices_a_slightly_wrong_rate(monkeypatch, seed, check, factor):
    def spoilt(model):
        exits = {name: factor * rate for name, rate in model.values.items() if name.startswith("k_exit")}
        return build(model.with_values(exits))

    monkeypatch.setattr(checks, "build", spoilt)
    assert checks.judge(check, seed).outcome == "wrong"
