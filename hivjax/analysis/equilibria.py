"""`equilibria`: the disease-free and endemic steady states, with their eigenvalues and stability."""

from typing import Any

import numpy as np
import xarray as xr

from hivjax.analysis import next_generation
from hivjax.analysis.cases import Cases, cross, read_along, read_time, report, run_tiles, uncross
from hivjax.analysis.endemic import Field, find_endemic
from hivjax.analysis.positivity import warn_if_negative
from hivjax.analysis.roles import find_roles
from hivjax.core.draws import read_draws
from hivjax.core.model import Model, require_model
from hivjax.engine.results import OK
from hivjax.engine.schedules import read_controls
from hivjax.errors import HivjaxError, warn

_NAMES = ("equilibrium", "mode", "eigenvalues", "stability", "r0")
_BATCH_NUMBERS = 2**17  # members times the size of a Jacobian, searched at once
_ONLY_SHARES = "the population grows or shrinks without end; balance births and deaths, or model shares"
_NONE = "no steady state was found with or without infection; look for inflows with no outflow"


def equilibria(
    model: Model, draws: Any = None, *, along: Any = None, time: Any = None, controls: Any = None
) -> xr.Dataset:
    """Each state at each `equilibrium`, with its `eigenvalues` and `stability`, and `r0`.

    The equilibria are "disease_free", then "endemic", "endemic_2" and so on, most infected first.
    `stability` is "stable", "unstable", "neutral" (the eigenvalues cannot tell), or "absent" where a member
    lacks that equilibrium and its states are NaN. A warning says if the model can make a state negative.

    Args:
        along: `{name: values}` for one parameter or starting value: an equilibrium diagram.
        time, controls: Where to freeze rates that change, and the controls, as for `r0`.
    """
    members = read_draws(require_model(model), draws)
    for name in set(_NAMES) & set(model.states):
        raise HivjaxError(f"state {name!r} has a name that equilibria needs for its result; rename it")
    grids = {} if along is None else read_along(model, along, members, most=1)
    batch = cross(members, grids) if grids else members
    cases = Cases(model, batch, read_controls(model, controls, batch), read_time(model, time))
    result = _equilibria(cases)
    result = uncross(result, model, members, grids) if grids else result
    result.attrs["failed"] = report(model, "equilibrium", result["status"].values)
    return result


def _equilibria(cases: Cases) -> xr.Dataset:
    model, roles = cases.model, find_roles(cases.model)
    warn_if_negative(model, cases.draws)
    free = run_tiles(next_generation.basic, roles, len(cases), cases.inputs)
    status = cases.status(np.zeros(len(cases)), {})
    status[free["fault"] == next_generation.NEGATIVE_START] = next_generation.REASONS[
        next_generation.NEGATIVE_START
    ]
    has_free = free["found"] & ~free["growing"] & (free["fault"] != next_generation.IMPORTED)
    size = max(1, _BATCH_NUMBERS // len(model.states) ** 2)
    parts = []
    for first in range(0, len(cases), size):
        rows = np.arange(first, min(first + size, len(cases)))
        field = Field(roles, *cases.inputs(rows))
        disease_free = np.where(has_free[rows, None], free["x"][:, rows].T, np.nan)
        points = np.concatenate([disease_free[:, None], find_endemic(field, disease_free)], axis=1)
        points[status[rows] != OK] = np.nan
        parts.append(_describe(field, points))
    count = max(2, *(part[0].shape[1] for part in parts))
    x, eigenvalues, stability = (
        np.concatenate([_widen(part[index], count, absent) for part in parts])
        for index, absent in enumerate((np.nan, np.nan, "absent"))
    )
    nothing = (stability == "absent").all(axis=1) & (status == OK)
    status[nothing] = np.where(free["growing"][nothing], _ONLY_SHARES, _NONE)
    if lacking := np.count_nonzero(~has_free & (status == OK)):
        warn(f"model {model.name!r} has no disease-free equilibrium in {lacking} of {len(cases)} cases")

    variables = {}
    for index, state in enumerate(model.states):
        texts = {"units": model.units.get(state, ""), "long_name": model.descriptions.get(state, state)}
        variables[state] = cases.label(x[..., index].T, "equilibrium").assign_attrs(kind="state", **texts)
    variables["eigenvalues"] = cases.label(np.moveaxis(eigenvalues, 0, -1), "equilibrium", "mode")
    variables["stability"] = cases.label(stability.T, "equilibrium")
    defined = (free["fault"] == next_generation.FINE) & (status == OK)
    variables["r0"] = cases.label(np.where(defined, free["value"], np.nan))
    variables["status"] = cases.label(status)
    names = ["disease_free", "endemic", *(f"endemic_{k}" for k in range(2, count))]
    attrs = {
        "analysis": "equilibria",
        "model": model.name,
        "time_unit": model.time_unit,
        "infected": list(roles.infected),
    }
    return xr.Dataset(variables, {"equilibrium": names}, attrs)


def _describe(field: Field, points: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The states, eigenvalues and stability of points over (member, equilibrium, state)."""
    eigenvalues = np.full((*points.shape[:2], field.active.sum()), np.nan, dtype=complex)
    stability = np.full(points.shape[:2], "absent", dtype=object)
    members, which = np.nonzero(np.isfinite(points).all(axis=2))
    if not len(members):
        return points, eigenvalues, stability
    net, gross, jacobian = field.at(members, points[members, which])
    jacobian = jacobian[:, field.active][:, :, field.active]
    smooth: Any = np.isfinite(jacobian).all(axis=(1, 2))
    found = np.linalg.eigvals(np.where(smooth[:, None, None], jacobian, 0)).astype(complex)
    # Each conserved total gives a zero that says nothing about stability.
    conserved = np.abs(found).argsort(axis=1).argsort(axis=1) < field.n_conserved[members, None]
    found[conserved] = 0
    leading = np.where(conserved, -np.inf, np.real(found)).max(axis=1, initial=-np.inf)
    unclear = np.abs(leading) <= 1e-11 * np.abs(found).max(axis=1, initial=0)
    stability[members, which] = np.where(unclear, "neutral", np.where(leading < 0, "stable", "unstable"))
    eigenvalues[members, which] = np.where(smooth[:, None], np.sort(found, axis=1)[:, ::-1], np.nan)
    # A state that only counts has no steady value while it fills, and none that follows from an epidemic.
    unknown = ~field.active & ((np.abs(net) > 1e-9 * gross) | (which > 0)[:, None])
    points[members, which] = np.where(unknown, np.nan, points[members, which])
    return points, eigenvalues, stability


def _widen(array: np.ndarray, count: int, absent: Any) -> np.ndarray:
    missing = np.full((len(array), count - array.shape[1], *array.shape[2:]), absent, dtype=array.dtype)
    return np.concatenate([array, missing], axis=1)
