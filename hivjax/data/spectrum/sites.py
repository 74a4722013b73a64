"""The populations that EPP fitted, with their sizes, sites and surveys, from the `_surv.csv` member."""

import csv
import io
import re
from collections import Counter, defaultdict
from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple
from xml.etree import ElementTree

import numpy as np

from hivjax.data.cells import words
from hivjax.data.indicators import Indicator
from hivjax.data.spectrum.blocks import Unreadable, Values, decode, number, skipping
from hivjax.data.spectrum.projection import SpectrumFile
from hivjax.data.spectrum.series import SURVEY, SpectrumRecords, label, series_of
from hivjax.subgroups import ALL, GROUPS

Rows = list[list[str]]

# Real files have a few hundred rows, and 300,000 XML tags. These keep the worst near a second.
_MAX_BYTES, _MAX_ROWS, _MAX_NUMBERS, _MAX_TAGS = 2_000_000, 20_000, 150_000, 1_000_000
# In the order of EPP's flags. The first and the last are the rest of the population, and pregnant women.
_TYPES = (
    *(ALL, "msm", "male_sex_workers", "female_sex_workers", "clients"),
    *("pwid", "prisoners", "transgender", ALL),
)
_LOCAL_NAMES = {"gth": "msm", "hsh": "msm", "trsx": "sex_workers", "udi": "pwid"}
_PREVALENCE = "(% HIV+)"


class _Population(NamedTuple):
    group: str
    labels: tuple[str, ...]

    def series(self, measure: str, age: str, *labels: str) -> Indicator:
        return series_of(measure, ALL, age, self.group, [*self.labels, *labels])


def add_sites(table: SpectrumRecords) -> None:
    file = table.file
    if "_surv.csv" not in file.members:
        return
    sections = _sections(file.members["_surv.csv"])
    sizes = sections["POPULATION SIZES"]
    sites, surveys = (list(_by_population(sections[name])) for name in ("SURVEILLANCE DATA", "SURVEY DATA"))
    lists = ([row[0] for row in sizes[1:]], [name for name, _ in sites], [name for name, _ in surveys])
    populations = _populations(lists, _types(file.members.get(".xml", b"")))
    age = _ages(file)
    with skipping(file.path.name):
        _add_sizes(table, sizes, populations, age)
    problems = []
    for parts, add in ((sites, _add_sites), (surveys, _add_surveys)):
        for name, rows in parts:
            try:
                add(table, rows, populations[name], age)
            except Unreadable as problem:
                problems.append(f"{problem}, under {name[:40]!r}")
    if problems:
        raise Unreadable(
            problems[0] + f" (as for {len(problems) - 1} more populations)" * (len(problems) > 1)
        )


def _unknown(what: str) -> Unreadable:
    return Unreadable(f"_surv.csv has {what} in a layout that hivjax does not know")


def _sections(content: bytes) -> dict[str, Rows]:
    if (
        len(content) > _MAX_BYTES
        or len(content.splitlines()) > _MAX_ROWS
        or len(re.findall(rb",[^,]", content)) > _MAX_NUMBERS
    ):
        raise Unreadable("_surv.csv is far larger than EPP writes it")
    sections: dict[str, Rows] = defaultdict(list)
    title = ""
    try:
        for row in csv.reader(io.StringIO(decode(content), newline="")):
            cells = [cell.strip() for cell in row]
            if any(cells) and cells[0].endswith(" for:"):
                title = cells[0].removesuffix(" for:")
            elif any(cells) and not cells[0].startswith(("-----", "=====")):
                sections[title].append(cells)
    except csv.Error as error:
        raise Unreadable("_surv.csv is not valid CSV") from error
    if not sections.keys() - {""}:
        raise _unknown("its figures")
    return sections


def _by_population(rows: Rows) -> Iterator[tuple[str, Rows]]:
    starts = [
        at for at, row in enumerate(rows) if len(row) == 1 or (len(row) == 2 and row[1].startswith("NO "))
    ]
    for start, end in pairwise([*starts, len(rows)]):
        yield rows[start][0], rows[start + 1 : end]


def _types(workset: bytes) -> dict[str, str]:
    """The group of each population that EPP's XML gives one type and no more."""
    # Most worksets set no type, and the largest would take seconds to parse.
    if workset.count(b"<") > _MAX_TAGS or not re.search(rb'"specSubPop">\s*<array[^<>/]*>', workset):
        return {}
    if b"<!DOCTYPE" in workset:  # EPP writes none, and its entities could expand without bound
        return {}
    try:
        root = ElementTree.fromstring(decode(workset))
    except (ElementTree.ParseError, ValueError):
        return {}
    found: dict[str, set[str | None]] = defaultdict(set)
    for population in root.iter("object"):
        flags = population.findall("void[@property='specSubPop']/array/void[boolean='true']")
        if name := population.findtext("void[@property='name']/string"):
            found[name.strip()] |= {flag.get("index") for flag in flags}
    by_flags = {frozenset([str(index)]): group for index, group in enumerate(_TYPES)}
    return {name: by_flags.get(frozenset(map(str, flags)), ALL) for name, flags in found.items()}


