"""Ayu, Wilda, Rizka, Yumia and Afli (2025): media awareness with antiviral treatment."""

from typing import Any

from hivjax.core.model import Model
from hivjax.core.parts import Control, Flow, Named
from hivjax.models._table import ASSUMED, tabulate


def flows(t: Any, x: Named, u: Named, p: Named) -> dict[str, Flow]:
    return {
        "recruitment": Flow(None, "S_u", p.Lambda),
        "infection": Flow("S_u", "I_u", p.beta * x.S_u * x.I_u, infection=True),
        "awareness_S": Flow("S_u", "S_a", p.alpha1 * (1 + u.u1) * x.S_u * x.M),
        "forgetting_S": Flow("S_a", "S_u", p.epsilon1 * x.S_a),
        "awareness_I": Flow("I_u", "I_a", p.alpha2 * (1 + u.u1) * x.I_u * x.M),
        "forgetting_I": Flow("I_a", "I_u", p.epsilon2 * x.I_a),
        "treatment": Flow("I_a", "T", p.phi * (1 + u.u2) * x.I_a),
        **{f"death_{s}": Flow(s, None, p.mu * x[s]) for s in ("S_u", "S_a", "I_u", "I_a", "T")},
        **{f"aids_death_{s}": Flow(s, None, p.delta1 * x[s], death=True) for s in ("I_u", "I_a")},
        "aids_death_T": Flow("T", None, p.delta2 * x.T, death=True),
        "campaigns": Flow(None, "M", p.eta * (1 + u.u3) * x.I_u),
        "fading": Flow("M", None, p.eta0 * x.M),
    }


def running_cost(t: Any, x: Named, u: Named, p: Named) -> Any:
    effort = (p.W1 * u.u1**2 + p.W2 * u.u2**2 + p.W3 * u.u3**2) / 2
    return p.A * x.S_u + p.B * x.I_u - p.C * x.T + effort


PAPER, FITTED = "the paper", f"{ASSUMED}: fitted to the paper's Table 1"
model = Model(
    name="media_treatment",
    description="Media awareness and antiviral treatment",
    source="Ayu, Wilda, Rizka, Yumia and Afli, Optimal Control of HIV/AIDS Epidemics: Integrating Media "
    "Awareness and Antiviral Treatment, 2025",
    notes=("The paper prints neither the starting state nor W2; other values fit its table about as well.",),
    flows=flows,
    running_cost=running_cost,
    span=(0, 40),
    **tabulate(
        initial={
            "S_u": (100, "people", "susceptible, unaware", FITTED),
            "S_a": (7500, "people", "susceptible, aware", FITTED),
            "I_u": (2600, "people", "infected, unaware", FITTED),
            "I_a": (11000, "people", "infected, aware", FITTED),
            "T": (0, "people", "on treatment", FITTED),
            "M": (40, "media level", "awareness programmes", FITTED),
        },
        rates={
            "Lambda": (1000, "people/year", "recruitment", PAPER),
            "beta": (0.0025, "1/(person year)", "transmission", PAPER),
            "alpha1": (0.0002, "1/(media level year)", "media contact, susceptibles", PAPER),
            "alpha2": (0.001, "1/(media level year)", "media contact, infected", PAPER),
            "phi": (0.2, "1/year", "starting treatment", PAPER),
            "epsilon1": (0.02, "1/year", "loss of awareness, susceptibles", PAPER),
            "epsilon2": (0.0015, "1/year", "loss of awareness, infected", PAPER),
            "mu": (1 / 71.3, "1/year", "natural death", PAPER),
            "delta1": (0.09, "1/year", "death from infection, untreated", PAPER),
            "delta2": (0.06, "1/year", "death from infection, treated", PAPER),
            "eta": (0.005, "media level/(person year)", "launch of programmes", PAPER),
            "eta0": (0.06, "1/year", "fading of programmes", PAPER),
        },
        weights={
            "A": (500, "weight", "burden of an unaware susceptible", PAPER),
            "B": (100, "weight", "burden of an unaware infected person", PAPER),
            "C": (1, "weight", "reward for a treated person", PAPER),
            "W1": (500, "weight", "cost of u1", PAPER),
            "W2": (200, "weight", "cost of u2", FITTED),
            "W3": (200, "weight", "cost of u3", PAPER),
        },
        controls={
            "u1": (Control(0, 1), "fraction", "added success of awareness programmes", PAPER),
            "u2": (Control(0, 1), "fraction", "added treatment effort", PAPER),
            "u3": (Control(0, 1), "fraction", "added launch of programmes", PAPER),
        },
    ),
)
