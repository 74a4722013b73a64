"""The efforts at which a model's rates or costs jump, as they do at a threshold or a set-up cost.

A gradient does not see a cliff, so a local search would step off it and stall. Each search is therefore
kept between the cliffs on either side of its start, and it is left to other starts to cross them.
"""

import functools
from collections.abc import Callable, Iterable, Sequence
from itertools import compress

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import JaxprEqn

from hivjax.compiler.forcing import is_jump
from hivjax.compiler.interpreter import (
    Atom,
    aval_of,
    calls_back,
    flatten,
    inner_jaxprs,
    inputs_used,
    is_float,
    part,
)
from hivjax.compiler.origins import find_origins
from hivjax.compiler.programs import cached_program
from hivjax.core.system import System
from hivjax.names import variable_of
from hivjax.planning.ensemble import Ensemble
from hivjax.solvers.pieces import slopes

_BRACKETS, _POINTS, _ZOOMS = 64, 9, 18  # each zoom narrows a bracket fourfold
_LEAST_JUMP = 1e-6  # of a rate's size
_CLEARANCE = 1e-10  # kept from a cliff, so that rounding cannot carry an effort over it
_OTHERS = (1.0, 0.93, 0.71)  # the other programmes' efforts; a cliff must stay put as they change
_BATCH = 24 * _POINTS  # small, since after a few zooms only the brackets about a cliff are left
_SINGULAR = {"div": slice(1, 2), "pow": slice(2), "cbrt": slice(1), "rsqrt": slice(1), "atan2": slice(2)}


@cached_program
def _rates(system: System) -> Callable[..., jax.Array]:
    def rates(t: jax.Array, x: jax.Array, u: jax.Array, values: jax.Array) -> jax.Array:
        states, controls = system.states.split(x), system.controls.split(u)
        found = slopes(system, system.totals, t, states, controls, system.start(values)[0])
        return jnp.concatenate([jnp.ravel(each) for each in jax.tree.leaves(found)])

    return jax.jit(jax.vmap(rates, (0, 0, 0, None)))


@functools.lru_cache(maxsize=64)
def _read_by_jumps(system: System, *, singular: bool = True) -> frozenset[str]:
    """The names read by any operation that could jump as a control changes. Most models have none."""
    traced = jax.make_jaxpr(functools.partial(slopes, system, system.totals))(*system.example())
    traced = part(flatten(traced, branches=True, searches=True, derivatives=False))
    origin = find_origins(traced, len(system.states), len(system.controls))
    found = (_abrupt_in(equation, singular=singular) for equation in traced.eqns)
    operands = [atom for atoms in found if any(origin(each).on_controls for each in atoms) for atom in atoms]
    names = [*system.states, *system.controls, *system.parameters]
    return frozenset(compress(names, inputs_used(part(traced, operands))[1:]))


def _abrupt_in(equation: JaxprEqn, *, singular: bool) -> Sequence[Atom]:
    """The operands in which it may not be continuous, as a test is not, or if `singular`, `u / abs(u)`."""
    is_discrete = not all(is_float(aval_of(each).dtype) for each in equation.outvars)
    if is_discrete or is_jump(equation) or calls_back(equation) or any(inner_jaxprs(equation)):
        return equation.invars
    return equation.invars[_SINGULAR.get(equation.primitive.name, slice(0))] if singular else ()


