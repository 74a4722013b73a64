"""Write the simulated country that ships with hivjax: `national` at its own values, with noise.

The series have the years, bounds and rounding of published estimates. No real data go into them.
"""

import numpy as np
import pandas as pd

import hivjax as hj

# First year, and the error's standard deviation relative to the value.
SERIES = {
    "new_infections": (1990, 0.08),
    "plhiv": (1990, 0.04),
    "aids_deaths": (1990, 0.10),
    "diagnosed_percent": (2010, 0.04),
    "on_art_percent": (2010, 0.04),
    "suppressed_percent": (2015, 0.04),
}
CORRELATION = 0.8


def main():
    model, generator = hj.models.national, np.random.default_rng(0)
    truth, tables = hj.simulate(model), []
    for name, (first, sd) in SERIES.items():
        years = np.arange(first, 2025)
        errors = generator.multivariate_normal(
            0.0 * years, CORRELATION ** abs(years[:, None] - years), method="cholesky"
        )
        value = truth[name].sel(time=years).values * np.exp(sd * errors)
        columns = {"value": value, "lower": value * np.exp(-1.96 * sd), "upper": value * np.exp(1.96 * sd)}
        rounded = {key: [round(float(f"{each:.2g}")) for each in column] for key, column in columns.items()}
        tables.append(pd.DataFrame({"indicator": name, "year": years, **rounded}))
    years = np.array([1990, 2000, 2010, 2020, 2024])
    people = sum(truth[state] for state in model.states).sel(time=years).values.round()
    tables.append(pd.DataFrame({"indicator": "population", "year": years, "value": people}))
    table = pd.concat(tables)
    table.insert(0, "area", "Simulated country")
    table.to_csv(hj.models.SIMULATED_COUNTRY, index=False, float_format="%.0f")


if __name__ == "__main__":
    main()
