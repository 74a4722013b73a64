"""Which states hold infected people."""

from collections.abc import Mapping, Sequence

from hivjax.core.parts import Flow


def infected_states(
    states: Sequence[str], flows: Mapping[str, Flow], declared: Sequence[str] | None
) -> tuple[str, ...]:
    """The states that infection leads to and no infection leaves, unless the model names its own."""
    if declared is not None:
        return tuple(declared)
    infections = [flow for flow in flows.values() if flow.infection]
    found = {flow.target for flow in infections} - {None}
    susceptible = {flow.source for flow in infections} - found
    for _ in states:
        found |= {f.target for f in flows.values() if f.source in found} - susceptible - {None}
    return tuple(state for state in states if state in found)
