"""Optimal control over ±25 % draws, problem by problem, against CasADi with IPOPT on every core.

    python experiments/benchmarks/controls.py                     # all, as `run.py controls` does
    python experiments/benchmarks/controls.py adams seiat:u1+u3   # some models, or strategies
    python experiments/benchmarks/controls.py prep --search       # find the peer's best form again

A row has each side's solved members a second, with compiling and building apart. Errors are relative, in the
objective, against the peer on a much finer grid. hivjax has its default settings, and the peer the fastest of
its forms that reaches 1e-5, as listed in `peer_forms.json`.
"""

import argparse
import contextlib
import importlib
import multiprocessing
import statistics
from collections.abc import Iterator, Sequence
from multiprocessing.connection import Connection
from typing import Any

import psutil
from timing import print_rows, row

CAP = 240  # seconds for one problem, with its compiling
COLUMNS = ("problem", "hivjax", "CasADi", "ratio", "largest errors", "not solved", "CasADi's form", "notes")


def _work(names: Sequence[str], search: bool, parent: Connection) -> None:
    """Say what is to be done, then do each in turn. Only this process imports JAX."""
    contest = importlib.import_module("control_contest")
    try:
        names = contest.chosen(names)
    except LookupError as error:
        return parent.send(error)
    parent.send(names)
    for name in names:
        try:
            parent.send(contest.search(name) if search else contest.run(name))
        except Exception as error:
            parent.send({"failure": f"{type(error).__name__}: {error}".splitlines()[0]})
    contest.close()


def _results(names: Sequence[str], search: bool, cap: float) -> Iterator[tuple[str, dict]]:
    """A problem that passes the cap, or kills its process, leaves the rest to a new one."""
    context = multiprocessing.get_context("spawn")
    while True:
        ours, theirs = context.Pipe()
        child = context.Process(target=_work, args=(names, search, theirs))
        child.start()
        theirs.close()
        try:
            if isinstance(names := ours.recv(), LookupError):
                raise SystemExit(str(names))
            while names:
                name = names.pop(0)
                try:
                    found = ours.recv() if ours.poll(cap) else None
                except EOFError:
                    yield name, {"failure": "its process died"}
                    break
                yield name, found or {"failure": f"not done in {cap:g} s"}
                if not found:
                    break
            else:
                child.join(10)
        finally:
            _end(child)
        if not names:
            return


def _end(child: Any) -> None:
    with contextlib.suppress(psutil.NoSuchProcess):
        for each in psutil.Process(child.pid).children(recursive=True) if child.is_alive() else ():
            each.kill()
    child.kill()
    child.join()


def _number(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def _cells(found: dict) -> list[str]:
    if "failure" in found:
        return [*[""] * 6, f"failed: {found['failure']}"]
    sides = [found[side] for side in ("ours", "theirs") if side in found]
    rates = [_number(side["rate"]) for side in sides] + [""]
    return [
        *rates[:2],
        f"{_number(_ratio(found))}×" if _ratio(found) is not None else "",
        "; ".join(f"{side['error']:.1e}" for side in sides if "error" in side),
        "; ".join(f"{side['unsolved']:,} of {side['members']:,}" for side in sides),
        found.get("form", ""),
        "; ".join(found["notes"]),
    ]


def _ratio(found: dict) -> float | None:
    rate = found.get("theirs", {}).get("rate")
    return found["ours"]["rate"] / rate if rate else None


def _summary(results: dict[str, dict]) -> Iterator[dict]:
    """`MODEL:all` is one call for all of a model's strategies, and so is no problem of its own."""
    problems = {name: found for name, found in results.items() if not name.endswith(":all")}
    ratios = {name: ratio for name, found in problems.items() if (ratio := _ratio(found)) is not None}
    if ratios:
        worst, counted = min(ratios, key=ratios.get), f"{len(ratios)} of {len(problems)} problems"
        mean = statistics.geometric_mean(ratios.values()) if ratios[worst] else 0
        yield row(f"the worst of {counted}, {worst}", ratios[worst], "×", "≥ 10")
        yield row(f"the geometric mean of {counted}", mean, "×", "≥ 100")
        for side, label in (("ours", "hivjax"), ("theirs", "CasADi")):
            errors = [problems[name][side]["error"] for name in ratios]
            largest = max(errors, key=lambda error: error if error == error else float("inf"))
            yield row(f"{label}, largest error", largest, "", "≤ 1e-05")
    if ratio := _ratio(results.get("media_treatment:all", {})):
        yield row("media_treatment, 7 strategies", ratio, "×", "≥ 300")
        found = results["media_treatment:all"]
        yield row(f"the same against {found['plain_form']}", found["ours"]["rate"] / found["plain_rate"], "×")
    for name, found in results.items():
        if "failure" in found:
            yield row(name, f"failed: {found['failure']}")
        elif name.endswith(":all"):
            ours = found["ours"]
            yield row(
                f"{name[:-4]}, members not solved", str(ours["unsolved"]), f"of {ours['members']:,}", "0"
            )


def measure(names: Sequence[str] = (), cap: float = CAP) -> list[dict]:
    print(f"\n| {' | '.join(COLUMNS)} |\n|{' --- |' * len(COLUMNS)}", flush=True)
    results = {}
    for name, results[name] in _results(names, False, cap):
        print(f"| {' | '.join([name, *_cells(results[name])])} |", flush=True)
    return list(_summary(results))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("names", nargs="*", metavar="PROBLEM", help="by default all")
    parser.add_argument("--search", action="store_true", help="rewrite the peer's forms; hivjax is not run")
    parser.add_argument(
        "--cap", type=float, help=f"seconds for a problem: {CAP}, or ten times that to search"
    )
    options = parser.parse_args()
    if not options.search:
        return print_rows("controls", measure(options.names, options.cap or CAP))
    for name, found in _results(options.names, True, options.cap or 10 * CAP):
        print(f"{name}: {found.get('failure') or found['form']}", flush=True)


if __name__ == "__main__":
    main()
