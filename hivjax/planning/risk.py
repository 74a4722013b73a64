"""Summaries over draws: exact ones to judge by, and smooth ones, with their gradients, to optimise."""

import math

import numpy as np
from scipy.optimize import brentq
from scipy.special import expit

# The smoothing widths, in standard deviations over the draws.
_TAIL_WIDTH, _QUANTILE_WIDTH = 0.02, 0.1


def tail_mean(values: np.ndarray, share: float) -> float:
    """The mean of the highest `share` of the values (CVaR). A draw on the edge counts in part."""
    weights = np.clip(share * len(values) - np.arange(len(values)), 0, 1)
    return float(np.sort(values)[::-1] @ weights / weights.sum())


def quantile(values: np.ndarray, probability: float) -> float:
    """The least value that at least this share of the draws do not exceed."""
    return float(np.sort(values)[_rank(len(values), probability) - 1])


def smooth_mean(values: np.ndarray) -> tuple[float, np.ndarray]:
    return float(values.mean()), np.full(len(values), 1 / len(values))


def smooth_tail_mean(values: np.ndarray, share: float) -> tuple[float, np.ndarray]:
    """Rockafellar and Uryasev's form, the least of `t + mean(max(values - t, 0)) / share`, with softplus."""
    if share == 1 or _constant(values):
        return smooth_mean(values)
    width, widening = _width(values, _TAIL_WIDTH)
    edge, z = _edge(values, share, width)
    excess, weights = np.logaddexp(0, z) / (share * len(z)), expit(z) / (share * len(z))
    return edge + width * excess.sum(), weights + widening * (excess.sum() - weights @ z)


def smooth_quantile(values: np.ndarray, probability: float) -> tuple[float, np.ndarray]:
    """The quantile of the draws, each blurred by a logistic kernel."""
    if _constant(values):
        return smooth_mean(values)
    width, widening = _width(values, _QUANTILE_WIDTH)
    edge, z = _edge(values, 1 - (_rank(len(values), probability) - 0.5) / len(values), width)
    weights = expit(z) * expit(-z)
    weights /= weights.sum()
    return edge, weights - widening * (weights @ z)


def _rank(n: int, probability: float) -> int:
    return max(1, math.ceil(probability * n - 1e-9))


def _constant(values: np.ndarray) -> bool:
    """Also true where a value is not finite, so that the mean passes that on."""
    return not values.std() > 1e-10 * np.abs(values).max()


def _width(values: np.ndarray, deviations: float) -> tuple[float, np.ndarray]:
    """A width that follows the draws' spread, and its gradient."""
    spread = float(values.std())
    return deviations * spread, deviations * (values - values.mean()) / (len(values) * spread)


def _edge(values: np.ndarray, share: float, width: float) -> tuple[float, np.ndarray]:
    """The level with this smoothed share of the values above it, and each one's distance in widths."""
    z = (values - values.mean()) / width
    edge: float = brentq(lambda t: expit(z - t).mean() - share, z.min() - 50, z.max() + 50, xtol=1e-13)  # type: ignore
    return float(values.mean() + edge * width), z - edge
