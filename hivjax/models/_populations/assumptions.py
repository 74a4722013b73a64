"""What a fit of `populations` assumed about the data, and what it left out, in sentences for the report."""

from collections.abc import Iterator, Sequence
from typing import Any

from hivjax.core.calibration import PLANS_REST_ON_PRIORS
from hivjax.models._national_values import HELD_TO_LATEST
from hivjax.models._populations import evidence, studies
from hivjax.models._populations.evidence import Evidence
from hivjax.models._populations.groups import KEY_POPULATIONS, KeyPopulation
from hivjax.subgroups import ALL

_OF_GROUPS = {"prevalence": "prevalence", "population": "national size", "on_art_percent": "ART coverage"}
_OF_THE_COUNTRY = {
    "new_infections": "new infections",
    "aids_deaths": "AIDS deaths",
    "diagnosed": "people who know their status",
    "on_art": "people on ART",
    "suppressed": "viral suppression",
}
_FEW_YEARS = 3
_CARE = "The care cascade there rests"
_RESULTS = "The infections acquired and passed on there, and the worth of any programme there, rest"
STABLE = (
    "The data have no population by sex and five-year band, so its ages are those of a stable population "
    "with its growth, which can be a third off in one band. Results by age, births, the sizes of groups with "
    "no data, and the costs of programmes rest on that."
)


def on_priors(keys: Sequence[KeyPopulation], found: Sequence[Evidence]) -> Iterator[str]:
    lacking: dict[tuple[str, ...], list[str]] = {}
    for key in keys:
        known = _studied(key, found)
        lacking.setdefault(tuple(text for m, text in _OF_GROUPS.items() if m not in known), []).append(
            key.name
        )
    for missing, names in lacking.items():
        if missing:
            yield (
                f"For {_listed(names, 'and')} the data give no {_listed(missing, 'or')}, so priors stand "
                f"in. {_CARE if missing == (_OF_GROUPS['on_art_percent'],) else _RESULTS} on them."
            )
    expected = {each.people.group: each.rows["value"].iloc[-1] for each in found if each.kind == "assumed"}
    guesses = [f"a prevalence of {value:.2g} % in {name}" for name, value in expected.items()]
    unsized = [key for key in keys if "population" not in _studied(key, found)]
    guesses += [f"{100 * key.share:.2g} % of {key.sex} aged 15 to 49 as {key.name}" for key in unsized]
    if guesses:
        is_usual = any(key in KEY_POPULATIONS and (key in unsized or key.name in expected) for key in keys)
        yield f"Those priors centre on {_listed(guesses, 'and')}." + is_usual * (
            " The usual groups' priors are made for Africa, and may be far off elsewhere."
        )
    years: dict[str, set[float]] = {name: set() for name in _OF_THE_COUNTRY}
    for each in found:
        if each.kind == "estimate" and (step := each.measure.removesuffix("_percent")) in years:
            years[step].update(each.rows["year"])
    if missing := [text for name, text in _OF_THE_COUNTRY.items() if len(years[name]) < _FEW_YEARS]:
        yield (
            f"The data have under {_FEW_YEARS} years of national estimates of {_listed(missing, 'or')}, so "
            f"priors stand in. {PLANS_REST_ON_PRIORS}"
        )


def left_out(
    keys: Sequence[KeyPopulation], found: Sequence[Evidence], data: Any, surveys: Any
) -> Iterator[str]:
    """`surveys` are the rows of `data` that are from one."""
    grouped, unknown, unused = data[data["group"] != ALL], [], []
    for group, rows in grouped.groupby("group", sort=False):
        if not (owners := studies.about(keys, group)):
            unknown.append(group)
            continue
        offered = set(rows["measure"]).difference(*(_studied(key, found) for key in owners))
        unused += [f"the {text} of {group}" for measure, text in _OF_GROUPS.items() if measure in offered]
    if unknown:
        yield f"The data on {_listed(unknown, 'and')} are not used, as the model has no such group."
    if unused:
        yield (
            f"The data on {_listed(unused, 'and')} are not used. They must be exact numbers for most of the "
            "group, from no later than the estimates allow, and a size or coverage must be national."
        )
    fitted = {year for each in found if each.kind == "survey" for year in each.rows["year"]}
    years = sorted(year for year in set(surveys["year"]) if fitted.isdisjoint((year - 1, year, year + 1)))
    if years:
        yield (
            f"The survey data of {_listed([f'{year:g}' for year in years], 'and')} are not used. They must "
            "be from a year that the estimates cover, and for ages 15-24, 25-34, 35-49 or 15-49, or by sex "
            "for five-year bands that make those up."
        )


def errors(found: Sequence[Evidence], data: Any) -> Iterator[str]:
    kinds = {each.kind for each in found}
    if data.loc[(data["measure"] == "plhiv") & (data["group"] == ALL), "lower"].isna().all():
        yield (
            "The estimates have no bounds, so errors are assumed. Their standard deviation is "
            f"{_percent(evidence.ERRORS['new_infections'])} of each value for infections and deaths, "
            f"{_percent(evidence.ERRORS['plhiv'])} for people with HIV and "
            f"{_percent(evidence.ERROR_OF_CASCADE)} for the cascade, and {evidence.IN_CHILDREN:g} times "
            f"those for children, combined with {_percent(evidence.LEAST_ERROR)} of the series' largest "
            "value. The width of every interval rests on that."
        )
    if "latest" in kinds:
        yield HELD_TO_LATEST
    if "survey" in kinds:
        yield (
            "Surveys are pooled into the model's age bands. Their bounds add an assumed "
            f"{_percent(evidence.SURVEY_ERROR)} to the sampling error."
        )
    if "study" in kinds:
        yield (
            "A key population's studies of prevalence are pooled by year, and its sizes and ART coverages "
            f"are averaged over the files. Assumed errors are {_percent(studies.STUDY_ERROR)} of the odds "
            f"beside the sampling error, {_percent(studies.SIZE_ERROR)} of a size with no bounds, and "
            f"{studies.COVERAGE_ERROR:g} points of coverage. A prevalence or size from up to "
            f"{studies.HOLDS_FOR['prevalence']} years after the last estimate is taken to be of that year."
        )


def _studied(key: KeyPopulation, found: Sequence[Evidence]) -> set[str]:
    return {each.measure for each in found if each.kind == "study" and key.name in each.people.keys}


def _percent(share: float) -> str:
    return f"{100 * share:g} %"


def _listed(items: Sequence[str], word: str) -> str:
    return f" {word} ".join(filter(None, [", ".join(items[:-1]), items[-1]]))
