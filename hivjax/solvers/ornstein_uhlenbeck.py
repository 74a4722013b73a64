"""Noise on rates: each chosen flow or parameter is multiplied by a positive process whose mean is one.

The multiplier is `exp(s Z - s²/2)`, where `dZ = -Z dt/τ + sqrt(2/τ) dW` is an Ornstein-Uhlenbeck process
that starts in its steady state. The noise is additive in Z, so the Itô and Stratonovich readings are the
same. Z does not depend on the states, so diffrax solves it first, and the model then takes the multipliers
as it takes controls.
"""

import zlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import numpy as np

from hivjax.core.model import Model
from hivjax.core.parts import Control, Flow, Named, Total
from hivjax.compiler.programs import cached_program, tuned_jit
from hivjax.execution.hardware import TILE, Hardware

_MULTIPLIER = Control(0, np.finfo(float).max, baseline=1)


def with_multipliers(model: Model, names: Sequence[str]) -> Model:
    """The model with one more control for each name, after its own, that multiplies that rate."""
    extra = {name: f"hivjax_multiplier_{index}" for index, name in enumerate(names)}
    system, functions = model.system, model.system.functions

    def shaken(function: Any) -> Any:
        def of_noisy_values(t: Any, x: Named, u: Named, p: Named) -> Any:
            values = [p[name] * u[extra[name]] if name in extra else p[name] for name in p]
            return function(t, x, u, Named("parameter", system.parameters, values))

        return of_noisy_values if callable(function) else function

    def noisy_flows(t: Any, x: Named, u: Named, p: Named) -> dict[str, Flow]:
        rates = shaken(functions.rates.results)(t, x, u, p)
        return {
            name: replace(flow, rate=rate * u[extra[name]] if name in extra else rate)
            for (name, flow), rate in zip(system.flows.items(), rates, strict=True)
        }

    outputs = {
        name: Total(*map(shaken, output.parts)) if isinstance(output, Total) else shaken(output)
        for name, output in system.outputs.items()
    }
    return model.replace(
        flows=noisy_flows,
        controls=dict.fromkeys(extra.values(), _MULTIPLIER),
        running_cost=shaken(functions.running_cost),
        spending={name: shaken(rate) for name, rate in functions.spending.items()},
        outputs=outputs,
    )


@cached_program
def program(n_steps: int, *, on_cpu: bool) -> Callable[..., jax.Array]:
    """Z over (member, time), of `(key, members' indices, step in correlation times)`."""

    def path(key: jax.Array, index: jax.Array, step: jax.Array) -> jax.Array:
        start, motion = jax.random.split(jax.random.fold_in(key, index))
        shape = jax.ShapeDtypeStruct((), step.dtype)
        brownian = diffrax.UnsafeBrownianPath(shape, motion, levy_area=diffrax.SpaceTimeLevyArea)
        # Time is counted in steps, so that a path's random numbers do not depend on rounding.
        terms = diffrax.MultiTerm(
            diffrax.ODETerm(lambda t, z, args: -step * z),
            diffrax.ControlTerm(lambda t, z, args: jnp.sqrt(2 * step), brownian),
        )
        solver, z0 = diffrax.ShARK(), jax.random.normal(start, dtype=step.dtype)
        state = solver.init(terms, 0.0, 1.0, z0, None)

        def advance(z: jax.Array, t: jax.Array) -> tuple[Any, Any]:
            z = solver.step(terms, t, t + 1, z, None, state, False)[0]
            return z, z

        return jnp.concatenate(
            [z0[None], jax.lax.scan(advance, z0, jnp.arange(n_steps, dtype=step.dtype))[1]]
        )

    return tuned_jit(jax.vmap(path, (None, 0, None)), on_cpu=on_cpu)


def multipliers(
    spreads: Mapping[str, float],
    key: jax.Array,
    members: range,
    n_steps: int,
    step: float,
    hardware: Hardware,
) -> np.ndarray:
    """Over (name, member, time). A path depends on the key, the name and the member's number alone."""
    found = np.empty((len(spreads), len(members), n_steps + 1))
    size, solve = TILE * hardware.tiles_per_call(4, 32 * n_steps), program(n_steps, on_cpu=hardware.on_cpu)

    def work(start: int) -> None:
        indices = np.arange(members[start], members[start] + size, dtype=np.uint32)
        for into, (name, spread) in zip(found[:, start : start + size], spreads.items(), strict=True):
            z = solve(jax.random.fold_in(key, zlib.crc32(name.encode())), indices, hardware.dtype.type(step))
            variance = np.log1p(spread**2)
            into[:] = np.exp(np.sqrt(variance) * np.asarray(z, float)[: len(into)] - variance / 2)

    hardware.each(work, range(0, len(members), size))
    return found
