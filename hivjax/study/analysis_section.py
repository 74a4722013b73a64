"""A study's `[analysis]` section."""

from typing import Annotated, Literal

from pydantic import Field

from hivjax.study.section import Count, Number, Section

Names = Annotated[list[str], Field(min_length=1)]
Values = Annotated[list[Number], Field(min_length=1)]


class AnalysisSection(Section):
    """What `hivjax analyze` studies. docs/analysis.md describes each key."""

    time: Number | None = None
    of: Names | None = None
    methods: list[Literal["elasticity", "prcc", "sobol"]] | None = None
    parameters: Names | None = None
    sweep: Annotated[dict[str, Values], Field(min_length=1, max_length=2)] | None = None
    diagram: Annotated[dict[str, Values], Field(min_length=1, max_length=1)] | None = None
    samples: Annotated[Count, Field(ge=8)] | None = None
    formulas: Annotated[bool, Field(strict=True)] | None = None
    level: Annotated[Number, Field(gt=0, lt=1)] = 0.95
