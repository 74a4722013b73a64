"""Tracing users' functions without compiling them."""

import re
from collections.abc import Callable
from typing import Any

import jax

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
