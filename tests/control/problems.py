"""Optimal control problems with known answers, for the tests and for `experiments/benchmarks`.

Their constants are parameters, so `hj.sample` draws those in the flows within ±25 %. Optima are from CasADi
with IPOPT unless they are exact. Equations "after" a paper were not checked against it.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.optimize import minimize

import hivjax as hj
from hivjax import Control, Flow


@dataclass(frozen=True)
class Problem:
    """`optimum` is the objective at the model's own values, with every control in use."""

    model: hj.Model
    optimum: float | None = None
    targets: tuple[hj.Target, ...] = ()
    total_budget: float | None = None
    start: Mapping[str, float] = field(default_factory=dict)

    @property
    def strategy(self):
        return "+".join(self.model.controls)

    @property
    def options(self):
        """What `optimize` needs to state the problem. None of it tunes the search."""
        given = {"targets": list(self.targets), "total_budget": self.total_budget, "start": dict(self.start)}
        return {name: value for name, value in given.items() if value}

    def solve(self, draws=None, **options):
        found = hj.optimize(self.model, self.strategy, draws, **(self.options | options))
        return found.sel(strategy=self.strategy)


# Hager (2000).
HAGER = Problem(
    hj.Model(
        name="hager",
        flows=lambda t, x, u, p: {"change": Flow(None, "x", p.growth * x.x + p.effect * u.u)},
        initial={"x": 1},
        may_be_negative=["x"],
        parameters={"growth": 0.5, "effect": 1},
        controls={"u": Control(-50, 70, baseline=0)},
        running_cost=lambda t, x, u, p: u.u**2 + x.x * u.u + 1.25 * x.x**2,
        span=(0, 1),
    ),
    optimum=float(np.tanh(1)),
)


def _prep(t, x, u, p):
    force = p.beta * (x.I + p.eta_C * x.C + p.eta_A * x.A) / sum(x[state] for state in x)
    return {
        "birth": Flow(None, "S", p.people * p.mu),
        "infection": Flow("S", "I", force * x.S, infection=True),
        "treatment": Flow("I", "C", p.phi * x.I),
        "lapse": Flow("C", "I", p.omega * x.C),
        "progression": Flow("I", "A", p.rho * x.I),
        "recovery": Flow("A", "I", p.alpha * x.A),
        "starting_prep": Flow("S", "E", u.u * x.S),
        "stopping_prep": Flow("E", "S", p.theta * x.E),
        **{f"death_{state}": Flow(state, None, p.mu * x[state]) for state in x},
    }


# After Silva and Torres (2018).
PREP = Problem(
    hj.Model(
        name="prep",
        flows=_prep,
        initial={"S": 10000, "I": 200, "C": 0, "A": 0, "E": 0},
        parameters={"people": 10200, "mu": 1 / 69.54, "beta": 0.582, "eta_C": 0.04, "eta_A": 1.35}
        | {"phi": 1, "omega": 0.09, "rho": 0.1, "alpha": 0.33, "theta": 0.001},
        controls={"u": Control(0, 1)},
        running_cost=lambda t, x, u, p: x.I + u.u**2,
        outputs={"uptake": lambda t, x, u, p: u.u * x.S},
        span=(0, 25),
    ),
    optimum=722.275,
)
PREP_BOUNDED = replace(PREP, optimum=995.24, targets=(hj.Target("uptake", at_most=2000, always=True),))


def _bang_bang(t, x, u, p):
    return {
        "supply": Flow(None, "Z", p.supply),
        "death_Z": Flow("Z", None, p.m * x.Z),
        "infection": Flow("Z", "I", p.r * (1 - u.c) * x.V * x.Z, infection=True),
        "death_I": Flow("I", None, (p.lysis + p.killing * x.T) * x.I),
        "release": Flow(None, "V", p.k * x.I),
        "clearance": Flow("V", None, p.v * x.V),
        "response": Flow(None, "T", p.a * x.I * x.T),
        "death_T": Flow("T", None, p.n * x.T),
    }


# After Rodrigues et al. (2018).
BANG_BANG = Problem(
    hj.Model(
        name="bang_bang",
        flows=_bang_bang,
        initial={"Z": 45, "I": 3, "V": 75, "T": 20},
        parameters={"supply": 5, "m": 0.03, "r": 0.0014, "lysis": 0.32, "killing": 0.05}
        | {"k": 153.6, "v": 1, "a": 0.2, "n": 0.3},
        controls={"c": Control(0, 1)},
        running_cost=lambda t, x, u, p: x.V + u.c,
        span=(0, 50),
        time_unit="day",
    ),
    optimum=475.19,
)
BANG_BANG_SWITCH = 47.08  # c falls from 1 to 0


def _adams(t, x, u, p):
    first = p.k1 * (1 - u.e1) * x.V * x.T1
    second = p.k2 * (1 - p.f * u.e1) * x.V * x.T2
    infected = x.I1 + x.I2
    return {
        "supply_1": Flow(None, "T1", p.lambda1),
        "supply_2": Flow(None, "T2", p.lambda2),
        "death_T1": Flow("T1", None, p.d1 * x.T1),
        "death_T2": Flow("T2", None, p.d2 * x.T2),
        "infection_1": Flow("T1", "I1", first, infection=True),
        "infection_2": Flow("T2", "I2", second, infection=True),
        **{f"death_{state}": Flow(state, None, (p.delta + p.m * x.E) * x[state]) for state in ("I1", "I2")},
        "release": Flow(None, "V", p.release * (1 - u.e2) * infected),
        "clearance": Flow("V", None, p.c * x.V + first + second),
        "response": Flow(None, "E", p.lambda_E + p.b_E * infected / (infected + p.K_b) * x.E),
        "death_E": Flow("E", None, (p.d_E * infected / (infected + p.K_d) + p.delta_E) * x.E),
    }


