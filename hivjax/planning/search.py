"""One optimisation by fixed steps: SLSQP under limits, and L-BFGS-B where there are only bounds."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import Bounds, minimize

from hivjax.planning.batches import Ask
from hivjax.planning.cliffs import between
from hivjax.planning.gradients import Request
from hivjax.planning.grid import PolicyGrid
from hivjax.planning.limits import Limits

TOLERANCE = 1e-8  # an excess this small counts as none
MARGIN = 3e-6  # kept from each limit where there is room, to cover the error of simulating again
ACCURACY = 1e-9  # in the scaled goal
_SHORTEST_STRIDE = 0.01
_INSIDE = 1e-8  # how far from a bound to take a slope that is infinite on it, as a square root's is
_UNSOLVABLE = 1e12  # stands for a value that is not finite, so that the line search steps back


class Scaling(NamedTuple):
    """Dividing the goal by `goal` and multiplying the policy by `policy` makes the curvature about one."""

    goal: float
    policy: np.ndarray


class Found(NamedTuple):
    """A policy. `prices` holds the fall in the goal for each unit of excess allowed on each limit."""

    policy: np.ndarray
    prices: np.ndarray
    iterations: int
    converged: bool
    out_of_reach: str | None = None  # a group of limits; the policy is then the nearest to meeting it


class LocalSearch:
    """A goal and limits over some members. `shift` is added to each limit's smooth excess.

    No effort crosses one of its programme's `cliffs`.
    """

    def __init__(
        self,
        grid: PolicyGrid,
        limits: Limits,
        members: np.ndarray,
        cliffs: list[np.ndarray],
        ask: Ask,
        max_iterations: int,
        accuracy: float = ACCURACY,
    ) -> None:
        self.grid, self.limits, self.members, self.ask = grid, limits, members, ask
        self.cliffs, self.max_iterations, self.iterations = cliffs, max_iterations, 0
        self.shift, self.accuracy = np.zeros(len(limits.items)), accuracy
        self._at, self._gradients = None, None

    def values(self, policy: np.ndarray) -> np.ndarray:
        """The smooth goal, then the smooth excesses."""
        if self._at is None or not np.array_equal(policy, self._at):
            found = self.ask(Request(policy, self.members))
            with np.errstate(all="ignore"):
                self._values, self._weights = self.limits.smooth(found)
            self._at, self._gradients = policy.copy(), None
        return self._values

    def gradients(self, policy: np.ndarray) -> np.ndarray:
        self.values(policy)
        if self._gradients is None:
            found = self.ask(Request(policy, self.members, self._weights))
            if not np.isfinite(found).all():
                found = self.ask(Request(np.clip(policy, _INSIDE, 1 - _INSIDE), self.members, self._weights))
            self._gradients = self.limits.gather(found)
        return self._gradients

    def excess(self, policy: np.ndarray) -> np.ndarray:
        return _solvable(self.values(policy)[1:] + self.shift)

    def solve(self, start: np.ndarray, scaling: Scaling, margin: float = MARGIN) -> Found:
        start = np.clip(start, *self._box(start))
        if not self.limits.items and not self.grid.n_paced:
            return self._within_bounds(start, scaling)
        start, group = self._reach(start, scaling)
        if group is not None:
            return Found(start, np.zeros_like(self.shift), self.iterations, False, group)
        room = np.maximum(-margin, self.excess(start) + TOLERANCE / 10)
        best, prices, converged, stride, tries = start, np.zeros_like(self.shift), False, 1.0, 4.0
        # Near a kink, or an optimum that it cannot resolve, SLSQP gives up. A fresh start tells which it was.
        while tries > 0 and stride > _SHORTEST_STRIDE:
            before, origin = self.values(best)[0], best
            policy, multipliers, mode = self._slsqp(best, scaling, room, stride=stride)
            if (self.excess(policy) > room + TOLERANCE / 2).any():
                policy, mode = self._reach(policy, scaling)[0], None
            gain = (before - self.values(policy)[0]) / scaling.goal
            is_within, spent = (
                (self.excess(policy) <= TOLERANCE).all(),
                self.iterations >= self.max_iterations,
            )
            if not (is_within or spent):  # it has leapt to where the limits have no slope to lead it back
                stride /= 4
                continue
            prices = multipliers * scaling.goal * is_within
            if gain > -10 * self.accuracy and is_within:
                best = policy
            held_back = stride < 1 and np.abs(best - origin).max() > 0.99 * stride
            converged = (mode == 0 and best is policy and not held_back) or (abs(gain) < 1e-7 and not spent)
            if converged or spent:
                break
            tries -= stride if held_back else 1
        return Found(best, prices, self.iterations, converged)

    def _box(self, start: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The least and the most of each entry, within its floor and ceiling and the nearest cliffs."""
        room = np.tile([self.grid.least, self.grid.most], self.grid.shape[0])
        least, most = np.clip(between(self.cliffs, start.clip(*room)), *room)
        return least, most

    def _reach(self, policy: np.ndarray, scaling: Scaling) -> tuple[np.ndarray, str | None]:
        """A policy within the limits; or else the first group that is out of reach, and the nearest one."""
        excess, groups = self.excess(policy), self.limits.groups
        if (excess <= -0.9 * MARGIN).all():
            return policy, None
        names, none = list(dict.fromkeys(groups)), np.full(len(groups), np.inf)
        nearest = self._nearest(policy, scaling, none, np.ones(len(groups), dtype=bool))
        if (self.excess(nearest) <= TOLERANCE / 2).all():
            return nearest, None
        if (excess <= TOLERANCE / 2).all():
            return policy, None
        policy, room = nearest, none
        for name in names:
            members = groups == name
            policy = self._nearest(policy, scaling, room, members)
            if (self.excess(policy)[members] > TOLERANCE / 2).any():
                return policy, name
            room[members] = np.maximum(-MARGIN, self.excess(policy)[members] + TOLERANCE / 10)
        return policy, None

    def _nearest(
        self, policy: np.ndarray, scaling: Scaling, room: np.ndarray, eased: np.ndarray
    ) -> np.ndarray:
        """Make the worst excess among the `eased` limits least, with the others within their `room`."""
        for _ in range(3):
            before = self.excess(policy)[eased].max()
            moved, _, mode = self._slsqp(policy, scaling, np.where(eased, 0, room), eased)
            after = self.excess(moved)
            if after[eased].max() < before and (after <= room + TOLERANCE / 2).all():
                policy = moved
            if policy is not moved or after[eased].max() < -0.9 * MARGIN:
                break
            if mode == 0 and before - after[eased].max() < 1e-7:
                break
        return policy

    def _slsqp(
        self,
        start: np.ndarray,
        scaling: Scaling,
        room: np.ndarray,
        eased: np.ndarray | None = None,
        stride: float = 1.0,
    ) -> tuple[np.ndarray, np.ndarray, int]:
        """Minimise the goal; or, given `eased`, one more variable, by which those limits may be broken.

        No entry of the policy moves further than `stride`.
        """
        size, stretch, rows = len(start), scaling.policy, np.isfinite(room)
        slack = np.zeros((rows.sum(), 0)) if eased is None else eased[rows, None].astype(float)
        extra, (least, most) = slack.shape[1], self._box(start)
        least, most = np.maximum(least, start - stride), np.minimum(most, start + stride)
        matrix, allowed = self.grid.pace()
        matrix = np.pad(matrix / stretch, ((0, 0), (0, extra)))

        def policy(z: np.ndarray) -> np.ndarray:
            return (
                start
                if np.array_equal(z[:size], start * stretch)
                else np.clip(z[:size] / stretch, least, most)
            )

        def goal(z: np.ndarray) -> float:
            return z[-1] if extra else float(_solvable(self.values(policy(z))[0] / scaling.goal))

        def slope(z: np.ndarray) -> np.ndarray:
            return (
                np.append(np.zeros(size), 1)
                if extra
                else self.gradients(policy(z))[0] / stretch / scaling.goal
            )

        def spare(z: np.ndarray) -> np.ndarray:
            return np.append((room - self.excess(policy(z)))[rows] + slack @ z[size:], allowed - matrix @ z)

        def spare_slopes(z: np.ndarray) -> np.ndarray:
            return np.concatenate(
                [np.hstack([-self.gradients(policy(z))[1:][rows] / stretch, slack]), -matrix]
            )

        def stop_if_lost(z: np.ndarray) -> None:
            """Past a limit that has no slope there, SLSQP would wander until its iterations ran out."""
            over = self.excess(policy(z)) - room
            if extra or over.max(initial=0) < 1e-3:
                return
            if (over > 1e-3 + 10 * np.abs(self.gradients(policy(z))[1:]).sum(axis=1)).any():
                raise StopIteration

        if not extra and (least == most).all():  # SciPy then gives no multipliers
            return start, np.zeros(rows.sum()), 0
        worst = [max(self.excess(start)[eased].max(), -MARGIN)] * extra if extra else []
        ends: Any = np.append(least * stretch, [-MARGIN] * extra), np.append(most * stretch, [np.inf] * extra)
        ftol, most_iterations = (
            (ACCURACY, 200) if extra else (self.accuracy, self.max_iterations - self.iterations)
        )
        result: Any = minimize(
            goal,
            np.append(start * stretch, worst),
            jac=slope,
            method="SLSQP",
            callback=stop_if_lost,
            bounds=Bounds(*ends),
            constraints={"type": "ineq", "fun": spare, "jac": spare_slopes},
            options={"ftol": ftol, "maxiter": most_iterations},
        )
        self.iterations += 0 if extra else result.nit
        return self.grid.within_pace(policy(result.x)), result.multipliers[: rows.sum()], result.status

    def _within_bounds(self, start: np.ndarray, scaling: Scaling) -> Found:
        least, most = self._box(start)
        if (least == most).all():
            return Found(start, np.zeros(0), 0, True)

        def goal(z: np.ndarray) -> tuple[float, np.ndarray]:
            policy = np.clip(z / scaling.policy, least, most)
            slope = np.nan_to_num(self.gradients(policy)[0] / scaling.policy / scaling.goal)
            return float(_solvable(self.values(policy)[0] / scaling.goal)), slope

        result: Any = minimize(
            goal,
            start * scaling.policy,
            jac=True,
            method="L-BFGS-B",
            bounds=Bounds(least * scaling.policy, most * scaling.policy),  # type: ignore
            options={"ftol": 1e-13, "gtol": 1e-8, "maxcor": 30, "maxiter": self.max_iterations},
        )
        step = np.clip(result.x - result.jac, least * scaling.policy, most * scaling.policy) - result.x
        converged = result.status == 0 or (result.status != 1 and step @ step < self.accuracy)
        return Found(np.clip(result.x / scaling.policy, least, most), np.zeros(0), result.nit, converged)


