"""The strains or diseases of a model, from who infects whom.

Join two states that new infections enter if a case that starts in one can cause a case in the other. A cycle
of this graph is a chain of transmission that can keep itself going. Two such chains are different strains if
they draw on the same susceptible state, and otherwise one strain in different groups of people.
"""

from collections.abc import Collection, Iterable
from dataclasses import dataclass

import numpy as np

from hivjax.analysis.drivers import Infection
from hivjax.analysis.links import in_brief
from hivjax.core.infection import Link, moves, reachable
from hivjax.core.system import System

_MOST_IN_A_NAME = 3


@dataclass(frozen=True)
class Strain:
    """`carriers` are the states that hold it, and `new` the links that are new infections with it."""

    name: str
    carriers: tuple[str, ...]
    new: tuple[str, ...]


def find_strains(system: System, infection: Infection) -> tuple[Strain, ...]:
    """Each is named for the states that it first puts people in. A single strain has all the carriers."""
    graph, cells = _Transmission(system, infection), system.cells
    groups = graph.strains()
    owners = graph.owners(groups)
    held = [graph.carriers(group, owners) for group in groups]
    # Catching two diseases at once is no third disease.
    groups = [group for group in groups if sum(group <= states for states in held) < 3]
    if len(groups) < 2:
        carriers = tuple(state for state in cells.states if state in infection.carriers)
        return (Strain(graph.name(graph.entries), carriers, tuple(graph.infections)),)
    strains, owners = [], graph.owners(groups)
    for group in sorted(groups, key=lambda group: min(system.states.index[state] for state in group)):
        states = graph.carriers(group, owners)
        new = [
            name
            for name, flow in graph.infections.items()
            if flow.target in states and (flow.source not in states or owners[name] is group)
        ]
        strains.append(Strain(graph.name(group), tuple(s for s in cells.states if s in states), tuple(new)))
    return tuple(strains)


