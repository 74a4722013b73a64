"""A model's names as SymPy's symbols."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import sympy as sp

from hivjax.compiler.formulas import Tensor, number, place
from hivjax.compiler.indices import PRIME, axis_of
from hivjax.core.axes import PARTNER, Axis
from hivjax.core.model import Model
from hivjax.core.variables import Variable
from hivjax.symbolic.shorthand import Glossary, Shorthand, leaves, length, name_of, rewritten

COSTATE = "costate_"
_WORTH_A_NAME = {False: 6, True: 30}  # symbols in a shared value, by whether it reads the states


class Notation:
    """A name with axes is an `IndexedBase`, and an index counts its axis's labels from 0.

    Attributes:
        symbols: By name, with an index for each axis. Each state also has its `costate_<state>`.
        axes: By name, for those and for the `tables` of constants that the model's functions hold.
    """

    def __init__(self, model: Model) -> None:
        self.model, system = model, model.system
        self.variables = {**system.values, **system.controls}
        self.variables |= {COSTATE + name: each for name, each in system.states.items()}
        self.glossary = Glossary([*self.variables, *system.outputs, *(axis.name for axis in system.axes)])
        self.t = sp.Symbol(self.glossary.free("t tau"))
        self.axes: dict[str, tuple[Axis | None, ...]] = {
            name: each.axes for name, each in self.variables.items()
        }
        self.symbols = {name: indexed(name, each.axes) for name, each in self.variables.items()}
        self.tables: dict[str, np.ndarray] = {}

    def costate(self, state: str) -> Any:
        return self.symbols[COSTATE + state]

    def cells(self, name: str) -> list[Any]:
        """A symbol for each of a variable's cells."""
        sizes = self.variables[name].sizes
        return [sp.Indexed(name, *at) for at in np.ndindex(sizes)] if sizes else [self.symbols[name]]

    def reads(self, expression: Any, names: Iterable[str]) -> bool:
        return not leaves(expression).isdisjoint(map(sp.Symbol, names))

    def axis_along(self, index: Any) -> Axis | None:
        """For a symbol that is an index: a free one, a partner's or a sum's."""
        return next(
            (each for each in self.model.axes if each.name == axis_of(index).removesuffix(PARTNER)), None
        )

    def indices_in(self, expression: Any) -> list[Any]:
        """Those that are free, in the order of the model's axes."""
        found = (each for each in expression.free_symbols if each.is_Symbol and self.axis_along(each))
        return sorted(found, key=lambda each: (self.model.axes.index(self.axis_along(each)), each.name))  # type: ignore

    def ranges(self, axes: Iterable[Axis]) -> dict[Any, int]:
        return {index(axis): len(axis) for axis in axes}

    def tensor(self, name: str) -> Tensor:
        """As a model's functions see it."""
        variable, axes = self.variables[name], self.model.axes
        if not variable.axes:
            return Tensor.of(self.symbols[name])
        paired = _paired(variable)
        dims = [axes.index(axis) for axis in variable.axes[: len(variable.axes) - paired]]
        dims += range(len(variable.shape) - paired, len(variable.shape))
        at = (place(dim) if variable.shape[dim] > 1 else 0 for dim in dims)
        return Tensor.of(sp.Indexed(name, *at), variable.shape)

    def by_axes(self, expression: Any, along: Sequence[Axis]) -> Any:
        """From the places of an array's dimensions to the indices of the axes `along` them."""
        return expression.xreplace({place(dim): index(axis) for dim, axis in enumerate(along)})

    def at_cell(self, expression: Any, positions: dict[Any, int]) -> Any:
        """With these indices given, sums written out and constants looked up."""

        def written_out(part: Any) -> Any:
            if isinstance(part, sp.Sum):
                ((own, _, last),) = part.limits  # type: ignore
                terms = (part.function.xreplace({own: sp.Integer(i)}) for i in range(int(last) + 1))
                return sp.Add(*(rewritten(each, written_out) for each in terms))
            if (
                isinstance(part, sp.Indexed)
                and name_of(part) in self.tables
                and all(i.is_Integer for i in part.indices)
            ):
                return number(self.tables[name_of(part)][*np.array(part.indices, int)])
            return part

        if not self.model.axes:
            return expression
        return rewritten(
            expression.xreplace({each: sp.Integer(i) for each, i in positions.items()}), written_out
        )

    def shorthand(self, name: str, body: Any) -> Any:
        """Defined by free indices with no primes, though it may be met inside a sum."""
        own = self.indices_in(body)
        plain = {each: sp.Symbol(each.name.rstrip(PRIME)) for each in own}
        self.glossary.define(name, body.xreplace(plain), *plain.values())
        return Shorthand(name, body, *own)

    # The rest is `formulas.Vocabulary`.

    def share(self, value: Any) -> Any:
        """It gets its name once its indices are known."""
        is_long = length(value) >= _WORTH_A_NAME[self.reads(value, self.model.states)]
        return Shorthand("", value) if is_long and value.free_symbols else value

    def table(self, values: np.ndarray) -> Any:
        name = next((name for name, each in self.tables.items() if np.array_equal(each, values)), None)
        if name is None:
            self.tables[name := self.glossary.free("w v m", len(self.tables) + 1)] = values
            self.axes[name] = tuple(
                next((a for a in self.model.axes if len(a) == n), None) for n in values.shape
            )
        return sp.IndexedBase(name)

    def axis(self, expression: Any, own: sp.Symbol, size: int) -> str | None:
        cells = sorted(
            expression.atoms(sp.Indexed), key=lambda each: (name_of(each) in self.tables, str(each))
        )
        used = [
            axis
            for each in cells
            for i, axis in zip(each.indices, self.axes[name_of(each)], strict=True)
            if i == own
        ]
        fitting = (axis for axis in (*used, *self.model.axes) if axis is not None and len(axis) == size)
        return next((axis.name.removesuffix(PARTNER) for axis in fitting), None)


def index(axis: Axis) -> Any:
    """An axis of one label needs none."""
    return sp.Symbol(axis.name) if len(axis) > 1 else sp.S.Zero


def indexed(name: str, axes: Sequence[Axis]) -> Any:
    return sp.Indexed(name, *map(index, axes)) if axes else sp.Symbol(name)


def as_partner(expression: Any, axes: Iterable[Axis]) -> Any:
    return expression.xreplace({index(axis): index(axis.partners) for axis in axes if len(axis) > 1})


def _paired(variable: Variable) -> int:
    """How many of its last dimensions are a matrix's."""
    return 2 * sum(axis.name.endswith(PARTNER) for axis in variable.axes)
