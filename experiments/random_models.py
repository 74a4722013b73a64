"""Check hivjax on random models, against SciPy and CasADi (see `tests/random_models`).

    python experiments/random_models.py 0 500                  # seeds 0 to 499
    python experiments/random_models.py 0 50 --checks r0 reverse
    python experiments/random_models.py 17 18 --show           # print a seed's model

By default each model has its path checked, and the other checks take turns. Each verdict is a line of the
results file. The same command resumes a broken run; `--again` repeats the checks that were not ok.
"""

import argparse
import faulthandler
import gc
import json
import multiprocessing
import os
import sys
import threading
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from multiprocessing.sharedctypes import Synchronized
from pathlib import Path

# Ahead of this script's own folder, since the package has the script's name.
sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))
os.environ.setdefault("HIVJAX_CACHE", "off")  # no program is used twice, and the cache is never pruned
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import jax
from random_models.checks import CHECKS, Verdict, judge
from random_models.generator import generate

OUTCOMES = ("ok", "wrong", "warned", "refused", "crashed", "unjudged")
# A check runs where seed % period == turn, the dearer ones less often, for about 5 s of CPU a model.
# The three on R0 share their seeds, and so a compile.
PERIODS_AND_TURNS = {
    "paths": (1, 0),
    "ensemble": (5, 1),
    "kernels": (25, 3),
    "invariance": (25, 4),
    "forward": (50, 5),
    "reverse": (50, 7),
    "elasticities": (50, 8),
    "optimum": (50, 9),
    "state_bound": (100, 13),
    "mixed_bound": (100, 38),
    "terminal_bound": (100, 63),
    "total_budget": (100, 88),
    "r0": (10, 2),
    "r0_invariance": (50, 2),
    "stability": (20, 2),
    "axes_paths": (10, 6),
    "axes_r0": (50, 12),
}
SEEDS_A_PROCESS = 25  # a new process then gives back all that was compiled
INTERRUPTED = threading.Event()


def checks_in_turn(seed: int) -> list[str]:
    return [check for check, (period, turn) in PERIODS_AND_TURNS.items() if seed % period == turn]


def record(file: Path, seed: int, check: str, verdict: Verdict, seconds: float) -> None:
    line = {"seed": seed, "check": check, **verdict._asdict(), "seconds": round(seconds, 2)}
    with file.open("a") as stream:  # one short append, so processes do not interleave
        stream.write(json.dumps(line) + "\n")


def read(file: Path) -> dict[tuple[int, str], dict]:
    """The latest verdict on each seed and check."""
    lines = map(json.loads, file.read_text().splitlines() if file.exists() else [])
    return {(line["seed"], line["check"]): line for line in lines}


def work(tasks: list[tuple[int, str]], file: Path, patience: float, done: Synchronized) -> None:
    for index, (seed, check) in enumerate(tasks):
        if index and seed != tasks[index - 1][0]:
            jax.clear_caches()
            gc.collect()
        faulthandler.dump_traceback_later(patience, exit=True)
        began = time.process_time()
        verdict = judge(check, seed)
        record(file, seed, check, verdict, time.process_time() - began)
        done.value += 1
        if verdict.outcome != "ok":
            print(f"seed {seed}, {check}, {verdict.outcome}: {verdict.detail}", flush=True)
    faulthandler.cancel_dump_traceback_later()


def supervise(tasks: list[tuple[int, str]], file: Path, patience: float) -> None:
    """Run tasks in a process of their own, and carry on past one that hangs or kills it."""
    context = multiprocessing.get_context("spawn")
    while tasks:
        done = context.Value("i", 0)
        process = context.Process(target=work, args=(tasks, file, patience, done))
        process.start()
        process.join()
        if INTERRUPTED.is_set():
            return
        if done.value < len(tasks):
            detail = f"the process died (exit code {process.exitcode}) or took over {patience:g} s"
            record(file, *tasks[done.value], Verdict("crashed", detail), 0)
        tasks = tasks[done.value + 1 :]


def summarise(lines: list[dict]) -> None:
    print(f"\n{'check':<14}", *(f"{outcome:>8}" for outcome in OUTCOMES), " CPU s each")
    for check in CHECKS:
        if own := [line for line in lines if line["check"] == check]:
            counts = Counter(line["outcome"] for line in own)
            seconds = sum(line["seconds"] for line in own) / len(own)
            print(f"{check:<14}", *(f"{counts[outcome]:>8}" for outcome in OUTCOMES), f"{seconds:>11.1f}")
    for outcome in OUTCOMES[1:]:
        if cases := [f"{line['seed']} {line['check']}" for line in lines if line["outcome"] == outcome]:
            print(f"\n{outcome}: {', '.join(cases)}")


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("first", type=int, help="the first seed")
    parser.add_argument("stop", type=int, help="one past the last seed")
    parser.add_argument("--checks", nargs="+", choices=[*CHECKS, "all"], help="run these on every seed")
    parser.add_argument("--processes", type=int, default=2)
    parser.add_argument("--out", type=Path, default=Path("results/random_models.jsonl"))
    parser.add_argument("--again", action="store_true", help="repeat the checks that were not ok")
    parser.add_argument("--patience", type=float, default=300, help="seconds allowed for one check")
    parser.add_argument("--show", action="store_true", help="print the models and stop")
    options = parser.parse_args()
    seeds = range(options.first, options.stop)
    if options.show:
        print(*(f"seed {seed}\n{generate(seed)}" for seed in seeds), sep="\n\n")
        return 0

    chosen = list(CHECKS) if "all" in (options.checks or ()) else options.checks
    wanted = [(seed, check) for seed in seeds for check in chosen or checks_in_turn(seed)]
    settled = {key for key, line in read(options.out).items() if line["outcome"] == "ok" or not options.again}
    waiting = sorted({seed for seed, check in wanted if (seed, check) not in settled})
    count = max(options.processes, -(-len(waiting) // SEEDS_A_PROCESS))
    size = -(-len(waiting) // count) or 1
    batches = [
        [task for task in wanted if task[0] in waiting[first : first + size] and task not in settled]
        for first in range(0, len(waiting), size)
    ]
    options.out.parent.mkdir(parents=True, exist_ok=True)
    with ThreadPoolExecutor(options.processes) as pool:
        try:
            list(pool.map(lambda tasks: supervise(tasks, options.out, options.patience), batches))
        except KeyboardInterrupt:
            INTERRUPTED.set()
            pool.shutdown(cancel_futures=True)
    found = read(options.out)
    lines = [found[task] for task in wanted if task in found]
    summarise(lines)
    return int(len(lines) < len(wanted) or any(line["outcome"] not in ("ok", "unjudged") for line in lines))


if __name__ == "__main__":
    sys.exit(main())
