"""The choice among options when costs and effects vary over draws."""

from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from hivjax.economics.dominance import Values, align
from hivjax.errors import HivjaxError


def net_benefit(
    costs: Values,
    effects: Values,
    thresholds: ArrayLike,
    *,
    names: Sequence[Hashable] | None = None,
    higher_is_better: bool = True,
    level: float = 0.95,
) -> pd.DataFrame:
    """Net monetary benefit, the cost-effectiveness acceptability curve and EVPI, by willingness to pay.

    The table has a row for each `threshold` and `strategy`, with the mean `net_benefit` (threshold x effect -
    cost) and its `lower` and `upper` quantiles; the `probability` of being best, with ties shared; whether it
    is the `best` on average; and its `expected_loss` against choosing with hindsight in every draw.
    The best option's expected loss is the expected value of perfect information (EVPI).

    Args:
        costs: A row for each draw and a column for each option; otherwise as for `frontier`.
        effects: In the same form.
        thresholds: The willingness to pay for one unit of effect: a number or several.
        level: The share of draws between `lower` and `upper`.
    """
    cost, effect, index = align(costs, effects, names)
    gain = effect if higher_is_better else -effect
    tails = interval(level)
    tables = []
    for threshold in as_thresholds(thresholds):
        benefit = threshold * gain - cost
        loss = benefit.max(axis=1, keepdims=True) - benefit
        wins = loss == 0
        expected_loss = loss.mean(axis=0)
        lower, upper = np.quantile(benefit, tails, axis=0)
        # A tie goes to the cheaper option, as on the frontier.
        best = np.lexsort((cost.mean(axis=0), expected_loss))[0]
        columns = {
            "threshold": threshold,
            "strategy": index,
            "net_benefit": benefit.mean(axis=0),
            "lower": lower,
            "upper": upper,
            "probability": (wins / wins.sum(axis=1, keepdims=True)).mean(axis=0),
            "best": np.arange(len(index)) == best,
            "expected_loss": expected_loss,
        }
        tables.append(pd.DataFrame(columns))
    return pd.concat(tables, ignore_index=True)


def value_of_information(benefits: pd.DataFrame) -> pd.DataFrame:
    """For each threshold of a `net_benefit` table: the best strategy, its probability, and the `evpi`."""
    best = benefits.loc[benefits["best"], ["threshold", "strategy", "probability", "expected_loss"]]
    return best.rename(columns={"expected_loss": "evpi"}).reset_index(drop=True)


def interval(level: float) -> tuple[float, float]:
    """The two quantiles that hold the middle `level` of draws."""
    if not isinstance(level, int | float) or not 0 < level < 1:
        raise HivjaxError(f"level is {level!r}; give a share between 0 and 1, such as 0.95")
    return (1 - level) / 2, (1 + level) / 2


def as_thresholds(thresholds: ArrayLike) -> list[float]:
    try:
        values = np.atleast_1d(np.asarray(thresholds, dtype=float))
    except (TypeError, ValueError):
        values = np.empty(0)
    if values.ndim != 1 or not values.size or not (np.isfinite(values) & (values >= 0)).all():
        raise HivjaxError("thresholds must be one or more amounts of money, each 0 or more")
    return np.unique(values).tolist()
