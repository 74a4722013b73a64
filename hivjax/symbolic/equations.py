"""A model's flows, costs and differential equations as formulas."""

import functools
from collections.abc import Iterable
from typing import Any

import jax
import numpy as np
import sympy as sp

from hivjax.compiler.formulas import Tensor, Translation, number
from hivjax.compiler.indices import pinned, summed
from hivjax.core.axes import Axis
from hivjax.core.model import Model
from hivjax.core.variables import Variable
from hivjax.symbolic.algebra import collected
from hivjax.symbolic.naming import with_names
from hivjax.symbolic.notation import Notation, as_partner, index
from hivjax.symbolic.shorthand import Shorthand, unwrapped


class Equations:
    """Attributes:
    rates: By flow, with an index for each of its `axes`.
    exits: By state, the named part of its total rate out that is made of parameters alone.
    """

    def __init__(self, model: Model) -> None:
        self.notation = notation = Notation(model)
        self.system = system = model.system
        network, axes = system.network, system.axes

        def functions(t: Any, x: Any, u: Any, p: Any) -> list[jax.Array]:
            terminal, named = system.functions.terminal_cost, system.named(x, u, p)
            costs = (
                system.running_cost(t, x, u, p, discounted=False),
                terminal(t, *named) if terminal else 0.0,
            )
            return [*costs, *system.rates(t, x, u, p)]  # type: ignore

        traced = jax.make_jaxpr(functions)(*system.example())
        names = (*system.states, *system.controls, *system.parameters)
        found = Translation(notation)(traced, [Tensor.of(notation.t), *map(notation.tensor, names)])
        n_rates, self._shares = 2 + len(network.flows), {}
        for name, shares, aval in zip(
            network.owners[n_rates - 2 :], found[n_rates:], traced.out_avals[n_rates:], strict=True
        ):
            along = self._axis_moved(name)
            self._shares[name] = notation.by_axes(shares, (*axes[: aval.ndim - 2], along, along.partners))
        keys = [("running",), ("terminal",), *network.flows]
        named = with_names(
            notation, {key: notation.by_axes(each, axes) for key, each in zip(keys, found, strict=False)}
        )
        self.rates = {name: named[name] for name in network.flows}
        self.axes = {name: Variable.shaped(name, shape, axes).axes for name, shape in network.shapes.items()}

        start, end = map(number, model.span)
        discount = functools.partial(sp.Pow, 1 + number(model.discount))
        self.running_cost = named[keys[0]] * discount(start - notation.t)
        self.terminal_cost = named[keys[1]] * discount(start - end, evaluate=not model.discount)
        self.exits: dict[str, Shorthand] = {}
        self.odes = {
            state: self.inflow(state, network.flows) + self._outflow(state) for state in system.states
        }

    @functools.cached_property
    def starts(self) -> list[Any]:
        """Each cell's starting value: a number, or a formula in the parameters."""
        system, notation = self.system, self.notation
        given = system.values.split(notation.model.values)[len(system.parameters) :]

        def start(p: Any) -> jax.Array:
            with jax.ensure_compile_time_eval():
                return system.initial_state(p, given)  # type: ignore

        inputs = list(map(notation.tensor, system.parameters))
        found = Translation(notation)(jax.make_jaxpr(start)(system.example()[3]), inputs)
        pairs = zip(found, system.states.values(), strict=True)
        return [
            cell
            for each, state in pairs
            for cell in self._cells(notation.by_axes(unwrapped(each), system.axes), state.axes)
        ]

    def inflow(self, state: str, flows: Iterable[str]) -> Any:
        entering = (name for name in flows if self.system.flows[name].target == state)
        return sp.Add(*(self._summed_to(state, name, self._arriving(name)) for name in entering))

    def worth(self, name: str) -> Any:
        """What a unit of a flow adds to the Hamiltonian: the costate it enters, less that it leaves."""
        flow, zero = self.system.flows[name], sp.S.Zero
        left, entered = (self.notation.costate(each) if each else zero for each in (flow.source, flow.target))
        if flow.move is None:
            return entered - left
        along = flow.move.axis
        if name in self._shares:
            gain = self._shares[name] * (as_partner(entered, [along]) - left)
            return _over(gain, along.partners, along)
        onward, last = entered.xreplace({index(along): index(along) + 1}), self._is_last(along)
        gain = (1 - last) * (onward - left) + last * (entered - left)
        return gain.xreplace(pinned(self.rates[name], index(along)))

    @functools.cached_property
    def links(self) -> dict[str, Any]:
        """The rate of each link between cells."""
        elements = []
        for name, rate in self.rates.items():
            moved = [self._axis_moved(name).partners] if name in self._shares else []
            elements += self._cells(rate * self._shares.get(name, 1), [*self.axes[name], *moved])
        cells = self.system.cells
        return dict(zip(cells.flows, cells.of_links(np.array(elements, object)), strict=True))

    def _cells(self, expression: Any, axes: Iterable[Axis]) -> list[Any]:
        ranges = [(index(axis), len(axis)) for axis in axes if len(axis) > 1]
        places = np.ndindex(*(size for _, size in ranges))
        return [
            self.notation.at_cell(expression, {i: n for (i, _), n in zip(ranges, at, strict=True)})
            for at in places
        ]

    def _outflow(self, state: str) -> Any:
        """With its sign, and with the rates for each person gathered."""
        x, system = self.notation.symbols[state], self.system
        leaving = (name for name, flow in system.flows.items() if flow.source == state)
        amounts = [self._summed_to(state, name, self._leaving(name)) for name in leaving]
        each = [
            term for a in amounts if x in sp.Mul.make_args(a) for term in sp.Add.make_args(_opened(a / x))
        ]
        others = [-amount for amount in amounts if x not in sp.Mul.make_args(amount)]
        each = sp.Add.make_args(collected(sp.Add(*each)))
        changing = (*system.states, *system.controls, self.notation.t.name)
        steady = sp.Add(*(term for term in each if not self.notation.reads(term, changing)))
        if steady.is_Add and steady.free_symbols:
            self.exits[state] = self.notation.shorthand(self.notation.glossary.free("k q K", state), steady)
        rest = (term for term in each if self.notation.reads(term, changing))
        return sp.Add(sp.Mul(-1, sp.Add(self.exits.get(state, steady), *rest), x), *others)

    def _leaving(self, name: str) -> Any:
        flow, rate = self.system.flows[name], self.rates[name]
        if flow.move is None or (flow.move.to_next and flow.source != flow.target):
            return rate
        along = flow.move.axis
        return rate * (
            _over(self._shares[name], along.partners, along)
            if name in self._shares
            else 1 - self._is_last(along).xreplace(pinned(rate, index(along)))
        )

    def _arriving(self, name: str) -> Any:
        flow, rate = self.system.flows[name], self.rates[name]
        if flow.move is None:
            return rate
        along = flow.move.axis
        own, other = index(along), index(along.partners)
        if name in self._shares:
            return _over(
                (rate * self._shares[name]).xreplace({own: other, other: own}), along.partners, along
            )
        if at := pinned(rate, own):
            onward = sp.KroneckerDelta(own, at[own] + 1) * rate.xreplace(at) * int(at[own] + 1 != len(along))
        else:
            onward = (1 - sp.KroneckerDelta(own, 0)) * (
                rate.xreplace({own: own - 1}) if len(along) > 1 else 0
            )
        return onward if flow.source == flow.target else onward + rate * self._is_last(along).xreplace(at)

    def _summed_to(self, state: str, name: str, amount: Any) -> Any:
        return summed_over(
            amount, [axis for axis in self.axes[name] if axis not in self.system.states[state].axes]
        )

    def _axis_moved(self, name: str) -> Axis:
        return self.system.flows[name].move.axis  # type: ignore

    def _is_last(self, axis: Axis) -> Any:
        return sp.KroneckerDelta(index(axis), len(axis) - 1)


def summed_over(expression: Any, axes: Iterable[Axis]) -> Any:
    return functools.reduce(lambda total, axis: _over(total, axis, axis), axes, expression)


def _over(expression: Any, axis: Axis, named_for: Axis) -> Any:
    return summed(expression, index(axis), len(axis), named_for.name) if len(axis) > 1 else expression


def _opened(rate: Any) -> Any:
    """`phi (1 + u)` as `phi + phi u`, but `(1 - u) alpha M` as it is."""
    factors = sp.Mul.make_args(rate)
    sums = [each for each in factors if each.is_Add]
    is_plain = (
        len(factors) == 2 and len(sums) == 1 and not any(t.could_extract_minus_sign() for t in sums[0].args)
    )
    return sp.expand_mul(rate, deep=False) if is_plain else rate
