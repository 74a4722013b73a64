"""Reading `draws=` in any of its forms."""

import zlib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from hivjax.core.axes import Axis
from hivjax.core.model import Model
from hivjax.core.variables import Selection, Variables
from hivjax.errors import HivjaxError, suggest
from hivjax.names import broadest_first, variable_of

_MARKED_DRAWS = 16  # two samples put this many in the same order only by design
_MARKED_NAMES = 500


@dataclass(frozen=True)
class Draws:
    """The members' values: the model's own, with `columns` in place of some cells."""

    variables: Variables
    central: np.ndarray
    columns: dict[str, np.ndarray]
    labels: np.ndarray | None  # the `draw` coordinate; None for a single run
    sample: str = ""  # the marks of the whole sample, which its parts keep

    @property
    def names(self) -> tuple[str, ...]:
        return self.variables.cells

    def __len__(self) -> int:
        return 1 if self.labels is None else len(self.labels)

    def __getitem__(self, rows: slice | np.ndarray) -> "Draws":
        columns = {name: column[rows] for name, column in self.columns.items()}
        return replace(self, columns=columns, labels=None if self.labels is None else self.labels[rows])

    def values(self, rows: np.ndarray | None = None) -> np.ndarray:
        """An array over (value, member), ordered as `Model.values` is."""
        rows = np.arange(len(self)) if rows is None else rows
        values = np.repeat(self.central[:, None], len(rows), axis=1)
        for name, column in self.columns.items():
            values[self.variables.index[name]] = column[rows]
        return values

    def faults(self, states: tuple[str, ...]) -> dict[int, str]:
        """The draws that cannot be run, each with the reason."""
        faults: dict[int, str] = {}
        for name, column in self.columns.items():
            if variable_of(name) in states:
                faults.update(dict.fromkeys(np.flatnonzero(column < 0).tolist(), f"{name} starts negative"))
            faults.update(
                dict.fromkeys(np.flatnonzero(~np.isfinite(column)).tolist(), f"{name} is not finite")
            )
        return faults


def read_draws(model: Model, draws: Any) -> Draws:
    """Accepts None, a Dataset over `draw`, a DataFrame, a mapping of name to array, or a fit."""
    names = model.system.values
    if isinstance(draws, Draws):
        return draws
    if draws is None:
        return Draws(names, model.values, {}, None)
    if not hasattr(draws, "keys"):
        draws = getattr(draws, "draws", draws)  # a fit
    if not hasattr(draws, "keys"):
        raise HivjaxError(
            f"draws is of type {type(draws).__name__}; "
            "give hj.sample(model, n), a DataFrame or a dict of arrays"
        )
    if "time" in getattr(draws, "dims", ()):
        raise HivjaxError("draws is a result over time; give the draws that it was run with")
    if "chain" in getattr(draws, "dims", ()):
        draws = (
            draws.stack(_sample=("chain", "draw"))
            .drop_vars(["_sample", "chain", "draw"])
            .rename(_sample="draw")
        )
    given = {"draw": np.asarray(draws["draw"])} if "draw" in list(draws.keys()) else {}
    chosen = {name: _selection(model, name) for name in list(draws.keys()) if name != "draw"}
    for name in broadest_first(chosen):
        given |= _by_cell(name, draws[name], chosen[name], model.axes)
    if "draw" in getattr(draws, "coords", ()):
        given["draw"] = draws["draw"].values
    lengths = {name: len(column) for name, column in given.items() if column.ndim}
    if len(set(lengths.values())) > 1:
        sizes = ", ".join(f"{name} has {n}" for name, n in lengths.items())
        raise HivjaxError(f"draws differ in length ({sizes}); give each name the same number")
    n = next(iter(lengths.values()), 1)
    if n == 0:
        raise HivjaxError("draws is empty; give at least one draw, or None for the model's own values")
    labels = given.pop("draw", np.arange(n)) if lengths else None
    columns = {name: np.broadcast_to(column, n) for name, column in given.items() if name != "draw"}
    return Draws(names, model.values, columns, labels, _marks(columns))


def _selection(model: Model, name: Any) -> Selection:
    if variable_of(str(name)) in model.controls:
        raise HivjaxError(f"draws has {name!r}, which is a control; pass it in controls= instead")
    if (selection := model.system.values.select(name)) is None:
        hint = suggest(name, model.system.values)
        raise HivjaxError(f"draws has {name!r}, which is no parameter or state; {hint}")
    return selection


def _by_cell(name: str, given: Any, selection: Selection, axes: Sequence[Axis]) -> dict[str, np.ndarray]:
    """One value a draw is the same for each of the cells. An array over the axes has its own for each."""
    variable, what = selection.variable, f"the draws of {name!r}"
    is_whole = variable.axes and not selection.places
    if is_whole and (array := variable.by_label(given, what, "draw")) is not None:
        cells = array.reshape(*array.shape[: -len(variable.axes)], variable.size)
        return dict(zip(variable.cells, cells.T, strict=True))
    try:
        array = np.asarray(given, dtype=float)
    except (TypeError, ValueError):
        raise HivjaxError(f"{what} are not numbers; give a list of numbers") from None
    if is_whole and array.shape[1:] == variable.sizes:
        return dict(zip(variable.cells, array.reshape(len(array), -1).T, strict=True))
    for dim in set(getattr(given, "dims", ())) & {axis.name for axis in axes}:
        raise HivjaxError(
            f"{what} are over axis {dim!r}, which it lacks; give it that axis in the model first"
        )
    if array.ndim > 1:
        fix = f", or an array over (draw, {', '.join(variable.dims)})" * bool(is_whole)
        raise HivjaxError(f"{what} have shape {array.shape}; give one value a draw{fix}")
    return dict.fromkeys(selection.cells, array)


def _marks(columns: dict[str, np.ndarray]) -> str:
    """A word for each name that varies, by which economics tells whether two results share their draws.

    It stands for the order of the first draws, so a scenario that scales or shifts a value keeps its word.
    """
    firsts = {name: column[:_MARKED_DRAWS].tolist() for name, column in sorted(columns.items())}
    orders = {name: np.argsort(x, kind="stable").tolist() for name, x in firsts.items() if len(set(x)) > 1}
    return " ".join(
        f"{name.replace(' ', '_')}:{len(order)}:{zlib.crc32(bytes(order)):x}"
        for name, order in list(orders.items())[:_MARKED_NAMES]
    )
