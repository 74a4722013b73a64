"""What each state does in an epidemic, worked out from the flows."""

import functools
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from hivjax.analysis.linear import jacobian
from hivjax.core import tracing
from hivjax.core.model import Model
from hivjax.core.system import System
from hivjax.engine.hardware import cached_program
from hivjax.errors import HivjaxError

_PROBES = 32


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
    """

    system: System
    targets: tuple[str, ...]
    infected: tuple[str, ...]
    carriers: tuple[str, ...]
    people: tuple[str, ...]
    idle: tuple[str, ...]
    free: tuple[str, ...]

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
        """For each state, the sum over flows with that `end` there: infections only, none of them, or all."""
        zero = jnp.zeros_like(next(iter(amounts.values())))
        flows = {name: f for name, f in self.system.flows.items() if infection in (None, bool(f.infection))}
        parts = ([amounts[name] for name, f in flows.items() if getattr(f, end) == s] for s in states)
        return jnp.stack([sum(each[1:], each[0]) if each else zero for each in parts])

    def new_and_other(self, amounts: Mapping[str, jax.Array]) -> tuple[jax.Array, jax.Array]:
        """The two sides of the next-generation method: infections by target, and each carrier's net loss."""
        losses = self.sums(amounts, "source", self.carriers)
        return (
            self.sums(amounts, "target", self.targets, infection=True),
            losses - self.sums(amounts, "target", self.carriers, infection=False),
        )


@functools.partial(jax.jit, static_argnums=0)  # kernels call this a dozen times, and it is traced once
def rates(system: System, t: jax.Array, x: jax.Array, u: jax.Array, p: Any) -> dict[str, jax.Array]:
    """Each flow's rate for members on the last axis."""
    return jax.vmap(system.rates)(t, tuple(x), tuple(u), tuple(p))


def downstream(system: System, states: Iterable[str | None], *, both_ways: bool = False) -> set[Any]:
    """`states`, and all that flows other than infections lead to from them."""
    links = [(f.source, f.target) for f in system.flows.values() if f.target and not f.infection]
    links += [(target, source) for source, target in links if source and both_ways]
    found = set(states)
    while more := {target for source, target in links if source in found} - found:
        found |= more
    return found


def values_read(system: System, function: Callable[..., Any]) -> set[str]:
    """The states and parameters that a function of `(t, x, u, p)` reads."""
    used = tracing.inputs_used(tracing.trace("the model", lambda *txup: function(*txup), *system.example()))
    names = ("", *system.states, *[""] * len(system.controls), *system.parameters)
    return {name for name, is_used in zip(names, used, strict=True) if name and is_used}


def find_roles(model: Model) -> Roles:
    system = model.system
    if not any(flow.infection and flow.target for flow in system.flows.values()):
        raise HivjaxError(
            f"model {model.name!r} has no infection flow; mark each flow of new infections with "
            "Flow(source, target, rate, infection=True)"
        )
    return _find_roles(system, system.infected, model.span, tuple(model.parameters.values()))


@functools.lru_cache(maxsize=64)
def _find_roles(
    system: System, declared: tuple[str, ...], span: tuple[float, float], parameters: tuple[float, ...]
) -> Roles:
    infections = [flow for flow in system.flows.values() if flow.infection]
    targets, sources = {flow.target for flow in infections} - {None}, {flow.source for flow in infections}
    infected = {*declared, *targets}
    carriers = infected | _infectious(system, infected, sources - infected, span, parameters)
    people = downstream(system, (targets | sources) - {None}, both_ways=True)
    idle = set(system.states) - values_read(system, system.rates)
    free = downstream(system, {None, *system.states} - infected)
    groups = (targets, infected, carriers, people, idle, free)
    return Roles(system, *(tuple(state for state in system.states if state in each) for each in groups))


def _infectious(
    system: System, infected: set[Any], susceptible: set[Any], span: Any, parameters: Sequence[float]
) -> set[str]:
    """The states that raise infections or each other, tried at random disease-free points."""
    others = set(system.states) - infected - susceptible
    if not others:
        return set()
    random = np.random.default_rng(0)
    x = random.uniform(1, 2, (len(system.states), _PROBES)) * np.isin(system.states, [*susceptible])[:, None]
    # A parameter that is zero here need not be in every draw.
    p = np.where(parameters, parameters, 0.5)[:, None] * random.uniform(0.8, 1, (len(parameters), _PROBES))
    u = random.uniform(0, 1, (len(system.controls), _PROBES))
    slopes = _slopes(system)(np.linspace(span[0], span[1], _PROBES), x, u, p)
    raised_by = {
        name: np.compress((np.asarray(s) > 0).any(axis=1), system.states) for name, s in slopes.items()
    }
    found: set[str] = set()
    for _ in system.states:
        feeding = [name for name, flow in system.flows.items() if flow.infection or flow.target in found]
        found |= {str(state) for name in feeding for state in raised_by[name]} - susceptible
    return found & others


@cached_program
def _slopes(system: System) -> Any:
    return jax.jit(lambda t, x, u, p: jacobian(lambda x: rates(system, t, x, u, p), x))
