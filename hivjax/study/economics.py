"""A study's `[economics]` section: its tables, figures and findings."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from hivjax.core.draws import read_draws
from hivjax.core.model import Model
from hivjax.economics import Settings, evaluate
from hivjax.errors import HivjaxError
from hivjax.execution.results import all_ok, build_dataset
from hivjax.execution.schedules import read_times
from hivjax.report import summaries
from hivjax.report.text import listing, number, percent
from hivjax.study.folder import Folder
from hivjax.study.schema import Study

MOST_VALUES = 2**25  # in all the variables that are evaluated at once: 256 MiB
_EFFECTS = {"dalys": "DALY", "infections": "infection", "deaths": "death", "person_years": "person-year"}
_TABLES = {
    "outcomes": ("Health and cost of each strategy", "file"),
    "cost_benefit": ("Cost-benefit at the value of a statistical life", "report"),
    "targets": ("When the cascade's targets are first met", "report"),
    "plane": ("Extra cost and effect in each draw", "file"),
    "net_benefit": ("Net benefit and acceptability at each threshold", "file"),
    "information": ("Value of perfect information at each threshold", "file"),
    "cascade": ("The care cascade over time, in %", "file"),
    "target_probability": ("Chance that each target is met, over time", "file"),
    "members": ("Draws used for the economics", "file"),
}


def check_economics(study: Study, model: Model, strategies: Sequence[str] | None, **defaults: Any) -> None:
    """Evaluate a blank result of the right shape, so that a misspelt name is refused before any solving."""
    if study.economics is None:
        return
    if study.save == "final":
        raise HivjaxError('[economics] needs values over time; choose save = "summary" or "all"')
    times, start = read_times(model, None), study.economics.get("start")
    times = times if start is None or not times[0] < start < times[-1] else np.union1d(times, [start])
    shape = len(strategies or [None]), 1
    names = [name for name in (*model.states, *model.system.outputs) if not study.keep or name in study.keep]
    variables = {name: np.zeros((*shape, len(times))) for name in names} | {"status": all_ok(shape)}
    with warnings.catch_warnings(action="ignore"):
        _evaluate(
            build_dataset(model, read_draws(model, None), strategies, times, variables),
            defaults | study.economics,
        )


def add_economics(folder: Folder, result: xr.Dataset | Mapping[str, xr.Dataset], **defaults: Any) -> None:
    """Nothing is added unless the folder's study has an `[economics]` section."""
    if folder.study.economics is None:
        return
    section = defaults | folder.study.economics
    if isinstance(result, xr.Dataset) and "draw" in result.dims and _on_disk(result):
        result = _within_memory(folder, result)
    tables, settings = _evaluate(result, section), Settings(**section)
    means = tables["outcomes"].pivot(index="strategy", columns="measure", values="mean")
    means = means.loc[tables["outcomes"]["strategy"].unique(), tables["outcomes"]["measure"].unique()]
    means = means.drop(columns=[name.removesuffix("_averted") for name in means if name.endswith("_averted")])
    note = "Means over the draws. economics_outcomes.csv has the intervals and the amounts before averting."
    folder.table("economics_means", means.reset_index(), "Health and cost of each strategy", note=note)
    if "frontier" in tables:
        _add_frontier(folder, tables["frontier"])
    for name, (title, show) in _TABLES.items():
        if name in tables:
            folder.table(f"economics_{name}", tables[name], title, show=show)
    folder.assumption(
        f"In the economics, money is discounted by {percent(settings.discount)} a year, and the effect "
        f"that is set against it by {percent(settings.health_discount)}."
    )
    order = _order(tables)
    if "frontier" in tables:
        _add_cost_effectiveness(folder, tables, order, settings)
    if "cascade" in tables:
        _add_cascade(folder, tables, order, settings)


def _evaluate(result: Any, section: Mapping[str, Any]) -> dict[str, pd.DataFrame]:
    try:
        return evaluate(result, **section)
    except HivjaxError as error:
        raise HivjaxError(f"in [economics]: {error}") from None


def _on_disk(result: xr.Dataset) -> bool:
    return any(each.encoding.get("preferred_chunks") for each in result.values())