def find_scaling(
    search: LocalSearch,
    answer: Callable[[Sequence[Request]], list[np.ndarray]],
    policy: np.ndarray,
    prices: np.ndarray,
) -> Scaling:
    """Scale by the Lagrangian's curvature in each entry, from one batch of differences on one member.

    SLSQP starts from a unit Hessian and does not scale itself. Where the curvature is about zero, the
    slope stands in, so that the first step is the width of the bounds.
    """
    goal, gradients = abs(search.values(policy)[0]), search.gradients(policy)
    reach = float(np.abs(gradients[0]).sum())
    goal = max(min(goal, reach), 1e-3 * reach, 1e-6 * goal) or 1.0
    factors = np.append(1, prices) / goal
    curvature = np.abs(factors) @ np.abs(gradients)
    if search.limits.items or search.grid.n_paced:
        steps = np.where(policy < 0.5, 1e-4, -1e-4)
        weights = search.limits.smooth(search.ask(Request(policy, search.members)))[1]
        moved = answer([Request(policy + step, search.members, weights) for step in np.diag(steps)])
        slopes = np.array([factors @ search.limits.gather(each)[:, i] for i, each in enumerate(moved)])
        curvature = np.maximum(np.abs((slopes - factors @ gradients) / steps), 0.02 * curvature)
    else:
        curvature = np.repeat(np.diff(search.grid.knots), search.grid.shape[1]) / np.ptp(search.grid.knots)
    return Scaling(goal, np.sqrt(np.maximum(np.nan_to_num(curvature), 1e-4 / len(policy))))


def _solvable(values: Any) -> np.ndarray:
    return np.where(np.isfinite(values), values, _UNSOLVABLE)
