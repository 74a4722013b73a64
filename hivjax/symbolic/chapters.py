"""A derivation in the order of a paper, as sentences and formulas that any format can print."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import sympy as sp

from hivjax.compiler.formulas import number
from hivjax.symbolic.disease_free import starred
from hivjax.symbolic.equations import Equations
from hivjax.symbolic.notation import Notation
from hivjax.symbolic.pontryagin import Pontryagin
from hivjax.symbolic.shorthand import STAR, Shorthand, as_written, length
from hivjax.symbolic.threshold import StrainNumber, Threshold

_LONGEST_INDEX = 120  # symbols in an elasticity that is printed
_LARGEST_POLYNOMIAL = 4


class Formula(NamedTuple):
    """`left = right`. The right may be a matrix or an array."""

    left: Any
    right: Any


Sentence = tuple[Any, ...]  # plain text, and expressions among it


class Chapter(NamedTuple):
    key: str
    title: str
    items: list[Sentence | Formula]


class Slope(sp.Function):
    """`Slope(x, t)` is dx/dt. This and the next three only stand on a formula's left, or in a sentence."""


class PartialSlope(sp.Function):
    """`PartialSlope(H, u)` is ∂H/∂u."""


class Elasticity(sp.Function):
    """`Elasticity(R0, θ)` is the sensitivity index of R0 by θ."""


class AtTime(sp.Function):
    """`AtTime(x, 20)` is x(20)."""


def chapters(equations: Equations, threshold: Threshold | str, control: Pontryagin | None) -> list[Chapter]:
    """`threshold` may be the reason that there is none."""
    notation = equations.notation
    found = [Chapter("odes", "The equations", list(_equations(equations)))]
    if isinstance(threshold, str):
        found.append(Chapter("r0", "The basic reproduction number", [(threshold,)]))
    else:
        found.append(Chapter("disease_free", "The disease-free state", list(_disease_free(threshold))))
        found.append(Chapter("r0", "The basic reproduction number", list(_r0(threshold))))
        if threshold.elasticities:
            found.append(Chapter("elasticities", "Sensitivity indices of R0", list(_elasticities(threshold))))
    if control:
        H = sp.Symbol(notation.glossary.free("H"))
        found.append(
            Chapter("costates", "The Hamiltonian and the costates", list(_costates(notation, control, H)))
        )
        if control.laws:
            found.append(Chapter("controls", "The optimal controls", list(_controls(notation, control, H))))
    defined: set[Any] = set()
    return [
        each._replace(items=list(_with_definitions(notation, each.items, defined)))
        for each in found
        if each.items
    ]


def _with_definitions(notation: Notation, items: list[Any], defined: set[Any]) -> Iterator[Any]:
    """Each run of formulas is followed by what its shorthands stand for, unless that has been said."""
    waiting: list[Any] = []

    def key(shorthand: Shorthand) -> Any:
        return (shorthand.name, *shorthand.indices) if shorthand.name.endswith(STAR) else shorthand.name

    def definitions() -> Iterator[Formula]:
        while waiting:
            right = waiting.pop(0)
            entries = sp.flatten(right.tolist()) if hasattr(right, "tolist") else [right]
            for part in (
                part for each in entries for part in as_written(each) if isinstance(part, Shorthand)
            ):
                own = notation.glossary.definitions.get(part.name, part)
                is_itself = own.name.endswith(STAR) and starred_state(notation, own)
                if key(own) not in defined and not is_itself:
                    defined.add(key(own))
                    waiting.append(own.body)
                    yield Formula(own, own.body)

    for item in (*items, None):
        if not isinstance(item, Formula) and (found := list(definitions())):
            yield from (("where",), *found)
        if isinstance(item, Formula):
            waiting.append(item.right)
            defined.update([key(item.left)] if isinstance(item.left, Shorthand) else [])
        if item is not None:
            yield item


def starred_state(notation: Notation, shorthand: Shorthand) -> bool:
    """The chapter on the disease-free state gives these."""
    return shorthand.name.removesuffix(STAR) in notation.model.states


def _listed(parts: Any) -> list[Any]:
    return [each for part in parts for each in (", ", part)][1:]


