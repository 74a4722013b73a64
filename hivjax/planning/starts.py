"""Other starts for a plan's search, which by itself finds only the nearest optimum.

A probe is the policy with large changes in a few periods. It is judged by the Lagrangian, the goal plus each
limit's excess at its price. A policy within its limits that has the least Lagrangian is the best of all, so
a search starts again only where a probe does better. On a convex problem none can.
"""

import functools
import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hivjax.names import variable_of
from hivjax.planning.cliffs import distinct
from hivjax.planning.ensemble import Ensemble
from hivjax.planning.limits import Limits
from hivjax.planning.search import TOLERANCE, Found

_ROUNDS = 30
_MOST_BLOCKS, _MOST_CLIFFS = 24, 16
_MOST_BANDS = 8  # of one control's cells, since probes grow with the square of their number
_COARSE, _FINE, _FINEST = 3, 9, 33  # levels of effort
_WORTHWHILE = 2e-6  # of the goal
_NUDGES = np.array([-(2.0**-6), 2.0**-6, -(2.0**-10), 2.0**-10])  # these show a search that stalled at a kink
_AFFORDABLE = 2e6  # probes × draws × states × stops, which is a fraction of a second's work


class _Scores(NamedTuple):
    """By policy. One that cannot be solved has infinite scores."""

    goal: np.ndarray
    lagrangian: np.ndarray
    excess: np.ndarray  # over (policy, limit)

    @property
    def breach(self) -> np.ndarray:
        return np.where(self.excess > TOLERANCE, self.excess, 0).sum(axis=1) + np.where(
            np.isfinite(self.goal), 0, np.inf
        )


