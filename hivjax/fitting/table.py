"""Reading `data=`: one area's rows, each with its time in the model."""

from collections.abc import Iterable
from os import PathLike
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from hivjax.core.parts import finite_number
from hivjax.errors import HivjaxError, suggest

NUMBERS = ("year", "value", "lower", "upper")
MARKS = ("censoring", "lower_censoring", "upper_censoring")


def read_table(data: Any, area: str | None, years: Any, origin: float) -> tuple[pd.DataFrame, str]:
    """Long rows with every column of `read_data` that a fit uses, plus `time`; and the area's name."""
    if isinstance(data, str | PathLike | list | tuple):
        from hivjax.data import read_data

        data, area = read_data(data, area), None  # pyright: ignore[reportArgumentType]
    elif isinstance(data, dict):
        try:
            data = pd.DataFrame(data)
        except ValueError as error:
            raise HivjaxError(f"the data are no table ({error}); give columns of one length") from None
    if not isinstance(data, pd.DataFrame):
        raise HivjaxError(f"data is a {type(data).__name__}; give a file's path, or a DataFrame")
    table, name = _one_area(_long(data), area)
    table = table.reindex(columns=["indicator", *NUMBERS, *MARKS])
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
    first, last = _years(years)
    table = table.loc[table["value"].notna() & table["year"].between(first, last)]
    table = table.assign(time=table["year"] - finite_number(origin, "origin"))
    return table.sort_values(["indicator", "time"], ignore_index=True), name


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
    return data.melt([name for name in ("area", "code", "year") if name in data], var_name="indicator")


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
        raise HivjaxError(f"the data hold {len(names)} areas, such as {names[0]!r}; name one as the area")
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
