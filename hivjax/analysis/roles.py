"""What each state does in an epidemic, worked out from the flows."""

import functools
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from hivjax.analysis import guards
from hivjax.analysis.drivers import find_infection
from hivjax.analysis.linear import jacobian
from hivjax.analysis.strains import Strain, find_strains
from hivjax.compiler.interpreter import inputs_used
from hivjax.core import tracing
from hivjax.core.draws import Draws
from hivjax.core.infection import infected_states, moves, reachable
from hivjax.core.model import Model
from hivjax.core.system import System
from hivjax.errors import HivjaxError

Combine = Callable[[Mapping[str, jax.Array]], tuple[jax.Array, jax.Array]]


@dataclass(frozen=True)
class Roles:
    """Groups of states, each in the model's order. Compiled programs are cached by it.

    Args:
        targets: New infections enter these: the rows of the next-generation matrix.
        infected: People who have been infected, the recovered among them.
        carriers: The infected, and whatever else passes infection on, such as used needles.
        people: Those joined by flows to an infection; a media level is not.
        idle: No rate depends on these, so they only count, and need never be steady.
        free: These can be filled while nobody is being infected.
        new: The flows that are new infections.
        drivers: Pairs of such a flow and a carrier that sets it going.
        guarded: Whether a rate has a corner or a jump that depends on the state.
    """

    system: System
    targets: tuple[str, ...]
    infected: tuple[str, ...]
    carriers: tuple[str, ...]
    people: tuple[str, ...]
    idle: tuple[str, ...]
    free: tuple[str, ...]
    new: tuple[str, ...]
    drivers: frozenset[tuple[str, str]]
    strains: tuple[Strain, ...]
    guarded: bool

    def of(self, strain: Strain) -> "Roles":
        """The roles in one strain's spread, to which the other strains are part of the background."""
        entered = {self.system.flows[name].target for name in strain.new}
        targets = tuple(state for state in self.targets if state in entered)
        return replace(self, targets=targets, carriers=strain.carriers, new=strain.new, strains=(strain,))

    def rows(self, states: Iterable[str]) -> np.ndarray:
        return np.array([self.system.states.index(state) for state in states], dtype=int)

    def mask(self, group: Sequence[str], among: Sequence[str] | None = None) -> np.ndarray:
        """Over (state, 1): which of `among`, by default all states, are in `group`."""
        return np.isin(self.system.states if among is None else among, group)[:, None]

    def put(self, x: jax.Array, states: Sequence[str], rows: jax.Array) -> jax.Array:
        """`x` with the rows of `states` replaced."""
        changed = dict(zip(states, jnp.unstack(rows), strict=True))
        pairs = zip(self.system.states, jnp.unstack(x), strict=True)
        return jnp.stack([changed.get(state, row) for state, row in pairs])

    def sums(
        self, amounts: Mapping[str, jax.Array], end: str, states: Sequence[str], infection: bool | None = None
    ) -> jax.Array:
        """For each state, the sum over flows with that `end` there: new infections, the rest, or all."""
        zero = jnp.zeros_like(next(iter(amounts.values())))
        flows = {name: f for name, f in self.system.flows.items() if infection in (None, name in self.new)}
        parts = ([amounts[name] for name, f in flows.items() if getattr(f, end) == s] for s in states)
        return jnp.stack([sum(each[1:], each[0]) if each else zero for each in parts])

    def new_and_other(self, amounts: Mapping[str, jax.Array]) -> tuple[jax.Array, jax.Array]:
        """The two sides of the next-generation method: infections by target, and each carrier's net loss."""
        losses = self.sums(amounts, "source", self.carriers)
        return (
            self.sums(amounts, "target", self.targets, infection=True),
            losses - self.sums(amounts, "target", self.carriers, infection=False),
        )

    def fillable(self, x: jax.Array, amounts: Mapping[str, jax.Array]) -> jax.Array:
        """Over (state, member): false in a group that has nobody in it and no way in."""
        states, flows = self.system.states, self.system.flows.values()
        links = [(flow.source, flow.target) for flow in flows]
        unborn = {*self.carriers, *(set(states) - set(self.people))}
        shed = self.mask([flow.target for flow in flows if flow.source is None and flow.target in unborn])
        filled = (x > 0) | (self.sums(amounts, "target", states) > 0) | shed
        leads_to = np.stack([self.mask(list(reachable([state], links))) for state in states], axis=1)
        return jnp.any(leads_to & filled[None], axis=1)

    def slopes(
        self, combine: Combine, t: jax.Array, x: jax.Array, u: jax.Array, p: Any, states: Sequence[str]
    ) -> tuple[tuple[jax.Array, ...], jax.Array]:
        """The one-sided slopes by `states` of two sums of flows, and whether they are a linearisation."""
        rows = self.rows(states)

        def sums(x: jax.Array) -> tuple[jax.Array, jax.Array]:
            return combine(rates(self.system, t, x, u, p))

        if not self.guarded:
            return jacobian(lambda y: sums(self.put(x, states, y)), x[rows]), jnp.ones(t.shape, bool)

        def joined(x: jax.Array) -> jax.Array:
            return jnp.concatenate(sums(x))

        fillable = self.fillable(x, rates(self.system, t, x, u, p))
        slopes, linear = guards.linearise(joined, x, rows, fillable)
        return tuple(jnp.split(slopes, [len(sums(x)[0])])), linear


