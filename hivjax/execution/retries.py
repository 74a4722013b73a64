"""Keeping one bad member from spoiling its tile."""

from collections.abc import Callable

import numpy as np

from hivjax.solvers.error_control import SOLVED, TOO_MANY_STEPS

Attempt = Callable[[np.ndarray, bool], int]  # (members, implicit) -> the outcome; it keeps what it solves


def solve_apart(members: np.ndarray, attempt: Attempt, draws: np.ndarray | None = None) -> dict[int, int]:
    """The outcome of each member that cannot be solved.

    A failed tile is halved until its members are of one draw. If that is stiff, each gets an implicit method.
    """
    draws = members if draws is None else draws
    if (outcome := attempt(members, False)) == SOLVED:
        return {}
    if len(distinct := np.unique(draws)) > 1:
        halves = (np.isin(draws, half) for half in np.array_split(distinct, 2))
        return {
            m: code for half in halves for m, code in solve_apart(members[half], attempt, draws[half]).items()
        }
    outcomes = {
        int(m[0]): attempt(m, True) if outcome == TOO_MANY_STEPS else outcome for m in members[:, None]
    }
    return {member: code for member, code in outcomes.items() if code != SOLVED}
