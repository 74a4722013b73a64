"""Whether a model can leave the non-negative region: it can if and only if an empty state can fall."""

from typing import Any

import jax
import numpy as np

from hivjax.analysis.roles import rates
from hivjax.core.draws import Draws
from hivjax.core.model import Model
from hivjax.core.system import System
from hivjax.compiler.programs import cached_program
from hivjax.errors import warn

_TRIALS = 128  # for each state


@cached_program
def _program(system: System) -> Any:
    def evaluate(t: jax.Array, values: jax.Array, u: jax.Array, shares: jax.Array) -> Any:
        p, x0 = jax.vmap(system.start)(tuple(values))
        return rates(system, t, shares * sum(x0), u, p)

    return jax.jit(evaluate)


def warn_if_negative(model: Model, draws: Draws) -> None:
    """Empty each state in turn, at random times, draws, controls and shares of the starting population."""
    system, random = model.system, np.random.default_rng(0)
    n, count = len(system.states), len(system.states) * _TRIALS
    emptied = np.repeat(np.arange(n), _TRIALS)
    shares = random.dirichlet(np.ones(n + 1), count).T[:n] * (random.random((n, count)) > 0.25)
    shares[emptied, np.arange(count)] = 0
    bounds = np.array([(each.lower, each.upper) for each in model.controls.values()]).reshape(-1, 2, 1)
    efforts = random.uniform(-0.5, 1.5, (len(bounds), count)).clip(0, 1)  # half lie on a bound
    u = bounds[:, 0] + efforts * (bounds[:, 1] - bounds[:, 0])
    values = draws.values(random.integers(len(draws), size=count))
    amounts = _program(system)(random.uniform(*model.span, count), values, u, shares)
    problems = []
    for index, state in enumerate(system.states):
        signs = {name: (f.target == state) - (f.source == state) for name, f in system.flows.items()}
        names = [name for name, sign in signs.items() if sign]
        changes = np.array([signs[name] * np.asarray(amounts[name])[emptied == index] for name in names])
        changes = changes.reshape(len(names), _TRIALS)
        with np.errstate(invalid="ignore"):
            falling = changes.sum(axis=0) < -1e-12 * np.abs(changes).sum(axis=0)
        if falling.any() and state in system.unsigned:
            problems.append(f"flow {names[changes[:, falling.argmax()].argmin()]!r} drains {state!r}")
    if problems:
        warn(
            f"model {model.name!r} can leave the non-negative region: {', '.join(problems[:4])} even when it "
            "is empty; make each outflow vanish with its source, and keep inflows at zero or above"
        )
