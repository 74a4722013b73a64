"""Where along a branch of endemic states the equilibria lie. Here members are the first axis.

Multiply a strain's infections by a factor. The steady states then form a branch, which leaves the state
without that strain and may fold back and forth in the factor, as in a backward bifurcation. It seldom folds
in the odds of infection, the ratio of the infected to the susceptible. So the odds are stepped through, and
the factor solved for. The model's own equilibria, stable or not, are where the factor crosses 1.
"""

from typing import NamedTuple

import numpy as np

from hivjax.analysis.field import Field, solve
from hivjax.analysis.strains import Strain

_LOWEST, _HIGHEST = -11, 5  # powers of ten of the odds
_STEPS_A_DECADE = {False: 3, True: 8}  # by whether the model has guards, which make for sharper turns
_HALVINGS = 14
_FEW_TARGETS = 4
_SHORTEST = 2**-10  # of a step
_MOST_STEPS = 14
_TOLERANCE = 1e-4  # the step that follows squares it
_NOISE = 1e-9  # in the factor


class Points(NamedTuple):
    """Points on branches. `base` numbers the branch, and `factor` is NaN where no point was found."""

    base: np.ndarray
    log_odds: np.ndarray
    x: np.ndarray
    factor: np.ndarray

    def take(self, rows: np.ndarray) -> "Points":
        return Points(*(each[rows] for each in self))


