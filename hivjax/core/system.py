"""A model's equations, derived from its flows, as pure functions of one member.

`x`, `u` and `p` are lists in the model's order, with a scalar or an array for each name.
"""

import copy
import functools
from collections.abc import Collection, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import eval_context
from jax.extend.core import ClosedJaxpr
from jax.typing import ArrayLike

from hivjax.compiler.digest import digest
from hivjax.core.cells import Cells
from hivjax.core.definition import Definition
from hivjax.core.frozen import Frozen, changed
from hivjax.core.functions import Functions
from hivjax.core.network import added, summed_to
from hivjax.core.parts import Named, Rate, Total
from hivjax.core.switches import Switches
from hivjax.core.values import cells_of
from hivjax.core.variables import Selection, Variable, Variables
from hivjax.errors import HivjaxError
from hivjax.names import variable_of

Arrays = Sequence[Any]
_PROBES = 37  # times at which callbacks are tried
_LARGE = 256  # cells of a parameter
_MANY_STATES, _MANY_OPERATIONS = 100, 300


class System:
    """The equations without the numbers, as they were when the model was made.

    Systems that compute the same are equal. So compiled programs are shared by changed copies of a model, by
    a notebook cell that is run again, and by the copies that a Dask worker is sent. So are traces on disk.
    Whatever a program reads from a system must therefore be in its `fingerprint`.

    Attributes:
        states, parameters, controls: Their names and axes. `values` are the parameters and then the states.
        reported: The same for the states and the outputs.
        shared: The large parameters that are the same for all members, and so are read once for a tile.
        typical: The values of the model as it was made, for trials that change no result.
    """

    def __init__(self, model: Definition, earlier: Sequence[Frozen] = ()) -> None:
        self.functions = functions = Functions(model, earlier)
        self.axes, self.network, self.flows = tuple(model.axes), functions.network, functions.network.flows
        self.states, self.parameters, self.controls = (
            functions.states,
            functions.parameters,
            functions.controls,
        )
        self.values = self.parameters + self.states
        self.has_cost = functions.running_cost is not None or functions.terminal_cost is not None
        self.unsigned = tuple(state for state in self.states if state not in model.may_be_negative)
        self.lists_switches = model.switch_times is not None
        self.declared_infected = None if model.infected is None else tuple(model.infected)
        self.states.expand(dict.fromkeys(self.declared_infected or ()), "infected", "state")
        self._discount = (model.discount, model.span[0]) if model.discount else None
        sizes = [each.size for each in self.controls.values()]
        self.baseline = (
            np.repeat([each.baseline for each in model.controls.values()], sizes) if sizes else np.zeros(0)
        )
        self.outputs = self._with_derived_outputs()
        self.totals = tuple(name for name, output in self.outputs.items() if isinstance(output, Total))
        self.effort = tuple(name for name in self.totals if self.outputs[name] == Total(self._cost_of_effort))
        self.reported = self.states + Variables(map(self._variable_of, self.outputs))
        self.shared: tuple[str, ...] = ()
        self.fingerprint = digest(
            [[(name, each.dims) for name, each in group.items()] for group in (self.values, self.controls)],
            (len(self.states), self.declared_infected, self.unsigned),
            [(each.source.role, each.fingerprint) for each in functions.all],
            [(name, _outline(output)) for name, output in self.outputs.items()],
            (self.lists_switches, [each for each in functions.switch_times if not callable(each)]),
            (self._discount, self.baseline if self.effort else None),
        )
        given = {**model.parameters, **model.initial}
        self.typical = np.concatenate([cells_of(given[name], each) for name, each in self.values.items()])
        self._probe_times = np.linspace(*model.span, _PROBES)
        self._answers = self._ask_callbacks()

    def confirm(self) -> None:
        """A callback cannot be frozen. So refuse one that no longer gives the answers that it gave."""
        if self._answers and self._ask_callbacks() != self._answers:
            raise changed(f"a callback in model {self.functions.rates.source.model!r}")

    def _ask_callbacks(self) -> list[bytes]:
        def at(function: Frozen, t: jax.Array) -> list[jax.Array]:
            p, x = self.start(self.typical)
            return function.results(t, *self.named([each + 1 for each in x], self._idle(), p))

        def answer(function: Frozen) -> bytes:
            try:
                found = jax.lax.map(functools.partial(at, function), self._probe_times)
                return b"".join(np.asarray(each).tobytes() for each in found)
            except (jax.errors.JaxRuntimeError, ValueError):  # it may rightly refuse such values
                return b""

        with eval_context():
            return [answer(each) for each in self.functions.all if each.calls_back]

    @property
    def value_names(self) -> tuple[str, ...]:
        return self.values.cells

    @property
    def is_large(self) -> bool:
        """Whether solving and compiling it take long enough to choose other methods for."""
        return self.states.size > _MANY_STATES

    @property
    def is_long(self) -> bool:
        """Whether it is large, and has so many operations on arrays that a loop takes a minute to compile."""
        return self.is_large and bool(self.axes) and self.functions.rates.n_operations > _MANY_OPERATIONS

    @property
    def as_written(self) -> "System":
        """See `vectorized`, whose systems take their arrays in another form."""
        return self

    def written_parameters(self, p: Arrays) -> Arrays:
        return p

    @property
    def switches(self) -> Switches:
        return _switches(self.as_written)

    @property
    def cells(self) -> Cells:
        return _cells(self.as_written)

    @property
    def infected(self) -> tuple[str, ...]:
        """The states that have infected people in any of their cells."""
        return tuple(dict.fromkeys(map(variable_of, self.cells.infected)))

    def __hash__(self) -> int:
        return hash(self.fingerprint)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, System) and self.computes == other.computes

    @property
    def computes(self) -> tuple[str, tuple[str, ...]]:
        """All that tells it from another system, in any process."""
        return self.fingerprint, self.shared

    def varying(self, cells: Collection[str]) -> "System":
        """For members that differ in these cells alone."""
        if not (large := [name for name, each in self.parameters.items() if each.size > _LARGE]):
            return self
        system, varied = copy.copy(self), set(map(variable_of, cells))
        system.shared = tuple(name for name in large if name not in varied)
        return system

    def adds_up(self, name: str) -> bool:
        """Whether the sum of a variable's cells means anything, as that of prevalences does not."""
        output = self.outputs.get(name)
        return not isinstance(output, Frozen) or output.adds_up()

    def measured(self, text: object, what: str) -> Selection | None:
        """The cells whose sum is the one number that a name such as `I` or `I[FSW]` stands for."""
        selection = self.reported.select(text)
        if selection and len(selection.rows) > 1 and not self.adds_up(selection.variable.name):
            raise HivjaxError(
                f"{what} names {text!r}, which has several cells and is no count to add up; "
                f"name one, as in {selection.cells[0]!r}, or give the model an output for the whole"
            )
        return selection

    def start(self, values: ArrayLike | Arrays) -> tuple[list[jax.Array], list[jax.Array]]:
        """Split a member's values (see `Model.values`) into its parameters and its starting state."""
        arrays = self.values.split(values)
        p = arrays[: len(self.parameters)]
        return p, self.initial_state(p, arrays[len(p) :])

    def initial_state(self, p: Arrays, given: Arrays) -> list[jax.Array]:
        """With each NaN that is `given` worked out from the parameters."""
        rules, named = self.functions.starts, self.named(given, (), p)
        return [
            jnp.where(jnp.isnan(value), rules[name](0, *named), value) if name in rules else value
            for name, value in zip(self.states, given, strict=True)
        ]

    def starts_negative(self, x0: Arrays) -> jax.Array:
        """For one member, or for a tile with members last."""
        return (self.states.join(x0)[self.cells.mask(self.cells.unsigned)] < 0).any(axis=0)

    def rates(self, t: ArrayLike, x: Arrays, u: Arrays, p: Arrays) -> list[jax.Array]:
        """What `network` and `cells` make their sums from. With no axes, it is each flow's rate."""
        return self.functions.rates.results(t, *self.named(x, u, p))

    def derivative(self, t: ArrayLike, x: Arrays, u: Arrays, p: Arrays) -> list[jax.Array]:
        """Each state's rate of change."""
        return self.network.balance(self.rates(t, x, u, p))

    def slopes(self, totals: Sequence[str], *txup: Any) -> tuple[list[jax.Array], list[jax.Array], jax.Array]:
        """The rates of change of the states, of these totals, and of the cost."""
        return self.derivative(*txup), [self.output(name, *txup) for name in totals], self.running_cost(*txup)

    def running_cost(
        self, t: ArrayLike, x: Arrays, u: Arrays, p: Arrays, discounted: bool = True
    ) -> jax.Array:
        cost = self.functions.running_cost
        value = cost(t, *self.named(x, u, p)) if cost else _zero(x)
        return self.discounted(t, value) if discounted else value

    def terminal_cost(self, t: ArrayLike, x: Arrays, p: Arrays) -> jax.Array:
        cost = self.functions.terminal_cost
        return self.discounted(t, cost(t, *self.named(x, (), p))) if cost else _zero(x)

    def discounted(self, t: Any, cost: jax.Array) -> jax.Array:
        if self._discount is None:
            return cost
        rate, start = self._discount
        return cost * (1 + rate) ** (start - t)

    def output(self, name: str, t: ArrayLike, x: Arrays, u: Arrays, p: Arrays) -> jax.Array:
        """An output's value, or for a total its rate."""
        parts, named = self.parts(name), self.named(x, u, p)
        flows = [part for part in parts if isinstance(part, str)]
        amounts = self.network.amounts(self.rates(t, x, u, p), flows) if flows else {}
        found = (amounts[part] if isinstance(part, str) else part(t, *named) for part in parts)
        return added(summed_to(each, self.reported[name].shape) for each in found)

    def as_rate(self, name: str, t: ArrayLike, *named: Named) -> jax.Array:
        """`output` from a model function's arguments, so that another output can be made of it."""
        groups = zip(named, (self.states, self.controls, self.parameters), strict=True)
        x, u, p = ([given[each] for each in names] for given, names in groups)
        return self.output(name, t, x, u, p)

    def example(self) -> tuple[Any, Arrays, Arrays, Arrays]:
        """Abstract `t, x, u, p` to trace with."""
        abstract = functools.partial(jax.ShapeDtypeStruct, dtype=jnp.result_type(float))
        x, u, p = (
            list(map(abstract, group.shapes)) for group in (self.states, self.controls, self.parameters)
        )
        return abstract(()), x, u, p

    def named(self, x: Arrays, u: Arrays, p: Arrays) -> tuple[Named, Named, Named]:
        """An empty `x` or `u` suits a function that cannot read it."""
        groups = ("state", self.states, x), ("control", self.controls, u), ("parameter", self.parameters, p)
        states, controls, parameters = (Named(kind, list(names)[: len(v)], v) for kind, names, v in groups)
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
        taken = {*self.values, *self.controls, *functions.outputs}
        derived = {name: Total(*each) for name, each in parts.items() if each and name not in taken}
        return {**functions.outputs, **derived}

    def parts(self, name: str) -> Sequence[str | Rate]:
        output = self.outputs[name]
        return output.parts if isinstance(output, Total) else (output,)

    def _variable_of(self, output: str) -> Variable:
        """It has the axes that all its parts have. The cost of all programmes is one number."""
        dims = {axis.name for axis in self.axes if output != "programme_cost"}
        for part in self.parts(output):
            traced = Variable.shaped(output, getattr(part, "shape", ()), self.axes)
            dims &= set((self.network.counted(part) if isinstance(part, str) else traced).dims)
        return Variable.over(output, dims, self.axes)

    def _idle(self) -> list[np.ndarray]:
        return [
            self.baseline[self.controls.rows(name)].reshape(each.shape)
            for name, each in self.controls.items()
        ]

    def _cost_of_effort(self, t: Any, x: Named, u: Named, p: Named) -> Any:
        """The part of the running cost that the controls add, with the disease burden left out."""
        cost: Any = self.functions.running_cost
        return cost(t, x, u, p) - cost(t, x, Named("control", list(self.controls), self._idle()), p)


# These are kept apart from the system, which must pickle.
@functools.lru_cache(maxsize=64)
def _switches(system: System) -> Switches:
    def integrated(*txup: Any) -> list[jax.Array]:
        totals = (system.output(name, *txup) for name in system.totals)
        return [*system.rates(*txup), *totals, system.running_cost(*txup, discounted=False)]

    with eval_context():
        traced = jax.make_jaxpr(integrated)(*system.example())
        return Switches(traced, system.functions, system.totals, listed=system.lists_switches)


@functools.lru_cache(maxsize=64)
def _cells(system: System) -> Cells:
    with eval_context():
        rates: ClosedJaxpr | None = jax.make_jaxpr(system.rates)(*system.example()) if system.axes else None
        return Cells(system.network, rates, system.declared_infected, system.unsigned)


def _zero(x: Arrays) -> jax.Array:
    return jnp.zeros((), jnp.result_type(x[0], float))


def _outline(output: Rate | Total) -> list[str | None] | None:
    return (
        [part if isinstance(part, str) else None for part in output.parts]
        if isinstance(output, Total)
        else None
    )
