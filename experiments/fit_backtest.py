"""Fit the national model up to 2018 and predict to 2024, beside carrying the last trend forward.

"held" is the model's usual projection. "drifting" lets the rates go on along their random-walk priors.
"trend" continues the least-squares line through the logarithms of 2014 to 2018 from the last value, with
that regression's 95 % prediction interval; percentages are capped at 100.
"""

import numpy as np
import pandas as pd
from _unaids import OUTPUT, national, read, timed
from scipy import stats

import hivjax as hj

LAST, END = 2018, 2024
SERIES = ("new_infections", "plhiv", "aids_deaths", "on_art_percent")
PAST, FUTURE = np.arange(LAST - 4, LAST + 1), np.arange(LAST + 1, END + 1)


def trend(values, most):
    logs, n = np.log(values), len(PAST)
    slope, level = np.polyfit(PAST - PAST.mean(), logs, 1)
    sd = np.sqrt(np.sum((logs - level - slope * (PAST - PAST.mean())) ** 2) / (n - 2))
    spread = sd * np.sqrt(1 + 1 / n + (FUTURE - PAST.mean()) ** 2 / (n * PAST.var()))
    reach = stats.t.ppf(0.975, n - 2) * spread * np.array([[-1], [0], [1]])
    return np.minimum(values[-1] * np.exp(slope * (FUTURE - LAST) + reach), most)


def forecasts(area, data):
    """Rows for each series that is exact in the last five years fitted, so that all methods have it."""
    exact = data[(data["censoring"] == "") & (data["value"] > 0)]
    published = exact.pivot(index="year", columns="indicator", values="value")
    published = published.reindex(index=[*PAST, *FUTURE], columns=list(SERIES))
    names = published.columns[published.loc[PAST].notna().all()]
    if names.empty:
        return
    fit = hj.fit(national(area), data, years=(None, LAST), method="laplace", draws=200, starts=2)
    draws = {"held": fit.draws, "drifting": fit.draws.assign(held_from=END)}
    runs = {
        key: hj.simulate(fit.model, each, times=[LAST, *FUTURE], keep=SERIES) for key, each in draws.items()
    }
    for name in names:
        found = {key: np.quantile(run[name][:, 1:], [0.025, 0.5, 0.975], axis=0) for key, run in runs.items()}
        found["trend"] = trend(published.loc[PAST, name].to_numpy(), 100 if "percent" in name else np.inf)
        for method, (lower, median, upper) in found.items():
            labels = {"area": area, "indicator": name, "method": method, "year": FUTURE}
            numbers = {"value": published.loc[FUTURE, name].to_numpy(), "median": median}
            yield pd.DataFrame(labels | numbers | {"lower": lower, "upper": upper}).dropna(subset="value")


def main():
    with timed() as seconds:
        table = pd.concat([each for area, data in read(__doc__).items() for each in forecasts(area, data)])
    table["error"] = 100 * abs(table["median"] / table["value"] - 1)
    table["covered"] = 100 * table["value"].between(table["lower"], table["upper"])
    table.to_csv(OUTPUT / "fit_backtest.csv", index=False)
    for title, rows in ((f"{LAST + 1} to {END}", table), (f"{END} alone", table[table["year"] == END])):
        scores = rows.groupby(["indicator", "method"]).agg(
            areas=("area", "nunique"), median_error=("error", "median"), coverage=("covered", "mean")
        )
        print(f"{title}, in %", scores.round(1), sep="\n")
    print(seconds)


if __name__ == "__main__":
    main()
