"""Every equilibrium of each case, in batches, and its stability. Here members are the first axis."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from hivjax.analysis import next_generation
from hivjax.analysis.cases import Cases, run_tiles
from hivjax.analysis.endemic import find_endemic, polish
from hivjax.analysis.field import Field
from hivjax.analysis.guards import STEP
from hivjax.analysis.roles import Roles
from hivjax.status import OK

MOST_CELLS = 1200
_BATCH_NUMBERS = 2**17  # members times the size of a Jacobian, searched at once
_ONLY_SHARES = "the population grows or shrinks without end; balance births and deaths, or model shares"
_NONE = "no steady state was found with or without infection; look for inflows with no outflow"


class Batch(NamedTuple):
    """`points` is over (member, equilibrium, state), with the disease-free one first. NaN is absent."""

    rows: np.ndarray
    field: Field
    points: np.ndarray
    seed: np.ndarray  # over (member, state): the mix of the first cases, or NaN if R0 is not defined


class Leads(NamedTuple):
    """States `x` next to all the endemic equilibria of their `cases`, but for the cases that are `unsure`."""

    cases: np.ndarray
    x: np.ndarray
    unsure: np.ndarray


class SteadyStates:
    """`status` and `jumps` (see `find_endemic`) are complete once all the batches have been searched."""

    def __init__(self, cases: Cases, roles: Roles) -> None:
        self.cases, self.roles = cases, roles
        self.basic = basic = run_tiles(next_generation.basic, roles, len(cases), cases.inputs)
        negative = next_generation.NEGATIVE_START
        self.status = cases.status(basic["fault"], {negative: next_generation.REASONS[negative]})
        self.has_free = has_disease_free(basic)
        self.jumps = np.zeros(len(cases), bool)
        next_generation.warn_of_threshold(cases.model, basic)

    def batches(self, leads: Leads | None = None) -> Iterator[Batch]:
        """With `leads`, only a batch in which they fall short is searched."""
        size = max(1, _BATCH_NUMBERS // self.roles.system.states.size**2)
        for first in range(0, len(self.cases), size):
            rows = np.arange(first, min(first + size, len(self.cases)))
            field = Field(self.roles, *self.cases.inputs(rows))
            disease_free = np.where(self.has_free[rows, None], self.basic["x"][:, rows].T, np.nan)
            endemic = self._endemic(rows, field, disease_free, leads)
            points = np.concatenate([disease_free[:, None], endemic], axis=1)
            points[self.status[rows] != OK] = np.nan
            nothing = rows[~np.any(np.isfinite(points).all(axis=2), axis=1) & (self.status[rows] == OK)]
            self.status[nothing] = np.where(self.basic["growing"][nothing], _ONLY_SHARES, _NONE)
            has_r0 = self.basic["fault"][rows] == next_generation.FINE
            yield Batch(rows, field, points, np.where(has_r0, self.basic["seed"][:, rows], np.nan).T)

    def _endemic(self, rows: np.ndarray, field: Field, free: np.ndarray, leads: Leads | None) -> np.ndarray:
        if leads is None:
            found, self.jumps[rows] = find_endemic(field, free)
            return found
        own = (leads.cases >= rows[0]) & (leads.cases <= rows[-1])
        members, x = leads.cases[own] - rows[0], leads.x[own]
        found, is_whole = polish(field, members, x)
        if is_whole and not np.isin(rows, leads.unsure).any():
            return found
        found = self._endemic(rows, field, free, None)
        exists = np.isfinite(found).all(axis=2)
        return polish(field, np.append(members, np.nonzero(exists)[0]), np.vstack([x, found[exists]]))[0]


def has_disease_free(basic: Mapping[str, np.ndarray]) -> np.ndarray:
    return basic["found"] & ~basic["growing"] & (basic["fault"] != next_generation.IMPORTED)


def linearisation(
    field: Field, members: np.ndarray, x: np.ndarray, seed: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """As `Field.one_sided`. `seed` is the mix of the first cases at a disease-free state, or else NaN."""
    jacobian, linear = field.one_sided(members, x)
    # On a corner between two mixes of cases, the side that the first cases take decides.
    if (cornered := ~linear & np.isfinite(seed).all(axis=1)).any():
        inside = x[cornered] + STEP * seed[cornered]
        jacobian[cornered] = field.at(members[cornered], inside)[2][:, field.active][..., field.active]
        linear = linear | (cornered & np.isfinite(jacobian).all(axis=(1, 2)))
    return jacobian, linear


def spectrum(jacobian: np.ndarray, n_conserved: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each matrix's eigenvalues, the leading one first, and what they say of stability."""
    found = np.linalg.eigvals(jacobian).astype(complex)
    # Each conserved total gives a zero that says nothing about stability.
    conserved = np.abs(found).argsort(axis=1).argsort(axis=1) < n_conserved[:, None]
    found[conserved] = 0
    leading = np.where(conserved, -np.inf, np.real(found)).max(axis=1, initial=-np.inf)
    unclear = np.abs(leading) <= 1e-11 * np.abs(found).max(axis=1, initial=0)
    stability = np.where(unclear, "neutral", np.where(leading < 0, "stable", "unstable"))
    return np.sort(found, axis=1)[:, ::-1], stability
