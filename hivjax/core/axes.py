"""Axes, such as age, sex or risk group, and what a model's functions do along them."""

import contextlib
import functools
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextvars import ContextVar
from dataclasses import dataclass
from numbers import Real
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import xarray as xr
from jax.core import Tracer

from hivjax.errors import HivjaxError, suggest

MAX_CELLS = 10_000  # of a model's states, and so the labels of an axis
PARTNER = "_partner"  # ends the name of a matrix's second dimension
Label = str | int | float
_IN_FORCE: ContextVar[tuple["Axis", ...] | None] = ContextVar("axes", default=None)


def axes(**labels: Iterable[Label]) -> Any:
    """One `Axis` for each name, as in `age, sex = axes(age=range(15, 50), sex=["women", "men"])`.

    A single axis can be used as it comes, or unpacked: `age = axes(age=...)` or `(age,) = axes(age=...)`.
    Labels are text or numbers. Outside a model's functions an axis makes xarray DataArrays; inside them it
    works on arrays that have all the model's axes in order, and a value with no axis is a scalar.

    | expression | meaning |
    | --- | --- |
    | `age(50)`, `age([...])`, `sex(women=1, men=2)`, `sex(1, men=2)` | a value for each label |
    | `sex["men"]`, `age[range(15, 25)]` | 1 at those labels and 0 elsewhere |
    | `age.pairs(matrix)` | a value for each label and partner |
    | `age.sum(values)` | the sum over the labels |
    | `age.mix(matrix, values)` | the sum over partners of `matrix[label, partner] * values[partner]` |
    | `age.next` | a `move` to the next label; the last keeps its people |
    | `group.to(FSW="women")` | a `move` to the labels named; the others keep their people |
    | `group.to(shares)` | a `move` by a matrix over (from, to); the rest of a row stays in the source |

    A row of constant shares may add up to 1 at most. For turnover, give `to` a matrix of yearly rates and
    make `x.S` the flow's rate. A starting value may be worked out, as in `lambda p: p.seed * sex["men"]`.

    A mixing matrix may be a parameter, a NumPy array, or built from the states once they are flattened, as in
    `jnp.outer(people.ravel(), people.ravel())`. One that differs along other axes has all of those first, as
    `p.factor[..., None, None] * p.contact` does.

    Outputs and spending keep the axes that they have. A flow's total has the axes of the state that it
    leaves, or else enters. A total of several parts has the axes that they share, and `programme_cost` has
    none. Draws may be arrays over `(draw, *axes)`, as `sample` gives them.
    """
    if not labels:
        raise HivjaxError("axes needs names and labels, as in hj.axes(sex=['women', 'men'])")
    made = tuple(Axis(name, _read_labels(name, given)) for name, given in labels.items())
    return made if len(made) > 1 else next(iter(made))


@contextlib.contextmanager
def in_force(axes: tuple["Axis", ...]) -> Iterator[None]:
    """While a model's function runs, arrays have these axes."""
    token = _IN_FORCE.set(axes)
    try:
        yield
    finally:
        _IN_FORCE.reset(token)


@dataclass(frozen=True, eq=False, repr=False)
class Move:
    """Where along an axis a flow takes people: by `shares` over (from, to), or else to the next label."""

    axis: "Axis"
    shares: Any = None
    to_next: bool = False

    def __repr__(self) -> str:
        return f"{self.axis.name}.{'next' if self.to_next else 'to(...)'}"


