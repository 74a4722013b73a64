"""Real processes, broken off in each way that a long run can be."""

import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals and limits"),
]

DECAY = Path(__file__).parents[1] / "release" / "stored" / "decay" / "model.py"
RUN = ["run", str(DECAY), "--draws", "40000", "--save", "all"]
STORE = Path("unfinished/chunks/result.zarr")
# What `hivjax` runs, with Ctrl-C switched on (a background job inherits it off) and a limit on files.
LAUNCH = """import resource, signal
signal.signal(signal.SIGINT, signal.default_int_handler)
if {limit}: resource.setrlimit(resource.RLIMIT_FSIZE, ({limit}, {limit}))
from hivjax.cli import main
main()"""


def start(*arguments, limit=0):
    command = [sys.executable, "-c", LAUNCH.format(limit=limit), *map(str, arguments)]
    return subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True)


def finish(process):
    errors = process.communicate(timeout=300)[1]
    assert "Traceback" not in errors
    return process.returncode, errors


def start_and_pause(out):
    """Stopped with two chunks done."""
    process = start(*RUN, "--out", out)
    while not (out / STORE / ".hivjax/done/1").exists():
        assert process.poll() is None, process.stderr.read()
        time.sleep(0.002)
    process.send_signal(signal.SIGSTOP)
    return process


def tables(out):
    return {path.name: path.read_bytes() for path in (out / "tables").iterdir()}


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    out = tmp_path_factory.mktemp("unbroken")
    assert finish(start(*RUN, "--out", out)) == (0, "")
    return tables(out)


def resume(out, unbroken):
    assert not (out / "result.json").exists() and not (out / "report.html").exists()
    written = (out / STORE / "I/c.0.0").stat().st_mtime_ns
    assert finish(start(*RUN, "--out", out)) == (0, "")
    assert tables(out) == unbroken
    assert (out / "result.zarr/I/c.0.0").stat().st_mtime_ns == written  # kept, not solved again


def test_kill_9_a_second_writer_and_a_changed_seed(tmp_path, unbroken):
    process = start_and_pause(tmp_path)
    try:
        code, errors = finish(start(*RUN, "--out", tmp_path, "--overwrite"))
    finally:
        process.kill()
        finish(process)
    assert code == 1 and "another process is writing" in errors
    assert "is unfinished" in finish(start("report", tmp_path))[1]
    assert "another model, study or seed" in finish(start(*RUN, "--out", tmp_path, "--seed", 1))[1]
    resume(tmp_path, unbroken)


def test_ctrl_c(tmp_path, unbroken):
    process = start_and_pause(tmp_path)
    process.send_signal(signal.SIGINT)
    process.send_signal(signal.SIGCONT)
    code, errors = finish(process)
    assert code == 130 and errors.startswith("Interrupted")
    resume(tmp_path, unbroken)


def test_no_room_to_write(tmp_path, unbroken):
    """The system refuses the write, as on a full disk: chunks fit under the limit, and draws.csv does not."""
    code, errors = finish(start(*RUN, "--out", tmp_path, limit=500_000))
    assert code == 1 and "make room, then run the same command again" in errors
    resume(tmp_path, unbroken)


def test_a_scheduler_gives_the_same_tables(tmp_path, unbroken):
    distributed = pytest.importorskip("distributed")
    with distributed.LocalCluster(
        n_workers=1, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
    ) as cluster:
        code, errors = finish(start(*RUN, "--out", tmp_path, "--scheduler", cluster.scheduler_address))
    assert code == 0, errors
    assert tables(tmp_path) == unbroken
