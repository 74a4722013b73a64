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
from hivjax.execution.schedules import read_controls
from hivjax.status import OK

_NAMES = ("equilibrium", "mode", "eigenvalues", "stability", "r0")


@track("Finding equilibria")
def equilibria(
    model: Model, draws: Any = None, *, along: Any = None, time: Any = None, controls: Any = None
) -> xr.Dataset:
    """Each state at each `equilibrium`, with its `eigenvalues` and `stability`, and `r0`. Axes come last.

    The equilibria are "disease_free", then "endemic", "endemic_2" and so on, most infected first.
    `stability` is "stable", "unstable", "neutral" (the eigenvalues cannot tell), or "absent" where a draw
    lacks that equilibrium and its states are NaN. A warning says if the model can make a state negative.
    In a model of several strains, `strains` names those that are present at each equilibrium.

    A state that no rate depends on, such as a count of deaths, has no eigenvalue. It is NaN at an endemic
    equilibrium, and wherever it is still filling.

    With `along`, the result also holds a bifurcation diagram for each draw:

    | variables | hold |
    | --- | --- |
    | `bifurcation` | at R0 = 1: "forward", "backward", "degenerate" or "undefined"; empty if not crossed |
    | `critical_r0` | the lowest R0 of any endemic equilibrium; NaN if the range does not show it |
    | `special_kind`, `special_value`, `special_r0`, `special_<state>` | each `special` point, by value |
    | `special_direction`, `centre_manifold_a`, `centre_manifold_b` | for a transcritical point |
    | `special_frequency` | for a Hopf point, in radians a unit of time |
    | `branch_value`, `branch_r0`, `branch_stability`, `branch_<state>` | each `branch`, padded with NaN |
    | `branch_endemic` | false for the disease-free branch |
    | `branch_strains`, `special_strains`, `special_invader` | the strains present, and the one invading |
    | `branches_complete` | false if a branch was lost |

    | `special_kind` | what happens |
    | --- | --- |
    | "transcritical" | an infection can just invade: at R0 = 1, or where one strain invades others |
    | "fold" | two equilibria meet and vanish, perhaps on a corner such as that of `minimum(0.5 * I, 20)` |
    | "Hopf" | a complex pair of eigenvalues crosses the imaginary axis |
    | "threshold" | an infection can just invade, but no single branch leaves, as in a closed SIR model |
    | "branch point" | any other real eigenvalue crosses zero, as where a symmetry breaks |
    | "corner" | stability changes abruptly at a corner in a rate, with no fold |

    Special points are found to about ten digits, or seven on a corner or a branch point. A bifurcation is
    "degenerate" if `a` is zero to rounding. It is "undefined", with `a` NaN, at a "threshold" (which two
    tied strains also give), or if a rate has no second derivative there, as with `I ** 1.5`. `b` includes the
    movement of the disease-free equilibrium, and is negative if the value lowers R0. The recovered count
    among the entries of `w` that add up to 1. A closed SIS model has `a = -2β / N` and `b = 1` along `β`.

    `summary(result, "bifurcations")` explains the special points; over draws it gives medians, and the share
    that has each. Pick variables before `to_dataframe`, or its rows are crossed with `branch_step`.

    Args:
        along: `{name: values}` for one parameter or starting value, whose dimension is named as in
            `initial_S`. The values may be few, descending or spread over decades: they set the range, and
            the branches and special points are not tied to them.
        time: Where to freeze rates that change, as for `r0`.
        controls: As for `r0`.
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
