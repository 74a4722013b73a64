"""Sending a job's chunks to Dask distributed. Results come back, so workers need no shared disk.

A model from a notebook or from the user's own files travels with the job. Workers on one machine each take a
GPU of their own, and agree on which through lock files in Dask's scratch folder.
"""

import dataclasses
import functools
import itertools
import pickle
import socket
import sys
import sysconfig
import threading
import warnings
from collections.abc import Generator, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

import xarray as xr

from hivjax.errors import HivjaxError, import_extra, warn
from hivjax.execution.hardware import Hardware, on_device
from hivjax.execution.identity import versions
from hivjax.execution.job import Job
from hivjax.execution.progress import ignore
from hivjax.files import BusyError, locked

_AHEAD = 2  # chunks in flight for each worker: one being solved, and one waiting
_PICKLING = threading.Lock()  # cloudpickle's list of modules is the whole process's
_SOLVING = threading.Lock()  # a worker gives all its threads to one chunk, and so compiles once
_HELD = ExitStack()  # for as long as the worker lives


@contextmanager
def connect(client: Any) -> Iterator[Any]:
    """The client itself, or one for the address that is closed afterwards."""
    distributed = import_extra("distributed", "cluster")
    if isinstance(client, distributed.Client):
        if client.status != "running":
            raise HivjaxError(f"the Dask client is {client.status}; pass one that is running")
        yield client
        return
    if not isinstance(client, str) or not client:
        raise HivjaxError(
            f"client is {client!r}; give a Dask Client, or an address such as 'tcp://host:8786'"
        )
    try:
        opened = distributed.Client(client, set_as_default=False)
    except (OSError, ValueError) as error:
        raise HivjaxError(
            f"no Dask scheduler answers at {client!r}; check the address, and that it runs"
        ) from error
    with opened:
        yield opened


def count_workers(client: Any) -> int:
    return len(client.nthreads())


def solve_remotely(client: Any, job: Job, chunks: Sequence[slice]) -> Generator[tuple[slice, xr.Dataset]]:
    """Yield chunks as they finish. Dask gives a lost worker's chunks to another."""
    from distributed import KilledWorker, as_completed

    if chunks and not count_workers(client):
        warn("the Dask cluster has no workers yet; the job waits for them")
    waiting, flying, finished = iter(chunks), {}, as_completed(loop=client.loop)
    own_modules = _own_modules()

    def top_up() -> None:
        for rows in itertools.islice(waiting, max(0, _AHEAD * max(1, count_workers(client)) - len(flying))):
            parcel = _pack(job.chunk(rows), own_modules)
            with warnings.catch_warnings():
                # Dask advises scattering large inputs, but those would be lost with their worker.
                warnings.filterwarnings("ignore", "Sending large graph")
                future = client.submit(solve_chunk, parcel, versions(), pure=False)
            flying[future] = rows
            finished.add(future)

    try:
        top_up()
        for future in finished:
            if future.cancelled():
                raise HivjaxError("the Dask scheduler was lost or cancelled the job; check it, and run again")
            chunk, rows = future.result(), flying.pop(future)
            future.release()
            top_up()
            yield rows, chunk
    except KilledWorker as error:
        raise HivjaxError("one chunk killed several Dask workers in turn; give each more memory") from error
    finally:
        if flying and client.status == "running":
            client.cancel(list(flying))


def solve_chunk(parcel: bytes, senders_versions: str) -> xr.Dataset:
    """What a worker runs."""
    from distributed import get_worker

    if senders_versions != versions():
        raise HivjaxError(f"a Dask worker has {versions()}, not {senders_versions}; install the same on all")
    try:
        job = pickle.loads(parcel)
    except ImportError as error:
        raise HivjaxError(
            f"the model needs {error.name}, which a Dask worker lacks; install it there"
        ) from None
    with _SOLVING:
        hardware = _share_of_machine(job.hardware, get_worker())
        with on_device(hardware.devices[0]):
            return dataclasses.replace(job, hardware=hardware).solve(ignore)


def _share_of_machine(hardware: Hardware, worker: Any) -> Hardware:
    """The worker's own threads, and of several devices one that no other worker here has taken."""
    hardware = dataclasses.replace(hardware, threads=hardware.threads or worker.state.nthreads)
    if (n_devices := len(hardware.devices)) == 1:
        return hardware
    place = _claim_place(Path(worker.local_directory).parent)
    return dataclasses.replace(hardware, only=place % n_devices)


@functools.cache
def _claim_place(scratch: Path) -> int:
    """The lowest number that no live worker on this machine holds."""
    place = 0
    while True:
        with suppress(BusyError):
            _HELD.enter_context(locked(scratch / f"hivjax-{socket.gethostname()}-{place}"))
            return place
        place += 1


def _own_modules() -> list[Any]:
    """The user's own imported files, which a worker cannot be expected to have."""
    library = Path(sysconfig.get_path("stdlib"))
    own = []
    for name, module in list(sys.modules.items()):
        attributes = getattr(module, "__dict__", {})  # not getattr, which wakes lazy modules
        file = attributes.get("__file__")
        if not isinstance(file, str) or attributes.get("__name__") != name or not file.endswith(".py"):
            continue
        installed = "site-packages" in file or "dist-packages" in file or Path(file).is_relative_to(library)
        if not installed and name.partition(".")[0] not in ("hivjax", "__main__"):
            own.append(module)
    return own


def _pack(job: Job, own_modules: Sequence[Any]) -> bytes:
    import cloudpickle

    with _PICKLING:
        already = cloudpickle.list_registry_pickle_by_value()
        added = [module for module in own_modules if module.__name__ not in already]
        for module in added:
            cloudpickle.register_pickle_by_value(module)
        try:
            return cloudpickle.dumps(job)
        except (TypeError, pickle.PicklingError) as error:
            raise HivjaxError(
                f"model {job.model.name!r} cannot be sent to Dask ({error}); "
                "let its functions use numbers and arrays, not open files or connections"
            ) from error
        finally:
            for module in added:
                cloudpickle.unregister_pickle_by_value(module)
