"""What is to be optimised, and on which grid."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from hivjax.control.constraints import Constraint
from hivjax.control.driver import Method
from hivjax.core.draws import Draws
from hivjax.core.model import Model
from hivjax.execution.hardware import Hardware
from hivjax.execution.schedules import Controls
from hivjax.solvers.tolerance import Tolerance


@dataclass(frozen=True)
class Specification:
    """Members whose `substeps` prove too few are given more, and slow ones go to the `fallback` method.

    `guess` holds some fields of `Searches` to begin with, over (..., strategy); a `start` for each draw
    overrides it. `searched` holds them all, over (..., strategy, draw), if the searches have been done.
    """

    model: Model
    draws: Draws
    strategies: tuple[str, ...]
    method: Method
    nodes: np.ndarray
    tolerance: float
    max_iterations: int
    keep: tuple[str, ...]
    costates: bool
    accuracy: Tolerance  # of the solver that checks each answer
    hardware: Hardware
    final_only: bool = False
    guess: Mapping[str, np.ndarray] = field(default_factory=dict)
    substeps: int = 1
    searched: Mapping[str, np.ndarray] | None = None
    fallback: Method | None = None
    constraints: tuple[Constraint, ...] = ()
    start: Controls | None = None
    starts: int = 1
    output_times: np.ndarray | None = None

    @property
    def members_per_draw(self) -> int:
        return len(self.strategies)

    @property
    def rough(self) -> bool:
        """A loose tolerance asks for speed, so grids start coarser and answers are not polished."""
        return self.tolerance >= 5e-5

    @property
    def room(self) -> int:
        """Nodes that the compiled programs have room for. Grids of a like size share them."""
        sizes = [*[81] * self.rough, *(192 * 4**k + 1 for k in range(16))]
        return next(size for size in sizes if size >= len(self.nodes))
