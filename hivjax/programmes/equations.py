"""A model's functions, as they are with programmes attached."""

import functools
from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from typing import Any

import jax

from hivjax.core.frozen import Frozen
from hivjax.core.parts import Flow, Named, Rate, Total
from hivjax.core.system import System
from hivjax.programmes.coverage import Purchase
from hivjax.programmes.effects import Affected


@dataclass(frozen=True)
class FundedEquations:
    """They hold no numbers, so equal ones share their traces and their compiled programs."""

    system: System  # without programmes
    purchases: tuple[Purchase, ...]
    affected: tuple[Affected, ...]
    years: float  # in a unit of the model's time

    def fields(self) -> dict[str, Any]:
        """The functions of the funded model."""
        own = self.system.functions
        spending = {each.name: functools.partial(self._spending, each) for each in self.purchases}
        outputs: dict[str, Any] = {name: self._output(each) for name, each in own.outputs.items()}
        if isinstance(cost := outputs.get("programme_cost"), Total):
            outputs["programme_cost"] = Total(*cost.parts, *spending.values())
        outputs |= {f"coverage_{each.name}": each.coverage for each in self.purchases if each.targeted}
        outputs |= {f"unpaid_{each.name}": each.unpaid for each in self.purchases if each.keeps_people_on}
        return {
            "flows": self._flows,
            "outputs": outputs,
            "spending": {name: self._seeing(each) for name, each in own.spending.items()} | spending,
            "running_cost": own.running_cost and self._seeing(own.running_cost),
            "terminal_cost": own.terminal_cost and self._terminal_cost,
        }

    def _flows(self, t: jax.Array, x: Named, u: Named, p: Named) -> dict[str, Flow]:
        system = self.system
        transfers = system.network.transfers(self._results(system.functions.rates, t, x, u, p))
        for each in self.purchases:
            if each.places:
                transfers |= each.places.limited(system, transfers, x, u[each.name] * each.paid_for(p))
        flows = {}
        for name, (rate, shares) in transfers.items():
            flow = system.flows[name]
            flows[name] = replace(flow, rate=rate, move=flow.move and replace(flow.move, shares=shares))
        return flows

    def _spending(self, purchase: Purchase, t: jax.Array, x: Named, u: Named, p: Named) -> jax.Array:
        return u[purchase.name] * purchase.money(p) * self.years

    def _terminal_cost(self, x: Named, p: Named) -> jax.Array:
        """It reads no control, so no programme changes its parameters."""
        cost: Any = self.system.functions.terminal_cost
        return cost(0.0, x, Named("control", (), ()), p)

    def _output(self, output: Frozen | Total) -> Rate | Total:
        if isinstance(output, Total):
            return Total(*(self._seeing(part) if isinstance(part, Frozen) else part for part in output.parts))
        return self._seeing(output)

    def _seeing(self, function: Frozen) -> Rate:
        return functools.partial(self._result, function)

    def _result(self, function: Frozen, *txup: Any) -> jax.Array:
        return self._results(function, *txup)[0]

    def _results(self, function: Frozen, t: jax.Array, x: Named, u: Named, p: Named) -> list[jax.Array]:
        return function.results(t, x, u, self._parameters(function.reads, t, x, u, p))

    def _parameters(self, wanted: Collection[str], t: jax.Array, x: Named, u: Named, p: Named) -> Named:
        """Only the coverages that the `wanted` parameters need are worked out."""
        by_name = {each.name: each for each in self.purchases}
        now: Callable[[str], jax.Array] = functools.cache(lambda name: by_name[name].coverage(t, x, u, p))
        today: Callable[[str], jax.Array] = functools.cache(lambda name: by_name[name].coverage_today(p))
        values = {name: p[name] for name in self.system.parameters}
        for each in self.affected:
            if each.variable.name in wanted:
                values[each.variable.name] = each.value(p, now, today)
        return Named("parameter", list(values), values.values())
