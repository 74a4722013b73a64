"""The care cascade, and when targets such as 95-95-95 are first met."""

from itertools import pairwise

import numpy as np
import pandas as pd

from hivjax.economics.outcomes import summarise
from hivjax.economics.runs import Array, Runs
from hivjax.economics.settings import STEPS, Settings
from hivjax.economics.uncertainty import interval
from hivjax.errors import HivjaxError, warn

_ALL = "plhiv"
_ORDER = (_ALL, *STEPS)
_SOLVER_ERROR = 1e-5


def cascade_tables(runs: Runs, settings: Settings) -> dict[str, pd.DataFrame]:
    """`cascade`, `targets` and `target_probability`; nothing if the model has no step of the cascade."""
    shares = _shares(runs, settings)
    if len(shares) == 1:
        return {}
    ratios = {(step, _ALL): shares[step] for step in shares if step != _ALL}
    for before, step in pairwise(shares):
        if (shares[step] > shares[before] + _SOLVER_ERROR).any():
            raise HivjaxError(
                f"the cascade has more people at {step!r} than at {before!r}; "
                "each step must also list the states of the later steps, and only infected ones"
            )
        ratios[step, before] = _divide(shares[step], shares[before])

    grid = pd.MultiIndex.from_product([runs.strategies, runs.times], names=["strategy", "time"])

    def over_time(columns: dict[str, Array], **labels: str) -> pd.DataFrame:
        return pd.DataFrame(
            labels | {name: array.ravel() for name, array in columns.items()}, grid
        ).reset_index()

    cascade = [
        over_time(summarise(100 * ratio, settings.level), step=step, of=before)
        for (step, before), ratio in ratios.items()
    ]
    targets, chances = [], []
    for target in dict.fromkeys(settings.targets):
        # Where a model skips a step, the step after it must meet both targets at once: 81 % for 90-90.
        met = np.all(
            [
                ratios[step, before] >= (target / 100) ** (_ORDER.index(step) - _ORDER.index(before)) - 1e-12
                for before, step in pairwise(shares)
            ],
            axis=0,
        )
        name = "-".join([f"{target:g}"] * _ORDER.index(list(shares)[-1]))
        met_by = np.logical_or.accumulate(met, axis=-1).mean(axis=1)
        chances.append(over_time({"probability": met.mean(axis=1), "probability_by": met_by}, target=name))
        labels = {"strategy": runs.strategies, "target": name, "steps": "+".join(list(shares)[1:])}
        targets.append(pd.DataFrame(labels | _first_times(runs.times, met_by, settings.level)))
    tables = {"cascade": cascade, "targets": targets, "target_probability": chances}
    return {name: pd.concat(parts, ignore_index=True) for name, parts in tables.items()}


def _first_times(times: Array, met_by: Array, level: float) -> dict[str, Array]:
    """Quantiles of the first time. A draw that never meets the target counts as later than every time."""

    def first(share: float, values: Array) -> Array:
        reached = met_by >= share - 1e-12
        picked = np.broadcast_to(values, met_by.shape)[np.arange(len(met_by)), reached.argmax(axis=1)]
        return np.where(reached.any(axis=1), picked, np.nan)

    low, high = interval(level)
    return {
        "first_time": first(0.5, times),
        "probability": first(0.5, met_by),
        "lower": first(low, times),
        "upper": first(high, times),
        "probability_by_end": met_by[:, -1],
    }


def _shares(runs: Runs, settings: Settings) -> dict[str, Array]:
    """Each step that the model has, in order, as a share of all people with HIV."""
    shares = {_ALL: np.ones(1)}
    for step in STEPS:
        if settings.cascade is not None:
            given = settings.cascade.get(step, ())
            names = [given] if isinstance(given, str) else list(dict.fromkeys(given))
        elif runs.kind(f"{step}_percent") == "level" and not runs.has_strata(f"{step}_percent"):
            shares[step] = runs.values({f"{step}_percent": 1}) / 100
            continue
        else:
            names = [step] if runs.kind(step) == "level" else []
            if not names and runs.kind(f"{step}_percent") == "level":
                warn(f"{step}_percent is by stratum, so that step is left out; list its states in cascade")
        if names:
            everyone = [_ALL] if runs.kind(_ALL) == "level" else runs.infected
            shares[step] = _divide(_people(runs, names), _people(runs, everyone))
    return shares


def _people(runs: Runs, names: list[str]) -> Array:
    if not names:
        raise HivjaxError("the cascade needs people with HIV; mark the model's flows with infection=True")
    for name in names:
        runs.require(name, "the cascade", ("level",))
    return runs.values(dict.fromkeys(names, 1))


def _divide(part: Array, whole: Array) -> Array:
    """A share of nobody is 0, so that it meets no target."""
    return np.divide(part, whole, out=np.zeros_like(part), where=whole > 0)
