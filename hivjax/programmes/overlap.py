"""What several programmes do together to one parameter."""

import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax

from hivjax.core.network import added
from hivjax.programmes.smooth import least, share_met

MOST_NESTED = 6  # each set of them is a term


class Dose(NamedTuple):
    """A programme's effect, and the share of people who have it."""

    size: jax.Array
    coverage: jax.Array


def mean_ratio(overlap: str, doses: Sequence[Dose]) -> Any:
    """The parameter's mean over everybody, against its value in those whom no programme covers."""
    if overlap == "random" or len(doses) < 2:
        return math.prod(1 + (ratio - 1) * coverage for ratio, coverage in doses)
    if overlap == "additive":
        return 1 + mean_addition(overlap, [Dose(ratio - 1, coverage) for ratio, coverage in doses])
    # Multiply out each person's product of ratios: a set of programmes all cover those whom its least does.
    sets = (each for size in range(len(doses)) for each in itertools.combinations(doses, size + 1))
    return 1 + added(
        math.prod(dose.size - 1 for dose in each) * least([dose.coverage for dose in each]) for each in sets
    )


def mean_addition(overlap: str, doses: Sequence[Dose]) -> jax.Array:
    """Additions sum whoever gets them. Programmes that never share a person can run out of people, though."""
    total = added(size * coverage for size, coverage in doses)
    if overlap != "additive" or len(doses) < 2:
        return total
    return total * share_met(1.0, added(dose.coverage for dose in doses), sharpness=5)
