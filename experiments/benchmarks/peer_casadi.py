"""`media_treatment`'s optimal control by Radau collocation in CasADi, with IPOPT.

It follows CasADi's direct-collocation example, with scaled SX expressions and exact Hessians. The solver is
built once, with the draw as its parameter, and starts from the optimum at the model's own values.
"""

import functools

import casadi as ca
import numpy as np

DEGREE, YEARS = 3, 40
START = np.array([100, 7500, 2600, 11000, 0, 40])
SCALE, COST_SCALE = np.array([2e2, 5e3, 3e3, 5e3, 5e3, 2e2]), 1e5


def _equations() -> ca.Function:
    z, u, p = ca.SX.sym("z", 6), ca.SX.sym("u", 3), ca.SX.sym("p", 18)
    s_u, s_a, i_u, i_a, treated, media = ca.vertsplit(z * SCALE)
    births, beta, alpha1, alpha2, phi, eps1, eps2, mu, delta1, delta2, eta, eta0, a, b, c, *_ = ca.vertsplit(
        p
    )
    infection, treatment = beta * s_u * i_u, phi * (1 + u[1]) * i_a
    aware_s = alpha1 * (1 + u[0]) * s_u * media - eps1 * s_a
    aware_i = alpha2 * (1 + u[0]) * i_u * media - eps2 * i_a
    change = ca.vertcat(
        births - infection - aware_s - mu * s_u,
        aware_s - mu * s_a,
        infection - aware_i - (mu + delta1) * i_u,
        aware_i - treatment - (mu + delta1) * i_a,
        treatment - (mu + delta2) * treated,
        eta * (1 + u[2]) * i_u - eta0 * media,
    )
    cost = a * s_u + b * i_u - c * treated + ca.dot(p[15:], u**2) / 2
    return ca.Function("equations", [z, u, p], [change / SCALE, cost / COST_SCALE])


@functools.cache
def _solver(intervals: int) -> ca.Function:
    slopes, _, weights = ca.collocation_coeff(ca.collocation_points(DEGREE, "radau"))
    equations, h = _equations().map(DEGREE), YEARS / intervals
    z, u, p = ca.SX.sym("z", 6, DEGREE * intervals), ca.SX.sym("u", 3, intervals), ca.SX.sym("p", 18)
    before, defects, objective = ca.SX(START / SCALE), [], 0
    for k in range(intervals):
        points = z[:, DEGREE * k : DEGREE * (k + 1)]
        change, cost = equations(points, u[:, k], p)
        defects.append(ca.vec(ca.horzcat(before, points) @ slopes - h * change))
        objective += h * cost @ weights
        before = points[:, -1]  # Radau's last point is the interval's end
    problem = {"x": ca.veccat(z, u), "p": p, "f": objective, "g": ca.vertcat(*defects)}
    ipopt = {"print_level": 0, "sb": "yes", "tol": 1e-6, "mu_strategy": "adaptive"}
    return ca.nlpsol("solver", "ipopt", problem, {"ipopt": ipopt, "print_time": False})


def _solve(intervals: int, p: tuple, in_use: tuple, guess: object) -> dict:
    free = np.full(6 * DEGREE * intervals, np.inf)
    lower, upper = np.append(-free, np.zeros(3 * intervals)), np.append(free, np.tile(in_use, intervals))
    return _solver(intervals)(x0=guess, p=p, lbx=lower, ubx=upper, lbg=0, ubg=0)


@functools.cache
def _central(intervals: int, p: tuple, in_use: tuple) -> object:
    guess = np.append(np.ones(6 * DEGREE * intervals), np.tile(in_use, intervals) / 2)
    return _solve(intervals, p, in_use, guess)["x"]


def objective(intervals: int, central: tuple, member: tuple[tuple, tuple]) -> float:
    p, in_use = member
    found = _solve(intervals, p, in_use, _central(intervals, central, in_use))
    return float(found["f"]) * COST_SCALE if _solver(intervals).stats()["success"] else np.nan
