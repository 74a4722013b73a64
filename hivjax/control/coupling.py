"""How the controls enter the Hamiltonian, as far as the model's trace proves it."""

import functools
import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np

from hivjax.compiler.interpreter import is_float
from hivjax.compiler.scalarize import Graph, Scalar
from hivjax.core.system import System
from hivjax.solvers.pieces import slopes

# A value as a sum of terms: the controls that each reads, and its degree in them (infinite if no polynomial).
Terms = dict[frozenset[int], float]


class Coupling(NamedTuple):
    """`groups` of controls, by index, share no term of the Hamiltonian, so each can be minimised alone.

    If it `is_quadratic`, each control has a parabola or a line of its own, and the slope and curvature at
    any one point give the minimum over the whole range.
    """

    groups: tuple[tuple[int, ...], ...]
    is_quadratic: bool

    @property
    def membership(self) -> np.ndarray:
        """Over (group, control)."""
        return np.array([np.isin(np.arange(sum(map(len, self.groups))), group) for group in self.groups])

    @property
    def colours(self) -> np.ndarray:
        """Each control's place in its group. Those of one colour do not interact, and are moved together."""
        return (self.membership.cumsum(axis=1) * self.membership).max(axis=0) - 1


@functools.lru_cache(maxsize=64)
def coupling(system: System) -> Coupling:
    system = system.as_written
    graph, first = (
        Graph(jax.make_jaxpr(functools.partial(slopes, system, ()))(*system.example())),
        1 + len(system.states),
    )
    controls = [cell for each in graph.inputs[first : first + len(system.controls)] for cell in each.flat]
    known: dict[Scalar, Terms] = {cell: {frozenset([i]): 1} for i, cell in enumerate(controls)}
    for scalar in graph.needed():
        if any(each in known for each in scalar.operands):
            known[scalar] = _terms(scalar, [known.get(each, {}) for each in scalar.operands])
    terms = _sum([known.get(scalar, {}) for each in graph.results for scalar in each.flat])
    groups = [frozenset([i]) for i in range(len(controls))]
    for read in (each for each in terms if len(each) > 1):
        joined = read.union(*(group for group in groups if group & read))
        groups = [joined, *(group for group in groups if not group & read)]
    return Coupling(
        tuple(sorted(tuple(sorted(group)) for group in groups)),
        all(len(read) == 1 and degree <= 2 for read, degree in terms.items()),
    )


def _terms(scalar: Scalar, operands: list[Terms]) -> Terms:
    name = scalar.name if is_float(scalar.dtype) else ""
    if name in ("add", "add_any", "sub", "neg", "convert_element_type"):
        return _sum(operands)
    if (name == "select_n" and not operands[0]) or (name == "div" and not operands[1]):
        return _sum(operands)
    if name == "mul":
        return _product(*operands)
    exponent = scalar.operands[1].value if name == "pow" else (scalar.params or {}).get("y")
    if name == "square" or (name in ("pow", "integer_pow") and exponent == 2):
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
