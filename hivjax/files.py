"""Writing a file whole or not at all, locking a place to write in, and keeping text in a file as text."""

import contextlib
import os
import re
import uuid
from collections.abc import Iterator
from pathlib import Path

from hivjax.errors import HivjaxError

DRAFT = ".partial"  # ends the name of what a killed process leaves, as it does Zarr's
_FORMULA = re.compile(r"'*(\s*[=+\-@＝＋－＠]|[\t\r])")


class BusyError(HivjaxError):
    """Another process holds the lock."""


def write_whole(path: Path, content: bytes) -> None:
    """Replace a file in one step, so that a full disk or a crash leaves the old one."""
    draft = path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}{DRAFT}")
    try:
        draft.write_bytes(content)
        flush(draft)
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def flush(path: Path) -> None:
    """Wait until the file is on the disk, which is also when a network disk admits to being full."""
    with path.open("rb+") as file:
        os.fsync(file.fileno())


@contextlib.contextmanager
def locked(path: Path, refusal: str = "") -> Iterator[None]:
    """The operating system's lock, which it gives up however the process ends, so none is ever stale."""
    import filelock

    lock = filelock.FileLock(path, timeout=0, thread_local=False)
    try:
        lock.acquire()
    except filelock.Timeout:
        raise BusyError(refusal) from None
    try:
        yield
    finally:
        lock.release()


def as_text(value: object) -> object:
    """For a CSV file: one more leading apostrophe on text that a spreadsheet would run as a formula."""
    return f"'{value}" if isinstance(value, str) and _FORMULA.match(value) else value


def from_text(text: str) -> str:
    return text[1:] if text.startswith("'") and _FORMULA.match(text) else text
