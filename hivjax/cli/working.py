"""Showing a command's work, and choosing where it goes."""

import contextlib
from collections.abc import Iterator

from hivjax.execution.progress import track


@contextlib.contextmanager
def working(description: str, device: str | None, threads: int | None) -> Iterator[None]:
    """The line is timed from before JAX is imported, since that is part of the wait."""
    with track(description):
        from hivjax.execution.hardware import by_default

        with by_default(device, threads):
            yield
