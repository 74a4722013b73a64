"""Identifiability: the values, and combinations of values, that the data cannot determine.

All is read from the data's information at the best fit, in coordinates where each prior has unit variance.
"""

import numpy as np
import pandas as pd
from scipy.sparse.csgraph import connected_components

from hivjax.fitting.posterior import Expansion
from hivjax.fitting.priors import Priors

_WEAK = 0.25  # the data tell less than a quarter of what the prior does
_FLAT = 1e-10  # of unit information: zero but for rounding


def find_unfixed(priors: Priors, best: Expansion) -> pd.DataFrame:
    """Rows of `kind`, `names` and `finding`.

    Values are "confounded" if each matters but some change of them together alters no prediction at all;
    "unseen" if a value barely alters any; and a "weak" combination if the data say little about it.
    """
    names, information = np.array(priors.names), (best.information + best.information.T) / 2
    own = np.abs(np.diag(information))
    rows = [
        ("unseen", name, f"The data say almost nothing about {name}, which keeps its prior.")
        for name in names[own < _WEAK]
    ]
    seen = np.flatnonzero(own >= _WEAK)
    values, vectors = np.linalg.eigh((information / np.sqrt(np.outer(own, own) + 1e-300))[np.ix_(seen, seen)])
    flat = vectors[:, np.abs(values) < _FLAT]
    linked = np.abs(flat @ flat.T) > 1e-4
    labels, explained = connected_components(linked)[1], []
    for label in np.unique(labels[linked.any(axis=1)]):
        group = seen[labels == label]
        # One combination is all that matters if the group's effects on the predictions are proportional.
        if round(np.sum(flat[labels == label] ** 2)) == len(group) - 1 > 0:
            what = _combination(priors, best, group)
            finding = (
                f"The data fix only {what}, not each one; hold all but one fixed, or rely on the priors."
            )
            rows.insert(0, ("confounded", ", ".join(names[group]), finding))
            explained += list(group[1:])
    rest = np.setdiff1d(seen, explained)
    values, vectors = np.linalg.eigh(information[np.ix_(rest, rest)])
    for value, vector in zip(values, vectors.T, strict=True):
        if value < _WEAK:
            rows.append(("weak", *_trade(names[rest], vector)))
    return pd.DataFrame(rows, columns=["kind", "names", "finding"]).drop_duplicates(ignore_index=True)


def _combination(priors: Priors, best: Expansion, group: np.ndarray) -> str:
    """In words, the one function of these values that the predictions depend on."""
    names = [priors.names[index] for index in group]
    around = priors.values(best.point + np.array([[-1e-5], [0], [1e-5]]))
    below, value, above = np.array([around[name] for name in names]).T
    slopes = best.information[group[0], group] / (above - below)
    powers, weights = slopes * value / (slopes[0] * value[0]), slopes / slopes[0]
    listed = f"{', '.join(names[:-1])} and {names[-1]}"
    for exponents, same, opposite in ((powers, "product", "ratio"), (weights, "sum", "difference")):
        if np.allclose(exponents, 1, atol=1e-4):
            # Where the values happen to be equal, a sum and a product look alike.
            alike = np.allclose(powers, weights, atol=1e-4)
            return f"the {same}{' (or sum)' * alike} of {listed}"
        if len(names) == 2 and np.allclose(exponents, [1, -1], atol=1e-4):
            return f"the {opposite} of {listed}"
    terms = " × ".join(f"{name}^{power:.2g}" for name, power in zip(names, powers, strict=True))
    return f"one combination of {listed} (near the best fit, {terms})"


def _trade(names: np.ndarray, direction: np.ndarray) -> tuple[str, str]:
    order = np.argsort(-np.abs(direction))[:4]
    main = order[np.abs(direction[order]) > 0.35 * np.abs(direction).max()]
    signs = direction[main] * direction[main[0]]
    up, down = (" and ".join(names[main[side]]) for side in (signs > 0, signs < 0))
    change = f"more {up}" + f" with less {down}" * bool(down)
    listed = ", ".join(names[main])
    if len(main) == 1:
        return listed, f"{listed} is only weakly identifiable."
    return listed, f"A combination is only weakly identifiable: {change} fits the data almost as well."
