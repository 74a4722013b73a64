"""What a modeller gives: the fields of `Model`, which documents them."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from hivjax.core.axes import Axis
from hivjax.core.calibration import Calibration
from hivjax.core.parts import Control, Flow, Rate, Total
from hivjax.core.programmes import Programmes


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Definition:
    name: str
    flows: Callable[[Any, Any, Any, Any], Mapping[str, Flow]]
    initial: Mapping[str, Any]
    parameters: Mapping[str, Any] = field(default_factory=dict)
    span: tuple[float, float]
    axes: Sequence[Axis] = ()
    controls: Mapping[str, Control] = field(default_factory=dict)
    running_cost: Rate | None = None
    terminal_cost: Callable[[Any, Any], Any] | None = None
    discount: float = 0.0
    outputs: Mapping[str, Rate | Total] = field(default_factory=dict)
    spending: Mapping[str, Rate] = field(default_factory=dict)
    switch_times: Sequence[float | str | Callable[[Any], Any]] | None = None
    uncertainty: Mapping[str, Any] = field(default_factory=dict)
    infected: Sequence[str] | None = None
    may_be_negative: Sequence[str] = ()
    calibration: Callable[[Any, Any], Calibration] | None = None
    programmes: Programmes | None = None
    time_unit: str = "year"
    description: str = ""
    source: str = ""
    notes: Sequence[str] = ()
    units: Mapping[str, str] = field(default_factory=dict)
    descriptions: Mapping[str, str] = field(default_factory=dict)
    sources: Mapping[str, str] = field(default_factory=dict)
    assumed: Collection[str] = ()
