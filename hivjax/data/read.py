"""Several files to one tidy table."""

import math
import os
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import pandas as pd

from hivjax.data import areas
from hivjax.data.areas import Label
from hivjax.data.cautions import warn_of_guesses, warn_of_skipped
from hivjax.data.cells import Number, brief, clean
from hivjax.data.dates import year_in_name, year_in_notes
from hivjax.data.description import Description
from hivjax.data.extract import AreaPending, read_sheet
from hivjax.data.layout import NoTable, NoYears
from hivjax.data.meaning import PEOPLE, PERCENT, understand
from hivjax.data.records import Extract, Record
from hivjax.data.saved import COLUMNS, is_saved, read_saved
from hivjax.data.sheets import Sheet, load
from hivjax.data.sources import set_apart
from hivjax.data.spectrum import is_pjnz, read_pjnz
from hivjax.errors import HivjaxError, suggest, warn

FilePath = str | os.PathLike[str]


def read_data(
    paths: FilePath | Iterable[FilePath],
    area: str | Sequence[str] | None = None,
    *,
    indicator: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    prefer: FilePath | None = None,
    columns: Mapping[str, str] | None = None,
    translate: Mapping[str, str] | None = None,
    unit: str | None = None,
    as_of: int | None = None,
    for_fit: bool = False,
) -> pd.DataFrame:
    """Read CSV, xlsx or Spectrum files of yearly figures, as published or typed, into one table.

    | column | holds |
    | --- | --- |
    | `area` | the name in the first file that has the place |
    | `code` | the ISO 3166 alpha-3 code, `WLD` for the world, a publisher's code for a region, or `""` |
    | `indicator` | a standard name or the file's own header, with a suffix for a subgroup or another unit |
    | `year` | a whole number |
    | `value`, `lower`, `upper` | the estimate and its bounds; a missing bound is NaN |
    | `censoring`, `lower_censoring`, `upper_censoring` | `"<"`, `">"` or `""`: `<500` is 500 with `"<"` |
    | `unit` | `people`, `%` (0 to 100), `per 1000`, `per 100000`, a file's own, or `""` if none is stated |
    | `age_group` | `all`, `15+`, `0-14`, `15-49` and so on |
    | `source` | the name of the file that it was first read from |
    | `sex` | `all`, `women` or `men` |
    | `group` | `all`, or a key population |
    | `labels` | all else that says who or what is counted, as `residence: Urban; cause: Malaria` |
    | `sample_size` | the denominator of a share, or NaN |
    | `measure` | the standard name without its subgroup, such as `prevalence`; `""` if there is none |
    | `timing` | `mid-year` or `end of year` where the source says, or `""` |
    | `projected` | whether the source marks the year as a projection |

    The key populations are `female_sex_workers`, `male_sex_workers`, `sex_workers`, `clients`, `msm`, `pwid`,
    `transgender_women`, `transgender` and `prisoners`. A survey's `labels` give its `source`, and
    `use: inactive` if a column such as `UseDataInFit` says no. Neither is in its name unless needed there.

    Args:
        paths: One file or several. Their areas are joined, however each spells them, but regions with
            different codes never are. The options apply to all the files.
        area: A name or ISO code in any letter case, or a list of them. The default is every area. A table
            with no area column takes this one. Warnings about single rows are given for these areas only.
        indicator: What a file counts, if its headers and titles do not say. It wins over the file's name;
            with neither, the series is called `value`. It names a series, and does not select one.
        decimal: "." or ",", if the file's own numbers leave the decimal mark in doubt. In a comma-separated
            file, `"36,528"` people and a rate of `1.234` are read as in English.
        encoding: The code page of text files that have no byte-order mark, such as "cp1250". Western pages
            are recognised if their accents spell countries' names, or else read as cp1252 with a warning.
        sheet: The one sheet to read from workbooks. The default is all.
        prefer: The file to take a series from, whole, where files disagree on it.
        columns: What headers mean, as in `{"tahun": "year", "jumlah": "diagnoses"}`: `year`, `area`, `code`,
            `indicator`, `sex`, `age`, `group`, `label`, `unit`, `value`, `lower`, `upper`, `sample size`,
            `ignore`, or a series, such as `plhiv (thousands)`. An entry that matches nothing is an error.
            A column of numeric codes under an unknown header is read as a series unless it is a `label`.
        translate: What whole cells, titles or a file's name (without its extension) mean, as in
            `{"Homens": "men", "Jumlah": "all"}`, where "all" marks no subgroup.
        unit: The unit of numbers whose headers state none: "thousands", "fraction", "per 100000" and so on.
            It wins over titles and file names. With several files, put a multiplier in `columns`.
        as_of: The year of a table that has none. It wins over a year in a workbook's notes or in a name.
        for_fit: Read as a fit does. With no `area`, take the one that the files of one area agree on;
            with no `as_of`, date a table that has no years from its sheet's or file's name. A series with a
            guessed year is never joined to another of its name, and gets its sheet as a source.

    Returns:
        One row for each area, indicator and year with a value. Saved with `to_csv`, it reads back unchanged.
    """
    files = _as_files(paths)
    given = Description(indicator, decimal, columns or {}, translate or {}, unit, as_of)
    given.area = _only_area(area)
    if unit and len(files) > 1 and understand(unit).unit != PERCENT:
        raise HivjaxError(
            f"unit={unit!r} would apply to every file; give it in columns, as in {{'all': 'plhiv ({unit})'}}"
        )
    preferred = None if prefer is None else _preferred(Path(prefer), files)
    given.area_pending = for_fit and area is None
    read = [_File(file, given, encoding, sheet, for_fit) for file in files]
    if given.area_pending and (place := _agreed_area(read)):
        area, given.area = place.code or place.name, place.name
    given.area_pending = False
    tables = [table for file in read for table in file.finish()]
    names = ", ".join(file.name for file in files)
    given.check_used(names)

    places = _select(area, [label for table in tables for label in table.areas], names)
    records = [record for table in tables for record in table.records if record.area in places]
    warn_of_guesses(records)
    namesakes = _by_series(records, places).values()
    series = _by_series((record for each in namesakes for record in set_apart(each)), places)
    empty = set(places.values()) - {place for place, _ in series}
    if not series or (area is not None and empty):
        where = f" for {min(empty).name}" if area is not None else ""
        raise HivjaxError(f"every value{where} is missing in {names}; try another source")

    kept = [(key[0], record) for key in sorted(series) for record in _merge(key[0], series[key], preferred)]
    _check_numbers([record for _, record in kept])
    _warn_of_remarks([record for _, record in kept])
    _warn_of_small_totals(kept)
    _warn_of_splices(kept)
    return pd.DataFrame([_row(place, record) for place, record in kept], columns=list(COLUMNS))


