"""Sample the national model's posterior for five areas, with the default settings."""

import pandas as pd
from _unaids import EUROPE, OUTPUT, national, read, timed

import hivjax as hj

AREAS = ("Malawi", "Indonesia", "South Africa", "Kenya", EUROPE)


def main():
    data, rows = read(__doc__), []
    for area in data if len(data) <= len(AREAS) else AREAS:
        with timed() as seconds:
            fit = hj.fit(national(area), data[area])
        fit.save(OUTPUT / "fits" / area, overwrite=True)
        fit.plot().savefig(OUTPUT / "fits" / area / "fit.png")
        gradients = float(fit.sample_stats["n_steps"].mean())
        rows.append({"area": area, **fit.diagnostics, "gradients_a_draw": gradients, **seconds})
        print(fit, seconds, flush=True)
    table = pd.DataFrame(rows)
    table.to_csv(OUTPUT / "fit_five_areas.csv", index=False)
    print(table.to_string(index=False))


if __name__ == "__main__":
    main()
