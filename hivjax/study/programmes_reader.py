"""Reading a spreadsheet of programmes, as xlsx or CSV."""

import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NoReturn

from hivjax.core.programmes import KINDS, LISTS, NUMBERS, FieldError, Programme, Programmes
from hivjax.data.cells import Number, is_missing, parse_cell, words
from hivjax.data.sheets import Sheet, load
from hivjax.errors import HivjaxError, suggest
from hivjax.names import split_names
from hivjax.study.programmes_layout import ASSUMED, FORMAT, ITEMS, REMARK, SETTINGS, Line, spoken

_RANGED = (*NUMBERS, *KINDS)
_LIMITS = ("floor", "ceiling")
_NUMERIC = (*_RANGED, *_LIMITS, "fill_rate", "format")
_ENDS = {"value": "value", "low": "lower", "high": "upper"}  # by heading, as `parse_cell` has them
_HEADINGS = {name: name for name in Line._fields} | {"program": "programme"}


def read_programmes(path: str | os.PathLike[str]) -> Programmes:
    """From a file laid out as `hivjax programmes` writes it."""
    file = Path(path).expanduser()
    tables = [
        _Table(sheet, row)
        for sheet in load(file, encoding=None, sheet=None)
        if (row := next((i for i, cells in enumerate(sheet.rows) if _is_header(cells)), None)) is not None
    ]
    if not tables:
        raise HivjaxError(
            f"{file.name} has no row with the headings programme, item and value; "
            "start from the file that `hivjax programmes MODEL` writes"
        )
    if len(tables) > 1:
        names = " and ".join(repr(table.sheet.name) for table in tables)
        raise HivjaxError(f"{file.name} has programmes in sheets {names}; keep one, or join them")
    return tables[0].programmes()


def _is_header(cells: list[str]) -> bool:
    return {"programme", "item", "value"} <= {_HEADINGS.get(words(cell)) for cell in cells}


