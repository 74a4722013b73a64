"""Limits with their corners rounded, so that solvers and gradients pass through them.

Only squares and square roots are used: they are cheap, and keep their digits in single precision.
"""

import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp

TINY = 1e-12


def positive_part(value: jax.Array, width: jax.Array) -> jax.Array:
    """max(value, 0), but `width` / 2 at zero."""
    return (value + jnp.sqrt(value**2 + width**2)) / 2


def share_met(supply: jax.Array | float, demand: jax.Array, sharpness: int) -> jax.Array:
    """min(1, supply / demand) from below, by the norm of order 2 ** `sharpness`."""
    weight, order = supply / (supply + demand), 2**sharpness
    norm = weight**order + (1 - weight) ** order
    for _ in range(sharpness):
        norm = jnp.sqrt(norm)
    return weight / norm


def least(shares: Sequence[jax.Array]) -> jax.Array:
    """Their minimum: exact for equal shares and for a zero, and otherwise within 1 % for a pair."""

    def lesser(a: jax.Array, b: jax.Array) -> jax.Array:
        part = (a + TINY) / (a + b + 2 * TINY)
        of_a, of_b = (1 - part) ** 32, part**32
        return (of_a * a + of_b * b) / (of_a + of_b)

    return functools.reduce(lesser, shares)
