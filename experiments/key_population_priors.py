"""Work out the priors of `populations` for key populations' sizes and prevalence.

The estimates are those of Stevens et al. 2024 (doi:10.5281/zenodo.10838437) for 39 African countries, and
prevalence at ages 15 to 49 is UNAIDS's for 2022.
"""

import numpy as np
import pandas as pd
from _unaids import FILES, options
from scipy.special import logit

import hivjax as hj

WORKBOOK = "keypops/2024-08-27_key-population-collated-data.xlsx"


def main():
    folder = options(__doc__).parse_args().data
    adults = hj.read_data(folder / FILES[0])
    adults = adults.query("indicator == 'prevalence_15_49' and year == 2022 and censoring == ''")
    adults = logit(adults.set_index("code")["value"] / 100)
    for group, rows in pd.read_excel(folder / WORKBOOK, sheet_name="Estimates").groupby("kp"):
        by_country = rows.pivot(index="iso3", columns="indicator", values="median")
        own, theirs = logit(by_country["prevalence"]).align(adults, join="inner")
        b, a = np.polyfit(theirs, own, 1)
        print(
            f"{group}: median share {by_country['pse_prop'].median():.4f}; logit(prevalence) = {a:.2f} + "
            f"{b:.2f} logit(adults'), with sd {np.std(own - a - b * theirs):.2f} in {len(own)} countries"
        )


if __name__ == "__main__":
    main()
