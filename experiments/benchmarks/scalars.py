"""The age model's 240 states written as scalars, against diffrax on the same function."""

import age_model
import numpy as np
import peer_diffrax
from accuracy import Task
from timing import race, row


def make_task() -> Task:
    return Task(age_model.as_scalars(40), 1024, batches=(64, 256))


def measure() -> list[dict]:
    with peer_diffrax.at_its_best(make_task) as peer:
        ours, plain = np.divide((1024, peer.batch), race([make_task().ours()[1], peer.run], 3))
    return [row(f"{ours:,.0f} against {plain:,.0f} a second", ours / plain, "×", "≥ 1")]