def _populations(lists: tuple[list[str], ...], types: dict[str, str]) -> dict[str, _Population]:
    """A name is dropped only if it says no more than its group does, and no other population is of it."""
    named, groups = {}, {}
    for name in dict.fromkeys(name for names in lists for name in names):
        text = words(name[:100])
        usual = (group for group, (pattern, _) in GROUPS.items() if re.fullmatch(pattern, text))
        named[name] = _LOCAL_NAMES.get(text) or next(usual, ALL)
        typed = types.get(name, ALL)
        # The type may narrow the name, as female sex workers do sex workers, but not overrule it.
        groups[name] = typed if named[name] == ALL or typed.endswith(f"_{named[name]}") else named[name]
    counts = Counter(groups.values())
    repeated = {name for names in lists for name, count in Counter(names).items() if count > 1}
    whole = {name for name, group in groups.items() if named[name] != ALL and counts[group] == 1} - repeated
    return {
        name: _Population(group, () if name in whole else (label("population", name),))
        for name, group in groups.items()
    }


def _ages(file: SpectrumFile) -> str:
    block = file.blocks.find("EPPPopulationAges", "MV")
    return "15+" if block and block.text(2) == "1" else "15-49"


def _years(cells: list[str], what: str) -> list[int]:
    years = [number(cell) for cell in cells]
    if not years or not all(1900 <= year <= 2200 for year in years):
        raise _unknown(what)
    return [int(year) for year in years]


def _numbers(cells: list[str], years: list[int], most: float, what: str) -> Values:
    """Empty cells and -1 are missing."""
    values = np.array([number(cell or "-1") for cell in cells])
    if len(cells) != len(years) or not ((values == -1) | ((values >= 0) & (values <= most))).all():
        raise _unknown(what)
    return np.where(values < 0, np.nan, values)


def _add_sizes(table: SpectrumRecords, rows: Rows, populations: dict[str, _Population], age: str) -> None:
    if not rows:
        return
    years = _years(rows[0][1:], "sizes")
    if len(set(years)) < len(years):
        raise _unknown("sizes")
    sizes = [(row[0], _numbers(row[1:], years, np.inf, "sizes")) for row in rows[1:] if row[0] != "TOTAL"]
    for name, values in sizes:
        series = table.apart(populations[name].series("population", age), years)
        table.yearly(series, values, table.file.timing, years)


def _add_sites(table: SpectrumRecords, rows: Rows, population: _Population, age: str) -> None:
    if len(rows) < 2:
        return
    years, sites = _years(rows[0][2:], "sites"), []
    if len(rows) % 2 == 0 or len(set(years)) < len(years):
        raise _unknown("sites")
    for shares, sizes in zip(rows[1::2], rows[2::2], strict=True):
        if shares[0] not in ("Y", "N") or not shares[1].endswith(_PREVALENCE) or sizes[1] != "Sample size":
            raise _unknown("sites")
        name = label("site", shares[1].removesuffix(_PREVALENCE).replace("(%)", ""))
        # A site's ages are not stated, and need not be its population's.
        series = population.series("prevalence", ALL, name, *["use: inactive"] * (shares[0] == "N"))
        sites.append(
            (series, _numbers(shares[2:], years, 100, "sites"), _numbers(sizes[2:], years, np.inf, "sites"))
        )
    for series, values, sizes in sites:
        series = table.apart(series, years)
        for at in np.flatnonzero(values >= 0):
            table.observed(series, years[at], values[at], sample_size=sizes[at])


def _add_surveys(table: SpectrumRecords, rows: Rows, population: _Population, age: str) -> None:
    if not rows:
        return
    if [row[0] for row in rows[:5]] != ["", "% HIV", "N", "Std error", "Active?"]:
        raise _unknown("surveys")
    years = _years(rows[0][1:], "surveys")
    values, sizes = (_numbers(rows[at][1:], years, most, "surveys") for at, most in ((1, 100), (2, np.inf)))
    for at in np.flatnonzero(values >= 0):
        inactive = ["use: inactive"] * (rows[4][at + 1 : at + 2] == ["No"])
        series = population.series("prevalence", age, SURVEY, *inactive)
        series = table.apart(series, [years[at]])
        table.observed(series, years[at], values[at], sample_size=sizes[at])
