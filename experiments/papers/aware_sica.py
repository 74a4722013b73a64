"""Optimal controls of HIV/AIDS model with awareness effect: Tables 4 and 6, and Figures 2 to 15."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
from _shared import Folder, controls, curves, run, vary

import hivjax as hj

MODEL = hj.models.aware_sica
CHANGES = (-10, -5, 5, 10)  # per cent
# The paper's Table 4: each parameter's index, then R0 after each change.
TABLE4 = {
    "alpha": (-0.026, 2.2822, 2.2793, 2.2733, 2.2704),
    "beta": (1, 2.0487, 2.1625, 2.3901, 2.5039),
    "mu": (-0.1236, 2.3044, 2.2904, 2.2622, 2.2482),
    "gamma": (-0.8595, 2.4719, 2.3741, 2.1785, 2.0807),
    "nu": (0.4443, 2.1752, 2.2257, 2.3269, 2.3774),
    "eta": (2.1649e-4, 2.2763, 2.2763, 2.2763, 2.2763),
    "rho": (-2.3209e-4, 2.2764, 2.2763, 2.2763, 2.2762),
    "delta": (-0.435, 2.3753, 2.3258, 2.2268, 2.1773),
    "epsilon": (-0.4389, 2.3762, 2.3263, 2.2263, 2.1764),
}
TABLE6 = {"u2+u3": 948_950, "u1+u2+u3": 74_459}  # our copy lacks its first two rows
SCENARIOS = {"4-6": "u1+u2", "7-9": "u1+u3", "10-12": "u2+u3", "13-15": "u1+u2+u3"}  # by their figures
FACTORS = np.array([0.75, 1, 1.25])  # assumed: its text gives no values for Figures 2 and 3


def sensitivity_table(r0: float) -> pd.DataFrame:
    indices = hj.sensitivity(MODEL, parameters=list(TABLE4))["elasticity"]
    rows = {}
    for name, (printed_index, *printed) in TABLE4.items():
        index = float(indices.sel(parameter=name))
        exact = hj.r0(MODEL, {name: [MODEL.parameters[name] * (1 + change / 100) for change in CHANGES]})
        rows[name] = {"index printed": printed_index, "index ours": index}
        for change, theirs, ours in zip(CHANGES, printed, exact.values, strict=True):
            found = {"printed": theirs, "linear": r0 * (1 + index * change / 100), "exact": ours}
            rows[name] |= {f"{change:+} % {kind}": value for kind, value in found.items()}
    return pd.DataFrame(rows).T.rename_axis("parameter")


def root_of_printed_quadratic(r0: float) -> float:
    """The endemic force of infection by the paper's equation (6)."""
    p = SimpleNamespace(**MODEL.parameters)
    a, leaving = 1 - p.epsilon, p.mu + p.alpha
    b = a * leaving + p.mu - leaving * a * r0 * p.mu / (p.mu + a * p.alpha)
    return float(np.roots([a, b, p.mu * leaving * (1 - r0)]).max())


def redo(out: Folder) -> None:
    r0, equilibria = float(hj.r0(MODEL)), hj.equilibria(MODEL)
    endemic = {name: float(equilibria[name].sel(equilibrium="endemic")) for name in MODEL.initial}
    force = MODEL.parameters["beta"] * endemic["I"] / sum(endemic.values())
    out.table("equilibria", hj.summary(equilibria))
    out.values(
        {"R0": (2.2763, r0), "endemic force of infection": (root_of_printed_quadratic(r0), force)}
        | {f"endemic {name}": (None, size) for name, size in endemic.items()}
    )
    out.table("table4", sensitivity_table(r0))

    varied = {name: list(MODEL.parameters[name] * FACTORS) for name in ("beta", "gamma")}
    along = {"beta": np.linspace(0.02, 1, 50), "gamma": varied["gamma"]}
    out.figure("figure2_r0", hj.plot(hj.sensitivity(MODEL, along=along)))
    panels = {f"I as {name} varies": vary(MODEL, name, values)["I"] for name, values in varied.items()}
    out.figure("figure3_infected", curves(panels, columns=2))

    best = hj.optimize(MODEL)
    objectives = best["objective"].to_series()
    out.table("table6", pd.DataFrame({"printed": TABLE6, "ours": objectives}, index=objectives.index))
    for numbers, strategy in SCENARIOS.items():
        panels = {"optimal controls": controls(best.sel(strategy=strategy), strategy.split("+"))}
        panels |= {state: best[state].sel(strategy=["none", strategy]) for state in ("I", "C", "A")}
        out.figure(f"figures{numbers}_{strategy}", curves(panels, columns=2))


if __name__ == "__main__":
    run({MODEL.name: redo})
