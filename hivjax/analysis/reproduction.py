"""`r0` and `effective_r`: the basic reproduction number, and the effective one over time."""

from typing import Any

import numpy as np
import xarray as xr

from hivjax.analysis import next_generation
from hivjax.analysis.cases import Cases, read_time, report, run_tiles
from hivjax.analysis.invasion import invasion_numbers
from hivjax.analysis.links import in_brief, require_small
from hivjax.analysis.next_generation import warn_of_threshold
from hivjax.analysis.roles import Roles, find_roles
from hivjax.analysis.steady import MOST_CELLS
from hivjax.core.draws import read_draws
from hivjax.core.model import Model, require_model
from hivjax.errors import warn
from hivjax.execution.progress import track
from hivjax.execution.schedules import read_controls, read_times
from hivjax.execution.simulate import simulate
from hivjax.status import OK

_FAVOUR = 1e-7  # enough to break a tie, too little to change a derivative


@track("Finding R0")
def r0(
    model: Model,
    draws: Any = None,
    *,
    time: Any = None,
    controls: Any = None,
    by_strain: bool = False,
    invasion: bool = False,
) -> xr.DataArray:
    """The basic reproduction number, over (`draw`). `float(r0(model))` gives a plain number.

    It is the spectral radius of the next-generation matrix at the disease-free equilibrium, with the flows
    marked `infection=True` as new infections. The matrix covers the infected states and any other that passes
    infection on, such as a stock of used needles. If a single run has no R0, `SolveError` says why. Among
    draws it is NaN, the `status` coordinate gives the reason, and a warning counts them.

    At the disease-free equilibrium, a population that is closed, or whose births match its deaths, has its
    starting size; one that grows or shrinks in proportion to its size has its steady shares. A group that
    nobody enters is empty there, so a rate that divides by its size leaves no R0: give the group an inflow.

    Derivatives at an empty state are one-sided, so guards with `maximum`, `minimum`, `where`, `clip`, `relu`,
    `abs` or `lax.cond` do no harm. A corner between mixes of cases, as in `maximum(0.8 * (I + T) - T, 0)`, is
    taken at the mix that a typical case gives. A flow such as `I ** 2` adds nothing.

    Args:
        time: Rates that change are frozen at this time, by default the span's start. The result's `time`
            coordinate states it. A list adds an axis, and a distant time gives a limit.
        controls: As for `simulate`, and frozen at the same time. By default each is at its baseline.
        by_strain: Add a `strain` axis, with the number of each strain or disease. R0 is the largest of them.
            A strain is named for the states that it first puts people in, as in `I[resistant]`, even if the
            model has an axis called `strain`; the `states` coordinate lists all that hold it. Variants that
            each turn into the other are one strain, unless a rate of that is zero in the model and in every
            draw. Catching two diseases at once is a new case of each.
        invasion: Give each strain's invasion number instead, over `strain`. It can invade the others if this
            is above 1. It is taken at the most infected equilibrium that is stable while the strain is kept
            out, which is the disease-free one if the others cannot persist.
    """
    members = read_draws(require_model(model), draws)
    cases = Cases(model, members, read_controls(model, controls, members), read_time(model, time))
    roles = find_roles(model, members)
    if invasion:
        require_small(model.system, MOST_CELLS, "invasion numbers")
        if len(roles.strains) == 1:
            warn(
                f"model {model.name!r} has one strain, {roles.strains[0].name}, so its invasion number is "
                "R0; variants that turn into each other count as one, unless a rate of that is zero"
            )
        return _number(cases, "invasion", "invasion number", *invasion_numbers(cases, roles), roles)
    if by_strain:
        found = run_tiles(next_generation.basic_by_strain, roles, len(cases), cases.inputs)
        warn_of_threshold(model, found)
        return _number(cases, "r0", "R0", found["value"], _statuses(cases, found["fault"]), roles)
    return _number(cases, "r0", "R0", *r0_values(cases))


