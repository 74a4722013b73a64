"""`hivjax run`: solve every strategy for every draw, and write the folder."""

import contextlib
import importlib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import xarray as xr

from hivjax.control.optimize import optimize
from hivjax.control.strategies import read_strategies
from hivjax.core.model import Model
from hivjax.errors import HivjaxError
from hivjax.execution.hardware import Hardware
from hivjax.execution.results import with_totals, without_failure_count
from hivjax.execution.simulate import simulate
from hivjax.report import summaries
from hivjax.report.run_findings import add_run
from hivjax.report.summaries import NONE
from hivjax.study.building import build_draws, build_model, centred, warn_of_unused_values
from hivjax.study.economics import add_economics, check_economics
from hivjax.study.folder import result_folder
from hivjax.study.schema import Study

STORE = "result.zarr"
# A smaller run takes seconds, so writing its chunks to disk would cost more than starting again.
MOST_MEMBERS_IN_MEMORY = 10_000
_TRACING_SECONDS = 3.0  # after which a run is in XLA, and leaves Python free


def run_study(
    study: Study,
    out: Path,
    *,
    overwrite: bool = False,
    cautions: Sequence[str] = (),
    device: str | None = None,
    threads: int | None = None,
    client: Any = None,
) -> None:
    hardware = Hardware(device, threads, study.precision)  # refuse a mistyped option before the model loads
    model = with_totals(build_model(study), study.totals)
    strategies = strategies_to_solve(study, model)
    if strategies is None and study.constraints:
        raise HivjaxError(
            f"model {model.name!r} has nothing to optimise, so run cannot hold it to targets or a budget; "
            "give it controls and a running_cost, or use hivjax plan"
        )
    study = study.model_copy(update={"strategies": strategies})
    check_economics(study, model, strategies)
    draws = build_draws(study, model)
    model = centred(study, model, draws)
    n_members = (1 if draws is None else draws.sizes["draw"]) * len(strategies or [NONE])

    with result_folder(out, "run", study, model, overwrite=overwrite, cautions=cautions) as folder:
        warn_of_unused_values(study, model, draws)
        stored = study.save == "all" or n_members > MOST_MEMBERS_IN_MEMORY
        options: dict[str, Any] = {"keep": study.keep, "precision": study.precision, "client": client}
        options |= {"device": device, "threads": threads}
        options["store"] = folder.resumable(STORE, keep=study.save == "all") if stored else None
        final_only = study.save == "final"
        # Constraints and imports both swap the filters of warnings, which threads share.
        is_free = not (client or study.constraints)
        with hardware.meanwhile(_import_writers, _TRACING_SECONDS) if is_free else contextlib.nullcontext():
            if strategies is None:
                result = simulate(model, draws, times=[model.span[1]] if final_only else None, **options)
            else:
                result = solve_strategies(study, model, strategies, draws, final_only=final_only, **options)
        folder.draws(draws)
        known = {"drawn": draws is not None, "with_economics": study.economics is not None}
        add_run(folder, summaries.as_ensemble(result), study.method, **known)
        add_economics(folder, result, leads=True)


def _import_writers() -> None:
    for name in ("run_figures", "workbook", "page"):
        importlib.import_module(f"hivjax.report.{name}")


def solve_strategies(
    study: Study, model: Model, strategies: list[str], draws: Any, **options: Any
) -> xr.Dataset:
    constraints = study.constraints
    with without_failure_count(bool(constraints)):  # it would take in no control; the report's own does not
        return optimize(model, strategies, draws, study.method, **study.search, **constraints, **options)


def strategies_to_solve(study: Study, model: Model) -> list[str] | None:
    """The study's strategies with no control beside them, or None for a model with nothing to optimise."""
    if model.controls and model.system.has_cost:
        return list(dict.fromkeys([NONE, *read_strategies(model, study.strategies)]))
    if study.strategies not in (None, [NONE]):
        lacking = "running_cost or terminal_cost" if model.controls else "controls"
        raise HivjaxError(f"model {model.name!r} has no {lacking}; add that, or leave out the strategies")
    return None
