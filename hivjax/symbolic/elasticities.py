"""The sensitivity indices of R0: `(∂R0/∂θ) θ / R0` for each parameter θ."""

import collections
import functools
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
import sympy as sp

from hivjax.compiler.unevaluated import Piecewise
from hivjax.symbolic.algebra import Allowance, by_greatest, partial
from hivjax.symbolic.points import Known
from hivjax.symbolic.shorthand import Shorthand, leaves, length, name_of, parts_of, rewritten, unwrapped
from hivjax.symbolic.values import Values, evaluate

_FEW_ROUTES = 6  # with more, the slope of their sum is too long to be worth finding
_ENOUGH_POINTS = 4
_LONG = 10  # symbols
_CASES = sp.Piecewise | sp.Max | sp.Min | sp.Abs | sp.sign | sp.floor | sp.ceiling


def elasticities(
    r0: Shorthand, parameters: Sequence[Any], whole: Collection[str], known: Known, allowance: Allowance
) -> dict[Any, Any]:
    """Those of a product add up, so R0 is factored first. The shorthands that are named stay `whole`."""
    opened = unwrapped(r0.body, lambda each: each.name not in whole)
    product = allowance.factored(opened)
    is_of_use = not product.is_Add and length(product) <= length(opened) and not isinstance(product, sp.Max)
    form = product if is_of_use else r0

    @functools.cache
    def is_open(route: Any) -> bool:
        """One that can be zero, as before a treatment exists, has no elasticity of its own."""
        return bool(evaluate(route, known).value.all())

    @functools.cache
    def elasticity(part: Any, theta: Any) -> Any:
        if theta not in leaves(part):
            return sp.S.Zero
        if part.is_Mul:
            return sp.Add(*(elasticity(each, theta) for each in part.args))
        if part.is_Pow and part.exp.is_number:
            return part.exp * elasticity(part.base, theta)
        inner = part.body if isinstance(part, Shorthand) else part
        if isinstance(inner, sp.Max) and not any(each.is_number for each in inner.args):
            return by_greatest(inner, lambda each: allowance.tidied(elasticity(each, theta)))
        if isinstance(part, sp.Piecewise):
            cases: Any = part.args
            return Piecewise(*((allowance.tidied(elasticity(value, theta)), test) for value, test in cases))
        if inner == theta:
            return sp.S.One
        if inner is not part and (inner.is_Mul or isinstance(inner, Shorthand)):
            return elasticity(inner, theta)
        forms = []
        if part == r0 and inner.is_Add:
            own = {route: elasticity(route, theta) for route in inner.args}
            if len(set(own.values())) == 1 or all(map(is_open, own)):
                forms.append(_weighted_mean(own, r0))
        if not forms or length(inner) <= _FEW_ROUTES:
            forms.insert(0, theta * allowance.tidied(partial(inner, theta)) / part)
        return min(forms, key=length)

    named = {
        unwrapped(each, lambda part: part.name not in whole): each
        for each in parts_of(r0.body)
        if isinstance(each, Shorthand)
    }

    def shortest(part: Any) -> Any:
        """A sum that R0 names keeps its name, and `k - nu` loses the name if that leaves as little."""
        if not part.is_Add:
            return part
        if -part in named:
            return -named[-part]
        is_less = any(isinstance(each, Shorthand) for each in part.args) and len(part.args) == 2
        plain = sp.Add(*(each.body if isinstance(each, Shorthand) else each for each in part.args))
        return named.get(part, plain if is_less and length(plain) <= length(part) + 1 else part)

    def written(form: Any, theta: Any) -> Any:
        index = allowance.tidied(_or_constant(elasticity(form, theta), known))
        return rewritten(index, shortest, inside=False)

    found = {theta: written(form, theta) for theta in parameters if theta in leaves(r0)}
    # Factoring opens the routes and the determinant, which a long one is shorter for keeping.
    long = [theta for theta, each in found.items() if form != r0 and length(each) > _LONG]
    return found | {theta: min(found[theta], written(r0, theta), key=length) for theta in long}


def _weighted_mean(by_route: dict[Any, Any], r0: Shorthand) -> Any:
    """Each term of the routes' own elasticities, times the share of R0 of the routes that have it."""
    routes = collections.defaultdict(list)
    for route, own in by_route.items():
        for term in sp.Add.make_args(own):
            routes[term].append(route)

    def share(chosen: list[Any]) -> Any:
        others = [each for each in by_route if each not in chosen]
        return 1 - sp.Add(*others) / r0 if 2 * len(others) < len(chosen) else sp.Add(*chosen) / r0

    return sp.Add(*(term * share(chosen) for term, chosen in routes.items()))


def _or_constant(index: Any, known: Known) -> Any:
    """Where R0 is a power of the parameter times the rest, a root can hide that from the algebra.

    The points say nothing of other cases than theirs, or of a parameter that is zero at all of them.
    """
    if index.is_number or any(isinstance(each, _CASES) for each in parts_of(index)):
        return index
    if not all(known[name_of(each)].any(axis=0).all() for each in leaves(index)):
        return index
    found = evaluate(index, known)
    found = Values(*(each[np.isfinite(found.size)] for each in found))
    if len(found.value) < _ENOUGH_POINTS:
        return index
    constant = sp.Rational(round(12 * found.value[0]), 12)
    return constant if found.agrees(float(constant), 1e-14).all() else index
