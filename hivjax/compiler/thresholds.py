"""The jumps in a trace whose times cannot be known beforehand, and running it with their outcomes held.

Each such test or rounding has a `level`, and its outcome is a whole number, its mode: a rounding's is the
floor of its level, and a test's is 0 above a level of zero and -1 below. With the modes held, the trace
is smooth. A mode of NaN is not held.

A capped level, as in `maximum(I - places, 0) > 0`, rests at zero and would never be seen to cross. There it
is continued as it would be with no cap.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal

from hivjax.compiler.forcing import TESTS, is_jump, is_linear
from hivjax.compiler.interpreter import aval_of, bind, cast, evaluate, in_precision, part
from hivjax.compiler.origins import KEEP_LINEAR, Origin, deduce, is_zero, joint, orders

_FINE_ROUNDING = 1000  # past this level the steps in a rounded state are too small and too many to follow


class Held(NamedTuple):
    results: list[jax.Array]
    levels: jax.Array
    sizes: jax.Array  # of what each level is a difference of, which sets its rounding error


@dataclass(frozen=True)
class _Site:
    """Where an equation's modes are. `a < b` and `b >= a` share theirs, and one of them is `reversed`."""

    rows: slice
    reversed: bool


class Thresholds:
    """Of a flat trace of time, the states, the controls and the parameters.

    Args:
        drains: For a set of states, the results that take from them.
        timed: Include tests of time and parameters whose times are not found by solving a line.
    """

    def __init__(
        self,
        traced: ClosedJaxpr,
        origin: Callable[[Any], Origin],
        drains: Callable[[frozenset[int]], Sequence[int]],
        *,
        timed: bool,
    ) -> None:
        self._traced, self._sites = traced, dict[Any, _Site]()
        shared: dict[tuple[Any, ...], slice] = {}
        self.origins: list[Origin] = []
        is_test: list[bool] = []
        self._uncapped = _uncapped_operands(traced, origin)
        for equation in filter(_can_hold, traced.eqns):
            found, name = joint([*map(origin, equation.invars)]), equation.primitive.name
            unsolved = timed and found.degree and found.on_parameters and not is_linear(equation, found)
            if found.hidden or not (found.states or found.on_controls or unsolved):
                continue
            if _is_guard(traced, equation, origin, drains):
                continue
            shares = name in TESTS and not self._is_capped(equation)  # on a cap, `<` and `<=` differ
            key = (*map(_identity, equation.invars), 0.0)[:2] if shares else (equation.outvars[0],)
            if key not in shared and key[::-1] not in shared:
                size = aval_of(equation.outvars[0]).size
                shared[key] = slice(len(is_test), len(is_test) + size)
                is_test += [name in TESTS] * size
                self.origins += [found] * size
            self._sites[equation.outvars[0]] = _Site(shared.get(key) or shared[key[::-1]], key not in shared)
        self.is_test = np.array(is_test, dtype=bool)
        rounds_freely = ~self.is_test & np.array([not each.is_forcing for each in self.origins], dtype=bool)
        self.finest = np.where(rounds_freely, _FINE_ROUNDING, np.inf)  # the greatest level that is followed
        self.nested = np.zeros((len(self), len(self)), dtype=bool)  # over (mode, level that reads it)

        def modes_read(equation: JaxprEqn, operands: list[frozenset[int]]) -> frozenset[int]:
            found = frozenset[int]().union(*operands)
            if site := self._sites.get(equation.outvars[0]) if equation.outvars else None:
                self.nested[list(found), site.rows] = True
                return found.union(range(len(self))[site.rows])
            return found

        read = deduce(traced, [frozenset()] * len(traced.in_avals), lambda _: frozenset(), modes_read)
        self.read_by = [read(atom) for atom in traced.jaxpr.outvars]

    def __len__(self) -> int:
        return len(self.is_test)

    def run(self, inputs: Sequence[jax.Array], modes: jax.Array) -> Held:
        dtype, found, uncapped = modes.dtype, dict[int, tuple[jax.Array, jax.Array]](), dict[int, Any]()

        def rule(equation: JaxprEqn, operands: list[Any]) -> Sequence[Any]:
            if not (outputs := bind(equation, operands)):
                return outputs
            loose = [uncapped.get(id(a), each) for a, each in zip(equation.invars, operands, strict=True)]
            if (result := id(equation.outvars[0])) in self._uncapped:
                kept = self._uncapped[result]
                uncapped[result] = bind(equation, loose if kept is None else [loose[kept]] * 2)[0]
            if (site := self._sites.get(equation.outvars[0])) is None:
                return outputs
            mode, free = modes[site.rows].reshape(outputs[0].shape), outputs[0]
            level, size, held = _hold(equation.primitive.name, operands, -1 - mode if site.reversed else mode)
            if self._is_capped(equation):
                beyond, above = jnp.subtract(*loose), free == (equation.primitive.name[0] == "g")
                level = jnp.where(level == 0, jnp.where(above == (beyond >= 0), beyond, -beyond), level)
            found.setdefault(site.rows.start, (jnp.ravel(level), jnp.broadcast_to(size, level.shape).ravel()))
            if equation.primitive.name in ("floor", "ceil", "round"):  # on average it follows its argument
                too_fine = jnp.abs(level) > float(self.finest[site.rows.start])
                free += jnp.where(too_fine, level - lax.stop_gradient(level), 0)
            return [jnp.where(jnp.isnan(mode), free, held.astype(free.dtype))]

        results = evaluate(self._traced, inputs, in_precision(dtype, rule))
        levels, sizes = (jnp.concatenate(each) for each in zip(*found.values(), strict=True))
        return Held([jnp.asarray(cast(each, dtype)) for each in results], levels, sizes)

    def _is_capped(self, test: JaxprEqn) -> bool:
        compares = test.primitive.name in TESTS - {"sign"}
        return compares and any(id(atom) in self._uncapped for atom in test.invars)


