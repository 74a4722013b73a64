"""`plan`: one policy for all draws, under budgets and targets."""

import functools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from hivjax.control.targets import Target, read_share
from hivjax.core.model import Model, require_model
from hivjax.core.parts import whole_number
from hivjax.errors import HivjaxError, warn
from hivjax.execution import negativity
from hivjax.execution.hardware import Hardware
from hivjax.execution.progress import track
from hivjax.names import COST
from hivjax.planning import results
from hivjax.planning.allocation import allocation, impact
from hivjax.planning.curve import USUAL_CURVE, budget_curve, read_curve
from hivjax.planning.ensemble import Ensemble, measure
from hivjax.planning.funding import Chosen, attach, below_floors
from hivjax.planning.grid import Pace, PolicyGrid
from hivjax.planning.holdout import DrawSets, split
from hivjax.planning.limits import (
    Limits,
    Measure,
    budget_steps,
    over_plan,
    read_budgets,
    read_goal,
    read_targets,
    todays_spending,
)
from hivjax.planning.money import at_willingness_to_pay
from hivjax.planning.planner import Planner, compiling_meanwhile
from hivjax.planning.results import CENTRAL, GUARDED, OWN, PERFECT, PLAN, STATUS_QUO, Plan
from hivjax.planning.scenarios import PAUSE, even_change, money, read_pause
from hivjax.planning.search import TOLERANCE, Found
from hivjax.planning.shares import Amount
from hivjax.programmes import Funded

MAX_ENTRIES, MAX_LIMITS = 600, 2000  # SLSQP's work grows with the cube of a policy's entries
Yearly = Amount | Mapping[float, Amount]


