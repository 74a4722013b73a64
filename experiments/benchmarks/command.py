"""The main job as a whole process: cold, again with its compile cache, and `--help`."""

import os
import resource
import subprocess
import sys
import tempfile

from timing import row, seconds


def measure() -> list[dict]:
    with tempfile.TemporaryDirectory() as folder:

        def hivjax(*arguments: str) -> None:
            environment = os.environ | {"HIVJAX_CACHE": f"{folder}/cache"}
            command = [sys.executable, "-m", "hivjax", *arguments]
            subprocess.run(command, cwd=folder, env=environment, check=True, capture_output=True)

        job = "run", "media_treatment", "--draws", "1000", "--out"
        cold = seconds(lambda: hivjax(*job, "first"))
        peak = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss * (
            1 if sys.platform == "darwin" else 1024
        )
        return [
            row("the main job, cold", cold, "s", "about 30"),
            row("its peak memory", peak / 2**30, "GiB", "< 2"),
            row("the main job, a second time", seconds(lambda: hivjax(*job, "second")), "s", "about 10"),
            row("hivjax --help", seconds(lambda: hivjax("--help"), 5), "s", "about 0.3"),
        ]
