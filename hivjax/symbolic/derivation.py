"""`derive`: the formulas that a paper prints, from a model's flows."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import sympy as sp

from hivjax.compiler.operations import NoFormula
from hivjax.compiler.unevaluated import evaluated
from hivjax.core.model import Model, require_model
from hivjax.errors import HivjaxError
from hivjax.execution.progress import track
from hivjax.services import service
from hivjax.symbolic.chapters import Chapter, chapters, proviso
from hivjax.symbolic.checking import Checker, Verdicts
from hivjax.symbolic.equations import Equations
from hivjax.symbolic.parsing import in_words
from hivjax.symbolic.points import Anywhere
from hivjax.symbolic.pontryagin import Pontryagin
from hivjax.symbolic.shorthand import rewritten, unwrapped
from hivjax.symbolic.threshold import Threshold
from hivjax.symbolic.values import evaluate, stacked

MOST_STATES = 200  # names, however many cells each has
_LEVELS = 7  # of a control, at which the Hamiltonian must be no lower than at its formula


@track("Deriving the formulas")
def derive(model: Model) -> "Derivation":
    """The model's ODEs, R0 and conditions for optimal control, as SymPy expressions.

    Each is checked against the engine's own numbers at random points. What has no closed form is None, and
    `notes` says why.
    """
    if len(require_model(model).states) > MOST_STATES:
        raise HivjaxError(
            f"model {model.name!r} has {len(model.states):,} states, "
            f"past the limit of {MOST_STATES} for formulas; write it with axes"
        )
    try:
        equations = Equations(model)
        points = Anywhere.drawn(equations.notation)
        control = Pontryagin(equations, points.known)
        _confirm(equations, control, points)
    except NoFormula as error:
        raise HivjaxError(f"model {model.name!r} cannot be written as formulas: {error}") from None
    try:
        threshold = Threshold(equations)
    except HivjaxError as error:
        threshold = f"No disease-free state or R0 is given: {error}."
    return Derivation(equations, threshold, control)


class Derivation:
    """Expressions are in the model's own names, `t` and `costate_<state>`, with nothing abbreviated.

    A name with axes is an `IndexedBase`. Its indices are named for the axes, and count their labels from 0.

    Attributes:
        odes: By state, its rate of change.
        disease_free: By state. One with no closed form has None, and stands for that value in `F`, `V` and
            `r0`; its conditions are printed, and there are no elasticities if R0 depends on it. If a rate of
            imported infection is zero only at the model's values, this and R0 hold while it is zero.
        F: The new infections of the next-generation method. With axes it is given in blocks, as `V` is.
        V: That method's transitions.
        infected: What the rows and columns of `F` and `V` are for.
        r0: With the controls at their baselines. `r0_by_strain` has each strain's. With no closed form, the
            next-generation matrix is printed, and up to size 4 its characteristic polynomial.
        elasticities: The sensitivity indices of R0, by parameter.
        hamiltonian: The running cost, discounted, plus each costate times its state's rate of change.
        costates: The costate (adjoint) equations: by state, the rate of change of its costate.
        terminal: The transversality conditions: by state, its costate at the span's end.
        controls: By name, what minimises the Hamiltonian within its bounds. `switching` has each ∂H/∂u.
        constants: The arrays that the model's code holds, by the name that stands for each.
        notes: What is missing, and why.
        chapters: The same formulas as they are printed, with shared parts named.
    """

    def __init__(self, equations: Equations, threshold: Threshold | str, control: Pontryagin) -> None:
        self.notation, self.pontryagin, self.model = equations.notation, control, equations.notation.model
        found = None if isinstance(threshold, str) else threshold
        self.threshold, slopes = found, found and found.slopes
        self.odes = _plain(equations.odes)
        self.disease_free = dict.fromkeys(self.model.states) | _plain(found.disease_free if found else {})
        self.infected, self.F, self.V = (
            (slopes.infected, *map(_plain, slopes[1:])) if slopes else ((), None, None)
        )
        self.r0 = _plain(found and found.r0)
        self.r0_by_strain = _plain(
            {name: each.number for name, each in found.strains.items()} if found else {}
        )
        self.elasticities: dict[str, Any] = {}
        if found and found.elasticities:
            parameters = self.model.system.parameters
            symbols = (symbol for name in parameters for symbol in self.notation.cells(name))
            pairs = zip(parameters.cells, symbols, strict=True)
            self.elasticities = {cell: _plain(found.elasticities.get(each, 0)) for cell, each in pairs}
        self.hamiltonian, self.costates, self.terminal = map(
            _plain, (control.hamiltonian, control.costates, control.terminal)
        )
        self.controls = _plain({name: law.control for name, law in control.laws.items()})
        self.switching = _plain({name: law.switching for name, law in control.laws.items()})
        self.constants = dict(self.notation.tables)
        self.notes = [threshold] if isinstance(threshold, str) else list(threshold.gaps)
        self.notes += [in_words(proviso(found))] if found and found.imports else []
        lacking = {
            "the disease-free value of": self.disease_free if found else {},
            "the R0 of": self.r0_by_strain,
            "the optimal": self.controls,
        }
        self.notes += [
            f"No closed form was found for {what} {name}."
            for what, every in lacking.items()
            for name, each in every.items()
            if each is None
        ]
        self.chapters: list[Chapter] = chapters(
            equations, threshold, control if self.model.system.has_cost else None
        )

    def __repr__(self) -> str:
        return f"<derivation of {self.model.name!r}: {', '.join(each.key for each in self.chapters)}>"

    def check(self, formulas: Mapping[str, Any] | None = None, /, **named: Any) -> Verdicts:
        """Whether your own formulas agree with these, and if not, how they differ.

        Name each `r0`, `r0[strain]` (in a dict), `costate_<state>` or `lambda_<state>` (for that costate's
        rate of change), or for a control (its optimum, with or without `min` and `max`). Give a SymPy
        expression, or text of up to 4,000 characters, which is parsed and never run.

        | text may hold | examples |
        | --- | --- |
        | the model's names, `t` and the costates | `lambda`, `costate_I`, `lambda_I` |
        | the printed shorthands | `N`, `k_I`, `S_u_star`, `R_0_1` |
        | arithmetic | `+ - * /`, and `^` or `**` with exponents up to 64. Write `*` between factors |
        | functions | `exp`, `log`, `ln`, `sqrt`, `sin`, `cos`, `tanh`, `abs`, `min`, `max` |
        | cases | `where(x < y, a, b)` |
        | cells | `I[FSW, acute]`, `I[group, stage - 1]`. A bare `I` is `I[group, stage]` |
        | a label's indicator | `stage[acute]`, which is 1 there and 0 elsewhere |
        | sums | `sum(I, stage)`, `sum(contact[group, j] * S[j], j)` |

        An index past an end reads the label at that end.

        The result is true if all agree. By name, each verdict has `agrees` and `difference`, which is yours
        less the derived formula, before any bounds. An R0 that is right only at the model's own values is
        said to be so, as is one that counts a whole cycle, such as R0² for two sexes. If R0 has no closed
        form, the numbers are compared.
        """
        return Checker(self.notation, self.threshold, self.pontryagin)(formulas, named)

    def latex(self) -> str:
        """A whole document for pdflatex, with the formulas and tables of values, units and sources.

        Names such as `beta`, `eta_C` and `alpha1` become Greek letters with subscripts. A phrase, or a name
        that would look like another, is upright and whole. Costates are λ, unless the model has one. A
        population's size, a force of infection and a state's total rate out get shorthands, as does a part
        too wide for the page. An axis is a free letter, with primes inside sums and a hat for a partner or a
        block's column. Numbers are exact up to nine digits, and otherwise rounded to six. A character with no
        font is given by its number, as in `[U+4E2D]`.
        """
        return service("formulas_latex")(self)

    def _repr_markdown_(self) -> str:
        return service("formulas_markdown")(self.notation, self.chapters)


def _plain(found: Any) -> Any:
    """With no shorthands, and with a number that is no simple fraction as a float."""
    if isinstance(found, dict):
        return {name: _plain(each) for name, each in found.items()}
    if found is None:
        return None
    return rewritten(unwrapped(found), _as_sympy_has_it)


def _as_sympy_has_it(part: Any) -> Any:
    return sp.Float(part) if part.is_Rational and part.q > 10**6 else evaluated(part)


def _confirm(equations: Equations, control: Pontryagin, points: Anywhere) -> None:
    """Points at which the engine's own numbers are not finite prove nothing, and are left out."""
    notation, known = equations.notation, points.known
    at_end = points._replace(t=np.full_like(points.t, notation.model.span[1]))
    expected = points.by_engine() | {"terminal": at_end.by_engine()["terminal"]}

    def cells(formulas: dict[str, Any]) -> Any:
        return stacked(
            [
                evaluate(each, known, notation.ranges(notation.variables[name].axes))
                for name, each in formulas.items()
            ]
        )

    found = {"odes": cells(equations.odes), "hamiltonian": evaluate(control.hamiltonian, known)}
    found |= {"costates": cells(control.costates), "terminal": cells(control.terminal)}
    if control.laws:
        found["switching"] = cells({name: law.switching for name, law in control.laws.items()})
    for what, ours in found.items():
        is_finite = np.isfinite(expected[what].reshape(len(points.t), -1)).all(axis=1)
        if not (is_finite.any() and ours.agrees(expected[what])[is_finite].all()):
            raise NoFormula(
                f"those found for its {what} do not give the engine's numbers; "
                "look for a function with a derivative of its own"
            )
    for name, law in control.laws.items():
        if law.control is not None and not _is_least(points, name, law.control, found["hamiltonian"].size):
            control.laws[name] = law._replace(control=None, unbounded=None)


def _is_least(points: Anywhere, name: str, formula: Any, size: np.ndarray) -> bool:
    """Whether the engine's Hamiltonian is no lower beside the formula's control, or anywhere in its range."""
    notation = points.notation
    bounds, rows = notation.model.controls[name], notation.model.system.controls.rows(name)

    def height(levels: Any) -> np.ndarray:
        u = points.u.copy()
        u[:, rows] = np.clip(levels, bounds.lower, bounds.upper)
        return points._replace(u=u).by_engine()["hamiltonian"]

    best = stacked([evaluate(formula, points.known, notation.ranges(notation.variables[name].axes))]).value
    beside = (best + side * 1e-3 * (bounds.upper - bounds.lower) for side in (-1, 1))
    lowest = np.fmin.reduce(
        [height(each) for each in (*beside, *np.linspace(bounds.lower, bounds.upper, _LEVELS))]
    )
    return not (np.isfinite(lowest) & ~(height(best) <= lowest + 1e-12 * size)).any()
