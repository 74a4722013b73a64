"""`equilibria`: the disease-free and endemic steady states, with their eigenvalues and stability."""

import itertools
from typing import Any

import numpy as np
import xarray as xr

from hivjax.analysis import next_generation
from hivjax.analysis.cases import Cases, cross, named_axes, read_along, read_time, report, uncross
from hivjax.analysis.diagram import trace
from hivjax.analysis.diagram_result import with_diagram
from hivjax.analysis.endemic import strains_present
from hivjax.analysis.links import in_brief, require_small
from hivjax.analysis.positivity import warn_if_negative
from hivjax.analysis.roles import Roles, find_roles
from hivjax.analysis.steady import MOST_CELLS, Batch, Leads, SteadyStates, linearisation, spectrum
from hivjax.core.draws import read_draws
from hivjax.core.model import Model, require_model
from hivjax.errors import HivjaxError, warn
from hivjax.execution.progress import track
from hivjax.execution.results import OK
from hivjax.execution.schedules import read_controls

_NAMES = ("equilibrium", "mode", "eigenvalues", "stability", "r0")


@track("Finding equilibria")
def equilibria(
    model: Model, draws: Any = None, *, along: Any = None, time: Any = None, controls: Any = None
) -> xr.Dataset:
    """Each state at each `equilibrium`, with its `eigenvalues` and `stability`, and `r0`. Axes come last.

    The equilibria are "disease_free", then "endemic", "endemic_2" and so on, most infected first.
    `stability` is "stable", "unstable", "neutral" (the eigenvalues cannot tell), or "absent" where a member
    lacks that equilibrium and its states are NaN. A warning says if the model can make a state negative.
    In a model of several strains, `strains` names those that are present at each equilibrium.

    Args:
        along: `{name: values}` for one parameter or starting value: a bifurcation diagram, by
            continuation. The result gains the curves (`branch_value`, `branch_<state>`, `branch_stability`),
            the folds, transcritical and Hopf points (`special_kind`, `special_value`, `special_<state>`),
            whether the `bifurcation` at R0 = 1 is "forward" or "backward", with `centre_manifold_a` and
            `centre_manifold_b`, and `critical_r0`, the lowest R0 at which infection persists.
        time, controls: Where to freeze rates that change, and the controls, as for `r0`.
    """
    require_small(require_model(model).system, MOST_CELLS, "equilibria")
    members = read_draws(model, draws)
    grids = {} if along is None else read_along(model, along, members, most=1)
    batch = cross(members, grids) if grids else members
    roles = find_roles(model, batch)
    kinds = dict.fromkeys(model.states, "state") | {axis.name: "axis" for axis in model.axes}
    for name in {*_NAMES, *["strains"] * (len(roles.strains) > 1)} & set(kinds):
        raise HivjaxError(
            f"{kinds[name]} {name!r} has a name that equilibria needs for its result; rename it"
        )
    cases = Cases(model, batch, read_controls(model, controls, batch), read_time(model, time))
    traced = [
        each for name, grid in grids.items() if len(grid) > 1 for each in trace(cases, roles, name, grid)
    ]
    leads = (
        Leads(*map(np.concatenate, zip(*(each.leads for each in traced), strict=True))) if traced else None
    )
    result = _equilibria(cases, roles, leads)
    result = with_diagram(uncross(result, model, members, grids), model, traced) if grids else result
    result.attrs["failed"] = report(model, "equilibrium", result["status"].values)
    return result


