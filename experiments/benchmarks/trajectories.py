"""32,768 trajectories of `media_treatment`, against diffrax, Numba and C."""

import ctypes
import functools
import shutil
from collections.abc import Callable

import jax
import numpy as np
import peer_c
import peer_diffrax
import peer_numba
from accuracy import N_CHECKED, N, Task, states_of
from timing import race, row, seconds

import hivjax as hj

REPEATS, STEPS_A_YEAR = 30, range(3, 100)


def make_task() -> Task:
    return Task(hj.models.media_treatment)


def measure() -> list[dict]:
    jax.config.update("jax_enable_compilation_cache", False)
    task = make_task()
    compiling = seconds(lambda: hj.simulate(task.model, times=task.times, keep=task.model.states))
    rtol, simulate = task.ours()
    by_default = functools.partial(hj.simulate, task.model, task.draws, progress=False)
    error = task.error(states_of(by_default(), task.model))
    steps = task.cheapest(
        STEPS_A_YEAR, lambda n: peer_numba.solve(task.x0[:N_CHECKED], task.p[:N_CHECKED], n)
    )
    in_c = _build_c(task) if shutil.which("cc") else None
    with peer_diffrax.at_its_best(make_task) as (in_diffrax, batch, _):
        times = race(
            [simulate, lambda: peer_numba.solve(task.x0, task.p, steps), in_c or int, in_diffrax], REPEATS
        )
        usual, usual_plain = np.divide((N, batch), race([by_default, lambda: in_diffrax(1e-6)], REPEATS // 3))
    ours, numba, plain = N / times[0], N / times[1], batch / times[3]
    rows = [
        row(f"hivjax, rtol={rtol:g}", ours, "a second"),
        row("hivjax, compiling", compiling, "s"),
        row(f"hivjax, no options and all outputs, with an error of {error:.1e}", usual, "a second"),
        row(
            f"against diffeqsolve at rtol=1e-6 ({usual_plain:,.0f} a second)",
            usual / usual_plain,
            "×",
            "≥ 20",
        ),
        row(f"jit(vmap(diffeqsolve)), batches of {batch}", plain, "a second"),
        row(f"Numba RK4, {steps} steps a year", numba, "a second"),
        row("against diffeqsolve", ours / plain, "×"),
        row("against Numba", ours / numba, "×"),
    ]
    if in_c is None:
        return [*rows, row("C", "not measured: no C compiler")]
    c = N / times[2]
    return [
        *rows,
        row("C, vectorised RK4", c, "a second"),
        row("against C", ours / c, "×", "> 1"),
    ]


def _build_c(task: Task) -> Callable[[], object]:
    library, lanes = peer_c.build("peer_c.c")
    groups, x0, p = N // lanes, peer_c.in_lanes(task.x0, lanes), peer_c.in_lanes(task.p[:, :12], lanes)

    def solve(steps: int) -> np.ndarray:
        paths = np.empty((groups, 41, 6, lanes))
        library.solve(x0.ctypes, p.ctypes, paths.ctypes, ctypes.c_long(groups), ctypes.c_long(steps))
        return paths

    steps = task.cheapest(
        STEPS_A_YEAR, lambda n: np.moveaxis(solve(n)[: N_CHECKED // lanes], 3, 1).reshape(-1, 41, 6)
    )
    return lambda: solve(steps)
