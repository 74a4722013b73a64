"""Where tiles run: devices, threads, precision, and the batch layout that suits each.

A CPU solves tiles in turn. A GPU solves up to 1,024 side by side, as many as fit in a quarter of its memory,
and each call is padded to that size so that it compiles once. No GPU has been run: the tests lower the
simulation, sweep, gradient, likelihood and noise programs for CUDA, and run this layout on virtual CPUs.
"""

import contextlib
import math
import queue
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from hivjax.compiler.programs import kernels_if_able
from hivjax.compiler.runner import Runner, blank_rows, row, set_row
from hivjax.core.parts import whole_number
from hivjax.core.system import System
from hivjax.core.vectorized import MOST_SCALARS
from hivjax.errors import HivjaxError, suggest
from hivjax.execution.capacity import available_cores

TILE = 32  # the most members that share a step
_TILE_CELLS = 2**14
PRECISIONS = ("float64", "float32")
_UNKNOWN_MEMORY = 2**30  # for a device that does not report its own


@dataclass(frozen=True)
class Hardware:
    """A request, checked where it is used, so that it can be sent to a machine with other devices.

    Args:
        device: "cpu" or "gpu"; by default JAX's choice. All local devices of that kind are used.
        threads: CPU threads; by default one for each core that the process may use, within any CPU quota.
        side_by_side: Solve a call's tiles at once, not in turn. By default on a GPU only.
        only: The one local device to use, by its place among them, as a Dask worker does.
    """

    device: str | None = None
    threads: int | None = None
    precision: str = "float64"
    side_by_side: bool | None = None
    only: int | None = None

    def __post_init__(self) -> None:
        if self.device not in (None, "cpu", "gpu"):
            raise HivjaxError(f"unknown device {self.device!r}; {suggest(self.device, ['cpu', 'gpu'])}")
        if self.precision not in PRECISIONS:
            raise HivjaxError(f"unknown precision {self.precision!r}; {suggest(self.precision, PRECISIONS)}")
        if self.threads is not None:
            whole_number(self.threads, "threads", most=4096)

    @property
    def dtype(self) -> np.dtype:
        if self.precision == "float64" and not jax.config.values["jax_enable_x64"]:
            raise HivjaxError(
                "64-bit floats are switched off; unset JAX_ENABLE_X64, or choose precision float32"
            )
        return np.dtype(self.precision)

    @property
    def devices(self) -> list[Any]:
        kind = self.device or _DEFAULTS[-1].device
        try:
            found = jax.local_devices(backend=kind)
        except RuntimeError:
            raise HivjaxError(
                f"no {kind} device was found; install the 'cuda' extra for an NVIDIA GPU, or use cpu"
            ) from None
        return found if self.only is None else [found[self.only]]

    @property
    def on_cpu(self) -> bool:
        return self.devices[0].platform == "cpu"

    @property
    def wide(self) -> bool:
        return not self.on_cpu if self.side_by_side is None else self.side_by_side

    def tiles_per_call(self, on_cpu: int, bytes_per_member: int) -> int:
        """Enough on a CPU to hide the cost of a call; on a GPU, up to a quarter of its memory."""
        if not self.wide:
            return on_cpu
        memory = (self.devices[0].memory_stats() or {}).get("bytes_limit", _UNKNOWN_MEMORY)
        fitting = max(1, memory // 4 // (bytes_per_member * TILE))
        return min(2 ** int(np.log2(fitting)), 16 if self.on_cpu else 1024)

    @property
    def n_workers(self) -> int:
        threads = self.threads or _DEFAULTS[-1].threads
        return int(threads or available_cores()) if self.on_cpu else len(self.devices)

    def share(self, n_tiles: int, most: int) -> int:
        """The tiles to give a call, so that `n_tiles` make the same number of calls for every worker."""
        n_calls = self.n_workers * max(1, math.ceil(n_tiles / (most * self.n_workers)))
        return max(1, math.ceil(n_tiles / n_calls))

    def each(self, work: Callable[[Any], None], items: Sequence[Any]) -> None:
        """Call `work` on every item, over all threads and devices."""
        devices, n_workers = self.devices, self.n_workers
        free: queue.SimpleQueue[Any] = queue.SimpleQueue()
        for index in range(n_workers):
            free.put(devices[index % len(devices)])

        def on_a_device(item: Any) -> None:
            device = free.get()
            try:
                with on_device(device):
                    work(item)
            finally:
                free.put(device)

        if n_workers == 1 or len(items) < 2:
            for item in items:
                on_a_device(item)
            return
        with ThreadPoolExecutor(n_workers) as pool:
            list(pool.map(on_a_device, items))  # an error or Ctrl-C cancels the rest

    @contextlib.contextmanager
    def meanwhile(self, prepare: Callable[[], object], after: float = 0) -> Iterator[None]:
        """XLA compiles on one core, so a spare one prepares what comes next. Errors are met again in use.

        Nothing is prepared if the block ends within `after` seconds.
        """
        ended = threading.Event()
        with ThreadPoolExecutor(1) as pool:
            if self.n_workers > 1:
                pool.submit(lambda: ended.wait(after) or prepare())
            try:
                yield
            finally:
                ended.set()


_DEFAULTS = [Hardware()]


def on_device(device: Any) -> contextlib.AbstractContextManager[Any]:
    """JAX traces afresh under a default device, even the one that it would have used."""
    usual = jax.config.values["jax_default_device"] or jax.local_devices()[0]
    return contextlib.nullcontext() if device == usual else jax.default_device(device)


@contextlib.contextmanager
def by_default(device: str | None, threads: int | None) -> Iterator[None]:
    """Where all work in the process goes, unless it asks for another place. It is for the commands."""
    chosen = Hardware(device, threads)
    with on_device(chosen.devices[0]):
        _DEFAULTS.append(chosen)
        try:
            yield
        finally:
            _DEFAULTS.pop()


def runner(system: System, *, wide: bool, on_cpu: bool) -> Runner:
    """Kernels for a small model on a CPU. Over axes, whole arrays compile sooner, and soon run faster."""
    n_states, n_controls = system.states.size, system.controls.size
    if wide or not on_cpu or system.axes or n_states > MOST_SCALARS:
        return Runner()
    return kernels_if_able(6 * n_states + system.parameters.size + 8 * n_controls + 16)


def tile_width(system: System) -> int:
    """A divisor of `TILE`, smaller for a model whose stages would otherwise outgrow a core's own cache."""
    return next(
        width
        for width in (TILE, TILE // 2, TILE // 4)
        if width == TILE // 4 or width * system.states.size <= _TILE_CELLS
    )


def over_tiles(solve: Callable[[Any, Any], Any], *, wide: bool) -> Callable[[Any, Any, Any], Any]:
    """From `solve(tile's inputs, shared inputs)`, a function of `(stacked inputs, shared inputs, count)`.

    In turn, only the first `count` tiles are solved, so a part-filled call costs no more than its share.
    """

    def side_by_side(tiles: Any, shared: Any, count: Any) -> Any:
        used = jnp.minimum(jnp.arange(len(jax.tree.leaves(tiles)[0])), count - 1)  # padding could be slow
        return jax.vmap(solve, in_axes=(0, None))(jax.tree.map(lambda array: array[used], tiles), shared)

    def in_turn(tiles: Any, shared: Any, count: Any) -> Any:
        once, n_tiles = jax.jit(solve), len(jax.tree.leaves(tiles)[0])  # one trace gives shapes and code

        if n_tiles == 1:
            return jax.tree.map(lambda array: array[None], solve(row(tiles, 0), shared))

        def add(index: Any, done: Any) -> Any:
            return set_row(done, index, once(row(tiles, index), shared))

        return lax.fori_loop(0, count, add, blank_rows(once.eval_shape(row(tiles, 0), shared), n_tiles))

    return side_by_side if wide else in_turn


def as_tiles(array: np.ndarray, width: int, dtype: Any, room: tuple[int, ...] = ()) -> np.ndarray:
    """From (..., member) to (tile, ..., member of the tile). Zeros pad the first axes to `room`."""
    split = array.reshape(*array.shape[:-1], array.shape[-1] // width, width)
    split = split.transpose(split.ndim - 2, *range(split.ndim - 2), -1)
    tiles = _aligned((*room, *split.shape[len(room) :]), dtype)
    tiles[tuple(map(slice, split.shape))] = split
    return tiles


def _aligned(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    """JAX takes an array that starts on a cache line with no copy."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    room = np.zeros(size + 64, np.uint8)
    return room[-room.ctypes.data % 64 :][:size].view(dtype).reshape(shape)


def from_tiles(array: Any) -> np.ndarray:
    """From (tile, ..., member of the tile) to (..., member)."""
    joined = np.asarray(array).transpose(*range(1, array.ndim - 1), 0, -1)
    return joined.reshape(*joined.shape[:-2], joined.shape[-2] * joined.shape[-1])
