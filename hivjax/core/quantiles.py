"""The quantile function of a scalar NumPyro distribution: the least x with P(X <= x) >= level.

NumPyro's `icdf` is missing for most discrete distributions, and gives fractions for `DiscreteUniform`. So a
distribution is split into its atoms, which are tabulated, and its continuous parts, which are inverted.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro.distributions import Distribution, constraints, discrete
from numpyro.distributions.transforms import ComposeTransform

_WINDOWS = (2**8, 2**14, 2**20, 2**23)  # how many whole numbers are tabulated, in each try
_MASS_TOLERANCE = 1e-5  # the rounding in log_prob of a count near a billion
_NEGLIGIBLE_MASS = 1e-10
_REACH, _STRETCHED_REACH = 700.0, 70.0  # exp(700) is still finite, and sinh(70) is 1e30
_HURDLE = getattr(discrete, "HurdleProbs", ())  # older versions of NumPyro have none


class NoQuantilesError(Exception):
    """Its text completes "the distribution ...", and gives the fix."""


class Parts(NamedTuple):
    """A distribution as `atoms` with their `masses`, and continuous distributions with their weights."""

    atoms: np.ndarray = np.empty(0)
    masses: np.ndarray = np.empty(0)
    continuous: tuple[tuple[float, Distribution], ...] = ()


def inverse_cdf(distribution: Distribution, levels: np.ndarray) -> np.ndarray:
    if isinstance(distribution, dist.DiscreteUniform):  # which may be too wide to tabulate
        low, high = _whole_bounds(distribution)
        return low + np.ceil(levels * (high - low + 1)) - 1
    if not has_atoms(distribution):
        return _continuous_quantiles(distribution, levels)
    parts = _split(distribution)
    order = np.argsort(parts.atoms)
    atoms, masses = parts.atoms[order], parts.masses[order]
    passed = np.append(0, np.cumsum(masses))  # the mass of the first 0, 1, 2 ... atoms
    if not parts.continuous:
        return atoms[np.searchsorted(passed[1:] / passed[-1], levels)]
    share, rest = _joined(parts.continuous)
    below = passed[:-1] + share * _cdf(rest, atoms)  # P(X < atom)
    before = np.searchsorted(below + masses, levels)  # how many atoms lie wholly below each level
    values = np.append(atoms, np.nan)[before]
    between = levels < np.append(below, np.inf)[before]
    if between.any():
        within = np.clip((levels - passed[before])[between] / share, 1e-15, 1 - 1e-15)
        values[between] = _continuous_quantiles(rest, within)
    return values


def has_atoms(distribution: Distribution) -> bool:
    """Whether some single value has a probability above zero. `support` misses shifted and mixed counts."""
    if isinstance(distribution, dist.Delta) or _is_discrete(distribution) or hasattr(distribution, "gate"):
        return True
    if isinstance(distribution, dist.MixtureGeneral):
        return any(map(has_atoms, distribution.component_distributions))
    inner = getattr(distribution, "base_dist", getattr(distribution, "component_distribution", None))
    return inner is not None and has_atoms(inner)


def _is_discrete(distribution: Distribution) -> bool:
    return bool(getattr(distribution.support, "is_discrete", False))


def _split(distribution: Distribution) -> Parts:
    if not has_atoms(distribution):
        return Parts(continuous=((1.0, distribution),))
    if isinstance(distribution, dist.Delta):
        return Parts(np.array([distribution.v], dtype=float), np.ones(1))
    if isinstance(distribution, dist.TransformedDistribution):
        base, transforms = _split(distribution.base_dist), distribution.transforms
        moved = tuple((w, dist.TransformedDistribution(each, transforms)) for w, each in base.continuous)
        return Parts(np.asarray(ComposeTransform(transforms)(base.atoms), dtype=float), base.masses, moved)
    if isinstance(distribution, dist.MixtureGeneral):
        return _mix(_weights(distribution), [_split(each) for each in distribution.component_distributions])
    if isinstance(component := getattr(distribution, "component_distribution", None), dist.Delta):
        return Parts(np.asarray(component.v, dtype=float), _weights(distribution))
    if (gate := getattr(distribution, "gate", None)) is not None:
        return _with_zeros(distribution, float(gate))
    if _is_discrete(distribution):
        return _tabulate(distribution)
    raise NoQuantilesError("has no quantiles; write it as a MixtureGeneral, or pass your own draws")


def _with_zeros(distribution: Distribution, gate: float) -> Parts:
    """Zero-inflated and hurdle distributions. The latter take their base's own zeros away."""
    base = _split(vars(distribution)["base_dist"])
    if isinstance(distribution, _HURDLE) and not base.continuous:
        others = base.atoms != 0
        base = Parts(base.atoms[others], base.masses[others] / base.masses[others].sum())
    return _mix([gate, 1 - gate], [Parts(np.zeros(1), np.ones(1)), base])


def _mix(weights: Sequence[float] | np.ndarray, parts: Sequence[Parts]) -> Parts:
    pairs = [(float(weight), each) for weight, each in zip(weights, parts, strict=True) if weight > 0]
    return Parts(
        np.concatenate([each.atoms for _, each in pairs]),
        np.concatenate([weight * each.masses for weight, each in pairs]),
        tuple((weight * share, part) for weight, each in pairs for share, part in each.continuous),
    )


