"""The time-scaling transformation, for switches that a fixed grid holds back.

A jump that falls between two nodes is blurred, which costs something. So each switch rests on a node, and a
group that should move a long way together, such as both ends of a break in treatment, stays where it is.
Here time is a state, and the pace at which it passes is one more control. Switches then move with their
nodes, under the same feedback that keeps Newton's other steps on course.

The model of Adams et al. (2004) needs this. It is used when refining gains and yet does not lower the error,
for eight members at a time, and takes about 40 s more to compile. After five such refinements a member is
marked "grid too coarse".
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from hivjax.compiler.programs import Recipe, stored_program
from hivjax.control import driver, newton
from hivjax.control.job import Optimization
from hivjax.control.problem import MAX_SUBSTEPS, Grid, Problem
from hivjax.control.searches import FEW, Searches, interpolate
from hivjax.core.switches import Switches
from hivjax.core.system import Arrays, System
from hivjax.core.variables import Variable, Variables
from hivjax.execution.hardware import on_device, runner

_SLOWEST, _FASTEST = 0.2, 2.0
_ITERATIONS = 100
# As shares of the objective's size: for a pace of 0 or 2 throughout, and for ending a whole span late.
_PRICE_OF_PACE, _PRICE_OF_LATENESS = 1e-2, 1e5


class _Clock(NamedTuple):
    """The parameters that `Clocked` adds."""

    first: Any
    last: Any
    price_of_pace: Any
    price_of_lateness: Any


class Clocked(System):
    """As much of a system as a `Problem` reads. Its last control is the pace, and its last state is how far
    its time is ahead of the grid's, which rounds less than a calendar year would."""

    def __init__(self, inner: System) -> None:
        vars(self).update(vars(inner))
        self._inner, self.fingerprint = inner, f"{inner.fingerprint} clocked"
        self.states = inner.states + Variables([Variable("_lead")])
        self.controls = inner.controls + Variables([Variable("_pace")])
        self.parameters = inner.parameters + Variables(Variable(f"_{name}") for name in _Clock._fields)
        self.values = self.parameters + self.states

    @property
    def switches(self) -> Switches:
        return self._inner.switches

    def initial_state(self, p: Arrays, given: Arrays) -> list[jax.Array]:
        return [*self._inner.initial_state(self._parts(p)[0], given[:-1]), given[-1]]

    def slopes(self, totals: Sequence[str], *txup: Any) -> tuple[list[jax.Array], list[jax.Array], jax.Array]:
        t, (*x, lead), (*u, pace), (p, clock) = *txup[:3], self._parts(txup[3])
        changes, _, cost = self._inner.slopes((), jnp.clip(t + lead, clock.first, clock.last), x, u, p)
        cost = pace * cost + clock.price_of_pace * (pace - 1) ** 2
        return [*(pace * each for each in changes), pace - 1], [], cost

    def terminal_cost(self, t: ArrayLike, x: Arrays, p: Arrays) -> jax.Array:
        p, clock = self._parts(p)
        return self._inner.terminal_cost(t, x[:-1], p) + clock.price_of_lateness * x[-1] ** 2

    def _parts(self, p: Arrays) -> tuple[Arrays, _Clock]:
        return p[: len(self._inner.parameters)], _Clock(*p[len(self._inner.parameters) :])


class Course(NamedTuple):
    """One member's controls, over (node, control), on a grid of its own."""

    nodes: np.ndarray
    controls: np.ndarray

    def resolved_by(self, nodes: np.ndarray) -> np.ndarray:
        """Those nodes, with intervals halved until each is about as short as its own are there."""
        while (is_wide := np.diff(np.searchsorted(self.nodes, nodes)) > 2).any():
            nodes = np.union1d(nodes, ((nodes[:-1] + nodes[1:]) / 2)[is_wide])
        return nodes


def suits(job: Optimization) -> bool:
    """Constraints and rates that jump are tied to their nodes, and a method that was named stays pure."""
    switches = job.model.system.switches
    is_tied = job.constraints or switches.present or switches.thresholds
    return not is_tied and newton.Newton() in (job.method, job.fallback)


def slide(found: Searches[Optimization], members: np.ndarray) -> dict[int, Course]:
    """For a `FEW` members at most. Those that gain nothing are left out."""
    if not len(members):
        return {}
    job, padded = found.job, np.resize(members, FEW)
    system, (strategies, draws) = job.model.system, np.divmod(padded, len(job.draws))
    (first, last), ones = job.model.span, np.ones(FEW)
    price = found["scale"][padded] / (last - first)
    clock = _Clock(
        first * ones, last * ones, _PRICE_OF_PACE * price, _PRICE_OF_LATENESS * price / (last - first)
    )
    p, x0 = np.split(job.draws.values(draws), [system.parameters.size])
    values = np.vstack([p, *clock, x0, 0 * ones])
    limits = np.concatenate([found.limits[..., strategies], [[_SLOWEST * ones], [_FASTEST * ones]]], axis=1)
    room = found.narrow_room
    start = np.pad(
        found["controls"][..., padded], ((0, room - len(job.nodes)), (0, 1), (0, 0)), constant_values=1
    )
    grid = found.grid(min(2 * int(found["substeps"][members].max()), MAX_SUBSTEPS), room)

    search = _program(Clocked(system.varying(job.draws.columns)), on_cpu=job.hardware.on_cpu)
    with on_device(job.hardware.devices[0]):
        ends = search(*(each.astype(found.dtype) for each in (values, limits, start)), grid, found.aim)
    objectives, controls = (np.asarray(each, float) for each in ends)
    paths = {}
    for lane in np.flatnonzero(objectives[: len(members)] < found["objective"][members]).tolist():
        *own, pace = controls[: len(job.nodes), :, lane].T
        passed = np.append(0, (np.diff(job.nodes) * (pace[:-1] + pace[1:])).cumsum())
        nodes = np.append(first + (last - first) * passed[:-1] / passed[-1], last)
        paths[int(members[lane])] = Course(nodes, np.stack(own, axis=1))
    return paths


def adopt(found: Searches[Optimization], paths: dict[int, Course]) -> None:
    """On a grid that resolves the paths. An unstable arc may not survive the change of grid, so each is
    searched from first, and a member that ends no better than it was is put back as it was."""
    members = np.array(list(paths), int)
    before = {name: array[..., members] for name, array in found.items()}
    for member, path in paths.items():
        found["controls"][..., member] = interpolate(path.controls, path.nodes, found.job.nodes)
    found.run(members)
    is_worse = ~(found["objective"][members] < before["objective"])
    for name, array in before.items():
        found[name][..., members[is_worse]] = array[..., is_worse]


@stored_program
def _program(system: Clocked, *, on_cpu: bool) -> Recipe:
    def search(values: jax.Array, limits: jax.Array, u: jax.Array, grid: Grid, aim: driver.Aim) -> Any:
        problem = Problem(system, runner(system, wide=False, on_cpu=on_cpu), values, grid, limits)
        start = driver.Start(u, problem.tile.zero.astype(np.int32), problem.tile.zero)
        end, _ = driver.improve(problem, newton.Newton(), start, aim, _ITERATIONS)
        return end.found.objective, end.controls.value.tried

    return Recipe(search, on_cpu=on_cpu, large=True)
