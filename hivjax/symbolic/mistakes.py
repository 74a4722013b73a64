"""What sets a user's formula apart from the derived one, in words.

Usual slips are tried by their numbers, which costs little. Algebra is the last resort, and has a bound.
"""

import itertools
from collections.abc import Iterator, Mapping
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np
import sympy as sp

from hivjax.compiler.formulas import number
from hivjax.symbolic.algebra import Allowance, with_dummies
from hivjax.symbolic.chapters import Sentence
from hivjax.symbolic.points import Known
from hivjax.symbolic.shorthand import Shorthand, as_written, length, unwrapped
from hivjax.symbolic.values import Values, evaluate

_MOST_TERMS = 80  # of each formula, that are tried
_MOST_COMPARED = 1024  # numbers for each of them
_SIMPLIFICATIONS, _MOST_DIVISORS = 12, 4
_SHORT = 8  # symbols in a difference that needs no better account
_TOLERANCE = 1e-9


class Trial(NamedTuple):
    """The points at which formulas are compared, and the sizes of their free indices."""

    known: Known
    ranges: Mapping[Any, int]

    def values(self, expression: Any) -> Values:
        return Values(*(each.ravel() for each in evaluate(expression, self.known, self.ranges)))

    def same(self, yours: Any, derived: Any) -> bool:
        """Wherever the derived one has a value."""
        a, b = self.values(yours), self.values(derived)
        with np.errstate(all="ignore"):
            is_near = np.isfinite(a.value) & (np.abs(a.value - b.value) <= _TOLERANCE * (a.size + b.size))
        return bool(is_near[np.isfinite(b.value)].all())


def mistake(yours: Any, derived: Any, trial: Trial) -> tuple[Sentence, Any]:
    """A clause that says what is wrong, and yours less the derived formula."""
    allowance = Allowance(_SIMPLIFICATIONS)
    if trial.same(-yours, derived):
        return ("the sign is reversed",), 2 * yours
    if found := _by_factor(yours, derived, trial):
        return found
    found = _by_terms(yours, derived, trial, allowance)
    difference = found[1] if found else _difference(yours, derived, allowance)
    if 0 not in (yours, derived) and (not found or length(difference) > _SHORT):
        if clause := _by_divisor(yours, derived, allowance):
            return clause, difference
        ratio = allowance.factored(unwrapped(derived) / unwrapped(yours))
        if length(ratio) < min(length(difference), length(unwrapped(derived))):
            return _factor_clause(ratio), (1 - ratio) * yours
    if found:
        return found
    a, b = trial.values(yours).value, trial.values(derived).value
    if np.allclose(a, b, rtol=1e-4, atol=0, equal_nan=True):
        return (
            "it is within 0.01 % at every point, so look for a rounded number or a slip in a small term",
        ), difference
    return ("no one sign, term or factor accounts for it",), difference


def _factor_clause(ratio: Any) -> Sentence:
    """`ratio` is what would mend it."""
    missing, extra = sp.fraction(ratio)
    if extra == 1:
        return "a factor ", missing, " is missing"
    if missing == 1:
        return "it should be divided by ", extra
    return "it has a factor ", extra, " where ", missing, " should be"


def _by_factor(yours: Any, derived: Any, trial: Trial) -> tuple[Sentence, Any] | None:
    a, b = trial.values(yours).value, trial.values(derived).value
    with np.errstate(all="ignore"):
        ratios = (b / a)[np.isfinite(b / a)]
    constant = [number(float(Fraction(np.median(ratios)).limit_denominator(1000)))] if ratios.size else []
    parts = (part for each in (_opened(derived), yours) for part in as_written(each))
    factors = dict.fromkeys(each for part in parts if part.is_Mul for each in part.args if not each.is_number)
    free = derived.free_symbols | yours.free_symbols  # so none with the index of a sum
    usable = (each for each in itertools.islice(factors, _MOST_TERMS) if each.free_symbols <= free)
    for ratio in (*constant, *(each**power for each in usable for power in (1, -1))):
        if ratio != 0 and trial.same(ratio * yours, derived):
            return _factor_clause(ratio), (1 - ratio) * yours
    return None


