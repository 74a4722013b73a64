"""One panel for a variable's strata over time: a line for each of a few, and a heat map for many."""

import itertools
from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import EngFormatter

from hivjax.economics.strata import Part
from hivjax.report import style

_MOST_LINES = 8


def draw_strata(
    axes: Axes, part: Part, by: Sequence[str], times: np.ndarray, values: np.ndarray, label: str
) -> None:
    """`values` are over (stratum, time). With one more time than values, each holds between two times."""
    strata = [", ".join(each) for each in itertools.product(*(part.labels[axis] for axis in by))]
    is_stepped = len(times) > values.shape[1]
    if len(strata) <= _MOST_LINES:
        look = {"drawstyle": "steps-post" if is_stepped else None, "marker": "o" if len(times) == 1 else None}
        paths = np.column_stack([values, values[:, -1]]) if is_stepped else values
        lines = [axes.plot(times, path, **look, **style.line(index))[0] for index, path in enumerate(paths)]
        columns = 1 + (len(strata) > 4)
        axes.legend(lines, strata, fontsize="small", ncols=columns, labelspacing=0.2, columnspacing=0.8)
        axes.set_ylabel(label)
        style.tidy_ticks(axes)
        return
    edges = times if is_stepped else np.concatenate([times[:1], (times[1:] + times[:-1]) / 2, times[-1:]])
    edges = edges if len(times) > 1 else times + np.array([-0.5, 0.5])
    mesh = axes.pcolormesh(edges, np.arange(len(strata) + 1) - 0.5, values)
    is_large = 1e4 <= np.abs(np.nan_to_num(values)).max() < 1e9
    axes.figure.colorbar(mesh, ax=axes, label=label, format=EngFormatter(sep="") if is_large else None)
    ticks = range(0, len(strata), -(-len(strata) // _MOST_LINES))
    axes.set_yticks(ticks, [strata[tick] for tick in ticks])
    axes.set_ylabel(", ".join(by))
    axes.grid(False)
    style.tidy_ticks(axes, y=False)


def title(name: str, by: Sequence[str]) -> str:
    return f"{name} by {' and '.join(by)}" if by else name