class _Table:
    def __init__(self, sheet: Sheet, header: int) -> None:
        self.sheet, self.columns = sheet, dict[str, int]()
        for column, text in enumerate(sheet.rows[header]):
            name = _HEADINGS.get(words(text))
            if name and self.columns.setdefault(name, column) != column:
                raise HivjaxError(f"{sheet.at(header, column)} repeats a heading; keep one such column")
        for name in (name for name in Line._fields if name not in self.columns):
            raise HivjaxError(f"{sheet} has no heading {name!r} in row {sheet.row_numbers[header]}; add it")
        self.entries = list(self._entries(header))
        self.marks = self._decimal_marks()

    def programmes(self) -> Programmes:
        fields: dict[str, dict[str, Any]] = {}
        rows: dict[str, dict[str, int]] = {}  # by programme, then by item or parameter
        for row, name, item in self.entries:
            parameter, value = self.text(row, "parameter"), self._value(row, item)
            if (item in KINDS) != bool(parameter) and item != "overlap":
                fix = "name the parameter that it changes" if item in KINDS else "leave it empty"
                self.refuse(row, "parameter", f"is in a row of {spoken(item)}; {fix}")
            if (first := rows.setdefault(name, {}).setdefault(parameter or item, row)) != row:
                self.refuse(row, "item", f"repeats row {self.sheet.row_numbers[first]}; keep one of them")
            own = fields.setdefault(name, {})
            if item in KINDS:
                own.setdefault("effects", {})[parameter] = {item: value}
            elif parameter:
                own.setdefault("overlaps", {})[parameter] = value
            elif item != "format":
                own[item] = value
        settings, made = fields.pop("", {}), {}
        for name, own in fields.items():
            try:
                made |= Programmes({name: Programme(**own)})
            except HivjaxError as error:
                self._blame(error, rows[name], f"in programme {name!r}, ")
        if not made:
            raise HivjaxError(f"{self.sheet} has no programmes; fill some in, with no {REMARK} before a name")
        try:
            return Programmes(made, **settings)
        except HivjaxError as error:
            self._blame(error, rows[""], "")

    def text(self, row: int, heading: str) -> str:
        return self.sheet.rows[row][self.columns[heading]]

    def refuse(self, row: int, heading: str, problem: str) -> NoReturn:
        raise HivjaxError(f"{self.sheet.at(row, self.columns[heading])} {problem}")

    def _blame(self, error: HivjaxError, rows: dict[str, int], where: str) -> NoReturn:
        row = rows.get(error.field) if isinstance(error, FieldError) else None
        place = (min(rows.values()), "programme") if row is None else (row, "value")
        raise HivjaxError(f"{self.sheet.at(place[0], self.columns[place[1]])}: {where}{error}") from None

    def _entries(self, header: int) -> Iterator[tuple[int, str, str]]:
        """The rows that say something, each with its programme ("" for a setting) and its item."""
        name = ""
        for row in range(header + 1, len(self.sheet.rows)):
            own, item = self.text(row, "programme"), words(self.text(row, "item")).replace(" ", "_")
            if _is_header(self.sheet.rows[row]) or not (item or self._filled(row)):
                continue  # a heading or a note
            name = own or name  # a merged cell, or a name that is written once
            if name.startswith(REMARK) and (own or item not in SETTINGS):
                continue
            if item not in (*ITEMS, *SETTINGS):
                self.refuse(
                    row, "item", f"is no item; {suggest(spoken(item), map(spoken, ITEMS | SETTINGS))}"
                )
            if not ((filled := self._filled(row)) or self.text(row, "parameter")):
                continue
            if "value" not in filled:
                self.refuse(row, "value", "has no value; give one, or clear the row")
            if len(filled) > 1 and item not in _RANGED:
                self.refuse(row, filled[1], f"is a range, which {spoken(item)} cannot have; leave it empty")
            if item in SETTINGS and own:
                self.refuse(row, "programme", f"is in a row of {item}, which is for all; leave it empty")
            if item not in SETTINGS and not name:
                self.refuse(row, "programme", "is empty; name the programme")
            if item == "format" and (version := self.text(row, "value")) not in _spellings(FORMAT):
                self.refuse(row, "value", f"says format {version}; this hivjax reads {FORMAT}, so upgrade it")
            yield row, "" if item in SETTINGS else name, item

    def _filled(self, row: int) -> list[str]:
        """A word such as "unknown" counts, since a programme with no coverage is taken for a new one."""
        return [heading for heading in _ENDS if self.text(row, heading) not in ("", "-")]

    def _decimal_marks(self) -> str:
        """Those that the file's numbers leave possible."""
        proof: dict[str, tuple[int, int]] = {}
        for row, _, item in self.entries:
            for heading in _ENDS if item in _NUMERIC else ():
                marks = [mark for mark in ".," if parse_cell(self.text(row, heading), mark)]
                if len(marks) == 1:
                    proof.setdefault(marks[0], (row, self.columns[heading]))
        if len(proof) > 1:
            raise HivjaxError(
                f"{self.sheet.at(*proof[','])} has a decimal comma, but cell "
                f"{self.sheet.address(*proof['.'])} has a decimal point; write both the same way"
            )
        return "".join(proof) or ("." if self.sheet.delimiter == "," else ".,")

    def _value(self, row: int, item: str) -> Any:
        text = self.text(row, "value")
        if item in LISTS:
            names = [text]
            for mark in ";,+":
                names = [part for name in names for part in split_names(name, mark) if part.strip()]
            return names
        if item not in _NUMERIC:
            return text.casefold() if item == "overlap" else text
        numbers = self._numbers(row, item)
        if item in _LIMITS and numbers["value"].percent:
            return f"{numbers['value'].value!r}%"
        plain = {key: each.value / 100 if each.percent else each.value for key, each in numbers.items()}
        source = self.text(row, "source")
        is_assumed = words(source) == ASSUMED or is_missing(source)
        return {**plain, "source": "" if is_assumed else source} if item in _RANGED else plain["value"]

    def _numbers(self, row: int, item: str) -> dict[str, Number]:
        """By heading. The value's cell may hold the range too, as in 60 (40-90)."""
        found: dict[str, Number] = {}
        for heading in self._filled(row):
            first, *others = (parse_cell(self.text(row, heading), mark) for mark in self.marks)
            if not first or "value" not in first or any(each.censoring for each in first.values()):
                self.refuse(row, heading, "is not a number; give one, with no unit or currency")
            if any(other != first for other in others):
                self.refuse(row, heading, "has a decimal mark or a thousands separator; write 1500 or 1.5")
            if len(first) > 1 and (heading != "value" or len(self._filled(row)) > 1):
                self.refuse(row, heading, "holds a range; give one number, and the range under low and high")
            own = {end: first[role] for end, role in _ENDS.items() if role in first}
            found |= own if heading == "value" else {heading: own["value"]}
        percents = {each.percent for each in found.values() if each.value}
        if True in percents and item == "ratio":
            self.refuse(row, "value", "is a percentage; give the ratio, as 0.4 for a fall of 60 %")
        if True in percents and item not in ("coverage", "saturation", "adds", *_LIMITS):
            self.refuse(row, "value", f"is a percentage, which {spoken(item)} cannot be; give the amount")
        if len(found) > 1 and item not in _RANGED:
            self.refuse(row, "value", f"is a range, which {spoken(item)} cannot have; give one number")
        return found


def _spellings(version: int) -> set[str]:
    return {f"{version}{zeros}" for zeros in ("", ".0", ",0", ".00", ",00")}
