"""The best controls for a model with no thresholds or pulses, by direct shooting in CasADi with IPOPT."""

import casadi as ca
import numpy as np

from .by_scipy import Equations, NoReference

FUNCTIONS = {
    "maximum": ca.fmax,
    "minimum": ca.fmin,
    "where": ca.if_else,
    "clip": lambda value, low, high: ca.fmin(ca.fmax(value, low), high),
    "relu": lambda value: ca.fmax(value, 0),
}
INTERVALS, STEPS = 60, 10


def best_controls(model):
    """`(times, {name: values})`, linear between the times. The optimum is local."""
    equations = Equations(model)
    y, u = ca.SX.sym("y", len(equations.start)), ca.SX.sym("u", len(model.controls))
    scope = FUNCTIONS | model.values | dict(zip(model.initial, ca.vertsplit(y[:-2]), strict=True))
    scope |= dict(zip(model.controls, ca.vertsplit(u), strict=True))
    change = ca.sparsify(ca.DM(equations.stoichiometry)) @ ca.vertcat(*model.rates(scope))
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
