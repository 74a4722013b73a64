"""Fit screen_treat by NUTS to new infections from 2001 in Western and central Europe and North America.

The paper's population is far smaller than the region's, so a free scale multiplies the model's infections.
That is the same as scaling every state and the recruitment up, and the transmission coefficient down.
The series is the nearest here to the paper's. Six rates and three starting values are free too, under
assumed priors about the catalogue's values.

Measured on 2001 to 2024 of UNAIDS's 2025 release, in 23 s of CPU on an AMD EPYC: the median is inside the
bounds at all 24 points, with R-hat 1.006, an effective size of 672 and 0.33 % divergences. The scale is 105
(95 % credible interval 43 to 319). The fit is no support for the paper's values: it takes a third of the
paper's transmission coefficient, and one nearly flat series leaves the other rates close to their priors.
"""

import numpy as np
from _unaids import EUROPE, OUTPUT, read, timed
from numpyro.distributions import LogNormal

import hivjax as hj

RATES = ("alpha", "kappa", "beta", "psi", "gamma", "a")
STARTS = ("S", "E", "I2")


def main():
    data, paper = read(__doc__)[EUROPE], hj.models.screen_treat
    infections = hj.Total(lambda t, x, u, p: p.scale * paper.flows(t, x, u, p)["infection"].rate)
    model = paper.replace(
        parameters={"scale": 1.0},
        outputs={"scaled_infections": infections},
        units={"scaled_infections": "people"},
        descriptions={"scaled_infections": "new infections"},
    )
    values = {**paper.parameters, **paper.initial}
    # Assumed priors: about the catalogue's values, within a factor of e either way.
    free = {name: LogNormal(np.log(values[name]), 0.5) for name in (*RATES, *STARTS)}
    with timed() as seconds:
        fit = hj.fit(
            model,
            data,
            free=free | {"scale": LogNormal(np.log(30), 2)},
            series={"new_infections": hj.Series("scaled_infections", correlation=0.8)},
            years=(2001, None),
            origin=2000,  # time 0 is the start of 2001, so the year 2001 ends at time 1
            acceptance=0.95,
        )
    fit.estimates.to_csv(OUTPUT / "fit_screen_treat.csv", index=False)
    fit.plot().savefig(OUTPUT / "fit_screen_treat.png")
    print(fit, fit.summary().iloc[:, 1:10].to_string(), *fit.unfixed["finding"], seconds, sep="\n")


if __name__ == "__main__":
    main()
