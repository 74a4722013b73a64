"""Roy, Saha and Al Basir (2015): awareness programmes driven by the media."""

from typing import Any

from hivjax.core.model import Model
from hivjax.core.parts import Control, Flow, Named
from hivjax.models._table import ASSUMED, tabulate


def flows(t: Any, x: Named, u: Named, p: Named) -> dict[str, Flow]:
    return {
        "recruitment": Flow(None, "S_u", p.Pi),
        "infection": Flow("S_u", "I_u", p.beta * x.S_u * x.I_u, infection=True),
        "awareness_S": Flow("S_u", "S_a", p.alpha1 * (1 - u.u1) * x.S_u * x.M),
        "forgetting_S": Flow("S_a", "S_u", p.lambda1 * x.S_a),
        "awareness_I": Flow("I_u", "I_a", p.alpha2 * u.u2 * x.I_u * x.M),
        "forgetting_I": Flow("I_a", "I_u", p.lambda2 * x.I_a),
        **{f"death_{s}": Flow(s, None, p.d * x[s]) for s in ("S_u", "S_a", "I_u", "I_a")},
        **{f"aids_death_{s}": Flow(s, None, p.delta * x[s], death=True) for s in ("I_u", "I_a")},
        "campaigns": Flow(None, "M", p.eta * x.I_u),
        "fading": Flow("M", None, p.eta0 * x.M),
    }


def running_cost(t: Any, x: Named, u: Named, p: Named) -> Any:
    return p.P * u.u1**2 + p.Q * u.u2**2 - x.S_a**2 - x.I_a**2


PAPER, TABLE = "the paper", "the paper's Table 1"
model = Model(
    name="media_awareness",
    description="Awareness programmes, driven by the number of unaware infected people",
    source="Roy, Saha and Al Basir, Effect of awareness programs in controlling the disease HIV/AIDS: "
    "an optimal control theoretic approach, Advances in Difference Equations 2015:217",
    notes=(
        "The paper's uncontrolled system has u2 = 1, so that is u2's baseline.",
        "The objective rewards I_a², so its optimum leaves fewer aware susceptibles.",
    ),
    flows=flows,
    running_cost=running_cost,
    span=(0, 100),
    time_unit="day",
    **tabulate(
        initial={
            "S_u": (150, "people", "susceptible, unaware", PAPER),
            "S_a": (15, "people", "susceptible, aware", PAPER),
            "I_u": (20, "people", "infected, unaware", PAPER),
            "I_a": (5, "people", "infected, aware", PAPER),
            "M": (8, "media level", "awareness programmes", PAPER),
        },
        rates={
            "Pi": (12, "people/day", "recruitment", TABLE),
            "beta": (0.0025, "1/(person day)", "transmission", TABLE),
            "alpha1": (0.0002, "1/(media level day)", "media contact, susceptibles", TABLE),
            "lambda1": (0.0052, "1/day", "loss of awareness, susceptibles", TABLE),
            "d": (0.005, "1/day", "natural death", TABLE),
            "delta": (0.007, "1/day", "death from infection", TABLE),
            "alpha2": (0.1, "1/(media level day)", "media contact, infected", TABLE),
            "lambda2": (0.0015, "1/day", "loss of awareness, infected", TABLE),
            "eta": (0.005, "media level/(person day)", "launch of programmes", TABLE),
            "eta0": (0.06, "1/day", "fading of programmes", TABLE),
        },
        weights={
            "P": (1000, "weight", "cost of u1", ASSUMED),
            "Q": (1000, "weight", "cost of u2", ASSUMED),
        },
        controls={
            "u1": (Control(0, 1), "fraction", "cut in susceptibles' contact with the media", PAPER),
            "u2": (Control(0, 1, baseline=1), "fraction", "infected people's contact with the media", PAPER),
        },
    ),
)
