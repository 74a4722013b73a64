"""The engine's own numbers at random points, which every formula must give too."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from hivjax.analysis import next_generation
from hivjax.analysis.cases import run_tiles
from hivjax.analysis.links import parameters_in
from hivjax.analysis.roles import Roles
from hivjax.compiler.programs import cached_program
from hivjax.core.model import control_cells
from hivjax.core.system import System
from hivjax.core.variables import Variables
from hivjax.symbolic.notation import COSTATE, Notation

Known = dict[str, np.ndarray]  # each name's values, over (point, *its axes)
NUDGE = 1e-6  # in the logarithms of the parameters
_COUNT = 16


class Anywhere(NamedTuple):
    """Arrays are over (point, cell). Costates differ in size by many orders, so that some optima are inside
    the controls' bounds and some are not."""

    notation: Notation
    t: np.ndarray
    x: np.ndarray
    u: np.ndarray
    p: np.ndarray
    costates: np.ndarray

    @classmethod
    def drawn(cls, notation: Notation, count: int = 4 * _COUNT) -> "Anywhere":
        model, rng = notation.model, np.random.default_rng(0)
        system = model.system
        p, x0 = np.split(model.values, [system.parameters.size])
        size = np.nanmax(np.abs(np.append(x0, 0))) or 1
        x = size * 10 ** rng.uniform(-4, 0, (count, len(x0)))
        bounds = np.array([(each.lower, each.upper) for each in control_cells(model).values()]).reshape(-1, 2)
        costates = (
            rng.normal(size=x.shape)
            * 10 ** rng.uniform(-6, 2, (count, 1))
            / max(size, 1) ** rng.random((count, 1))
        )
        u = rng.uniform(bounds[:, 0], bounds[:, 1], (count, len(bounds)))
        return cls(notation, rng.uniform(*model.span, count), x, u, _scattered(p, count, rng), costates)

    @property
    def known(self) -> Known:
        system = self.notation.model.system
        costates = {COSTATE + name: each for name, each in _by_name(system.states, self.costates).items()}
        return _known(self.notation, self.t, self.x, self.u, self.p) | costates

    def by_engine(self) -> dict[str, np.ndarray]:
        return {
            name: np.asarray(each)
            for name, each in _pontryagin(self.notation.model.system)(*self[1:]).items()
        }


@cached_program
def _pontryagin(system: System) -> Any:
    def at_point(t: Any, x: Any, u: Any, p: Any, costates: Any) -> dict[str, jax.Array]:
        def hamiltonian(x: jax.Array, u: jax.Array) -> tuple[jax.Array, jax.Array]:
            changes, _, cost = system.slopes((), t, system.states.split(x), system.controls.split(u), p)
            return cost + costates @ system.states.join(changes), system.states.join(changes)

        p = system.parameters.split(p)
        (height, odes), (by_x, by_u) = jax.value_and_grad(hamiltonian, (0, 1), has_aux=True)(x, u)
        at_end = jax.grad(lambda x: system.terminal_cost(t, system.states.split(x), p))(x)
        return {"odes": odes, "hamiltonian": height, "costates": -by_x, "switching": by_u, "terminal": at_end}

    return jax.jit(jax.vmap(at_point))


