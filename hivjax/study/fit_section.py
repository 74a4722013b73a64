"""The `[fit]` table of a study file. docs/fitting.md describes each key."""

from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import Field

from hivjax.study.section import Count, Number, Section, Whole


class SeriesSection(Section):
    """The arguments of `Series`. `sd` and `dispersion` are a number or a distribution."""

    output: str | None = None  # by default, the indicator's own name
    likelihood: Literal[
        "lognormal", "normal", "poisson", "negative_binomial", "binomial", "beta_binomial"
    ] = "lognormal"
    sd: Any = None
    dispersion: Any = None
    correlation: Number = 0.0
    cumulative: Annotated[bool, Field(strict=True)] = False
    period: Number | None = None
    of: str | None = None


class FitSection(Section):
    data: list[Path] = []
    area: str | None = None
    indicator: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    prefer: Path | None = None
    columns: dict[str, str] | None = None
    translate: dict[str, str] | None = None
    unit: str | None = None
    as_of: Whole | None = None
    first_year: Number | None = None
    last_year: Number | None = None
    origin: Number = 0.0
    free: list[str] | None = None
    priors: dict[str, Any] | None = None
    series: dict[str, SeriesSection] | None = None
    method: Literal["nuts", "laplace"] = "nuts"
    draws: Count = 1000
    chains: Count = 4
    warmup: Whole = 400
    acceptance: Number = 0.9
    starts: Count = 8