@dataclass(frozen=True)
class Axis:
    """A named list of labels, from `axes`.

    Inside a model's functions it works on arrays that have all the model's axes, of length 1 where they
    lack one. Outside them it makes xarray DataArrays.
    """

    name: str
    labels: tuple[Label, ...]

    def __len__(self) -> int:
        return len(self.labels)

    def __iter__(self) -> Iterator["Axis"]:
        """Itself alone, so that one axis does wherever several would. Its labels are in `labels`."""
        yield self

    def __call__(self, values: Any = None, /, **by_label: Any) -> Any:
        """A value for each label: one for all, a list, a dict or Series, or keywords beside a default."""
        entries = self._entries(values, by_label)
        present = _IN_FORCE.get()
        labelled = present is None and any(isinstance(each, xr.DataArray) for each in entries)
        arrays = present and any(isinstance(each, jax.Array | np.ndarray) and each.ndim for each in entries)
        if labelled or arrays:
            return sum(self[label] * each for label, each in zip(self.labels, entries, strict=True))
        is_traced = any(isinstance(each, Tracer) for each in entries)
        return self._along(jnp.stack(entries) if is_traced else self._numbers(entries, (len(self),)))

    def __getitem__(self, labels: Label | Iterable[Label]) -> Any:
        """1 at this label, or at each of a list of them, and 0 elsewhere."""
        several = np.iterable(labels) and not isinstance(labels, str)
        chosen = [self.index(label) for label in (labels if several else [labels])]  # type: ignore
        return self._along(np.isin(np.arange(len(self)), chosen).astype(float))

    def pairs(self, matrix: Any) -> Any:
        """A value for each label and partner, as a parameter for `mix` or `to`."""
        square = self._matrix(matrix, "pairs")
        if _IN_FORCE.get() is not None:
            return square
        return xr.DataArray(square, [each.coordinate for each in (self, self.partners)])

    def sum(self, values: Any) -> Any:
        """The sum over the labels. Values that lack this axis stay as they are."""
        if isinstance(values, xr.DataArray | xr.Dataset) and _IN_FORCE.get() is None:
            return values.sum(self.name, skipna=False) if self.name in values.dims else values
        return jnp.sum(self._full(values, "sum"), self._position(), keepdims=True)

    def mix(self, matrix: Any, values: Any) -> jax.Array:
        """For each label, the sum over partners of `matrix[label, partner] * values[partner]`."""
        return mixed(self._matrix(matrix, "mix"), self._full(values, "mix"), self._position())

    @property
    def next(self) -> Move:
        """For `Flow(move=...)`: on to the next label. The last label keeps its people."""
        return Move(self, to_next=True)

    def to(self, shares: Any = None, /, **destinations: Label) -> Move:
        """For `Flow(move=...)`: to other labels, by name or by a matrix of shares over (from, to).

        Labels that are not named keep their people. So does the rest of a row that adds up to less than 1.
        """
        if shares is None or isinstance(shares, Mapping):
            targets = np.arange(len(self))
            for label, destination in {**(shares or {}), **destinations}.items():
                targets[self.index(label)] = self.index(destination)
            return Move(self, np.eye(len(self))[targets])
        if destinations:
            raise HivjaxError(f"{self.name}.to takes a matrix or labels; leave out one of them")
        matrix = self._matrix(shares, "to")
        if isinstance(matrix, np.ndarray) and ((matrix < 0).any() or (matrix.sum(axis=-1) > 1 + 1e-9).any()):
            raise HivjaxError(
                f"the shares in {self.name}.to are negative, or a row adds up to more than 1; "
                f"give each row the shares of those who leave that label of axis {self.name!r}"
            )
        return Move(self, matrix)

    def index(self, label: Any) -> int:
        if isinstance(label, Real) and not isinstance(label, bool) and str(label) not in self._places:
            label = next((each for each in self.labels if each == label), label)  # 15 is 15.0
        if (place := self._places.get(str(label))) is None:
            raise HivjaxError(f"axis {self.name!r} has no label {label!r}; {suggest(label, self._places)}")
        return place

    @property
    def partners(self) -> "Axis":
        return Axis(self.name + PARTNER, self.labels)

    @functools.cached_property
    def coordinate(self) -> pd.Index:
        return pd.Index(
            self.labels, name=self.name, dtype=object if isinstance(self.labels[0], str) else None
        )

    def order_of(self, labels: Iterable[Any]) -> np.ndarray:
        """Where each of this axis's labels is among the given ones, which must be all of them, once each."""
        places = [self.index(label) for label in labels]
        for place, count in enumerate(np.bincount(places, minlength=len(self))):
            if count != 1:
                raise HivjaxError(
                    f"label {self.labels[place]!r} of axis {self.name!r} has {count or 'no'} values; "
                    "give it one"
                )
        return np.argsort(places)

    @functools.cached_property
    def _places(self) -> dict[str, int]:
        return {str(label): place for place, label in enumerate(self.labels)}

    def _position(self) -> int:
        present = _IN_FORCE.get()
        if present is None:
            raise HivjaxError(
                f"axis {self.name!r} is used outside a model's functions; call them by simulate"
            )
        if self not in present:
            other = any(axis.name == self.name for axis in present)
            fix = "the model's has other labels" if other else f"add it, as in Model(axes=({self.name},))"
            raise HivjaxError(f"axis {self.name!r} is not one of the model's axes; {fix}")
        return present.index(self)

    def _along(self, vector: Any) -> Any:
        if (present := _IN_FORCE.get()) is None:
            return xr.DataArray(vector, [self.coordinate])
        return vector.reshape([len(self) if i == self._position() else 1 for i in range(len(present))])

    def _entries(self, values: Any, by_label: Mapping[Any, Any]) -> list[Any]:
        if isinstance(values, xr.DataArray) and values.dims == (self.name,):
            values = values.to_series() if self.name in values.coords else values.values
        if isinstance(values, Mapping | pd.Series):
            values, by_label = None, {**dict(values.items()), **by_label}
        if values is None:
            given = list(by_label.values())
            return [given[place] for place in self.order_of(by_label)]
        if isinstance(values, str | xr.DataArray) or not np.iterable(values) or self._has_all_axes(values):
            entries = [values] * len(self)
        elif len(entries := list(values)) != len(self):
            raise HivjaxError(
                f"axis {self.name!r} has {len(self)} labels, but is given {len(entries)} values; "
                "give one for each"
            )
        for label, value in by_label.items():
            entries[self.index(label)] = value
        return entries

    def _has_all_axes(self, values: Any) -> bool:
        """As the arrays inside a model's functions do. With one axis, a whole vector is also a list."""
        present, shape = _IN_FORCE.get() or (), getattr(values, "shape", ())
        if not present or len(shape) != len(present) or shape == (len(self),):
            return False
        conformed(values, present, f"what {self.name}(...) is given")
        return True

    def _numbers(self, given: Any, shape: tuple[int, ...]) -> np.ndarray:
        try:
            array = np.array(given, dtype=float)
        except (TypeError, ValueError):
            array = None
        if array is None or array.shape[-len(shape) :] != shape or (array.ndim > 1 and len(shape) == 1):
            found = "are no array of numbers" if array is None else f"have shape {array.shape}"
            raise HivjaxError(f"the values for axis {self.name!r} {found}; give numbers of shape {shape}")
        return array

    def _matrix(self, given: Any, verb: str) -> Any:
        """Over (label, partner), after all the model's axes if it differs along others."""
        if isinstance(given, xr.DataArray) and given.ndim == 2:
            given = given.transpose(self.name, ...) if self.name in given.dims else given
            given = given.to_pandas() if set(given.dims) <= set(given.coords) else given.values
        if isinstance(given, pd.DataFrame):
            given = given.T if given.index.name == self.partners.name else given
            given = given.to_numpy()[np.ix_(self.order_of(given.index), self.order_of(given.columns))]
        is_traced, square = any(isinstance(each, Tracer) for each in jax.tree.leaves(given)), (len(self),) * 2
        matrix = jnp.asarray(given) if is_traced else self._numbers(given, square)
        present = _IN_FORCE.get() or ()
        if matrix.shape[-2:] != square or matrix.ndim not in (2, 2 + len(present)):
            raise HivjaxError(
                f"the matrix in {self.name}.{verb} has shape {matrix.shape}; "
                f"axis {self.name!r} needs {square}, "
                f"as from {self.name}.pairs"
            )
        if matrix.ndim == 2 or matrix.shape[self._position()] == 1:
            return matrix
        # A factor that differs along this very axis goes with the matrix's label.
        numbers = jnp if is_traced else np
        own = numbers.diagonal(matrix, axis1=self._position(), axis2=matrix.ndim - 2)
        return numbers.expand_dims(numbers.swapaxes(own, -1, -2), self._position())

    def _full(self, values: Any, verb: str) -> jax.Array:
        self._position()
        present = _IN_FORCE.get() or ()
        shape = conformed(values, present, f"what {self.name}.{verb} is given")
        return jnp.reshape(values, shape or (1,) * len(present))


