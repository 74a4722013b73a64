"""`Target`: a bound on a state or output, in the words that `optimize` and `plan` share."""

import math
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from hivjax.control.target_words import AS_OUTPUT, read_target
from hivjax.core.parts import finite_number
from hivjax.core.system import System
from hivjax.errors import HivjaxError, suggest
from hivjax.names import variable_of


@dataclass(frozen=True)
class Target:
    """A bound on a state or output, from the time `by` to the end, or to `until`.

    Times are in the model's unit. `by` defaults to the end, or with `always` to the start. For a total, the
    bound is on each year's amount, or with `always` on its rate at every instant. An output with axes stands
    for the sum of its cells, and `I[FSW]` for the sum of those with that label.

    In `optimize` it holds for each draw, and a last part of a year is scaled up to a whole one. In `plan` it
    holds for the mean over draws, or with `probability` in at least that share of them (a chance constraint).
    Several outputs must then all meet the bound in the same draws.
    """

    output: str | Sequence[str]
    _: KW_ONLY
    at_least: float | None = None
    at_most: float | None = None
    by: float | None = None
    until: float | None = None
    probability: float | None = None
    always: bool = False

    def __post_init__(self) -> None:
        if callable(self.output):
            raise HivjaxError(f"a target's output is a function; {AS_OUTPUT}")
        if not self.outputs or not all(isinstance(name, str) for name in self.outputs):
            raise HivjaxError(f"a target's output is {self.output!r}; give a name or a list of names")
        if (self.at_least is None) == (self.at_most is None):
            raise HivjaxError(f"the target on {self.outputs[0]!r} needs one bound; give at_least or at_most")
        for name in ("at_least", "at_most", "by", "until"):
            if (value := getattr(self, name)) is not None:
                finite_number(value, f"{name} of the target on {self.outputs[0]!r}")
        if not isinstance(self.always, bool | np.bool_):
            raise HivjaxError(
                f"always of the target on {self.outputs[0]!r} is {self.always!r}; give True or False"
            )
        read_share(self.probability, f"the probability of the target on {self.outputs[0]!r}")

    @property
    def sign(self) -> int:
        """1 for at most, -1 for at least."""
        return 1 if self.at_least is None else -1

    @property
    def bound(self) -> float:
        return float(self.at_most or self.at_least or 0)

    @property
    def outputs(self) -> tuple[str, ...]:
        several = np.iterable(self.output) and not isinstance(self.output, str)
        return tuple(self.output) if several else (self.output,)  # type: ignore


def read_share(value: Any, what: str) -> float | None:
    if value is not None and not 0 < finite_number(value, what) <= 1:
        raise HivjaxError(f"{what} is {value:g}; give a share above 0 and at most 1, as 0.9 for 90 %")
    return None if value is None else float(value)


def round_up(value: float) -> float:
    """To four figures, upwards, so that the figure offered can be reached."""
    step = 10.0 ** (math.floor(math.log10(abs(value))) - 3) if value else 1.0
    return math.ceil(value / step - 1e-6) * step


def listed_targets(system: System, targets: Any) -> list[Target]:
    """From none, one or several, each a `Target` or its words, and each naming what the model has."""
    targets = [] if targets is None else targets if isinstance(targets, list | tuple) else [targets]
    targets = [Target(**read_target(each)) if isinstance(each, str) else each for each in targets]
    for target in targets:
        if not isinstance(target, Target):
            raise HivjaxError(f"{target!r} is no target; write hj.Target('output', at_least=95, by=2030)")
        for name in target.outputs:
            if set(variable_of(name)) & set("*/+("):
                raise HivjaxError(f"a target names {name!r}, which the model lacks; {AS_OUTPUT}")
            if variable_of(name) in system.controls:
                raise HivjaxError(
                    f"a target names the control {name!r}; change its bounds, or name an output that reads it"
                )
            if (known := system.reported).select(name) is None:
                raise HivjaxError(f"a target names {name!r}, which the model lacks; {suggest(name, known)}")
    return targets
