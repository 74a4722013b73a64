"""The best fit from many starts, and the Laplace approximation about it."""

from typing import Any

import numpy as np

from hivjax.execution.hardware import Hardware
from hivjax.fitting.posterior import Expansion, Posterior

MAX_ITERATIONS = 300
SETTLED = 1e-3  # the log density that a Newton step still promises when a search is done
_LONGEST_STEP = 2.0  # in prior standard deviations


def curvature(at: Expansion) -> tuple[np.ndarray, np.ndarray]:
    """The Gauss-Newton Hessian's eigenvalues, made positive, and its eigenvectors."""
    hessian = (at.information + at.information.T) / 2 + np.diag(at.prior_precision)
    values, vectors = np.linalg.eigh(hessian)
    # Priors have unit scale, so the floor only stops a flat tail from giving an endless step or draw.
    return np.maximum(np.abs(values), 0.05), vectors


def predicted_gain(at: Expansion) -> float:
    """Of a Newton step, in log density: half the square of the Newton decrement."""
    values, vectors = curvature(at)
    return float(np.sum((at.gradient @ vectors) ** 2 / values) / 2)


def levenberg_marquardt(posterior: Posterior, start: np.ndarray) -> Expansion:
    """Levenberg-Marquardt with Nielsen's damping, on any likelihood and priors.

    The libraries' versions need a sum of squares, which counts and censored values are not.
    """
    here, damping = posterior.expand(start), 10.0
    for _ in range(MAX_ITERATIONS if np.isfinite(here.energy) else 0):
        values, vectors = curvature(here)
        slope = here.gradient @ vectors
        if np.sum(slope**2 / values) / 2 < SETTLED or damping > 1e15:
            break
        while np.abs(vectors @ (step := -slope / (values + damping))).max() > _LONGEST_STEP:
            damping *= 2
        there = posterior.expand(here.point + vectors @ step)
        gain = (here.energy - there.energy) / -(slope @ step + values @ step**2 / 2)
        if gain > 0:
            here, damping = there, max(damping * max(1 / 3, 1 - (2 * min(gain, 1) - 1) ** 3), 1e-3)
        else:
            damping *= 4
    return here


def peaks_from(posterior: Posterior, starts: np.ndarray, hardware: Hardware) -> list[Expansion]:
    """Each start's peak, best first."""
    peaks = [posterior.expand(starts[0])] * len(starts)  # compiled here, or each thread would

    def search(index: int) -> None:
        peaks[index] = levenberg_marquardt(posterior, starts[index])

    hardware.each(search, range(len(starts)))
    return sorted(peaks, key=lambda peak: peak.energy)


def rivals(peaks: list[Expansion]) -> list[Expansion]:
    """The other peaks that fit almost as well as the first, each once."""
    distinct = peaks[:1]
    for peak in peaks[1:]:
        if peak.energy < peaks[0].energy + 3 and predicted_gain(peak) < 0.1:
            gaps = standardised(np.array([other.point for other in distinct]), peak)
            if np.linalg.norm(gaps, axis=1).min() > 1:
                distinct.append(peak)
    return distinct[1:]


def starting_points(size: int, count: int, generator: np.random.Generator) -> np.ndarray:
    """The priors' medians, then points spread over the priors' bulk."""
    points = generator.normal(size=(count, size)) * (1.0 if size <= 10 else 0.5)
    points[0] = 0
    return points


def covariance_root(at: Expansion) -> np.ndarray:
    values, vectors = curvature(at)
    return vectors / np.sqrt(values)


def standardised(points: np.ndarray, at: Expansion) -> np.ndarray:
    """In standard deviations of the approximation, along its axes."""
    values, vectors = curvature(at)
    return (points - at.point) @ vectors * np.sqrt(values)


def draw(posterior: Posterior, best: Expansion, count: int, generator: np.random.Generator) -> np.ndarray:
    return bent(posterior, best, generator.normal(size=(count, posterior.size)))


@np.errstate(over="ignore", invalid="ignore")  # far out, the fixed steps may blow up
def bent(posterior: Posterior, best: Expansion, normal: np.ndarray) -> np.ndarray:
    """Points about the best fit from standard normal draws, bent to follow the posterior's ridges.

    Where the data fix a curved combination of vague values, a normal draw leaves the ridge along its
    tangent and misses the data by far. So each draw is moved, in the directions that the data fix, until
    the model predicts what its linearisation did. With a linear model nothing moves.
    """
    root, count = covariance_root(best), len(normal)
    points = best.point + normal @ root.T
    wanted = best.predicted + (points - best.point) @ best.jacobian.T

    def shortfall(points: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """In posterior standard deviations."""
        return (wanted[rows] - posterior.predict(points)) @ best.weighted @ root

    gaps, shares = shortfall(points, np.arange(count)), np.ones(count)
    for _ in range(12):
        sizes = np.linalg.norm(gaps, axis=1)
        if not len(rows := np.flatnonzero(sizes > 0.1 * np.sqrt(posterior.size))):
            break
        tried = points[rows] + shares[rows, None] * gaps[rows] @ root.T
        left = shortfall(tried, rows)
        better = np.linalg.norm(left, axis=1) < sizes[rows]
        points[rows[better]], gaps[rows[better]] = tried[better], left[better]
        shares[rows[~better]] /= 2
    return points


def is_plausible(energy: Any, best: Expansion) -> Any:
    """Whether a draw with this energy is short of the posterior's far tails."""
    return energy < best.energy + 2 * len(best.point) + 10


def chain_starts(
    posterior: Posterior, best: Expansion, count: int, generator: np.random.Generator
) -> np.ndarray:
    """Draws from the approximation, passing over those that it put far into the posterior's tails."""
    found = [posterior.expand(point) for point in draw(posterior, best, 8 * count, generator)]
    usable = [each.point for each in found if is_plausible(each.energy, best)]
    return np.array([*usable, *[best.point] * count][:count])
