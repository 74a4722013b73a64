"""How every benchmark keeps time."""

import multiprocessing
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import Any


def seconds(work: Callable[[], Any], repeats: int = 1) -> float:
    """The shortest wall time of several, since noise only ever adds."""
    times = []
    for _ in range(repeats):
        started = time.perf_counter()
        work()
        times.append(time.perf_counter() - started)
    return min(times)


def processes(n: int, **options: Any) -> ProcessPoolExecutor:
    """Spawned, because a process that has used JAX must never be forked."""
    return ProcessPoolExecutor(n, multiprocessing.get_context("spawn"), **options)


def in_child(function: Callable[..., Any], *arguments: Any) -> Any:
    with processes(1) as child:
        return child.submit(function, *arguments).result()


def row(work: str, value: float | str, unit: str = "", target: str = "") -> dict:
    return {"work": work, "value": value, "unit": unit, "target": target}