def plan(
    model: Model,
    draws: Any = None,
    *,
    years: tuple[float, float] | None = None,
    horizon: float | None = None,
    period: float | None = None,
    programmes: Chosen = None,
    minimise: str = "objective",
    tail: float | None = None,
    budget: Yearly | None = None,
    total_budget: Amount | None = None,
    programme_budgets: Mapping[str, Yearly] | None = None,
    budget_probability: float | None = None,
    targets: Target | str | Sequence[Target | str] | None = None,
    max_rise: Pace = None,
    max_fall: Pace = None,
    willingness_to_pay: float | None = None,
    curve: Sequence[Amount] | None = None,
    pause: Sequence[str] | None = None,
    pause_length: float | None = None,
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
    limits on change and bounds on totals are for a year of 365.25 days, whatever that unit is. So in months,
    `budget={12: 1200, 24: 600}` names each year by its last month (or its first), and `max_rise=0.24` is
    0.02 a month. A last part of a year has its share of a budget or of a bound on a total. A total's rate,
    which a target bounds with `always`, is for one unit, as is the model's `discount`. With a unit of no
    known length, the yearly options are refused.

    A control with axes is a programme for each of its cells, and each counts towards the 600 efforts of a
    plan with limits. `prep[FSW]` or `I[FSW]` names a part, and a budget, target or goal on several cells is
    for their sum. An output that is no count must be named down to one cell. A limit on change is for each
    cell, and the narrower name has the last word.

    A model's `programmes` are attached at the plan's start, as `with_programmes` does. Then the whole budget
    moves, and is today's spending unless another, or a willingness to pay, is given. Any amount of money may
    be a share, as in "80%", of what today's effort costs in the plan's first year, as a mean over the plan's
    own draws. In `total_budget` that is multiplied by the years, and in `programme_budgets` it is the
    programme's own. A number such as 0.8 is always money.

    Args:
        draws: From `sample` or a fit, or a DataFrame or mapping; by default the model's own values.
        years: The first and last year, both included; by default the span. Year Y ends at time Y. For a
            model in months, these are the first and last month, and likewise for other units.
        horizon: The last year in which the objective counts; by default the span's, or else the plan's.
        period: The time between changes of policy; by default one unit of time, or a month or a year if
            that would make too many periods. With programmes it is five years, or one if the speed of
            change is limited.
        programmes: The names of the controls to plan, by default all; the others stay at baseline. Or else a
            `Programmes`, or the path of a spreadsheet of them, to attach in place of the model's own.
        minimise: "objective" is the model's, from the plan's start to the horizon, discounted to that start.
            A total's name is its undiscounted sum over the plan's years, so "programme_cost" finds the least
            money that meets the targets.
        tail: Minimise the mean of this worst share of the draws (CVaR), as 0.1 for the worst tenth.
        budget: The most to spend in each year: a number, or steps such as `{2026: 3e8, 2031: 2e8}`.
        total_budget: The most to spend over all the plan's years, undiscounted.
        programme_budgets: A yearly budget for each control named.
        budget_probability: Hold each budget in this share of the draws, as a chance constraint. By default
            it holds for their mean.
        targets: Bounds on states and outputs, each a `Target` or words such as "I <= 50 always". One with
            `always` counts as 48 or more of a plan's 2,000 limits, and at least two a period. Give it `by` if
            the states start outside it.
        max_rise: The most that effort may rise in a year, counting from today's, in the control's own units:
            one number, or one by control. For a programme it is a share of today's spending on it, as "20%"
            or 0.2, and for a new one of unit cost x people targeted. With programmes, a longer `period`
            still allows only one year's change at each step.
        max_fall: The same for a fall.
        willingness_to_pay: Add spending over this to what is minimised, and so spend only where a unit of
            that, such as a DALY, costs less. Money is counted over the same time, and discounted alike.
            Floors and targets still hold. The model needs `spending`, and no money in its `running_cost`.
        curve: Other budgets to plan for. They are yearly, unless only `total_budget` is given. With
            programmes, `compare` and several draws, the default is 70, 90, 100, 125 and 150 % of today's
            spending; `[]` gives none.
        pause: The programmes that stop, floors or not, in the scenario of a pause at the plan's start. By
            default each falls to its floor, so ART goes on. Today's spending then resumes.
        pause_length: In the model's unit of time; by default a year.
        holdout: The share of the draws kept aside, at random by `seed`, to judge the plan; or other draws.
        compare: Also judge the central-value plan and perfect knowledge.
        start: A plan, or controls as `simulate` takes them, to search from first. Other starts are tried too.
    """
    seed = whole_number(seed, "seed", least=0)
    model, draws, holdout, names = attach(require_model(model), draws, holdout, programmes, years, seed)
    is_allocation = isinstance(model.programmes, Funded) and minimise != COST
    if is_allocation and budget is None and total_budget is None and willingness_to_pay is None:
        budget = "100%"
    asked = budget, total_budget, programme_budgets or None, targets or None, max_rise, max_fall, curve
    most = MAX_ENTRIES if any(each is not None for each in asked) else None
    steps = budget_steps(budget, programme_budgets)
    grid = PolicyGrid(model, years, horizon, period, names, max_rise, max_fall, most, steps)
    goal, tail, aims = read_goal(grid, minimise), read_share(tail, "tail"), read_targets(grid, targets)
    goal = at_willingness_to_pay(grid, goal, willingness_to_pay)
    first_guess, stoppage = grid.read_policy(start), read_pause(grid, pause, pause_length)
    max_iterations = whole_number(max_iterations, "max_iterations")

    @functools.cache
    def sets() -> DrawSets:
        """Put off, so that a mistake in a limit is refused before anything is compiled."""
        hardware = Hardware(device, threads)
        with compiling_meanwhile(grid, Limits(goal, tail, aims), hardware):
            return split(grid, draws, holdout, seed, hardware, has_targets=bool(aims))

    def today(cost: Measure) -> float:
        return float(measure(sets().own.run(grid.status_quo), [cost]).mean())

    def limits_with(yearly: Any, total: Any) -> Limits:
        budgets = read_budgets(grid, yearly, total, programme_budgets, budget_probability, today)
        return _within_size(grid, Limits(goal, tail, budgets + aims))

    limits, in_total = limits_with(budget, total_budget), budget is None and total_budget is not None
    if curve is None and is_allocation and compare and len(sets().uses) > 1:
        curve = USUAL_CURVE
    usual = functools.partial(todays_spending, grid, over_plan(grid, COST), today, in_total=in_total)
    variants = {
        amount: limits_with(None, given) if in_total else limits_with(given, total_budget)
        for amount, given in read_curve(curve, total_budget if in_total else budget, usual).items()
    }
    (ensembles, central, uses), own, judged_on = sets(), sets().own, sets().judged_on
    compare = compare and len(uses) > 1
    if reason := below_floors(own, limits):
        raise HivjaxError(reason)

    with track("Planning", 3 + len(variants) + compare * len(ensembles[judged_on]), progress) as advance:
        planner = Planner(limits, own, central, max_iterations)
        rivals = {CENTRAL: (warm := planner.for_central_values(first_guess))}
        advance(1)
        if (own.excess(limits, warm.policy) > TOLERANCE).any():
            guarded = planner.within_limits(warm.policy)
            if guarded.out_of_reach is None:
                rivals[GUARDED] = warm = guarded
        advance(1)
        found = planner.for_all_draws(warm.policy if start is None else first_guess, rivals[CENTRAL])
        summary = _summary(limits, own, found)
        if found.out_of_reach is not None:
            is_cut = bool(limits.is_budget[limits.groups == found.out_of_reach].all())
            why = ", since no control can go below today's effort" * (is_cut and not grid.status_quo.any())
            raise HivjaxError(limits.refusal(found.out_of_reach, summary[1:]) + why)
        if not found.converged:
            warn(f"the plan meets its limits but may not be the best: {results.status_of(found)}")
        advance(1)
        table = budget_curve(planner, variants, "total budget" if in_total else "yearly budget", found)
        advance(len(variants))

        chosen = {PLAN: found} | (rivals if compare else {})
        policies = {STATUS_QUO: grid.status_quo} | {name: each.policy for name, each in chosen.items()}
        notes = {name: _note(each) for name, each in chosen.items()}
        prices = money(own) if grid.accounts else {}
        policies |= even_change(grid, prices, found.policy) if prices else {}
        runs = {use: {name: each.run(u) for name, u in policies.items()} for use, each in ensembles.items()}
        if stoppage:
            runs[judged_on][PAUSE] = ensembles[judged_on].under(stoppage.controls(grid))
        by_draw = None
        if compare:
            best = planner.with_perfect_knowledge(ensembles[judged_on], found.policy, advance)
            by_draw = np.stack([each.policy for each in best])
            runs[judged_on][PERFECT] = ensembles[judged_on].run(by_draw)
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
        result=results.paths(grid, runs[judged_on]),
        today=results.first_year_cost(grid, runs[OWN][STATUS_QUO]),
        last_price=results.last_price(own, limits.goal.alone, found.policy),
        allocation=allocation(grid, prices, runs[OWN], policies, by_draw) if prices else pd.DataFrame(),
        impact=impact(grid, runs[judged_on]) if grid.accounts else pd.DataFrame(),
        pause=stoppage,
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
