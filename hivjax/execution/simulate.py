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
    """Each state and output over (`draw`,) `time`, with each run's `objective` and `status`.

    A single run that fails raises `SolveError`. In an ensemble a failed run is NaN, its `status` gives the
    reason, and a warning and `attrs["failed"]` count them. If a state goes negative by more than the solver's
    error, a warning and `attrs["negative"]` name the state, the time, one such draw and the flow. `optimize`,
    `plan`, `fit`, `sensitivity` and the commands give that warning too.

    Args:
        draws: From `sample` or a fit, or a DataFrame or mapping by parameter or state.
        controls: A result of `optimize` or `plan`, or by name: a constant; steps such as
            `{2025: 0.1, 2030: 0.5}` or a Series, with the baseline before the first; or a DataArray over
            `time`, and perhaps `draw` and `strategy`. That is linear between its times, or steps with
            `attrs["interpolation"] = "step"`. Others stay at baseline, and a value out of bounds is refused.
        times: Output times; by default each whole unit. `times=[model.span[1]]` keeps final values only.
        totals: Flows to report as totals per period, each under its own name.
        keep: The states and outputs to return; by default all. `objective` and `status` are always kept.
        noise: By flow or parameter, the coefficient of variation with which it fluctuates over time.
            It is multiplied by a lognormal Ornstein-Uhlenbeck process with mean one, an SDE that is the same
            in Itô's sense as in Stratonovich's.
        correlation_time: How long a fluctuation lasts; by default one unit of time.
        demographic: Simulate integer counts, by tau-leaping. `True` counts each state that has no unit,
            or "people" or the like ("adults", "cases"); a list names the states to count. Their starting
            values are rounded, with a warning if a given one moves by more than 5 %.
        replicates: Run one parameter set this many times, along `draw`. Other draws get one path each.
        seed: With a draw's position, it fixes that draw's noise on any threads or machines; by default 0.
        step: The longest step under either noise; halve it to check a result. By default it is a tenth of
            `correlation_time` for noise on rates, and the span over 400 for demographic noise.
        rtol: The relative error allowed in a step. The default, 1e-6, gives about that error overall.
        atol: The absolute error allowed as well, for all states or by state. By default it is so small that
            every state is held to `rtol`, even a fraction of a person beside a billion. A larger one, such as
            1e-6, saves the steps that go on following a state as it dies out.
        threads: By default one for each core that the process may use, within any container's CPU quota.
            Threads never change the numbers.
        device: "cpu" or "gpu"; by default JAX's choice.
        precision: "float64" or "float32".
        progress: Show a bar. By default one appears for long work in a terminal or notebook.
        store: A Zarr folder to write in chunks and open lazily. The same call resumes a broken run.
        client: A Dask client, or a scheduler's address, to send the chunks to. With a store, a lost scheduler
            costs only the chunks in flight.

    Note: Accuracy
        The default `atol` keeps the error relative down to these floors, none of which is above a thousandth
        of the smallest starting value. If a model marks no infections, each state with an inflow counts as
        infected.

        | for | floor |
        | --- | --- |
        | an infected state that starts above zero | 1e-100 of its start |
        | a state that infections enter, if it starts at zero | 1e-35 of the largest starting value |
        | any other state | 1e-15 of the largest starting value |
        | totals and the objective | 1e-9 of the largest starting value |

        Runs are solved in batches of up to 32, fixed by draw index, which share the step of their hardest
        run. A batch that fails is halved until its bad runs are alone, and a run that needs more than 16,384
        steps between two output times gets an implicit solver.

    Note: Noise on rates
        With coefficient of variation c and correlation time τ, the multiplier's autocovariance is
        `(1 + c²) ** exp(-lag/τ) - 1`. For a short τ it acts like Stratonovich white noise of relative
        intensity σ² ≈ 2c²τ. The process is solved by diffrax's `ShARK`, the multiplier is linear between its
        steps, and the states are solved under error control. A dip below zero within the solver's tolerance
        is reported as zero. A noisy parameter is noisy in outputs and costs too, but not in starting values
        or the terminal cost.

    Note: Demographic noise
        Totals of flows are the integer counts that moved. It needs float64 and counts up to 9e15. Each run
        picks its own steps, 2²⁰ at most, so that no state gains or loses more than a tenth of itself in one,
        or a fiftieth when it holds ten people or fewer. A count with a mean below 20 is drawn exactly. A
        larger one comes from a normal quantile corrected for skew, within 0.3 % of the exact distribution
        in total variation.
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