def mixed(matrix: Any, values: jax.Array, position: int) -> jax.Array:
    values = jnp.broadcast_to(
        values, (*values.shape[:position], matrix.shape[-1], *values.shape[position + 1 :])
    )
    if matrix.ndim == 2:
        return jnp.moveaxis(jnp.tensordot(matrix, values, (1, position)), 0, position)
    by_partner = jnp.swapaxes(values[..., None], position, -1)
    return jnp.sum(jnp.swapaxes(matrix, position, -2)[..., 0, :] * by_partner, axis=-1)


def conformed(value: Any, axes: Sequence[Axis], what: str) -> tuple[int, ...]:
    """The shape of a value inside a model's functions, which must be a number or have all the axes."""
    shape = () if isinstance(value, int | float) else getattr(value, "shape", None)
    if isinstance(value, xr.DataArray | pd.Series) and shape and axes:
        raise HivjaxError(f"{what} holds a {type(value).__name__}; {LABELLED_INSIDE}")
    if shape == ():
        return ()
    found = f"is a {type(value).__name__}" if shape is None else f"has shape {shape}"
    if not axes:
        raise HivjaxError(f"{what} {found}; it must be one number, for one draw")
    if shape is None or len(shape) != len(axes):
        raise HivjaxError(f"{what} {found}; it needs a dimension for each of the axes, {listed(axes)}")
    for axis, size in zip(axes, shape, strict=True):
        if size not in (1, len(axis)):
            raise HivjaxError(
                f"{what} has {size} values along axis {axis.name!r}, which has {len(axis)} labels; "
                "write constants with their axis, as in " + f"{axis.name}([...])"
            )
    return shape if math.prod(shape) > 1 or any(len(axis) == 1 for axis in axes) else ()