def _equilibria(cases: Cases, roles: Roles, leads: Leads | None) -> xr.Dataset:
    model = cases.model
    warn_if_negative(model, cases.draws)
    steady = SteadyStates(cases, roles)
    parts = [_describe(batch) for batch in steady.batches(leads)]
    count = max(2, *(part[0].shape[1] for part in parts))
    x, eigenvalues, stability, strains = (
        np.concatenate([_widen(part[index], count, absent) for part in parts])
        for index, absent in enumerate((np.nan, np.nan, "absent", ""))
    )
    free, status = steady.basic, steady.status
    if lacking := np.count_nonzero(~steady.has_free & (status == OK)):
        warn(f"model {model.name!r} has no disease-free equilibrium in {lacking} of {len(cases)} cases")
    if jumping := np.count_nonzero(steady.jumps & (status == OK)):
        warn(
            f"in {jumping} of {len(cases)} cases, the infected of model {model.name!r} turn from rising to "
            "falling, or back, at a threshold where a rate jumps; that is no equilibrium and is not listed, "
            "so smooth the jump, as with jax.nn.sigmoid, to find it"
        )
    if ((stability == "neutral") & np.isnan(eigenvalues).any(axis=2)).any():
        warn(
            f"model {model.name!r} has an equilibrium with no eigenvalues, which is called neutral: a rate "
            "has no slope there, as with sign(I) or I ** 0.5; smooth it"
        )

    variables = {}
    for state, variable in model.system.states.items():
        texts = {"units": model.units.get(state, ""), "long_name": model.descriptions.get(state, state)}
        own = np.moveaxis(
            x[..., model.system.states.rows(state)].reshape(*x.shape[:2], *variable.sizes), 0, -1
        )
        array = cases.label(own, "equilibrium", *variable.dims).assign_coords(variable.coords)
        variables[state] = array.assign_attrs(
            {"kind": "state"} | texts | ({"adds_up": 1} if variable.axes else {})
        )
    variables["eigenvalues"] = cases.label(np.moveaxis(eigenvalues, 0, -1), "equilibrium", "mode")
    variables["stability"] = cases.label(stability.T, "equilibrium")
    if len(roles.strains) > 1:
        variables["strains"] = cases.label(strains.T, "equilibrium")
    defined = (free["fault"] == next_generation.FINE) & (status == OK)
    variables["r0"] = cases.label(np.where(defined, free["value"], np.nan))
    variables["status"] = cases.label(status)
    names = ["disease_free", "endemic", *(f"endemic_{k}" for k in range(2, count))]
    attrs = {
        "analysis": "equilibria",
        "model": model.name,
        "time_unit": model.time_unit,
        "infected": in_brief(model.system.states, roles.infected),
        **named_axes(model),
    }
    return xr.Dataset(variables, {"equilibrium": names}, attrs)


def _describe(batch: Batch) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """The states, eigenvalues, stability and strains of points over (member, equilibrium, state)."""
    field, points = batch.field, batch.points
    eigenvalues = np.full((*points.shape[:2], field.active.sum()), np.nan, dtype=complex)
    stability = np.full(points.shape[:2], "absent", dtype=object)
    strains = np.full(points.shape[:2], "", dtype=object)
    members, which = np.nonzero(np.isfinite(points).all(axis=2))
    if not len(members):
        return points, eigenvalues, stability, strains
    x, names = points[members, which], [strain.name for strain in field.roles.strains]
    strains[members, which] = [
        ", ".join(itertools.compress(names, row)) for row in strains_present(field.roles, x)
    ]
    seed = np.where(which[:, None] == 0, batch.seed[members], np.nan)
    jacobian, linear = linearisation(field, members, x, seed)
    found, kinds = spectrum(np.where(linear[:, None, None], jacobian, 0), field.n_conserved[members])
    stability[members, which] = np.where(linear, kinds, "neutral")
    eigenvalues[members, which] = np.where(linear[:, None], found, np.nan)
    net, gross, _ = field.at(members, x)
    # A state that only counts has no steady value while it fills, and none that follows from an epidemic.
    unknown = ~field.active & ((np.abs(net) > 1e-9 * gross) | (which > 0)[:, None])
    points[members, which] = np.where(unknown, np.nan, x)
    return points, eigenvalues, stability, strains


def _widen(array: np.ndarray, count: int, absent: Any) -> np.ndarray:
    missing = np.full((len(array), count - array.shape[1], *array.shape[2:]), absent, dtype=array.dtype)
    return np.concatenate([array, missing], axis=1)
