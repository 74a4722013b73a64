"""Running a simulation with demographic noise, tile by tile."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from hivjax.compiler.programs import cached_program, tuned_jit
from hivjax.core.system import System
from hivjax.execution.hardware import TILE, as_tiles, from_tiles, over_tiles
from hivjax.execution.progress import Advance
from hivjax.execution.schedules import find_stops
from hivjax.execution.simulation import Simulation
from hivjax.solvers import tau_leaping
from hivjax.solvers.pieces import Drive, Tile
from hivjax.status import OK


@cached_program
def program(
    system: System, people: tuple[str, ...], keep: tuple[str, ...], *, wide: bool, on_cpu: bool
) -> Callable[..., tau_leaping.Counted]:
    """The compiled walk, of `((values, drive, index), (stops, key, longest step), n_tiles)`."""

    def solve(inputs: Any, shared: Any) -> tau_leaping.Counted:
        (values, drive, index), (stops, key, longest) = inputs, shared
        keys = jax.vmap(jax.random.fold_in, (None, 0))(key, index)
        return tau_leaping.count_people(Tile(system, values), people, keep, stops, drive, keys, longest)

    return tuned_jit(over_tiles(solve, wide=wide), on_cpu=on_cpu)


def count_people(
    job: Simulation, people: tuple[str, ...], key: jax.Array, first: int, longest: float, advance: Advance
) -> dict[str, np.ndarray]:
    """What `job.arrays` gives, with demographic noise. The job's draws are numbered from `first`."""
    system, hardware, n = job.system, job.hardware, len(job.draws)
    stops = find_stops(job.model, job.times, job.controls)
    at_times = np.searchsorted(stops, job.times)
    size = TILE * hardware.tiles_per_call(1, 32 * len(stops) * (job.n_cells + system.controls.size + 1))
    solve = program(system, people, job.keep, wide=hardware.wide, on_cpu=hardware.on_cpu)
    shape = job.members_per_draw, n
    variables = {name: np.empty((*shape, len(job.times), *system.reported[name].sizes)) for name in job.keep}
    objective, status = np.empty(shape), np.empty(shape, dtype=object)

    def work(item: tuple[int, int]) -> None:
        strategy, start = item
        count = min(size, n - start)
        rows, here = start + np.arange(size) % count, (strategy, slice(start, start + count))
        ends = job.controls.drive(stops, strategy, rows)
        drive = Drive(*(None if end is None else as_tiles(end, TILE, float) for end in ends))
        inputs = as_tiles(job.draws.values(rows), TILE, float), drive, as_tiles(first + rows, TILE, np.uint32)
        solved = solve(inputs, (stops, key, longest), -(-count // TILE))
        series, objective[here], outcome = jax.tree.map(lambda a: from_tiles(a)[..., :count], solved)
        status[here] = [tau_leaping.REASONS.get(code, OK) for code in outcome.tolist()]
        for name, array in series.items():
            if name in system.totals:
                array = np.add.reduceat(array[: at_times[-1] + 1], [0, *at_times[:-1] + 1])
            array = np.moveaxis(array if name in system.totals else array[at_times], -1, 0)
            variables[name][here] = array.reshape(variables[name][here].shape)
        advance(count)

    hardware.each(work, [(strategy, start) for strategy in range(shape[0]) for start in range(0, n, size)])
    faults = job.faults()
    status[faults != OK] = faults[faults != OK]
    return variables | {"objective": objective, "status": status}