class AtDiseaseFree:
    """The first point is the model's own values. Results are over (point, ...), for those that have an R0.

    Attributes:
        found: What `_at_disease_free` gives; `fault` is the first point's alone.
        directions, rises: For each point, a change in the parameters' logarithms, and that in each R0's.
    """

    def __init__(self, notation: Notation, roles: Roles) -> None:
        model, rng = notation.model, np.random.default_rng(1)
        own, starts = np.split(model.values, [model.system.parameters.size])
        p = _scattered(own, _COUNT, rng)
        p[0], directions = own, rng.normal(size=p.shape)
        t = np.append(model.span[0], rng.uniform(*model.span, _COUNT - 1))

        def run(t: np.ndarray, p: np.ndarray) -> dict[str, np.ndarray]:
            values = np.hstack([p, np.tile(starts, (len(p), 1))])
            u = np.tile(model.system.baseline, (len(p), 1))
            found = run_tiles(_at_disease_free, roles, len(p), lambda at: (t[at], values[at].T, u[at].T))
            return {name: np.moveaxis(each, -1, 0) for name, each in found.items()}

        def with_neighbours() -> dict[str, np.ndarray]:
            every = [p * np.exp(NUDGE * side * directions) for side in (0, 1, -1)]
            return run(np.tile(t, 3), np.concatenate(every))

        found, zeros = with_neighbours(), np.flatnonzero(own == 0)
        is_fine = found["fault"][:_COUNT] == next_generation.FINE
        if is_fine[0] and len(zeros) > 1 and not is_fine[1::2].any():
            # One that must stay zero, such as a rate of imports, would leave the others untried.
            singly = np.where(np.arange(len(own)) == zeros[:, None], p[1], own)
            faults = run(np.full(len(zeros), t[0]), singly)["fault"]
            p[:, zeros[faults != next_generation.FINE]] = 0
            found = with_neighbours()
        self.fault, self._notation = int(found["fault"][0]), notation
        kept = np.flatnonzero(
            (found["fault"] == next_generation.FINE).reshape(3, -1).all(axis=0) | (np.arange(_COUNT) == 0)
        )
        _, up, down = found["numbers"].reshape(3, _COUNT, -1)[:, kept]
        with np.errstate(all="ignore"):
            self.rises = np.log(up / down) / (2 * NUDGE)
        self.found = {name: each[kept] for name, each in found.items()}
        self.t, self.p, self.directions = t[kept], p[kept], directions[kept]

    def known(self, x: np.ndarray | None = None) -> Known:
        u = np.tile(self._notation.model.system.baseline, (len(self.t), 1))
        return _known(self._notation, self.t, self.found["x"] if x is None else x, u, self.p)

    def keep(self, chosen: np.ndarray) -> None:
        self.found = {name: each[chosen] for name, each in self.found.items()}
        self.t, self.p, self.directions, self.rises = (
            a[chosen] for a in (self.t, self.p, self.directions, self.rises)
        )


def _at_disease_free(roles: Roles, t: jax.Array, values: jax.Array, u: jax.Array) -> dict[str, jax.Array]:
    found = next_generation.basic(roles, t, values, u)
    p, x = parameters_in(roles.system, values), found["x"]
    (new, lost), is_linear = roles.slopes(roles.new_and_other, t, x, u, p, roles.carriers)
    invading = functools.partial(next_generation.invading, t=t, values=values, u=u, x=x)
    numbers = (
        [invading(roles.of(each))["value"] for each in roles.strains]
        if len(roles.strains) > 1
        else [found["value"]]
    )
    return found | {"F": new, "V": lost, "is_linear": is_linear, "numbers": jnp.stack(numbers)}


def _scattered(values: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """Mostly downwards, so that shares stay below 1. In every other point a zero is small and not zero."""
    found = values * rng.uniform(0.8, 1.05, (count, len(values)))
    found[1::2] = np.where(values == 0, rng.uniform(0.001, 0.01, found.shape), found)[1::2]
    return found


def _known(notation: Notation, t: np.ndarray, x: np.ndarray, u: np.ndarray, p: np.ndarray) -> Known:
    system = notation.model.system
    tables = {name: each[None] for name, each in notation.tables.items()}
    by_name = _by_name(system.states, x) | _by_name(system.controls, u) | _by_name(system.parameters, p)
    return {notation.t.name: t} | by_name | tables


def _by_name(variables: Variables, cells: np.ndarray) -> Known:
    return {
        name: cells[:, variables.rows(name)].reshape(len(cells), *each.sizes)
        for name, each in variables.items()
    }
