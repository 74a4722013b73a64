"""The draws that a plan is made on, and those that are held out to judge it."""

from collections import Counter
from dataclasses import replace
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from hivjax.core.draws import Draws, read_draws
from hivjax.core.parts import finite_number
from hivjax.errors import HivjaxError, SolveError, warn
from hivjax.execution.hardware import Hardware
from hivjax.execution.results import commonest
from hivjax.planning.ensemble import Ensemble
from hivjax.planning.grid import PolicyGrid
from hivjax.planning.results import HELD_OUT, OWN
from hivjax.status import OK

MAX_DRAWS = 20_000


class DrawSets(NamedTuple):
    by_use: dict[str, Ensemble]  # those that can be solved
    central: Ensemble  # the own draws' medians
    uses: pd.DataFrame  # of every draw

    @property
    def own(self) -> Ensemble:
        return self.by_use[OWN]

    @property
    def judged_on(self) -> str:
        return HELD_OUT if HELD_OUT in self.by_use else OWN


def set_aside(holdout: Any, seed: int, count: int) -> np.ndarray:
    """Which of `count` draws are held out. None are, if `holdout` is other draws."""
    share = finite_number(holdout, "holdout") if isinstance(holdout, Real) else 0
    if not 0 <= share < 1:
        raise HivjaxError(f"holdout is {share:g}; give a share from 0 to below 1, or other draws")
    return np.random.default_rng(seed).permutation(count) < int(share * count + 1e-9)


def split(
    grid: PolicyGrid, draws: Any, holdout: Any, seed: int, hardware: Hardware, *, has_targets: bool
) -> DrawSets:
    members = read_draws(grid.model, draws)
    if isinstance(holdout, Real) or holdout is None:
        aside = set_aside(holdout, seed, len(members))
        sets = {OWN: members[~aside], HELD_OUT: members[aside]} if aside.any() else {OWN: members}
    else:
        sets = {OWN: members, HELD_OUT: read_draws(grid.model, holdout)}
    if (count := sum(map(len, sets.values()))) > MAX_DRAWS:
        raise HivjaxError(f"{count:,} draws are past a plan's limit of {MAX_DRAWS:,}; some hundreds will do")
    ensembles, uses = {}, []
    for use, given in sets.items():
        ensemble, status = Ensemble.after_history(grid, given, hardware, has_targets=has_targets)
        labels = ensemble.draws.labels
        uses.append(
            pd.DataFrame({"draw": labels, "use": np.where(status == OK, use, "failed"), "status": status})
        )
        if (status == OK).any():
            ensembles[use] = ensemble if (status == OK).all() else ensemble[status == OK]
    table = pd.concat(uses, ignore_index=True)
    reasons = Counter(table["status"][table["status"] != OK])
    if OWN not in ensembles:
        raise SolveError(f"model {grid.model.name!r} could not be solved: {next(iter(reasons))}")
    if reasons:
        warn(f"{reasons.total()} of {count} draws failed and are left out of the plan: {commonest(reasons)}")
    if count == 1:
        return DrawSets(ensembles, ensembles[OWN], table)
    medians = _medians(sets[OWN], uses[0]["status"] == OK)
    central, status = Ensemble.after_history(grid, medians, hardware, has_targets=has_targets)
    if status[0] != OK:
        raise SolveError(f"the medians of the draws could not be solved: {status[0]}")
    return DrawSets(ensembles, central, table)


def _medians(draws: Draws, solved: Any) -> Draws:
    columns = {name: np.median(x[np.asarray(solved)], keepdims=True) for name, x in draws.columns.items()}
    return replace(draws, columns=columns, labels=None)
