"""A folder that a run fills chunk by chunk, and can go on with after any interruption.

Beside the Zarr arrays, `.hivjax/` holds `run.json` (what the run is), `layout.json`, a file in `done/` for
each finished chunk, and at last `finished`. A record is written only when what it vouches for is on disk.
"""

import json
import math
import os
import shutil
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import xarray as xr

from hivjax.errors import HivjaxError, warn
from hivjax.execution import zarr_arrays
from hivjax.execution.agreement import relative_gap
from hivjax.execution.capacity import require_disk
from hivjax.execution.identity import identify, versions
from hivjax.execution.job import Job
from hivjax.files import DRAFT, flush, locked, write_whole
from hivjax.status import OK

FORMAT = 1
_RECORDS = ".hivjax"
_CHANGES = {"model": "another model", "draws": "other draws", "settings": "other settings"}
_DIGESTS = 2  # how `identify` works them out; those of release 0.2.0 could be the same for two models
_AGREEMENT = 1e-4  # relative, between a number that another version stored and today's
_OVERHEAD = 2**20  # metadata, records and part-filled blocks


def open_store(folder: str | os.PathLike[str]) -> xr.Dataset:
    """The result that `store=` wrote, read lazily. A store that is unfinished or lacks a file is refused.

    Numbers are not kept once read, but the draws and `status` stay in memory, at 8 bytes a value. A file
    holds one variable, one strategy, a chunk of draws and all times. A chunk has at most 128 MiB and 65,536
    runs (eight times that for each GPU), and at least 32 draws.

    Note: Format
        A store is a Zarr (format 3) group with the attribute `hivjax_format = 1`. Chunks carry a CRC-32C
        checksum and are not compressed. `xarray.open_zarr(folder)` reads it without hivjax (pass
        `chunks=None` if Dask is not installed), but reads a lost file as NaN. The group's `zarr.json` is
        written last, so xarray cannot open a half-written store.

        Names that a file system could confuse get a suffix: beside `A`, `a` is saved as `a-2`, with its name
        in the attribute `hivjax_name`. This function gives the names back. The folder `.hivjax` records the
        job's digests and finished chunks, as JSON; copy it with the rest.

    Note: Giving a store as `store=` again
        An unfinished store is resumed, on any threads, device or client, and a finished one is just opened.
        A refused job leaves the folder as it was, and a folder that holds anything else is refused.

        This function reads a finished store in any later version. As `store=` under other versions, its
        digests may not show that it is the same job. The job is then solved again and nothing is written:
        the store is returned, with a warning, if every number agrees to a relative 1e-4, and else refused.
    """
    store = Store(folder)
    if (run := store.run()) is None and store.first.exists():
        raise HivjaxError(f"the store {store.root} is unfinished; run the same job again to finish it")
    if run is None:
        raise HivjaxError(f"{store.root} is not a hivjax store; give the folder that was passed as store")
    if not store.finished():
        total = store.n_chunks(run)
        raise HivjaxError(
            f"the store {store.root} is unfinished ({total - len(store.missing())} of {total} chunks); "
            "run the same job again to finish it"
        )
    return store.read()


@contextmanager
def first_stage(folder: str | os.PathLike[str] | None) -> Iterator[Path | None]:
    """A store inside this one, for work that comes before its first chunk. It is removed at the end."""
    if folder is None:
        yield None
        return
    store = Store(folder)
    store.refuse_other_files()
    yield store.first if store.first.exists() or store.run() is None else None
    shutil.rmtree(store.first, ignore_errors=True)


