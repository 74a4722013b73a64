"""Summaries of a result of `simulate` or `optimize`, in bounded memory even when it is a store on disk."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from hivjax.economics.strata import Part, part_of
from hivjax.names import split_names, variable_of
from hivjax.status import cannot_meet, excused_members

NONE = "none"
LEVELS = {"median": 0.5, "lower": 0.025, "upper": 0.975}
MOST_VALUES = 2**25  # of one variable and strategy held for sorting: 256 MiB
TIE = 2e-5  # twice the default tolerance of an optimum
_KINDS = ("state", "level", "total", "control")


@dataclass(frozen=True)
class Summary:
    """Means are over every solved run. Quantiles are too, unless `sampled` gives the draws they used."""

    paths: pd.DataFrame
    endpoints: pd.DataFrame
    sampled: int | None


class View(NamedTuple):
    """A variable or a part of one, summed over all its axes but those that it is `by`."""

    part: Part
    by: tuple[str, ...]


def as_ensemble(result: xr.Dataset) -> xr.Dataset:
    """With `strategy` as a dimension, so that one run is an ensemble of one. Lazy results stay lazy."""
    if "strategy" not in result.coords:
        result = result.assign_coords(strategy=NONE)
    return result if "draw" in result.dims else result.drop_vars("draw", errors="ignore").expand_dims("draw")


def strategies_of(result: xr.Dataset) -> list[str]:
    return np.atleast_1d(result["strategy"].values).tolist()


def spoken(strategy: str) -> str:
    """In a sentence, "none has the highest net benefit" would say that no strategy has."""
    return "no control" if strategy == NONE else strategy


def controls_in(strategy: str) -> list[str]:
    """The controls that it uses, in whole or in part."""
    return [variable_of(name) for name in split_names(strategy, "+")]


def by_member(result: xr.Dataset, name: str) -> np.ndarray:
    """A variable that has no time, over (strategy, draw)."""
    return np.atleast_2d(result[name].transpose(..., "draw").values)


def grand_totals(result: xr.Dataset, name: str) -> np.ndarray:
    """A total's sum over the span and its strata, over (strategy, draw)."""
    part, strategies = part_of(result, name), range(len(strategies_of(result)))
    return np.array(
        [
            np.concatenate([block.sum(axis=(0, 1), dtype=float) for _, block in _blocks(part, (), strategy)])
            for strategy in strategies
        ]
    )


def excused(result: xr.Dataset) -> np.ndarray:
    """Over (strategy, draw): where no control breaks a bound. It is still what the others are set against."""
    return excused_members(by_member(result, "status"), strategies_of(result), [NONE])


def usable(result: xr.Dataset) -> np.ndarray:
    """Over (strategy, draw): the runs that summaries take in."""
    return (by_member(result, "status") == "ok") | excused(result)


def bounds(result: xr.Dataset) -> pd.DataFrame:
    """A row for each strategy and constraint, with means over the draws."""
    status, rows = by_member(result, "status"), []
    ok, unmet = status == "ok", cannot_meet(status)
    names = "constraint_bound", "constraint_reached", "shadow_price"
    arrays = [result[name].transpose("strategy", "constraint", "draw").values for name in names]

    def mean(values: np.ndarray) -> float:
        return float(values.mean(dtype=float)) if len(values) else np.nan

    for index, strategy in enumerate(strategies_of(result)):
        solved, known = ok[index], ok[index] | unmet[index]
        for name, bound, reached, price in zip(
            result["constraint"].values, *(a[index] for a in arrays), strict=True
        ):
            figures = mean(bound[known]), mean(reached[known]), mean(price[solved]), mean(price[solved] > 0)
            rows.append((strategy, str(name), *figures, solved.sum(), unmet[index].sum()))
    columns = ["bound", "reached", "shadow_price", "share_binding", "solved", "cannot_meet"]
    return pd.DataFrame(rows, columns=["strategy", "constraint", *columns])


def variables_of(result: xr.Dataset, kinds: Sequence[str] = _KINDS) -> list[str]:
    return [str(name) for name, each in result.data_vars.items() if each.attrs.get("kind") in kinds]


