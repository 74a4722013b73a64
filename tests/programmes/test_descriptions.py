import pickle

import numpy as np
import pytest
from scipy import stats

import hivjax as hj
from hivjax.core.estimates import Estimate

PREP = {"targets": "S", "unit_cost": (60, 40, 90, "a study"), "effects": {"risk": {"ratio": 0.3}}}


@pytest.mark.parametrize(
    ("given", "meant"),
    [
        (60, Estimate(60, 60, 60)),
        ((60, "a study"), Estimate(60, 60, 60, "a study")),
        ([60, 40, 90], Estimate(60, 40, 90)),
        ({"value": 60, "low": 40, "high": 90, "source": "a study"}, Estimate(60, 40, 90, "a study")),
    ],
)
def test_the_forms_of_a_number(given, meant):
    assert hj.Programme(targets="S", unit_cost=given).unit_cost == meant


def test_a_range_is_two_triangles_that_meet_at_the_median():
    levels = np.linspace(0, 1, 101)
    found = Estimate(60, 40, 200).quantiles(levels)
    assert found[:51] == pytest.approx(stats.triang(1, 40, 20).ppf(2 * levels[:51]))
    assert found[50:] == pytest.approx(stats.triang(0, 60, 140).ppf(2 * levels[50:] - 1))


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"unit_cost": (60, 90)}, r"unit_cost is \(60, 90\); give a number, or \(value, low, high\)"),
        ({"unit_cost": (40, 60, 90)}, "unit_cost is 40, outside its range"),
        ({"unit_cost": "60"}, "give one finite number"),
        ({"unit_cost": 0}, "above zero"),
        ({"unit_cost": None}, "there is no unit_cost"),
        ({"unit_cots": 3}, "did you mean 'unit_cost'"),
        ({"unit_cost": {"value": 40, "low": 60, "high": 90}}, "change its low and high too"),
        ({"coverage": (30, 20, 40)}, "coverage is 30, which is over 1; shares are from 0 to 1"),
        ({"coverage": (0.3, 0.2, 40)}, "has a range up to 40, which is over 1"),
        ({"coverage": (0, 0, 0.1)}, "may or may not be 0"),
        ({"coverage": 0.8, "saturation": 0.8}, "at most 0.792"),
        ({"coverage": 0.2, "spending": 9}, "leave out the least sure"),
        ({"effects": {"risk": 0.3}}, "one ratio or one addition"),
        ({"effects": {"risk": {"ratio": -1}}}, "negative"),
        ({"targets": ()}, "there are no targets"),
        ({"places": "T", "coverage": 0.5}, "no coverage or saturation"),
        ({"excess_leave_by": "stop_T"}, "for a programme with places"),
        ({"floor": "half"}, "such as '50%'"),
    ],
)
def test_a_mistake_names_the_programme_and_the_fix(change, words):
    with pytest.raises(hj.HivjaxError, match=f"in programme 'prep', .*{words}"):
        hj.Programmes({"prep": PREP | change})


def test_changes_merge_add_and_drop():
    old = hj.Programmes({"prep": PREP | {"coverage": 0.1}, "admin": {"spending": 5}}, overlap="nested")
    changes = {"spending": 1e4, "effects": {"risk": None, "die": {"adds": -0.1}}}
    new = old.replace({"prep": changes, "admin": None, "art": {"places": "T", "unit_cost": 100}})
    assert list(new) == ["prep", "art"] and new.overlap == "nested"
    assert (new["prep"].coverage, new["prep"].unit_cost) == (None, old["prep"].unit_cost)
    assert list(new["prep"].effects) == ["die"] and list(old["prep"].effects) == ["risk"]
    assert pickle.loads(pickle.dumps(new)) == new != old


def test_a_misspelt_programme_is_noticed():
    known = hj.Programmes({"prep": PREP})
    for change in ({"unit_cost": 3}, None):
        with pytest.raises(hj.HivjaxError, match="did you mean 'prep'"):
            known.replace({"perp": change})
    with pytest.warns(hj.HivjaxWarning, match="new overhead; did you mean 'prep'"):
        known.replace({"perp": {"spending": 3}})


def test_a_models_own_programmes_change_no_equation(clinic):
    own = clinic.replace(programmes={"prep": PREP})
    assert isinstance(own.programmes, hj.Programmes) and own.system is clinic.system
    assert own.replace(parameters={"risk": 0.1}).programmes == own.programmes
