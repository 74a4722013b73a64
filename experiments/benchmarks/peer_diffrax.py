"""`jit(vmap(diffeqsolve))` with Tsit5, as the diffrax docs have it, at its best batch size."""

import os
from collections.abc import Callable
from typing import Any
from unittest import mock

import diffrax
import equinox as eqx
import jax
import numpy as np
from accuracy import N_CHECKED, TOLERANCES, Task
from timing import in_child, seconds

from hivjax.settings import LOOP_OPTION

BATCHES = (256, 1024, 4096, 16384)


def best_rate(make_task: Callable[[], Task]) -> tuple[float, int]:
    """Trajectories a second and the batch size, with XLA's own loop setting in place of hivjax's."""
    with mock.patch.dict(os.environ, XLA_FLAGS=f"--xla_backend_extra_options={LOOP_OPTION}=1024"):
        return in_child(_best_rate, make_task)


def _best_rate(make_task: Callable[[], Task]) -> tuple[float, int]:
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
    # The batches of a job are alike, so one batch gives the rate of them all.
    return max((n / seconds(lambda n=n: run(n, rtol), 4), n) for n in BATCHES if n <= task.n)
