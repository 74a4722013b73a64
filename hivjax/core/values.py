"""Reading a model's parameters and starting values, which may have axes."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from hivjax.core.axes import MAX_CELLS, PARTNER, Axis
from hivjax.core.parts import finite_number
from hivjax.core.variables import Variable, Variables, as_labelled
from hivjax.errors import HivjaxError, suggest
from hivjax.names import broadest_first, variable_of

Value = float | xr.DataArray
MOST = {"states": MAX_CELLS, "parameters": 300_000, "controls": 1_000}  # cells


def read_value(name: str, given: Any, axes: Sequence[Axis], what: str, *, pairs: bool) -> Value:
    """A number, or a copy that has the model's axes and labels in the model's order."""
    array = as_labelled(given, axes, what) if axes or isinstance(given, xr.DataArray) else None
    if array is None:
        if axes and np.iterable(given) and not isinstance(given, str):
            raise HivjaxError(f"{what} has no labels; write it with its axis, as in {axes[0].name}(values)")
        return finite_number(given, what)
    known = [axis.name + suffix for axis in axes for suffix in ("", PARTNER)[: 1 + pairs]]
    for dim in set(array.dims) - set(known):
        fix = suggest(dim, known) if known else "give one number, or give the model that axis with axes=(...)"
        raise HivjaxError(f"{what} is over {dim!r}, which is no axis that it can have; {fix}")
    variable = Variable.over(name, array.dims, axes)
    if sum(dim.endswith(PARTNER) for dim in variable.dims) > 1:
        raise HivjaxError(f"{what} has partners on two axes; give a matrix for each, and mix twice")
    require_few("parameters" if pairs else "states", variable.size)
    try:
        cells = variable.aligned(array, what).astype(float)
    except (TypeError, ValueError) as error:
        raise error if isinstance(error, HivjaxError) else HivjaxError(f"{what} is not all numbers") from None
    for row in np.flatnonzero(~np.isfinite(cells))[:1]:
        raise HivjaxError(f"{what} is {cells[row]} at {variable.cells[row]}; give a finite number")
    return variable.labelled(cells)


def variable_for(name: str, value: Any, axes: Sequence[Axis]) -> Variable:
    return Variable.over(name, getattr(value, "dims", ()), axes)


def require_few(kind: str, count: int) -> None:
    if count > MOST[kind]:
        raise HivjaxError(
            f"the model's {kind} have {count:,} cells, past the limit of {MOST[kind]:,}; "
            "use fewer labels or axes"
        )


def cells_of(value: Any, variable: Variable) -> np.ndarray:
    """NaN stands for a starting value that is worked out from the parameters."""
    return np.full(variable.size, math.nan) if callable(value) else np.ravel(getattr(value, "values", value))


def changed_values(
    old: Mapping[str, Any], changes: Mapping[str, Any], known: Variables, axes: Sequence[Axis]
) -> dict[str, Any]:
    """By variable, from changes to whole variables and to cells. A variable keeps the axes that it has."""
    new = {name: given for name, given in changes.items() if variable_of(str(name)) not in old or name in old}
    for name in new.keys() & old.keys():
        given, what = new[name], f"the value of {name!r}"
        if not known[name].axes or callable(given):
            continue
        if (array := as_labelled(given, axes, what)) is None:
            new[name] = known[name].labelled(_filled(given, known[name], what))
        elif lacking := [axis for axis in known[name].axes if axis.name not in array.dims]:
            new[name] = array.expand_dims({axis.name: axis.coordinate for axis in lacking})
    for name in broadest_first(name for name in changes if name not in new):
        whole, what = variable_of(name), f"the value of {name!r}"
        if callable(current := new.get(whole, old[whole])):
            raise HivjaxError(f"{whole!r} starts as a function, so {name!r} cannot be set; change all of it")
        current = read_value(whole, current, axes, what, pairs=True)
        variable = variable_for(whole, current, axes)
        cells = cells_of(current, variable).copy()
        cells[variable.select(name).rows] = finite_number(changes[name], what)
        new[whole] = variable.labelled(cells)
    return new


def _filled(given: Any, variable: Variable, what: str) -> np.ndarray:
    try:
        array = np.array(given, dtype=float) if np.iterable(given) else np.array(finite_number(given, what))
    except (TypeError, ValueError) as error:
        raise error if isinstance(error, HivjaxError) else HivjaxError(f"{what} is not all numbers") from None
    if array.shape not in ((), variable.sizes):
        raise HivjaxError(
            f"{what} has shape {array.shape}; "
            f"give one number, or shape {variable.sizes} for {', '.join(variable.dims)}"
        )
    return np.broadcast_to(array, variable.sizes)
