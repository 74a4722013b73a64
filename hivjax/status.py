"""What a member's `status` says, for the packages that write it and those that read it without JAX."""

from collections.abc import Collection, Sequence

import numpy as np

OK = "ok"
CANNOT_MEET = "cannot meet "  # how the status begins when a bound is out of reach
STARTS_NEGATIVE = "a starting value works out negative; check the parameters that it depends on"
NO_CONTROLS = "its controls are missing"


def cannot_meet(status: np.ndarray) -> np.ndarray:
    """The members that are as near to a bound as they can be, and not within it."""
    found = status != OK
    found[found] = [str(each).startswith(CANNOT_MEET) for each in status[found]]
    return found


def excused_members(status: np.ndarray, strategies: Sequence[str], references: Collection[str]) -> np.ndarray:
    """Over (strategy, draw): where a reference breaks a bound. The others can still be set against it."""
    return cannot_meet(status) & np.array([name in references for name in strategies])[:, None]
