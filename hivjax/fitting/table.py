"""Reading `data=`: one area's rows, each with its time in the model."""

from collections.abc import Iterable
from os import PathLike
from typing import Any, NamedTuple, NoReturn

import numpy as np
import pandas as pd

from hivjax.core.parts import finite_number
from hivjax.errors import HivjaxError, suggest, warn
from hivjax.fitting.strata import who_in
from hivjax.services import service
from hivjax.subgroups import ALL
from hivjax.units import known_years_in, plural

NUMBERS = ("year", "value", "lower", "upper", "sample_size")
MARKS = ("censoring", "lower_censoring", "upper_censoring")
STRATUM = ("group", "sex", "age_group")
_EVERYONE = ("", "all", "both", "total", "both sexes", "all ages")
_TEXTS = dict.fromkeys(STRATUM, ALL) | dict.fromkeys(("unit", "labels", "timing", "measure", "source"), "")


class Clock(NamedTuple):
    """How the data count time: at the model's time t, they read `origin + t * step`."""

    origin: float
    step: float

    def time(self, year: Any) -> Any:
        return (year - self.origin) / self.step

    def year(self, time: np.ndarray) -> np.ndarray:
        return self.origin + time * self.step


def read_table(
    data: Any, area: str | None, origin: float, unit: str, axes: Iterable[str] = ()
) -> tuple[pd.DataFrame, str, Clock]:
    """Long rows with every column of `read_data` that a fit uses, plus `time` in the model's `unit`.

    An indicator whose rows are of several strata is split into one for each, and `given` is its name before
    that. Projections are left out. With the rows come the area's name and the clock that gave the times.
    """
    if isinstance(data, str | PathLike | list | tuple):
        data, area = service("read_data")(data, area, for_fit=True), None
    elif isinstance(data, dict):
        try:
            data = pd.DataFrame(data)
        except ValueError as error:
            raise HivjaxError(f"the data are no table ({error}); give columns of one length") from None
    if not isinstance(data, pd.DataFrame):
        raise HivjaxError(f"data is a {type(data).__name__}; give a file's path, or a DataFrame")
    table, name = _one_area(_long(_with_strata(data, axes)), area)
    if "projected" in table:
        table = table[~table["projected"].astype(str).str.lower().isin(["true", "1", "1.0", "yes", "y"])]
    table = table.reindex(columns=["indicator", *NUMBERS, *MARKS, *_TEXTS])
    for column, blank in _TEXTS.items():
        table[column] = _texts(table[column], blank)
    table["unit"] = table["unit"].mask(table["unit"].str.lower().isin(["percent", "per cent"]), "%")
    table["timing"] = table["timing"].mask(table["timing"].str.fullmatch("(?i)mid.?year"), "mid-year")
    for column in NUMBERS:
        numbers: Any = pd.to_numeric(table[column], errors="coerce")
        unread = (numbers.isna() & (table[column].notna() | (column == "year"))) | np.isinf(numbers)
        for row in faulty(table, unread):
            refuse(row, f"has {column} {getattr(row, column)!r}", "give a finite number")
        table[column] = numbers.astype(float)
    for column in MARKS:
        table[column] = table[column].astype(object).where(table[column].notna(), "")
        for row in faulty(table, ~table[column].isin(["", "<", ">"])):
            refuse(row, f"has {column} {getattr(row, column)!r}", "give '<', '>' or nothing")
    table = table.loc[table["value"].notna()]
    in_years = "year" in data or ("time" not in data and data.index.name == "year")
    origin = finite_number(origin, "origin")
    clock = _clock(table["year"].to_numpy(), origin, unit) if in_years else Clock(origin, 1.0)
    # Time Y is the end of the year Y.
    table = _by_stratum(table).assign(time=clock.time(table["year"] - (table["timing"] == "mid-year") / 2))
    return table.sort_values(["indicator", "time"], ignore_index=True), name, clock


def _texts(column: Any, blank: str) -> Any:
    texts = column.astype(object).where(column.notna(), "").astype(str).str.strip().str.removesuffix(".0")
    return texts.mask(texts.str.lower().isin(_EVERYONE), blank)


def _with_strata(data: Any, axes: Iterable[str]) -> pd.DataFrame:
    """Columns of text that are named for a stratum or an axis say who a row is about."""
    axes = {name.casefold() for name in axes}
    for column in list(data):
        name = str(column).casefold()
        name = "age_group" if name in ("age", "age group") else name
        is_wide_series = "indicator" not in data and pd.api.types.is_numeric_dtype(data[column])
        if is_wide_series or column in _TEXTS:
            continue
        if name in STRATUM and name not in data:
            data = data.rename(columns={column: name})
        elif name in axes and name not in (
            "area",
            "code",
            "indicator",
            "measure",
            "time",
            *NUMBERS,
            *STRATUM,
        ):
            texts = _texts(data[column], "")
            labels = (f"{column}: " + texts).mask(texts == "", "")
            others = _texts(data["labels"], "") + "; " if "labels" in data else ""
            data = data.drop(columns=column).assign(labels=(others + labels).str.strip("; "))
    return data


