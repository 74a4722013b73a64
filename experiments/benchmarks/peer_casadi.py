"""Optimal control by Radau collocation in CasADi, with IPOPT.

It follows CasADi's direct-collocation example, with scaled SX expressions and exact Hessians. A solver is
built once, with the draw as its parameter, and starts from the optimum at the model's own values. IPOPT is
not thread-safe, so each core gets a process, which `load` gives its equations. Nothing here imports JAX.
"""

import functools
import time
from dataclasses import dataclass
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

DEGREE = 3
POINTS = np.array(ca.collocation_points(DEGREE, "radau"))
SLOPES, _, WEIGHTS = ca.collocation_coeff(list(POINTS))
Bounds = tuple[tuple[float, ...], tuple[float, ...]]  # the controls' lower and upper ones


@dataclass(frozen=True)
class Equations:
    """A member's values are its parameters and then its starting state.

    `running(t, x, u, p)` gives the states' slopes, the cost, the spending as a share of any budget, and the
    room that is left under each bound.
    """

    running: ca.Function
    terminal: ca.Function
    span: tuple[float, float]
    central: np.ndarray  # the model's own values
    start: np.ndarray  # constant controls to begin from, or NaN for the middle of their range


class Form(NamedTuple):
    intervals: int
    pointwise: bool = True  # controls have a value at each collocation point, not one for each interval
    duals: bool = False  # the multipliers are warm-started too
    logs: bool = False  # the unknowns are the states' logarithms
    graded: bool = False  # nodes crowd at both ends of the span, as Chebyshev's points do
    shooting: int = 0  # steps an interval, if the states are integrated and only the controls are unknown
    expand: bool = True  # into one SX expression, which is slower to build and faster to run
    tolerance: float = 1e-6

    def __str__(self) -> str:
        method = f"shooting, {self.shooting} steps in each of" if self.shooting else "Radau,"
        marks = {"controls held": not self.pointwise, "logs": self.logs, "warm multipliers": self.duals}
        grid = f"{method} {self.intervals} {'graded' if self.graded else 'even'} intervals"
        return ", ".join([grid, *(mark for mark, has in marks.items() if has)])


class Path(NamedTuple):
    times: np.ndarray
    states: np.ndarray  # over (state, time)
    controls: np.ndarray


class Answer(NamedTuple):
    objective: float  # NaN if it was not solved
    path: Path
    seconds: float = np.nan


_equations: Equations


def load(equations: Equations) -> None:
    global _equations
    _equations = equations


def solve(form: Form, bounds: Bounds, values: np.ndarray, guess: Path | None = None) -> Answer:
    """Its time leaves out all that is done once for a form."""
    program = _program(form)
    if guess is None:
        scales, start = _central(form, bounds)
    else:
        scales = _scales(guess, values)
        start = {"x0": program.unknowns(guess, scales)}
    arguments = program.arguments(bounds, values, scales) | start
    began = time.perf_counter()
    found = program.solver(**arguments)
    seconds = time.perf_counter() - began
    objective = float(found["f"]) * scales[-1] / form.intervals
    solved = program.solver.stats()["success"]
    return Answer(objective if solved else np.nan, program.path(found["x"], values, scales), seconds)


