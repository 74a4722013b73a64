"""What the labels of each row, and the prose round the table, say about the numbers."""

import re
from collections import defaultdict
from collections.abc import Iterator
from functools import cache
from itertools import accumulate, pairwise
from typing import NamedTuple

from hivjax.data.areas import Label, country_code
from hivjax.data.cells import brief, is_missing, is_number, words
from hivjax.data.description import Description
from hivjax.data.headers import split_bound
from hivjax.data.indicators import Wording, name_series
from hivjax.data.layout import Layout
from hivjax.data.meaning import understand
from hivjax.data.sheets import Sheet
from hivjax.data.sources import is_inactive
from hivjax.data.titles import NOTE, Prose, read_name, read_note, read_title, subject
from hivjax.data.who import Qualifier, Who, is_blank, narrows, who_of
from hivjax.errors import HivjaxError, warn

_PROJECTED = re.compile(r"(\d+ )?(project(ed|ions?)|forecasts?)( value)?")
_PAST = re.compile(r"estimated?|observed|actual|historical|modell?ed")
_STAGE = re.compile(r"provisional|preliminary|final|revised")
_MULTIPLIERS = {"units": "", "unit": "", "0": "", "1": "", "3": "thousands", "1000": "thousands"} | {
    "6": "millions",
    "1000000": "millions",
}


class RowLabels(NamedTuple):
    indicator: str
    qualifiers: tuple[Qualifier, ...]
    unit: str
    bound: str | None
    notes: tuple[Qualifier, ...]
    projected: bool
    remark: str  # a note that mentions a subgroup, and is not kept as a label


class Setting(NamedTuple):
    """What holds for a whole sheet."""

    indicator: str  # for numbers whose headers name none
    guessed: bool  # whether that is only the file's name
    qualifiers: tuple[Qualifier, ...]
    notes: tuple[Qualifier, ...]
    units: tuple[str, ...]


def _area_words(sheet: Sheet, layout: Layout) -> frozenset[str]:
    names = {sheet.rows[at][i] for i in layout.labels.get("area", ()) for at in layout.body}
    return frozenset(word for name in names for word in words(name).split())


def _read_title(sheet: Sheet, title: str, areas: frozenset[str], asked: str) -> Prose:
    """With no area column, a place other than the one asked for may be a part of it."""
    found = read_title(title, areas)
    code = country_code(found.place)
    other_country = code and asked and code != country_code(asked)
    if other_country or (found.place and not code and not asked):
        warn(
            f"{sheet}: the title names {brief(found.place)!r}, but the table has no area column; "
            f"if the numbers are for that place, set area to {brief(found.place)!r}"
        )
    return read_title(title, frozenset(words(asked).split())) if asked and not areas else found


def read_setting(sheet: Sheet, layout: Layout, given: Description, rows: list[RowLabels]) -> Setting:
    areas = _area_words(sheet, layout)
    last = layout.body[-1]
    titles = [given.translated(title) for title in layout.titles]
    notes = [text for at, text in layout.asides.items() if at > last or NOTE.match(text)]
    notes += [title for title in titles if NOTE.match(title) and not title.startswith("#")]
    if any(map(NOTE.match, titles)):
        notes += [title for title in titles if title.endswith(".")]  # a note's further lines
    named = next((title for title in titles if understand(title).known), "")
    prose = {text: _read_title(sheet, text, areas, given.area) for text in titles if text not in notes}
    noted = {text: read_note(text) for text in notes}
    for text, found in (prose | noted).items():
        undo = f"if it is about everyone, set translate to {{{text!r}: 'all'}}"
        if found.qualifiers and (text in noted or who_of(found.qualifiers, Who()).labels):
            warn(f"{sheet}: {text[:80]!r} may mark a part of the population, so it labels the series; {undo}")
        elif found.doubtful:
            warn(f"{sheet}: {text[:200]!r} is not understood; check that it marks no subgroup and no unit")

    stem = given.translated(re.sub(r" ?\(\d+\)$", "", sheet.path.stem))  # less a browser's mark
    tab = given.translated(sheet.name)
    unnamed = not any(row.indicator for row in rows) and any(
        understand(c.label).nameless for c in layout.values
    )
    hints = (*map(subject, prose), tab, stem)
    indicator = named or given.indicator or next((t for t in hints if understand(t).known), "")
    guessed = unnamed and indicator == stem and not (named or given.indicator)
    qualifiers = [each for found in prose.values() for each in found.qualifiers]
    units = [found.unit for found in (*prose.values(), *noted.values())]
    # A name may list what the table tells apart, so it counts only where the table is silent.
    said = {each for row in rows for each in row.qualifiers} | {Qualifier("", c.label) for c in layout.values}
    said |= {Qualifier("", row.indicator) for row in rows} | set(qualifiers)
    heard = [who_of([each], Who()) for each in said]
    for text, name in ((tab, "sheet"), (stem, "file name")):
        if name == "file name" and (guessed or (unnamed and given.indicator)):
            continue
        found = read_name(text, name)
        new = [each for each in found.qualifiers if _is_news(each, heard, said)]
        unit = "" if given.unit or any(units) else found.unit
        if name == "file name" and (new or unit):
            guess = ", ".join([each.text for each in new] + ["a multiplier"] * bool(unit))
            warn(
                f"{sheet}: took {guess} from the file's name; if that is wrong, set translate to "
                f"{{{stem!r}: 'all'}}"
            )
        qualifiers += new
        units.append(unit)
    kept = tuple(each for found in noted.values() for each in found.qualifiers)
    stated = (given.unit,) if given.unit else tuple(filter(None, units))
    return Setting(indicator, guessed, tuple(qualifiers), kept, stated)


