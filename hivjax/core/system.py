"""A model's equations, derived from its flows, as pure functions of one member.

`x`, `u` and `p` are sequences of scalars in the model's order (tuples, or 1-D arrays).
"""

import functools
import operator
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import eval_context

from hivjax.compiler.digest import digest
from hivjax.core.frozen import Frozen, changed
from hivjax.core.functions import Functions
from hivjax.core.infection import infected_states
from hivjax.core.parts import Named, Rate, Total
from hivjax.core.switches import Switches

if TYPE_CHECKING:
    from hivjax.core.model import Model

Scalars = Sequence[Any] | jax.Array | np.ndarray
_PROBES = 37  # times at which callbacks are tried


class System:
    """The equations without the numbers, as they were when the model was made.

    Systems that compute the same are equal. So compiled programs are shared by changed copies of a model, by
    a notebook cell that is run again, and by the copies that a Dask worker is sent. Whatever a program reads
    from a system must therefore be in its `fingerprint`.
    """

    def __init__(self, model: "Model", earlier: Sequence[Frozen] = ()) -> None:
        self.states = tuple(model.initial)
        self.parameters = tuple(model.parameters)
        self.controls = tuple(model.controls)
        self.value_names = self.parameters + self.states
        self.functions = functions = Functions(model, earlier)
        self.flows = functions.flows
        self.has_cost = functions.running_cost is not None or functions.terminal_cost is not None
        self.infected = infected_states(self.states, self.flows, model.infected)
        self.unsigned = tuple(state for state in self.states if state not in model.may_be_negative)
        self.lists_switches = model.switch_times is not None
        self._discount = (model.discount, model.span[0]) if model.discount else None
        self._idle = tuple(model.baseline.tolist())
        self.outputs = self._with_derived_outputs()
        self.totals = tuple(name for name, output in self.outputs.items() if isinstance(output, Total))
        self.effort = tuple(name for name in self.totals if self.outputs[name] == Total(self._cost_of_effort))
        self.fingerprint = digest(
            (self.states, self.parameters, self.controls, self.infected, self.unsigned),
            [(each.source.role, each.fingerprint) for each in functions.all],
            [(name, _outline(output)) for name, output in self.outputs.items()],
            (self.lists_switches, [each for each in functions.switch_times if not callable(each)]),
            (self._discount, self._idle if self.effort else None),
        )
        self._probe = (np.linspace(*model.span, _PROBES), model.values)
        self._answers = self._ask_callbacks()

    def confirm(self) -> None:
        """A callback cannot be frozen. So refuse one that no longer gives the answers that it gave."""
        if self._answers and self._ask_callbacks() != self._answers:
            raise changed(f"a callback in model {self.functions.rates.source.model!r}")

    def _ask_callbacks(self) -> list[bytes]:
        def at(function: Frozen, t: jax.Array) -> list[jax.Array]:
            p, x = self.start(self._probe[1])
            return function.results(t, *self.named([each + 1 for each in x], self._idle, p))

        def answer(function: Frozen) -> bytes:
            try:
                return np.asarray(jax.lax.map(functools.partial(at, function), self._probe[0])).tobytes()
            except (jax.errors.JaxRuntimeError, ValueError):  # it may rightly refuse such values
                return b""

        with eval_context():
            return [answer(each) for each in self.functions.all if each.calls_back]

    @property
    def switches(self) -> Switches:
        return _switches(self)

    def __hash__(self) -> int:
        return hash(self.fingerprint)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, System) and self.fingerprint == other.fingerprint

    def start(self, values: Scalars) -> tuple[tuple[Any, ...], tuple[Any, ...]]:
        """Split a member's values (see `Model.values`) into its parameters and its starting state."""
        scalars, rules = tuple(values), self.functions.starts
        p, given = scalars[: len(self.parameters)], scalars[len(self.parameters) :]
        x = tuple(
            jnp.where(jnp.isnan(value), rules[name](0, *self.named(given, (), p)), value)
            if name in rules
            else value
            for name, value in zip(self.states, given, strict=True)
        )
        return p, x

    def starts_negative(self, x0: Scalars) -> jax.Array:
        below = (x < 0 for state, x in zip(self.states, x0, strict=True) if state in self.unsigned)
        return functools.reduce(operator.or_, below, jnp.zeros_like(x0[0], bool))

    def rates(self, t: Any, x: Scalars, u: Scalars, p: Scalars) -> dict[str, jax.Array]:
        """Each flow's rate."""
        return dict(zip(self.flows, self.functions.rates.results(t, *self.named(x, u, p)), strict=True))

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

    def running_cost(self, t: Any, x: Scalars, u: Scalars, p: Scalars, discounted: bool = True) -> jax.Array:
        cost = self.functions.running_cost
        value = cost(t, *self.named(x, u, p)) if cost else jnp.zeros_like(x[0], jnp.result_type(x[0], float))
        return self.discounted(t, value) if discounted else value

    def terminal_cost(self, t: Any, x: Scalars, p: Scalars) -> jax.Array:
        cost = self.functions.terminal_cost
        return self.discounted(t, cost(t, *self.named(x, (), p))) if cost else jnp.zeros_like(x[0])

    def discounted(self, t: Any, cost: jax.Array) -> jax.Array:
        if self._discount is None:
            return cost
        rate, start = self._discount
        return cost * (1 + rate) ** (start - t)

    def output(self, name: str, t: Any, x: Scalars, u: Scalars, p: Scalars) -> jax.Array:
        """An output's value, or for a total its rate."""
        output = self.outputs[name]
        parts = output.parts if isinstance(output, Total) else (output,)
        rates = self.rates(t, x, u, p) if any(isinstance(part, str) for part in parts) else {}
        named = self.named(x, u, p)
        return _add(rates[part] if isinstance(part, str) else part(t, *named) for part in parts)

    def integrands(self, t: Any, x: Scalars, u: Scalars, p: Scalars, totals: Sequence[str]) -> list[Any]:
        """All that is integrated over time: the states, the named totals, and last the running cost."""
        amounts = [self.output(name, t, x, u, p) for name in totals]
        return [*self.derivative(t, x, u, p), *amounts, self.running_cost(t, x, u, p)]

    def example(self) -> tuple[Any, tuple[Any, ...], tuple[Any, ...], tuple[Any, ...]]:
        """Abstract `t, x, u, p` to trace with."""
        scalar = jax.ShapeDtypeStruct((), jnp.result_type(float))
        x, u, p = ((scalar,) * len(names) for names in (self.states, self.controls, self.parameters))
        return scalar, x, u, p

    def named(self, x: Scalars, u: Scalars, p: Scalars) -> tuple[Named, Named, Named]:
        """An empty `x` or `u` suits a function that cannot read it."""
        groups = ("state", self.states, x), ("control", self.controls, u), ("parameter", self.parameters, p)
        states, controls, parameters = (Named(kind, names[: len(v)], v) for kind, names, v in groups)
        return states, controls, parameters

    def _with_derived_outputs(self) -> dict[str, Rate | Total]:
        functions = self.functions
        parts: dict[str, Sequence[Any]] = {
            "new_infections": [name for name, flow in self.flows.items() if flow.infection],
            "aids_deaths": [name for name, flow in self.flows.items() if flow.death],
            "programme_cost": list(functions.spending.values()),
            **{f"spending_{name}": [rate] for name, rate in functions.spending.items()},
        }
        if self.controls and functions.running_cost and not functions.spending:
            parts["programme_cost"] = [self._cost_of_effort]
        taken = {*self.value_names, *self.controls, *functions.outputs}
        derived = {name: Total(*each) for name, each in parts.items() if each and name not in taken}
        return {**functions.outputs, **derived}

    def _cost_of_effort(self, t: Any, x: Named, u: Named, p: Named) -> Any:
        """The part of the running cost that the controls add, with the disease burden left out."""
        cost: Any = self.functions.running_cost
        return cost(t, x, u, p) - cost(t, x, Named("control", self.controls, self._idle), p)


@functools.lru_cache(maxsize=64)  # not on the system, which must pickle
def _switches(system: System) -> Switches:
    with eval_context():
        return Switches(system)


def _outline(output: Rate | Total) -> list[str | None] | None:
    return (
        [part if isinstance(part, str) else None for part in output.parts]
        if isinstance(output, Total)
        else None
    )


def _add(terms: Iterable[jax.Array]) -> jax.Array:
    return functools.reduce(operator.add, terms)
