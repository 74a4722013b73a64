"""A model's rates for a tile, link by link. Each array is over (cell or link, member)."""

import functools
from collections.abc import Collection, Iterable

import jax
import numpy as np

from hivjax.compiler.batching import over_members
from hivjax.compiler.scalarize import Graph
from hivjax.core.system import Arrays, System
from hivjax.core.variables import Variable, Variables
from hivjax.errors import HivjaxError
from hivjax.names import variable_of

_MOST_LINKS = 50_000  # the slope of each by each cell is held at once


@functools.partial(jax.jit, static_argnums=0)  # kernels call this a dozen times, and it is traced once
def rates(system: System, t: jax.Array, x: jax.Array, u: jax.Array, p: jax.Array) -> jax.Array:
    arrays = system.states.split(x), system.controls.split(u), system.parameters.split(p)
    return over_members(functools.partial(_by_link, system), t, *arrays)


def _by_link(system: System, t: jax.Array, x: Arrays, u: Arrays, p: Arrays) -> jax.Array:
    return system.cells.by_link(system.rates(t, x, u, p))


def parameters_in(system: System, values: jax.Array) -> jax.Array:
    return values[: system.parameters.size]


def start_of(system: System, values: jax.Array) -> jax.Array:
    arrays, n = system.values.split(values), len(system.parameters)
    return system.states.join(over_members(system.initial_state, arrays[:n], arrays[n:]))


@functools.lru_cache(maxsize=64)
def idle_cells(system: System) -> frozenset[str]:
    """Those on which no rate depends. A rate may read one label of a state and not another."""
    if not system.axes:
        return frozenset(system.states) - system.functions.rates.reads
    graph = Graph(jax.make_jaxpr(functools.partial(_by_link, system))(*system.example()))
    scalars = (scalar for each in graph.inputs[1 : 1 + len(system.states)] for scalar in each.flat)
    needed = set(graph.needed())
    return frozenset(
        c for c, scalar in zip(system.states.cells, scalars, strict=True) if scalar not in needed
    )


def require_small(system: System, most: int, what: str) -> None:
    """The methods hold dense matrices over the cells."""
    fix = "use fewer labels, as with wider bands of age, or use simulate"
    if (count := system.states.size) > most:
        raise HivjaxError(
            f"the model's states have {count:,} cells, past the limit of {most:,} for {what}; {fix}"
        )
    if (count := len(system.cells.flows)) > _MOST_LINKS:
        raise HivjaxError(
            f"the flows join {count:,} pairs of cells, past the limit of {_MOST_LINKS:,} for {what}; {fix}"
        )


def in_brief(variables: Variables, cells: Iterable[str]) -> list[str]:
    """Names for just these cells, with no labels for an axis that makes no difference: `I`, or `I[FSW]`."""
    chosen = set(cells)
    named = set(map(variable_of, chosen))
    return [text for name, each in variables.items() if name in named for text in _parts(each, chosen)]


def _parts(variable: Variable, chosen: Collection[str]) -> list[str]:
    marks = np.reshape([cell in chosen for cell in variable.cells], variable.sizes)
    is_whole = [np.array_equal(marks.all(axis=i), marks.any(axis=i)) for i in range(marks.ndim)]
    if not (axes := [axis for axis, whole in zip(variable.axes, is_whole, strict=True) if not whole]):
        return [variable.name]
    labels = [str(label) for axis in variable.axes for label in axis.labels]
    is_plain = not any(is_whole) or len(set(labels)) == len(labels)
    texts = [[f"{axis.name}=" * (not is_plain) + str(label) for label in axis.labels] for axis in axes]
    places = np.argwhere(marks.any(axis=tuple(np.flatnonzero(is_whole).tolist())))
    return [f"{variable.name}[{','.join(own[i] for own, i in zip(texts, at, strict=True))}]" for at in places]
