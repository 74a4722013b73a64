"""1,000 draws × 7 strategies of `media_treatment`, against CasADi with IPOPT on every core."""

import functools
import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import jax
import numpy as np
import peer_casadi
from timing import processes, race, row, seconds

import hivjax as hj
from hivjax.core.draws import read_draws
from hivjax.execution.hardware import available_cores

N, N_CHECKED, ERROR, REPEATS = 1000, 12, 1e-5, 10
STRATEGIES = ["u1", "u2", "u3", "u1+u2", "u1+u3", "u2+u3", "u1+u2+u3"]
GRIDS, TOLERANCES = (20, 30, 40, 50, 60, 80, 100, 120, 160, 200), (3e-4, 1e-4, 5e-5, 3e-5, 1e-5)


def measure() -> list[dict]:
    jax.config.update("jax_enable_compilation_cache", False)
    model = hj.models.media_treatment
    draws, solves = hj.sample(model, N), N * len(STRATEGIES)
    optimize = functools.partial(hj.optimize, model, STRATEGIES, progress=False)
    paths = [*model.states, *model.controls]  # all that CasADi returns
    compiling = seconds(optimize)
    result = optimize(draws)
    # Accuracy is judged on the first few draws and on those that the grid suits least.
    hardest = np.argsort(-result.grid_error.max("strategy").values)[:N_CHECKED]
    checked = np.union1d(np.arange(N_CHECKED), hardest)
    truth = optimize(draws.isel(draw=checked), tolerance=3e-7).objective.values

    def error(found: Any) -> float:
        return np.abs(found.objective.values[:, checked] / truth - 1).max()

    tolerance = next(t for t in TOLERANCES if error(optimize(draws, tolerance=t, keep=paths)) <= ERROR)
    runs = [
        lambda: optimize(draws, tolerance=tolerance, keep=paths),
        lambda: optimize(draws),
        lambda: optimize(draws, "gradient"),
    ]
    with _casadi(model, draws.isel(draw=checked), truth) as (peer, intervals, their_error):
        their_time, *times = race([peer, *runs], REPEATS)
    theirs = N_CHECKED * len(STRATEGIES) / their_time
    ours, by_default, by_gradient = (solves / each for each in times)
    return [
        row("hivjax, sweep, default settings", by_default, "solves a second"),
        row("hivjax, sweep, compiling", compiling, "s"),
        row("hivjax, members ok", int((result.status == "ok").sum()), f"of {solves:,}"),
        row("hivjax, largest error", error(result), "", f"≤ {ERROR:g}"),
        row("hivjax, gradient, default settings", by_gradient, "solves a second"),
        row(f"hivjax, sweep, tolerance={tolerance:g}", ours, "solves a second"),
        row("its largest error", error(optimize(draws, tolerance=tolerance, keep=paths)), "", f"≤ {ERROR:g}"),
        row(f"CasADi, {intervals} intervals", theirs, "solves a second"),
        row("CasADi, largest error", their_error, "", f"≤ {ERROR:g}"),
        row("against CasADi, at equal accuracy", ours / theirs, "×", "≥ 500"),
        row("against CasADi, at our default settings", by_default / theirs, "×"),
    ]


@contextmanager
def _casadi(model: hj.Model, draws: object, truth: np.ndarray) -> Iterator[tuple[Any, int, float]]:
    """A run on the coarsest grid that will do. IPOPT is not thread-safe, so it gets processes."""
    parameters = read_draws(model, draws).values()[: len(model.parameters)].T
    in_use = [tuple(float(name in strategy) for name in model.controls) for strategy in STRATEGIES]
    members = [(tuple(p), flags) for p in parameters for flags in in_use]
    typical = members[: N_CHECKED * len(STRATEGIES)]
    os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"
    with processes(available_cores()) as pool:
        for intervals in GRIDS:
            solve = functools.partial(peer_casadi.objective, intervals, tuple(model.parameters.values()))
            error = np.abs(np.array(list(pool.map(solve, members))) / truth.T.ravel() - 1).max()
            if error <= ERROR:
                yield lambda f=solve: list(pool.map(f, typical)), intervals, error
                return
    raise RuntimeError(f"CasADi did not reach {ERROR:g} on any grid")
