"""Ayu, Wilda, Rizka, Yumia and Afli (2025): Figures 2 and 3, and Tables 1 to 4 beside the usual analysis."""

import pandas as pd
from _shared import Folder, run
from matplotlib.figure import Figure

import hivjax as hj

MODEL = hj.models.media_treatment
SIZES = ["I_u", "I_a", "T"]
# The paper's Table 1. After no control, the rows are its strategies 1 to 7.
PRINTED = pd.DataFrame.from_dict(
    {
        "none": (2957, 2436, 6559, None, None),
        "u1": (2189, 2658, 7276, 171, 13_673_322),
        "u2": (2954, 1548, 7838, 388, 16_200_741),
        "u3": (2187, 2660, 7274, 169, 13_719_042),
        "u1+u2": (2187, 1680, 8687, 602, 13_629_326),
        "u1+u3": (1594, 2812, 7767, 221, 12_104_100),
        "u2+u3": (2185, 1682, 8686, 600, 13_675_130),
        "u1+u2+u3": (1592, 1772, 9270, 682, 12_058_493),
    },
    orient="index",
    columns=[*SIZES, "averted", "cost"],
).rename_axis("strategy")
# The ICERs of its Tables 1 to 4, in their order.
PRINTED_ICERS = {
    1: {
        "u3": 81335,
        "u1": -22422,
        "u1+u3": -31488,
        "u2": 24455,
        "u2+u3": -11894,
        "u1+u2": -23840,
        "u1+u2+u3": -19633,
    },
    2: {"u1": 80095, "u1+u3": -31488, "u1+u2": 3995, "u1+u2+u3": -19633},
    3: {"u1+u3": 54882, "u1+u2": 3995, "u1+u2+u3": -19633},
    4: {"u1+u2": 22628, "u1+u2+u3": -19633},
}


def successive_ratios(table: pd.DataFrame) -> pd.Series:
    """The paper's ICER: each row against the one above, and the first against no cost and no effect."""
    steps = table - table.shift(fill_value=0)
    return steps.cost / steps.averted


def icer_tables(ours: pd.DataFrame) -> pd.DataFrame:
    tables = {
        number: pd.DataFrame(
            {
                "printed": printed,
                "from its columns": successive_ratios(PRINTED.loc[list(printed)]),
                "ours": successive_ratios(ours.loc[list(printed)]),
            }
        )
        for number, printed in PRINTED_ICERS.items()
    }
    return pd.concat(tables).rename_axis(["table", "strategy"])


def redo(out: Folder) -> None:
    out.table("equilibria", hj.summary(hj.equilibria(MODEL)))
    # The last weeks' effort barely moves the objective, but shows in the final sizes that the tables use.
    best = hj.optimize(MODEL, tolerance=1e-9)
    out.figure("figure2_states", hj.plot(best, list(MODEL.initial)))
    out.figure("figure3_controls", hj.plot(best, list(MODEL.controls)))

    ours = best[SIZES].isel(time=-1, drop=True).to_dataframe()
    infected = ours.sum(axis=1)
    # Its "Averted" is the rise in infected people at year 40, and its "Cost" is the whole objective.
    ours = ours.assign(averted=infected - infected["none"], cost=best["objective"].to_series())
    sides = {
        f"{name} {side}": table[name]
        for name in PRINTED
        for side, table in {"printed": PRINTED, "ours": ours}.items()
    }
    out.table("table1", pd.DataFrame(sides, index=PRINTED.index))
    icers = icer_tables(ours)
    out.table("tables1-4_icers", icers)
    errors = (100 * (ours / PRINTED - 1).abs().max()).to_dict()
    out.values(
        {
            "R0": (None, hj.r0(MODEL)),
            "largest difference in a final size (%)": (None, max(errors[name] for name in SIZES)),
            "largest difference in cost (%)": (None, errors["cost"]),
            "largest difference in averted (%)": (None, errors["averted"]),
            "largest difference in an ICER (%)": (None, 100 * (icers.ours / icers.printed - 1).abs().max()),
        }
    )

    figure = Figure(figsize=(7, 4), layout="constrained")
    costs = pd.DataFrame({"printed": PRINTED["cost"], "ours": ours["cost"]}).sort_values("ours") / 1e6
    costs.plot.barh(ax=figure.subplots(), xlabel="objective (millions)")
    out.figure("figure3_objective", figure)

    listed = PRINTED.dropna()
    out.table("frontier_of_printed", hj.frontier(listed["cost"], listed["averted"]))
    for effect in ("infections", "deaths"):
        frontier = hj.economics.evaluate(best, effect=effect)["frontier"]
        out.table(f"frontier_{effect}", frontier.set_index("strategy"))


if __name__ == "__main__":
    run({MODEL.name: redo})