def _is_news(qualifier: Qualifier, heard: list[Who], said: set[Qualifier]) -> bool:
    found = who_of([qualifier], Who())
    if found.labels:
        return not any(qualifier.text in words(each.text) for each in said)
    part = next((i for i in (2, 0, 1) if found[i] != "all"), 0)
    return all(who[part] == "all" for who in heard)


def _holds_bounds(cells: set[str]) -> bool:
    """ "Low" and "High" are bounds beside their estimate; beside "Medium" they are groups."""
    parts = {split_bound(cell) for cell in cells}
    estimates = {text for bound, text in parts if bound in (None, "value")}
    bounds = [text for bound, text in parts if bound in ("lower", "upper")]
    if {"low", "high"} & set(map(words, cells)) and ("value", "") not in parts:
        return False
    spelt = any(re.search(r"\b(estimate|bound|limit|ci)\b", words(cell)) for cell in cells)
    return spelt or bool(bounds and all(text in estimates for text in bounds))


def _merged_cells(sheet: Sheet, layout: Layout, column: int) -> bool:
    """Whether blanks follow a label as under a merged cell. Beside labelled rows, they are totals."""
    keys = [i for role in ("indicator", "area", "year") for i in layout.labels.get(role, ())]
    rows = [sheet.rows[at] for at in layout.body]
    if not rows[0][column] or all(row[column] for row in rows) or not layout.labels.get("year"):
        return False
    filled, blank = (
        {tuple(row[i] for i in keys) for row in rows if bool(row[column]) == b} for b in (True, False)
    )
    same_series = not layout.labels.get("indicator") or {key[0] for key in filled} & {key[0] for key in blank}
    return bool(same_series) and not filled & blank


