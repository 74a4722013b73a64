"""The cost-effectiveness frontier, with simple and extended dominance."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike, NDArray

from hivjax.errors import HivjaxError

Values = ArrayLike | Mapping[Any, Any] | pd.Series | pd.DataFrame | xr.DataArray

# Differences within rounding error of the inputs decide nothing.
_ROUNDING = 8 * np.finfo(float).eps


def frontier(
    costs: Values,
    effects: Values,
    *,
    names: Sequence[Hashable] | None = None,
    higher_is_better: bool = True,
) -> pd.DataFrame:
    """The cost-effectiveness frontier: dominance, and incremental cost-effectiveness ratios (ICERs).

    The table has a row for each option, in the order of `costs`. `status` is "frontier"; "dominated" (another
    costs no more and does no less; of identical options the first is kept); or "extended" (a mix of two
    others does better). `incremental_cost`, `incremental_effect` (a gain) and their ratio `icer` compare
    a frontier option with the next cheaper one, `compared_with`, and are NaN elsewhere.

    Args:
        costs: A number for each option, as a sequence or labelled by option (a mapping, Series or
            DataArray). Given draws too, with a row for each, the frontier is that of the means.
            A count from a result is summed over its strata.
        effects: In the same form.
        names: The options' names, if the inputs have no labels.
        higher_is_better: False if the effects are harms, such as DALYs or infections.
    """
    cost_draws, effect_draws, index = align(costs, effects, names)
    cost, effect = cost_draws.mean(axis=0), effect_draws.mean(axis=0)
    gain = effect if higher_is_better else -effect

    status = np.full(len(index), "dominated", dtype=object)
    hull: list[int] = []
    for option in np.lexsort((-gain, cost)):
        if hull and gain[option] - gain[hull[-1]] <= _ROUNDING * abs(gain[option]):
            continue
        if hull and cost[option] - cost[hull[-1]] <= _ROUNDING * abs(cost[option]):
            status[hull.pop()] = "dominated"
        while len(hull) > 1 and _above_chord(cost[[*hull[-2:], option]], gain[[*hull[-2:], option]]):
            status[hull.pop()] = "extended"
        hull.append(option)
        status[option] = "frontier"

    extra_cost, extra_gain = np.full((2, len(index)), np.nan)
    extra_cost[hull[1:]], extra_gain[hull[1:]] = np.diff(cost[hull]), np.diff(gain[hull])
    cheaper = dict(zip(hull[1:], index[hull[:-1]], strict=True))
    columns = {
        "cost": cost,
        "effect": effect,
        "status": status,
        "compared_with": np.array([cheaper.get(option) for option in range(len(index))], dtype=object),
        "incremental_cost": extra_cost,
        "incremental_effect": extra_gain,
        "icer": extra_cost / extra_gain,
    }
    return pd.DataFrame(columns, index=index)


def _above_chord(cost: NDArray[np.float64], gain: NDArray[np.float64]) -> bool:
    """Whether the middle of three options costs more than a mix of the other two with its effect."""
    slope = (cost[2] - cost[0]) / (gain[2] - gain[0])
    excess = cost[1] - cost[0] - slope * (gain[1] - gain[0])
    return bool(excess > _ROUNDING * (np.abs(cost).max() + slope * np.abs(gain).max()))


def align(
    costs: Values, effects: Values, names: Sequence[Hashable] | None
) -> tuple[NDArray[np.float64], NDArray[np.float64], pd.Index]:
    """Costs and effects as (draw, option) arrays in one order, and the options' names."""
    (cost, cost_labels), (effect, effect_labels) = _by_option(costs, "costs"), _by_option(effects, "effects")
    if cost.shape[1] != effect.shape[1] or len({len(cost), len(effect)} - {1}) > 1:
        raise HivjaxError(
            f"costs has {cost.shape[1]} options and {len(cost)} draws, but effects has {effect.shape[1]} "
            f"and {len(effect)}; give both for the same options and draws"
        )
    labels = effect_labels if cost_labels is None else cost_labels
    index = pd.Index(list(names)) if names is not None else labels
    index = pd.RangeIndex(cost.shape[1]) if index is None else index
    if len(index) != cost.shape[1]:
        raise HivjaxError(f"names has {len(index)} entries for {cost.shape[1]} options; give one for each")
    if cost_labels is not None and effect_labels is not None and not cost_labels.equals(effect_labels):
        if set(cost_labels) != set(effect_labels) or not cost_labels.is_unique:
            raise HivjaxError(
                f"costs is for {list(cost_labels)} but effects for {list(effect_labels)}; label them alike"
            )
        effect = effect[:, effect_labels.get_indexer(cost_labels)]
    for what, values in (("cost", cost), ("effect", effect)):
        if (bad := (~np.isfinite(values)).sum(axis=0)).any():
            option = int(np.argmax(bad > 0))
            where = f" in {bad[option]} of {len(values)} draws" if len(values) > 1 else ""
            raise HivjaxError(
                f"the {what} of option {index.tolist()[option]!r} is not a finite number{where}; "
                "correct it or leave it out"
            )
    cost, effect = np.broadcast_arrays(cost, effect)
    return cost, effect, index


def _by_option(values: Values, what: str) -> tuple[NDArray[np.float64], pd.Index | None]:
    labels: pd.Index | None = None
    numbers: Any = values
    try:
        if isinstance(values, xr.DataArray) and values.ndim:
            if values.attrs.get("adds_up") and "strategy" in values.dims:
                values = values.sum(set(values.dims) - {"strategy", "draw", "time"}, skipna=False)
            numbers = values.transpose("draw", ..., missing_dims="ignore")
            if numbers.dims[-1] == "draw" or (numbers.ndim > 1 and numbers.dims[0] != "draw"):
                raise ValueError("not over options, or over more than draws and options")
            labels = numbers.indexes.get(numbers.dims[-1])
        elif isinstance(values, Mapping):
            numbers, labels = np.array(list(values.values()), dtype=float).T, pd.Index(list(values))
        elif isinstance(values, pd.Series | pd.DataFrame):
            labels = values.axes[-1]
        array = np.asarray(numbers, dtype=float)
        if array.ndim not in (1, 2) or not array.size:
            raise ValueError("empty, or of the wrong shape")
    except (TypeError, ValueError) as error:
        extra = set(getattr(values, "dims", ())) - {"strategy", "draw", "time"}
        fix = f"; sum it over {', '.join(sorted(extra))}" if extra and "strategy" in numbers.dims else ""
        raise HivjaxError(
            f"{what} must be a number for each option, or a table with a row for each draw{fix}"
        ) from error
    return np.atleast_2d(array), labels
