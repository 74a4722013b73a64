"""`plan`: one policy for all draws, under budgets and targets."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from hivjax.control.targets import Target, read_share
from hivjax.core.draws import Draws, read_draws
from hivjax.core.model import Model, require_model
from hivjax.core.parts import finite_number, whole_number
from hivjax.errors import HivjaxError, SolveError, warn
from hivjax.execution import negativity
from hivjax.execution.hardware import Hardware
from hivjax.execution.progress import track
from hivjax.execution.results import OK, commonest
from hivjax.planning import results
from hivjax.planning.curve import budget_curve, read_curve
from hivjax.planning.ensemble import Ensemble, measure
from hivjax.planning.grid import PolicyGrid
from hivjax.planning.limits import Limits, read_budgets, read_goal, read_targets
from hivjax.planning.planner import Planner
from hivjax.planning.results import CENTRAL, GUARDED, HELD_OUT, OWN, PERFECT, PLAN, STATUS_QUO, Plan
from hivjax.planning.search import TOLERANCE, Found

MAX_DRAWS = 20_000
MAX_ENTRIES, MAX_LIMITS = 600, 2000  # SLSQP's work grows with the cube of a policy's entries
Yearly = float | Mapping[float, float]


def plan(
    model: Model,
    draws: Any = None,
    *,
    years: tuple[float, float] | None = None,
    horizon: float | None = None,
    period: float | None = None,
    programmes: Sequence[str] | None = None,
    minimise: str = "objective",
    tail: float | None = None,
    budget: Yearly | None = None,
    total_budget: float | None = None,
    programme_budgets: Mapping[str, Yearly] | None = None,
    budget_probability: float | None = None,
    targets: Sequence[Target] | Target | None = None,
    max_rise: float | Mapping[str, float] | None = None,
    max_fall: float | Mapping[str, float] | None = None,
    curve: Sequence[float] | None = None,
    holdout: Any = 0.2,
    compare: bool = True,
    start: Any = None,
    seed: int = 0,
    max_iterations: int = 2000,
    threads: int | None = None,
    device: str | None = None,
    progress: bool | None = None,
) -> Plan:
    """The one policy that does best over all the draws, within budgets and targets.

    Controls are at baseline, which stands for today's effort, before and after the plan. Limits that
    cannot be met raise `HivjaxError` with the nearest that can. Times are in the model's unit, but budgets,
    limits on change and bounds on totals are for a year, whatever that unit is. A total's rate, which
    a target bounds with `always`, is for one unit.

    A control with axes is a programme for each of its cells. `prep[FSW]` or `I[FSW]` names a part, and a
    budget, target or goal on several cells is for their sum.

    Args:
        draws: From `sample` or a fit, or a DataFrame or mapping; by default the model's own values.
        years: The first and last year, both included; by default the span. Year Y ends at time Y. For a
            model in months, these are the first and last month, and likewise for other units.
        horizon: The last year in which the objective counts; by default the span's, or else the plan's.
        period: The time between changes of policy; by default one unit of time.
        programmes: The controls to plan; by default all.
        minimise: "objective" is the model's, from the plan's start to the horizon. A total's name is its
            sum over the plan's years, so "programme_cost" finds the least money that meets the targets.
        tail: Minimise the mean of this worst share of the draws (CVaR), as 0.1 for the worst tenth.
        budget: The most to spend in each year: a number, or steps such as `{2026: 3e8, 2031: 2e8}`.
        total_budget: The most to spend over all the plan's years, undiscounted.
        programme_budgets: A yearly budget for each control named.
        budget_probability: Hold each budget in this share of the draws. By default it holds for their mean.
        max_rise, max_fall: The most that effort may change in a year: for all controls, or by control.
        curve: Other budgets to plan for. They are yearly, unless only `total_budget` is given.
        holdout: The share of the draws kept aside, at random by `seed`, to judge the plan; or other draws.
        compare: Also judge the central-value plan and perfect knowledge.
        start: A plan, or controls as `simulate` takes them, to search from first. Other starts are tried too.
    """
    asked = budget, total_budget, programme_budgets or None, targets or None, max_rise, max_fall, curve
    most = MAX_ENTRIES if any(each is not None for each in asked) else None
    grid = PolicyGrid(require_model(model), years, horizon, period, programmes, max_rise, max_fall, most)
    goal, tail, aims = read_goal(grid, minimise), read_share(tail, "tail"), read_targets(grid, targets)

    def limits_with(yearly: Any, total: Any) -> Limits:
        budgets = read_budgets(grid, yearly, total, programme_budgets, budget_probability)
        return _within_size(grid, Limits(goal, tail, budgets + aims))

    limits, in_total = limits_with(budget, total_budget), budget is None and total_budget is not None
    variants = {
        amount: limits_with(None, amount) if in_total else limits_with(amount, total_budget)
        for amount in read_curve(curve, total_budget if in_total else budget)
    }
    first_guess = grid.read_policy(start)
    max_iterations = whole_number(max_iterations, "max_iterations")
    ensembles, central, uses = _split(grid, draws, holdout, seed, Hardware(device, threads))
    own, judged_on = ensembles[OWN], HELD_OUT if HELD_OUT in ensembles else OWN
    compare = compare and len(uses) > 1

    with track("Planning", 3 + len(variants) + compare * len(ensembles[judged_on]), progress) as advance:
        planner = Planner(limits, own, central, max_iterations)
        rivals = {CENTRAL: (warm := planner.for_central_values(first_guess))}
        advance(1)
        if (_summary(limits, own, warm)[1:] > TOLERANCE).any():
            guarded = planner.within_limits(warm.policy)
            if guarded.out_of_reach is None:
                rivals[GUARDED] = warm = guarded
        advance(1)
        found = planner.for_all_draws(warm.policy if start is None else first_guess, rivals[CENTRAL])
        summary = _summary(limits, own, found)
        if found.out_of_reach is not None:
            raise HivjaxError(limits.refusal(found.out_of_reach, summary[1:]))
        if not found.converged:
            warn(f"the plan meets its limits but may not be the best: {results.status_of(found)}")
        advance(1)
        table = budget_curve(planner, variants, "total budget" if in_total else "yearly budget", found.policy)
        advance(len(variants))

        chosen = {PLAN: found} | (rivals if compare else {})
        policies = {STATUS_QUO: grid.status_quo} | {name: each.policy for name, each in chosen.items()}
        notes = {name: _note(each) for name, each in chosen.items()}
        runs = {use: {name: each.run(u) for name, u in policies.items()} for use, each in ensembles.items()}
        if compare:
            best = planner.with_perfect_knowledge(ensembles[judged_on], found.policy, advance)
            runs[judged_on][PERFECT] = ensembles[judged_on].run(np.stack([each.policy for each in best]))
            if short := sum(not each.converged for each in best):
                notes[PERFECT] = f"{short} draws did not converge, so it could do better still"

    negativity.report(*(run.attrs for by_policy in runs.values() for run in by_policy.values()))
    comparison = results.comparison(grid, limits, runs, notes)
    if np.isnan(comparison["objective"].to_numpy()).any():
        warn("some draws could not be solved under a policy, which has no figures; see comparison's status")
    return Plan(
        policy=grid.controls(found.policy),
        model=grid.model,
        objective=float(summary[0]),
        status=results.status_of(found),
        iterations=found.iterations,
        comparison=comparison,
        outcomes=results.outcomes(grid, runs),
        limits=results.limits_table(grid, limits, runs, found.prices),
        spending=results.spending(grid, found.policy, runs[OWN][PLAN]),
        curve=table,
        draws=uses,
        result=results.paths(runs[judged_on]),
    )


def _summary(limits: Limits, ensemble: Ensemble, found: Found) -> np.ndarray:
    return limits.exact(measure(ensemble.run(found.policy), limits.measures))


def _note(found: Found) -> str:
    if found.out_of_reach is not None:
        return f"the nearest policy, since the central values cannot meet the {found.out_of_reach}"
    return results.status_of(found)


def _within_size(grid: PolicyGrid, limits: Limits) -> Limits:
    entries, count = len(grid.status_quo), len(limits.measures) - 1 + grid.n_paced
    if count and (entries > MAX_ENTRIES or count > MAX_LIMITS):
        raise HivjaxError(
            f"{entries:,} efforts under {count:,} limits are past the {MAX_ENTRIES} and {MAX_LIMITS:,} "
            "that a plan with limits may have; lengthen period, or plan fewer years or programmes"
        )
    return limits


def _split(
    grid: PolicyGrid, draws: Any, holdout: Any, seed: int, hardware: Hardware
) -> tuple[dict[str, Ensemble], Ensemble, pd.DataFrame]:
    """The own and held-out draws that can be solved, the own draws' medians, and the use of every draw."""
    members, seed = read_draws(grid.model, draws), whole_number(seed, "seed", least=0)
    if isinstance(holdout, Real) or holdout is None:
        if not 0 <= (share := finite_number(holdout or 0, "holdout")) < 1:
            raise HivjaxError(f"holdout is {share:g}; give a share from 0 to below 1, or other draws")
        aside = np.random.default_rng(seed).permutation(len(members)) < int(share * len(members) + 1e-9)
        sets = {OWN: members[~aside], HELD_OUT: members[aside]} if aside.any() else {OWN: members}
    else:
        sets = {OWN: members, HELD_OUT: read_draws(grid.model, holdout)}
    if (count := sum(map(len, sets.values()))) > MAX_DRAWS:
        raise HivjaxError(f"{count:,} draws are past a plan's limit of {MAX_DRAWS:,}; some hundreds will do")
    ensembles, uses = {}, []
    for use, given in sets.items():
        ensemble, status = Ensemble.after_history(grid, given, hardware)
        labels = ensemble.draws.labels
        uses.append(
            pd.DataFrame({"draw": labels, "use": np.where(status == OK, use, "failed"), "status": status})
        )
        if (status == OK).any():
            ensembles[use] = ensemble[status == OK]
    table = pd.concat(uses, ignore_index=True)
    reasons = Counter(table["status"][table["status"] != OK])
    if OWN not in ensembles:
        raise SolveError(f"model {grid.model.name!r} could not be solved: {next(iter(reasons))}")
    if reasons:
        warn(f"{reasons.total()} of {count} draws failed and are left out of the plan: {commonest(reasons)}")
    central, status = Ensemble.after_history(grid, _medians(sets[OWN], uses[0]["status"] == OK), hardware)
    if status[0] != OK:
        raise SolveError(f"the medians of the draws could not be solved: {status[0]}")
    return ensembles, central, table


def _medians(draws: Draws, solved: Any) -> Draws:
    columns = {name: np.median(x[np.asarray(solved)], keepdims=True) for name, x in draws.columns.items()}
    return replace(draws, columns=columns, labels=None)
