"""`simulate`: a model's paths, for one set of values or many."""

from collections.abc import Mapping, Sequence
from os import PathLike
from typing import Any

import xarray as xr

from hivjax.core.draws import read_draws
from hivjax.core.model import Model, require_model
from hivjax.execution.execute import execute
from hivjax.execution.hardware import Hardware
from hivjax.execution.noise import NoisySimulation, read_noise, replicate
from hivjax.execution.results import read_keep, report_failures, with_totals
from hivjax.execution.schedules import read_controls, read_times
from hivjax.execution.simulation import Simulation
from hivjax.solvers.tolerance import read_tolerance


def simulate(
    model: Model,
    draws: Any = None,
    controls: Any = None,
    times: Any = None,
    *,
    totals: Sequence[str] | None = None,
    keep: Sequence[str] | None = None,
    noise: Mapping[str, float] | None = None,
    correlation_time: float | None = None,
    demographic: bool | Sequence[str] = False,
    replicates: int | None = None,
    seed: int | None = None,
    step: float | None = None,
    rtol: float | None = None,
    atol: float | Mapping[str, float] | None = None,
    threads: int | None = None,
    device: str | None = None,
    precision: str = "float64",
    progress: bool | None = None,
    store: str | PathLike[str] | None = None,
    client: Any = None,
) -> xr.Dataset:
    """Each state and output over (`draw`,) `time`, with each member's `objective` and `status`.

    A single run that fails raises `SolveError`. In an ensemble a failed member is NaN, its `status`
    gives the reason, and a warning counts them.

    Args:
        draws: From `sample` or a fit, or a DataFrame or mapping by parameter or state.
        controls: A result of `optimize` or `plan`, or by name: a constant, steps such as
            `{2025: 0.1, 2030: 0.5}`, or a DataArray (linear between its times). Others stay at baseline.
        times: Output times; by default each whole unit. `times=[model.span[1]]` keeps final values only.
        totals: Flows to report as totals per period, each under its own name.
        keep: The states and outputs to return; by default all.
        noise: By flow or parameter, the relative standard deviation with which it fluctuates over time.
            It is multiplied by a lognormal Ornstein-Uhlenbeck process with mean one, an SDE that is the same
            in Itô's sense as in Stratonovich's.
        correlation_time: How long a fluctuation lasts; by default one unit of time.
        demographic: Move whole people at random. `True` counts each state whose unit is "people" or not
            given; a list names the states to count. Their starting values are rounded.
        replicates: Run one set of values this many times, along `draw`. Other draws get one path each.
        seed: With a draw's position, it fixes that draw's noise; by default 0.
        step: The longest step under either noise; halve it to check a result.
        rtol: The relative error allowed in a step. The default, 1e-6, gives about that error overall.
        atol: The absolute error allowed as well, for all states or by state. By default it is so small that
            every state is held to `rtol`, even a fraction of a person beside a billion.
        threads, device, precision: Where and how to compute. Threads never change the numbers.
        progress: Show a bar. By default one appears for long work in a terminal or notebook.
        store: A Zarr folder to write in chunks and open lazily. The same call resumes a broken run.
        client: A Dask client, or a scheduler's address, to send the chunks to.
    """
    model = with_totals(require_model(model), totals)
    hardware = Hardware(device, threads, precision)
    randomness = read_noise(model, noise, correlation_time, demographic, step, seed)
    members = replicate(read_draws(model, draws), replicates, randomness)
    request = (
        model,
        members,
        read_controls(model, controls, members),
        read_times(model, times),
        read_keep([*model.states, *model.system.outputs], keep),
        read_tolerance(model.system, rtol, atol, precision),
        hardware,
    )
    job = Simulation(*request)
    if randomness is not None:
        job = NoisySimulation(*request, noise=randomness)
        job.check_counting()
    return report_failures(execute(job, "Simulating", progress=progress, store=store, client=client))
