"""Slips that JAX accepts in silence, found in the trace of a model's function."""

from collections.abc import Mapping, Sequence
from typing import Any, cast

from jax.extend.core import ClosedJaxpr, Literal

from hivjax.core.axes import Axis
from hivjax.errors import HivjaxError, warn

_Shapes = Mapping[str, tuple[int, ...]]


def check_indices(what: str, trace: ClosedJaxpr) -> None:
    """JAX reads the last value for an index past the end, so counting from 1 would go unnoticed."""
    fixed: dict[Any, Any] = {}  # JAX tests whether an index is negative, and selects by that test
    for eqn in trace.eqns:
        name, first = eqn.primitive.name, next(iter(eqn.invars), None)
        if name == "lt" and all(isinstance(each, Literal) for each in eqn.invars):
            fixed[eqn.outvars[0]] = cast(Literal, first).val
        elif name == "select_n" and not isinstance(first, Literal) and first in fixed:
            fixed[eqn.outvars[0]] = fixed[first]
        elif name == "dynamic_slice":
            for start, size in zip(eqn.invars[1:], cast(Any, first).aval.shape, strict=True):
                index = start.val if isinstance(start, Literal) else fixed.get(start, 0)
                if size and not -size <= index < size:
                    raise HivjaxError(f"{what} reads index {int(index)} of {size} values; count from 0")


def check_sums(what: str, trace: ClosedJaxpr, states: _Shapes, axes: Sequence[Axis]) -> None:
    """Warn if plain states are added though one lacks an axis of another, and so counts at every label."""
    # A state that each plain sum holds; the others have its axes. The first input is time.
    sums: dict[Any, str] = dict(zip(trace.jaxpr.invars[1:], states, strict=False))
    for eqn in (each for each in trace.eqns if each.primitive.name == "add"):
        terms = [each for each in eqn.invars if not isinstance(each, Literal)]
        if not terms or not all(each in sums for each in terms):
            continue
        names = [sums[each] for each in terms]
        sums[eqn.outvars[0]] = names[0]
        for place, axis in enumerate(axes):
            has = {name: states[name][place : place + 1] > (1,) for name in names}
            if len(set(has.values())) > 1:
                short, full = min(has, key=has.__getitem__), max(has, key=has.__getitem__)
                return warn(
                    f"{what} adds {short} to {full}, but {short} lacks axis {axis.name!r}, so all of it "
                    f"counts at every label; start {short} with the axis, as in {axis.name}(0), "
                    f"or sum first, as in x.{short} + {axis.name}.sum(x.{full})"
                )
