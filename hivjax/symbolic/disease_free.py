"""The disease-free state in closed form, with the engine's numbers to choose among roots and guards."""

from collections.abc import Callable, Collection, Iterable
from typing import Any

import numpy as np
import sympy as sp

from hivjax.analysis.guards import STEP
from hivjax.analysis.roles import Roles
from hivjax.compiler.formulas import number
from hivjax.compiler.operations import NoFormula
from hivjax.core.infection import onward, spread
from hivjax.symbolic import linear
from hivjax.symbolic.algebra import Allowance, by_greatest, partial
from hivjax.symbolic.equations import Equations
from hivjax.symbolic.naming import is_headcount
from hivjax.symbolic.points import AtDiseaseFree
from hivjax.symbolic.shorthand import STAR, Shorthand, length, name_of, rewritten, unwrapped
from hivjax.symbolic.values import evaluate

_SHORT = 3  # symbols in a value that is written out wherever it is used
_TOLERANCE = 1e-7


class Neighbourhood:
    """Formulas near the disease-free state, with controls at their baselines."""

    def __init__(self, equations: Equations, roles: Roles, points: AtDiseaseFree) -> None:
        self.equations, self.notation, self.roles, self.points = equations, equations.notation, roles, points
        model = self.notation.model
        self._baselines = {name: number(each.baseline) for name, each in model.controls.items()}
        self.is_one_sided = False
        self.fillable = [cell for cell in roles.free if cell not in (*roles.idle, *roles.infected)]

    def simplified(self, expression: Any) -> Any:
        """With each guard on the side that it takes as the first few cases arrive."""
        notation, states = self.notation, self.notation.model.states

        def rule(part: Any) -> Any:
            if part.is_Symbol or isinstance(part, sp.Indexed):
                return self._baselines.get(name_of(part), part)
            if isinstance(part, Shorthand):
                defined = notation.glossary.definitions.get(part.name)
                return part.body if defined and notation.reads(defined, self._baselines) else part
            if isinstance(part, sp.Max | sp.Min) and notation.reads(part, states):
                return rewritten(by_greatest(part, lambda each: each), rule)
            if isinstance(part, sp.Abs | sp.sign) and notation.reads(part, states):
                sign = 1 if self._holds(sp.Gt(part.args[0], 0)) else -1
                return sign * part.args[0] if isinstance(part, sp.Abs) else sp.S(sign)
            return sp.S(self._holds(part)) if part.is_Relational and notation.reads(part, states) else part

        return rewritten(expression, rule)

    def _holds(self, test: Any) -> bool:
        """Points at which it comes out otherwise than at the model's own values are dropped."""
        found, axes = (
            self.points.found,
            filter(None, map(self.notation.axis_along, self.notation.indices_in(test))),
        )
        ranges = dict(zip(self.notation.indices_in(test), map(len, axes), strict=True))
        rising = found["seed"] + 1e-6
        near, further = (
            evaluate(test.lhs - test.rhs, self.points.known(found["x"] + step * rising), ranges).value
            for step in (STEP, 1e-9 * found["x"].max())
        )
        gap = np.where(near == 0, further, near).reshape(len(near), -1)
        holds = evaluate(test.func(sp.Symbol("gap"), 0), {"gap": gap.ravel()}).value.reshape(gap.shape) > 0
        if not (holds[0] == holds[0, 0]).all():
            raise NoFormula("a guard is on one side at some labels, and on the other at others")
        self.points.keep((holds == holds[0, 0]).all(axis=1))
        self.is_one_sided = True
        return bool(holds[0, 0])

    def at(self, expression: Any, value_of: Callable[[Any], Any]) -> Any:
        """With each state's value, where a sum of several keeps its name and gains a star."""
        notation = self.notation

        def rule(part: Any) -> Any:
            if part.is_Symbol or isinstance(part, sp.Indexed):
                return value_of(part) if name_of(part) in notation.model.states else part
            if isinstance(part, Shorthand):
                defined = notation.glossary.definitions.get(part.name)
                if defined and notation.reads(defined, notation.model.states):
                    is_sum = is_headcount(notation, defined.body) and part.body.is_Add
                    return starred(part, part.body) if is_sum else part.body
            return sp.S.Zero if isinstance(part, sp.Sum) and part.function == 0 else part

        found = rewritten(expression, rule)
        if found.has(sp.nan, sp.zoo, sp.oo, -sp.oo):
            raise NoFormula("a rate is 0 / 0 with nobody infected")
        return found

    def at_unknown(self, expression: Any, empty: Collection[str]) -> Any:
        """With a star for each state that is not `empty`."""
        return self.at(
            self.simplified(expression), lambda x: sp.S.Zero if name_of(x) in empty else starred(x, x)
        )


