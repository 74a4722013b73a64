"""Places, as on ART: people enter only as fast as others leave and free places are filled."""

from collections.abc import Mapping
from dataclasses import dataclass

import jax
import jax.numpy as jnp

from hivjax.core.network import Transfer, added
from hivjax.core.parts import Named
from hivjax.core.programmes import Programme
from hivjax.core.system import System
from hivjax.core.variables import Variable
from hivjax.errors import HivjaxError, suggest
from hivjax.programmes.smooth import TINY, positive_part, share_met

_ROUNDING = 0.01  # of the demand: the width of the corner at which the supply runs out


@dataclass(frozen=True)
class Places:
    """Some states, and the flows across their border."""

    states: tuple[str, ...]
    rationed: tuple[str, ...]
    forced: tuple[str, ...]  # births, arrivals and infections, which cannot wait for a place
    leaving: tuple[str, ...]
    excess: tuple[str, ...]
    fill_rate: float  # for a unit of the model's time

    def occupants(self, x: Named) -> jax.Array:
        return added(x[state].sum() for state in self.states)

    def limited(
        self, system: System, transfers: Mapping[str, Transfer], x: Named, number: jax.Array
    ) -> dict[str, Transfer]:
        """The flows that change when there are this `number` of places."""

        def people(flows: tuple[str, ...]) -> jax.Array:
            return jnp.asarray(sum(system.network.leaving(name, transfers[name]).sum() for name in flows))

        occupants = self.occupants(x)
        demand = people(self.rationed) + 1e-9 * self.fill_rate * number + TINY
        room = people(self.leaving) - people(self.forced) + self.fill_rate * (number - occupants)
        width = _ROUNDING * demand
        admitted = share_met(positive_part(room, width), demand, sharpness=3)
        rates = {name: admitted * transfers[name].rate for name in self.rationed}
        if self.excess:
            removal = positive_part(-room, width) / (occupants + width / self.fill_rate)  # for each occupant
            for name, state in zip(self.excess, self.states, strict=True):
                rates[name] = transfers[name].rate + removal * x[state]
        return {name: transfers[name]._replace(rate=rate) for name, rate in rates.items()}


def find_places(system: System, programme: Programme, years: float) -> Places:
    """`years` are those in a unit of the model's time."""
    inside, flows = tuple(programme.places), system.flows
    for state in inside:
        if state not in system.states:
            fix = "name whole states" if "[" in state else suggest(state, system.states)
            raise HivjaxError(f"places names {state!r}, which is no state; {fix}")
    entering = [name for name, flow in flows.items() if flow.target in inside and flow.source not in inside]
    leaving = [name for name, flow in flows.items() if flow.source in inside and flow.target not in inside]
    rationed = [name for name in entering if flows[name].source and not flows[name].infection]
    if not rationed:
        raise HivjaxError(
            f"no flow enters {', '.join(inside)} from another state, so places would change nothing; "
            "name the states that people wait to enter"
        )
    forced = [name for name in entering if name not in rationed]
    excess = _ways_out(system, programme, leaving)
    return Places(inside, tuple(rationed), tuple(forced), tuple(leaving), excess, programme.fill_rate * years)


def _ways_out(system: System, programme: Programme, leaving: list[str]) -> tuple[str, ...]:
    """The flow by which the excess leave each state."""
    for name in programme.excess_leave_by:
        if name not in leaving:
            hint = suggest(name, leaving)
            raise HivjaxError(f"excess_leave_by names {name!r}, which is no flow out of the places; {hint}")
        own = Variable.shaped(name, system.network.shapes[name], system.axes)
        if own.dims != system.network.counted(name).dims:
            raise HivjaxError(
                f"flow {name!r} has an axis that the state it leaves lacks, so it does not say where the "
                "excess go; name another in excess_leave_by"
            )
    found = []
    for state in programme.places if programme.excess_leave_by else ():
        choices = [name for name in leaving if system.flows[name].source == state]
        named = [name for name in choices if name in programme.excess_leave_by]
        if len(named) != 1:
            raise HivjaxError(
                f"excess_leave_by has {len(named) or 'no'} flows out of {state!r}; "
                f"name one of them ({', '.join(choices) or 'the model has none'})"
            )
        found += named
    return tuple(found)
