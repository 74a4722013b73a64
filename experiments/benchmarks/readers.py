"""The longest that a damaged or oversized Spectrum file keeps its reader, on the tests' files."""

import contextlib
import random
import sys
import tempfile
import warnings
from pathlib import Path

from timing import row, seconds

import hivjax as hj
from hivjax.data.spectrum.archive import MAX_UNPACKED

sys.path.insert(0, str(Path(__file__).parents[2] / "tests"))


def wait(content: bytes) -> float:
    def read() -> None:
        with contextlib.suppress(hj.HivjaxError), warnings.catch_warnings(action="ignore"):
            hj.read_data(path)

    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "file.PJNZ")).write_bytes(content)
        return seconds(read)


def measure() -> list[dict]:
    from data.made_up_pjnz import zipped
    from data.test_spectrum_fuzz import generate

    slowest = max(wait(generate(random.Random(seed))) for seed in range(1000))
    return [
        row("the slowest of 1,000 damaged files", slowest, "s", "< 3"),
        row("refusing an oversized file", wait(zipped({"big.DP": bytes(MAX_UNPACKED + 1)})), "s", "< 1"),
    ]
