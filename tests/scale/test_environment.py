"""Other people's machines: their flags, caches, compilers and containers."""

import json
import os
import subprocess
import sys

import numpy as np
import pytest

import hivjax as hj
from hivjax import settings
from hivjax.compiler import kernels, programs
from hivjax.execution import capacity, hardware

DECAY = """
import hivjax as hj
flows = lambda t, x, u, p: {"death": hj.Flow("I", None, p.rate * x.I)}
model = hj.Model(name="decay", flows=flows, initial={"I": 1000}, parameters={"rate": 0.1}, span=(0, 10))
print(hj.simulate(model, times=[10])["I"].item())
"""
INFO = "from hivjax.cli import main; main(['info'])"


def python(code, status=0, **environment):
    done = subprocess.run(
        [sys.executable, "-c", code], env=os.environ | environment, capture_output=True, text=True
    )
    assert done.returncode == status, done.stderr
    return done


@pytest.mark.parametrize(
    ("content", "is_left_alone"),
    [("", False), ("--xla_cpu_max_isa=AVX2\n# a remark\n", False), ("--xla_backend_extra_options=a=1", True)],
)
def test_a_file_of_flags_is_read_and_its_own_options_win(tmp_path, monkeypatch, content, is_left_alone):
    (file := tmp_path / "my flags").write_text(content)
    monkeypatch.setenv("XLA_FLAGS", str(file))
    settings.apply()
    assert (os.environ["XLA_FLAGS"] == str(file)) == is_left_alone
    assert content.strip() in settings.xla_flags()
    assert settings.xla_flags().count("--xla_backend_extra_options") == 1


@pytest.mark.slow
def test_xla_takes_a_file_of_flags_and_a_missing_one_is_an_error(tmp_path):
    (file := tmp_path / "flags").write_text("--xla_force_host_platform_device_count=3\n")
    done = python(f"{DECAY}\n{INFO}", XLA_FLAGS=str(file))
    assert float(done.stdout.split()[0]) == pytest.approx(1000 / np.e, rel=1e-5)
    assert "cpu 2" in done.stdout and "kernels        on" in done.stdout
    assert python(INFO, 1, XLA_FLAGS=str(tmp_path / "none")).stderr.startswith("Error: XLA_FLAGS is")


@pytest.mark.slow
def test_a_damaged_entry_of_the_cache_is_mended_once(tmp_path):
    code = """
import hivjax.core, jax, numpy as np
events = []
jax.monitoring.register_event_listener(lambda event, **details: events.append(event))
results = [float(jax.jit(lambda x: x + k)(np.float32(1))) for k in range(3)]
print([results, sum(event.endswith("cache_hits") for event in events)])
"""
    where = {"HIVJAX_CACHE": str(tmp_path), "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0"}
    python(code, **where)
    halved, emptied, garbled = tmp_path.iterdir()
    halved.write_bytes(halved.read_bytes()[:100])
    emptied.write_bytes(b"")
    garbled.write_bytes(garbled.read_bytes()[::-1])
    for hits in (0, 3):
        done = python(code, **where)
        assert json.loads(done.stdout) == [[1, 2, 3], hits] and "cache" not in done.stderr


@pytest.mark.slow
def test_without_the_compilers_map_the_numbers_are_the_same_and_info_says_so():
    done = python(f"from jax.extend.mlir.dialects import stablehlo\ndel stablehlo.MapOp\n{DECAY}\n{INFO}")
    assert float(done.stdout.split()[0]) == pytest.approx(1000 / np.e, rel=1e-5)
    assert "kernels        off" in done.stdout and "MapOp" in done.stdout and "Warning" not in done.stderr


def test_kernels_that_give_wrong_numbers_or_cannot_be_imported_are_not_used(monkeypatch):
    probe = programs._kernel_fault.__wrapped__
    assert probe() is None
    monkeypatch.setattr(kernels, "_choose", lambda index, options: options[0])
    assert "wrongly" in probe()
    monkeypatch.setitem(sys.modules, kernels.__name__, None)
    assert "cannot compile" in probe()


def test_an_option_that_xla_has_lost_is_left_out_alone(monkeypatch):
    known = programs.cpu_options()
    monkeypatch.setattr(settings, "CPU_COMPILER_OPTIONS", {"xla_cpu_no_such_option": 1} | known)
    assert programs.cpu_options.__wrapped__() == known != {}


def test_kernels_can_be_switched_off_between_calls(monkeypatch):
    def flows(t, x, u, p):
        return {"death": hj.Flow("Uncompiled", None, p.rate * x.Uncompiled**2)}

    model = hj.Model(name="new", flows=flows, initial={"Uncompiled": 10}, parameters={"rate": 1}, span=(0, 1))
    rates, calls, run = np.linspace(0.1, 0.5, 40), [], kernels.Kernel.run
    monkeypatch.setattr(kernels.Kernel, "run", lambda *arguments: calls.append(1) or run(*arguments))
    monkeypatch.setenv("HIVJAX_CACHE", "off")  # or an earlier process's trace would be used
    results = {}
    for switch in ("on", "off"):
        monkeypatch.setenv("HIVJAX_KERNELS", switch)
        results[switch] = hj.simulate(model, {"rate": rates}, times=[1])["Uncompiled"].squeeze()
        assert bool(calls) == (switch == "on")
        calls.clear()
    np.testing.assert_allclose(results["off"], results["on"], rtol=1e-9)
    np.testing.assert_allclose(results["off"], 10 / (1 + 10 * rates), rtol=1e-5)
    make = programs.cached_program(object)
    without = make()
    monkeypatch.delenv("HIVJAX_KERNELS")
    assert make() is make() is not without


V1 = {"cpu.cfs_period_us": "100000"}


@pytest.mark.parametrize(
    ("membership", "groups", "cores"),
    [
        ("0::/", {"": {"cpu.max": "200000 100000"}}, 2),
        ("0::/", {"": {"cpu.max": "max 100000"}}, 64),
        ("0::/", {"": {"cpu.max": "5000 100000"}}, 1),
        ("0::/", {"": {"cpu.max": "9900000 100000"}}, 64),
        ("0::/pod/job", {"pod": {"cpu.max": "125000 50000"}, "pod/job": {"cpu.max": "800000 100000"}}, 3),
        ("3:cpu,cpuacct:/docker/unseen", {"cpu,cpuacct": V1 | {"cpu.cfs_quota_us": "400000"}}, 4),
        ("3:cpuset:/a\n2:cpu:/job\n0::/", {"cpu/job": V1 | {"cpu.cfs_quota_us": "150000"}}, 2),
        ("2:cpu:/", {"cpu": V1 | {"cpu.cfs_quota_us": "-1"}}, 64),
        ("", {}, 64),
    ],
)
def test_a_containers_cpu_quota_sets_the_threads(tmp_path, monkeypatch, membership, groups, cores):
    for group, files in groups.items():
        (tmp_path / group).mkdir(parents=True, exist_ok=True)
        for name, text in files.items():
            (tmp_path / group / name).write_text(f"{text}\n")
    (tmp_path / "membership").write_text(membership)
    monkeypatch.setattr(capacity, "_GROUPS", tmp_path)
    monkeypatch.setattr(capacity, "_MEMBERSHIP", tmp_path / "membership")
    monkeypatch.setattr(capacity, "_cpu_quotas", capacity._cpu_quotas.__wrapped__)
    monkeypatch.setattr(os, "sched_getaffinity", lambda process: range(64), raising=False)
    assert hardware.Hardware("cpu").n_workers == cores
    assert hardware.Hardware("cpu", threads=7).n_workers == 7
