"""A progress bar for terminals and notebooks."""

import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

Advance = Callable[[int], None]
_PATIENCE = 2.0  # seconds of work before a bar appears unasked


def ignore(count: int) -> None:
    """An `Advance` for work that is not counted."""


@contextmanager
def track(description: str, total: int, show: bool | None) -> Iterator[Advance]:
    """Yield a thread-safe function that counts finished work.

    With `show=None` the bar appears only for long work, and only where somebody is watching.
    """
    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    started, lock = time.monotonic(), threading.Lock()
    bar: Any = None
    done = 0

    def advance(count: int) -> None:
        nonlocal bar, done
        with lock:
            done += count
            overdue = show is None and watched and done < total and time.monotonic() - started > _PATIENCE
            if bar is None and (show or overdue):
                bar = _start_bar(description, total)
            if bar is not None:
                bar.update(bar.task_ids[0], completed=done)

    advance(0)
    try:
        yield advance
    finally:
        if bar is not None:
            bar.stop()


def _start_bar(description: str, total: int) -> Any:
    from rich import progress
    from rich.console import Console

    bar = progress.Progress(
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.MofNCompleteColumn(),
        progress.TimeElapsedColumn(),
        console=Console(stderr=True),
    )
    bar.add_task(description, total=total)
    bar.start()
    return bar
