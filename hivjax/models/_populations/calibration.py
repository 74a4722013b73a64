"""How `populations` meets a country's data, and what it says that it assumed."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from hivjax.core.calibration import Calibration
from hivjax.core.model import Model
from hivjax.errors import HivjaxError
from hivjax.fitting.strata import who_in
from hivjax.models._national_values import HELD_TO_LATEST
from hivjax.models._populations import evidence, values
from hivjax.models._populations.demography import BANDS, Demography, read_demography
from hivjax.models._populations.evidence import Evidence
from hivjax.models._populations.groups import SEXES, Strata
from hivjax.subgroups import ALL

_ASKED = {"prevalence": "prevalence", "population": "national size", "on_art_percent": "ART coverage"}
_CARE = "The care cascade there rests"
_RESULTS = "The infections acquired and passed on there, and the worth of any programme there, rest"


@dataclass(frozen=True)
class Calibrator:
    strata: Strata

    def __call__(self, model: Model, data: Any) -> Calibration:
        data = data[~data["labels"].str.contains("use: inactive")]
        data = data.assign(measure=data["measure"].where(data["measure"] != "", data["given"]))
        everyone = data[(data["group"] == ALL) & (data["labels"].map(who_in) == "")]
        is_survey = (everyone["sample_size"] > 0) | everyone["labels"].str.contains("survey")
        published = everyone[~is_survey]
        demography = read_demography(published[published["measure"] == "population"])
        if demography is None:
            raise HivjaxError(
                "the model populations needs the country's population; add a file that has it, such as a "
                'Spectrum PJNZ or the World Bank\'s "Population, total"'
            )
        found = list(evidence.estimates(published[~(left_out := evidence.impossible(published))]))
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
        adults = _adult_prevalence(plhiv, demography)
        for key in self.strata.keys:
            own = evidence.studies(dated, key, last)
            if not any(each.measure == "prevalence" for each in own):
                own.append(evidence.assumed(key, adults))
            found += own
        return Calibration(
            free=values.priors(self.strata),
            series={each.name: each.series(self.strata) for each in found},
            parameters={"held_from": float(last.time), **demography.parameters(self.strata)},
            data=pd.concat([each.table() for each in found], ignore_index=True),
            assumptions=tuple(self._assumptions(found, data, demography, int(left_out.sum()))),
        )

    def _assumptions(self, found: list[Evidence], data: Any, demography: Demography, n: int) -> Iterator[str]:
        """`n` values of the cascade were impossible."""
        lacking: dict[tuple[str, ...], list[str]] = {}
        for key in self.strata.keys:
            known = {each.measure for each in found if each.people.group == key.name and each.kind == "study"}
            lacking.setdefault(tuple(text for m, text in _ASKED.items() if m not in known), []).append(
                key.name
            )
        for missing, names in lacking.items():
            if missing:
                yield (
                    f"For {_listed(names, 'and')} the data give no {_listed(missing, 'or')}, so priors stand "
                    f"in. {_CARE if missing == (_ASKED['on_art_percent'],) else _RESULTS} on them."
                )
        if n:
            yield f"{n} values are left out, in which fewer people know their status than are on ART."
        groups = [each for each in data["group"].unique() if each != ALL]
        if unused := [g for g in groups if not any(evidence.is_about(key, g) for key in self.strata.keys)]:
            yield f"The data on {', '.join(unused)} are not used, as the model has no such group."
        if not demography.has_ages:
            yield (
                "The data have no population by sex and five-year band, so its ages are those of a stable "
                "population with its growth. Results by age rest on that."
            )
        if data.loc[(data["measure"] == "plhiv") & (data["group"] == ALL), "lower"].isna().all():
            errors = {name: f"{100 * share:g} %" for name, share in evidence.ERRORS.items()}
            yield (
                "The estimates have no bounds, so errors are assumed. Their standard deviation is "
                f"{errors['new_infections']} of each value for infections and deaths, {errors['plhiv']} for "
                f"people with HIV and {100 * evidence.ERROR_OF_CASCADE:g} % for the cascade, and "
                f"{evidence.IN_CHILDREN:g} times those for children, combined with "
                f"{100 * evidence.LEAST_ERROR:g} % of the series' largest value. "
                "The width of every interval rests on that."
            )
        if any(each.kind == "latest" for each in found):
            yield HELD_TO_LATEST
        if any(each.kind in ("survey", "study") for each in found):
            yield (
                "Surveys are pooled into the model's age bands, and a key population's studies by year. "
                f"Their bounds add an assumed {100 * evidence.SURVEY_ERROR:g} % and "
                f"{100 * evidence.STUDY_ERROR:g} % to the sampling error."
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


def _listed(items: Sequence[str], word: str) -> str:
    return f" {word} ".join(filter(None, [", ".join(items[:-1]), items[-1]]))
