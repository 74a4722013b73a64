"""How every benchmark keeps time."""

import math
import multiprocessing
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from typing import Any


def seconds(work: Callable[[], Any], repeats: int = 1) -> float:
    return race([work], repeats)[0]


def race(works: Sequence[Callable[[], Any]], repeats: int) -> list[float]:
    """Each one's shortest wall time, since noise only adds. They take turns, so all meet the same noise."""
    best = [math.inf] * len(works)
    for _ in range(repeats):
        for index, work in enumerate(works):
            started = time.perf_counter()
            work()
            best[index] = min(best[index], time.perf_counter() - started)
    return best


def processes(n: int, **options: Any) -> ProcessPoolExecutor:
    """Spawned, because a process that has used JAX must never be forked."""
    return ProcessPoolExecutor(n, multiprocessing.get_context("spawn"), **options)


def in_child(function: Callable[..., Any], *arguments: Any) -> Any:
    with processes(1) as child:
        return child.submit(function, *arguments).result()


def row(work: str, value: float | str, unit: str = "", target: str = "") -> dict:
    return {"work": work, "value": value, "unit": unit, "target": target}


def print_rows(section: str, rows: Sequence[dict]) -> None:
    print(f"\n| {section} | measured | target |\n| --- | --- | --- |")
    for each in rows:
        value = each["value"]
        shown = value if isinstance(value, str) else f"{value:,.0f}" if value >= 100 else f"{value:.3g}"
        print(f"| {each['work']} | {shown} {each['unit']} | {each.get('target') or ''} |", flush=True)
