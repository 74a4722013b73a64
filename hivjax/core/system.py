"""A model's equations, derived from its flows, as pure functions of one member.

`x`, `u` and `p` are sequences of scalars in the model's order (tuples, or 1-D arrays).
"""

import functools
import operator
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp

from hivjax.core import tracing
from hivjax.core.infection import infected_states
from hivjax.core.parts import Flow, Named, Rate, Total, call_flows
from hivjax.core.switches import Switches
from hivjax.errors import HivjaxError, suggest, warn

if TYPE_CHECKING:
    from hivjax.core.model import Model

Scalars = Sequence[Any] | jax.Array


class System:
    """The equations without the numbers. Systems with the same traced equations are equal.

    So compiled programs are shared by changed copies of a model, by a notebook cell that is run again,
    and by the copies that a Dask worker is sent.
    """

    def __init__(self, model: "Model") -> None:
        self.states = tuple(model.initial)
        self.parameters = tuple(model.parameters)
        self.controls = tuple(model.controls)
        self.value_names = self.parameters + self.states
        self.has_cost = model.running_cost is not None or model.terminal_cost is not None
        self._model = model
        groups = {"state": self.states, "control": self.controls, "parameter": self.parameters}
        self._kinds = {name: kind for kind, names in groups.items() for name in names}
        self.flows: dict[str, Flow] = {}  # each flow's ends and marks, with no rate
        self._lost: list[Flow] = []
        self._trace("flows", self._read_flows)
        for flow in self._lost:
            warn(
                f"model {model.name!r} makes a flow from {flow.source!r} to {flow.target!r} that it does not "
                "return, so that flow is left out; if two flows share a name, rename one"
            )
        self.outputs = self._with_derived_outputs()
        self.totals = tuple(name for name, output in self.outputs.items() if isinstance(output, Total))
        self._check_functions()
        self.fingerprint = self._as_made = self._digest()
        self.switches = Switches(self, model.switch_times)
        self.fingerprint += self.switches.fingerprint
        self._confirmed = False

    def confirm(self) -> None:
        """On first use, refuse functions that no longer compute what they did when the model was made.

        They would be compiled under the old fingerprint, and give wrong numbers to its later users.
        """
        if not self._confirmed and self._digest() != self._as_made:
            raise HivjaxError(
                f"model {self._model.name!r} reads a variable that has changed since the model was made; "
                "make that value a parameter, or make the model again"
            )
        self._confirmed = True

    def _digest(self) -> str:
        ends = [(name, f.source, f.target, f.infection, f.death) for name, f in self.flows.items()]
        labels = (self.states, self.parameters, self.controls, tuple(self.outputs), self.totals, ends)
        return tracing.fingerprint(self._trace("the model", lambda *txup: self._everything(*txup)), labels)

    def __hash__(self) -> int:
        return hash(self.fingerprint)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, System) and self.fingerprint == other.fingerprint

    @property
    def infected(self) -> tuple[str, ...]:
        return infected_states(self.states, self.flows, self._model.infected)

    def start(self, values: Scalars) -> tuple[tuple[Any, ...], tuple[Any, ...]]:
        """Split a member's values (see `Model.values`) into its parameters and its starting state."""
        scalars = tuple(values)
        p, given = scalars[: len(self.parameters)], scalars[len(self.parameters) :]
        x = tuple(
            jnp.where(jnp.isnan(value), _like(rule(self.named_parameters(p)), value), value)
            if callable(rule)
            else value
            for rule, value in zip(self._model.initial.values(), given, strict=True)
        )
        return p, x

    def rates(self, t: Any, x: Scalars, u: Scalars, p: Scalars) -> dict[str, jax.Array]:
        """Each flow's rate."""
        flows = self._model.flows(t, *self.named(x, u, p))
        return {name: _like(flow.rate, x[0]) for name, flow in flows.items()}

    def derivative(self, t: Any, x: Scalars, u: Scalars, p: Scalars) -> list[jax.Array]:
        """Each state's rate of change."""
        return self.balance(self.rates(t, x, u, p))

    def balance(self, amounts: Mapping[str, jax.Array]) -> list[jax.Array]:
        """Each state's inflow less its outflow, given an amount for each flow."""
        zero = jnp.zeros_like(next(iter(amounts.values())))
        net = []
        for state in self.states:
            gains = [amounts[name] for name, flow in self.flows.items() if flow.target == state]
            losses = [amounts[name] for name, flow in self.flows.items() if flow.source == state]
            net.append(functools.reduce(operator.sub, losses, _add(gains) if gains else zero))
        return net

    def running_cost(self, t: Any, x: Scalars, u: Scalars, p: Scalars) -> jax.Array:
        cost = self._model.running_cost
        return self._discounted(t, _like(cost(t, *self.named(x, u, p)) if cost else 0.0, x[0]))

    def terminal_cost(self, t: Any, x: Scalars, p: Scalars) -> jax.Array:
        cost = self._model.terminal_cost
        value = cost(Named("state", self.states, x, self._kinds), self.named_parameters(p)) if cost else 0.0
        return self._discounted(t, _like(value, x[0]))

    def output(self, name: str, t: Any, x: Scalars, u: Scalars, p: Scalars) -> jax.Array:
        """An output's value, or for a total its rate."""
        output = self.outputs[name]
        parts = output.parts if isinstance(output, Total) else (output,)
        rates = self.rates(t, x, u, p) if any(isinstance(part, str) for part in parts) else {}
        named = self.named(x, u, p)
        return _add(rates[part] if isinstance(part, str) else _like(part(t, *named), x[0]) for part in parts)

    def integrands(self, t: Any, x: Scalars, u: Scalars, p: Scalars, totals: Sequence[str]) -> list[Any]:
        """All that is integrated over time: the states, the named totals, and last the running cost."""
        amounts = [self.output(name, t, x, u, p) for name in totals]
        return [*self.derivative(t, x, u, p), *amounts, self.running_cost(t, x, u, p)]

    def named_parameters(self, p: Scalars) -> Named:
        return Named("parameter", self.parameters, p, self._kinds)

    def example(self) -> tuple[Any, tuple[Any, ...], tuple[Any, ...], tuple[Any, ...]]:
        """Abstract `t, x, u, p` to trace with."""
        scalar = jax.ShapeDtypeStruct((), jnp.result_type(float))
        x, u, p = ((scalar,) * len(names) for names in (self.states, self.controls, self.parameters))
        return scalar, x, u, p

    def named(self, x: Scalars, u: Scalars, p: Scalars) -> tuple[Named, Named, Named]:
        states = Named("state", self.states, x, self._kinds)
        return states, Named("control", self.controls, u, self._kinds), self.named_parameters(p)

    def _discounted(self, t: Any, cost: jax.Array) -> jax.Array:
        rate, start = self._model.discount, self._model.span[0]
        return cost * (1 + rate) ** (start - t) if rate else cost

    def _trace(self, what: str, function: Callable[..., Any]) -> Any:
        return tracing.trace(f"{what} of model {self._model.name!r}", function, *self.example())

    def _read_flows(self, t: Any, x: Scalars, u: Scalars, p: Scalars) -> None:
        flows, made = call_flows(self._model.flows, t, *self.named(x, u, p))
        if not isinstance(flows, Mapping) or not flows:
            raise HivjaxError("flows must return a dict of at least one Flow, as in {'birth': Flow(...)}")
        for name, flow in flows.items():
            if not isinstance(name, str) or not isinstance(flow, Flow):
                raise HivjaxError(
                    f"flow {name!r} is not a named Flow; write 'name': Flow(source, target, rate)"
                )
            for verb, end in (("leaves", flow.source), ("enters", flow.target)):
                if not isinstance(end, str | None):
                    raise HivjaxError(
                        f"flow {name!r} {verb} a value, not a state's name; "
                        "write Flow(source, target, rate), as in Flow('S', 'I', p.beta * x.S * x.I)"
                    )
                if end is not None and end not in self.states:
                    raise HivjaxError(
                        f"flow {name!r} {verb} {end!r}, which is no state; {suggest(end, self.states)}"
                    )
            if flow.source == flow.target:
                raise HivjaxError(
                    f"flow {name!r} leaves and enters {flow.source!r}; give it two different ends"
                )
            _require_scalar(flow.rate, f"the rate of flow {name!r}")
            self.flows[name] = _without_rate(flow)
        # A dict keeps only the last of two entries with one name, and Python says nothing.
        self._lost = [flow for flow in map(_without_rate, made) if flow not in self.flows.values()]

    def _with_derived_outputs(self) -> dict[str, Rate | Total]:
        model = self._model
        parts: dict[str, Sequence[Any]] = {
            "new_infections": [name for name, flow in self.flows.items() if flow.infection],
            "aids_deaths": [name for name, flow in self.flows.items() if flow.death],
            "programme_cost": list(model.spending.values()),
            **{f"spending_{name}": [rate] for name, rate in model.spending.items()},
        }
        if model.controls and model.running_cost and not model.spending:
            parts["programme_cost"] = [self._cost_of_effort]
        taken = {*self.value_names, *self.controls, *model.outputs}
        derived = {name: Total(*each) for name, each in parts.items() if each and name not in taken}
        return {**model.outputs, **derived}

    def _cost_of_effort(self, t: Any, x: Named, u: Named, p: Named) -> Any:
        """The part of the running cost that the controls add, with the disease burden left out."""
        cost: Any = self._model.running_cost
        idle = Named("control", self.controls, self._model.baseline.tolist())
        return cost(t, x, u, p) - cost(t, x, idle, p)

    def _check_functions(self) -> None:
        model = self._model
        functions: dict[str, Callable[..., Any]] = {}
        if model.running_cost is not None:
            functions["running_cost(t, x, u, p)"] = model.running_cost
        if (terminal := model.terminal_cost) is not None:
            functions["terminal_cost(x, p)"] = lambda t, x, u, p: terminal(x, p)
        for name, rule in model.initial.items():
            if callable(rule):
                functions[f"the starting value of {name!r}"] = lambda t, x, u, p, rule=rule: rule(p)
        for name, output in self.outputs.items():
            for index, part in enumerate(output.parts if isinstance(output, Total) else (output,)):
                if not isinstance(part, str):
                    functions[f"output {name!r}" + f" (part {index + 1})" * bool(index)] = part
                elif part not in self.flows:
                    raise HivjaxError(
                        f"output {name!r} totals unknown flow {part!r}; {suggest(part, self.flows)}"
                    )
        for what, function in functions.items():
            self._trace(what, lambda t, *xup, f=function, w=what: _require_scalar(f(t, *self.named(*xup)), w))

    def _everything(self, t: Any, x: Scalars, u: Scalars, p: Scalars) -> Any:
        outputs = [self.output(name, t, x, u, p) for name in self.outputs]
        costs = self.running_cost(t, x, u, p), self.terminal_cost(t, x, p)
        return list(self.rates(t, x, u, p).values()), outputs, costs, self.start((*p, *x))


def _without_rate(flow: Flow) -> Flow:
    return Flow(flow.source, flow.target, None, infection=flow.infection, death=flow.death)


def _add(terms: Iterable[jax.Array]) -> jax.Array:
    return functools.reduce(operator.add, terms)


def _like(value: Any, other: Any) -> jax.Array:
    """Constants and NumPy arrays in a model must not change the precision of a run."""
    return jnp.asarray(value, dtype=jnp.result_type(other, float))


def _require_scalar(value: Any, what: str) -> None:
    if not isinstance(value, int | float) and getattr(value, "shape", None) != ():
        found = f"has shape {value.shape}" if hasattr(value, "shape") else f"is a {type(value).__name__}"
        raise HivjaxError(f"{what} {found}; it must be one number, for one member")
