"""One panel for a variable's strata over time: a line for each of a few, and a heat map for many."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import EngFormatter, MaxNLocator

from hivjax.economics.strata import Part
from hivjax.report import style

# Tol's muted palette, so that a stratum is not taken for a strategy in the next panel.
_COLOURS = ("#332288", "#CC6677", "#999933", "#44AA99", "#AA4499", "#117733", "#88CCEE", "#DDCC77")


def draw_strata(
    axes: Axes, part: Part, by: Sequence[str], times: np.ndarray, values: np.ndarray, label: str
) -> None:
    """`values` are over (stratum, time). With one more time than values, each holds between two times."""
    strata = [", ".join(each) for each in itertools.product(*(part.labels[axis] for axis in by))]
    is_stepped = len(times) > values.shape[1]
    if len(strata) <= len(_COLOURS):
        look: dict[str, Any] = {
            "drawstyle": "steps-post" if is_stepped else None,
            "marker": "o" if len(times) == 1 else None,
        }
        paths = np.column_stack([values, values[:, -1]]) if is_stepped else values
        lines = [
            axes.plot(times, path, **look, color=_COLOURS[index], linestyle=style.line(index)["linestyle"])[0]
            for index, path in enumerate(paths)
        ]
        columns = 1 + (len(strata) > 4)
        axes.legend(lines, strata, fontsize="small", ncols=columns, labelspacing=0.2, columnspacing=0.8)
        axes.set_ylabel(label)
        style.tidy_ticks(axes)
        return
    edges = times if is_stepped else np.concatenate([times[:1], (times[1:] + times[:-1]) / 2, times[-1:]])
    edges = edges if len(times) > 1 else times + np.array([-0.5, 0.5])
    # An open-ended last age would otherwise take up the whole scale.
    usual, most = np.sort(np.nan_to_num(values).max(axis=1))[np.array([-1 - max(1, len(values) // 30), -1])]
    is_cut = most > 1.5 * usual > 1.5 * max(0, np.nan_to_num(values).min())
    mesh = axes.pcolormesh(edges, np.arange(len(strata) + 1) - 0.5, values, vmax=usual if is_cut else None)
    numbers = EngFormatter(sep="") if 1e4 <= most < 1e9 else None
    axes.figure.colorbar(mesh, ax=axes, label=label, format=numbers, extend="max" if is_cut else "neither")
    places = MaxNLocator(8, steps=[1, 2, 5, 10], integer=True).tick_values(0, len(strata) - 1)
    ticks = [int(place) for place in places if 0 <= place < len(strata)]
    axes.set_yticks(ticks, [strata[tick] for tick in ticks])
    axes.set_ylabel(", ".join(by))
    axes.grid(False)
    style.tidy_ticks(axes, y=False)


def title(name: str, by: Sequence[str]) -> str:
    return f"{name} by {' and '.join(by)}" if by else name
