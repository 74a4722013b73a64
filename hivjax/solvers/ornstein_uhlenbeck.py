"""The Ornstein-Uhlenbeck process `dZ = -Z dt/τ + sqrt(2/τ) dW`, from its steady state, by diffrax's ShARK."""

from typing import Any

import jax
import jax.numpy as jnp


def path(key: jax.Array, n_steps: int, step: jax.Array) -> jax.Array:
    """At the ends of steps whose length is given in correlation times."""
    import diffrax  # it takes a second to import

    start, motion = jax.random.split(key)
    shape = jax.ShapeDtypeStruct((), step.dtype)
    brownian = diffrax.UnsafeBrownianPath(shape, motion, levy_area=diffrax.SpaceTimeLevyArea)
    # Time is counted in steps, so that a path's random numbers do not depend on rounding.
    terms = diffrax.MultiTerm(
        diffrax.ODETerm(lambda t, z, args: -step * z),
        diffrax.ControlTerm(lambda t, z, args: jnp.sqrt(2 * step), brownian),
    )
    solver, z0 = diffrax.ShARK(), jax.random.normal(start, dtype=step.dtype)
    state = solver.init(terms, 0.0, 1.0, z0, None)

    def advance(z: jax.Array, t: jax.Array) -> tuple[Any, Any]:
        z = solver.step(terms, t, t + 1, z, None, state, False)[0]
        return z, z

    return jnp.concatenate([z0[None], jax.lax.scan(advance, z0, jnp.arange(n_steps, dtype=step.dtype))[1]])
