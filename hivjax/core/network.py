"""A model's flows: their checks, and the sums that turn their rates into each state's rate of change."""

import functools
import math
import operator
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from hivjax.core.axes import Axis, Move, conformed, mixed
from hivjax.core.parts import Flow
from hivjax.core.variables import Variable, Variables
from hivjax.errors import HivjaxError, suggest

_MOST_IN_A_RATE = 1_000_000


class Outline(NamedTuple):
    """What a trace of the flows cannot hold. Each flow has its rate's shape in place of the rate."""

    flows: tuple[tuple[str, Flow], ...]
    lost: tuple[tuple[str | None, str | None], ...]  # the ends of flows that were made and not returned


def read_flows(
    flows: Any, made: Sequence[Flow], states: Variables, axes: tuple[Axis, ...]
) -> tuple[list[Any], Outline]:
    """Each flow's rate, then the shares of those that move people by a matrix; and the rest of them."""
    if not isinstance(flows, Mapping) or not flows:
        raise HivjaxError("flows must return a dict of at least one Flow, as in {'birth': Flow(...)}")
    outlines, shares = {}, []
    for name, flow in flows.items():
        _check_ends(name, flow, states)
        shape, move = _rate_shape(name, flow, states, axes), flow.move
        marks = {"infection": bool(flow.infection), "death": bool(flow.death)}
        outlines[name] = Flow(
            flow.source, flow.target, shape, move=move and replace(move, shares=None), **marks
        )
        if move and not move.to_next:  # those who would end where they are do not move
            shares.append(
                move.shares * (1 - np.eye(len(move.axis))) if flow.source == flow.target else move.shares
            )
    # A dict keeps only the last of two entries with one name, and Python says nothing.
    kinds = {_kind(flow) for flow in flows.values()}
    lost = tuple((flow.source, flow.target) for flow in made if _kind(flow) not in kinds)
    rates = [
        jnp.reshape(flow.rate, outlines[name].rate) if axes else flow.rate for name, flow in flows.items()
    ]
    return [*rates, *shares], Outline(tuple(outlines.items()), lost)


def _kind(flow: Flow) -> tuple[object, ...]:
    return str(flow.source), str(flow.target), bool(flow.infection), bool(flow.death), repr(flow.move)


def _check_ends(name: Any, flow: Any, states: Variables) -> None:
    if not isinstance(name, str) or not isinstance(flow, Flow):
        raise HivjaxError(f"flow {name!r} is not a named Flow; write 'name': Flow(source, target, rate)")
    for verb, end in (("leaves", flow.source), ("enters", flow.target)):
        if not isinstance(end, str | None):
            raise HivjaxError(
                f"flow {name!r} {verb} a value, not a state's name; "
                "write Flow(source, target, rate), as in Flow('S', 'I', p.beta * x.S * x.I)"
            )
        if end is not None and end not in states:
            fix = (
                "name the state, and multiply the rate by axis[label]" if "[" in end else suggest(end, states)
            )
            raise HivjaxError(f"flow {name!r} {verb} {end!r}, which is no state; {fix}")
    if not isinstance(flow.move, Move | None):
        raise HivjaxError(f"flow {name!r} has move={flow.move!r:.60}; give one axis.next or axis.to(...)")
    if flow.source == flow.target and not (flow.move and flow.source):
        fix = ", or a move along an axis" * any(states.shapes)
        raise HivjaxError(f"flow {name!r} leaves and enters {flow.source!r}; give it two different ends{fix}")


def _rate_shape(name: str, flow: Flow, states: Variables, axes: tuple[Axis, ...]) -> tuple[int, ...]:
    shape = conformed(flow.rate, axes, f"the rate of flow {name!r}")
    shape = shape or ((1,) * len(axes) if any(len(axis) == 1 for axis in axes) else ())
    if math.prod(shape) > _MOST_IN_A_RATE:
        raise HivjaxError(
            f"the rate of flow {name!r} has {math.prod(shape):,} cells, past the limit of "
            f"{_MOST_IN_A_RATE:,}; "
            "sum it over an axis"
        )
    own = Variable.shaped(name, shape, axes).axes
    for verb, end in (("leaves", flow.source), ("enters", flow.target)):
        for axis in states[end].axes if end else ():
            if axis not in own:
                raise HivjaxError(
                    f"flow {name!r} {verb} {end!r}, but its rate lacks axis {axis.name!r}; "
                    "say how much is at each "
                    f"label: multiply by {axis.name}[{axis.labels[0]!r}] for one, or by {axis.name}(shares)"
                )
    if flow.move and (flow.target is None or flow.move.axis not in states[flow.target].axes):
        raise HivjaxError(
            f"flow {name!r} moves along axis {flow.move.axis.name!r}, which its target {flow.target!r} "
            "lacks; "
            "leave out the move, or give that state the axis"
        )
    return shape


