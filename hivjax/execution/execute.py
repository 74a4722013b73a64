"""Running a job: in memory, in chunks to a store, or on a cluster."""

import math
from collections.abc import Generator, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing
from os import PathLike
from typing import Any

import numpy as np
import xarray as xr

from hivjax.core.draws import Draws
from hivjax.execution import cluster, negativity
from hivjax.execution.capacity import require_memory
from hivjax.execution.hardware import TILE
from hivjax.execution.job import Job
from hivjax.execution.progress import Advance, track
from hivjax.execution.store import Store

# A chunk's limits. Its bytes bound the memory in use, and its members the work that a crash can lose.
_CHUNK_BYTES, _MOST_MEMBERS, _LEAST_MEMBERS = 2**27, 2**16, 256
_PIECES = 16  # a job for a store or a cluster is cut into this many chunks at least, or 4 for each worker
_GPU_FACTOR = 8  # a GPU needs tens of thousands of members at once
_CHUNKS_HELD = 4  # one being solved, one being written, and copies of each
_NOT_WORTH_ASKING = 2**24  # bytes


Solved = Generator[tuple[slice, xr.Dataset]]


def execute(
    job: Job, label: str, *, progress: bool | None, store: str | PathLike[str] | None, client: Any
) -> xr.Dataset:
    n_draws = len(job.draws)
    with ExitStack() as stack:
        folder = None if store is None else Store(store)
        client = None if client is None else stack.enter_context(cluster.connect(client))
        size = _draws_per_chunk(job, storing=folder is not None, client=client)
        _require_memory(job, size, in_memory=folder is None)
        if folder is None:
            chunks = [slice(first, min(first + size, n_draws)) for first in range(0, n_draws, size)]
        else:
            chunks = stack.enter_context(folder.writing(job, size))
        advance = stack.enter_context(track(label, n_draws * job.members_per_draw, progress))
        advance((n_draws - sum(rows.stop - rows.start for rows in chunks)) * job.members_per_draw)
        solved = stack.enter_context(closing(_warning_once(_solve(job, chunks, client, advance))))
        if folder is None:
            return _gather(job, solved)
        _write(job, solved, folder)
    return folder.read()


def _draws_per_chunk(job: Job, *, storing: bool, client: Any) -> int:
    n_draws, hardware = len(job.draws), job.hardware
    if client is None:
        factor = 1 if hardware.on_cpu else _GPU_FACTOR * len(hardware.devices)
    else:
        factor = _GPU_FACTOR if hardware.device == "gpu" else 1
    if not (storing or client or job.scratch_per_draw):
        return n_draws  # its results are all that it holds, so chunks would only add a copy
    members, n_bytes = job.members_per_draw, job.bytes_per_draw + job.scratch_per_draw
    size = factor * min(_CHUNK_BYTES // n_bytes, _MOST_MEMBERS // members)
    if storing or client:
        pieces = max(_PIECES, 4 * cluster.count_workers(client) if client else 0)
        size = min(size, factor * max(math.ceil(n_draws / pieces), _LEAST_MEMBERS // members))
    return max(1, size // TILE) * TILE


def _require_memory(job: Job, chunk_draws: int, *, in_memory: bool) -> None:
    n_draws, per_draw = len(job.draws), job.bytes_per_draw + job.scratch_per_draw
    if chunk_draws >= n_draws:
        needed = n_draws * per_draw * (1 if in_memory else 2)
    else:
        kept = job.bytes_per_draw if in_memory else 8 * job.members_per_draw  # a stored result's status
        needed = n_draws * kept + _CHUNKS_HELD * chunk_draws * per_draw
    if needed > _NOT_WORTH_ASKING:
        require_memory(needed, storing=not in_memory)


def _solve(job: Job, chunks: Sequence[slice], client: Any, advance: Advance) -> Solved:
    if client is None:
        for rows in chunks:
            yield rows, job.chunk(rows).solve(advance)
        return
    with closing(cluster.solve_remotely(client, job, chunks)) as arriving:
        for rows, chunk in arriving:
            advance((rows.stop - rows.start) * job.members_per_draw)
            yield rows, chunk


def _warning_once(solved: Solved) -> Solved:
    warned = False
    with closing(solved):
        for rows, chunk in solved:
            warned = warned or negativity.report(chunk.attrs)
            yield rows, chunk


def _gather(job: Job, solved: Iterable[tuple[slice, xr.Dataset]]) -> xr.Dataset:
    whole = None
    for rows, chunk in solved:
        if rows == slice(0, len(job.draws)):
            return chunk
        whole = _empty_like(chunk, job.draws) if whole is None else whole
        whole.attrs = chunk.attrs | whole.attrs
        for name in chunk.data_vars:
            whole.variables[name][{"draw": rows}] = chunk.variables[name]
    return whole or xr.Dataset()


def _empty_like(chunk: xr.Dataset, draws: Draws) -> xr.Dataset:
    sizes = {**chunk.sizes, "draw": len(draws)}
    data = {
        name: (each.dims, np.empty([sizes[dim] for dim in each.dims], each.dtype), each.attrs)
        for name, each in chunk.data_vars.items()
    }
    return xr.Dataset(data, {**chunk.coords, "draw": draws.labels}, chunk.attrs)


def _write(job: Job, solved: Iterable[tuple[slice, xr.Dataset]], store: Store) -> None:
    """Write each chunk while the next is solved. Ctrl-C lets the one being written finish."""
    with ThreadPoolExecutor(1) as writer:
        writing = None
        for rows, chunk in solved:
            if writing is not None:
                writing.result()
            writing = writer.submit(store.add, job, rows, chunk)
        if writing is not None:
            writing.result()
