import importlib.util
import os
import subprocess
import sys
from pathlib import Path

import pytest

import hivjax as hj

HERE = Path(__file__).parent


@pytest.fixture(scope="module")
def model():
    spec = importlib.util.spec_from_file_location("own_model", HERE / "own_model.py")
    sys.modules["own_model"] = module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    yield module.model
    del sys.modules["own_model"]


@pytest.fixture(scope="module")
def draws(model):
    return hj.sample(model, 1100)  # five chunks, the last of them short


@pytest.fixture(scope="module")
def unbroken(model, draws):
    return hj.simulate(model, draws)


@pytest.fixture
def python():
    """Start a process that runs some code and can import `own_model`."""
    started = []

    def start(code, *arguments, **environment):
        command = [sys.executable, "-c", code, *map(str, arguments)]
        pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
        started.append(subprocess.Popen(command, cwd=HERE, env=os.environ | environment, text=True, **pipes))
        return started[-1]

    yield start
    for process in started:
        with process:
            process.kill()
