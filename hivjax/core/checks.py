"""Checks on a model's names and numbers. Its functions are checked as they are frozen."""

import math
import textwrap
from collections.abc import Mapping
from typing import Any

import numpy as np

from hivjax.core.axes import PARTNER
from hivjax.core.definition import Definition
from hivjax.core.parts import Control, Total, finite_number
from hivjax.core.programmes import Programmes
from hivjax.core.system import System
from hivjax.core.values import read_value, variable_for
from hivjax.errors import HivjaxError, suggest, warn
from hivjax.names import variable_of
from hivjax.units import known_years_in

# Dimensions and variables that results add beside the model's own names.
RESERVED = frozenset(
    {"time", "draw", "chain", "strategy", "objective", "status", "iterations", "residual", "grid_error"}
)
# Dimensions of the results of analyses, and columns of tables that have a row for each stratum.
_NO_AXES = {"equilibrium", "parameter", "variable", "node", "value"}
_HIGH_YEARLY_DISCOUNT = 0.12


def mapping(value: Any, what: str) -> dict[str, Any]:
    if value is None:
        return {}
    if not hasattr(value, "keys"):
        raise HivjaxError(f"{what} is a {type(value).__name__}; give a dict from name to value")
    return dict(value)


def programmes(given: Any) -> Programmes | None:
    return given if given is None or isinstance(given, Programmes) else Programmes(given)


def lists(model: Definition) -> dict[str, Any]:
    """Copies of the lists that the equations depend on, so that the caller's own cannot change them."""
    switches = model.switch_times
    if switches is not None and (isinstance(switches, str) or not np.iterable(switches)):
        raise HivjaxError(f"switch_times is {switches!r}; give a list, as in [{switches!r}]")
    for what in ("infected", "may_be_negative"):
        if not np.iterable(given := getattr(model, what) or ()):
            raise HivjaxError(f"{what} is {given!r}; give a list of states")
        _known(given, model.initial, what, cells=what == "infected")
    copies = {name: getattr(model, name) for name in ("switch_times", "infected")}
    copies["may_be_negative"] = model.may_be_negative or ()
    return {
        name: each if each is None or type(each) is tuple else list(each) for name, each in copies.items()
    }


def numbers(model: Definition) -> dict[str, Any]:
    """The model's numbers as floats, so that 2025 and 2025.0 are one thing."""
    try:
        first, last = model.span
    except (TypeError, ValueError):
        shown = textwrap.shorten(repr(model.span), 60, placeholder=" ...")
        raise HivjaxError(f"span is {shown}; give (first, last), such as (2025, 2045)") from None
    span = finite_number(first, "the span's start"), finite_number(last, "the span's end")
    if span[0] >= span[1]:
        raise HivjaxError(f"span runs from {span[0]:g} to {span[1]:g}; give an end that is after the start")
    if not model.initial:
        raise HivjaxError("initial is empty; give each state's starting value")
    initial = {
        name: start
        if callable(start)
        else read_value(name, start, model.axes, f"the starting value of {name!r}", pairs=False)
        for name, start in model.initial.items()
    }
    for name, start in initial.items():
        if not callable(start) and (cells := np.ravel(start)).min() < 0 and name not in model.may_be_negative:
            cell = variable_for(name, start, model.axes).cells[cells.argmin()]
            raise HivjaxError(
                f"state {cell!r} starts at {cells.min():g}, which is negative; "
                "give 0 or more, or list it in may_be_negative"
            )
    discount = finite_number(model.discount, "discount")
    if not 0 <= discount < 1:
        raise HivjaxError(f"discount is {discount:g}; give a fraction from 0 to below 1, such as 0.03")
    parameters = {
        name: read_value(name, v, model.axes, f"parameter {name!r}", pairs=True)
        for name, v in model.parameters.items()
    }
    return {"span": span, "initial": initial, "parameters": parameters, "discount": discount}


def discounting(model: Definition) -> None:
    """The rate is for one unit of the model's time, and a yearly one is easily given by mistake."""
    years = known_years_in(str(model.time_unit)) or 1
    if years < 1 and math.log1p(model.discount) / years > math.log1p(_HIGH_YEARLY_DISCOUNT):
        warn(
            f"model {model.name!r} discounts by {100 * model.discount:g} % a {model.time_unit}, its unit of "
            f"time; for that much a year, give discount={(1 + model.discount) ** years - 1:.4g}"
        )


def names(model: Definition) -> None:
    if not isinstance(model.name, str) or not model.name.strip():
        raise HivjaxError(f"the model's name is {model.name!r}; give it a short name as text")
    kinds: dict[str, str] = {}
    groups: Mapping[str, Mapping[str, Any]] = {
        "axis": {name: None for axis in model.axes for name in (axis.name, axis.name + PARTNER)},
        "state": model.initial,
        "parameter": model.parameters,
        "control": model.controls,
        "output": model.outputs,
    }
    for kind, group in groups.items():
        for name in group:
            if not isinstance(name, str) or not name.isidentifier() or name.startswith("_"):
                raise HivjaxError(
                    f"{kind} {name!r} needs another name: a letter, then letters, digits and underscores"
                )
            if (
                name in RESERVED | (_NO_AXES if kind == "axis" else set())
                or name.startswith("costate_")
                or (kind, name) == ("control", "none")
            ):
                raise HivjaxError(f"{kind} {name!r} has a name that is reserved for results; rename it")
            if name in kinds:
                raise HivjaxError(f"{name!r} names both {kinds[name]} and {kind}; rename one of them")
            kinds[name] = kind
    for name, control in model.controls.items():
        if not isinstance(control, Control):
            raise HivjaxError(f"control {name!r} is {control!r}; write Control(lower, upper)")
        for axis in set(control.by) - set(model.axes):
            raise HivjaxError(
                f"control {name!r} is by axis {axis.name!r}, which the model lacks; add it to axes"
            )
    for name, output in model.outputs.items():
        if not (callable(output) or isinstance(output, Total)):
            raise HivjaxError(f"output {name!r} is {output!r}; give a function of (t, x, u, p) or a Total")
    _known(model.spending, model.controls, "spending")


def annotations(model: Definition, system: System) -> None:
    everything = [*system.values, *system.controls, *system.outputs, "objective"]
    for what in ("units", "descriptions", "sources", "assumed"):
        _known(getattr(model, what), [*everything, "span"], what)
    _known(model.uncertainty, system.values, "uncertainty", cells=True)
    for name in model.uncertainty:
        system.values.select(name)


def _known(given: Any, known: Any, what: str, *, cells: bool = False) -> None:
    if isinstance(given, str):
        raise HivjaxError(f"{what} is the text {given!r}; give a list, as in [{given!r}]")
    for name in given:
        if (variable_of(str(name)) if cells else name) not in known:
            raise HivjaxError(f"{what} names {name!r}, which the model lacks; {suggest(name, known)}")
