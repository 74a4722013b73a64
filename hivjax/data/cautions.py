"""Warnings about how rows were read. They wait until the areas are chosen, and each kind is said once."""

from collections import defaultdict
from collections.abc import Iterable

from hivjax.data.layout import NoTable, NoYears
from hivjax.data.records import Record, Share
from hivjax.data.sheets import Sheet
from hivjax.errors import warn


def warn_of_guesses(records: list[Record]) -> None:
    shares: dict[Share, list[Record]] = defaultdict(list)
    for record in records:
        if record.share:
            shares[record.share].append(record)
    for kind, found in shares.items():
        warn(_of_shares(kind, found))
    for found in _by_sheet(record for record in records if record.told_apart):
        first = min(found, key=lambda record: record.row)
        warn(
            f"{first.sheet}: {len({record.row for record in found})} rows, from row "
            f"{first.sheet.row_numbers[first.row]}, share their labels and year with another, so a column "
            f"such as {first.told_apart!r} is added to their names"
        )
    for first, *_ in _by_sheet(record for record in records if record.dated_by):
        warn(
            f"{first.sheet} has no years, so it is dated {first.year}, from {first.dated_by}; "
            "if that is wrong, set as_of"
        )


def warn_of_skipped(skipped: list[tuple[Sheet, NoTable]]) -> None:
    """`skipped` are sheets of one workbook."""
    if len(skipped) == 1:
        warn(f"skipped a sheet: {skipped[0][1]}")
    elif skipped:
        undated = [sheet for sheet, problem in skipped if isinstance(problem, NoYears)]
        warn(
            f"skipped {len(skipped)} sheets of {skipped[0][0].path.name} with no table that can be read "
            f"({_names(sheet for sheet, _ in skipped)}); set sheet to one of them to see why"
            + (f", and as_of to the year of {_names(undated)}" if undated else "")
        )


def _names(sheets: Iterable[Sheet]) -> str:
    return ", ".join(repr(sheet.name) for sheet in sheets)


def _by_sheet(records: Iterable[Record]) -> list[list[Record]]:
    found: dict[int, list[Record]] = defaultdict(list)
    for record in records:
        found[id(record.sheet)].append(record)
    return list(found.values())


def _of_shares(kind: Share, records: list[Record]) -> str:
    first, *others = _by_sheet(records)
    top = max(first, key=lambda record: record.value.value)
    also = f" (likewise in {' and '.join(str(each[0].sheet) for each in others)})" if others else ""
    if kind is Share.STRAY:
        return (
            f"{top.place} is over 1 among fractions ({len(records)} such in all), so it is kept as written, "
            "with no unit and 'unit_unclear' in its name; correct it to have it fitted"
        )
    said = f"{top.place} is the largest share there"
    if kind is Share.FRACTION:
        return (
            f"{said}, so they are read as fractions, and this as {100 * top.value.value:g} %{also}; "
            "if not, set unit to '%'"
        )
    if kind is Share.UNSTATED:
        return f"{said}, and has no unit{also}; set unit to '%' or 'fraction'"
    if small := [record for record in first if record.value.value <= 1]:
        top = max(small, key=lambda record: record.value.value)
    return (
        f"{top.place} is read as {top.value.value:g} %{also}; if they are fractions, set unit to 'fraction'"
    )
