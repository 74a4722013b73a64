"""A sheet's numbers as records, one for each area, series and year."""

import math
import re
from collections import defaultdict
from collections.abc import Callable, Iterator
from functools import cache
from typing import NamedTuple

from hivjax.data.areas import Label
from hivjax.data.cells import Number, is_missing, is_number, parse_cell, year_in_column
from hivjax.data.headers import split_bound
from hivjax.data.indicators import PEOPLE, PERCENT, Indicator, name_series, understand
from hivjax.data.layout import Layout, NoTable, ValueColumn, find_layout
from hivjax.data.sheets import Sheet
from hivjax.errors import HivjaxError

_ABSENT = Number(math.nan)


class Record(NamedTuple):
    area: Label
    series: Indicator
    year: int
    value: Number
    lower: Number
    upper: Number
    sheet: Sheet
    row: int
    column: int
    sample_size: float = math.nan
    timing: str = ""  # "mid-year" or "end of year", where the source says
    projected: bool = False

    @property
    def place(self) -> str:
        return self.sheet.at(self.row, self.column)


class Extract(NamedTuple):
    records: list[Record]
    areas: list[Label]  # with those that have no values
    took_indicator: bool


class _Wording(NamedTuple):
    """Everything that a sheet says about one series."""

    label: str
    qualifiers: tuple[str, ...]
    unit: str


class _Row(NamedTuple):
    """What a row's labels say about the numbers beside them."""

    indicator: str
    subgroups: tuple[str, ...]
    unit: str
    bound: str | None


def read_sheet(sheet: Sheet, *, indicator: str | None, decimal: str | None) -> Extract:
    layout = find_layout(sheet)
    stated = _stated_indicator(sheet, layout)
    took_indicator = False

    @cache
    def wording(header: str, row: _Row) -> _Wording:
        nonlocal took_indicator
        if not understand(header).nameless and (understand(header).known or not row.indicator):
            return _Wording(header, row.subgroups, row.unit)
        label = row.indicator or stated or indicator
        took_indicator |= bool(indicator) and not (row.indicator or stated)
        if not label and (understand(header).age or understand(header).sex):
            raise NoTable(f"{sheet}: the header {header!r} does not say what is counted; set indicator")
        if not label:
            return _Wording(header or "value", row.subgroups, row.unit)
        return _Wording(label, (header, *row.subgroups), row.unit)

    rows = list(_labelled_rows(sheet, layout))
    labels_of = {at: labels for at, _, labels in rows}
    series_of = cache(
        lambda said, percent: name_series(said.label, said.qualifiers, PERCENT if percent else said.unit)
    )
    mark = decimal or _decimal_mark(
        sheet, layout, lambda at, column: series_of(wording(column.label, labels_of[at]), False).unit
    )

    found: dict[tuple[Label, _Wording, int], dict[str, tuple[Number, int, int]]] = defaultdict(dict)
    for at, area, labels in rows:
        cells, row_year = sheet.rows[at], None
        for column in layout.values:
            reading = parse_cell(cells[column.index], mark)
            if reading is None:
                raise _not_a_number(sheet, at, column.index, mark)
            if not reading:
                continue
            year = column.year
            if year is None:
                year = row_year = _year(sheet, at, layout) if row_year is None else row_year
            slots = found[
                Label(column.area, "") if column.area else area, wording(column.label, labels), year
            ]
            bound = labels.bound if column.bound in (None, "value") else column.bound
            for role, number in reading.items():
                role = bound if bound and role == "value" else role
                if role in layout.censoring:
                    number = _censor(sheet, at, layout.censoring[role], number)
                earlier, *cell = slots.setdefault(role, (number, at, column.index))
                if earlier != number:
                    raise HivjaxError(
                        f"{sheet.at(at, column.index)} and cell {sheet.address(*cell)} give different "
                        f"numbers for one series in {year}; remove one, or tell them apart in a column "
                        "headed 'area', 'indicator' or 'subgroup'"
                    )

    estimated = {said for (_, said, _), slots in found.items() if "value" in slots}
    records = []
    for (area, said, year), slots in found.items():
        if "value" in slots:
            value, at, index = slots["value"]
            lower, upper = (slots[role][0] if role in slots else _ABSENT for role in ("lower", "upper"))
            records.append(
                Record(area, series_of(said, value.percent), year, value, lower, upper, sheet, at, index)
            )
        elif said not in estimated:
            raise HivjaxError(
                f"{sheet.at(*next(iter(slots.values()))[1:])} is labelled as a bound of {said.label!r}, "
                "which has no estimate; label the two alike, as in 'deaths' and 'deaths_lower'"
            )
    areas = [Label(c.area, "") for c in layout.values if c.area] or [area for _, area, _ in rows]
    return Extract(records, list(dict.fromkeys(areas)), took_indicator)


