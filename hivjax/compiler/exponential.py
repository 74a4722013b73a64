"""An exponential in plain arithmetic. XLA's own is a call, and so cannot be in a kernel."""

import itertools
import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike

_LOG_2 = (355 / 512, -2.1219444005469057e-4)  # in two parts, the first so short that its multiples are exact


@jax.jit
def exp(x: jax.Array) -> jax.Array:
    """To within two units in the last place."""
    limits, integer = np.finfo(x.dtype), np.dtype(f"i{x.dtype.itemsize}")
    doublings = jnp.floor(x * math.log2(math.e) + 0.5)
    rest = x - doublings * _LOG_2[0] - doublings * _LOG_2[1]
    power = 1 + (rest + rest * rest * _polynomial(rest, [1 / math.factorial(n) for n in range(2, 14)]))
    # The largest floats need a factor too large to hold, so the factor is made in two halves.
    exponent = doublings.astype(np.int32).astype(integer)
    for half in (exponent >> 1, exponent - (exponent >> 1)):
        power *= lax.bitcast_convert_type((half + (limits.maxexp - 1)) << limits.nmant, x.dtype)
    return jnp.where(x > math.log(limits.max), jnp.inf, jnp.where(x < math.log(limits.tiny), 0, power))


def _polynomial(x: jax.Array, coefficients: Sequence[ArrayLike]) -> ArrayLike:
    """By Estrin's scheme, since each of Horner's steps would wait for the one before."""
    if len(coefficients) == 1:
        return coefficients[0]
    pairs = itertools.zip_longest(coefficients[::2], coefficients[1::2])
    return _polynomial(x * x, [low if high is None else low + high * x for low, high in pairs])