# Adams et al. (2004). Its two stable infected states, to the nearest whole number.
ADAMS_UNHEALTHY = {"T1": 163573, "T2": 5, "I1": 11945, "I2": 46, "V": 63919, "E": 24}
ADAMS_HEALTHY = {"T1": 967839, "T2": 621, "I1": 76, "I2": 6, "V": 415, "E": 353108}
ADAMS = Problem(
    hj.Model(
        name="adams",
        flows=_adams,
        initial=ADAMS_UNHEALTHY,
        parameters={"lambda1": 1e4, "d1": 0.01, "k1": 8e-7, "lambda2": 31.98, "d2": 0.01, "k2": 1e-4}
        | {"f": 0.34, "delta": 0.7, "m": 1e-5, "release": 70, "c": 13}
        | {"lambda_E": 1, "b_E": 0.3, "K_b": 100, "d_E": 0.25, "K_d": 500, "delta_E": 0.1},
        controls={"e1": Control(0, 0.7), "e2": Control(0, 0.3)},
        running_cost=lambda t, x, u, p: 0.1 * x.V + 2e4 * (u.e1**2 + u.e2**2) - 1000 * x.E,
        span=(0, 400),
        time_unit="day",
    ),
    optimum=-2.778e10,  # a local one, so a lower objective is right too
    start={"e1": 0.65, "e2": 0.25},
)

# u is 1 until X reaches the goal at t = 2, and then equals the inflow.
SINGULAR_ARC = Problem(
    hj.Model(
        name="singular_arc",
        flows=lambda t, x, u, p: {"in": Flow(None, "X", p.inflow), "out": Flow("X", None, p.effect * u.u)},
        initial={"X": 3.2},
        may_be_negative=["X"],
        parameters={"inflow": 0.4, "effect": 1, "goal": 2},
        controls={"u": Control(0, 1)},
        running_cost=lambda t, x, u, p: (x.X - p.goal) ** 2,
        span=(0, 5),
    ),
    optimum=0.96,
)


def _sir_infections(t, x, u, p):
    return p.beta * (1 - u.u) * x.S * x.I


SIR_BUDGET = Problem(
    hj.Model(
        name="sir",
        flows=lambda t, x, u, p: {
            "infection": Flow("S", "I", _sir_infections(t, x, u, p), infection=True),
            "recovery": Flow("I", None, p.gamma * x.I),
        },
        initial={"S": 0.99, "I": 0.01},
        parameters={"beta": 0.5, "gamma": 0.25},
        controls={"u": Control(0, 0.5)},
        running_cost=_sir_infections,
        spending={"u": lambda t, x, u, p: u.u},
        span=(0, 100),
        time_unit="day",
    ),
    optimum=0.59490,
    total_budget=10,
)
SIR_NO_CONTROL, SIR_BLOCK = 0.79020, (14.18, 34.18)  # u is 0.5 within the block, and 0 outside it

PROGRAMMES = ("prevent", "test", "treat")
_THREE = hj.Model(
    name="three",
    flows=lambda t, x, u, p: {
        "infection": Flow(None, "I", p.beta / (1 + 0.02 * u.prevent + 0.015 * u.test) * x.I, infection=True),
        "removal": Flow("I", None, (p.removal + p.effect * u.treat**0.5) * x.I),
    },
    initial={"I": 100},
    parameters={"beta": 0.3, "removal": 0.1, "effect": 0.012},
    controls=dict.fromkeys(PROGRAMMES, Control(10, 60)),
    running_cost=lambda t, x, u, p: x.I,
    outputs={"effort": lambda t, x, u, p: u.prevent + u.test + u.treat},
    discount=0.03,
    span=(2025, 2030),
)


def three_programmes(ceiling):
    """Each is from 10 to 60, and their sum is at most `ceiling`.

    The best mix makes I grow slowest and is the same at all times, so the optimum is exact.
    """
    p, optimum = _THREE.parameters, None

    def growth(u):
        return p["beta"] / (1 + 0.02 * u[0] + 0.015 * u[1]) - p["removal"] - p["effect"] * u[2] ** 0.5

    if ceiling >= 30:
        room = {"type": "ineq", "fun": lambda u: ceiling - u.sum()}
        best = minimize(
            lambda u: 1e3 * growth(u), [10] * 3, bounds=[(10, 60)] * 3, constraints=room, tol=1e-12
        )
        net = growth(best.x) - np.log(1.03)
        optimum = float(100 * np.expm1(5 * net) / net)
    return Problem(_THREE, optimum, (hj.Target("effort", at_most=ceiling, always=True),))


PROBLEMS = {
    "hager": HAGER,
    "prep": PREP,
    "prep_bounded": PREP_BOUNDED,
    "bang_bang": BANG_BANG,
    "adams": ADAMS,
    "singular_arc": SINGULAR_ARC,
    "sir_budget": SIR_BUDGET,
    "three_programmes": three_programmes(90),
}
