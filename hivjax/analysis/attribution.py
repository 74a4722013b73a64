"""Who acquires a period's infections, and who passes them on."""

from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from hivjax.core.draws import read_draws
from hivjax.core.model import Model, require_model
from hivjax.core.parts import finite_number
from hivjax.errors import HivjaxError
from hivjax.execution.progress import track
from hivjax.execution.simulate import simulate

ACQUIRED, INFECTIOUSNESS = "new_infections", "infectiousness"
_TOTALS = {"acquired": ACQUIRED, "passed_on": "infections_passed_on"}
_RTOL = 1e-5


def has_groups(model: Model) -> bool:
    """Whether it has a parameter `infectiousness` over one axis, which its new infections have too."""
    system = model.system
    dims = system.parameters[INFECTIOUSNESS].dims if INFECTIOUSNESS in system.parameters else ()
    return len(dims) == 1 and ACQUIRED in system.totals and dims[0] in system.reported[ACQUIRED].dims


@track("Attributing infections")
def infections_by_group(
    model: Model,
    draws: Any = None,
    *,
    years: tuple[float, float],
    threads: int | None = None,
    device: str | None = None,
) -> xr.Dataset:
    """The infections of a period that each group acquires and passes on, over `draw` and the groups' axis.

    The model needs a parameter `infectiousness` over that axis, which multiplies all that a group transmits.
    Controls stay at baseline.

    The result has `acquired`; `passed_on`, straight to another person, if the model has a total
    `infections_passed_on`; and `attributable`, which would not happen if the group passed on none from the
    period's start. That includes onward chains, so the groups' figures overlap. As a share of all infections,
    it is the transmission population attributable fraction (tPAF). `acquired_by_age` and so on are over each
    other axis that new infections have.

    Args:
        years: The first and last year, both included. Year Y ends at time Y.
    """
    if not has_groups(require_model(model)):
        raise HivjaxError(
            f"model {model.name!r} cannot attribute infections; give it a parameter {INFECTIOUSNESS!r} over "
            "the axis of its groups, and multiply each group's infectious people by it"
        )
    if not isinstance(years, tuple | list) or len(years) != 2:
        raise HivjaxError(f"years is {years!r}; give the first and the last, as in (2015, 2024)")
    start, end = finite_number(years[0], "the first year") - 1, finite_number(years[1], "the last year")
    if not model.span[0] <= start < end <= model.span[1]:
        raise HivjaxError(f"give rising years from {model.span[0] + 1:g} to {model.span[1]:g}")
    system, members = model.system, read_draws(model, draws)
    lever = system.parameters[INFECTIOUSNESS]
    totals = {key: name for key, name in _TOTALS.items() if name in system.totals}
    # With no cost and one output time, the past and the period run the same compiled program.
    plain = model.replace(running_cost=None, terminal_cost=None, discount=0)
    options: Any = {"keep": [*model.states, *totals.values()], "threads": threads, "device": device}

    def solve(first: float, last: float, changes: dict[str, np.ndarray]) -> xr.Dataset:
        changed = replace(members, columns=members.columns | changes)
        found = simulate(plain.replace(span=(first, last)), changed, times=[last], rtol=_RTOL, **options)
        return found.isel(time=0, drop=True)

    then = {}
    if start > model.span[0]:
        past = solve(model.span[0], start, {})
        for name, state in system.states.items():
            cells = past[name].values.reshape(len(members), -1).T
            then.update(zip(state.cells, cells.clip(0) if name in system.unsigned else cells, strict=True))
    actual = solve(start, end, then)
    blocked = [solve(start, end, then | {cell: np.zeros(len(members))}) for cell in lever.cells]

    def summed(counts: xr.DataArray, *kept: str) -> xr.DataArray:
        return counts.sum([dim for dim in counts.dims if dim not in ("draw", *kept)], skipna=False)

    (axis,) = lever.dims
    left = xr.concat([summed(each[ACQUIRED]) for each in blocked], axis).assign_coords(lever.coords)
    found = {key: summed(actual[name], axis) for key, name in totals.items()}
    found["attributable"] = summed(actual[ACQUIRED]) - left
    others = (dim for dim in system.reported[ACQUIRED].dims if dim != axis)
    found |= {f"acquired_by_{dim}": summed(actual[ACQUIRED], dim) for dim in others}
    return xr.Dataset(found, attrs={"years": [start + 1, end]}).transpose(..., axis)