@dataclass
class Restarts:
    """Improves on a local optimum over one ensemble. `shift` is added to each limit's excess.

    It `is_rugged` once anything has shown that the problem has other optima. Until then, a large ensemble
    gets only the probes that change much of the plan at once. Probes are judged with error control, unless
    `estimate` gives their measures by fixed steps; where they lead is always judged so.
    """

    limits: Limits
    ensemble: Ensemble
    cliffs: Sequence[np.ndarray]
    solve: Callable[[np.ndarray], Found | None]
    is_rugged: bool = False
    shift: np.ndarray | float = 0.0
    estimate: Callable[[np.ndarray], Iterable[np.ndarray]] | None = None

    def improve(self, found: Found, starts: Sequence[np.ndarray] = ()) -> Found:
        found = self._best_of(found, starts)
        for _ in range(_ROUNDS):
            if (better := self._best_of(found, self._starts(found))) is found:
                return found
            found = better
        return found._replace(converged=False)

    @functools.cached_property
    def _bands(self) -> np.ndarray:
        """Over (band, programme): the neighbouring cells of a control that a probe changes together."""
        owners = np.array([variable_of(name) for name in self.ensemble.grid.programmes])
        by_control = [np.flatnonzero(owners == name) for name in dict.fromkeys(owners)]
        bands = [band for cells in by_control for band in np.array_split(cells, min(len(cells), _MOST_BANDS))]
        return np.array([np.isin(np.arange(len(owners)), band) for band in bands])

    def _best_of(self, found: Found, starts: Sequence[np.ndarray]) -> Found:
        rivals = [found, *filter(None, map(self.solve, starts))]
        if len(rivals) == 1:
            return found
        scores, groups = (
            self._score([each.policy for each in rivals], found, exactly=True),
            self.limits.groups,
        )

        def rank(index: int) -> tuple[int, float]:
            """By the limits left unmet, which are tried in order; then by the goal, or the nearest miss."""
            group = rivals[index].out_of_reach
            if group is None:
                unmet, value = 0, scores.goal[index]
            else:
                unmet, value = (
                    len(groups) - list(groups).index(group),
                    scores.excess[index, groups == group].max(),
                )
            return unmet, value - (index == 0) * _WORTHWHILE * abs(value)

        best = rivals[min((i for i in range(len(rivals)) if i == 0 or np.isfinite(scores.goal[i])), key=rank)]
        self.is_rugged |= best is not found
        return best

    def _starts(self, found: Found) -> list[np.ndarray]:
        grid, policy = self.ensemble.grid, found.policy
        periods = np.arange(grid.shape[0])
        blocks = np.array_split(periods, min(len(periods), _MOST_BLOCKS))
        thirds = np.array_split(periods, min(len(periods), 3))
        size = len(self.ensemble) * (grid.model.system.states.size + 2) * len(grid.stops)
        work = 2 * len(blocks) * len(self._bands) * size
        if _FINE * work > _AFFORDABLE and not self.is_rugged:
            coarse = self._score(
                [policy, *self._probes(policy, periods), *self._probes(policy, thirds[0])], found
            )
            if not (self._gains(coarse, found) > 0).any():
                return []
        n_levels = _FINE if _FINEST * work > _AFFORDABLE else _FINEST
        by_block = [self._probes(policy, block, n_levels) for block in blocks]
        spans = [periods, *thirds, np.concatenate(thirds[:2]), periods[len(thirds[0]) :]]
        broad = [self._probes(policy, span, _FINE) for span in spans if len(span)]
        probes = np.concatenate([[policy], *by_block, *broad])
        scores = self._score(probes, found)
        if not (self._gains(scores, found) > 0).any():
            return []
        self.is_rugged = True
        edges = np.cumsum([1, *map(len, by_block)])
        mixed = self._mixtures(
            probes, scores, [np.arange(*ends) for ends in itertools.pairwise(edges)], found
        )
        pool = np.concatenate([probes, mixed])
        scores = _Scores(*map(np.concatenate, zip(scores, self._score(mixed, found), strict=True)))
        return list(pool[self._promising(scores, found, len(probes))])

    def _probes(self, policy: np.ndarray, periods: np.ndarray, n_levels: int = _COARSE) -> np.ndarray:
        """In these periods: each band at each level, with the others as they are or off; and several."""
        grid = self.ensemble.grid
        now, levels = policy.reshape(grid.shape)[periods], np.linspace(0, 1, n_levels)
        fine = n_levels > _COARSE
        changes = [np.full_like(now, level) for level in levels]
        for mine in self._bands:
            sides = distinct(itertools.compress(self.cliffs, mine))
            edges = sides[:: 1 + len(sides) // _MOST_CLIFFS].ravel()
            changes += [np.where(mine, level, rest) for level in (*levels, *edges) for rest in (now, 0 * now)]
            if fine:
                changes += [np.clip(now + mine * nudge, 0, 1) for nudge in _NUDGES]
                changes += [np.where(mine, level, now) for level in 2.0 ** -np.arange(4, 11, 2)]
                if len(sides) > _MOST_CLIFFS:  # each draw has its own, and the nearest matter most
                    place = np.searchsorted(sides.mean(axis=1), now)
                    nearby = [sides.take(place + step, axis=0, mode="clip") for step in range(-4, 4)]
                    changes += [np.where(mine, pair[..., side], now) for pair in nearby for side in (0, 1)]
        if fine:
            pairs = [a | b for a, b in itertools.combinations(self._bands, 2)]
            changes += [np.where(pair, level, now) for pair in pairs for level in (0, 0.5, 1)]
        probes = np.tile(policy.reshape(grid.shape), (len(changes := np.unique(changes, axis=0)), 1, 1))
        probes[:, periods] = changes
        return grid.within_pace(probes.reshape(len(probes), -1))

    def _mixtures(
        self, probes: np.ndarray, scores: _Scores, blocks: Sequence[np.ndarray], found: Found
    ) -> np.ndarray:
        """Policies that take a probe in each of several blocks of periods, as if their effects added up."""
        changes, merit, mixed = probes - found.policy, self._merit(scores, found), [0 * found.policy]
        gains = merit[0] - merit
        for table in (gains, np.where(scores.breach <= scores.breach[0], gains, -np.inf)):
            picks = np.array([block[table[block].argmax()] for block in blocks])
            picks = picks[np.argsort(-table[picks])][: (table[picks] > 0).sum()]
            mixed += list(np.cumsum(changes[picks], axis=0))
        if self.limits.items:  # prices may be zero, or wrong for changes so large
            solved = [block[np.isfinite(scores.goal[block])] for block in blocks]
            frontier = _frontier(scores.goal, scores.excess.sum(axis=1), [b for b in solved if len(b)])
            mixed += [changes[picks].sum(axis=0) for picks in frontier]
        return self.ensemble.grid.within_pace(np.unique(np.clip(found.policy + mixed, 0, 1), axis=0))

    def _promising(self, scores: _Scores, found: Found, n_probes: int) -> list[int]:
        """The best by the Lagrangian, and those on either side of the limits that are best by the goal."""
        merit, breach, index = self._merit(scores, found), scores.breach, np.arange(len(scores.goal))
        hopeful, is_mixed = self._gains(scores, found) > 0, index >= n_probes
        is_past = (breach > 0) & (scores.goal < scores.goal[0])
        contests = [
            (merit, hopeful),
            (merit, hopeful & ~is_mixed & (breach == 0)),
            (scores.goal, (breach == 0) & (hopeful | (scores.goal < scores.goal[0]))),
            (scores.goal, (breach == 0) & hopeful & is_mixed),
            (breach, is_past & hopeful & is_mixed),
            (merit, is_past & hopeful & (breach <= np.median(breach[hopeful]) if hopeful.any() else False)),
        ]
        return list(
            dict.fromkeys(int(index[among][by[among].argmin()]) for by, among in contests if among.any())
        )

    def _merit(self, scores: _Scores, found: Found) -> np.ndarray:
        return scores.lagrangian if found.out_of_reach is None else scores.breach

    def _gains(self, scores: _Scores, found: Found) -> np.ndarray:
        """On the first policy, beyond what is too little to pursue."""
        merit = self._merit(scores, found)
        size = max(abs(merit[0]), 1e-3 * float(np.median(np.abs(merit[np.isfinite(merit)]))))
        gains = merit[0] - merit
        if not found.converged and found.out_of_reach is None:  # its prices cannot be trusted
            gains = np.where(scores.breach == 0, np.fmax(gains, scores.goal[0] - scores.goal), gains)
        return gains - _WORTHWHILE * size

    def _score(
        self, policies: Sequence[np.ndarray] | np.ndarray, found: Found, *, exactly: bool = False
    ) -> _Scores:
        """Fixed steps that suit one policy may be unstable under another, so no choice rests on them."""
        limits, policies = self.limits, np.asarray(policies)
        is_exact = exactly or self.estimate is None
        tried = self.ensemble.try_each(policies, limits.measures) if is_exact else self.estimate(policies)  # type: ignore
        exact, smooth = np.full((2, len(policies), 1 + len(limits.items)), np.inf)
        for index, values in enumerate(tried):
            if np.isfinite(values).all():
                exact[index] = smooth[index] = limits.exact(values)
                if len(self.ensemble) > 1 and not limits.is_of_means:  # prices belong to the smooth problem
                    smooth[index] = limits.smooth(values)[0]
        lagrangian = smooth[:, 0] + np.where(np.isfinite(smooth), smooth, 0)[:, 1:] @ found.prices
        return _Scores(exact[:, 0], lagrangian, exact[:, 1:] + self.shift)


def _frontier(goal: np.ndarray, use: np.ndarray, blocks: Sequence[np.ndarray]) -> Iterator[list[int]]:
    """Choices of one probe a block, from the least use of the limits upwards, best value first."""
    picks = [int(block[np.lexsort((goal[block], use[block]))[0]]) for block in blocks]

    def upgrade(pick: int, block: np.ndarray) -> tuple[float, int]:
        more = np.maximum(use[block] - use[pick], 1e-12)
        value = np.where(use[block] >= use[pick], (goal[pick] - goal[block]) / more, 0)
        # Of probes in line with each other, the furthest.
        best = np.where(value >= value.max() * (1 - 1e-6), more, 0).argmax()
        return float(value.max()), int(block[best])

    offers = [upgrade(pick, block) for pick, block in zip(picks, blocks, strict=True)]
    while offers:
        yield list(picks)
        place = max(range(len(offers)), key=lambda i: offers[i][0])
        if offers[place][0] <= 0:
            return
        picks[place] = offers[place][1]
        offers[place] = upgrade(picks[place], blocks[place])