def _weights(mixture: Distribution) -> np.ndarray:
    return np.asarray(getattr(mixture, "mixing_distribution").probs, dtype=float)  # noqa: B009


def _joined(continuous: Sequence[tuple[float, Distribution]]) -> tuple[float, Distribution]:
    """The continuous parts' whole weight, and their distribution."""
    weights, parts = np.array([weight for weight, _ in continuous]), [part for _, part in continuous]
    if len(parts) == 1:
        return weights.sum(), parts[0]
    mixing = dist.Categorical(weights / weights.sum())
    return weights.sum(), dist.MixtureGeneral(mixing, parts, support=constraints.real)


def _tabulate(distribution: Distribution) -> Parts:
    """The probabilities of whole numbers about the mean, in a window that widens until it holds them all."""
    low, high = _whole_bounds(distribution)
    try:
        mean = float(np.nan_to_num(distribution.mean, posinf=0))
    except NotImplementedError:
        mean = 0.0
    log_prob = jax.jit(distribution.log_prob)
    for width in _WINDOWS:
        counts = int(max(low, np.clip(mean, low, high) - width // 2)) + np.arange(width)
        counts = counts[counts <= high]
        with jax.enable_x64(True):
            masses = np.exp(np.asarray(log_prob(counts)))
        total, edge = masses.sum(), width // 16
        at_edges = masses[:edge].sum() * (counts[0] > low) + masses[-edge:].sum() * (counts[-1] < high)
        if abs(total - 1) < _MASS_TOLERANCE and (at_edges < _NEGLIGIBLE_MASS or width == _WINDOWS[-1]):
            return Parts(counts[masses > 0].astype(float), masses[masses > 0] / total)
    raise NoQuantilesError(
        f"has probabilities that do not add up to 1 over {_WINDOWS[-1]:,} values; check its arguments, "
        "or if it is that wide choose a continuous one"
    )


def _whole_bounds(distribution: Distribution) -> tuple[float, float]:
    low, high = (0.0, 1.0) if distribution.support == constraints.boolean else _bounds(distribution)
    if low > high or any(np.isfinite(end) and end % 1 for end in (low, high)):
        raise NoQuantilesError(f"runs from {low:g} to {high:g}; give whole numbers, the lower first")
    return low, high


def _bounds(distribution: Distribution) -> tuple[float, float]:
    """The least and greatest value. A transformed distribution's `support` forgets those of its base."""
    if type(distribution) is dist.TransformedDistribution:
        ends = ComposeTransform(distribution.transforms)(np.array(_bounds(distribution.base_dist)))
        return float(np.min(ends)), float(np.max(ends))
    support = distribution.support
    low, high = getattr(support, "lower_bound", -np.inf), getattr(support, "upper_bound", np.inf)
    return float(np.min(low)), float(np.max(high))


def _cdf(distribution: Distribution, x: np.ndarray) -> np.ndarray:
    """NumPyro's holds only inside the support, and a mixture asks each part about the others' values."""
    if isinstance(distribution, dist.MixtureGeneral):
        return _weights(distribution) @ np.array([_cdf(d, x) for d in distribution.component_distributions])
    if isinstance(distribution, dist.FoldedDistribution):
        return np.maximum(_cdf(distribution.base_dist, x) - _cdf(distribution.base_dist, -x), 0)
    low, high = _bounds(distribution)
    try:
        inside = np.asarray(distribution.cdf(jnp.asarray(np.clip(x, low, high))))
    except NotImplementedError:
        raise NoQuantilesError("has no quantiles; choose one with a cdf, or pass your own draws") from None
    return np.where(x <= low, 0.0, np.where(x >= high, 1.0, inside))


def _continuous_quantiles(distribution: Distribution, levels: np.ndarray) -> np.ndarray:
    try:
        return np.asarray(distribution.icdf(levels), dtype=float)
    except (NotImplementedError, ImportError):
        pass  # NumPyro inverts some (Beta, Gamma) only through TensorFlow Probability, and some not at all
    values = _solve_cdf(distribution, levels, stretched=False)
    if (beyond := np.isnan(values)).any():  # such as a year, or a number of people
        values[beyond] = _solve_cdf(distribution, levels[beyond], stretched=True)
    return values


def _solve_cdf(distribution: Distribution, levels: np.ndarray, *, stretched: bool) -> np.ndarray:
    """The root of cdf(x) = level, sought on the unbounded scale; NaN where it is out of reach."""
    from scipy.optimize import elementwise

    reach, high = _STRETCHED_REACH if stretched else _REACH, _bounds(distribution)[1]

    def value(z: np.ndarray) -> np.ndarray:
        x = np.asarray(dist.biject_to(distribution.support)(np.sinh(z) if stretched else z))
        # The sigmoid stops a rounding error short of the bound, where a U-shaped Beta still has mass.
        return np.where(z == reach, high, x) if stretched and np.isfinite(high) else x

    # Padded to one length, so that the distribution's functions compile once as the search narrows.
    def shortfall(z: np.ndarray, level: np.ndarray) -> np.ndarray:
        return _cdf(distribution, value(np.resize(z, len(levels))))[: z.size].reshape(z.shape) - level

    found = elementwise.find_root(shortfall, (-reach, reach), args=(levels,))
    return np.where(found.success, value(found.x), np.nan)
