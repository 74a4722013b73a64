"""Naming what an author would name: the population's size, the force of infection, and other shared parts."""

import collections
from collections.abc import Mapping
from typing import Any

import sympy as sp

from hivjax.compiler.indices import PRIME
from hivjax.symbolic.notation import Notation
from hivjax.symbolic.shorthand import Shorthand, as_written, length, name_of, rewritten

_LONG = 24  # symbols


def with_names(notation: Notation, expressions: Mapping[Any, Any]) -> dict[Any, Any]:
    """The flows' rates are keyed by their flows' names."""
    return _with_forces(notation, _with_shared(notation, _with_sizes(notation, expressions)))


def is_headcount(notation: Notation, part: Any) -> bool:
    """Whether it is a plain sum of states."""

    def counts(each: Any) -> bool:
        if isinstance(each, sp.Sum):
            return counts(each.function)
        if isinstance(each, Shorthand):
            return counts(each.body)
        if each.is_Add:
            return all(map(counts, each.args))
        return isinstance(each, sp.Symbol | sp.Indexed) and name_of(each) in notation.model.states

    return isinstance(part, sp.Add | sp.Sum) and counts(part)


def _plain(notation: Notation, part: Any) -> Any:
    """The same wherever it stands. None if it has two indices of one axis, and so no one form."""
    own = notation.indices_in(part)
    plain = {each: sp.Symbol(each.name.rstrip(PRIME)) for each in own}
    return part.xreplace(plain) if len(set(plain.values())) == len(own) else None


def _with_sizes(notation: Notation, expressions: Mapping[Any, Any]) -> dict[Any, Any]:
    """Sums of states that are divided by, or are long and shared."""
    uses: collections.Counter[Any] = collections.Counter()

    def note(part: Any, weight: int) -> None:
        if is_headcount(notation, part):
            is_long = len(sp.Add.make_args(part)) > 2 or (part.is_Add and part.has(sp.Sum))
            uses[_plain(notation, part)] += max(weight, is_long)
        elif not isinstance(part, sp.Indexed):
            for each in part.args:
                note(each, 2 if part.is_Pow and part.exp.is_negative else weight)

    for each in expressions.values():
        note(each, 0)
    sizes = [part for part, count in uses.items() if count > 1 and part is not None]
    # The one with the most states is N; among equals, the one that is summed over most.
    sizes.sort(
        key=lambda part: (
            -len(part.free_symbols - set(notation.indices_in(part))),
            len(notation.indices_in(part)),
        )
    )
    is_first_widest = len(sizes) == 1 or all(
        each.atoms(sp.Symbol) <= sizes[0].atoms(sp.Symbol) for each in sizes
    )
    names = {
        part: notation.glossary.free("N P", (i or None) if is_first_widest else i + 1)
        for i, part in enumerate(sizes)
    }

    def name(part: Any) -> Any:
        if is_headcount(notation, part):
            key = _plain(notation, part)
            return notation.shorthand(names[key], part) if key in names else part
        return part if isinstance(part, sp.Indexed) or not part.args else part.func(*map(name, part.args))

    return {key: name(each) for key, each in expressions.items()} if names else dict(expressions)


def _with_shared(notation: Notation, expressions: Mapping[Any, Any]) -> dict[Any, Any]:
    """Those that the trace uses more than once, and long calls of functions."""
    names: dict[Any, str] = {}

    def name(part: Any) -> Any:
        is_table = isinstance(part, sp.Piecewise) and len(part.args) > 2
        if is_table or (part.is_Function and isinstance(part, sp.Expr) and length(part) > _LONG):
            part = Shorthand("", part)
        if not isinstance(part, Shorthand) or part.name:
            return part
        if isinstance(part.body, Shorthand) or (key := _plain(notation, part.body)) is None:
            return part.body
        if key not in names:
            names[key] = notation.glossary.free("g h", len(names) + 1)
        return notation.shorthand(names[key], part.body)

    return {key: rewritten(each, name) for key, each in expressions.items()}


def _with_forces(notation: Notation, expressions: Mapping[Any, Any]) -> dict[Any, Any]:
    """A force is what is common to the infection flows that the same infected people drive."""
    system, found = notation.model.system, dict(expressions)
    groups: dict[frozenset[Any], dict[str, set[Any]]] = collections.defaultdict(dict)
    for name, flow in system.flows.items():
        if flow.infection and flow.source:
            source = notation.symbols[flow.source]
            found[name] = rate = (
                sp.factor_terms(found[name], clear=False) if found[name].is_Add else found[name]
            )
            factors = {each for each in sp.Mul.make_args(rate) if not isinstance(each, sp.KroneckerDelta)}
            if source in factors:
                factors.remove(source)
                groups[frozenset(each for each in factors if notation.reads(each, system.states))][name] = (
                    factors
                )
    # Mass action, as in β I S, is as short as it can be.
    forces = [
        flows for core, flows in groups.items() if sum(len(list(as_written(each))) for each in core) > 1
    ]
    for i, flows in enumerate(forces):
        common = set.intersection(*flows.values())
        force = notation.shorthand(
            notation.glossary.free("f phi", i + 1 if len(forces) > 1 else None), sp.Mul(*common)
        )
        for name in flows:
            found[name] = sp.Mul(
                force, *(each for each in sp.Mul.make_args(found[name]) if each not in common)
            )
    return found