def staying_empty(
    empty: Collection[str], fillable: Iterable[str], gain: Callable[[str, Collection[str]], Any]
) -> set[str]:
    """Those that are empty at any values, and not only while some parameter is zero."""
    found = set(empty)
    while filled := {each for each in fillable if each in found and gain(each, found) != 0}:
        found -= filled
    return found


def starred(x: Any, body: Any) -> Shorthand:
    return Shorthand(name_of(x) + STAR, body, *getattr(x, "indices", ()))


class SteadyCells:
    """Cell by cell.

    Attributes:
        values: By cell's symbol. One with no closed form is a starred name for that symbol.
        conditions: What those must make zero.
        imports: Rates of infection that are zero only at the model's own values.
    """

    def __init__(self, near: Neighbourhood, allowance: Allowance) -> None:
        self._near, self._allowance, roles, notation = near, allowance, near.roles, near.notation
        symbols = [cell for state in notation.model.states for cell in notation.cells(state)]
        self.symbols = dict(zip(roles.cells.states, symbols, strict=True))
        self.links = {name: near.simplified(rate) for name, rate in near.equations.links.items()}
        self.conditions: dict[Any, Any] = {}
        is_empty = (near.points.found["x"] == 0).all(axis=0)
        empty = staying_empty(
            [cell for cell, each in zip(self.symbols, is_empty, strict=True) if each],
            near.fillable,
            self._net,
        )
        self.values = {each: sp.S.Zero for cell, each in self.symbols.items() if cell in empty}
        unknown = [cell for cell in self.symbols if cell not in empty]
        nets = {self.symbols[cell]: self._net(cell, empty) for cell in unknown}
        if near.points.found["growing"][0]:
            people = [
                self.symbols[cell] for cell in unknown if cell in roles.people and cell not in roles.idle
            ]
            growth = allowance.factored(sp.Add(*(nets[each] for each in people)) / sp.Add(*people))
            nets |= {each: nets[each] - growth * each for each in people}
        needs = np.array([[net.has(other) for other in nets] for net in nets.values()], bool)
        for block in linear.blocks(needs) if nets else ():
            own = [list(nets)[i] for i in block]
            self._solve({each: nets[each].xreplace(self.values) for each in own})
        entering = (name for name, flow in roles.cells.flows.items() if flow.target in roles.carriers)
        self.imports = [rate for name in entering if (rate := self.at(self.links[name])) != 0]

    def at(self, expression: Any) -> Any:
        return self._near.at(expression, self.values.__getitem__)

    def _net(self, cell: str, empty: Collection[str]) -> Any:
        zeros = {self.symbols[each]: sp.S.Zero for each in empty}
        flows = self._near.roles.cells.flows.items()
        ends = (
            (name, (flow.target == cell) - (flow.source == cell))
            for name, flow in flows
            if not flow.infection
        )
        net = sp.Add(*(sign * self.links[name] for name, sign in ends if sign))
        return self._near.at(
            unwrapped(net, lambda each: each.has(*self.symbols.values())), lambda x: zeros.get(x, x)
        )

    def _solve(self, nets: dict[Any, Any]) -> None:
        rows = [list(self.symbols.values()).index(each) for each in nets]
        points = self._near.points
        try:
            for found in self._candidates(nets, rows):
                numbers = (evaluate(each, points.known()) for each in found)
                if all(
                    each.agrees(points.found["x"][:, row], _TOLERANCE).all()
                    for each, row in zip(numbers, rows, strict=True)
                ):
                    tidied = (self._allowance.tidied(unwrapped(each, _is_starred)) for each in found)
                    shortest = map(lambda a, b: min(a, b, key=length), tidied, found)
                    self.values |= {
                        x: each if length(each) <= _SHORT else starred(x, each)
                        for x, each in zip(nets, shortest, strict=True)
                    }
                    return
        except NoFormula:
            pass
        self.values |= {each: starred(each, each) for each in nets}
        self.conditions |= {each: net.xreplace(self.values) for each, net in nets.items()}

    def _candidates(self, nets: dict[Any, Any], rows: list[int]) -> Iterable[list[Any]]:
        own, allowance = list(nets), self._allowance
        losses = sp.Matrix([[-partial(net, each) for each in own] for net in nets.values()])
        if losses.has(*own):
            losses = losses.applyfunc(allowance.factored)
        if not losses.has(*own):
            gains = [
                allowance.tidied(net + losses.row(i).dot(sp.Matrix(own)))
                for i, net in enumerate(nets.values())
            ]
            gains = [each.xreplace(dict.fromkeys(own, 0)) for each in gains]
            if any(each != 0 for each in gains):
                yield linear.cramer(losses, gains)
            # What is conserved keeps its starting size, or its share of that.
            yield linear.cramer(
                sp.Matrix.vstack(losses[:-1, :], sp.ones(1, len(own))), [*gains[:-1], self._total(rows)]
            )
        elif len(own) == 1:
            yield from ([root] for root in allowance.attempt(lambda: _roots(nets[own[0]], own[0]), []))

    def _total(self, rows: list[int]) -> Any:
        near = self._near
        size = near.points.found["x"][:, rows].sum(axis=1)
        if np.ptp(size) <= _TOLERANCE * size[0]:
            total = number(float(f"{size[0]:.12g}"))
        else:
            total = self._allowance.tidied(self._starting_size([list(self.symbols)[row] for row in rows]))
        if not total.is_number and (len(rows) == 1 or length(total) == 1):
            return total
        return near.notation.shorthand(near.notation.glossary.free("N P", "0"), total)

    def _starting_size(self, cells: list[str]) -> Any:
        """With all who move into these cells, and their share of the infected, who are put back."""
        roles = self._near.roles
        starts = dict(zip(self.symbols, self._near.equations.starts, strict=True))
        flows, infected = roles.cells.flows.values(), set(roles.infected)
        healthy = [each for each in flows if each.source and each.source not in infected]
        active = (each for each in healthy if not each.infection and each.source not in roles.idle)
        own = spread(cells, onward((each.target, each.source) for each in active if each.target))
        further = onward((each.source, each.target) for each in flows if each.source in infected)
        further = {cell: [each for each in ends if each in infected] for cell, ends in further.items()}
        entered = onward((each.source, each.target) for each in healthy if each.infection)
        reached = {source: spread(targets, further) for source, targets in entered.items() if source}
        total = sp.Add(*(starts[cell] for cell in own))
        for cell in infected:
            weights = {source: starts[source] for source, each in reached.items() if cell in each}
            if sp.Add(*weights.values()) == 0:
                weights = dict.fromkeys(weights, sp.S.One)
            if (ours := sp.Add(*(each for source, each in weights.items() if source in own))) != 0:
                total += starts[cell] * ours / sp.Add(*weights.values())
        return total


def _is_starred(shorthand: Shorthand) -> bool:
    return shorthand.name.endswith(STAR)


def _roots(net: Any, x: Any) -> list[Any]:
    """Of each factor of its numerator that is a line or a parabola in `x`."""
    found = []
    numerator: Any = sp.factor(sp.numer(sp.together(net)))
    for factor in sp.Mul.make_args(numerator):
        base: Any = factor.as_base_exp()[0]
        slope = partial(base, x)
        a, b, c = partial(slope, x) / 2, slope.xreplace({x: 0}), base.xreplace({x: 0})
        if slope != 0 and not a.has(x):
            b = sp.factor_terms(b, clear=False)
            found += (
                [-c / b] if a == 0 else [(side * sp.sqrt(b**2 - 4 * a * c) - b) / (2 * a) for side in (1, -1)]
            )
    return found
