"""The method of multipliers: what changes between one search of an augmented Lagrangian and the next.

Its fields in `Searches` are `BY_POINT`, and for each member a `penalty` and the `worth` of its objective, in
which multipliers and penalties are counted.

A constraint's multipliers may add up to no more than `_DEAREST`, which makes the penalty an exact one on its
worst excess. So a bound that cannot be met is relaxed by the least that lets it be.
"""

from collections.abc import Callable, MutableMapping
from typing import NamedTuple

import numpy as np

from hivjax.control.constraints import Checkpoints
from hivjax.control.driver import CONVERGED
from hivjax.control.penalties import Toll
from hivjax.execution.progress import Advance

BY_POINT = ("multipliers", "relaxations", "levels")
FIRST_PENALTY, _MOST_PENALTY, _GROWTH = 1e2, 1e12, 10
_DEAREST, _DEARER = 1e6, 100
_STEADY = 0.01
_NEAR_ENOUGH = 1e-3  # to the least relaxation
_BISECTIONS, _MOST_UPDATES = 60, 60
_LEEWAY = 3  # a violation may be this many times a converged residual
_BULGE = 0.4  # of the tolerance

Fields = MutableMapping[str, np.ndarray]


class Errors(NamedTuple):
    """By member."""

    violation: np.ndarray  # the largest excess
    gap: np.ndarray  # how far the multipliers and excesses are from complementary, relative to the objective
    is_rising: np.ndarray  # a multiplier is still far too low, so the gap says little


