"""Trajectories of the other catalogue models, and of a user's model with 60 states, against diffrax.

Also what a threshold on a state costs.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import peer_diffrax
from accuracy import N, Task
from timing import race, row

import hivjax as hj

REPEATS, AGES = 9, range(10)
STAGES = ("S", "acute", "chronic", "late", "treated", "lapsed")
MIXING = np.exp(-np.abs(np.subtract.outer(AGES, AGES)))


def by_age(t: Any, x: Any, u: Any, p: Any) -> dict[str, hj.Flow]:
    people = {stage: jnp.stack([x[f"{stage}_{age}"] for age in AGES]) for stage in STAGES}
    infectious = 5 * people["acute"] + people["chronic"] + 2 * people["late"] + people["lapsed"]
    force = p.beta * (MIXING / MIXING.sum(axis=1, keepdims=True)) @ (infectious / sum(people.values()))
    flows = {"birth": hj.Flow(None, "S_0", p.births)}
    for age in AGES:
        moves = [
            ("S", "acute", force[age]),
            ("acute", "chronic", p.settle),
            ("chronic", "late", p.progress),
            ("chronic", "treated", p.treat),
            ("late", "treated", 2 * p.treat),
            ("treated", "lapsed", p.lapse),
            ("lapsed", "treated", p.treat),
        ]
        for source, target, rate in moves:
            here = f"{source}_{age}"
            flows[f"{here}_{target}"] = hj.Flow(
                here, f"{target}_{age}", rate * x[here], infection=source == "S"
            )
        for stage in STAGES:
            here, older = f"{stage}_{age}", f"{stage}_{age + 1}" if age + 1 in AGES else None
            flows[f"{here}_ageing"] = hj.Flow(here, older, x[here] / 5)
            flows[f"{here}_death"] = hj.Flow(here, None, (p.mu + (stage == "late") * p.aids) * x[here])
    return flows


def make_task(name: str) -> Task:
    if name in hj.models.NAMES:
        return Task(hj.models.get(name))
    rates = {
        "beta": 0.25,
        "settle": 4,
        "progress": 0.125,
        "treat": 0.15,
        "lapse": 0.05,
        "mu": 0.01,
        "aids": 0.4,
    }
    initial = {f"{stage}_{age}": 1e5 if stage == "S" else 100 for age in AGES for stage in STAGES}
    return Task(
        hj.Model(name=name, flows=by_age, initial=initial, parameters={"births": 2e4, **rates}, span=(0, 40))
    )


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
    for name in (*(name for name in hj.models.NAMES if name != "media_treatment"), "60 states"):
        with peer_diffrax.at_its_best(functools.partial(make_task, name)) as (in_diffrax, batch):
            ours, plain = np.divide((N, batch), race([make_task(name).ours()[1], in_diffrax], REPEATS))
        rows.append(row(f"{name}: {ours:,.0f} against {plain:,.0f} a second", ours / plain, "×", "≥ 12"))
    return [*rows, cost_of_a_threshold()]
