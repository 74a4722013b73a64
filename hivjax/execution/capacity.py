"""How many cores and how much memory and disk a job may use, and refusing one that needs more."""

import functools
import math
import os
import shutil
from collections.abc import Iterator
from pathlib import Path

from hivjax.errors import HivjaxError

_GROUPS, _MEMBERSHIP = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")
# By control-group version: the files of the limit and the usage, and the cache that the kernel can drop.
_V1 = "memory.limit_in_bytes", "memory.usage_in_bytes", ("total_inactive_file", "total_active_file")
_V2 = "memory.max", "memory.current", ("inactive_file", "active_file")
_SMALLER = "keep fewer variables (keep) or output times, or use fewer draws"


class TooLarge(HivjaxError):
    """A job was refused before it started, for want of memory or disk."""


def size_text(n_bytes: float) -> str:
    for unit in ("bytes", "KiB", "MiB", "GiB"):
        if n_bytes < 1000:
            return f"{n_bytes:.3g} {unit}"
        n_bytes /= 1024
    return f"{n_bytes:,.1f} TiB"


def available_cores() -> int:
    """The cores that this process may run on, within any CPU quota that a container has set."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return min([cores, *_cpu_quotas()])


def available_memory() -> int:
    """The bytes that this process can still take, within any limit that a container or SLURM has set."""
    import psutil

    return max(0, min([psutil.virtual_memory().available, *_room_in_groups()]))


def require_memory(n_bytes: int, *, storing: bool) -> None:
    if n_bytes > (free := available_memory()):
        remedy = _SMALLER if storing else f"write it to disk in chunks (store), {_SMALLER}"
        raise TooLarge(
            f"this job needs {size_text(n_bytes)} of memory and {size_text(free)} is free; {remedy}"
        )


def require_disk(n_bytes: int, folder: Path) -> None:
    existing = next(path for path in (folder, *folder.parents) if path.exists())
    if n_bytes > (free := shutil.disk_usage(existing).free):
        raise TooLarge(
            f"this job needs {size_text(n_bytes)} of disk in {folder} and {size_text(free)} is free; "
            f"choose another disk, {_SMALLER}"
        )


def _room_in_groups() -> Iterator[int]:
    for group, version in _groups("memory"):
        limit, usage, caches = _V1 if version == 1 else _V2
        try:
            room = int((group / limit).read_text()) - int((group / usage).read_text())
            counts = dict(line.split() for line in (group / "memory.stat").read_text().splitlines())
        except (OSError, ValueError):
            continue  # not visible from inside the container, or with no limit ("max")
        yield room + sum(int(counts.get(cache, 0)) for cache in caches)


@functools.cache  # every job asks, however small
def _cpu_quotas() -> list[int]:
    """In cores, rounded up, so that none of a quota goes unused."""
    quotas = []
    for group, version in _groups("cpu"):
        files = ("cpu.cfs_quota_us", "cpu.cfs_period_us") if version == 1 else ("cpu.max",)
        try:
            quota, period = (int(word) for name in files for word in (group / name).read_text().split())
        except (OSError, ValueError):
            continue
        if quota > 0 and period > 0:  # version 1 writes -1 for no limit
            quotas.append(math.ceil(quota / period))
    return quotas


def _groups(controller: str) -> Iterator[tuple[Path, int]]:
    """Each Linux control group that holds this process, from its own up to the root, and its version."""
    try:
        memberships = [line.split(":", 2) for line in _MEMBERSHIP.read_text().splitlines()]
    except OSError:
        return
    for _, controllers, name in memberships:
        if controllers and controller not in controllers.split(","):
            continue
        own = Path(name.lstrip("/"))
        # Version 1 mounts controllers alone or together, as in "cpu,cpuacct".
        for mount in {controller, controllers} if controllers else {""}:
            yield from ((_GROUPS / mount / path, 1 if controllers else 2) for path in (own, *own.parents))