def _label_cells(sheet: Sheet, layout: Layout, column: int) -> dict[int, str]:
    """A column's labels by row, with those spelt out that only the whole column explains."""
    cells = {at: sheet.rows[at][column] for at in layout.body}
    held = {text.upper() for text in set(cells.values())}
    spelt = {"?": "unknown"}
    if "H" in held and words(layout.headers[column]).startswith(("sex", "gen")):
        spelt |= {"H": "men", "M": "women"}  # hombre and mujer
    parts, header = held - {"", "ALL", "TOTAL"}, layout.headers[column]
    if len(parts) > 1 and all(understand(text).group for text in parts):
        if re.fullmatch(r"key populations?|kp", words(header)):  # their total is not everyone
            spelt |= dict.fromkeys(("ALL", "TOTAL"), "all key populations")
        elif total := next((text for text in cells.values() if text.upper() == "TOTAL"), ""):
            warn(
                f"{sheet}: {total!r} under {brief(header)!r} is read as everyone; if it is that of the key "
                f"populations beside it, set translate to {{{total!r}: 'all key populations'}}"
            )
    if "" in held and cells[layout.body[0]]:
        down = dict(zip(cells, accumulate(cells.values(), lambda above, text: text or above), strict=True))
        roles = ("indicator", "indicator_code", "area", "code", "year", "unit", "subgroup", "first_age")
        others = [i for role in roles for i in layout.labels.get(role, ()) if i != column]
        keys = {at: tuple(sheet.rows[at][i] for i in others) for at in cells}
        blanks = [keys[at] for at in cells if not cells[at]]
        # As under merged cells: each label is written once, and filling it down repeats no row.
        once = not any(cells[at] == down[above] for above, at in pairwise(cells))
        fits = once and len({(down[at], keys[at]) for at in cells}) == len(cells)
        if fits and len(set(blanks)) < len(blanks):  # they cannot all be totals
            warn(f"{sheet}: each empty cell under {brief(layout.headers[column])!r} takes the label above it")
            cells = down
        elif _merged_cells(sheet, layout, column) or (fits and _blanks_follow_each_label(cells, down)):
            spelt[""] = "not stated"
    return {at: spelt.get(text.upper(), text) for at, text in cells.items()}


def _blanks_follow_each_label(cells: dict[int, str], down: dict[int, str]) -> bool:
    followed = {down[at] for at in cells if not cells[at]}
    return len(followed) > 1 and followed == set(down.values())


def labelled_rows(sheet: Sheet, layout: Layout) -> Iterator[tuple[int, Label, RowLabels]]:
    def cell(at: int, role: str) -> str:
        columns = layout.labels.get(role)
        return sheet.rows[at][columns[0]] if columns else ""

    subgroups = layout.labels.get("subgroup", [])
    prose = [i for role in ("note", "year") for i in layout.labels.get(role, ())]
    held = {i: {sheet.rows[at][i] for at in layout.body} for i in subgroups}
    bounded = {i for i in subgroups if _holds_bounds(held[i])}
    # "Observed" says nothing beside "Projected", but tells two series apart beside "Modelled".
    rivals = {i for i in subgroups if sum(bool(_PAST.fullmatch(words(text))) for text in held[i]) > 1}
    spelt = {i: _label_cells(sheet, layout, i) for i in subgroups if i not in bounded}
    areas = _area_words(sheet, layout)

    @cache
    def describe(
        named: tuple[str, ...], texts: tuple[str, ...], notes: tuple[str, ...], section: str
    ) -> RowLabels:
        indicator, code, unit, multiplier, first_age, last_age = named
        if not indicator or (not understand(indicator).ideas and understand(code).known):
            indicator = code
        bound, indicator = split_bound(indicator)
        bounds, qualifiers, projected = [bound], [], any(_PROJECTED.fullmatch(words(note)) for note in notes)
        for i, text in zip(subgroups, texts, strict=True):
            if i in bounded:
                bound, text = split_bound(text)
                bounds.append(bound)
            if _PROJECTED.fullmatch(words(text)):
                projected = True
            elif not (_STAGE.fullmatch(words(text)) or (i not in rivals and _PAST.fullmatch(words(text)))):
                qualifiers.append(Qualifier(layout.headers[i], text))
        if not (is_blank(first_age) and is_blank(last_age)):
            first, last = (age.removesuffix(".0") for age in (first_age, last_age))
            open_ended = is_blank(last) or (last.isdigit() and int(last) >= 99)
            qualifiers.append(Qualifier("age", f"{first}+" if open_ended else f"{first or 0}-{last}"))
        qualifiers += read_title(section, areas, "section").qualifiers
        multiplier = "" if is_blank(multiplier) else _MULTIPLIERS.get(words(multiplier), multiplier)
        return RowLabels(
            indicator,
            tuple(each for each in qualifiers if not is_blank(each.text)),
            f"{'' if is_missing(unit) else unit} {multiplier}".strip(),
            next((bound for bound in bounds if bound in ("lower", "upper")), None),
            tuple(each for note in notes for each in read_note(note).qualifiers),
            projected,
            next((note for note in notes if read_note(note).doubtful), ""),
        )

    in_use = {role for role in ("area", "indicator") if any(cell(at, role) for at in layout.body)}
    roles = ("indicator", "indicator_code", "unit", "multiplier", "first_age", "last_age")
    sections, section = _sections(sheet, layout), ""
    for at in layout.body:
        while sections and sections[-1][0] < at:
            section = sections.pop()[1]
        row, code = sheet.rows[at], cell(at, "code")
        area = Label(cell(at, "area"), "" if is_missing(code) else code)
        # In a table with a column for each year, a footnote is about one year and not the row.
        notes = tuple(
            row[i] for i in prose if not row[i].isdigit() and not re.match(r"\d{4}", layout.headers[i])
        )
        texts = tuple(spelt[i][at] if i in spelt else row[i] for i in subgroups)
        labels = describe(tuple(cell(at, role) for role in roles), texts, notes, section)
        for role, given in (("area", any(area)), ("indicator", cell(at, "indicator") or labels.indicator)):
            if not given and role in in_use and any(is_number(row[c.index]) for c in layout.values):
                raise HivjaxError(
                    f"{sheet.at(at, layout.labels[role][0])} is empty; give every row its {role}"
                )
        yield at, area, labels


