"""What a file holds: its areas, indicators and years."""

import textwrap
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd

from hivjax.data.read import FilePath, read_data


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
        width = max(len(name) for name in [*self.indicators["indicator"], "indicator"])
        table = self.indicators.assign(indicator=[name.ljust(width) for name in self.indicators["indicator"]])
        return "\n".join(
            [
                f"Years: {self.areas['first_year'].min()} to {self.areas['last_year'].max()}",
                f"\nIndicators ({len(table)}):",
                table.rename(columns={"indicator": "indicator".ljust(width)}).to_string(index=False),
                f"\nAreas with values ({len(names)}):",
                listing.replace("\xa0", " "),
            ]
        )


def describe_data(
    paths: FilePath | Iterable[FilePath], area: str | Sequence[str] | None = None, **options: Any
) -> DataSummary:
    """List the areas, indicators and years in files. The arguments are those of `read_data`."""
    data = read_data(paths, area, **options)
    extent = {"first_year": ("year", "min"), "last_year": ("year", "max"), "values": ("value", "size")}
    indicators = data.groupby(["indicator", "unit", "age_group"]).agg(areas=("area", "nunique"), **extent)
    areas = data.groupby(["area", "code"]).agg(indicators=("indicator", "nunique"), **extent)
    return DataSummary(indicators.reset_index(), areas.reset_index())
