"""The conditions of Pontryagin's principle: the Hamiltonian, the costates and the optimal controls."""

from typing import Any, NamedTuple

import numpy as np
import sympy as sp

from hivjax.compiler.formulas import number
from hivjax.compiler.unevaluated import Max, Min, Piecewise
from hivjax.symbolic.algebra import Allowance, partial
from hivjax.symbolic.equations import Equations, summed_over
from hivjax.symbolic.notation import COSTATE, as_partner, index
from hivjax.symbolic.points import Known
from hivjax.symbolic.shorthand import length, name_of, rewritten, unwrapped
from hivjax.symbolic.values import evaluate

_LEVEL = sp.Symbol("_level")  # stands for a control, or for one cell of it


class Law(NamedTuple):
    """`control` is None with no closed form. If it reads other controls, they hold together."""

    switching: Any  # ∂H/∂u
    control: Any = None
    unbounded: Any = None  # where ∂H/∂u is zero, for a check of a formula that leaves out the bounds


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
        if (form := _as_curve(unwrapped(switching, lambda each: notation.reads(each, [name])), own)) is None:
            return Law(switching)
        rest, scale, curve = form
        ranges = notation.ranges(notation.variables[name].axes)

        def is_positive(*parts: Any) -> bool:
            return all(np.all(evaluate(each, self._known, ranges).value > 0) for each in parts)

        height = _negated(rest) / scale  # of the curve, where ∂H/∂u is zero
        if curve == _LEVEL:
            if is_positive(scale):
                return Law(switching, clipped(height, lower, upper), height)
            at_an_end = bang_bang(rest + scale * (lower + upper) / 2)
            return Law(switching, Piecewise((clipped(height, lower, upper), scale > 0), (at_an_end, True)))
        is_exp = isinstance(curve, sp.exp)
        line, power = (curve.exp, sp.S.One) if is_exp else curve.args
        if not is_exp and line == _LEVEL and lower >= 0 and is_positive(scale, power):
            root = Max(0, height) ** (1 / power)
            return Law(switching, clipped(root, lower, upper), root)
        if not is_exp and line == _LEVEL and power.is_odd and is_positive(scale, power):
            root = sp.sign(height) * abs(height) ** (1 / power)
            return Law(switching, clipped(root, lower, upper), root)
        gradient, ends = partial(line, _LEVEL), [{_LEVEL: each} for each in (lower, upper)]
        if not (is_exp or all(line.xreplace(at) == 0 or is_positive(line.xreplace(at)) for at in ends)):
            return Law(switching)
        turn = -1 if (gradient if is_exp else power).could_extract_minus_sign() else 1
        height = height if turn == 1 else _negated(scale) / rest  # so no log(1 / x), or root of 1 / x
        inverse = turn * sp.log(height) if is_exp else height ** (turn / power)
        root = (inverse - line.xreplace({_LEVEL: 0})) / gradient
        bend, has_root = scale * power * gradient, height > 0
        if is_positive(bend) and (is_positive(scale) or is_positive(-scale)):
            at_an_end = lower if is_positive(scale) else upper
        else:  # as with diminishing returns, where the costates decide whether H is convex
            area: Any = (
                curve if is_exp else sp.log(line) if power == -1 else line ** (power + 1) / (power + 1)
            )
            rise = (
                rest * (upper - lower) + scale * (area.xreplace(ends[1]) - area.xreplace(ends[0])) / gradient
            )
            if rise.has(sp.zoo, sp.nan):
                return Law(switching)
            at_an_end = bang_bang(rise)
            has_root = has_root if is_positive(-rest * power * gradient) else sp.And(has_root, bend > 0)
        return Law(switching, Piecewise((clipped(root, lower, upper), has_root), (at_an_end, True)), root)


def _has_steps(hamiltonian: Any, u: Any) -> bool:
    """A derivative says nothing of a jump."""
    tests = (case.cond for each in hamiltonian.atoms(sp.Piecewise) for case in each.args)
    return any(each.has(u) for each in (*tests, *hamiltonian.atoms(sp.sign, sp.floor, sp.ceiling)))


def _as_curve(slope: Any, u: Any) -> tuple[Any, Any, Any] | None:
    """As `rest + scale * curve`, where the curve is `_LEVEL`, or a power or exponential of a line in it."""
    allowance, height = Allowance(2), sp.Symbol("_height")

    def curves(part: Any) -> set[Any]:
        return {each for each in part.atoms(sp.Pow, sp.exp) if each.has(_LEVEL)}

    def over_one_divisor(part: Any) -> Any:
        """The slope of `u / (k + u)` comes as two terms."""
        return (
            allowance.factored(part) if part.is_Add and curves(part) and not _is_of_costates(part) else part
        )

    slope = slope.xreplace({u: _LEVEL})
    slope = sp.powsimp(slope, combine="exp") if slope.has(sp.Pow) else slope
    for form in (slope, rewritten(slope, over_one_divisor, inside=False)):
        curve = next(iter(found)) if len(found := curves(form)) == 1 else _LEVEL
        straight = form.xreplace({curve: height})
        scale = partial(straight, height)
        if straight.has(_LEVEL, sp.Symbol(name_of(u))) or scale.has(height) or scale == 0:
            continue
        line, power = (curve.exp, sp.S.One) if isinstance(curve, sp.exp) else curve.as_base_exp()
        if not (partial(line, _LEVEL).has(_LEVEL) or power.has(_LEVEL) or curve.has(sp.Symbol(name_of(u)))):
            return straight.xreplace({height: 0}), scale, curve
    return None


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
