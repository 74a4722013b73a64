import numpy as np
import pytest

import hivjax as hj

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("name", ["media_treatment", "aware_sica"])  # a media level; 230 million people
def test_large_populations_average_to_the_differential_equations(name):
    model = getattr(hj.models, name)
    exact, noisy = hj.simulate(model), hj.simulate(model, demographic=True, replicates=64)
    for variable in (*model.states, "new_infections", "objective"):
        gap = np.abs(noisy[variable].mean("draw") - exact[variable])
        assert (gap <= 5 * noisy[variable].std("draw") / 8 + 2e-3 * np.abs(exact[variable]).max()).all()
    for state in model.states:
        assert (noisy[state] >= 0).all()
        assert (noisy[state] % 1 == 0).all() == (state != "M")


def test_noise_on_transmission_awareness_and_treatment():
    model = hj.models.media_treatment
    noise, leaving = (
        {"beta": 0.3, "awareness_I": 0.3, "treatment": 0.3},
        [f for f in model.system.flows if "death" in f],
    )
    result = hj.simulate(
        model, hj.sample(model, 32), {"u2": 0.5}, totals=["recruitment", *leaving], noise=noise
    )
    people = result[[state for state in model.states if state != "M"]].to_dataarray()
    net = (result["recruitment"] - sum(result[flow] for flow in leaving)).cumsum("time")
    assert (people >= 0).all()
    np.testing.assert_allclose(people.sum("variable") - net, 21200, rtol=1e-10)