def _by_divisor(yours: Any, derived: Any, allowance: Allowance) -> Sentence | None:
    """The usual slip in an R0 is to forget one way out of a state."""
    divisors = (each.args[0] for each in sp.Mul.make_args(yours) if each.is_Pow and each.args[1] == -1)
    for divisor in itertools.islice(divisors, _MOST_DIVISORS):
        lacking = allowance.factored(unwrapped(divisor * yours / derived - divisor))
        if sp.fraction(lacking)[1] == 1 and length(lacking) <= _SHORT:
            return "the divisor ", divisor, " should be ", divisor + lacking
    return None


def _by_terms(yours: Any, derived: Any, trial: Trial, allowance: Allowance) -> tuple[Sentence, Any] | None:
    a, b = trial.values(yours), trial.values(derived)
    finite = np.flatnonzero(np.isfinite(a.size + b.size))
    at = np.random.default_rng(0).permutation(finite)[:_MOST_COMPARED]
    gap, rounding = (a.value - b.value)[at], _TOLERANCE * (a.size + b.size)[at]
    written, wanted = (
        {term: trial.values(term).value[at] for term in itertools.islice(_terms(each), _MOST_TERMS)}
        for each in (yours, _opened(derived))
    )

    def candidates() -> Iterator[tuple[np.ndarray, tuple[Any, ...], tuple[Any, ...]]]:
        """The gap that each slip would make, the terms that it adds, and those that it leaves out."""
        yield from ((2 * value, (term,), (-term,)) for term, value in written.items())
        yield from ((-2 * value, (-term,), (term,)) for term, value in wanted.items())
        yield from ((-value, (), (term,)) for term, value in wanted.items())
        yield from ((value, (term,), ()) for term, value in written.items())
        for (s, x), (t, y) in itertools.combinations(written.items(), 2):
            yield 2 * (x + y), (s, t), ()
        pairs = sorted(itertools.product(written, wanted), key=lambda pair: sizes[pair[0]] + sizes[pair[1]])
        yield from ((written[s] - wanted[t], (s,), (t,)) for s, t in pairs if s != yours)

    sizes = {term: length(term) for term in (*written, *wanted)}
    for made, added, lacking in candidates() if len(at) else ():
        if not (np.abs(made - gap) <= rounding).all():
            continue
        clause, difference = _term_clause(added, lacking, allowance)
        if trial.same(yours - difference, derived):
            return clause, difference
    return None


def _term_clause(
    added: tuple[Any, ...], lacking: tuple[Any, ...], allowance: Allowance
) -> tuple[Sentence, Any]:
    match added, lacking:
        case [first, second], []:
            return ("the terms ", first, " and ", second, " have the wrong sign"), 2 * first + 2 * second
        case [term], []:
            return ("the term ", term, " should not be there"), term
        case [], [term]:
            return ("the term ", term, " is missing"), -term
    (term,), (right,) = added, lacking
    if term == -right or -term == right:
        return ("the term ", term, " has the wrong sign"), 2 * term
    ratio = allowance.factored(right / term)
    if length(ratio) < length(right) and sp.fraction(ratio)[1] == 1:
        return ("a factor ", ratio, " is missing from the term ", term), term - right
    return ("the term ", term, " should be ", right), term - right


def _opened(expression: Any) -> Any:
    """R0 is a name for a sum of named routes, which a user writes out."""
    if isinstance(expression, Shorthand):
        return _opened(expression.body)
    return expression


def _terms(expression: Any) -> Iterator[Any]:
    """Each term at any depth of brackets, times all that multiplies it there. Outer ones come first."""
    waiting, seen = [(sp.S.One, expression)], set()
    while waiting:
        outside, part = waiting.pop(0)
        for term in sp.Add.make_args(part):
            if (whole := outside * term) not in seen:
                seen.add(whole)
                yield whole
            factors = sp.Mul.make_args(term)
            for i, each in enumerate(factors):
                if _opened(each).is_Add:
                    waiting.append((outside * sp.Mul(*factors[:i], *factors[i + 1 :]), _opened(each)))


def _difference(yours: Any, derived: Any, allowance: Allowance) -> Any:
    """The shortest of a few forms. Shorthands are opened only if they stop terms from cancelling."""

    def expanded(expression: Any) -> Any:
        hidden, shown = with_dummies(expression)
        return allowance.attempt(lambda: sp.expand(hidden), hidden).xreplace(shown)

    plain = yours - _opened(derived)
    forms = [plain, expanded(plain), expanded(unwrapped(plain))]
    return min([*forms, *map(allowance.factored, forms[1:])], key=length)