def _kronecker(*formulas: Any) -> Iterator[Sentence]:
    """It is easily taken for a rate that is named delta."""
    if any(each.has(sp.KroneckerDelta) for each in formulas):
        yield ("Kronecker's delta, which has two subscripts, is 1 where they are equal and otherwise 0.",)


def _equations(equations: Equations) -> Iterator[Any]:
    notation = equations.notation
    for axis in notation.model.axes:
        labels = list(map(str, axis.labels))
        shown = ", ".join(labels if len(labels) <= 12 else [*labels[:3], "...", labels[-1]])
        yield from [("The index ", sp.Symbol(axis.name), f" runs over {axis.name}: {shown}.")] * (
            len(axis) > 1
        )
    yield from _kronecker(*equations.odes.values())
    yield from (
        Formula(Slope(notation.symbols[state], notation.t), each) for state, each in equations.odes.items()
    )
    for name, table in notation.tables.items():
        if table.size <= 36 and table.ndim <= 2:
            yield Formula(
                sp.Symbol(name),
                sp.Matrix([list(map(number, row)) for row in table.reshape(-1, table.shape[-1])]),
            )
        else:
            yield (
                sp.Symbol(name),
                f" is an array of {' by '.join(map(str, table.shape))} constants in the model's code.",
            )


def proviso(threshold: Threshold) -> Sentence:
    return (
        "There is a disease-free state, and an R0, only while nobody is infected at the rate ",
        *_listed(dict.fromkeys(threshold.imports)),
        ", as at the model's own values.",
    )


def _disease_free(threshold: Threshold) -> Iterator[Any]:
    notation = threshold.notation
    if baselines := [
        sp.Eq(notation.symbols[name], number(each.baseline), evaluate=False)
        for name, each in notation.model.controls.items()
    ]:
        yield (
            "Here and for the reproduction number, the controls are at their baselines: ",
            *_listed(baselines),
            ".",
        )
    if threshold.points.found["growing"][0]:
        yield (
            "The population grows or shrinks without end. These are its steady shares, at its first size.",
        )
    if threshold.imports:
        yield proviso(threshold)
    for state, value in threshold.disease_free.items():
        left = starred(notation.symbols[state], value if isinstance(value, sp.Expr) else 0)
        yield Formula(left, value.body if isinstance(value, Shorthand) and value.name == left.name else value)
    if threshold.conditions:
        unknown = [
            starred(x, x)
            for name, x in notation.symbols.items()
            if name in notation.model.states and name not in threshold.disease_free
        ]
        conditions = [Formula(sp.S.Zero, each) for each in threshold.conditions if each != 0]
        rest = ". The conditions that hold there are" if conditions else ", which the starting values decide."
        yield from (("No closed form was found for ", *_listed(unknown), rest), *conditions)


def _r0(threshold: Threshold) -> Iterator[Any]:
    notation, slopes = threshold.notation, threshold.slopes
    F, V = (sp.Symbol(notation.glossary.free(each)) for each in ("F G", "V W"))
    if slopes is not None:
        cells = threshold.steady.symbols if threshold.steady else {}
        infected = [
            notation.symbols[each] if each in notation.model.states else cells[each]
            for each in slopes.infected
        ]
        yield (
            "At the disease-free state, ",
            F,
            " holds the slopes of the new infections and ",
            V,
            " those of all other movement, by ",
            *_listed(infected),
            ".",
        )
        if any(each.free_symbols for x in infected for each in getattr(x, "indices", ())):
            yield ("Each entry is a block, whose columns have the indices with a hat.",)
        yield from _kronecker(slopes.F, slopes.V)
        yield from (Formula(F, slopes.F), Formula(V, slopes.V))
        yield (
            "The basic reproduction number is the spectral radius of ",
            sp.MatrixSymbol(F.name, 1, 1) * sp.MatrixSymbol(V.name, 1, 1) ** -1,
            ".",
        )
    if threshold.near.is_one_sided:
        yield (
            "Each guard is on the side that it takes as the first cases arrive, at the model's own values.",
        )
    for name, strain in threshold.strains.items():
        if len(threshold.strains) > 1:
            yield (f"For strain {name}:",)
        yield from (
            [Formula(strain.number, strain.number.body)]
            if strain.number is not None
            else _unsolved(notation, strain)
        )
    if threshold.r0 is not None and len(threshold.strains) > 1:
        yield from (("Over all strains:",), Formula(threshold.r0, threshold.r0.body))
    yield from ((each,) for each in threshold.gaps)


