"""Write the simulated country with groups that hivjax ships: `populations` at its own values, with noise.

It has estimates by sex and age, two surveys, and studies of key populations. No real data go into it.
"""

import numpy as np
import pandas as pd

import hivjax as hj

CORRELATION = 0.8
LAST = 2024
GROUPS = {"women": ["women", "FSW"], "men": ["men", "clients", "MSM", "PWID"]}
ADULTS = ["15-24", "25-34", "35-49", "50+"]
BROAD = [("all", "0-14"), ("women", "15+"), ("men", "15+")]
BY_AGE = [(sex, band) for sex in GROUPS for band in ADULTS]


def simulated_data(truth, generator):
    """A table of noisy observations of one run of the model, with 95 % bounds or sample sizes."""
    tables = []

    def count(name, years, sex="all", ages="all", group="all"):
        labels = [group] if group != "all" else GROUPS.get(sex, slice(None))
        bands = {"all": slice(None), "15+": ADULTS}.get(ages, [ages])
        return truth[name].sel(time=years, group=labels, age=bands).sum(["group", "age"]).values

    def add(indicator, years, value, sex="all", ages="all", group="all", **columns):
        who = {"sex": sex, "age": ages, "population group": group}
        tables.append(pd.DataFrame({"indicator": indicator, **who, "year": years, "value": value, **columns}))

    def estimate(indicator, years, value, sd, *who):
        covariance = CORRELATION ** abs(years[:, None] - years)
        value = value * np.exp(sd * generator.multivariate_normal(0.0 * years, covariance, method="cholesky"))
        most = 100 if "percent" in indicator else np.inf
        bounds = {"lower": value * np.exp(-1.96 * sd), "upper": np.minimum(value * np.exp(1.96 * sd), most)}
        add(indicator, years, np.minimum(value, most), *who, **bounds)

    def sample(years, size, between, *who):
        share = count("plhiv", years, *who) / count("population", years, *who)
        share *= np.exp(between * generator.normal(size=len(years)))
        value = 100 * generator.binomial(size, share.clip(max=1)) / size
        add("prevalence (%)", years, value, *who, **{"sample size": size})

    years = np.arange(1990, LAST + 1)
    for who in BROAD:
        for name in ("new_infections", "aids_deaths"):
            estimate(name, years, count(name, years, *who), 0.12, *who)
        for step, first in (("diagnosed", 2010), ("on_art", 2005), ("suppressed", 2015)):
            late = years[years >= first]
            estimate(
                f"{step}_percent",
                late,
                100 * count(step, late, *who) / count("plhiv", late, *who),
                0.04,
                *who,
            )
    for who in [BROAD[0], *BY_AGE]:
        estimate("plhiv", years[::2], count("plhiv", years[::2], *who), 0.08, *who)
    for who in (each for each in BY_AGE if each[1] != "50+"):
        sample(np.array([2011, 2021]), 2500, 0.1, *who)
    for group in ("FSW", "MSM", "PWID"):
        sample(np.array([2005, 2013, 2021]), 600, 0.3, "all", "all", group)
        year = np.array([2021])
        estimate("population", year, count("population", year, group=group), 0.25, "all", "all", group)
    censuses = np.array([1984, 1994, 2004, 2014, LAST])
    add("population", censuses, count("population", censuses))
    table = pd.concat(tables)
    table.insert(0, "area", "Simulated country")
    return table


def write(table, path):
    def rounded(number):
        return np.format_float_positional(number, 4, fractional=False, trim="-")

    table.to_csv(path, index=False, float_format=rounded)


if __name__ == "__main__":
    write(
        simulated_data(hj.simulate(hj.models.populations), np.random.default_rng(0)),
        hj.models.SIMULATED_GROUPS,
    )
