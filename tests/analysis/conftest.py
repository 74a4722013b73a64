"""Models with known answers. Each has switches among its parameters, so one program serves many cases."""

import jax.numpy as jnp
import pytest

import hivjax as hj
from hivjax import Flow


@pytest.fixture(scope="session")
def closed_sir():
    def flows(t, x, u, p):
        return {
            "infection": Flow("S", "I", p.beta * x.S * x.I / 1000, infection=True),
            "recovery": Flow("I", "R", p.gamma * x.I),
        }

    parameters = {"beta": 0.5, "gamma": 0.25}
    return hj.Model(
        name="sir", flows=flows, initial={"S": 990, "I": 10, "R": 0}, parameters=parameters, span=(0, 60)
    )


@pytest.fixture(scope="session")
def sirs():
    """Closed and frequency-dependent until a parameter says otherwise."""

    def flows(t, x, u, p):
        people = x.S + x.I + x.R
        force = (1 - u.prevent) * (p.beta / people + p.mass) * x.I + p.imported
        return {
            "birth": Flow(None, "S", p.births + p.fertility * people),
            "infection": Flow("S", "I", force * x.S, infection=True),
            "recovery": Flow("I", "R", p.gamma * x.I),
            "waning": Flow("R", "S", p.waning * x.R),
            "vaccination": Flow("S", "R", p.vaccination * x.S),
            **{f"death_{s}": Flow(s, None, p.mu * x[s]) for s in x},
        }

    off = dict.fromkeys(("mass", "imported", "births", "fertility", "waning", "vaccination", "mu"), 0)
    return hj.Model(
        name="sirs",
        flows=flows,
        initial={"S": 990, "I": 10, "R": 0},
        parameters={"beta": 0.5, "gamma": 0.25, **off},
        controls={"prevent": hj.Control(0, 0.9)},
        span=(0, 60),
    )


@pytest.fixture(scope="session")
def two_groups():
    """The SEIR example of Diekmann, Heesterbeek and Roberts (2010), with its own N in each group if `own`."""

    def flows(t, x, u, p):
        sizes = jnp.array([sum(x[s + g] for s in "SEIR") for g in "12"])
        shares = jnp.array([x.I1, x.I2]) / jnp.where(p.own > 0, sizes, sizes.sum())
        force = p.scale * jnp.array([[p.b11, p.b12], [p.b21, p.b22]]) @ shares
        moves = {f"death_{s}": Flow(s, None, p.mu * x[s]) for s in x}
        for index, (g, share) in enumerate(zip("12", (p.split, 1 - p.split), strict=True)):
            moves[f"birth{g}"] = Flow(None, f"S{g}", share * p.mu * 100)
            moves[f"infection{g}"] = Flow(f"S{g}", f"E{g}", force[index] * x[f"S{g}"], infection=True)
            moves[f"onset{g}"] = Flow(f"E{g}", f"I{g}", p[f"nu{g}"] * x[f"E{g}"])
            moves[f"recovery{g}"] = Flow(f"I{g}", f"R{g}", p[f"gamma{g}"] * x[f"I{g}"])
        return moves

    contacts = {"b11": 1, "b12": 2, "b21": 3, "b22": 6, "scale": 1, "own": 0}
    return hj.Model(
        name="two_groups",
        flows=flows,
        initial={s + g: {"S": 49, "I": 1}.get(s, 0) for g in "12" for s in "SEIR"},
        parameters={**contacts, "split": 0.2, "mu": 4, "nu1": 8, "nu2": 9, "gamma1": 5, "gamma2": 7},
        span=(0, 10),
    )


@pytest.fixture(scope="session")
def ishigami():
    """`y` is the Ishigami function at time 1 and zero at time 0. `D` decays from the time `tau`."""

    def y(t, x, u, p):
        return p.offset + t * (jnp.sin(p.x1) + 7 * jnp.sin(p.x2) ** 2 + 0.1 * p.x3**4 * jnp.sin(p.x1))

    return hj.Model(
        name="ishigami",
        flows=lambda t, x, u, p: {"decay": Flow("D", None, jnp.where(t >= p.tau, p.rate, 0) * x.D)},
        initial={"D": 1},
        parameters={"x1": 0, "x2": 0, "x3": 0, "offset": 0, "rate": 0.5, "tau": 4},
        outputs={"y": y, "decayed": hj.Total("decay")},
        uncertainty=dict.fromkeys(("x1", "x2", "x3"), (-jnp.pi, jnp.pi)),
        span=(0, 10),
    )
