"""The role of each column that its header leaves in doubt.

One of unknown text is a label, except ids, sources, notes, regions that hold the area, and methods or
versions that tell no rows apart. One with no header is known by its contents if they are codes or areas.
"""

import re
from dataclasses import dataclass

from hivjax.data.areas import country_code
from hivjax.data.cells import is_missing, is_number, words
from hivjax.data.headers import id_stem, is_id_of, split_bound
from hivjax.data.meaning import PERCENT, understand
from hivjax.data.who import is_blank, narrows
from hivjax.subgroups import ages_of

Columns = dict[str, list[int]]

_RECORD = re.compile(r"(data|row|record|obs|observation|survey|study|serial|object|s)?")
_DIVISION = re.compile(
    r"\b(states?|provin\w+|districts?|county|city|municipality|(sub ?)?region|continent)\b"
)
_OF_COUNTRIES = re.compile(
    r"income (group|level)|(who|un|unaids|unicef|sdg|wb|world bank|world) (sub ?)?region|continent"
)
_WORLD_REGION = re.compile(
    r"africa|asia|europe|america|pacific|caribbean|mediterranean|oceania|middle east|global"
    r"|^(afro?|amro?|emro?|euro?|searo?|wpro?|esa|wca|ssa|lac|mena|eeca)$"
)
_VAGUE = ("region", "region name", "setting", "area", "location", "date", "time", "period", "measure")
_CODED = re.compile(
    r"(\w+ )?(urban|rural|residence|wealth|education|marital|race|ethnicity|religion|occupation|risk|status"
    r"|age ?(cat|gp|class)|category|class|type|decile|tertile|strata|cohort|arm|site|zone|region|province"
    r"|sex[oe]|genero|edad|idade|order"
    r"|district|male|female|pregnant|circumcised)( (index|level|status|group|cat|category))?"
)
_PROVENANCE = re.compile(r"((data|estimation|model) )?(methods?|methodology|version|release|quality|model)")
_FILE_LANGUAGE = re.compile(r"[a-z]{2}", re.IGNORECASE)  # a code, as in WHO's files; a name may be a people's
_TESTED = re.compile(r"n|(num|number|no|n) tested|tested|denominator|respondents|participants")


@dataclass(frozen=True)
class ValueColumn:
    index: int
    label: str  # the headers, less the year and the bound
    year: int | None
    bound: str | None
    area: str = ""


def is_label_column(column: ValueColumn, cells: set[str]) -> bool:
    numbers = sum(map(is_number, cells))
    if column.year or column.bound:
        prose = bool(cells) and not re.search(r"\d", "".join(cells))  # as under "Estimate type"
        return prose and not column.year and bool(understand(column.label).rest)
    if understand(column.label).known:
        answers = all(words(cell) in ("yes", "no", "true", "false") for cell in cells)
        return bool(cells) and not numbers and (answers or words(column.label) == "population")
    bands = (numbers < len(cells) or any(cell[0] == "≥" for cell in cells)) and all(
        ages_of(cell) or words(cell) == "total" for cell in cells
    )
    return bands or 2 * numbers < len(cells) or not cells


def settle_roles(
    rows: list[list[str]],
    names: list[str],
    labels: Columns,
    values: list[ValueColumn],
    unknown: list[ValueColumn],
) -> list[ValueColumn]:
    """Add the other columns to `labels`, and return those that hold the series."""

    def cells(i: int) -> set[str]:
        return {cell for cell in {row[i] for row in rows} if not is_blank(cell)}

    for column in [*values, *unknown]:
        if not column.year and not column.bound and (role := _id_role(column, names)):
            labels[role].append(column.index)
            values, unknown = ([c for c in group if c != column] for group in (values, unknown))
    for role in ("year", "area", "indicator"):
        _keep_one(
            role, names, labels, [i for i in labels[role] if role == "area" and _has_countries(cells(i))]
        )
    for column in unknown:
        if role := _role_from_cells(column, cells(column.index), labels):
            labels[role].append(column.index)
    _settle_places(rows, names, labels)
    values = _take_sample_size(values, labels)
    if labels["indicator"] and any(c.bound == "value" and not c.label for c in values):
        # Beside "indicator" and "value", small whole numbers are codes, and other numbers are copies.
        others = [c for c in values if not (understand(c.label).nameless or understand(c.label).known)]
        labels["subgroup"] += [c.index for c in others if (found := cells(c.index)) and _are_codes(found)]
        values = [c for c in values if c not in others]
    if any(understand(c.label).known for c in values):
        # Under "wealth" or "urban", single digits beside a named series are codes.
        coded = [c for c in values if not (c.year or c.bound) and _CODED.fullmatch(words(c.label))]
        coded = [c for c in coded if all(re.fullmatch(r"\d(\.0)?", cell) for cell in cells(c.index))]
        labels["subgroup"] += [c.index for c in coded]
        values = [c for c in values if c not in coded]
    _settle_provenance(rows, names, labels)
    labels["subgroup"].sort()
    return [c for c in values if c.index or c.year or c.bound or c.label]


