"""How far a fit can be trusted, in figures and in sentences."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

from hivjax.fitting.laplace import predicted_gain, rivals, standardised
from hivjax.fitting.posterior import Expansion
from hivjax.fitting.priors import Priors
from hivjax.fitting.problem import Estimation

MAX_R_HAT, MIN_ESS, MAX_DIVERGENT, MIN_INSIDE, MAX_STEP_ERROR = 1.01, 400, 0.01, 0.85, 0.01
_FAR_FROM_PRIOR = 4.0  # standard deviations


class Check(NamedTuple):
    text: str
    ok: bool


def summarise(
    posterior: Mapping[str, np.ndarray], best: Mapping[str, float], *, sampled: bool
) -> pd.DataFrame:
    """A row for each estimated cell, from its values over (chain, draw)."""
    names, chains = list(posterior), np.stack(list(posterior.values()), axis=-1)
    flat = chains.reshape(-1, len(names))
    lower, median, upper = np.quantile(flat, [0.025, 0.5, 0.975], axis=0)
    table = {"name": names, "best": [best[name] for name in names], "median": median, "lower": lower}
    table |= {"upper": upper, "mean": flat.mean(axis=0), "sd": flat.std(axis=0, ddof=1)}
    return pd.DataFrame(table | (_mixing(chains) if sampled else {}))


def _mixing(chains: np.ndarray) -> dict[str, np.ndarray]:
    from arviz_stats.base import array_stats  # pyright: ignore[reportPrivateImportUsage]

    axes: dict[str, Any] = {"chain_axis": 0, "draw_axis": 1}
    # ArviZ gives no R-hat for one chain, whose halves can still be compared.
    several = (
        chains if len(chains) > 1 else chains[0, : chains.shape[1] // 2 * 2].reshape(2, -1, chains.shape[2])
    )
    with np.errstate(divide="ignore", invalid="ignore"):  # a stuck chain has no variance
        r_hat = array_stats.rhat(several, method="rank", **axes)
        bulk = array_stats.ess(chains, method="bulk", **axes)
        tail = array_stats.ess(chains, method="tail", prob=(0.05, 0.95), **axes)
    is_stuck = np.ptp(chains, axis=(0, 1)) == 0  # ArviZ counts every draw of a constant
    return {
        "r_hat": np.where(np.isnan(r_hat), np.inf, r_hat),
        "ess_bulk": np.where(is_stuck, 0, np.nan_to_num(bulk)),
        "ess_tail": np.where(is_stuck, 0, np.nan_to_num(tail)),
    }


def measure(summary: Any, stats: xr.Dataset, comparison: Any) -> dict[str, Any]:
    """The worst figures. Those of the sampler are NaN for a Laplace approximation."""
    sampled, inside = "diverging" in stats, comparison["inside"].dropna()
    return {
        "method": "nuts" if sampled else "laplace",
        "r_hat": float(summary["r_hat"].max()) if sampled else np.nan,
        "ess": float(summary[["ess_bulk", "ess_tail"]].min(axis=None)) if sampled else np.nan,
        "divergences": float(stats["diverging"].mean()) if sampled else np.nan,
        "points": len(comparison),
        "points_with_bounds": len(inside),
        "inside": float(inside.mean()),
    }


def judge(figures: Mapping[str, Any]) -> list[Check]:
    checks = []

    def check(fact: str, ok: bool, otherwise: str) -> None:
        checks.append(Check(f"{fact}." if ok else f"{fact}: {otherwise}.", bool(ok)))

    if count := figures["points_with_bounds"]:
        inside = figures["inside"]
        fact = f"The fitted median is inside the data's bounds at {round(inside * count)} of {count} points"
        check(f"{fact} ({100 * inside:.1f} %)", inside >= MIN_INSIDE, "under 85 %, so this is a poor fit")
    if figures["method"] == "nuts":
        r_hat, ess, divergent = figures["r_hat"], figures["ess"], figures["divergences"]
        fix = "the chains disagree, so do not rely on this fit; raise warmup and draws"
        check(f"The largest R-hat is {r_hat:.4f}", r_hat < MAX_R_HAT, fix)
        fix = f"under {MIN_ESS}, so the intervals are rough; raise draws"
        check(f"The smallest effective sample size is {ess:,.0f}", ess >= MIN_ESS, fix)
        fix = "part of the posterior may be missed; raise acceptance, or narrow the priors"
        check(f"Divergences are {100 * divergent:.2f} % of the draws", divergent < MAX_DIVERGENT, fix)
    else:
        check("This is a Laplace approximation, so it has no R-hat, effective size or divergences", True, "")
    fact = (
        f"The fit's fixed steps are within {100 * figures['step_error']:.2g} % of simulate for 95 % of draws"
    )
    fix = "the posterior reaches rates too fast for them; narrow the priors of the fastest"
    check(fact, figures["step_error"] <= MAX_STEP_ERROR, fix)
    if figures["unsolved"]:
        fix = "they are left out of the fitted curves; narrow the priors"
        check(f"{100 * figures['unsolved']:.1f} % of the draws could not be simulated", False, fix)
    return checks


def _may_be_missed(rival: Expansion, best: Expansion, sampled: np.ndarray | None) -> bool:
    """It is far off, and some chain did not spend time on both sides of the midpoint."""
    if np.linalg.norm(gap := standardised(rival.point, best)) <= 6:
        return False
    if sampled is None:
        return True
    nearer = np.mean(standardised(sampled, best) @ gap > gap @ gap / 2, axis=1)
    return bool((np.minimum(nearer, 1 - nearer) < 0.02).any())


def judge_best(
    problem: Estimation,
    priors: Priors,
    peaks: list[Expansion],
    centre: Mapping[str, float],
    unfixed: Any,
    sampled: np.ndarray | None,
) -> list[Check]:
    """`sampled` are a sampler's points, over (chain, draw, coordinate)."""
    best, faults = peaks[0], []
    if predicted_gain(best) > 0.5:
        faults.append("The search for the best fit did not settle; try more starts, or narrower priors.")
    if any(_may_be_missed(peak, best, sampled) for peak in rivals(peaks)):
        faults.append(
            "Quite different values fit almost as well, and the draws may miss them; narrow the priors."
        )
    blocks = np.split(best.predicted, len(problem.matches))
    for (name, observed), block in zip(problem.observed.items(), blocks, strict=True):
        squares = observed.residuals(block, centre.get(observed.noise or "")) ** 2
        if len(squares) and squares.mean() > 2 and special.chdtrc(len(squares), squares.sum()) < 1e-3:
            faults.append(
                f"The model misses {name} by {np.sqrt(squares.mean()):.2g} times the expected error, so this "
                "is a poor fit and its intervals are too narrow; free more values, or allow larger errors."
            )
    if far := [name for name, z in zip(priors.names, best.point, strict=True) if abs(z) > _FAR_FROM_PRIOR]:
        faults.append(f"The data push {', '.join(far)} to the edge of the prior; check both, or widen it.")
    faults += list(unfixed["finding"][unfixed["kind"] == "confounded"])
    return [Check(text, False) for text in faults]
