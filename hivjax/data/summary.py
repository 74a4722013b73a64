"""What a file holds: its areas, indicators and years."""

import math
import textwrap
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd

from hivjax.data.read import FilePath, read_data
from hivjax.subgroups import ages_of

_LISTED = 60  # more series than this are grouped
_FACTS = ("sex", "group", "labels", "measure", "timing")


@dataclass(frozen=True, eq=False)
class DataSummary:
    """A row for each indicator and for each area that has values. Print it for a plain listing."""

    indicators: pd.DataFrame
    areas: pd.DataFrame

    def __str__(self) -> str:
        names = [
            f"{name} ({code})" if code and code != name else name or "not named"
            for name, code in zip(self.areas["area"], self.areas["code"], strict=True)
        ]
        # No-break spaces keep each area on one line.
        listing = textwrap.fill(
            "; ".join(name.replace(" ", "\xa0") for name in names), 100, break_on_hyphens=False
        )
        by_measure = len(self.indicators) > _LISTED
        return "\n".join(
            [
                f"Years: {self.areas['first_year'].min()} to {self.areas['last_year'].max()}",
                f"\nIndicators ({len(self.indicators)}){', by measure' * by_measure}:",
                _by_measure(self.indicators) if by_measure else _each(self.indicators),
                f"\nAreas with values ({len(names)}):",
                listing.replace("\xa0", " "),
            ]
        )


def _remarks(series: Any) -> list[str]:
    """What holds for some of these rows of `DataSummary.indicators`, and is in no name."""
    projected = series["projected_from"].dropna()
    return [
        *sorted(set(series["timing"]) - {""}),
        *([f"projected from {projected.min()}"] if len(projected) else []),
        *(["sample sizes"] if series["sample_sizes"].any() else []),
    ]


def _each(series: pd.DataFrame) -> str:
    notes = [
        "; ".join(filter(None, [labels, *_remarks(series.iloc[[i]])]))
        for i, labels in enumerate(series["labels"])
    ]
    hidden = [name for name in ("sex", "group") if set(series[name]) == {"all"}]
    table = series.drop(columns=[*hidden, "labels", "measure", "timing", "projected_from", "sample_sizes"])
    width = max(len(name) for name in [*series["indicator"], "indicator"])
    table = table.assign(indicator=[name.ljust(width) for name in series["indicator"]])
    lines = table.rename(columns={"indicator": "indicator".ljust(width)}).to_string(index=False).splitlines()
    return "\n".join(f"{line}  {note}".rstrip() for line, note in zip(lines, ["", *notes], strict=True))


def _some(items: Iterable[str], most: int = 8) -> str:
    found = list(dict.fromkeys(items))
    shown = found if len(found) <= most else [*found[: most - 2], f"... {found[-1]} ({len(found)} in all)"]
    return ", ".join(shown)


def _by_measure(series: pd.DataFrame) -> str:
    lines = []
    # A publisher's own words come before the first underscore.
    keys = [
        m or ("others" if name.islower() else name.partition("_")[0])
        for m, name in zip(series["measure"], series["indicator"], strict=True)
    ]
    for _, rows in series.assign(measure=keys).groupby(["measure", "unit"]):
        measure, unit = rows["measure"].iloc[0], rows["unit"].iloc[0]
        years = f"{rows['first_year'].min()} to {rows['last_year'].max()}"
        facts = [years, f"{len(rows)} series", *_remarks(rows)]
        lines.append(f"{measure}{f' ({unit})' * bool(unit)}: {', '.join(facts)}")
        kinds = (part.partition(": ")[0] for each in rows["labels"] for part in each.split("; ") if part)
        splits = {
            "sex": sorted(rows["sex"]),
            "ages": sorted(rows["age_group"], key=lambda band: ages_of(band) or (math.inf, math.inf)),
            "groups": sorted(rows["group"]),
            "labels": list(kinds),
        }
        parts = [f"{name}: {_some(found)}" for name, found in splits.items() if set(found) - {"all"}]
        names = sorted(rows["indicator"], key=len)
        if names != [measure]:
            parts.append(f"such as {names[len(names) > 1]}")
        lines += textwrap.wrap(
            "; ".join(parts), 110, initial_indent="    ", subsequent_indent="    ", break_on_hyphens=False
        )
    return "\n".join(lines)


def describe_data(
    paths: FilePath | Iterable[FilePath], area: str | Sequence[str] | None = None, **options: Any
) -> DataSummary:
    """List the areas, indicators and years in files. The arguments are those of `read_data`.

    Print the result, or use its DataFrames `indicators` and `areas`. Past 60 series, the printed listing
    groups them by measure; `indicators` has each one.
    """
    data = read_data(paths, area, **options)
    extent = {"first_year": ("year", "min"), "last_year": ("year", "max"), "values": ("value", "size")}
    data = data.assign(projected=data["year"].where(data["projected"]).astype("Int64"))
    indicators = data.groupby(["indicator", "unit", "age_group"]).agg(
        areas=("area", "nunique"),
        **extent,
        **{name: (name, "first") for name in _FACTS},
        projected_from=("projected", "min"),
        sample_sizes=("sample_size", "count"),
    )
    areas = data.groupby(["area", "code"]).agg(indicators=("indicator", "nunique"), **extent)
    return DataSummary(indicators.reset_index(), areas.reset_index())