def _settle_provenance(rows: list[list[str]], names: list[str], labels: Columns) -> None:
    """A method or a version is a note, unless it is all that tells two rows apart."""
    found = [i for i in labels["subgroup"] if _PROVENANCE.fullmatch(words(names[i]))]
    roles = ("area", "code", "year", "indicator", "unit", "subgroup")
    keys = [i for role in roles for i in labels[role] if i not in found]
    if found and len({tuple(row[i] for i in keys) for row in rows}) == len(rows):
        labels["subgroup"] = [i for i in labels["subgroup"] if i not in found]
        labels["note"] += found


def _id_role(column: ValueColumn, names: list[str]) -> str | None:
    """An id repeats the column that spells it out. With none, it is all that says who is counted."""
    if (stem := id_stem(column.label)) is None:
        return None
    return (
        "id" if _RECORD.fullmatch(stem) or any(is_id_of(column.label, name) for name in names) else "subgroup"
    )


def _has_countries(cells: set[str]) -> bool:
    return 2 * sum(country_code(cell) is not None for cell in cells) > len(cells)


def _are_codes(cells: set[str]) -> bool:
    return len(cells) <= 20 and all(re.fullmatch(r"[<>≤≥]? ?\d\d?", cell) for cell in cells)


def _keep_one(role: str, names: list[str], labels: Columns, best: list[int]) -> None:
    """Of two columns with one role, a region gives way to a country and a date to a year."""
    columns = labels[role]
    if len(columns) > 1:
        labels[role] = [i for i in columns if words(names[i]) not in _VAGUE] or best or columns
        labels["ignored" if role == "year" else "subgroup"] += [i for i in columns if i not in labels[role]]


def _role_from_cells(column: ValueColumn, cells: set[str], labels: Columns) -> str | None:
    """The role of a column of labels whose header is missing or not known."""
    if not cells:
        return None
    if words(column.label) == "language" and len(cells) == 1 and _FILE_LANGUAGE.fullmatch(min(cells)):
        return "ignored"
    if all(is_number(cell) or is_missing(cell) for cell in cells) and any(map(is_number, cells)):
        return "subgroup" if column.label and _are_codes(cells) else None
    if all(not split_bound(cell)[1] for cell in cells):
        return "subgroup"  # estimate, low and high in rows of their own
    if not labels["indicator"] and any(understand(split_bound(cell)[1]).known for cell in cells):
        return "indicator"
    if any(understand(cell).narrows or narrows(cell) for cell in cells) and not _has_countries(cells):
        return "subgroup"
    places = not column.label or _has_countries(cells)
    if places and not labels["code"] and 2 * sum(map(_is_code, cells)) > len(cells):
        return "code"
    return "area" if places and not labels["area"] else "subgroup"


def _is_code(text: str) -> bool:
    return bool(re.fullmatch(r"[A-Za-z]{3}|(UNA|OWID_)[A-Z_]+|[A-Z_]*\d[A-Z\d_]*", text))


def _settle_places(rows: list[list[str]], names: list[str], labels: Columns) -> None:
    """A place that holds the area, or is its other name, is no label. One inside the area is."""
    divisions = [i for i in labels["subgroup"] if _DIVISION.search(words(names[i]))]
    if divisions and not labels["area"] and not labels["code"]:
        labels["area"] = [max(divisions, key=lambda i: len({row[i] for row in rows}))]
        labels["subgroup"].remove(labels["area"][0])
    for area in (labels["area"] or labels["code"])[:1]:
        for i in list(labels["subgroup"]):
            pairs = {(row[area], row[i]) for row in rows if row[i]}
            areas, places = {name for name, _ in pairs}, {place for _, place in pairs}
            if _has_countries(areas):
                holds = i in divisions and all(_WORLD_REGION.search(words(place)) for place in places)
            else:
                holds = i in divisions and len(places) < len(areas)
            same = all(
                (country_code(place) or place) == (country_code(name) or name) for name, place in pairs
            )
            if len(pairs) == len(areas) and (holds or same or _OF_COUNTRIES.fullmatch(words(names[i]))):
                labels["subgroup"].remove(i)


def _take_sample_size(values: list[ValueColumn], labels: Columns) -> list[ValueColumn]:
    """Beside a share, the number tested is its denominator; so is a "population" beside a bare percentage."""
    meanings = [understand(column.label) for column in values]
    bare = any(meaning.nameless and meaning.unit == PERCENT for meaning in meanings)
    if not (
        bare or any(m.unit == PERCENT or "prevalence" in m.ideas for m in meanings) or labels["indicator"]
    ):
        return values
    found = [c for c in values if _TESTED.fullmatch(words(c.label)) and not (bare and c.label == "n")]
    if bare and labels["indicator"]:
        found += [c for c in values if words(c.label) == "population"]
    found = sorted((c for c in found if not c.year and not c.bound), key=lambda c: c.label == "n")
    if len(found) == len(values):
        return values
    labels["sample_size"] += [column.index for column in found]
    return [column for column in values if column not in found]
