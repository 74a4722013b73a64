"""Roy, Saha and Al Basir (2015): Figures 1 to 8, the equilibria and the optimal controls."""

import numpy as np
import xarray as xr
from _shared import POINTS, Folder, controls, curves, run, vary
from matplotlib.figure import Figure

import hivjax as hj

MODEL = hj.models.media_awareness
STATES = list(MODEL.initial)
# Assumed: the paper prints none of these.
STARTS = {
    "S_u": [150, 400, 20, 300],
    "S_a": [15, 2, 25, 30],
    "I_u": [20, 5, 100, 150],
    "I_a": [5, 400, 1400, 1200],
}
MEDIA_LEVELS = [8, 20, 50]
WEIGHTS = [100, 1000, 10_000, 100_000]


def phase_planes(endemic: xr.Dataset) -> Figure:
    times = np.geomspace(1, 3001, POINTS) - 1  # close together at first, where the paths turn fast
    paths = hj.simulate(MODEL.replace(span=(0, times[-1])), STARTS, times=times)
    figure = Figure(figsize=(9, 3.8), layout="constrained")
    for axes, (x, y) in zip(figure.subplots(1, 2), [("S_u", "I_u"), ("S_a", "I_a")], strict=True):
        axes.plot(paths[x].T, paths[y].T, marker="o", markevery=[0], linewidth=1)
        axes.plot(endemic[x], endemic[y], "k*", markersize=11, label="endemic equilibrium")
        axes.set(xlabel=f"{x} (people)", ylabel=f"{y} (people)")
        axes.legend()
    return figure


def redo(out: Folder) -> None:
    equilibria = hj.equilibria(MODEL)
    endemic = equilibria.sel(equilibrium="endemic")
    out.table("equilibria", hj.summary(equilibria))
    out.values({"R0": (None, hj.r0(MODEL))} | {f"endemic {name}": (None, endemic[name]) for name in STATES})

    out.figure("figure1_trajectories", hj.plot(hj.simulate(MODEL), STATES))
    out.figure("figures2-3_phase_planes", phase_planes(endemic))
    for number, name, values in [(4, "lambda1", [0.003, 0.005]), (5, "lambda2", [0.01, 0.05])]:
        paths = vary(MODEL, name, values)
        out.figure(f"figure{number}_{name}", curves({state: paths[state] for state in STATES}))
    panels = {}
    for beta in (0.002, 0.0045, 0.007):
        paths = vary(MODEL.replace(parameters={"beta": beta}), "M", MEDIA_LEVELS)
        panels |= {f"{state}, beta = {beta}": paths[state] for state in STATES[:4]}
    out.figure("figure6_starting_media", curves(panels, columns=4))

    best = hj.optimize(MODEL)
    final = best.isel(time=-1)[["objective", *STATES[:4]]]
    out.table("strategies", final.reset_coords(drop=True).to_dataframe())
    out.figure("figure7_controlled", hj.plot(best.sel(strategy=["none", "u1+u2"]), STATES))
    both = controls(best.sel(strategy="u1+u2"), ["u1", "u2"])
    out.figure("figure8_controls", curves({"optimal controls": both}, columns=1))

    weighted = hj.optimize(MODEL, "u1+u2", {"P": WEIGHTS, "Q": WEIGHTS}).isel(strategy=0, time=-1)
    table = weighted[STATES[:4]].reset_coords(drop=True).assign_coords(draw=WEIGHTS).to_dataframe()
    out.table("weights", table.rename_axis("P and Q"))


if __name__ == "__main__":
    run({MODEL.name: redo})
