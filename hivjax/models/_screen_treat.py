"""Rivu, Kamrujjaman and Iqbal: screening, education and treatment in North America."""

from typing import Any

import jax.numpy as jnp

from hivjax.core.model import Model
from hivjax.core.parts import Control, Flow, Named
from hivjax.models._table import ASSUMED, tabulate


def flows(t: Any, x: Named, u: Named, p: Named) -> dict[str, Flow]:
    aware = (p.p0 - p.p_max) * jnp.exp(-p.a * t) + p.p_max
    return {
        "recruitment": Flow(None, "S", p.kappa),
        "infection": Flow("S", "E", p.alpha * (p.epsilon * x.E + x.I2) * x.S, infection=True),
        "onset_aware": Flow("E", "I1", (aware * p.beta + u.v1) * x.E),
        "onset_unaware": Flow("E", "I2", (1 - aware) * p.beta * x.E),
        "diagnosis": Flow("I2", "I1", (p.gamma + u.v2) * x.I2),
        "treatment": Flow("I1", "T", (p.psi + u.v3) * x.I1),
        "progression_I1": Flow("I1", "A", p.delta1 * x.I1),
        "progression_I2": Flow("I2", "A", p.delta2 * x.I2),
        "treatment_failure": Flow("T", "A", p.xi * x.T),
        "aids_death": Flow("A", None, p.mu0 * x.A, death=True),
        **{f"death_{s}": Flow(s, None, p.mu * x[s]) for s in x},
    }


def running_cost(t: Any, x: Named, u: Named, p: Named) -> Any:
    effort = (p.q1 * u.v1**2 + p.q2 * u.v2**2 + p.q3 * u.v3**2) / 2
    return p.p1 * x.E + p.p2 * x.I1 + p.p3 * x.I2 + effort


PAPER, TABLE = "the paper", "the paper's Table 2"
model = Model(
    name="screen_treat",
    description="Screening, education and treatment in North America, in years since 2001",
    source="Rivu, Kamrujjaman and Iqbal, HIV/AIDS Suppression in North America: Intervention Plans and "
    "Cost-Effectiveness of UNAIDS 90-90-90 and 95-95-95 Targets",
    notes=(
        "Treatment failures go to A, as in the paper's equations; its prose sends them to E.",
        "It has no state for viral suppression, so it shows the first two of the three targets only.",
    ),
    flows=flows,
    running_cost=running_cost,
    span=(0, 28),
    **tabulate(
        initial={
            "S": (70000, "people", "susceptible", ASSUMED),
            "E": (2000, "people", "latent", ASSUMED),
            "I1": (1000, "people", "infected, aware", ASSUMED),
            "I2": (2000, "people", "infected, unaware", ASSUMED),
            "T": (1000, "people", "on ART", ASSUMED),
            "A": (500, "people", "with AIDS", ASSUMED),
        },
        rates={
            "kappa": (1130, "people/year", "recruitment", TABLE),
            "alpha": (1.7649e-5, "1/(person year)", "transmission", TABLE),
            "beta": (0.3333, "1/year", "end of latency", TABLE),
            "epsilon": (0.7691, "fraction", "relative infectiousness when latent", TABLE),
            "p0": (0.0826, "fraction", "share aware at onset, in 2001", TABLE),
            "p_max": (0.65584, "fraction", "share aware at onset, in the long run", TABLE),
            "a": (0.055961, "1/year", "growth of that share", "the paper's figure captions"),
            "delta1": (0.0157, "1/year", "progression to AIDS, aware", TABLE),
            "delta2": (0.0157, "1/year", "progression to AIDS, unaware", TABLE),
            "psi": (0.3487, "1/year", "starting ART", TABLE),
            "gamma": (0.0157, "1/year", "becoming aware", TABLE),
            "xi": (0.01, "1/year", "treatment failure", ASSUMED),
            "mu0": (0.2, "1/year", "death from AIDS", TABLE),
            "mu": (0.0143, "1/year", "natural death", TABLE),
        },
        weights={
            "p1": (20, "weight", "burden of a latent person", PAPER),
            "p2": (30, "weight", "burden of an aware infected person", PAPER),
            "p3": (30, "weight", "burden of an unaware infected person", PAPER),
            "q1": (45, "weight", "cost of v1", PAPER),
            "q2": (25, "weight", "cost of v2", PAPER),
            "q3": (10, "weight", "cost of v3", PAPER),
        },
        controls={
            "v1": (Control(0, 1), "1/year", "screening of latent people", PAPER),
            "v2": (Control(0, 1), "1/year", "education of unaware people", PAPER),
            "v3": (Control(0, 1), "1/year", "treatment of aware people", PAPER),
        },
    ),
).replace(
    outputs={
        "plhiv": lambda t, x, u, p: x.E + x.I1 + x.I2 + x.T + x.A,
        "diagnosed": lambda t, x, u, p: x.I1 + x.T + x.A,
        "on_art": lambda t, x, u, p: x.T,
    },
    units=dict.fromkeys(("plhiv", "diagnosed", "on_art"), "people"),
    descriptions={
        "plhiv": "living with HIV",
        "diagnosed": "know their status (assumed to include all with AIDS)",
        "on_art": "on ART",
    },
)
