"""The best controls for a model with no thresholds or pulses, by CasADi with IPOPT."""

from dataclasses import replace
from typing import NamedTuple

import casadi as ca
import numpy as np

from .by_scipy import Equations, NoReference, path

FUNCTIONS = {
    "maximum": ca.fmax,
    "minimum": ca.fmin,
    "where": ca.if_else,
    "clip": lambda value, low, high: ca.fmin(ca.fmax(value, low), high),
    "relu": lambda value: ca.fmax(value, 0),
}
INTERVALS, STEPS = 60, 10


def _symbols(equations):
    """The columns of `by_scipy.Path`, the controls, the columns' slopes, and all by name."""
    model = equations.model
    y, u = ca.SX.sym("y", len(equations.start)), ca.SX.sym("u", len(model.controls))
    scope = FUNCTIONS | model.values | dict(zip(model.initial, ca.vertsplit(y[:-2]), strict=True))
    scope |= dict(zip(model.controls, ca.vertsplit(u), strict=True))
    change = ca.sparsify(ca.DM(equations.stoichiometry)) @ ca.vertcat(*model.rates(scope))
    return y, u, change, scope


def best_controls(model):
    """`(times, {name: values})`, linear between the times, by direct shooting. The optimum is local."""
    equations = Equations(model)
    y, u, change, _ = _symbols(equations)
    slope = ca.Function("slope", [y, u], [change])

    later, h = ca.SX.sym("later", u.numel()), model.duration / (INTERVALS * STEPS)
    z = y
    for step in range(STEPS):  # the classical Runge-Kutta method
        first, middle, last = (u + (later - u) * (step + part) / STEPS for part in (0, 0.5, 1))
        k1 = slope(z, first)
        k2 = slope(z + h / 2 * k1, middle)
        k3 = slope(z + h / 2 * k2, middle)
        z = z + h / 6 * (k1 + 2 * k2 + 2 * k3 + slope(z + h * k3, last))
    cross = ca.Function("interval", [y, u, later], [z]).mapaccum(INTERVALS)

    nodes = ca.MX.sym("nodes", u.numel(), INTERVALS + 1)
    cost = cross(equations.start, nodes[:, :-1], nodes[:, 1:])[-1, -1]
    ipopt = {"print_level": 0, "sb": "yes", "hessian_approximation": "limited-memory", "max_iter": 150}
    options = {"ipopt": ipopt | {"tol": 1e-6}, "print_time": False, "show_eval_warnings": False}
    solver = ca.nlpsol("solver", "ipopt", {"x": ca.vec(nodes), "f": 100 * cost}, options)
    upper = np.tile([control.upper for control in model.controls.values()], INTERVALS + 1)
    # Even short of convergence these controls are feasible, so their cost bounds the optimum.
    found = np.clip(solver(x0=upper / 2, lbx=0, ubx=upper)["x"].full().ravel(), 0, upper)
    if not np.isfinite(found).all():
        raise NoReference(f"IPOPT: {solver.stats()['return_status']}")
    times = np.linspace(model.start, model.times[-1], INTERVALS + 1)
    return times, dict(zip(model.controls, found.reshape(INTERVALS + 1, -1).T, strict=True))


class Optimum(NamedTuple):
    objective: float
    price: float  # the fall in the objective for a unit more room under the bound
    controls: tuple


def best_under(model, bound=None, intervals=300):
    """By Radau collocation, with the controls free at each point, and a `Bound` if given."""
    equations, points = Equations(model), ca.collocation_points(3, "radau")
    slopes, _, weights = ca.collocation_coeff(points)
    h, each = model.duration / intervals, ca.DM.eye(intervals)
    times = model.start + h * np.add.outer(np.arange(intervals), points).ravel()
    upper = np.array([control.upper for control in model.controls.values()])
    halves = times[:1], dict(zip(model.controls, upper[:, None] / 2, strict=True))
    guess = path(replace(model, times=tuple(times)), halves, rtol=1e-6).values.T
    scale = np.maximum(guess.max(axis=1), equations.unit)

    y, u, change, scope = _symbols(equations)
    level = bound.sign * eval(bound.formula, scope) / abs(bound.value) if bound else ca.SX(0)
    point = ca.Function("point", [y, u], [change / scale, level]).map(len(times))
    z, u = ca.MX.sym("z", len(scale), len(times)), ca.MX.sym("u", len(upper), len(times))
    change, level = point(ca.diag(scale) @ z, u)
    before = ca.horzcat(equations.start / scale, z[:, 2:-1:3])
    defects = ca.vec(before @ ca.kron(each, slopes[0, :]) + z @ ca.kron(each, slopes[1:, :]) - h * change)
    total = h * level @ ca.repmat(weights, intervals)
    levels = {"always": level.T, "at the end": level[-1], "in total": total}
    excess = levels[bound.when] - bound.sign * np.sign(bound.value) if bound else ca.MX(0, 1)

    problem = {"x": ca.veccat(z, u), "f": intervals * z[-1, -1], "g": ca.vertcat(defects, excess)}
    ipopt = {"print_level": 0, "sb": "yes", "tol": 1e-9, "max_iter": 150, "bound_relax_factor": 0}
    options = {"ipopt": ipopt, "print_time": False, "show_eval_warnings": False}
    solver, free = ca.nlpsol("solver", "ipopt", problem, options), np.full(z.numel(), np.inf)
    found = solver(
        x0=np.append(guess.T / scale, np.tile(upper / 2, len(times))),
        lbx=np.append(-free, np.zeros(u.numel())),
        ubx=np.append(free, np.tile(upper, len(times))),
        lbg=np.append(np.zeros(z.numel()), np.full(excess.numel(), -np.inf)),
        ubg=0,
    )
    if not solver.stats()["success"]:
        raise NoReference(f"IPOPT: {solver.stats()['return_status']}")
    efforts, unit = found["x"].full()[z.numel() :].reshape(len(times), -1).T, scale[-1] / intervals
    price = found["lam_g"].full()[z.numel() :].sum() * unit / abs(bound.value) if bound else 0.0
    return Optimum(float(found["f"]) * unit, price, (times, dict(zip(model.controls, efforts, strict=True))))
