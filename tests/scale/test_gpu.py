"""What can be checked of a GPU run without a GPU."""

import jax
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import hivjax as hj
from hivjax.control import searches
from hivjax.execution import demographic, fluctuation, simulation
from hivjax.execution.hardware import TILE, Hardware
from hivjax.fitting.problem import log_likelihood


class Lowered(Exception):
    pass


def for_cuda(program, *arguments):
    """A host callback shows in the text, or where there is no GPU makes lowering fail."""
    return program.trace(*arguments).lower(lowering_platforms=("cuda",)).as_text()


def test_the_likelihood_and_its_gradient_lower_for_cuda(model):
    data = pd.DataFrame({"indicator": "A", "year": [2026, 2028], "value": [12, 15], "lower": 10, "upper": 20})
    program = jax.jit(jax.value_and_grad(log_likelihood(model, data)))
    assert "callback" not in for_cuda(program, {"beta": 3e-4})


@pytest.mark.parametrize(
    ("module", "variant", "call"),
    [
        pytest.param(simulation, {}, hj.simulate, id="simulation"),
        pytest.param(simulation, {2: None}, hj.simulate, id="stiff", marks=pytest.mark.slow),
        pytest.param(searches, {}, hj.optimize, id="sweep"),
        pytest.param(searches, {}, lambda m: hj.optimize(m, method="gradient"), id="gradient"),
        pytest.param(fluctuation, {}, lambda m: hj.simulate(m, noise={"beta": 0.1}), id="noise"),
        pytest.param(demographic, {}, lambda m: hj.simulate(m, demographic=True), id="demographic"),
    ],
)
def test_programs_lower_for_cuda_with_no_host_callback(model, monkeypatch, module, variant, call):
    build = module.program

    def lower_instead(*what, **how):
        def lower(*arguments):
            raise Lowered(
                for_cuda(
                    build(*(dict(enumerate(what)) | variant).values(), **how | {"on_cpu": False}), *arguments
                )
            )

        return lower

    monkeypatch.setattr(Hardware, "wide", True)
    monkeypatch.setattr(module, "program", lower_instead)
    with pytest.raises(Lowered) as lowered:
        call(model)
    assert "stablehlo.while" in str(lowered.value) and "callback" not in str(lowered.value)


GPU_LAYOUT = """
import sys, hivjax as hj, jax
from hivjax.execution.hardware import Hardware
from own_model import model

used, each = set(), Hardware.each
Hardware.wide = True
Hardware.each = lambda self, work, items: each(
    self, lambda item: (work(item), used.add(jax.config.values["jax_default_device"])), items
)
hj.simulate(model, hj.sample(model, 1100), threads=2).to_dataframe().to_csv(sys.argv[1])
print(len(used))
optimal = hj.optimize(model, "prevent", hj.sample(model, 70), intervals=80, threads=1)
optimal.to_dataframe().to_csv(sys.argv[2])
"""


@pytest.mark.slow
def test_the_gpu_layout_on_several_devices_gives_the_same_numbers(python, model, unbroken, tmp_path):
    files = tmp_path / "paths.csv", tmp_path / "controls.csv"
    n_devices, complaint = python(
        GPU_LAYOUT, *files, JAX_NUM_CPU_DEVICES="2", JAX_PLATFORMS="cpu"
    ).communicate()
    assert n_devices == "2\n" and files[1].exists(), complaint
    optimal = hj.optimize(model, "prevent", hj.sample(model, 70), intervals=80)
    for file, expected in zip(files, (unbroken, optimal), strict=True):
        pd.testing.assert_frame_equal(
            pd.read_csv(file),
            expected.to_dataframe().reset_index(),
            check_dtype=False,
            rtol=1e-10,
            atol=1e-10,
        )


def test_a_gpus_batch_is_sized_from_its_memory(monkeypatch):
    class Device:
        platform, memory = "gpu", 0

        def memory_stats(self):
            return {"bytes_limit": self.memory}

    monkeypatch.setattr(Hardware, "devices", [Device()])
    for Device.memory in (2**30, 12 * 2**30):
        taken = Hardware().tiles_per_call(1, 10**6) * TILE * 10**6
        assert Device.memory / 8 < taken <= Device.memory / 4


def test_an_absent_gpu_is_an_error(model, tmp_path):
    if jax.default_backend() == "gpu":
        pytest.skip("a GPU is present")
    for call in (hj.simulate, hj.optimize):
        with pytest.raises(hj.HivjaxError, match="no gpu device.*'cuda' extra"):
            call(model, device="gpu", store=tmp_path / "store")
    assert not (tmp_path / "store").exists()


def test_float32_is_close_to_float64(model, draws, unbroken):
    single = hj.simulate(model, draws, precision="float32")
    assert single["A"].dtype == np.float32
    xr.testing.assert_allclose(single, unbroken, rtol=2e-4)
