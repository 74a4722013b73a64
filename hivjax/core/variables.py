"""A model's named arrays, and their cells.

A cell is one number, such as `I[FSW,acute]`. A variable with no axis is a cell of its own name. Cells
that are laid end to end are in the variables' order, and within a variable the last axis changes fastest.
"""

import contextlib
import functools
import itertools
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
import pandas as pd
import xarray as xr

from hivjax.compiler.runner import Form
from hivjax.core.axes import PARTNER, Axis
from hivjax.errors import HivjaxError, suggest
from hivjax.names import broadest_first, places_of, variable_of

T = TypeVar("T")


@dataclass(frozen=True)
class Variable:
    """`axes` are its dimensions in results. `shape` is the one that a model's functions see."""

    name: str
    axes: tuple[Axis, ...] = ()
    shape: tuple[int, ...] = ()

    @classmethod
    def over(cls, name: str, dims: Iterable[Any], model_axes: Sequence[Axis]) -> "Variable":
        dims = set(dims)
        paired = [axis for axis in model_axes if axis.name + PARTNER in dims]
        own = [axis for axis in model_axes if axis.name in dims and axis not in paired]
        shape = tuple(len(axis) if axis in own else 1 for axis in model_axes) if own else ()
        matrix = [each for axis in paired for each in (axis, axis.partners)]
        return cls(name, (*own, *matrix), (*shape, *map(len, matrix)))

    @classmethod
    def shaped(cls, name: str, shape: tuple[int, ...], model_axes: Sequence[Axis]) -> "Variable":
        pairs = zip(model_axes, shape, strict=False)
        return cls.over(name, [axis.name for axis, size in pairs if size == len(axis)], model_axes)

    @property
    def dims(self) -> tuple[str, ...]:
        return tuple(axis.name for axis in self.axes)

    @property
    def sizes(self) -> tuple[int, ...]:
        return tuple(map(len, self.axes))

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def coords(self) -> dict[str, pd.Index]:
        return {axis.name: axis.coordinate for axis in self.axes}

    @functools.cached_property
    def cells(self) -> tuple[str, ...]:
        labels = itertools.product(*self._labels.values())
        return tuple(f"{self.name}[{','.join(each)}]" for each in labels) if self.axes else (self.name,)

    def select(self, text: str) -> "Selection":
        return Selection(self, {} if text == self.name else places_of(text, self._labels))

    @functools.cached_property
    def _labels(self) -> dict[str, list[str]]:
        return {axis.name: list(map(str, axis.labels)) for axis in self.axes}

    def labelled(self, cells: Any) -> float | xr.DataArray:
        """From its cells' values. The array cannot be changed in place."""
        values = np.array(cells, dtype=float).reshape(self.sizes)
        values.flags.writeable = False
        return xr.DataArray(values, self.coords, self.dims) if self.axes else float(values)

    def by_label(self, given: Any, what: str, outer: str) -> np.ndarray | None:
        """Over its axes, after `outer` if that is there too. None if what is given has none of its labels."""
        axes = [axis for axis in self.axes if not axis.name.endswith(PARTNER)]
        if not axes:
            return None
        if isinstance(given, pd.DataFrame) and not self._has_labels(given.index):
            if given.columns.identical(pd.RangeIndex(len(given.columns))):
                return None
            columns = self.by_label(dict(zip(given.columns, itertools.count())), what, outer)
            return None if columns is None else given.to_numpy(float)[:, columns.astype(int)]
        if isinstance(given, xr.DataArray):
            array = given if given.ndim > 1 or set(given.dims) & set(self.dims) else None
        elif isinstance(given, pd.Series) and not self._has_labels(given.index):
            array = None
        else:
            array = as_labelled(given, axes, what)
        if array is None:
            return None
        lead = [outer] * (outer in array.dims)
        cells = self.aligned(array, what, lead)
        try:
            return cells.astype(float).reshape(*cells.shape[:-1], *self.sizes)
        except (TypeError, ValueError):
            raise HivjaxError(f"{what} must be numbers; give one for each label") from None

    def _has_labels(self, index: pd.Index) -> bool:
        """Numbers with no name may be those of draws or times, so they do not count."""
        words = {label for axis in self.axes for label in axis.labels if isinstance(label, str)}
        return bool(set(index.names) & set(self.dims) or words & set(index.get_level_values(0)))

    def aligned(self, array: xr.DataArray, what: str, outer: Sequence[str] = ()) -> np.ndarray:
        """Over the `outer` dimensions (of length 1 where it lacks one), then this variable's cells.

        Labels are matched by name. An array that lacks one of the axes is the same for each of its labels.
        """
        for dim in set(array.dims) - {*outer, *self.dims}:
            fix = f"it has {', '.join(self.dims) or 'no axes'} in the model, so pick one label with .sel(...)"
            raise HivjaxError(f"{what} is over {dim!r}, which {self.name!r} lacks; {fix}")
        for axis in self.axes:
            if axis.name in array.dims and axis.name in array.coords:
                with explained(what):
                    order = axis.order_of(array[axis.name].values.tolist())
                array = array if (np.diff(order) == 1).all() else array.isel({axis.name: order})
            elif array.sizes.get(axis.name, len(axis)) != len(axis):
                raise HivjaxError(
                    f"{what} has {array.sizes[axis.name]} values along axis {axis.name!r}; give {len(axis)}"
                )
        dims = (*outer, *self.dims)
        values = array.transpose(*(dim for dim in dims if dim in array.dims)).values
        values = values.reshape([array.sizes.get(dim, 1) for dim in dims])
        lead = values.shape[: len(outer)]
        return np.broadcast_to(values, (*lead, *self.sizes)).reshape(*lead, self.size)


