"""Which states pass infection on, found by trying the rates with one state filled at a time.

The flows' ends cannot tell a stage of one disease that is open to a second from a state of recovery that is
open to reinfection. The rates can: only the first is infectious, or becomes so with no new infection.
"""

from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass

import jax
import numpy as np

from hivjax.analysis.links import rates
from hivjax.compiler.programs import cached_program, tuned_jit
from hivjax.core.infection import moves, onward, reachable, spread, surely_infected
from hivjax.core.system import System

_PROBES = 32


@dataclass(frozen=True)
class Infection:
    """What the rates show.

    Args:
        infected: People who have been infected, the recovered among them.
        carriers: The infected, and whatever else passes infection on, such as used needles.
        drivers: For each link, the carriers that set it going.
        doubtful: States that act as infectious but are also filled with no infection.
        stopped: Links whose rate is always zero.
    """

    infected: set[str]
    carriers: set[str]
    drivers: Mapping[str, set[str]]
    doubtful: set[str]
    stopped: set[str]


def find_infection(
    system: System, span: tuple[float, float], parameters: Sequence[float], zeros: Collection[str] = ()
) -> Infection:
    """A parameter that is zero need not be in every draw, so it is taken to be only if named in `zeros`."""
    cells, probe = system.cells, _Probe(system, span, parameters, zeros)
    flows, declared = cells.flows, None if system.declared_infected is None else cells.infected
    infections = {name: flow for name, flow in flows.items() if flow.infection}
    targets = {flow.target for flow in infections.values() if flow.target}
    sources = {flow.source for flow in infections.values() if flow.source}
    infected = surely_infected(flows) if declared is None else {*declared, *targets}
    leads_to = onward(moves(flows))
    after = spread(targets, leads_to)
    # A state is susceptible if no infection leads to it but its own.
    again = {
        state
        for state in (sources & after) - infected
        if state in spread({f.target for f in infections.values() if f.source != state}, leads_to)
    }
    uninfected = reachable({None, *(sources - infected - again)}, moves(flows, infected))
    undecided, either = (set(cells.states) - infected - sources) | again, again & uninfected

    def spreading(raised: Mapping[str, set[str]]) -> set[str]:
        """The states that raise the infection of others, or a flow into a state that leads to it."""
        direct = {state for name, flow in infections.items() for state in raised[name] - {flow.source}}
        feeds = [
            (flow.target, state)
            for name, flow in flows.items()
            if not flow.infection
            for state in raised[name] - either
        ]
        feeds += [(target, source) for source, target in moves(flows) if source in infected and target]
        return reachable(direct, feeds)

    # Whatever raises nothing while the rest are present is the background against which to try the others.
    healthy = set(cells.states) - infected
    raised = probe.raised(healthy, undecided | infected)
    suspects = spreading(raised) & undecided
    background, tried = healthy - suspects, infected | suspects
    if suspects:
        raised = probe.raised(background, tried)
    for together in probe.independent(background, sources & tried):
        filled = probe.raised(background | together, tried - together)
        raised |= {name: filled[name] for name, flow in infections.items() if flow.source in together}
    found = spreading(raised) & suspects
    if declared is None:
        infected = reachable(infected | (found & after), moves(flows, sources - found))
    carriers = infected | found
    drivers = {name: states & carriers for name, states in raised.items()}
    unclear = found & again if sources <= infected else found & either
    stopped = probe.stopped() if zeros else set()
    return Infection(infected, carriers, drivers, unclear if declared is None else set(), stopped)


class _Probe:
    """The rates at random times, controls, parameters near the model's, and populations of every size."""

    def __init__(
        self, system: System, span: tuple[float, float], parameters: Sequence[float], zeros: Collection[str]
    ) -> None:
        random, self.cells, self.program = np.random.default_rng(0), system.cells, _program(system)
        sizes = random.permutation(np.geomspace(1e-3, 1e9, _PROBES))
        x = sizes * random.uniform(1, 2, (system.states.size, _PROBES))
        stay_zero = set(zeros)
        usual = np.where(
            parameters, parameters, [0.5 * (name not in stay_zero) for name in system.parameters.cells]
        )
        p = usual[:, None] * random.uniform(0.8, 1, (len(parameters), _PROBES))
        p[:, ::2] = np.reshape(parameters, (-1, 1))  # and one may be a switch that must have its exact value
        u = random.uniform(0, 1, (system.controls.size, _PROBES))
        self.index, self.inputs = system.states.index, jax.device_put((np.linspace(*span, _PROBES), x, u, p))

    def at(self, shares: np.ndarray) -> np.ndarray:
        """Over (link, probe)."""
        return np.asarray(self.program(shares.astype(float), *self.inputs))

    def stopped(self) -> set[str]:
        amounts = self.at(np.ones(len(self.index)))
        return {name for name, amount in zip(self.cells.flows, amounts, strict=True) if not amount.any()}

    def raised(self, filled: Collection[str], tried: Iterable[str]) -> dict[str, set[str]]:
        """For each link, the states in `tried` that raise it when added to the states in `filled`."""
        base, rows = self.cells.mask(filled).astype(float), np.arange(len(self.index))
        before = np.nan_to_num(self.at(base), posinf=0, neginf=0)
        level, found = before + 1e-5 * np.abs(before), [set[str]() for _ in self.cells.flows]
        for state in tried:
            after = self.at(base + (rows == self.index[state]))
            for link in np.flatnonzero(((after > level) & (after < np.inf)).any(axis=1)).tolist():
                found[link].add(state)
        return dict(zip(self.cells.flows, found, strict=True))

    def independent(self, filled: set[str], sources: set[str]) -> list[set[str]]:
        """The sources in groups, such as all ages of a state, within which none infects another."""
        infections = np.array([flow.infection for flow in self.cells.flows.values()])

        def is_quiet(group: set[str]) -> bool:
            leaving = infections & np.append(self.cells.mask(group), False)[self.cells.sources]
            return not (self.at(self.cells.mask(filled | group))[leaving] > 0).any()

        groups: list[set[str]] = []
        alone = {source for source in sources if not is_quiet({source})}
        for source in sorted(sources - alone):
            if (home := next((group for group in groups if is_quiet(group | {source})), None)) is None:
                groups.append(home := set())
            home.add(source)
        return [*groups, *({source} for source in alone)]


@cached_program
def _program(system: System) -> Callable[..., jax.Array]:
    return tuned_jit(lambda shares, t, x, u, p: rates(system, t, shares[:, None] * x, u, p))