def by_point(array: np.ndarray) -> np.ndarray:
    """From (node, the node's and the next middle's constraints, ...) to (point, constraint, ...)."""
    return array.reshape(2 * len(array), array.shape[1] // 2, *array.shape[2:])[:-1]


def by_node(array: np.ndarray) -> np.ndarray:
    padded = np.concatenate([array, np.zeros_like(array[:1])])
    return padded.reshape(len(padded) // 2, 2 * array.shape[1], *array.shape[2:])


def tolls(layout: Checkpoints, found: Fields, members: np.ndarray) -> Toll:
    multipliers, relaxations = (by_point(found[name][..., members]) for name in BY_POINT[:2])
    price = found["worth"][members] * layout.weights / layout.units
    penalty, bound = (
        found["penalty"][members] * price / layout.units,
        layout.bounds + relaxations * layout.units,
    )
    toll = Toll(multipliers * price, penalty, bound, 1 - layout.kept, *layout.sides)
    return Toll(*(by_node(np.broadcast_to(each, bound.shape)) for each in toll))


def iterate(
    layout: Checkpoints,
    found: Fields,
    members: np.ndarray,
    search: Callable[[np.ndarray], np.ndarray],
    tolerance: float,
    advance: Advance,
) -> None:
    """Until each member meets its bounds and pays for no slack. `search` says which may search again."""
    left, last, aim = members, np.inf, CONVERGED * tolerance
    least_cut = np.full(len(found["worth"]), np.inf)
    for _ in range(_MOST_UPDATES):
        may_go_on = search(left)
        violation, gap, is_rising = _update(layout, found, left)
        error = np.maximum(np.maximum(violation / _LEEWAY, gap), 2 * aim * is_rising)
        residual, cut = found["residual"][left], found["relaxations"][0][:, left].sum(axis=0)
        found["residual"][left] = np.maximum(residual, error)
        # A bound is given up only when a far higher price brings it no nearer.
        is_doubted = (cut > 0) & (error <= aim) & (cut < (1 - _NEAR_ENOUGH) * least_cut[left])
        least_cut[left[is_doubted]] = cut[is_doubted]
        _reprice(found, left, np.fmax(np.abs(found["objective"][left]) / found["worth"][left], 1))
        _reprice(found, left[is_doubted], _DEARER)
        # The controls that come nearest need not be the cheapest that do.
        going = may_go_on & ((np.where(cut > 0, error, found["residual"][left]) > aim) | is_doubted)
        is_slow = going & (error > np.maximum(aim, last / _GROWTH)) & (residual <= np.maximum(error, aim))
        found["penalty"][left[is_slow]] = np.minimum(_GROWTH * found["penalty"][left[is_slow]], _MOST_PENALTY)
        left, last = left[going], error[going]
        advance(int((~going).sum()))
        if not len(left):
            break
    advance(len(left))
    found["grid_errors"][:-1, members] += _grid_errors(layout, found, members, tolerance)


def _reprice(found: Fields, members: np.ndarray, factor: np.ndarray | float) -> None:
    found["worth"][members] *= factor
    found["multipliers"][..., members] /= factor


def _update(layout: Checkpoints, found: Fields, members: np.ndarray) -> Errors:
    """Hestenes and Powell's step. It also takes what was charged back out of the objective."""
    old, relaxed, levels = (by_point(found[name][..., members]).astype(float) for name in BY_POINT)
    penalty, worth, excess = found["penalty"][members], found["worth"][members], layout.excess(levels)
    charged = np.maximum(excess - relaxed, -old / penalty)
    found["objective"][members] -= worth * _total(layout, charged * (old + penalty * charged / 2))

    wishes = np.where(layout.applies, old + penalty * excess, 0)
    relaxations = _least_cut(layout, wishes) / penalty
    new = np.maximum(wishes - penalty * relaxations, 0)
    found["multipliers"][..., members] = by_node(new)
    found["relaxations"][..., members] = by_node(np.broadcast_to(relaxations, new.shape))

    violation = np.where(layout.applies, excess - relaxations, 0).clip(0).max(axis=0)
    unsettled = np.maximum(violation, np.abs(relaxations - relaxed[0])) - _NEAR_ENOUGH * relaxations
    before, after = ((layout.weights * each).sum(axis=0) for each in (old, new))
    is_rising = (after > (1 + _STEADY) * before) & (violation > 64 * np.finfo(found["levels"].dtype).eps)
    gap = _relative(found, members, _total(layout, new * np.abs(excess)))
    is_met = ~relaxations.any(axis=0)
    return Errors(
        np.where(is_met, violation, unsettled.clip(0)).max(axis=0),
        is_met * gap,
        is_met & is_rising.any(axis=0),
    )


def _relative(found: Fields, members: np.ndarray, loss: np.ndarray) -> np.ndarray:
    """From a share of the worth to one of the objective, which may be zero."""
    return loss / np.maximum(found["scale"][members] / found["worth"][members], 1e-30)


def is_relaxed(found: Fields) -> np.ndarray:
    return (found["relaxations"][0] > 0).any(axis=0)


def _grid_errors(layout: Checkpoints, found: Fields, members: np.ndarray, tolerance: float) -> np.ndarray:
    """Over (interval, member). A path may keep clear of its bound at a cost, or bulge over it unseen."""
    multipliers, _, levels = (by_point(found[name][..., members]) for name in BY_POINT)
    density, (first, middle, last) = _simpson(multipliers), _thirds(layout.excess(levels))
    clearance = -(first + 4 * middle + last) / 6
    loss = 1.5 * layout.weights[1::2] * density * clearance.clip(0)
    slope, bend = (last - first) / 2, (first + last) / 2 - middle
    has_peak = np.abs(slope) < -2 * bend
    bulge = np.where(has_peak, middle - slope**2 / np.where(has_peak, 4 * bend, 1), 0)
    bulge -= np.maximum(np.maximum(first, last), middle).clip(0)
    bulge = np.where(bulge > _BULGE * tolerance, bulge, 0)  # these do not add up, as losses do
    return np.where(layout.along_paths, _relative(found, members, loss) + bulge, 0).sum(axis=1)


def _thirds(array: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """At each interval's start, middle and end."""
    return array[:-1:2], array[1::2], array[2::2]


def _simpson(array: np.ndarray) -> np.ndarray:
    first, middle, last = _thirds(array)
    return (first + 4 * middle + last) / 6


def _total(layout: Checkpoints, array: np.ndarray) -> np.ndarray:
    return (layout.weights * array).sum(axis=(0, 1))


def _least_cut(layout: Checkpoints, wishes: np.ndarray) -> np.ndarray:
    """Over (constraint, member): what to take from all its multipliers, to bring their sum within bounds."""

    def is_too_dear(cut: np.ndarray) -> np.ndarray:
        return (layout.weights * np.maximum(wishes - cut, 0)).sum(axis=0) > _DEAREST * layout.firmness

    low = np.zeros(wishes.shape[1:])
    high = np.where(is_too_dear(low), wishes.max(axis=0), 0)
    for _ in range(_BISECTIONS if high.any() else 0):
        middle = (low + high) / 2
        low, high = np.where(is_too_dear(middle), (middle, high), (low, middle))
    return high
