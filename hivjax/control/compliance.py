"""How the answers keep to their constraints under error control, and what results say of that."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from hivjax.control.constraints import Checkpoints, Constraint, nearest, with_middles
from hivjax.control.multipliers import by_point
from hivjax.control.searches import Searches
from hivjax.control.targets import round_up
from hivjax.status import CANNOT_MEET

_SMOOTHINGS = 8
DIMENSION = "constraint"
_BY_MEMBER = ("constraint_bound", "constraint_reached", "shadow_price")
_BY_TIME = ("constraint_level", "constraint_multiplier", "constraint_active")
NAMES = (DIMENSION, *_BY_MEMBER, *_BY_TIME)


def times_checked(nodes: np.ndarray) -> np.ndarray:
    """Twice as many as a search sees."""
    return with_middles(with_middles(nodes))


class Compliance:
    """From `simulated` arrays over (strategy, draw, time checked, ...). Members are last, as in `found`."""

    def __init__(self, found: Searches[Any], simulated: Mapping[str, np.ndarray]) -> None:
        self.nodes, self.found, self.shape = found.job.nodes, found, simulated["status"].shape
        constraints = found.job.constraints
        self.layout, self.fine = found.layout, Checkpoints(constraints, with_middles(self.nodes))
        self.levels = np.stack([self._signed_level(each, simulated) for each in constraints], axis=1)
        self.worst = np.where(self.fine.applies, self.fine.excess(self.levels), -np.inf).max(axis=0)
        self.is_relaxed = by_point(found["relaxations"])[0] > 0
        price = found["worth"] * self.layout.weights * by_point(found["multipliers"])
        self.prices = np.where(self.is_relaxed.any(axis=0), np.nan, price)

    def _signed_level(self, constraint: Constraint, simulated: Mapping[str, np.ndarray]) -> np.ndarray:
        name, rows, sign, is_total = constraint.quantity
        times = self.fine.points
        level = simulated[name].reshape(math.prod(self.shape), len(times), -1)[..., rows].sum(axis=-1).T
        if is_total:
            level, resets = level.cumsum(axis=0), np.append(0, nearest(times, constraint.resets))
            level = level - level[resets[(np.searchsorted(resets, range(len(times))) - 1).clip(0)]]
        return sign * level

    @property
    def drift(self) -> np.ndarray:
        """What the search's fixed steps got wrong: in the objective, or in an excess that matters."""
        true, seen = map(self.layout.excess, (self.levels[::2], by_point(self.found["levels"])))
        in_objective = (self.prices * np.abs(true - seen)).sum(axis=(0, 1)) / self.found["scale"]
        return np.nan_to_num(np.maximum(in_objective, (true - seen.clip(0)).max(axis=(0, 1))))  # 0 if relaxed

    @property
    def reached(self) -> np.ndarray:
        return self.layout.asked + self.layout.signs * self.layout.sizes * self.worst

    def breaks(self, tolerance: float) -> np.ndarray:
        return ~(self.worst <= tolerance).all(axis=0).reshape(self.shape)

    def refusals(self) -> dict[int, str]:
        """By member."""
        found, reached, unmet = {}, self.reached, self.is_relaxed
        binds = by_point(self.found["multipliers"]).max(axis=0) > 0
        for member in np.flatnonzero(unmet.any(axis=0)).tolist():
            pairs = [
                (self.layout.constraints[i], reached[i, member])
                for i in np.flatnonzero(unmet[:, member]).tolist()
            ]
            labels = " and ".join(each.label for each, _ in pairs)
            offers = " and ".join(
                f"{each.quantity.sign * round_up(each.quantity.sign * level):,.10g}" for each, level in pairs
            )
            together = " within the other bounds" * bool(binds[~unmet[:, member], member].any())
            found[member] = f"{CANNOT_MEET}{labels}{together}; the nearest that can be reached is {offers}"
        return found

    def added_to(self, result: xr.Dataset) -> xr.Dataset:
        layout, at = self.layout, nearest(self.nodes, result["time"].values)
        prices = self.prices / layout.sizes
        multipliers = _densities(prices, np.diff(self.nodes)[:, None, None] * layout.along_paths)
        levels = np.where(self.fine.applies, self.levels / self.fine.units, np.nan)[::4]
        bounds = layout.asked + np.zeros_like(self.worst)
        arrays = (
            *(bounds, self.reached, prices.sum(axis=0)),
            *((levels * layout.signs * layout.sizes)[at], multipliers[at], multipliers[at] > 0),
        )
        members = [dim for dim in ("strategy", "draw") if dim in result.dims]
        shape = [result.sizes[dim] for dim in members]
        data = {
            name: (
                [*members, *["time"] * (name in _BY_TIME), DIMENSION],
                np.moveaxis(array, -1, 0).reshape(*shape, *array.shape[:-1]),
            )
            for name, array in zip(_BY_MEMBER + _BY_TIME, arrays, strict=True)
        }
        labels = np.array([each.label for each in layout.constraints], dtype=object)
        return result.assign_coords({DIMENSION: labels}).assign(data)


def _densities(prices: np.ndarray, widths: np.ndarray) -> np.ndarray:
    """By node, from multipliers by point. `widths` are zero off a path, where a multiplier is left whole.

    An arc has more points than the controls have freedom to meet, so its multipliers are shared out among
    neighbours almost at will. They are evened out, with each arc's sum kept.
    """

    def around(by_interval: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        padded = np.pad(by_interval, ((1, 1), (0, 0), (0, 0)))
        return padded[:-1], padded[1:]

    spans = np.add(*around(widths)) / 2
    masses, spans = prices[::2] + np.add(*around(prices[1::2])) / 2, np.where(spans > 0, spans, 1)
    is_active = masses > 0
    is_active[1:-1] |= is_active[:-2] & is_active[2:]
    links = (widths > 0) * (is_active[:-1] & is_active[1:]) * np.minimum(spans[:-1], spans[1:]) / 4
    for _ in range(_SMOOTHINGS):
        masses -= np.subtract(*around(links * np.diff(masses / spans, axis=0)))
    return masses / spans
