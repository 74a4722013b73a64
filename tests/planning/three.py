"""Three programmes, each bounded to 10..60. One model serves most tests, so that it compiles once."""

import hivjax as hj

NAMES = ("prevent", "test", "treat")


def flows(t, x, u, p):
    return {
        "infection": hj.Flow(
            None, "I", p.beta * x.I / (1 + 0.02 * u.prevent + 0.015 * u.test), infection=True
        ),
        "leaving": hj.Flow("I", None, (0.1 + p.effect * u.treat**0.5) * x.I),
    }


model = hj.Model(
    name="three",
    flows=flows,
    initial={"I": 100},
    parameters={"beta": 0.3, "effect": 0.015, "price": 1.0},
    controls={name: hj.Control(10, 60) for name in NAMES},
    running_cost=lambda t, x, u, p: x.I,
    discount=0.03,
    outputs={"twice": lambda t, x, u, p: 2 * x.I * p.price},
    spending={name: lambda t, x, u, p, name=name: p.price * u[name] for name in NAMES},
    uncertainty={"beta": (0.2, 0.4), "effect": (0.005, 0.025), "price": (0.8, 1.3)},
    assumed=["price"],
    span=(2025, 2030),
)
