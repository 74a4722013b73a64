"""Pseudo-arclength continuation, of many branches at once. Here members are the first axis.

Each step goes along the tangent, and Newton's method returns to the branch at right angles to it, so a fold
is like any other point. Lengths and angles are in the units of `ModelFamily.scale`.
"""

from typing import NamedTuple

import numpy as np

from hivjax.analysis.family import ModelFamily
from hivjax.analysis.field import solve

MOST_STEPS = 1000  # each way from a seed
FAINT = 1e-10  # of a state's typical size: so few new cases are the end of a branch
_TOLERANCE, _MOST_ITERATIONS = 1e-7, 7  # the last of Newton's steps squares it
_FIRST, _LONGEST, _SHORTEST = 0.1, 3.0, 1e-8
_PAST_CORNER, _FROM_CORNER = 2e-6, 5e-5
_ACROSS, _LEAST_COSINE = 1e-2, 0.95
# In a step: of the range, of a typical size, and of a state.
_MOST_POSITION, _MOST_SHARE, _MOST_FALL = 0.025, 0.05, 0.75
_EMPTY, _AT_END, _UNBOUNDED = 1e-7, 1e-7, 1e8


class Corrected(NamedTuple):
    """`points` is NaN where Newton's method failed. `orientation` is constant along a branch."""

    points: np.ndarray
    tangent: np.ndarray
    orientation: np.ndarray


class Arc(NamedTuple):
    """One member's branch. `corners` is 0 or 1 where the chord from a point starts or ends on a corner."""

    member: int
    points: np.ndarray
    corners: np.ndarray
    lost_at: float = np.nan  # the position past which it could not be followed


def correct(
    family: ModelFamily,
    members: np.ndarray,
    guess: np.ndarray,
    normal: np.ndarray,
    scale: np.ndarray,
    tolerance: np.ndarray | float = _TOLERANCE,
) -> Corrected:
    """The equilibria on the planes through `guess` that are at right angles to `normal`."""
    points, rows = guess.copy(), np.flatnonzero(np.isfinite(guess + normal).all(axis=1))
    found = Corrected(np.full(guess.shape, np.nan), np.full(guess.shape, np.nan), np.zeros(len(guess)))
    for _ in range(_MOST_ITERATIONS):
        if not len(rows):
            break
        residual, slopes, free = _balanced(family, members[rows], points[rows], scale[rows])
        matrix = np.concatenate([slopes, normal[rows, None]], axis=1)
        step = solve(matrix, -np.column_stack([residual, np.zeros(len(rows))])) * free
        moved, size = points[rows] + step * scale[rows], np.abs(step).max(axis=1)
        points[rows] = np.where(np.abs(moved) < 1e-14 * scale[rows], 0, moved)
        if (done := size <= np.broadcast_to(tolerance, len(guess))[rows]).any():
            tangent, orientation = _tangent(matrix[done])
            for whole, part in zip(
                found, (points[rows[done]], tangent * free[done], orientation), strict=True
            ):
                whole[rows[done]] = part
        rows = rows[~done & (size < 1)]
    return found


def on_chord(
    family: ModelFamily, members: np.ndarray, first: np.ndarray, last: np.ndarray, share: np.ndarray
) -> np.ndarray:
    """The points of a branch that lie a `share` of the way between neighbouring points of it."""
    scale = family.scale(members, (first + last) / 2)
    guess = first + share[:, None] * (last - first)
    return correct(family, members, guess, _unit((last - first) / scale), scale).points


def across(family: ModelFamily, members: np.ndarray, points: np.ndarray, along: np.ndarray) -> np.ndarray:
    """A point of the other branch that passes through each of these, on a branch that runs `along`."""
    scale = family.scale(members, points)
    slopes = np.nan_to_num(_balanced(family, members, points, scale)[1], posinf=0, neginf=0)
    normal = np.linalg.svd(np.concatenate([slopes, _unit(along / scale)[:, None]], axis=1))[2][:, -1]
    return correct(family, members, points + _ACROSS * normal * scale, normal, scale).points


