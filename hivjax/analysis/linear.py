"""Matrices, many at once. Members are the last axis, so each step on small ones is one vector operation.

A LAPACK call for each member would cost more than all the rest of R0. Large ones go by matrix products.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

Pair = tuple[jax.Array, jax.Array]
_ZERO_PIVOT = 1e-13  # as a share of the diagonal entry that it came from
_MOST_SQUARINGS = 60
SMALL = 64  # rows


def identity(n: int) -> jax.Array:
    return jnp.eye(n)[..., None]


def times(matrix: jax.Array, vector: jax.Array) -> jax.Array:
    return jnp.sum(matrix * vector[None], axis=1)


def product(left: jax.Array, right: jax.Array) -> jax.Array:
    if len(right) >= SMALL:
        return jnp.einsum("ijm,jkm->ikm", left, right, precision="highest")
    return jnp.sum(left[:, :, None] * right[None], axis=1)


def transpose(matrix: jax.Array) -> jax.Array:
    return jnp.swapaxes(matrix, 0, 1)


def jacobian(function: Callable[[jax.Array], Any], x: jax.Array) -> Any:
    """Each member's derivatives by `x`, which is over (input, member). Inputs come just before members."""
    basis = jnp.broadcast_to(identity(len(x)), (len(x), *x.shape))
    return jax.vmap(lambda direction: jax.jvp(function, (x,), (direction,))[1], out_axes=-2)(basis)


def invert(matrix: jax.Array) -> Pair:
    """The inverse and the pivots, by Gauss-Jordan elimination with no exchange of rows.

    That is stable for the M-matrices that flows between states give, and their pivots are positive.
    A zero pivot belongs to a state that nobody leaves: its row and column are left out, and come back zero.
    """
    floor = _ZERO_PIVOT * jnp.abs(jnp.sum(matrix * identity(len(matrix)), axis=0))
    return (_by_rows if len(matrix) <= SMALL else _by_blocks)(matrix, floor)


def _by_blocks(matrix: jax.Array, floor: jax.Array) -> Pair:
    """The same steps, with a block on the diagonal in the place of each pivot."""
    n, extra = len(matrix), -len(matrix) % SMALL
    block = jnp.arange(n + extra)[:, None, None] // SMALL

    def eliminate(k: jax.Array, carry: Pair) -> Pair:
        work, pivots = carry
        take = functools.partial(lax.dynamic_slice_in_dim, start_index=k * SMALL, slice_size=SMALL)
        put = functools.partial(lax.dynamic_update_slice_in_dim, start_index=k * SMALL)
        inverse, own = _by_rows(take(take(work), axis=1), take(pivots))
        row = put(product(inverse, take(work)), inverse, axis=1)
        rest = jnp.where(transpose(block) == k, 0, work) - product(take(work, axis=1), row)
        # A scatter keeps XLA from compiling the loop whole, which makes its products ten times slower.
        return put(rest, row, axis=0), pivots.at[k * SMALL + jnp.arange(SMALL)].set(own)

    padded = jnp.pad(matrix, [(0, extra), (0, extra), (0, 0)]), jnp.pad(floor, [(0, extra), (0, 0)])
    inverse, pivots = lax.fori_loop(0, (n + extra) // SMALL, eliminate, padded)
    return inverse[:n, :n], pivots[:n]


def _by_rows(matrix: jax.Array, floor: jax.Array) -> Pair:
    index = jnp.arange(len(matrix))[:, None]

    def eliminate(k: jax.Array, carry: Pair) -> Pair:
        work, pivots = carry
        here = index == k
        pivot = jnp.where(jnp.abs(work[k, k]) <= floor[k], 0, work[k, k])
        row = jnp.where(here, 1, work[k]) * jnp.where(pivot == 0, 0, 1 / pivot)
        rest = jnp.where(here[None], 0, work) - work[:, k][:, None] * row[None]
        return jnp.where(here[:, None], row[None], rest), jnp.where(here, pivot, pivots)

    return lax.fori_loop(0, len(matrix), eliminate, (matrix, floor))


def perron(matrix: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array, jax.Array]:
    """A non-negative matrix's spectral radius, its left and right eigenvectors, and whether it is simple.

    Repeated squaring needs no gap between eigenvalues and subtracts nothing, so it stays accurate where
    they are repeated or defective. The shift breaks cycles, such as men infecting women infecting men.
    """
    if len(matrix) == 1:
        one = jnp.ones_like(matrix[0])
        return matrix[0, 0], one, one, one[0] > 0

    def scaled(power: jax.Array) -> Pair:
        size = jnp.sum(power, axis=(0, 1))
        return power / jnp.where(size > 0, size, 1), size

    def refine_estimate(step: jax.Array, carry: Pair) -> Pair:
        power, size = scaled(product(carry[0], carry[0]))
        return power, carry[1] * size ** (0.5**step)

    # The 2^k-th root of the size of the 2^k-th power; it is zero if and only if the radius is.
    _, estimate = lax.fori_loop(1, max(4, len(matrix).bit_length()) + 1, refine_estimate, scaled(matrix))

    def square(carry: Any) -> Any:
        power, moving, count = carry
        squared = scaled(product(power, power))[0]
        still = moving & (jnp.max(jnp.abs(squared - power) - 1e-14 * squared, axis=(0, 1)) > 1e-40)
        return jnp.where(moving, squared, power), still, count + 1

    first = scaled(matrix + estimate * identity(len(matrix)))[0]
    limit, _, _ = lax.while_loop(
        lambda carry: jnp.any(carry[1]) & (carry[2] < _MOST_SQUARINGS), square, (first, estimate > 0, 0)
    )
    left, right = jnp.sum(limit, axis=0), jnp.sum(limit, axis=1)
    radius = jnp.where(estimate == 0, 0, jnp.sum(times(matrix, right), axis=0))
    # The limit is a projector, whose rank is the root's multiplicity.
    trace = jnp.sum(limit * identity(len(matrix)), axis=(0, 1))
    simple = (estimate > 0) & (trace**2 < 1.5 * jnp.sum(limit * transpose(limit), axis=(0, 1)))
    return radius, left, right, simple
