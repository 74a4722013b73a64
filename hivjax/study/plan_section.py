"""The `[plan]` section of a study."""

import re
from typing import Annotated, Any

from pydantic import BeforeValidator, Field

from hivjax.control.target_words import NUMBER
from hivjax.errors import HivjaxError
from hivjax.study.section import Number, Section
from hivjax.study.targets import Targets


def _years(given: Any) -> Any:
    if not isinstance(given, str):
        return given
    if not (found := re.fullmatch(rf" *({NUMBER}) *: *({NUMBER}) *", given)):
        raise HivjaxError(f"years is {given[:40]!r}; give the first and the last, as 2026:2040")
    return [float(found[1]), float(found[2])]


def _steps(given: Any) -> Any:
    for year in given if isinstance(given, dict) else ():
        if not re.fullmatch(NUMBER, year):
            raise HivjaxError(f"{year!r} is no year; give an amount, or steps as {{2026 = 3e8, 2031 = 2e8}}")
    return given


def _amount(given: Any) -> Any:
    if isinstance(given, str) and not re.fullmatch(rf"\s*{NUMBER}\s*%\s*", given):
        raise HivjaxError(
            f"{given[:40]!r} is no amount; give a number, or a share of today's spending, as 80%"
        )
    return given


Amount = Annotated[Number | str, BeforeValidator(_amount)]
Yearly = Annotated[Amount | dict[str, Amount], BeforeValidator(_steps)]


class PlanSection(Section):
    """The options of `hj.plan`, and the fit to take draws from. docs/planning.md describes each key."""

    fit: str | None = None
    years: Annotated[list[Number], Field(min_length=2, max_length=2), BeforeValidator(_years)] | None = None
    horizon: Number | None = None
    period: Number | None = None
    programmes: list[str] | None = None
    minimise: str = "objective"
    tail: Number | None = None
    budget: Yearly | None = None
    total_budget: Amount | None = None
    programme_budgets: dict[str, Yearly] | None = None
    budget_probability: Number | None = None
    targets: Targets | None = None
    max_rise: Amount | dict[str, Amount] | None = None
    max_fall: Amount | dict[str, Amount] | None = None
    willingness_to_pay: Number | None = None
    curve: list[Amount] | None = None
    pause: list[str] | None = None
    pause_length: Number | None = None
    holdout: Number = 0.2
    assumptions: list[str] | None = None
    compare: Annotated[bool, Field(strict=True)] = True

    def options(self) -> dict[str, Any]:
        """The arguments of `hj.plan`, all but its targets."""

        def by_year(amount: Any) -> Any:
            return (
                {float(year): each for year, each in amount.items()} if isinstance(amount, dict) else amount
            )

        budgets = {name: by_year(amount) for name, amount in (self.programme_budgets or {}).items()}
        given = {key: value for key, value in self if key not in ("fit", "targets", "assumptions")}
        return given | {"budget": by_year(self.budget), "programme_budgets": budgets}
