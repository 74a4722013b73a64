import runpy
from pathlib import Path

import pytest

import hivjax as hj


@pytest.fixture(scope="session")
def three():
    return runpy.run_path(str(Path(__file__).parent / "three.py"))["model"]


@pytest.fixture(scope="session")
def draws(three):
    return hj.sample(three, 40, seed=1)
