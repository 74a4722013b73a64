"""Where a model's rates jump or turn sharply, read from its trace.

An adaptive solver can step clean over a short pulse, and autodiff sees no effect of moving a jump. So the
solver stops at each jump in time, and locates each one that depends on the state.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, JaxprEqn

from hivjax.compiler.forcing import Jumps, Turns, is_jump
from hivjax.compiler.interpreter import calls_back, flatten, inner_jaxprs, inputs_used, nested, part
from hivjax.compiler.origins import CORNERS, find_origins, reads_floats
from hivjax.compiler.thresholds import Thresholds
from hivjax.core.frozen import Frozen
from hivjax.core.functions import Functions
from hivjax.core.parts import Named
from hivjax.errors import HivjaxError

MAX_SWITCHES = 5000
_SEARCH_POINTS = 2**15 + 1


class Switches:
    """Of the flows, the totals and the running cost, which are the results of `thresholds` in that order.

    `fixed` times are the same for every member, and `moving` ones depend on parameters. The model is `rough`
    if it has a corner, or anything else that error control must find for itself.
    """

    def __init__(
        self, traced: ClosedJaxpr, functions: Functions, totals: Sequence[str], *, listed: bool
    ) -> None:
        self._functions, declared = functions, functions.switch_times
        self._results = [f"flow {name!r}" for name in functions.network.owners]
        self._results += [*(f"total {name!r}" for name in totals), "the running cost"]
        self._numbers = [item for item in declared if isinstance(item, float)]
        self._rules = [item for item in declared if isinstance(item, str | Frozen)]
        n_states, n_controls = len(functions.states), len(functions.controls)
        opened = part(flatten(traced, branches=True, searches=True, derivatives=False))
        origin = find_origins(opened, n_states, n_controls)
        self._jumps, self.turns = Jumps(opened, origin), Turns(opened, origin)
        self.present = bool(self._jumps.present or declared)
        self.rough = any(
            _is_rough(each) and (found.states or found.on_controls or found.hidden or any(inner_jaxprs(each)))
            for each in opened.eqns
            for found in map(origin, each.outvars[:1])
        )
        if self.rough or self._jumps.present:
            traced = part(flatten(traced, branches=True, searches=True))
            origin = find_origins(traced, n_states, n_controls)
        else:
            traced = opened
        self.thresholds = Thresholds(traced, origin, self._drains, timed=not listed)
        moving = jax.make_jaxpr(lambda p: self.moving(p))(traced.in_avals[1 + n_states + n_controls :])
        self.n_moving: int = moving.out_avals[0].size
        self.moved_by = tuple(np.compress(inputs_used(moving), list(functions.parameters)).tolist())

    def moving(self, p: Sequence[Any]) -> jax.Array:
        """One member's switch times that depend on its parameters; differentiable."""
        named = (
            Named("state", (), ()),
            Named("control", (), ()),
            Named("parameter", list(self._functions.parameters), p),
        )
        listed = (rule(0, *named) if isinstance(rule, Frozen) else named[2][rule] for rule in self._rules)
        return jnp.concatenate([*map(jnp.ravel, listed), self._jumps.roots(list(p), moving=True)])

    def fixed(self, span: tuple[float, float]) -> np.ndarray:
        """The switch times inside the span that are the same for every member."""
        found = _fixed_times(self._jumps, span) if self._jumps.present else []
        times = np.unique([*self._numbers, *found])
        return times[(times > span[0]) & (times < span[1])]

    def describe_thresholds(self) -> str:
        """Such as "flow 'treatment' jumps with I"."""
        thresholds, names = self.thresholds, list(self._functions.states)
        name, modes = next(pair for pair in zip(self._results, thresholds.read_by, strict=True) if pair[1])
        states = sorted({state for mode in modes for state in thresholds.origins[mode].states})
        return f"{name} jumps with {', '.join(names[i] for i in states) or 'time or a control'}"

    def _drains(self, states: frozenset[int]) -> list[int]:
        names = {name for i, name in enumerate(self._functions.states) if i in states}
        flows = enumerate(self._functions.network.flows.values())
        return [i for i, flow in flows if flow.source in names and (flow.move or flow.target not in names)]


def _is_rough(equation: JaxprEqn) -> bool:
    corners = {*CORNERS, "sort", "reduce_max", "reduce_min"}
    return calls_back(equation) or any(
        is_jump(each) or (each.primitive.name in corners and reads_floats(each)) for each in nested(equation)
    )


@functools.lru_cache(maxsize=64)
def _fixed_times(jumps: Jumps, span: tuple[float, float]) -> list[float]:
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
