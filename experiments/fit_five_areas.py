"""Sample the national model's posterior for five areas, with the default settings.

Measured on UNAIDS's 2025 release. Each area has the points whose median is inside the published bounds, the
worst R-hat and effective size of any value, and CPU seconds summed over two busy cores of an AMD EPYC.

    Malawi: 132 of 141, 1.003, 737, 72 s with compiling.
    Indonesia: 122 of 123, 1.004, 781, 46 s.
    South Africa: 148 of 150, 1.003, 985, 25 s.
    Kenya: 140 of 140, 1.003, 1,421, 32 s.
    Western and central Europe and North America: 134 of 134, 1.004, 969, 46 s.

Only Indonesia has divergences, at 0.05 %. A UNAIDS region's population is an assumed round figure.
"""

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
