"""Checking a user's own R0, costate equations and controls against the derived ones."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import sympy as sp

from hivjax.compiler.formulas import number
from hivjax.errors import HivjaxError, suggest
from hivjax.services import service
from hivjax.symbolic.chapters import Chapter, Formula, Sentence, Slope
from hivjax.symbolic.disease_free import starred
from hivjax.symbolic.mistakes import Trial, mistake
from hivjax.symbolic.notation import COSTATE, Notation
from hivjax.symbolic.parsing import Parser, in_words
from hivjax.symbolic.points import Anywhere
from hivjax.symbolic.pontryagin import Pontryagin, clipped
from hivjax.symbolic.shorthand import length, unwrapped
from hivjax.symbolic.threshold import Threshold
from hivjax.symbolic.values import Values, evaluate

_SCALES = 10.0 ** np.arange(-12, 12.1, 0.5)  # of the costates, tried to bring a control inside its bounds
_LONGEST_CYCLE = 4  # of groups that each infect only the next
_LONGEST_SAID = 60  # symbols in a difference that is worth reading


class Verdict(NamedTuple):
    """`difference` is yours less the derived formula: 0 if they agree, and None with no closed form."""

    agrees: bool
    reason: Sentence = ()
    difference: Any = sp.S.Zero
    derived: Formula | None = None

    def sentence(self, name: str) -> Sentence:
        if self.agrees:
            return (f"Your {name} agrees.",)
        is_short = self.difference is not None and length(self.difference) <= _LONGEST_SAID
        less = (" Yours less the derived one is ", self.difference, ".") if is_short else ()
        return f"Your {name} does not agree: ", *self.reason, ".", *less


class Verdicts(dict[str, Verdict]):
    """By the name that each formula was given under. It is true if all agree."""

    def __init__(self, notation: Notation, found: Mapping[str, Verdict]) -> None:
        super().__init__(found)
        self._notation = notation

    def __bool__(self) -> bool:
        return all(each.agrees for each in self.values())

    def said(self, name: str) -> str:
        return in_words(self[name].sentence(name))

    def chapter(self) -> Chapter:
        items: list[Any] = []
        for name, each in self.items():
            items.append(each.sentence(name))
            items += [("The derived one is",), each.derived] if each.derived and not each.agrees else []
        return Chapter("check", "Your formulas", items)

    def __repr__(self) -> str:
        return "\n".join(map(self.said, self))

    def _repr_markdown_(self) -> str:
        return service("formulas_markdown")(self._notation, [self.chapter()])


class Checker:
    def __init__(self, notation: Notation, threshold: Threshold | None, control: Pontryagin) -> None:
        self._notation, self._threshold, self._control = notation, threshold, control
        self._points = Anywhere.drawn(notation)

    def __call__(self, formulas: Mapping[str, Any] | None, named: Mapping[str, Any]) -> Verdicts:
        if not isinstance(formulas, Mapping | None) or not (formulas := {**(formulas or {}), **named}):
            raise HivjaxError("there is nothing to check; name each formula, as in check(r0='beta / mu')")
        strains = [each.name for each in self._threshold.roles.strains] if self._threshold else []
        checks: dict[str, Any] = dict.fromkeys(("r0", "R0"), (self._r0, None))
        checks |= {f"r0[{each}]": (self._r0, each) for each in strains}
        for prefix in (COSTATE, "lambda_"):
            checks |= {prefix + state: (self._costate, state) for state in self._notation.model.states}
        checks |= {name: (self._law, name) for name in self._control.laws}
        found, parser = {}, Parser(self._notation)
        for name, given in formulas.items():
            if name not in checks:
                raise HivjaxError(f"there is no formula {name!r} to check; {suggest(name, checks)}")
            check, which = checks[name]
            try:
                found[name] = check(parser.read(given), which)
            except HivjaxError as error:
                raise HivjaxError(f"cannot check your {name}: {error}") from None
        return Verdicts(self._notation, found)

    def _trial(self, yours: Any, known: Any, name: str | None) -> Trial:
        """The formula may have the indices of `name`, and no others."""
        notation = self._notation
        ranges = notation.ranges(notation.variables[name].axes if name else ())
        for each in notation.indices_in(yours):
            if each not in ranges:
                raise HivjaxError(
                    f"it still varies by {each}; write sum(..., {each}), or name a label in square brackets"
                )
        for each in sorted(yours.atoms(sp.Symbol), key=str):
            if each.name.startswith(COSTATE) and each.name not in known:
                raise HivjaxError(f"it reads {each}; R0 has no costates")
        return Trial(known, ranges)

    def _r0(self, yours: Any, strain: str | None) -> Verdict:
        """A state stands for its disease-free value, and a control for its baseline."""
        if (threshold := self._threshold) is None:
            raise HivjaxError("the model has no R0; the derivation's notes say why")
        trial, numbers = self._trial(yours, threshold.points.known(), None), threshold.points.found["numbers"]
        names = [each.name for each in threshold.roles.strains]
        expected = numbers.max(axis=1) if strain is None else numbers[:, names.index(strain)]
        own = threshold.strains.get(strain or "")
        derived = threshold.r0 if strain is None else own and own.number
        if derived is not None:
            yours = self._at_disease_free(yours, threshold)
            verdict = _compared(yours, derived, trial, Formula(derived, derived.body))
            is_timed = self._notation.reads(derived, [self._notation.t.name])
            return verdict if verdict.agrees else _with_nearness(verdict, yours, derived, trial, is_timed)
        found = trial.values(yours).value
        if (agrees := Values(expected, expected).agrees(found, 1e-7)).all():
            return Verdict(True)
        at = int(np.argmin(agrees))
        place = "at other values near the model's" if at else "at the model's own values"
        return Verdict(False, (f"{place} it gives {found[at]:.7g}, and R0 is {expected[at]:.7g}",), None)

    def _at_disease_free(self, yours: Any, threshold: Threshold) -> Any:
        model = self._notation.model
        values = {name: number(each.baseline) for name, each in model.controls.items()}
        values |= {name: each for name, each in threshold.disease_free.items() if isinstance(each, sp.Expr)}
        rule = {sp.Symbol(name): each for name, each in values.items() if not self._notation.axes[name]}
        return unwrapped(yours, lambda each: each.has(*rule)).xreplace(rule) if rule else yours

    def _costate(self, yours: Any, state: str) -> Verdict:
        notation, derived = self._notation, self._control.costates[state]
        shown = Formula(Slope(notation.costate(state), notation.t), derived)
        return _compared(yours, derived, self._trial(yours, self._points.known, state), shown)

    def _law(self, yours: Any, name: str) -> Verdict:
        law, u = self._control.laws[name], self._notation.symbols[name]
        if law.control is None:
            raise HivjaxError("the control has no closed form to compare it with; see its switching function")
        trial, shown = (
            self._trial(yours, self._across_bounds(name), name),
            Formula(starred(u, u), law.control),
        )
        bounds = self._notation.model.controls[name]
        lower, upper, inner = number(bounds.lower), number(bounds.upper), _unclipped(yours)
        if trial.same(yours if inner is not yours else clipped(yours, lower, upper), law.control):
            # Where no point is inside the bounds, they would hide a wrong factor.
            levels = trial.values(law.control).value
            if law.unbounded is None or ((bounds.lower < levels) & (levels < bounds.upper)).any():
                return Verdict(True)
        if law.unbounded is None:
            return _compared(yours, law.control, trial, shown)
        if not trial.same(inner, law.unbounded):
            return _compared(inner, law.unbounded, trial, shown)
        if (
            inner is yours
            or trial.same(yours, law.unbounded)
            or trial.same(yours, clipped(law.unbounded, lower, upper))
        ):
            return Verdict(True)
        return Verdict(False, ("its bounds should be ", lower, " and ", upper), yours - law.control, shown)

    def _across_bounds(self, name: str) -> Any:
        """The usual points, and each again with its costates scaled to put the control between its bounds."""
        points, notation = self._points, self._notation
        bounds, ranges = notation.model.controls[name], notation.ranges(notation.variables[name].axes)

        def inside(scale: float) -> np.ndarray:
            known = points._replace(costates=scale * points.costates).known
            levels = evaluate(self._control.laws[name].control, known, ranges).value.reshape(
                len(points.t), -1
            )
            return ((bounds.lower < levels) & (levels < bounds.upper)).sum(axis=1)

        # The largest such scale, since at the smallest the costates would hardly count.
        best = _SCALES[::-1][np.argmax([inside(each) for each in _SCALES[::-1]], axis=0)]
        repeated = [np.concatenate([each] * 3) for each in points[1:-1]]
        scales = np.concatenate([np.ones_like(best), best, 1e3 * best])
        return Anywhere(notation, *repeated, np.tile(points.costates, (3, 1)) * scales[:, None]).known  # type: ignore


def _compared(yours: Any, derived: Any, trial: Trial, shown: Formula) -> Verdict:
    return (
        Verdict(True)
        if trial.same(yours, derived)
        else Verdict(False, *mistake(yours, derived, trial), shown)
    )


def _with_nearness(verdict: Verdict, yours: Any, r0: Any, trial: Trial, is_timed: bool) -> Verdict:
    """Authors often count a whole cycle of infection, or take a parameter's value for granted."""
    for power in range(2, _LONGEST_CYCLE + 1):
        if trial.same(yours, r0**power):
            reason = (
                "it is ",
                r0**power,
                ", which counts a whole cycle of infection and has the same threshold",
            )
            return verdict._replace(reason=reason)
    if trial._replace(known={name: each[:1] for name, each in trial.known.items()}).same(yours, r0):
        where = "the model's own values" + " and first time" * is_timed
        return verdict._replace(reason=(f"it is right at {where}, but at others ", *verdict.reason))
    return verdict


def _unclipped(expression: Any) -> Any:
    if isinstance(expression, sp.Min | sp.Max):
        others = [each for each in expression.args if not each.is_number]
        return _unclipped(others[0]) if len(others) == 1 else expression
    return expression
