"""The engine's fixed SSPRK(10,4) steps, arranged for the gradient of a single member.

`engine.tile.integrate` evaluates the whole model at each stage, which is cheap when a tile's members share
each instruction. A sampler has one member. So here the part of the model that does not read the state,
such as a rate's curve, is worked out for all stages at once, and what is left is one small loop over them.
The arithmetic is the same, and a test holds the two to rounding error.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import ClosedJaxpr, Var, jaxpr_as_fun

from hivjax.core.system import System
from hivjax.solvers.pieces import Drive, Tile
from hivjax.compiler.runner import Runner
from hivjax.solvers.integrate import Stepping, integrate

# The method in two registers. Each stage takes an Euler step of a sixth in the first, then mixes the two.
_STAGE_TIMES = np.array([0, 1, 2, 3, 4, 2, 3, 4, 5, 6]) / 6
_MIXES = np.tile([1.0, 0.0, 0.0, 1.0], (10, 1))
_MIXES[4], _MIXES[9] = (0.4, 0.6, 0.36, 0.04), (0.6, 1.0, 0.6, 1.0)


def solve(
    system: System, values: jax.Array, controls: jax.Array, stops: jax.Array, keep: Sequence[str], steps: int
) -> dict[str, jax.Array]:
    """Each of `keep` over (stop, member), from values over (value, member). A total is cumulative."""
    if system.switches.thresholds:  # its stages' times are not known beforehand
        drive = Drive(jnp.broadcast_to(controls[None, :, None], (1, len(controls), values.shape[1])))
        return integrate(system, values, stops, drive, keep=keep, stepping=Stepping(steps)).series
    tile, u, pack = Tile(system, values), jnp.unstack(controls), Runner().pack
    totals = tuple(name for name in system.totals if name in keep)
    prepare, finish, timed = _split(system, totals)
    times, sixths = _stages(tile, stops, steps)

    def at(t: jax.Array) -> list[jax.Array]:
        return jax.vmap(
            lambda t, p: prepare(t, *u, *p), (0 if t.ndim else None, 0), axis_size=len(tile.zero)
        )(t, tile.p)

    steady = at(times[0])
    table = {i: column for i, column in enumerate(jax.vmap(at)(times)) if timed[i]}

    def stage(registers: Any, inputs: Any) -> Any:
        (first, second), (row, sixth, mix) = registers, inputs
        y = first.rows
        slopes = jax.vmap(finish)(
            *(row.get(i, each) for i, each in enumerate(steady)), *y[: len(system.states)]
        )
        moved = lax.optimization_barrier(pack([a + sixth * b for a, b in zip(y, slopes, strict=True)]))
        first, second = (
            jax.tree.map(lambda a, b, i=i: mix[i] * a + mix[i + 1] * b, moved, second) for i in (0, 2)
        )
        return (first, second), first

    y0 = pack([*tile.x0, *[tile.zero] * len(totals)])
    mixes = jnp.tile(_MIXES, (len(times) // 10, 1))
    _, later = lax.scan(jax.checkpoint(stage, prevent_cse=False), (y0, y0), (table, sixths, mixes))  # type: ignore
    stride = len(times) // (len(stops) - 1)
    rows = jax.tree.map(lambda a, b: jnp.concatenate([a[None], b[stride - 1 :: stride]]), y0, later).rows
    series = dict(zip((*system.states, *totals), rows, strict=True))

    def levels(t: Any, x: Any, p: Any) -> dict[str, jax.Array]:
        return {name: system.output(name, t, x, u, p) for name in keep if name not in series}

    over_both = jax.vmap(jax.vmap(levels, (None, 0, 0)), (0, 0, None))
    return series | over_both(stops, rows[: len(system.states)], tile.p)


def _stages(tile: Tile, stops: jax.Array, steps: int) -> tuple[jax.Array, jax.Array]:
    """Each stage's time, and a sixth of its step. They differ by member if a switch time does."""
    fractions = ((np.arange(steps)[:, None] + _STAGE_TIMES) / steps).ravel()

    def of_piece(start: jax.Array, end: jax.Array, index: jax.Array) -> Any:
        piece = tile.piece(start, end, index)
        times = jax.vmap(piece.time)(fractions)
        return times, jnp.broadcast_to(piece.length / (6 * steps), times.shape)

    over_both = jax.vmap(jax.vmap(of_piece, (None, None, 0)), (0, 0, None))
    times, sixths = over_both(stops[:-1], stops[1:], jnp.arange(tile.n_pieces))
    return times.reshape(-1, *times.shape[3:]), sixths.reshape(-1, *times.shape[3:])


@functools.lru_cache(32)
def _split(
    system: System, totals: tuple[str, ...]
) -> tuple[Callable[..., Any], Callable[..., Any], list[bool]]:
    """The slopes as `finish(*prepare(t, *u, *p), *x)`, and which of `prepare`'s results depend on time."""
    traced = jax.make_jaxpr(lambda t, x, u, p: system.integrands(t, x, u, p, totals)[:-1])(*system.example())
    jaxpr = traced.jaxpr
    t, *inputs = jaxpr.invars
    x, others = inputs[: len(system.states)], inputs[len(system.states) :]
    on_state, on_time, early, late = set(x), {t}, [], []
    for equation in jaxpr.eqns:
        read = {each for each in equation.invars if isinstance(each, Var)}
        (late if read & on_state else early).append(equation)
        for reached in (on_state, on_time):
            reached.update(equation.outvars if read & reached else ())
    needed = [*(each for equation in late for each in equation.invars), *jaxpr.outvars]
    made = on_state | set(jaxpr.constvars)
    passed = list(dict.fromkeys(each for each in needed if isinstance(each, Var) and each not in made))

    def part(invars: Sequence[Any], equations: Sequence[Any], outvars: Sequence[Any]) -> Callable[..., Any]:
        piece = jaxpr.replace(invars=list(invars), eqns=list(equations), outvars=list(outvars))
        return jaxpr_as_fun(ClosedJaxpr(piece, traced.consts))

    prepare, finish = part([t, *others], early, passed), part([*passed, *x], late, jaxpr.outvars)
    return prepare, finish, [each in on_time for each in passed]
