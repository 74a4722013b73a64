"""How the controls enter the Hamiltonian, as far as the model's trace proves it."""

import functools
import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.extend.core import JaxprEqn, Literal

from hivjax.compiler.interpreter import interpret
from hivjax.core.system import System

# A value as a sum of terms: the controls that each reads, and its degree in them (infinite if no polynomial).
Terms = dict[frozenset[int], float]

_LINEAR = {
    *("add", "add_any", "sub", "neg", "reduce_sum", "cumsum", "copy", "copy_p", "optimization_barrier"),
    *("broadcast_in_dim", "reshape", "squeeze", "transpose", "rev", "slice", "split", "unstack"),
    *("concatenate", "stack", "pad"),
}


class Coupling(NamedTuple):
    """`groups` of controls, by index, share no term of the Hamiltonian, so each can be minimised alone.

    If it `is_quadratic`, each control has a parabola or a line of its own, and the slope and curvature at
    any one point give the minimum over the whole range.
    """

    groups: tuple[tuple[int, ...], ...]
    is_quadratic: bool


@functools.lru_cache(maxsize=64)
def coupling(system: System) -> Coupling:
    traced = jax.make_jaxpr(functools.partial(system.integrands, totals=()))(*system.example())
    controls: list[Terms] = [{frozenset([i]): 1} for i in range(len(system.controls))]
    inputs = [*[{}] * (1 + len(system.states)), *controls, *[{}] * len(system.parameters)]
    terms = _sum(interpret(traced, inputs, _rule, lambda _: {}))
    groups = [frozenset([i]) for i in range(len(controls))]
    for read in terms:
        joined = read.union(*(group for group in groups if group & read))
        groups = [joined, *(group for group in groups if not group & read)]
    return Coupling(
        tuple(sorted(tuple(sorted(group)) for group in groups)),
        all(len(read) == 1 and degree <= 2 for read, degree in terms.items()),
    )


def _rule(equation: JaxprEqn, operands: list[Terms]) -> list[Terms]:
    return [_apply(equation, operands)] * len(equation.outvars)


def _apply(equation: JaxprEqn, operands: list[Terms]) -> Terms:
    name = equation.primitive.name
    if not any(operands):
        return {}
    if jnp.issubdtype(equation.outvars[0].aval.dtype, jnp.floating):  # type: ignore
        if name in _LINEAR or name == "convert_element_type":
            return _sum(operands)
        if (name == "select_n" and not operands[0]) or (name == "div" and not operands[1]):
            return _sum(operands)
        if name in ("mul", "dot_general"):
            return _product(*operands)
        exponent = equation.params.get("y") if name == "integer_pow" else None
        if name == "pow" and isinstance(equation.invars[1], Literal):
            exponent = equation.invars[1].val
        if name == "square" or (exponent is not None and jnp.ndim(exponent) == 0 and exponent == 2):
            return _product(operands[0], operands[0])
    return {frozenset[int]().union(*_sum(operands)): math.inf}


def _sum(values: Sequence[Terms]) -> Terms:
    total: Terms = {}
    for read, degree in itertools.chain.from_iterable(value.items() for value in values):
        total[read] = max(degree, total.get(read, 0))
    return total


def _product(a: Terms, b: Terms) -> Terms:
    """Either may also have a term that reads no control. Crossed terms are merged, to keep them few."""
    if not (a and b):
        return a or b
    return {frozenset[int]().union(*a, *b): max(a.values()) + max(b.values())}
