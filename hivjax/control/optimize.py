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
    targets: Target | str | Sequence[Target | str] | None = None,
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
    The optimum is local, as with any method of this kind. Each run has its `iterations`, which may be none
    since draws start from the optimum at the model's own values, and two estimates of its error:

    - `residual` is what the objective could still gain on this grid, or ten times the last step's gain if
      the search was still descending.
    - `grid_error` is four times the gain between nodes (twice, if the control jumps), plus the gap between
      the search's fixed steps and an error-controlled solve. The four covers the worst case among the
      published models.

    Both are relative to the objective or, where its terms cancel, to a thousandth of their summed sizes. A
    run is "ok" only if `residual` is within a tenth of `tolerance`, and the two together within `tolerance`.

    Args:
        strategies: Names such as "none", "u1" or "u1+u3"; by default every combination.
        method: "sweep" (Pontryagin), "gradient" (autodiff through the solver, and L-BFGS) or "newton"
            (differential dynamic programming). Naming one uses it alone. By default a run that has not
            converged after 128 sweeps (more, in a large model) goes on by Newton steps, which are compiled
            only then; if the model's own values needed them, its draws start with them. Only Newton steps
            can take constraints. Their time grows with the cube of the number of states.
        targets: What each draw must meet: `Target`s, or words such as "I <= 50 always". There may be 64
            constraints, and with a path constraint the draws may have 256 different switch times.
        total_budget: The most that `programme_cost` may come to over the span, in each draw.
        start: Controls to begin from, in any form that `simulate` takes. Any that it leaves out begin at
            their baseline. By default each begins in the middle of its range.
        starts: Search from this many starts and keep the best, as compared on the grid at that stage. The
            further ones are constant: all high, all low, and then a Halton sequence. `optima` counts those
            that differ by more than their errors, and `objective_spread` is the gap from best to worst.
        times: Output times. By default the control grid's, from which `simulate` can reproduce the result.
        tolerance: The relative error allowed in the objective; by default 1e-5.
        intervals: The size of an even control grid, up to 8,192. By default it is refined as needed.
        optimizer: An optax optimiser for `method="gradient"`, in place of L-BFGS. It sees each control scaled
            to [0, 1] and the objective relative to its own size. Its steps are clipped to the bounds, and it
            cannot use a line search.
        costates: Also return `costate_<state>`; under "gradient" they are autodiff's adjoints.
        keep: The states, outputs and controls to return; by default all.
        final_only: Return the last time only, with totals over the whole span.

    The other options are `simulate`'s; `rtol` is by default a tenth of `tolerance`.

    Note: Constraints
        | variable, over `constraint` | meaning |
        | --- | --- |
        | `constraint_bound` | what was asked |
        | `constraint_reached` | the nearest that the answer comes to breaking it |
        | `shadow_price` | how far the objective falls for one unit more room |
        | `constraint_level` | over time, what is bounded |
        | `constraint_active` | over time, whether the bound holds it |
        | `constraint_multiplier` | a smoothed density along an arc, or the whole multiplier at single times |

        The multiplier integrates, or sums, to the shadow price. Costates include it, so they jump where a
        state constraint becomes active or ceases to be. A bound on a total's rate adds `<total>_rate`.

        An "ok" run meets each bound to within `tolerance` of its size (for a bound of 0, of the quantity's
        own), under error control, at four points in every interval and at every draw's switch times. An
        infeasible run's `status` gives the best bound that a local search meets on that grid, to about 0.1 %.
        Where bounds conflict it gives values that can be met together. A target then usually gives way
        before the budget does, but one near zero may not.

    Note: The grid
        It starts with 64 to 128 even intervals (from 32, if `tolerance` is 5e-5 or more), with a node on each
        whole year where the span allows, and nodes around switch times. It is refined, up to 3,073 nodes,
        for the model's own values and then for a pilot: the first eight draws, and those with extreme values.
        This is done in the calling process, even with a `client`. A job of up to 10,000 runs then searches
        them all before it writes a result, so that the grid suits each; a `store` resumes those searches too.

        Grids of up to 192 intervals share one compiled program, as do those up to 768, and so on; loose
        tolerances add a class up to 80. A stiff run gets up to 64 explicit steps in the widest interval.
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
