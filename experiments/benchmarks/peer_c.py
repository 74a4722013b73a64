"""Building a peer that is written in C."""

import ctypes
import subprocess
import tempfile
from pathlib import Path

import numpy as np

FLAGS = ["-O3", "-march=native", "-ffp-contract=fast", "-fopenmp", "-shared", "-fPIC"]


def build(source: str, *flags: str) -> tuple[ctypes.CDLL, int]:
    """The library, and the draws in each of its vectors."""
    with tempfile.TemporaryDirectory() as folder:
        built = f"{folder}/peer.so"
        subprocess.run(
            ["cc", *FLAGS, *flags, Path(__file__).with_name(source), "-o", built, "-lm"], check=True
        )
        library = ctypes.CDLL(built)
    return library, ctypes.c_int.in_dll(library, "lanes").value


def in_lanes(array: np.ndarray, lanes: int) -> np.ndarray:
    """From (draw, value) to (group, value, lane)."""
    return np.ascontiguousarray(array.reshape(-1, lanes, array.shape[1]).transpose(0, 2, 1))