class Selection(NamedTuple):
    """Some of a variable's cells: all, one, or those with some labels, as in `I[FSW]`."""

    variable: Variable
    places: Mapping[str, int]  # along the axes on which a label is chosen

    @property
    def rows(self) -> np.ndarray:
        """Among the variable's own cells."""
        index = tuple(self.places.get(dim, slice(None)) for dim in self.variable.dims)
        return np.ravel(np.arange(self.variable.size).reshape(self.variable.sizes)[index])

    @property
    def cells(self) -> list[str]:
        return [self.variable.cells[row] for row in self.rows]

    def total(self, series: Any) -> Any:
        """The sum of these cells, from a solver's array over (stop, ..., member)."""
        if not self.variable.shape:
            return series
        cells = series.reshape(len(series), self.variable.size, -1)
        return (cells[:, self.rows] if self.places else cells).sum(axis=1)

    def of(self, result: xr.Dataset) -> xr.DataArray:
        """The sum of these cells, from a result."""
        chosen = result[self.variable.name].isel(self.places, drop=True)
        rest = [dim for dim in self.variable.dims if dim not in self.places]
        return chosen.sum(rest, skipna=False, keep_attrs=True) if rest else chosen


class Variables(Mapping[str, Variable]):
    """By name, in order."""

    def __init__(self, variables: Iterable[Variable]) -> None:
        self._by_name = {each.name: each for each in variables}
        sizes = [each.size for each in self._by_name.values()]
        self.size = sum(sizes)
        self._first = dict(zip(self._by_name, itertools.accumulate(sizes, initial=0), strict=False))
        self.shapes = tuple(each.shape for each in self._by_name.values())

    def __getitem__(self, name: str) -> Variable:
        return self._by_name[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._by_name)

    def __len__(self) -> int:
        return len(self._by_name)

    def __add__(self, other: "Variables") -> "Variables":
        return Variables([*self.values(), *other.values()])

    @functools.cached_property
    def cells(self) -> tuple[str, ...]:
        return tuple(cell for each in self.values() for cell in each.cells)

    @functools.cached_property
    def index(self) -> dict[str, int]:
        """Each cell's row."""
        return {cell: row for row, cell in enumerate(self.cells)}

    def rows(self, name: str) -> slice:
        return slice(self._first[name], self._first[name] + self[name].size)

    def split(self, cells: Any) -> list[jax.Array]:
        """The arrays that a model's functions take, from one over (cell, ...)."""
        return self._form.unravel(cells)

    def join(self, arrays: Sequence[Any]) -> jax.Array:
        return self._form.ravel(list(arrays))

    def select(self, text: Any) -> Selection | None:
        """None if no variable has that name. A wrong label is refused."""
        variable = (self.get(text) or self.get(variable_of(text))) if isinstance(text, str) else None
        return variable and variable.select(text)

    def expand(self, given: Mapping[str, T], what: str, kind: str) -> dict[str, T]:
        """By cell, from entries for whole variables or parts of them. The narrower name has the last word."""
        chosen = {}
        for name in given:
            if (selection := self.select(name)) is None:
                raise HivjaxError(f"{what} names {name!r}, which is no {kind}; {suggest(name, self)}")
            chosen[name] = selection.cells
        entries = {cell: given[name] for name in broadest_first(given) for cell in chosen[name]}
        return {cell: entries[cell] for cells in chosen.values() for cell in cells}

    def gather(self, by_cell: Mapping[str, np.ndarray], dims: Sequence[str]) -> dict[str, xr.DataArray]:
        """Arrays over `dims`, with a variable's axes after those if all its cells are among them."""
        found: dict[str, xr.DataArray] = {}
        for name, cells in itertools.groupby(by_cell, variable_of):
            variable = self.get(name)
            if name in found:
                continue
            if variable is None or not all(cell in by_cell for cell in variable.cells):
                found |= {cell: xr.DataArray(by_cell[cell], dims=dims) for cell in cells}
                continue
            joined = np.stack([by_cell[cell] for cell in variable.cells], axis=-1)
            joined = joined.reshape(joined.shape[:-1] + variable.sizes)
            found[name] = xr.DataArray(joined, variable.coords, (*dims, *variable.dims))
        return found

    @property
    def _form(self) -> Form:
        return Form(jax.tree.structure([0] * len(self)), self.shapes)


