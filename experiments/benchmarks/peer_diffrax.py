"""`jit(vmap(diffeqsolve))` with Tsit5, as the diffrax docs have it, at its best batch size."""

import functools
import os
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from typing import Any, NamedTuple
from unittest import mock

import diffrax
import jax
import numpy as np
from accuracy import TOLERANCES, Task
from timing import processes, race, seconds

from hivjax.settings import LOOP_OPTION

FIRST_DRAWS = 16  # of a first call, so that it is nearly all compiling
_runs: dict[Any, Callable[..., Any]] = {}  # in the child


class Peer(NamedTuple):
    run: Callable[..., Any]  # one batch; at its own tolerance, or at one that is given
    batch: int
    first: float  # the seconds of its first call


@contextmanager
def _child() -> Iterator[ProcessPoolExecutor]:
    """A process that has XLA's own loop setting, not hivjax's."""
    with processes(1) as child:
        with mock.patch.dict(os.environ, XLA_FLAGS=f"--xla_backend_extra_options={LOOP_OPTION}=1024"):
            child.submit(_without_cache).result()
        yield child


def _without_cache() -> None:
    jax.config.update("jax_enable_compilation_cache", False)


@contextmanager
def at_its_best(make_task: Callable[[], Task]) -> Iterator[Peer]:
    with _child() as child:
        batch, first = child.submit(_choose_batch, make_task).result()
        yield Peer(lambda *rtol: child.submit(_run_batch, batch, *rtol).result(), batch, first)


def gradient(make_task: Callable[[], Task], n: int, states: slice) -> tuple[float, np.ndarray]:
    """Reverse mode for a sum of states over `n` draws, at its best batch size: its seconds and value."""
    with _child() as child:
        return child.submit(_gradient, make_task, n, states).result()


def _solve(task: Task, x0: Any, p: Any, rtol: Any) -> Any:
    return diffrax.diffeqsolve(
        diffrax.ODETerm(task.field),
        diffrax.Tsit5(),
        *task.model.span,
        None,
        x0,
        p,
        saveat=diffrax.SaveAt(ts=task.times),
        stepsize_controller=diffrax.PIDController(rtol=rtol, atol=rtol),
    ).ys


def _run_batch(n: int, *rtol: float) -> None:
    _runs[n](*rtol)


def _choose_batch(make_task: Callable[[], Task]) -> tuple[int, float]:
    task = make_task()
    batched = jax.jit(jax.vmap(functools.partial(_solve, task), (0, 0, None)))

    def run(n: int, rtol: float) -> np.ndarray:
        return np.asarray(batched(task.x0[:n], task.p[:n], np.array(rtol)))

    first = seconds(lambda: run(FIRST_DRAWS, 1e-5))
    loosest = task.cheapest(TOLERANCES, functools.partial(run, len(task.truth)))
    _runs.update({n: lambda rtol=loosest, n=n: run(n, rtol) for n in task.batches})
    # The batches of a job are alike, so one batch gives the rate of them all.
    return max(zip(np.divide(task.batches, race(list(_runs.values()), 3)), task.batches, strict=True))[
        1
    ], first


def _gradient(make_task: Callable[[], Task], n: int, states: slice) -> tuple[float, np.ndarray]:
    task = make_task()
    slopes = jax.jit(jax.vmap(jax.grad(lambda p: _solve(task, task.x0[0], p, 1e-6)[:, states].sum())))

    def run(batch: int) -> np.ndarray:
        return np.concatenate([slopes(part) for part in np.split(task.p[:n], n // batch)])

    return min(race([functools.partial(run, batch) for batch in (n // 10, n)], 2)), run(n // 10)
