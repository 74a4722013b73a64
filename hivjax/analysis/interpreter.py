"""Evaluating a trace with a rule of our own for each operation."""

from collections.abc import Callable, Iterator, Sequence
from typing import TypeVar

import jax
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var

from hivjax.core import tracing

T = TypeVar("T")
_CALLS = {"jit", "closed_call", "custom_jvp_call", "custom_vjp_call", "checkpoint", "remat2"}


def interpret(
    trace: ClosedJaxpr | Jaxpr,
    inputs: Sequence[T],
    constant: Callable[[jax.Array], T],
    rule: Callable[[JaxprEqn, list[T]], Sequence[T]],
) -> list[T]:
    """The trace's outputs. Calls are entered, so that `rule` sees the operations inside them."""
    jaxpr: Jaxpr = getattr(trace, "jaxpr", trace)
    known = dict(zip(jaxpr.invars, inputs, strict=True))
    known.update(zip(jaxpr.constvars, map(constant, getattr(trace, "consts", ())), strict=True))

    def read(atom: Var | Literal) -> T:
        return constant(atom.val) if isinstance(atom, Literal) else known[atom]

    for equation in jaxpr.eqns:
        arguments = [read(atom) for atom in equation.invars]
        if _can_enter(equation):
            results = interpret(next(tracing.inner_jaxprs(equation)), arguments, constant, rule)
        else:
            results = rule(equation, arguments)
        known.update(zip(equation.outvars, results, strict=True))
    return [read(atom) for atom in jaxpr.outvars]


def apply(equation: JaxprEqn, arguments: Sequence[jax.Array]) -> list[jax.Array]:
    primitive = equation.primitive
    result = primitive.bind(*arguments, **primitive.get_bind_params(equation.params))
    return list(result) if primitive.multiple_results else [result]


def operations(equation: JaxprEqn) -> Iterator[str]:
    """The name of an operation, and those of all inside it."""
    yield equation.primitive.name
    for inner in tracing.inner_jaxprs(equation):
        for each in inner.eqns:
            yield from operations(each)


def _can_enter(equation: JaxprEqn) -> bool:
    name = equation.primitive.name
    if name.startswith("custom_") and any(
        "callback" in each or each == "while" for each in operations(equation)
    ):
        return False  # it has no derivative but the one that it was given
    return name in _CALLS
