"""32,768 trajectories of `media_treatment`, against diffrax, Numba and C."""

import ctypes
import shutil
import subprocess
import tempfile
from collections.abc import Callable
from pathlib import Path

import jax
import numpy as np
import peer_diffrax
import peer_numba
from accuracy import N_CHECKED, N, Task
from timing import race, row, seconds

import hivjax as hj
from hivjax.execution.hardware import TILE
from hivjax.solvers.pieces import Drive
from hivjax.solvers.integrate import Stepping, integrate
from hivjax.solvers.tolerance import Tolerance

REPEATS, STEPS_A_YEAR = 30, range(6, 100)


def make_task() -> Task:
    return Task(hj.models.media_treatment)


def measure() -> list[dict]:
    jax.config.update("jax_enable_compilation_cache", False)
    task = make_task()
    compiling = seconds(lambda: hj.simulate(task.model, times=task.times, keep=task.model.states))
    rtol, simulate = task.ours()
    by_default = N / seconds(lambda: hj.simulate(task.model, task.draws, progress=False), 5)
    steps = task.cheapest(
        STEPS_A_YEAR, lambda n: peer_numba.solve(task.x0[:N_CHECKED], task.p[:N_CHECKED], n)
    )
    in_c, peak = _build_c(task) if shutil.which("cc") else (lambda: None, None)
    with peer_diffrax.at_its_best(make_task) as (in_diffrax, batch):
        times = race([simulate, lambda: peer_numba.solve(task.x0, task.p, steps), in_c, in_diffrax], REPEATS)
    ours, numba, plain = N / times[0], N / times[1], batch / times[3]
    rows = [
        row(f"hivjax, rtol={rtol:g}", ours, "a second"),
        row("hivjax, compiling", compiling, "s"),
        row("hivjax, default tolerance and all outputs", by_default, "a second"),
        row(f"jit(vmap(diffeqsolve)), batches of {batch}", plain, "a second"),
        row(f"Numba RK4, {steps} steps a year", numba, "a second"),
        row("against diffeqsolve", ours / plain, "×", "≥ 40"),
        row("against Numba", ours / numba, "×", "≥ 3"),
    ]
    if peak is None:
        return [*rows, row("C", "not measured: no C compiler")]
    c = N / times[2]
    return [
        *rows,
        row("C, vectorised RK4", c, "a second"),
        row("against C", ours / c, "×", "> 1"),
        row("the CPU's peak arithmetic", peak / 1e9, "GFLOP/s"),
        row("hivjax's share of that peak", 100 * ours * _operations(task, rtol) / peak, "%"),
    ]


def _build_c(task: Task) -> tuple[Callable[[], object], float]:
    with tempfile.TemporaryDirectory() as folder:
        source, built = Path(__file__).with_name("peer_c.c"), f"{folder}/peer.so"
        flags = ["-O3", "-march=native", "-ffp-contract=fast", "-fopenmp", "-shared", "-fPIC"]
        subprocess.run(["cc", *flags, source, "-o", built], check=True)
        library = ctypes.CDLL(built)
    lanes = ctypes.c_int.in_dll(library, "lanes").value
    groups = N // lanes
    x0, p = (
        np.ascontiguousarray(a.reshape(groups, lanes, -1).transpose(0, 2, 1))
        for a in (task.x0, task.p[:, :12])
    )

    def solve(steps: int) -> np.ndarray:
        paths = np.empty((groups, 41, 6, lanes))
        library.solve(x0.ctypes, p.ctypes, paths.ctypes, ctypes.c_long(groups), ctypes.c_long(steps))
        return paths

    def spin() -> float:
        return library.spin(ctypes.c_long(10**7), ctypes.c_double(0.5), np.zeros(1).ctypes)

    library.spin.restype = ctypes.c_double
    steps = task.cheapest(
        STEPS_A_YEAR, lambda n: np.moveaxis(solve(n)[: N_CHECKED // lanes], 3, 1).reshape(-1, 41, 6)
    )
    return lambda: solve(steps), spin() / seconds(spin, REPEATS)


def _operations(task: Task, rtol: float) -> float:
    """The arithmetic in one trajectory's stages: the model as written, and each Euler update."""
    system = task.model.system
    field = jax.make_jaxpr(lambda *txup: system.integrands(*txup, ()))(*system.example())
    per_stage = sum(e.primitive.name in ("add", "sub", "mul", "div") for e in field.eqns) + 2 * len(
        field.out_avals
    )
    values, drive = np.hstack([task.p, task.x0])[:TILE].T, Drive(np.zeros((1, len(system.controls), TILE)))
    solve = jax.jit(
        lambda v: (
            integrate(
                system, v, task.times, drive, keep=(), stepping=Stepping(), tolerance=Tolerance(rtol)
            ).steps
        )
    )
    return 10 * per_stage * int(solve(values))
