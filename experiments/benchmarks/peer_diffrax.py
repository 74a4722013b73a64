"""`jit(vmap(diffeqsolve))` with Tsit5, as the diffrax docs have it, at its best batch size."""

import functools
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any
from unittest import mock

import diffrax
import equinox as eqx
import jax
import numpy as np
from accuracy import N_CHECKED, TOLERANCES, Task
from timing import processes, race

from hivjax.settings import LOOP_OPTION

BATCHES = (256, 1024, 4096, 16384)
_runs: dict[int, Callable[[], Any]] = {}  # by batch size, in the child


@contextmanager
def at_its_best(make_task: Callable[[], Task]) -> Iterator[tuple[Callable[[], Any], int]]:
    """A run of one batch, and its size. It is in a process that has XLA's own loop setting, not hivjax's."""
    with processes(1) as child:
        with mock.patch.dict(os.environ, XLA_FLAGS=f"--xla_backend_extra_options={LOOP_OPTION}=1024"):
            batch = child.submit(_choose_batch, make_task).result()
        yield lambda: child.submit(_run_batch, batch).result(), batch


def _run_batch(n: int) -> None:
    _runs[n]()


def _choose_batch(make_task: Callable[[], Task]) -> int:
    task = make_task()

    def solve(x0: Any, p: Any, rtol: Any) -> Any:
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

    batched = eqx.filter_jit(jax.vmap(solve, (0, 0, None)))

    def run(n: int, rtol: float) -> np.ndarray:
        return np.asarray(batched(task.x0[:n], task.p[:n], np.array(rtol)))

    rtol = task.cheapest(TOLERANCES, lambda rtol: run(N_CHECKED, rtol))
    _runs.update({n: functools.partial(run, n, rtol) for n in BATCHES})
    # The batches of a job are alike, so one batch gives the rate of them all.
    return max(zip(np.divide(BATCHES, race(list(_runs.values()), 4)), BATCHES, strict=True))[1]
