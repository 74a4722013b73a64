"""The disease-free state, F, V, R0 and its elasticities, each checked against the engine."""

from typing import Any, NamedTuple

import numpy as np
import sympy as sp

from hivjax.analysis import next_generation
from hivjax.analysis.roles import find_roles
from hivjax.compiler.operations import NoFormula
from hivjax.compiler.unevaluated import Max
from hivjax.core.draws import read_draws
from hivjax.names import variable_of
from hivjax.symbolic.algebra import Allowance
from hivjax.symbolic.disease_free import Neighbourhood, SteadyCells, staying_empty
from hivjax.symbolic.elasticities import elasticities
from hivjax.symbolic.equations import Equations
from hivjax.symbolic.next_generation import Linearisation, NextGeneration, slopes_by_cell, slopes_by_state
from hivjax.symbolic.notation import index
from hivjax.symbolic.points import AtDiseaseFree
from hivjax.symbolic.shorthand import unwrapped
from hivjax.symbolic.values import Values, evaluate, evaluate_matrix

MOST_CELLS, _MOST_LINKS = 80, 800  # for closed forms
_SIMPLIFICATIONS = 12
_TOLERANCE, _OF_SLOPES = 1e-7, 1e-5


class StrainNumber(NamedTuple):
    """A strain's. `number` is a `Shorthand`, or None if it has no closed form."""

    generation: NextGeneration
    number: Any


