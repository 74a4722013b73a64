"""A real scheduler and two worker processes on loopback. Each worker sees two virtual devices."""

import socket
import sys
from pathlib import Path

import psutil
import pytest
import xarray as xr

import hivjax as hj
from hivjax.execution.store import Store

WATCH_COMPILES = """
import sys, hivjax, jax

def note(event, seconds, **about):
    if event.endswith("backend_compile_duration"):
        device = getattr(jax.config.values["jax_default_device"], "id", 0)
        sys.devices_used.add(device)
        sys.compiled_on += [device] * (about["fun_name"] == "jit(in_turn)")

sys.compiled_on, sys.devices_used = [], set()
jax.monitoring.register_event_duration_secs_listener(note)
"""


@pytest.fixture(scope="module")
def client(tmp_path_factory):
    distributed = pytest.importorskip("distributed")
    with (
        distributed.LocalCluster(
            n_workers=2,
            threads_per_worker=2,
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",
            local_directory=str(tmp_path_factory.mktemp("dask")),
            env={"JAX_NUM_CPU_DEVICES": "2"},
        ) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        client.run(exec, WATCH_COMPILES, {})
        yield client


@pytest.mark.slow
def test_each_worker_compiles_a_users_model_once_on_a_device_of_its_own(client, model):
    draws = hj.sample(model, 20_000)
    local = hj.simulate(model, draws)
    xr.testing.assert_identical(hj.simulate(model, draws, client=client), local)

    notebook = {"__name__": "__main__"}
    exec((Path(__file__).parent / "own_model.py").read_text(), notebook)
    xr.testing.assert_identical(hj.simulate(notebook["model"], draws, client=client.scheduler.address), local)
    assert sorted(client.run(eval, "__import__('sys').compiled_on", {}).values()) == [[0], [1]]


@pytest.mark.slow
def test_a_worker_finds_switch_times_and_negative_states_on_its_own_device(client):
    seasonal = hj.Model(
        name="seasonal",
        flows=lambda t, x, u, p: {"out": hj.Flow("S", None, p.rate * (t % 1 < 0.25))},
        initial={"S": 1},
        parameters={"rate": 1},
        span=(0, 10),
    )
    with pytest.warns(hj.HivjaxWarning, match="goes negative"):
        hj.simulate(seasonal, hj.sample(seasonal, 20_000), client=client)
    used = client.run(eval, "sorted(__import__('sys').devices_used)", {})
    assert sorted(used.values()) == [[0], [1]]


@pytest.mark.slow
def test_a_workers_error_reaches_the_caller(client, model, draws):
    if "gpu" in client.run(eval, "__import__('jax').default_backend()", {}).values():
        pytest.skip("a GPU is present")
    with pytest.raises(hj.HivjaxError, match="no gpu device"):
        hj.simulate(model, draws, client=client, device="gpu")


@pytest.mark.slow
def test_a_worker_killed_midway_loses_nothing(client, model, tmp_path, monkeypatch):
    draws, in_flight, add = hj.sample(model, 5000), [], Store.add
    victim = psutil.Process(min(client.run(eval, "__import__('os').getpid()", {}).values()))

    def add_and_kill(*arguments):
        in_flight.append(len(client.futures))
        if len(in_flight) == 3:
            victim.kill()
        add(*arguments)

    monkeypatch.setattr(Store, "add", add_and_kill)
    xr.testing.assert_identical(
        hj.simulate(model, draws, client=client, store=tmp_path), hj.simulate(model, draws)
    )
    assert not victim.is_running()
    assert len(in_flight) > 16 and max(in_flight) <= 6


def test_a_missing_extra_is_named(model, monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(hj.HivjaxError, match="'cluster' extra"):
        hj.simulate(model, client="tcp://127.0.0.1:1")


def test_a_bad_client_is_refused(model):
    dask = pytest.importorskip("dask")
    with pytest.raises(hj.HivjaxError, match="give a Dask Client"):
        hj.simulate(model, client=4)
    with socket.socket() as silent, dask.config.set({"distributed.comm.timeouts.connect": "0.2s"}):
        silent.bind(("127.0.0.1", 0))
        with pytest.raises(hj.HivjaxError, match="no Dask scheduler answers"):
            hj.simulate(model, client=f"tcp://127.0.0.1:{silent.getsockname()[1]}")
