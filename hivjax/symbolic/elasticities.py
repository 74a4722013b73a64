"""The sensitivity indices of R0: `(∂R0/∂θ) θ / R0` for each parameter θ."""

import functools
from collections.abc import Collection, Sequence
from typing import Any

import sympy as sp

from hivjax.symbolic.algebra import Allowance, by_greatest, partial
from hivjax.symbolic.points import Known
from hivjax.symbolic.shorthand import Shorthand, leaves, length, parts_of, rewritten, unwrapped
from hivjax.symbolic.values import evaluate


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
            return by_greatest(inner, lambda each: elasticity(each, theta))
        if inner == theta:
            return sp.S.One
        if inner is not part and (inner.is_Mul or isinstance(inner, Shorthand)):
            return elasticity(inner, theta)
        direct = theta * allowance.tidied(partial(inner, theta)) / part
        if part != r0 or not inner.is_Add:
            return direct
        # That of a sum of routes is the mean of theirs, each weighted by its share.
        own = [elasticity(route, theta) for route in inner.args]
        mean = sp.Add(*(route * each for route, each in zip(inner.args, own, strict=True))) / part
        if len(set(own)) == 1:
            return own[0]
        return min(direct, mean, key=length) if all(map(is_open, inner.args)) else direct

    named = {
        unwrapped(each, lambda part: part.name not in whole): each
        for each in parts_of(r0.body)
        if isinstance(each, Shorthand)
    }

    def shortest(part: Any) -> Any:
        """A sum that R0 names keeps its name, and `k - nu` loses the name if that leaves as little."""
        if not part.is_Add:
            return part
        is_less = any(isinstance(each, Shorthand) for each in part.args) and len(part.args) == 2
        plain = sp.Add(*(each.body if isinstance(each, Shorthand) else each for each in part.args))
        return named.get(part, plain if is_less and length(plain) <= length(part) + 1 else part)

    found = {theta: allowance.tidied(elasticity(form, theta)) for theta in parameters if theta in leaves(r0)}
    return {theta: rewritten(each, shortest, inside=False) for theta, each in found.items()}
