"""A sheet's numbers as records, one for each area, series and year."""

import math
import re
from collections import defaultdict
from collections.abc import Callable
from functools import cache

from hivjax.data.areas import Label
from hivjax.data.cells import Number, brief, is_missing, is_number, parse_cell, words, year_in_column
from hivjax.data.description import Description, how_to_describe
from hivjax.data.headers import column_role
from hivjax.data.indicators import Indicator, Wording, name_series, slug
from hivjax.data.layout import Layout, NoTable, find_layout
from hivjax.data.meaning import CASCADE, PEOPLE, PERCENT, multipliers, understand
from hivjax.data.publishers import in_plain_words
from hivjax.data.records import Extract, Record
from hivjax.data.roles import ValueColumn
from hivjax.data.rows import RowLabels, Setting, labelled_rows, read_setting, tell_repeats_apart
from hivjax.data.shares import settle_shares
from hivjax.data.sheets import Sheet
from hivjax.data.sources import with_sources
from hivjax.data.titles import read_note
from hivjax.data.who import Qualifier, narrows
from hivjax.errors import HivjaxError, warn

_ABSENT = Number(math.nan)
# Each role's number, with its row and column.
_Slots = dict[str, tuple[Number, int, int]]


class AreaPending(Exception):
    """The table names no area, and what its titles mean depends on which it is of."""


def read_sheet(sheet: Sheet, given: Description) -> Extract:
    sheet = in_plain_words(given.apply(sheet))
    layout = _layout(sheet, given)
    placed = layout.labels.get("area") or layout.labels.get("code") or any(c.area for c in layout.values)
    if given.area_pending and not placed:
        raise AreaPending
    rows, told_apart = tell_repeats_apart(sheet, layout, list(labelled_rows(sheet, layout)))
    labels_of = {at: labels for at, _, labels in rows}
    setting = read_setting(sheet, layout, given, list(set(labels_of.values())))
    # A footnote to one year, in a table with a column for each.
    footnotes = {
        int(dated[0]): i
        for i in layout.labels.get("note", ())
        if (dated := re.match(r"\d{4}", layout.headers[i]))
    }
    wordings: dict[Wording, int] = {}  # numbered, as a number is quicker to look up

    @cache
    def wording(header: str, row: RowLabels, footnote: str = "") -> int:
        said = _wording(sheet, header, row, setting, given)
        return wordings.setdefault(
            said._replace(notes=said.notes + read_note(footnote).qualifiers), len(wordings)
        )

    def is_count(at: int, column: ValueColumn) -> bool:
        series = name_series(_wording(sheet, column.label, labels_of[at], setting, given))
        return series.unit == PEOPLE and series.scale == 1

    mark = given.decimal or _decimal_mark(sheet, layout, is_count)
    found: dict[tuple[Label, int, int], _Slots] = defaultdict(dict)
    for at, area, labels in rows:
        cells, row_year = sheet.rows[at], None
        for column in layout.values:
            reading = parse_cell(cells[column.index], mark)
            if reading is None:
                raise not_a_number(sheet, at, column.index, mark)
            if not reading:
                continue
            year = column.year
            if year is None:
                year = row_year = row_year or _year(sheet, at, layout, given)
            said = wording(column.label, labels, cells[footnotes[year]] if year in footnotes else "")
            slots = found[Label(column.area, "") if column.area else area, said, year]
            bound = labels.bound if column.bound in (None, "value") else column.bound
            for role, number in reading.items():
                role = bound if bound and role == "value" else role
                if role in layout.censoring:
                    number = censor(sheet, at, layout.censoring[role], number)
                earlier, *cell = slots.setdefault(role, (number, at, column.index))
                if earlier != number:
                    raise HivjaxError(
                        f"{sheet.at(at, column.index)} and cell {sheet.address(*cell)} give different "
                        f"numbers for one series in {year}; remove one, or "
                        f"{_telling_apart(sheet, layout, at, cell[0])}"
                    )

    texts = list(wordings)
    names = _name_all(sheet, texts, found, setting)
    estimated = {_heading(texts[said]) for said, _ in names}
    records, sampled = [], {column.index: _sample_columns(layout, column) for column in layout.values}
    for (area, said, year), slots in found.items():
        if "value" in slots:
            value, at, index = slots["value"]
            lower, upper = (slots[role][0] if role in slots else _ABSENT for role in ("lower", "upper"))
            series = names[said, value.percent]
            size = _sample_size(sheet, at, sampled[index], mark) if series.unit != PEOPLE else math.nan
            labels = labels_of[at]
            note = sheet.rows[at][footnotes[year]] if year in footnotes else ""
            remark = note if note and read_note(note).doubtful else labels.remark
            cell = (area, series, year, value, lower, upper, sheet, at, index)
            records.append(
                Record(*cell, size, "", labels.projected, "", remark, None, told_apart.get(at, ""))
            )
        elif _heading(texts[said]) not in estimated:
            raise HivjaxError(
                f"{sheet.at(*next(iter(slots.values()))[1:])} is labelled as a bound of "
                f"{brief(texts[said].label)!r}, "
                "which has no estimate; label the two alike, as in 'deaths' and 'deaths_lower'"
            )
    if setting.guessed and records:
        warn(
            f"{sheet}: only the file's name says what is counted, so it is read as "
            f"{brief(records[0].series.indicator)}; if that is wrong, set indicator"
        )
    marked, proportions = (
        {series for (said, _), series in names.items() if re.search(pattern, _all_words(texts[said]))}
        for pattern in (r"\b(percent|per cent|pct)", r"\bproportion")
    )
    records = with_sources(sheet, layout, settle_shares(records, marked, proportions, given.unit))
    areas = [Label(c.area, "") for c in layout.values if c.area] or [area for _, area, _ in rows]
    return Extract(records, list(dict.fromkeys(areas)))


