"""A model written out cell by cell, for the methods that work on the graph of who can go where."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr

from hivjax.compiler.interpreter import evaluate
from hivjax.compiler.scalarize import Graph
from hivjax.core.infection import infected_states
from hivjax.core.network import Network
from hivjax.core.parts import Flow
from hivjax.core.variables import Variable

_FEW_ROWS = 64  # these are added one by one, which a CPU does faster than it scatters


class _Ends(NamedTuple):
    """Of each of a flow's elements, as rows among the states' cells."""

    sources: np.ndarray
    targets: np.ndarray


class Cells:
    """A link joins one cell to another. It is a flow, if the model has no axes.

    Attributes:
        states, infected, unsigned: The names of cells.
        flows: Each link's ends and marks. Those that the equations hold at zero are left out.
        owners: The flow that each link is part of.
        sources, targets: Each link's ends, as rows. The outside world comes after the last cell.
    """

    def __init__(
        self,
        network: Network,
        rates: ClosedJaxpr | None,
        infected: Sequence[str] | None,
        unsigned: Sequence[str],
    ) -> None:
        self._network, self.states = network, network.states.cells
        ends = [self._ends(name) for name in network.flows]
        sources, targets = (np.concatenate(each) for each in zip(*ends, strict=True))
        is_live = sources != targets
        if rates is not None:
            elements = jax.make_jaxpr(lambda *inputs: self._elements(evaluate(rates, inputs)))(
                *rates.in_avals
            )
            is_live &= [scalar.value != 0 for scalar in Graph(elements).results[0]]
        self._live = None if is_live.all() else np.flatnonzero(is_live)
        self.sources, self.targets = sources[is_live], targets[is_live]
        self.owners = tuple(
            np.repeat(list(network.flows), [len(each.sources) for each in ends])[is_live].tolist()
        )
        self.flows: dict[str, Flow] = {}
        places = (*self.states, None)
        for owner, source, target in zip(
            self.owners, self.sources.tolist(), self.targets.tolist(), strict=True
        ):
            name = f"{owner} ({len(self.flows)})" if network.axes else owner
            self.flows[name] = replace(
                network.flows[owner], source=places[source], target=places[target], move=None
            )
        declared = (
            None
            if infected is None
            else list(network.states.expand(dict.fromkeys(infected), "infected", "state"))
        )
        self.infected = infected_states(self.states, self.flows, declared)
        self.unsigned = tuple(
            cell for name, each in network.states.items() if name in unsigned for cell in each.cells
        )

    def by_link(self, rates: Sequence[jax.Array]) -> jax.Array:
        """Each link's rate for one member, from the results of the flows' trace."""
        return self.of_links(self._elements(rates))

    def of_links(self, elements: Any) -> Any:
        """From all the elements of all the flows, those that are links."""
        return elements if self._live is None else elements[self._live]

    def mask(self, cells: Iterable[str | None]) -> np.ndarray:
        chosen = set(cells)
        return np.array([cell in chosen for cell in self.states])

    def _elements(self, rates: Sequence[jax.Array]) -> jax.Array:
        network = self._network
        if not network.axes:
            return jnp.stack(rates)
        parts = []
        for name, (rate, shares) in network.transfers(rates).items():
            if shares is not None and (move := network.flows[name].move):
                rate = rate[..., None] * network.by_destination(move.axis, shares)
            parts.append(jnp.ravel(rate))
        return jnp.concatenate(parts)

    def _ends(self, name: str) -> _Ends:
        network, flow, shape = self._network, self._network.flows[name], self._network.shapes[name]

        def rows(state: str | None) -> np.ndarray:
            if state is None:
                return np.full(shape, len(self.states))
            variable: Variable = network.states[state]
            first = network.states.rows(state).start
            return np.broadcast_to(first + np.arange(variable.size).reshape(variable.shape), shape)

        sources, targets = rows(flow.source), rows(flow.target)
        if flow.move is not None:
            position, size = network.axes.index(flow.move.axis), len(flow.move.axis)
            if flow.move.to_next:
                targets = targets.take(np.minimum(np.arange(size) + 1, size - 1), position)
            else:
                targets = np.swapaxes(targets[..., None], position, -1)
                sources, targets = np.broadcast_arrays(sources[..., None], targets)
        return _Ends(np.ravel(sources), np.ravel(targets))


def add_rows(rows: jax.Array, groups: np.ndarray, n_groups: int) -> jax.Array:
    """The sum of the rows in each group. A row whose group is `n_groups` or more is left out."""
    if len(groups) > _FEW_ROWS:
        return jnp.zeros((n_groups, *rows.shape[1:]), rows.dtype).at[groups].add(rows, mode="drop")
    each = jnp.unstack(rows)
    parts = ([each[i] for i in np.flatnonzero(groups == group)] for group in range(n_groups))
    return jnp.stack([sum(part[1:], part[0]) if part else jnp.zeros_like(each[0]) for part in parts])
