"""Where on a branch an eigenvalue crosses the imaginary axis, and what happens there.

Between points that differ in their count of growing modes, the real part of the mode that differs is
brought to zero. So a neutral saddle, whose real eigenvalues merely add up to zero, is never a candidate.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from hivjax.analysis.centre_manifold import invade
from hivjax.analysis.continuation import Arc
from hivjax.analysis.family import ModelFamily

FOLD, TRANSCRITICAL, HOPF = "fold", "transcritical", "Hopf"
THRESHOLD, BRANCH_POINT, CORNER = "threshold", "branch point", "corner"
_ABSENT = 0  # the block of the Jacobian for carriers that a branch lacks; the other is for the rest
_ROUNDING, _NEUTRAL, _CLEAR, _SMOOTH = 1e-13, 1e-11, 1e-10, 1e-7  # of an eigenvalue, against the pace
_ASIDE = 1e-4  # of a chord

Between = Callable[[ModelFamily, np.ndarray, np.ndarray, np.ndarray, np.ndarray], np.ndarray]


class SpecialPoint(NamedTuple):
    """`w` is the direction in which another branch leaves a transcritical point."""

    kind: str
    point: np.ndarray
    frequency: float = np.nan
    a: float = np.nan
    b: float = np.nan
    w: np.ndarray | None = None


class Examined(NamedTuple):
    """A branch with its special points among its `points`."""

    member: int
    points: np.ndarray
    stability: np.ndarray
    special: list[SpecialPoint]
    lost_at: float

    def step_of(self, special: SpecialPoint) -> int:
        return int(np.abs(self.points - special.point).sum(axis=1).argmin())


class _Crossings(NamedTuple):
    """Each follows the point numbered `before`, and is of the mode of that `rank` in a `block`."""

    before: np.ndarray
    block: np.ndarray
    rank: np.ndarray


def examine(family: ModelFamily, arcs: Sequence[Arc], between: Between) -> list[Examined]:
    """`between` gives the points that lie a share of the way from one of an arc's points to the next."""
    owner = np.repeat(np.arange(len(arcs)), [len(arc.points) for arc in arcs])
    members = np.array([arc.member for arc in arcs])[owner]
    points, corners = np.concatenate([a.points for a in arcs]), np.concatenate([a.corners for a in arcs])
    modes = _modes(family, members, points)
    growing = np.real(modes) > _ROUNDING
    differs = (growing[:-1] != growing[1:]) & (np.diff(owner) == 0)[:, None, None]
    # A point may lie just past a threshold. In the other block, that is rounding at a branch's faint end.
    clear = np.real(modes) > _CLEAR
    clear[:, _ABSENT] |= np.real(modes[:, _ABSENT]) < -_CLEAR
    differs &= clear[:-1] | clear[1:]
    crossings = _Crossings(*np.nonzero(differs))
    before = crossings.before

    share, roots = corners[before], points[before + (corners[before] == 1)]
    if (smooth := np.isnan(share)).any():
        chosen = _Crossings(*(each[smooth] for each in crossings))
        share[smooth], roots[smooth] = _locate(family, members, points, chosen, between)
    located = np.asarray(np.isfinite(roots).all(axis=1))
    at_roots = _modes(family, members[before], np.where(located[:, None], roots, points[before]))
    special = _classify(family, members[before], roots, at_roots, crossings, points, modes)

    found, firsts = [], np.searchsorted(owner, np.arange(len(arcs) + 1))
    stability, stability_at_roots = _stability(modes), _stability(at_roots)
    for arc, first, last in zip(arcs, firsts, firsts[1:], strict=False):
        own, kept = np.arange(*np.searchsorted(before, [first, last])), []
        for k in own[np.argsort(before[own] + share[own])]:
            place = before[k] + share[k]
            if k in special and not any(abs(before[j] + share[j] - place) < 1e-6 for j in kept):
                kept.append(k)
        places = before[kept] + 1 - first
        found.append(
            Examined(
                arc.member,
                np.insert(arc.points, places, roots[kept], axis=0),
                np.insert(stability[first:last], places, stability_at_roots[kept]),
                [special[k] for k in kept],
                float(np.fmin.reduce(points[before[own[~located[own]]], -1], initial=arc.lost_at)),
            )
        )
    return found


