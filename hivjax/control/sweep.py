"""Pontryagin's forward-backward sweep."""

from dataclasses import dataclass
from typing import ClassVar

import jax

from hivjax.compiler.runner import Packed
from hivjax.control import hamiltonian
from hivjax.control.driver import Point, Proposal, tried
from hivjax.control.hamiltonian import Descent
from hivjax.control.problem import Problem, costate_step


@dataclass(frozen=True)
class Sweep:
    """Integrate the costates backwards, then move each control to the Hamiltonian's minimum.

    The textbook sweep averages old and new controls, which is slow on easy problems and cycles on hard
    ones. This one takes the whole step, tethered to the old control by a Barzilai-Borwein estimate of the
    curvature that the Hamiltonian misses, and the driver shortens a step that is worse than the last ten.
    """

    memory: ClassVar[int] = 10
    pauses: ClassVar[tuple[int, ...]] = (2, 16)
    step_back = staticmethod(costate_step)

    def init(self, problem: Problem, u: jax.Array) -> Packed[Descent]:
        return problem.blank(hamiltonian.no_descent(problem))

    def propose(self, problem: Problem, point: Point, state: Packed[Descent]) -> Proposal:
        at = point.found, tried(point.controls), point.shapes
        descents = hamiltonian.minimise(problem, *at, point.stiffness, point.wanted, state)
        return Proposal(lambda k: descents.at(k, "step"), descents)
