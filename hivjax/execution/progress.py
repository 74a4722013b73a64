"""What is going on, shown in a terminal or notebook once a wait passes two seconds."""

import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

Advance = Callable[[int], None]
PATIENCE = 2.0  # seconds of work before a line appears unasked
_COMPILING = "/jax/core/compile/backend_compile_duration"


def ignore(count: int) -> None:
    """An `Advance` for work that is not counted."""


def is_watched() -> bool:
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())


@contextmanager
def track(description: str, total: int | None = None, show: bool | None = None) -> Iterator[Advance]:
    """Yield a thread-safe function that counts finished work. With no `total`, only the time is shown.

    With `show=None` the line appears only for long work, and only where somebody is watching. It is timed
    from another thread, since a compiler reports nothing until it is done. This also decorates a function.
    """
    if not (is_watched() if show is None else show):
        yield ignore
        return
    line = _DISPLAY.add(description, total)
    timer = threading.Timer(PATIENCE, _DISPLAY.reveal, [line])
    timer.daemon = True
    try:
        _DISPLAY.reveal(line) if show else timer.start()
        yield lambda count: _DISPLAY.advance(line, count)
    finally:
        timer.cancel()
        _DISPLAY.remove(line, keep=bool(show))


class _Display:
    """A terminal has room for one live display, so nested and concurrent work share it."""

    def __init__(self) -> None:
        self._lock, self._lines, self._listening = threading.RLock(), None, False
        self._compiling: set[int] = set()  # threads

    def add(self, description: str, total: int | None) -> Any:
        with self._lock:
            self._lines = self._lines or self._make()
            self._listen()
            return self._lines, self._lines.add_task(description, total=total, visible=False)

    def reveal(self, line: Any) -> None:
        lines, task = line
        with self._lock:
            if task in lines.task_ids:
                lines.update(task, visible=True)
                lines.start()

    def advance(self, line: Any, count: int) -> None:
        lines, task = line
        with self._lock:
            if task in lines.task_ids:
                lines.advance(task, count)

    def remove(self, line: Any, *, keep: bool) -> None:
        lines, task = line
        with self._lock:
            if len(lines.task_ids) == 1:
                self._lines, lines.live.transient = None, not keep
                if lines.live.is_started:
                    lines.stop()
            lines.remove_task(task)

    def _make(self) -> Any:
        from rich import progress
        from rich.console import Console
        from rich.text import Text

        compiling = self._compiling

        class Status(progress.ProgressColumn):
            def render(self, task: Any) -> Text:
                count = f"{task.completed:,.0f}/{task.total:,.0f} " if task.total else ""
                is_innermost = task.id == max(lines.task_ids, default=None)
                return Text(count + "compiling" * bool(compiling and is_innermost))

        lines = progress.Progress(
            progress.TextColumn("{task.description}", markup=False),
            progress.BarColumn(),
            progress.TimeElapsedColumn(),
            Status(),
            console=Console(stderr=True),
            refresh_per_second=4,
            redirect_stdout=False,  # or what is piped to a file would go to the terminal
        )
        return lines

    def _listen(self) -> None:
        """Once JAX is in use; reading a file must not import it."""
        if self._listening or not hasattr(jax := sys.modules.get("jax"), "monitoring"):
            return

        def on(change: Callable[[int], None]) -> Callable[..., None]:
            return lambda event, *_, **__: change(threading.get_ident()) if event == _COMPILING else None

        monitoring = jax.monitoring  # pyright: ignore[reportOptionalMemberAccess]
        monitoring.register_scalar_listener(on(self._compiling.add))
        monitoring.register_event_duration_secs_listener(on(self._compiling.discard))
        self._listening = True


_DISPLAY = _Display()
