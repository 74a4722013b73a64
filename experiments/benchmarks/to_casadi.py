"""An optimal control problem as CasADi expressions, translated from the model's scalar trace."""

import operator
from collections.abc import Callable
from typing import Any

import casadi as ca
import jax
import jax.numpy as jnp
import numpy as np
from peer_casadi import Equations

from hivjax.compiler.scalarize import Graph

OPERATIONS = {
    **{name: getattr(operator, name) for name in ("add", "sub", "mul", "neg", "pow", "lt", "le", "gt", "ge")},
    **{name: getattr(ca, name) for name in ("exp", "expm1", "log", "log1p", "sqrt", "tanh", "sin", "cos")},
    "add_any": operator.add,
    "div": operator.truediv,
    "max": ca.fmax,
    "min": ca.fmin,
    "square": lambda a: a * a,
    "convert_element_type": lambda a: a,
    "select_n": lambda test, no, yes: ca.if_else(test, yes, no),
}


def translated(function: Callable[..., Any], *sizes: int) -> ca.Function:
    """`function` takes vectors of these sizes, and returns a tuple of arrays."""
    graph = Graph(jax.make_jaxpr(function)(*map(np.zeros, sizes)))
    inputs = [ca.SX.sym(f"input{index}", size) for index, size in enumerate(sizes)]
    known = {
        scalar: symbols[index]
        for scalars, symbols in zip(graph.inputs, inputs, strict=True)
        for index, scalar in enumerate(scalars)
    }
    for scalar in graph.needed():
        operands = [known[each] for each in scalar.operands]
        if scalar.value is not None:
            known[scalar] = ca.SX(float(scalar.value))
        elif scalar.name == "integer_pow":
            known[scalar] = operands[0] ** scalar.params["y"]
        elif operands:
            known[scalar] = OPERATIONS[scalar.name](*operands)
    results = [ca.vertcat(ca.SX(0, 1), *(known[scalar] for scalar in each.flat)) for each in graph.results]
    return ca.Function(function.__name__, inputs, results)


def equations(problem: Any) -> Equations:
    model, system = problem.model, problem.model.system
    if any(not each.always or each.by is not None or each.until is not None for each in problem.targets):
        raise NotImplementedError("the peer takes only targets that hold over the whole span")

    def room(target: Any, *txup: Any) -> jax.Array:
        name = target.output
        level = txup[1][model.states.index(name)] if name in model.states else system.output(name, *txup)
        bound, sign = (target.at_least, -1) if target.at_most is None else (target.at_most, 1)
        return sign * (bound - jnp.sum(level)) / (abs(bound) or 1)

    def running(t: jax.Array, x: jax.Array, u: jax.Array, p: jax.Array) -> tuple:
        txup = t[0], system.states.split(x), system.controls.split(u), system.parameters.split(p)
        spent = (
            [system.output("programme_cost", *txup) / problem.total_budget] if problem.total_budget else []
        )
        rooms = [room(target, *txup) for target in problem.targets]
        slope = system.states.join(system.derivative(*txup))
        return slope, system.running_cost(*txup), jnp.array(spent), jnp.array(rooms)

    def terminal(x: jax.Array, p: jax.Array) -> tuple:
        return (system.terminal_cost(model.span[1], system.states.split(x), system.parameters.split(p)),)

    states, parameters = system.states.size, system.parameters.size
    return Equations(
        running=translated(running, 1, states, system.controls.size, parameters),
        terminal=translated(terminal, states, parameters),
        span=model.span,
        central=np.array(model.values),
        start=np.array([problem.start.get(cell, np.nan) for cell in system.controls.cells]),
    )
