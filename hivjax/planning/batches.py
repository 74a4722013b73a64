"""Running many SciPy optimisers in step, so that their requests are answered as one batch."""

import queue
import threading
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np

from hivjax.planning.gradients import Request

Answer = TypeVar("Answer")
Ask = Callable[[Request], np.ndarray]
_MOST_AT_ONCE = 128


class _Cancelled(Exception):
    """Ends a task when another has failed, or the user has interrupted."""


def in_batches(
    tasks: Sequence[Callable[[Ask], Answer]], answer: Callable[[Sequence[Request]], list[np.ndarray]]
) -> list[Answer]:
    """Each task's result. SciPy's optimisers call back, so each task waits in a thread of its own.

    Only one task runs at a time. Values are served before gradients, which cost more, so that gradients
    are asked for by all at once and their tiles are full.
    """
    results: dict[int, Answer] = {}
    waiting: dict[int, Request] = {}
    events: queue.SimpleQueue[Any] = queue.SimpleQueue()
    replies: list[queue.SimpleQueue[Any]] = [queue.SimpleQueue() for _ in tasks]

    def run(index: int) -> None:
        def ask(request: Request) -> np.ndarray:
            events.put(request)
            if (reply := replies[index].get()) is None:
                raise _Cancelled
            return reply

        try:
            results[index] = tasks[index](ask)
            events.put(None)
        except BaseException as error:
            events.put(error)

    def wait_for(index: int) -> None:
        if isinstance(event := events.get(), BaseException):
            raise event
        if event is not None:
            waiting[index] = event

    started = 0
    try:
        while len(results) < len(tasks):
            while started < len(tasks) and len(waiting) < _MOST_AT_ONCE:
                threading.Thread(target=run, args=(started,), daemon=True).start()
                wait_for(started)
                started += 1
            if batch := [i for i, request in waiting.items() if request.weights is None] or list(waiting):
                for index, reply in zip(batch, answer([waiting.pop(i) for i in batch]), strict=True):
                    replies[index].put(reply)
                    wait_for(index)
    finally:
        for reply in replies:
            reply.put(None)
    return [results[index] for index in range(len(tasks))]
