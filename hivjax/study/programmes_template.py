"""Writing a spreadsheet of programmes for people to fill in."""

import io
import math
from collections.abc import Iterator
from pathlib import Path

import pandas as pd
from openpyxl import Workbook

from hivjax.core.estimates import Estimate
from hivjax.core.model import Model
from hivjax.core.programmes import KINDS, LISTS, Programme, Programmes
from hivjax.files import write_whole
from hivjax.report.saved import write_table
from hivjax.report.workbook import add_row, add_sheet
from hivjax.study.programmes_layout import ASSUMED, FORMAT, ITEMS, REMARK, SETTINGS, Line, spoken

_HOW = (
    "Each row says one thing of a programme. A row with no value is passed over, and so is a programme whose "
    f"name starts with {REMARK}. Delete a programme's rows to drop it, or copy them to add one."
)
_RANGES = (
    "Draws lie between low and high, with the value as their median. "
    "When you change a number, change its source too. One with no source is marked assumed."
)
# Rows that are shown empty, since they are the ones that people go on to fill in.
_OFFERED = {
    "coverage": ("unit_cost", "coverage", "spending", "saturation", "floor", "ceiling"),
    "places": ("unit_cost", "spending", "excess_leave_by", "floor", "ceiling"),
    "overhead": ("floor", "ceiling"),
}


def write_template(path: Path, model: Model, programmes: Programmes | None) -> None:
    """As CSV if the path ends so, and otherwise as xlsx, with a guide and the model's names."""
    lines = list(_lines(model, programmes or Programmes({})))
    content = _csv(lines) if path.suffix.lower() == ".csv" else _xlsx(lines, model)
    path.parent.mkdir(parents=True, exist_ok=True)
    write_whole(path, content)


def _lines(model: Model, programmes: Programmes) -> Iterator[Line]:
    yield Line(item="format", value=FORMAT)
    yield Line(item="currency", value=programmes.currency)
    for parameter, overlap in {"": programmes.overlap, **programmes.overlaps}.items():
        yield Line(item="overlap", parameter=parameter, value=overlap)
    for name, programme in (programmes or {f"{REMARK} example": _example(model)}).items():
        yield Line()
        yield from _programme_lines(name, programme)


def _programme_lines(name: str, programme: Programme) -> Iterator[Line]:
    given = programme.given
    offered = _OFFERED["places" if programme.places else "overhead" if programme.is_overhead else "coverage"]
    for item in ITEMS:
        if item in KINDS:
            effects = programme.effects.items()
            yield from (_ranged(name, item, key, size) for key, (kind, size) in effects if kind == item)
        elif isinstance(value := given.get(item, ""), Estimate):
            yield _ranged(name, item, "", value)
        elif item in given or item in offered:
            yield Line(name, spoken(item), value="; ".join(value) if item in LISTS else value)


def _ranged(name: str, item: str, parameter: str, number: Estimate) -> Line:
    low, high = (_tidy(number.low), _tidy(number.high)) if number.is_uncertain else ("", "")
    return Line(name, spoken(item), parameter, _tidy(number.value), low, high, number.source or ASSUMED)


def _tidy(value: float) -> float:
    """0.4 x 0.7 is written as 0.28, but a number that needs all its digits keeps them."""
    short = float(f"{value:.12g}")
    return short if math.isclose(short, value, rel_tol=1e-15) else value


def _example(model: Model) -> Programme:
    read = [name for name in model.parameters if name in model.system.functions.rates.reads]
    return Programme(
        description=f"Made up. To use it, change the name to one with no {REMARK}, such as outreach",
        targets=model.states[0],
        unit_cost=(10, 8, 15),
        coverage=(0.3, 0.2, 0.4),
        saturation=0.9,
        effects={name: {"ratio": (0.5, 0.4, 0.7)} for name in read[:1]},
    )


def _csv(lines: list[Line]) -> bytes:
    write_table(pd.DataFrame(lines, dtype=object), text := io.StringIO())
    return text.getvalue().encode("utf-8-sig")  # without the mark, Excel garbles accents


def _xlsx(lines: list[Line], model: Model) -> bytes:
    book, content = Workbook(write_only=True), io.BytesIO()
    table = add_sheet(book, "programmes", list(Line._fields), [24, 16, 34, 34, 12, 12, 80])
    for line in lines:
        add_row(table, [None if each == "" else each for each in line])
    guide = add_sheet(book, "guide", ["item", "meaning"], [18, 160])
    for item, meaning in {"rows": _HOW, "ranges": _RANGES, **SETTINGS, **ITEMS}.items():
        add_row(guide, [spoken(item), meaning])
    names = add_sheet(
        book, "names", ["name", "kind", "use in", "axes", "unit", "about"], [28, 12, 24, 24, 20, 80]
    )
    for row in _names(model):
        add_row(names, row)
    book.save(content)
    return content.getvalue()


def _names(model: Model) -> Iterator[list[str]]:
    """All that the table may name."""
    system = model.system
    for axis in system.axes:
        yield [axis.name, "axis", "name[label]", "", "", ", ".join(map(str, axis.labels))]
    kinds = (
        ("state", "targets, places", system.states),
        ("output", "targets", system.outputs),
        ("parameter", "ratio, adds, overlap", system.parameters),
    )
    for kind, use, group in kinds:
        for name in group:
            dims = (system.reported.get(name) or system.parameters[name]).dims
            about = model.units.get(name, ""), model.descriptions.get(name, "")
            yield [name, "total" if name in system.totals else kind, use, ", ".join(dims), *about]
    for name, flow in system.flows.items():
        if flow.source and flow.source != flow.target:
            yield [
                name,
                "flow",
                "excess leave by",
                "",
                "",
                f"from {flow.source} to {flow.target or 'outside'}",
            ]