def _only_area(area: str | Sequence[str] | None) -> str:
    only = area[0] if isinstance(area, list | tuple) and len(area) == 1 else area
    return only if isinstance(only, str) else ""


def _as_files(paths: FilePath | Iterable[FilePath]) -> list[Path]:
    given = list(paths) if isinstance(paths, Iterable) and not isinstance(paths, str) else [paths]
    if not given or not all(isinstance(path, str | os.PathLike) for path in given):
        raise HivjaxError("paths must be the path of a CSV or xlsx file, or a list of them")
    return list(dict.fromkeys(Path(path).expanduser() for path in given))


def _preferred(prefer: Path, files: list[Path]) -> Path:
    matches = [file for file in files if file.resolve() == prefer.expanduser().resolve()]
    matches = matches or [file for file in files if file.name == str(prefer)]
    if len(matches) != 1:
        raise HivjaxError(f"prefer must be one of the files read; {suggest(prefer, map(str, files))}")
    return matches[0]


class _File:
    """One file's tables. While the area is pending, those that name none wait for `finish`."""

    def __init__(
        self, path: Path, given: Description, encoding: str | None, sheet: str | None, for_fit: bool
    ) -> None:
        self.path, self._given, self._for_fit = path, given, for_fit
        self.waiting: list[Sheet] = []
        self._skipped: list[tuple[Sheet, NoTable]] = []
        self.tables = read_pjnz(path) if is_pjnz(path) else []
        self._book = [] if self.tables else load(path, encoding=encoding, sheet=sheet)
        self._is_whole = sheet is None
        self._read([page for page in self._book if page.rows])

    def finish(self) -> list[Extract]:
        self._read(self.waiting)
        warn_of_skipped(self._skipped)
        return self.tables

    def _read(self, pages: list[Sheet]) -> None:
        self.waiting = []
        for page in pages:
            try:
                self.tables.append(self._table(page))
            except AreaPending:
                self.waiting.append(page)
            except NoTable as problem:
                self._skipped.append((page, problem))
        if not self.tables and not self.waiting:
            empty = f"{self.path.name} is empty; save or download it again"
            # A sheet that lacks only its year is the one that was meant.
            problems = sorted((p for _, p in self._skipped), key=lambda p: not isinstance(p, NoYears))
            raise HivjaxError(str(problems[0]) if problems else empty)

    def _table(self, page: Sheet) -> Extract:
        if is_saved(page):
            return read_saved(page, self._given.decimal)
        try:
            return read_sheet(page, self._given)
        except NoYears as undated:
            # A name's date may be that of the download, so only a fit, which needs the rows, goes by it.
            guess = self._noted_year(page) or (year_in_name(page) if self._for_fit else None)
            if not guess:
                raise
            try:
                table = read_sheet(page, replace(self._given, as_of=guess[0]))
            except HivjaxError:
                raise undated from None  # a guess must not stop the other sheets being read
            return table._replace(records=[record._replace(dated_by=guess[1]) for record in table.records])

    def _noted_year(self, page: Sheet) -> tuple[int, str] | None:
        if self._is_whole or not page.name:
            return year_in_notes(page, self._book)
        try:
            return year_in_notes(page, load(self.path, encoding=None, sheet=None))
        except HivjaxError:  # from a sheet that was not asked for
            return None


