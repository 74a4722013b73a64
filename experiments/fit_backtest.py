"""Fit a country model up to one year and predict the next six, beside carrying the last trend forward.

Settings are chosen with `--last 2012`, which reads nothing after 2018. `--last 2018` is the test of them.
"trend" continues the least-squares line through the logarithms of the last five years from the last value,
with that regression's 95 % prediction interval; percentages are capped at 100. A series counts where it is
uncensored in those years. ART coverage begins in 2010, so its trend to 2012 rests on three years.

docs/national.md and docs/populations.md have the test. Below is 2013 to 2018, on which the settings were
chosen. Each series has its error in %, coverage in % and interval score: the model's, then the trend's.

`national`, in about 130 s of CPU for each period on an AMD EPYC:

    new infections (99 areas): 7.7, 6.1; 95, 70; 0.94, 1.61.
    living with HIV (135): 2.3, 3.2; 94, 76; 0.25, 0.58.
    AIDS deaths (78): 7.4, 12.4; 95, 64; 0.92, 2.29.
    on ART, % (155): 8.7, 13.5; 92, 90; 1.11, 3.26.

`--model populations --largest 20`:

    new infections: 6.9, 6.3; 100, 73; 0.84, 1.09.
    living with HIV: 2.8, 2.7; 91, 72; 0.21, 0.56.
    AIDS deaths: 9.6, 15.8; 96, 54; 0.81, 3.01.
    on ART, %: 11.8, 14.9; 93, 93; 0.85, 2.34.

For `populations`, a smaller drift in transmission was tried on this period, and lost more coverage than it
gained. For `national` without follow_trends (`--held --last 2018 --starts 2`), the test's errors are 9.5,
3.9, 10.3 and 6.3 % in the same order, and its coverage is 89, 93, 90 and 71 %.
"""

from pathlib import Path

import numpy as np
import pandas as pd
from _unaids import OUTPUT, REGIONS, options, placed, read, timed
from scipy import stats

import hivjax as hj

SERIES = ("new_infections", "plhiv", "aids_deaths", "on_art_percent")
YEARS_BACK, YEARS_AHEAD = 5, 6
FIRST_ART_YEAR = 2010  # that UNAIDS publishes, which leaves three years for a trend up to 2012
MISSED = 0.05  # the share that an interval is meant to miss
LEVELS = (MISSED / 2, 0.5, 1 - MISSED / 2)


def trend(past, future, most):
    """The lower end, median and upper end over the years `future`, from a Series by year."""
    years, logs, n = past.index.to_numpy(), np.log(past.to_numpy()), len(past)
    slope, level = np.polyfit(years - years.mean(), logs, 1)
    sd = np.sqrt(np.sum((logs - level - slope * (years - years.mean())) ** 2) / (n - 2))
    spread = sd * np.sqrt(1 + 1 / n + (future - years.mean()) ** 2 / (n * years.var()))
    reach = stats.t.ppf(LEVELS, n - 2)[:, None] * spread
    return np.minimum(past.iloc[-1] * np.exp(slope * (future - years[-1]) + reach), most)


def interval_score(lower, upper, value):
    """The interval's width, plus 40 times the distance by which it misses. Lower is better.

    It is taken on logarithms, so that a large country counts no more than a small one.
    """
    lower, upper, value = np.log(lower), np.log(upper), np.log(value)
    return upper - lower + 2 / MISSED * (np.maximum(lower - value, 0) + np.maximum(value - upper, 0))


def fitted(model, area, data, last, arguments):
    folder = arguments.fits and arguments.fits / f"{label(arguments)}_{last}" / area
    if folder and (folder / "fit.npz").exists():
        return hj.open_fit(folder)
    effort = {"draws": arguments.draws, "starts": arguments.starts, "threads": arguments.threads}
    fit = hj.fit(placed(model, area), data, years=(None, last), method="laplace", progress=False, **effort)
    if folder:
        fit.save(folder)
    return fit


