"""Choosing the method for a model, by trying each on the values that it was made with.

Tsit5 needs the fewest evaluations where accuracy limits the step, and passes over output times. SSPRK(10,4)
needs fewer where stiffness does, and its stages cost less.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from hivjax.compiler.interpreter import aval_of
from hivjax.compiler.programs import cached_program, hasty_jit, tuned_jit
from hivjax.compiler.runner import Form
from hivjax.core.system import System
from hivjax.core.vectorized import for_solvers
from hivjax.solvers.pieces import slopes
from hivjax.solvers.runge_kutta import MOST_INTERVALS, RungeKutta, Stages, Unrolled
from hivjax.solvers.ssprk104 import SSPRK104
from hivjax.solvers.tsit5 import Tsit5

# An evaluation in Tsit5, with its share of the rest of a step, against one in SSPRK(10,4). Where the
# field is a few operations, combining Tsit5's seven slopes is most of the work.
_TSIT5_COST, _TSIT5_COST_IF_SMALL, _SMALL_FIELD = 1.3, 3.2, 120
_FEW_STOPS, _LOOSE = 64, 1e-7  # with both, a small field gains too little for a trial to pay
_MOST_STEPS = 600  # of a trial; a model that needs more is stiff


def usual_method(system: System) -> SSPRK104:
    return SSPRK104(system.switches.rough or bool(system.switches.thresholds))


def choose_method(system: System, stops: np.ndarray, breaks: np.ndarray, rtol: float) -> RungeKutta:
    """It rests on nothing that differs between chunks of draws, machines or devices."""
    switches = system.switches
    usual = usual_method(system)
    if switches.rough or switches.thresholds or switches.n_moving:
        return usual
    is_small = not system.axes and _count_operations(system) <= _SMALL_FIELD
    if is_small and len(stops) <= _FEW_STOPS and rtol >= _LOOSE:
        return usual
    trial = functools.partial(
        _trial, for_solvers(system), system.typical.tobytes(), system.baseline.tobytes()
    )
    setting = (stops[0], stops[-1]), 10.0 ** round(math.log10(rtol))
    if (times := trial(Tsit5(), *setting)) is None:
        return usual
    steps = max(_count_steps(times, breaks), (len(stops) - 1) / MOST_INTERVALS)
    cost = (_TSIT5_COST_IF_SMALL if is_small else _TSIT5_COST) * (Tsit5.evaluations * steps + len(breaks))
    if cost < usual.evaluations * (len(stops) - 1):
        return Tsit5()
    times = trial(usual, *setting)
    return Tsit5() if times is None or cost < usual.evaluations * _count_steps(times, stops) else usual


@functools.lru_cache(maxsize=64)
def _count_operations(system: System) -> int:
    traced = jax.make_jaxpr(system.derivative)(*system.example())
    return sum(aval_of(result).size for equation in traced.eqns for result in equation.outvars)


def _count_steps(times: np.ndarray, ends: np.ndarray) -> float:
    """Given the `times` of free steps, and more at which a step must end."""
    return np.ceil(np.diff(np.interp(ends, times, np.arange(len(times))))).sum()


@cached_program
def _field(system: System) -> Callable[..., tuple[jax.Array, jax.Array]]:
    def field(t: jax.Array, y: jax.Array, u: jax.Array, values: jax.Array) -> tuple[jax.Array, jax.Array]:
        p, x0 = system.start(values)
        form = Form(jax.tree.structure(x0), system.states.shapes)
        return form.ravel(slopes(system, (), t, form.unravel(y), system.controls.split(u), p).x), form.ravel(
            x0
        )

    return tuned_jit(field, large=True) if system.is_large and system.axes else hasty_jit(field)


@functools.lru_cache(maxsize=256)
def _trial(
    system: System, values: bytes, controls: bytes, method: RungeKutta, span: tuple[float, float], rtol: float
) -> np.ndarray | None:
    """The times of its steps for one member, or None if there are too many."""
    program, given = _field(system), jax.device_put((np.frombuffer(controls), np.frombuffer(values)))

    def field(t: Any, y: np.ndarray) -> np.ndarray:
        return np.asarray(program(float(t), y, *given)[0], float)

    y = np.asarray(program(float(span[0]), np.ones(system.states.size), *given)[1], float)
    times, h, slope = [span[0]], (span[1] - span[0]) / 256, field(span[0], y)
    floor = 1e-15 * np.abs(y).max() + np.finfo(float).tiny
    with np.errstate(all="ignore"):
        for _ in range(_MOST_STEPS):
            if (t := times[-1]) >= span[1]:
                return np.array(times)
            step = method.step(Stages.of(lambda c, y, t=t, h=h: field(t + c * h, y), h, Unrolled()), y, slope)
            error = np.max(np.abs(step.error) / (np.maximum(np.abs(y), np.abs(step.y)) + floor)) / rtol
            if error <= 1:
                times, y, slope = [*times, t + h], step.y, step.slope
            h *= float(np.clip(np.nan_to_num(0.9 * error ** (-1 / method.error_order)), 0.1, 5))
    return None