def _unsolved(notation: Notation, strain: StrainNumber) -> Iterator[Any]:
    if notation.model.axes:  # its entries would be cell by cell
        yield ("It has no closed form.",)
        return
    generation, name = strain.generation, notation.glossary.free("K")
    K, z, size = sp.Symbol(name), sp.Symbol(notation.glossary.free("z r")), len(generation.targets)
    yield (
        "It has no closed form. Among the states that new infections enter, "
        f"{', '.join(generation.targets)}, the next-generation matrix has the entries",
    )
    entries: Any = sp.Matrix(
        size, size, lambda i, j: sp.Symbol(f"{name}_{i + 1},{j + 1}") if generation.K[i, j] != 0 else 0
    )
    yield from (
        Formula(each, value) for each, value in zip(entries, generation.K.flat(), strict=True) if value != 0
    )
    if size <= _LARGEST_POLYNOMIAL:
        yield ("It is the largest root ", z, " of")
        yield Formula(sp.S.Zero, entries.charpoly(z).as_expr())
    else:
        yield ("It is the largest eigenvalue of ", K, ".")


def _elasticities(threshold: Threshold) -> Iterator[Any]:
    r0, theta = threshold.r0, sp.Symbol(threshold.notation.glossary.free("theta vartheta"))
    yield (
        "The index ",
        Elasticity(r0, theta),
        " is the elasticity: ",
        PartialSlope(r0, theta),
        " times ",
        theta / r0,
        ".",
    )
    long = [theta for theta, each in threshold.elasticities.items() if length(each) > _LONGEST_INDEX]
    yield from (
        Formula(Elasticity(r0, theta), each)
        for theta, each in threshold.elasticities.items()
        if theta not in long
    )
    if long:
        yield ("Those for ", *_listed(long), " are too long to print.")


def _costates(notation: Notation, control: Pontryagin, H: Any) -> Iterator[Any]:
    yield Formula(H, control.hamiltonian)
    x = sp.Symbol(notation.glossary.free("x y"))
    slope: Any = PartialSlope(H, x)
    yield ("The costate of each state ", x, " changes at the rate ", -slope, ":")
    yield from (
        Formula(Slope(notation.costate(state), notation.t), each) for state, each in control.costates.items()
    )
    yield ("The terminal conditions are",)
    end = number(notation.model.span[1])
    yield from (
        Formula(AtTime(notation.costate(state), end), each) for state, each in control.terminal.items()
    )
    if notation.model.system.switches.thresholds:
        yield (
            "Where a rate or a cost jumps as a state crosses a threshold, the costates jump too. "
            "These equations hold between such times.",
        )


def _controls(notation: Notation, control: Pontryagin, H: Any) -> Iterator[Any]:
    yield ("At each time, each control minimises ", H, " within its bounds.")
    for name, law in control.laws.items():
        u, bounds = notation.symbols[name], notation.model.controls[name]
        slope = PartialSlope(H, u)
        if law.control is None:
            span = sp.Interval(number(bounds.lower), number(bounds.upper))
            yield (
                "The best ",
                u,
                " has no closed form. It is at an end of ",
                span,
                ", at a jump or a corner, or where this is zero:",
            )
            yield Formula(slope, law.switching)
        elif not notation.reads(law.switching, [name]):
            yield (
                H,
                " is linear in ",
                u,
                ", so the sign of its switching function decides. "
                "While that stays at zero, the control is singular.",
            )
            yield Formula(slope, law.switching)
            cases = (
                (number(bounds.upper), sp.Lt(slope, 0, evaluate=False)),
                (number(bounds.lower), sp.Gt(slope, 0, evaluate=False)),
            )
            yield Formula(starred(u, u), sp.Piecewise(*cases, evaluate=False))
        else:
            yield Formula(starred(u, u), law.control)
    others = ([each for each in control.laws if each != name] for name in control.laws)
    if any(
        notation.reads(law.switching, each) for law, each in zip(control.laws.values(), others, strict=True)
    ):
        yield ("Where one of these reads another control, they hold together.",)
