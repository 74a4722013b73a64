"""A 15-year plan of four programmes over 500 posterior draws of the simulated country."""

import os
import warnings
from unittest import mock

from timing import in_child, row, seconds

import hivjax as hj

DRAWS, HELD_OUT = 500, 125
UNFITTED = (
    *("cost_test", "cost_art", "cost_linkage", "cost_adherence", "cost_prevention"),
    *("prevention_effect", "testing_effect", "linkage_effect", "adherence_effect"),
)


def time_plans(draws: dict) -> list[float]:
    def plan(**more: object) -> None:
        found = hj.plan(hj.models.national, draws, years=(2026, 2040), budget=150e6, progress=False, **more)
        if found.status != "ok" or (found.draws["use"] == "own").sum() != DRAWS:
            raise RuntimeError(f"the plan was not solved on {DRAWS} draws: {found.status}")

    return [
        seconds(plan),
        seconds(plan),
        seconds(lambda: plan(curve=[100e6, 125e6, 200e6, 250e6], compare=False)),
    ]


def measure() -> list[dict]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", hj.HivjaxWarning)  # that a Laplace posterior is approximate
        fit = hj.fit(hj.models.national, hj.models.SIMULATED_COUNTRY, method="laplace", progress=False)
    costs = hj.sample(fit.model, DRAWS + HELD_OUT, uncertainty=dict.fromkeys(UNFITTED, hj.Spread(0.25)))
    draws = {name: each.values for name, each in fit.thin(DRAWS + HELD_OUT).assign(costs).items()}
    with mock.patch.dict(os.environ, HIVJAX_CACHE="off"):
        first, again, curve = in_child(time_plans, draws)
    work = f"national: a 15-year plan of four programmes over {DRAWS} posterior draws"
    return [
        row(f"{work}, judged on {HELD_OUT} more, with compiling", first, "s", "about 60"),
        row("the same, once compiled", again, "s", "about 60"),
        row("the plan and a curve of five budgets, once compiled", curve, "s"),
    ]
