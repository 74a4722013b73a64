"""A bifurcation diagram's special points, as a table and in words."""

import math
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from hivjax.errors import HivjaxError
from hivjax.report import analysis_tables as tables
from hivjax.report.summaries import variables_of
from hivjax.report.text import listing, number
from hivjax.units import plural, unit_name

COEFFICIENTS = ("centre_manifold_a", "centre_manifold_b")
_AT_ONE = 1e-6  # of R0
_MOST_IN_WORDS = 6
_MEANINGS = {
    "fold": "two equilibria meet and vanish (saddle-node)",
    "threshold": "the infection-free state changes stability, but no single branch leaves it",
    "branch point": "another branch crosses, as where a symmetry breaks",
    "corner": "stability changes abruptly, at a corner in a rate",
}
_DIRECTIONS = {
    "forward": "forward: a < 0",
    "backward": "backward: a > 0",
    "degenerate": "degenerate: a = 0, so terms of higher order decide its direction",
    "undefined": "of undefined direction, since a rate has no second derivative there",
}


def part(result: xr.Dataset, prefix: str, most: float = math.inf) -> xr.Dataset:
    """The variables of the "branch" or of the "special" points, without that prefix and the model's axes."""
    names = [name for name in map(str, result) if name.startswith(f"{prefix}_")]
    names = [name for name in names if "equilibrium" not in result[name].dims]
    own = result[names].rename({name: name.removeprefix(f"{prefix}_") for name in names})
    own = own.assign({name: own[name].assign_attrs(kind="state") for name in variables_of(own, [prefix])})
    own = own.drop_vars([*result.attrs["along"], "equilibrium"], errors="ignore")
    return tables.without_axes(own.assign_attrs(along=["branch", "branch_step", "special"]), most)


def special_points(result: xr.Dataset) -> pd.DataFrame:
    """In order of value. Over draws: medians, and the share of the solved draws that have each point."""
    if not (isinstance(result, xr.Dataset) and "special_kind" in result):
        raise HivjaxError(
            "this result has no bifurcations; give what hj.equilibria(model, along=...) returned"
        )
    (along,), own = result.attrs["along"], part(result, "special", 1)
    states = variables_of(own)
    extra = {name: result[name] for name in (*COEFFICIENTS, "critical_r0")}
    others = [str(dim) for dim in result["critical_r0"].dims]
    points: Any = tables.tidy(own.drop_vars(states).assign(extra).transpose(*others, ...)).reset_index()
    amounts = tables.tidy(own[states].transpose(*others, ...)).reset_index()[states]
    points["meaning"] = [_meaning(row, result.attrs["time_unit"]) for row in points.itertuples()]
    numbers = points[["value", "r0", *COEFFICIENTS, "frequency"]].rename(columns={"value": along})
    numbers = pd.concat([numbers.dropna(axis=1, how="all"), amounts], axis=1)[points["kind"] != ""]
    points = points[points["kind"] != ""].rename(columns={"kind": "point"})
    if "draw" not in others:
        table = pd.concat([numbers, points["meaning"]], axis=1)
        return table.set_axis(points.set_index([*others, "point"]).index)
    keys = [points[name] for name in (*others, "point", "direction") if name != "draw"]
    nth = points.groupby([*others, "point", "direction"]).cumcount()
    groups = numbers.groupby([*keys, nth], sort=False)
    solved = int(
        (result["status"] == "ok").any([dim for dim in result["status"].dims if dim != "draw"]).sum()
    )
    table = groups.median().assign(share_present=groups.size() / solved)
    return table.droplevel(-1).reset_index("direction")


def _meaning(row: Any, time_unit: str) -> str:
    if row.kind == "Hopf":
        return f"oscillations begin or end, with a period of {_period(row.frequency, time_unit)}"
    if row.kind == "transcritical":
        event = "R0 = 1" if abs(row.r0 - 1) < _AT_ONE and not getattr(row, "strains", "") else ""
        if invader := getattr(row, "invader", ""):
            resident = row.strains.replace(", ", " and ") or "the disease-free state"
            event = f"the threshold for {invader} to invade {resident}"
        return f"{event or 'the threshold for more groups to be infected'}; {_DIRECTIONS[row.direction]}"
    is_lowest = row.kind == "fold" and row.r0 == row.critical_r0
    return _MEANINGS.get(row.kind, "") + "; the lowest R0 at which infection persists" * is_lowest


def _period(frequency: float, time_unit: str) -> str:
    return f"{number(2 * np.pi / frequency)} {plural(unit_name(time_unit))}"


def in_words(result: xr.Dataset) -> str:
    """The findings of a diagram for one set of values."""
    (along,), points = result.attrs["along"], part(result, "special", 1)
    kinds, values, r0 = (points[name].values for name in ("kind", "value", "r0"))
    at_one = np.isin(kinds, ["transcritical", "threshold"]) & (np.abs(r0 - 1) < _AT_ONE)
    grid, sentences = result[along].values, []
    for k in np.flatnonzero(at_one):
        where = f"at R0 = 1, where {along} is {number(values[k])},"
        a, b = (number(float(result[name][k]), 3) for name in COEFFICIENTS)
        direction = points["direction"].values[k]
        if kinds[k] == "threshold":
            sentences.append(f"The threshold {where} is no simple bifurcation: no single branch leaves it.")
        elif direction in ("forward", "backward"):
            sentences.append(f"The bifurcation {where} is {direction} (centre manifold: a = {a}, b = {b}).")
        else:
            sentences.append(f"The bifurcation {where} is {_DIRECTIONS[direction]}.")
    if not at_one.any() and result["r0"].notnull().any():
        sentences.append(
            f"R0 does not cross 1 for {along} from {number(grid.min())} to {number(grid.max())}."
        )
    sentences.append(_persistence(result))

    def named(k: int) -> str:
        kind = f"{kinds[k]} bifurcation" if kinds[k] in ("Hopf", "transcritical") else kinds[k]
        frequency, unit = float(points["frequency"][k]), result.attrs["time_unit"]
        more = f" (period {_period(frequency, unit)})" if kinds[k] == "Hopf" else ""
        if "invader" in points and (invader := points["invader"].values[k]):
            resident = points["strains"].values[k] or "the disease-free state"
            more = f" (the threshold for {invader} to invade {resident})"
        return f"a {kind} at {number(values[k])}{more}"

    if len(rest := np.flatnonzero(~at_one)):
        more = [f"{len(rest) - _MOST_IN_WORDS} more"] * (len(rest) > _MOST_IN_WORDS)
        sentences.append(f"Along {along} there is {listing([*map(named, rest[:_MOST_IN_WORDS]), *more])}.")
    if not result["branches_complete"]:
        sentences.append("A branch was lost, so the diagram may be incomplete.")
    return " ".join(filter(None, sentences)) or f"No bifurcation was found along {along}."


def _persistence(result: xr.Dataset) -> str:
    lowest = float(result["critical_r0"])
    seen = float(result["branch_r0"].where(result["branch_endemic"]).fillna(np.inf).min())
    if lowest < 1:
        return f"Infection can persist down to R0 = {number(lowest)}, so bringing R0 below 1 may not end it."
    if lowest >= 1:
        return f"In this range no endemic equilibrium was found below R0 = {number(lowest)}."
    if seen < 1 - _AT_ONE:
        return f"Infection persists at R0 = {number(seen)}, and perhaps lower outside this range."
    return ""
