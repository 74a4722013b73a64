"""The strains or diseases of a model, from who infects whom.

Join two states that new infections enter if a case that starts in one can cause a case in the other. A cycle
of this graph is a chain of transmission that can keep itself going. Two such chains are different strains if
they draw on the same susceptible state, and otherwise one strain in different groups of people.
"""

import itertools
from collections.abc import Collection
from dataclasses import dataclass

from hivjax.analysis.drivers import Infection
from hivjax.core.infection import Link, moves, reachable
from hivjax.core.system import System

_MOST_IN_A_NAME = 3


@dataclass(frozen=True)
class Strain:
    """`carriers` are the states that hold it, and `new` the flows that are new infections with it."""

    name: str
    carriers: tuple[str, ...]
    new: tuple[str, ...]


def find_strains(system: System, infection: Infection) -> tuple[Strain, ...]:
    """Each is named for the states that it first puts people in. A single strain has all the carriers."""
    graph = _Transmission(system, infection)
    groups = graph.strains()
    held = [graph.carriers(group, groups) for group in groups]
    # Catching two diseases at once is no third disease.
    groups = [group for group in groups if sum(group <= states for states in held) < 3]
    if len(groups) < 2:
        carriers = tuple(state for state in system.states if state in infection.carriers)
        return (Strain(graph.name(graph.entries), carriers, tuple(graph.infections)),)
    strains = []
    for group in sorted(groups, key=lambda group: min(map(system.states.index, group))):
        states = graph.carriers(group, groups)
        new = [
            name
            for name, flow in graph.infections.items()
            if flow.target in states and (flow.source not in states or graph.owner(name, groups) == group)
        ]
        strains.append(Strain(graph.name(group), tuple(s for s in system.states if s in states), tuple(new)))
    return tuple(strains)


class _Transmission:
    def __init__(self, system: System, infection: Infection) -> None:
        self.system, self.infection, carriers = system, infection, infection.carriers
        flows, drivers = system.flows, infection.drivers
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
        self.entries = {flow.target for flow in self.first.values() if flow.target}
        self.causes: list[Link] = [
            (entry, flow.target)
            for entry in self.entries
            for course in [reachable([entry], self.onward)]
            for name, flow in self.first.items()
            if course & drivers[name]
        ]

    def drivers(self, entries: set[str]) -> set[str]:
        flows = (name for name, flow in self.first.items() if flow.target in entries)
        return set().union(*(self.infection.drivers[name] for name in flows))

    def sources(self, entries: Collection[str]) -> set[str | None]:
        return {flow.source for flow in self.first.values() if flow.target in entries}

    def distance(self, origin: set[str], entries: set[str]) -> int:
        """How many moves a case that starts in `origin` makes before it can cause one in `entries`."""
        drivers, reached, most = self.drivers(entries), set(origin), len(self.system.states)
        for count in range(most):
            if reached & drivers:
                return count
            reached |= {b for a, b in self.onward if a in reached and b}
        return most

    def strains(self) -> list[set[str]]:
        """The entry states of each strain."""
        offspring = {e: reachable({b for a, b in self.causes if a == e}, self.causes) for e in self.entries}
        cycles = {frozenset(b for b in offspring[a] if a in offspring[b]) for a in self.entries}
        groups = [set(cycle) for cycle in sorted(cycles - {frozenset()}, key=sorted)]

        def apart(pair: tuple[set[str], set[str]]) -> int:
            return min(self.distance(*pair), self.distance(*pair[::-1]))

        def compete(a: set[str], b: set[str]) -> bool:
            return bool(self.sources(a) & self.sources(b)) or any(
                self.sources(group) <= self.infection.carriers for group in (a, b)
            )

        while pairs := [pair for pair in itertools.combinations(groups, 2) if not compete(*pair)]:
            kept, joined = min(pairs, key=apart)
            groups.remove(joined)
            kept |= joined
        # A dead end, such as a group that infects nobody, belongs to the strain that infects it.
        left = self.entries.difference(*groups)
        while groups and left:
            entry, group = min(
                itertools.product(sorted(left), groups), key=lambda pair: self.distance(pair[1], {pair[0]})
            )
            group.add(entry)
            left.remove(entry)
        return groups

    def owner(self, name: str, groups: list[set[str]]) -> set[str]:
        """The strain that a flow passes on: the one whose infectious states are most like the flow's."""
        own = self.infection.drivers[name]

        def likeness(group: set[str]) -> tuple[bool, float]:
            drivers = self.drivers(group)
            entered = name in self.first and self.first[name].target in group
            return entered, len(own & drivers) / max(len(own | drivers), 1)

        return max(groups, key=likeness)

    def carriers(self, group: set[str], groups: list[set[str]]) -> set[str]:
        """The states that a case can pass through between catching this strain and passing it on."""
        own = {name for name in self.infections if self.owner(name, groups) == group}
        others = [flow for name, flow in self.infections.items() if name not in own]
        links = self.onward + [(f.source, f.target) for f in others if f.source in self.infection.carriers]
        infectious = set().union(*(self.infection.drivers[name] for name in own))
        entered = {self.infections[name].target for name in own}
        return group | (reachable(entered, links) & reachable(infectious, [(b, a) for a, b in links]))

    def name(self, entries: set[str]) -> str:
        """Where they differ, the states of a first infection are preferred to those of a later one."""
        after = reachable(self.entries, moves(self.system.flows))
        first = {entry for entry in entries if self.sources([entry]) - after} or entries
        names = [state for state in self.system.states if state in first]
        return "+".join(names if len(names) <= _MOST_IN_A_NAME else [names[0], "..."])
