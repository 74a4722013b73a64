"""Models in shares of a population, whose total stays at 1 only because it starts there.

Their equations also have equilibria with other totals, and an eigenvalue for leaving that total. Neither
means anything. Rescaling the shares as they move makes the total a conserved one, and changes nothing where
it is 1. Here members are the first axis.
"""

import functools
from collections.abc import Callable

import numpy as np

from hivjax.analysis.roles import Roles
from hivjax.core.infection import onward, spread

Equations = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray, np.ndarray]]
Wholes = list[np.ndarray]  # each marks, over (member, state), shares that add up to 1
_ROUNDING = 1e-12


def find_wholes(roles: Roles, start: np.ndarray, at: Equations) -> Wholes:
    """`at` gives each state's net change, all that flows through it, and the Jacobian."""
    wholes = [
        group & (np.abs(start[:, group].sum(axis=1, keepdims=True) - 1) <= _ROUNDING)
        for group in _groups(roles)
    ]
    if not (wholes := [each for each in wholes if each.any()]):
        return []
    trials = []
    for x in np.random.default_rng(0).uniform(0.1, 1, (2, start.shape[1])):
        for whole in wholes:
            x = np.where(whole, _shares(whole, x), x)
        trials.append(at(x))
    net, gross, slopes = map(np.stack, zip(*trials, strict=True))
    kept = []
    for whole in wholes:
        stays = np.abs((net * whole).sum(axis=2)) <= _ROUNDING * (gross * whole).sum(axis=2)
        # With births μ and deaths μ N, the total returns to 1 at a fixed rate, which is a true eigenvalue.
        leaving = (slopes * whole[..., None]).sum(axis=2)
        varies = np.ptp(leaving, axis=0).max(axis=1) > _ROUNDING * np.abs(slopes).max(axis=(0, 2, 3))
        kept.append(whole & (stays.all(axis=0) & varies)[:, None])
    return [each for each in kept if each.any()]


def rescaled(
    wholes: Wholes, x: np.ndarray, net: np.ndarray, slopes: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The net changes and their Jacobian, with any growth of a whole taken back from its shares."""
    for whole in wholes:
        shares, growth = _shares(whole, x), np.sum(net, axis=1, keepdims=True, where=whole)
        by_state = np.sum(slopes, axis=1, keepdims=True, where=whole[..., None])
        of_shares = (np.eye(x.shape[1]) - shares[..., None]) * whole[:, None] / _size(whole, x)[..., None]
        net = np.where(whole, net - growth * shares, net)
        slopes = np.where(
            whole[..., None], slopes - shares[..., None] * by_state - growth[..., None] * of_shares, slopes
        )
    return net, slopes


def _size(whole: np.ndarray, x: np.ndarray) -> np.ndarray:
    size = np.where(whole, x, 0).sum(axis=1, keepdims=True)
    return np.where(size > 0, size, 1)


def _shares(whole: np.ndarray, x: np.ndarray) -> np.ndarray:
    return np.where(whole, x, 0) / _size(whole, x)


@functools.lru_cache(maxsize=16)
def _groups(roles: Roles) -> list[np.ndarray]:
    """Masks of all the people, and of each set of them that flows join, such as one sex."""
    people = set(roles.people) - set(roles.idle)
    links = [(f.source, f.target) for f in roles.cells.flows.values() if {f.source, f.target} <= people]
    joined, parts = onward([*links, *((target, source) for source, target in links)]), []
    while rest := people.difference(*parts):
        parts.append(spread([min(rest)], joined))
    return [roles.cells.mask(each) for each in (parts if len(parts) == 1 else [people, *parts])]
