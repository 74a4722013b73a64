"""The conditions of Pontryagin's principle: the Hamiltonian, the costates and the optimal controls."""

from typing import Any, NamedTuple

import numpy as np
import sympy as sp

from hivjax.compiler.formulas import number
from hivjax.compiler.unevaluated import Max, Min, Piecewise
from hivjax.symbolic.algebra import partial
from hivjax.symbolic.equations import Equations, summed_over
from hivjax.symbolic.notation import COSTATE, as_partner, index
from hivjax.symbolic.points import Known
from hivjax.symbolic.shorthand import length, unwrapped
from hivjax.symbolic.values import evaluate


class Law(NamedTuple):
    """`control` is None with no closed form. If it reads other controls, they hold together."""

    switching: Any  # ∂H/∂u
    control: Any = None
    unbounded: Any = None  # where ∂H/∂u is zero, if the Hamiltonian is convex in the control


class Pontryagin:
    """Each derivative is taken flow by flow, as `∂rate × (λ entered - λ left)`."""

    def __init__(self, equations: Equations, known: Known) -> None:
        self._equations, self._known = equations, known
        notation, system = equations.notation, equations.system
        self.hamiltonian = equations.running_cost
        for state, change in equations.odes.items():
            limits = [
                (i, 0, size - 1) for i, size in notation.ranges(system.states[state].axes).items() if size > 1
            ]
            term = notation.costate(state) * change
            self.hamiltonian += sp.Sum(term, *limits) if limits else term
        self._rates: dict[tuple[Any, Any], Any] = {}
        for name, rate in equations.rates.items():
            key = equations.worth(name), equations.axes[name]
            self._rates[key] = self._rates.get(key, 0) + rate
        self.costates = {state: self._slope(state, -1) for state in system.states}
        self.terminal = {
            state: self._by(state, lambda x: partial(equations.terminal_cost, x)) for state in system.states
        }
        self.laws = {name: self._law(name) for name in system.controls}

    def _by(self, name: str, derivative: Any) -> Any:
        """It is taken by the partner's cell, since the own index may be one that is summed over."""
        axes = self._equations.notation.variables[name].axes
        found = derivative(as_partner(self._equations.notation.symbols[name], axes))
        return found.xreplace({index(axis.partners): index(axis) for axis in axes if len(axis) > 1})

    def _slope(self, name: str, sign: int) -> Any:
        def derivative(x: Any) -> Any:
            terms = [sign * partial(self._equations.running_cost, x)]
            for (worth, axes), rate in self._rates.items():
                slope = partial(rate, x)
                slope = (
                    min(slope, sp.factor_terms(slope, clear=False), key=length)
                    if slope.is_Add and not axes
                    else slope
                )
                turn = -1 if slope.could_extract_minus_sign() and not slope.is_Add else 1
                terms.append(summed_over((turn * slope) * (turn * sign * worth), axes))
            return sp.Add(*terms)

        return self._by(name, derivative)

    def _law(self, name: str) -> Law:
        notation, switching = self._equations.notation, self._slope(name, 1)
        control = notation.model.controls[name]
        lower, upper = number(control.lower), number(control.upper)

        def bang_bang(slope: Any) -> Any:
            return Piecewise((upper, slope < 0), (lower, True))

        own = notation.symbols[name]
        if _has_steps(self.hamiltonian, sp.Symbol(name)):
            return Law(switching)
        if not notation.reads(switching, [name]):
            return Law(switching, bang_bang(switching))
        if (
            form := _as_power(unwrapped(switching, lambda each: notation.reads(each, [name])), own, name)
        ) is None:
            return Law(switching)
        rest, scale, power = form
        ranges = notation.ranges(notation.variables[name].axes)
        is_convex = all(np.all(evaluate(each, self._known, ranges).value > 0) for each in (scale, power))
        root = _negated(rest) / scale
        if power == 1 and not is_convex:
            at_an_end = bang_bang(rest + scale * (lower + upper) / 2)
            return Law(switching, Piecewise((clipped(root, lower, upper), scale > 0), (at_an_end, True)))
        if power != 1 and not (is_convex and lower >= 0):
            return Law(switching)
        root = root if power == 1 else Max(0, root) ** (1 / power)
        return Law(switching, clipped(root, lower, upper), root)


def _has_steps(hamiltonian: Any, u: Any) -> bool:
    """A derivative says nothing of a jump."""
    tests = (case.cond for each in hamiltonian.atoms(sp.Piecewise) for case in each.args)
    return any(each.has(u) for each in (*tests, *hamiltonian.atoms(sp.sign, sp.floor, sp.ceiling)))


def _as_power(slope: Any, u: Any, name: str) -> tuple[Any, Any, Any] | None:
    """As `rest + scale * u ** power`, if it can be."""
    level, raised = sp.Symbol("_level"), sp.Symbol("_raised")
    slope = (
        sp.powsimp(slope.xreplace({u: level}), combine="exp")
        if slope.has(sp.Pow)
        else slope.xreplace({u: level})
    )
    powers = {each.exp for each in slope.atoms(sp.Pow) if each.base == level}
    power = powers.pop() if len(powers) == 1 else sp.S.One
    line = slope.xreplace({level**power: raised})
    scale = partial(line, raised)
    if line.has(level, sp.Symbol(name)) or scale.has(raised) or scale == 0:
        return None
    return line.xreplace({raised: 0}), scale, power


def clipped(value: Any, lower: Any, upper: Any) -> Any:
    return Min(upper, Max(lower, value))


def _negated(total: Any) -> Any:
    """With each term's sign inside its difference of costates, where it has one."""

    def negated(term: Any) -> Any:
        factors = sp.Mul.make_args(term)
        for each in factors:
            if (
                each.is_Add
                and len(each.args) == 2
                and not term.could_extract_minus_sign()
                and _is_of_costates(each)
            ):
                return sp.Mul(-each, *(other for other in factors if other is not each))
        return -term

    return sp.Add(*map(negated, sp.Add.make_args(total)))


def _is_of_costates(expression: Any) -> bool:
    return any(each.name.startswith(COSTATE) for each in expression.atoms(sp.Symbol))