def _within_memory(folder: Folder, result: xr.Dataset) -> xr.Dataset:
    """The result in memory, for as many draws as fit."""
    result = result[[*summaries.variables_of(result, ("state", "level", "total")), "status"]]
    n = result.sizes["draw"]
    used = summaries.sample_of_draws(result, MOST_VALUES * n // sum(each.size for each in result.values()))
    if used.all():
        return result.compute()
    folder.diagnostic(
        f"To bound memory, the economics rest on a random {used.sum():,} of the {n:,} draws, so they are not "
        "exact. Keep fewer variables to use more."
    )
    slices = summaries.draw_slices(max(result.variables.values(), key=lambda each: each.size))
    return xr.concat([result.isel(draw=rows).compute().isel(draw=used[rows]) for rows in slices], "draw")


def _order(tables: Mapping[str, pd.DataFrame]) -> list[str]:
    """The frontier's strategies first, from the most effective down."""
    if "frontier" not in tables:
        return tables["outcomes"]["strategy"].unique().tolist()
    table = tables["frontier"].assign(on=tables["frontier"]["status"] == "frontier")
    return table.sort_values(["on", "effect"], ascending=False)["strategy"].tolist()


def _spoken(strategy: str) -> str:
    """In a sentence, "none has the highest net benefit" would say that no strategy has."""
    return "no control" if strategy == summaries.NONE else strategy


def _add_frontier(folder: Folder, frontier: pd.DataFrame) -> None:
    headings = {
        "strategy": "strategy",
        "cost": "extra cost",
        "effect": frontier["measure"].iloc[0].replace("_", " ").replace("dalys", "DALYs"),
        "status": "status",
        "icer": "ICER",
        "compared_with": "against",
    }
    note = (
        "Means, against the comparator. A dominated strategy is beaten by another one, and an extended one "
        "by a mix of two. The ICER is the cost of each further unit averted."
    )
    readable = frontier.filter(list(headings)).rename(columns=headings)
    folder.table(
        "economics_frontier", frontier, "Cost-effectiveness", note=note, show="terminal", readable=readable
    )


def _add_cost_effectiveness(
    folder: Folder, tables: Mapping[str, pd.DataFrame], order: list[str], settings: Settings
) -> None:
    from hivjax.report import economics_figures as figures

    frontier, information = tables["frontier"], tables["information"]
    one = _EFFECTS[frontier["measure"].iloc[0].removesuffix("_averted")]
    cheapest, *steps = frontier.loc[frontier["status"] == "frontier"].sort_values("cost").to_dict("records")
    if steps:
        worth = [f"{_spoken(cheapest['strategy'])} below {number(steps[0]['icer'], 3)}"]
        worth += [f"{_spoken(step['strategy'])} from {number(step['icer'], 3)}" for step in steps]
        folder.finding(
            f"Which strategy is worth its cost depends on what one {one} averted is worth: {listing(worth)}."
        )
    else:
        best = _spoken(cheapest["strategy"])
        folder.finding(f"No other strategy averts more {one}s or costs less than {best}.")
    several = len(tables["plane"]) > len(frontier)
    if settings.thresholds is not None and len(information) <= 3:
        for row in information.to_dict("records"):
            chance = f", and is the best in {percent(row['probability'])} of draws" * several
            folder.finding(
                f"At {number(row['threshold'])} for each {one} averted, {_spoken(row['strategy'])} has the "
                f"highest net benefit{chance}."
            )
    priced = settings.costs is not None or folder.model.spending
    if not priced:
        folder.assumption(
            "No prices were given, so a strategy's cost is what its controls add to the objective."
        )
    money = folder.model.units.get("programme_cost", "money" if priced else "objective units")
    folder.figure(
        "cost_effectiveness_plane",
        figures.plane(frontier, tables["plane"], order, f"{one}s averted", money),
        "The cost-effectiveness plane: each strategy's mean against the comparator, and the frontier."
        + " Small points are draws." * several,
    )
    if several:
        folder.figure(
            "acceptability",
            figures.acceptability(tables["net_benefit"], information, order, f"{one} averted", money),
            "Each strategy's chance of being the most cost-effective, and what certainty would be worth.",
        )


def _add_cascade(
    folder: Folder, tables: Mapping[str, pd.DataFrame], order: list[str], settings: Settings
) -> None:
    from hivjax.report import economics_figures as figures

    for target, rows in tables["targets"].groupby("target", sort=False):
        name = f"The {target} target ({rows['steps'].iloc[0].replace('+', ', ').replace('on_art', 'on ART')})"
        if np.isnan(rows["first_time"].to_numpy()).all():
            folder.finding(f"{name} is not met in most draws within the span.")
            continue
        first = rows.sort_values(["first_time", "probability"], ascending=[True, False]).iloc[0]
        digits = 6 if abs(first["first_time"]) >= 100 else 3  # a calendar year keeps its fraction
        folder.finding(
            f"{name} is first met at time {first['first_time']:.{digits}g}"
            + f", under {_spoken(first['strategy'])}" * (len(rows) > 1)
            + f", with a chance of {percent(first['probability'])}."
        )
    folder.figure(
        "cascade",
        figures.cascade(tables["cascade"], order, settings.targets, folder.model.time_unit),
        "The care cascade: means, with a band for the first strategy. Level lines are the targets.",
    )
