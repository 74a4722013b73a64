"""From a country's data to series about the model's strata, each with 95 % bounds that a fit can weigh.

Estimates are a publisher's yearly figures, and surveys measure the general population by sex and age. All
errors that the data do not give are assumed.

Estimates are used as finely as the file has them, with nobody counted twice. Surveys are pooled into the
model's bands up to 49, or else taken for 15-49, and one that two files repeat counts once.
"""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from hivjax.core.calibration import LATEST, Series
from hivjax.fitting.table import MARKS
from hivjax.models._national_values import LATEST_ERRORS
from hivjax.models._populations.demography import BANDS, Demography
from hivjax.models._populations.groups import ADULTS, AGES, CHILDREN, SEXES, START, Strata
from hivjax.subgroups import ALL, Ages, ages_of

FIRST_YEAR, FIRST_CASCADE = START + 6, 2003
CORRELATION = 0.8  # estimates come from a model, so their errors persist from year to year
# Standard deviations, as shares of the value, for estimates with no bounds.
ERRORS = {"new_infections": 0.15, "aids_deaths": 0.15, "plhiv": 0.1, "prevalence": 0.1}
ERROR_OF_CASCADE, LEAST_ERROR, IN_CHILDREN = 0.05, 0.02, 2.0
SURVEY_ERROR = 0.1  # of logarithms, beside the sampling error
_MOST_SURVEYS = 8  # a file with more years of prevalence holds estimates
USUAL_SAMPLE = 100  # of a study that gives neither its size nor bounds
Z95 = 1.96


class People(NamedTuple):
    """A sex or both, and a band of ages. With a `group`, key populations, joined by +."""

    sex: str = ALL
    ages: str = ALL
    group: str = ALL

    @property
    def band(self) -> Ages:
        return ages_of(self.ages)  # type: ignore

    @property
    def keys(self) -> list[str]:
        return self.group.split("+")

    @property
    def cells(self) -> np.ndarray:
        """Over (sex, the model's bands)."""
        inside = [self.band.first <= People(ages=each).band.first < self.band.end for each in AGES]
        return np.outer([self.sex in (ALL, sex) for sex in SEXES], inside).ravel()

    def named(self, measure: str) -> str:
        parts = [measure, *(each for each in (*self.keys, self.sex, self.ages) if each != ALL)]
        return "_".join(parts).replace("-", "_").replace("+", "plus")

    def of(self, output: str, strata: Strata) -> str:
        groups = [self.group] if self.group != ALL else strata.of_sex.get(self.sex) or strata.group.labels
        return f"{output}[{'+'.join(groups)},{'0+' if self.ages == ALL else self.ages}]"


# From fine to coarse. A stratum is fitted unless those before it add up to it.
BROAD = [People(ages=CHILDREN), *(People(sex, "15+") for sex in SEXES), People(ages="15+"), People()]
BY_AGE = [People(sex, band) for sex in SEXES for band in ADULTS]
SURVEYED = [each for each in BY_AGE if each.ages != "50+"] + [People(s, "15-49") for s in (*SEXES, ALL)]
YOUNG = [People(sex, ADULTS[0]) for sex in SEXES]


class Evidence(NamedTuple):
    """One series. Its `rows` have `year`, `time`, `value`, and perhaps bounds and their censoring."""

    measure: str
    people: People
    rows: Any
    kind: str  # "estimate", "survey", "study", "assumed" or "latest"
    sd: float | None = None  # in place of bounds

    @property
    def name(self) -> str:
        name = LATEST * (self.kind == "latest") + self.people.named(self.measure)
        return name + f"_{self.kind}" * (self.kind in ("survey", "assumed"))

    def series(self, strata: Strata) -> Series:
        step = self.measure.removesuffix("_percent")
        output, of = ("plhiv", "population") if step == "prevalence" else (step, None)
        of = "plhiv" if step != self.measure else of
        likelihood = "normal" if of == "plhiv" else "lognormal"
        period = 1.0 if step in ("new_infections", "aids_deaths") else None
        if self.kind == "latest":
            return Series(self.measure, likelihood, sd=LATEST_ERRORS[likelihood], period=period)
        return Series(
            self.people.of(output, strata),
            likelihood,
            of=of and self.people.of(of, strata),
            sd=self.sd,
            correlation={"estimate": CORRELATION, "study": 0.25}.get(self.kind, 0.0),
            period=period,
        )

    def table(self) -> pd.DataFrame:
        rows = self.rows.reindex(columns=["year", "time", "value", "lower", "upper", *MARKS])
        is_share = self.measure == "prevalence" or self.measure.endswith("_percent")
        return rows.assign(**{mark: rows[mark].astype(object).fillna("") for mark in MARKS}).assign(
            **dict.fromkeys(("indicator", "given"), self.name),
            sex=self.people.sex,
            age_group=self.people.ages,
            group=self.people.group,
            unit="%" if is_share else "people",
            labels="",
            sample_size=np.nan,
        )


