"""From the UNAIDS files to plans for Malawi and Indonesia, each with its report.

A fit that is already in output/fits is used again; delete it to fit afresh. The plans are for 2026 to 2040,
and go to output/plans. It also asks for the least money that meets 95-95-95.

The figures rest on illustrative budgets, costs and effects, so they show the method and are not advice. They
are means over 100 held-out draws, except today's cost and the last two lines, which are over the plan's own
400. Each line has Malawi, then Indonesia.

    Yearly budget (today's effort costs), US$ million: 300 (139); 150 (85).
    New infections to 2040, status quo and plan: 140,000 and 55,600; 200,000 and 62,300.
    AIDS deaths to 2040: 169,000 and 126,000; 174,000 and 79,600.
    Discounted DALYs to 2050, million: 5.06 and 4.19; 4.88 and 2.63.
    More DALYs with the central-value plan, held within the budget: 33; 15,300.
    Fewer DALYs with perfect knowledge: 2,920; 4,790.
    The plan's worst overspend on the held-out draws: 1.0 %; 1.9 %.
    US$ for one more DALY averted: 21,700; 3,440.
    The central-value plan's mean spending against the budget: 1.7 % over; 2.3 % under.
"""

import pandas as pd
from _unaids import OUTPUT, national, read

import hivjax as hj
from hivjax.cli.printing import show_result
from hivjax.study.plan import plan_study
from hivjax.study.reading import load_study

BUDGETS = {"Malawi": 300e6, "Indonesia": 150e6}  # US$ a year: illustrative, not the countries' own


def questions(budget):
    return {
        "budget": {"budget": budget, "curve": [share * budget for share in (0.6, 0.8, 1.2)]},
        "least-money": {"minimise": "programme_cost", "targets": ["95-95-95 by 2030"]},
    }


def main():
    data, tables = read(__doc__), {}
    for area in [name for name in BUDGETS if name in data]:
        if not ((fitted := OUTPUT / "fits" / area) / "fit.npz").exists():
            hj.fit(national(area), data[area]).save(fitted)
        for name, question in questions(BUDGETS[area]).items():
            out = OUTPUT / "plans" / f"{area}-{name}"
            study = load_study("national", plan={"fit": str(fitted), "years": "2026:2040", **question})
            print(f"\n# {area}: {name}", flush=True)
            try:
                plan_study(study, out, overwrite=True)
            except hj.HivjaxError as refusal:
                print(f"Refused: {refusal}")
                continue
            show_result(out)
            tables[area, name] = pd.read_csv(out / "tables" / "comparison.csv")
    if not tables:
        raise SystemExit(f"no plan was made; the areas to choose from are {' and '.join(BUDGETS)}")
    pd.concat(tables, names=["area", "question"]).droplevel(-1).to_csv(OUTPUT / "plan_two_countries.csv")


if __name__ == "__main__":
    main()
