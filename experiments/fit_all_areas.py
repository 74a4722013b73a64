"""The national model's best fit, with a Laplace approximation, for every area that has estimates.

Each fit has two starts, and a UNAIDS region's population is an assumed round figure. The areas share one
compiled program, but for three that need shorter steps and share another.

docs/national.md has the results. In the four areas that fail, the series most often missed is people living
with HIV in Tajikistan and Oman, AIDS deaths in Venezuela, and knowing their status in Bangladesh.
"""

import pandas as pd
from _unaids import OUTPUT, national, read, timed

import hivjax as hj


def summarise(area, data):
    try:
        fit = hj.fit(national(area), data, method="laplace", draws=200, starts=2)
    except hj.HivjaxError as error:
        return {"area": area, "problems": f"Refused: {error}"}
    points = fit.comparison
    missed = points[points["inside"] == 0]["indicator"].value_counts()
    return {
        "area": area,
        **fit.diagnostics,
        "inside_uncensored": points["inside"][points["censoring"] == ""].mean(),
        "most_missed": missed.index[0] if len(missed) else "",
        "problems": " ".join(fit.problems),
    }


def main():
    with timed() as seconds:
        table = pd.DataFrame([summarise(area, data) for area, data in read(__doc__).items()])
    table.to_csv(OUTPUT / "fit_all_areas.csv", index=False)
    good = table["inside"] >= 0.85
    print(f"{good.sum()} of {len(table)} areas have the median inside the bounds at 85 % of points or more")
    print(f"{(table['inside_uncensored'] >= 0.85).sum()} do so with censored values such as <500 left out")
    print(
        f"{(table['problems'] == '').sum()} pass every check; {(table['steps'] > 1).sum()} need shorter steps"
    )
    print(table.loc[~good, ["area", "inside", "most_missed"]].sort_values("inside").to_string(index=False))
    print(seconds)


if __name__ == "__main__":
    main()
