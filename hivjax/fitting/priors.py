"""Priors, and the unbounded coordinates in which a fit works.

A point has one coordinate for each free value, scaled so that its prior is close to a standard normal.
"""

from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from numpyro.distributions import Distribution, Uniform, biject_to
from scipy.special import ndtr

from hivjax.core.estimates import Estimate
from hivjax.core.model import Model
from hivjax.core.parts import Spread
from hivjax.core.quantiles import has_atoms
from hivjax.core.sampling import quantiles
from hivjax.errors import HivjaxError


class Priors(eqx.Module):
    """Priors of one family are stacked, so that a program's size does not grow with their number."""

    families: tuple[Any, ...]
    centre: Any
    scale: Any
    names: tuple[str, ...] = eqx.field(static=True)  # family by family
    sizes: tuple[int, ...] = eqx.field(static=True)

    def constrain(self, point: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The values at a point, and the prior's log density there."""

        def one(prior: Any, raw: jax.Array) -> tuple[Any, Any]:
            transform = biject_to(prior.support)
            value = transform(raw)
            return value, prior.log_prob(value) + transform.log_abs_det_jacobian(raw, value)

        raws = jnp.split(self.centre + self.scale * point, np.cumsum(self.sizes)[:-1])
        parts = [jax.vmap(one)(family, raw) for family, raw in zip(self.families, raws, strict=True)]
        values, densities = (jnp.concatenate(each) for each in zip(*parts, strict=True))
        return values, jnp.sum(densities)

    def values(self, points: np.ndarray) -> dict[str, np.ndarray]:
        """By name, from points over (..., coordinate)."""
        flat = np.asarray(_values(self, points.reshape(-1, len(self.names)))).reshape(points.shape)
        return {name: flat[..., index] for index, name in enumerate(self.names)}


@jax.jit
def _values(priors: Priors, points: jax.Array) -> jax.Array:
    return jax.vmap(priors.constrain)(points)[0]


def read_priors(model: Model, given: Mapping[str, Any]) -> Priors:
    families: dict[Any, list[tuple[str, Any, np.ndarray]]] = {}
    seen: dict[int, np.ndarray] = {}  # many values may share one prior
    for name, prior in given.items():
        if isinstance(prior, Distribution) and has_atoms(prior):
            raise HivjaxError(
                f"the prior of {name!r} is discrete, wholly or in part, and fitting follows gradients; "
                f"give a continuous prior, or fit once for each value of {name!r} with it fixed"
            )
        if isinstance(prior, Spread | Estimate | tuple | list):
            prior = _uniform(name, *sorted(quantiles(model, name, prior, np.array([0.0, 1.0]))))
        if id(prior) not in seen:
            marks = quantiles(model, name, prior, ndtr(np.array([-1.0, 0.0, 1.0])))
            seen[id(prior)] = np.asarray(biject_to(prior.support).inv(marks))
        raw = seen[id(prior)]
        if not (np.isfinite(raw).all() and raw[2] > raw[0]):
            raise HivjaxError(f"the prior of {name!r} has no width; widen it, or do not free {name!r}")
        families.setdefault(jax.tree.structure(prior), []).append((name, prior, raw))
    raws = np.array([raw for family in families.values() for _, _, raw in family])
    return Priors(
        families=tuple(
            jax.tree.map(lambda *leaves: np.array(leaves, dtype=float), *(prior for _, prior, _ in family))
            for family in families.values()
        ),
        centre=raws[:, 1],
        scale=(raws[:, 2] - raws[:, 0]) / 2,
        names=tuple(name for family in families.values() for name, _, _ in family),
        sizes=tuple(map(len, families.values())),
    )


def _uniform(name: str, low: float, high: float) -> Any:
    if low == high:
        raise HivjaxError(f"the prior of {name!r} has no width; widen it, or do not free {name!r}")
    return Uniform(float(low), float(high))