@track("Finding the effective reproduction number")
def effective_r(
    model: Model, draws: Any = None, controls: Any = None, times: Any = None, *, by_strain: bool = False
) -> xr.DataArray:
    """The effective reproduction number along the model's trajectory, over (`draw`,) `time`.

    It is the number that one case would infect if everything stayed as it is at that time: `R0 S / N` in
    an SIR model, and 1 at an endemic equilibrium. The arguments are those of `simulate`.

    It is the next-generation number with each flow read as a rate per case, in which factors such as `S / N`
    keep their present values. Imported infections are not counted. While there are cases, a strain or group
    that has none and cannot get any is left out.

    Of several strains, it is the largest number among those that have cases, or among all if none has.
    `by_strain` adds a `strain` axis instead, on which a strain with no cases has the number that its first
    case would have.
    """
    members = read_draws(require_model(model), draws)
    roles = find_roles(model, members)
    cases = Cases(model, members, read_controls(model, controls, members), read_times(model, times))
    path = simulate(model, members, controls, cases.times, keep=model.states)
    states = [path[name].values.reshape(-1, each.size) for name, each in model.system.states.items()]

    def inputs(rows: np.ndarray) -> tuple[np.ndarray, ...]:
        return *cases.inputs(rows), np.concatenate([state[rows].T for state in states])

    found = run_tiles(next_generation.effective, roles, len(cases), inputs)
    values, faults = found["value"], found["fault"]
    if not by_strain:
        counted = found["present"] | ~found["present"].any(axis=0)
        values, faults = (np.where(counted, each, 0).max(axis=0, keepdims=True) for each in (values, faults))
    status, solved = _statuses(cases, faults), np.repeat(path["status"].values, len(cases.times))
    status[:, solved != OK] = solved[solved != OK]
    numbers = (values, status, roles) if by_strain else (values[0], status[0], None)
    return _number(cases, "effective_r", "effective reproduction number", *numbers)


def r0_values(cases: Cases) -> tuple[np.ndarray, np.ndarray]:
    """Each case's R0 and status."""
    found = run_tiles(next_generation.basic, find_roles(cases.model), len(cases), cases.inputs)
    warn_of_threshold(cases.model, found)
    return found["value"], cases.status(found["fault"], next_generation.REASONS)


def r0_gradients(cases: Cases) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each case's R0, its gradient over (value, case), and its status. NaN stands for no derivative."""
    roles = find_roles(cases.model)
    found = _favouring(cases, roles, np.arange(len(cases)), None)
    warn_of_threshold(cases.model, found)
    gradient = found["gradient"]
    # Where two groups or strains tie for the largest number, a derivative exists only if they agree on it.
    tied = np.flatnonzero(~found["simple"] & (found["fault"] == next_generation.FINE))
    if len(tied):
        sides = np.stack([_favouring(cases, roles, tied, k)["gradient"] for k in range(len(roles.targets))])
        agreed = np.ptp(sides, axis=0) <= 1e-4 * np.abs(sides).max(axis=0)
        gradient[:, tied] = np.where(agreed, sides.mean(axis=0), np.nan)
    return found["value"], gradient, cases.status(found["fault"], next_generation.REASONS)


def _favouring(cases: Cases, roles: Roles, chosen: np.ndarray, target: int | None) -> dict[str, np.ndarray]:
    favour = 1 + _FAVOUR * (np.arange(len(roles.targets)) == target)[:, None]

    def inputs(rows: np.ndarray) -> tuple[np.ndarray, ...]:
        return *cases.inputs(chosen[rows]), np.repeat(favour, len(rows), axis=1)

    return run_tiles(next_generation.basic_with_gradient, roles, len(chosen), inputs)


def _statuses(cases: Cases, faults: np.ndarray) -> np.ndarray:
    return np.stack([cases.status(each, next_generation.REASONS) for each in faults])


def _number(
    cases: Cases, name: str, title: str, values: np.ndarray, status: np.ndarray, roles: Roles | None = None
) -> xr.DataArray:
    """With `roles`, the values and statuses are over (strain, case)."""
    axes = ["strain"] * (roles is not None)
    labelled = cases.label(status, *axes)
    # One strain with no number must not hide the others'.
    lone_failure = len(cases) == 1 and labelled.ndim == len(axes) and (status != OK).all()
    failed = report(cases.model, title, np.array(status.flat[0]) if lone_failure else labelled.values)
    number = cases.label(np.where(status == OK, values, np.nan), *axes).assign_coords(status=labelled)
    if roles is not None:
        states = [", ".join(in_brief(roles.system.states, strain.carriers)) for strain in roles.strains]
        number = number.assign_coords(strain=[s.name for s in roles.strains], states=("strain", states))
    return number.rename(name).assign_attrs(
        analysis="reproduction", model=cases.model.name, long_name=title, failed=failed
    )
