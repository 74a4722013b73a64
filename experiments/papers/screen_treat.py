"""Rivu, Kamrujjaman and Iqbal: Figures 2 to 16, Tables 3 and 4, and the cascade's targets.

Its MCMC fit is in experiments/fit_screen_treat.py, since that needs downloaded data.
"""

import numpy as np
import pandas as pd
import xarray as xr
from _shared import POINTS, Folder, controls, curves, run, vary

import hivjax as hj

MODEL = hj.models.screen_treat
FIRST_YEAR = 2001
LONG_RUN = 1e4  # years, by when p has reached p_max
INTERVALS = 560  # finer than the objective needs, for person-years, dates and the controls' last fall
COUNTED = ["E", "I1", "I2"]  # the paper's "infected"
ALL = "v1+v2+v3"
# Its Tables 3 and 4, and the years in its text. After no control, the rows are its strategies 1 to 4.
PRINTED = pd.DataFrame.from_dict(
    {
        "none": (2_721_770, 0, 35_927_364, None, None, None),
        "v2+v3": (299_910, 80.56, 3_958_812, 31_968_552, 34_530.28, 2004),
        "v1+v3": (199_840, 90.48, 2_637_888, 33_289_476, 46_967.56, 2005),
        "v1+v2": (278_528, 81.67, 3_676_569, 32_250_795, 37_311.84, 2007),
        ALL: (40_004, 97.95, 52_852, 39_474_512, 59_404.84, 2004),
    },
    orient="index",
    columns=["person_years", "efficiency", "loss", "benefit", "cost", "elimination"],
).rename_axis("strategy")
VALUE_OF_LIFE = 13.2  # $ millions
PRCC_SIGNS = {"alpha": "+", "epsilon": "+", "p": "-", "gamma": "-", "delta2": "-", "psi": "-"}
# The captions of its Figures 3 and 4, with p held at their value.
CAPTIONS = pd.DataFrame(
    {"alpha": [1.7649e-6, 1.007e-6], "gamma": [0.015697, 0.01], "psi": 0.34877}
    | dict.fromkeys(["delta1", "delta2"], [0.056044, 0.15])
    | dict.fromkeys(["p0", "p_max"], 0.022591)
)
# Assumed, but for the ends of gamma: its text gives no other values for Figures 5 to 7.
VARIED = {
    "p0": [0.02, 0.0826, 0.2],
    "p_max": [0.45, 0.65584, 0.85],
    "alpha": [0.5e-5, 1e-5, 1.7649e-5],
    "epsilon": [0.25, 0.5, 0.7691],
    "gamma": [0.001, 0.1, 0.999],
}
# Its Figures 14 to 16: the weight that varies, its values, and the weights that differ from the usual.
WEIGHTS = {
    14: ("q1", [100, 150, 200], {"q2": 50, "q3": 20}),
    15: ("q2", [30, 90, 170], {}),
    16: ("q3", [5, 10, 15], {}),
}


def infected(result: xr.Dataset, states: list[str] = COUNTED) -> xr.DataArray:
    return result[states].to_dataarray().sum("variable").assign_attrs(units="people")


def year_by(times: pd.Series) -> pd.Series:
    return FIRST_YEAR + pd.Series(np.ceil(times.round(6)))


def prcc(out: Folder) -> None:
    columns = {"printed sign": pd.Series(PRCC_SIGNS)}
    for share in ("p0", "p_max"):
        model = MODEL.replace(parameters={"p0": MODEL.parameters[share]})  # p is p0 at time 0
        names = ["p0" if name == "p" else name for name in PRCC_SIGNS]
        found = hj.sensitivity(model, method="prcc", parameters=names)
        found = found.sel(parameter=names).assign_coords(parameter=list(PRCC_SIGNS))
        out.figure(f"figure2_prcc_at_{share}", hj.plot(found))
        columns[f"PRCC at {share}"] = found["prcc"].to_series()
        columns[f"p-value at {share}"] = found["p_value"].to_series()
    out.table("prcc", pd.DataFrame(columns, index=list(PRCC_SIGNS)).rename_axis("parameter"))


def uncontrolled(out: Folder) -> None:
    times = np.linspace(0, 800, POINTS)
    paths = hj.simulate(MODEL.replace(span=(0, times[-1])), CAPTIONS, times=times)
    for draw, (number, name) in enumerate([(3, "endemic"), (4, "disease_free")]):
        equilibria = hj.equilibria(MODEL.replace(parameters=CAPTIONS.loc[draw].to_dict()))
        out.table(f"figure{number}_equilibria", hj.summary(equilibria))
        figure = hj.plot(paths.isel(draw=draw), list(MODEL.initial))
        for axes, state in zip(figure.axes, MODEL.initial, strict=True):
            axes.axhline(float(equilibria[state].sel(equilibrium=name)), color="grey", linestyle=":")
        figure.suptitle(f"The approach to the {name.replace('_', '-')} equilibrium (dotted)")
        out.figure(f"figure{number}_{name}", figure)

    varied = {name: vary(MODEL, name, values) for name, values in VARIED.items()}
    panels = {}
    for name in ("p0", "p_max", "alpha"):
        panels[f"I1 + I2 as {name} varies"] = infected(varied[name], ["I1", "I2"])
        panels[f"T as {name} varies"] = varied[name]["T"]
    out.figure("figure5_p0_p_max_alpha", curves(panels, columns=2))
    for number, name in [(6, "epsilon"), (7, "gamma")]:
        panels = {state: varied[name][state] for state in [*COUNTED, "T"]}
        out.figure(f"figure{number}_{name}", curves(panels, columns=2))

    # Assumed: the paper names these three sources of randomness, and gives no equations or sizes.
    noisy = hj.simulate(MODEL, noise=dict.fromkeys(["alpha", "gamma", "psi"], 0.2), replicates=200)
    out.figure("randomness", hj.plot(noisy, list(MODEL.initial)))


