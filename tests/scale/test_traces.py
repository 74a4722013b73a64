"""Traces on disk save a later process the tracing, and never stand in for another program."""

import dataclasses
from typing import NamedTuple

import jax
import numpy as np
import optax
import pytest

import hivjax as hj
from hivjax.compiler import traces
from hivjax.control.gradient import Optax
from hivjax.execution import simulation


class Pair(NamedTuple):
    scaled: jax.Array
    absent: None = None


@pytest.fixture
def later_process(tmp_path, monkeypatch):
    """Each call has a new `jit`. It returns the result, and whether the function had to be traced."""
    monkeypatch.setenv("HIVJAX_CACHE", str(tmp_path))
    monkeypatch.setattr(traces.settings, "IMPORTED_AT", np.inf)  # a developer may edit while tests run

    def call(made_from, x=2.0, factor=3):
        traced = []
        remembered = traces.remembered(lambda x: traced.append(1) or Pair(factor * x), made_from)
        return jax.jit(remembered)(x).scaled.item(), bool(traced)

    return call


def test_a_trace_is_used_again_only_for_the_same_making_types_and_code(later_process, monkeypatch):
    assert later_process(("a", 1)) == (6, True)
    assert later_process(("a", 1), 5.0) == (15, False)
    assert later_process(("a", 2), factor=4) == (8, True)
    assert later_process(("a", 1), np.float32(2)) == (6, True)
    monkeypatch.setattr(traces, "_code", lambda: "an edited checkout")
    assert later_process(("a", 1), factor=5) == (10, True)


@pytest.mark.parametrize("damage", [lambda b: b"", lambda b: b[:-9], lambda b: b[:99] + b"?!" + b[101:]])
def test_a_damaged_trace_is_written_afresh(later_process, tmp_path, damage):
    later_process("a")
    (entry,) = tmp_path.glob(f"*{traces.SUFFIX}")
    entry.write_bytes(damage(entry.read_bytes()))
    assert [later_process("a"), later_process("a")] == [(6, True), (6, False)]


def test_files_that_changed_under_a_running_process_are_not_taken_for_its_code(later_process, monkeypatch):
    later_process("a")
    monkeypatch.setattr(traces.settings, "IMPORTED_AT", 0)
    assert [later_process("a", factor=4), later_process("b"), later_process("b")] == [
        (8, True),
        *[(6, True)] * 2,
    ]


def test_what_holds_a_users_code_is_not_stored(later_process, tmp_path):
    users = dataclasses.make_dataclass("Method", [])()
    assert [later_process(Optax(optax.adam(0.1))), later_process(users)] == [(6, True)] * 2
    assert not list(tmp_path.glob(f"*{traces.SUFFIX}"))


def test_an_edited_model_gets_its_own_numbers(tmp_path, monkeypatch):
    monkeypatch.setenv("HIVJAX_CACHE", str(tmp_path))
    monkeypatch.setattr(traces.settings, "IMPORTED_AT", np.inf)  # a developer may edit while tests run
    monkeypatch.setattr(simulation, "program", simulation.program.__wrapped__)  # as in a new process
    for factor, n_entries in ((1, 1), (2, 2), (1, 2)):
        model = hj.Model(
            name="decay",
            flows=lambda t, x, u, p, factor=factor: {"out": hj.Flow("Edited", None, factor * x.Edited)},
            initial={"Edited": 1},
            span=(0, 1),
        )
        assert hj.simulate(model, times=[1])["Edited"].item() == pytest.approx(np.exp(-factor), rel=1e-5)
        assert len(list(tmp_path.glob(f"*{traces.SUFFIX}"))) == n_entries
