"""A SICA model of Indonesia with aware and unaware susceptibles."""

from typing import Any

from hivjax.core.model import Model
from hivjax.core.parts import Control, Flow, Named
from hivjax.models._table import tabulate


def flows(t: Any, x: Named, u: Named, p: Named) -> dict[str, Flow]:
    force = (1 - u.u1) * p.beta * x.I / (x.S_u + x.S_a + x.I + x.C + x.A)
    return {
        "birth": Flow(None, "S_u", p.Lambda),
        "awareness": Flow("S_u", "S_a", (p.alpha + p.c1 * u.u2) * x.S_u),
        "infection_u": Flow("S_u", "I", force * x.S_u, infection=True),
        "infection_a": Flow("S_a", "I", (1 - p.epsilon) * force * x.S_a, infection=True),
        "treatment_I": Flow("I", "C", (p.rho + p.c2 * u.u3) * x.I),
        "treatment_failure": Flow("C", "I", p.eta * x.C),
        "progression": Flow("I", "A", p.gamma * x.I),
        "treatment_A": Flow("A", "I", (p.nu + p.c3 * u.u3) * x.A),
        "aids_death": Flow("A", None, p.delta * x.A, death=True),
        **{f"death_{s}": Flow(s, None, p.mu * x[s]) for s in x},
    }


def running_cost(t: Any, x: Named, u: Named, p: Named) -> Any:
    return p.M1 * x.I + (p.M2 * u.u1**2 + p.M3 * u.u2**2 + p.M4 * u.u3**2) / 2


PAPER, TABLE = "the paper", "the paper's Table 3"
model = Model(
    name="aware_sica",
    description="Prevention, campaigns and ART in Indonesia, with aware and unaware susceptibles",
    source="Optimal controls of HIV/AIDS model with awareness effect (our copy names no authors)",
    flows=flows,
    running_cost=running_cost,
    span=(0, 20),
    **tabulate(
        initial={
            "S_u": (129_789_089, "people", "susceptible, unaware", PAPER),
            "S_a": (1e8, "people", "susceptible, aware", PAPER),
            "I": (7195, "people", "infected, without AIDS", PAPER),
            "C": (0, "people", "on ART, with a low viral load", PAPER),
            "A": (3716, "people", "with AIDS", PAPER),
        },
        rates={
            "Lambda": (229_800_000 / 67.39, "people/year", "births", TABLE),
            "alpha": (0.2351, "1/year", "becoming aware", TABLE),
            "beta": (0.3465, "1/year", "transmission", TABLE),
            "mu": (1 / 67.39, "1/year", "natural death", TABLE),
            "gamma": (0.1882, "1/year", "progression to AIDS", TABLE),
            "nu": (0.7661, "1/year", "treatment of AIDS", TABLE),
            "eta": (0.2059, "1/year", "treatment failure", TABLE),
            "rho": (3.6523e-4, "1/year", "treatment of infection", TABLE),
            "delta": (0.7012, "1/year", "death from AIDS", TABLE),
            "epsilon": (0.3243, "fraction", "protection from being aware", TABLE),
            "c1": (0.7, "1/year", "effect of campaigns", PAPER),
            "c2": (0.85, "1/year", "effect of ART on I", PAPER),
            "c3": (0.75, "1/year", "effect of ART on A", PAPER),
        },
        weights={
            "M1": (1, "weight", "burden of an infected person", PAPER),
            "M2": (20, "weight", "cost of u1", PAPER),
            "M3": (100, "weight", "cost of u2", PAPER),
            "M4": (500, "weight", "cost of u3", PAPER),
        },
        controls={
            "u1": (Control(0, 1), "fraction", "prevention", PAPER),
            "u2": (Control(0, 1), "fraction", "campaigns", PAPER),
            "u3": (Control(0, 1), "fraction", "ART", PAPER),
        },
    ),
)