def _layout(sheet: Sheet, given: Description) -> Layout:
    try:
        layout = find_layout(sheet, dated=given.as_of is not None)
    except NoTable as problem:
        how = how_to_describe(sheet) if re.search("no table|the years|no column of", str(problem)) else ""
        raise type(problem)(f"{problem}{', or ' * bool(how)}{how}") from None
    strange = [i for i in layout.labels.get("subgroup", ()) if not column_role(layout.headers[i])]
    anchored = any(layout.labels.get(role) for role in ("code", "indicator")) or any(
        column_role(header) == "area" for header in layout.headers
    )
    anchored |= any(column.bound or column.year or understand(column.label).ideas for column in layout.values)
    if len(strange) > 1 and not anchored and not given.columns and (how := how_to_describe(sheet)):
        raise NoTable(f"{sheet} has headers that are not understood; {how}")
    return layout


def _wording(sheet: Sheet, header: str, row: RowLabels, setting: Setting, given: Description) -> Wording:
    meaning = understand(header)
    said = Wording(
        header, row.qualifiers + setting.qualifiers, row.unit, row.notes + setting.notes, setting.units
    )
    if not meaning.nameless and (meaning.known or not row.indicator):
        if not row.indicator:
            return said
        # "Population" beside "Prevalence among men" is theirs.
        about = understand(row.indicator)
        parts = tuple(Qualifier("", part) for part in (about.group, about.sex, about.age) if part)
        differs = about.ideas != meaning.ideas or about.rest
        if narrows(row.indicator) or (differs and meaning.ideas != {"population"} and not about.nameless):
            parts = (Qualifier("indicator", row.indicator),)
        return said._replace(qualifiers=said.qualifiers + parts)
    label = row.indicator or setting.indicator
    if label == given.indicator and not row.indicator:
        given.used.add("indicator")
    if not label and (meaning.age or meaning.sex):
        raise NoTable(f"{sheet}: the header {brief(header)!r} does not say what is counted; set indicator")
    if not label:
        return said._replace(label=header or "value")
    return said._replace(label=label, qualifiers=(Qualifier("", header), *said.qualifiers))


def _heading(said: Wording) -> tuple[str, ...]:
    return said.label, *(each.text for each in said.qualifiers if not each.name)


def _all_words(said: Wording) -> str:
    return words(
        " ".join([said.label, said.unit, *said.sheet_units, *(each.text for each in said.qualifiers)])
    )


def _states_unit(said: Wording) -> bool:
    return any(understand(text).unit for text in (_all_words(said), said.unit, *said.sheet_units))


def _name_all(
    sheet: Sheet, texts: list[Wording], found: dict[tuple[Label, int, int], _Slots], setting: Setting
) -> dict[tuple[int, bool], Indicator]:
    """The series of each wording, for numbers with and without a percent sign."""
    numbers: dict[tuple[int, bool], list[_Slots]] = defaultdict(list)
    for (_, said, _), slots in found.items():
        if "value" in slots:
            numbers[said, slots["value"][0].percent].append(slots)
    names = {}
    for (said, percent), cells in numbers.items():
        text = texts[said]
        series = name_series(text._replace(unit=PERCENT) if percent else text)
        if series.measure in CASCADE and series.scale == 1 and not _states_unit(text):
            # Counts are never published as ">95", and a file's name often leaves "percent" out.
            each = [number for slots in cells for number, _, _ in slots.values()]
            capped = any(number.censoring == ">" for number in each)
            if (capped or setting.guessed) and max(number.value for number in each) <= 100:
                series = name_series(text._replace(unit=PERCENT))
                warn(
                    f"{sheet}: {brief(text.label)!r} has no unit and is never over 100, so it is read "
                    "as %; if it counts people, set unit to 'people'"
                )
        names[said, percent] = series
    unscaled = [s.indicator for s in names.values() if s.standard and s.unit == PEOPLE and s.scale == 1]
    if unscaled and (stated := next(filter(multipliers, setting.units), "")):
        warn(
            f"{sheet}: {brief(stated)!r} does not name {brief(unscaled[0])}, so that is not multiplied; "
            "if it should be, set unit, or give each header its own"
        )
    units = defaultdict(set)
    for series in names.values():
        units[series.indicator].add(series.unit)
    return {
        key: series._replace(indicator=f"{series.indicator}_{slug(series.unit)}")
        if len(units[series.indicator]) > 1 and not series.standard and series.unit not in ("", PEOPLE)
        else series
        for key, series in names.items()
    }


