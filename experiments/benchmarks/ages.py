"""The age model at 60, 240 and 1,002 states: trajectories, the first call, and a gradient."""

import ctypes
import functools
import resource
import shutil
from collections.abc import Callable

import age_model
import jax
import numpy as np
import peer_c
import peer_diffrax
from accuracy import TOLERANCES, Task
from timing import in_child, race, row, seconds

import hivjax as hj
from hivjax.solvers import tsit5

REPEATS, N_DIFFERENTIATED = 5, 500
SIZES = {10: (8192, "≥ 8"), 40: (2048, "≥ 3"), 167: (512, "≥ 2")}  # by ages: the draws, and the target


def make_task(n_ages: int) -> Task:
    batches = (
        (64, 256, 1024, 4096) if n_ages == 10 else (16, 64, 256, 1024) if n_ages == 40 else (16, 64, 128)
    )
    return Task(age_model.with_axes(n_ages), SIZES[n_ages][0], age_model.in_arrays, batches)


def first_call(n_ages: int) -> float:
    jax.config.update("jax_enable_compilation_cache", False)
    model, simulate = age_model.with_axes(n_ages), hj.simulate
    draws = hj.sample(model, peer_diffrax.FIRST_DRAWS)
    return seconds(lambda: simulate(model, draws, keep=model.states, rtol=1e-5))


def in_c(task: Task) -> Callable[[], object]:
    n_ages = task.x0.shape[1] // 6
    library, lanes = peer_c.build("peer_ages.c", f"-DAGES={n_ages}")
    start, p = task.x0[0].reshape(6, n_ages).T.copy(), peer_c.in_lanes(task.p, lanes)
    mixing = np.ascontiguousarray(np.pad(age_model.mixing(n_ages), ((0, -n_ages % 8), (0, 0))).T)
    tableau = np.array([*((*stage.a, 0) for stage in tsit5._TABLEAU), tsit5._ERROR, tsit5._BULGE])

    def solve(groups: int, rtol: float) -> np.ndarray:
        paths = np.empty((groups, 41, n_ages, 6, lanes))
        arrays = (each.ctypes for each in (start, p, mixing, tableau, paths))
        library.solve(*arrays, ctypes.c_long(groups), ctypes.c_double(rtol))
        return paths.transpose(0, 4, 1, 3, 2)

    rtol = task.cheapest(
        TOLERANCES, lambda rtol: solve(len(task.truth) // lanes, rtol).reshape(task.truth.shape)
    )
    return lambda: solve(len(p), rtol)


def gradient() -> tuple[float, float, np.ndarray]:
    """Its seconds, the process's peak memory in GiB, and its value."""
    task = make_task(40)
    values = dict(zip(task.model.parameters, task.p[:N_DIFFERENTIATED].T, strict=True))
    run = hj.pure(task.model, task.times, keep=task.model.states, rtol=1e-5)
    slopes = jax.jit(jax.grad(lambda values: run(values)["chronic"].sum()))
    found = np.array([slopes(values)[name] for name in values]).T
    taken = seconds(lambda: jax.block_until_ready(slopes(values)), 3)
    return taken, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20, found


def measure() -> list[dict]:
    rows = []
    for n_ages, (n, target) in SIZES.items():
        task, size = make_task(n_ages), f"{6 * n_ages:,} states"
        with peer_diffrax.at_its_best(functools.partial(make_task, n_ages)) as peer:
            runs = [task.ours()[1], peer.run, *([in_c(task)] if shutil.which("cc") else [])]
            ours, plain, *c = np.divide([n, peer.batch, n][: len(runs)], race(runs, REPEATS))
        first = in_child(first_call, n_ages)
        rows.append(row(f"{size}: {ours:,.0f} against {plain:,.0f} a second", ours / plain, "×", target))
        rows += [row(f"{size}: against {rate:,.0f} a second in C", ours / rate, "×") for rate in c]
        rows.append(
            row(
                f"{size}: first call, {first:.1f} s against {peer.first:.1f} s",
                first / peer.first,
                "×",
                "≤ 2.5",
            )
        )
    taken, memory, found = in_child(gradient)
    plain, right = peer_diffrax.gradient(functools.partial(make_task, 40), N_DIFFERENTIATED, slice(80, 120))
    np.testing.assert_allclose(found, right, rtol=1e-3, atol=1e-6 * np.abs(right).max())
    rows.append(
        row(f"gradient over 500 draws: {taken:.2f} s against {plain:.2f} s", plain / taken, "×", "≥ 2")
    )
    return [*rows, row("its peak memory", memory, "GiB", "< 2")]