def is_survey(rows: Any) -> Any:
    """Marks them among the rows on the general population."""
    is_prevalence = rows["measure"] == "prevalence"
    years = rows[is_prevalence].groupby("source")["year"].nunique()
    sources = years.index[years <= _MOST_SURVEYS].difference(rows.loc[rows["measure"] == "plhiv", "source"])
    is_said = (rows["sample_size"] > 0) | rows["labels"].str.contains("survey")
    return is_said | (is_prevalence & rows["source"].isin(sources))


def impossible(rows: Any) -> Any:
    """Marks where fewer are said to know their status than are on ART."""
    keys = ["year", "sex", "age_group"]
    treated = rows[rows["measure"] == "on_art_percent"].groupby(keys)["value"].max()
    beside = treated.reindex(pd.MultiIndex.from_frame(rows[keys])).to_numpy()
    return (rows["measure"] == "diagnosed_percent") & (rows["censoring"] == "") & (rows["value"] < beside)


def estimates(rows: Any) -> list[Evidence]:
    rows = rows[(rows["value"] > 0) & (rows["year"] >= FIRST_YEAR)]
    present, found = set(rows["measure"]), []
    wanted = {"new_infections": BROAD, "aids_deaths": BROAD, "plhiv": BY_AGE + BROAD}
    for step in ("diagnosed", "on_art", "suppressed"):
        # A count says the same as its percentage, so it stands in only where that is missing.
        wanted[f"{step}_percent" if f"{step}_percent" in present else step] = BROAD
    for measure, candidates in wanted.items():
        own = rows[rows["measure"] == measure]
        own = own if measure in ERRORS else own[own["year"] >= FIRST_CASCADE]
        bounded = {each: _with_bounds(_estimate(own, each), measure, each) for each in candidates}
        found += _each_once(measure, bounded, "estimate")
    for people in YOUNG:
        own = _of(rows[rows["measure"] == "prevalence"], people.sex, people.ages)
        if len(own) and not any(each.people == people for each in found):
            found.append(Evidence("prevalence", people, _with_bounds(own, "prevalence", people), "estimate"))
    return found


def latest(rows: Any, found: Sequence[Evidence]) -> Iterator[Evidence]:
    """The whole country's last value of each measure that is fitted, for forecasts to set off from."""
    recent = max(FIRST_CASCADE, *(each.rows["year"].max() - 1 for each in found))
    for measure in dict.fromkeys(each.measure for each in found if each.measure != "prevalence"):
        own = _of(rows[(rows["measure"] == measure) & (rows["value"] > 0)], ALL, ALL).sort_values("time")[-1:]
        if len(own) and own["year"].iloc[0] >= recent:
            yield Evidence(measure, People(), own[["year", "time", "value", "censoring"]], "latest")


def _of(rows: Any, sex: str, ages: object) -> Any:
    return rows[(rows["sex"] == sex) & (rows["age_group"] == str(ages))]


def _five_year_bands(people: People) -> list[Ages]:
    return [band for band in BANDS if people.band.first <= band.first < people.band.end]


def _estimate(rows: Any, people: People) -> Any:
    """As published, or else a count as the sum of its five-year bands."""
    if len(own := _of(rows, people.sex, people.ages)) or (rows["unit"] == "%").any():
        return own
    bands = [str(band) for band in _five_year_bands(people)]
    parts = rows[(rows["sex"] == people.sex) & rows["age_group"].isin(bands) & (rows["censoring"] == "")]
    sums = parts.groupby(["year", "time"])["value"].agg(["sum", "size"]).reset_index()
    return sums[sums["size"] == len(bands)].rename(columns={"sum": "value"})