def _telling_apart(sheet: Sheet, layout: Layout, one: int, other: int) -> str:
    for i, header in enumerate(layout.headers):
        if header and sheet.rows[one][i] != sheet.rows[other][i] and _could_label(i, layout):
            return f"tell them apart with --column '{header}=label', or columns={{{header!r}: 'label'}}"
    return "tell them apart in a column of labels"


def _could_label(index: int, layout: Layout) -> bool:
    for column in layout.values:
        if column.index == index:
            meaning = understand(column.label)
            return bool(meaning.rest and not (meaning.ideas or column.bound)) and len(layout.values) > 1
    return not any(index in layout.labels.get(role, ()) for role in ("year", "sample_size"))


def _sample_columns(layout: Layout, column: ValueColumn) -> list[int]:
    """Where this column's sample size may be: the people tested come before their weighted number."""
    found = layout.labels.get("sample_size", [])
    if len({layout.headers[i] for i in found}) < len(found):  # one for each subgroup, all on one side
        if min(found) < layout.values[0].index:
            return sorted(i for i in found if i < column.index)[-1:]
        return sorted(i for i in found if i > column.index)[:1]
    if len({c.label for c in layout.values if understand(c.label).narrows}) > 1:
        return []  # it cannot be that of every subgroup
    return sorted(found, key=lambda i: "weighted" in words(layout.headers[i]).split())


def _sample_size(sheet: Sheet, at: int, columns: list[int], mark: str) -> float:
    for i in columns:
        reading = parse_cell(sheet.rows[at][i], mark)
        if reading is None:
            raise not_a_number(sheet, at, i, mark)
        if "value" in reading:
            return reading["value"].value
    return math.nan


def _year(sheet: Sheet, at: int, layout: Layout, given: Description) -> int:
    if not layout.labels["year"] and given.as_of is not None:
        given.used.add("as_of")
        return int(given.as_of)
    (column,) = layout.labels["year"]
    if year := year_in_column(sheet.rows[at][column]):
        return year
    raise HivjaxError(f"{sheet.at(at, column)} is not a year; write one from 1900 to 2100, such as 2010")


def censor(sheet: Sheet, at: int, column: int, number: Number) -> Number:
    sign = sheet.rows[at][column]
    if is_missing(sign):
        return number
    if sign not in ("<", ">"):
        raise HivjaxError(f"{sheet.at(at, column)} is not a kind of censoring; write '<', '>' or nothing")
    return number._replace(censoring=sign)


def not_a_number(sheet: Sheet, at: int, column: int, mark: str) -> HivjaxError:
    if is_number(sheet.rows[at][column]):
        return HivjaxError(
            f"{sheet.at(at, column)} is not a number with {mark!r} as the decimal mark; "
            "correct the cell, or set decimal to the other mark"
        )
    # A workbook's list of sources can look like a table, and must not stop its other sheets being read.
    kind = NoTable if sheet.name and not any(is_number(row[column]) for row in sheet.rows) else HivjaxError
    return kind(f"{sheet.at(at, column)} is not a number; correct it, or leave it empty if missing")


def _decimal_mark(sheet: Sheet, layout: Layout, is_count: Callable[[int, ValueColumn], bool]) -> str:
    """The mark that the sheet's own numbers prove. `1.234` and `1,234` alone prove neither."""
    proof: dict[str, tuple[int, int]] = {}
    doubts = []
    for at in layout.body:
        for column in layout.values:
            text = sheet.rows[at][column.index]
            if "." in text or "," in text:
                point, comma = parse_cell(text, "."), parse_cell(text, ",")
                if (point is None) != (comma is None):
                    proof.setdefault("," if point is None else ".", (at, column.index))
                elif point != comma:
                    doubts.append((at, column))
    if len(proof) == 2:
        raise HivjaxError(
            f"{sheet.at(*proof[','])} has a decimal comma, but cell {sheet.address(*proof['.'])} "
            "has a decimal point; write both the same way"
        )
    if proof:
        return next(iter(proof))
    for at, column in doubts:
        # Between commas, "36,528" people and a rate of 1.234 are what they seem; 12.000 people may not be.
        has_comma = "," in sheet.rows[at][column.index]
        if sheet.delimiter != "," or has_comma != is_count(at, column):
            raise HivjaxError(
                f"{sheet.at(at, column.index)} could have a decimal mark or a thousands separator; "
                "set decimal to '.' or ',' to say which mark the file uses for decimals"
            )
    return "."
