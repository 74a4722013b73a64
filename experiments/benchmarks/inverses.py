"""Why small matrices are inverted by our own elimination: LAPACK takes them one at a time."""

import jax
import jax.numpy as jnp
import numpy as np
from timing import race, row

from hivjax.analysis.linear import invert
from hivjax.compiler.programs import tuned_jit
from hivjax.control.riccati import _inverse

WIDTH, TILES = 32, 256


def against_lapack(name: str, ours, size: int, width: int, tiles: int) -> dict:
    """Each in its own best layout, tile by tile in a compiled loop."""
    stack = np.random.default_rng(0).random((tiles, width, size, size)) + size * np.eye(size)
    first, last = jnp.asarray(stack), jnp.asarray(np.moveaxis(stack, 1, -1))
    mine, theirs = (tuned_jit(lambda a, f=f: jax.lax.map(f, a)) for f in (ours, jnp.linalg.inv))
    np.testing.assert_allclose(np.moveaxis(mine(last), -1, 1), theirs(first), atol=1e-12)
    times = race([lambda: mine(last).block_until_ready(), lambda: theirs(first).block_until_ready()], 5)
    return row(f"{name}, {size} rows: speed against jnp.linalg.inv", times[1] / times[0], "×")


def measure() -> list[dict]:
    in_newton = jax.vmap(lambda matrix: _inverse(matrix)[0], -1, -1)
    return [
        *(against_lapack("R0", lambda a: invert(a)[0], size, WIDTH, TILES) for size in (3, 8, 24)),
        against_lapack("R0", lambda a: invert(a)[0], 240, 1, 8),
        *(against_lapack("Newton's step", in_newton, size, WIDTH, TILES) for size in (2, 4)),
    ]
