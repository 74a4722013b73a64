"""Tracing users' functions without compiling them."""

import ast
import linecache
import re
import traceback
from collections.abc import Callable, Sequence
from types import FrameType
from typing import Any

import jax
from jax.extend.core import ClosedJaxpr

from hivjax.core.axes import LABELLED_INSIDE, Axis, listed
from hivjax.errors import HivjaxError

# Python's words for a common slip, and its fix.
_FIXES = {
    r"unsupported operand.*'str'|can't multiply sequence|can only concatenate str": (
        "looping over x, u or p gives names, so write x.S, or sum(x[name] for name in x)"
    ),
    r"^xor does not accept|operand type\(s\) for \^": "write a power as **",
    r"takes \d positional arguments? but 4 were": "flows, running costs and outputs take (t, x, u, p)",
    r"missing 2 required positional arguments: 'u' and 'p'": "a terminal cost takes (x, p)",
    r"'Named'": "x, u and p each hold several values, so name one, as in u.prevent",
    r"Tracer' object is not callable": "write * for a product, as in a * (b + c)",
    r"string indexing|Tracer has no attribute (i?sel|loc)$|^Indexer must have integer": (
        "for one label's value, write axis.sum(values * axis['label'])"
    ),
    r"Tracer has no attribute": "check that the arguments are in the order (t, x, u, p)",
    r"^Only integer scalar arrays can be converted": (
        "unpacking x, u or p gives names, so write S, I = x.S, x.I"
    ),
    r"^name '\w+' is not defined": "states, controls and parameters are read as x.S, u.prevent and p.beta",
}
# Words for the types that a modeller never made.
_PLAIN = {r"'?\w*Tracer'?( object)?": "a number", r"'Named'( object)?": "x, u or p"}


def trace(what: str, function: Callable[..., Any], *arguments: Any, axes: Sequence[Axis] = ()) -> ClosedJaxpr:
    """The function's jaxpr, with JAX's complaints put in a modeller's terms."""
    try:
        return jax.make_jaxpr(function)(*arguments)
    except HivjaxError as error:
        if "axis" in str(error) and (flow := _flow_at(error)) is not None:
            raise HivjaxError(f"in flow {flow!r}, {error}") from error
        raise
    except jax.errors.TracerBoolConversionError as error:
        raise HivjaxError(
            f"{what} uses if, and, or, min or max on a value that changes; "
            "use jnp.where(test, a, b), &, |, jnp.minimum or jnp.maximum"
        ) from error
    except (jax.errors.ConcretizationTypeError, jax.errors.TracerArrayConversionError) as error:
        raise HivjaxError(
            f"{what} passes a value that changes to math, numpy or float(); use jax.numpy, as in jnp.exp"
        ) from error
    except Exception as error:
        reason = str(error).partition("\n")[0]
        fix = next((f"; {fix}" for words, fix in _FIXES.items() if re.search(words, reason)), "")
        if axes and re.search(r"shapes|dimensions|DataArray|Series", reason):
            what = what if (flow := _flow_at(error)) is None else f"flow {flow!r} in the {what}"
            fix = (
                LABELLED_INSIDE
                if "shapes" not in reason
                else "write constants with their axis, as in age([...])"
            )
            fix = f"; every array has the axes {listed(axes)}, in that order, so {fix}"
        for private, plain in _PLAIN.items():
            reason = re.sub(private, plain, reason)
        raise HivjaxError(f"{what} raised {type(error).__name__}: {reason.rstrip('.')}{fix}") from error


def _flow_at(error: Exception) -> str | None:
    """The flow whose line raised the error. It is not yet made, so only the source can give its name."""
    stack = traceback.extract_tb(error.__traceback__)
    for (frame, _), place in reversed(list(zip(traceback.walk_tb(error.__traceback__), stack, strict=True))):
        if frame.f_globals.get("__name__", "").partition(".")[0] in ("hivjax", "jax", "xarray", "numpy"):
            continue
        try:
            tree = ast.parse("".join(linecache.getlines(place.filename, frame.f_globals)))
        except SyntaxError:
            continue
        for key, value in (pair for node in ast.walk(tree) for pair in _entries(node)):
            is_flow = isinstance(value, ast.Call) and ast.unparse(value.func).endswith("Flow")
            start, end = (value.lineno, value.col_offset), (value.end_lineno, value.end_col_offset)
            if key and is_flow and start <= (place.lineno, place.colno or value.col_offset) <= end:  # type: ignore
                return _text(key, frame)
    return None


def _entries(node: ast.AST) -> list[tuple[ast.expr | None, ast.expr]]:
    match node:
        case ast.Dict(keys, values):
            return list(zip(keys, values, strict=True))
        case ast.DictComp(key, value) | ast.Assign([ast.Subscript(slice=key)], value):
            return [(key, value)]
        case ast.keyword(str(name), value):
            return [(ast.Constant(name), value)]
    return []


def _text(key: ast.expr, frame: FrameType) -> str:
    match key:
        case ast.Constant(value):
            return str(value)
        case ast.JoinedStr(parts):
            return "".join(_text(part, frame) for part in parts)
        case ast.FormattedValue(value):
            return _text(value, frame)
        case ast.Name(name) if name in frame.f_locals:
            return str(frame.f_locals[name])
    return ast.unparse(key)
