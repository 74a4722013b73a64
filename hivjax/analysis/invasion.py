"""Invasion numbers: each strain's reproduction number where the other strains have settled without it."""

import numpy as np

from hivjax.analysis import next_generation
from hivjax.analysis.cases import Cases, run_tiles
from hivjax.analysis.endemic import strains_present
from hivjax.analysis.roles import Roles
from hivjax.analysis.steady import Batch, SteadyStates, spectrum
from hivjax.status import OK

_UNSETTLED = (
    "the other strains have no stable steady state without it: they give rise to it, oscillate or burn out; "
    "use effective_r with by_strain=True"
)


def invasion_numbers(cases: Cases, roles: Roles) -> tuple[np.ndarray, np.ndarray]:
    """The numbers and their statuses, over (strain, case)."""
    steady, indices = SteadyStates(cases, roles), range(len(roles.strains))
    residents = np.concatenate([[_resident(batch, k) for k in indices] for batch in steady.batches()], axis=1)
    values, statuses = [], []
    for strain, x in zip(roles.strains, residents, strict=True):
        found = run_tiles(
            next_generation.invading,
            roles.of(strain),
            len(cases),
            lambda rows, x=x: (*cases.inputs(rows), x[rows].T),
        )
        status = cases.status(found["fault"], next_generation.REASONS)
        status[np.isnan(x).any(axis=1)] = _UNSETTLED
        values.append(found["value"])
        statuses.append(np.where(steady.status == OK, status, steady.status))
    return np.stack(values), np.stack(statuses)


def _resident(batch: Batch, invader: int) -> np.ndarray:
    """Over (member, state): the most infected of the states that are stable while the invader is kept out."""
    field, points = batch.field, batch.points
    lacking = np.isfinite(points).all(axis=2) & ~strains_present(field.roles, points)[..., invader]
    resident = np.full(points[:, 0].shape, np.nan)
    if lacking.any():
        members, which = np.nonzero(lacking)
        kept = ~field.roles.mask(field.roles.strains[invader].carriers)[field.active, 0]
        slopes = np.nan_to_num(field.one_sided(members, points[lacking])[0][:, kept][:, :, kept])
        stable = spectrum(slopes, field.n_conserved[members])[1] != "unstable"
        # The disease-free state is first among the points, but the last choice.
        order = np.lexsort((which, which == 0, members))
        order = order[stable[order]]
        chosen, first = np.unique(members[order], return_index=True)
        resident[chosen] = points[lacking][order[first]]
    return resident
