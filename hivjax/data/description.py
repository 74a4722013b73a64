"""What a user says about files that do not explain themselves, and the message that shows how to."""

import json
import shlex
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

from hivjax.data.areas import country_code
from hivjax.data.cells import clean, is_number, words, year_in_column
from hivjax.data.headers import column_role, is_id_of, split_bound
from hivjax.data.meaning import understand
from hivjax.data.sheets import Sheet
from hivjax.data.who import Qualifier, Who, who_of
from hivjax.errors import HivjaxError, suggest
from hivjax.subgroups import ALL, ages_of

_HEADER_WITHIN = 200


@dataclass
class Description:
    """The options of `read_data` that say what is in a sheet, and which of them have been of use."""

    indicator: str | None = None
    decimal: str | None = None
    columns: Mapping[str, str] = field(default_factory=dict)
    translate: Mapping[str, str] = field(default_factory=dict)
    unit: str | None = None
    as_of: int | None = None
    area: str = ""  # the one that was asked for
    area_pending: bool = False  # other tables may yet say what it is
    used: set[str] = field(default_factory=set)
    headers: dict[str, None] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise HivjaxError(f"decimal is {self.decimal!r}; give '.' or ','")
        for name, example in (("columns", {"tahun": "year"}), ("translate", {"Homens": "men"})):
            given = getattr(self, name)
            if not isinstance(given, Mapping) or not all(
                isinstance(text, str) and clean(text) for pair in given.items() for text in pair
            ):
                raise HivjaxError(f"{name} is {given!r}; give text for text, as in {example}")
        if self.unit is not None:
            meaning = understand(str(self.unit))
            if not meaning.nameless or meaning.narrows or not (meaning.unit or meaning.scale != 1):
                raise HivjaxError(
                    f"unit is {self.unit!r}; give people, thousands, millions, %, fraction, "
                    "'per 1000' or 'per 100000'"
                )
        if self.as_of is not None and (isinstance(self.as_of, str) or self.as_of not in range(1900, 2101)):
            raise HivjaxError(f"as_of is {self.as_of!r}; give a year from 1900 to 2100")

    def translated(self, text: str) -> str:
        for old, new in self.translate.items():
            if clean(old).casefold() == text.casefold():
                self.used.add(f"translate {old}")
                return clean(new)
        return text

    def apply(self, sheet: Sheet) -> Sheet:
        """The sheet as if its owner had written it in the user's words."""
        rows = list(sheet.rows)
        if self.columns:
            keys = {clean(old).casefold(): old for old in self.columns}
            top = rows[:_HEADER_WITHIN]
            at = max(range(len(top)), key=lambda at: len(keys.keys() & {cell.casefold() for cell in top[at]}))
            self.headers |= dict.fromkeys(filter(None, rows[_likely_header(sheet)]))
            found = {cell: keys[cell.casefold()] for cell in rows[at] if cell.casefold() in keys}
            self.used |= {f"columns {old}" for old in found.values()}
            ids = {cell: "ignore" for cell in rows[at] if any(is_id_of(cell, old) for old in found)}
            meant = ids | {cell: clean(self.columns[old]) for cell, old in found.items()}
            header = [meant.get(cell, cell) for cell in rows[at]]
            rows = [header if row == sheet.rows[at] else row for row in rows]
        if self.translate:
            new = {cell: self.translated(cell) for cell in {cell for row in rows for cell in row}}
            rows = [[new[cell] for cell in row] for row in rows]
        return replace(sheet, rows=rows)

    def check_used(self, files: str) -> None:
        """An option that did nothing is likely to be misspelt or misunderstood."""
        for old in self.columns:
            if f"columns {old}" not in self.used:
                raise HivjaxError(
                    f"columns has {old!r}, which heads no column in {files}; {suggest(old, self.headers)}"
                )
        for old in self.translate:
            if f"translate {old}" not in self.used:
                raise HivjaxError(
                    f"translate has {old!r}, which is no cell or title in {files}; give its whole text"
                )
        if self.indicator and "indicator" not in self.used:
            raise HivjaxError(
                f"indicator={self.indicator!r} names a series that has no name, but all in {files} have one; "
                "leave it out, and select rows by the `indicator` column"
            )
        if self.as_of is not None and "as_of" not in self.used:
            raise HivjaxError(
                f"as_of dates a table that has no years, but all in {files} have them; leave it out"
            )


def _likely_header(sheet: Sheet) -> int:
    top = sheet.rows[:_HEADER_WITHIN]
    return max(range(len(top)), key=lambda at: (sum(map(bool, top[at])), -at))


def how_to_describe(sheet: Sheet) -> str:
    """The end of a refusal, with a first guess at the sheet's own unknown columns. Empty if it has none."""
    at = _likely_header(sheet)
    header, body = sheet.rows[at], sheet.rows[at + 1 : at + 2000]
    unknown = {
        name: cells
        for i, name in enumerate(header)
        if name
        and not (column_role(name) or is_number(name) or split_bound(name)[0] or understand(name).known)
        if (cells := {row[i] for row in body} - {""}) and len(name) <= 60
    }
    if not unknown or sum(map(bool, header)) < 2 or not any(is_number(cell) for row in body for cell in row):
        return ""
    guess = dict.fromkeys(unknown, "label")
    for name, cells in unknown.items():
        if all(map(year_in_column, cells)):
            guess[name] = "year"
        elif all(map(is_number, cells)):
            guess[name] = "ignore"
        elif all(map(ages_of, cells)):
            guess[name] = "age"
        elif all(cell == "H" or who_of([Qualifier("sex", cell)], Who()).sex != ALL for cell in cells):
            guess[name] = "sex"
    if numbers := [name for name in guess if guess[name] == "ignore"]:
        guess[numbers[-1]] = "value"
    guess = dict([(name, role) for name, role in guess.items() if role != "label"][-5:])
    texts = [name for name in unknown if name not in guess and name not in numbers and words(name)]
    if texts and not any(column_role(name) == "area" for name in header):
        countries = [name for name in texts if all(map(country_code, unknown[name]))]
        guess[max(countries or texts, key=lambda name: len(unknown[name]))] = "area"
    guess = {name: role for name, role in guess.items() if role != "ignore"} or {next(iter(unknown)): "label"}
    others = ", ".join([name for name in unknown if name not in guess][:12])
    flags = " ".join(f"--column {shlex.quote(f'{name}={role}')}" for name, role in guess.items())
    return (
        f"say what its columns hold, as in {flags}, or columns={json.dumps(guess, ensure_ascii=False)} "
        "(in a study, a [fit.columns] table). A column may be year, area, sex, age, group, "
        "label, unit, lower, "
        "upper, sample size, ignore, value, or what it counts, such as diagnoses"
        + (f". The others are {others}" if others else "")
    )
