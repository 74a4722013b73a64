"""How `populations` meets a country's data."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from hivjax.core.calibration import Calibration
from hivjax.core.model import Model
from hivjax.errors import HivjaxError
from hivjax.fitting.strata import who_in
from hivjax.models._populations import assumptions, evidence, studies, values
from hivjax.models._populations.demography import BANDS, Demography, read_demography
from hivjax.models._populations.evidence import Evidence
from hivjax.models._populations.groups import SEXES, Strata
from hivjax.subgroups import ALL


@dataclass(frozen=True)
class Calibrator:
    strata: Strata

    def __call__(self, model: Model, data: Any) -> Calibration:
        data = data[~data["labels"].str.contains("use: inactive")]
        data = data.assign(measure=data["measure"].where(data["measure"] != "", data["given"]))
        everyone = data[(data["group"] == ALL) & (data["labels"].map(who_in) == "")]
        is_survey = evidence.is_survey(everyone)
        published = everyone[~is_survey]
        demography = read_demography(published[published["measure"] == "population"])
        if demography is None:
            raise HivjaxError(
                "the model populations needs the country's population; add a file that has it, such as a "
                'Spectrum PJNZ or the World Bank\'s "Population, total"'
            )
        found = evidence.estimates(published[~(impossible := evidence.impossible(published))])
        if not (plhiv := [each for each in found if each.measure == "plhiv"]):
            raise HivjaxError(
                "the model populations needs estimates of people living with HIV, from "
                f"{evidence.FIRST_YEAR} on; add a Spectrum PJNZ, or UNAIDS's estimates by year"
            )
        found += evidence.latest(published, list(found))
        last = pd.concat([each.rows for each in found]).sort_values("time").iloc[-1]
        # Surveys and studies do not say when in their year they were made. These times need no more steps.
        lag = float((plhiv[0].rows["year"] - plhiv[0].rows["time"]).iloc[-1])
        dated = data.assign(time=data["year"] - lag)
        surveyed = dated.loc[everyone.index[is_survey & (everyone["measure"] == "prevalence")]]
        found += evidence.surveys(surveyed[surveyed["time"] <= last.time], demography)
        keys, adults = self.strata.keys, _adult_prevalence(plhiv, demography)
        found += studies.studies(dated, keys, last)
        measured = {name for each in found if each.measure == "prevalence" for name in each.people.keys}
        found += [studies.assumed(key, adults) for key in keys if key.name not in measured]
        said = [*assumptions.on_priors(keys, found), *assumptions.left_out(keys, found, data, surveyed)]
        if impossible.any():
            said.append("Estimates that fewer people know their status than are on ART are left out.")
        if not demography.has_ages:
            said.append(assumptions.STABLE)
        return Calibration(
            free=values.priors(self.strata),
            series={each.name: each.series(self.strata) for each in found},
            parameters={"held_from": float(last.time), **demography.parameters(self.strata)},
            data=pd.concat([each.table() for each in found], ignore_index=True),
            assumptions=(*said, *assumptions.errors(found, data)),
        )


def _adult_prevalence(plhiv: list[Evidence], demography: Demography) -> list[tuple[float, float, float]]:
    """Roughly, at 15 to 49, in the last year and twenty years before: three quarters of all with HIV."""
    rows = pd.concat([each.rows.assign(series=index) for index, each in enumerate(plhiv)])
    years, found = np.unique(rows["year"]), []
    for year in np.unique([years[np.abs(years - years[-1] + 20).argmin()], years[-1]]):
        own: Any = rows[rows["year"] == year]
        # The strata may nest, so these are the least numbers by cell that add up to each of them.
        total = np.linalg.lstsq([plhiv[i].people.cells for i in own["series"]], own["value"])[0].sum()
        time = own["time"].iloc[0]
        if total > (adults := sum(demography.sizes(sex, BANDS[3:10], time).sum() for sex in SEXES)):
            raise HivjaxError(
                f"{total:,.0f} people with HIV are too many for this population; "
                "give it in people, not in thousands or millions"
            )
        found.append((year, time, 0.75 * total / adults))
    return found
