"""Trajectories of the other catalogue models against diffrax.

Also what a threshold on a state costs.
"""

import functools
from typing import Any

import jax
import numpy as np
import peer_diffrax
from accuracy import N, Task
from timing import race, row

import hivjax as hj

REPEATS = 9


def make_task(name: str) -> Task:
    return Task(hj.models.get(name))


def with_threshold(switch: Any) -> hj.Model:
    """People take care once there are enough cases."""

    def flows(t: Any, x: Any, u: Any, p: Any) -> dict[str, hj.Flow]:
        force = p.beta * (1 - p.care * switch(x.I - p.alarm)) * x.I / 1e6
        return {
            "infection": hj.Flow("S", "I", force * x.S, infection=True),
            "recovery": hj.Flow("I", "R", p.gamma * x.I),
        }

    parameters = {"beta": 1.5, "gamma": 0.5, "care": 0.3, "alarm": 2e4}
    initial = {"S": 1e6, "I": 100, "R": 0}
    return hj.Model(name="threshold", flows=flows, initial=initial, parameters=parameters, span=(0, 40))


def cost_of_a_threshold() -> dict:
    pair = with_threshold(lambda gap: gap > 0), with_threshold(lambda gap: jax.nn.sigmoid(gap / 2000))
    draws, times = hj.sample(pair[0], N), np.arange(41)
    runs = [functools.partial(hj.simulate, model, draws, times=times) for model in pair]
    jump, smooth = N / np.array(race(runs, 4))
    return row(f"a threshold: {jump:,.0f} against {smooth:,.0f} a second if smoothed", jump / smooth, "×")


def measure() -> list[dict]:
    rows = []
    for name in (name for name in hj.models.NAMES if name not in ("media_treatment", "populations")):
        with peer_diffrax.at_its_best(functools.partial(make_task, name)) as (in_diffrax, batch, _):
            ours, plain = np.divide((N, batch), race([make_task(name).ours()[1], in_diffrax], REPEATS))
        rows.append(row(f"{name}: {ours:,.0f} against {plain:,.0f} a second", ours / plain, "×", "≥ 12"))
    return [*rows, cost_of_a_threshold()]