def rank(result: xr.Dataset) -> pd.DataFrame:
    """Strategies from the lowest mean objective up, compared on the draws that all of them solved.

    If no control breaks a bound it is still the reference for gains, but it is best in no such draw, and it
    comes after the strategies that keep to them.
    """
    result = as_ensemble(result)
    names, objective = strategies_of(result), by_member(result, "objective").astype(float)
    ok, broken = usable(result), excused(result)
    ranked = np.asarray(ok.any(axis=1))
    shared = ok[ranked].all(axis=0) & ranked.any()
    scores = np.where(ranked[:, None], objective[:, shared], np.nan)
    table = pd.DataFrame({"strategy": names})
    table[["objective", "lower", "upper"]] = _mean_and_interval(scores)
    if NONE in names:
        gains = scores[names.index(NONE)] - scores
        table[["gain", "gain_lower", "gain_upper"]] = _mean_and_interval(gains)
        # A share of an objective that can be zero or negative would mean nothing.
        positive = (scores[ranked] > 0).all()
        table["gain_percent"] = (
            100 * table["gain"] / table["objective"][names.index(NONE)] if positive else np.nan
        )
    table["chance_best"] = np.nan
    if shared.any():
        allowed = np.where(broken[:, shared], np.inf, scores)[ranked]
        least = allowed.min(axis=0)
        wins = (allowed <= least + TIE * np.abs(least)) & np.isfinite(allowed)
        table.loc[ranked, "chance_best"] = (wins / wins.sum(axis=0).clip(1)).mean(axis=1)
    table = table.assign(solved=(ok & ~broken).sum(axis=1), compared=ranked * shared.sum(), draws=ok.shape[1])
    if "constraint" in result.dims:
        table["cannot_meet"] = cannot_meet(by_member(result, "status")).sum(axis=1)
    means = table["objective"].to_numpy()
    order = np.lexsort((means, broken.any(axis=1), np.isnan(means)))
    return table.take(order).reset_index(drop=True)