def _modes(family: ModelFamily, members: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Eigenvalues over (point, block, rank), the leading one first, in units of the pace.

    Those of conserved totals, and those that only fill a block out, are negative.
    """
    n = points.shape[1] - 1
    found = np.full((len(points), 2, n), np.nan, complex)
    for rows in family.parts(len(points)):
        slopes, conserved = family.jacobian(members[rows], points[rows])
        slopes, absent = (
            slopes / family.pace[members[rows], None, None],
            family.carriers & (points[rows, :-1] == 0),
        )
        for block, (inside, matrix) in enumerate([(absent, slopes), (~absent, slopes - conserved)]):
            matrix = np.where(inside[:, :, None] & inside[:, None], np.nan_to_num(matrix), -np.eye(n))
            found[rows, block] = np.sort(np.linalg.eigvals(matrix), axis=1)[:, ::-1]
        found[rows][~np.isfinite(slopes).all(axis=(1, 2))] = np.nan
    return found


def _stability(modes: np.ndarray) -> np.ndarray:
    leading = np.real(modes).max(axis=(1, 2))
    return np.select([leading < -_NEUTRAL, leading > _NEUTRAL], ["stable", "unstable"], "neutral").astype(
        object
    )


def _locate(
    family: ModelFamily, members: np.ndarray, points: np.ndarray, crossings: _Crossings, between: Between
) -> tuple[np.ndarray, np.ndarray]:
    """The share of the way to the next point at which each mode crosses, and the point there, or NaN."""
    from scipy.optimize.elementwise import find_root

    def point(share: np.ndarray, which: np.ndarray) -> np.ndarray:
        before = crossings.before[which]
        chords = members[before], points[before], points[before + 1]
        found = between(family, *chords, share)
        # Newton's method is singular where another branch crosses, but not on either side.
        if (failed := np.isnan(found).any(axis=1)).any():
            own = chords[0][failed], chords[1][failed], chords[2][failed]
            found[failed] = sum(between(family, *own, share[failed] + side) for side in (-_ASIDE, _ASIDE)) / 2
        return found

    def growth(share: np.ndarray, which: np.ndarray) -> np.ndarray:
        before, block, rank = (each[which.astype(int)] for each in crossings)
        modes = _modes(family, members[before], point(share, which.astype(int)))
        return np.real(modes[np.arange(len(share)), block, rank]) - _ROUNDING

    which = np.arange(len(crossings.before))
    ends = np.zeros(len(which)), np.ones(len(which))
    root = find_root(growth, ends, args=(which,), tolerances={"xatol": 1e-12, "fatol": 0.1 * _ROUNDING})
    # Rounding can leave both ends on one side, if the root is at one of them.
    nearer = np.abs(root.f_bracket[1]) < np.abs(root.f_bracket[0])
    share = np.where(root.success, root.x, nearer)
    return share, np.where((root.success | (root.status == -1))[:, None], point(share, which), np.nan)


def _classify(
    family: ModelFamily,
    members: np.ndarray,
    roots: np.ndarray,
    at_roots: np.ndarray,
    crossings: _Crossings,
    points: np.ndarray,
    modes: np.ndarray,
) -> dict[int, SpecialPoint]:
    """By crossing. One that leads only to negative states, or is a pair's second half, is left out."""
    before, block, rank = crossings
    mode, located = at_roots[np.arange(len(roots)), block, rank], np.isfinite(roots).all(axis=1)
    smooth, real = np.abs(np.real(mode)) < _SMOOTH, np.abs(np.imag(mode)) < _SMOOTH
    turns = (roots[:, -1] - points[before, -1]) * (roots[:, -1] - points[before + 1, -1]) >= 0
    odd = sum((np.real(modes[before + side, block]) > _ROUNDING).sum(axis=1) for side in (0, 1)) % 2 == 1
    kinds = np.select(
        [turns & np.where(smooth, real, odd), ~smooth, real, np.imag(mode) > 0],
        [FOLD, CORNER, BRANCH_POINT, HOPF],
        "",
    )
    frequency = np.where(kinds == HOPF, np.imag(mode) * family.pace[members], np.nan)
    found = {
        int(k): SpecialPoint(str(kinds[k]), roots[k], frequency[k])
        for k in np.flatnonzero(located & (block != _ABSENT) & (kinds != ""))
    }
    if len(rows := np.flatnonzero(located & (block == _ABSENT) & real)):
        for k, simple, w, a, b in zip(rows, *invade(family, members[rows], roots[rows]), strict=True):
            if np.isfinite(w).all():
                found[int(k)] = SpecialPoint(TRANSCRITICAL, roots[k], a=a, b=b, w=w)
            elif rank[k] == 0 and not (simple and smooth[k]):
                found[int(k)] = SpecialPoint(THRESHOLD, roots[k])
    return found
