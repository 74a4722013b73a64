"""R0 by the next-generation matrix (van den Driessche and Watmough 2002), as a sum over routes."""

import itertools
from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

import numpy as np
import sympy as sp

from hivjax.analysis.roles import Roles
from hivjax.compiler.unevaluated import Max
from hivjax.symbolic import linear
from hivjax.symbolic.algebra import collected, partial
from hivjax.symbolic.disease_free import Neighbourhood, SteadyCells
from hivjax.symbolic.notation import as_partner, index, indexed
from hivjax.symbolic.shorthand import length, name_of, rewritten
from hivjax.symbolic.values import evaluate, evaluate_matrix

_LONG = 16  # symbols in a mean time that is worth a name
_LONG_RATE = 3  # and in a total rate out


class Linearisation(NamedTuple):
    """New infections and net losses, by the `infected` states or cells."""

    infected: tuple[str, ...]
    F: Any
    V: Any

    def without_dead_ends(self) -> "Linearisation":
        """A state that nobody leaves and that infects nobody, as the recovered are, makes V singular."""
        kept = [
            j for j in range(len(self.infected)) if any(each != 0 for each in (*self.F[:, j], *self.V[:, j]))
        ]
        return Linearisation(tuple(self.infected[j] for j in kept), self.F[kept, kept], self.V[kept, kept])


def slopes_by_cell(near: Neighbourhood, steady: SteadyCells, roles: Roles) -> Linearisation:
    places, new = {cell: i for i, cell in enumerate(roles.carriers)}, set(roles.new)
    F, V = sp.zeros(len(places)), sp.zeros(len(places))
    for name, flow in roles.cells.flows.items():
        if flow.source in places or flow.target in places:
            for cell, j in places.items():
                slope = steady.at(partial(steady.links[name], steady.symbols[cell]))
                if flow.source in places:
                    V[places[flow.source], j] += slope
                if flow.target in places and name in new:
                    F[places[flow.target], j] += slope
                elif flow.target in places:
                    V[places[flow.target], j] -= slope
    notation = near.notation
    for cell, j in places.items():
        V[j, j] = collected(V[j, j])
        x = steady.symbols[cell]
        state, at = (name_of(x), x.indices) if isinstance(x, sp.Indexed) else (cell, ())
        if (exits := near.equations.exits.get(state)) is not None:
            own = notation.at_cell(exits, dict(zip(map(index, notation.axes[state]), at, strict=True)))  # type: ignore
            V[j, j] = min(own + collected(V[j, j] - own.body), V[j, j], key=length)
    return Linearisation(roles.carriers, F.applyfunc(_gathered), V).without_dead_ends()


def slopes_by_state(near: Neighbourhood, infected: Sequence[str], empty: Collection[str]) -> Linearisation:
    """Each entry is a block: its rows have the axes' own indices, and its columns their partners'."""
    equations = near.equations
    infections = [name for name, flow in equations.system.flows.items() if flow.infection]

    def matrix(rows: list[Any]) -> Any:
        axes = {state: equations.system.states[state].axes for state in infected}
        columns = [as_partner(indexed(state, axes[state]), axes[state]) for state in infected]
        return sp.Matrix(
            [[near.at_unknown(partial(row, x), empty) for x in columns] for row in map(near.simplified, rows)]
        )

    new = [equations.inflow(state, infections) for state in infected]
    lost = [each - equations.odes[state] for each, state in zip(new, infected, strict=True)]
    return Linearisation(tuple(infected), matrix(new), matrix(lost)).without_dead_ends()


def _gathered(entry: Any) -> Any:
    has_sum = any(each.is_Add for each in sp.Mul.make_args(entry))
    return min(entry, sp.factor_terms(entry, clear=False), key=length) if has_sum else entry