def summarise(result: xr.Dataset, names: Sequence[str] | None = None) -> Summary:
    """Each variable over time, and at the end: a level's last value, or a total over the whole span.

    Over time, a total is an amount a unit of time, by whole units where the output times allow.
    A variable with axes has rows for each of its `breakdowns`, with names such as `I[FSW]`.
    """
    result = as_ensemble(result)
    times, start = result["time"].values.astype(float), float(result.attrs["span"][0])
    ends = _period_ends(times, start)
    lengths = np.diff(times[ends], prepend=start)
    ok = usable(result)
    views = list(views_of(result, variables_of(result) if names is None else names))
    widths = [len(part.names(by)) for part, by in views]
    samples = {width: sample_of_draws(result, MOST_VALUES // (len(times) * width)) for width in {1, *widths}}
    paths, endpoints = {}, {}
    for index, strategy in enumerate(strategies_of(result)):
        for (part, by), width in zip(views, widths, strict=True):
            kind, blocks = part.array.attrs["kind"], _blocks(part, by, index)
            if kind == "total":
                blocks = ((rows, _per_period(block, ends, lengths)) for rows, block in blocks)
            at = times[ends] if kind == "total" else times
            found = _statistics(blocks, ok[index], samples[width], (len(at) + (kind == "total"), width))
            for name, statistics in zip(part.names(by), found.swapaxes(0, 1), strict=True):
                paths[strategy, name, kind] = np.column_stack([at, statistics[: len(at)]])
                if kind != "control":
                    endpoints[strategy, name, kind] = statistics[-1:]
    fewest = samples[max(samples)]
    return Summary(
        _tidy(paths, ["time", "mean", *LEVELS]),
        _tidy(endpoints, ["mean", *LEVELS]),
        None if fewest.all() else int(fewest.sum()),
    )


def views_of(result: xr.Dataset, names: Iterable[str]) -> Iterator[View]:
    for name in names:
        part = part_of(result, name)
        yield from (View(part, by) for by in part.breakdowns)


def by_stratum(views: Iterable[View]) -> dict[str, xr.Variable]:
    """A variable with no axes for each sum in these views."""
    found = {}
    for part, by in views:
        sums = part.summed(by).variable
        outer = sums.ndim - len(by)
        columns = np.moveaxis(sums.values.reshape(*sums.shape[:outer], -1), -1, 0)
        for name, column in zip(part.names(by), columns, strict=True):
            found[name] = xr.Variable(sums.dims[:outer], column, sums.attrs)
    return found


def members(result: xr.Dataset) -> pd.DataFrame:
    """A row for each strategy and draw, with all that has one value a run, by stratum where that fits."""
    result = as_ensemble(result)
    if result.sizes["time"] == 1:
        result = result.isel(time=0, drop=True)
    bounded, result = result, result.drop_dims("constraint", errors="ignore")
    index = pd.MultiIndex.from_product(
        [strategies_of(result), result["draw"].values], names=["strategy", "draw"]
    )
    views = list(views_of(result, [str(name) for name, each in result.items() if "time" not in each.dims]))
    if len(index) * sum(len(part.names(by)) for part, by in views) > MOST_VALUES:
        views = [view for view in views if not view.by]
    columns = {name: each.transpose(..., "draw").values.ravel() for name, each in by_stratum(views).items()}
    for name in ("constraint_reached", "shadow_price") if "constraint" in bounded.dims else ():
        by_constraint = bounded[name].transpose("constraint", ..., "draw").values
        for label, values in zip(bounded["constraint"].values, by_constraint, strict=True):
            columns[f"{name}[{label}]"] = values.ravel()
    return pd.DataFrame(columns, index).reset_index()


def sample_of_draws(result: xr.Dataset, most: int) -> np.ndarray:
    """Which draws to use where all will not fit: the same ones every time, whatever order they are in."""
    n = result.sizes["draw"]
    return np.ones(n, dtype=bool) if n <= most else np.random.default_rng(0).permutation(n) < max(most, 1)


def _blocks(part: Part, by: Sequence[str], strategy: int) -> Iterator[tuple[slice, np.ndarray]]:
    """Over (time, stratum, draw)."""
    for rows, block in part.blocks(by, strategy=strategy):
        values = np.ascontiguousarray(block.transpose("time", *by, "draw").values)
        yield rows, values.reshape(len(values), -1, values.shape[-1])


def _period_ends(times: np.ndarray, start: float) -> np.ndarray:
    passed = times - start
    whole = np.flatnonzero((np.abs(passed - np.round(passed)) < 1e-9) & (passed > 0.5))
    return whole if len(whole) >= 5 and len(whole) == int(passed[-1] + 1e-9) else np.flatnonzero(passed > 0)


def _per_period(amounts: np.ndarray, ends: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """A row for each period, and a last one for the whole span."""
    edges = zip([0, *(ends + 1)], ends + 1, lengths, strict=False)
    rates = [amounts[first:last].sum(axis=0, dtype=float) / length for first, last, length in edges]
    return np.stack([*rates, amounts.sum(axis=0, dtype=float)])


def _statistics(
    blocks: Iterator[tuple[slice, np.ndarray]], ok: np.ndarray, sample: np.ndarray, shape: tuple[int, int]
) -> np.ndarray:
    """Over `shape` and then the statistic: the mean, then `LEVELS`."""
    used = ok & sample
    total, held, filled = np.zeros((*shape, 1)), np.empty((*shape, used.sum())), 0
    for rows, block in blocks:
        total += (block if ok[rows].all() else block[..., ok[rows]]).sum(axis=-1, dtype=float, keepdims=True)
        count = used[rows].sum()
        held[..., filled : filled + count] = block if used[rows].all() else block[..., used[rows]]
        filled += count
    if not filled:
        return np.full((*shape, 1 + len(LEVELS)), np.nan)
    held.sort()  # several times as fast as np.quantile, with the same answer
    places = np.array(list(LEVELS.values())) * (filled - 1)
    below, above = (held[..., rounded(places).astype(int)] for rounded in (np.floor, np.ceil))
    quantiles = np.where(np.isnan(held[..., -1:]), np.nan, below + (above - below) * (places % 1))
    return np.concatenate([total / ok.sum(), quantiles], axis=-1)


def _mean_and_interval(scores: np.ndarray) -> np.ndarray:
    if not scores.size:
        return np.full((len(scores), 3), np.nan)
    return np.column_stack(
        [scores.mean(axis=1), *np.quantile(scores, [LEVELS["lower"], LEVELS["upper"]], axis=1)]
    )


def _tidy(parts: dict[tuple[str, str, str], np.ndarray], columns: list[str]) -> pd.DataFrame:
    labels = pd.DataFrame(list(parts), columns=["strategy", "variable", "kind"])
    numbers = np.concatenate([np.empty((0, len(columns))), *parts.values()])
    repeated = labels.loc[labels.index.repeat(list(map(len, parts.values())))].reset_index(drop=True)
    return repeated.join(pd.DataFrame(numbers, columns=columns))
