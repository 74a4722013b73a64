"""The optimisations that make up a plan, each checked against the error-controlled solver.

The years before the plan are solved once. Searches use fixed steps, shortened until they are accurate. The
first starts from today's effort, and a small policy has a second start, at full effort or, with programmes,
near their floors. `starts` then probes for other optima.
"""

import contextlib
import functools
import math
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from hivjax.errors import HivjaxError, SolveError
from hivjax.execution.hardware import Hardware
from hivjax.names import COST
from hivjax.planning.batches import Ask, in_batches
from hivjax.planning.cliffs import Cliffs
from hivjax.planning.direct import is_direct
from hivjax.planning.ensemble import Ensemble, measure
from hivjax.planning.gradients import Evaluator, Request
from hivjax.planning.grid import PolicyGrid
from hivjax.planning.limits import Limits, over_plan
from hivjax.planning.search import ACCURACY, MARGIN, TOLERANCE, Found, LocalSearch, Scaling, find_scaling
from hivjax.planning.starts import Restarts

_STEPS = (1, 2, 4, 8, 16, 64, 256)  # fixed steps between two stops, tried in turn
_STEP_ERROR = 1e-4  # the most that they may differ from the error-controlled solver
_ROUNDS = 12
_MODEST = 0.02  # of the way from each floor to its ceiling
_ENOUGH_DRAWS = 100
_ENOUGH_ACCURACY = 1e-6  # for a costly plan over draws, whose sampling error is far larger
_MOST_STARTED_TWICE = 150  # entries of a policy; SLSQP's work grows with their cube


@contextlib.contextmanager
def compiling_meanwhile(grid: PolicyGrid, limits: Limits, hardware: Hardware) -> Iterator[None]:
    """A large model's gradient takes as long to compile as its solver does, and XLA gives each one core.

    Budgets must add nothing to the program, and the first number of steps is taken on trust.
    """
    evaluate = Evaluator(grid, limits.measures, _STEPS[0], hardware)
    is_known = evaluate.width == 1 and is_direct(grid.model.system, over_plan(grid, COST))
    with hardware.meanwhile(evaluate.compile) if is_known else contextlib.nullcontext():
        yield


