"""Noise on rates: each chosen flow or parameter is multiplied by a positive process whose mean is one.

The multiplier is `exp(s Z - s²/2)`, where Z is an Ornstein-Uhlenbeck process. The noise is additive in Z,
so the Itô and Stratonovich readings are the same. Z does not depend on the states, so it is solved first, and
the model takes the multipliers as it takes controls. The cells of one name share a multiplier.
"""

import zlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from hivjax.compiler.programs import cached_program, tuned_jit
from hivjax.core.model import Model
from hivjax.core.parts import Control, Flow, Named, Total
from hivjax.core.system import System
from hivjax.core.variables import Variable, Variables
from hivjax.execution.hardware import TILE, Hardware
from hivjax.solvers import ornstein_uhlenbeck

_MULTIPLIER = Control(0, np.finfo(float).max, baseline=1)


def able_to_fluctuate(system: System) -> Variables:
    flows = Variables(
        Variable.shaped(name, shape, system.axes) for name, shape in system.network.shapes.items()
    )
    return flows + system.parameters


def with_multipliers(model: Model, names: Sequence[str]) -> Model:
    """The model with one more control for each name, after its own, that multiplies that rate."""
    system, functions, known = model.system, model.system.functions, able_to_fluctuate(model.system)
    extra = {f"hivjax_multiplier_{index}": known.select(name) for index, name in enumerate(names)}

    def multiplied(name: str, value: jax.Array, u: Named) -> jax.Array:
        for control, chosen in extra.items():
            if chosen and chosen.variable.name == name:
                cells = np.isin(np.arange(value.size), chosen.rows).reshape(value.shape)
                value = value * (jnp.where(cells, u[control], 1) if chosen.places else u[control])
        return value

    def shaken(function: Any) -> Any:
        def of_noisy_values(t: jax.Array, x: Named, u: Named, p: Named) -> Any:
            return function(
                t, x, u, Named("parameter", list(p), [multiplied(name, p[name], u) for name in p])
            )

        return of_noisy_values if callable(function) else function

    def noisy_flows(t: jax.Array, x: Named, u: Named, p: Named) -> dict[str, Flow]:
        transfers = system.network.transfers(shaken(functions.rates.results)(t, x, u, p))
        return {
            name: replace(
                flow, rate=multiplied(name, rate, u), move=flow.move and replace(flow.move, shares=shares)
            )
            for (name, flow), (rate, shares) in zip(system.flows.items(), transfers.values(), strict=True)
        }

    outputs = {
        name: Total(*map(shaken, output.parts)) if isinstance(output, Total) else shaken(output)
        for name, output in system.outputs.items()
    }
    return model.replace(
        flows=noisy_flows,
        controls=dict.fromkeys(extra, _MULTIPLIER),
        running_cost=shaken(functions.running_cost),
        spending={name: shaken(rate) for name, rate in functions.spending.items()},
        outputs=outputs,
    )


@cached_program
def program(n_steps: int, *, on_cpu: bool) -> Callable[..., jax.Array]:
    """Z over (member, time), of `(key, members' indices, step in correlation times)`."""

    def path(key: jax.Array, index: jax.Array, step: jax.Array) -> jax.Array:
        return ornstein_uhlenbeck.path(jax.random.fold_in(key, index), n_steps, step)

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
