"""A control problem whose objective is an augmented Lagrangian (Powell, Hestenes and Rockafellar).

Constraints are charged for at each node and at the middle of each interval. At the nodes alone, a control
could zigzag about a bound on a state at no cost.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike

from hivjax.compiler.batching import over_members
from hivjax.compiler.runner import Packed, Runner, row, set_row
from hivjax.control.constraints import Bounded
from hivjax.control.problem import Adjoint, AtNode, Ending, Evaluation, Grid, Problem, StepBack, Substep
from hivjax.core.system import Arrays, System
from hivjax.core.variables import Variable, Variables
from hivjax.solvers.pieces import Ramp
from hivjax.solvers.tolerance import Integrals

_TOUCHING = 1e-4  # the share of a bound within which a level counts as at it


class Toll(NamedTuple):
    """By constraint, in the units of the objective and of the signed level. All zero where none applies."""

    multiplier: Any
    penalty: Any
    bound: Any
    reset: Any  # 1 if a total starts again from here
    before: Any  # 1 if the bound also holds just before, where a rate may jump
    after: Any


class Tallied(System):
    """A system with a further state for each bounded total, in which it builds up."""

    def __init__(self, inner: System, quantities: Sequence[Bounded]) -> None:
        vars(self).update(vars(inner))
        self._inner, self._quantities = inner, quantities
        self.fingerprint = f"{inner.fingerprint} tallying {quantities}"
        self.tallied = [i for i, each in enumerate(quantities) if each.is_total]
        self.states = inner.states + Variables(Variable(f"_tally{i}") for i in self.tallied)
        self.values = self.parameters + self.states

    @property
    def as_written(self) -> System:
        return self._inner.as_written

    def written_parameters(self, p: Arrays) -> Arrays:
        return self._inner.written_parameters(p)

    def initial_state(self, p: Arrays, given: Arrays) -> list[jax.Array]:
        return [*self._inner.initial_state(p, self._own(given)), *given[len(self._inner.states) :]]

    def slopes(self, totals: Sequence[str], *txup: Any) -> tuple[list[jax.Array], list[jax.Array], jax.Array]:
        (t, x, u, p), tallied = txup, [self._quantities[i] for i in self.tallied]
        changes, amounts, cost = self._inner.slopes(
            [*totals, *(q.name for q in tallied)], t, self._own(x), u, p
        )
        rises = (_summed(a, q.rows) for a, q in zip(amounts[len(totals) :], tallied, strict=True))
        return [*changes, *rises], amounts[: len(totals)], cost

    def terminal_cost(self, t: ArrayLike, x: Arrays, p: Arrays) -> jax.Array:
        return self._inner.terminal_cost(t, self._own(x), p)

    def levels(self, t: ArrayLike, x: Arrays, u: jax.Array, p: Arrays) -> jax.Array:
        """Each quantity, with its sign."""
        inner, own, states = self._inner, self._own(x), self.as_written.states
        tallies = dict(zip(self.tallied, x[len(own) :], strict=True))

        def level(i: int, quantity: Bounded) -> jax.Array:
            if quantity.is_total:
                return tallies[i]
            if quantity.name in states:
                return _summed(inner.states.join(own)[states.rows(quantity.name)], quantity.rows)
            return _summed(inner.output(quantity.name, t, own, inner.controls.split(u), p), quantity.rows)

        return jnp.stack([each.sign * level(i, each) for i, each in enumerate(self._quantities)])

    def after(self, toll: Toll, x: Arrays) -> list[jax.Array]:
        """The states, or their costates, across a toll's resets."""
        own = self._own(x)
        return [*own, *((1 - toll.reset[i]) * a for i, a in zip(self.tallied, x[len(own) :], strict=True))]

    def _own(self, x: Arrays) -> Arrays:
        return x[: len(self._inner.states)]


def _summed(cells: jax.Array, rows: tuple[int, ...]) -> jax.Array:
    cells = jnp.ravel(cells)
    return (cells if len(rows) == len(cells) else cells[np.array(rows)]).sum()


