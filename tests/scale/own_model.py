"""A user's model file, which Dask workers cannot import."""

import hivjax as hj


def force(x, u, p):
    return (1 - u.prevent) * p.beta * x.A


def flows(t, x, u, p):
    return {
        "infection": hj.Flow("S", "A", force(x, u, p) * x.S, infection=True),
        "death": hj.Flow("A", None, p.delta * x.A),
    }


model = hj.Model(
    name="own",
    flows=flows,
    initial={"S": 990, "A": 10},
    parameters={"beta": 3e-4, "delta": 0.1},
    controls={"prevent": hj.Control(0, 0.9)},
    running_cost=lambda t, x, u, p: x.A + 50 * u.prevent**2,
    outputs={"a": lambda t, x, u, p: 2 * x.A},
    span=(2025, 2030),
)
