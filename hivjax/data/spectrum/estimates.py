"""Results summed by sex and age, and the cascade of care."""

import numpy as np

from hivjax.data.spectrum.blocks import Values, number, skipping
from hivjax.data.spectrum.projection import END_OF_YEAR, SpectrumFile
from hivjax.data.spectrum.results import BANDS, FILE_SEXES, results_by_band
from hivjax.data.spectrum.series import SpectrumRecords, series_of

_SEXES = {"all": slice(None), "men": slice(0, 1), "women": slice(1, 2)}
_AGES = {
    **{"all": slice(None), "0-14": slice(3), "15+": slice(3, None)},
    **{"15-24": slice(3, 5), "15-49": slice(3, 10), "50+": slice(10, None)},
    **{band: slice(at, at + 1) for at, band in enumerate(BANDS)},
}
# The cascade is entered for children, men and women. These are the sums that can be made of them.
_ENTERED = (("all", "0-14"), ("men", "15+"), ("women", "15+"))
_SUMS = {stratum: [at] for at, stratum in enumerate(_ENTERED)} | {
    ("all", "15+"): [1, 2],
    ("all", "all"): [0, 1, 2],
}
_RESULT_SHARES = {"prevalence": ("plhiv", "population"), "on_art_percent": ("on_art", "plhiv")}
_CASCADE_SHARES = {
    "diagnosed_percent": ("diagnosed", "plhiv"),
    "suppressed_percent": ("suppressed", "plhiv"),
    "on_art_percent_of_diagnosed": ("on_art", "diagnosed"),
    "suppressed_percent_of_on_art": ("suppressed", "on_art"),
}
_OLD_CASCADE = ("KnowledgeOfStatusCaseReports", "ViralSuppressionClinical", "PercVirallySuppressed")


def add_estimates(table: SpectrumRecords) -> None:
    file = table.file
    results = results_by_band(file)
    for sex in _SEXES:
        for age in _AGES:
            counts = {measure: _sum(values, sex, age) for measure, values in results.items()}
            for measure, values in (counts | _shares(counts, _RESULT_SHARES)).items():
                table.yearly(series_of(measure, sex, age), values, file.timing)
    _add_cascade(table, results)
    reported = file.adult_art[0]
    for sex, values in (*zip(FILE_SEXES, reported, strict=True), ("all", reported.sum(axis=0))):
        table.yearly(series_of("on_art", sex, "15+", labels=["source: programme"]), values, END_OF_YEAR)


def _sum(values: Values, sex: str, age: str) -> Values:
    return values[_SEXES[sex], _AGES[age]].sum(axis=(0, 1))


def _shares(counts: dict[str, Values], shares: dict[str, tuple[str, str]]) -> dict[str, Values]:
    return {
        name: 100 * _fraction(counts[part], counts[whole])
        for name, (part, whole) in shares.items()
        if part in counts and whole in counts
    }


def _fraction(part: Values, whole: Values) -> Values:
    """Missing where the part is more than the whole, beyond rounding."""
    possible = (whole > 0) & (part <= whole * (1 + 1e-4))
    return np.minimum(np.divide(part, whole, out=np.full_like(part, np.nan), where=possible), 1)


def _add_cascade(table: SpectrumRecords, results: dict[str, Values]) -> None:
    file = table.file
    plhiv, on_art = (_in_december(file, results.get(measure)) for measure in ("plhiv", "on_art"))
    tested, suppressed = file.viral_loads
    steps = {
        "diagnosed": file.cascade_input("KnowledgeOfStatusInput", 3),
        "suppressed": np.where(on_art > 0, on_art, np.nan) * _fraction(suppressed, tested),
    }
    for (sex, age), rows in _SUMS.items():
        counts = {measure: values[rows].sum(axis=0) for measure, values in steps.items()}
        wholes = {"plhiv": plhiv[rows].sum(axis=0), "on_art": on_art[rows].sum(axis=0)}
        for measure, values in (counts | _shares(counts | wholes, _CASCADE_SHARES)).items():
            table.yearly(series_of(measure, sex, age), values, END_OF_YEAR)
    for name in _OLD_CASCADE:
        with skipping(file.path.name):
            block = file.blocks.find(name, "MV")
            if block and any(number(cell) > 0 for row in range(len(block.rows)) for cell in block.cells(row)):
                raise block.unreadable("is an early form of the cascade that hivjax does not know")


def _in_december(file: SpectrumFile, values: Values | None) -> Values:
    """Of children, men and women. Between two mid-years, it is their mean."""
    if values is None:
        return file.nothing(len(_ENTERED))
    sums = np.array([_sum(values, sex, age) for sex, age in _ENTERED])
    return sums if file.timing == END_OF_YEAR else sums + np.diff(sums, append=np.nan) / 2