def _uncapped_operands(traced: ClosedJaxpr, origin: Callable[[Any], Origin]) -> dict[int, int | None]:
    """By id, the caps that tests read, each with its operand that varies; and the values in between."""
    tested = [atom for each in traced.eqns if each.primitive.name in TESTS for atom in each.invars]
    found: dict[int, int | None] = {}
    for equation in part(traced, tested).eqns:
        name, origins = equation.primitive.name, map(origin, equation.invars)
        varying = [i for i, each in enumerate(origins) if each.degree or each.states or each.on_controls]
        capped = [id(atom) in found for atom in equation.invars]
        if name in ("max", "min") and len(varying) == 1:
            if aval_of(equation.invars[varying[0]]).shape == aval_of(equation.outvars[0]).shape:
                found[id(equation.outvars[0])] = varying[0]
        elif any(capped) and (name in {*KEEP_LINEAR, "mul"} or (name == "div" and not capped[1])):
            found[id(equation.outvars[0])] = None
    return found


def _hold(name: str, operands: list[Any], mode: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
    """An equation's level, the size of that, and its result in this mode."""
    a, b = (*operands, 0)[:2]
    if name in TESTS:
        above = mode >= 0
        held = jnp.where(above, 1, -1) if name == "sign" else above if name[0] == "g" else ~above
        return jnp.subtract(a, b), jnp.abs(a) + jnp.abs(b), held
    level = {"ceil": a + 1, "round": a + 0.5, "rem": a / b if name == "rem" else a}.get(name, a)
    mode = jnp.nan_to_num(mode)
    towards_zero = mode + (mode < 0)
    held = a - b * towards_zero if name == "rem" else towards_zero if name == "convert_element_type" else mode
    return level, jnp.abs(level), held


def _can_hold(equation: JaxprEqn) -> bool:
    """Others that make whole numbers, such as `argmax`, have no one level."""
    name = equation.primitive.name
    return is_jump(equation) and name in {*TESTS, "floor", "ceil", "round", "rem", "convert_element_type"}


def _identity(atom: Any) -> Any:
    return float(atom.val) if isinstance(atom, Literal) else atom


def _is_guard(
    traced: ClosedJaxpr,
    test: JaxprEqn,
    origin: Callable[[Any], Origin],
    drains: Callable[[frozenset[int]], Sequence[int]],
) -> bool:
    """Whether it is like `where(N > 0, I / N, 0)`, and `N` has no outflow that can take it to zero."""
    counts = [atom for atom in test.invars if not (isinstance(atom, Literal) and is_zero(atom.val))]
    if test.primitive.name not in TESTS - {"sign"} or len(counts) != 1 or not origin(counts[0]).headcount:
        return False
    states, jaxpr = origin(counts[0]).states, traced.jaxpr
    uses = [each for each in jaxpr.eqns if any(atom is test.outvars[0] for atom in each.invars)]
    if not all(
        use.primitive.name == "select_n" and any(origin(case).states & states for case in use.invars[1:])
        for use in uses
    ):
        return False
    order = orders(traced, {jaxpr.invars[1 + state]: 1 for state in states})
    return all(order(jaxpr.outvars[index]) >= 1 for index in drains(states))
