"""From studies of key populations to series: their prevalence, size and ART coverage."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit, logit

from hivjax.fitting.strata import Traits, who_in
from hivjax.models._populations.evidence import (
    FIRST_YEAR,
    Z95,
    Evidence,
    People,
    counted_once,
    log_bounds,
    variance,
)
from hivjax.models._populations.groups import KeyPopulation
from hivjax.subgroups import ALL, ages_of

# Standard deviations, all assumed: of log odds between studies, and of a size's logarithm with no bounds.
STUDY_ERROR, SIZE_ERROR = 0.5, 0.35
COVERAGE_ERROR = 12.0  # percentage points on ART
# Of the logarithm of a prevalence with no data. Its prior is from Africa, and says less in a small epidemic.
PRIOR_ERROR, PRIOR_ERROR_IF_LOW, LOW_PREVALENCE = 0.6, 1.0, 0.01
# The years after the last estimate from which a value still holds for that time.
HOLDS_FOR = {"prevalence": 5, "population": 5, "on_art_percent": 1}
_TYPICAL_AGES = (22, 32)  # a study that lacks either is of a part of the group


def about(keys: Sequence[KeyPopulation], group: str, sex: str = ALL) -> tuple[KeyPopulation, ...]:
    """The key populations that together are the data's group."""
    theirs = Traits.of_label(group)

    def is_same(key: KeyPopulation) -> bool:
        ours = Traits.of_label(key.name)
        is_of_its_sex = theirs.sex in (None, key.sex) or theirs.group == "transgender"
        return theirs.group is not None and theirs.group == ours.group and not ours.rest and is_of_its_sex

    found = [key for key in keys if key.name.casefold() == group.casefold()] or list(filter(is_same, keys))
    return tuple([key for key in found if key.sex == sex] or found)


def studies(rows: Any, keys: Sequence[KeyPopulation], last: Any) -> Iterator[Evidence]:
    """Prevalence from anywhere; and size and ART coverage, if they are national.

    `last` is the last row of the estimates. What is dated soon after it is taken to be of that time.
    """
    rows = rows[(rows["group"] != ALL) & (rows["censoring"] == "") & (rows["year"] >= FIRST_YEAR)]
    rows = rows[rows["year"] <= last.year + rows["measure"].map(HOLDS_FOR)]
    rows = rows[
        (rows["measure"] == "prevalence") | ((rows["labels"].map(who_in) == "") & (rows["value"] > 0))
    ]
    owners = [about(keys, *who) for who in zip(rows["group"], rows["sex"], strict=True)]
    for owner in filter(None, dict.fromkeys(owners)):
        own, people = rows[[each == owner for each in owners]], People(group="+".join(k.name for k in owner))
        for measure, pool in _POOLS.items():
            wholes = [_whole(study, owner) for _, study in own[own["measure"] == measure].groupby(_STUDY)]
            if wholes := [each for each in wholes if each is not None]:
                table = pool(pd.DataFrame(wholes), last)
                yield Evidence(measure, people, table, "study")


def _whole(study: Any, keys: Sequence[KeyPopulation]) -> Any:
    """One row for all of a study's people, from its widest rows that share nobody; or None if it has few."""
    bands = study["age_group"].map(ages_of).dropna()
    parts: list[tuple[Any, set[tuple[str, int]]]] = []
    for index, band in bands.items():
        sexes = ["women", "men"] if (sex := study["sex"][index]) == ALL else [sex]
        parts.append((index, {(s, age) for s in sexes for age in range(100) if band.first <= age < band.end}))
    kept, covered = [], set()
    for index, people in sorted(parts, key=lambda part: -len(part[1])):
        if covered.isdisjoint(people):
            kept, covered = [*kept, index], covered | people
    # Transgender women are drawn from those whom a census counts as men.
    is_transgender = Traits.of_label(study["group"].iloc[0]).group == "transgender"
    ages = {age for sex, age in covered if is_transgender or sex in (key.sex for key in keys)}
    if not ages.issuperset(_TYPICAL_AGES):
        return None
    rows = study.loc[kept]
    whole = rows.iloc[0].copy()
    if whole["measure"] == "population":
        whole[["value", "lower", "upper"]] = rows[["value", "lower", "upper"]].sum(skipna=False)
        return whole
    share = rows["value"].clip(0.1, 99.9)
    size = rows["sample_size"].where(rows["sample_size"] > 0, share * (100 - share) / variance(rows))
    whole["value"], whole["sample_size"] = np.average(rows["value"], weights=size), size.sum()
    return whole


def _by_the_last(rows: Any, last: Any) -> Any:
    return rows.assign(year=rows["year"].clip(upper=last.year), time=rows["time"].clip(upper=last.time))


def _prevalence(rows: Any, last: Any) -> Any:
    """Each year's studies and sites, pooled by their sample sizes."""
    rows = _by_the_last(counted_once(rows), last)
    sums = rows.assign(size=rows["sample_size"], positive=rows["sample_size"] * rows["value"] / 100)
    sums = sums.groupby(["year", "time"])[["size", "positive"]].sum().reset_index()
    share = ((sums["positive"].clip(lower=0.5)) / sums["size"]).clip(upper=0.9)
    of_odds = np.hypot(1 / np.sqrt(sums["size"] * share * (1 - share)), STUDY_ERROR)
    return log_bounds(sums.assign(value=100 * share), (1 - share) * of_odds)


def _newest(rows: Any, last: Any) -> Any:
    """One value from each file, since a yearly series of sizes is one estimate."""
    return _by_the_last(rows.sort_values("time").groupby("source").tail(1), last)


def _size(rows: Any, last: Any) -> Any:
    rows = _newest(rows, last)
    sd = (np.log(rows["upper"] / rows["lower"].where(rows["lower"] > 0)) / (2 * Z95)).fillna(SIZE_ERROR)
    return log_bounds(rows[-1:].assign(value=np.exp(np.log(rows["value"]).mean())), sd.mean())


def _coverage(rows: Any, last: Any) -> Any:
    rows = _newest(rows, last)
    value, reach = rows["value"].mean(), Z95 * COVERAGE_ERROR
    return rows[-1:].assign(value=value, lower=value - reach, upper=value + reach)


_STUDY = ["source", "year", "labels"]
_POOLS = {"prevalence": _prevalence, "population": _size, "on_art_percent": _coverage}


def assumed(key: KeyPopulation, adults: Sequence[tuple[float, float, float]]) -> Evidence:
    """The prevalence that is expected of a group with no data, from `(year, time, prevalence)` at 15 to 49.

    A prior on its risk alone would allow any prevalence from none to nearly all.
    """
    table, (a, b) = pd.DataFrame(adults, columns=["year", "time", "value"]), key.prevalence_odds
    rows = table.assign(value=100 * expit(a + b * logit(table["value"].clip(1e-4, 0.5))))
    sd = PRIOR_ERROR_IF_LOW if max(share for _, _, share in adults) < LOW_PREVALENCE else PRIOR_ERROR
    return Evidence("prevalence", People(group=key.name), rows, "assumed", sd)
