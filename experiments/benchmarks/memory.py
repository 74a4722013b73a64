"""Peak memory and scaling of large jobs. Each job runs in a process of its own, so its peak is its own.

`python experiments/benchmarks/memory.py [FRACTION]` prints the rows; a fraction shrinks the jobs. At full
size the stores take up to 20 GiB in the temporary folder (`TMPDIR`), which must not be held in memory.
"""

import json
import resource
import subprocess
import sys
import tempfile
import time

STRATEGIES = ["u1", "u2", "u3", "u1+u2", "u1+u3", "u2+u3", "u1+u2+u3"]
JOBS = {  # by name: the full number of draws, and what is done with them
    "simulate": (1_000_000, "simulated draws, everything stored"),
    "optimize": (100_000, f"draws × {len(STRATEGIES)} strategies, everything stored"),
}


def measure(fraction: float = 1.0) -> list[dict]:
    rows = []
    for job, (full, what) in JOBS.items():
        n = 10 * max(1, round(full * fraction / 10))
        small, large = _in_a_child(job, n // 10), _in_a_child(job, n)
        work, growth = f"{n:,} {what}", large["seconds"] / small["seconds"]
        rows += [
            {"work": f"{work}: peak memory", "value": large["peak"] / 2**30, "unit": "GiB", "target": "≤ 2"},
            {"work": f"{work}: time, once compiled", "value": large["seconds"], "unit": "s", "target": ""},
            {"work": f"{work}: time over a tenth's", "value": growth, "unit": "×", "target": "≤ 11"},
            {"work": f"{work}: members that failed", "value": large["failed"], "unit": "", "target": ""},
        ]
    return rows


def _in_a_child(job: str, n: int) -> dict:
    command = [sys.executable, __file__, job, str(n)]
    return json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout)


def _run(job: str, n: int) -> dict:
    import hivjax as hj

    model = hj.models.media_treatment
    draws = hj.sample(model, n)

    def solve(draws):
        with tempfile.TemporaryDirectory() as folder:
            started = time.perf_counter()
            if job == "simulate":
                result = hj.simulate(model, draws, store=folder, progress=False)
            else:
                result = hj.optimize(model, STRATEGIES, draws, store=folder, progress=False)
            return {"seconds": time.perf_counter() - started, "failed": result.attrs["failed"]}

    solve(draws.isel(draw=slice(64)))  # compiles
    return solve(draws) | {"peak": _peak_bytes()}


def _peak_bytes() -> int:
    if sys.platform != "linux":
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    with open("/proc/self/status") as status:  # Linux's ru_maxrss starts from the parent's peak
        return next(1024 * int(line.split()[1]) for line in status if line.startswith("VmHWM"))


if __name__ == "__main__":
    if len(sys.argv) == 3:
        print(json.dumps(_run(sys.argv[1], int(sys.argv[2]))))
    else:
        for row in measure(*map(float, sys.argv[1:])):
            print("{work}: {value:.3g} {unit} {target}".format(**row))
