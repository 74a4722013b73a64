"""Names such as `I`, `I[FSW]` and `I[FSW,acute]` in a result, read from its coordinates alone."""

import functools
import itertools
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import xarray as xr

from hivjax.errors import HivjaxError
from hivjax.names import places_of, variable_of

_NO_AXES = ("strategy", "chain", "draw", "time", "equilibrium")
_BLOCK_VALUES = 2**22  # read at once


@dataclass(frozen=True, eq=False)
class Part:
    """A variable of a result, or those of its cells that have some labels."""

    array: xr.DataArray  # the whole variable
    labels: Mapping[str, Sequence[str]]  # of each of its axes
    places: Mapping[str, int]  # along the axes on which a label is chosen

    @property
    def variable(self) -> str:
        return str(self.array.name)

    @property
    def free(self) -> tuple[str, ...]:
        return tuple(axis for axis in self.labels if axis not in self.places)

    @property
    def adds_up(self) -> bool:
        """Whether the sum of its cells means anything, as that of prevalences does not."""
        attrs = self.array.attrs
        is_count = attrs.get("adds_up", attrs.get("kind") in ("state", "total"))
        return bool(is_count) or all(len(self.labels[axis]) == 1 for axis in self.free)

    @property
    def breakdowns(self) -> list[tuple[str, ...]]:
        """The axes to keep in each view of it: the total and the sums by each axis, or else every cell."""
        return [(), *((axis,) for axis in self.free)] if self.adds_up else [self.free]

    def names(self, by: Sequence[str] = ()) -> list[str]:
        """Of the sums that keep these axes, with the last changing fastest."""
        named = [axis for axis in self.labels if axis in by or axis in self.places]
        shared = self._shared if len(named) < len(self.labels) else ()

        def words(axis: str) -> list[str]:
            labels = self.labels[axis] if axis in by else [self.labels[axis][self.places[axis]]]
            return [f"{axis}={label}" if label in shared else label for label in labels]

        cells = itertools.product(*map(words, named))
        return [f"{self.variable}[{','.join(each)}]" if each else self.variable for each in cells]

    def blocks(self, by: Sequence[str] = (), **chosen: int) -> Iterator[tuple[slice, xr.Variable]]:
        """Those sums, last in their order, for a few draws at a time."""
        others = [axis for axis in self.free if axis not in by]
        for rows in draw_slices(self.array.variable):
            block = self.array.variable.isel({**self.places, **chosen, "draw": rows}, missing_dims="ignore")
            block = block.compute().transpose(..., *by)
            yield rows, block.sum(others, skipna=False) if others else block

    def summed(self, by: Sequence[str] = ()) -> xr.DataArray:
        blocks = [block for _, block in self.blocks(by)]
        whole = xr.Variable.concat(blocks, "draw") if len(blocks) > 1 else blocks[0]
        coords = {dim: self.array[dim].variable for dim in whole.dims if dim in self.array.coords}
        return xr.DataArray(whole, coords, attrs=self.array.attrs)

    @functools.cached_property
    def _shared(self) -> set[str]:
        counts = Counter(itertools.chain(*self.labels.values()))
        return {label for label, count in counts.items() if count > 1}


def find(result: xr.Dataset, name: object) -> Part | None:
    """None if the result has no such variable. A wrong label is refused."""
    if not isinstance(name, str):
        return None
    variable = name if name in result.data_vars else variable_of(name)
    return part_of(result, name) if variable in result.data_vars else None


def part_of(result: xr.Dataset, name: str) -> Part:
    array = result[name if name in result.data_vars else variable_of(name)]
    outer = (*_NO_AXES, *result.attrs.get("along", ()))
    labels = {str(dim): list(map(str, array[dim].values.tolist())) for dim in array.dims if dim not in outer}
    return Part(array, labels, {} if name == array.name else places_of(name, labels))


def cell_weights(parts: Sequence[tuple[Part, float]]) -> np.ndarray:
    """For each cell of one variable, the weight of the smallest of these parts that holds it, or 0."""
    whole = parts[0][0]
    shape = tuple(map(len, whole.labels.values()))
    weights, owners, doubtful = np.zeros(shape), np.full(shape, -1), np.zeros(shape, dtype=bool)
    parts = sorted(parts, key=lambda pair: len(pair[0].places))
    for number, (part, weight) in enumerate(parts):
        cells = tuple(part.places.get(axis, slice(None)) for axis in whole.labels)
        earlier = [each for each in np.unique(owners[cells]) if each >= 0]
        crossed = [each for each in earlier if not parts[each][0].places.items() < part.places.items()]
        doubtful[cells] = np.isin(owners[cells], crossed) & (doubtful[cells] | (weights[cells] != weight))
        weights[cells], owners[cells] = weight, number
    for row in np.flatnonzero(doubtful)[:1]:
        cell = Part(whole.array, whole.labels, {}).names(list(whole.labels))[row]
        raise HivjaxError(f"{cell} is given two different prices or weights; give that cell its own")
    return weights


def draw_slices(variable: xr.Variable) -> Iterator[slice]:
    """Slices that are small in memory, and that follow a store's chunks so that each is read once."""
    n, chunk = variable.sizes.get("draw", 1), variable.encoding.get("preferred_chunks", {}).get("draw", 1)
    step = max(1, _BLOCK_VALUES * n // max(variable.size, 1) // chunk) * chunk
    return (slice(first, first + step) for first in range(0, n, step))