def _agreed_area(files: list[_File]) -> Label | None:
    """The area of the files that hold just one, if they agree and the others need to be told."""
    labels = [[label for table in file.tables for label in table.areas] for file in files]
    unified = areas.unify(label for each in labels for label in each if any(label))
    held = [{unified[label] for label in each if any(label)} for each in labels]
    alone = {place for places in held if len(places) == 1 for place in places}
    if len(alone) != 1:
        return None
    (place,) = alone
    fates: dict[str, list[str]] = defaultdict(list)
    for file, own, places in zip(files, labels, held, strict=True):
        if len(places) > 1:
            fate = "only its rows are read from" if place in places else "it has no rows in"
            fates[fate].append(file.path.name)
        if file.waiting or not all(map(any, own)):
            fates["it is taken as the area of"].append(file.path.name)
    if not fates:
        return None
    said = ", and ".join(f"{fate} {', '.join(names)}" for fate, names in fates.items())
    warn(f"the area is {place.name}, as in {files[held.index(alone)].path.name}: {said}; if not, set area")
    return place


def _by_series(
    records: Iterable[Record], places: dict[Label, Label]
) -> dict[tuple[Label, str], list[Record]]:
    series: dict[tuple[Label, str], list[Record]] = defaultdict(list)
    for record in records:
        series[places[record.area], record.series.indicator].append(record)
    return series


def _select(area: str | Sequence[str] | None, labels: list[Label], files: str) -> dict[Label, Label]:
    """The place of each label that was asked for."""
    unified = areas.unify(labels)
    if area is None:
        return unified
    wanted = list(area) if isinstance(area, Iterable) and not isinstance(area, str) else [area]
    if not wanted or not all(isinstance(name, str) and clean(name) for name in wanted):
        raise HivjaxError(f"area is {area!r}; give a name or an ISO code, or a list of them")
    unnamed = unified.pop(Label("", ""), None)
    if unnamed and len(wanted) > 1:
        raise HivjaxError(f"a table in {files} has no area column; add one, or ask for one area at a time")
    chosen = set()
    for name in map(clean, wanted):
        place = areas.find(name, unified)
        if place is None and (not unnamed or (unified and not areas.country_code(name))):
            raise areas.not_found(name, unified, files)
        place = place or Label(name, areas.country_code(name) or "")
        chosen.add(place)
        if unnamed:
            unified[unnamed] = place
    return {label: place for label, place in unified.items() if place in chosen}


def _numbers(record: Record) -> tuple[Number, Number, Number]:
    if (scale := record.series.scale) == 1:
        return record.value, record.lower, record.upper
    # Rounded, so that 4510.019 thousands are a whole number of people.
    value, lower, upper = (
        n._replace(value=float(f"{n.value * scale:.15g}")) for n in (record.value, record.lower, record.upper)
    )
    return value, lower, upper


