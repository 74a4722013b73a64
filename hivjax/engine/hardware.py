"""Where tiles run: devices, threads, precision, and the batch layout that suits each."""

import functools
import math
import queue
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from hivjax import settings
from hivjax.core.parts import whole_number
from hivjax.core.system import System
from hivjax.engine.capacity import available_cores
from hivjax.engine.rows import Runner, blank_rows, row, set_row
from hivjax.errors import HivjaxError, suggest

TILE = 32  # members that share a step; their stages fit in a core's first-level cache
PRECISIONS = ("float64", "float32")
_USUAL_OPERANDS = 90  # from JAX 0.12, XLA fuses nothing that reads many more arrays than this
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
        try:
            found = jax.local_devices(backend=self.device)
        except RuntimeError:
            raise HivjaxError(
                f"no {self.device} device was found; install the 'cuda' extra for an NVIDIA GPU, or use cpu"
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
        return int(self.threads or available_cores()) if self.on_cpu else len(self.devices)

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
                with jax.default_device(device):
                    work(item)
            finally:
                free.put(device)

        if n_workers == 1 or len(items) < 2:
            for item in items:
                on_a_device(item)
            return
        with ThreadPoolExecutor(n_workers) as pool:
            list(pool.map(on_a_device, items))  # an error or Ctrl-C cancels the rest


def runner(system: System, *, wide: bool, on_cpu: bool) -> Runner:
    """Kernels on a CPU, unless XLA would not make them, at all or for a model that reads so many values."""
    if wide or not on_cpu or why_no_kernels():
        return Runner()
    most_read = 5 * len(system.states) + len(system.parameters) + 8 * len(system.controls) + 16
    return _kernels() if most_read < _USUAL_OPERANDS or _fuses_many_operands() else Runner()


def why_no_kernels() -> str | None:
    return _kernel_fault() if settings.kernels_wanted() else "HIVJAX_KERNELS is off"


def _kernels() -> Runner:
    from hivjax.engine.kernel import Fused  # here, since even its imports may fail in a later JAX

    return Fused()


@functools.cache
def _kernel_fault() -> str | None:
    """Kernels rest on parts of JAX and XLA that may go, so a small one is tried before any is trusted."""

    def sample(x: Any, y: Any) -> list[Any]:
        return [x * y, x - y]

    rows = np.arange(2 * TILE, dtype=np.float32).reshape(2, TILE)
    try:
        program = tuned_jit(lambda x, y: _kernels()(sample, x, y).rows, on_cpu=True)
        found = program.lower(*rows).compile()(*rows)
    except Exception as error:
        reason = str(error).partition("\n")[0][:200]
        return f"JAX {jax.__version__} cannot compile them ({type(error).__name__}: {reason})"
    return None if np.array_equal(found, sample(*rows)) else f"JAX {jax.__version__} compiles them wrongly"


@functools.cache
def _fuses_many_operands() -> bool:
    """`settings` lifts XLA's limit, but not if JAX had already started or the user has set such options."""
    rows = [jax.ShapeDtypeStruct((TILE,), np.float32)] * (2 * _USUAL_OPERANDS)
    program = tuned_jit(lambda rows: _kernels()(lambda rows: [sum(rows)], rows), on_cpu=True)
    return program.lower(rows).compile().as_text().count(" fusion(") < _USUAL_OPERANDS


def tuned_jit(function: Callable[..., Any], *, on_cpu: bool | None = None, **options: Any) -> Any:
    """`jax.jit` with our compiler options. JAX accepts those on an outermost `jit` only."""
    on_cpu = jax.default_backend() == "cpu" if on_cpu is None else on_cpu
    return jax.jit(function, compiler_options=cpu_options() if on_cpu else None, **options)


def cached_program(make: Callable[..., Any]) -> Callable[..., Any]:
    """A cache with a lock, or threads that miss it together would each make and compile their own."""
    lock = threading.RLock()

    @functools.lru_cache(maxsize=64)
    def cached(kernels_wanted: bool, /, *arguments: Any, **named: Any) -> Any:
        return make(*arguments, **named)

    @functools.wraps(make)
    def look_up(*arguments: Any, **named: Any) -> Any:
        with lock:
            return cached(settings.kernels_wanted(), *arguments, **named)

    return look_up


@cached_program
def compiled(function: Callable[..., Any]) -> Any:
    """A module-level function's `tuned_jit`, made on first use so that importing starts no backend."""
    return tuned_jit(function)


@functools.cache
def cpu_options() -> dict[str, Any]:
    """Those of our options that this XLA knows. They change the speed alone."""
    options = settings.CPU_COMPILER_OPTIONS
    if _compiles_with(options):
        return options
    return {name: value for name, value in options.items() if _compiles_with({name: value})}


def _compiles_with(options: dict[str, Any]) -> bool:
    try:
        jax.jit(lambda: 0, compiler_options=options).lower().compile()
    except (RuntimeError, ValueError):
        return False
    return True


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
