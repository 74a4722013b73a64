"""Results of `r0`, `equilibria` and `sensitivity` as tables."""

import math
import warnings

import numpy as np
import pandas as pd
import xarray as xr

from hivjax.report.summaries import by_stratum, variables_of, views_of

INDICES = {"elasticity": "elasticity", "prcc": "prcc", "sobol": "total"}  # what each method ranks by


def spread(values: xr.DataArray) -> tuple[xr.DataArray, xr.DataArray, xr.DataArray]:
    """The median and the middle 95 % of the solved draws."""
    if "draw" not in values.dims:
        return values, values, values
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "All-NaN slice")
        middle, lower, upper = values.quantile([0.5, 0.025, 0.975], "draw").drop_vars("quantile")
    return middle, lower, upper


def tidy(result: xr.Dataset) -> pd.DataFrame:
    """One row for each point, with the axes as the index, or a single row if there are none."""
    result = result.reset_coords([name for name in result.coords if name not in result.dims])
    return result.to_dataframe() if result.dims else pd.DataFrame([{k: v.item() for k, v in result.items()}])


def without_axes(result: xr.Dataset, most: float = math.inf) -> xr.Dataset:
    """Each variable that has axes becomes its total, and its sums by each axis of up to `most` labels."""
    names = [
        name for name in variables_of(result) if set(result[name].dims) & set(result.attrs.get("axes", ()))
    ]
    if not names:
        return result
    columns = {}
    for name, variable in result.items():
        views = [view for view in views_of(result, [str(name)]) if len(view.part.names(view.by)) <= most]
        columns |= by_stratum(views) if name in names else {name: variable.variable}
    return xr.Dataset(columns, result.drop_dims(result.attrs["axes"], errors="ignore").coords, result.attrs)


def on_grid(result: xr.Dataset) -> xr.Dataset:
    """A diagram's equilibria at the values that were asked for, without its branches and special points."""
    return (
        result.drop_dims(["branch_step", "special"], errors="ignore") if "branch_value" in result else result
    )


def _with_spread(values: xr.DataArray, name: str) -> xr.Dataset:
    if "draw" not in values.dims:
        return values.to_dataset(name=name)
    middle, lower, upper = spread(values.drop_vars("status", errors="ignore"))
    return xr.Dataset({name: middle, "lower": lower, "upper": upper, "solved": values.count("draw")})


def reproduction(number: xr.DataArray) -> pd.DataFrame:
    """Over draws: the median, the middle 95 %, and the share of solved draws above 1."""
    table = _with_spread(number, str(number.name))
    if "draw" in number.dims:
        table["share_above_1"] = (number > 1).where(number.notnull()).mean("draw")
    rows = tidy(table)
    return rows.reindex(columns=[*rows.columns.drop("states"), "states"]) if "states" in rows else rows


def equilibria(result: xr.Dataset, most: float = math.inf) -> pd.DataFrame:
    """Each equilibrium that exists. Over draws: median states, and the shares with it, and with it stable."""
    result = without_axes(on_grid(result), most)
    states = [name for name, each in result.items() if each.attrs.get("kind") == "state"]
    exists = result["stability"] != "absent"
    table = result[states].assign(leading_eigenvalue=result["eigenvalues"].real.max("mode", skipna=False))
    if "strains" in result and "strains" not in states and "draw" not in result.dims:
        table["strains"] = result["strains"]
    if "draw" in result.dims:
        table = table.map(lambda values: spread(values)[0])
        shares = {"share_present": exists, "share_stable": result["stability"] == "stable"}
        table = table.assign(
            {name: each.where(result["status"] == "ok").mean("draw") for name, each in shares.items()}
        )
        rows = tidy(table).query("share_present > 0")
    else:
        rows = tidy(table.assign(stability=result["stability"])).query("stability != 'absent'")
    return rows.drop(columns="time", errors="ignore")


def sensitivity(result: xr.Dataset) -> pd.DataFrame:
    """A sweep's values, or the indices at the last time, largest first. Over draws, medians and 95 %."""
    method = result.attrs["method"]
    if method == "sweep":
        return tidy(_with_spread(result["value"], "value"))
    last = result.isel(time=-1) if "time" in result.dims else result
    if method == "elasticity":
        table = tidy(_with_spread(last["elasticity"], "elasticity"))
    else:
        table = tidy(last.drop_vars("constant"))
    return table.sort_values(INDICES[method], key=np.abs, ascending=False, kind="stable")
