"""What each value in a flat trace depends on."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal

from hivjax.compiler.interpreter import aval_of, calls_back, is_float

Fact = TypeVar("Fact")

CORNERS = {"abs", "max", "min", "clamp"}
_MOVES = {"broadcast_in_dim", "reshape", "squeeze", "copy", "concatenate", "stack", "convert_element_type"}
_SUMS = {*_MOVES, "add", "reduce_sum"}
KEEP_LINEAR = {*_SUMS, "sub", "neg", "slice", "transpose"}


class Origin(NamedTuple):
    """`degree` in time is 0 (constant), 1 (linear) or 2 (anything else)."""

    degree: int = 0
    states: frozenset[int] = frozenset()
    on_controls: bool = False
    on_parameters: bool = False
    hidden: bool = False  # it has been through a callback, so it has no slope
    curved: bool = False  # in time, between its corners
    headcount: bool = False  # it is a plain sum of its states

    @property
    def is_forcing(self) -> bool:
        """Whether it changes with time, and with nothing else that does."""
        return bool(self.degree) and not self.states and not self.on_controls


def deduce(
    traced: ClosedJaxpr,
    inputs: Sequence[Fact],
    of_constant: Callable[[Any], Fact],
    of_equation: Callable[[JaxprEqn, list[Fact]], Fact],
) -> Callable[[Any], Fact]:
    """Carry a fact about each value through a trace. Returns the way to look one up."""
    jaxpr = traced.jaxpr
    known = dict(zip(jaxpr.invars, inputs, strict=True))
    known.update(zip(jaxpr.constvars, map(of_constant, traced.consts), strict=True))

    def look_up(atom: Any) -> Fact:
        return of_constant(atom.val) if isinstance(atom, Literal) else known[atom]

    for equation in jaxpr.eqns:
        known.update(dict.fromkeys(equation.outvars, of_equation(equation, [*map(look_up, equation.invars)])))
    return look_up


def find_origins(traced: ClosedJaxpr, n_states: int, n_controls: int) -> Callable[[Any], Origin]:
    """For a trace of time, then the states, the controls and the parameters."""
    inputs = [Origin(degree=1), *(Origin(states=frozenset([i]), headcount=True) for i in range(n_states))]
    inputs += [Origin(on_controls=True)] * n_controls
    inputs += [Origin(on_parameters=True)] * (len(traced.in_avals) - len(inputs))
    return deduce(traced, inputs, lambda value: Origin(headcount=is_zero(value)), _origin)


def joint(origins: Sequence[Origin]) -> Origin:
    return Origin(
        max((each.degree for each in origins), default=0),
        frozenset[int]().union(*(each.states for each in origins)),
        any(each.on_controls for each in origins),
        any(each.on_parameters for each in origins),
        any(each.hidden for each in origins),
        any(each.curved for each in origins),
    )


def _origin(equation: JaxprEqn, operands: list[Origin]) -> Origin:
    name, found = equation.primitive.name, joint(operands)
    linear = name in KEEP_LINEAR or (name == "mul" and sum(each.degree > 0 for each in operands) == 1)
    linear = (linear or (name == "div" and operands[1].degree == 0)) and not truncates(equation)
    return found._replace(
        degree=found.degree if linear or not found.degree else 2,
        curved=found.curved or bool(found.degree and not linear and name not in CORNERS),
        hidden=found.hidden or calls_back(equation),
        headcount=name in _SUMS and not truncates(equation) and all(each.headcount for each in operands),
    )


def orders(traced: ClosedJaxpr, vanishing: Mapping[Any, float]) -> Callable[[Any], float]:
    """For each value, the power of ε that it is proportional to when the `vanishing` inputs are small."""

    def order(equation: JaxprEqn, operands: list[float]) -> float:
        name = equation.primitive.name
        if name in ("mul", "dot_general"):
            return sum(operands)
        if name == "div":
            return operands[0] - operands[1] if math.isfinite(operands[1]) else -math.inf
        if name in ("integer_pow", "square"):
            return operands[0] * equation.params.get("y", 2)
        if name == "select_n":
            return min(operands[1:])
        if name in {"stop_gradient", *CORNERS, *KEEP_LINEAR}:
            return min(operands)
        return min([0, *operands])

    inputs = [vanishing.get(variable, 0) for variable in traced.jaxpr.invars]
    return deduce(traced, inputs, lambda value: math.inf if is_zero(value) else 0, order)


def is_linear_in(traced: ClosedJaxpr, inputs: Sequence[bool]) -> bool:
    """Whether each result is a weighted sum of the marked inputs."""

    def degree(equation: JaxprEqn, operands: list[float]) -> float:
        name = equation.primitive.name
        if name in ("mul", "dot_general"):
            return sum(operands)
        if (name == "div" and not operands[1]) or (name in KEEP_LINEAR and len(set(operands)) == 1):
            return operands[0]
        return math.inf if any(operands) else 0

    found = deduce(traced, list(map(float, inputs)), lambda _: 0.0, degree)
    return all(found(atom) == 1 for atom in traced.jaxpr.outvars)


def is_zero(value: Any) -> bool:
    return isinstance(getattr(value, "dtype", np.dtype(float)), np.dtype) and not np.any(np.asarray(value))


def reads_floats(equation: JaxprEqn) -> bool:
    return any(is_float(aval_of(atom).dtype) for atom in equation.invars)


def truncates(equation: JaxprEqn) -> bool:
    """Whether it makes whole numbers from floats."""
    whole = all(getattr(aval_of(variable).dtype, "kind", "") in ("i", "u") for variable in equation.outvars)
    return whole and bool(equation.outvars) and reads_floats(equation)
