"""Which states hold infected people, as far as the flows' ends can tell."""

from collections.abc import Iterable, Mapping, Sequence

from hivjax.core.parts import Flow

Link = tuple[str | None, str | None]


def reachable(start: Iterable[str | None], links: Iterable[Link]) -> set[str]:
    """The states in `start`, and all that the links lead to from there. None is the outside world."""
    return spread(start, onward(links))


def onward(links: Iterable[Link]) -> dict[str | None, list[str]]:
    """Where each state leads."""
    found: dict[str | None, list[str]] = {}
    for source, target in links:
        if target is not None:
            found.setdefault(source, []).append(target)
    return found


def spread(start: Iterable[str | None], leads_to: Mapping[str | None, list[str]]) -> set[str]:
    """`reachable`, for many searches of one graph."""
    found = set(waiting := list(start))
    while waiting:
        fresh = set(leads_to.get(waiting.pop(), ())) - found
        found |= fresh
        waiting += fresh
    return {state for state in found if state is not None}


def moves(flows: Mapping[str, Flow], avoiding: Iterable[str | None] = ()) -> list[Link]:
    """The ends of the flows that are no infections, and enter none of the states in `avoiding`."""
    avoided = set(avoiding)
    return [(f.source, f.target) for f in flows.values() if not f.infection and f.target not in avoided]


def surely_infected(flows: Mapping[str, Flow]) -> set[str]:
    """The states that infections enter, and those they lead to short of a state that can be infected."""
    infections = [flow for flow in flows.values() if flow.infection]
    targets = {flow.target for flow in infections} - {None}
    return reachable(targets, moves(flows, {flow.source for flow in infections} - targets))


def infected_states(
    states: Sequence[str], flows: Mapping[str, Flow], declared: Sequence[str] | None
) -> tuple[str, ...]:
    """The states that infection leads to, unless the model names its own.

    One that can be infected again counts as susceptible, unless it is a later stage of a state that is
    open to a further infection too, as AIDS is in a model of HIV and a second disease.
    """
    if declared is not None:
        return tuple(declared)
    found = surely_infected(flows)
    sources = {flow.source for flow in flows.values() if flow.infection} - {None}
    uninfected = reachable([None], moves(flows, found))
    while later := _later_stages(flows, found) - uninfected:
        if sources <= found | later:
            break
        found = reachable(found | later, moves(flows, sources - found - later))
    return tuple(state for state in states if state in found)


def _later_stages(flows: Mapping[str, Flow], infected: set[str]) -> set[str]:
    caught: dict[str | None, set[str | None]] = {}
    for flow in flows.values():
        if flow.infection and flow.source:
            caught.setdefault(flow.source, set()).add(flow.target)
    steps = [(a, b) for a, b in moves(flows, infected) if a in infected and a in caught and b in caught]
    # Those who can catch again what they had before have recovered from it.
    recovered = {b for a, b in steps if a in reachable(caught[b], moves(flows, {b, *caught[a]}))}
    return {b for _, b in steps if b} - recovered
