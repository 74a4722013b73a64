import numpy as np
import pandas as pd
import pytest
from numpyro.distributions import Delta, Normal, Poisson, TransformedDistribution
from numpyro.distributions.transforms import AffineTransform

import hivjax as hj

GOOD = {"indicator": "I", "year": [1, 2, 3, 4], "value": [800, 670, 550, 450]}
COUNTS = {"I": hj.Series("I", "poisson")}


@pytest.mark.parametrize(
    ("columns", "options", "message"),
    [
        (
            {"value": [61, 107, 16, 211]},
            {"series": {"I": hj.Series("loss", "poisson", cumulative=True)}},
            "row of 'I' for 3 falls from 107 to 16",
        ),
        ({"value": [800, 0, 5, 4]}, {}, "for 2 is 0, which has no logarithm"),
        ({"value": [800, 1.5, 5, 4]}, {"series": COUNTS}, "for 2 is 1.5, which is no count"),
        ({"value": [800, "many", 5, 4]}, {}, "for 2 has value 'many'"),
        ({"value": [800, np.inf, 5, 4]}, {}, "for 2 has value inf"),
        ({"year": [1, 2, 2, 4]}, {}, "for 2 appears twice"),
        ({"year": [2001, 2002, 2003, 2004]}, {}, "outside the model's span.*origin"),
        ({"year": [0, 1, 2, 3]}, {"series": {"I": "loss"}}, "period that ends at time 0"),
        ({"lower": 900, "upper": 100}, {}, "crossed bounds"),
        ({"censoring": "about"}, {}, "give '<', '>' or nothing"),
        ({"area": ["A", "A", "B", "B"]}, {}, "hold 2 areas.*--area"),
        ({"area": "Malawi"}, {"area": "Malawee"}, "did you mean 'Malawi'"),
        ({"indicator": "cases"}, {}, "none of the data's indicators"),
        ({}, {"series": {"I": "los"}}, "did you mean 'loss'"),
        ({}, {"series": {"i": "I"}}, "no values of 'i'"),
        ({}, {"free": None}, "no values of model 'decay' are free"),
        ({}, {"free": ["c"]}, "'c' has no prior"),
        ({}, {"free": {"cc": (0, 1)}}, "did you mean 'c'"),
        ({}, {"free": {"c": (1, 0)}}, "crossed"),
        ({}, {"free": {"c": (1, 1)}}, "has no width"),
        ({}, {"free": {"c": Poisson(3)}}, "is discrete"),
        ({}, {"free": {"c": TransformedDistribution(Poisson(3), AffineTransform(0, 0.1))}}, "is discrete"),
        ({}, {"free": {"I": Delta(900.0)}}, "is discrete"),
        ({}, {"free": {"I": Normal(10, 10)}}, "start negative"),
        ({}, {"fixed": ["c"]}, "both free and fixed"),
        ({}, {"method": "nut"}, "did you mean 'nuts'"),
        ({}, {"years": (3, 1)}, "swap them"),
        ({}, {"draws": 10**9}, "draws is"),
    ],
)
def test_bad_input_is_refused_by_name(decay, columns, options, message):
    with pytest.raises(hj.HivjaxError, match=message):
        hj.fit(decay, pd.DataFrame(GOOD | columns), **{"free": {"c": (0, 1)}} | options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"likelihood": "poison"}, "did you mean 'poisson'"),
        ({"likelihood": "poisson", "correlation": 0.5}, "no sd or correlation"),
        ({"correlation": 1}, "from 0 to 0.999"),
        ({"sd": -1}, "above zero"),
        ({"dispersion": 3}, "has a dispersion"),
    ],
)
def test_a_series_checks_itself(options, message):
    with pytest.raises(hj.HivjaxError, match=message):
        hj.Series("I", **options)


def test_national_asks_for_one_figure_without_a_population():
    data = hj.read_data(hj.models.SIMULATED_COUNTRY).query("indicator != 'population'")
    with pytest.raises(hj.HivjaxError, match="needs the population"):
        hj.fit(hj.models.national, data)
    with pytest.raises(hj.HivjaxError, match="not in thousands or millions"):
        hj.fit(hj.models.national.replace(parameters={"population": 12.3}), data)