class Store:
    def __init__(self, folder: str | os.PathLike[str]) -> None:
        if not isinstance(folder, str | os.PathLike) or not str(folder) or "://" in str(folder):
            raise HivjaxError(f"store is {folder!r}; give the path of a folder on a mounted disk")
        self.root = Path(folder).expanduser().absolute()
        self._records = self.root / _RECORDS
        self.first = self._records / "first"
        self._gaps: list[float] | None = None  # of each chunk, while another version's run is checked

    def run(self) -> dict[str, Any] | None:
        run = self._recall("run.json")
        if run is not None and run.get("format") != FORMAT:
            raise HivjaxError(
                f"the store {self.root} has format {run.get('format')}, not {FORMAT}; upgrade hivjax"
            )
        return run

    @staticmethod
    def n_chunks(run: dict[str, Any]) -> int:
        return math.ceil(run["draws"] / run["chunk_draws"])

    def missing(self) -> list[slice]:
        """The chunks with no record, or whose files are not as it says."""
        run = self.run() or {}
        size = run["chunk_draws"]
        indices = [index for index in range(self.n_chunks(run)) if not self._intact(index)]
        return [slice(index * size, min((index + 1) * size, run["draws"])) for index in indices]

    def finished(self) -> bool:
        return (
            (self._records / "finished").exists()
            and (self.root / "zarr.json").exists()
            and not self.missing()
        )

    def refuse_other_files(self) -> None:
        with self._explaining_errors():
            used = self.root.exists() and (self.root.is_file() or set(os.listdir(self.root)) - {_RECORDS})
            if used and self.run() is None:
                raise HivjaxError(
                    f"{self.root} exists and is not a hivjax store; choose a new or empty folder"
                )

    def holds(self, identity: dict[str, str]) -> bool:
        """Whether this run was begun here. A folder with anything else in it is refused."""
        self.refuse_other_files()
        with self._explaining_errors():
            if (run := self.run()) is None:
                return False
        changes = [text for key, text in _CHANGES.items() if run["identity"][key] != identity[key]]
        if _is_of_other_versions(run):
            # Numbers from two versions are never mixed, but a finished run opens in any.
            if not self.finished():
                raise self._refusal("is unfinished", "go back to those versions to finish it")
            if _CHANGES["draws"] in changes:
                raise self._refusal("holds a run with other draws")
        elif changes:
            raise HivjaxError(
                f"the store {self.root} holds a run with {' and '.join(changes)}; "
                "undo the change to go on with it, or choose a new folder"
            )
        return True

    @contextmanager
    def writing(self, job: Job, chunk_draws: int) -> Iterator[list[slice]]:
        """Take the folder for this job alone, yield the chunks still to `add`, and then finish it."""
        identity, n_draws = identify(job), len(job.draws)
        if not self.holds(identity):
            self._require_room(job, math.ceil(n_draws / chunk_draws) * min(chunk_draws, n_draws))
        elif self.finished():
            with self._checking(identity, n_draws, chunk_draws) as doubtful:
                yield doubtful
            return
        busy = f"another process is writing to {self.root}; wait for it to end, or choose a new folder"
        with ExitStack() as held:
            with self._explaining_errors():
                (self._records / "done").mkdir(parents=True, exist_ok=True)
                held.enter_context(locked(self._records / "lock", busy))
                if not self.holds(identity):  # asked again, now that nobody else can be starting here
                    sizes = {"draws": n_draws, "chunk_draws": chunk_draws}
                    made_by = {"format": FORMAT, "versions": versions(), "digests": _DIGESTS}
                    self._record("run.json", made_by | {"identity": identity, **sizes})
                missing = self.missing()
                self._require_room(job, sum(rows.stop - rows.start for rows in missing))
                for stale in (self._records / "finished", self.root / "zarr.json"):
                    stale.unlink(missing_ok=True)
                for leftover in self.root.rglob(f"*{DRAFT}"):  # from a write that was cut short
                    leftover.unlink()
            yield missing
            with self._explaining_errors():
                self._finish()

    def add(self, job: Job, rows: slice, chunk: xr.Dataset) -> None:
        if self._gaps is not None:
            self._gaps.append(relative_gap(self.read().isel(draw=rows), chunk))
            if not self._gaps[-1] <= _AGREEMENT:
                raise self._refusal("holds other numbers than this job gives now")
            return
        with self._explaining_errors():
            run = self.run() or {}
            if (plan := self._recall("layout.json")) is None:
                plan = zarr_arrays.plan_layout(chunk, run["draws"], run["chunk_draws"])
                zarr_arrays.create_arrays(self.root, plan, chunk, job.draws.labels)
                self._record("layout.json", plan)
            zarr_arrays.write_chunk(self.root, plan, rows, chunk)
            index = rows.start // run["chunk_draws"]
            sizes = {}
            for name in zarr_arrays.chunk_files(plan, index):
                flush(self.root / name)
                sizes[name] = (self.root / name).stat().st_size
            self._record(
                f"done/{index}", {"failed": int((chunk["status"].values != OK).sum()), "files": sizes}
            )

    def read(self) -> xr.Dataset:
        return zarr_arrays.read(self.root, self._recall("layout.json") or {})

    @contextmanager
    def _checking(self, identity: dict[str, str], n_draws: int, size: int) -> Iterator[list[slice]]:
        """The chunks of a finished run to solve again, where digests cannot show that it is this job's."""
        run = self.run() or {}
        if run["identity"] == identity and run.get("digests") == _DIGESTS:
            yield []
            return
        self._gaps = []
        yield [slice(first, min(first + size, n_draws)) for first in range(0, n_draws, size)]
        warn(
            f"the store {self.root} was written by other versions, so the job was solved again to check it, "
            f"and agrees to {max(self._gaps):.0e} (relative); open_store reads it without that work"
        )

    def _refusal(self, problem: str, fix: str = "read it with open_store") -> HivjaxError:
        theirs = (self.run() or {})["versions"]
        writer = "an earlier hivjax" if theirs == versions() else theirs
        return HivjaxError(
            f"the store {self.root} was written by {writer} (this is {versions()}), and {problem}; "
            f"{fix}, or choose a new folder"
        )

    def _finish(self) -> None:
        records = [self._recall(f"done/{index}") or {} for index in range(self.n_chunks(self.run() or {}))]
        totals = {"failed": sum(record["failed"] for record in records), "hivjax_format": FORMAT}
        zarr_arrays.publish(self.root, (self._recall("layout.json") or {})["attrs"] | totals)
        self._record("finished", {})

    def _intact(self, index: int) -> bool:
        try:
            sizes = json.loads((self._records / "done" / str(index)).read_text())["files"]
            return all((self.root / name).stat().st_size == size for name, size in sizes.items())
        except (FileNotFoundError, ValueError):
            return False

    def _require_room(self, job: Job, n_draws: int) -> None:
        with self._explaining_errors():
            require_disk(n_draws * job.bytes_per_draw + _OVERHEAD, self.root)

    @contextmanager
    def _explaining_errors(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise HivjaxError(
                f"cannot write to {self.root} ({error.strerror or error}); free some space or check the "
                "folder's permissions, and the same job will go on from its finished chunks"
            ) from error

    def _recall(self, name: str) -> dict[str, Any] | None:
        try:
            return json.loads((self._records / name).read_text())
        except (FileNotFoundError, NotADirectoryError):
            return None
        except ValueError:
            raise HivjaxError(
                f"{self._records / name} is damaged; run the job again in a new folder"
            ) from None

    def _record(self, name: str, content: dict[str, Any]) -> None:
        write_whole(self._records / name, json.dumps(content).encode())


def _is_of_other_versions(run: dict[str, Any]) -> bool:
    return run["versions"] != versions() or run.get("digests") != _DIGESTS