class NextGeneration:
    """`K` is `F V⁻¹`, among the `targets` that new infections enter. `radius` is None with no closed form."""

    def __init__(self, near: Neighbourhood, slopes: Linearisation) -> None:
        self._near, self._slopes = near, slopes._replace(V=slopes.V.copy())
        slopes = slopes._replace(F=rewritten(slopes.F, self._with_named_divisor, inside=False))
        for j, cell in enumerate(slopes.infected):
            if length(slopes.V[j, j]) > _LONG_RATE:
                self._slopes.V[j, j] = self._named("k q K", _label(cell), slopes.V[j, j])
        rows = np.flatnonzero(linear.pattern(slopes.F).any(axis=1)).tolist()
        self.targets = tuple(slopes.infected[i] for i in rows)
        stays = [self._stays(i, several=len(rows) > 1) for i in rows]
        # By (target, target, infectious state): the cases that one causes in the first while in the last.
        self._routes = [
            [[a * b for a, b in zip(slopes.F[i, :], stay, strict=True)] for stay in stays] for i in rows
        ]
        self.K = sp.Matrix(len(rows), len(rows), lambda i, j: sp.Add(*self._routes[i][j]))
        numbers = evaluate_matrix(self.K, near.points.known()).value if rows else np.zeros((1, 0, 0))
        parts = (
            [self._radius(block, numbers) for block in linear.blocks(linear.pattern(self.K))] if rows else []
        )
        parts = [each for each in parts if each != 0]
        self.radius = None if None in parts else Max(*parts) if parts else sp.S.Zero

    def _stays(self, first: int, *, several: bool) -> list[Any]:
        """The mean time in each state of a case that begins in the `first`: a column of V⁻¹."""
        V, infected = self._slopes.V, self._slopes.infected
        needs, stays = linear.pattern(V), [sp.S.Zero] * V.rows
        matters: Any = linear.pattern(self._slopes.F).any(axis=0)
        for block in reversed(order := linear.blocks(needs)):
            matters |= matters[block].any() & needs[block].any(axis=0)
        for block in (each for each in order if matters[each].any()):
            arrivals = [
                int(i == first) + sp.Add(*(-V[i, j] * each for j, each in enumerate(stays))) for i in block
            ]
            if any(each != 0 for each in arrivals):
                found = linear.cramer(
                    V[block, block], arrivals, self._determinant if len(block) > 1 else sp.S
                )
                for i, stay in zip(block, found, strict=True):
                    label = _label(infected[i]) + f",{_label(infected[first])}" * several
                    stays[i] = self._named("tau T", label, stay) if length(stay) > _LONG else stay
        return stays

    def _with_named_divisor(self, part: Any) -> Any:
        is_long = part.is_Pow and part.exp.is_negative and part.base.is_Add and length(part.base) > _LONG_RATE
        return self._named("M P", None, part.base) ** part.exp if is_long else part

    def _determinant(self, value: Any) -> Any:
        return self._named("D", None, value)

    def _named(self, letters: str, subscript: str | None, body: Any) -> Any:
        notation = self._near.notation
        known = (each for each in notation.glossary.definitions.values() if each.body == body)
        return next(known, None) or notation.shorthand(notation.glossary.free(letters, subscript), body)

    def _radius(self, block: list[int], numbers: np.ndarray) -> Any:
        K: Any = self.K
        own = numbers[:, block][:, :, block]
        rank = _rank(own)
        if rank <= 1:
            routes = zip(*(self._routes[i][i] for i in block), strict=True)
            pairs = zip(self._slopes.infected, (_gathered(sp.Add(*each)) for each in routes), strict=True)
            terms = {cell: each for cell, each in pairs if each != 0}
            return sp.Add(
                *(
                    self._named("R", _label(cell), each) if len(terms) > 1 else each
                    for cell, each in terms.items()
                )
            )

        def entry(i: int, j: int) -> Any:
            label = f"{_label(self.targets[i])},{_label(self.targets[j])}"
            return self._named("K R", label, K[i, j]) if K[i, j] != 0 else K[i, j]

        if (linear.pattern(K[block, block]).sum(axis=0) == 1).all():  # each infects only the next
            steps = [(i, j) for i in block for j in block if K[i, j] != 0]
            product = sp.Mul(*(K[at] for at in steps))  # in which the groups' sizes cancel
            if length(product) > _LONG:
                return sp.root(sp.Mul(*(entry(*at) for at in steps)), len(block))
            known, powers = self._near.points.known(), product.as_powers_dict().items()
            outside = sp.Mul(
                *(
                    base ** (power // len(block))
                    for base, power in powers
                    if power % len(block) == 0 and (evaluate(base, known).value > 0).all()
                )
            )
            return outside * sp.root(product / outside ** len(block), len(block))
        if rank > 2:
            return None
        trace, pairs = sp.Add(*(entry(i, i) for i in block)), list(itertools.combinations(block, 2))
        crossed = sp.Add(*(entry(i, j) * entry(j, i) for i, j in pairs))
        if trace == 0:
            return sp.sqrt(crossed)
        apart = trace**2 - 4 * sp.Add(*(entry(i, i) * entry(j, j) for i, j in pairs))
        apart = (entry(block[0], block[0]) - entry(block[1], block[1])) ** 2 if len(block) == 2 else apart
        return sp.Mul(sp.S.Half, trace + sp.sqrt(apart + 4 * crossed), evaluate=False)


def _rank(matrices: np.ndarray) -> int:
    """The most at any point, whatever the scales of the rows and columns."""
    for axis in (1, 2):
        largest = np.abs(matrices).max(axis=axis, keepdims=True)
        matrices = matrices / np.where(largest > 0, largest, 1)
    return int(np.linalg.matrix_rank(np.nan_to_num(matrices), tol=1e-11).max())


def _label(cell: str) -> str:
    return cell.replace("[", " ").replace(",", " ").removesuffix("]")
