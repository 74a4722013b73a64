"""A study's `[economics]` section: checked before the work, and evaluated after it."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from hivjax.core.draws import read_draws
from hivjax.core.model import Model
from hivjax.economics import Settings, evaluate
from hivjax.errors import HivjaxError
from hivjax.execution.results import all_ok, build_dataset
from hivjax.execution.schedules import read_times
from hivjax.report import summaries
from hivjax.report.economics_findings import add_evaluation
from hivjax.study.folder import Folder
from hivjax.study.schema import Study

MOST_VALUES = 2**25  # in all the variables that are evaluated at once: 256 MiB


def check_economics(study: Study, model: Model, strategies: Sequence[str] | None, **defaults: Any) -> None:
    """Evaluate a blank result of the right shape, so that a misspelt name is refused before any solving."""
    if study.economics is None:
        return
    if study.save == "final":
        raise HivjaxError('[economics] needs values over time; choose save = "summary" or "all"')
    times, start = read_times(model, None), study.economics.get("start")
    times = times if start is None or not times[0] < start < times[-1] else np.union1d(times, [start])
    shape = len(strategies or [None]), 1
    names = [name for name in model.system.reported if not study.keep or name in study.keep]
    variables = {
        name: np.zeros((*shape, len(times), *model.system.reported[name].sizes)) for name in names
    } | {"status": all_ok(shape)}
    with warnings.catch_warnings(action="ignore"):
        _evaluate(
            build_dataset(model, read_draws(model, None), strategies, times, variables),
            defaults | study.economics,
        )


def add_economics(
    folder: Folder, result: xr.Dataset | Mapping[str, xr.Dataset], *, leads: bool = False, **defaults: Any
) -> None:
    """Nothing is added unless the folder's study has an `[economics]` section."""
    if folder.study.economics is None:
        return
    section = defaults | folder.study.economics
    if isinstance(result, xr.Dataset) and "draw" in result.dims and _on_disk(result):
        result = _within_memory(folder, result)
    add_evaluation(folder, _evaluate(result, section), Settings(**section), leads=leads)


def _evaluate(result: Any, section: Mapping[str, Any]) -> dict[str, pd.DataFrame]:
    try:
        return evaluate(result, **section)
    except HivjaxError as error:
        raise HivjaxError(f"in [economics]: {error}") from None


def _on_disk(result: xr.Dataset) -> bool:
    return any(each.encoding.get("preferred_chunks") for each in result.values())


def _within_memory(folder: Folder, result: xr.Dataset) -> xr.Dataset:
    """As many draws as fit in memory once summed over strata, which `evaluate` does as it reads."""
    result = result[[*summaries.variables_of(result, ("state", "level", "total")), "status"]]
    n = result.sizes["draw"]
    strata = dict.fromkeys(result.attrs.get("axes", ()), 0)
    size = sum(each.size for each in result.isel(strata, missing_dims="ignore").values())
    used = summaries.sample_of_draws(result, MOST_VALUES * n // size)
    if used.all():
        return result
    folder.diagnostic(
        f"To bound memory, the economics rest on a random {used.sum():,} of the {n:,} draws, so they are not "
        "exact. Keep fewer variables to use more."
    )
    return result.isel(draw=used)
