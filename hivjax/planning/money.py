"""Money as a part of the goal, at a willingness to pay, and the money that a plan commits after its end."""

from typing import Any

import numpy as np
import xarray as xr

from hivjax.core.model import Model
from hivjax.core.parts import Total, finite_number
from hivjax.errors import HivjaxError
from hivjax.names import COST
from hivjax.planning.grid import PolicyGrid
from hivjax.planning.limits import Measure, over_plan
from hivjax.programmes import Funded
from hivjax.units import years_in


def at_willingness_to_pay(grid: PolicyGrid, goal: Measure, willingness_to_pay: Any) -> Measure:
    """The goal plus the money spent, in the goal's units: the net health benefit, with its sign turned.

    Money counts over the same time as the goal, and is discounted if the goal is. After the plan it includes
    the people who stay in the places that the plan added, or their years of health would come for nothing.
    """
    if willingness_to_pay is None:
        return goal
    if (price := finite_number(willingness_to_pay, "willingness_to_pay")) <= 0:
        raise HivjaxError(
            f"willingness_to_pay is {price:g}; give the most to pay for one unit of the objective, above zero"
        )
    if not grid.model.spending:
        raise HivjaxError(
            f"model {grid.model.name!r} has no spending to set against willingness_to_pay; "
            "give it spending={control: cost}, and keep money out of its running_cost"
        )
    if goal.name == COST or goal.name.startswith("spending_"):
        raise HivjaxError(
            f"willingness_to_pay prices health, but the plan minimises {goal.name}; leave it out"
        )
    if goal.cells is not None:
        return goal._replace(plus=(over_plan(grid, COST), 1 / price))
    system = grid.future.system
    unpaid = _unpaid_outputs(grid.model) if grid.end < grid.future.span[1] else {}

    def present_value(t: Any, x: Any, u: Any, p: Any) -> Any:
        extra = (years * system.as_rate(name, t, x, u, p) for name, years in unpaid.items())
        return system.discounted(t, sum(extra, system.as_rate(COST, t, x, u, p)))

    cells = grid.add_output("discounted_cost", Total(present_value))
    return goal._replace(
        plus=(Measure(cells.variable.name, cells, grid.future.span[1], grid.start), 1 / price)
    )


def with_unpaid(result: xr.Dataset, model: Model, end: float) -> xr.Dataset:
    """With `programme_cost` raised, after the plan's `end`, by the people who stay in the places it added.

    Their cost is joined by straight lines between the result's times, so it is high if they leave quickly.
    The report states this cost, and `[economics]` adds it. Nobody enters until those places have emptied.
    """
    times = result["time"].values
    lengths = xr.DataArray(np.diff(times, prepend=times[0]) * (times > end), {"time": times}, "time")
    for name, years in _unpaid_outputs(model).items():
        mean = (result[name] + result[name].shift(time=1, fill_value=0)) / 2
        cost = (result[COST] + years * lengths * mean).transpose(*result[COST].dims)
        result = result.assign({COST: result[COST].copy(data=cost.values)})
    return result


def _unpaid_outputs(model: Model) -> dict[str, float]:
    """They are yearly, so each comes with the years in a unit of the model's time."""
    funded = model.programmes if isinstance(model.programmes, Funded) else {}
    return {f"unpaid_{name}": years_in(model.time_unit) for name in funded if funded[name].keeps_people_on}
