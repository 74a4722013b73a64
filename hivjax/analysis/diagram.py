"""Every branch of equilibria along a value: where to seed them, and where they cross a grid.

Seeds are the equilibria at a few values, both ends and the model's own among them, and the other branch
through each transcritical or branch point. Each is followed both ways, until it leaves the range or the
non-negative region, or grows without bound. Equilibria on the grid are read off the branches and refined by
Newton's method. A branch is lost where a rate jumps, where equilibria are not isolated, or past the limits on
steps and branches; every value is then searched instead.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from hivjax.analysis.bifurcations import BRANCH_POINT, Examined, examine
from hivjax.analysis.cases import Cases
from hivjax.analysis.continuation import FAINT, Arc, across, beside_chord, correct, follow, on_chord
from hivjax.analysis.endemic import find_endemic
from hivjax.analysis.family import ModelFamily, Ruler
from hivjax.analysis.linear import SMALL
from hivjax.analysis.roles import Roles
from hivjax.analysis.steady import Leads

_SEARCHES = {True: 17, False: 5}  # values that are searched for seeds, by whether the model is small
_INSIDE = 1e-4  # of the range. Its ends are often special, with a rate of zero, and make poor seeds
_MESH, _MOST_MESH = 41, 200  # points of the disease-free branch: evenly spaced, and from the grid
_MOST_BRANCHES = 32
_BATCH_NUMBERS = 2**15  # members times the size of a Jacobian, followed at once
_SAME = 1e-5


class Traced(NamedTuple):
    """The branches of a batch of members. `cases` numbers their cases, over (member, value of the grid)."""

    family: ModelFamily
    cases: np.ndarray
    branches: list[Examined]
    lost_at: np.ndarray  # by member: a position at which a branch was lost, or NaN
    leads: Leads


def trace(cases: Cases, roles: Roles, name: str, grid: np.ndarray) -> Iterator[Traced]:
    """`cases` have each draw at each value of the grid, as `cross` gives them."""
    numbers = (
        np.arange(len(cases)).reshape(cases.shape[0], len(grid), -1).swapaxes(1, 2).reshape(-1, len(grid))
    )
    values = cases.model.system.values
    varied = np.isin(values.cells, list(values.expand({name: 0}, "along", "parameter or state")))
    own, ruler = cases.model.values[varied][:1], Ruler(grid)
    size = max(1, _BATCH_NUMBERS // roles.system.states.size**2)
    for first in range(0, len(numbers), size):
        batch = numbers[first : first + size]
        with np.errstate(all="ignore"):  # a step that goes astray is taken again
            family = ModelFamily(roles, cases.inputs(batch[:, 0]), varied, ruler)
            found = _trace(family, batch, ruler.position(grid), ruler.position(own))
        yield found


def _trace(family: ModelFamily, cases: np.ndarray, grid: np.ndarray, own: np.ndarray) -> Traced:
    free = _disease_free(family, np.union1d(np.linspace(0, 1, _MESH), _some(grid, _MOST_MESH)))
    members, found, jumps = _search(family, _where_to_search(family, grid, own))
    inner = np.flatnonzero((found[:, -1] > 0) & (found[:, -1] < 1))
    samples = [(np.full(len(arc.points[::4]), arc.member), arc.points[::4]) for arc in free]
    family.measure(*_joined((members[inner], found[inner]), *samples))
    branches = examine(family, free, _on_disease_free) if free else []
    n_free = len(branches)
    inner = inner[np.argsort(np.abs(found[inner, -1] - 0.5), kind="stable")]
    is_faint = _is_faint(family, members[inner], found[inner])
    clear, faint = inner[~is_faint], inner[is_faint]
    seeds = _joined((members[clear], found[clear]), _switch(family, branches), (members[faint], found[faint]))
    for _ in range(_MOST_BRANCHES):
        if not len(seeds[0]):
            break
        chosen, first = np.unique(seeds[0], return_index=True)
        new = examine(family, follow(family, chosen, seeds[1][first]), on_chord)
        branches += new
        rest = np.delete(seeds[0], first), np.delete(seeds[1], first, axis=0)
        seeds = _uncovered(family, branches, *_joined(_switch(family, new), _fork(family, new), rest))

    lost_at = np.full(len(cases), np.nan)
    lost_at[seeds[0]] = seeds[1][:, -1]
    for branch in branches:
        lost_at[branch.member] = np.fmin(lost_at[branch.member], branch.lost_at)
    # The search at an end of the range may miss a branch that arrives there.
    ends = [(np.full(2, each.member), each.points[[0, -1]]) for each in branches[n_free:]]
    owners, ends = _joined(_no_seeds(family), *ends)
    arrives = np.isin(ends[:, -1], (0, 1)) & family.has_cases(owners, ends)
    members, found = _joined((members, found), (owners[arrives], ends[arrives]))
    searched, column = np.nonzero(found[:, -1:] == grid)
    near = [(cases[members[searched], column], found[searched])]
    near += [(cases[each.member, k], x) for each in branches[n_free:] for k, x in [_cross(each.points, grid)]]
    numbers, points = _joined(*near)
    leads = Leads(numbers, family.states(points), cases[np.isfinite(lost_at) | jumps].ravel())
    return Traced(family, cases, branches, lost_at, leads)


def _joined(*parts: tuple[np.ndarray, np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    return np.concatenate([part[0] for part in parts]), np.concatenate([part[1] for part in parts])


def _some(grid: np.ndarray, most: int) -> np.ndarray:
    return np.sort(grid)[np.unique(np.linspace(0, len(grid) - 1, most).round().astype(int))]


def _where_to_search(family: ModelFamily, grid: np.ndarray, own: np.ndarray) -> np.ndarray:
    count = _SEARCHES[len(family.active) <= SMALL]
    even = np.linspace(0, 1, count) if len(grid) < count else []
    return np.unique([*_some(grid, count), *even, _INSIDE, 1 - _INSIDE, *own[(own > 0) & (own < 1)]])


def _everywhere(family: ModelFamily, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return np.repeat(family.members, len(positions)), np.tile(positions, len(family.members))


def _disease_free(family: ModelFamily, mesh: np.ndarray) -> list[Arc]:
    """This state is the one that the start leads to, so it is worked out at each value and not followed."""
    points = family.uninfected(*_everywhere(family, mesh)).points.reshape(len(family.members), len(mesh), -1)
    arcs = []
    for member, own in enumerate(points):
        edges = np.flatnonzero(np.diff(np.isfinite(own).all(axis=1), prepend=False, append=False))
        arcs += [Arc(member, own[a:b], np.full(b - a, np.nan)) for a, b in edges.reshape(-1, 2)]
    return arcs


def _on_disease_free(
    family: ModelFamily, members: np.ndarray, first: np.ndarray, last: np.ndarray, share: np.ndarray
) -> np.ndarray:
    return family.uninfected(members, first[:, -1] + share * (last - first)[:, -1]).points


def _search(family: ModelFamily, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The members and points of the endemic equilibria at these positions, and which members have a jump."""
    members, position = _everywhere(family, positions)
    free = family.uninfected(members, position).points
    x, jumps = find_endemic(family.own_field(members, position), family.states(free))
    rows, which = np.nonzero(np.isfinite(x).all(axis=2))
    points = np.column_stack([x[rows, which][:, family.active], position[rows]])
    return members[rows], points, jumps.reshape(-1, len(positions)).max(axis=1)


