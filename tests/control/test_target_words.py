import pytest

import hivjax as hj
from hivjax.control.targets import listed_targets


def test_words_stand_for_a_target():
    system = hj.models.seiat.system
    expected = hj.Target(("I",), at_most=50, always=True)
    assert listed_targets(system, "I <= 50 always") == [expected]
    assert listed_targets(system, [expected, "I <= 50 always"]) == [expected] * 2


@pytest.mark.parametrize(
    "target",
    [
        lambda: "u1 * S <= 50 always",
        lambda: "I + A <= 50",
        lambda: hj.Target("u1*S", at_most=50),
        lambda: hj.Target(lambda t, x, u, p: u.u1 * x.S, at_most=50),
    ],
)
def test_a_bound_on_a_formula_is_told_to_name_an_output(target):
    with pytest.raises(hj.HivjaxError, match="make it one of the model's outputs"):
        hj.optimize(hj.models.seiat, targets=target())