def _stated_indicator(sheet: Sheet, layout: Layout) -> str | None:
    """The indicator named by a title, the sheet's name or the file's name."""
    stem = re.sub(r" ?\(\d+\)$", "", sheet.path.stem)  # a browser's mark on a second download
    return next((text for text in (*layout.titles, sheet.name, stem) if understand(text).known), None)


def _labelled_rows(sheet: Sheet, layout: Layout) -> Iterator[tuple[int, Label, _Row]]:
    def cell(at: int, role: str) -> str:
        columns = layout.labels.get(role)
        return sheet.rows[at][columns[0]] if columns else ""

    @cache
    def describe(indicator: str, code: str, unit: str, subgroups: tuple[str, ...]) -> _Row:
        if not indicator or (not understand(indicator).ideas and understand(code).known):
            indicator = code
        parts = [split_bound(text) for text in (indicator, *subgroups)]
        bounds = [bound for bound, _ in parts if bound in ("lower", "upper")]
        kept = tuple(text for _, text in parts[1:] if not is_missing(text))
        return _Row(parts[0][1], kept, "" if is_missing(unit) else unit, bounds[0] if bounds else None)

    in_use = {role for role in ("area", "indicator") if any(cell(at, role) for at in layout.body)}
    for at in layout.body:
        row, code = sheet.rows[at], cell(at, "code")
        area = Label(cell(at, "area"), "" if is_missing(code) else code)
        subgroups = tuple(row[i] for i in layout.labels.get("subgroup", ()))
        labels = describe(cell(at, "indicator"), cell(at, "indicator_code"), cell(at, "unit"), subgroups)
        for role, given in (("area", any(area)), ("indicator", cell(at, "indicator") or labels.indicator)):
            if not given and role in in_use and any(is_number(row[c.index]) for c in layout.values):
                raise HivjaxError(
                    f"{sheet.at(at, layout.labels[role][0])} is empty; give every row its {role}"
                )
        yield at, area, labels


def _year(sheet: Sheet, at: int, layout: Layout) -> int:
    (column,) = layout.labels["year"]
    if year := year_in_column(sheet.rows[at][column]):
        return year
    raise HivjaxError(f"{sheet.at(at, column)} is not a year; write one from 1900 to 2100, such as 2010")


def _censor(sheet: Sheet, at: int, column: int, number: Number) -> Number:
    sign = sheet.rows[at][column]
    if is_missing(sign):
        return number
    if sign not in ("<", ">"):
        raise HivjaxError(f"{sheet.at(at, column)} is not a kind of censoring; write '<', '>' or nothing")
    return number._replace(censoring=sign)


def _not_a_number(sheet: Sheet, at: int, column: int, mark: str) -> HivjaxError:
    if is_number(sheet.rows[at][column]):
        return HivjaxError(
            f"{sheet.at(at, column)} is not a number with {mark!r} as the decimal mark; "
            "correct the cell, or set decimal to the other mark"
        )
    return HivjaxError(f"{sheet.at(at, column)} is not a number; correct it, or leave it empty if missing")


def _decimal_mark(sheet: Sheet, layout: Layout, unit_of: Callable[[int, ValueColumn], str]) -> str:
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
        unit, has_comma = unit_of(at, column), "," in sheet.rows[at][column.index]
        if sheet.delimiter != "," or has_comma != (unit == PEOPLE):
            raise HivjaxError(
                f"{sheet.at(at, column.index)} could have a decimal mark or a thousands separator; "
                "set decimal to '.' or ',' to say which mark the file uses for decimals"
            )
    return "."