class Constrained(Problem):
    """`tolls` are over (node, the node's and then the next middle's constraints, member)."""

    parts = 2

    def __init__(
        self, system: Tallied, run: Runner, values: jax.Array, grid: Grid, limits: jax.Array, tolls: Toll
    ) -> None:
        super().__init__(system, run, jnp.pad(values, ((0, len(system.tallied)), (0, 0))), grid, limits)
        self.tallies = system
        self._tolls = jax.tree.map(lambda a: a.reshape(2 * len(a), -1, a.shape[-1]), tolls)

    def charge(self, t: ArrayLike, x: Arrays, u: jax.Array, p: Arrays, toll: Toll) -> jax.Array:
        """One member's."""
        applies = toll.penalty > 0
        excess = jnp.where(applies, self._worst(t, x, u, p, toll) - toll.bound, 0)
        is_slack = toll.multiplier + toll.penalty * excess <= 0
        excess = jnp.where(is_slack, -toll.multiplier / jnp.where(applies, toll.penalty, 1), excess)
        return jnp.sum(excess * (toll.multiplier + toll.penalty * excess / 2))

    def _worst(self, t: Any, x: Arrays, u: jax.Array, p: Arrays, toll: Toll) -> jax.Array:
        levels = self.tallies.levels(t, x, u, p)
        if self.system.switches.present:
            moment = 64 * jnp.finfo(u.dtype).eps * jnp.maximum(jnp.abs(t), 1)
            for holds, time in ((toll.before, t - moment), (toll.after, t + moment)):
                there = self.tallies.levels(jnp.where(holds.sum() > 0, time, t), x, u, p)
                levels = jnp.where((holds > 0) & (there > levels), there, levels)
        return levels

    def _part_of(self, k: jax.Array, i: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Which half of an interval a step is in, and its place there."""
        half = self.n_steps(k) // 2
        part = (i >= half).astype(half.dtype)
        return part, i - part * half

    def toll(self, k: jax.Array, i: jax.Array) -> Toll:
        part, i = self._part_of(k, i)
        return jax.tree.map(lambda a: jnp.where(i == 0, a, 0), row(self._tolls, 2 * k + part))

    def substep(self, k: jax.Array, i: jax.Array, controls: Ramp) -> Substep:
        (part, i), (start, end) = self._part_of(k, i), (row(self.grid.times, j) for j in (k, k + 1))
        ends = jnp.where(part > 0, (start + end) / 2, start), jnp.where(part > 0, end, (start + end) / 2)
        step = self._substep_between(*ends, self.substeps(k), i, controls)
        offset = (part.astype(start.dtype) + step.piece.offset) / 2
        return step._replace(piece=step.piece._replace(offset=offset, share=step.piece.share / 2))

    def advance(self, k: jax.Array, i: jax.Array, controls: Ramp, y: Packed[Integrals]) -> Packed[Integrals]:
        def charged(y: Integrals, step: Substep, toll: Toll) -> Integrals:
            t, fraction = step.beginning
            cost = y.cost + self.charge(t, y.x, step.controls(fraction), step.p, toll)
            return y._replace(x=self.tallies.after(toll, y.x), cost=cost)

        return super().advance(
            k, i, controls, self.run(charged, y, self.substep(k, i, controls), self.toll(k, i))
        )

    def retreat(
        self,
        step_back: StepBack,
        k: jax.Array,
        i: jax.Array,
        controls: Ramp,
        inside: Packed[Integrals],
        adjoint: Packed[Adjoint],
    ) -> Packed[Adjoint]:
        def pulled_back(adjoint: Adjoint, x: Arrays, step: Substep, toll: Toll) -> Adjoint:
            t, fraction = step.beginning
            by_x, by_u = jax.grad(self.charge, argnums=(1, 2))(t, x, step.controls(fraction), step.p, toll)
            costates = list(map(jnp.add, by_x, self.tallies.after(toll, adjoint.costates)))
            return Adjoint(costates, adjoint.early + (1 - fraction) * by_u, adjoint.late + fraction * by_u)

        adjoint = super().retreat(step_back, k, i, controls, inside, adjoint)
        return self.run(
            pulled_back, adjoint, inside.at(i, "x"), self.substep(k, i, controls), self.toll(k, i)
        )

    def final_cost(self, x: Arrays, u: jax.Array, ending: Ending) -> jax.Array:
        return super().final_cost(x, u, ending) + self.charge(ending.t, x, u, ending.p, ending.toll)

    def levels(self, found: Evaluation, u: AtNode) -> jax.Array:
        def at_start(x: Arrays, step: Substep, toll: Toll) -> jax.Array:
            t, fraction = step.beginning
            return self._worst(t, x, step.controls(fraction), step.p, toll)

        def in_interval(k: jax.Array, carry: Any) -> Any:
            controls = Ramp(u(k), u(k + 1))
            inside = self.retrace(k, controls, found.states, carry[0])
            both = [
                self.run(at_start, inside.at(i, "x"), self.substep(k, i, controls), self.toll(k, i)).value
                for i in (jnp.int32(0), self.n_steps(k) // 2)
            ]
            return inside, set_row(carry[1], k, jnp.concatenate(both))

        n, (t, p, toll) = self.grid.n, self.ending
        last = self.run(self._worst, t, found.states.at(n, "x"), u(n), p, toll).value
        every = jnp.tile(last, (len(self.grid.times), 2, 1))
        return lax.fori_loop(0, n, in_interval, (self.room_inside(), every))[1]

    def normals(self, found: Evaluation, u: jax.Array, levels: jax.Array) -> jax.Array:
        system = self.tallies

        def soon(t: jax.Array, x: Arrays, u: jax.Array, p: Arrays, h: jax.Array) -> jax.Array:
            """A bound on a state holds the controls through its rate of change."""
            changes = system.slopes((), t, x, system.controls.split(u), p)[0]
            ahead = [a + h * (b - lax.stop_gradient(b)) for a, b in zip(x, changes, strict=True)]
            return system.levels(t, ahead, u, p)

        def in_interval(k: jax.Array, normals: jax.Array) -> jax.Array:
            t, h, x = row(self.grid.times, k), row(self.widths, k) / 2, row(found.states.value.x, k)
            slopes = over_members(jax.jacrev(soon, argnums=2), t, x, row(u, k), self.tile.p, h)
            applies = row(self._tolls.penalty, 2 * k + 1) > 0
            is_active = applies & (row(touches, 2 * k) | row(touches, 2 * k + 1) | row(touches, 2 * k + 2))
            return set_row(normals, k, jnp.where(is_active[:, None], slopes, 0))

        multiplier, bound = self._tolls.multiplier, self._tolls.bound
        touches = (multiplier > 0) | (levels.reshape(bound.shape) > bound - _TOUCHING * jnp.abs(bound))
        return lax.fori_loop(
            0, self.grid.n, in_interval, jnp.zeros((len(u), bound.shape[1], *u.shape[1:]), u.dtype)
        )