class Planner:
    """Optimises over `own` draws. The `central` values give the scaling and the starting points.

    It `is_rugged` once the problem has shown a cliff, or more than one optimum. An allocation in a large
    model `is_costly`: probing it over many draws would take hours, so it is probed for one draw only.
    """

    def __init__(self, limits: Limits, own: Ensemble, central: Ensemble, max_iterations: int) -> None:
        self.limits, self.own, self.central, self.max_iterations = limits, own, central, max_iterations
        self.grid = own.grid
        self.evaluate = Evaluator(self.grid, limits.measures, _STEPS[0], own.hardware)
        self.refine(self.grid.status_quo)
        self.scaling = Scaling(1.0, np.ones(0))
        self.cliffs = Cliffs(central)
        self.is_rugged = self.cliffs.present
        self.is_costly = bool(self.grid.accounts) and self.evaluate.width == 1 and not self.cliffs.present

    def refine(self, policy: np.ndarray, *, central: bool = False) -> bool:
        """Shorten the fixed steps until they are accurate under this policy. Says whether they changed.

        If it is costly, a policy for the `central` values is tried on those alone.
        """
        ensemble = self.central if central and self.is_costly else self.own
        exact, before = measure(ensemble.run(policy), self.limits.measures, peaks=False), self.evaluate.steps
        if not np.isfinite(exact).all():
            raise SolveError(
                "a draw cannot be solved under the plan, or an output that it needs is not finite; "
                "narrow the controls' bounds, or look for division by zero"
            )
        sizes = np.append(np.abs(exact[0]).mean(), np.abs(self.limits.unit[self.limits.owner]))
        allowed = _STEP_ERROR * np.maximum(np.abs(exact), sizes[:, None]) + 1e-12
        while not (np.abs(self._ask(Request(policy, ensemble.draws.values())) - exact) <= allowed).all():
            if self.evaluate.steps == _STEPS[-1]:
                raise SolveError(
                    f"a draw is too stiff for {_STEPS[-1]} fixed steps a period; "
                    "check its fastest rates, or shorten period"
                )
            steps = _STEPS[_STEPS.index(self.evaluate.steps) + 1]
            self.evaluate = Evaluator(self.grid, self.limits.measures, steps, self.own.hardware)
        return self.evaluate.steps != before

    def for_central_values(self, start: np.ndarray) -> Found:
        """The plan that ignores uncertainty. It is solved twice, since its prices give a better scaling."""
        search = self._search(self.limits, self.central, self._ask)
        if not np.isfinite(search.gradients(start)).all():
            raise HivjaxError(
                "the model has no finite gradient at today's effort; look for a root or power of zero"
            )
        self.scaling = find_scaling(search, self.evaluate, start, np.zeros(len(self.limits.items)))
        first = search.solve(start, self.scaling)
        self.refine(first.policy, central=True)
        if first.out_of_reach is None and self.limits.items:
            self.scaling = find_scaling(search, self.evaluate, first.policy, first.prices)
        found = self._settle(
            self.limits, self.central, self.central, first.policy, self._ask, first.iterations
        )
        # Every programme at its ceiling is far beyond any budget, and a search is slow to come back.
        afar = np.full_like(start, _MODEST if self.grid.accounts else 1.0)
        others = [self.grid.within_pace(afar)] * (len(start) <= _MOST_STARTED_TWICE)
        return self._restart(self.limits, self.central, found, others)

    def within_limits(self, start: np.ndarray) -> Found:
        """The plan for the central values, with its limits moved until the real ones hold over the draws."""
        return self._settle(self.limits, self.central, self.own, start, self._ask)

    def for_all_draws(self, start: np.ndarray, central: Found) -> Found:
        found = self._accurately(self.limits, self.own, start)
        # The central values have had their restarts, which may have led to a better well than the start.
        elsewhere = self.is_rugged and not np.array_equal(start, central.policy)
        if len(self.own) == 1 and (not self.is_rugged or np.array_equal(start, central.policy)):
            return found
        return self._restart(self.limits, self.own, found, [central.policy] * elsewhere)

    def for_each(self, variants: Sequence[Limits], starts: Sequence[np.ndarray]) -> list[Found]:
        """Plans under several sets of limits on the same measures, as one batch.

        Costly ones are made on some of the draws, which loses little near an optimum, and held on them all.
        """
        if not variants:
            return []
        evaluate = Evaluator(self.grid, variants[0].measures, self.evaluate.steps, self.own.hardware)
        stride = math.ceil(len(self.own) / _ENOUGH_DRAWS) if self.is_costly and variants[0].is_of_means else 1
        made_on = self.own[np.arange(0, len(self.own), stride)] if stride > 1 else self.own
        tasks = [
            functools.partial(self._settle, limits, made_on, self.own, start)
            for limits, start in zip(variants, starts, strict=True)
        ]
        batch = in_batches(tasks, evaluate)
        if not self.is_rugged and len(self.own) > 1:
            return batch
        return [self._restart(limits, self.own, found) for limits, found in zip(variants, batch, strict=True)]

    def with_perfect_knowledge(
        self, ensemble: Ensemble, policy: np.ndarray, advance: Callable[[int], None]
    ) -> list[Found]:
        """Each draw's own best policy, as one batch.

        A draw may use what the plan uses in that draw, and the room that the plan leaves over all draws.
        So together they meet whichever limits the plan meets, and none does worse than under the plan.
        """
        members, apart = ensemble.draws.values(), self.limits.apart()
        values = self._ask(Request(policy, members))
        excess = self.limits.exact(values)[1:]
        # Money that is left only on these draws, by chance, would bias every shift upwards.
        if self.grid.accounts:
            excess = np.maximum(excess, self.own.excess(self.limits, policy))
        allowed = apart.by_measure(values) + np.maximum(0, -excess)[self.limits.owner, None]

        def solve(draw: int, ask: Ask) -> Found:
            alone = ensemble[np.array([draw])]
            search = self._search(apart, alone, ask)
            search.shift = -allowed[:, draw] - MARGIN

            def again(start: np.ndarray) -> Found:
                search.iterations = 0
                return search.solve(start, self.scaling)

            found = again(policy)
            if self.is_rugged and not self.is_costly:
                found = Restarts(apart, alone, search.cliffs, again, shift=search.shift).improve(found)
            advance(1)
            return found

        return in_batches([functools.partial(solve, draw) for draw in range(len(ensemble))], self.evaluate)

    def _restart(
        self, limits: Limits, ensemble: Ensemble, found: Found, starts: Sequence[np.ndarray] = ()
    ) -> Found:
        """The best that other starts lead to. Each has its own steps and scaling, kept only if it wins."""
        if found.iterations >= self.max_iterations and not self.is_rugged:
            return found
        if self.is_costly and len(ensemble) > 1:
            return found
        states = [(found, self.evaluate, self.scaling)]

        def solve(start: np.ndarray) -> Found | None:
            _, self.evaluate, self.scaling = states[0]
            try:
                if restarts.is_rugged:
                    self.refine(start, central=ensemble is self.central)
                search = self._search(self.limits, self.central, self._ask)
                self.scaling = find_scaling(search, self.evaluate, start, np.zeros(len(self.limits.items)))
                rival = self._accurately(limits, ensemble, start)
            except SolveError:
                return None  # a start that the model cannot bear says nothing of the plan
            states.append((rival, self.evaluate, self.scaling))
            return rival

        def estimate(policies: np.ndarray) -> list[np.ndarray]:
            evaluate = Evaluator(self.grid, limits.measures, self.evaluate.steps, self.own.hardware)
            distinct, places = np.unique(policies, axis=0, return_inverse=True)
            found = evaluate([Request(policy, members) for policy in distinct])
            return [found[place] for place in places]

        members = ensemble.draws.values()
        restarts = Restarts(limits, ensemble, self.cliffs.of(members), solve, self.is_rugged)
        restarts.estimate = estimate if self.is_costly else None
        best = restarts.improve(found, starts)
        _, self.evaluate, self.scaling = next(each for each in states if each[0].policy is best.policy)
        self.is_rugged = restarts.is_rugged
        return best

    def _accurately(self, limits: Limits, ensemble: Ensemble, start: np.ndarray) -> Found:
        """A local optimum, by steps that are short enough for it."""
        while True:
            evaluate = Evaluator(self.grid, limits.measures, self.evaluate.steps, self.own.hardware)
            found = self._settle(
                limits, ensemble, ensemble, start, lambda request, f=evaluate: f([request])[0]
            )
            if not self.refine(start := found.policy, central=ensemble is self.central):
                return found

    def _settle(
        self,
        limits: Limits,
        made_on: Ensemble,
        held_on: Ensemble,
        policy: np.ndarray,
        ask: Ask,
        spent: int = 0,
    ) -> Found:
        """Optimise on one ensemble until the limits hold exactly on another.

        Each round shifts the smooth, fixed-step limits by their distance from the exact ones.
        """
        search, caution = self._search(limits, made_on, ask), np.zeros(len(limits.items))
        search.iterations = spent

        exact = functools.partial(held_on.excess, limits)
        excess, safe = exact(policy), None
        for attempt in range(_ROUNDS):
            search.shift = excess - search.values(policy)[1:] + caution
            found = search.solve(policy, self.scaling)
            policy, excess = found.policy, exact(found.policy)
            surprise = excess + caution - search.excess(policy)
            if found.out_of_reach is not None:
                if np.abs(surprise).max() < 1e-6 and not caution.any():
                    return safe or found
                caution[:] = 0
            elif (excess <= TOLERANCE).all():
                safe = found
                if attempt >= 3 or not (np.abs(surprise[found.prices > 0]) > 1e-4).any():
                    break
            elif attempt:
                caution += np.maximum(excess, 0) / 2
            if not np.isfinite(excess).all():
                break
        if safe is not None:
            return safe
        worst = limits.groups[np.argmax(np.nan_to_num(excess, nan=np.inf))]
        return found._replace(converged=False, out_of_reach=found.out_of_reach or worst)  # type: ignore

    def _search(self, limits: Limits, ensemble: Ensemble, ask: Ask) -> LocalSearch:
        members = ensemble.draws.values()
        accuracy = _ENOUGH_ACCURACY if self.is_costly and len(self.own) > 1 else ACCURACY
        cliffs = self.cliffs.of(members)
        return LocalSearch(self.grid, limits, members, cliffs, ask, self.max_iterations, accuracy)

    def _ask(self, request: Request) -> np.ndarray:
        return self.evaluate([request])[0]
