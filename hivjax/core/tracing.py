"""Tracing users' functions without compiling them, and reading the traces."""

import hashlib
import re
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jax.extend.core import Literal

from hivjax.errors import HivjaxError

# Python's words for a common slip, and its fix.
_FIXES = {
    r"unsupported operand.*'str'|can't multiply sequence|can only concatenate str": (
        "looping over x, u or p gives names, so write x.S, or sum(x[name] for name in x)"
    ),
    r"^xor does not accept|operand type\(s\) for \^": "write a power as **",
    r"takes \d positional arguments? but 4 were": "flows, running costs and outputs take (t, x, u, p)",
}


def trace(what: str, function: Callable[..., Any], *arguments: Any) -> Any:
    """The function's jaxpr, with JAX's complaints put in a modeller's terms."""
    try:
        return jax.make_jaxpr(function)(*arguments)
    except HivjaxError:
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
        raise HivjaxError(f"{what} raised {type(error).__name__}: {reason.rstrip('.')}{fix}") from error


def inner_jaxprs(equation: Any) -> Iterator[Any]:
    for parameter in equation.params.values():
        for item in parameter if isinstance(parameter, tuple | list) else (parameter,):
            if hasattr(item, "eqns"):
                yield item


def fingerprint(jaxpr: Any, labels: object = None) -> str:
    """A digest of a trace, the same in every process that traces the same equations."""
    text = re.sub(r"0x[0-9a-f]+", "", f"{labels}{jaxpr}")
    digest = hashlib.sha256(text.encode())
    for constant in _constants(jaxpr):  # printing rounds or leaves out some of them
        digest.update(np.asarray(constant).tobytes())
    return digest.hexdigest()[:32]


def _constants(jaxpr: Any) -> Iterator[Any]:
    yield from getattr(jaxpr, "consts", ())
    yield from (atom.val for atom in getattr(jaxpr, "jaxpr", jaxpr).outvars if isinstance(atom, Literal))
    for equation in jaxpr.eqns:
        yield from (atom.val for atom in equation.invars if isinstance(atom, Literal))
        for inner in inner_jaxprs(equation):
            yield from _constants(inner)


def inputs_used(closed: Any) -> list[bool]:
    """For each input of a trace, whether any output depends on it."""
    needed = {id(atom) for atom in closed.jaxpr.outvars}
    for equation in reversed(closed.eqns):
        if any(id(variable) in needed for variable in equation.outvars):
            needed.update(id(atom) for atom in equation.invars)
    return [id(variable) in needed for variable in closed.jaxpr.invars]