def efficiency_and_benefit(out: Folder, tables: dict[str, pd.DataFrame]) -> None:
    ours = tables["outcomes"].pivot(index="strategy", columns="measure", values="mean")
    theirs = PRINTED["person_years"]
    table3 = {
        "person-years printed": theirs,
        "person-years ours": ours["person_years"],
        "index printed": PRINTED["efficiency"],
        "index from its person-years": 100 * (1 - theirs / theirs["none"]),
        "index ours": ours["efficiency_index"],
    }
    out.table("table3", pd.DataFrame(table3, index=PRINTED.index))
    table4 = {
        "loss printed": PRINTED["loss"],
        "loss from its totals": VALUE_OF_LIFE * theirs,
        "loss ours": VALUE_OF_LIFE * ours["person_years"],
        "benefit printed": PRINTED["benefit"],
        "benefit from its totals": VALUE_OF_LIFE * (theirs["none"] - theirs),
        "benefit ours": VALUE_OF_LIFE * ours["person_years_averted"],
        "cost printed": PRINTED["cost"],
        "deaths averted": ours["deaths_averted"],
        "benefit by deaths": tables["cost_benefit"].set_index("strategy")["benefit"],
    }
    out.table("table4", pd.DataFrame(table4, index=PRINTED.index))


def elimination(out: Folder, best: xr.Dataset, targets: pd.DataFrame) -> None:
    total = infected(best)
    table = {"elimination printed": PRINTED["elimination"]}
    for fall in (50, 90):  # assumed: the paper gives no threshold
        below = total <= (1 - fall / 100) * total.isel(time=0)
        table[f"down {fall} %"] = year_by(total["time"].where(below).min("time").to_series())
    table["count in 2020"] = total.interp(time=2020 - FIRST_YEAR).to_series()
    in_full = {name: dict.fromkeys(name.split("+"), 1.0) for name in PRINTED.index.drop("none")}
    table["R0 at full effort"] = pd.Series(
        {name: float(hj.r0(MODEL, time=LONG_RUN, controls=effort)) for name, effort in in_full.items()}
    )
    first = targets.pivot(index="strategy", columns="target", values="first_time")
    table |= {f"{target} met": year_by(times) for target, times in first.items()}
    out.table("elimination", pd.DataFrame(table, index=PRINTED.index))


def weights(out: Folder) -> None:
    for number, (name, values, others) in WEIGHTS.items():
        best = hj.optimize(MODEL.replace(parameters=others), ALL, {name: values}, intervals=INTERVALS)
        best = best.sel(strategy=ALL).assign_coords(draw=[f"{name} = {value}" for value in values])
        panels = {str(draw): controls(best.sel(draw=draw), list(MODEL.controls)) for draw in best.draw.values}
        out.figure(f"figure{number}_{name}", curves(panels | {"E + I1 + I2": infected(best)}, columns=2))
        table = {"objective": best["objective"], "person-years": infected(best).integrate("time")}
        out.table(f"figure{number}_{name}", xr.Dataset(table).reset_coords(drop=True).to_dataframe())


def redo(out: Folder) -> None:
    prcc(out)
    uncontrolled(out)
    best = hj.optimize(MODEL, list(PRINTED.index), intervals=INTERVALS)
    total = infected(best)
    r0, captions = hj.r0(MODEL, time=[0, LONG_RUN]), hj.r0(MODEL, CAPTIONS)
    out.values(
        {
            "R0 at p0": (None, r0[0]),
            "R0 at p_max": (None, r0[1]),
            "R0 of Figure 3": (1.7261, captions[0]),
            "R0 of Figure 4": (0.7589, captions[1]),
            "year of the uncontrolled peak": (2017, FIRST_YEAR + total.sel(strategy="none").idxmax().round()),
        }
    )
    out.table("objectives", best["objective"].to_dataframe())
    out.figure("figure8_no_control", curves({"E + I1 + I2": total.sel(strategy=["none"])}, columns=1))
    for number, name in enumerate(PRINTED.index.drop("none"), start=9):
        panels = {"optimal controls": controls(best.sel(strategy=name), name.split("+"))}
        panels["E + I1 + I2"] = total.sel(strategy=[name])
        out.figure(f"figure{number}_{name}", curves(panels, columns=2))
    out.figure("figure13_strategies", curves({"E + I1 + I2": total}, columns=1, log=True))

    tables = hj.economics.evaluate(best, person_years_in=COUNTED, value_of_life=VALUE_OF_LIFE)
    efficiency_and_benefit(out, tables)
    elimination(out, best, tables["targets"])
    weights(out)


if __name__ == "__main__":
    run({MODEL.name: redo})