class Branches:
    """The branches on which `strain` rises from each of the states `bases`, of these `members`."""

    def __init__(self, field: Field, strain: Strain, members: np.ndarray, bases: np.ndarray) -> None:
        self.field, self.strain, self.members, self.bases = field, strain, members, bases
        roles = field.roles
        sources = {roles.cells.flows[name].source for name in strain.new} - {None, *strain.carriers}
        self.carriers = roles.cells.mask(strain.carriers) & field.active
        self.infected = self.carriers & roles.cells.mask(roles.infected)
        uninfected = set(roles.cells.states) - set(strain.carriers)
        self.susceptible = roles.cells.mask(sources or uninfected) & field.active

    def near_equilibria(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Members, states close enough to their equilibria for Newton's method, and members with a jump.

        Where the factor jumps across 1, a threshold in a rate stands in the place of an equilibrium.
        """
        points = self._march()
        for _ in range(_HALVINGS):
            first = np.flatnonzero(self._promising(points))
            if not len(first):
                break
            lower, upper = points.take(first), points.take(first + 1)
            known = points.take(np.where(np.isfinite(lower.factor), first, first + 1))
            middle = self._solve(known, (lower.log_odds + upper.log_odds) / 2)
            around = np.unique(np.clip(first[:, None] + np.arange(-1, 3), 0, len(points.base) - 1))
            points = _merge([points.take(around), middle])
        first = np.flatnonzero(self._promising(points))
        ends = points.take(np.union1d(first, first + 1))
        ends = ends.take(np.abs(ends.factor - 1) < 0.5)
        left, right = points.factor[first] - 1, points.factor[first + 1] - 1
        jumps = (left * right < 0) & (np.abs(left - right) > 1e-2) & self.field.roles.guarded
        return self.members[ends.base], ends.x, self.members[points.base[first[jumps]]]

    def _march(self) -> Points:
        count, longest = len(self.bases), 1 / _STEPS_A_DECADE[self.field.roles.guarded]
        carriers = self.carriers & self.field.fillable(self.members, self.bases)
        mix, number = np.ones(carriers.shape), np.ones(count)
        if len(self.field.roles.of(self.strain).targets) > _FEW_TARGETS:
            # Many groups have many modes of growth, and from an even mix Newton's method may make for any.
            mix, number = self.field.first_cases(self.members, self.bases, self.strain)
        size = self.bases[:, self.susceptible].sum(axis=1) / (mix * carriers * self.infected).sum(axis=1)
        seeded = self.bases + 10.0**_LOWEST * size[:, None] * mix * carriers
        last = Points(np.arange(count), np.full(count, float(_LOWEST)), seeded, 1 / number)
        found, reached, step = [], last.log_odds - longest, np.full(count, longest)
        on_branch = np.zeros(count, bool)
        while True:
            lost = reached >= last.log_odds + 3
            past = (last.log_odds > 1.5) & (last.factor > 10)  # with so few left to infect, it only grows
            if not len(rows := np.flatnonzero((reached < _HIGHEST) & ~lost & ~past)):
                return _merge(found)
            points = self._solve(last.take(rows), reached[rows] + step[rows])
            solved, change = np.isfinite(points.factor), np.abs(points.factor / last.factor[rows] - 1)
            retry = ~solved & on_branch[rows] & (step[rows] > _SHORTEST * longest) & (last.factor[rows] < 2)
            retry |= (step[rows] > longest) & ~(change < 0.05)
            kept = solved & ~retry
            for old, new in zip(last, points, strict=True):
                old[rows[kept]] = new[kept]
            found.append(points.take(~retry))
            reached[rows], on_branch[rows] = reached[rows] + ~retry * step[rows], solved | retry
            # Smooth rates give notice of a turn, so a level stretch is crossed in strides.
            limit = np.where((change < 2e-3) & (not self.field.roles.guarded), 1, longest)
            step[rows] = np.select(
                [retry, kept], [step[rows] / 4, np.minimum(3 * step[rows], limit)], longest
            )

    def _promising(self, points: Points) -> np.ndarray:
        """For each interval: whether the factor crosses 1 in it, or may do so unseen in a turn or a gap."""
        excess, joined = points.factor - 1, np.diff(points.base) == 0
        left, right = excess[:-1], excess[1:]
        crosses = (left * right <= 0) & (np.abs(left - right) > _NOISE)
        # Towards a gap the factor grows without limit.
        ends = (np.isnan(left) & (right < 0)) | (np.isnan(right) & (left < 0))
        before, here, after = (np.abs(each) for each in (excess[:-2], excess[1:-1], excess[2:]))
        depth = np.maximum(before, after) - here
        turns = (here <= np.minimum(before, after)) & (here < 4 * depth) & (depth > _NOISE)
        turns &= joined[:-1] & joined[1:] & ~crosses[:-1] & ~crosses[1:]
        return joined & (crosses | ends | np.append(turns, False) | np.append(False, turns))

    def _solve(self, known: Points, log_odds: np.ndarray) -> Points:
        """Newton's method for the state and the factor at these odds, from points nearby."""
        field, active, odds = self.field, self.field.active, 10.0**log_odds
        ratio = (1 + 10.0**known.log_odds) / (1 + odds)
        rise = ratio * 10.0 ** (log_odds - known.log_odds)
        x = known.x * np.where(self.carriers, rise[:, None], np.where(self.susceptible, ratio[:, None], 1))
        factor, solved = known.factor / np.where(known.log_odds > 0, ratio, 1), np.zeros(len(x), bool)
        rows, n = np.arange(len(x)), active.sum()
        for _ in range(_MOST_STEPS):
            near = field.near(self.members[known.base[rows]], x[rows], self.strain.new, factor[rows])
            constraint = self.infected[active] - odds[rows, None] * self.susceptible[active]
            gap = np.sum(constraint * near.y, axis=1)
            matrix = np.zeros((len(rows), n + 1, n + 1))
            matrix[:, :n, :n] = near.matrix - 1e-14 * near.fastest[..., None] * np.eye(n)
            matrix[:, :n, n], matrix[:, n, :n] = near.infections, near.fastest * constraint
            step = solve(matrix, -np.column_stack([near.residual, near.fastest[:, 0] * gap]))
            x[np.ix_(rows, active)] = near.moved(step[:, :n])
            factor[rows] += step[:, n]
            infected = near.y[:, self.infected[active]].sum(axis=1)
            solved[rows] = (near.error < _TOLERANCE) & (np.abs(gap) < _TOLERANCE * infected)
            rows = rows[~solved[rows] & np.isfinite(step).all(axis=1)]
            if not len(rows):
                break
        return Points(known.base, log_odds, x, np.where(solved, factor, np.nan))


def _merge(parts: list[Points]) -> Points:
    points = Points(*(np.concatenate(each) for each in zip(*parts, strict=True)))
    return points.take(np.lexsort((points.log_odds, points.base)))
