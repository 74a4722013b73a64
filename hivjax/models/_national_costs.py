"""What the national model's programmes cost, and the DALYs that its epidemic causes.

Spending includes today's services, so a budget is the whole programme's and not only what is added.
The disability weights are from a quotation of the GBD's, not from the original table, and matching them to
the model's stages is an assumption.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import jax.numpy as jnp

from hivjax.core.model import Model
from hivjax.core.parts import Flow, Named, Rate
from hivjax.models._table import ASSUMED, Row
from hivjax.units import discounted_years

Flows = Callable[[Any, Named, Named, Named], Mapping[str, Flow]]

ILLUSTRATIVE = f"{ASSUMED}: illustrative only"
KARONGA = (
    "Vyas et al. 2020, BMC Health Services Research, doi:10.1186/s12913-020-05446-5: rural Malawi, 2017 US$"
)
FACILITIES = (
    "Mwenge et al., PLOS ONE, doi:10.1371/journal.pone.0185740: health facilities in Malawi, 2016 US$"
)
GBD = "Global Burden of Disease 2021 (IHME), as quoted by the MIGHTI model"
YEARLY = "US$/(person year)"

COSTS: dict[str, Row] = {
    "cost_test": (5.0, "US$", "cost of one HIV test", FACILITIES),
    "cost_art": (100.0, YEARLY, "cost of ART", KARONGA),
    "cost_linkage": (60.0, YEARLY, "cost of linkage, for a diagnosed person not on ART", ILLUSTRATIVE),
    "cost_adherence": (30.0, YEARLY, "cost of adherence support, for a person on ART", ILLUSTRATIVE),
    "cost_prevention": (15.0, YEARLY, "cost of prevention, for a person at risk", ILLUSTRATIVE),
}
WEIGHTS: dict[str, Row] = {
    "cost_rise": (4.0, "ratio", "cost of the last unit of effort, against the first", ILLUSTRATIVE),
    "prevention_today": (0.25, "effort", "prevention that is paid for already", ILLUSTRATIVE),
    "at_risk": (20.0, "ratio", "people at risk for each with HIV, where HIV is rare", ILLUSTRATIVE),
    "disability_early": (0.012, "weight", "disability in the early stage, untreated", f"{GBD}: early HIV"),
    "disability_middle": (0.274, "weight", "disability in the middle stage", f"{GBD}: symptomatic, pre-AIDS"),
    "disability_late": (0.582, "weight", "disability in the late stage", f"{GBD}: AIDS without ART"),
    "disability_on_art": (0.078, "weight", "disability on ART", f"{GBD}: on ART"),
    "years_lost": (30.0, "years", "life lost with each AIDS death", ILLUSTRATIVE),
}
DISCOUNT = 0.03
NOTES = (
    "Programme effects, and all unit costs but those of a test and of ART (which are Malawi's), are "
    "illustrative. Set your own before acting on a plan or a cost-effectiveness result.",
    "The objective is DALYs, discounted at an assumed 3 % a year, as are the years lost after each death. It "
    "holds no costs: give plan a budget. The output dalys is not discounted.",
)
UNITS = {
    "objective": "discounted DALYs",
    "dalys": "DALYs",
    "years_of_life_lost": "years",
    "programme_cost": "US$",
}
DESCRIPTIONS = {
    "dalys": "DALYs",
    "years_of_life_lost": "years of life lost",
    "programme_cost": "programme cost",
    "spending_prevention": "prevention",
    "spending_testing": "tests",
    "spending_linkage": "ART and linkage",
    "spending_adherence": "adherence support",
}
UNITS |= {name: "US$" for name in DESCRIPTIONS if name.startswith("spending_")}


def rising(effort: Any, p: Named) -> Any:
    """Effort in units of its first cost. The people who are left are harder to reach."""
    return effort * (1 + (p.cost_rise - 1) * effort**2 / 3)


def at_risk(x: Named, p: Named) -> Any:
    """Whom prevention and testing are aimed at: a multiple of the epidemic's size, and never all of S."""
    wanted = p.at_risk * sum(x[state] for state in x if state != "S")
    return wanted * x.S / (wanted + x.S)


def spending(flows: Flows) -> dict[str, Rate]:
    def prevention(t: Any, x: Named, u: Named, p: Named) -> Any:
        return p.cost_prevention * at_risk(x, p) * (p.prevention_today + rising(u.prevention, p))

    def testing(t: Any, x: Named, u: Named, p: Named) -> Any:
        # People at risk are tested as often as those in the early stage are diagnosed.
        often = flows(t, x, u, p)["diagnosis_1"].rate / (x.U1 + 1e-9)
        dearer = p.testing_effect * (rising(u.testing, p) - u.testing)
        return p.cost_test * (at_risk(x, p) + x.U1 + x.U2 + x.U3) * (often + dearer)

    def linkage(t: Any, x: Named, u: Named, p: Named) -> Any:
        return p.cost_art * (x.T + x.V) + p.cost_linkage * (x.D1 + x.D2 + x.D3) * rising(u.linkage, p)

    def adherence(t: Any, x: Named, u: Named, p: Named) -> Any:
        return p.cost_adherence * (x.T + x.V) * rising(u.adherence, p)

    return {"prevention": prevention, "testing": testing, "linkage": linkage, "adherence": adherence}


@dataclass(frozen=True)
class Dalys:
    """Years lived with disability, and years of life lost, which are counted at the time of death.

    The years lost are discounted back to the death at `discount`, as `hivjax.economics` discounts them.
    """

    flows: Flows
    discount: float = field(default=0.0, compare=False)  # a saved fit at any rate is of the same model

    def __call__(self, t: Any, x: Named, u: Named, p: Named) -> Any:
        untreated = p.disability_early * (x.U1 + x.D1) + p.disability_middle * (x.U2 + x.D2)
        untreated += p.disability_late * (x.U3 + x.D3)
        return self.years_of_life_lost(t, x, u, p) + untreated + p.disability_on_art * (x.T + x.V)

    def years_of_life_lost(self, t: Any, x: Named, u: Named, p: Named) -> Any:
        deaths = sum(flow.rate for flow in self.flows(t, x, u, p).values() if flow.death)
        return discounted_years(p.years_lost, float(self.discount), jnp.exp) * deaths


class ModelOfDalys(Model):
    """Its objective discounts the years lost at the model's own rate, also when that is replaced."""

    def _settle(self, *known: Any) -> None:
        if isinstance(self.running_cost, Dalys) and self.running_cost.discount != self.discount:
            vars(self)["running_cost"] = replace(self.running_cost, discount=self.discount)
        super()._settle(*known)
