"""Real processes, stopped by the operating system while they write a store."""

import signal
import sys

import pytest
import xarray as xr

import hivjax as hj

pytestmark = [pytest.mark.slow, pytest.mark.skipif(sys.platform == "win32", reason="uses POSIX signals")]

# The writer waits for the test in the middle of its third chunk, so that no timing is involved.
WRITER = """
import resource, signal, sys
import hivjax as hj
from own_model import model

def pause(event, arguments):
    if event == "os.rename" and str(arguments[1]).endswith("/A/c.2.0"):
        print("midway", flush=True)
        if sys.stdin.readline() == "fill the disk\\n":
            resource.setrlimit(resource.RLIMIT_FSIZE, (1000, 1000))

signal.signal(signal.SIGINT, signal.default_int_handler)
sys.addaudithook(pause)
hj.simulate(model, hj.sample(model, 1100), store=sys.argv[1])
"""


@pytest.mark.parametrize("accident", ["ctrl-c", "kill -9", "full disk"])
def test_a_broken_run_goes_on_to_the_same_numbers(accident, python, model, draws, unbroken, tmp_path):
    writer = python(WRITER, tmp_path)
    assert writer.stdout.readline() == "midway\n", writer.stderr.read()
    with pytest.raises(hj.HivjaxError, match="another process is writing"):
        hj.simulate(model, draws, store=tmp_path)

    if accident != "full disk":
        writer.send_signal(signal.SIGINT if accident == "ctrl-c" else signal.SIGKILL)
    _, complaint = writer.communicate("fill the disk\n" if accident == "full disk" else "\n", timeout=120)
    assert writer.returncode != 0
    assert {"ctrl-c": "KeyboardInterrupt", "kill -9": "", "full disk": "free some space"}[
        accident
    ] in complaint

    with pytest.raises(hj.HivjaxError, match="unfinished"):
        hj.open_store(tmp_path)
    with pytest.raises(FileNotFoundError):
        xr.open_zarr(tmp_path, chunks=None)
    with pytest.raises(hj.HivjaxError, match="other draws"):
        hj.simulate(model, hj.sample(model, 1100, seed=1), store=tmp_path)

    written = (tmp_path / "A" / "c.1.0").stat().st_mtime_ns
    xr.testing.assert_identical(hj.simulate(model, draws, store=tmp_path), unbroken)
    assert (tmp_path / "A" / "c.1.0").stat().st_mtime_ns == written
    assert not list(tmp_path.rglob("*.partial"))
