"""Utami, Dzaky and Fanani (2024): education, screening and treatment in Indonesia."""

from typing import Any

from hivjax.core.model import Model
from hivjax.core.parts import Control, Flow, Named
from hivjax.models._table import tabulate


def flows(t: Any, x: Named, u: Named, p: Named) -> dict[str, Flow]:
    return {
        "recruitment": Flow(None, "S", p.Lambda),
        "infection": Flow("S", "E", p.beta * x.S * x.E, infection=True),
        "education": Flow("S", "E", u.u1 * x.S),
        "testing": Flow("E", "I", (p.gamma1 + u.u2) * x.E),
        "progression": Flow("I", "A", p.gamma2 * x.I),
        "treatment": Flow("I", "T", u.u3 * x.I),
        "aids_death": Flow("A", None, p.delta * x.A, death=True),
        **{f"death_{s}": Flow(s, None, p.mu * x[s]) for s in x},
    }


def running_cost(t: Any, x: Named, u: Named, p: Named) -> Any:
    return p.A1 * x.S + p.A2 * x.E + p.A3 * x.I + p.C1 * u.u1**2 + p.C2 * u.u2**2 + p.C3 * u.u3**2


PAPER, TABLE = "the paper", "the paper's Table 1"
model = Model(
    name="seiat",
    description="Education, screening and treatment in Indonesia",
    source="Utami, Dzaky and Fanani, Optimal Control Analysis of HIV/AIDS Disease Spread Model in Indonesia, "
    "BAREKENG 18(2), 2024",
    notes=(
        "As the paper writes it, education (u1) moves susceptibles into the exposed class. "
        "That flow is not counted in new_infections.",
        "Screening moves u2 E, as in its Hamiltonian; its equation (2) has u2 S.",
        "Natural death from A is kept, as in its uncontrolled model; its controlled one drops it.",
        "The span of ten years is assumed from its text.",
    ),
    flows=flows,
    running_cost=running_cost,
    span=(0, 10),
    **tabulate(
        initial={
            "S": (19000, "people", "susceptible", TABLE),
            "E": (2200, "people", "exposed", TABLE),
            "I": (3570, "people", "infected, shown by a test", TABLE),
            "A": (420, "people", "with AIDS", TABLE),
            "T": (0, "people", "on treatment", TABLE),
        },
        rates={
            "Lambda": (0.55, "people/year", "recruitment", TABLE),
            "beta": (0.0003, "1/(person year)", "transmission", TABLE),
            "gamma1": (0.5, "1/year", "from exposed to infected", TABLE),
            "gamma2": (0.4, "1/year", "progression to AIDS", TABLE),
            "mu": (0.025, "1/year", "natural death", TABLE),
            "delta": (0.47, "1/year", "death from AIDS", TABLE),
        },
        weights={
            "A1": (1, "weight", "burden of a susceptible person", PAPER),
            "A2": (1, "weight", "burden of an exposed person", PAPER),
            "A3": (1, "weight", "burden of an infected person", PAPER),
            "C1": (50, "weight", "cost of u1", PAPER),
            "C2": (50, "weight", "cost of u2", PAPER),
            "C3": (100, "weight", "cost of u3", PAPER),
        },
        controls={
            "u1": (Control(0, 1), "1/year", "education", PAPER),
            "u2": (Control(0, 1), "1/year", "screening", PAPER),
            "u3": (Control(0, 1), "1/year", "treatment", PAPER),
        },
        also_assumed=["span"],
    ),
)
