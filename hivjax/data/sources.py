"""Where a row is from. A survey keeps its source as a label, and stays out of other sources' series.

The source is from a column of sources, or else of survey or study ids, or else is the file's name. A survey
that two files give under one source is read once, and must agree. Under two names it is read twice.
"""

import re
from collections import defaultdict
from collections.abc import Iterable

from hivjax.data.cells import words
from hivjax.data.headers import header_words, id_stem
from hivjax.data.indicators import slug, split_labels
from hivjax.data.layout import Layout
from hivjax.data.records import Record
from hivjax.data.sheets import Sheet
from hivjax.data.who import is_blank

INACTIVE = "use: inactive"

_SOURCE = re.compile(r"(data ?)?sources?|citation|references?")
_NO = re.compile(r"false|f|no|n|0( 0)?")
_LONGEST = 100


def source_column(layout: Layout) -> int | None:
    """A column of sources, or else of the surveys' ids."""
    named = (i for i in layout.labels.get("note", ()) if _SOURCE.fullmatch(header_words(layout.headers[i])))
    ids = (i for i in layout.labels.get("id", ()) if id_stem(layout.headers[i]) in ("survey", "study"))
    return next(named, next(ids, None))


def is_inactive(sheet: Sheet, layout: Layout, at: int) -> bool:
    return any(_NO.fullmatch(words(sheet.rows[at][i])) for i in layout.labels.get("use", ()))


def with_sources(sheet: Sheet, layout: Layout, records: list[Record]) -> list[Record]:
    """These labels say nothing of who is counted, so they stay out of the names."""
    if layout.labels.get("use"):
        records = [_labelled(r, INACTIVE) if is_inactive(sheet, layout, r.row) else r for r in records]
    if (column := source_column(layout)) is None:
        return records
    # A row of a survey is one even if its own sample size is missing.
    surveys = {(sheet.rows[r.row][column], r.series.measure) for r in records if r.sample_size > 0}
    kind = id_stem(layout.headers[column]) or header_words(layout.headers[column])

    def sourced(record: Record) -> Record:
        text = sheet.rows[record.row][column]
        if (text, record.series.measure) not in surveys or is_blank(text):
            return record
        if record.told_apart == layout.headers[column]:  # which is no surprise
            record = record._replace(told_apart="")
        text = f"{kind} {text.removesuffix('.0')}" if re.fullmatch(r"[\d.]+", text) else text
        return record if _source(record) else _labelled(record, f"source: {_plain(text)}")

    return list(map(sourced, records)) if surveys else records


def is_provenance(name: str, text: str) -> bool:
    """Whether a label is one that `with_sources` adds."""
    return name == "source" or f"{name}: {text}" == INACTIVE


def set_apart(records: list[Record]) -> Iterable[Record]:
    """Of the records of one name and place, those that are not of one series get their source in the name.

    A survey is no estimate and no other survey, and a guessed year is no ground for joining two series.
    """
    if all(record.sheet is records[0].sheet for record in records):
        return records
    origins = list(map(_origin, records))
    by_sheet: dict[int, set[str | None]] = defaultdict(set)
    for record, origin in zip(records, origins, strict=True):
        by_sheet[id(record.sheet)].add(origin)
    if len(set(map(frozenset, by_sheet.values()))) == 1:  # such as two releases, which must agree
        return records
    return (r if origin is None else _named(r, origin) for r, origin in zip(records, origins, strict=True))


def _origin(record: Record) -> str | None:
    """None for an estimate, and empty for a survey that names no source."""
    if source := _source(record):
        return source
    if record.dated_by:
        return _plain(f"sheet {record.sheet.name}" if record.sheet.name else record.sheet.path.stem)
    return "" if record.sample_size > 0 else None


def _named(record: Record, origin: str) -> Record:
    origin = origin or _plain(record.source.rpartition(".")[0] or record.sheet.path.stem)
    if not _source(record):
        record = _labelled(record, f"source: {origin}")
    name, suffix = record.series.indicator, slug(origin)
    if f"_{suffix}_" in f"{name}_":
        return record
    return record._replace(series=record.series._replace(indicator=f"{name}_{suffix}"))


def _source(record: Record) -> str:
    return next((text for name, text in split_labels(record.series.labels) if name == "source"), "")


def _labelled(record: Record, label: str) -> Record:
    if label in (labels := [*filter(None, record.series.labels.split("; "))]):
        return record
    return record._replace(series=record.series._replace(labels="; ".join([*labels, label])))


def _plain(text: str) -> str:
    """Without the marks that set one label apart from the next."""
    return re.sub("[;:] ", ", ", text[:_LONGEST]).strip()
