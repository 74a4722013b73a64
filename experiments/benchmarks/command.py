"""The wait for a first answer, as whole processes, beside the first release."""

import os
import re
import subprocess
import sys
import tempfile
from pathlib import Path

from timing import row, seconds

ROOT, RELEASE, REPEATS = Path(__file__).parents[2], "a27690d", 3
JOB = "-m", "hivjax", "run", "media_treatment", "--draws", "1000", "--overwrite"
AIMS = {"the main job, cold": 0.6, "the main job, again": 0.5, "the README's model to its optimum": 0.6}


def first_optimum() -> str:
    example = re.search(r"```python\n(.*?)print", (ROOT / "README.md").read_text(), re.DOTALL)
    return example[1] + "hj.optimize(model)"


def waits(source: Path) -> list[float]:
    with tempfile.TemporaryDirectory() as folder:

        def wait(cache: str, *arguments: str) -> float:
            environment = os.environ | {"HIVJAX_CACHE": f"{folder}/{cache}", "PYTHONPATH": str(source)}
            options = {"cwd": folder, "env": environment, "check": True, "capture_output": True}
            return seconds(lambda: subprocess.run([sys.executable, *arguments], **options))

        wait("none", "-m", "compileall", "-q", str(source / "hivjax"))
        return [wait("job", *JOB), wait("job", *JOB), wait("new", "-c", first_optimum())]


def measure() -> list[dict]:
    with tempfile.TemporaryDirectory() as release:
        archive = subprocess.run(
            ["git", "archive", RELEASE, "hivjax"], cwd=ROOT, check=True, capture_output=True
        )
        subprocess.run(["tar", "-x", "-C", release], input=archive.stdout, check=True)
        turns = [[waits(ROOT), waits(Path(release))] for _ in range(REPEATS)]
    ours, theirs = ([min(each) for each in zip(*side, strict=True)] for side in zip(*turns, strict=True))
    return [
        row(work, f"{now:.1f} s against {then:.1f} s: {now / then:.2f}", "", f"at most {aim}")
        for (work, aim), now, then in zip(AIMS.items(), ours, theirs, strict=True)
    ]