class _Transmission:
    def __init__(self, system: System, infection: Infection) -> None:
        self.system, self.infection, carriers = system, infection, infection.carriers
        flows, drivers = system.cells.flows, infection.drivers
        self.infections = {name: flow for name, flow in flows.items() if flow.infection and flow.target}
        # A case moves on, or sheds into something else that carries infection.
        running = moves({name: flow for name, flow in flows.items() if name not in infection.stopped})
        self.onward: list[Link] = [(a, b) for a, b in running if a in carriers and b in carriers]
        for name, flow in flows.items():
            if not flow.infection and flow.target in carriers and flow.source not in carriers:
                self.onward += [(state, flow.target) for state in drivers[name]]
        first = {name: flow for name, flow in self.infections.items() if flow.source not in carriers}
        singly = reachable({flow.target for flow in first.values()}, self.onward)
        # A disease that only the infected can catch has no other way in.
        self.first = first | {
            name: flow
            for name, flow in self.infections.items()
            if drivers[name] and not drivers[name] & singly
        }
        self.entries = sorted({flow.target for flow in self.first.values() if flow.target})

    def drivers(self, entries: Collection[str]) -> set[str]:
        flows = (name for name, flow in self.first.items() if flow.target in entries)
        return set().union(*(self.infection.drivers[name] for name in flows))

    def sources(self, entries: Collection[str]) -> set[str | None]:
        return {flow.source for flow in self.first.values() if flow.target in entries}

    def distances(self) -> np.ndarray:
        """Over (entry, entry): a case's moves from the first before it can cause one in the second."""
        from scipy.sparse import csgraph, csr_array

        def rows(states: Iterable[str | None]) -> np.ndarray:
            return np.array([self.system.states.index[state] for state in states if state], dtype=np.int32)

        ends = rows(a for a, _ in self.onward), rows(b for _, b in self.onward)
        graph = csr_array((np.ones(len(self.onward)), ends), shape=(self.system.states.size,) * 2)
        steps = csgraph.dijkstra(graph, unweighted=True, indices=rows(self.entries)).T
        return np.stack(
            [steps[rows(self.drivers({e}))].min(axis=0, initial=np.inf) for e in self.entries], axis=1
        )

    def strains(self) -> list[set[str]]:
        """The entry states of each strain."""
        from scipy.sparse import csgraph

        if not self.entries:
            return []
        distance = self.distances()
        causes = np.isfinite(distance)
        parts = csgraph.connected_components(causes, connection="strong")[1]
        cycles = [np.flatnonzero(parts == part) for part in dict.fromkeys(parts)]
        distance = np.minimum(distance, self.system.states.size)
        groups = self._joined([each for each in cycles if causes[np.ix_(each, each)].any()], distance)
        if not groups:
            return []
        # A dead end, such as a group that infects nobody, belongs to the strain that infects it.
        left = np.setdiff1d(np.arange(len(distance)), np.concatenate(groups)).tolist()
        nearest = np.stack([distance[group].min(axis=0) for group in groups], axis=1)
        while left:
            place, home = np.unravel_index(nearest[left].argmin(), (len(left), len(groups)))
            groups[home].append(entry := left.pop(place))
            nearest[:, home] = np.minimum(nearest[:, home], distance[entry])
        return [{self.entries[entry] for entry in group} for group in groups]

    def _joined(self, cycles: list[np.ndarray], distance: np.ndarray) -> list[list[int]]:
        """Single-linkage clustering, in which cycles that compete for the same people are never joined."""
        groups = [cycle.tolist() for cycle in cycles]
        if len(groups) < 2:
            return groups
        near = np.stack([np.minimum(distance, distance.T)[group].min(axis=0) for group in groups])
        apart = np.stack([near[:, group].min(axis=1) for group in groups])
        sources = [self.sources({self.entries[entry] for entry in group}) for group in groups]
        shares = np.array([[not a.isdisjoint(b) for b in sources] for a in sources])
        is_open = np.array([not each <= self.infection.carriers for each in sources])
        while (pairs := np.triu(~shares & is_open & is_open[:, None], 1)).any():
            kept, joined = np.unravel_index(np.where(pairs, apart, np.inf).argmin(), pairs.shape)
            apart[kept] = apart[:, kept] = np.minimum(apart[kept], apart[joined])
            shares[kept] = shares[:, kept] = shares[kept] | shares[joined]
            groups[kept], groups[joined], is_open[joined] = groups[kept] + groups[joined], [], False
        return [group for group in groups if group]

    def owners(self, groups: list[set[str]]) -> dict[str, set[str]]:
        """The strain that each link passes on: the one whose infectious states are most like the link's."""
        infectious = [self.drivers(group) for group in groups]

        def owner(name: str) -> set[str]:
            own, entry = self.infection.drivers[name], name in self.first and self.first[name].target
            likeness = [
                (entry in group, len(own & drivers) / max(len(own | drivers), 1))
                for group, drivers in zip(groups, infectious, strict=True)
            ]
            return groups[likeness.index(max(likeness))]

        return {name: owner(name) for name in self.infections if groups}

    def carriers(self, group: set[str], owners: dict[str, set[str]]) -> set[str]:
        """The states that a case can pass through between catching this strain and passing it on."""
        own = {name for name in self.infections if owners[name] is group}
        others = [flow for name, flow in self.infections.items() if name not in own]
        links = self.onward + [(f.source, f.target) for f in others if f.source in self.infection.carriers]
        infectious = set().union(*(self.infection.drivers[name] for name in own))
        entered = {self.infections[name].target for name in own}
        return group | (reachable(entered, links) & reachable(infectious, [(b, a) for a, b in links]))

    def name(self, entries: Collection[str]) -> str:
        """Where they differ, the states of a first infection are preferred to those of a later one."""
        after = reachable(self.entries, moves(self.system.cells.flows))
        first = {entry for entry in entries if self.sources([entry]) - after} or entries
        names = in_brief(self.system.states, first)
        return "+".join(names if len(names) <= _MOST_IN_A_NAME else [names[0], "..."])
