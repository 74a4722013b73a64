"""Which states pass infection on, found by trying the rates with one state filled at a time.

The flows' ends cannot tell a stage of one disease that is open to a second from a state of recovery that is
open to reinfection. The rates can: only the first is infectious, or becomes so with no new infection.
"""

from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass

import jax
import numpy as np

from hivjax.core.infection import moves, reachable, surely_infected
from hivjax.core.system import System
from hivjax.compiler.programs import cached_program

_PROBES = 32
_STATES_AT_ONCE = 16


@dataclass(frozen=True)
class Infection:
    """What the rates show.

    Args:
        infected: People who have been infected, the recovered among them.
        carriers: The infected, and whatever else passes infection on, such as used needles.
        drivers: For each flow, the carriers that set it going.
        doubtful: States that act as infectious but are also filled with no infection.
        stopped: Flows whose rate is always zero.
    """

    infected: set[str]
    carriers: set[str]
    drivers: Mapping[str, set[str]]
    doubtful: set[str]
    stopped: set[str]


def find_infection(
    system: System,
    declared: Sequence[str] | None,
    span: tuple[float, float],
    parameters: Sequence[float],
    zeros: Collection[str] = (),
) -> Infection:
    """A parameter that is zero need not be in every draw, so it is taken to be only if named in `zeros`."""
    flows, probe = system.flows, _Probe(system, span, parameters, zeros)
    infections = {name: flow for name, flow in flows.items() if flow.infection}
    targets = {flow.target for flow in infections.values() if flow.target}
    sources = {flow.source for flow in infections.values() if flow.source}
    infected = surely_infected(flows) if declared is None else {*declared, *targets}
    after = reachable(targets, moves(flows))
    # A state is susceptible if no infection leads to it but its own.
    again = {
        state
        for state in (sources & after) - infected
        if state in reachable({f.target for f in infections.values() if f.source != state}, moves(flows))
    }
    uninfected = reachable({None, *(sources - infected - again)}, moves(flows, infected))
    undecided = (set(system.states) - infected - sources) | again

    def spreading(raised: Mapping[str, set[str]]) -> set[str]:
        """The states that raise the infection of others, or a flow into a state that leads to it."""
        direct = {state for name, flow in infections.items() for state in raised[name] - {flow.source}}
        feeds = [
            (flow.target, state)
            for name, flow in flows.items()
            if not flow.infection
            for state in raised[name] - (again & uninfected)
        ]
        feeds += [(target, source) for source, target in moves(flows) if source in infected and target]
        return reachable(direct, feeds)

    # Whatever raises nothing while the rest are present is the background against which to try the others.
    healthy = set(system.states) - infected
    raised = probe.raised(healthy, undecided | infected)
    suspects = spreading(raised) & undecided
    background, tried = healthy - suspects, infected | suspects
    if suspects:
        raised = probe.raised(background, tried)
    for source in sources & tried:
        with_source = probe.raised(background | {source}, tried - {source})
        raised |= {name: with_source[name] for name, flow in infections.items() if flow.source == source}
    found = spreading(raised) & suspects
    if declared is None:
        infected = reachable(infected | (found & after), moves(flows, sources - found))
    carriers = infected | found
    drivers = {name: states & carriers for name, states in raised.items()}
    unclear = found & again if sources <= infected else found & again & uninfected
    stopped = probe.stopped() if zeros else set()
    return Infection(infected, carriers, drivers, unclear if declared is None else set(), stopped)


class _Probe:
    """The rates at random times, controls, parameters near the model's, and populations of every size."""

    def __init__(
        self, system: System, span: tuple[float, float], parameters: Sequence[float], zeros: Collection[str]
    ) -> None:
        random, self.system = np.random.default_rng(0), system
        sizes = random.permutation(np.geomspace(1e-3, 1e9, _PROBES))
        self.x = sizes * random.uniform(1, 2, (len(system.states), _PROBES))
        usual = np.where(parameters, parameters, 0.5 * ~np.isin(system.parameters, list(zeros)))
        p = usual[:, None] * random.uniform(0.8, 1, (len(parameters), _PROBES))
        p[:, ::2] = np.reshape(parameters, (-1, 1))  # and one may be a switch that must have its exact value
        u = random.uniform(0, 1, (len(system.controls), _PROBES))
        self.rest = np.linspace(span[0], span[1], _PROBES), u, p

    def stopped(self) -> set[str]:
        everyone = np.broadcast_to(self.x, (1 + _STATES_AT_ONCE, *self.x.shape))
        return {name for name, rate in _program(self.system)(everyone, *self.rest).items() if not rate.any()}

    def raised(self, filled: Collection[str], tried: Iterable[str]) -> dict[str, set[str]]:
        """For each flow, the states in `tried` that raise it when added to the states in `filled`."""
        states, tried = self.system.states, sorted(tried)
        base = np.isin(states, list(filled)).astype(float)
        found: dict[str, set[str]] = {name: set() for name in self.system.flows}
        for first in range(0, len(tried), _STATES_AT_ONCE):
            chosen = tried[first : first + _STATES_AT_ONCE]
            shares = np.tile(base, (1 + _STATES_AT_ONCE, 1))
            shares[1 + np.arange(len(chosen)), [states.index(state) for state in chosen]] += 1
            for name, amounts in _program(self.system)(shares[..., None] * self.x, *self.rest).items():
                before, *after = np.nan_to_num(np.asarray(amounts), posinf=0, neginf=0)
                rises = (np.array(after) > before + 1e-5 * np.abs(before)).any(axis=1)
                found[name] |= {state for state, rise in zip(chosen, rises, strict=False) if rise}
        return found


@cached_program
def _program(system: System) -> Callable[..., dict[str, jax.Array]]:
    def amounts(x: jax.Array, t: jax.Array, u: jax.Array, p: jax.Array) -> dict[str, jax.Array]:
        return jax.vmap(system.rates)(t, tuple(x), tuple(u), tuple(p))

    return jax.jit(jax.vmap(amounts, in_axes=(0, None, None, None)))
