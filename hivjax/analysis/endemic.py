"""The search for endemic equilibria, from many starts at once. Here members are the first axis."""

import numpy as np

from hivjax.analysis.branches import Branches
from hivjax.analysis.field import NEGLIGIBLE, Field, solve
from hivjax.analysis.roles import Roles

_PREVALENCES = (0.01, 0.5)
_MOST_STEPS = 80
_MOST_ALONE, _MANY_CELLS = 8, 200  # past the second, each start takes seconds
_TOLERANCE = 1e-11  # of a state's net change, against all that flows through it
_SAME = 1e-5


def find_endemic(field: Field, disease_free: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct endemic equilibria found, over (member, equilibrium, state), most infected first.

    Each strain's branch is followed from the disease-free state, and then from every equilibrium that lacks
    that strain, which leads to those where strains coexist. Scattered starts add what lies on no such branch.
    Also returns which members have a threshold in the place of an equilibrium.
    """
    roles, count = field.roles, len(disease_free)
    healthy = np.where(np.isfinite(disease_free), disease_free, field.start)
    starts, jumps = (
        _starts(field, healthy) * field.fillable(np.arange(count), healthy)[:, None],
        np.zeros(count, bool),
    )
    members = np.repeat(np.arange(count), starts.shape[1])
    with np.errstate(all="ignore"):  # a start that goes astray is dropped
        found = [
            (members, _search(field, members, starts.reshape(len(members), -1), follow)) for follow in (1, 0)
        ]
        bases = np.where(roles.cells.mask(roles.carriers), 0, healthy)[:, None]
        for residents in range(len(roles.strains)):
            present = strains_present(field.roles, bases)
            for index, strain in enumerate(roles.strains):
                lacking = (
                    np.isfinite(bases[..., 0]) & ~present[..., index] & (present.sum(axis=2) == residents)
                )
                if lacking.any():
                    members, x, jumping = Branches(
                        field, strain, np.nonzero(lacking)[0], bases[lacking]
                    ).near_equilibria()
                    found.append((members, _search(field, members, x, 0)))
                    jumps[jumping] = True
            bases = _distinct(field, count, found)
        members, x = _between(field, np.concatenate([healthy[:, None], bases], axis=1))
        return _distinct(field, count, [*found, (members, _search(field, members, x, 0))]), jumps


def polish(field: Field, members: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, bool]:
    """The distinct equilibria next to these states, as from `find_endemic`, and whether each had one."""
    with np.errstate(all="ignore"):
        found = _search(field, members, x, 0)
    return _distinct(field, len(field.start), [(members, found)]), bool(np.isfinite(found).all())


def _between(field: Field, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Starts between equilibria, since an unstable one parts two that are stable.

    A single strain's branch has already covered the way from the disease-free state, which is the first.
    """
    present, exists = strains_present(field.roles, points), np.isfinite(points[..., 0])
    within = (present[:, :, None] <= present[:, None]).all(axis=3) & exists[:, :, None] & exists[:, None]
    same = within & within.transpose(0, 2, 1)
    members, first, second = np.nonzero(
        np.triu(same, 1) | (within & ~same & (present.sum(axis=2) > 1)[:, None])
    )
    a, b = points[members, first, None], points[members, second, None]
    shares = np.linspace(0.1, 0.9, 5)[:, None]
    starts = np.concatenate([a**shares * b ** (1 - shares), a * shares + b * (1 - shares)], axis=1)
    return np.repeat(members, starts.shape[1]), starts.reshape(-1, points.shape[2])


def strains_present(roles: Roles, points: np.ndarray) -> np.ndarray:
    """For states on the last axis, which strains they hold."""
    masks = [roles.cells.mask(set(strain.carriers) - set(roles.idle)) for strain in roles.strains]
    return np.stack([(points[..., mask] > 0).any(axis=-1) for mask in masks], axis=-1)


def _distinct(field: Field, count: int, found: list[tuple[np.ndarray, np.ndarray]]) -> np.ndarray:
    members, x = (np.concatenate(each) for each in zip(*found, strict=True))
    infected = x[:, field.roles.cells.mask(field.roles.infected) & field.active].sum(axis=1)
    order = np.lexsort((-infected, members))
    order = order[np.isfinite(infected[order])]
    members, x, distinct = members[order], x[order], [np.empty((count, 0, x.shape[1]))]
    while len(members):
        best = np.full((count, x.shape[1]), np.nan)
        chosen, first = np.unique(members, return_index=True)
        best[chosen] = x[first]
        slack = _SAME * best + 1e-12 * best[:, field.active].max(axis=1, keepdims=True)
        other = (np.abs(x - best[members]) > slack[members])[:, field.active].any(axis=1)
        members, x = members[other], x[other]
        distinct.append(best[:, None])
    return np.concatenate(distinct, axis=1)


def _starts(field: Field, healthy: np.ndarray) -> np.ndarray:
    """The model's own start, a range of prevalences, and each strain or group infected alone.

    Past `_MANY_CELLS`, each strain is infected alone, but not each group.
    """
    roles = field.roles
    infected = roles.cells.mask(roles.infected) & field.active
    people = roles.cells.mask(roles.people) & field.active
    size = healthy[:, people].sum(axis=1, keepdims=True)
    mixes = [(level, infected) for level in _PREVALENCES]
    alone = [(target,) for target in roles.targets]
    if len(roles.cells.states) > _MANY_CELLS:
        alone = [roles.of(strain).targets for strain in roles.strains]
    if len(alone) > 1:
        mixes += [(0.1, roles.cells.mask(targets)) for targets in alone[:_MOST_ALONE]]
    starts = [
        np.where(people, (1 - level) * healthy, healthy) + level * size * where / max(where.sum(), 1)
        for level, where in mixes
    ]
    return np.stack([field.start, *starts], axis=1)


def _search(field: Field, members: np.ndarray, x: np.ndarray, follow: int) -> np.ndarray:
    """Iterate each start to an equilibrium, or to NaN.

    Newton's method finds unstable equilibria as well as stable ones, but only from nearby. To `follow` the
    model first, in implicit Euler steps that grow into Newton's, reaches a stable one from afar. Dividing
    the infected states' equations by their sum keeps both away from the disease-free state.
    """
    roles, active = field.roles, field.active
    infected = roles.mask(roles.carriers)[active, 0]
    entry = roles.mask(roles.targets)[active, 0]
    x, result = x.copy(), np.full(x.shape, np.nan)
    rows, eye = np.arange(len(x)), np.eye(active.sum())
    for count in range(_MOST_STEPS):
        if not len(rows):
            break
        near = field.near(members[rows], x[rows])
        y, residual = near.y, near.residual
        largest = y.max(axis=1, keepdims=True, initial=0)
        done = near.error <= _TOLERANCE
        alive = (y[:, entry].sum(axis=1) > 1e-11 * largest[:, 0]) & np.isfinite(residual).all(axis=1)
        result[rows[done & alive]] = np.where(x[rows] <= NEGLIGIBLE * largest, 0, x[rows])[done & alive]

        deflation = residual * infected / y[:, infected].sum(axis=1, keepdims=True)
        matrix = near.matrix - deflation[..., None] * infected
        # Even Newton's steps are shortened a trace, so that no matrix is exactly singular.
        matrix -= eye * near.fastest[..., None] * max(follow * 0.6**count, 1e-14)
        going = alive & ~done & np.isfinite(matrix).all(axis=(1, 2))
        step = np.zeros_like(y)
        step[going] = solve(matrix[going], -residual[going])
        rows = rows[going]
        x[np.ix_(rows, active)] = near.moved(step)[going]
    # What was steady with a trace of people in a group may not be once a guard finds it empty.
    if roles.guarded and len(rows := np.flatnonzero(np.isfinite(result[:, 0]))):
        result[rows[field.near(members[rows], result[rows]).error > 1e-3]] = np.nan
    return result
