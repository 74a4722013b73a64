"""Money as a part of the goal, at a willingness to pay."""

from typing import Any

from hivjax.core.parts import Total, finite_number
from hivjax.errors import HivjaxError
from hivjax.planning.grid import PolicyGrid
from hivjax.planning.limits import COST, Measure, over_plan


def at_willingness_to_pay(grid: PolicyGrid, goal: Measure, willingness_to_pay: Any) -> Measure:
    """The goal plus the money spent, in the goal's units: the net health benefit, with its sign turned.

    Money counts over the same time as the goal, and is discounted if the goal is.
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

    def present_value(t: Any, x: Any, u: Any, p: Any) -> Any:
        return system.discounted(t, system.as_rate(COST, t, x, u, p))

    cells = grid.add_output("discounted_cost", Total(present_value))
    return goal._replace(
        plus=(Measure(cells.variable.name, cells, grid.future.span[1], grid.start), 1 / price)
    )