class Program:
    """`scales` are the states' and then the objective's. `z` is the scaled states, or their logarithms."""

    def __init__(self, form: Form) -> None:
        self.form, running = form, _equations.running
        shares = np.linspace(0, 1, form.intervals + 1)
        shares = (1 - np.cos(np.pi * shares)) / 2 if form.graded else shares
        self.nodes = _equations.span[0] + np.ptp(_equations.span) * shares

        t, z, u, p = (ca.SX.sym("each", running.size1_in(index)) for index in range(4))
        scale = ca.SX.sym("scale", z.numel())
        x = scale * (ca.exp(z) if form.logs else z)
        slope, *others = running(t, x, u, p)
        self.point = ca.Function("point", [t, z, u, p, scale], [slope / (x if form.logs else scale), *others])
        terminal = ca.Function("terminal", [z, p, scale], [_equations.terminal(x, p)])

        given = [ca.MX.sym("given", size) for size in (p.numel(), z.numel(), z.numel(), 1)]
        p, first, scale, cost_scale = given
        transcribe = self._shoot if form.shooting else self._collocate
        unknowns, z, u, cost, defects, rooms = transcribe(
            ca.log(first / scale) if form.logs else first / scale, p, scale
        )
        # Near 1 for each interval, so that the barrier's share of it does not grow with the grid.
        objective = form.intervals * (cost + terminal(z[:, -1], p, scale)) / cost_scale
        problem = {"x": unknowns, "p": ca.vertcat(*given), "f": objective, "g": ca.veccat(defects, rooms)}
        self.solver = ca.nlpsol("solver", "ipopt", problem, _options(form))
        self.read = ca.Function("read", [unknowns, problem["p"]], [z, u])
        self.free = np.full(defects.numel(), np.inf)  # there is one defect for each unknown state
        self.most = np.append(np.zeros(defects.numel()), np.full(rooms.numel(), np.inf))

    def _collocate(self, first: ca.MX, p: ca.MX, scale: ca.MX) -> tuple[ca.MX, ...]:
        n, h = self.form.intervals, np.repeat(np.diff(self.nodes), DEGREE)
        self.times = np.repeat(self.nodes[:-1], DEGREE) + h * np.tile(POINTS, n)
        self.control_times = self.times if self.form.pointwise else self.times[1::DEGREE]
        self.stretch = np.ones(len(self.control_times))
        z = ca.MX.sym("z", first.numel(), len(self.times))
        u = ca.MX.sym("u", self.point.size1_in(2), len(self.control_times))
        held = u if self.form.pointwise else u[:, np.repeat(np.arange(n), DEGREE).tolist()]
        slope, cost, spent, room = self.point.map(len(self.times))(self.times[None], z, held, p, scale)
        before = ca.horzcat(first, z[:, DEGREE - 1 : -1 : DEGREE])  # Radau's last point is the interval's end
        each, weights = ca.DM.eye(n), ca.repmat(WEIGHTS, n) * h
        drawn = before @ ca.kron(each, SLOPES[0, :]) + z @ ca.kron(each, SLOPES[1:, :])
        rooms = ca.veccat(room, *([1 - spent @ weights] if spent.numel() else []))
        return ca.veccat(z, u), z, held, cost @ weights, drawn - slope @ ca.diag(h), rooms

    def _shoot(self, first: ca.MX, p: ca.MX, scale: ca.MX) -> tuple[ca.MX, ...]:
        """By the classical Runge-Kutta method, with controls that are linear between the nodes."""
        if self.point.numel_out(2) or self.point.numel_out(3):
            raise NotImplementedError("the peer's shooting takes no constraints")
        self.times = self.control_times = self.nodes
        steps, width = self.form.shooting, self.point.size1_in(2)
        sizes = first.numel() + 1, width, width, 1, 1, p.numel(), scale.numel()
        inputs = y, left, right, start, span, *fixed = [ca.SX.sym("each", size) for size in sizes]

        def change(step: float, y: ca.SX) -> ca.SX:
            t, u = start + span * step / steps, left + (right - left) * step / steps
            return span / steps * ca.vertcat(*self.point(t, y[:-1], u, *fixed)[:2])

        for step in range(steps):
            k1 = change(step, y)
            k2 = change(step + 0.5, y + k1 / 2)
            k3 = change(step + 0.5, y + k2 / 2)
            y = y + (k1 + 2 * k2 + 2 * k3 + change(step + 1, y + k3)) / 6
        cross = ca.Function("interval", inputs, [y]).mapaccum(self.form.intervals)
        # L-BFGS does best if each unknown has the same curvature, however short its intervals are.
        self.stretch = np.sqrt(np.gradient(self.nodes) / np.gradient(self.nodes).mean())
        stretched, spans = ca.MX.sym("u", width, len(self.nodes)), np.diff(self.nodes)[None]
        u = stretched @ ca.diag(1 / self.stretch)
        y = cross(ca.vertcat(first, 0), u[:, :-1], u[:, 1:], self.nodes[None, :-1], spans, p, scale)
        return ca.vec(stretched), ca.horzcat(first, y[:-1, :]), u, y[-1, -1], ca.MX(0, 1), ca.MX(0, 1)

    def arguments(self, bounds: Bounds, values: np.ndarray, scales: np.ndarray) -> dict[str, ca.DM]:
        lower, upper = (np.outer(self.stretch, each) for each in bounds)
        arrays = {"lbx": np.append(-self.free, lower), "ubx": np.append(self.free, upper)}
        arrays |= {"lbg": 0, "ubg": self.most, "p": np.append(values, scales)}
        return {name: ca.DM(each) for name, each in arrays.items()}

    def unknowns(self, path: Path, scales: np.ndarray) -> np.ndarray:
        z = path.states / scales[:-1, None]
        z = np.log(np.maximum(z, 1e-30)) if self.form.logs else z
        z = [np.interp(self.times, path.times, each) for each in z if not self.form.shooting]
        u = [self.stretch * np.interp(self.control_times, path.times, each) for each in path.controls]
        return np.append(np.transpose(z), np.transpose(u))

    def path(self, unknowns: ca.DM, values: np.ndarray, scales: np.ndarray) -> Path:
        z, u = (each.full() for each in self.read(unknowns, np.append(values, scales)))
        return Path(self.times, scales[:-1, None] * (np.exp(z) if self.form.logs else z), u)


