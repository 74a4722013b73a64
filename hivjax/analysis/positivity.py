"""Whether a model can leave the non-negative region: it can if and only if an empty state can fall."""

from collections.abc import Callable

import jax
import numpy as np

from hivjax.analysis.links import parameters_in, rates, start_of
from hivjax.compiler.programs import cached_program, tuned_jit
from hivjax.core.draws import Draws
from hivjax.core.model import Model, control_cells
from hivjax.core.system import System
from hivjax.errors import warn
from hivjax.names import variable_of

_TRIALS = 128  # for each cell
_MOST_TURNS = 32  # a model with more cells has several emptied at once


@cached_program
def _program(system: System) -> Callable[..., jax.Array]:
    def evaluate(t: jax.Array, values: jax.Array, u: jax.Array, shares: jax.Array) -> jax.Array:
        return rates(
            system, t, shares * start_of(system, values).sum(axis=0), u, parameters_in(system, values)
        )

    return tuned_jit(evaluate)


def warn_if_negative(model: Model, draws: Draws) -> None:
    """Empty each cell in turn, at random times, draws, controls and shares of the starting population."""
    from scipy.sparse import csr_array

    system, cells, random = model.system, model.system.cells, np.random.default_rng(0)
    n, n_turns = len(cells.states), min(len(cells.states), _MOST_TURNS)
    count = n_turns * _TRIALS
    shares = random.dirichlet(np.ones(n + 1), count).T[:n] * (random.random((n, count)) > 0.25)
    bounds = np.array([(each.lower, each.upper) for each in control_cells(model).values()]).reshape(-1, 2, 1)
    efforts = random.uniform(-0.5, 1.5, (len(bounds), count)).clip(0, 1)  # half lie on a bound
    u = bounds[:, 0] + efforts * (bounds[:, 1] - bounds[:, 0])
    members, t = random.integers(len(draws), size=count), random.uniform(*model.span, count)
    turns = random.integers(n_turns, size=(n, _TRIALS))
    turns[:n_turns] = np.arange(n_turns)[:, None]
    links, drains = np.arange(len(cells.flows)), {}
    ends = np.append(cells.targets, cells.sources), np.append(links, links)
    signs = csr_array((np.repeat([1.0, -1.0], len(links)), ends), shape=(n + 1, len(links)))[:n]
    for turn, trials in enumerate(np.split(np.arange(count), n_turns)):
        inputs = t[trials], draws.values(members[trials]), u[:, trials], shares[:, trials] * (turns != turn)
        amounts = np.asarray(_program(system)(*inputs))
        falling = (turns == turn) & (signs @ amounts < -1e-12 * (abs(signs) @ np.abs(amounts)))
        for row in np.flatnonzero(falling.any(axis=1) & cells.mask(cells.unsigned)):
            own = signs[[row]]
            drains.setdefault(
                row, own.indices[(own.data * amounts[own.indices, falling[row].argmax()]).argmin()]
            )
    problems: dict[str, str] = {}
    for row, link in sorted(drains.items()):
        cell = cells.states[row]
        problems.setdefault(variable_of(cell), f"flow {cells.owners[link]!r} drains {cell!r}")
    if named := ", ".join([*problems.values()][:4]):
        warn(
            f"model {model.name!r} can leave the non-negative region: {named} even when it "
            "is empty; make each outflow vanish with its source, and keep inflows at zero or above"
        )
