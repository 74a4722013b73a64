"""`optimize`: the best controls for each draw and strategy."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from os import PathLike
from typing import Any

import numpy as np
import xarray as xr

from hivjax.control import compliance, grids, newton
from hivjax.control.constraints import read_constraints
from hivjax.control.driver import Method
from hivjax.control.gradient import Optax, QuasiNewton
from hivjax.control.job import Optimization, Scouting
from hivjax.control.newton import Newton
from hivjax.control.starts import MOST_STARTS, read_start
from hivjax.control.starts import NAMES as OF_STARTS
from hivjax.control.strategies import read_strategies
from hivjax.control.sweep import Sweep
from hivjax.control.targets import Target
from hivjax.core.draws import read_draws
from hivjax.core.model import Model, require_model
from hivjax.core.parts import finite_number, whole_number
from hivjax.errors import HivjaxError, SolveError, suggest, warn
from hivjax.execution.execute import execute
from hivjax.execution.hardware import Hardware
from hivjax.execution.results import read_keep, report_failures, with_totals
from hivjax.execution.schedules import read_times
from hivjax.execution.store import first_stage
from hivjax.solvers.tolerance import read_tolerance

METHODS = ("sweep", "gradient", "newton")
_TOLERANCE = {"float64": (1e-5, 1e-10), "float32": (1e-3, 1e-4)}  # the default, and the least that can be met
_MOST_INTERVALS = 8192
_MOST_SCOUTED = 10_000  # members


def optimize(
    model: Model,
    strategies: str | Sequence[str] | None = None,
    draws: Any = None,
    method: str | None = None,
    *,
    targets: Target | Sequence[Target] | None = None,
    total_budget: float | None = None,
    start: Any = None,
    starts: int = 1,
    times: Any = None,
    tolerance: float | None = None,
    intervals: int | None = None,
    max_iterations: int = 2000,
    optimizer: Any = None,
    costates: bool = False,
    totals: Sequence[str] | None = None,
    keep: Sequence[str] | None = None,
    final_only: bool = False,
    rtol: float | None = None,
    atol: float | Mapping[str, float] | None = None,
    threads: int | None = None,
    device: str | None = None,
    precision: str = "float64",
    progress: bool | None = None,
    store: str | PathLike[str] | None = None,
    client: Any = None,
) -> xr.Dataset:
    """Minimise the model's objective for each strategy and draw.

    Returns what `simulate` does, over `strategy`, with the controls, which are linear between the times.
    Each member has its `iterations`, its `residual` (what the objective could still gain on this grid)
    and its `grid_error` (what the grid costs), both relative. It is "ok" only if both are within
    `tolerance`. The optimum is local, as with any method of this kind.

    Args:
        strategies: Names such as "none", "u1" or "u1+u3"; by default every combination.
        method: "sweep" (Pontryagin), "gradient" (autodiff through the solver, and L-BFGS) or "newton"
            (differential dynamic programming). By default sweeps, and then Newton steps for the members
            that are slow. Only Newton steps can take constraints.
        targets: `Target`s that each draw must meet.
        total_budget: The most that `programme_cost` may come to over the span, in each draw.
        start: Controls to begin from, in any form that `simulate` takes.
        starts: Search from this many starts and keep the best. `optima` counts those that differ.
        times: Output times. By default the control grid's, from which `simulate` can reproduce the result.
        tolerance: The relative error allowed in the objective; by default 1e-5.
        intervals: The control grid's size. By default it is refined until a pilot of the draws passes.
        optimizer: An optax optimiser for `method="gradient"`, in place of L-BFGS.
        costates: Also return `costate_<state>`; under "gradient" they are autodiff's adjoints.
        keep: The states, outputs and controls to return; by default all.
        final_only: Return the last time only, with totals over the whole span.

    The other options are `simulate`'s; `rtol` is by default a tenth of `tolerance`.
    """
    model = with_totals(require_model(model), totals)
    if not model.controls or not model.system.has_cost:
        lacking = "running_cost or terminal_cost" if model.controls else "controls"
        raise HivjaxError(f"model {model.name!r} has no {lacking}; add that to optimise it, or use simulate")
    hardware = Hardware(device, threads, precision)
    default, least = _TOLERANCE[precision]
    tolerance = default if tolerance is None else finite_number(tolerance, "tolerance")
    if not least <= tolerance <= 0.1:
        raise HivjaxError(f"tolerance is {tolerance:g}; in {precision} give a value from {least:g} to 0.1")
    model, constraints = read_constraints(model, targets, total_budget)
    starts = 1 if starts is None else whole_number(starts, "starts", most=MOST_STARTS)
    _require_unused(model, (*compliance.NAMES * bool(constraints), *OF_STARTS * (starts > 1)))
    table, names = read_draws(model, draws), read_strategies(model, strategies)
    first, fallback = _read_method(model, method, optimizer, constrained=bool(constraints))
    job = Optimization(
        model=model,
        draws=table,
        strategies=names,
        method=first,
        fallback=fallback,
        constraints=constraints,
        start=read_start(model, start, table, names),
        starts=starts,
        output_times=None if times is None else read_times(model, times),
        nodes=np.array(model.span),
        tolerance=tolerance,
        max_iterations=whole_number(max_iterations, "max_iterations", most=10**7),
        keep=read_keep([*model.states, *model.system.outputs, *model.controls], keep),
        costates=bool(costates),
        accuracy=read_tolerance(
            model.system, min(tolerance / 10, 1e-4) if rtol is None else rtol, atol, precision
        ),
        hardware=hardware,
        final_only=bool(final_only),
    )
    if intervals is not None:
        intervals = whole_number(intervals, "intervals", most=_MOST_INTERVALS)
    result = report_failures(_solve(job, intervals, progress, store, client))
    if draws is None and len(job.strategies) == 1 and np.isnan(result["objective"].values).all():
        raise SolveError(f"model {model.name!r} could not be optimised: {result['status'].values[0]}")
    if starts > 1 and (several := int((result["optima"].values > 1).sum())):
        warn(
            f"the starts ended at different optima for {several} of {result['optima'].size} runs; "
            "each keeps its best, and more starts may find better (see optima and objective_spread)"
        )
    return result


def _solve(
    job: Optimization, intervals: int | None, progress: bool | None, store: Any, client: Any
) -> xr.Dataset:
    hardware = job.hardware
    here = hardware if client is None else replace(hardware, device="cpu")  # the GPUs may be workers' only
    job = grids.settle(replace(job, hardware=here), intervals, progress)

    options = {"progress": progress, "client": client}
    if intervals or not job.draws.columns or len(job.draws) * job.members_per_draw > _MOST_SCOUTED:
        return execute(replace(job, hardware=hardware), "Optimising", store=store, **options)
    # Members share one grid, so it can suit them all only if all are searched before any is written.
    with first_stage(store) as aside:
        scouting = Scouting(**vars(replace(job, hardware=hardware)))
        scouted = execute(scouting, "Optimising", store=aside, **options)
        searched = {str(name): array.values for name, array in scouted.drop_vars("status").data_vars.items()}
        job = grids.finish(replace(job, searched=searched))
        return execute(replace(job, hardware=hardware), "Checking", store=store, **options)


def _require_unused(model: Model, names: Sequence[str]) -> None:
    system = model.system
    for name in {*system.reported, *system.controls, *(axis.name for axis in system.axes)} & set(names):
        raise HivjaxError(f"the result needs the name {name!r}; rename that in model {model.name!r}")


def _read_method(
    model: Model, method: str | None, optimizer: Any, *, constrained: bool
) -> tuple[Method, Method | None]:
    """And the one for members that it is slow on."""
    if method is not None and method not in METHODS:
        raise HivjaxError(f"unknown method {method!r}; {suggest(method, METHODS)}")
    if optimizer is not None and method != "gradient":
        raise HivjaxError("an optimizer is for method='gradient'; choose that method, or leave it out")
    if constrained and method in ("sweep", "gradient"):
        raise HivjaxError(
            f"method {method!r} cannot keep to targets or a budget; use method='newton', or leave it out"
        )
    if constrained or method == "newton":
        if not newton.suits(model.system):
            raise HivjaxError(
                f"model {model.name!r} is too large for Newton's method, which takes up to "
                f"{newton.LARGEST:,} states, with each control counted as two; use "
                + ("plan" if constrained else "another method")
            )
        return Newton(), None
    if method is None:
        return Sweep(), Newton() if newton.suits(model.system) else None
    return (Sweep() if method == "sweep" else _gradient_method(optimizer)), None


def _gradient_method(optimizer: Any) -> Method:
    if optimizer is None:
        return QuasiNewton()
    if not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise HivjaxError(f"optimizer is a {type(optimizer).__name__}; give one such as optax.adam(0.05)")
    return Optax(optimizer)