@contextlib.contextmanager
def explained(what: str) -> Iterator[None]:
    """Says what an error about an axis was found in."""
    try:
        yield
    except HivjaxError as error:
        raise HivjaxError(f"in {what}, {error}") from None


def as_labelled(given: Any, axes: Sequence[Axis], what: str) -> xr.DataArray | None:
    """A DataArray, from that or from pandas or a dict by label. None for anything that has no labels."""
    if isinstance(given, Mapping) and axes:
        given = pd.Series(given, dtype=object)
    if not isinstance(given, pd.Series | pd.DataFrame):
        return given if isinstance(given, xr.DataArray) and given.ndim else None
    series: Any = given.stack(future_stack=True) if isinstance(given, pd.DataFrame) else given
    names: list[str] = []
    for level in range(series.index.nlevels):
        labels = series.index.get_level_values(level)
        named = [axis for axis in axes if labels.name in (axis.name, axis.name + PARTNER)]
        if not named:
            shared = [len(set(map(str, axis.labels)) & set(map(str, labels))) for axis in axes]
            named = [axis for axis, count in zip(axes, shared, strict=True) if count == max(shared) > 0]
        if len(named) != 1:
            raise HivjaxError(
                f"{what} does not show which axis it is over; write it with one, as in age(values)"
            )
        is_partner = named[0].name in names or labels.name == named[0].name + PARTNER
        names.append(named[0].name + PARTNER * is_partner)
    if series.index.has_duplicates:
        raise HivjaxError(f"{what} has {series.index[series.index.duplicated()][0]!r} twice; give it once")
    return xr.DataArray.from_series(series.rename_axis(names))
