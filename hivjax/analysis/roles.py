"""What each cell does in an epidemic, worked out from the links. Here a state means one cell."""

import functools
from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
import numpy as np

from hivjax.analysis import guards
from hivjax.analysis.drivers import find_infection
from hivjax.analysis.linear import SMALL, jacobian
from hivjax.analysis.links import idle_cells, in_brief, rates, require_small
from hivjax.analysis.strains import Strain, find_strains
from hivjax.compiler.interpreter import inputs_used
from hivjax.core import tracing
from hivjax.core.cells import Cells, add_rows
from hivjax.core.draws import Draws
from hivjax.core.infection import moves, onward, reachable, spread
from hivjax.core.model import Model
from hivjax.core.system import System
from hivjax.errors import HivjaxError

Combine = Callable[[jax.Array], tuple[jax.Array, jax.Array]]
_MOST_CELLS = 2500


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
        new: The links that are new infections.
        drivers: Pairs of such a link and a carrier that sets it going.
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

    @property
    def cells(self) -> Cells:
        return self.system.cells

    def of(self, strain: Strain) -> "Roles":
        """The roles in one strain's spread, to which the other strains are part of the background."""
        entered = {self.cells.flows[name].target for name in strain.new}
        targets = tuple(state for state in self.targets if state in entered)
        return replace(self, targets=targets, carriers=strain.carriers, new=strain.new, strains=(strain,))

    def rows(self, states: Iterable[str]) -> np.ndarray:
        return np.array([self.system.states.index[state] for state in states], dtype=int)

    def mask(self, group: Iterable[str | None], among: Iterable[str] | None = None) -> np.ndarray:
        """Over (state, 1): which of `among`, by default all states, are in `group`."""
        chosen = set(group)
        return np.array([each in chosen for each in (self.cells.states if among is None else among)], bool)[
            :, None
        ]

    def places(self, rows: np.ndarray, among: Sequence[str]) -> np.ndarray:
        """Where each of these rows of the states is `among` some of them. The rest come after the last."""
        found = np.full(len(self.cells.states) + 1, len(among))
        found[self.rows(among)] = np.arange(len(among))
        return found[rows]

    @property
    def entries(self) -> np.ndarray:
        """The targets' places among the carriers."""
        return self.places(self.rows(self.targets), self.carriers)

    def put(self, x: jax.Array, states: Sequence[str], rows: jax.Array) -> jax.Array:
        """`x` with the rows of `states` replaced."""
        if len(x) > SMALL:
            return x.at[self.rows(states)].set(rows)
        changed = dict(zip(states, jnp.unstack(rows), strict=True))
        return jnp.stack([changed.get(*pair) for pair in zip(self.cells.states, jnp.unstack(x), strict=True)])

    def inflow(self, amounts: jax.Array, states: Sequence[str], infection: bool | None = None) -> jax.Array:
        """For each state, the sum over the links that enter it: new infections, the rest, or all."""
        return self._sums(amounts, self.cells.targets, states, infection)

    def outflow(self, amounts: jax.Array, states: Sequence[str], infection: bool | None = None) -> jax.Array:
        return self._sums(amounts, self.cells.sources, states, infection)

    def _sums(
        self, amounts: jax.Array, ends: np.ndarray, states: Sequence[str], infection: bool | None
    ) -> jax.Array:
        counted = infection is None or self.mask(self.new, self.cells.flows)[:, 0] == infection
        return add_rows(amounts, np.where(counted, self.places(ends, states), len(states)), len(states))

    def new_and_other(self, amounts: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The two sides of the next-generation method: infections by target, and each carrier's net loss."""
        lost = self.outflow(amounts, self.carriers) - self.inflow(amounts, self.carriers, infection=False)
        return self.inflow(amounts, self.targets, infection=True), lost

    def fillable(self, x: jax.Array, amounts: jax.Array) -> jax.Array:
        """Over (state, member): false in a group that has nobody in it and no way in."""
        states, flows = self.cells.states, self.cells.flows.values()
        unborn = {*self.carriers, *(set(states) - set(self.people))}
        shed = self.mask(flow.target for flow in flows if flow.source is None and flow.target in unborn)
        filled = (x > 0) | (self.inflow(amounts, states) > 0) | shed
        return jnp.any(_upstream(self.system)[..., None] & filled[None], axis=1)

    def slopes(
        self, combine: Combine, t: jax.Array, x: jax.Array, u: jax.Array, p: jax.Array, states: Sequence[str]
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


@functools.lru_cache(maxsize=16)
def _upstream(system: System) -> np.ndarray:
    """Over (state, state): whether the second leads to the first."""
    cells = system.cells
    leads_to = onward((flow.source, flow.target) for flow in cells.flows.values())
    return np.stack([cells.mask(spread([state], leads_to)) for state in cells.states], axis=1)


def values_read(system: System, function: Callable[..., object]) -> set[str]:
    """The states and parameters that a function of `(t, x, u, p)` reads."""
    used = inputs_used(tracing.trace("the model", lambda *txup: function(*txup), *system.example()))
    names = ("", *system.states, *[""] * len(system.controls), *system.parameters)
    return {name for name, is_used in zip(names, used, strict=True) if name and is_used}


def find_roles(model: Model, draws: Draws | None = None) -> Roles:
    """With `draws`, a parameter that is zero in all of them, such as a rate of mutation, joins no strains.

    A state is in doubt, and an error asks for `Model(infected=...)`, if it is infectious, can be infected
    again and also fills with no infection; or if a closed population starts with people in it, and it could
    be either recovery or a stage that is not infectious.
    """
    system = model.system
    require_small(system, _MOST_CELLS, "reproduction numbers")
    cells, values, index = system.cells, model.values, system.values.index
    if not any(flow.infection and flow.target for flow in cells.flows.values()):
        raise HivjaxError(
            f"model {model.name!r} has no infection flow; mark each flow of new infections with "
            "Flow(source, target, rate, infection=True)"
        )
    parameters = values[: system.parameters.size]
    nought = [system.parameters.cells[row] for row in np.flatnonzero(parameters == 0)]
    zeros = () if draws is None else tuple(name for name in nought if not np.any(draws.columns.get(name, 0)))
    roles, doubtful = _find_roles(system, model.span, tuple(parameters.tolist()), zeros)
    people = set(roles.people)
    if model.infected is None and not any(
        f.source is None and f.target in people for f in cells.flows.values()
    ):
        # With no births, the disease-free state depends on whether those who start here count as infected.
        doubtful |= {
            state for state in set(cells.infected) - set(roles.infected) if values[index[state]] != 0
        }
    if doubtful:
        sure = in_brief(system.states, set(roles.infected) - doubtful)
        raise HivjaxError(
            f"the flows of model {model.name!r} do not show whether people in "
            f"{', '.join(map(repr, in_brief(system.states, doubtful)))} are infected; "
            f"give Model(infected={sure}), adding those that are"
        )
    return roles


@functools.lru_cache(maxsize=64)
def _find_roles(
    system: System, span: tuple[float, float], parameters: tuple[float, ...], zeros: tuple[str, ...]
) -> tuple[Roles, frozenset[str]]:
    """The roles, and the states whose role is in doubt."""
    cells = system.cells
    infection, links = find_infection(system, span, parameters), moves(cells.flows)
    new = {name: flow for name, flow in cells.flows.items() if flow.infection}
    targets, sources = {flow.target for flow in new.values()}, {flow.source for flow in new.values()}
    inner = [(source, target) for source, target in links if source and target]

    def ordered(states: Collection[str | None]) -> tuple[str, ...]:
        return tuple(state for state in cells.states if state in states)

    strains = find_strains(system, infection)
    if zeros:
        apart = find_strains(system, find_infection(system, span, parameters, zeros))
        strains = max(strains, apart, key=len)  # a strain that cannot spread is still a strain
    roles = Roles(
        system,
        targets=ordered(targets),
        infected=ordered(infection.infected),
        carriers=ordered(infection.carriers),
        people=ordered(reachable(targets | sources, inner + [(b, a) for a, b in inner])),
        idle=ordered(idle_cells(system)),
        free=ordered(reachable({None, *cells.states} - infection.infected, links)),
        new=tuple(new),
        drivers=frozenset((name, state) for name in new for state in infection.drivers[name]),
        strains=strains,
        guarded=guards.has_guards(system),
    )
    return roles, frozenset(infection.doubtful)
