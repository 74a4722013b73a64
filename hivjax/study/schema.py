"""What a study file may hold. Checking one needs neither JAX nor the model."""

import dataclasses
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field, field_validator

from hivjax.errors import HivjaxError, suggest
from hivjax.study import programmes_section
from hivjax.study.analysis_section import AnalysisSection
from hivjax.study.derive_section import DeriveSection
from hivjax.study.fit_section import FitSection
from hivjax.study.plan_section import PlanSection
from hivjax.study.section import Count, Number, Section, Whole
from hivjax.study.targets import Targets, build_targets

FORMAT = 1
Pair = Annotated[list[Number], Field(min_length=2, max_length=2)]


class Bounds(Section):
    """Changes to one control. What is left out stays as the model has it."""

    lower: Number | None = None
    upper: Number | None = None
    baseline: Number | None = None


class Study(Section):
    """All that a result's numbers depend on. Where and on how many cores to compute is not part of it.

    Its paths are absolute once the file is read. docs/study-files.md describes each key.
    """

    format: Whole = FORMAT
    title: str | None = None
    model: str
    seed: Whole = 0
    draws: Count | Path | None = None
    design: Literal["lhs", "sobol", "random"] = "lhs"
    span: Pair | None = None
    strategies: Annotated[list[str], Field(min_length=1)] | None = None
    method: Literal["sweep", "gradient", "newton"] | None = None
    targets: Targets | None = None
    total_budget: Number | None = None
    starts: Count | None = None
    tolerance: Number | None = None
    intervals: Count | None = None
    max_iterations: Count | None = None
    precision: Literal["float64", "float32"] = "float64"
    totals: list[str] | None = None
    keep: list[str] | None = None
    save: Literal["summary", "final", "all"] = "summary"
    export: list[Literal["pdf", "svg", "latex"]] | None = None
    values: dict[str, Number] = {}
    controls: dict[str, Bounds] = {}
    uncertainty: dict[str, Any] = {}
    analysis: AnalysisSection | None = None
    derive: DeriveSection | None = None
    economics: dict[str, Any] | None = None
    plan: PlanSection | None = None
    programmes: Annotated[dict[str, Any], BeforeValidator(programmes_section.checked)] | None = None
    fit: FitSection | None = None
    versions: dict[str, str] = {}

    @field_validator("draws", mode="plain")
    @classmethod
    def _count_or_file(cls, draws: Any) -> int | Path | None:
        if isinstance(draws, float) and draws.is_integer():
            draws = int(draws)
        if draws is None or isinstance(draws, Path) or (type(draws) is int and draws > 0):
            return draws
        if isinstance(draws, str) and draws.lower().endswith(".csv"):
            return Path(draws)
        raise HivjaxError(f"draws is {draws!r}; give a whole number of 1 or more, or a .csv file of draws")

    @field_validator("economics")
    @classmethod
    def _check_economics(cls, section: dict[str, Any] | None) -> dict[str, Any] | None:
        if section is not None:
            from hivjax.economics import Settings

            known = [field.name for field in dataclasses.fields(Settings)]
            for key in section.keys() - set(known):
                raise HivjaxError(f"[economics] has no key {key!r}; {suggest(key, known)}")
            Settings(**section)
        return section

    @property
    def search(self) -> dict[str, Any]:
        """The keywords of `optimize` that the study sets."""
        keys = {"tolerance", "intervals", "max_iterations", "starts"}
        return self.model_dump(include=keys, exclude_none=True)

    @property
    def constraints(self) -> dict[str, Any]:
        """The keywords that `optimize` and `plan` share, where the study sets them."""
        given = {"targets": build_targets(self.targets) or None, "total_budget": self.total_budget}
        return {key: value for key, value in given.items() if value is not None}

    @property
    def model_file(self) -> Path | None:
        return Path(self.model) if self.model.lower().endswith(".py") else None

    @property
    def programmes_file(self) -> Path | None:
        return Path(file) if (file := (self.programmes or {}).get("file")) else None
