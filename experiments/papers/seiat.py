"""Utami, Dzaky and Fanani (2024): Figures 3 to 7, and the three single controls ranked by its objective."""

from typing import Any

from _shared import Folder, curves, run

import hivjax as hj

MODEL = hj.models.seiat


def flows_without_natural_death_from_aids(t: Any, x: Any, u: Any, p: Any) -> dict[str, hj.Flow]:
    """As the paper's controlled model is printed."""
    return {name: flow for name, flow in MODEL.flows(t, x, u, p).items() if name != "death_A"}


def redo(out: Folder) -> None:
    equilibria, path = hj.equilibria(MODEL), hj.simulate(MODEL)
    as_printed = hj.simulate(MODEL.replace(flows=flows_without_natural_death_from_aids))
    out.table("equilibria", hj.summary(equilibria))
    out.values(
        {
            "R0": (None, hj.r0(MODEL)),
            "disease-free S": (None, equilibria["S"].sel(equilibrium="disease_free")),
            "effective number at the start": (None, hj.effective_r(MODEL).sel(time=0)),
            "S at year 1": (None, path["S"].sel(time=1)),
            "I at year 2": (None, path["I"].sel(time=2)),
            "A at year 10": (None, path["A"].sel(time=10)),
            "A at year 10, without mu A": (None, as_printed["A"].sel(time=10)),
        }
    )

    best = hj.optimize(MODEL, ["none", *MODEL.controls])
    final = best.isel(time=-1)[["objective", *MODEL.initial]]
    out.table("strategies", final.reset_coords(drop=True).to_dataframe())
    for number, state in enumerate(MODEL.initial, start=3):
        panels = {
            f"{state} under {name}": best[state].sel(strategy=["none", name]) for name in MODEL.controls
        }
        out.figure(f"figure{number}_{state}", curves(panels))
    out.figure("controls", hj.plot(best, list(MODEL.controls)))


if __name__ == "__main__":
    run({MODEL.name: redo})