def _each_once(measure: str, candidates: dict[People, Any], kind: str) -> list[Evidence]:
    """Year by year, without the strata that are sums or differences of earlier ones."""
    taken: dict[float, list[np.ndarray]] = {}
    found = []
    for people, rows in candidates.items():
        # Adults are most of the whole, so the two together would count them twice.
        is_new, cells = [], (People(ages="15+") if people == People() else people).cells
        for year in rows["year"]:
            known = taken.setdefault(year, [])
            is_new.append(np.linalg.matrix_rank(np.array([*known, cells], float)) > len(known))
            known += [cells] * int(is_new[-1])
        if any(is_new):
            found.append(Evidence(measure, people, rows[is_new], kind))
    return found


def _with_bounds(rows: Any, measure: str, people: People) -> Any:
    rows = rows.reindex(columns=["year", "time", "value", "lower", "upper", *MARKS])
    if rows[["lower", "upper"]].notna().any(axis=None) or rows["censoring"].isin(["<", ">"]).all():
        return rows
    value, share = rows["value"], ERRORS.get(measure, ERROR_OF_CASCADE)
    share *= IN_CHILDREN if people.ages == CHILDREN else 1
    sd = np.hypot(share * value, LEAST_ERROR * value.max())
    if measure.endswith("_percent"):
        return rows.assign(lower=value - Z95 * sd, upper=value + Z95 * sd)
    return log_bounds(rows, np.minimum(sd / value, 2))


def log_bounds(rows: Any, sd: Any) -> Any:
    return rows.assign(lower=rows["value"] * np.exp(-Z95 * sd), upper=rows["value"] * np.exp(Z95 * sd))


def variance(rows: Any) -> Any:
    """Of percentages: from their bounds, or else binomial."""
    share = rows["value"].clip(0.1, 99.9)
    binomial = share * (100 - share) / rows["sample_size"].where(rows["sample_size"] > 0, USUAL_SAMPLE)
    from_bounds = ((rows["upper"] - rows["lower"]) / (2 * Z95)) ** 2
    return from_bounds.where(from_bounds > 0, binomial)


def surveys(rows: Any, demography: Demography) -> list[Evidence]:
    """Five-year bands are pooled by their populations, and the surveys of one year count equally."""
    rows = counted_once(rows[rows["year"] >= FIRST_YEAR]).assign(variance=variance)

    def pooled(people: People) -> Any:
        found = []
        for (year, time, _), survey in rows.groupby(["year", "time", "labels"]):
            parts, weights = _of(survey, people.sex, people.ages)[:1], np.ones(1)
            if parts.empty and people.sex != ALL:
                bands = _five_year_bands(people)
                parts = pd.concat([_of(survey, people.sex, band)[:1] for band in bands])
                weights = demography.sizes(people.sex, bands, time)
            if len(parts) == len(weights):
                weights = weights / weights.sum()
                found.append((year, time, weights @ parts["value"], weights**2 @ parts["variance"]))
        table = pd.DataFrame(found, columns=["year", "time", "value", "variance"], dtype=float)
        by_year: Any = table.groupby(["year", "time"])
        table = by_year.mean().assign(count=by_year.size()).reset_index().query("value > 0")
        sampling = np.sqrt(table["variance"] / table["count"]) / table["value"]
        return log_bounds(table, np.hypot(sampling, SURVEY_ERROR))

    return _each_once("prevalence", {people: pooled(people) for people in SURVEYED}, "survey")


def counted_once(rows: Any) -> Any:
    """Files repeat a survey, and date it differently. The file with the most years has the first word."""
    kept = [rows[:0]]
    for _, own in sorted(rows.groupby("source"), key=lambda item: -item[1]["year"].nunique()):
        years = pd.concat(kept)["year"].unique()
        kept.append(own[[not (np.abs(years - year) <= 1).any() for year in own["year"]]])
    return pd.concat(kept)
