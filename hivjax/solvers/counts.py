"""Binomial and Poisson counts from one uniform number each.

JAX's samplers draw new numbers until every lane of a tile has accepted, and its Poisson sampler works in
32 bits. A quantile also rises with the mean, so strategies that share a seed stay close.
"""

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.special import ndtri

EXACT_BELOW = 20.0  # the mean from which a corrected normal quantile replaces the sum of probabilities
_MOST_TERMS = 80  # a count with a mean below 20 passes this less than once in 1e20


def binomial(level: jax.Array, n: jax.Array, p: jax.Array) -> jax.Array:
    """The `level` quantile of the number of successes in `n` trials."""
    flip = p > 0.5
    rare = jnp.where(flip, 1 - p, p)
    count = jnp.minimum(_quantile(jnp.where(flip, 1 - level, level), n * rare, rare), n)
    return jnp.where(flip, n - count, count)


def poisson(level: jax.Array, mean: jax.Array) -> jax.Array:
    return _quantile(level, mean, jnp.zeros_like(mean))


def _quantile(level: jax.Array, mean: jax.Array, p: jax.Array) -> jax.Array:
    """Of a binomial with this mean and chance, which at `p = 0` is a Poisson."""
    small, odds = mean < EXACT_BELOW, 1 / (1 - p)

    def add_term(state: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        k, term, excess, count = state
        term = term * (mean - k * p) * odds * (1 / (k + 1))
        return k + 1, term, excess - term, count + (excess > 0)

    def by_summing() -> jax.Array:
        none = jnp.exp(mean * jnp.where(p > 0, jnp.log1p(-p) / p, -1))
        start = (
            jnp.zeros((), mean.dtype),
            none,
            jnp.where(small, level - none, -jnp.inf),
            jnp.zeros_like(mean),
        )
        return lax.while_loop(lambda s: jnp.any(s[2] > 0) & (s[0] < _MOST_TERMS), add_term, start)[3]

    def by_expanding() -> jax.Array:
        # Cornish-Fisher. The spread is narrowed by what the skew term and the rounding add to it.
        z, skew = ndtri(level), (1 - 2 * p) / 6
        spread = jnp.sqrt(jnp.maximum(mean * (1 - p) - 1 / 12 - 2 * skew**2, 0))
        return jnp.maximum(jnp.round(mean + spread * z + skew * (z**2 - 1)), 0)

    summed = lax.cond(jnp.any(small), by_summing, lambda: mean)
    return jnp.where(small, summed, lax.cond(jnp.all(small), lambda: mean, by_expanding))
