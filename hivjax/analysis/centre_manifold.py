"""The coefficients a and b of Castillo-Chavez and Song (2004), where an infection can just invade.

With `w` and `v` the right and left null vectors of the Jacobian, and `φ` the value's excess over its
threshold, the cases `c w` follow `c' = a c² / 2 + b φ c`. Here members are the first axis, but in the kernel.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from hivjax.analysis import guards
from hivjax.analysis.cases import run_tiles
from hivjax.analysis.family import ModelFamily
from hivjax.analysis.field import solve
from hivjax.analysis.links import parameters_in, rates, start_of
from hivjax.analysis.roles import Roles

_ZERO = 1e-9  # of an eigenvalue, against the pace


class Invasion(NamedTuple):
    """`w` is NaN unless zero is a `simple` eigenvalue and its cases are all of one sign."""

    simple: np.ndarray
    w: np.ndarray
    a: np.ndarray
    b: np.ndarray


def invade(family: ModelFamily, members: np.ndarray, points: np.ndarray) -> Invasion:
    """The invading cases in `w` add up to 1, `w` changes no conserved total, and `v · w = 1`."""
    slopes, conserved = family.jacobian(members, points)
    y, pace = points[:, :-1], family.pace[members, None, None]
    absent, eye, rows = family.carriers & (y == 0), np.eye(y.shape[1]), np.arange(len(y))
    slopes = np.nan_to_num(slopes) / pace

    def null_vector(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        values, vectors = np.linalg.eig(matrix)
        vector = np.real(vectors[rows, :, np.abs(values).argmin(axis=1)]) * absent
        vector = np.where(np.abs(vector) > 1e-13, vector, 0)
        return vector / vector.sum(axis=1, keepdims=True), (np.abs(values) < _ZERO).sum(axis=1)

    # Those who are present cause no cases among the absent, so that block has null vectors of its own.
    block = np.where(absent[:, :, None] & absent[:, None], slopes, -eye)
    (cases, zeros), (v, _) = null_vector(block), null_vector(block.transpose(0, 2, 1))
    rest = np.where(absent[..., None], eye, slopes - conserved)
    simple = (zeros <= 1) & (np.abs(np.linalg.eigvals(rest)).min(axis=1) > _ZERO)
    w = np.where(absent, cases, solve(rest, cases))
    w[~simple | (zeros == 0) | (cases < -1e-9).any(axis=1)] = np.nan
    v /= np.sum(v * w, axis=1, keepdims=True)

    def derivatives(by_state: np.ndarray, by_value: float, inside: float) -> dict[str, np.ndarray]:
        t, values, u = family.inputs(members, points[:, -1])
        arrays = [family.states(np.pad(each, [(0, 0), (0, 1)])).T for each in (y + inside * w, w, by_state)]
        arrays.append(np.broadcast_to(by_value * family.varied[:, None], values.shape))
        found = run_tiles(
            _derivatives, family.roles, len(y), lambda k: [each[..., k] for each in (t, values, u, *arrays)]
        )
        return {name: each[family.active].T for name, each in found.items()}

    inside = guards.STEP * family.roles.guarded
    curved, further = (derivatives(w, 0, step) for step in (inside, 1e10 * inside))
    a, again = (np.sum(v * each["second"], axis=1) for each in (curved, further))
    usual = np.sum(np.abs(v) * curved["gross"], axis=1) * np.where(y > 0, np.abs(w) / y, 0).max(axis=1)
    a[np.abs(a) < 1e-8 * usual] = again[np.abs(again) < 1e-8 * usual] = 0
    a[~np.isclose(a, again, rtol=1e-6, atol=0) | np.isinf(a)] = np.nan  # as with I ** 1.5

    # The theorem has the equilibrium at the origin for every value, so b takes in its movement.
    direct = derivatives(np.zeros_like(w), 1, inside)
    pushed = direct["first"] / pace[:, 0] + (conserved @ direct["start"][..., None])[..., 0]
    movement = solve(rest, np.where(absent, 0, -pushed))
    return Invasion(simple, w, a, np.sum(v * derivatives(movement, 1, inside)["second"], axis=1))


def direction(a: np.ndarray) -> np.ndarray:
    """Forward if the new branch lies where the infection can invade. b only says which side that is."""
    return np.select([a < 0, a > 0, a == 0], ["forward", "backward", "degenerate"], "undefined").astype(
        object
    )


def _derivatives(
    roles: Roles,
    t: jax.Array,
    values: jax.Array,
    u: jax.Array,
    x: jax.Array,
    w: jax.Array,
    by_state: jax.Array,
    by_value: jax.Array,
) -> dict[str, jax.Array]:
    """Along a change of the states and values: the slopes of f, of its slope along `w`, and of the start."""
    states = roles.cells.states

    def along_w(x: jax.Array, values: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
        def flows(x: jax.Array) -> jax.Array:
            return rates(roles.system, t, x, u, parameters_in(roles.system, values))

        amounts, slopes = guards.towards(flows, x, w) if roles.guarded else jax.jvp(flows, (x,), (w,))
        return amounts, slopes, start_of(roles.system, values)

    (_, slopes, _), (first, second, start) = jax.jvp(along_w, (x, values), (by_state, by_value))
    return {
        "first": roles.inflow(first, states) - roles.outflow(first, states),
        "second": roles.inflow(second, states) - roles.outflow(second, states),
        "gross": roles.inflow(jnp.abs(slopes), states) + roles.outflow(jnp.abs(slopes), states),
        "start": start,
    }
