"""A model whose names, labels and descriptions mean something to LaTeX, HTML, Python or SymPy."""

import jax.numpy as jnp

import hivjax as hj

TEXT = r"%&_#$\{}~^ \input{/no/such/file} <script>alert(1)</script> é β 中 [x] \end{document}"
LABELS = [r"}\input{x}$%", "<script>&#60;é中"]
LONG = "a_name_that_goes_on_" * 6 + "and_on"
kind = hj.axes(kind=LABELS)


def flows(t, x, u, p):
    force = (1 - 0.9 * u.prevention_effect) * p["lambda"] * kind.sum(x.I) / kind.sum(x.S + x.E + x.I)
    rates = p.alpha1 + p.alpha_1 + p.β + p.beta + p.中 + p.é_C
    return {
        "birth": hj.Flow(None, "S", p.pi * kind[LABELS[0]] + p[LONG] * kind(1)),
        "infection": hj.Flow("S", "E", force * x.S, infection=True),
        "onset": hj.Flow("E", "I", p.gamma * x.E),
        "loss": hj.Flow("I", None, jnp.where(t < 5, rates, 0.5) * x.I, death=True),
        **{f"death_{s}": hj.Flow(s, None, p.mu * x[s]) for s in x},
    }


small = dict.fromkeys(["alpha1", "alpha_1", "β", "beta", "中", "é_C", "mu"], 0.02)
texts = dict.fromkeys(["lambda", "S", "prevention_effect"], TEXT)
model = hj.Model(
    name=TEXT,
    description=TEXT,
    source=TEXT,
    flows=flows,
    axes=kind,
    span=(0, 10),
    initial={"S": kind([900, 100]), "E": kind(0), "I": kind(10)},
    parameters={"lambda": 0.6, "pi": 20, "gamma": 2, LONG: 1e-7, **small},
    controls={"prevention_effect": hj.Control(0, 1)},
    running_cost=lambda t, x, u, p: x.I.sum() + 50 * u.prevention_effect**2,
    units=texts,
    descriptions=texts | {"pi": "[1] https://example.org/" + "long/" * 30, "gamma": "中" * 40},
    sources=texts,
    assumed=["gamma"],
)
