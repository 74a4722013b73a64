"""Six states for each age, with mixing and ageing: written with axes, as scalars, and as plain arrays."""

from types import SimpleNamespace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import hivjax as hj

STAGES = ("S", "acute", "chronic", "late", "treated", "lapsed")
RATES = {
    "births": 2e4,
    "beta": 0.25,
    "settle": 4,
    "progress": 0.125,
    "treat": 0.15,
    "lapse": 0.05,
    "mu": 0.01,
    "aids": 0.4,
}
START = {stage: 1e5 if stage == "S" else 100 for stage in STAGES}


def mixing(n_ages: int) -> np.ndarray:
    nearness = np.exp(-np.abs(np.subtract.outer(range(n_ages), range(n_ages))))
    return nearness / nearness.sum(axis=1, keepdims=True)


def moves(p: Any, force: Any) -> list[tuple[str, str, Any]]:
    return [
        ("S", "acute", force),
        ("acute", "chronic", p.settle),
        ("chronic", "late", p.progress),
        ("chronic", "treated", p.treat),
        ("late", "treated", 2 * p.treat),
        ("treated", "lapsed", p.lapse),
        ("lapsed", "treated", p.treat),
    ]


def infectious_share(people: Any) -> Any:
    infectious = 5 * people["acute"] + people["chronic"] + 2 * people["late"] + people["lapsed"]
    return infectious / sum(people[stage] for stage in STAGES)


def with_axes(n_ages: int) -> hj.Model:
    age = hj.axes(age=range(n_ages))

    def flows(t: Any, x: Any, u: Any, p: Any) -> dict[str, hj.Flow]:
        force = p.beta * age.mix(mixing(n_ages), infectious_share(x))
        return {
            "birth": hj.Flow(None, "S", p.births * age[0]),
            **{f"{a}_{b}": hj.Flow(a, b, rate * x[a], infection=a == "S") for a, b, rate in moves(p, force)},
            **{f"ageing_{s}": hj.Flow(s, s, x[s] / 5, move=age.next) for s in x},
            **{f"death_{s}": hj.Flow(s, None, (p.mu + age[n_ages - 1] / 5) * x[s]) for s in x},
            "aids": hj.Flow("late", None, p.aids * x.late),
        }

    initial = {stage: age(start) for stage, start in START.items()}
    return hj.Model(name="ages", flows=flows, axes=age, initial=initial, parameters=RATES, span=(0, 40))


def with_controls(n_ages: int) -> hj.Model:
    """Prevention cuts transmission, and testing speeds treatment. Each is priced to be worth some effort."""
    plain = with_axes(n_ages)

    def flows(t: Any, x: Any, u: Any, p: Any) -> dict[str, hj.Flow]:
        changed = {"beta": (1 - u.prevent) * p.beta, "treat": p.treat + u.test}
        return plain.flows(t, x, u, SimpleNamespace(**{name: p[name] for name in RATES} | changed))

    def running_cost(t: Any, x: Any, u: Any, p: Any) -> Any:
        untreated = jnp.sum(x.acute + x.chronic + x.late + x.lapsed)
        return untreated + 2e4 * u.prevent**2 + 2e4 * u.test**2

    controls = {"prevent": hj.Control(0, 0.9), "test": hj.Control(0, 1)}
    return plain.replace(flows=flows, controls=controls, running_cost=running_cost)


def as_scalars(n_ages: int) -> hj.Model:
    ages = range(n_ages)

    def flows(t: Any, x: Any, u: Any, p: Any) -> dict[str, hj.Flow]:
        people = {stage: jnp.stack([x[f"{stage}_{age}"] for age in ages]) for stage in STAGES}
        force = p.beta * (mixing(n_ages) @ infectious_share(people))
        found = {"birth": hj.Flow(None, "S_0", p.births)}
        for age in ages:
            for source, target, rate in moves(p, force[age]):
                here = f"{source}_{age}"
                found[f"{here}_{target}"] = hj.Flow(
                    here, f"{target}_{age}", rate * x[here], infection=source == "S"
                )
            for stage in STAGES:
                here, older = f"{stage}_{age}", f"{stage}_{age + 1}" if age + 1 in ages else None
                found[f"{here}_ageing"] = hj.Flow(here, older, x[here] / 5)
                found[f"{here}_death"] = hj.Flow(here, None, (p.mu + (stage == "late") * p.aids) * x[here])
        return found

    initial = {f"{stage}_{age}": start for stage, start in START.items() for age in ages}
    return hj.Model(name="scalars", flows=flows, initial=initial, parameters=RATES, span=(0, 40))


def in_arrays(t: Any, x: jax.Array, p: jax.Array) -> jax.Array:
    births, beta, settle, progress, treat, lapse, mu, aids = p
    y = susceptible, acute, chronic, late, treated, lapsed = x.reshape(len(STAGES), -1)
    infection = (
        beta
        * (mixing(len(acute)) @ ((5 * acute + chronic + 2 * late + lapsed) / y.sum(axis=0)))
        * susceptible
    )
    changes = [
        births * (np.arange(len(acute)) == 0) - infection,
        infection - settle * acute,
        settle * acute - (progress + treat) * chronic,
        progress * chronic - (2 * treat + aids) * late,
        treat * (chronic + 2 * late + lapsed) - lapse * treated,
        lapse * treated - treat * lapsed,
    ]
    return jnp.ravel(jnp.stack(changes) - (mu + 0.2) * y + 0.2 * jnp.pad(y[:, :-1], ((0, 0), (1, 0))))