@functools.partial(jax.jit, static_argnums=0)  # kernels call this a dozen times, and it is traced once
def rates(system: System, t: jax.Array, x: jax.Array, u: jax.Array, p: Any) -> dict[str, jax.Array]:
    """Each flow's rate for members on the last axis."""
    return jax.vmap(system.rates)(t, tuple(x), tuple(u), tuple(p))


def values_read(system: System, function: Callable[..., Any]) -> set[str]:
    """The states and parameters that a function of `(t, x, u, p)` reads."""
    used = inputs_used(tracing.trace("the model", lambda *txup: function(*txup), *system.example()))
    names = ("", *system.states, *[""] * len(system.controls), *system.parameters)
    return {name for name, is_used in zip(names, used, strict=True) if name and is_used}


def find_roles(model: Model, draws: Draws | None = None) -> Roles:
    """With `draws`, a parameter that is zero in all of them, such as a rate of mutation, joins no strains."""
    system = model.system
    if not any(flow.infection and flow.target for flow in system.flows.values()):
        raise HivjaxError(
            f"model {model.name!r} has no infection flow; mark each flow of new infections with "
            "Flow(source, target, rate, infection=True)"
        )
    declared = None if model.infected is None else tuple(model.infected)
    values = {**model.parameters, **draws.columns} if draws is not None else {}
    zeros = tuple(name for name, own in model.parameters.items() if not (own or np.any(values.get(name, 1))))
    roles, doubtful = _find_roles(system, declared, model.span, tuple(model.parameters.values()), zeros)
    if declared is None and not any(
        flow.source is None and flow.target in roles.people for flow in system.flows.values()
    ):
        # With no births, the disease-free state depends on whether those who start here count as infected.
        later = set(infected_states(system.states, system.flows, None)) - set(roles.infected)
        doubtful |= {state for state in later if model.initial[state] != 0}
    if doubtful:
        sure = [state for state in roles.infected if state not in doubtful]
        raise HivjaxError(
            f"the flows of model {model.name!r} do not show whether people in "
            f"{', '.join(repr(s) for s in system.states if s in doubtful)} are infected; "
            f"give Model(infected={sure}), adding those that are"
        )
    return roles


@functools.lru_cache(maxsize=64)
def _find_roles(
    system: System,
    declared: tuple[str, ...] | None,
    span: tuple[float, float],
    parameters: tuple[float, ...],
    zeros: tuple[str, ...],
) -> tuple[Roles, frozenset[str]]:
    """The roles, and the states whose role is in doubt."""
    infection, links = find_infection(system, declared, span, parameters), moves(system.flows)
    new = {name: flow for name, flow in system.flows.items() if flow.infection}
    targets, sources = {flow.target for flow in new.values()}, {flow.source for flow in new.values()}
    inner = [(source, target) for source, target in links if source and target]

    def ordered(states: Collection[str | None]) -> tuple[str, ...]:
        return tuple(state for state in system.states if state in states)

    strains = find_strains(system, infection)
    if zeros:
        apart = find_strains(system, find_infection(system, declared, span, parameters, zeros))
        strains = max(strains, apart, key=len)  # a strain that cannot spread is still a strain
    roles = Roles(
        system,
        targets=ordered(targets),
        infected=ordered(infection.infected),
        carriers=ordered(infection.carriers),
        people=ordered(reachable(targets | sources, inner + [(b, a) for a, b in inner])),
        idle=ordered(set(system.states) - system.functions.rates.reads),
        free=ordered(reachable({None, *system.states} - infection.infected, links)),
        new=tuple(new),
        drivers=frozenset((name, state) for name in new for state in infection.drivers[name]),
        strains=strains,
        guarded=guards.has_guards(system),
    )
    return roles, frozenset(infection.doubtful)
