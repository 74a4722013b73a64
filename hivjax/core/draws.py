"""Reading `draws=` in any of its forms."""

import zlib
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from hivjax.core.model import Model
from hivjax.errors import HivjaxError, suggest

_MARKED_DRAWS = 16  # two samples put this many in the same order only by design


@dataclass(frozen=True)
class Draws:
    """The members' values: the model's own, with `columns` in place of some of them."""

    names: tuple[str, ...]
    central: np.ndarray
    columns: dict[str, np.ndarray]
    labels: np.ndarray | None  # the `draw` coordinate; None for a single run
    sample: str = ""  # the marks of the whole sample, which its parts keep

    def __len__(self) -> int:
        return 1 if self.labels is None else len(self.labels)

    def __getitem__(self, rows: slice | np.ndarray) -> "Draws":
        columns = {name: column[rows] for name, column in self.columns.items()}
        return replace(self, columns=columns, labels=None if self.labels is None else self.labels[rows])

    def values(self, rows: np.ndarray | None = None) -> np.ndarray:
        """An array over (value, member), ordered as `Model.values` is."""
        rows = np.arange(len(self)) if rows is None else rows
        values = np.empty((len(self.names), len(rows)))
        for index, name in enumerate(self.names):
            values[index] = self.columns[name][rows] if name in self.columns else self.central[index]
        return values

    def faults(self, states: tuple[str, ...]) -> dict[int, str]:
        """The draws that cannot be run, each with the reason."""
        faults: dict[int, str] = {}
        for name, column in self.columns.items():
            if name in states:
                faults.update(dict.fromkeys(np.flatnonzero(column < 0).tolist(), f"{name} starts negative"))
            faults.update(
                dict.fromkeys(np.flatnonzero(~np.isfinite(column)).tolist(), f"{name} is not finite")
            )
        return faults


def read_draws(model: Model, draws: Any) -> Draws:
    """Accepts None, a Dataset over `draw`, a DataFrame, a mapping of name to array, or a fit."""
    names = model.system.value_names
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
        stacked = draws.stack(_sample=("chain", "draw"))
        draws = {name: stacked[name].values for name in stacked.data_vars}
    given = {}
    for name in list(draws.keys()):
        if name in model.controls:
            raise HivjaxError(f"draws has {name!r}, which is a control; pass it in controls= instead")
        if name not in names and name != "draw":
            raise HivjaxError(f"draws has {name!r}, which is no parameter or state; {suggest(name, names)}")
        try:
            given[name] = np.asarray(draws[name], dtype=None if name == "draw" else float)
        except (TypeError, ValueError):
            raise HivjaxError(f"the draws of {name!r} are not numbers; give a list of numbers") from None
        if given[name].ndim > 1:
            raise HivjaxError(f"the draws of {name!r} have shape {given[name].shape}; give one value a draw")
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


def _marks(columns: dict[str, np.ndarray]) -> str:
    """A word for each name that varies, by which economics tells whether two results share their draws.

    It stands for the order of the first draws, so a scenario that scales or shifts a value keeps its word.
    """
    firsts = {name: column[:_MARKED_DRAWS].tolist() for name, column in sorted(columns.items())}
    orders = {name: np.argsort(x, kind="stable").tolist() for name, x in firsts.items() if len(set(x)) > 1}
    return " ".join(f"{name}:{len(order)}:{zlib.crc32(bytes(order)):x}" for name, order in orders.items())