def _sections(sheet: Sheet, layout: Layout) -> list[tuple[int, str]]:
    """Subheadings, last first. Among areas, a name alone on its row is an area with no values."""
    found = []
    # Among indicators, it is a subheading if the table opens with one.
    opens = min(layout.asides, default=layout.body[0]) < layout.body[0]
    for at, text in layout.asides.items():
        roles = ("area",) if opens and not understand(text).ideas else ("area", "indicator")
        is_area = any(sheet.rows[at][i] for role in roles for i in layout.labels.get(role, ()))
        ends = words(text) in ("all", "total", "both sexes", "all ages")
        if not NOTE.match(text) and (not is_area or ends or understand(text).narrows or narrows(text)):
            found.append((at, text))
    return found[::-1]


def tell_repeats_apart(
    sheet: Sheet, layout: Layout, rows: list[tuple[int, Label, RowLabels]]
) -> tuple[list[tuple[int, Label, RowLabels]], dict[int, str]]:
    """Two surveys of one subgroup in one year are told apart by their sources or ids, or by their use.

    With the rows come, by row, the headers of the columns of sources or ids that it took.
    """
    spare = [i for role in ("note", "id") for i in layout.labels.get(role, ())]
    if not (spare or layout.labels.get("use")) or not layout.labels.get("year"):
        return rows, {}
    name_of = cache(lambda row: name_series(Wording(row.indicator, row.qualifiers, row.unit, row.notes)))
    sizes = layout.labels.get("sample_size", [])
    alike, parts = defaultdict(list), set()
    for at, area, labels in rows:
        if labels.qualifiers and who_of(labels.qualifiers, Who()) != Who():
            parts.add(at)
        elif not sizes and not layout.labels.get("use"):
            continue
        series, year = name_of(labels), sheet.rows[at][layout.labels["year"][0]]
        alike[area, series.indicator, series.unit, labels.bound, year].append(at)
    numbers = [*(column.index for column in layout.values), *sizes]
    extra: dict[int, Qualifier] = {}
    headers: dict[int, str] = {}
    for ats in alike.values():
        if len(ats) == 1 or not any(len({sheet.rows[at][i] for at in ats} - {""}) > 1 for i in numbers):
            continue
        # Everyone's estimate keeps its name beside a survey, and two such estimates are an error.
        free = [at for at in ats if at in parts or any(is_number(sheet.rows[at][i]) for i in sizes)]
        columns = {i: {sheet.rows[at][i] for at in ats} for i in spare}
        telling = (i for i in spare if len(columns[i]) == len(ats) and max(map(len, columns[i])) <= 60)
        if free and (i := next(telling, None)) is not None:
            extra |= {at: Qualifier(layout.headers[i], sheet.rows[at][i]) for at in free}
            headers |= dict.fromkeys(free, layout.headers[i])
        else:
            extra |= {at: Qualifier("use", "inactive") for at in ats if is_inactive(sheet, layout, at)}
    return [
        (at, area, labels._replace(qualifiers=(*labels.qualifiers, extra[at])) if at in extra else labels)
        for at, area, labels in rows
    ], headers
