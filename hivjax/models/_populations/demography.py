"""A country's population by sex and age at each census, from whatever the data hold."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from hivjax.errors import HivjaxError
from hivjax.models._populations.groups import AGES, CENSUSES, SEXES, Strata
from hivjax.subgroups import ALL, Ages, ages_of

BANDS = [Ages(first, first + 5) for first in range(0, 80, 5)] + [Ages(80, np.inf)]
GROWTH = 0.01  # a year, assumed where the data have one year alone
FADING = 25.0  # years: the time constant with which growth fades after the data
_FIRST_AGES = np.array([band.first for band in BANDS])
_BAND_OF = np.searchsorted([ages_of(label).first for label in AGES], _FIRST_AGES, "right") - 1  # type: ignore


class Demography(NamedTuple):
    """`people` are over (sex, five-year band, census)."""

    people: np.ndarray
    has_ages: bool

    def sizes(self, sex: str, bands: Sequence[Ages], time: float) -> np.ndarray:
        rows = self.people[SEXES.index(sex), [BANDS.index(band) for band in bands]]
        return np.array([np.interp(time, CENSUSES, row) for row in rows])

    def parameters(self, strata: Strata) -> dict[str, Any]:
        def labelled(table: np.ndarray) -> Any:
            return strata.age([strata.census(row) for row in table])

        in_band = np.arange(len(AGES))[:, None] == _BAND_OF
        both, totals = self.people.sum(axis=0), in_band @ self.people
        # Those about to leave a band are a tenth of the two five-year bands either side of its end.
        ends = np.flatnonzero(np.diff(_BAND_OF))
        leaving = np.append((both[ends] + both[ends + 1]) / 10, np.zeros((1, len(CENSUSES))), axis=0)
        return {f"population_{sex}": labelled(total) for sex, total in zip(SEXES, totals, strict=True)} | {
            "ageing": labelled(leaving / totals.sum(axis=0)),
            "births": strata.census(both[0] / 5 * np.sqrt(both[0] / both[1])),
        }


def read_demography(rows: Any) -> Demography | None:
    """From rows of the whole population's size: by sex and five-year band if they have all of those."""
    rows = rows[rows["value"] > 0]
    by_band = [
        [rows[(rows["sex"] == sex) & (rows["age_group"] == str(band))] for band in BANDS] for sex in SEXES
    ]
    if all(len(each) for bands in by_band for each in bands):
        return Demography(np.array([[_at_censuses(each) for each in bands] for bands in by_band]), True)
    everyone = rows[(rows["sex"] == ALL) & (rows["age_group"] == ALL)]
    return None if everyone.empty else stable(everyone)


def stable(sizes: Any) -> Demography:
    """Lotka's stable population, for the growth in the 20 years to each census and an assumed survival."""
    if not (sizes["value"] >= 1e4).all():
        raise HivjaxError(
            f"a population of {sizes['value'].min():,.0f} is too small for a country; "
            "give it in people, not in thousands or millions"
        )
    total, before = (_at_censuses(sizes, np.array(CENSUSES) - lag) for lag in (0, 20))
    growth, middle = np.log(total / before) / 20, _FIRST_AGES[:, None] + 2.5
    # Gompertz and Makeham's law, with a life expectancy of about 70 years.
    alive = np.exp(-0.003 * middle - 5e-5 / 0.088 * np.expm1(0.088 * middle))
    shares = alive * np.exp(-np.clip(growth, -0.005, 0.035) * middle)
    return Demography(np.stack([total * shares / shares.sum(axis=0) / 2] * 2), False)


def _at_censuses(rows: Any, when: Any = CENSUSES) -> np.ndarray:
    """Outside the data, the growth of their nearest ten years goes on; after them, it fades."""
    rows, when = rows.groupby("time")["value"].mean(), np.asarray(when, float)
    times, logs = rows.index.to_numpy(), np.log(rows.to_numpy())
    span = min(10.0, times[-1] - times[0])
    early, late = (
        np.diff(np.interp([first, first + span], times, logs))[0] / span if span else GROWTH
        for first in (times[0], times[-1] - span)
    )
    ahead = -FADING * np.expm1(-np.maximum(when - times[-1], 0) / FADING)
    return np.exp(np.interp(when, times, logs) + early * np.minimum(when - times[0], 0) + late * ahead)