def forecasts(model, area, data, last, arguments):
    """Rows for each series that is exact in the last years fitted, so that both methods have it."""
    future = np.arange(last + 1, last + YEARS_AHEAD + 1)
    exact = data[data["indicator"].isin(SERIES) & (data["censoring"] == "") & (data["value"] > 0)]
    published = exact.pivot(index="year", columns="indicator", values="value")
    published = published.reindex(index=range(last - YEARS_BACK + 1, future[-1] + 1), columns=list(SERIES))
    pasts = {name: published.loc[FIRST_ART_YEAR if "art" in name else None : last, name] for name in SERIES}
    pasts = {name: past for name, past in pasts.items() if past.notna().all()}
    if not pasts:
        return
    fit = fitted(model, area, data, last, arguments)
    run = hj.simulate(
        fit.model, fit, times=[last, *future], keep=SERIES, threads=arguments.threads, progress=False
    )
    for name, past in pasts.items():
        axes = [dim for dim in run[name].dims if dim not in ("draw", "time")]
        paths = run[name].sum(axes, skipna=False).sel(time=future)
        found = {
            "model": paths.quantile(LEVELS, "draw").to_numpy(),
            "trend": trend(past, future, 100 if "percent" in name else np.inf),
        }
        for method, (lower, median, upper) in found.items():
            labels = {"area": area, "indicator": name, "method": method, "year": future}
            numbers = {"value": published.loc[future, name].to_numpy(), "median": median}
            yield pd.DataFrame(labels | numbers | {"lower": lower, "upper": upper}).dropna(subset="value")


def backtest(model, areas, last, arguments):
    rows = []
    for area, data in areas.items():
        try:
            rows += forecasts(model, area, data, last, arguments)
        except hj.HivjaxError as error:
            print(f"{area} is left out: {error}")
    if not rows:
        raise SystemExit(f"no area has a forecast from {last}")
    table = pd.concat(rows, ignore_index=True)
    return table.assign(
        error=100 * abs(table["median"] / table["value"] - 1),
        covered=100 * table["value"].between(table["lower"], table["upper"]),
        score=interval_score(table["lower"], table["upper"], table["value"]),
    )


def scores(rows):
    return rows.groupby(["indicator", "method"]).agg(
        areas=("area", "nunique"),
        median_error=("error", "median"),
        coverage=("covered", "mean"),
        interval_score=("score", "mean"),
    )


def label(arguments):
    return arguments.model + "_held" * arguments.held


def main():
    parser = options(__doc__)
    add = parser.add_argument
    add("--model", choices=("national", "populations"), default="national")
    add("--last", type=int, choices=(2012, 2018), action="append", help="the last year fitted; default both")
    add("--held", action="store_true", help="fit national without follow_trends")
    add("--largest", type=int, metavar="N", help="only the N countries with most people with HIV in 2012")
    add("--fits", type=Path, help="a folder to save fits in, and to take them from if they are there")
    add("--draws", type=int, default=200)
    add("--starts", type=int, default=1)
    add("--threads", type=int)
    arguments, areas = parser.parse_args(), read(__doc__, parser)
    model = hj.models.get(arguments.model)
    if "follow_trends" in model.parameters:
        model = model.replace(parameters={"follow_trends": int(not arguments.held)})
    elif arguments.held:
        parser.error(f"{model.name} always follows trends; leave out --held")
    if arguments.largest:
        sizes = {
            a: rows.query("indicator == 'plhiv' and year == 2012")["value"].sum() for a, rows in areas.items()
        }
        countries = sorted(sorted(sizes.keys() - {*REGIONS, "Global"}), key=lambda area: -sizes[area])
        areas = {area: areas[area] for area in countries[: arguments.largest]}
    for last in arguments.last or (2012, 2018):
        with timed() as seconds:
            table = backtest(model, areas, last, arguments)
        table.to_csv(OUTPUT / f"fit_backtest_{label(arguments)}_{last}.csv", index=False)
        end = last + YEARS_AHEAD
        for title, rows in ((f"{last + 1} to {end}", table), (f"{end} alone", table[table["year"] == end])):
            print(f"{title}; error and coverage in %", scores(rows).round(2), sep="\n")
        print(seconds)


if __name__ == "__main__":
    main()
