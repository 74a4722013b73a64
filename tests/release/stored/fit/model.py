"""A small epidemic with one programme. Its numbers are made up."""

import hivjax as hj


def flows(t, x, u, p):
    return {
        "infection": hj.Flow("S", "I", (1 - u.prevent) * p.beta * x.S * x.I / (x.S + x.I), infection=True),
        "death": hj.Flow("I", None, p.delta * x.I, death=True),
    }


model = hj.Model(
    name="si",
    flows=flows,
    initial={"S": 9900, "I": 100},
    parameters={"beta": 0.3, "delta": 0.1, "price": 2000},
    controls={"prevent": hj.Control(0, 0.8)},
    running_cost=lambda t, x, u, p: x.I + p.price * u.prevent**2,
    spending={"prevent": lambda t, x, u, p: p.price * u.prevent},
    uncertainty={"beta": (0.25, 0.35), "price": hj.Spread(0.2)},
    span=(2015, 2028),
)
