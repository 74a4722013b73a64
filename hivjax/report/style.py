"""One look for every figure. Only matplotlib's object API is used, so no window or global state is touched.

Put `@styled` on each function that draws: the style is read as each part of a figure is made.
"""

import functools
import io
import math
import textwrap
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, ParamSpec, TypeVar

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.rcsetup import cycler
from matplotlib.ticker import EngFormatter, MaxNLocator

# Okabe and Ito's palette for colour-blind readers, with its faint yellow swapped for Tol's wine.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#882255", "#000000")
GREY = "#666666"
SEQUENTIAL = "viridis"
_DASHES = ("-", (0, (5, 1.5)), (0, (1, 1)), (0, (5, 1.5, 1, 1.5)))
_WIDTH = 9.0  # inches, so that text has one size when figures fill a page's width
_RC: dict[Any, Any] = {
    "text.parse_math": False,  # a dollar sign in a user's text is a dollar sign
    "text.usetex": False,
    "font.size": 9,
    "axes.titlesize": 9.5,
    "axes.titlelocation": "left",
    "axes.titley": 1.0,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.prop_cycle": cycler(color=COLOURS),
    "axes.formatter.useoffset": False,
    "axes.formatter.limits": (-4, 6),
    "grid.color": "#e6e6e6",
    "grid.linewidth": 0.6,
    "lines.linewidth": 1.5,
    "legend.frameon": False,
    "image.cmap": SEQUENTIAL,
    "pdf.fonttype": 42,  # journals refuse the default, Type 3
    "svg.hashsalt": "hivjax",
}
# With no dates, the same result gives the same bytes.
_SAVING: dict[str, dict[str, Any]] = {
    "png": {"metadata": {"Software": None}, "pil_kwargs": {"compress_level": 3}},
    "pdf": {"metadata": {"CreationDate": None}},
    "svg": {"metadata": {"Date": None}},
}
_P = ParamSpec("_P")
_T = TypeVar("_T")


def styled(draw: Callable[_P, _T]) -> Callable[_P, _T]:
    @functools.wraps(draw)
    def in_style(*args: _P.args, **kwargs: _P.kwargs) -> _T:
        with matplotlib.rc_context(_RC):
            return draw(*args, **kwargs)

    return in_style


class _Figure(Figure):
    @styled
    def draw(self, renderer: Any) -> None:
        """Ticks are made only now, so they too need the style, however the figure is saved."""
        for axis in (axis for axes in self.axes for axis in (axes.xaxis, axes.yaxis)):
            if axis.get_scale() != "linear":  # such an axis writes its own labels as mathtext
                for text in axis.get_ticklabels(which="both"):
                    text.set_parse_math(True)
        super().draw(renderer)

    def _repr_png_(self) -> bytes:
        """So that a notebook shows it without pyplot."""
        image = io.BytesIO()
        save(self, image, dpi=100)
        return image.getvalue()


@styled
def panels(
    count: int = 1, *, columns: int = 3, height: float | None = None, **options: Any
) -> tuple[Figure, list[Axes]]:
    """A figure with `count` axes in rows of up to `columns`. `height` is one row's, in inches."""
    rows = math.ceil(count / columns)
    columns = math.ceil(count / rows)
    height = height or (3.8 if count == 1 else 2.9 if columns < 3 else 2.3)
    figure = _Figure(figsize=(_WIDTH if count > 1 else 7.0, height * rows + 0.4), layout="constrained")
    axes = list(figure.subplots(rows, columns, squeeze=False, **options).flat)
    for spare in axes[count:]:
        spare.remove()
    return figure, axes[:count]


def line(index: int) -> dict[str, Any]:
    """The look of the `index`th line. Dashes differ as well as colours, for printing in grey."""
    return {"color": COLOURS[index % len(COLOURS)], "linestyle": _DASHES[(index + index // 8) % len(_DASHES)]}


def band(axes: Axes, x: Any, lower: Any, upper: Any, colour: str = COLOURS[0], alpha: float = 0.18) -> None:
    axes.fill_between(x, lower, upper, color=colour, alpha=alpha, linewidth=0)


def label(name: str, units: str | None = "", width: int = 40) -> str:
    """An axis label, as "name (units)"."""
    parts = [name, f"({units})"] if units else [name]
    if len(" ".join(parts)) <= width:
        return " ".join(parts)
    return "\n".join(textwrap.fill(part, width) for part in parts)


def legend(figure: Figure, title: str | None = None) -> None:
    """One legend under the figure, for the labelled lines of all its axes."""
    entries = {}
    for axes in figure.axes:
        handles, labels = axes.get_legend_handles_labels()
        entries.update(zip(labels, handles, strict=True))
    if entries:
        fitting = int(figure.get_figwidth() * 13 / (max(map(len, entries)) + 8))
        columns = math.ceil(len(entries) / math.ceil(len(entries) / max(fitting, 1)))
        figure.legend(
            entries.values(), entries.keys(), loc="outside lower center", ncols=columns, title=title
        )


def tidy_ticks(axes: Axes, *, y: bool = True) -> None:
    """After drawing: a few round ticks, and 20k or 1.5M in place of a far-off power of ten."""
    for axis in (axes.xaxis, axes.yaxis)[: 1 + y]:
        axis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
        if 1e4 <= max(map(abs, axis.get_view_interval())) < 1e9:
            axis.set_major_formatter(EngFormatter(sep=""))


@styled
def save(figure: Figure, target: Path | io.BytesIO, kind: str = "png", dpi: int = 140) -> None:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # the caption and tables still hold the text
        figure.savefig(target, format=kind, dpi=dpi, **_SAVING[kind])
