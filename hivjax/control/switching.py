"""When an optimal control reaches or leaves its bounds."""

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from hivjax.errors import HivjaxError

_LOWER, _BETWEEN, _UPPER = range(3)
_REGIMES = ("lower", "between", "upper")
_NEAR = 1e-3  # to a bound, as a share of all that the control varies by
_SUDDEN = 0.005  # a crossing within this share of the span is a jump, however fine the grid is there
_SETTLING = 3  # intervals over which a control may ring after a jump


def switch_times(result: xr.Dataset) -> pd.DataFrame:
    """The times at which the controls of a result of `optimize` reach or leave their bounds.

    There is a row for each, with its `strategy`, its `draw` if there are draws, the `control` (a cell, if
    it has axes), the `time`, and the regimes that it goes `from` and `to`: "lower", "between" or "upper".

    - A jump between the bounds that takes up to three intervals, or about 0.5 % of the span, is one switch.
      It is timed so as to keep the control's integral.
    - A bound counts only if the control stays on it for an interval. So chatter on a singular arc is left
      out, and so is a change in the first or last interval.
    - Times are as fine as the result's own, and a run is read whatever its `status`.
    """
    arrays = _controls_of(result)
    outer = [dim for dim in ("strategy", "draw") if dim in result.coords]
    times, rows = result["time"].values.astype(float), []
    for array in arrays:
        lower, upper = array.attrs["lower"], array.attrs["upper"]
        axes = [dim for dim in array.dims if dim not in (*outer, "time")]
        labels = itertools.product(*(map(str, array[dim].values.tolist()) for dim in axes))
        cells = [f"{array.name}[{','.join(each)}]" if each else array.name for each in labels]
        values = array.transpose(*outer, *axes, "time", missing_dims="ignore").values
        values = values.reshape(-1, len(cells), len(times))
        for member, cell in np.argwhere(np.ptp(values, axis=-1) > 0):  # which a failed member's NaN is not
            found = _switches(times, (values[member, cell].astype(float) - lower) / (upper - lower))
            rows += [(member, cells[cell], time, _REGIMES[a], _REGIMES[b]) for time, a, b in found]
    table = pd.DataFrame(rows, columns=["member", "control", "time", "from", "to"])
    table = table.astype({"member": int, "time": float}).sort_values("member", kind="stable")
    members = np.meshgrid(*(np.atleast_1d(result[dim].values) for dim in outer), indexing="ij")
    member = table.pop("member").to_numpy()
    for place, (dim, labels) in enumerate(zip(outer, members, strict=True)):
        table.insert(place, dim, labels.ravel()[member])
    return table.reset_index(drop=True)


def _controls_of(result: Any) -> list[xr.DataArray]:
    if not isinstance(result, xr.Dataset) or "residual" not in result:
        raise HivjaxError(f"this {type(result).__name__} is no result of optimize; give what that returned")
    arrays = [each for each in result.values() if each.attrs.get("kind") == "control"]
    if not arrays:
        raise HivjaxError("the result holds no control; name the controls in keep, or leave keep out")
    if result.sizes.get("time", 1) < 2:
        raise HivjaxError("the result has one time only; optimise without final_only, and pass all its times")
    return arrays


def _switches(times: np.ndarray, shares: np.ndarray) -> Iterator[tuple[float, int, int]]:
    """For one control, as a share of its range."""
    near = _NEAR * np.ptp(shares) + 1e-7
    regimes = np.where(shares <= near, _LOWER, np.where(shares >= 1 - near, _UPPER, _BETWEEN))
    # With no terminal cost many a control fades towards a bound, which it reaches only at the end.
    tail = slice(len(regimes) - int(np.argmax(regimes[::-1] != regimes[-1])), None)
    gaps = np.abs(shares[tail] - regimes[-1] / _UPPER)
    if (np.diff(gaps) < 0).all():
        regimes[tail] = _BETWEEN
    held = np.diff(regimes) == 0
    regimes[~(np.append(held, False) | np.append(False, held))] = _BETWEEN
    cuts = [0, *(np.flatnonzero(np.diff(regimes)) + 1), len(times)]
    runs = [(int(regimes[first]), first, end - 1) for first, end in itertools.pairwise(cuts)]

    def lasts(regime: int, first: int, last: int) -> bool:
        if regime != _BETWEEN:
            return True
        if first == 0 or last == len(times) - 1:
            return last > first
        return last - first > 1 and times[last] - times[first] > _SUDDEN * (times[-1] - times[0])

    for (old, first, left), (new, entered, last) in itertools.pairwise(run for run in runs if lasts(*run)):
        if old == new:
            continue
        if new == _BETWEEN:
            time = _junction(times[left : last + 1], shares[left : last + 1] - old / _UPPER)
        elif old == _BETWEEN:
            back = slice(first, entered + 1)
            time = -_junction(-times[back][::-1], shares[back][::-1] - new / _UPPER)
        else:
            across = slice(left, entered + 1)
            time = times[entered] - np.trapezoid(np.abs(shares[across] - old / _UPPER), times[across])
        yield float(time), old, new


def _junction(times: np.ndarray, gaps: np.ndarray) -> float:
    """When a control leaves a bound, given its gaps from it since the last node that is on it."""
    gaps, width = np.abs(gaps), times[1] - times[0]
    slopes = np.diff(gaps[:4]) / np.diff(times[:4])
    if slopes[1] > 0 and slopes[-1] > slopes[1] / 2:  # it leaves steadily, so follow its line back
        time = times[1] - gaps[1] / slopes[1]
        if time > times[0] - width:
            return max(time, times[0])
    settled = min(_SETTLING, len(times) - 2)
    arc, jump = slice(settled, settled + 2 * _SETTLING - 1), slice(settled + 1)
    level = np.trapezoid(gaps[arc], times[arc]) / np.ptp(times[arc])
    return float(
        np.clip(times[settled] - np.trapezoid(gaps[jump], times[jump]) / level, *times[[0, settled]])
    )
