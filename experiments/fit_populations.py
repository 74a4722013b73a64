"""How well `populations` fits four countries, predicts a survey, and finds simulated shares of infections.

python experiments/fit_populations.py countries survey recovery --method laplace

`survey` leaves out Malawi's survey of 2020. Prevalence in %, as surveyed and then as predicted by a Laplace
fit, with 95 % intervals:

    women 15-24: 2.8 (2.1 to 3.6), 3.3 (2.9 to 3.7).
    women 25-34: 10.6 (8.5 to 13.3), 9.5 (8.6 to 10.5).
    women 35-49: 20.8 (16.9 to 25.6), 19.0 (17.6 to 20.5).
    men 15-24: 1.4 (1.0 to 2.0), 1.5 (1.3 to 1.7).
    men 25-34: 4.7 (3.6 to 6.2), 5.7 (5.1 to 6.3).
    men 35-49: 13.9 (11.2 to 17.4), 14.1 (13.0 to 15.1).
"""

import warnings

import numpy as np
import pandas as pd
from _unaids import FILES, OUTPUT, options, timed
from simulated_groups import LAST, simulated_data

import hivjax as hj

STUDIES = "keypops/2024-08-27_key-population-collated-data.xlsx"
COUNTRIES = {
    "Malawi": ("spectrum/demo_mwi2024_v6.36.PJNZ", "keypops/mwi-2023-hiv-prev.csv", STUDIES),
    "South Africa": ("spectrum/SouthAfrica.PJNZ", STUDIES),
    "Dominican Republic": ("spectrum/DominicanRepublic2017.PJNZ",),
    "Kenya": (*FILES, STUDIES),
}
LEVELS = {"median": 0.5, "lower": 0.025, "upper": 0.975}
MODEL = hj.models.populations


def read(area, asked):
    return hj.read_data([asked.data / name for name in COUNTRIES[area]], area, for_fit=True)


def countries(asked):
    for area in asked.area or COUNTRIES:
        with timed() as seconds:
            fit = hj.fit(MODEL, read(area, asked), method=asked.method, progress=False)
        fit.save(OUTPUT / "populations" / asked.method / area, overwrite=True)
        print(fit, seconds, flush=True)
        rows = fit.comparison.dropna(subset="inside")
        latest = rows.sort_values("time").groupby("indicator").tail(1)
        inside = {"points": len(rows), "series": len(latest), "latest_inside": int(latest["inside"].sum())}
        missed = " ".join(latest.loc[latest["inside"] == 0, "indicator"])
        yield {"area": area, **inside, **fit.diagnostics, **seconds, "latest_missed": missed}


def survey(asked):
    """Malawi's last survey is left out, under each year that a file gives it."""
    data = read("Malawi", asked)
    whole = hj.fit(MODEL, data, method="laplace", draws=10, starts=1, progress=False).comparison
    surveyed = whole[whole["indicator"].str.endswith("_survey")]
    left_out = surveyed[surveyed["year"] == surveyed["year"].max()]
    is_late = (data["group"] == "all") & (data["year"] >= left_out["year"].max() - 1)
    is_survey = (data["sample_size"] > 0) | data["labels"].str.contains("survey")
    fit = hj.fit(MODEL, data[~(is_late & is_survey)], method=asked.method, progress=False)
    assert fit.comparison.loc[fit.comparison["indicator"].str.endswith("_survey"), "year"].max() < 2019
    run = hj.simulate(fit.model, fit.thin(500), times=[left_out["time"].max()], keep=["plhiv", "population"])
    for row in left_out.itertuples():
        _, sex, first, last, _ = row.indicator.split("_")
        groups = ["women", "FSW"] if sex == "women" else ["men", "clients", "MSM", "PWID"]
        own = run.sel(group=groups, age=f"{first}-{last}").sum("group")
        predicted = 100 * own["plhiv"] / own["population"]
        measured = {"survey": row.value, "survey_lower": row.lower, "survey_upper": row.upper}
        yield {"series": row.indicator, "year": row.year, **measured, **interval(predicted)}


def recovery(asked):
    """Each country's key populations have sizes and risks drawn from the priors, and fresh noise."""
    for seed in range(asked.countries):
        generator = np.random.default_rng(seed)
        values = {}
        for name, sd in (("share", 0.5), ("risk_ratio", 0.8)):
            for group in ("FSW", "clients", "MSM", "PWID"):
                usual = float(MODEL.parameters[name].sel(group=group))
                values[f"{name}[{group}]"] = usual * np.exp(sd * generator.normal())
        truth = MODEL.replace(parameters=values)
        table = simulated_data(hj.simulate(truth), generator)
        table.to_csv(path := OUTPUT / "simulated_groups.csv", index=False)
        fit = hj.fit(MODEL, path, method=asked.method, starts=2, progress=False)
        true, found = shares(truth, None), shares(fit.model, fit.thin(200))
        for kind in ("acquired", "passed_on", "attributable"):
            for group in found["group"].values:
                row = {"seed": seed, "kind": kind, "group": group, **interval(found[kind].sel(group=group))}
                row["truth"] = true[kind].sel(group=group).item()
                yield row | {"inside": row["lower"] <= row["truth"] <= row["upper"]}


def shares(model, draws):
    counts = hj.infections_by_group(model, draws, years=(LAST - 9, LAST))
    return 100 * counts / counts["acquired"].sum("group")


def interval(draws):
    return {name: float(draws.quantile(level)) for name, level in LEVELS.items()}


def main():
    works = {work.__name__: work for work in (countries, survey, recovery)}
    parser = options(__doc__)
    parser.add_argument("work", nargs="+", choices=list(works))
    parser.add_argument("--method", choices=("nuts", "laplace"), default="nuts")
    parser.add_argument("--countries", type=int, default=5, help="how many to simulate, for recovery")
    asked = parser.parse_args()
    OUTPUT.mkdir(exist_ok=True)
    warnings.simplefilter("ignore", hj.HivjaxWarning)  # each fit's problems are printed with it
    for name in asked.work:
        table = pd.DataFrame(works[name](asked))
        table.to_csv(OUTPUT / f"fit_populations_{name}_{asked.method}.csv", index=False)
        print(table.round(3).to_string(index=False), flush=True)


if __name__ == "__main__":
    main()
