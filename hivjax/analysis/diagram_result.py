"""The variables that a diagram adds to the result of `equilibria`: its branches and its special points."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from hivjax.analysis.bifurcations import FOLD, THRESHOLD, TRANSCRITICAL, Examined
from hivjax.analysis.centre_manifold import direction
from hivjax.analysis.diagram import Traced
from hivjax.analysis.endemic import strains_present
from hivjax.analysis.family import ModelFamily
from hivjax.core.model import Model
from hivjax.errors import HivjaxError, warn

_AT_ONE, _AT_END = 1e-6, 1e-6  # of R0, and of the range
_ON_BRANCH, _AT_SPECIAL = ("branch", "branch_step"), ("special",)
_WORDS = {"stability", "strains", "kind", "direction", "invader"}
Columns = dict[str, np.ndarray]


def with_diagram(result: xr.Dataset, model: Model, traced: Sequence[Traced]) -> xr.Dataset:
    """`result` is over its one `along` dimension. With no range to follow, what is added is blank."""
    (along,) = result.attrs["along"]
    status = result["status"].isel({along: 0}, drop=True)
    # The order in which `trace` numbers members.
    status = status.transpose(*(dim for dim in ("strategy", "draw", "time") if dim in status.dims))
    members = [member for batch in traced for member in _members(batch)] or [([], [], np.nan)] * status.size
    branches, special, lost_at = zip(*members, strict=True)
    if lost := [value for value in lost_at if np.isfinite(value)]:
        warn(
            f"in {len(lost)} of {status.size} cases, a branch of model {model.name!r} could not be followed "
            f"past {along} = {lost[0]:.6g}, as where a rate jumps or equilibria are not isolated; each value "
            "was searched instead, but the branches and special points may be incomplete"
        )
    added: dict[str, xr.Variable] = {}

    def add(name: str, values: Any, *dims: str, **attrs: Any) -> None:
        if name in {*added, *result.variables, *result.dims}:
            raise HivjaxError(
                f"a diagram needs the name {name!r}; rename the state or parameter that gives it"
            )
        array = np.asarray(values)
        added[name] = xr.Variable((*status.dims, *dims), array.reshape(status.shape + array.shape[1:]), attrs)

    def add_rows(prefix: str, rows: Sequence[Sequence[Columns]], dims: tuple[str, ...], *more: str) -> None:
        for key in ("value", "r0", *more, *["strains"] * several):
            name = f"centre_manifold_{key}" if key in ("a", "b") else f"{prefix}_{key}"
            add(name, _padded(rows, key, len(dims)), *dims)
        x = _padded(rows, "x", len(dims), model.system.states.size)
        for state, variable in model.system.states.items():
            own = x[..., model.system.states.rows(state)].reshape(x.shape[:-1] + variable.sizes)
            add(f"{prefix}_{state}", own, *dims, *variable.dims, **result[state].attrs | {"kind": prefix})

    several = "strains" in result and "strains" not in model.states
    add_rows("branch", branches, _ON_BRANCH, "stability")
    add("branch_endemic", _padded(branches, "endemic", 1) == 1, "branch")
    add_rows(
        "special", special, _AT_SPECIAL, "kind", "frequency", "direction", "a", "b", *["invader"] * several
    )
    add("bifurcation", np.array([_bifurcation(own) for own in special], object))
    add("critical_r0", [_critical_r0(*member) for member in members])
    add("branches_complete", np.isnan(lost_at))
    for name in {*_ON_BRANCH, *_AT_SPECIAL} & {*result.variables, *result.dims}:
        raise HivjaxError(
            f"a diagram needs the name {name!r}; rename the state, axis or parameter that has it"
        )
    return result.assign(added)


def _members(batch: Traced) -> list[tuple[list[Columns], list[Columns], float]]:
    """Each member's branches, its special points in order of value, and where it lost a branch."""
    family, count = batch.family, len(batch.cases)
    branches, special = [[] for _ in range(count)], [[] for _ in range(count)]
    described = _describe(family, batch.branches)
    for branch, columns in zip(batch.branches, described, strict=True):
        endemic = branch.points[:, :-1][:, family.carriers].any()
        branches[branch.member].append(columns | {"stability": branch.stability, "endemic": endemic})
        for each in branch.special:
            step = branch.step_of(each)
            row: dict[str, Any] = {name: column[step] for name, column in columns.items()} | each._asdict()
            row["endemic"], invades = endemic, each.kind in (TRANSCRITICAL, THRESHOLD)
            row["direction"] = direction(np.array(each.a)).item() if invades else ""
            after = each.point if each.w is None else each.point + np.append(each.w, 0)
            held = _held(family, np.stack([each.point, after]))
            row["invader"] = _named(family, held[1:] & ~held[0])[0]
            special[branch.member].append(row)
    special = [sorted(own, key=lambda row: row["value"]) for own in special]
    return list(zip(branches, special, family.ruler.value(batch.lost_at), strict=True))