def beside_chord(
    point: np.ndarray, first: np.ndarray, last: np.ndarray, scale: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The share of the way along a chord that is nearest to `point`, and the distance, in chord lengths."""
    chord, offset = (last - first) / scale, (point - first) / scale
    length = np.linalg.norm(chord, axis=-1)
    share = np.sum(chord * offset, axis=-1) / length**2
    return share, np.linalg.norm(offset - share.clip(0, 1)[..., None] * chord, axis=-1) / length


def follow(family: ModelFamily, members: np.ndarray, seeds: np.ndarray) -> list[Arc]:
    """The branch through each seed, both ways, until it leaves the range or the non-negative region."""
    walk = _Walk(family, members, seeds)
    for _ in range(MOST_STEPS):
        if not len(rows := np.flatnonzero(walk.going)):
            break
        walk.advance(rows)
    walk.lost |= walk.going
    rows, points, cornered = (np.concatenate(each) for each in zip(*walk.trail, strict=True))
    order, cuts = np.argsort(rows, kind="stable"), np.cumsum(np.bincount(rows))[:-1]
    points, cornered, arcs = np.split(points[order], cuts), np.split(cornered[order], cuts), []
    for ahead, member in enumerate(members):
        back = ahead + len(members)
        kept = slice(0 if walk.closed[ahead] else None)
        joined = np.concatenate([points[back][:0:-1][kept], points[ahead]])
        behind, onward = (
            np.where(cornered[back][:0:-1][kept], 1, np.nan),
            np.where(cornered[ahead][1:], 0, np.nan),
        )
        corners = np.concatenate([behind, onward, [np.nan]])
        lost = [points[row][-1, -1] for row in (ahead, back)[: 2 - walk.closed[ahead]] if walk.lost[row]]
        arcs.append(Arc(int(member), joined, corners, *lost[:1]))
    return arcs


class _Walk:
    """A row for each seed going one way, then one for each going the other. Tangents are not scaled."""

    def __init__(self, family: ModelFamily, members: np.ndarray, seeds: np.ndarray) -> None:
        scale = family.scale(members, seeds)
        slopes = np.nan_to_num(_balanced(family, members, seeds, scale)[1], posinf=0, neginf=0)
        null = np.linalg.svd(slopes)[2][:, -1]
        start = correct(family, members, seeds, null * np.where(null[:, -1:] < 0, -1, 1), scale)
        self.family, self.members, self.seeds = family, np.tile(members, 2), np.tile(seeds, (2, 1))
        self.points = self.seeds.copy()
        self.tangent = np.concatenate([start.tangent * scale, -start.tangent * scale])
        self.first_tangent = self.tangent.copy()
        self.orientation = np.concatenate([start.orientation, -start.orientation])
        self.length = np.full(len(self.points), _FIRST)
        self.going = np.isfinite(self.tangent.sum(axis=1))
        self.lost = ~self.going
        self.closed = np.zeros(len(self.points), bool)
        self.trail = [(np.arange(len(self.points)), self.seeds, np.zeros(len(self.points), bool))]

    def advance(self, rows: np.ndarray) -> None:
        family, members, here = self.family, self.members[rows], self.points[rows]
        scale = family.scale(members, here)
        tangent = _unit(self.tangent[rows] / scale)
        emptying = (here[:, :-1] <= _EMPTY * scale[:, :-1]) & (tangent[:, :-1] < 0)
        length = np.minimum(self.length[rows], self._longest(members, here, tangent * scale, emptying))
        orientation = self.orientation[rows]
        if (cornered := self.length[rows] < _SHORTEST).any():
            tangent[cornered] = self._round_corner(rows[cornered], tangent[cornered], scale[cornered])
            length[cornered] = _FROM_CORNER

        # The last step lands on the end of the range.
        end = (tangent[:, -1] > 0).astype(float)
        to_end = np.abs((end - here[:, -1]) / (tangent * scale)[:, -1])
        lands, length = to_end <= length, np.fmin(length, to_end)
        guess = np.maximum(here + length[:, None] * tangent * scale, 0)
        guess[lands, -1] = end[lands]
        normal = np.where(lands[:, None], np.sign(tangent) * np.eye(len(tangent.T))[-1], tangent)
        found = correct(family, members, guess, normal, scale, np.minimum(_TOLERANCE, 0.01 * length))
        found.points[lands, -1] = end[lands]

        miss = np.linalg.norm((found.points - guess) / scale, axis=1) / np.minimum(0.15 * length, 0.05)
        negative = found.points[:, :-1] < -1e-12 * scale[:, :-1]
        good = (miss <= 1) & (np.sum(found.tangent * tangent, axis=1) > _LEAST_COSINE)
        good &= ~negative.any(axis=1) & (np.abs(found.points[:, -1] - 0.5) <= 0.5)
        # A change of orientation is a leap to another branch, unless that one crosses right here.
        good &= (found.orientation == orientation) | (length < 1e-4)

        grown = np.maximum(self.length[rows], length * np.where(miss < 0.1, 3, np.where(miss < 0.4, 1.5, 1)))
        self.length[rows] = np.where(good, np.minimum(grown, _LONGEST), length / 4)
        stuck = ~good & cornered
        self.lost[rows] = stuck & ~emptying.any(axis=1)
        leaves = emptying & (found.points < -10 * _TOLERANCE * scale)[:, :-1]
        self.going[rows] = ~stuck & ~leaves.any(axis=1)
        self._accept(rows[good], Corrected(*(each[good] for each in found)), scale[good], cornered[good])

    def _accept(self, rows: np.ndarray, found: Corrected, scale: np.ndarray, cornered: np.ndarray) -> None:
        points, tangent = found.points.clip(0), found.tangent
        typical = self.family.typical[self.members[rows]]
        share, distance = beside_chord(self.seeds[rows], self.points[rows], points, scale)
        same_way = np.sum(_unit(self.first_tangent[rows] / scale) * tangent, axis=1) > 0.8
        self.closed[rows] = closed = (share > 0) & (share <= 1) & (distance < 0.1) & same_way
        points[closed] = self.seeds[rows[closed]]
        self.points[rows], self.tangent[rows] = points, tangent * scale
        self.orientation[rows] = found.orientation
        self.trail.append((rows, points, cornered))

        y, position, onward = points[:, :-1], points[:, -1], tangent[:, -1]
        dies_out = (
            self.family.targets & (y < FAINT * typical) & (tangent[:, :-1] < -1e3 * np.abs(onward[:, None]))
        )
        at_end = np.where(onward > 0, 1 - position, position) < _AT_END
        unbounded = y.max(axis=1, initial=0) > _UNBOUNDED * typical.max(axis=1, initial=0)
        self.going[rows] = ~(closed | dies_out.any(axis=1) | at_end | unbounded)

    def _longest(
        self, members: np.ndarray, points: np.ndarray, slope: np.ndarray, emptying: np.ndarray
    ) -> np.ndarray:
        """The step that still draws a smooth curve, and that nears an empty state without passing it."""
        y, typical = points[:, :-1], self.family.typical[members]
        most = np.where(y < 2 * typical, _MOST_SHARE * typical, np.inf)
        most = np.where((slope[:, :-1] < 0) & ~emptying, np.minimum(most, _MOST_FALL * y), most)
        return (np.column_stack([most, np.full(len(y), _MOST_POSITION)]) / np.abs(slope)).min(axis=1)

    def _round_corner(self, rows: np.ndarray, tangent: np.ndarray, scale: np.ndarray) -> np.ndarray:
        """The tangent on the far side. It may double back, so only the orientation tells its sign."""
        beyond = np.maximum(self.points[rows] + _PAST_CORNER * tangent * scale, 0)
        slopes = _balanced(self.family, self.members[rows], beyond, scale)[1]
        turned, orientation = _tangent(np.concatenate([slopes, tangent[:, None]], axis=1))
        return turned * (orientation * self.orientation[rows])[:, None]


def _balanced(
    family: ModelFamily, members: np.ndarray, points: np.ndarray, scale: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The residual, its slopes by the scaled coordinates, and which of those are free to move.

    Each equation is divided by the size of its terms, so that large states' rounding spares small ones.
    """
    residual, slopes, held = family.slopes(members, points)
    free = np.column_stack([~held, np.ones(len(held), bool)])
    slopes = np.where(free[:, None], slopes, 0)
    size = np.sum(np.abs(slopes * np.column_stack([points[:, :-1], scale[:, -1]])[:, None]), axis=2)
    slopes = slopes * scale[:, None]
    size = np.where(size > 0, size, np.abs(slopes).max(axis=2, initial=1e-300))
    slopes = np.where(held[..., None], -np.eye(*slopes.shape[1:]), slopes / size[..., None])
    return np.where(held, 0, residual / size), slopes, free


def _tangent(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The null vector of all but the last row, on that row's side, and the sign of the determinant."""
    last = np.broadcast_to(np.eye(matrix.shape[1])[-1], matrix.shape[:2])
    return _unit(solve(matrix, last)), np.linalg.slogdet(matrix)[0]


def _unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)