class Cliffs:
    """Sought along the path that the `central` values take at today's effort."""

    def __init__(self, central: Ensemble) -> None:
        self.grid, self._central = central.grid, central
        self._system, self._values = central.grid.future.system, central.draws.values()[:, 0]
        # Coverage is full of quotients, which are all smooth.
        self._read = _read_by_jumps(
            self._system, singular=not self.grid.accounts.keys() >= {*self.grid.programmes}
        )
        # Members have the same cliffs unless they differ in one of these.
        self._rows = np.flatnonzero(
            [variable_of(cell) in self._read for cell in self._system.parameters.cells]
        )
        self._times = np.quantile(self.grid.dates, [0.3, 0.6, 1], method="higher")
        self._of_member = functools.cache(self._find)
        self.present = any(map(len, self._of_member(tuple(self._values[self._rows]))))

    def of(self, members: np.ndarray) -> list[np.ndarray]:
        """By programme, the efforts just below and above each cliff of any member, over (cliff, side)."""
        if not self.present:
            return [np.zeros((0, 2))] * self.grid.shape[1]
        found = map(self._of_member, dict.fromkeys(map(tuple, members[self._rows].T)))
        return [distinct(each) for each in zip(*found, strict=True)]

    @functools.cached_property
    def _states(self) -> np.ndarray:
        path = self._central.run(self.grid.status_quo).sel(time=self._times)
        return np.hstack([path[name].values.reshape(len(self._times), -1) for name in self._system.states])

    def _find(self, values: tuple[float, ...]) -> list[np.ndarray]:
        member = self._values.copy()
        member[self._rows] = values
        return [
            self._along(programme, member) if variable_of(name) in self._read else np.zeros((0, 2))
            for programme, name in enumerate(self.grid.programmes)
        ]

    def _along(self, programme: int, member: np.ndarray) -> np.ndarray:
        """Zoom in on the sharpest bend in each bracket. Only at a jump does the bend not fade."""
        context, bracket = np.indices((len(_OTHERS), _BRACKETS)).reshape(2, -1)
        low, high, sizes = bracket / _BRACKETS, (bracket + 1) / _BRACKETS, None
        for _ in range(_ZOOMS):
            levels = np.linspace(low, high, _POINTS, axis=1)
            rates = self._at(programme, levels.ravel(), context.repeat(_POINTS), member)
            rates = np.where(np.isfinite(rates), rates, 0).reshape(*levels.shape, -1)
            sizes = np.abs(rates).max(axis=(0, 1)) + 1e-300 if sizes is None else sizes
            bends = (np.abs(np.diff(rates, 2, axis=1)) / sizes).max(axis=2)
            rows = np.flatnonzero(bends.max(axis=1) > _LEAST_JUMP)
            sharpest, context = bends[rows].argmax(axis=1), context[rows]
            low, high = levels[rows, sharpest], levels[rows, sharpest + 2]
            if not len(rows):
                break
        agreed = ((np.abs(low - low[:, None]) < _CLEARANCE) & (context != context[:, None])).any(axis=1)
        return distinct([np.clip(np.stack([low - _CLEARANCE, high + _CLEARANCE], axis=1)[agreed], 0, 1)])

    def _at(self, programme: int, levels: np.ndarray, context: np.ndarray, member: np.ndarray) -> np.ndarray:
        grid, solve = self.grid, _rates(self._system)
        is_moved = np.arange(grid.shape[1]) == programme
        shares = np.where(is_moved, levels[:, None], np.take(_OTHERS, context)[:, None])
        efforts = np.tile(grid.model.baseline, (len(levels), 1))
        efforts[:, grid.columns] = grid.lower * (1 - shares) + grid.upper * shares
        times, states = self._times[context], self._states[context]
        batches = np.resize(
            np.arange(len(levels)), (-(-len(levels) // _BATCH), _BATCH)
        )  # one size, compiled once
        return np.concatenate([solve(times[i], states[i], efforts[i], member) for i in batches])[
            : len(levels)
        ]


def between(cliffs: list[np.ndarray], policy: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The least and the most of each entry of a policy that cross no cliff."""
    ends = []
    for sides, efforts in zip(cliffs, policy.reshape(-1, len(cliffs)).T, strict=True):
        passed = np.searchsorted(sides.mean(axis=1), efforts)
        ends.append([np.append(0, sides[:, 1])[passed], np.append(sides[:, 0], 1)[passed]])
    least, most = np.transpose(ends, (1, 2, 0)).reshape(2, -1)
    return least, np.maximum(least, most)


def distinct(cliffs: Iterable[np.ndarray]) -> np.ndarray:
    """Several lists of cliffs as one, in order."""
    sides = np.concatenate(list(cliffs))
    sides = sides[np.argsort(sides[:, 0])]
    return sides[np.diff(sides[:, 0], prepend=-1) > 4 * _CLEARANCE]
