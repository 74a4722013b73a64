"""A model's equations as one of its values varies. Here members are the first axis.

A point is a row: the active states, and last the value's position, from 0 at its lowest to 1 at its highest.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from hivjax.analysis import next_generation
from hivjax.analysis.cases import run_tiles
from hivjax.analysis.field import Field
from hivjax.analysis.roles import Roles
from hivjax.analysis.steady import has_disease_free, linearisation

_NUDGE = 1e-8  # of the position. Its slope only steers Newton's method, so a difference will do
_MOST_NUMBERS = 2**21  # in the Jacobians held at once
_POSITION_SCALE, _FLOOR, _FEW = 0.1, 0.01, 1e-3


class Ruler:
    """Positions are even in the value, or in its logarithm if the grid is spread over orders of magnitude."""

    def __init__(self, grid: np.ndarray) -> None:
        self.low, self.high, sizes = grid.min(), grid.max(), np.sort(np.abs(grid[grid != 0]))
        is_wide = sizes[-1] > 50 * sizes[0] and sizes[(len(sizes) - 1) // 2] < 0.3 * sizes[-1]
        self._unit = sizes[0] if is_wide else 1e3 * sizes[-1]
        self._first, last = np.arcsinh(np.array([self.low, self.high]) / self._unit)
        self._length = last - self._first

    def value(self, position: np.ndarray) -> np.ndarray:
        inside = self._unit * np.sinh(self._first + self._length * position)
        return np.where(position == 0, self.low, np.where(position == 1, self.high, inside))

    def slope(self, position: np.ndarray) -> np.ndarray:
        return self._unit * self._length * np.cosh(self._first + self._length * position)

    def position(self, value: np.ndarray) -> np.ndarray:
        return (np.arcsinh(value / self._unit) - self._first) / self._length


class Uninfected(NamedTuple):
    """The disease-free point, R0 and the mix of the first cases. Each is NaN where there is none."""

    points: np.ndarray
    r0: np.ndarray
    seed: np.ndarray


class Slopes(NamedTuple):
    """`matrix` is over (member, state, coordinate of a point). States that are `held` stay empty."""

    residual: np.ndarray
    matrix: np.ndarray
    held: np.ndarray


class ModelFamily:
    """`varied` marks the values that follow the position, among those of `inputs`: time, values, controls."""

    def __init__(
        self, roles: Roles, inputs: tuple[np.ndarray, ...], varied: np.ndarray, ruler: Ruler
    ) -> None:
        self.roles, self.varied, self.ruler, self._inputs = roles, varied, ruler, inputs
        self.members = members = np.arange(len(inputs[0]))
        # Not at the ends, where a rate of zero may conserve a total that nothing else does.
        self._usual, other = (self.own_field(members, np.full(len(members), at)) for at in (0.382, 0.707))
        self._totals_vary = not np.allclose(self._usual.conserved, other.conserved, rtol=0, atol=1e-10)
        self.active = self._usual.active
        self.carriers, self.targets = (
            roles.mask(group)[self.active, 0] for group in (roles.carriers, roles.targets)
        )
        self.typical, self.pace = np.ones((len(members), self.active.sum())), np.ones(len(members))

    def measure(self, members: np.ndarray, points: np.ndarray) -> None:
        """Take each state's `typical` size, and the `pace` of the fastest, from some equilibria."""
        rates = np.zeros(len(members))
        for rows in self.parts(len(members)):
            slopes = self.jacobian(members[rows], points[rows])[0]
            rates[rows] = np.abs(np.diagonal(slopes, axis1=1, axis2=2)).max(axis=1)
        for member in np.unique(members):
            own = members == member
            sizes = _upper_quartile(np.column_stack([points[own, :-1], rates[own]]))
            self.typical[member] = np.where(sizes[:-1] > 0, sizes[:-1], 1e-3 * sizes[:-1].max() or 1)
            self.pace[member] = sizes[-1] or 1

    def scale(self, members: np.ndarray, points: np.ndarray) -> np.ndarray:
        """The unit of length in each coordinate. New cases count in proportion, however few they are."""
        y = np.abs(points[:, :-1])
        sizes = np.where(self.targets & (y > 0), y, y + _FLOOR * self.typical[members])
        return np.column_stack([sizes, np.full(len(y), _POSITION_SCALE)])

    def has_cases(self, members: np.ndarray, points: np.ndarray) -> np.ndarray:
        """More than the few that a branch has next to its threshold."""
        return (self.carriers & (points[:, :-1] > _FEW * self.typical[members])).any(axis=1)

    def parts(self, count: int) -> Iterator[slice]:
        size = max(1, _MOST_NUMBERS // len(self.active) ** 2)
        return (slice(first, first + size) for first in range(0, count, size))

    def inputs(self, members: np.ndarray, position: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        t, values, u = (each[..., members] for each in self._inputs)
        return t, np.where(self.varied[:, None], self.ruler.value(position), values), u

    def own_field(self, members: np.ndarray, position: np.ndarray) -> Field:
        return Field(self.roles, *self.inputs(members, position))

    def field(self, members: np.ndarray, position: np.ndarray) -> Field:
        """With the totals that are conserved all along the range."""
        if self._totals_vary:
            return self.own_field(members, position)
        return self._usual.with_values(members, self.inputs(members, position)[1])

    def states(self, points: np.ndarray, idle: float = 0) -> np.ndarray:
        x = np.full((len(points), len(self.active)), idle, dtype=float)
        x[:, self.active] = points[:, :-1]
        return x

    def uninfected(self, members: np.ndarray, position: np.ndarray) -> Uninfected:
        found = run_tiles(
            next_generation.basic,
            self.roles,
            len(members),
            lambda rows: self.inputs(members[rows], position[rows]),
        )
        exists = has_disease_free(found) & (found["fault"] != next_generation.NEGATIVE_START)
        fine = found["fault"] == next_generation.FINE
        return Uninfected(
            np.column_stack([np.where(exists, found["x"][self.active], np.nan).T, position]),
            np.where(fine, found["value"], np.nan),
            np.where(fine, found["seed"], np.nan).T,
        )

    def slopes(self, members: np.ndarray, points: np.ndarray) -> Slopes:
        count, position = len(points), points[:, -1]
        nudge = np.where(position < 0.5, _NUDGE, -_NUDGE)
        field = self.field(np.tile(members, 2), np.concatenate([position, position + nudge]))
        near = field.near(np.arange(2 * count), np.tile(self.states(points), (2, 1)))
        by_position = (near.residual[count:] - near.residual[:count]) / nudge[:, None]
        if self.roles.guarded and not self._totals_vary:  # a difference can straddle a corner
            change = self.ruler.slope(position)[:, None] * self.varied
            exact = field.by_values(np.arange(count), self.states(points), change, near.pull[:count])
            by_position = np.where(np.isfinite(exact), exact, by_position)
        matrix = np.concatenate([near.matrix[:count], by_position[..., None]], axis=2)
        return Slopes(near.residual[:count], matrix, ~near.fillable[:count])

    def jacobian(self, members: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The one-sided Jacobian, or NaN, and the projector on the conserved totals."""
        field, seed = self.field(members, points[:, -1]), np.full((len(points), len(self.active)), np.nan)
        if self.roles.guarded and (free := ~points[:, :-1][:, self.carriers].any(axis=1)).any():
            seed[free] = self.uninfected(members[free], points[free, -1]).seed
        slopes, linear = linearisation(field, np.arange(len(points)), self.states(points), seed)
        return np.where(linear[:, None, None], slopes, np.nan), field.conserved


def _upper_quartile(table: np.ndarray) -> np.ndarray:
    """Of each column's positive entries, or 0. The largest may be next to a pole."""
    falling = -np.sort(-np.where(table > 0, table, 0), axis=0)
    return falling[(table > 0).sum(axis=0) // 4, np.arange(table.shape[1])]