def _by_stratum(table: Any) -> pd.DataFrame:
    labels = table["labels"]
    strata = table[["indicator", *STRATUM]].assign(
        labels=labels.map({x: who_in(x) or ALL for x in set(labels)})
    )
    distinct = strata.drop_duplicates()
    is_mixed = table["indicator"].isin(distinct["indicator"][distinct["indicator"].duplicated()])
    names = table["indicator"].astype(object)
    for column in (*STRATUM, "labels"):
        suffix = strata[column].astype(str).str.replace(r"(^|; )[^;]*: ", r"\1", regex=True)
        names = names.mask(is_mixed & (strata[column] != ALL), names.astype(str) + "_" + suffix)
    return table.assign(given=table["indicator"], indicator=names)


def within(table: pd.DataFrame, years: Any) -> pd.DataFrame:
    return table.loc[table["year"].between(*_years(years))].reset_index(drop=True)


def are_calendar_years(numbers: np.ndarray) -> bool:
    return bool(((numbers >= 1900) & (numbers <= 2200)).all())


def _clock(years: np.ndarray, origin: float, unit: str) -> Clock:
    """For a column named `year`. Calendar years are turned into the model's unit."""
    step = known_years_in(unit)
    if step is None or step == 1 or not len(years):
        return Clock(origin, 1.0)
    units = plural(unit)
    if not are_calendar_years(years):
        warn(
            f"the column 'year' holds no calendar years, so it is read as the model's time, in {units}; "
            "if so name it 'time', and if not give calendar years and an origin"
        )
        return Clock(origin, 1.0)
    if not origin:
        raise HivjaxError(
            f"the data are by calendar year, and the model counts {units}; set origin to the year at "
            f"its time 0, or give a column 'time' in {units} in place of 'year'"
        )
    return Clock(origin, step)


def faulty(table: Any, mask: Any) -> Iterable[Any]:
    return table[mask].itertuples() if mask.any() else ()


def refuse(row: Any, fault: str, fix: str) -> NoReturn:
    when = f"{row.year:g}" if isinstance(row.year, float) else row.year
    raise HivjaxError(f"the row of {row.indicator!r} for {when} {fault}; {fix}")


def _long(data: pd.DataFrame) -> pd.DataFrame:
    if not {"year", "time"} & set(data.columns) and data.index.name in ("year", "time"):
        data = data.reset_index()
    if "year" not in data:
        data = data.rename(columns={"time": "year"})
    if "year" not in data:
        raise HivjaxError("the data have no column 'year' or 'time'; add one")
    if "indicator" in data and "value" in data:
        return data.reset_index(drop=True)
    if {"indicator", "value", "lower", "upper"} & set(data.columns):
        raise HivjaxError("long data need the columns 'indicator' and 'value'; add the one that is missing")
    return data.melt(
        [name for name in ("area", "code", "year", "sample_size", *_TEXTS) if name in data],
        var_name="indicator",
    )


def _one_area(table: Any, area: str | None) -> tuple[Any, str]:
    if "area" not in table:
        return table, area or ""
    if area is not None:
        labels = table[[name for name in ("area", "code") if name in table]].astype(str)
        chosen = labels.apply(lambda column: column.str.casefold() == str(area).casefold()).any(axis=1)
        if not chosen.any():
            raise HivjaxError(f"the data have no area {area!r}; {suggest(area, labels['area'].unique())}")
        table = table[chosen]
    names = [str(name) for name in table["area"].unique()]
    if len(names) > 1:
        raise HivjaxError(
            f"the data hold {len(names)} areas, such as {names[0]!r}; name one with --area or area="
        )
    return table, names[0] if names else ""


def _years(years: Any) -> tuple[float, float]:
    if years is None:
        return -np.inf, np.inf
    if not isinstance(years, tuple | list) or len(years) != 2:
        raise HivjaxError(f"years is {years!r}; give (first, last), with None for an open end")
    first = -np.inf if years[0] is None else finite_number(years[0], "the first year")
    last = np.inf if years[1] is None else finite_number(years[1], "the last year")
    if first > last:
        raise HivjaxError(f"years run from {first:g} to {last:g}; swap them")
    return first, last