def _agree(one: Record, other: Record) -> bool:
    """Whether two records say the same. A bound that only one of them gives is no disagreement."""
    return all(
        math.isnan(a.value + b.value) or (math.isclose(a.value, b.value) and a.censoring == b.censoring)
        for a, b in zip(_numbers(one), _numbers(other), strict=True)
    )


def _merge(place: Label, records: list[Record], preferred: Path | None) -> list[Record]:
    """One record a year of one series."""
    by_year: dict[int, Record] = {}
    for record in records:
        first = by_year.setdefault(record.year, record)
        if first is record:
            continue
        if _agree(first, record):
            if math.isnan(first.lower.value + first.upper.value) and not math.isnan(record.upper.value):
                by_year[record.year] = record
            continue
        chosen = [other for other in records if other.sheet.path == preferred]
        if 0 < len(chosen) < len(records):
            return _merge(place, chosen, None)
        fix = "releases revise the past, so read one file, or set prefer to the one to believe"
        if first.sheet.path == record.sheet.path:
            fix = "remove one" if first.sheet is record.sheet else "set sheet to the one to read"
        raise HivjaxError(
            f"{first.place} and {record.place} disagree on {brief(record.series.indicator)} "
            f"{f'for {place.name} ' if place.name else ''}in {record.year}, or on its bounds; {fix}"
        )
    return [by_year[year] for year in sorted(by_year)]


def _check_numbers(records: list[Record]) -> None:
    outside = []
    for record in records:
        series, (value, lower, upper) = record.series, _numbers(record)
        if series.standard and (value.value < 0 or (series.unit == PERCENT and value.value > 100)):
            raise HivjaxError(
                f"{record.place} is impossible for {brief(series.indicator)}; "
                "correct it, or leave it empty if it stands for a missing value"
            )
        if _certainly_above(lower, value) or _certainly_above(value, upper):
            outside.append(record)
    if outside:
        warn(
            f"{outside[0].place} lies outside its own bounds ({len(outside)} such in all); "
            "they are kept as written, so check them before fitting"
        )


def _certainly_above(one: Number, other: Number) -> bool:
    return one.value > other.value and one.censoring != "<" and other.censoring != ">"


def _warn_of_remarks(records: list[Record]) -> None:
    if noted := [r for r in records if r.remark and r.series.indicator == r.series.measure]:
        warn(
            f"{noted[0].place} is read as everyone's, but has the note {noted[0].remark[:200]!r} "
            f"({len(noted)} such in all); check whom it counts before fitting"
        )


def _warn_of_small_totals(kept: list[tuple[Label, Record]]) -> None:
    """A row whose sex is "NA" may be the total, or those whose sex is not known."""
    counts = [
        (place, r)
        for place, r in kept
        if r.series.unit == PEOPLE and r.series.standard and not r.series.labels
    ]
    totals = {(place, r.series.indicator, r.year): r for place, r in counts if r.series.age_group == "all"}
    for place, part in counts:
        total = totals.get((place, part.series.measure, part.year))
        if total and total is not part and total.sheet is part.sheet:
            whole, some = _numbers(total)[0], _numbers(part)[0]
            # Published figures are rounded, each on its own.
            if _certainly_above(some, whole._replace(value=1.2 * whole.value)):
                warn(
                    f"{total.place} is read as everyone's {total.series.indicator}, but is less than "
                    f"{part.series.indicator}; if it is only a part, give it a label"
                )
                return


def _warn_of_splices(kept: list[tuple[Label, Record]]) -> None:
    sources: dict[tuple[Label, str], Path] = {}
    for place, record in kept:
        first = sources.setdefault((place, record.series.indicator), record.sheet.path)
        if first != record.sheet.path:
            warn(
                f"{record.series.indicator} {f'for {place.name} ' if place.name else ''}takes some years "
                f"from {first.name} and others from {record.sheet.path.name}; check that they are one release"
            )
            return


def _row(place: Label, record: Record) -> tuple[object, ...]:
    value, lower, upper = _numbers(record)
    series = record.series
    return (
        *(place.name, place.code, series.indicator, record.year, value.value, lower.value, upper.value),
        *(value.censoring, lower.censoring, upper.censoring, series.unit, series.age_group),
        record.source or record.sheet.path.name,
        *(series.sex, series.group, series.labels, record.sample_size, series.measure),
        *(record.timing, record.projected),
    )
