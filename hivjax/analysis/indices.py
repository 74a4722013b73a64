"""Global sensitivity indices from samples. Outputs are over (time, draw); results over (parameter, time)."""

import numpy as np

from hivjax.errors import SolveError
from hivjax.execution.hardware import TILE

_NARROWEST = TILE // 4  # a large model's tile
_ROUNDING = 1e-12
_SOLVER_NOISE = 1e-4


def is_constant(y: np.ndarray, usable: np.ndarray) -> np.ndarray:
    """For each time, whether the output varies by no more than rounding or the solver's error.

    Members of a tile share their steps. So an output that ignores the draws differs a little between
    tiles, but not within one, which tells it from an output that varies a little.
    """
    kept = y if usable.all() else y[:, usable]
    high, low = kept.max(axis=1), kept.min(axis=1)
    size = np.maximum(np.abs(high), np.abs(low))
    constant = high - low <= _ROUNDING * size
    whole = y.shape[1] // TILE * TILE
    for time in np.flatnonzero(~constant & (high - low <= _SOLVER_NOISE * size) & (whole > TILE)):
        flat = np.ptp(y[time, :whole].reshape(-1, _NARROWEST), axis=1) <= _ROUNDING * size[time]
        constant[time] = flat.mean() > 0.9
    return constant


def prcc(x: np.ndarray, y: np.ndarray, constant: np.ndarray, level: float) -> dict[str, np.ndarray]:
    """Partial rank correlations, with two-sided p-values (Student's t) and intervals (Fisher's z)."""
    from scipy import stats

    (k, n), freedom = x.shape, x.shape[1] - len(x) - 1
    if freedom < 2:
        raise SolveError(f"{n} usable draws are too few for the PRCC of {k} values; give {10 * k} or more")
    x, y = ((stats.rankdata(each, axis=1) - (n + 1) / 2) / n**1.5 for each in (x, y))
    if np.linalg.cond(gram := x @ x.T) > 1e10:
        raise SolveError("some draws rise and fall exactly together, so PRCC cannot part them; vary one less")
    inverse = np.linalg.inv(gram)
    slopes = inverse @ (x @ y.T)
    # The floor keeps an exact fit from dividing rounding error by rounding error.
    unexplained = np.maximum(np.sum((y - slopes.T @ x) ** 2, axis=1), 1e-16)
    ratio = np.where(constant, 0, slopes / np.sqrt(np.diag(inverse)[:, None] * unexplained))
    margin = np.where(constant, 0, stats.norm.ppf((1 + level) / 2) / np.sqrt(freedom - 1))
    z = np.arcsinh(ratio)
    return {
        "prcc": np.tanh(z),
        "p_value": 2 * stats.t.sf(np.abs(ratio) * np.sqrt(freedom), freedom),
        "lower": np.tanh(z - margin),
        "upper": np.tanh(z + margin),
    }


class Sobol:
    """Saltelli's (2010) estimator of first-order indices and Jansen's of total ones, one value at a time.

    Each is a ratio of two means, whose standard error the delta method gives in the same pass over the
    samples. That treats the points as independent, so for a Sobol sequence the intervals err wide.
    """

    def __init__(self, a: np.ndarray, b: np.ndarray, usable: np.ndarray, level: float) -> None:
        """`a` and `b` are the outputs for two independent samples."""
        from scipy import special

        self.constant = is_constant(a, usable) & is_constant(b, usable)
        self._quantile, self._a, self._usable = special.ndtri((1 + level) / 2), a, usable
        # Centring keeps a large mean from swamping the variance.
        mean = (a[:, usable].mean(axis=1, keepdims=True) + b[:, usable].mean(axis=1, keepdims=True)) / 2
        self._b = b - mean
        self._squares = ((a - mean) ** 2 + self._b**2) / 2

    def indices(self, mixed: np.ndarray, usable: np.ndarray) -> dict[str, np.ndarray]:
        """`mixed` is the output for sample `a` with one value taken from `b`."""
        rows = slice(None) if (usable := usable & self._usable).all() else usable
        change, squares = (mixed - self._a)[:, rows], self._squares[:, rows]
        total = np.where(self.constant | ~squares.any(axis=1), np.inf, squares.sum(axis=1))
        found = {}
        for name, terms, factor in (("first", self._b[:, rows] * change, 1), ("total", change * change, 0.5)):
            ratio = terms.sum(axis=1) / total
            terms -= ratio[:, None] * squares
            margin = self._quantile * np.sqrt(np.einsum("td,td->t", terms, terms)) / total
            for suffix, sign in (("", 0), ("_lower", -1), ("_upper", 1)):
                found[name + suffix] = factor * (ratio + sign * margin)
        return found