def _switch(family: ModelFamily, branches: Sequence[Examined]) -> tuple[np.ndarray, np.ndarray]:
    """Seeds, with a few new cases, on the branches that leave these at their transcritical points."""
    leaving = [(b.member, s.point, np.append(s.w, 0)) for b in branches for s in b.special if s.w is not None]
    if not leaving:
        return _no_seeds(family)
    members, points, w = map(np.array, zip(*leaving, strict=True))
    entered = family.targets & (points[:, :-1] == 0) & (w[:, :-1] > 0)
    shares = np.where(entered, w[:, :-1] / family.typical[members], np.nan)
    size = np.minimum(100 * FAINT / np.fmin.reduce(shares, axis=1), 1e-4 / np.fmax.reduce(shares, axis=1))
    guess = np.maximum(points + size[:, None] * w, 0)
    normal = np.pad(entered, [(0, 0), (0, 1)]).astype(float)
    return _in_range(members, correct(family, members, guess, normal, family.scale(members, guess)).points)


def _fork(family: ModelFamily, branches: Sequence[Examined]) -> tuple[np.ndarray, np.ndarray]:
    """Seeds on the branches that cross these. A search from a symmetric start would never find them."""
    forks = [
        (b.member, s.point, np.gradient(b.points, axis=0)[b.step_of(s)])
        for b in branches
        for s in b.special
        if s.kind == BRANCH_POINT
    ]
    if not forks:
        return _no_seeds(family)
    members, points, along = map(np.array, zip(*forks, strict=True))
    return _in_range(members, across(family, members, points, along))