LABELLED_INSIDE = (
    "inside a model's functions write it with its axis, as in age(values), or make it a parameter"
)


def listed(axes: Sequence[Axis]) -> str:
    return ", ".join(f"{axis.name} ({len(axis)})" for axis in axes)


def read_axes(given: Any, what: str) -> tuple[Axis, ...]:
    found = tuple(given) if np.iterable(given) else () if given is None else (given,)
    if isinstance(given, str) or not all(isinstance(axis, Axis) for axis in found):
        raise HivjaxError(f"{what} is {given!r}; give axes from hj.axes, as in hj.axes(sex=['women', 'men'])")
    for axis in found:
        if sum(other.name in (axis.name, axis.name + PARTNER) for other in found) > 1:
            raise HivjaxError(f"{what} has axis {axis.name!r} twice; give each once")
    return found


def _read_labels(name: str, given: Any) -> tuple[Label, ...]:
    if isinstance(given, str | set | frozenset) or not np.iterable(given):
        raise HivjaxError(f"the labels of axis {name!r} are {given!r}; give a list, as in ['women', 'men']")
    labels = [
        getattr(each, "item", lambda each=each: each)()
        for each, _ in zip(given, range(MAX_CELLS + 1), strict=False)
    ]
    if not 0 < len(labels) <= MAX_CELLS:
        count = f"more than {MAX_CELLS:,}" if labels else "no"
        raise HivjaxError(f"axis {name!r} has {count} labels; give 1 to {MAX_CELLS:,}")
    for label in labels:
        is_text = (
            isinstance(label, str) and label and label == label.strip() and not set(label) & set("[],=\n")
        )
        if not (
            is_text or (isinstance(label, Real) and not isinstance(label, bool) and math.isfinite(label))
        ):
            raise HivjaxError(
                f"axis {name!r} has the label {label!r}; "
                "give numbers, or text with no square bracket, comma or "
                "equals sign, and no space at either end"
            )
    if len({type(label) for label in labels}) > 1:
        labels = list(map(str if any(isinstance(label, str) for label in labels) else float, labels))
    if (index := pd.Index(list(map(str, labels)))).has_duplicates:
        raise HivjaxError(
            f"axis {name!r} has the label {index[index.duplicated()][0]!r} twice; give each once"
        )
    return tuple(labels)
