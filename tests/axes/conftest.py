"""One model with axes and the same written out in scalars, and an age model of any size."""

import functools
import itertools

import numpy as np
import pytest

import hivjax as hj

GROUPS, STAGES = ["women", "men", "FSW"], ["acute", "chronic", "AIDS"]
CONTACT = [[0, 0.1, 0], [0.05, 0, 0.01], [0, 1.5, 0]]
INFECTIOUS, PROGRESS, PEOPLE = [5.3, 1, 3.5], [4, 0.12, 0], [5e5, 5e5, 5e3]


@pytest.fixture(scope="session")
def groups():
    group, stage = hj.axes(group=GROUPS, stage=STAGES)

    def flows(t, x, u, p):
        people = x.S + stage.sum(x.I + x.T)
        force = (1 - 0.9 * u.prep) * group.mix(p.contact, stage.sum(p.infectious * x.I) / people)
        retire = group.to(FSW="women")
        return {
            "infection": hj.Flow("S", "I", force * x.S * stage["acute"], infection=True),
            "progression": hj.Flow("I", "I", p.progress * x.I, move=stage.next),
            "treatment": hj.Flow("I", "T", p.treat * x.I),
            "aids_death": hj.Flow("I", None, 0.4 * x.I * stage["AIDS"], death=True),
            **{f"retire_{s}": hj.Flow(s, s, x[s] * group["FSW"] / 8, move=retire) for s in x},
        }

    return hj.Model(
        name="groups",
        flows=flows,
        span=(2025, 2045),
        axes=(group, stage),
        initial={"S": group(PEOPLE), "I": group(50) * stage([0, 1, 0]), "T": group(0) * stage(0)},
        parameters={
            "infectious": stage(INFECTIOUS),
            "progress": stage(PROGRESS),
            "treat": 0.3,
            "contact": group.pairs(CONTACT),
        },
        controls={"prep": hj.Control(0, 1, by=group)},
        running_cost=lambda t, x, u, p: x.I.sum() + 100 * (u.prep**2).sum(),
        spending={"prep": lambda t, x, u, p: 1e-3 * u.prep * x.S},
        outputs={"prevalence": lambda t, x, u, p: stage.sum(x.I + x.T) / (x.S + stage.sum(x.I + x.T))},
    )


@pytest.fixture(scope="session")
def scalars():
    """The cell `I[FSW,acute]` of `groups` is the state `I_FSW_acute` here."""

    def cells(g):
        return [f"S_{g}", *(f"{kind}_{g}_{s}" for kind in "IT" for s in STAGES)]

    def people(x, g):
        return sum(x[name] for name in cells(g))

    def flows(t, x, u, p):
        share = {
            g: sum(p[f"infectious_{s}"] * x[f"I_{g}_{s}"] for s in STAGES) / people(x, g) for g in GROUPS
        }
        found = {}
        for g in GROUPS:
            force = (1 - 0.9 * u[f"prep_{g}"]) * sum(p[f"contact_{g}_{h}"] * share[h] for h in GROUPS)
            found[f"infection_{g}"] = hj.Flow(f"S_{g}", f"I_{g}_acute", force * x[f"S_{g}"], infection=True)
            found[f"death_{g}"] = hj.Flow(f"I_{g}_AIDS", None, 0.4 * x[f"I_{g}_AIDS"], death=True)
            for s in STAGES:
                found[f"treat_{g}_{s}"] = hj.Flow(f"I_{g}_{s}", f"T_{g}_{s}", p.treat * x[f"I_{g}_{s}"])
            for s, later in itertools.pairwise(STAGES):
                rate = p[f"progress_{s}"] * x[f"I_{g}_{s}"]
                found[f"progress_{g}_{s}"] = hj.Flow(f"I_{g}_{s}", f"I_{g}_{later}", rate)
        for source, target in zip(cells("FSW"), cells("women"), strict=True):
            found[f"retire_{source}"] = hj.Flow(source, target, x[source] / 8)
        return found

    initial = {f"S_{g}": size for g, size in zip(GROUPS, PEOPLE, strict=True)}
    initial |= {
        f"{k}_{g}_{s}": 50 * ((k, s) == ("I", "chronic")) for k in "IT" for g in GROUPS for s in STAGES
    }
    parameters = {f"infectious_{s}": value for s, value in zip(STAGES, INFECTIOUS, strict=True)}
    parameters |= {f"progress_{s}": value for s, value in zip(STAGES, PROGRESS, strict=True)} | {"treat": 0.3}
    parameters |= {
        f"contact_{g}_{h}": CONTACT[i][j] for i, g in enumerate(GROUPS) for j, h in enumerate(GROUPS)
    }
    return hj.Model(
        name="scalars",
        flows=flows,
        span=(2025, 2045),
        initial=initial,
        parameters=parameters,
        controls={f"prep_{g}": hj.Control(0, 1) for g in GROUPS},
        running_cost=lambda t, x, u, p: sum(x[s] for s in x if s[0] == "I") + 100 * sum(u[c] ** 2 for c in u),
        spending={f"prep_{g}": lambda t, x, u, p, g=g: 1e-3 * u[f"prep_{g}"] * x[f"S_{g}"] for g in GROUPS},
    )


@pytest.fixture(scope="session")
def by_age():
    return age_model


@functools.cache
def age_model(n_ages):
    """Six states for each age, with mixing, ageing, and a control by age."""
    age = hj.axes(age=range(n_ages))
    mixing = np.exp(-np.abs(np.subtract.outer(age.labels, age.labels)))

    def flows(t, x, u, p):
        infectious = 5 * x.acute + x.chronic + 2 * x.late + x.lapsed
        force = p.beta * (1 - 0.5 * u.prep) * age.mix(p.mixing, infectious / sum(x[s] for s in x))
        return {
            "birth": hj.Flow(None, "S", p.births * age[0]),
            "infection": hj.Flow("S", "acute", force * x.S, infection=True),
            "settling": hj.Flow("acute", "chronic", p.settle * x.acute),
            "progression": hj.Flow("chronic", "late", 0.125 * x.chronic),
            "lapsing": hj.Flow("treated", "lapsed", 0.05 * x.treated),
            "aids": hj.Flow("late", None, 0.4 * x.late, death=True),
            **{f"treat_{s}": hj.Flow(s, "treated", p.treat * x[s]) for s in ("chronic", "late", "lapsed")},
            **{f"ageing_{s}": hj.Flow(s, s, x[s] / 5, move=age.next) for s in x},
            **{f"death_{s}": hj.Flow(s, None, 0.02 * x[s]) for s in x},
        }

    rates = {"births": 2e4, "beta": 0.25, "settle": 4, "treat": 0.15}
    return hj.Model(
        name="by_age",
        flows=flows,
        span=(0, 40),
        axes=age,
        initial={"S": age(1e5), **dict.fromkeys(("acute", "chronic", "late", "treated", "lapsed"), age(100))},
        parameters=rates | {"mixing": age.pairs(mixing / mixing.sum(axis=1, keepdims=True))},
        uncertainty=dict.fromkeys(rates, hj.Spread(0.25)),
        controls={"prep": hj.Control(0, 1, by=age)},
        running_cost=lambda t, x, u, p: x.chronic.sum() + 2000 * (u.prep**2).sum(),
    )