def _no_seeds(family: ModelFamily) -> tuple[np.ndarray, np.ndarray]:
    return np.empty(0, int), np.empty((0, family.active.sum() + 1))


def _in_range(members: np.ndarray, seeds: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    inside = (seeds >= 0).all(axis=1) & (seeds[:, -1] <= 1)
    return members[inside], seeds[inside]


def _is_faint(family: ModelFamily, members: np.ndarray, points: np.ndarray) -> np.ndarray:
    y = points[:, :-1]
    return (family.targets & (y > 0) & (y < 10 * FAINT * family.typical[members])).any(axis=1)


def _uncovered(
    family: ModelFamily, branches: Sequence[Examined], members: np.ndarray, seeds: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The seeds that lie on none of these branches."""
    scale, chords = family.scale(members, seeds), defaultdict(list)
    for branch in branches:
        chords[branch.member].append(np.stack([branch.points[:-1], branch.points[1:]]))
    ends, share = np.full((2, *seeds.shape), np.nan), np.zeros(len(seeds))
    for member in np.unique(members):
        own, rows = np.concatenate(chords[member], axis=1), np.flatnonzero(members == member)
        if own.size:
            shares, distances = beside_chord(
                seeds[rows, None],
                own[0],
                own[1],
                family.scale(np.full(len(own[0]), member), own.mean(axis=0)),
            )
            # A seed with a few cases is close to a branch that has none.
            differs = ((seeds[rows, None] > 0) != (own.max(axis=0) > 0))[..., :-1] & family.targets
            nearest = np.where(differs.any(axis=2) | np.isnan(distances), np.inf, distances).argmin(axis=1)
            share[rows] = shares[np.arange(len(rows)), nearest].clip(0, 1)
            ends[:, rows] = own[:, nearest]
    on_branch = on_chord(family, members, ends[0], ends[1], share)
    covered = (np.abs(on_branch - seeds) / scale).max(axis=1) < _SAME
    # A search right at a transcritical point finds that point, with a trace of cases.
    for row in np.flatnonzero(~covered & _is_faint(family, members, seeds)):
        special = [each.point[-1] for b in branches if b.member == members[row] for each in b.special]
        covered[row] = np.isclose(special, seeds[row, -1], rtol=0, atol=1e-8).any()
    return members[~covered], seeds[~covered]


def _cross(points: np.ndarray, grid: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The values of the grid that a branch crosses inside the range, and the points of its chords there."""
    first, last = points[:-1], points[1:]
    share = (grid - first[:, -1:]) / (last - first)[:, -1:]
    upright = np.abs(last - first)[:, -1:] < 1e-13  # a line of equilibria, all at one value
    chord, column = np.nonzero((share >= 0) & (share <= 1) & ~upright & (grid > 0) & (grid < 1))
    return column, first[chord] + share[chord, column, None] * (last - first)[chord]
