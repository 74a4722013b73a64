import numpy as np
import pytest
from scipy.linalg import expm

import hivjax as hj

group = hj.axes(group=["low", "high"])
CONTACT = np.array([[0.05, 0.3], [0.02, 0.2]])  # over (who is infected, by whom)
LEAVING, START = 0.25, np.array([900.0, 100.0])


def flows(t, x, u, p):
    infection = p.beta * group.mix(CONTACT, p.infectiousness * x.I)
    return {
        "infection": hj.Flow(None, "I", infection, infection=True),
        "exit": hj.Flow("I", None, LEAVING * x.I),
    }


def passed_on(t, x, u, p):
    return p.beta * group(CONTACT.sum(axis=0)) * p.infectiousness * x.I


model = hj.Model(
    name="linear",
    flows=flows,
    axes=(group,),
    initial={"I": group(START)},
    parameters={"beta": 1.0, "infectiousness": group(1)},
    outputs={"infections_passed_on": hj.Total(passed_on)},
    span=(2000, 2030),
)


def person_years(contact, start, years):
    growth = contact - LEAVING * np.eye(2)
    return np.linalg.solve(growth, expm(years * growth) @ start - start)


@pytest.mark.parametrize("first", [2001, 2011])
def test_a_linear_epidemic_has_the_counts_of_its_matrix_exponential(first):
    found = hj.infections_by_group(model, {"beta": [0.8, 1.1]}, years=(first, first + 9))
    for draw, contact in enumerate([0.8 * CONTACT, 1.1 * CONTACT]):
        then = expm((first - 2001) * (contact - LEAVING * np.eye(2))) @ START
        lived = person_years(contact, then, 10)
        left = [(contact * kept @ person_years(contact * kept, then, 10)).sum() for kept in 1 - np.eye(2)]
        own = found.isel(draw=draw)
        np.testing.assert_allclose(own["acquired"], contact @ lived, rtol=1e-4)
        np.testing.assert_allclose(own["passed_on"], contact.sum(axis=0) * lived, rtol=1e-4)
        np.testing.assert_allclose(own["attributable"], (contact @ lived).sum() - left, rtol=1e-4)


@pytest.mark.parametrize(
    ("given", "years", "message"),
    [
        (hj.models.seiat, (1, 5), "give it a parameter 'infectiousness'"),
        (model, 2010, "give the first and the last"),
        (model, (2000, 2010), "rising years from 2001 to 2030"),
        (model, (2020, 2010), "rising years"),
    ],
)
def test_refusals(given, years, message):
    with pytest.raises(hj.HivjaxError, match=message):
        hj.infections_by_group(given, years=years)