def _describe(family: ModelFamily, branches: Sequence[Examined]) -> list[Columns]:
    if not branches:
        return []
    lengths, points = [len(each.points) for each in branches], np.concatenate([b.points for b in branches])
    members = np.repeat([each.member for each in branches], lengths)
    columns = {
        "value": family.ruler.value(points[:, -1]),
        "r0": family.uninfected(members, points[:, -1]).r0,
        "cut_off": family.has_cases(members, points) & (np.abs(points[:, -1] - 0.5) > 0.5 - _AT_END),
        "x": family.states(points, idle=np.nan),
        "strains": _named(family, _held(family, points)),
    }
    edges = itertools.pairwise(np.cumsum([0, *lengths]))
    return [{name: column[a:b] for name, column in columns.items()} for a, b in edges]


def _held(family: ModelFamily, points: np.ndarray) -> np.ndarray:
    return strains_present(family.roles, family.states(points))


def _named(family: ModelFamily, held: np.ndarray) -> np.ndarray:
    names, (kinds, which) = (
        [s.name for s in family.roles.strains],
        np.unique(held, axis=0, return_inverse=True),
    )
    return np.array([", ".join(itertools.compress(names, kind)) for kind in kinds], object)[which.ravel()]


def _padded(rows: Sequence[Sequence[Columns]], key: str, depth: int, *cells: int) -> np.ndarray:
    """Over (member, row), and the step if `depth` is 2. What a member lacks is NaN, or an empty word."""
    steps = [max((len(row[key]) for own in rows for row in own), default=1)] if depth == 2 else []
    # An empty dimension would leave `to_dataframe` no rows at all.
    shape = (len(rows), max(1, *map(len, rows)), *steps, *cells)
    array = np.full(shape, "", object) if key in _WORDS else np.full(shape, np.nan)
    for member, own in enumerate(rows):
        for index, row in enumerate(own):
            array[(member, index, *[slice(len(row[key])) for _ in steps])] = row[key]
    return array


def _at_one(special: Sequence[Columns]) -> list[Columns]:
    return [
        row for row in special if row["direction"] and not row["endemic"] and abs(row["r0"] - 1) < _AT_ONE
    ]


def _bifurcation(special: Sequence[Columns]) -> str:
    return " and ".join(dict.fromkeys(str(row["direction"]) for row in _at_one(special)))


def _critical_r0(branches: Sequence[Columns], special: Sequence[Columns], lost_at: float) -> float:
    """The lowest R0 of any endemic equilibrium. NaN unless the range shows that the branches go no lower."""
    r0 = np.concatenate([[], *(branch["r0"] for branch in branches if branch["endemic"])])
    r0 = r0[np.isfinite(r0)]
    turns = [float(row["r0"]) for row in special if row["kind"] == FOLD and np.isfinite(row["r0"])]
    lowest = min([*turns, *[1.0] * len(_at_one(special))], default=np.inf)
    is_shown = np.isnan(lost_at) and len(r0) and np.ptp(r0) > 1e-9 and lowest <= r0.min() + _AT_ONE
    # A range that stops at R0 = 1 may cut off a branch that goes on below it.
    goes_on = any((branch["r0"][branch["cut_off"]] <= lowest + _AT_ONE).any() for branch in branches)
    return lowest if is_shown and not goes_on else np.nan