class Threshold:
    """Whatever has no formula is None or empty, and `gaps` says why.

    Attributes:
        disease_free: By state. With axes, one formula for all its cells, or else an array of them.
        conditions: What the disease-free state makes zero, where it has no closed form.
        imports: Rates of infection with nobody infected, which are zero only at the model's own values.
    """

    def __init__(self, equations: Equations) -> None:
        self.equations, self.notation, model = equations, equations.notation, equations.notation.model
        self._of_equations = set(self.notation.glossary.definitions)
        self.roles = find_roles(model, read_draws(model, None))
        self.points = AtDiseaseFree(self.notation, self.roles)
        if self.points.fault != next_generation.FINE:
            raise NoFormula(next_generation.REASONS[self.points.fault])
        self.near = Neighbourhood(equations, self.roles, self.points)
        self.steady: SteadyCells | None = None
        self.slopes: Linearisation | None = None
        self.r0: Any = None
        self.disease_free: dict[str, Any] = {}
        self.conditions: list[Any] = []
        self.imports: list[Any] = []
        self.strains: dict[str, StrainNumber] = {}
        self.elasticities: dict[Any, Any] = {}
        self.gaps: list[str] = []
        for what, step in (
            ("F and V", self._by_states),
            ("R0", self._by_cells),
            ("the elasticities", self._indices),
        ):
            try:
                step()
            except NoFormula as error:
                self.gaps.append(f"No formula is given for {what}: {error}.")

    def _by_states(self) -> None:
        """With axes, if each state's cells are all alike in their part."""
        system, carriers = self.equations.system, set(self.roles.carriers)
        infected = list(dict.fromkeys(map(variable_of, self.roles.carriers)))
        if not system.axes or not all(
            cell in carriers for state in infected for cell in system.states[state].cells
        ):
            return
        x = self.points.found["x"]
        empty = staying_empty(
            [state for state in system.states if not x[:, system.states.rows(state)].any()],
            set(map(variable_of, self.near.fillable)),
            lambda state, empty: self.near.at_unknown(self.equations.odes[state], empty),
        )
        slopes = slopes_by_state(self.near, infected, empty)
        cells = [cell for state in slopes.infected for cell in system.states[state].cells]
        self._confirm_slopes(cells, *(self._by_blocks(slopes.infected, each) for each in slopes[1:]))
        self.slopes = slopes
        self.disease_free = {state: sp.S.Zero for state in system.states if state in empty}
        others = [state for state in system.states if state not in empty]
        self.conditions = [self.near.at_unknown(self.equations.odes[state], empty) for state in others]
        rates = (self.near.at_unknown(self.equations.odes[state], empty) for state in infected)
        self.imports = [each for each in rates if each != 0]

    def _by_blocks(self, states: tuple[str, ...], matrix: Any) -> Values:
        def block(i: int, j: int) -> Values:
            rows, columns = (self.equations.system.states[states[k]] for k in (i, j))
            ranges = {
                **self.notation.ranges(rows.axes),
                **self.notation.ranges(axis.partners for axis in columns.axes),
            }
            found = evaluate(matrix[i, j], self.points.known(), ranges)
            return Values(*(each.reshape(-1, rows.size, columns.size) for each in found))

        every = [[block(i, j) for j in range(len(states))] for i in range(len(states))]
        return Values(*(np.block([[each[part] for each in row] for row in every]) for part in (0, 1)))

    def _by_cells(self) -> None:
        system, roles, allowance = self.equations.system, self.roles, Allowance(_SIMPLIFICATIONS)
        if system.states.size > MOST_CELLS or len(system.cells.flows) > _MOST_LINKS:
            raise NoFormula(
                f"one is sought for up to {MOST_CELLS} states, counting each cell, "
                f"and {_MOST_LINKS} flows between them"
            )
        self.steady = steady = SteadyCells(self.near, allowance)
        self.imports = steady.imports
        if not (steady.conditions and self.conditions):
            self.conditions = list(steady.conditions.values())
        for state in system.states:
            if not any(each in steady.conditions for each in self.notation.cells(state)):
                self.disease_free[state] = self._for_all_cells(state, steady)
        self.disease_free = {
            state: self.disease_free[state] for state in system.states if state in self.disease_free
        }
        whole = slopes_by_cell(self.near, steady, roles)
        self._confirm_slopes(
            whole.infected, *(evaluate_matrix(each, self.points.known()) for each in whole[1:])
        )
        self.slopes, several = self.slopes or whole, len(roles.strains) > 1
        for i, strain in enumerate(roles.strains):
            own = slopes_by_cell(self.near, steady, roles.of(strain)) if several else whole
            generation, number = NextGeneration(self.near, own), None
            expected = self.points.found["numbers"][:, i]
            K = (
                evaluate_matrix(generation.K, self.points.known()).value
                if generation.targets
                else np.zeros((1, 1, 1))
            )
            radius = np.abs(np.linalg.eigvals(np.nan_to_num(K))).max(axis=1)
            _confirm("the next-generation matrix", Values(radius, radius).agrees(expected, 10 * _TOLERANCE))
            if generation.radius is not None:
                name = self.notation.glossary.free("R", f"0,{i + 1}" if several else "0")
                number = self.notation.shorthand(name, generation.radius)
                _confirm("R0", evaluate(number, self.points.known()).agrees(expected, _TOLERANCE))
            self.strains[strain.name] = StrainNumber(generation, number)
        numbers = [each.number for each in self.strains.values()]
        if None not in numbers:
            largest = Max(*numbers)
            self.r0 = (
                self.notation.shorthand(self.notation.glossary.free("R", "0"), largest)
                if several
                else numbers[0]
            )

    def _for_all_cells(self, state: str, steady: SteadyCells) -> Any:
        """One formula with indices, if the first cell's gives the others'."""
        notation, variable = self.notation, self.equations.system.states[state]
        values = [steady.values[each] for each in notation.cells(state)]
        if not variable.axes:
            return values[0]
        opened = [unwrapped(each, lambda shorthand: shorthand.name == f"{state}*") for each in values]
        first = opened[0]
        for cell in first.atoms(sp.Indexed):
            axes = notation.axes[cell.base.name]
            at = (
                index(axis) if axis in variable.axes and i == 0 else i
                for axis, i in zip(axes, cell.indices, strict=True)
            )
            first = first.xreplace({cell: cell.base[*at]})
        cells = (dict(zip(map(index, variable.axes), at, strict=True)) for at in np.ndindex(variable.sizes))
        is_one = all(notation.at_cell(first, at) == each for at, each in zip(cells, opened, strict=True))
        return first if is_one else sp.ImmutableDenseNDimArray(opened, variable.sizes)

    def _confirm_slopes(self, cells: Any, F: Values, V: Values) -> None:
        """Where a guard turns on the mix of cases, the engine has no one matrix, and R0 is the check."""
        found, roles = self.points.found, self.roles
        at = [roles.carriers.index(each) for each in cells]
        new = np.zeros_like(found["V"])
        new[:, roles.entries] = found["F"]
        for name, ours, theirs in (("F", F, new), ("V", V, found["V"])):
            theirs = theirs[:, at][:, :, at]
            rounding = 1e-6 * np.abs(theirs).max(axis=(1, 2), keepdims=True, initial=0)
            _confirm(
                name,
                ours._replace(size=ours.size + rounding).agrees(theirs, _TOLERANCE) | ~found["is_linear"],
            )

    def _indices(self) -> None:
        if self.r0 is None:
            return
        if self.steady and self.r0.has(*self.steady.conditions):
            raise NoFormula(
                "they act on R0 through the disease-free state too; hj.sensitivity gives their values"
            )
        notation, points = self.notation, self.points
        parameters = [cell for name in notation.model.parameters for cell in notation.cells(name)]
        found = elasticities(
            self.r0, parameters, self._of_equations, points.known(), Allowance(_SIMPLIFICATIONS)
        )
        terms = [
            evaluate(each, points.known()).value * points.directions[:, parameters.index(theta)]
            for theta, each in found.items()
        ]
        rises = np.take_along_axis(points.rises, points.found["numbers"].argmax(axis=1)[:, None], axis=1)[
            :, 0
        ]
        total = Values(sum(terms, 0 * points.t), sum(map(np.abs, terms), 1 + 0 * points.t))
        _confirm("their sum", total.agrees(rises, _OF_SLOPES) | ~np.isfinite(rises))
        self.elasticities = found


def _confirm(what: str, agrees: np.ndarray) -> None:
    if not agrees.all():
        raise NoFormula(
            f"what was found for {what} does not give the engine's numbers at all values near the model's"
        )
