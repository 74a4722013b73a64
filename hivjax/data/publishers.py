"""What some publishers' files mean but do not say. Each is known by its headers, and put in plain words."""

import re
from collections.abc import Callable
from dataclasses import replace
from itertools import compress

from hivjax.data.cells import words, year_in_column
from hivjax.data.headers import column_role, header_words, split_bound
from hivjax.data.sheets import Sheet

Rows = list[list[str]]

_ATLAS = {
    "hiv prevalence": "diagnosed",
    # The surveillance system counts deaths of people with a diagnosis, whatever they died of.
    "hiv deaths": "deaths among diagnosed",
    "aids deaths": "Deaths from any cause after an AIDS diagnosis",
    "estimated hiv prevalence undiagnosed and diagnosed": "plhiv",
}
_PROSPECTS = {
    "pop total": "population (thousands)",
    "pop male": "population, men (thousands)",
    "pop female": "population, women (thousands)",
    "tpopulation1july": "population (thousands)",
    "tpopulation male1july": "population, men (thousands)",
    "tpopulation female1july": "population, women (thousands)",
} | dict.fromkeys(
    ("mid period", "age grp start", "age grp span", "iso2 code", "loc id", "var id", "loc type id"), "ignore"
)
_INTERVAL = re.compile(r"(95 (percent )?)?(ci|ui|(confidence|uncertainty|credible) interval|range)")
_IHME_HEADER = re.compile(r"(Prevalence)?.* - Sex: .* - Age: .*\((Rate|Percent)\)")


def _squashed(key: str) -> str:
    return key.replace(" ", "")


def _atlas(keys: list[str], rows: Rows) -> None:
    at = keys.index("indicator")
    for row in rows[1:]:
        row[at] = _ATLAS.get(words(row[at]), row[at])


def _burden(keys: list[str], rows: Rows) -> None:
    """Rates are per 100,000. "Percent" is a fraction: of everyone for prevalence, or else of all causes."""
    measure, metric = keys.index("measure"), keys.index("metric")
    for row in rows[1:]:
        if words(row[metric]) == "rate":
            row[metric] = "per 100000"
        elif words(row[metric]) == "percent":
            row[metric] = "fraction" if words(row[measure]) == "prevalence" else "fraction of all causes"


def _prospects(keys: list[str], rows: Rows) -> None:
    """People are in thousands. The medium variant is the estimate; the others start with the projection.

    The medium variant is marked as projected from the year after they start.
    """
    meant = {_squashed(key): text for key, text in _PROSPECTS.items()}
    rows[0] = [meant.get(_squashed(key), name) for key, name in zip(keys, rows[0], strict=True)]
    variant, time = keys.index("variant"), keys.index("time")
    usual = ("medium", "estimates")
    years = [year_in_column(row[time]) or 0 for row in rows]
    varied = [words(row[variant]) not in ("", "variant", *usual) for row in rows]
    start = min(compress(years, varied), default=2101)
    for row, year, is_varied in zip(rows, years, varied, strict=True):
        if words(row[variant]) in usual:
            row[variant] = "all"
        if year and (is_varied or year > start):
            row[time] = f"{year} (projected)"


def _exchange(keys: list[str], rows: Rows) -> None:
    """Each code comes with its words, as `F: Female` or in the column before them."""
    header = list(rows[0])
    for i, name in enumerate(header):
        if ":" in name:
            for row in rows:
                row[i] = re.sub(r"^[\w.-]+: ?(?!/)", "", row[i])
            code = name.partition(":")[0]
            rows[0][i] = code if column_role(code) or split_bound(code)[0] else rows[0][i]
        elif name.isupper() and header[i + 1 :] and not header[i + 1].isupper():
            rows[0][i] = "code" if name == "REF_AREA" else "ignore"


def _who_portal(keys: list[str], rows: Rows) -> None:
    for i, key in enumerate(keys):
        if found := re.fullmatch(r"(?:(rate per \d+)|(percent)\b.*|(count)|value|amount) n([lu]?)", key):
            unit = next(filter(None, found.groups()[:3]), "")
            bound = {"": "value", "l": "lower", "u": "upper"}[found[4]]
            rows[0][i] = f"{unit} {bound}".strip()
        elif re.match(r"ind |dim (geo|publish)", key):
            rows[0][i] = "ignore"
    rows[0][keys.index("ind")] = "indicator"


def _join_intervals(rows: Rows, columns: list[int]) -> None:
    """A column such as "95% CI" holds the bounds of the one before it."""
    for i in columns:
        for row in rows[1:]:
            if re.fullmatch(r"[\[(]?[<>]?[\d., ]+%? ?(-|to|;|, ) ?[<>]?[\d., ]+%?[\])]?", row[i][:80]):
                row[i - 1], row[i] = f"{row[i - 1]} [{row[i].strip('[]()')}]", ""


_PUBLISHERS: list[tuple[set[str], Callable[[list[str], Rows], None]]] = [
    ({"indicator", "geography", "fips", "cases"}, _atlas),  # CDC AtlasPlus
    ({"measure", "metric", "val"}, _burden),  # IHME's Global Burden of Disease
    ({"loc id", "variant", "time"}, _prospects),  # UN World Population Prospects
    ({"ref area", "obs value"}, _exchange),  # SDMX, as from UNICEF
    ({"ref area geographic area"}, _exchange),
    ({"ind", "dim time"}, _who_portal),  # data.who.int
]


def _long_header(cell: str) -> str:
    """IHME's series as Our World in Data heads them, where a percentage is one."""
    found = _IHME_HEADER.fullmatch(cell[:500])
    if not found or (found[1] and found[2] == "Percent"):
        return cell
    return cell[: found.start(2)] + ("per 100000)" if found[2] == "Rate" else "% of all causes)")


def in_plain_words(sheet: Sheet) -> Sheet:
    for at, header in enumerate(sheet.rows[:30]):
        keys = [header_words(cell).removesuffix(" name") for cell in header]
        for signature, rewrite in _PUBLISHERS:
            if set(map(_squashed, signature)) <= set(map(_squashed, keys)):
                rows = [list(row) for row in sheet.rows[at:]]
                rewrite(keys, rows)
                return replace(sheet, rows=sheet.rows[:at] + rows)
        if intervals := [i for i, key in enumerate(keys) if i and _INTERVAL.fullmatch(key)]:
            rows = [list(row) for row in sheet.rows[at:]]
            _join_intervals(rows, intervals)
            return replace(sheet, rows=sheet.rows[:at] + rows)
        if any(" - Sex: " in cell for cell in header):
            return replace(
                sheet, rows=[*sheet.rows[:at], list(map(_long_header, header)), *sheet.rows[at + 1 :]]
            )
    return sheet
