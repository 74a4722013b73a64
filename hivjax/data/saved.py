"""A table that `read_data` made, in this release or an earlier one. Its names are final."""

import math
from functools import cache

from hivjax.data.areas import Label
from hivjax.data.cells import Number, parse_cell, year_in_column
from hivjax.data.extract import censor, not_a_number
from hivjax.data.indicators import Indicator, Wording, name_series, split_labels
from hivjax.data.meaning import understand
from hivjax.data.records import Extract, Record
from hivjax.data.sheets import Sheet
from hivjax.data.sources import is_provenance
from hivjax.data.who import Qualifier, Who, who_of
from hivjax.errors import HivjaxError

COLUMNS = (
    *("area", "code", "indicator", "year", "value", "lower", "upper"),
    *("censoring", "lower_censoring", "upper_censoring", "unit", "age_group", "source"),
    *("sex", "group", "labels", "sample_size", "measure", "timing", "projected"),
)
_OF_SERIES = ("indicator", "unit", "age_group", "sex", "group", "labels", "measure")
_SIGNS = {"value": "censoring", "lower": "lower_censoring", "upper": "upper_censoring"}


def is_saved(sheet: Sheet) -> bool:
    header = set(sheet.rows[0])
    return {"indicator", "year", "value", "age_group"} <= header and bool(
        {"lower_censoring", "measure", "labels"} & header
    )


@cache
def _series(cells: tuple[str, ...], added: tuple[Qualifier, ...], has_measure: bool) -> Indicator:
    name, unit, age, sex, group, labels, measure = cells
    said = (Qualifier("age", age), Qualifier("sex", sex), Qualifier("group", group), *split_labels(labels))
    meaning = understand(name)
    about = [each for each in said if not is_provenance(*each)]
    edited = (
        meaning.known and not meaning.narrows and name == (measure or name) and who_of(about, Who()) != Who()
    )
    if edited or who_of(added, Who()) != Who():
        return name_series(Wording(measure or name, said + added, "" if unit == "people" else unit))
    if not has_measure or not sex:
        found = name_series(Wording(name))
        sex, group, measure = sex or found.sex, group or found.group, found.measure
    return Indicator(name, unit, age or "all", 1.0, bool(measure), sex, group or "all", labels, measure)


def read_saved(sheet: Sheet, decimal: str | None) -> Extract:
    header = sheet.rows[0]
    index = {name: header.index(name) for name in COLUMNS if name in header}
    added = [i for i, name in enumerate(header) if name not in COLUMNS and name not in ("", "index")]
    numeric = [index[name] for name in _SIGNS if name in index]
    commas = sheet.delimiter != "," and any("," in row[i] for row in sheet.rows for i in numeric)
    mark = decimal or ("," if commas else ".")

    def number(at: int, name: str) -> Number:
        reading = parse_cell(sheet.rows[at][index[name]], mark) if name in index else {}
        if reading is None:
            raise not_a_number(sheet, at, index[name], mark)
        found = reading.get("value", Number(math.nan))
        return censor(sheet, at, index[_SIGNS[name]], found) if _SIGNS.get(name) in index else found

    records = []
    for at, row in enumerate(sheet.rows):
        if row == header or math.isnan((value := number(at, "value")).value):
            continue
        cells = dict.fromkeys(COLUMNS, "") | {name: row[i] for name, i in index.items()}
        if not (year := year_in_column(cells["year"])) or not cells["indicator"]:
            name = "indicator" if year else "year"
            raise HivjaxError(f"{sheet.at(at, index[name])} is no {name}; give every row its {name}")
        extra = tuple(Qualifier(header[i], row[i]) for i in added)
        series = _series(tuple(cells[name] for name in _OF_SERIES), extra, "measure" in index)
        records.append(
            Record(
                *(Label(cells["area"], cells["code"]), series, year),
                *(value, number(at, "lower"), number(at, "upper"), sheet, at, index["value"]),
                sample_size=number(at, "sample_size").value,
                timing=cells["timing"],
                projected=cells["projected"].lower() in ("true", "1", "yes"),
                source=cells["source"],
            )
        )
    return Extract(records, list(dict.fromkeys(record.area for record in records)))
