"""What must hold at any state, checked on the equations alone, since solving them takes long to compile."""

import jax
import numpy as np
import pytest

import hivjax as hj
from hivjax.compiler.programs import hasty_jit
from hivjax.core.axes import in_force
from hivjax.models._populations.equations import Dynamics
from hivjax.models._populations.groups import KEY_POPULATIONS, Strata

TRANS_WOMEN = hj.models.KeyPopulation(
    "trans_women", sex="men", contact="sex between men", share=0.002, years=30, acts=20
)
WOMEN, MEN = [0, 2], [1, 3, 4, 5]


def at_random(model, function, seed=0):
    """`function(t, x, u, p)` of the model's system, at a random state and with its values scattered."""
    system, generator = model.system, np.random.default_rng(seed)
    p, x = system.start(model.values * generator.uniform(0.8, 1.0, len(model.values)))
    x = [generator.uniform(1e3, 1e5, each.shape) for each in x]
    return jax.tree.map(np.asarray, hasty_jit(function)(2012.3, x, [], p))


def test_partnerships_balance_between_the_two_sides():
    model, dynamics = hj.models.populations, Dynamics(Strata(KEY_POPULATIONS))
    group, age, _, _ = dynamics.strata.axes

    @in_force(model.axes)
    def acts(*txup):
        x, _, p = model.system.named(*txup[1:])
        people, young_men = dynamics.population(x), group["men"] * age["15-24"]
        sex_workers = group["FSW"] * age["25-34"]
        return [
            [(people * one * contact(p, people, people * other)).sum() for one, other in (pair, pair[::-1])]
            for contact, pair in (
                (dynamics.between_sexes, (young_men, sex_workers)),
                (dynamics.within_contacts, (group["clients"], sex_workers)),
            )
        ]

    his, hers = np.transpose(at_random(model, acts))
    assert (his > 0).all()
    np.testing.assert_allclose(his, hers, rtol=1e-12)


def test_with_other_groups_every_infection_is_passed_on_by_somebody():
    model = hj.models.populations_with(drop="PWID", add=[TRANS_WOMEN])
    acquired, passed_on = at_random(
        model,
        lambda *txup: [model.system.output(n, *txup) for n in ("new_infections", "infections_passed_on")],
    )
    assert passed_on.sum() == pytest.approx(acquired.sum(), rel=1e-12)
    assert (acquired.reshape(6, -1).sum(axis=1) > 0).all()
    assert "services_trans_women" in model.programmes and "services_PWID" not in model.programmes


def test_people_change_group_only_within_their_sex():
    dynamics = Dynamics(Strata(KEY_POPULATIONS))
    returns = dynamics.strata.returns_to
    assert returns[2].tolist() == [1, 0, 0, 0, 0, 0] and (returns[3:].argmax(axis=1) == 1).all()
    assert not returns[np.ix_(WOMEN, MEN)].any() and not returns[np.ix_(MEN, WOMEN)].any()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"drop": "FWS"}, "no key population 'FWS'.*FSW"),
        ({"drop": "FSW"}, "clients would have no partners"),
        ({"add": ["prisoners"]}, "KeyPopulation"),
        ({"add": [KEY_POPULATIONS[0]]}, "a group 'FSW' already"),
    ],
)
def test_groups_that_cannot_be(changes, message):
    with pytest.raises(hj.HivjaxError, match=message):
        hj.models.populations_with(**changes)


@pytest.mark.parametrize(
    ("field", "value"), [("sex", "male"), ("contact", "sex"), ("share", 2), ("years", 0)]
)
def test_a_groups_values_are_checked(field, value):
    given = {"sex": "men", "contact": "injects", "share": 0.01, "years": 5, "acts": 10} | {field: value}
    with pytest.raises(hj.HivjaxError, match=f"key population 'prisoners' has {field}"):
        hj.models.KeyPopulation("prisoners", **given)
