"""Guards that stay as they are written.

Each time one of SymPy's own is rebuilt, it tries to prove which operand is the greater or to solve its
conditions, with no bound on that work. These keep SymPy's names, by which its printers know them.
"""

from collections.abc import Sequence
from typing import Any

import sympy as sp
from sympy.functions.elementary.piecewise import ExprCondPair


class Max(sp.Max):
    def __new__(cls, *operands: Any, **options: Any) -> Any:
        return _extreme(sp.Max, cls, operands)


class Min(sp.Min):
    def __new__(cls, *operands: Any, **options: Any) -> Any:
        return _extreme(sp.Min, cls, operands)


def _extreme(kind: Any, cls: Any, given: Sequence[Any]) -> Any:
    parts = (part for each in map(sp.S, given) for part in (each.args if isinstance(each, kind) else [each]))
    operands = set(parts) - {kind.identity}
    if all(each.is_number for each in operands) or len(operands) == 1:
        return kind(*operands)
    return kind.__new__(cls, *operands, evaluate=False)


class _Case(ExprCondPair):
    def __new__(cls, value: Any, condition: Any) -> Any:
        return sp.Basic.__new__(cls, sp.S(value), sp.S(condition))


class Piecewise(sp.Piecewise):
    def __new__(cls, *given: Any, **options: Any) -> Any:
        cases: list[Any] = []
        for case in (_Case(*each) for each in given):
            if case.cond is sp.true:
                rest: Any = case.expr.args if isinstance(case.expr, sp.Piecewise) else [case]
                cases += [each for each in rest if all(each.cond != other.cond for other in cases)]
                break
            cases += [case] * (case.cond not in (sp.false, *(each.cond for each in cases)))
        while len(cases) > 1 and cases[-1].cond is sp.true and cases[-2].expr == cases[-1].expr:
            del cases[-2]
        if not cases or cases[0].cond is sp.true:
            return cases[0].expr if cases else sp.nan
        return sp.Basic.__new__(cls, *cases)


def evaluated(part: Any) -> Any:
    """SymPy's own class for one of these, where making it takes no search."""
    if isinstance(part, Max | Min):
        return (sp.Max if isinstance(part, Max) else sp.Min)(*part.args, evaluate=False)
    if isinstance(part, Piecewise) and not any(case.args[1].has(sp.Piecewise) for case in part.args):
        return sp.Piecewise(*(case.args for case in part.args), evaluate=False)
    return part