def _options(form: Form) -> dict[str, Any]:
    ipopt = {"print_level": 0, "sb": "yes", "tol": form.tolerance, "mu_strategy": "adaptive"}
    ipopt |= {"max_iter": 500, "max_wall_time": 30.0}
    if form.duals:
        ipopt |= {"warm_start_init_point": "yes", "warm_start_mult_bound_push": 1e-5}
        ipopt |= {"warm_start_bound_push": 1e-5, "warm_start_slack_bound_push": 1e-5}
    if form.shooting:
        ipopt |= {"hessian_approximation": "limited-memory", "limited_memory_max_history": 50}
    quiet = {"print_time": False, "show_eval_warnings": False}
    expand = form.expand and not form.shooting
    return {"ipopt": ipopt, "expand": expand, "calc_lam_p": False, "no_nlp_grad": True} | quiet


_program = functools.lru_cache(maxsize=16)(Program)


def _scales(path: Path, values: np.ndarray) -> np.ndarray:
    """Each state's peak, and the integral of the cost's size."""
    peaks = np.abs(path.states).max(axis=1)
    costs = _equations.running(path.times[None], path.states, path.controls, values[: -len(peaks)])[1]
    size = np.trapezoid(np.abs(costs.full().ravel()), path.times)
    return np.append(np.where(peaks > 1e-9 * peaks.max(), peaks, 1), size or 1)


def _simulated(bounds: Bounds) -> Path:
    running, times = _equations.running, np.linspace(*_equations.span, 1001)
    controls = np.where(np.isnan(_equations.start), np.mean(bounds, axis=0), _equations.start).clip(*bounds)
    t, x = ca.SX.sym("t"), ca.SX.sym("x", running.size1_in(1))
    p, first = np.split(_equations.central, [-x.numel()])
    ode = {"t": t, "x": x, "ode": running(t, x, controls, p)[0]}
    states = ca.integrator("path", "cvodes", ode, times[0], times, {"abstol": 1e-14})(x0=first)["xf"]
    return Path(times, states.full(), np.repeat(controls[:, None], len(times), axis=1))


@functools.cache
def _central(form: Form, bounds: Bounds) -> tuple[np.ndarray, dict[str, ca.DM]]:
    """The optimum at the model's own values, and the scales that suit it."""
    values, program = _equations.central, _program(form)
    path = solve(form, bounds, values, _simulated(bounds)).path
    scales = _scales(path, values)
    found = program.solver(x0=program.unknowns(path, scales), **program.arguments(bounds, values, scales))
    start = {"x0": found["x"], "lam_x0": found["lam_x"], "lam_g0": found["lam_g"]}
    return scales, start if form.duals else {"x0": found["x"]}
