"""The choices in an economic evaluation: the keywords of `evaluate`, and a study's `[economics]` section."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from numbers import Real

from hivjax.economics.uncertainty import as_thresholds, interval
from hivjax.errors import HivjaxError, suggest

EFFECTS = ("dalys", "infections", "person_years", "deaths")
STEPS = ("diagnosed", "on_art", "suppressed")


@dataclass(frozen=True, kw_only=True)
class Settings:
    """No price, weight or rate is assumed: what is not given is not counted.

    A variable with axes is summed over them. Wherever one is named, a part such as "I[AIDS]" will do.
    With `{"I": 0.1, "I[AIDS]": 0.5}`, the smaller part has its own weight. Parts that cross with different
    weights need an entry for their shared cells. An output that is no count must be named cell by cell.

    Attributes:
        comparator: The strategy that others are measured against; by default "none".
        effect: What is averted: "dalys", "infections", "person_years" (with HIV) or "deaths".
            By default, the first of these that is available. Asked for with no weights, "dalys" is the
            model's own total of that name, of which its total `years_of_life_lost` is a part. In a model that
            counts months, a person with a weight of 0.3 adds 0.3 / 12 a month to it.
        costs: The programme's prices by variable: for each event of a total, or each person-year in a state
            or output. By default `{"programme_cost": 1}`, which is the model's `spending`, or else its
            running cost less that with every control at baseline.
        care_costs: Prices of the illness itself, in the same form. They are reported apart from the
            programme's cost, and added to it in ratios and net benefit.
        discount: The yearly rate for money, such as 0.03.
        effect_discount: The yearly rate for health; by default the same.
        start: The output time from which to count and discount; by default the span's start.
        person_years_in: The states that count towards person-years; by default all infected ones.
        disability_weights: From 0 to 1, by state, for DALYs.
        years_lost_per_death: The life expectancy that a death from the disease cuts off, for DALYs.
        value_of_life: The value of a statistical life, for cost-benefit.
        thresholds: The willingness to pay for a unit of effect; by default 41 values up to twice the largest
            ICER.
        cascade: For any of "diagnosed", "on_art" and "suppressed", every state that has reached that step.
            By default, the model's outputs of those names, or `diagnosed_percent` and so on if not by
            stratum. People with HIV are the output `plhiv`, or else the infected states.
        targets: Percentages to be met at every step of the cascade. If the model skips a step, the next must
            meet both at once: 81 % of people with HIV on ART for "90-90".
        level: The share of draws between `lower` and `upper`.
    """

    comparator: str | None = None
    effect: str | None = None
    costs: Mapping[str, float] | None = None
    care_costs: Mapping[str, float] = field(default_factory=dict)
    discount: float = 0.0
    effect_discount: float | None = None
    start: float | None = None
    person_years_in: Sequence[str] | None = None
    disability_weights: Mapping[str, float] = field(default_factory=dict)
    years_lost_per_death: float | None = None
    value_of_life: float | None = None
    thresholds: float | Sequence[float] | None = None
    cascade: Mapping[str, str | Sequence[str]] | None = None
    targets: Sequence[float] = (90, 95)
    level: float = 0.95

    def __post_init__(self) -> None:
        if self.effect not in (None, *EFFECTS):
            raise HivjaxError(f"effect {self.effect!r} is unknown; {suggest(self.effect, EFFECTS)}")
        rate = "a yearly rate from 0 to 0.5, such as 0.03 for 3 %"
        _check("discount", self.discount, 0, 0.5, rate)
        for name, low, high, wanted in (
            ("effect_discount", 0, 0.5, rate),
            ("start", -math.inf, math.inf, "one of the result's times"),
            ("years_lost_per_death", 0, 120, "years from 0 to 120"),
            ("value_of_life", 0, math.inf, "an amount of money, 0 or more"),
        ):
            if getattr(self, name) is not None:
                _check(name, getattr(self, name), low, high, wanted)
        for name, high, wanted in (
            ("costs", math.inf, "a price, 0 or more"),
            ("care_costs", math.inf, "a price, 0 or more"),
            ("disability_weights", 1, "a weight from 0 to 1"),
        ):
            for key, value in _entries(name, getattr(self, name)).items():
                _check(f"{name}[{key!r}]", value, 0, high, wanted)
        for step, states in _entries("cascade", self.cascade).items():
            if step not in STEPS:
                raise HivjaxError(f"the cascade has no step {step!r}; {suggest(step, STEPS)}")
            if not isinstance(states, Sequence) or not states:
                raise HivjaxError(f"cascade[{step!r}] is {states!r}; list the states that have reached it")
        if self.person_years_in is not None and not _is_list(self.person_years_in):
            raise HivjaxError(f"person_years_in is {self.person_years_in!r}; give a list of states")
        if not _is_list(self.targets):
            raise HivjaxError(f"targets is {self.targets!r}; give a list of percentages, such as [90, 95]")
        for target in self.targets:
            _check("a target", target, 1, 100, "a percentage from 1 to 100, such as 95")
        if self.thresholds is not None:
            as_thresholds(self.thresholds)
        interval(self.level)

    @property
    def health_discount(self) -> float:
        return self.discount if self.effect_discount is None else self.effect_discount


def _check(name: str, value: object, low: float, high: float, wanted: str) -> None:
    is_number = isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)
    if not is_number or not low <= float(value) <= high:  # type: ignore[arg-type]
        raise HivjaxError(f"{name} is {value!r}; give {wanted}")


def _is_list(given: object) -> bool:
    return isinstance(given, Sequence) and not isinstance(given, str) and len(given) > 0


def _entries(name: str, given: object) -> Mapping[str, object]:
    if given is not None and not isinstance(given, Mapping):
        raise HivjaxError(f"{name} is {given!r}; give a mapping by name")
    return given or {}
