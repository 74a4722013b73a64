"""Bounds that hold at every instant.

The search holds such a bound at a few instants of each period. A policy is judged on a much finer grid, and
whatever the peak adds to the highest of those instants is counted against them all.

Peaks, corners and jumps are located between the fine grid's times. An output that reads controls is bounded
on both sides of each step in the policy, but at the target's end only on the side before.
"""

import itertools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from hivjax.core.variables import Selection
from hivjax.planning.grid import PolicyGrid

_HELD, _JUDGED = 48, 1024  # the fewest instants over a target's times
_INSET = 1e-7  # how far inside a stretch to read one side of a jump, as a share of its length


class Stretch(NamedTuple):
    """Even times between two changes of policy, at which a bound is judged. Every `stride`th is held."""

    start: float
    end: float
    count: int  # of intervals
    stride: int
    sign: int  # 1 if the worst is the highest, -1 if the lowest
    by_draw: bool  # whether each draw's own peak counts, or that of their mean

    @property
    def times(self) -> np.ndarray:
        return np.linspace(self.start, self.end, self.count + 1)

    def worst(self, paths: np.ndarray) -> np.ndarray:
        """Of each path over (draw, time), with the first instant."""
        return self.sign * _peak(self.sign * paths)

    def overshoot(self, paths: np.ndarray) -> np.ndarray:
        """How far past the held instants the peak goes, given paths over (draw, time)."""
        paths = self.sign * (paths if self.by_draw else paths.mean(axis=0, keepdims=True))
        held, peak = paths[:, :: self.stride], _peak(paths)
        # The first instant may be past the policy's reach, so it is never what a peak is measured from.
        return self.sign * np.where(peak <= held.max(axis=1), 0, peak - held[:, 1:].max(axis=1))


def _peak(paths: np.ndarray) -> np.ndarray:
    """The most that each row reaches, between its even times too."""
    rise = np.diff(paths)
    bends = np.pad(-np.diff(rise), ((0, 0), (2, 2)), mode="edge")
    before, after = np.maximum(bends[:, 1:-2], 0), np.maximum(bends[:, 2:-1], 0)
    with np.errstate(all="ignore"):
        bend = np.minimum(before, after)  # the lesser, so that a jump nearby is not taken for a curve
        at = np.nan_to_num(0.5 + rise / bend).clip(0, 1)
        smooth = paths[:, :-1] + at * (rise + bend * (1 - at) / 2)
        at = np.nan_to_num(after / (before + after))
        corner = paths[:, :-1] + at * (rise + before)  # where the lines from the two sides meet
    is_corner = before + after > 4 * (np.abs(bends[:, :-3]) + np.abs(bends[:, 3:]))
    sides = np.pad(rise, ((0, 0), (1, 1)), mode="edge")
    is_jump = np.abs(rise) > 4 * (np.abs(sides[:, :-2]) + np.abs(sides[:, 2:]))
    jump = np.maximum(paths[:, :-1] + sides[:, :-2], paths[:, 1:] - sides[:, 2:])
    between = np.where(is_jump, jump, np.where(is_corner, corner, smooth))
    return np.maximum(paths.max(axis=1), between.max(axis=1))


def watch(grid: PolicyGrid, cells: Selection) -> Selection:
    """A new output of the grid's future: the sum of these cells, or for a total of their rates."""
    system, name = grid.model.system, cells.variable.name

    def level(t: Any, x: Any, u: Any, p: Any) -> Any:
        value = x[name] if name in system.states else system.as_rate(name, t, x, u, p)
        return value.reshape(-1)[cells.rows].sum() if value.ndim else value

    output = grid.add_output("bounded", level)
    grid.watched = (*grid.watched, output.variable.name)
    return output


def held_instants(
    grid: PolicyGrid, cells: Selection, first: float, last: float, sign: int, *, by_draw: bool
) -> Iterator[tuple[float, Stretch | None]]:
    """Each time at which the search holds a bound on a watched output, with the stretch that it ends part of.

    The grid learns to stop at them.
    """
    system = grid.future.system
    output: Any = system.outputs[cells.variable.name]
    steps = grid.knots if output.reads & set(system.controls) else ()
    switches = system.switches.fixed(grid.future.span)
    jumps = {*steps, *(switches if output.reads_time else ())}
    edges = np.unique(np.clip([first, last, *grid.knots, *switches], first, last))
    for start, end in itertools.pairwise(edges):
        share, inset = (end - start) / (last - first), _INSET * (end - start)
        count = max(2, math.ceil(_HELD * share - 1e-9))
        stride = max(4, math.ceil(_JUDGED * share / count))
        # A step takes effect at its own time, but a test in the model's rates may go either way there.
        opens = start + inset * (start in jumps and start in switches)
        stretch = Stretch(opens, end - inset * (end in jumps), count * stride, stride, sign, by_draw)
        held = stretch.times[::stride]
        grid.stops, grid.instants = np.union1d(grid.stops, held), np.union1d(grid.instants, stretch.times)
        if start == first or start in jumps:
            yield float(held[0]), None
        yield from ((float(time), stretch) for time in held[1:])
