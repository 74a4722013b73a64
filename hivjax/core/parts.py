"""The parts that a model is written with."""

import math
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextvars import ContextVar
from dataclasses import KW_ONLY, dataclass
from types import CodeType
from typing import Any

from hivjax.core.axes import Axis, Move, read_axes
from hivjax.errors import HivjaxError, suggest

Rate = Callable[[Any, Any, Any, Any], Any]  # (t, x, u, p) -> a number, or an array over axes
# While a model is checked: each Flow that is made, with the code that made it.
_MADE: ContextVar[list[tuple["Flow", CodeType]] | None] = ContextVar("flows_made", default=None)


@dataclass(frozen=True)
class Flow:
    """People (or anything else) moving from `source` to `target`, at `rate` a unit of time.

    `None` is the outside world. `infection=True` marks new infections, which R0 and the output
    `new_infections` are derived from; `death=True` marks deaths from the disease, for `aids_deaths`.
    The rate is summed over any axis that one of the ends lacks. `move=axis.next` or `move=axis.to(...)` also
    takes people along an axis, and then both ends may be one state.

    Of two flows with the same name a dict keeps the last. A warning names the one that is lost, unless
    another has the same ends and marks.
    """

    source: str | None
    target: str | None
    rate: Any
    _: KW_ONLY
    infection: bool = False
    death: bool = False
    move: Move | None = None

    def __post_init__(self) -> None:
        if (made := _MADE.get()) is not None:
            made.append((self, sys._getframe(2).f_code))


def call_flows(flows: Callable[..., Any], *arguments: Any) -> tuple[Any, list[Flow]]:
    """What `flows` returns, and every Flow that it made itself rather than took from another function."""
    made: list[tuple[Flow, CodeType]] = []
    token = _MADE.set(made)
    try:
        returned = flows(*arguments)
    finally:
        _MADE.reset(token)
    own = getattr(flows, "__code__", None)
    return returned, [flow for flow, code in made if own and (code is own or code in own.co_consts)]


@dataclass(frozen=True, init=False)
class Control:
    """An intervention's bounds, and its `baseline`: the value when it is not in use (default `lower`).

    With `by`, an axis or several, it has a value of its own for each of their labels.
    """

    lower: float
    upper: float
    baseline: float
    by: tuple[Axis, ...]

    def __init__(
        self,
        lower: float = 0.0,
        upper: float = 1.0,
        baseline: float | None = None,
        *,
        by: Axis | Sequence[Axis] = (),
    ) -> None:
        if any(getattr(each, "size", 1) > 1 for each in (lower, upper, baseline)):
            raise HivjaxError(
                "a control has the same bounds for every label; for a limit by label, give Control(0, 1) "
                "and multiply it by a parameter, as in p.most * u.prep"
            )
        lower = finite_number(lower, "a control's lower bound")
        upper = finite_number(upper, "a control's upper bound")
        baseline = lower if baseline is None else finite_number(baseline, "a control's baseline")
        if lower > upper:
            raise HivjaxError(f"control bounds are crossed: lower {lower:g} > upper {upper:g}; swap them")
        if not lower <= baseline <= upper:
            raise HivjaxError(
                f"control baseline {baseline:g} is outside its bounds; choose one in [{lower:g}, {upper:g}]"
            )
        vars(self).update(lower=lower, upper=upper, baseline=baseline, by=read_axes(by, "a control's by"))


@dataclass(frozen=True, init=False)
class Total:
    """An output that adds up flows (by name) or rates (functions of `t, x, u, p`) over each period.

    Its value at an output time is the amount since the output time before, or since the span's start.
    """

    parts: tuple[str | Rate, ...]

    def __init__(self, *parts: str | Rate) -> None:
        if not parts or not all(isinstance(part, str) or callable(part) for part in parts):
            raise HivjaxError("Total takes flow names or functions of (t, x, u, p), as in Total('infection')")
        vars(self).update(parts=parts)


@dataclass(frozen=True)
class Spread:
    """Uniform uncertainty within a `fraction` of the model's own value: `Spread(0.25)` is ±25 %."""

    fraction: float

    def __post_init__(self) -> None:
        if not 0 <= finite_number(self.fraction, "a spread") <= 1:
            raise HivjaxError(f"a spread of {self.fraction} is not a fraction; write 0.25 for ±25 %")


_LETTERS = {"state": "x", "control": "u", "parameter": "p"}
_ARGUMENTS = {"state": "initial", "control": "controls", "parameter": "parameters"}


class Named:
    """What a model's functions get as `x`, `u` and `p`: read `x.S` or `x["S"]`, or loop over the names."""

    __slots__ = ("_kind", "_kinds", "_on_loop", "_values")

    def __init__(
        self,
        kind: str,
        names: Sequence[str],
        values: Any,
        kinds: Mapping[str, str] | None = None,
        on_loop: Callable[[str], None] = lambda kind: None,
    ) -> None:
        """`kinds` covers every name in the model, to explain one that is read from the wrong place."""
        self._kind, self._kinds, self._on_loop = kind, kinds or {}, on_loop
        self._values: Mapping[str, Any] = dict(zip(names, values, strict=True))

    def __getitem__(self, name: str) -> Any:
        if name not in self._values:
            raise HivjaxError(f"the model reads unknown {self._kind} {name!r}; {self._hint(name)}")
        return self._values[name]

    def _hint(self, name: str) -> str:
        if kind := self._kinds.get(name):
            return f"it is a {kind}, so write {_LETTERS[kind]}.{name}"
        if isinstance(name, str) and name.partition("[")[0] in self._values:
            whole = f"{_LETTERS[self._kind]}.{name.partition('[')[0]}"
            return f"for one label's value, write axis.sum({whole} * axis['label'])"
        if name in ("keys", "values", "items", "sum", "dtype", "shape", "ndim"):
            return "loop over the names instead, as in sum(x[name] for name in x)"
        hint, add = suggest(name, self._values), f"add it to {_ARGUMENTS[self._kind]}"
        if not self._values:
            return add
        return hint if hint.endswith("?") or not isinstance(name, str) else f"{add}, or {hint}"

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return self[name]

    def __iter__(self) -> Iterator[str]:
        self._on_loop(self._kind)
        return iter(self._values)

    def __len__(self) -> int:
        self._on_loop(self._kind)
        return len(self._values)


def finite_number(value: Any, what: str) -> float:
    try:
        number = math.nan if isinstance(value, str | bytes) else float(value)
    except (TypeError, ValueError):
        number = math.nan
    if not math.isfinite(number):
        shown = " ".join(repr(value).split())[:60]
        raise HivjaxError(f"{what} is {shown}; give one finite number")
    return number


def whole_number(value: Any, what: str, *, least: int = 1, most: float = math.inf) -> int:
    number = finite_number(value, what)
    if number != int(number) or not least <= number <= most:
        limits = f"of {least} or more" if math.isinf(most) else f"from {least} to {int(most):,}"
        raise HivjaxError(f"{what} is {value}; give a whole number {limits}")
    return int(value)
