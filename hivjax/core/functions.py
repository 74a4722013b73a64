"""Checking and freezing all of a model's functions."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp

from hivjax.core.axes import Axis, conformed
from hivjax.core.definition import Definition
from hivjax.core.frozen import Frozen, Signature, Source
from hivjax.core.network import Network, Outline, read_flows
from hivjax.core.parts import Named, Total, call_flows, finite_number
from hivjax.core.values import require_few, variable_for
from hivjax.core.variables import Variable, Variables
from hivjax.errors import HivjaxError, suggest, warn


class Functions:
    """Each is called with `(t, x, u, p)`. Those that `earlier` holds are taken from there, not traced."""

    def __init__(self, model: Definition, earlier: Sequence[Frozen]) -> None:
        axes = tuple(model.axes)
        known = {(each.source.role, id(each.source.function)): each for each in earlier}
        self.all: list[Frozen] = []

        def freeze(role: str, function: Any, read: Callable[..., Any] = _read_array) -> Frozen:
            if (frozen := known.get((role, id(function)))) is None:
                frozen = Frozen(Source(role, model.name, function, functools.partial(read, role)), signature)
            self.all.append(frozen.under(signature))
            return self.all[-1]

        self.parameters = _few("parameters", [variable_for(*each, axes) for each in model.parameters.items()])
        self.controls = _few(
            "controls",
            [Variable.over(name, (a.name for a in each.by), axes) for name, each in model.controls.items()],
        )
        # A state has the axes of its starting value, so those come first.
        signature = _signature(axes, Variables([]), Variables([]), self.parameters)
        self.starts = {
            name: freeze(f"the starting value of {name!r}", rule, _read_start)
            for name, rule in model.initial.items()
            if callable(rule)
        }
        self.states = _few(
            "states",
            [
                Variable.shaped(name, self.starts[name].shape, axes)
                if callable(start)
                else variable_for(name, start, axes)
                for name, start in model.initial.items()
            ],
        )
        signature = _signature(axes, self.states, self.controls, self.parameters)

        def freeze_output(name: str, output: Any) -> Frozen | Total:
            if not isinstance(output, Total):
                return freeze(f"output {name!r}", output)
            for part in output.parts:
                if isinstance(part, str) and part not in self.network.flows:
                    hint = suggest(part, self.network.flows)
                    raise HivjaxError(f"output {name!r} totals unknown flow {part!r}; {hint}")
            roles = (f"output {name!r}" + f" (part {i + 1})" * bool(i) for i in range(len(output.parts)))
            pairs = zip(roles, output.parts, strict=True)
            return Total(*(part if isinstance(part, str) else freeze(role, part) for role, part in pairs))

        self.rates = freeze("flows", model.flows, _read_flows)
        self.network = Network(self.rates.note, self.states, axes)
        for source, target in () if self.rates in earlier else self.rates.note.lost:
            warn(
                f"model {model.name!r} makes a flow from {source!r} to {target!r} that it does not "
                "return, so that flow is left out; if two flows share a name, rename one"
            )
        running, terminal = model.running_cost, model.terminal_cost
        self.running_cost = (
            None if running is None else freeze("running_cost(t, x, u, p)", running, _read_cost)
        )
        self.terminal_cost = (
            None if terminal is None else freeze("terminal_cost(x, p)", terminal, _read_terminal)
        )
        self.outputs = {name: freeze_output(name, output) for name, output in model.outputs.items()}
        self.spending = {name: freeze(f"spending on {name!r}", f) for name, f in model.spending.items()}
        self.switch_times: list[float | str | Frozen] = [
            freeze("switch_times", item, _read_times) if callable(item) else item
            for item in _listed_switches(model)
        ]


def _listed_switches(model: Definition) -> list[Any]:
    declared = model.switch_times
    for name in declared or ():
        if isinstance(name, str) and name not in model.parameters:
            raise HivjaxError(f"switch time {name!r} is no parameter; {suggest(name, model.parameters)}")
    return [
        item if isinstance(item, str) or callable(item) else finite_number(item, "a switch time")
        for item in declared or ()
    ]


def _few(kind: str, variables: Sequence[Variable]) -> Variables:
    require_few(kind, sum(each.size for each in variables))
    return Variables(variables)


def _signature(axes: tuple[Axis, ...], *groups: Variables) -> Signature:
    kinds = zip(("state", "control", "parameter"), groups, strict=True)
    return Signature(axes, {kind: dict(zip(group, group.shapes, strict=True)) for kind, group in kinds})


Read = tuple[list[Any], None]


def _read_array(role: str, function: Callable[..., Any], signature: Signature, *arguments: Any) -> Read:
    value = function(*arguments)
    shape = conformed(value, signature.axes, role)
    return [jnp.reshape(value, shape) if getattr(value, "ndim", 0) else value], None


def _read_start(role: str, function: Callable[..., Any], signature: Signature, *txup: Any) -> Read:
    return _read_array(role, function, signature, txup[3])


def _read_cost(role: str, function: Callable[..., Any], signature: Signature, *arguments: Any) -> Read:
    (cost,), _ = _read_array(role, function, signature, *arguments)
    for axis, size in zip(signature.axes, jnp.shape(cost), strict=False):
        if size > 1:
            raise HivjaxError(
                f"{role} has a value for each label of axis {axis.name!r}; it must be one number, "
                "so sum each of its terms, as in x.I.sum()"
            )
    return [jnp.reshape(cost, ()) if jnp.ndim(cost) else cost], None


def _read_terminal(role: str, function: Callable[..., Any], signature: Signature, *txup: Any) -> Read:
    return _read_cost(role, function, signature, txup[1], txup[3])


def _read_times(role: str, function: Callable[..., Any], signature: Signature, *txup: Any) -> Read:
    return [function(txup[3])], None


def _read_flows(
    role: str, function: Callable[..., Any], signature: Signature, *txup: Named
) -> tuple[list[Any], Outline]:
    axes, shapes = signature
    states = Variables(Variable.shaped(name, shape, axes) for name, shape in shapes["state"].items())
    return read_flows(*call_flows(function, *txup), states, axes)
