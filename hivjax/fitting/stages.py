"""Fixed SSPRK(10,4) steps, arranged for the gradient of a single member.

`integrate` evaluates the whole model at each stage, which is cheap when a tile's members share each
instruction. A sampler has one member. So here the part of the model that does not read the state, such as a
rate's curve, is worked out for all stages at once, and what is left is one small loop over them.
"""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import ClosedJaxpr

from hivjax.compiler.batching import over_members
from hivjax.compiler.interpreter import evaluate, flatten, part
from hivjax.compiler.origins import find_origins
from hivjax.compiler.runner import Packed, Runner, row
from hivjax.core.system import System
from hivjax.core.vectorized import for_solvers
from hivjax.solvers.integrate import Stepping, integrate
from hivjax.solvers.pieces import Drive, Tile, slopes
from hivjax.solvers.runge_kutta import Looped, Stages, weighted_sum
from hivjax.solvers.ssprk104 import N_TIMES, SSPRK104


class _Split(NamedTuple):
    """The slopes as `finish(t, *x, *u, *p, *prepare(t, *x, *u, *p))`, where `prepare` reads no state."""

    prepare: ClosedJaxpr
    finish: ClosedJaxpr
    timed: list[bool]  # which of the prepared values depend on time


def solve(
    system: System, values: jax.Array, controls: jax.Array, stops: jax.Array, keep: Sequence[str], steps: int
) -> dict[str, jax.Array]:
    """Each of `keep` over (stop, ..., member), from values over (value, member). A total is cumulative."""
    # With thresholds the stages' times are not known beforehand, and hundreds of scalars must run as arrays.
    if system.switches.thresholds or for_solvers(system) is not system:
        drive = Drive(jnp.broadcast_to(controls[None, :, None], (1, len(controls), values.shape[1])))
        return integrate(system, values, stops, drive, keep=keep, stepping=Stepping(steps)).series
    tile, run = Tile(system, values), Runner()
    u = [each[..., None] if each.ndim else each for each in system.controls.split(controls)]  # members last
    totals = tuple(name for name in system.totals if name in keep)
    (prepare, finish, timed), (times, lengths) = _split(system, totals), _timetable(tile, stops, steps)

    def prepared(t: jax.Array) -> list[jax.Array]:
        return over_members(functools.partial(evaluate, prepare), [t, *tile.x0, *u, *tile.p])

    steady = prepared(times[0, 0])
    table = {i: column for i, column in enumerate(jax.vmap(jax.vmap(prepared))(times)) if timed[i]}

    def step(y: Packed[list[jax.Array]], inputs: Any) -> Any:
        by_time, at, length = inputs

        def euler(c: Any, y: Packed[list[jax.Array]], share: float) -> Packed[list[jax.Array]]:
            now, t = row((by_time, at), (c * (N_TIMES - 1) + 0.5).astype(int))
            given = [
                t,
                *y.value[: len(tile.x0)],
                *u,
                *tile.p,
                *(now.get(i, each) for i, each in enumerate(steady)),
            ]
            found = over_members(functools.partial(evaluate, finish), given)
            return lax.optimization_barrier(run.pack(weighted_sum([1, share * length], [y.value, found])))

        again: Any = jax.checkpoint(euler, prevent_cse=False, static_argnums=(2,))  # type: ignore
        return (y := SSPRK104().step(Stages(again, again, length, Looped()), y).y), y

    y0 = run.pack([*tile.x0, *tile.start(totals).totals])
    _, later = lax.scan(step, y0, (table, times, lengths))
    stride = len(times) // (len(stops) - 1)
    rows = jax.tree.map(lambda a, b: jnp.concatenate([a[None], b[stride - 1 :: stride]]), y0, later).value
    series = dict(zip((*system.states, *totals), rows, strict=True))

    def levels(*txup: Any) -> dict[str, jax.Array]:
        return {name: system.output(name, *txup) for name in keep if name not in series}

    return series | jax.vmap(lambda t, x: over_members(levels, t, x, u, tile.p))(stops, rows[: len(tile.x0)])


def _timetable(tile: Tile, stops: jax.Array, steps: int) -> tuple[jax.Array, jax.Array]:
    """By step, its stages' times and its length. They differ by member if a switch time does."""
    fractions = (np.arange(steps)[:, None] + np.linspace(0, 1, N_TIMES)) / steps

    def of_piece(start: jax.Array, end: jax.Array, index: jax.Array) -> tuple[jax.Array, jax.Array]:
        piece = tile.piece(start, end, index)
        return jax.vmap(jax.vmap(piece.time))(fractions), jnp.stack([piece.length / steps] * steps)

    over_both = jax.vmap(jax.vmap(of_piece, (None, None, 0)), (0, 0, None))
    times, lengths = over_both(stops[:-1], stops[1:], jnp.arange(tile.n_pieces))
    return times.reshape(-1, *times.shape[3:]), lengths.reshape(-1, *lengths.shape[3:])


@functools.lru_cache(32)
def _split(system: System, totals: tuple[str, ...]) -> _Split:
    traced = part(flatten(jax.make_jaxpr(lambda *txup: slopes(system, totals, *txup)[:2])(*system.example())))
    origin = find_origins(traced, len(system.states), len(system.controls))
    late = [each for each in traced.eqns if any(origin(atom).states for atom in each.invars)]
    read = {id(atom) for atoms in (traced.jaxpr.outvars, *(each.invars for each in late)) for atom in atoms}
    passed = [v for each in traced.eqns for v in each.outvars if id(v) in read and not origin(v).states]
    return _Split(part(traced, passed), part(traced, given=passed), [bool(origin(v).degree) for v in passed])
