"""Where a model's rates jump or turn sharply, read from its trace.

An adaptive solver can step clean over a short pulse, and autodiff sees no effect of moving a jump. So the
solver stops at each jump in time, and locates each one that depends on the state.
"""

import functools
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np

from hivjax.compiler.forcing import Jumps, Turns, is_jump
from hivjax.compiler.interpreter import calls_back, flatten, inner_jaxprs, inputs_used, part
from hivjax.compiler.origins import CORNERS, find_origins, reads_floats
from hivjax.compiler.thresholds import Thresholds
from hivjax.core.frozen import Frozen
from hivjax.errors import HivjaxError

if TYPE_CHECKING:
    from hivjax.core.system import System

MAX_SWITCHES = 5000
_SEARCH_POINTS = 2**15 + 1


class Switches:
    """Of the flows, the totals and the running cost, which are the results of `thresholds` in that order.

    `fixed` times are the same for every member, and `moving` ones depend on parameters. The model is `rough`
    if it has a corner, or anything else that error control must find for itself.
    """

    def __init__(self, system: "System") -> None:
        self._system, declared = system, system.functions.switch_times
        self._numbers = [item for item in declared if isinstance(item, float)]
        self._rules = [item for item in declared if isinstance(item, str | Frozen)]
        n_states, n_controls = len(system.states), len(system.controls)
        traced = jax.make_jaxpr(self._integrated)(*system.example())
        opened = part(flatten(traced, branches=True, derivatives=False))
        origin = find_origins(opened, n_states, n_controls)
        self._jumps, self.turns = Jumps(opened, origin), Turns(opened, origin)
        self.present = bool(self._jumps.present or declared)
        self.rough = any(
            _is_rough(each) and (found.states or found.on_controls or found.hidden or any(inner_jaxprs(each)))
            for each in opened.eqns
            for found in map(origin, each.outvars[:1])
        )
        if self.rough or self._jumps.present:
            traced = part(flatten(traced, branches=True))
            origin = find_origins(traced, n_states, n_controls)
        else:
            traced = opened
        self.thresholds = Thresholds(traced, origin, self._drains, timed=not system.lists_switches)
        moving = jax.make_jaxpr(lambda p: self.moving(p))(system.example()[3])
        self.n_moving: int = moving.out_avals[0].size
        self.moved_by = tuple(np.compress(inputs_used(moving), system.parameters).tolist())

    def moving(self, p: Sequence[Any]) -> jax.Array:
        """One member's switch times that depend on its parameters; differentiable."""
        named = self._system.named((), (), p)
        listed = (rule(0, *named) if isinstance(rule, Frozen) else named[2][rule] for rule in self._rules)
        return jnp.concatenate([*map(jnp.ravel, listed), self._jumps.roots(list(p), moving=True)])

    def fixed(self, span: tuple[float, float]) -> np.ndarray:
        """The switch times inside the span that are the same for every member."""
        found = _fixed_times(self._system, span) if self._jumps.present else []
        times = np.unique([*self._numbers, *found])
        return times[(times > span[0]) & (times < span[1])]

    def describe_thresholds(self) -> str:
        """Such as "flow 'treatment' jumps with I"."""
        system, thresholds = self._system, self.thresholds
        names = [*(f"flow {name!r}" for name in system.flows), *(f"total {name!r}" for name in system.totals)]
        pairs = zip([*names, "the running cost"], thresholds.read_by, strict=True)
        name, modes = next((name, modes) for name, modes in pairs if modes)
        states = sorted({state for mode in modes for state in thresholds.origins[mode].states})
        return f"{name} jumps with {', '.join(system.states[i] for i in states) or 'time or a control'}"

    def _integrated(self, *txup: Any) -> list[jax.Array]:
        system = self._system
        totals = (system.output(name, *txup) for name in system.totals)
        return [*system.rates(*txup).values(), *totals, system.running_cost(*txup, discounted=False)]

    def _drains(self, states: frozenset[int]) -> list[int]:
        names = {self._system.states[i] for i in states}
        flows = enumerate(self._system.flows.values())
        return [i for i, flow in flows if flow.source in names and flow.target not in names]


def _is_rough(equation: Any) -> bool:
    corner = equation.primitive.name in {*CORNERS, "sort", "reduce_max", "reduce_min"}
    inner = (each for jaxpr in inner_jaxprs(equation) for each in jaxpr.eqns)
    plain = is_jump(equation) or (corner and reads_floats(equation))
    return plain or calls_back(equation) or any(map(_is_rough, inner))


@functools.lru_cache(maxsize=64)
def _fixed_times(system: "System", span: tuple[float, float]) -> list[float]:
    jumps = system.switches._jumps
    with jax.ensure_compile_time_eval():
        times = np.asarray(jax.jit(lambda: jumps.roots((), moving=False))()).tolist()
        return times + (_bisect(jax.jit(jax.vmap(jumps.regime)), span) if jumps.curved else [])


def _bisect(regime: Callable[[np.ndarray], Any], span: tuple[float, float]) -> list[float]:
    grid = np.linspace(*span, _SEARCH_POINTS)
    seen = np.asarray(regime(grid))
    cell, column = np.nonzero(seen[1:] != seen[:-1])
    if len(np.unique(cell)) > MAX_SWITCHES:
        raise HivjaxError(
            f"the model's rates jump more than {MAX_SWITCHES} times; smooth them or cut the span"
        )
    low, high = grid[cell], grid[cell + 1]
    for _ in range(60 if len(cell) else 0):
        middle = (low + high) / 2
        before = np.asarray(regime(middle))[np.arange(len(cell)), column] == seen[cell, column]
        low, high = np.where(before, middle, low), np.where(before, high, middle)
    return high.tolist()
