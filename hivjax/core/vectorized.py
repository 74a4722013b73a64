"""A large model that was written as scalars, seen as one with a single vector of states."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax.typing import ArrayLike

from hivjax.compiler.reroll import reroll
from hivjax.core.axes import Axis
from hivjax.core.system import Arrays, System
from hivjax.core.variables import Variable, Variables

MOST_SCALARS = 48  # states; past this, code for each takes long to compile, and arrays run faster
STATES = "_states"


def for_solvers(system: System) -> System:
    """The same equations. Only the arrays that `x`, `u` and `p` come in may differ."""
    is_large = not system.axes and len(system.states) > MOST_SCALARS and not system.switches.thresholds
    return Vectorized(system) if is_large else system


class Vectorized(System):
    """Each of `x`, `u` and `p` is a list of one vector, whose cells keep their order."""

    def __init__(self, scalars: System) -> None:
        vars(self).update(vars(scalars))
        self._scalars, self.fingerprint = scalars, scalars.fingerprint + " as vectors"
        self.states, self.controls, self.parameters = (
            Variables([Variable(name, (Axis(name, group.cells),), (group.size,))] if group else [])
            for name, group in (
                (STATES, scalars.states),
                ("_controls", scalars.controls),
                ("_parameters", scalars.parameters),
            )
        )
        self.values = self.parameters + self.states
        self.reported = self.states + Variables(scalars.reported[name] for name in self.outputs)

    @property
    def as_written(self) -> System:
        return self._scalars

    def written_parameters(self, p: Arrays) -> Arrays:
        return self._scalars.parameters.split(*p) if p else p

    def initial_state(self, p: Arrays, given: Arrays) -> list[jax.Array]:
        scalars = self._scalars
        return self._run(
            lambda t, x, u, p: [scalars.states.join(scalars.initial_state(p, x))], 0.0, given, [], p
        )

    def slopes(self, totals: Sequence[str], *txup: Any) -> tuple[list[jax.Array], list[jax.Array], jax.Array]:
        def joined(*txup: Any) -> tuple[list[jax.Array], list[jax.Array], jax.Array]:
            changes, amounts, cost = self._scalars.slopes(totals, *txup)
            return [self._scalars.states.join(changes)], amounts, cost

        return self._run(joined, *txup)

    def terminal_cost(self, t: ArrayLike, x: Arrays, p: Arrays) -> jax.Array:
        return self._run(lambda t, x, u, p: self._scalars.terminal_cost(t, x, p), t, x, [], p)

    def output(self, name: str, t: ArrayLike, x: Arrays, u: Arrays, p: Arrays) -> jax.Array:
        return self._run(functools.partial(self._scalars.output, name), t, x, u, p)

    def _run(self, function: Callable[..., Any], t: ArrayLike, *vectors: Arrays) -> Any:
        groups = self._scalars.states, self._scalars.controls, self._scalars.parameters

        def of_vectors(t: ArrayLike, *vectors: Arrays) -> Any:
            return function(
                t, *(group.split(*v) if v else [] for group, v in zip(groups, vectors, strict=True))
            )

        return reroll(of_vectors, t, *vectors)
