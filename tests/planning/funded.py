"""Two groups whose sizes never change, so that the best allocation has a closed form."""

import hivjax as hj

DALYS = 20  # for each infection


def flows(t, x, u, p):
    return {
        "infection_many": hj.Flow(None, "I", p.risk_many * x.many, infection=True),
        "infection_few": hj.Flow(None, "I", p.risk_few * x.few, infection=True),
        "start": hj.Flow("D", "T", 0.5 * x.D),
        "stop": hj.Flow("T", "D", 0.05 * x.T),
        "death": hj.Flow("D", None, 0.1 * x.D, death=True),
    }


def prevention(group, unit_cost, coverage):
    effects = {f"risk_{group}": {"ratio": (0.4, "A trial")}}
    return hj.Programme(
        targets=group, unit_cost=unit_cost, coverage=coverage, saturation=0.8, effects=effects
    )


model = hj.Model(
    name="funded",
    flows=flows,
    initial={"many": 1e5, "few": 2e3, "I": 0, "D": 200, "T": 1000},
    parameters={"risk_many": 0.003, "risk_few": 0.08},
    running_cost=lambda t, x, u, p: DALYS * (p.risk_many * x.many + p.risk_few * x.few),
    discount=0.05,
    uncertainty={"risk_many": (0.001, 0.005), "risk_few": (0.06, 0.1)},
    span=(2025, 2035),
    programmes={
        "condoms": prevention("many", 4, 0.4),
        "outreach": prevention("few", 60, 0.3).replace(description="<b>outreach</b> & peers", group="=few"),
        "art": hj.Programme(places="T", unit_cost=100),
    },
)