class Transfer(NamedTuple):
    """A flow's `rate`, and the `shares` of its move if it has any."""

    rate: jax.Array
    shares: jax.Array | None


class Network:
    """Its methods take `rates`: the results of the flows' trace, as `read_flows` orders them."""

    def __init__(self, outline: Outline, states: Variables, axes: tuple[Axis, ...]) -> None:
        self.states, self.axes = states, axes
        self.flows = {name: replace(flow, rate=None) for name, flow in outline.flows}
        self.shapes: dict[str, tuple[int, ...]] = {name: flow.rate for name, flow in outline.flows}
        self._by_shares = [name for name, flow in self.flows.items() if flow.move and not flow.move.to_next]
        self.owners = (*self.flows, *self._by_shares)  # the flow of each of the `rates`

    def transfers(self, rates: Sequence[jax.Array]) -> dict[str, Transfer]:
        shares = dict(zip(self._by_shares, rates[len(self.flows) :], strict=True))
        return {name: Transfer(rate, shares.get(name)) for name, rate in zip(self.flows, rates, strict=False)}

    def counted(self, name: str) -> Variable:
        """How a flow's amounts are reported: by the axes of the state that it leaves, or else enters."""
        flow = self.flows[name]
        return replace(self.states[flow.source or flow.target or ""], name=name)

    def amounts(self, rates: Sequence[jax.Array], names: Iterable[str]) -> dict[str, jax.Array]:
        transfers = self.transfers(rates)
        return {
            name: summed_to(self.leaving(name, transfers[name]), self.counted(name).shape) for name in names
        }

    def balance(self, rates: Sequence[jax.Array]) -> list[jax.Array]:
        """Each state's inflow less its outflow."""
        gains, losses = ({state: [] for state in self.states} for _ in range(2))
        for name, transfer in self.transfers(rates).items():
            flow = self.flows[name]
            if flow.target:
                gains[flow.target].append(
                    summed_to(self._arriving(name, transfer), self.states[flow.target].shape)
                )
            if flow.source:
                losses[flow.source].append(
                    summed_to(self.leaving(name, transfer), self.states[flow.source].shape)
                )
        dtype = jnp.result_type(rates[0])
        return [
            functools.reduce(
                operator.sub, losses[name], added(gains[name] or [jnp.zeros(state.shape, dtype)])
            )
            for name, state in self.states.items()
        ]

    def leaving(self, name: str, transfer: Transfer) -> jax.Array:
        flow, rate = self.flows[name], transfer.rate
        if flow.move is None or (flow.move.to_next and flow.source != flow.target):
            return rate
        if transfer.shares is None:
            return rate * (1 - self._last(flow.move.axis, rate.dtype))
        return rate * self.by_destination(flow.move.axis, transfer.shares).sum(axis=-1)

    def by_destination(self, axis: Axis, shares: jax.Array) -> jax.Array:
        """Shares over the model's axes, and last the label that they go to."""
        shares = shares.reshape((1,) * (len(self.axes) + 2 - shares.ndim) + shares.shape)
        return jnp.swapaxes(shares, self.axes.index(axis), -2)[..., 0, :]

    def _arriving(self, name: str, transfer: Transfer) -> jax.Array:
        flow, rate = self.flows[name], transfer.rate
        if flow.move is None:
            return rate
        position = self.axes.index(flow.move.axis)
        if transfer.shares is not None:
            return mixed(jnp.swapaxes(transfer.shares, -1, -2), rate, position)
        onward = lax.pad(
            rate, rate.dtype.type(0), [(1, -1, 0) if i == position else (0, 0, 0) for i in range(rate.ndim)]
        )
        return (
            onward if flow.source == flow.target else onward + rate * self._last(flow.move.axis, rate.dtype)
        )

    def _last(self, axis: Axis, dtype: np.dtype) -> np.ndarray:
        shape = [len(axis) if each == axis else 1 for each in self.axes]
        return (np.arange(len(axis)) == len(axis) - 1).astype(dtype).reshape(shape)


def summed_to(array: jax.Array, shape: tuple[int, ...]) -> jax.Array:
    """Summed over the axes that `shape` lacks."""
    if array.shape == shape:
        return array
    return array.sum([i for i in range(array.ndim) if not shape or shape[i] == 1]).reshape(shape)


def added(terms: Iterable[jax.Array]) -> jax.Array:
    return functools.reduce(operator.add, terms)
